"""Many states of a model on their way from signals to outputs."""

from functools import cached_property

import numpy as np

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.points import Flows, OperatingPoints
from pfdf.operation.dispatch import Dispatch
from pfdf.operation.model import Model
from pfdf.operation.remedy.rows import Flow
from pfdf.operation.remedy.settings import Moves


class States:
    """Each step is taken when it is first asked for. The last axis of every array runs over the states.

    Attributes
    ----------
    solved, load_lost_mw
        Set by the evaluator before it asks for any output. The load is that of ``lost:system``.
    """

    solved: Bools
    load_lost_mw: Floats

    def __init__(self, model: Model, flow: Flow, signals: Floats) -> None:
        self.model = model
        self.flow = flow
        self.signals = signals
        self._all_powers: dict[bool, Complexes] = {}

    def __len__(self) -> int:
        return self.signals.shape[1]

    @cached_property
    def features(self) -> Floats:
        return self.model.features(self.signals)

    @cached_property
    def dispatch(self) -> Dispatch:
        return self.model.dispatch(self.signals, self.features)

    @property
    def generation_mw(self) -> Floats:
        return self.dispatch.generation_mw

    @cached_property
    def unit_available(self) -> Bools | None:
        return self.model.unit_available(self.signals)

    @cached_property
    def points(self) -> OperatingPoints:
        return self.model.operating_points(self.signals, self.dispatch)

    @cached_property
    def flows(self) -> Flows:
        """The AC solution, with the controls at rest."""
        return self.flow.solve(self.points)

    @cached_property
    def moves(self) -> Moves:
        """What the remedy has done: nothing, unless these states come from it."""
        return Moves(self.model.network, len(self))

    def branch_power(self, branches: Ints, *, to_end: bool = False) -> Complexes:
        """Return the MVA that enter some branches at their from end, or at their to end."""
        if to_end not in self._all_powers:
            if 2 * len(branches) < len(self.model.network.branches):
                return self.flow.branch_power(self.flows, branches, to_end=to_end)
            self._all_powers[to_end] = self.flow.branch_power(self.flows, slice(None), to_end=to_end)
        return np.take(self._all_powers[to_end], branches, axis=0)
