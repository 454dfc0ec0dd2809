"""The magnitude and the angle of a bus's voltage. Both are 0 at a dead bus."""

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.grid.compiled import Reading, Readings
from pfdf.operation.model import Model
from pfdf.operation.outputs.elements import Buses
from pfdf.operation.outputs.kind import Formula, OutputKind, readings_of
from pfdf.operation.states import States


class Magnitude(OutputKind):
    """The voltage magnitude. A dead bus has 0."""

    name, unit, quantity = "vm", "p.u.", "voltage"
    elements = Buses()
    standard = True
    why_absent = "the bus is isolated"
    resolution = 1e-7

    def values(self, states: States, at: Ints) -> Floats:
        return states.flows.vm[at]

    def readings(self, model: Model, at: Ints) -> Readings:
        return readings_of(Reading.MAGNITUDE, at, 1.0)

    def formula(self, model: Model, at: Ints) -> Formula:
        return Formula("magnitude")


class Angle(OutputKind):
    """The voltage angle."""

    name, unit, quantity = "va", "deg", "angle"
    elements = Buses()
    standard = True
    why_absent = "the bus is isolated"
    resolution = 1e-5

    def values(self, states: States, at: Ints) -> Floats:
        return np.degrees(states.flows.va[at])

    def readings(self, model: Model, at: Ints) -> Readings:
        return readings_of(Reading.ANGLE, at, np.degrees(1.0))

    def formula(self, model: Model, at: Ints) -> Formula:
        return Formula("angle")
