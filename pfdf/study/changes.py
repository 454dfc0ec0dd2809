"""What a study builds: new branches, units and shunts, and other impedances.

New rows come last and are labelled ``new.1``, ``new.2`` and so on, so every other output keeps its name.
"""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pfdf.grid.equipment import Cost
from pfdf.grid.network import ISOLATED, PQ, PV, SWITCH, Network
from pfdf.grid.outputs import NEW
from pfdf.operation.model import Model
from pfdf.processes.tables import Table, quote
from pfdf.study.reactive import VOLTAGE_KEYS, with_row, with_voltage_held
from pfdf.study.selection import label, locate, select

CHANGE_KEYS = ("change_branch", "new_branch", "new_generator", "new_shunt")
_LEAST = {"r_pu": 0.0, "x_pu": -np.inf, "b_pu": -np.inf, "rating_mva": 0.0}


def with_changes(top: Table, network: Network, reactive_limits: bool) -> Network:
    """Return the network as the study builds it. A table with a fault changes nothing."""
    for table in top.entries("change_branch"):
        network = _changed_branches(table, network)
    for number, table in enumerate(top.entries("new_branch"), 1):
        network = _with_branch(table, network, f"{NEW}{number}")
    for number, table in enumerate(top.entries("new_generator"), 1):
        network = _with_generator(table, network, f"{NEW}{number}", reactive_limits)
    for table in top.entries("new_shunt"):
        network = _with_shunt(table, network)
    return network


def change_notes(top: Table, changed: Network, model: Model) -> Iterator[str]:
    """Note what the rest of the study does to the changes, or leaves undone. The study must be free of faults."""
    branches, units = model.network.branches, model.network.generators
    for kind, labels, failing in (
        ("Branch", branches.label, model.outage_rows),
        ("Generator", units.label, model.unit_rows),
    ):
        for k, one in enumerate(labels):
            if one.startswith(NEW) and len(failing) and k not in failing:
                yield f"{kind} {one} never fails, since it has no process."
    rated = [
        (table, k)
        for table in top.entries("change_branch")
        for k in select(table, "rows", "branch", changed, {"all": changed.branches.in_service})
        if "rating_mva" in table
    ]
    for number, table in enumerate(top.entries("new_branch"), 1):
        k = changed.branch_position[f"{NEW}{number}"]
        twin = locate(table, "branch", table.get("parallel_to"), changed) if "parallel_to" in table else None
        if twin in {one.branch for one in (*changed._tap_changers, *changed._phase_shifters)}:
            yield f"Branch {NEW}{number} has the tap and shift of the one beside it, but not that one's control."
        if "rating_mva" in table:
            rated.append((table, k))
        elif twin is not None and branches.rating_mva[twin] != branches.rating_mva[k]:
            own, other = branches.rating_mva[[k, twin]]
            yield f"Branch {NEW}{number} is rated {own:g} MVA, but a [[limit]] gives the one beside it {other:g}."
        elif not branches.rating_mva[k]:
            yield f"Branch {NEW}{number} has no rating."
    for table, k in rated:
        if branches.rating_mva[k] != (given := table.content["rating_mva"]):
            name, final = branches.label[k], branches.rating_mva[k]
            yield f"{table.place} rates branch {name} at {given:g} MVA, and a [[limit]] makes that {final:g}."


def _bus_under(table: Table, key: str, network: Network) -> int | None:
    """Return the position of the one bus that a key must name. None means a fault."""
    value = table.get(key)
    return locate(table, "bus", value, network) if key in table else None


def _given(table: Table) -> dict[str, float]:
    return {key: table.number(key, least=least) for key, least in _LEAST.items() if key in table}


def _name(table: Table, taken: tuple[str, ...]) -> str:
    name = table.text("name", "")
    if name and name in taken:
        table.fail(f"the name {quote(name)} is taken")
    return name


def _changed_branches(table: Table, network: Network) -> Network:
    table.allow(["rows", "impedance_scale", *_LEAST])
    rows = select(table, "rows", "branch", network, {"all": network.branches.in_service})
    given, scale = _given(table), table.number("impedance_scale", 1.0, above=0)
    if table.ok and len(table.content) == 1:
        table.fail(f"give impedance_scale, or any of {', '.join(_LEAST)}")
    if "impedance_scale" in table and {"r_pu", "x_pu"} & given.keys():
        table.fail("give impedance_scale, or r_pu and x_pu, but not both")
    columns: dict[str, Any] = {key: getattr(network.branches, key).copy() for key in _LEAST}
    for key, value in given.items():
        columns[key][rows] = value
    for key in ("r_pu", "x_pu"):
        columns[key][rows] *= scale
    if shorted := [k for k in rows if columns["r_pu"][k] == columns["x_pu"][k] == 0]:
        table.fail(f"branch {label(network, 'branch', shorted[0])} would have no impedance")
    return replace(network, branches=replace(network.branches, **columns)) if table.ok else network


def _with_branch(table: Table, network: Network, new_label: str) -> Network:
    parallel, branches = "parallel_to" in table, network.branches
    table.allow(["name", "process", "parallel_to", *(() if parallel else ("from_bus", "to_bus")), "tap", *_LEAST])
    twin = locate(table, "branch", table.get("parallel_to"), network) if parallel else None
    row: dict[str, Any] = {"tap": 1.0}
    if twin is not None:
        row = {one.name: getattr(branches, one.name)[twin] for one in fields(branches)}
    elif not parallel:
        ends = {key: _bus_under(table, key, network) for key in ("from_bus", "to_bus")}
        row |= {key: network.buses.number[at] for key, at in ends.items() if at is not None}
        if "x_pu" not in table:
            table.get("x_pu")
    row |= _given(table) | {"label": new_label, "name": _name(table, branches.name), "in_service": True}
    row["tap"] = table.number("tap", row["tap"], above=0)
    if table.ok and row.get("from_bus", 0) == row.get("to_bus", 1):
        table.fail(f"both ends are at bus {row['to_bus']}")
    dead = twin is not None and ISOLATED in network.buses.kind[[network.from_at[twin], network.to_at[twin]]]
    if dead:
        table.fail(f"{network.source} isolates a bus at the end of that branch")
    if table.ok and "x_pu" in row and not (row["x_pu"] or row.get("r_pu")):
        table.fail("r_pu and x_pu cannot both be 0")
    if not table.ok or "x_pu" not in row or "to_bus" not in row or "from_bus" not in row:
        return network
    return _with_data_of(twin, replace(network, branches=with_row(branches, row)))


def _with_data_of(twin: int | None, network: Network) -> Network:
    """Extend what the network's file says of ratings and switches to the last branch, which may have a twin."""
    last, changed = len(network.branches) - 1, dict[str, Any]()
    if (kv := network._rated_kv) is not None:
        own = network.buses.base_kv[[network.from_at[last], network.to_at[last]]] if twin is None else kv[:, twin]
        changed["_rated_kv"] = np.column_stack([kv, own])
    if (emergency := network._emergency_mva) is not None:
        same = twin is not None and network.branches.rating_mva[twin] == network.branches.rating_mva[last]
        changed["_emergency_mva"] = np.column_stack([emergency, emergency[:, twin] if same else np.zeros(2)])
    if (gear := network._switchgear) is not None:
        changed["_switchgear"] = np.column_stack([gear, np.full(2, SWITCH) if twin is None else gear[:, twin]])
    if twin in network._rated_in_power:
        changed["_rated_in_power"] = (*network._rated_in_power, last)
    return replace(network, **changed)


def _with_generator(table: Table, network: Network, new_label: str, reactive_limits: bool) -> Network:
    table.allow(["name", "process", "bus", "pmax_mw", "pmin_mw", "pg_mw", "cost_per_mwh", *VOLTAGE_KEYS])
    at, name = _bus_under(table, "bus", network), _name(table, network.generators.name)
    pmax_mw = table.number("pmax_mw", least=0)
    power = {"pmax_mw": pmax_mw} | {key: table.number(key, 0.0, most=pmax_mw) for key in ("pmin_mw", "pg_mw")}
    price = table.number("cost_per_mwh", 0.0, least=0)
    if at is None or not table.ok:
        return network
    held, last = with_voltage_held(table, network, at, new_label, reactive_limits), len(network.generators)
    if not table.ok:
        return network
    network = held if "vm_pu" in table else _with_idle_unit(network, at, new_label)
    units = network.generators
    columns: dict[str, Any] = {key: np.append(getattr(units, key)[:last], value) for key, value in power.items()}
    costs = {**network._costs, last: Cost(coefficients=(0.0, price))} if "cost_per_mwh" in table else network._costs
    return replace(network, generators=replace(units, name=(*units.name[:last], name), **columns), _costs=costs)


def _with_idle_unit(network: Network, at: int, new_label: str) -> Network:
    """Add a generator that gives nothing, and leaves its bus's voltage as it is."""
    units = network.generators
    beside = units.vg_pu[units.in_service & (network.generator_at == at)]
    row = {"label": new_label, "name": "", "bus": network.buses.number[at], "in_service": True}
    buses = network.buses
    if not len(beside) and buses.kind[at] == PV:
        # With no unit in service the bus held no voltage, and must not begin to.
        buses = replace(buses, kind=np.where(np.arange(len(buses)) == at, PQ, buses.kind))
    return replace(
        network, buses=buses, generators=with_row(units, row | {"vg_pu": beside[-1] if len(beside) else 1.0})
    )


def _with_shunt(table: Table, network: Network) -> Network:
    table.allow(["bus", "q_mvar"])
    at, q_mvar = _bus_under(table, "bus", network), table.number("q_mvar")
    if at is None or not table.ok:
        return network
    bs_mvar = network.buses.bs_mvar.copy()
    bs_mvar[at] += q_mvar
    return replace(network, buses=replace(network.buses, bs_mvar=bs_mvar))
