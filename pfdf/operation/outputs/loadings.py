"""A branch's loading and its current, each at the end where it is greater. `Ratings` defines them."""

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.compiled import Reading, Readings
from pfdf.grid.network import Network
from pfdf.grid.outputs import Side, rated_branches
from pfdf.operation.model import Model
from pfdf.operation.outputs.elements import Branches
from pfdf.operation.outputs.kind import Formula, OutputKind, readings_of
from pfdf.operation.states import States


class _GreaterEnd(OutputKind):
    elements = Branches(either_way=True)

    def per_mva(self, model: Model, at: Ints) -> Floats:
        """Return the output for 1 MVA at 1 p.u.: branches by ends."""
        raise NotImplementedError

    def in_current(self, model: Model, at: Ints) -> Bools:
        """Tell for which branches the MVA are divided by the voltage."""
        raise NotImplementedError

    def values(self, states: States, at: Ints) -> Floats:
        model, ends = states.model, []
        scale, in_current = self.per_mva(model, at), self.in_current(model, at)
        for end, buses in enumerate((model.network.from_at, model.network.to_at)):
            size = np.abs(states.branch_power(at, to_end=bool(end))) * scale[:, end, None]
            if in_current.any():
                np.divide(size, states.flows.vm[buses[at]], out=size, where=in_current[:, None] & (size > 0))
            ends.append(size)
        return np.maximum(*ends)

    def readings(self, model: Model, at: Ints) -> Readings:
        reading = np.where(self.in_current(model, at), Reading.GREATER_CURRENT, Reading.GREATER_APPARENT)
        return readings_of(reading, at, model.network.base_mva * self.per_mva(model, at))

    def formula(self, model: Model, at: Ints) -> Formula:
        return Formula("greater_end", self.per_mva(model, at), self.in_current(model, at))


class Loading(_GreaterEnd):
    """The apparent power, or the current, at the end that carries more, over the rating."""

    name, unit, quantity = "loading", "%", "loading"
    standard = True
    why_absent = "the branch has no rating or is out of service"
    resolution = 1e-5

    def positions(self, network: Network) -> Ints:
        return rated_branches(network)

    def per_mva(self, model: Model, at: Ints) -> Floats:
        return 100 / model.ratings.ends_mva[:, at].T

    def in_current(self, model: Model, at: Ints) -> Bools:
        return model.ratings.in_current[at]

    def values(self, states: States, at: Ints) -> Floats:
        return _over_rating_in_force(super().values(states, at), states, at)

    def completed(self, read: Floats, more: Floats, states: States, at: Ints) -> Floats:
        return _over_rating_in_force(read, states, at)

    def violation(self, element: str, side: Side, level: float, limit: str) -> str:
        if (side, level) == ("above", 100):
            return f"{element} is overloaded"
        return f"{element} is loaded {limit} of its rating"

    def any_violation(self, side: str) -> str:
        return "Any overload" if side == "above" else super().any_violation(side)


class Current(_GreaterEnd):
    """A line's larger end current, or a transformer's at its from end. A study by current has it by default."""

    name, unit, quantity = "i", "kA", "current"
    why_absent = "the network gives no base voltage in kV for the branch's from bus"
    resolution = 1e-7

    def positions(self, network: Network) -> Ints:
        return np.flatnonzero(network.buses.base_kv[network.from_at] > 0)

    def wanted(self, model: Model) -> bool:
        return model.ratings.by_current

    def per_mva(self, model: Model, at: Ints) -> Floats:
        return model.ratings.ka_per_mva[:, at].T

    def in_current(self, model: Model, at: Ints) -> Bools:
        return np.ones(len(at), dtype=bool)


def _over_rating_in_force(loading: Floats, states: States, branches: Ints) -> Floats:
    factor = states.model.rating_factor(states.signals, branches)
    return loading if factor is None else loading / factor
