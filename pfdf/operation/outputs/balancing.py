"""What balancing leaves over: the frequency deviation, and load or output that the system does without."""

from pfdf._types import Floats, Ints
from pfdf.grid.outputs import Side
from pfdf.operation.lost_load import Islands
from pfdf.operation.model import Model
from pfdf.operation.outputs.elements import Buses
from pfdf.operation.outputs.kind import BalanceKind, Formula, with_total
from pfdf.operation.states import States


class FrequencyDeviation(BalanceKind):
    """The frequency deviation that primary control holds, before any secondary control restores the frequency."""

    name, unit, quantity = "df", "Hz", "frequency deviation"
    of_system = "system frequency"
    balance_mode = "frequency"
    resolution = 1e-10

    def values(self, states: States, at: Ints) -> Floats:
        return states.dispatch.deviation_hz[None]

    def formula(self, model: Model, at: Ints) -> Formula:
        return Formula("frequency")

    def violation(self, element: str, side: Side, level: float, limit: str) -> str:
        return f"the deviation of the {element} is {limit}"


class _Forgone(BalanceKind):
    """MW that should be 0. ``event`` says that they are not."""

    unit = "MW"
    rests_at_zero = True
    event: str

    def violation(self, element: str, side: Side, level: float, limit: str) -> str:
        if element != self.of_system:
            return super().violation(element, side, level, limit)
        return self.event if (side, level) == ("above", 0) else f"the {element} is {limit}"

    def any_violation(self, side: str) -> str:
        return self.quantity.capitalize()


class Shed(_Forgone):
    """Load that is not served. It is given by bus only with a remedy."""

    name = "shed"
    quantity = of_system = "load shed"
    event = "load is shed"
    elements = Buses()
    of_remedy = True
    balance_mode = "merit_order"

    def values(self, states: States, at: Ints) -> Floats:
        return with_total(states.moves.shed_mw, at) if states.model.remedy else states.dispatch.shed_mw[None]


class Curtailed(_Forgone):
    """Output that cannot be used. It is given by bus only with a remedy."""

    name = "curtailed"
    quantity = of_system = "output curtailed"
    event = "output is curtailed"
    elements = Buses()
    of_remedy = True
    balance_mode = "merit_order"

    def values(self, states: States, at: Ints) -> Floats:
        return with_total(states.moves.curtailed_mw, at) if states.model.remedy else states.dispatch.curtailed_mw[None]


class Lost(_Forgone):
    """The load of dead islands, and what live ones lack. A study that can lose load has it by default."""

    name = "lost"
    quantity = of_system = "load cut off"
    event = "load is cut off"

    def values(self, states: States, at: Ints) -> Floats:
        return states.load_lost_mw[None]

    def formula(self, model: Model, at: Ints) -> Formula | None:
        return None if Islands(model).split_at_base else Formula("zero")
