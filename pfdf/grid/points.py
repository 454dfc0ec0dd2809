"""States of a network, as the AC flow takes them."""

from dataclasses import dataclass

from pfdf._types import Bools, Complexes, Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class OperatingPoints:
    """Many states of one network. The last axis of every array runs over the states.

    Attributes
    ----------
    demand_mva
        The load of each bus.
    injection_mva
        What each bus receives from sources other than the generator table, such as wind farms.
    generation_mw
        The scheduled output of each generator, after balancing; 0 for a row that is out of service.
    unit_available
        False where a unit has failed. None: as in the network.
    branch_in_service
        None: as in the network.
    """

    demand_mva: Complexes
    injection_mva: Complexes
    generation_mw: Floats
    unit_available: Bools | None = None
    branch_in_service: Bools | None = None

    def __len__(self) -> int:
        return self.demand_mva.shape[1]
