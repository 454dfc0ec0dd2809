"""The active power that a branch loses, and that all branches do. A shunt's conductance counts as load."""

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.grid.compiled import Reading, Readings
from pfdf.operation.model import Model
from pfdf.operation.outputs.elements import Branches
from pfdf.operation.outputs.kind import SYSTEM, OutputKind, readings_of
from pfdf.operation.states import States


class Losses(OutputKind):
    """The active power that is lost. Every study has the system's. A bus shunt's conductance counts as load."""

    name, unit, quantity = "losses", "MW", "power lost"
    elements = Branches(either_way=True)
    of_system = "all branches"

    def wanted(self, model: Model) -> bool:
        return True

    def values(self, states: States, at: Ints) -> Floats:
        if SYSTEM not in at:
            return _of_branches(states, at)
        each = _of_branches(states, np.arange(len(states.model.network.branches)))
        return np.vstack([each, each.sum(axis=0)])[at]

    def readings(self, model: Model, at: Ints) -> Readings:
        reading = np.where(at == SYSTEM, Reading.GRID_LOSSES, Reading.LOSSES)
        return readings_of(reading, at.clip(0), model.network.base_mva)


def _of_branches(states: States, branches: Ints) -> Floats:
    return states.branch_power(branches).real + states.branch_power(branches, to_end=True).real
