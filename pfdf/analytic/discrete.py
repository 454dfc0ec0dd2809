"""The arithmetic of probability-frequency distributions on arrays (Zhu et al. 2018, eq. 14 to 29).

The rarest tail keeps its digits, in the long sums that go through FFTW too.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import sparse

from pfdf._sparse import added_up
from pfdf._types import Floats, Ints
from pfdf.analytic.long_sums import convolved

MOST_VALUES = 2**18
_ROUNDED_VALUES = 2**16
_MOST_PAIRS = 2**22
_FEW_PAIRS = 2**12
_TIE = 1e-13
_NEGLIGIBLE = 1e-150  # A product of two probabilities stays a normal float.


@dataclass(frozen=True, eq=False)
class Discrete:
    """A stationary variable on rising, distinct values.

    Attributes
    ----------
    increments
        The incremental frequency. The decremental one is its negative.
    magnitude
        The size of the numbers that the values were computed from, which sets their round-off.
    error
        How far rounding may have moved any value.
    """

    values: Floats
    probability: Floats
    increments: Floats
    magnitude: float
    error: float = 0.0

    @property
    def tie(self) -> float:
        """The distance within which two values are one."""
        return _TIE * self.magnitude

    @cached_property
    def below(self) -> Floats:
        """The probability of the first ``k`` values, for every ``k`` from none to all (eq. 27)."""
        return np.minimum(np.concatenate([[0], np.cumsum(self.probability[:-1]), [1]]), 1)

    @cached_property
    def above(self) -> Floats:
        """The probability of all but the first ``k`` values (eq. 26)."""
        return np.minimum(np.concatenate([[1], np.cumsum(self.probability[:0:-1])[::-1], [0]]), 1)

    @cached_property
    def crossings(self) -> Floats:
        """The frequency of leaving the first ``k`` values (eq. 28 and 29), summed from the rarer side."""
        from_below = np.concatenate([[0], np.cumsum(self.increments)])
        from_above = np.concatenate([-np.cumsum(self.increments[::-1])[::-1], [0]])
        return np.maximum(np.where(self.below < self.above, from_below, from_above), 0)


def transitions(flux: sparse.csr_array | None) -> tuple[Ints, Ints, Floats]:
    """Return each pair of states with flux between them, the lower number first, and half its flux both ways."""
    if flux is None:
        return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp), np.empty(0)
    count = flux.shape[0]
    start, end = np.repeat(np.arange(count), np.diff(flux.indptr)), flux.indices.astype(np.intp)
    first, second, both_ways = added_up(np.minimum(start, end), np.maximum(start, end), flux.data, count)
    return first, second, both_ways / 2


def incremental_frequency(values: Floats, flux: sparse.csr_array) -> Floats:
    """Return `increments_from_pairs` for each column of values, a block of pairs at a time."""
    pairs = transitions(flux)
    increments, block = np.zeros(values.shape), max(_MOST_PAIRS * len(values) // values.size, 1)
    for start in range(0, len(pairs[0]), block):
        some = slice(start, start + block)
        increments += increments_from_pairs(values, pairs[0][some], pairs[1][some], pairs[2][some])
    return increments


def increments_from_pairs(values: Floats | Ints, first: Ints, second: Ints, flux: Floats) -> Floats:
    """Return each state's step in the level-crossing frequency (eq. 14), from the pairs of `transitions`.

    A pair of states adds its flux to the one with the lower value, and takes as much from the other.
    """
    rising = (flux * np.sign(values[second] - values[first]).T).T
    return _sum_by_state(first, rising, len(values)) - _sum_by_state(second, rising, len(values))


def _sum_by_state(states: Ints, amounts: Floats, count: int) -> Floats:
    if amounts.ndim == 1:
        return np.bincount(states, amounts, count).astype(float, copy=False)
    members = sparse.csc_array((np.ones(len(states)), states, np.arange(len(states) + 1)), (count, len(states)))
    return np.asarray(members @ amounts)


def merged(values: Floats, probability: Floats, increments: Floats, magnitude: float, error: float = 0.0) -> Discrete:
    """Sort states by value and merge those that tie."""
    order = np.argsort(values, kind="stable")
    order = order[probability[order] > _NEGLIGIBLE]
    first = np.flatnonzero(np.diff(values[order], prepend=-np.inf) > _TIE * magnitude)
    probability, increments = (np.add.reduceat(part[order], first) for part in (probability, increments))
    return Discrete(values[order[first]], probability, increments, magnitude, error)


def constant(value: float) -> Discrete:
    return Discrete(np.array([float(value)]), np.ones(1), np.zeros(1), abs(value))


def scaled(x: Discrete, factor: float) -> Discrete:
    """Return a multiple of a variable (eq. 21). A negative factor swaps the two kinds of frequency."""
    if factor == 0:
        return constant(0.0)
    way, size = (1 if factor > 0 else -1), abs(factor)
    parts = factor * x.values, x.probability, way * x.increments
    values, probability, increments = (part[::way] for part in parts)
    return Discrete(values, probability, increments, size * x.magnitude, size * x.error)


def added(x: Discrete, y: Discrete) -> Discrete:
    """Return the sum of two independent variables (eq. 23 and 24): exact if it fits, and otherwise rounded.

    With a `constant` this is eq. 22. Eq. 25 needs no sum of its own: it is the negative of eq. 24.
    """
    pairs = len(x.values) * len(y.values)
    if pairs <= _FEW_PAIRS or min(len(x.values), len(y.values)) == 1:
        return _sum_of_pairs(x, y)
    if step := _common_step(x, y):
        return replace(_sum_on_lattice(x, y, step), error=x.error + y.error)
    if pairs <= _MOST_PAIRS and x.error == y.error == 0 and len((exact := _sum_of_pairs(x, y)).values) <= MOST_VALUES:
        return exact
    return _sum_on_lattice(x, y, _rounding_step(np.ptp(x.values) + np.ptp(y.values)))


def bounded(x: Discrete) -> Discrete:
    """Return a variable as it is, or rounded if it has too many values."""
    return x if len(x.values) <= MOST_VALUES else _sum_on_lattice(x, constant(0), _rounding_step(np.ptp(x.values)))


def _sum_of_pairs(x: Discrete, y: Discrete) -> Discrete:
    """Add every value of one variable to every value of the other (eq. 17 and 18)."""
    values = np.add.outer(y.values, x.values)
    probability = np.outer(y.probability, x.probability)
    increments = np.outer(y.probability, x.increments) + np.outer(y.increments, x.probability)
    return merged(values.ravel(), probability.ravel(), increments.ravel(), x.magnitude + y.magnitude, x.error + y.error)


def _sum_on_lattice(x: Discrete, y: Discrete, step: float) -> Discrete:
    """Move each value to the nearest multiple of a step from the lowest, and convolve (eq. 17 and 18).

    That move keeps the order of the values, so it keeps every crossing: only the levels are off.
    """
    (x_law, moved_x), (y_law, moved_y) = _on_lattice(x, step), _on_lattice(y, step)
    probability, increments = convolved(x_law, y_law, _NEGLIGIBLE)
    kept = np.flatnonzero(probability > _NEGLIGIBLE)
    values, error = x.values[0] + y.values[0] + step * kept, x.error + y.error + moved_x + moved_y
    return Discrete(values, probability[kept], increments[kept], x.magnitude + y.magnitude, error)


def _on_lattice(x: Discrete, step: float) -> tuple[Floats, float]:
    points, moved = _nearest_points(x, step)
    return np.array([np.bincount(points, x.probability), np.bincount(points, x.increments)]), moved


def _nearest_points(x: Discrete, step: float) -> tuple[Ints, float]:
    offsets = x.values - x.values[0]
    points = np.rint(offsets / step).astype(np.intp)
    return points, float(np.abs(offsets - step * points).max())


def _rounding_step(span: float) -> float:
    """Return a power of two, so that a running sum stays on its lattice until its span doubles."""
    return float(2 ** np.ceil(np.log2(span / (_ROUNDED_VALUES - 2))))


def _common_step(x: Discrete, y: Discrete) -> float | None:
    """Return the step of a lattice that holds both variables, and their sum in at most `MOST_VALUES` points."""
    gaps = np.concatenate([np.diff(x.values), np.diff(y.values)])
    span, step = gaps.sum(), gaps.min()
    while (room := int((MOST_VALUES - 1) * step / span)) >= 1:
        ratios = gaps / step
        uneven = ratios[np.abs(ratios - np.rint(ratios)) > 0.1 / room]
        if not len(uneven):
            step = float(span / np.rint(ratios).sum())
            return step if max(_nearest_points(one, step)[1] for one in (x, y)) <= x.tie + y.tie else None
        parts = Fraction(uneven[0]).limit_denominator(room).denominator
        if parts == 1:
            break
        step /= parts
    return None
