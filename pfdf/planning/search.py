"""The largest size of a newcomer at which every limit keeps to its allowance.

A coarse probe brackets the size. One full replay at the top of the bracket shows which states and limits matter, and
bisection then solves only those. A last full replay confirms the answer, or starts the search again below it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfdf._random import stream
from pfdf._types import HOURS_PER_YEAR, Bools, Floats, Ints
from pfdf._workers import Workers
from pfdf.grid.outputs import Limit
from pfdf.planning.conditions import Conditions
from pfdf.planning.newcomer import Case
from pfdf.planning.spells import ROUND_OFF_H, is_timed, other_sides, runs, usage

# The capacity is found to this share of itself. Each halving costs one more pass over the states that matter.
TOLERANCE = 1e-3
# The probe's states, and the factor to which it brackets the size. A closer one leaves fewer states to bisect on.
_PROBE_STATES, _FIRST_STEP = 160, 1.25
# Sizes are tried between these multiples of the grid's scale. Below is nothing, and above is unbounded.
_SMALLEST, _FIRST, _LARGEST = 1e-7, 1 / 64, 1e4
# A limit that the newcomer must first relieve is tried at so many sizes, each this much below the last.
_RELIEF_SIZES, _RELIEF_STEP = 64, 1.06
# A replay of fewer parts is done sooner than the study is sent to an executor.
_PARTS_WORTH_SENDING = 32
_HOURS_ONLY = np.array([[0.0], [np.inf]])


@dataclass(frozen=True, eq=False)
class Violations:
    """Pairs of a limit and a state in which it is violated. The number after the last limit is for no solution."""

    limit: Ints
    state: Ints

    def states_of(self, limits: Bools) -> Ints:
        """Return the states that violate any of some limits, or have no solution."""
        return np.unique(self.state[limits[self.limit] | (self.limit == len(limits) - 1)])

    def __add__(self, other: "Violations") -> "Violations":
        return Violations(np.append(self.limit, other.limit), np.append(self.state, other.state))


NONE = Violations(np.empty(0, np.intp), np.empty(0, np.intp))


@dataclass(frozen=True, eq=False)
class Criterion:
    """The hours and the events a year that each limit may have, beyond its own time allowance.

    With ``added_only``, they come on top of what it has without the newcomer.
    """

    limits: tuple[Limit, ...]
    conditions: Conditions
    most: Floats
    added_only: bool

    def counts(self, found: Violations) -> Floats:
        """Return hours and events a year (2 by limits). The hours with no solution count against every limit."""
        conditions, size = self.conditions, len(self.limits) + 1
        counts = np.array([np.bincount(found.limit, conditions.hours[found.state], size), np.zeros(size)])
        order = np.lexsort((found.state, found.limit))
        limit, state = found.limit[order], found.state[order]
        goes_on = (conditions.continues | conditions.after_gap)[state]
        begins = (np.diff(limit, prepend=-1) != 0) | (np.diff(state, prepend=-2) != 1) | ~goes_on
        counts[1] = np.bincount(limit[begins], None, size)
        for k in np.flatnonzero(counts[1, :-1]).tolist():
            if is_timed(self.limits[k]):
                sides = [k, self._other_sides.get(k, k)] if self.limits[k].both_sides else [k]
                own = np.unique(np.concatenate([state[slice(*limit.searchsorted([j, j + 1]))] for j in sides]))
                beyond_h = usage(self.limits[k], conditions, *runs(conditions, own)).beyond_h
                counts[:, k] = beyond_h.sum(), np.count_nonzero(beyond_h)
        counts[0, :-1] += counts[0, -1]
        return counts / conditions.years

    @cached_property
    def _other_sides(self) -> dict[int, int]:
        return other_sides(self.limits)

    def broken(self, found: Violations, allowed: Floats) -> Bools:
        return np.logical_or.reduce(self.counts(found) > allowed + ROUND_OFF_H)


@dataclass(frozen=True, eq=False)
class Edge:
    """A size that fits, what is violated there, and the limit that binds just above (-1 if none does)."""

    size_mw: float
    found: Violations
    binding: int


class Search:
    """The search at one bus, with one outage or none. ``base`` is what is violated without the newcomer."""

    def __init__(self, case: Case, criterion: Criterion, workers: Workers, base: Violations | None = None) -> None:
        self.case, self.criterion, self._workers = case, criterion, workers
        self._every = np.arange(len(criterion.conditions))
        self.base = self.replay(0.0) if base is None else base
        self._before, most = criterion.counts(self.base), criterion.most[:, None]
        self.past = criterion.broken(self.base, most)
        self.allowed = most + self._before * criterion.added_only
        # Until the upper edge is known, a limit that is already past its allowance only must not get much worse.
        self._lenient = most + self._before * (criterion.added_only | self.past)
        network = case.connection.intact.model.network
        self._scale_mw = max(np.abs(network.buses.pd_mw).sum(), 0.01 * network.base_mva) / case.connection.newcomer.peak
        self.first_tried_mw, self.largest_tried_mw = _FIRST * self._scale_mw, _LARGEST * self._scale_mw

    def replay(self, size_mw: float, states: Ints | None = None) -> Violations:
        """Solve some states, or all."""
        return replay(self.case, size_mw, self._workers, states)

    def largest(self, ceiling_mw: float = np.inf, found: Violations | None = None) -> Edge:
        """Return the largest size that fits, up to a ceiling at which the violations may be known."""
        low = Edge(0.0, self.base, -1)
        if np.isinf(ceiling_mw):
            low, ceiling_mw, found = self._bracket()
        edge = Edge(ceiling_mw, self.replay(ceiling_mw) if found is None else found, -1)
        edge = self._lowered(low, edge, self._lenient)
        return self._relieved(edge) if self.criterion.broken(edge.found, self.allowed).any() else edge

    def no_room(self) -> Edge:
        """Return the edge of a grid that is past its bounds, and that no size relieves."""
        return Edge(0.0, self.base, self._worst(self.base, self.past, self.allowed))

    def error_mw(self, edge: Edge) -> float:
        """Return how far the size falls if the binding limit's hours are one standard error more."""
        conditions, binding = self.criterion.conditions, np.arange(len(self.past)) == edge.binding
        if conditions.seed is None or edge.binding < 0:
            return 0.0
        states, edges_h = edge.found.states_of(binding), conditions.batch_edges_h
        by_batch = np.histogram(conditions.elapsed_h[states], edges_h, weights=conditions.hours[states])[0]
        if len(by_batch) < 2 or not by_batch.any():
            return np.nan
        fewer = self.criterion.counts(edge.found) * max(1 - conditions.error_of_total(by_batch) / by_batch.sum(), 0)
        allowed = np.where(binding, fewer, np.inf) + _HOURS_ONLY
        return edge.size_mw - self._bisect(0.0, edge, allowed)[0] if fewer[0, edge.binding] else edge.size_mw

    def _bracket(self) -> tuple[Edge, float, Violations]:
        """Return a size that fits, and one that does not with its violations, or else infinity."""
        low, size_mw, step = Edge(0.0, self.base, -1), self._guess_mw(), _FIRST_STEP
        while not self.criterion.broken(found := self.replay(size_mw), self._lenient).any():
            if size_mw >= self.largest_tried_mw:
                return low, np.inf, found
            low, size_mw, step = Edge(size_mw, found, -1), min(size_mw * step, self.largest_tried_mw), step**2
        return low, size_mw, found

    def _guess_mw(self) -> float:
        """Return a size at which a few states, the probe, just show a limit to be well past its allowance."""
        conditions, limits = self.criterion.conditions, len(self.past)
        drawn = stream(0).choice(len(self._every), _PROBE_STATES, p=conditions.hours / conditions.hours.sum())
        probe = np.unique(drawn)
        before = np.bincount(self.base.limit[np.isin(self.base.state, probe)], None, limits)
        share = np.array([*(1 - limit.required_share for limit in self.criterion.limits), 0.0])
        room = ((self._lenient - self._before)[0] / HOURS_PER_YEAR + share).clip(max=0.5) * len(probe)
        room = np.minimum(room + 2 * np.sqrt(room), 0.75 * len(probe))
        low_mw, high_mw, size_mw = 0.0, np.inf, self.first_tried_mw
        while high_mw > max(_FIRST_STEP * low_mw, _SMALLEST * self._scale_mw) and low_mw < self.largest_tried_mw:
            fails = (np.bincount(self.replay(size_mw, probe).limit, None, limits) - before > room).any()
            low_mw, high_mw = (low_mw, size_mw) if fails else (size_mw, high_mw)
            size_mw = high_mw / 4 if not low_mw else 4 * low_mw if np.isinf(high_mw) else np.sqrt(low_mw * high_mw)
        return min(high_mw, self.largest_tried_mw)

    def _lowered(self, low: Edge, edge: Edge, allowed: Floats) -> Edge:
        """Come down from an edge until a full replay fits. That of ``low`` does."""
        while self.criterion.broken(edge.found, allowed).any():
            size_mw, binding = self._bisect(low.size_mw, edge, allowed)
            edge = Edge(size_mw, low.found if size_mw == low.size_mw else self.replay(size_mw), binding)
        return edge

    def _bisect(self, low_mw: float, high: Edge, allowed: Floats) -> tuple[float, int]:
        """Narrow a bracket, solving only the states that break a limit at its top. Return its foot and that limit."""
        high_mw, found = high.size_mw, high.found
        broken = self.criterion.broken(found, allowed)
        while high_mw - low_mw > TOLERANCE * high_mw and high_mw > _SMALLEST * self._scale_mw:
            middle_mw = (low_mw + high_mw) / 2
            trial = self.replay(middle_mw, found.states_of(broken))
            if (still := broken & self.criterion.broken(trial, allowed)).any():
                high_mw, found, broken = middle_mw, trial, still
            else:
                low_mw = middle_mw
        return low_mw, self._worst(found, broken, allowed)

    def _relieved(self, edge: Edge) -> Edge:
        """Look below an edge for sizes that bring the limits already past their allowance back within it."""
        criterion, top_mw = self.criterion, min(edge.size_mw, self.largest_tried_mw)
        states = stream(0).permutation((self.base + edge.found).states_of(self.past))
        for size_mw in top_mw / _RELIEF_STEP ** np.arange(1, _RELIEF_SIZES if top_mw else 0):
            states, fails = self._fails_quickly(size_mw, states)
            if not fails and not criterion.broken(found := self.replay(size_mw), self.allowed).any():
                above_mw = size_mw * _RELIEF_STEP
                return self._lowered(Edge(size_mw, found, -1), Edge(above_mw, self.replay(above_mw), -1), self.allowed)
        return self.no_room()

    def _fails_quickly(self, size_mw: float, states: Ints) -> tuple[Ints, bool]:
        """Solve more and more of some states until a limit fails. Return them with the violated first, and whether."""
        found, start, hours_only = NONE, 0, self.allowed + _HOURS_ONLY
        while start < len(states):
            stop = max(2 * start, 64)
            found, start = found + self.replay(size_mw, states[start:stop]), stop
            if (self.past & self.criterion.broken(found, self.allowed if stop >= len(states) else hours_only)).any():
                return states[np.argsort(~np.isin(states, found.states_of(self.past)), kind="stable")], True
        return states, False

    def _worst(self, found: Violations, broken: Bools, allowed: Floats) -> int:
        """Return the broken limit that is furthest past its allowance, of those that are violated themselves."""
        beyond = (self.criterion.counts(found) - allowed).max(axis=0)
        own = np.bincount(found.limit, None, len(broken)) > 0
        return int(np.argmax(np.where(broken & own, beyond, -np.inf)))


def replay(case: Case, size_mw: float, workers: Workers, states: Ints | None = None) -> Violations:
    """Return what a newcomer of this size violates in some states, or in all."""
    connection = case.connection
    parts = list(connection.intact.parts(np.arange(len(connection.conditions)) if states is None else states))
    if len(parts) < (2 if workers.executor is None else _PARTS_WORTH_SENDING):
        workers = Workers(1)
    found = [NONE, *workers.map(_violations, (case, size_mw), parts)]
    return Violations(np.concatenate([one.limit for one in found]), np.concatenate([one.state for one in found]))


def _violations(shared: tuple[Case, float], states: Ints) -> Violations:
    case, size_mw = shared
    limit, at = np.nonzero(case.excess(states, size_mw).violated)
    return Violations(limit, states[at])
