"""Small grids, and the exact answer for chains on them: every joint state solved by PYPOWER."""

import numpy as np
from joint_chains import JointChain
from pypower.api import ppoption, runpf

import pfdf


def case(lines, buses, *, units=(), rating=0.0):
    """Return a case with a slack at bus 1. Lines are (from, to, r, x, b) and units are (bus, MW, Mvar limit)."""
    bus = [[k + 1, 1, 0, 0, 0, 0, 1, 1, 0, 100, 1, 1.05, 0.95] for k in range(buses)]
    bus[0][1], gen = 3, [[1, 0, 0, 1e4, -1e4, 1.02, 100, 1, 1e4, 0] + [0] * 11]
    for at, output, limit in units:
        bus[at - 1][1] = 2
        gen.append([at, output, 0, limit, -limit, 1.0, 100, 1, 2 * output, 0] + [0] * 11)
    branch = [[*line, rating, 0, 0, 0, 0, 1, -360, 360] for line in lines]
    tables = {"bus": bus, "gen": gen, "branch": branch}
    return {"version": "2", "baseMVA": 100.0} | {name: np.array(rows, dtype=float) for name, rows in tables.items()}


def ladder(values, rate=0.2):
    """Return a chain that steps up, and half as fast down or two down."""
    size = len(values)
    return {
        "values": list(values),
        "rates_per_h": rate * (np.eye(size, k=1) + (np.eye(size, k=-1) + np.eye(size, k=-2)) / 2),
    }


def study_of(grid, injections, outages=(), **keys):
    """Injections are (bus, MVA, chain), and outages are (row, mttf_h, mttr_h)."""
    return pfdf.Study(
        pfdf.read_network(grid),
        injection=[
            {"bus": bus, "p_mw": power.real, "q_mvar": power.imag, "process": chain} for bus, power, chain in injections
        ],
        branch=[{"rows": [row], "process": {"mttf_h": up, "mttr_h": down}} for row, up, down in outages],
        **keys,
    )


class Enumerated:
    """``values[name]`` is an output in every joint state, and NaN where PYPOWER finds no solution."""

    def __init__(self, grid, injections, outages=()):
        rates = [chain["rates_per_h"] for *_, chain in injections]
        self.chain = JointChain(rates + [[[0, 1 / down], [1 / up, 0]] for _, up, down in outages])
        cases = []
        for state in self.chain.states.T:
            one = {name: np.copy(table) if np.ndim(table) else table for name, table in grid.items()}
            for (bus, power, chain), k in zip(injections, state, strict=False):
                one["bus"][bus - 1, 2:4] -= np.array([power.real, power.imag]) * chain["values"][k]
            for (row, *_), k in zip(outages, state[len(injections) :], strict=True):
                one["branch"][row - 1, 10] = k
            cases.append(one)
        rows = _solved(cases)
        self.values = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        self.solved = np.isfinite(self.values["vm:1"])

    def event(self, name, side, level):
        values = self.values[name]
        return np.array(self.chain.event(values >= level if side == "above" else values <= level))

    def level(self, name, share):
        """Return a level near a quantile, in the widest gap between the values around it."""
        order = np.argsort(self.values[name])[: self.solved.sum()]
        values, below = self.values[name][order], np.cumsum(self.chain.probability[order])
        odds = np.log(below[:-1] / (1 - below[:-1]) * (1 - share) / share)
        near = np.flatnonzero(np.abs(odds) <= max(0.5, np.abs(odds).min()))
        at = near[np.argmax(np.diff(values)[near])]
        return (values[at] + values[at + 1]) / 2

    def errors(self, result, names, shares):
        """Return the relative errors of probability and frequency in the tails at these quantiles."""
        errors = []
        for name in names:
            for share in shares:
                side, level = "below" if share < 0.5 else "above", self.level(name, share)
                found = result[name].probability(**{side: level}), result[name].frequency(**{side: level})
                errors.append(np.abs(found / self.event(name, side, level) - 1))
        return np.array(errors)


def _solved(cases):
    """Solve many cases as the islands of one, which is far faster. If that fails, solve each half in the same way."""
    count, size, joined = len(cases), cases[0]["bus"][:, 0].max(), dict(cases[0])
    for table, numbers in {"bus": 1, "gen": 1, "branch": 2}.items():
        joined[table] = np.vstack([one[table] for one in cases]).astype(float)
        joined[table][:, :numbers] += size * np.repeat(np.arange(count), len(cases[0][table]))[:, None]
    answer, success = runpf(joined, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=20))
    if not success and count > 1:
        parts = [cases[: count // 2], cases[count // 2 :]] if count > 8 else [[one] for one in cases]
        return [row for part in parts for row in _solved(part)]
    tables = zip(np.split(answer["bus"], count), np.split(answer["branch"], count), strict=True)
    return [_outputs(bus, branch, success) for bus, branch in tables]


def _outputs(bus, branch, success):
    sent, received = (np.hypot(*branch[:, column : column + 2].T) for column in (13, 15))
    columns = {"vm": bus[:, 7], "va": bus[:, 8], "p": branch[:, 13], "q": branch[:, 14], "s": sent}
    if branch[:, 5].all():
        columns["loading"] = 100 * np.maximum(sent, received) / branch[:, 5]
    return {
        f"{kind}:{k}": value if success else np.nan
        for kind, column in columns.items()
        for k, value in enumerate(column, 1)
    }
