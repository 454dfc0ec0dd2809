"""Generator buses whose voltage a control takes over, so that their units no longer hold a set point."""

from collections.abc import Collection

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.circuit import Circuit
from pfdf.grid.curves import Curves
from pfdf.grid.network import PV, REFERENCE, Network
from pfdf.grid.points import Schedule


def holds_voltage(network: Network, circuit: Circuit) -> Bools:
    """Mark the units that help to hold their bus. One with no reactive range beside another that has one does not."""
    units, at = network.generators, network.generator_at
    running = units.in_service & np.isin(circuit.kind[at], [PV, REFERENCE])
    ranged = running & (units.qmin_mvar != units.qmax_mvar)
    return ranged | running & ~np.isin(at, at[ranged])


def why_bound(network: Network, circuit: Circuit, unit: int, together: Collection[int]) -> str:
    """Say why a unit's bus must go on holding its voltage though some units stop ``together``, or say nothing."""
    at = network.generator_at
    if circuit.kind[at[unit]] == REFERENCE:
        return "it stands at a slack bus"
    others = [k for k in np.flatnonzero(holds_voltage(network, circuit) & (at == at[unit])) if k not in together]
    return f"generator {network.generators.label[others[0]]} holds the same bus" if others else ""


def availability(schedule: Schedule, units: Ints) -> Floats:
    """Return 1 where a unit is available, and 0 where it has failed: units by states."""
    available = schedule.unit_available
    return np.ones((len(units), len(schedule))) if available is None else available[units].astype(float)


def fixed_beside(network: Network, schedule: Schedule, units: Ints, released: Floats | float = 1.0) -> Curves:
    """Return the fixed reactive power of the other units at some units' buses, in the states that are ``released``."""
    generators, at = network.generators, network.generator_at
    beside = generators.in_service & np.isin(at, at[units]) & (generators.qmin_mvar != 0)
    beside[units] = False
    others = np.flatnonzero(beside)
    mvar = generators.qmin_mvar[others, None] * availability(schedule, others)
    if isinstance(released, np.ndarray):
        mvar *= released[[at[units].tolist().index(bus) for bus in at[others]]]
    return Curves.level(at[others], others, mvar / network.base_mva, reactive=True)
