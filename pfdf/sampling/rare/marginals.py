"""The signals of one continuous variable as functions of its normal score, with their flats and jumps."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtr

from pfdf._types import Floats
from pfdf.processes.inputs import Marginal, value_at_score

# Scores beyond 8 have a probability under 1e-15. The step sets how well signals are guessed between the points.
_GRID = np.arange(-320, 321) / 40
_SHIFTS = _GRID[::4]
# A step of the grid that holds over this share of a signal's range is cut in 16, up to four times. That places a jump,
# such as a turbine's cut-out, to a millionth of a score.
_STEEP, _CUTS, _REFINEMENTS = 1 / 32, 16, 4
# A bin spans at most this much of the score, and of each signal's range. Narrower bins make weights more even, and
# every tilt dearer. Bins across which the signals move by under the last figure, in standard deviations, are joined.
_BIN_SCORE, _BIN_RANGE, _FLAT = 0.2, 1 / 16, 0.05


class ScoreTransform:
    """One variable's signals, tabulated by its normal score.

    Attributes
    ----------
    scores, values
        Rising scores, and the signals there: signals by scores.
    is_linear
        Whether the variable is normal, and each signal is the variable itself.
    """

    def __init__(self, marginal: Marginal, curves: Sequence[Callable[[Floats], Floats] | None]) -> None:
        self._marginal, self._curves = marginal, curves
        self.scores, self.values = _GRID, self._signals(_GRID)
        self._on_grid = self.values
        self._range = np.ptp(self.values[:, np.abs(_GRID) <= 6], axis=1, keepdims=True) + 1e-300
        self.is_linear = bool((np.abs(np.diff(self.values, 2)) <= 1e-9 * self._range).all())
        for _ in range(_REFINEMENTS):
            steep = np.flatnonzero((self._steps() > _STEEP) & (np.abs(self.scores[1:]) <= 6))
            if not len(steep):
                break
            self.scores = np.union1d(self.scores, np.linspace(self.scores[steep], self.scores[steep + 1], _CUTS + 1))
            self.values = self._signals(self.scores)

    def _signals(self, scores: Floats) -> Floats:
        variable = value_at_score(self._marginal, scores)
        finite = np.isfinite(variable)
        variable = np.interp(scores, scores[finite], variable[finite])
        return np.array([variable if curve is None else curve(variable) for curve in self._curves])

    def _steps(self) -> Floats:
        return (np.abs(np.diff(self.values)) / self._range).max(axis=0)

    def at(self, scores: Floats) -> Floats:
        """Return the signals at some scores, by interpolation."""
        if self.is_linear:
            middle = len(_GRID) // 2
            return np.array([row[middle] + scores * (row[-1] - row[middle]) / _GRID[-1] for row in self.values])
        return np.array([np.interp(scores, self.scores, row) for row in self.values])

    def shifted(self, shifts: Floats) -> tuple[Floats, Floats]:
        """Return the signals' means when the score is normal about each shift, and their slopes by the shift."""
        if self.is_linear:
            means = self.at(shifts)
            return means, self.at(shifts + 1) - means
        means, slopes = (np.array([np.interp(shifts, _SHIFTS, row) for row in part]) for part in self._smoothed)
        return means, slopes

    @cached_property
    def _smoothed(self) -> tuple[Floats, Floats]:
        means = self._on_grid @ _normal_kernel()
        return means, np.gradient(means, _SHIFTS, axis=1)

    def bins(self) -> tuple[Floats, Floats, Floats]:
        """Return the edges of bins of the score, each bin's probability, and its mean signals (bins by signals).

        The score 0 is an edge, and so are both sides of every jump.
        """
        mass = np.abs(np.diff(ndtr(-np.abs(self.scores))))
        middles = (self.values[:, 1:] + self.values[:, :-1]) / 2
        spread = np.sqrt((middles - (middles @ mass)[:, None]) ** 2 @ mass)[:, None] + 1e-300
        steps, new = self._steps(), np.zeros(len(mass), dtype=bool)
        new[1:] = (np.diff(np.floor(self.scores[:-1] / _BIN_SCORE + 1e-9)) > 0) | (steps[:-1] > _BIN_RANGE)
        new |= (np.diff(np.cumsum(steps) // _BIN_RANGE, prepend=0) > 0) | (self.scores[:-1] == 0)
        starts = np.union1d(0, np.flatnonzero(new))
        moved = np.cumsum(np.add.reduceat((np.abs(np.diff(self.values)) / spread).max(axis=0), starts)) // _FLAT
        moves = np.diff(moved, prepend=-1) > 0
        starts = starts[moves | np.roll(moves, 1) | (self.scores[starts] == 0)]
        probability = np.add.reduceat(mass, starts)
        means = np.add.reduceat(middles * mass, starts, axis=1) / probability
        return np.append(self.scores[starts], _GRID[-1]), probability, means.T


@cache
def _normal_kernel() -> Floats:
    kernel = np.exp(-((_GRID[:, None] - _SHIFTS) ** 2) / 2)
    return kernel / kernel.sum(axis=0)
