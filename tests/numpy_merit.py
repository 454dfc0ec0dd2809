"""The kernel `pfdf._core.merit` in plain NumPy, for one state: steps 1 to 4 of the merit order in the manual."""

import numpy as np
from scipy.optimize import brentq

ROUND_OFF = 1e-7


def commit(need, capacity, pmin, always):
    """Return which units run. One that always runs offers only its minimum until the priority list reaches it."""
    least, up = np.minimum(pmin, capacity), capacity > 0
    runs = always & up
    for k in np.flatnonzero(up):
        offered = np.where(np.arange(len(up)) < k, capacity, np.maximum(least, 0))
        runs[k] |= offered[runs].sum() < need - ROUND_OFF and least[runs].sum() + least[k] <= need + ROUND_OFF
    for k in np.argsort(pmin, kind="stable"):
        runs[k] |= up[k] and capacity[runs].sum() < need - ROUND_OFF
    return runs


def at_equal_incremental_cost(need, capacity, supply):
    """Return the outputs that meet the need, or come nearest. ``supply`` is steps of the cost by running units."""
    steps = np.arange(len(supply))

    def outputs(step):
        return np.minimum([np.interp(step, steps, one) for one in supply.T], capacity)

    within_reach = np.clip(need, outputs(0).sum(), outputs(steps[-1]).sum())
    return outputs(brentq(lambda step: outputs(step).sum() - within_reach, 0, steps[-1], xtol=1e-14, maxiter=500))


def share(part, whole):
    return np.clip(part / whole, 0, 1) if whole > 0 else 0.0


def dispatch(capacity, scheduled, fixed, drawn, *, pmin, always, supply, loss_share):
    """Return the outputs of the dispatched units, those of the scheduled ones, and the kernel's ``outcome``."""
    load, infeed = max(drawn[1], 0), max(-drawn[2], 0) + np.maximum(scheduled, 0).sum()
    need = drawn.sum() + loss_share * load - scheduled.sum() - fixed.sum()
    runs, output = commit(need, capacity, pmin, always), np.zeros(len(capacity))
    output[runs] = at_equal_incremental_cost(need, capacity[runs], supply[:, runs])

    lack = need - output.sum() if abs(need - output.sum()) > ROUND_OFF else 0.0
    shed, curtailed = max(lack, 0) / (1 + loss_share), max(-lack, 0)
    giving, cut = np.maximum(output, 0), share(curtailed, infeed)
    output -= giving * share(curtailed - infeed, giving.sum())
    return output, scheduled - cut * np.maximum(scheduled, 0), [shed, curtailed, 1 - share(shed, load), 1 - cut]
