"""Finds the states that need a remedy, and applies the cheapest."""

from dataclasses import replace

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.batch import BatchFlow
from pfdf.grid.network import ISOLATED
from pfdf.grid.outputs import LIMIT_TOLERANCE
from pfdf.grid.points import Flows, OperatingPoints
from pfdf.operation.model import Model
from pfdf.operation.remedy.action import Before
from pfdf.operation.remedy.dc import DcFlow
from pfdf.operation.remedy.going import ROUND_OFF_MW
from pfdf.operation.remedy.levers import Levers
from pfdf.operation.remedy.search import Search
from pfdf.operation.remedy.settings import Moves
from pfdf.operation.remedy.topology import distinct_columns, topologies
from pfdf.operation.remedy.units import output_range_mw
from pfdf.operation.states import States

# States are searched together until they have about this many levers: memory and cache against NumPy's calls.
_LEVERS_AT_ONCE = 100_000


class Operator:
    """The remedy of one model. It keeps nothing of a state, so it may be shared by threads, and it pickles."""

    def __init__(self, model: Model, flow: BatchFlow) -> None:
        assert model.remedy is not None
        self.model = model
        self._ac = flow
        self._flow = DcFlow(flow, flow.controls) if model.remedy.dc else flow
        self._levers = Levers(model, flow)

    def before(self, signals: Floats) -> States:
        """Return the states with no remedy, on the remedy's own flow."""
        return States(self.model, self._flow, signals)

    def act(self, states: States) -> tuple[Ints, States]:
        """Return which of the states from `before` need a remedy, and those states after it, with their ``moves``."""
        model, levers = self.model, self._levers
        output_mw = self._output_mw(states)
        needy = np.flatnonzero(self._needs_remedy(states, output_mw))
        after = States(model, levers.flow, states.signals[:, needy])
        after.moves = Moves(model.network, len(needy))
        if not len(needy):
            return needy, after
        after.dispatch = model.dispatch(after.signals)
        whole = model.operating_points(after.signals, replace(after.dispatch, kept=None))
        setting = np.empty((len(levers), len(needy)))
        # A sample often holds a state many times, and that is searched once.
        first, same = distinct_columns(np.vstack([after.signals, np.zeros(len(needy))]))
        for part in np.array_split(np.sort(first), -(-len(first) // max(_LEVERS_AT_ONCE // len(levers), 1))):
            at = needy[part]
            flows = states.flows.take(at)
            before, split = self._found(
                states.signals[:, at], states.points.take(at), whole.take(part), flows, output_mw[:, at]
            )
            setting[:, part], moves = self._cheapest(before, flows)
            moves.split = split
            after.moves.put(part, moves)
        after.moves.repeat(first[same])
        after.points = levers.moved(whole, setting[:, first[same]])
        return needy, after

    def one_state(self, signals: Floats) -> tuple[BatchFlow, OperatingPoints]:
        """Return one state after its remedy, and the AC flow that solves it."""
        acted, after = self.act(states := self.before(signals))
        return (self._levers.ac_flow, after.points) if len(acted) else (self._ac, states.points)

    def _output_mw(self, states: States) -> Floats:
        """Return each unit's schedule, and for a slack its balance too. What a control adds stays the control's."""
        flows, points = states.flows, states.points
        balancing = self._ac.balancing_units(flows) & flows.solved
        units = np.flatnonzero(balancing.any(axis=1))
        beyond = self._flow.unscheduled_mva(points, flows, self.model.network.generator_at[units]).real
        output_mw = points.generation_mw.copy()
        output_mw[units] += np.where(balancing[units], beyond, 0.0)
        return output_mw

    def _needs_remedy(self, states: States, output_mw: Floats) -> Bools:
        """Mark the states with a violation or no solution, a unit beyond its range, or power that is left unused."""
        rows, flows, dispatch = self._levers.rows, states.flows, states.dispatch
        excess = rows.limit_excess(self._flow, flows, rows.rating_factor(states.signals))
        least, most = output_range_mw(self.model, states.features, dispatch.generation_mw)
        needs = (excess > LIMIT_TOLERANCE).any(axis=0) | ~flows.solved
        needs |= ((output_mw > most + ROUND_OFF_MW) | (output_mw < least - ROUND_OFF_MW)).any(axis=0)
        needs |= (flows.kind[self.model.network.buses.kind != ISOLATED] == ISOLATED).any(axis=0)
        if (stores := self.model.stores) is not None:
            needs |= stores.offer(states.signals).return_mw.any(axis=0)
        return needs | (dispatch.shed_mw > 0) | (dispatch.curtailed_mw > 0)

    def _found(
        self, signals: Floats, own: OperatingPoints, whole: OperatingPoints, flows: Flows, output_mw: Floats
    ) -> tuple[Before, Bools]:
        circuit = self._ac.circuit
        island, kind, _ = topologies(self.model.network, circuit, own)
        offer, everywhere = self.model.stores and self.model.stores.offer(signals), np.ones(len(own), dtype=bool)
        before = Before(
            signals=signals,
            own=own,
            whole=whole,
            output_mw=output_mw,
            balancing=self._ac.balancing_units(replace(flows, kind=kind)),
            island=island + len(island) * np.arange(len(own)),
            dead=kind == ISOLATED,
            supply_mw=np.zeros(island.shape),
            may_shed=offer.may_shed > 0 if offer else everywhere,
            may_curtail=offer.may_curtail > 0 if offer else everywhere,
        )
        return before, island.max(axis=0) > circuit.island.max()

    def _cheapest(self, before: Before, flows: Flows) -> tuple[Floats, Moves]:
        """Return the levers' settings, and what they amount to."""
        levers, moves = self._levers, Moves(self.model.network, len(before.own))
        ranges = levers.ranges(before)
        found = Search(levers, before.whole, ranges, levers.rows.rating_factor(before.signals)).run(flows)
        levers.report(moves, before, ranges, found.setting)
        moves.worth_per_mvah[levers.rows.branches] = found.worth
        moves.collapsed = ~flows.solved
        moves.unremedied = found.unremedied
        moves.failed = found.failed
        moves.programs = found.programs
        return found.setting, moves
