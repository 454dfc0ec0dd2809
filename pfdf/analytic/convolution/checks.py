"""How far each output's tails may be off, from exact AC flows at some states: the check flows."""

import numpy as np

from pfdf._types import Bools, Floats

# The check flows come in four equal groups, which favour the inputs' tails by these amounts.
FLATTENING = (0.0, 0.0, 0.3, 1.0)
# The error at a level is judged by this many check flows, those nearest to it.
_NEAREST = 6
# Past the last check flow the error is taken to grow with the square of the distance, up to this factor.
_MOST_GROWTH = 6.0


def close_enough(exact: np.ndarray, expanded: Floats, allowed: float) -> Bools:
    """Mark the outputs whose root mean square error is under ``allowed`` standard deviations. NaN is never close."""
    error = np.sqrt(((exact - expanded) ** 2).mean(axis=1))
    return error <= allowed * expanded.std(axis=1) + 2e-7 * np.abs(expanded[:, 0]) + 1e-9


def body_errors(exact: Floats, expanded: Floats, centre: Floats, spread: Floats) -> Floats:
    """Return each output's mean error in standard deviations. A check flow with no solution counts as none."""
    errors = np.fmax(np.abs(exact - expanded), 0).mean(axis=1)
    # The exact values have single precision, which must not pass for the error of an output that hardly moves.
    return errors / (spread + 1e-5 * np.abs(centre) + 1e-7)


def level_errors(exact: Floats, expanded: Floats, limits: Floats, centre: Floats, spread: Floats) -> Floats:
    """Return the error of each output's low and high levels (outputs by 2), near its limits if it has any.

    ``exact`` and ``expanded`` are outputs by check flows, and NaN in ``expanded`` marks one that does not count.
    Those that favour the tails overstate the error, so a limit is judged by the plainest groups that reach it.
    """
    # A state with no solution belongs to neither tail, though the expansion puts it in one.
    exact = np.where(np.isnan(expanded), np.nan, np.where(np.isnan(exact), centre[:, None], exact))
    errors = np.empty((len(exact), 2))
    left = np.ones(errors.shape, dtype=bool)
    for count in (exact.shape[1] // 2, 3 * exact.shape[1] // 4, None):
        rows = np.flatnonzero(left.any(axis=1) & (count is None or ~np.isnan(limits).all(axis=1)))
        if not len(rows):
            continue
        found, reached = _compare(exact[rows, :count], expanded[rows, :count], limits[rows], centre[rows], spread[rows])
        errors[rows] = np.where(left[rows], found, errors[rows])
        left[rows] &= ~reached
    return errors


def _compare(exact: Floats, expanded: Floats, limits: Floats, centre: Floats, spread: Floats) -> tuple[Floats, Bools]:
    """Compare the two in sorted order, since errors that only swap states do not change a distribution."""
    exact, expanded = np.sort(exact), np.sort(expanded)
    rows, count = np.arange(len(exact)), np.count_nonzero(~np.isnan(expanded), axis=1)
    errors, reached = np.empty((len(exact), 2)), np.empty((len(exact), 2), dtype=bool)
    for side, (sign, end) in enumerate([(-1, exact[:, 0]), (1, exact[rows, count - 1])]):
        farthest, distances = np.maximum(sign * (end - centre), 0), sign * (limits - centre[:, None])
        distance = np.where(distances > 0, distances, np.inf).min(axis=1)
        distance = np.where(np.isinf(distance), farthest, distance)
        before = np.count_nonzero(exact < (centre + sign * distance)[:, None], axis=1)
        reached[:, side] = (count - before if side else before) >= _NEAREST // 2
        near = (
            rows[:, None],
            np.maximum(np.minimum(before - _NEAREST // 2, count - _NEAREST), 0)[:, None] + np.arange(_NEAREST),
        )
        # The exact values have single precision.
        error = np.maximum(np.abs(exact[near] - expanded[near]) - 2e-7 * np.abs(exact[near]), 0)
        growth = np.clip(distance / np.maximum(farthest, spread + 1e-100), 1, np.sqrt(_MOST_GROWTH)) ** 2
        errors[:, side] = error.mean(axis=1) * growth
    return errors, reached
