"""The one way through a state, on either flow: signals, schedule, flow and controls, remedy, outputs."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.errors import PfdfError
from pfdf.grid.batch import TOLERANCE_PU, BatchFlow
from pfdf.grid.compiled import CompiledFlow
from pfdf.grid.outputs import Outputs
from pfdf.grid.points import Flows, OperatingPoints
from pfdf.operation.lost_load import Islands
from pfdf.operation.model import Model
from pfdf.operation.outputs.kind import OutputKind
from pfdf.operation.outputs.registry import KINDS
from pfdf.operation.readout import Readout, Supply
from pfdf.operation.remedy.operator import Operator
from pfdf.operation.states import States
from pfdf.operation.switching import Switcher, Ties

Flow = TypeVar("Flow", bound=BatchFlow)
_LIGHTER = (1.0, 0.5, 0.1)


def flow_round_mean(flow: type[Flow], model: Model, tolerance: float = TOLERANCE_PU) -> Flow:
    """Return a flow round a model's mean state. Raises `PfdfError` if that has no solution.

    A remedy can give a solution to a state that has none, so with one the flow may be round a lighter state.
    """
    mean = model.operating_points(model.mean[:, None])
    for share in _LIGHTER if model.remedy else ():
        powers = {name: share * getattr(mean, name) for name in ("demand_mva", "injection_mva", "generation_mw")}
        with suppress(PfdfError):
            return _flow_round(flow, model, replace(mean, **powers), tolerance)
    return _flow_round(flow, model, mean, tolerance)


def _flow_round(flow: type[Flow], model: Model, centre: OperatingPoints, tolerance: float) -> Flow:
    return flow(
        model.network,
        centre,
        reactive_limits=model.reactive_limits,
        controls=model.controls,
        tolerance=tolerance,
        what=f"{model.name}: the base case, with every input at its mean,",
    )


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outputs in many states.

    Attributes
    ----------
    values
        Outputs by states. NaN in a state that is not solved.
    load_lost_mw
        The value of ``lost:system``, and 0 in a state that is not solved.
    hunted
        The states in which a control was stopped before it had settled.
    """

    values: Floats
    solved: Bools
    load_lost_mw: Floats
    hunted: Bools
    _flows: Flows | None = None

    @property
    def flows(self) -> Flows:
        """The voltages, bus kinds and closed branches behind the values. Only the NumPy flow keeps them."""
        assert self._flows is not None
        return self._flows


class Evaluator:
    """Gives the exact outputs of a model for given signals. It may be shared by threads, and pickles.

    ``flow`` is the NumPy flow round the mean state by default, and may be that of another evaluator of the model.
    Raises `PfdfError` if the mean state, with every branch that can fail in service, has no solution.
    """

    def __init__(self, model: Model, outputs: Outputs, *, flow: BatchFlow | None = None) -> None:
        self.model = model
        self.outputs = outputs
        self.flow = flow or flow_round_mean(BatchFlow, model)
        self._shared = _Shared(model, self.flow)

    def of(self, outputs: Outputs) -> Self:
        """Return an evaluator of other outputs, which shares all that does not depend on them."""
        other = copy(self)
        other.outputs = outputs
        for name in ("_groups", "_readout", "_of_switched"):
            vars(other).pop(name, None)
        return other

    def values(self, signals: Floats, *, nearby: bool = False) -> Evaluation:
        """Solve one AC flow for each column of signals. States that are ``nearby`` each other may be solved faster."""
        if not self.model.switches or len(chosen := self.switcher.choose(signals)) == 1:
            return self._on_own_grid(signals, nearby=nearby)
        order = np.argsort(np.concatenate(list(chosen.values())))
        return _joined(
            [
                (self.switched(ties) if ties else self)._on_own_grid(signals[:, at], nearby=nearby)
                for ties, at in chosen.items()
                if len(at)
            ],
            order,
        )

    @property
    def switcher(self) -> "Switcher[Evaluator]":
        """What chooses the open points to close, in a model that `Model.switches`."""
        return self._shared.switcher

    def switched(self, ties: Ties) -> "Evaluator":
        """Return the evaluator of the same outputs with some open points closed."""
        if ties not in self._of_switched:
            self._of_switched[ties] = self.switcher.evaluator(ties).of(self.outputs)
        return self._of_switched[ties]

    @cached_property
    def _of_switched(self) -> dict[Ties, "Evaluator"]:
        return {}

    def _on_own_grid(self, signals: Floats, *, nearby: bool) -> Evaluation:
        states = self.operator.before(signals) if self.model.remedy else States(self.model, self.flow, signals)
        if self.model.remedy:
            values, hunted = self._after_remedy(states)
        elif self._readout is None:
            values, hunted = self._from_voltages(states), states.flows.hunted
        else:
            values, hunted = self._from_readings(states, self._readout, nearby)
        if not states.solved.all():
            values[:, ~states.solved] = np.nan
        flows = None if isinstance(self.flow, CompiledFlow) else states.flows
        return Evaluation(values, states.solved, states.load_lost_mw, hunted, flows)

    @property
    def operator(self) -> Operator:
        """The remedy of a model that has one."""
        return self._shared.operator

    def _after_remedy(self, states: States) -> tuple[Floats, Bools]:
        """Return the outputs and the states that hunt. The flows of the ``states`` become those after the remedy."""
        acted, after = self.operator.act(states)
        flows, hunted = states.flows, states.flows.hunted
        states.solved, states.load_lost_mw = flows.solved, np.zeros(len(states))
        values = self._outputs_in(states)
        if len(acted):
            after.solved, after.load_lost_mw = after.flows.solved, after.moves.cut_off_mw * after.flows.solved
            values[:, acted] = self._outputs_in(after)
            hunted[acted] = after.flows.hunted
            states.load_lost_mw[acted] = after.load_lost_mw
            # The remedy's own devices come after those of the model.
            devices = slice(len(self.flow.controls or ()))
            settings, hunting = after.flows.settings, after.flows.hunting
            if settings is not None and hunting is not None:
                settings, hunting = settings[devices], hunting[devices]
            flows.put(acted, replace(after.flows, settings=settings, hunting=hunting))
        return values, hunted

    def _from_voltages(self, states: States) -> Floats:
        flows = states.flows
        self._count_lost_load(states, flows.solved, flows.load_lost_mw, flows.kind[self._shared.islands.watched])
        return self._outputs_in(states)

    def _outputs_in(self, states: States) -> Floats:
        values = np.empty((len(self.outputs), len(states)))
        for kind, rows, at in self._groups:
            values[rows] = kind.values(states, at)
        return values

    def _from_readings(self, states: States, readout: Readout, nearby: bool) -> tuple[Floats, Bools]:
        read = readout.read(states, nearby=nearby)
        self._count_lost_load(states, read.solved, read.dead_load_mw, read.bus_kind)
        for (kind, rows, at), more in zip(self._groups, read.more, strict=True):
            read.values[rows] = kind.completed(read.values[rows], more, states, at)
        if self.flow.controls and len(failed := np.flatnonzero(~read.solved)):
            # The long way has the patient approach.
            again = States(self.model, self.flow, states.signals[:, failed])
            read.values[:, failed] = self._from_voltages(again)
            read.hunted[failed] = again.flows.hunted
            states.solved[failed] = again.solved
            states.load_lost_mw[failed] = again.load_lost_mw
        return read.values, read.hunted

    def _count_lost_load(self, states: States, solved: Bools, dead_mw: Floats, watched_kind: Floats | Ints) -> None:
        states.solved = solved
        further_mw = self._shared.islands.further_loss_mw(states.signals, watched_kind)
        states.load_lost_mw = np.where(solved, dead_mw + further_mw, 0.0)

    @cached_property
    def _groups(self) -> list["_Group"]:
        kinds = self.outputs.kinds
        rows = {name: np.flatnonzero(kinds == name) for name in dict.fromkeys(kinds.tolist())}
        return [_Group(KINDS[name], _as_slice(own), self.outputs.positions[own]) for name, own in rows.items()]

    @cached_property
    def _readout(self) -> Readout | None:
        """The short way, on which the compiled flow reads the outputs itself and hands over no voltages."""
        if not isinstance(self.flow, CompiledFlow) or (self.flow.controls and not self.flow.controls.compiled):
            return None
        readings = [one for kind, _, at in self._groups if (one := kind.readings(self.model, at)) is not None]
        if len(readings) < len(self._groups):
            return None
        rows = [np.arange(len(self.outputs))[group.rows] for group in self._groups]
        return Readout(self._shared.supply, readings, rows, self._shared.islands.watched)


class _Group(NamedTuple):
    """The outputs of one kind: their rows, and their elements' positions."""

    kind: OutputKind
    rows: Ints | slice
    at: Ints


@dataclass(frozen=True, eq=False)
class _Shared:
    """What does not depend on the outputs. Each part is made when it is first needed."""

    model: Model
    flow: BatchFlow

    @cached_property
    def islands(self) -> Islands:
        return Islands(self.model)

    @cached_property
    def operator(self) -> Operator:
        return Operator(self.model, self.flow)

    @cached_property
    def switcher(self) -> "Switcher[Evaluator]":
        return Switcher(self.model, self.flow, partial(flow_round_mean, type(self.flow)), Evaluator)

    @cached_property
    def supply(self) -> Supply:
        assert isinstance(self.flow, CompiledFlow)
        return Supply(self.model, self.flow)


def _joined(parts: list[Evaluation], order: Ints) -> Evaluation:
    """Put the states of several evaluations side by side, and then in this order."""

    def side_by_side(records: list[Any]) -> dict[str, Any]:
        names = [one.name for one in fields(records[0]) if isinstance(getattr(records[0], one.name), np.ndarray)]
        return {name: np.concatenate([getattr(one, name) for one in records], axis=-1)[..., order] for name in names}

    flows = None if parts[0]._flows is None else Flows(**side_by_side([part.flows for part in parts]))
    return Evaluation(**side_by_side(parts), _flows=flows)


def _as_slice(rows: Ints) -> Ints | slice:
    """Return rising rows as a slice if they are successive, so that taking them copies nothing."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
