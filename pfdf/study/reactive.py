"""Changes to the network's generators: a farm or injection that holds a voltage, and units whose Q has a profile."""

from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from pfdf.grid.network import PQ, PV, Branches, Generators, Network
from pfdf.processes.tables import Table

VOLTAGE_KEYS = ("vm_pu", "qmin_mvar", "qmax_mvar")
_Rows = TypeVar("_Rows", Branches, Generators)


def with_voltage_held(table: Table, network: Network, at: int, label: str, reactive_limits: bool) -> Network:
    """Add a generator of no active power that holds a bus at an entry's ``vm_pu``, if it has one."""
    bounded = [key for key in VOLTAGE_KEYS[1:] if key in table]
    if "vm_pu" not in table:
        if bounded:
            table.fail(f"{bounded[0]} goes with vm_pu, the voltage to hold")
        return network
    vm_pu = table.number("vm_pu", least=0.5, most=1.5)
    qmin, qmax = table.number("qmin_mvar", -np.inf), table.number("qmax_mvar", np.inf)
    units, kind = network.generators, network.buses.kind.copy()
    beside = units.in_service & (network.generator_at == at)
    if qmin > qmax:
        table.fail("qmin_mvar is above qmax_mvar")
    if bounded and not reactive_limits:
        table.fail(f"{bounded[0]} needs reactive_limits = true at the top of the study")
    for key in {"q_mvar", "power_factor"}.intersection(table.content):
        table.fail(f"{key} fixes the reactive power, so it cannot go with vm_pu")
    if kind[at] != PQ and beside.any() and abs(units.vg_pu[beside][-1] - vm_pu) > 1e-9:
        other = np.flatnonzero(beside)[-1]
        held = f"bus {network.buses.number[at]} at {units.vg_pu[other]:g} p.u."
        table.fail(f"vm_pu is {vm_pu:g}, but generator {units.label[other]} holds {held}")
    if not table.ok:
        return network
    if kind[at] == PQ:
        # The units that were there keep the reactive power of their rows.
        kind[at] = PV
        fixed = {key: np.where(beside, units.qg_mvar, getattr(units, key)) for key in ("qmin_mvar", "qmax_mvar")}
        units = replace(units, vg_pu=np.where(beside, vm_pu, units.vg_pu), **fixed)  # type: ignore[arg-type]
    row = {"label": label, "name": "", "bus": network.buses.number[at], "in_service": True, "vg_pu": vm_pu}
    row |= {"qmin_mvar": qmin, "qmax_mvar": qmax}
    return replace(network, buses=replace(network.buses, kind=kind), generators=with_row(units, row))


def with_row(table: _Rows, row: dict[str, Any]) -> _Rows:
    """Return the generators or the branches with one more. A column that the row lacks gets 0."""
    longer = {one.name: _appended(getattr(table, one.name), row.get(one.name, 0)) for one in fields(table)}
    return replace(table, **longer)


def without_fixed_q(network: Network, rows: list[int]) -> Network:
    """Take the fixed reactive power off some generators, since an injection stands for it."""
    units = network.generators
    chosen = np.isin(np.arange(len(units)), rows)
    pinned = chosen & (units.qmin_mvar == units.qmax_mvar)
    qmin, qmax = (np.where(pinned, 0.0, limit) for limit in (units.qmin_mvar, units.qmax_mvar))
    changed = replace(units, qg_mvar=np.where(chosen, 0.0, units.qg_mvar), qmin_mvar=qmin, qmax_mvar=qmax)
    return replace(network, generators=changed) if rows else network


def _appended(column: Any, value: Any) -> Any:
    return (*column, value) if isinstance(column, tuple) else np.append(column, value).astype(column.dtype)
