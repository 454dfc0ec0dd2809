"""One output's probability, frequency and duration at every level."""

from dataclasses import dataclass
from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pfdf._types import Floats
from pfdf.errors import PfdfError
from pfdf.grid.outputs import Side


@dataclass(eq=False)
class Cuts:
    """A distribution tabulated at cuts of its axis, and linear between them.

    A level that is listed twice holds an atom: the first cut lies just under it and the second just over it.

    Attributes
    ----------
    levels
        Never decreasing. No probability lies outside them.
    below, above
        The probability on each side of the cut. Their sum is 1 less whatever is unsolved or left out.
    frequency
        Crossings of the cut per hour, in one direction. None where there is no chronology.
    probability_error, frequency_error
        Standard errors, where the curve was sampled or has a limit that exact flows settled.
    above_error
        The standard error of ``above``, where unsolved states make it differ from that of ``below``.
    """

    levels: Floats
    below: Floats
    above: Floats
    frequency: Floats | None
    probability_error: Floats | None = None
    frequency_error: Floats | None = None
    above_error: Floats | None = None

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Floats:
            """Make ``above`` for a row of `solve`'s tables, which leave it out since few queries need it."""
            if name != "above":
                raise AttributeError(name)
            self.above = self.below[-1] - self.below
            return self.above


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """The distribution of one output, from any method.

    Each query takes ``above=`` for the set ``Y >= level`` or ``below=`` for ``Y <= level``, as a scalar or an array.

    Attributes
    ----------
    name, unit
        The output's name, such as ``vm:3``, and its unit.
    mean, std
        Over the states that have an AC solution.
    floor
        The smallest probability that the method resolves. A smaller tail is returned as 0.
    mean_error
        The standard error of a simulated mean.
    omitted_probability
        The probability of the combinations of outages that bear on this output and were left out.
    """

    name: str
    unit: str
    mean: float
    std: float
    floor: float
    _cuts: Cuts
    # How far the level of the low tail and of the high tail may be off, by the analytic method's check flows.
    _level_error: tuple[float, float] | None = None
    _why_timeless: str = ""
    mean_error: float = np.nan
    omitted_probability: float = 0.0
    # Exact flows found no state at or past these limits, and leave this probability open there.
    _none_below: float = -np.inf
    _none_above: float = np.inf
    _bound: float = 0.0
    # The mean over all time of the distance past each limit, where exact flows have measured it.
    _excess_below: float = np.nan
    _excess_above: float = np.nan

    def __repr__(self) -> str:
        return f"<Curve {self.name}: mean {self.mean:.6g}, std {self.std:.3g} {self.unit}>"

    def probability(self, *, above: ArrayLike | None = None, below: ArrayLike | None = None) -> Any:
        """Return the probability of being at or past a level."""
        side, levels = one_side(above, below)
        return _plain(self._tail(side, levels))

    def frequency(self, *, above: ArrayLike | None = None, below: ArrayLike | None = None) -> Any:
        """Return the entries per hour into the set at or past a level."""
        side, levels = one_side(above, below)
        cuts = self._cuts
        if cuts.frequency is None:
            raise PfdfError(f"{self.name} has no frequency or duration: {self._why_timeless}")
        tail, frequency = _read_columns(cuts.levels, getattr(cuts, side), cuts.frequency, side, levels)
        return _plain(frequency * ((tail >= self.floor) & (tail > 0)))

    def duration(self, *, above: ArrayLike | None = None, below: ArrayLike | None = None) -> Any:
        """Return the mean stay at or past a level, in hours.

        It is 0 if never there, infinite if never elsewhere, and NaN if the method saw no entry into a tail.
        """
        return mean_duration(self.probability(above=above, below=below), self.frequency(above=above, below=below))

    def quantile(self, q: ArrayLike) -> Any:
        """Return the level at or below which a share ``q`` of the solved states lies."""
        share, cuts = np.asarray(q, dtype=float), self._cuts
        if not np.all((share >= 0) & (share <= 1)):
            raise PfdfError(f"{self.name}: a quantile must lie between 0 and 1, not {share}")
        total = cuts.below[-1]
        low = _first_reach(cuts.below, cuts.levels, np.maximum(share * total, np.finfo(float).tiny))
        high = _first_reach(-cuts.above, cuts.levels, (share - 1) * total)
        return _plain(np.where(share <= 0.5, low, high))

    def probability_error(self, *, above: ArrayLike | None = None, below: ArrayLike | None = None) -> Any:
        """Return how far `probability` may be off.

        It is the standard error for a simulation, for a sampled curve and at a settled limit. Elsewhere on a convolved
        curve it is the change that the level error seen in the check flows would make, which is often far too wide.
        Past a limit of which no violation was found, it is a bound from exact flows.
        It is NaN where nothing was checked.
        """
        side, levels = one_side(above, below)
        if side == "above" and self._cuts.above_error is not None:
            error = self._read(self._cuts.above_error, side, levels)
        elif self._cuts.probability_error is not None:
            error = self._read(self._cuts.probability_error, side, levels)
        else:
            error = self._shift_error(side, levels, self.probability)
        return _plain(np.where(self._none_found(side, levels), self._bound, error))

    def frequency_error(self, *, above: ArrayLike | None = None, below: ArrayLike | None = None) -> Any:
        """Return how far `frequency` may be off, in the sense of `probability_error`."""
        side, levels = one_side(above, below)
        if self._cuts.frequency_error is not None:
            error = self._read(self._cuts.frequency_error, side, levels)
        else:
            error = self._shift_error(side, levels, self.frequency)
        return _plain(np.where(self._none_found(side, levels), 0.0, error))

    def _none_found(self, side: Side, levels: Floats) -> Any:
        return levels >= self._none_above if side == "above" else levels <= self._none_below

    def _shift_error(self, side: Side, levels: Floats, query: Any) -> Floats:
        if self._level_error is None:
            return np.full(np.shape(query(**{side: levels})), np.nan)
        if self._level_error == (0.0, 0.0) and (query == self.probability or self._cuts.frequency is not None):
            return np.zeros(np.shape(levels))
        shift = np.where(levels < self.mean, *self._level_error)[()]
        near = levels - shift, levels, levels + shift
        lower, here, higher = query(**{side: np.array(near)}) if levels.ndim else (query(**{side: at}) for at in near)
        return np.maximum(abs(lower - here), abs(higher - here))

    def _tail(self, side: Side, levels: Floats) -> Floats:
        tail = self._read(self._cuts.below if side == "below" else self._cuts.above, side, levels)
        return tail * (tail >= self.floor)

    def _read(self, column: Floats, side: Side, levels: Floats | float) -> Any:
        return _read_columns(self._cuts.levels, column, None, side, levels)[0]


def indicator(
    name: str, probability: tuple[float, float], frequency: tuple[float, float] | None, why_timeless: str
) -> Curve:
    """Return the curve of what is 1 in some states and 0 in the others. Each figure comes with its standard error."""
    share, error = probability
    between = np.array([0.0, 1.0, 1.0, 0.0])
    cuts = Cuts(
        levels=np.array([0.0, 0.0, 1.0, 1.0]),
        below=np.array([0.0, 1 - share, 1 - share, 1.0]),
        above=np.array([1.0, share, share, 0.0]),
        frequency=None if frequency is None else frequency[0] * between,
        probability_error=np.where(between, error, 0.0),
        frequency_error=None if frequency is None else np.where(between, frequency[1], 0.0),
    )
    std = float(np.sqrt(share * (1 - share)))
    return Curve(name, "", share, std, 0.0, cuts, _why_timeless=why_timeless, mean_error=error)


def one_side(above: ArrayLike | None, below: ArrayLike | None) -> tuple[Side, Any]:
    """Return the side and the levels of a query that takes ``above=`` or ``below=``."""
    if (above is None) == (below is None):
        raise PfdfError("give exactly one of above= and below=")
    side: Side = "below" if above is None else "above"
    given = below if above is None else above
    if isinstance(given, float) and isfinite(given):
        return side, given if type(given) is np.float64 else np.float64(given)
    try:
        levels = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise PfdfError(f"{side}= takes a number or an array of numbers, not {given!r}") from None
    if np.isnan(levels).any():
        raise PfdfError(f"{side}= holds NaN")
    return side, levels


def one_level(above: float | None, below: float | None) -> tuple[Side, float]:
    """Return the side and the level of a request for one event."""
    side, levels = one_side(above, below)
    if levels.ndim or not np.isfinite(levels):
        raise PfdfError(f"{side}= takes one finite number here, not {above if below is None else below!r}")
    return side, float(levels)


def mean_duration(probability: ArrayLike, frequency: ArrayLike) -> Any:
    """Return probability over frequency (Zhu et al. 2018, eq. 30), and 0 where the probability is 0.

    What holds for less than half of the time does end, so if no entry into it was seen its duration is unknown: NaN.
    """
    share = np.asarray(probability)
    with np.errstate(divide="ignore", invalid="ignore"):
        duration = np.where(share > 0, np.divide(share, frequency), 0.0)
    return _plain(np.where(np.isinf(duration) & (share < 0.5), np.nan, duration))


def _read_columns(
    cuts: Floats, one: Floats, other: Floats | None, side: Side, levels: Floats | float
) -> tuple[Any, Any]:
    """Interpolate one or two columns. A single level is read by hand, several times faster than NumPy does."""
    if not isinstance(levels, float):
        # At a repeated level np.interp reads the last entry, which puts the atom below the cut.
        way = 1 if side == "below" else -1
        at, rising = way * levels, way * cuts[::way]
        return np.interp(at, rising, one[::way]), None if other is None else np.interp(at, rising, other[::way])
    after = int(cuts.searchsorted(levels, "right" if side == "below" else "left"))
    if not 0 < after < len(cuts):
        end = -1 if after else 0
        return one.item(end), None if other is None else other.item(end)
    near, far = (after - 1, after) if side == "below" else (after, after - 1)
    start, first = cuts.item(near), one.item(near)
    part = (float(levels) - start) / (cuts.item(far) - start)
    if not part:
        return first, None if other is None else other.item(near)
    first += (one.item(far) - first) * part
    return first, None if other is None else (start := other.item(near)) + (other.item(far) - start) * part


def _first_reach(rising: Floats, levels: Floats, targets: Floats) -> Floats:
    after = np.clip(np.searchsorted(rising, targets), 1, len(rising) - 1)
    gap = rising[after] - rising[after - 1]
    part = np.clip((targets - rising[after - 1]) / np.where(gap > 0, gap, 1.0), 0, 1)
    return levels[after - 1] + part * (levels[after] - levels[after - 1])


def _plain(values: Any) -> Any:
    return float(values) if isinstance(values, float) or not getattr(values, "ndim", 0) else values
