"""PSS/E's substations of nodes and switches. They matter to a flow where open switches cut a bus in parts."""

from collections import defaultdict
from dataclasses import replace

from pfdf.grid.network import PQ, PV, REFERENCE
from pfdf.io.formats.builder import Builder
from pfdf.io.formats.psse.fields import is_on
from pfdf.io.formats.psse.tables import Case
from pfdf.io.formats.records import Record

# By a terminal's type: the tables of such equipment, each with its fields for its identifier and its buses.
_EQUIPMENT = {
    "L": [("load", "loadid", "ibus")],
    "F": [("fixshunt", "shntid", "ibus")],
    "M": [("generator", "machid", "ibus")],
    "S": [("swshunt", "shntid", "ibus")],
    "B": [("acline", "ckt", "ibus jbus"), ("sysswd", "ckt", "ibus jbus")],
    "2": [("transformer", "ckt", "ibus jbus kbus")],
    "3": [("transformer", "ckt", "ibus jbus kbus")],
    "D": [("twotermdc", "name", "ipr ipi")],
    "V": [("vscdc", "name", "ibus1 ibus2")],
    "A": [("facts", "name", "ibus jbus")],
}
_Node = tuple[float, float]


def split_buses(case: Case, grid: Builder) -> None:
    """Give each part of a bus that is cut off from its largest part a bus of its own, and move its equipment there."""
    if all(map(is_on, case.tables["subswd"] + case.tables["subnode"])):
        return
    part_of, equipment = _parts(case), _equipment(case)
    terminals: dict[float, dict[_Node, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for terminal in case.tables["subterm"]:
        node = _node(terminal, "inode")
        terminals[terminal.number("ibus")][part_of.get(node, node)].append(terminal)
    for number, parts in terminals.items():
        if number not in grid.buses or len(parts) == 1:
            continue
        whole = grid.buses[int(number)]
        units = {node: any(_kind(terminal) == "M" for terminal in part) for node, part in parts.items()}
        for node in sorted(parts, key=lambda node: (whole.kind != REFERENCE or not units[node], -len(parts[node])))[1:]:
            added = grid.inner_bus(f"{whole.name} node {node[1]:g}", whole.base_kv)
            kind = (PV if units[node] else PQ) if whole.kind in (PV, REFERENCE) else whole.kind
            grid.buses[added.number] = replace(whole, number=added.number, name=added.name, kind=kind, shunt_mva=0j)
            grid.remark("Buses split by open substation switches", f"{added.number} from {whole.number}")
            for terminal in parts[node]:
                _move(terminal, added.number, equipment, case)


def _node(record: Record, key: str) -> _Node:
    return record.number("isub"), record.number(key)


def _kind(terminal: Record) -> str:
    return terminal.text("type").strip().upper()


def _parts(case: Case) -> dict[_Node, _Node]:
    """Return for each node the first of those that closed switches join it to."""
    import networkx as nx

    dead = {_node(node, "inode") for node in case.tables["subnode"] if not is_on(node)}
    closed = [(_node(switch, "inode"), _node(switch, "jnode")) for switch in case.tables["subswd"] if is_on(switch)]
    groups = nx.connected_components(nx.Graph([pair for pair in closed if dead.isdisjoint(pair)]))
    return {node: first for group in groups for first in [min(group)] for node in group}


def _key(kind: str, identifier: str, bus: float, others: list[float]) -> tuple[object, ...]:
    return kind, identifier.strip() or "1", bus, *(sorted(filter(None, others)) if kind in "B23" else ())


def _equipment(case: Case) -> dict[tuple[object, ...], tuple[str, int, str]]:
    """Return the table, the row and the bus field of each terminal."""
    found = {}
    for kind, tables in _EQUIPMENT.items():
        for table, identifier, fields in tables:
            for row, record in enumerate(case.tables[table]):
                buses = {field: abs(record.number(field, 0)) for field in fields.split()}
                for field, bus in buses.items():
                    others = [other for key, other in buses.items() if key != field]
                    found[_key(kind, record.text(identifier), bus, others)] = table, row, field
    return found


def _move(terminal: Record, bus: int, equipment: dict[tuple[object, ...], tuple[str, int, str]], case: Case) -> None:
    others = [terminal.number(key, 0) for key in ("jbus", "kbus")]
    place = equipment.get(_key(_kind(terminal), terminal.text("eqid"), terminal.number("ibus"), others))
    if place is None:
        terminal.fail("this terminal is cut off from its bus, but names no equipment that pfdf finds there")
        return
    table, row, field = place
    record = case.tables[table][row]
    case.tables[table][row] = replace(record, cells={**record.cells, field: bus})
