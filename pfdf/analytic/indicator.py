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
    centre, counted = centre[:, None], ~np.isnan(expanded)
    exact = np.where(np.isnan(exact), 2 * expanded - centre, exact)
    exact, expanded = np.sort(np.where(counted, exact, np.nan)), np.sort(expanded)
    error = np.maximum(np.abs(exact - expanded) - 2e-7 * np.abs(exact), 0)  # the exact values have single precision
    errors = np.empty((len(exact), 2))
    for side, sign in enumerate((-1, 1)):
        outward = sign * (exact - centre)
        farthest = np.nanmax(outward, axis=1, initial=0.0)
        distance = sign * (limits - centre)
        target = np.where(distance > 0, distance, np.inf).min(axis=1)
        target = np.where(np.isinf(target), farthest, target)
        gap = np.where(np.isnan(outward), np.inf, np.abs(outward - target[:, None]))
        nearest = np.argpartition(gap, _NEAREST, axis=1)[:, :_NEAREST]
        near = np.take_along_axis(error, nearest, axis=1)
        typical = np.sqrt(np.mean(near**2, axis=1))
        growth = np.clip((target / np.maximum(farthest, spread + 1e-300)).clip(0, 1e3) ** 2, 1, _MOST_GROWTH)
        errors[:, side] = typical * growth
    return errors
