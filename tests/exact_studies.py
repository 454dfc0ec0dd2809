"""Studies that are small enough to enumerate, and a way to make `solve` treat them as if they were not."""

from dataclasses import replace
from importlib import import_module
from unittest import mock

import numpy as np
from enumerated import case

import pfdf
from pfdf.analytic.budget import flow_budget

# Two corridors from the slack and a unit with little reactive range. Bus 5 hangs on one line.
LINES = [(1, 2, 0.02, 0.2, 0.04), (1, 2, 0.02, 0.25, 0.04), (2, 3, 0.02, 0.15, 0), (1, 4, 0.03, 0.3, 0.04)]
LINES += [(3, 4, 0.02, 0.2, 0), (3, 5, 0.01, 0.1, 0)]
MESH = case(LINES, 5, units=[(3, 25, 18)])
MESH["bus"][1:, 2:4] = [[35, 12], [30, 12], [25, 8], [12, 4]]
MESH["bus"][:, 11:13] = 0


def solve_in_parts(study, method="multilinear", *, joint_states=0, **options):
    """Solve without enumerating more than ``joint_states``."""

    def budget(*arguments, **keys):
        return replace(flow_budget(*arguments, **keys), joint_states=joint_states)

    with mock.patch.object(import_module("pfdf.analytic.solve"), "flow_budget", budget):
        return pfdf.solve(study, method, **options)


def solve_every_state(study, **options):
    result = solve_in_parts(study, joint_states=10**7, **options)
    assert result.settings["curves"] == "exact"
    return result


def chain(values, falloff):
    """Return a ladder whose states grow rarer toward both ends, by a normal law of ``falloff`` deviations."""
    p = np.exp(-0.5 * np.linspace(-falloff, falloff, len(values)) ** 2)
    up = np.sqrt(p[1:] / p[:-1])
    return {"values": values, "rates_per_h": np.diag(0.3 * up, 1) + np.diag(0.3 / up, -1)}


def daily_series(seed, hours=600):
    rng, hour = np.random.default_rng(seed), np.arange(hours)
    noise = np.convolve(rng.normal(0, 0.03, hours), np.ones(8), "same")
    return {"series": 0.8 + 0.2 * np.sin(hour * np.pi / 12) + 0.1 * np.sin(hour / 40) + noise, "step_h": 1}


def with_outages(loads, **keys):
    """Return the mesh with some loads, a unit that fails, five branches that fail, and reactive limits."""
    return pfdf.Study(
        pfdf.read_network(MESH),
        load=loads,
        generator={"rows": [2], "process": {"mttf_h": 1200, "mttr_h": 50}},
        branch={"rows": [1, 2, 3, 4, 6], "process": {"failures_per_year": 3, "mttr_h": 10}},
        reactive_limits=True,
        **keys,
    )


def tail_limits(truth, tails):
    """Return limits at tails of an exact result: {(output, side): probability}. Each lies between two states."""
    limits = []
    for (name, side), tail in tails.items():
        levels = np.unique(truth[name]._cuts.levels)
        at = np.searchsorted(levels, truth[name].quantile(tail if side == "below" else 1 - tail)).clip(
            1, len(levels) - 2
        )
        limits.append({"output": name, side: (levels[at] + levels[at + (1 if side == "below" else -1)]) / 2})
    return limits


def table_errors(result, truth):
    """Return the rows of ``violations`` with their relative errors, and those over the stated errors."""
    table = result.violations().query("output != 'unsolved:system'").copy()
    passed = {(limit.output, limit.side): limit.threshold for limit in result._limits}
    queries = [(truth[row.output], {row.side: passed[row.output, row.side]}) for row in table.itertuples()]
    table["true"] = [curve.probability(**query) for curve, query in queries]
    events = np.array([8760 * curve.frequency(**query) for curve, query in queries])
    return table.assign(
        p=table.probability / table.true - 1,
        f=table.events_per_year / events - 1,
        p_score=(table.probability - table.true) / table.probability_error,
        f_score=(table.events_per_year - events) / table.events_error,
    )
