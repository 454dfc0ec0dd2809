"""The active power of a unit: its schedule after balancing, and at a slack bus what is left."""

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.grid.compiled import Reading, Readings
from pfdf.grid.network import ISOLATED
from pfdf.operation.model import Model
from pfdf.operation.outputs.elements import Generators
from pfdf.operation.outputs.kind import Formula, OutputKind, joined, readings_of
from pfdf.operation.states import States


class Generation(OutputKind):
    """A unit's output. A study has it by default under a merit order or frequency regulation."""

    name, unit, quantity = "pg", "MW", "output"
    elements = Generators()
    why_absent = "the generator is out of service"

    def wanted(self, model: Model) -> bool:
        return model.balance_mode in ("frequency", "merit_order")

    def values(self, states: States, at: Ints) -> Floats:
        return states.flow.generation_mw(states.points, states.flows)[at]

    def readings(self, model: Model, at: Ints) -> Readings | None:
        if model.controls is not None and model.controls.adds_output:
            return None
        # The first unit in service at a bus gives what the bus gives beyond its schedule.
        network = model.network
        running, buses = np.flatnonzero(network.generators.in_service), network.generator_at[at]
        first = running[np.unique(network.generator_at[running], return_index=True)[1]]
        beyond = readings_of(Reading.SLACK_POWER, buses, np.where(np.isin(at, first)[:, None], network.base_mva, 0.0))
        return joined([beyond, readings_of(Reading.BUS_KIND, buses, 1.0)])

    def completed(self, read: Floats, more: Floats, states: States, at: Ints) -> Floats:
        return read + states.dispatch.generation_mw[at] * (more != ISOLATED)

    def formula(self, model: Model, at: Ints) -> Formula:
        return Formula("unit_output")

    def any_violation(self, side: str) -> str:
        return super().any_violation(side).replace("output", "unit's output")
