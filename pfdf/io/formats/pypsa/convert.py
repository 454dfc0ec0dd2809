"""Turn a PyPSA network into a `Network` at its first snapshot, with its series as profiles."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pfdf._words import Assumption
from pfdf.errors import PfdfError
from pfdf.grid.flow import power_flow
from pfdf.grid.network import PQ, PV, Network
from pfdf.io.formats.pypsa.reader import Reader
from pfdf.io.formats.pypsa.source import Source
from pfdf.io.formats.pypsa.units import Units

_ONLY_SLACK = (
    'No generator has the control "PV", so only the slack holds a voltage. If a flow has no solution, or voltages '
    'are far too low, set n.generators["control"] = "PV".'
)
_ALL_REGULATE = Assumption(
    'No generator has the control "PV", and so the AC flow has no solution. Each is taken to hold its bus at '
    "v_mag_pu_set, with no limit on its reactive power."
)


def from_pypsa(network: Any, name: str) -> Network:
    """A model that is made for a dispatch holds no voltages. If it cannot be solved so, its generators hold them."""
    source = Source(network, name)
    given = _convert(source)
    kinds = given.buses.kind
    if (kinds == PV).any() or not (kinds[given.generator_at[given.generators.pmax_mw > 0]] == PQ).any():
        return given
    if _solves(given) and _solves(_convert(source, _heaviest_snapshot(given))):
        return replace(given, notes=(*given.notes, _ONLY_SLACK))
    regulated = _convert(source, all_regulate=True)
    return replace(regulated, notes=(*regulated.notes, _ALL_REGULATE))


def _convert(source: Source, snapshot: int = 0, *, all_regulate: bool = False) -> Network:
    reader = Reader(source, snapshot)
    reader.add_buses()
    for table in ("lines", "transformers"):
        for branch in source.records(table):
            reader.add_branch(branch, table)
    for shunt in source.records("shunt_impedances"):
        if bus := reader.bus(shunt):
            bus.shunt_mva += complex(shunt.number("g_pu"), shunt.number("b_pu")) * shunt.flag("active", True)
    for load in source.records("loads"):
        reader.add_element(load, "load", source.setting("loads", load, "p_set"), source.setting("loads", load, "q_set"))
    units, grid = Units(reader, all_regulate=all_regulate), reader.grid
    units.add_generators()
    for table in ("storage_units", "stores"):
        units.add_storage(table)
    for table in ("links", "processes"):
        units.add_links(table)
    for table in ("generators", "links", "shunt_impedances"):
        for idle in (record for record in source.records(table) if not record.flag("active", True)):
            grid.remark("Elements that are not active, and are left out although pf may count them", idle.label, str)
    grid.check()
    units.add_missing_slacks()
    if len(source.times) > 1 and reader.series:
        grid.profiles = {key: source.profile(columns) for key, columns in reader.series.items()}
        grid.notes += source.snapshot_notes()
    grid.notes += source.attribute_notes
    return grid.network()


def _heaviest_snapshot(network: Network) -> int:
    """Return the snapshot in which the elements' active powers are largest in all."""
    powers = [one.values for (_, quantity), one in network._profiles.items() if quantity == "p_mw"]
    return int(np.nansum(np.abs(np.hstack(powers)), axis=1).argmax()) if powers else 0


def _solves(network: Network) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            power_flow(network)
    except PfdfError:
        return False
    return True
