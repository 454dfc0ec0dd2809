"""Which loads can be supplied again while a fault is repaired, state by state.

The operator first tries each way to supply all. Where none keeps the limits, one switch after another is closed from
each side, up to the section that is too much. A load is thus supplied whole or not at all.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pfdf._types import Bools, Floats, Ints
from pfdf.errors import PfdfError
from pfdf.grid.islands import closed_branches
from pfdf.grid.network import ISOLATED, PV, SWITCH
from pfdf.grid.statuses import with_branches_switched
from pfdf.grid.supply import components, restorations, unsupplied_parts
from pfdf.operation.compiled import mean_flow
from pfdf.operation.model import Model
from pfdf.operation.remedy.loads import CurtailInfeed
from pfdf.operation.remedy.operator import Operator
from pfdf.planning.reliability.faults import Fault, Zones

# Shedding under this much is the round-off of the remedy's search.
_NO_SHEDDING_MW = 1e-5
# States are solved some at a time, up to about this many voltages.
_VOLTAGES_AT_ONCE = 2**18
_NO_BRANCH = -1


@dataclass(frozen=True, eq=False)
class Switching:
    """Which buses are ``live``, and which branches are ``closed`` if both their ends are.

    ``tried`` lists the ways in that have been used or refused: a branch, or none, and the bus that it leads to.
    """

    live: Bools
    closed: Bools
    tried: frozenset[tuple[int, int]] = frozenset()


class Restored(NamedTuple):
    """The buses that switching can reach, and of those the ones that stay out: buses by states.

    ``overloaded`` marks the states in which the rest of the grid breaks a limit even so.
    """

    reached: Bools
    too_weak: Bools
    overloaded: Bools
    states: int


class Feeders:
    """What all faults of a model share. No branch of the model fails."""

    def __init__(self, model: Model) -> None:
        assert model.protection is not None
        network, units = model.network, model.network.generators
        self.model = model
        self.intact = Operator(model, mean_flow(model))
        self.closed = closed_branches(network)
        self.section = Zones(network, model.protection.switchgear, SWITCH).of_bus
        self.ends = np.array([network.from_at, network.to_at])
        self.open_points = np.isin(np.arange(len(self.closed)), network._open_points)
        self.supplied = unsupplied_parts(network, self.closed) < 0
        buses = np.arange(len(network.buses))
        has_unit = np.isin(buses, network.generator_at[units.in_service & (np.fmax(units.pmax_mw, units.pg_mw) > 0)])
        self.holds_voltage = has_unit & (network.buses.kind == PV)
        self.feeds_in = np.isin(buses, [*network.generator_at[units.in_service], *CurtailInfeed(model).bus])

    def only_relieves(self, fault: Fault) -> bool:
        """Tell whether isolating a fault just takes load off the end of a feeder, so that no flow is needed."""
        closed = self.closed.copy()
        closed[fault.isolated_branches] = False
        dead = self.supplied & (unsupplied_parts(self.model.network, closed) >= 0)
        touching = dead[self.ends].any(axis=0)
        links = self.closed & ~dead[self.ends].all(axis=0) & (touching | ~closed)
        return links.sum() == 1 and not (touching & self.open_points).any() and not (dead & self.feeds_in).any()


class Restoration:
    """The switching after one fault, in some states."""

    def __init__(self, feeders: Feeders, fault: Fault, signals: Floats) -> None:
        self._feeders, self._intact_signals = feeders, signals
        # The fault's own signal brings in the emergency ratings.
        self._signals = signals.copy()
        self._signals[feeders.model.starts[fault.cause]] = 0.0
        self._broken = np.isin(np.arange(len(feeders.supplied)), fault.isolated_buses)
        self._sound = ~self._broken[feeders.ends].any(axis=0)
        self._sound[fault.isolated_branches] = False
        self._interrupted = np.isin(np.arange(len(feeders.supplied)), fault.interrupted)
        self._operators: dict[bytes, Operator | None] = {}
        self._states = 0

    def run(self, *, solve: bool) -> Restored:
        """Without ``solve``, all that can be reached is taken to keep the limits."""
        feeders, network, left = self._feeders, self._feeders.model.network, np.arange(self._signals.shape[1])
        closed, everything = feeders.closed & self._sound, []
        for ties in restorations(network, closed, self._sound) or [()]:
            joined = closed | np.isin(np.arange(len(closed)), ties)
            part = unsupplied_parts(network, joined)
            own_units = np.isin(part, part[feeders.holds_voltage & ~self._broken])
            everything.append(Switching((part < 0) | own_units, joined))
        reached = everything[0].live
        too_weak, overloaded = np.zeros((len(reached), len(left)), bool), np.zeros(len(left), bool)
        if not solve:
            return Restored(reached, too_weak, overloaded, 0)
        for switching in everything:
            left = left[~self._holds(switching, left)]
        start = Switching(reached & ~self._interrupted, closed)
        waiting = [(start, left)] if len(left) else []
        while waiting:
            switching, states = waiting.pop()
            if entries := self._entries(switching):
                waiting += self._step(switching, entries, states)
                continue
            too_weak[:, states] = (reached & ~switching.live)[:, None]
            if np.array_equal(switching.live, start.live):
                overloaded[states] = ~self._holds(start, states)
        return Restored(reached, too_weak, overloaded, self._states)

    def _entries(self, switching: Switching) -> list[tuple[int, int]]:
        """List the ways into one dead island: the branches that fed it before, open points, and its own units."""
        feeders, live = self._feeders, switching.live
        entries = []
        for usable in (switching.closed, feeders.open_points & self._sound):
            for k in np.flatnonzero(usable & (live[feeders.ends].sum(axis=0) == 1)):
                entries.append((int(k), int(feeders.ends[live[feeders.ends[:, k]].argmin(), k])))
        entries += [(_NO_BRANCH, int(bus)) for bus in np.flatnonzero(feeders.holds_voltage & ~live & ~self._broken)]
        entries = [entry for entry in entries if entry not in switching.tried]
        island = components(len(live), *feeders.ends[:, switching.closed & ~live[feeders.ends].any(axis=0)])
        return [entry for entry in entries if island[entry[1]] == island[entries[0][1]]]

    def _step(self, before: Switching, entries: list[tuple[int, int]], states: Ints) -> list[tuple[Switching, Ints]]:
        """In each state, take the way in that supplies the most load, as far as the limits allow."""
        load_mw = load_by_bus_mw(self._feeders.model, self._signals[:, states])
        ladders = [self._ladder(before, entry) for entry in entries]
        rungs = np.array([self._highest(ladder, states) for ladder in ladders])
        supplied_mw = np.full(rungs.shape, -np.inf)
        for way, state in zip(*np.nonzero(rungs), strict=True):
            supplied_mw[way, state] = load_mw[ladders[way][rungs[way, state]].live, state].sum()
        way = supplied_mw.argmax(axis=0)
        chosen = np.column_stack([way, rungs[way, np.arange(len(states))]])
        return [(ladders[k][rung], states[(chosen == (k, rung)).all(axis=1)]) for k, rung in np.unique(chosen, axis=0)]

    def _ladder(self, before: Switching, entry: tuple[int, int]) -> list[Switching]:
        """Return the grid with none, one, two and more sections supplied by one way in, the nearest first."""
        ends, section, size = self._feeders.ends, self._feeders.section, self._feeders.section.max() + 1
        branch, bus = entry
        inner = before.closed & ~before.live[ends].any(axis=0)
        graph = sparse.csr_array((np.ones(inner.sum()), tuple(section[ends[:, inner]].astype(np.int32))), (size, size))
        order = breadth_first_order(graph, section[bus], directed=False, return_predecessors=False)
        closed, tried = before.closed.copy(), before.tried | {entry}
        if branch == _NO_BRANCH or self._feeders.open_points[branch]:
            # The island's old supply stays open, so that no loop closes.
            closed[np.isin(section[ends], order).sum(axis=0) == 1] = False
        if branch != _NO_BRANCH:
            closed[branch] = True
        ladder = [replace(before, tried=tried)]
        for count in range(1, len(order) + 1):
            live = before.live | np.isin(section, order[:count])
            # A rung is the highest only if the next is too much, so the switch to that section is left open.
            to_next = np.isin(section[ends], order[count : count + 1]).any(axis=0) & live[ends].any(axis=0)
            ladder.append(Switching(live, closed & ~to_next, tried))
        return ladder

    def _highest(self, ladder: list[Switching], states: Ints) -> Ints:
        """Bisect for the highest rung that keeps the limits in each state. The top one is tried first."""
        low, high = np.zeros(len(states), np.intp), np.full(len(states), len(ladder))
        rung = high - 1
        while (open_ := high - low > 1).any():
            for k in np.unique(rung[open_]):
                at = np.flatnonzero(open_ & (rung == k))
                holds = self._holds(ladder[k], states[at])
                low[at[holds]], high[at[~holds]] = k, k
            rung = (low + high) // 2
        return low

    def _holds(self, switching: Switching, states: Ints) -> Bools:
        """Tell in which states the remedy keeps the limits with no more shedding than without the fault."""
        holds = np.zeros(len(states), bool)
        if not len(states) or (operator := self._operator(switching)) is None:
            return holds
        self._states += len(states)
        for at in np.array_split(np.arange(len(states)), -(-len(states) * len(switching.live) // _VOLTAGES_AT_ONCE)):
            shed_mw, unremedied = _after_remedy(operator, self._signals[:, states[at]], switching.live)
            if (again := (shed_mw > _NO_SHEDDING_MW) | unremedied).any():
                signals = self._intact_signals[:, states[at[again]]]
                anyway_mw, unremedied_anyway = _after_remedy(self._feeders.intact, signals, switching.live)
                shed_mw[again] -= anyway_mw
                unremedied[again] &= ~unremedied_anyway
            holds[at] = (shed_mw <= _NO_SHEDDING_MW) & ~unremedied
        return holds

    def _operator(self, switching: Switching) -> Operator | None:
        """Return the remedy of a switched grid, or None if that has no solution even at light load."""
        model, closed = self._feeders.model, switching.closed & switching.live[self._feeders.ends].all(axis=0)
        key = closed.tobytes() + switching.live.tobytes()
        if key not in self._operators:
            network = with_branches_switched(model.network, np.flatnonzero(closed).tolist(), True)[0]
            opened = np.flatnonzero(self._feeders.closed & ~closed).tolist()
            network = with_branches_switched(network, opened, False)[0]
            buses = replace(network.buses, kind=np.where(switching.live, network.buses.kind, ISOLATED))
            model = replace(model, network=replace(network, buses=buses))
            try:
                self._operators[key] = Operator(model, mean_flow(model))
            except PfdfError:
                self._operators[key] = None
        return self._operators[key]


def _after_remedy(operator: Operator, signals: Floats, buses: Bools) -> tuple[Floats, Bools]:
    """Return what the remedy sheds at some buses in each state, and whether it leaves a violation."""
    acted, after = operator.act(operator.before(signals))
    shed_mw, unremedied = np.zeros(signals.shape[1]), np.zeros(signals.shape[1], bool)
    shed_mw[acted], unremedied[acted] = after.moves.shed_mw[buses].sum(axis=0), after.moves.unremedied
    return shed_mw, unremedied


def load_by_bus_mw(model: Model, signals: Floats, buses: Ints | slice = slice(None)) -> Floats:
    """Return the load of all buses or of some, by states. A negative injection is load too."""
    features = model.features(signals)
    demand = (model.demand_mva[buses, None] + model.demand_map[buses] @ features).real
    injection = (model.injection_mva[buses, None] + model.injection_map[buses] @ features).real
    return demand.clip(0) - injection.clip(max=0)
