"""The fields that many kinds of PSS/E record share: buses, status, ratings and the regulated bus."""

from typing import Any

import numpy as np

from pfdf.grid.equipment import RemoteControl
from pfdf.grid.network import PQ, PV
from pfdf.io.formats.builder import Builder
from pfdf.io.formats.parts import Bus, Unit
from pfdf.io.formats.records import Record

NOT_FOLLOWED = "Controls that pfdf does not model, held at the setting in the file"


def is_on(record: Record, key: str = "stat") -> bool:
    return bool(record.number(key, 1))


def bus_of(record: Record, grid: Builder, key: str = "ibus") -> Bus:
    """Return the bus that a field names, or record the fault and return a stand-in. A minus marks a metered end."""
    known = len(record.problems)
    number = abs(record.number(key))
    if number in grid.buses:
        return grid.buses[int(number)]
    if len(record.problems) == known:
        record.fail(f"bus {number:.15g} is not in the bus section")
    return Bus(number=-1, base_kv=np.float64(1.0))


def controlled_bus(record: Record, key: str, grid: Builder) -> Bus | None:
    """Return the bus that a control names, if it names one that exists."""
    number = abs(record.number(key, 0))
    if number and number not in grid.buses:
        grid.remark("Controls of a bus that the file lacks, taken to name none", f"{record.label} (bus {number:.0f})")
    return grid.buses[int(number)] if number and number in grid.buses else None


def ratings(record: Record, prefix: str) -> dict[str, Any]:
    first, second, third = (0.0 if (mva := record.limit(f"{prefix}{k}", 0)) == np.inf else mva for k in (1, 2, 3))
    return {"rating_mva": first, "emergency_mva": (second, third)}


def regulate(unit: Unit, target: Bus | None, percent: float, grid: Builder) -> None:
    """Move a unit's set point to the bus that it regulates, and let it hold its own at the saved voltage."""
    own = grid.buses.get(unit.bus)
    if not (own and target and unit.in_service and unit.vg_pu) or target is own:
        return
    if own.kind == PV and target.kind not in (PQ, PV):
        grid.remark("Generators that hold their own bus, since the one that they name is dead or a slack", unit.label)
        return
    if own.kind == PV:
        share = float(percent / 100 if percent > 0 else 1)
        unit.remote = RemoteControl(generator=-1, controlled_bus=target.number, vm_pu=float(unit.vg_pu), share=share)
    unit.vg_pu = own.vm_pu
    grid.remark(
        "Generators that regulate another bus, and without controls hold their own at its saved voltage", unit.label
    )
