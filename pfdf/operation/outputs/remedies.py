"""What the remedy does and costs. `balancing` has the load that it sheds, and the output that it curtails."""

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.grid.equipment import cost_per_h
from pfdf.grid.outputs import Side
from pfdf.operation.model import Model
from pfdf.operation.outputs.elements import Buses, Generators
from pfdf.operation.outputs.kind import OutputKind, with_total
from pfdf.operation.states import States


class _OfRemedy(OutputKind):
    of_remedy = True
    rests_at_zero = True

    def violation(self, element: str, side: Side, level: float, limit: str) -> str:
        if element == self.of_system:
            return f"the {element} is {limit}"
        return super().violation(element, side, level, limit)


class Cost(_OfRemedy):
    """The price of the remedy's moves."""

    name, unit, quantity = "cost", "per h", "cost of the remedy"
    elements = Buses()
    of_system = "cost of the remedy"
    resolution = 1e-4

    def values(self, states: States, at: Ints) -> Floats:
        return with_total(states.moves.cost_per_h, at)


class Redispatch(_OfRemedy):
    """A unit's change by the remedy. The system's is the sum of the rises."""

    name, unit, quantity = "redispatch", "MW", "redispatch"
    elements = Generators()
    of_system = "output raised by the remedy"

    def values(self, states: States, at: Ints) -> Floats:
        change = states.moves.redispatch_mw
        return np.vstack([change, change.clip(0).sum(axis=0)])[at]


class Storage(_OfRemedy):
    """What the store at a bus gives. It is negative while the store charges."""

    name, unit, quantity = "storage", "MW", "output of storage"
    elements = Buses()
    of_system = "output of storage"

    def wanted(self, model: Model) -> bool:
        return model.stores is not None

    def values(self, states: States, at: Ints) -> Floats:
        return with_total(states.moves.storage_mw, at)


class Production(_OfRemedy):
    """The cost of the units' output. Below Pmin it is in proportion to the output."""

    name, unit, quantity = "production", "per h", "cost of production"
    elements = Generators()
    of_system = "cost of production"
    resolution = 1e-4
    rests_at_zero = False

    def values(self, states: States, at: Ints) -> Floats:
        remedy, units = states.model.remedy, states.model.network.generators
        assert remedy is not None
        output_mw = states.flow.generation_mw(states.points, states.flows)
        each = np.zeros(output_mw.shape)
        for k, cost in remedy.costs.items():
            mw, least = output_mw[k], units.pmin_mw[k]
            running = mw.clip(max=least) / least if least > 0 else np.abs(mw) > 1e-6
            each[k] = running * cost_per_h(cost, mw.clip(least) if least > 0 else mw)
        return with_total(each, at)


class Unremedied(_OfRemedy):
    """1 in a state where the remedy leaves an overload, a voltage violation or an imbalance, and else 0."""

    name, unit, quantity = "unremedied", "", "lack of a remedy"
    of_system = "lack of a remedy"
    resolution = 1e-7

    def values(self, states: States, at: Ints) -> Floats:
        return 1.0 * states.moves.unremedied[None]

    def violation(self, element: str, side: Side, level: float, limit: str) -> str:
        return "the remedy leaves a violation or an imbalance"

    def any_violation(self, side: str) -> str:
        return "No remedy"
