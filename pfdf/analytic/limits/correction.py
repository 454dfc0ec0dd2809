"""Operations on finished curves: mix two, test one against a sample, and make one pass through settled figures."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pfdf._types import Floats
from pfdf.analytic.limits.precision import NEGLIGIBLE, TRUSTED_ERROR
from pfdf.grid.outputs import Limit, Side
from pfdf.results.curve import Curve, Cuts

# A curve is confirmed if it stays within this many standard errors of a sample, wherever that has a quarter of its
# value as error or less. Chance alone exceeds it in about one curve of a thousand.
_CONFIRMED_WITHIN = 4.5


@dataclass(frozen=True)
class Figure:
    """The probability and the frequency at one threshold, and their standard errors.

    ``excess`` is the mean over all time of the distance past the threshold, or NaN if that was not measured.
    """

    side: Side
    threshold: float
    probability: float
    probability_error: float
    frequency: float
    frequency_error: float
    excess: float = np.nan


def scaled(curve: Curve, factor: float) -> Curve:
    """Return a curve with every probability and frequency multiplied."""
    parts = {field.name: getattr(curve._cuts, field.name) for field in fields(Cuts)}
    columns: dict[str, Any] = {name: None if part is None else factor * part for name, part in parts.items()}
    return replace(curve, _cuts=Cuts(**columns | {"levels": curve._cuts.levels}))


def mixed(first: Curve, second: Curve) -> Curve:
    """Add the curves of two sets of states that do not overlap."""
    levels = np.repeat(np.union1d(first._cuts.levels, second._cuts.levels), 2)
    one, other = _tabulated(first, levels), _tabulated(second, levels)
    sums, errors = one[:3] + other[:3], np.hypot(np.nan_to_num(one[3:]), np.nan_to_num(other[3:]))
    weights, means = np.array([one[0, -1], other[0, -1]]), np.array([first.mean, second.mean])
    mean = float(weights @ means / weights.sum())
    variance = weights @ (np.array([first.std, second.std]) ** 2 + (means - mean) ** 2) / weights.sum()
    both = _with_columns(first, levels, np.vstack([sums, errors]))
    return replace(both, mean=float(np.clip(mean, levels[0], levels[-1])), std=float(np.sqrt(variance)))


def confirms(sample: Curve, curve: Curve) -> bool:
    """Say whether a sampled curve agrees with another, in probability and in frequency, within its own noise."""
    levels = np.repeat(np.unique(sample._cuts.levels), 2)
    own, other = _tabulated(sample, levels), _tabulated(curve, levels)
    rarer = (own[1] < own[0]).astype(int), np.arange(len(levels))
    value, check, error = np.array([own[rarer], own[2]]), np.array([other[rarer], other[2]]), own[3:]
    telling = error < 0.25 * np.maximum(value, check)
    return bool((np.abs(value - check)[telling] <= _CONFIRMED_WITHIN * error[telling]).all())


def checked(curve: Curve, sample: Curve) -> Curve:
    """Return a convolved curve if a sample confirms it, and otherwise as much of it as the sample allows.

    The convolution errs in its levels first, and sampled frequencies are noisy. So the sample's probabilities are next
    tried with the frequency that the convolution has at the same probability.
    """
    if confirms(sample, curve):
        return curve
    if curve._cuts.frequency is not None:
        frequency = np.interp(sample._cuts.below, curve._cuts.below, curve._cuts.frequency)
        frequency[[0, -1]] = 0.0
        if confirms(sample, joined := replace(sample, _cuts=replace(sample._cuts, frequency=frequency))):
            return joined
    return sample


def through_limits(curve: Curve, limits: list[Limit], figures: list[Figure], bound: float) -> Curve:
    """Return a curve that agrees with what exact flows have shown of its limits.

    A limit with no figure was not found to be violated, and has ``bound`` as its error.
    """
    by_side = {figure.side: figure for figure in figures}
    passed, none_found = [], dict[str, Any]()
    for limit in limits:
        figure, query = by_side.get(limit.side), {limit.side: limit.threshold}
        if figure is None and curve.probability(**query) == 0:
            none_found |= {f"_none_{limit.side}": limit.threshold, "_bound": bound}
        else:
            passed.append(_with_curve(figure or Figure(limit.side, limit.threshold, 0.0, bound, 0.0, 0.0), curve))
    return replace(corrected(curve, passed) if passed else curve, **none_found)


def _with_curve(figure: Figure, curve: Curve) -> Figure:
    """Take the curve's own figures where flows have found nothing, or confirm them and are the less precise.

    The errors are then those of the flows, or the gaps if these are wider.
    """
    query = {figure.side: figure.threshold}
    probability = curve.probability(**query)
    if probability == 0:
        return figure
    frequency = 0.0 if curve._cuts.frequency is None else curve.frequency(**query)
    gaps = np.abs([probability - figure.probability, frequency - figure.frequency])
    errors = np.array([figure.probability_error, figure.frequency_error])
    rough = figure.probability_error > min(curve.probability_error(**query), TRUSTED_ERROR * figure.probability)
    confirmed = bool((gaps <= 2 * errors).all()) and figure.probability_error > NEGLIGIBLE
    if figure.probability > 0 and not (rough and confirmed):
        return figure
    error, frequency_error = np.maximum(errors, gaps).tolist()
    excess = figure.excess * probability / figure.probability if figure.probability else np.nan
    return Figure(figure.side, figure.threshold, probability, error, frequency, frequency_error, excess)


def corrected(curve: Curve, figures: list[Figure]) -> Curve:
    """Return a curve that passes through the figures of its limits, and keeps its shape elsewhere.

    The thresholds cut the axis into stretches, and the probability in each is rescaled to what the figures leave it.
    So the curve stays monotone, and a change in a far tail does not reach the middle.
    """
    figures = sorted(figures, key=lambda figure: figure.threshold)
    thresholds, old = np.array([figure.threshold for figure in figures]), curve._cuts.levels
    # A tail that the curve lacks is given the length of a tenth of its range.
    margin = 0.1 * (max(old[-1], thresholds[-1]) - min(old[0], thresholds[0])) + 1e-6
    outer = [
        figure.threshold + (margin if figure.side == "above" else -margin)
        for figure in figures
        if figure.probability > 0
        and (figure.threshold >= old[-1] if figure.side == "above" else figure.threshold <= old[0])
    ]
    inner = [figure.threshold - (1e-6 if figure.side == "above" else -1e-6) for figure in figures]
    levels = np.repeat(np.unique(np.concatenate([old, thresholds, outer, inner])), 2)
    columns, at = _tabulated(curve, levels), np.searchsorted(levels, thresholds)
    total = columns[0, -1]
    wanted = [total - figure.probability if figure.side == "above" else figure.probability for figure in figures]
    wanted_below = np.maximum.accumulate(np.clip([0.0, *wanted, total], 0, total))
    before, ends = columns.copy(), [0, *at.tolist(), len(levels) - 1]
    for first, last, low, high in zip(ends, ends[1:], wanted_below, wanted_below[1:], strict=False):
        rise = before[0, first : last + 1] - before[0, first]
        rise = rise if rise[-1] > curve.floor else levels[first : last + 1] - levels[first]
        columns[0, first : last + 1] = low + (high - low) * rise / (rise[-1] or 1.0)
    columns[0] = np.maximum.accumulate(columns[0].clip(0, total))
    columns[0, -1] = total
    columns[1] = total - columns[0]
    for figure, place in zip(figures, at, strict=True):
        _pass_frequency_through(columns, before, figure, place)
    for figure, place in zip(figures, at, strict=True):
        columns[2:, place : place + 2] = np.array([figure.frequency, figure.probability_error, figure.frequency_error])[
            :, None
        ]
    excesses = {f"_excess_{figure.side}": figure.excess for figure in figures}
    return replace(_with_columns(curve, levels, columns), **excesses)  # type: ignore[arg-type]


def _pass_frequency_through(columns: Floats, before: Floats, figure: Figure, place: int) -> None:
    """Rescale the frequency beyond a threshold. On the other side the change fades as the tail grows."""
    rarer = int(columns[1, place] < columns[0, place])
    tail, rest = columns[rarer], columns[1 - rarer]
    beyond = np.arange(len(tail)) >= place if rarer else np.arange(len(tail)) <= place
    if tail[place] <= 0:
        columns[2, beyond] = 0.0
        return
    shape = before[2] / before[2, place] if before[2, place] > 0 and before[rarer, place] > 0 else tail / tail[place]
    fading = np.minimum(tail[place] / np.maximum(tail, tail[place]), rest / rest[place])
    inside = columns[2] + (figure.frequency - columns[2, place]) * fading
    columns[2] = np.where(beyond, figure.frequency * shape, inside).clip(0) * (np.minimum(tail, rest) > 0)


def _tabulated(curve: Curve, levels: Floats) -> Floats:
    """Return below, above, frequency and the two errors just under and just over levels that are each listed twice."""
    cuts, table = curve._cuts, np.zeros((5, len(levels)))
    sides: tuple[tuple[Side, slice], ...] = (("above", slice(0, None, 2)), ("below", slice(1, None, 2)))
    for side, half in sides:
        for row, column in enumerate([cuts.below, cuts.above, cuts.frequency]):
            table[row, half] = 0.0 if column is None else curve._read(column, side, levels[half])
        table[3, half] = curve.probability_error(**{side: levels[half]})
        table[4, half] = 0.0 if cuts.frequency is None else curve.frequency_error(**{side: levels[half]})
    return table


def _with_columns(curve: Curve, levels: Floats, columns: Floats) -> Curve:
    """Return a curve with other cuts. A cut that repeats the one before it is dropped."""
    kept = np.append(True, (np.diff(levels) > 0) | (np.diff(columns[:3]) != 0).any(axis=0))
    below, above, frequency, error, frequency_error = columns[:, kept]
    timed = curve._cuts.frequency is not None
    cuts = Cuts(levels[kept], below, above, frequency if timed else None, error, frequency_error if timed else None)
    return replace(curve, _cuts=cuts, _level_error=None)
