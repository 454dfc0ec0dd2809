"""Each limit's critical states, which all buses share, and one bus's capacity from exact flows in a few of them.

An injection of x times the process f takes the headroom h of a limit when x s f = h, where the slope s depends on the
bus, and only a little on the state. So the order of h / f is the order in which the states are violated, at any bus.
One replay keeps the first states of that order for every limit. At each bus, a few extreme states give the slopes, and
so the limits that may bind. Their critical states are then solved until the capacity is known within the tolerance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfdf._random import stream
from pfdf._types import Bools, Floats, Ints
from pfdf._workers import Workers
from pfdf.operation.evaluate import Evaluator
from pfdf.planning.headroom import Headroom, headroom, responds_smoothly
from pfdf.planning.newcomer import Connection
from pfdf.planning.search import TOLERANCE, Criterion, Edge, Violations
from pfdf.planning.spells import ROUND_OFF_H, is_timed

# Each limit keeps this many times the states that it may violate, and so many more. All together stay under a bound.
_KEPT_MULTIPLE, _KEPT_MORE, _MOST_KEPT = 3, 512, 50_000_000
# The probe that gives the slopes has this many states: one batch of the compiled flow on most processors.
_PROBE = 8
# A limit's slope in a state that is not solved is taken to lie in the range of those seen, widened by this many times
# that range on each side. The probe's range is widened by this share of the slope too, until so many states are solved.
_WIDENING, _PROBE_DOUBT, _ENOUGH_SEEN = 0.5, 0.05, 6
# At the worst slope of that range, the states that are not kept may lower the capacity by this share.
_UNKEPT_TOLERANCE = 0.015
# States solved in one round, and the rounds after which a bus is left to the full search.
_BATCH, _MOST_ROUNDS = 16, 60
# The probe must still have a solution at this multiple of the capacity, or else a collapse may be near.
_CLEAR_OF_COLLAPSE = 1.5
# The replay is cut into tasks of at least so many rows times states. Each returns its share of the critical states,
# and so many standard deviations more.
_ROOMS_PER_TASK, _MOST_TASKS, _SPARE_DEVIATIONS = 2_000_000, 32, 6
_ROWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class CriticalStates:
    """For each row of the ``headroom``, the ``states`` with the least ``room`` for each unit of the process, in order.

    Attributes
    ----------
    room
        The last column only bounds the states that are not kept.
    allowed_h, pivot
        The hours of its states that each row may violate, and the room of the state that is one too many.
    opposed
        The rows whose limit is already violated by a flow the other way, which the newcomer may relieve.
    violated
        The rows that are violated without the newcomer.
    """

    headroom: Headroom
    states: np.ndarray
    room: np.ndarray
    allowed_h: Floats
    pivot: Floats
    opposed: Bools
    violated: Bools
    probe: Ints
    probe_room: Floats


def critical_states(connection: Connection, criterion: Criterion, workers: Workers) -> CriticalStates | None:
    """Replay the study once. Return None if the order of its states does not tell which are critical."""
    conditions, model, by_row = criterion.conditions, connection.intact.model, connection.newcomer.by_row
    count, allowed_h = len(conditions), criterion.most[0] * conditions.years
    kept = int(min(_KEPT_MULTIPLE * allowed_h / conditions.hours.mean() + _KEPT_MORE, count)) + 1
    if (
        not criterion.limits
        or not responds_smoothly(model)
        or connection.newcomer.rescale.any()
        or conditions.seed is not None
        or by_row is None
        or by_row.min() < 0 < by_row.max()
        or np.isfinite(criterion.most[1])
        or any(map(is_timed, criterion.limits))
        or 2 * len(criterion.limits) * kept > _MOST_KEPT
    ):
        return None
    rows = headroom(model, criterion.limits, connection.newcomer.mva_per_mw)
    evaluator = connection.intact.evaluator.of(rows.outputs)
    # Each task has a random part of the states, and so nearly the same share of every limit's critical ones.
    parts = int(np.clip(count * len(rows) // _ROOMS_PER_TASK, 1, min(_MOST_TASKS, count)))
    tasks = [np.sort(part) for part in np.array_split(stream(0).permutation(count), parts)]
    each = min(int(kept / parts + _SPARE_DEVIATIONS * np.sqrt(kept / parts)), kept)
    shared = connection, rows, evaluator, criterion.added_only, each
    found = list(workers.map(_least_rooms, shared, tasks))
    base_h, stress = np.sum([one.violated_h for one in found], axis=0), np.empty(count)
    stress[np.concatenate(tasks)] = np.concatenate([one.stress for one in found])
    if np.isnan(stress).any():
        return None
    states, room = _merged(found, kept)
    other_way_h = np.bincount(rows.limit, base_h)[rows.limit] - base_h
    allowed = allowed_h + ROUND_OFF_H * conditions.years - (0 if criterion.added_only else other_way_h)
    allowed = np.broadcast_to(allowed, len(rows))
    probe = _probe(np.abs(by_row[conditions.row]), stress)
    return CriticalStates(
        headroom=rows,
        states=states,
        room=room,
        allowed_h=allowed,
        pivot=np.minimum(_first_too_many(room, _hours(conditions.hours, states), allowed, ordered=True), room[:, -1]),
        opposed=other_way_h > ROUND_OFF_H,
        violated=base_h > 0,
        probe=probe,
        probe_room=rows.of(evaluator.values(connection.signals(probe, 0.0)).values),
    )


class _Least(NamedTuple):
    """Of one task's states, those of each row with the least room for each unit of the process.

    ``beyond`` is the least room of the others. ``stress`` is the mean voltage in each of the task's states.
    """

    states: np.ndarray
    room: np.ndarray
    beyond: np.ndarray
    violated_h: Floats
    stress: Floats


def _least_rooms(shared: tuple[Connection, Headroom, Evaluator, bool, int], states: Ints) -> _Least:
    connection, rows, evaluator, added_only, kept = shared
    found: np.ndarray = np.full((len(rows), len(states) + 1), np.inf, np.float32)
    hours, stress = np.zeros(len(rows)), []
    # With no voltage among the outputs, the flows tell how loaded the grid is.
    telling = rows.outputs.kinds == ("vm" if "vm" in rows.outputs.kinds else "p")
    for at in connection.intact.parts(np.arange(len(states))):
        values = evaluator.values(connection.signals(states[at], 0.0)).values
        room = rows.of(values)
        violated = room < 0
        some = np.flatnonzero(violated.any(axis=1))
        hours[some] += violated[some] @ connection.conditions.hours[states[at]]
        stress.append(values[telling if telling.any() else slice(None)].mean(axis=0))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            room /= np.abs(connection.signals(states[at], 1.0)[-1])
            if added_only:
                room[violated] = np.inf
            found[:, at[0] : at[-1] + 1] = room
    kept = min(kept, len(states))
    least = np.vstack(
        [np.argpartition(found[some], kept)[:, : kept + 1].astype(np.int32) for some in _chunks(len(rows))]
    )
    room, numbers = np.take_along_axis(found, least, 1), np.append(states, 0).astype(np.int32)[least]
    return _Least(numbers[:, :-1], room[:, :-1], room[:, -1], hours, np.concatenate(stress))


def _merged(found: list[_Least], kept: int) -> tuple[np.ndarray, np.ndarray]:
    """Return so many states of each row in order, and their rooms. The last room bounds all that are not kept."""
    count = len(found[0].room)
    states, room = np.zeros((count, kept), np.int32), np.full((count, kept), np.inf, np.float32)
    for rows in _chunks(count):
        joined = np.hstack([one.room[rows] for one in found])
        order = np.argsort(joined)[:, :kept]
        room[rows, : order.shape[1]] = np.take_along_axis(joined, order, 1)
        states[rows, : order.shape[1]] = np.take_along_axis(np.hstack([one.states[rows] for one in found]), order, 1)
    room[:, -1] = np.fmin.reduce([room[:, -1], *(one.beyond for one in found)])
    return states, room


def _chunks(rows: int) -> list[slice]:
    return [slice(first, first + _ROWS_AT_ONCE) for first in range(0, rows, _ROWS_AT_ONCE)]


def _probe(process: Floats, stress: Floats) -> Ints:
    """Choose states from the lightest to the heaviest, among those where the process is near its peak, and at half."""
    chosen = []
    for share, count in ((0.9, _PROBE - 2), (0.5, 2)):
        among = np.flatnonzero(process >= share * process.max())
        chosen.append(among[np.argsort(stress[among])[np.linspace(0, len(among) - 1, count).astype(np.intp)]])
    return np.unique(np.concatenate(chosen))


def _hours(hours: Floats, states: np.ndarray) -> Floats:
    """Return the hours of each row's states. The last stands for all that are not kept."""
    found = hours.astype(np.float32)[states]
    found[:, -1] = np.inf
    return found


def _first_too_many(sizes: np.ndarray, hours: Floats, allowed_h: Floats, *, ordered: bool = False) -> Floats:
    """Return, for each row, the size at which the states violated so far pass the hours that are allowed."""
    if not ordered:
        order = np.argsort(sizes, axis=1, kind="stable")
        sizes, hours = np.take_along_axis(sizes, order, axis=1), np.take_along_axis(hours, order, axis=1)
    # Single precision must not turn exactly the allowed hours into too many.
    first = (np.cumsum(hours, axis=1, dtype=float) > allowed_h[:, None] * (1 + 1e-6)).argmax(axis=1)
    return sizes[np.arange(len(sizes)), first].astype(float)


class Estimate:
    """The search at one bus, on the critical states. It gives up, with None, wherever they cannot settle the answer."""

    def __init__(self, critical: CriticalStates, connection: Connection, first_mw: float, most_mw: float) -> None:
        self._critical, self._connection = critical, connection
        self._evaluator = connection.intact.evaluator.of(critical.headroom.outputs)
        self._size_mw, self._most_mw = first_mw, most_mw
        self._slopes = self._settled_slopes()

    def cannot_relieve(self) -> bool:
        """Tell whether some limit is past its allowance by twice what any size that the others allow could relieve."""
        if self._slopes is None:
            return False
        relief = -self._size_mw * self._slopes.min(axis=1).clip(max=0)
        return bool((self._critical.pivot < -2 * relief).any())

    def edge(self) -> Edge | None:
        """Return the capacity. Of what is violated there, it holds the states that the binding limit gains."""
        if self._slopes is None or self._size_mw >= self._most_mw:
            return None
        if self._probed(_CLEAR_OF_COLLAPSE * self._size_mw) is None:
            return None
        critical = self._critical
        low, high = _widened(self._slopes.min(axis=1), self._slopes.max(axis=1), _PROBE_DOUBT)
        ceiling_mw = min(_sizes(critical.pivot, low).min(), _CLEAR_OF_COLLAPSE * self._size_mw)
        near = np.flatnonzero(_sizes(critical.pivot, high) <= ceiling_mw)
        found = _Bracket(critical, self._connection, near, low[near], high[near]).closed(self._size_mw)
        if found is None or found[0] > ceiling_mw:
            return None
        size_mw, row, states = found
        if critical.opposed[row] or (critical.violated[row] and self._slopes[row].min() <= 0):
            # The hours that the newcomer relieves would count in its favour.
            return None
        limit = int(critical.headroom.limit[row])
        return Edge(size_mw, Violations(np.full(len(states), limit), states), limit)

    def _settled_slopes(self) -> Floats | None:
        """Move to the size at which the probe's own slopes put the capacity, and return them: rows by states."""
        pivot = np.where(self._critical.pivot < 0, np.inf, self._critical.pivot)
        unsolved_mw = np.inf
        for _ in range(_MOST_ROUNDS // 4):
            if (slopes := self._probed(self._size_mw)) is None:
                unsolved_mw = self._size_mw
                self._size_mw /= 8
                continue
            next_mw = min(_sizes(pivot, slopes.mean(axis=1)).min(), self._most_mw)
            if abs(next_mw / self._size_mw - 1) < _PROBE_DOUBT:
                return slopes
            if not 0 < next_mw < unsolved_mw:
                return None
            self._size_mw = next_mw
        return None

    def _probed(self, size_mw: float) -> Floats | None:
        critical, signals = self._critical, self._connection.signals(self._critical.probe, size_mw)
        found = self._evaluator.values(signals)
        return (
            (critical.probe_room - critical.headroom.of(found.values)) / np.abs(signals[-1])
            if found.solved.all()
            else None
        )


class _Bracket:
    """The least and the greatest size at which each critical state of some rows may first be violated."""

    def __init__(self, critical: CriticalStates, connection: Connection, rows: Ints, low: Floats, high: Floats) -> None:
        self._critical, self._connection = critical, connection
        self._rows, self._low, self._high = rows, low, high
        self._states, self._room = critical.states[rows], critical.room[rows].astype(float)
        # Where a state was solved: the size, and its slope from 0 to there.
        self._solved_mw, self._slope = np.full((2, *self._room.shape), np.nan)

    def closed(self, size_mw: float) -> tuple[float, int, Ints] | None:
        """Solve states until the bracket is narrow. Return its foot, the row that binds and its violated states."""
        for round_ in range(_MOST_ROUNDS):
            hours, allowed_h = (
                _hours(self._connection.conditions.hours, self._states),
                self._critical.allowed_h[self._rows],
            )
            least, likely, most = self._crossings()
            lower, upper = _first_too_many(least, hours, allowed_h), _first_too_many(most, hours, allowed_h)
            first = int(lower.argmin())
            if np.isfinite(upper.min()) and upper.min() <= (1 + TOLERANCE) * lower[first]:
                binding = int(upper.argmin())
                violated = self._states[binding, (likely[binding] < lower[first]) & (self._room[binding] >= 0)]
                return float(lower[first]) * (1 - TOLERANCE / 10), int(self._rows[binding]), violated.astype(np.intp)
            if np.isfinite(best_mw := _first_too_many(likely, hours, allowed_h).min()) and best_mw > 0:
                size_mw = best_mw
            doubtful = np.flatnonzero(
                (least[first] <= size_mw) & (most[first] >= size_mw) & (least[first] < most[first])
            )
            doubtful = doubtful[doubtful < least.shape[1] - 1]
            if not len(doubtful):
                # What is left in doubt was solved at another size, or is not kept.
                doubtful = np.flatnonzero(
                    np.abs(likely[first, :-1] / size_mw - 1) < np.abs(upper.min() / lower[first] - 1)
                )
                doubtful = doubtful[self._solved_mw[first, doubtful] != size_mw]
            if not len(doubtful):
                return None
            if np.count_nonzero(~np.isnan(self._slope[first])) < _ENOUGH_SEEN or round_ < 2:
                doubtful = doubtful[np.unique(np.linspace(0, len(doubtful) - 1, _BATCH).astype(np.intp))]
            chosen = self._states[first, doubtful].astype(np.intp)
            self._keep(lower <= upper.min())
            if not self._solve(np.sort(chosen), size_mw):
                return None
        return None

    def _crossings(self) -> tuple[Floats, Floats, Floats]:
        """Return the least, the likely and the greatest size."""
        seen = ~np.isnan(self._slope)
        low, high = _widened(np.fmin.reduce(self._slope, axis=1), np.fmax.reduce(self._slope, axis=1), 0.0)
        enough = seen.sum(axis=1) >= np.minimum(_ENOUGH_SEEN, np.isfinite(self._room).sum(axis=1).clip(1))
        low, high = np.where(enough, low, self._low)[:, None], np.where(enough, high, self._high)[:, None]
        least, likely, most = (_sizes(self._room, slope) for slope in (high, (low + high) / 2, low))
        least[:, -1] *= 1 + _UNKEPT_TOLERANCE
        likely[:, -1] = most[:, -1] = np.inf
        # A solved state is on the right side of its own size. The secant tells how far, within a factor of 3.
        at_mw, secant_mw = self._solved_mw[seen], _sizes(self._room[seen], self._slope[seen])
        ends = at_mw + np.outer([1 / 3, 3], secant_mw - at_mw)
        least[seen], likely[seen], most[seen] = ends.min(axis=0).clip(0), secant_mw, ends.max(axis=0)
        return least, likely, most

    def _keep(self, rows: Bools) -> None:
        for name in ("_rows", "_low", "_high", "_states", "_room", "_solved_mw", "_slope"):
            setattr(self, name, getattr(self, name)[rows])

    def _solve(self, states: Ints, size_mw: float) -> bool:
        rows = self._critical.headroom.take(self._rows)
        signals = self._connection.signals(states, size_mw)
        found = self._connection.intact.evaluator.of(rows.outputs).values(signals)
        place = np.full(len(self._connection.conditions), -1)
        place[states] = np.arange(len(states))
        wanted = (place[self._states] >= 0) & np.isfinite(self._room) & (self._room >= 0)
        wanted[:, -1] = False
        row, column = np.nonzero(wanted)
        at = place[self._states[row, column]]
        left = rows.of(found.values)[row, at] * size_mw / np.abs(signals[-1, at])
        self._slope[row, column] = (self._room[row, column] - left) / size_mw
        self._solved_mw[row, column] = size_mw
        return bool(found.solved.all())


def _widened(low: Floats, high: Floats, share: float) -> tuple[Floats, Floats]:
    more = _WIDENING * (high - low) + share * np.abs(high)
    return low - more, high + more


def _sizes(room: Floats, slope: Floats) -> Floats:
    """Return the size that takes a room: 0 if there is none to take, and infinity if the slope only adds to it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(room < 0, 0.0, np.where(slope > 0, room / slope, np.inf))
