"""Small grids with a remedy, and the DC remedy as one linear program of SciPy's."""

import numpy as np
from pypower.api import case24_ieee_rts
from scipy.optimize import linprog

import pfdf
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.outputs.names import outputs_of


def case(loads, units, branches, *, r=0.0):
    """Loads in MW by bus; units as bus, Pg, Pmax and cost; branches as from, to, x and rating. Bus 1 is the slack."""
    held = {bus for bus, *_ in units}
    kinds = [3 if k == 1 else 2 if k in held else 1 for k in range(1, len(loads) + 1)]
    bus = [[k + 1, kinds[k], mw, mw / 5, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for k, mw in enumerate(loads)]
    return {
        "baseMVA": 100.0,
        "bus": np.array(bus, dtype=float),
        "gen": np.array([[at, pg, 0, 999, -999, 1, 100, 1, pmax, 0] for at, pg, pmax, _ in units], dtype=float),
        "branch": np.array([[f, t, r * x, x, 0, mva, 0, 0, 0, 0, 1, -360, 360] for f, t, x, mva in branches]),
        "gencost": np.array([[2, 0, 0, 2, cost, 0] for *_, cost in units], dtype=float),
    }


def triangle(**keys):
    """A cheap unit at bus 1 and a dear one at bus 2 feed bus 3. Two thirds of the first one's MW take branch 2."""
    units = [(1, 150, 200, 10), (2, 0, 100, 50)]
    return case([0, 0, 150], units, [(1, 2, 0.1, 500), (1, 3, 0.1, 80), (2, 3, 0.1, 500)], **keys)


def rts():
    grid = case24_ieee_rts()
    grid["gen"][:, 9] = 0
    return grid


def remedied(grid, **keys):
    return pfdf.Study(pfdf.read_network(grid), **keys)


def outputs_in(study, signals=None, names=None):
    """Return the outputs by name, in the mean state or by states."""
    model = study._model
    every = ["pg", "p", "vm", "loading", "shed", "curtailed", "cost", "redispatch", "production", "unremedied", "lost"]
    outputs = outputs_of(model, names or every)
    values = CompiledEvaluator(model, outputs).values(model.mean[:, None] if signals is None else signals).values
    return dict(zip(outputs.names, values[:, 0] if signals is None else values, strict=True))


def random_signals(model, count, power=1.0):
    """Draw states, with every input's probabilities raised to a power so that the rare ones are common."""
    rng, odds = np.random.default_rng(1), [one.probability**power for one in model.inputs]
    drawn = [one.values[rng.choice(len(p), count, p=p / p.sum())].T for one, p in zip(model.inputs, odds, strict=True)]
    return np.vstack(drawn)


def least_cost(network, load, start, capacity, closed, up, down, lost):
    """Return the cost and the MW shed. The variables are MW up, MW down, MW shed, angles and flows."""
    buses, units, branches = len(load), len(start), len(closed)
    at = np.eye(buses)[:, network.generator_at]
    ends = np.eye(buses)[network.from_at] - np.eye(buses)[network.to_at]
    b = closed * network.base_mva / (network.branches.x_pu * network.branches.tap)
    balance = np.hstack([at, -at, np.eye(buses), np.zeros((buses, buses)), -ends.T])
    ohm = np.hstack([np.zeros((branches, 2 * units + buses)), b[:, None] * ends, -np.eye(branches)])
    bounds = [(max(-p, 0), max(most - p, 0)) for p, most in zip(start, capacity, strict=True)]
    bounds += [(max(p - most, 0), max(p, 0)) for p, most in zip(start, capacity, strict=True)]
    bounds += [(0, mw) for mw in load] + [(-100, 100)] * buses + [(-mw, mw) for mw in network.branches.rating_mva]
    prices = np.concatenate(
        [up * (capacity > 0), down * (capacity > 0), np.full(buses, lost), np.zeros(buses + branches)]
    )
    right = np.append(load - at @ start, np.zeros(branches))
    answer = linprog(prices, A_eq=np.vstack([balance, ohm]), b_eq=right, bounds=bounds)
    return answer.fun, answer.x[2 * units : 2 * units + buses].sum()
