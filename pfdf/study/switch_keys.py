"""The keys of ``[remedy]`` on open points, breakers, fuses, switches and customers."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pfdf._types import Bools, Floats, Ints
from pfdf._words import Assumption, counted, listed
from pfdf.grid.islands import closed_branches
from pfdf.grid.network import BREAKER, ISOLATED, REFERENCE, SWITCH, Branches, Network
from pfdf.operation.model import Model
from pfdf.operation.remedy.settings import Protection
from pfdf.processes.tables import Table
from pfdf.study.selection import label, locate, select

_OF_FAULTS = ("breakers", "fuses", "switches", "own_switches")
SWITCH_KEYS = ("open_points", "switching_h", "customers", *_OF_FAULTS)


def may_switch(top: Table) -> bool:
    """Tell whether a study has a remedy with the action "switch". Faults in its keys are found later."""
    remedy = top.content.get("remedy")
    actions = remedy.get("actions", "switch") if isinstance(remedy, Mapping) else []
    return "switch" in (actions if isinstance(actions, list) else [actions])


def with_couplers(network: Network) -> Network:
    """Make each open switch between two buses a branch out of service, with no impedance and no rating."""
    if not network._open_couplers:
        return network
    labels, names, starts, ends = zip(*network._open_couplers, strict=True)
    added: dict[str, Any] = {"label": labels, "name": names, "from_bus": starts, "to_bus": ends, "tap": [1] * len(ends)}
    columns: dict[str, Any] = {}
    for name in (field.name for field in fields(Branches)):
        own, more = getattr(network.branches, name), added.get(name, [0] * len(ends))
        columns[name] = own + more if isinstance(own, tuple) else np.append(own, np.array(more, own.dtype))
    by_ends: dict[str, Any] = {
        name: np.pad(rows, ((0, 0), (0, len(ends))))
        for name in ("_rated_kv", "_emergency_mva", "_switchgear")
        if (rows := getattr(network, name)) is not None
    }
    return replace(network, branches=Branches(**columns), _open_couplers=(), **by_ends)


def with_open_points(table: Table, network: Network) -> Network:
    """Mark the open points: those that the table names, or else every branch out of service between two live buses."""
    present = network.buses.kind != ISOLATED
    usable = ~network.branches.in_service & present[network.from_at] & present[network.to_at]
    rows = np.flatnonzero(usable).tolist()
    if "open_points" in table:
        rows = [] if table.content["open_points"] == [] else _branches(table, "open_points", network, usable)
    for k in (k for k in rows if not usable[k]):
        closed = network.branches.in_service[k]
        cause = (
            "is in service; open it with in_service = false in a [[branch]]" if closed else "ends at an isolated bus"
        )
        table.fail(f"open_points: branch {label(network, 'branch', k)} {cause}")
    return replace(network, _open_points=tuple(rows))


def with_switching(table: Table, model: Model, *, switches: bool) -> tuple[Model, list[str]]:
    """Return the model with what the table says of switching and faults, and notes."""
    network, notes = model.network, list[str]()
    if "open_points" in table and not switches:
        table.fail('open_points needs "switch" among the actions')
    if switches and not network._open_points and ("actions" in table or "switching_h" in table):
        notes.append("The grid has no open point, so switching supplies no bus that an outage cuts off.")
    protection = None
    if "switching_h" in table:
        protection = Protection(_switching_h(table, network), _switchgear(table, network, notes))
        notes.append("Only reliability and compare_options count the time of switching.")
    elif given := [key for key in _OF_FAULTS if key in table]:
        table.fail(f"{given[0]} needs switching_h, the time from a fault until the switching is done")
    changes: dict[str, Any] = {"protection": protection, "customers": _customers(table, network)}
    return replace(model, switches=switches and bool(network._open_points), **changes), notes


def _branches(table: Table, key: str, network: Network, every: Bools) -> list[int]:
    return select(table, key, "branch", network, {"all": every}) if key in table else []


def _switching_h(table: Table, network: Network) -> Floats:
    """Read one time, or a table by the branch that fails, with ``rest`` for the others."""
    if not isinstance(table.content["switching_h"], Mapping):
        return np.full(len(network.branches), table.number("switching_h", least=0))
    given = table.child("switching_h")
    hours = np.full(len(network.branches), given.number("rest", least=0))
    for name in given.content:
        if name != "rest" and (k := locate(given, "branch", name, network)) is not None:
            hours[k] = given.number(name, least=0)
    return hours


def _customers(table: Table, network: Network) -> Floats:
    """Return each bus's customers: one for each load, unless a number or a table by bus says otherwise."""
    known = network._elements
    loads = np.equal(known.table, "load") & known.in_service
    if network._listed_elements is None:
        loads &= known.p_mw > 0
    counts = np.bincount(known.bus[loads], None, len(network.buses)).astype(float)
    # A load that is no element of its own, such as a motor, is a customer too.
    counts[(counts == 0) & (network.buses.pd_mw > 0)] = 1
    if not isinstance(table.content.get("customers"), Mapping):
        return counts * table.number("customers", 1.0, above=0)
    given, named = table.child("customers"), set()
    for name in given.content:
        if (k := locate(given, "bus", name, network)) is not None:
            counts[k] = given.number(name, least=0) + (counts[k] if k in named else 0)
            named.add(k)
    return counts


def _switchgear(table: Table, network: Network, notes: list[str]) -> Ints:
    """Put the study's devices at the end of each branch that is nearer to the source, and assume what is missing."""
    closed, ends = closed_branches(network), np.array([network.from_at, network.to_at])
    gear = np.zeros(ends.shape, np.intp) if network._switchgear is None else network._switchgear.copy()
    graph = sparse.csr_array(
        (np.ones(closed.sum()), tuple(ends[:, closed].astype(np.int32))), (len(network.buses),) * 2
    )
    busbars = network.buses.kind == REFERENCE
    hops = dijkstra(graph, directed=False, indices=np.flatnonzero(busbars), unweighted=True, min_only=True)
    near = hops[ends].argmin(axis=0)
    if not (gear == BREAKER).any() and "breakers" not in table:
        kv, looped = network.buses.base_kv[ends], _in_loops(network, closed)
        transformers = np.flatnonzero(closed & (kv[0] != kv[1]))
        busbars[ends[1 - near[transformers], transformers]] = True
        busbars[ends[:, looped]] = True
        meshed = f", and at both ends of {counted(looped.sum(), 'branch', 'branches')} in loops" * bool(looped.any())
        notes.append(Assumption(f"No breaker is named, so one is taken at the head of each feeder{meshed}."))
    gear[busbars[ends]] = BREAKER
    for key, kind in (("switches", SWITCH), ("fuses", BREAKER), ("breakers", BREAKER)):
        rows = _branches(table, key, network, closed)
        gear[near[rows], rows] = np.maximum(gear[near[rows], rows], kind)
        if dead := [label(network, "branch", k) for k in rows if not closed[k]]:
            table.fail(f"{key}: branch {listed(dead)} is out of service, so it has no end that the source feeds")
    if not table.flag("own_switches", "switches" in table):
        gear = np.maximum(gear, SWITCH)
    return gear


def _in_loops(network: Network, closed: Bools) -> Bools:
    """Mark the closed branches whose loss cuts off no bus. All sources count as one bus."""
    import networkx as nx

    node = np.where(network.buses.kind == REFERENCE, -1, np.arange(len(network.buses)))
    pairs = [frozenset(pair) for pair in zip(node[network.from_at].tolist(), node[network.to_at].tolist(), strict=True)]
    graph = nx.MultiGraph([(min(pair), max(pair)) for pair, live in zip(pairs, closed, strict=True) if live])
    bridges = set(map(frozenset, nx.bridges(graph)))
    return closed & np.array([pair not in bridges for pair in pairs], dtype=bool)
