"""The power that enters a branch at its from end."""

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.grid.compiled import Reading, Readings
from pfdf.operation.model import Model
from pfdf.operation.outputs.elements import Branches
from pfdf.operation.outputs.kind import Formula, OutputKind, readings_of
from pfdf.operation.states import States


class ActivePower(OutputKind):
    """The active power at the from end."""

    name, unit, quantity = "p", "MW", "active power"
    elements = Branches(either_way=False)
    standard = True

    def values(self, states: States, at: Ints) -> Floats:
        return states.branch_power(at).real

    def readings(self, model: Model, at: Ints) -> Readings:
        return readings_of(Reading.ACTIVE, at, model.network.base_mva)

    def formula(self, model: Model, at: Ints) -> Formula:
        return Formula("real_power")


class ReactivePower(OutputKind):
    """The reactive power at the from end."""

    name, unit, quantity = "q", "Mvar", "reactive power"
    elements = Branches(either_way=False)
    standard = True

    def values(self, states: States, at: Ints) -> Floats:
        return states.branch_power(at).imag

    def readings(self, model: Model, at: Ints) -> Readings:
        return readings_of(Reading.REACTIVE, at, model.network.base_mva)

    def formula(self, model: Model, at: Ints) -> Formula:
        return Formula("real_power", -1j)


class ApparentPower(OutputKind):
    """The apparent power at the from end."""

    name, unit, quantity = "s", "MVA", "apparent power"
    elements = Branches(either_way=False)
    standard = True

    def values(self, states: States, at: Ints) -> Floats:
        return np.abs(states.branch_power(at))

    def readings(self, model: Model, at: Ints) -> Readings:
        return readings_of(Reading.APPARENT, at, model.network.base_mva)

    def formula(self, model: Model, at: Ints) -> Formula:
        return Formula("apparent")
