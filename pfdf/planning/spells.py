"""Spells of violation: finding them in a replay, and holding them against a time allowance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf._workers import Workers
from pfdf.grid.outputs import LIMIT_TOLERANCE, Limit, Side
from pfdf.planning.conditions import Conditions
from pfdf.planning.replay import Replay

# Hours that differ by less than this are equal: sums of ten-minute steps are not exact.
ROUND_OFF_H = 1e-7


@dataclass(frozen=True, eq=False)
class Spells:
    """Unbroken runs of violated states, by limit and then by time.

    Attributes
    ----------
    limit
        The limit's number in the replay. The number after the last is for states with no AC solution.
    first, stop
        The run's first state, and the one after its last.
    peak, energy_mwh
        Its largest excess, and the energy past the limit (NaN where the output is no power).
    """

    limit: Ints
    first: Ints
    stop: Ints
    peak: Floats
    energy_mwh: Floats

    def of(self, limit: int) -> slice:
        """Return where one limit's spells lie."""
        return slice(*self.limit.searchsorted([limit, limit + 1]))


def find_spells(replay: Replay, conditions: Conditions, workers: Workers) -> tuple[Spells, float]:
    """Replay every state. Return the spells, and the hours in which a control was stopped as it hunted."""
    starts = range(0, len(conditions), replay.size)
    parts, hunted_h = zip(*workers.map(_spells_in_block, (replay, conditions), starts, "block"), strict=True)
    limit, first, stop, peak, energy = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((first, limit))
    return Spells(*_joined(conditions, *(one[order] for one in (limit, first, stop, peak, energy)))), sum(hunted_h)


def _spells_in_block(shared: tuple[Replay, Conditions], start: int) -> tuple[tuple[np.ndarray, ...], float]:
    replay, conditions = shared
    states = np.arange(start, min(start + replay.size, len(conditions)))
    signals = conditions.signals(states)
    found = replay.excess(signals)
    limit, at = np.nonzero(found.violated)
    excess, energy, real = np.full(len(at), np.nan), np.full(len(at), np.nan), limit < len(replay.limits)
    excess[real] = found.values[limit[real], at[real]]
    energy[real] = (excess[real] + LIMIT_TOLERANCE) * mw_per_unit(replay, signals, limit[real], at[real])
    at += start
    hunted_h = float(conditions.hours[states] @ found.hunted)
    return _joined(conditions, limit, at, at + 1, excess, energy * conditions.hours[at]), hunted_h


def mw_per_unit(replay: Replay, signals: Floats, limits: Ints, states: Ints) -> Floats:
    """Return the power behind one unit of each excess: for a loading, a hundredth of the rating at that time."""
    scale, rated = np.where(replay.is_power, 1.0, np.nan)[limits], (replay.kinds == "loading")[limits]
    branches, place = np.unique(replay.positions[limits[rated]], return_inverse=True)
    factor = replay.model.rating_factor(signals, branches)
    scale[rated] = replay.model.network.branches.rating_mva[branches][place] / 100
    scale[rated] *= 1.0 if factor is None else factor[place, states[rated]]
    return scale


def _joined(
    conditions: Conditions, limit: Ints, first: Ints, stop: Ints, peak: Floats, energy: Floats
) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    """Merge each run into the one before, if it goes on from there."""
    if not len(limit):
        return limit, first, stop, peak, energy
    goes_on = (limit[1:] == limit[:-1]) & (first[1:] == stop[:-1]) & conditions.continues[first[1:]]
    heads = np.flatnonzero(np.append(True, ~goes_on))
    tails = np.append(heads[1:], len(limit)) - 1
    return limit[heads], first[heads], stop[tails], np.maximum.reduceat(peak, heads), np.add.reduceat(energy, heads)


def runs(conditions: Conditions, states: Ints) -> tuple[Ints, Ints]:
    """Return the first state of each unbroken run of some states in order, and the state after its last."""
    heads = np.flatnonzero((np.diff(states, prepend=-2) != 1) | ~conditions.continues[states])
    return states[heads], states[np.append(heads[1:], len(states))[: len(heads)] - 1] + 1


def durations_h(conditions: Conditions, first: Ints, stop: Ints) -> Floats:
    return np.round(conditions.elapsed_h[stop] - conditions.elapsed_h[first], 9)


def hours_between(edges_h: Floats, begin_h: Floats, length_h: Floats) -> Floats:
    """Return the hours that spells, in order and apart, spend between each edge and the next."""
    if not len(begin_h):
        return np.zeros(len(edges_h) - 1)
    before, last = np.append(0.0, np.cumsum(length_h)), np.maximum(begin_h.searchsorted(edges_h, "right") - 1, 0)
    return np.diff(before[last] + np.clip(edges_h - begin_h[last], 0, length_h[last]))


def is_timed(limit: Limit) -> bool:
    """Whether a limit has a time allowance."""
    return limit.allowed_minutes > 0 or limit.required_share < 1


def hard_limits(limits: Sequence[Limit]) -> list[Limit]:
    """Return the hard levels of some limits, as limits with no allowance."""
    return [Limit(one.output, one.side, one.hard_level) for one in limits if one.hard_level is not None]


def other_sides(limits: Sequence[Limit]) -> dict[int, int]:
    """Pair the numbers of the limits that require the same share on the two sides of one output."""
    place = {(one.output, one.side): k for k, one in enumerate(limits) if one.required_share < 1}
    other: dict[Side, Side] = {"below": "above", "above": "below"}
    return {k: place[output, other[side]] for (output, side), k in place.items() if (output, other[side]) in place}


@dataclass(frozen=True, eq=False)
class Usage:
    """How the spells of one limit use its allowance. A period is a spell, or a window if a share is required.

    Attributes
    ----------
    used_h, allowed_h
        The violated hours in each period, and those that it may have.
    time_h
        A moment of each period, in elapsed hours.
    allowed
        For each spell, whether every period that it touches keeps to the allowance.
    """

    used_h: Floats
    allowed_h: float
    time_h: Floats
    allowed: Bools

    @property
    def beyond_h(self) -> Floats:
        """The hours of each period beyond the allowance."""
        return np.where(self.used_h > self.allowed_h + ROUND_OFF_H, self.used_h - self.allowed_h, 0.0)


def usage(limit: Limit, conditions: Conditions, first: Ints, stop: Ints) -> Usage:
    """Hold one limit's spells against its allowance. Windows follow one another from the start of the series."""
    length_h = durations_h(conditions, first, stop)
    if limit.required_share == 1:
        allowed_h = limit.allowed_minutes / 60
        within = (length_h <= allowed_h + ROUND_OFF_H) & (allowed_h > 0)
        return Usage(length_h, allowed_h, conditions.elapsed_h[first], within)
    laps, window_h = int(conditions.lap[-1]) + 1, limit.window_h
    windows = int(np.ceil((conditions.clock_h[-1] + conditions.hours[-1] - ROUND_OFF_H) / window_h))
    begin_h = conditions.lap[first] * windows * window_h + conditions.clock_h[first]
    edges_h, allowed_h = (
        (np.arange(laps * windows + 1) * window_h).astype(np.float64),
        (1 - limit.required_share) * window_h,
    )
    used_h = hours_between(edges_h, begin_h, length_h)
    broken = np.append(0, np.cumsum(used_h > allowed_h + ROUND_OFF_H))
    touched = edges_h.searchsorted([begin_h + ROUND_OFF_H, begin_h + length_h - ROUND_OFF_H], "right")
    middles_h = (np.arange(len(used_h)) + 0.5) * conditions.elapsed_h[-1] / len(used_h)
    return Usage(used_h, allowed_h, middles_h, broken[touched[0] - 1] == broken[np.minimum(touched[1], len(used_h))])
