"""The table ``[[inverter]]``."""

from dataclasses import replace
from typing import Any

import numpy as np

from pfdf._words import listed
from pfdf.grid.controls.inverters import curve_fault
from pfdf.grid.equipment import Inverter
from pfdf.grid.network import PQ, Network
from pfdf.processes.tables import Table
from pfdf.study.elements import Elements
from pfdf.study.selection import first_mention, label, select

_CURVE_KEYS = ("vm_pu", "q_pu", "p_pu", "power_factor")
_FORMS = ("vm_pu q_pu", "vm_pu p_pu", "vm_pu q_pu p_pu", "p_pu power_factor", "q_pu p_pu")
# A curve in p.u. stays within this; one in percent, kV or Mvar seldom does.
_LARGEST_PU = 2.0


def read_inverters(tables: list[Table], network: Network, from_file: bool) -> tuple[Inverter, ...]:
    """A table replaces what the file says of the same units."""
    inverters, seen = {one.generator: one for one in network._inverters if from_file}, dict[int, str]()
    for table in tables:
        table.allow(["generators", "rated_mva", "enabled", *_CURVE_KEYS])
        units = select(table, "generators", "generator", network, {"all": _of_fixed_q(network)})
        if not units and table.ok:
            table.fail(f"every generator of {network.source} holds a voltage; name those that are inverters")
        for k in units:
            if first_mention(table, seen, k, f"generator {label(network, 'generator', k)}"):
                inverters.pop(k, None)
        if table.flag("enabled", True):
            curves, sizes = _curves(table), _sizes_mva(table, len(units))
            if table.ok:
                inverters |= {
                    k: Inverter(generator=k, rated_mva=mva, **curves) for k, mva in zip(units, sizes, strict=True)
                }
    return tuple(inverters.values())


def drop_replaced_q(elements: Elements, inverters: tuple[Inverter, ...]) -> list[str]:
    """Take away the profiles and power factors that gave the reactive power of some inverters. Return a note."""
    network, units = elements.network, {one.generator for one in inverters if one.sets_q}
    assert network is not None
    if not units:
        return []
    columns, generator = elements.profiles.columns, network._elements.generator
    dropped = [int(generator[one.element]) for one in columns if one.reactive and generator[one.element] in units]
    columns[:] = [one for one in columns if not (one.reactive and generator[one.element] in units)]
    if ratios := units & network._mvar_per_mw.keys():
        kept = {k: ratio for k, ratio in network._mvar_per_mw.items() if k not in ratios}
        elements.network = replace(network, _mvar_per_mw=kept)
    names = listed([network.generators.label[k] for k in [*dropped, *sorted(ratios)]])
    return [f"An inverter's curve replaces the Q profile or the power factor of generator {names}."] * bool(names)


def _of_fixed_q(network: Network) -> np.ndarray:
    units = network.generators
    return units.in_service & ((network.buses.kind[network.generator_at] == PQ) | (units.qmin_mvar == units.qmax_mvar))


def _curves(table: Table) -> dict[str, Any]:
    curves: dict[str, Any] = {key: tuple(table.array(key).tolist()) for key in _CURVE_KEYS if key in table}
    if table.ok and " ".join(curves) not in _FORMS:
        table.fail("give vm_pu with q_pu for Q(U), with p_pu for P(U), or with both; or p_pu with power_factor or q_pu")
    for key, values in curves.items():
        least = -_LARGEST_PU if key in ("q_pu", "power_factor") or "vm_pu" not in curves else 0.0
        if table.ok and not least <= min(values) <= max(values) <= _LARGEST_PU:
            table.fail(f"{key} is in p.u., and must be from {least:g} to {_LARGEST_PU:g}")
    if table.ok and (fault := curve_fault(Inverter(generator=-1, rated_mva=1.0, **curves))):
        table.fail(fault)
    return curves


def _sizes_mva(table: Table, count: int) -> list[float]:
    if np.ndim(np.asarray(table.content.get("rated_mva"), dtype=object)) == 0:
        return [table.number("rated_mva", above=0)] * count
    sizes = table.array("rated_mva")
    if table.ok and (len(sizes) != count or sizes.min() <= 0):
        table.fail(f"rated_mva must be one positive number, or a list of {count} with one for each generator")
    return sizes.tolist()
