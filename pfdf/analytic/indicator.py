"""How far each output's tails may be off, from the exact AC flows at the probes."""

import numpy as np

from pfdf._types import Floats

# The error at a level is judged by this many probes, those nearest to it.
_NEAREST = 5
# Past the last probe the error is taken to grow with the square of the distance, up to this factor.
_MOST_GROWTH = 6.0


def level_errors(exact: Floats, expanded: Floats, limits: Floats, centre: Floats, spread: Floats) -> Floats:
    """Return the error of each output's low and high levels (outputs by 2), near its limits if it has any.

    ``exact`` and ``expanded`` are outputs by probes, and NaN in ``expanded`` marks a probe that does not count.
    Both are sorted before they are compared: errors that only swap two states do not change a distribution. A probe
    with no AC solution counts as wrong by its whole distance from the centre.
    """
    if (failed := np.isnan(exact) | np.isnan(expanded)).any():
        exact = np.where(failed, 2 * expanded - centre[:, None], exact)
    exact, expanded = np.sort(exact), np.sort(expanded)
    rows, last = np.arange(len(exact)), np.maximum(np.count_nonzero(~np.isnan(expanded), axis=1) - 1, 0)
    errors = np.empty((len(exact), 2))
    for side, (sign, end) in enumerate([(-1, exact[:, 0]), (1, exact[rows, last])]):
        farthest, distances = np.maximum(sign * (end - centre), 0), sign * (limits - centre[:, None])
        distance = np.where(distances > 0, distances, np.inf).min(axis=1)
        distance = np.where(np.isinf(distance), farthest, distance)
        before = np.count_nonzero(exact < (centre + sign * distance)[:, None], axis=1)
        first = np.maximum(np.minimum(before - _NEAREST // 2, last + 1 - _NEAREST), 0)
        near = rows[:, None], first[:, None] + np.arange(_NEAREST)
        # The exact values have single precision.
        error = np.maximum(np.abs(exact[near] - expanded[near]) - 2e-7 * np.abs(exact[near]), 0)
        growth = np.clip(distance / np.maximum(farthest, spread + 1e-100), 1, np.sqrt(_MOST_GROWTH)) ** 2
        errors[:, side] = np.sqrt(np.mean(error**2, axis=1)) * growth
    return errors
