"""Turn a pandapower network into a `Network`: buses, lines, switches, and what cannot be modelled."""

from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from pfdf._words import Assumption
from pfdf.errors import PfdfError
from pfdf.grid.network import ISOLATED, PQ, REFERENCE, Network
from pfdf.io.formats.attributes import release
from pfdf.io.formats.builder import Builder
from pfdf.io.formats.pandapower import injections
from pfdf.io.formats.pandapower.attributes import ATTRIBUTES, IDLE_TABLES, NEWEST_KNOWN
from pfdf.io.formats.pandapower.controllers import add_controllers
from pfdf.io.formats.pandapower.older_versions import in_todays_terms
from pfdf.io.formats.pandapower.places import add_coordinates, add_switchgear
from pfdf.io.formats.pandapower.tables import Tables, tables_of_json, tables_of_object
from pfdf.io.formats.pandapower.transformers import Transformers, loading_limit
from pfdf.io.formats.parts import Branch, Bus
from pfdf.io.formats.records import Record

_MODELLED = {"bus", "line", "trafo", "trafo3w", "trafo_characteristic_table", "impedance", "switch", *injections.TABLES}
_MODELLED |= {"controller", "characteristic"}
_NO_BEARING_ON_FLOWS = ("bus_geodata", "line_geodata")
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_OPTIONS_FOLLOWED = (
    *("trafo_model", "trafo3w_losses", "switch_rx_ratio", "neglect_open_switch_branches"),
    *("calculate_voltage_angles", "voltage_depend_loads"),
)
_OPTIONS_REFUSED = ("tdpf", "consider_line_temperature", "enforce_p_lims")
_NO_UPPER_LIMIT_PU = 2.0  # What pandapower fills in for a bus without one.


def from_pandapower(net: Mapping[str, Any]) -> Network:
    name = net.get("name")
    source = f'the pandapower network "{name}"' if isinstance(name, str) and name else "the pandapower network"
    return _convert(tables_of_object(net), source)


def from_pandapower_json(text: str, source: str) -> Network:
    return _convert(tables_of_json(text, source), source)


def _convert(tables: Tables, source: str) -> Network:
    tables = in_todays_terms(tables)
    grid = Builder(source, tables.settings().number("sn_mva", positive=True), tables.problems)
    grid.rated_in_current = True
    _refuse_the_rest(tables, grid)
    for bus in tables.records("bus"):
        grid.add_bus(_bus(bus))
    _add_branches(tables, grid)
    injections.add_demand(tables, grid)
    injections.add_units(tables, grid)
    injections.add_costs(tables, grid)
    switches = tables.records("switch")
    joined = [pair for switch in switches if (pair := _bus_switch(switch, grid, tables.options()))]
    open_ends = _open_ends(switches, grid)
    grid.check()
    add_coordinates(tables, grid)
    add_switchgear(switches, grid)
    _disconnect(open_ends, grid, keep_charging=not tables.options().flag("neglect_open_switch_branches"))
    grid.fuse(joined)
    injections.add_voltage_dependence(tables, grid)
    add_controllers(tables, grid)
    _energise(grid)
    _note_unread(tables, grid)
    return grid.network()


def _note_unread(tables: Tables, grid: Builder) -> None:
    """A column that pfdf does not know is the user's own, unless a newer pandapower wrote the network."""
    newer = release(tables.entries.get("version")) > release(NEWEST_KNOWN)
    for table, known in ATTRIBUTES.items():
        running = [record for record in tables.records(table) if record.cells.get("in_service") is not False]
        grid.notes += known.notes(table, running, unknown=Assumption if newer else str)
    branches = {branch.label for branch in grid.branches}
    for switch in tables.records("switch"):
        if switch.has("in_ka") and switch.label not in branches:
            grid.remark("Switches whose in_ka is no limit, since they have no impedance", switch.label)
    if tables.entries.get("profiles"):
        grid.notes.append("SimBench's own table of profiles is unused; give a study the frames of get_absolute_values.")


def _refuse_the_rest(tables: Tables, grid: Builder) -> None:
    """Refuse each element in service of another table. A table with no such elements is only noted."""
    for table, frame in tables.frames.items():
        if table in _MODELLED or table in _NO_BEARING_ON_FLOWS:
            continue
        connected = any(column == "bus" or column.endswith("_bus") for column in frame.columns)
        if refusable := table != "protection" and (connected or "in_service" in frame.columns):
            for record in tables.records(table):
                if record.flag("in_service", True):
                    record.fail(f"pfdf cannot model this {table}; to do without it, set in_service to False")
        grid.remark("Tables that pfdf does not use", table, str if table in IDLE_TABLES or refusable else Assumption)
    options = tables.options()
    for option in options.cells:
        if option in _OPTIONS_REFUSED and options.flag(option):
            options.fail(f"pfdf cannot model {option}")
        elif option not in _OPTIONS_FOLLOWED:
            grid.remark("Entries of user_pf_options that pfdf does not use", option)


def _bus(bus: Record) -> Bus:
    vmax_pu = bus.number("max_vm_pu", np.inf)
    return Bus(
        number=bus.whole("index"),
        base_kv=bus.number("vn_kv", positive=True),
        name=bus.name,
        zone=bus.text("zone").removesuffix(".0"),
        kind=PQ if bus.flag("in_service", True) else ISOLATED,
        vmin_pu=max(bus.number("min_vm_pu", -np.inf), 0.0),
        vmax_pu=np.inf if vmax_pu == _NO_UPPER_LIMIT_PU else vmax_pu,
    )


def _add_branches(tables: Tables, grid: Builder) -> None:
    f_hz, transformers = tables.settings().number("f_hz", positive=True), Transformers(tables, grid)
    grid.branches += [_line(line, grid, f_hz) for line in tables.records("line")]
    if any(line.rating_mva for line in grid.branches):
        grid.notes.append("A line's rating in MVA is its rated current at the nominal voltage of its from bus.")
    grid.branches += [transformers.two_winding(trafo) for trafo in tables.records("trafo")]
    grid.branches += [arm for trafo in tables.records("trafo3w") for arm in transformers.three_winding(trafo)]
    grid.branches += [_impedance(impedance, grid) for impedance in tables.records("impedance")]


def _between(record: Record, start: Bus, end: Bus, **model: Any) -> Branch:
    running = record.flag("in_service", True)
    return Branch(
        label=record.label, from_bus=start.number, to_bus=end.number, name=record.name, in_service=running, **model
    )


def _rating_mva(record: Record, current: str, bus: Bus) -> float:
    rating = np.sqrt(3) * bus.base_kv * record.number(current, np.inf)
    return rating if np.isfinite(rating) else 0.0


def _line(line: Record, grid: Builder, f_hz: float) -> Branch:
    start = grid.bus(line, "from_bus")
    length_km, parallel = line.number("length_km"), line.number("parallel", 1, positive=True)
    base_ohm = start.base_kv**2 / grid.base_mva
    ohm_per_km = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km"))
    siemens_per_km = complex(1e-6 * line.number("g_us_per_km", 0), 2e-9 * np.pi * f_hz * line.number("c_nf_per_km"))
    half = siemens_per_km * (length_km * parallel * base_ohm / 2)
    return _between(
        line,
        start,
        grid.bus(line, "to_bus"),
        impedance=ohm_per_km * (length_km / parallel / base_ohm),
        y_from=half,
        y_to=half,
        rating_mva=_rating_mva(line, "max_i_ka", start) * parallel * line.number("df", 1) * loading_limit(line),
        rated_kv=(start.base_kv, start.base_kv),
    )


def _impedance(record: Record, grid: Builder) -> Branch:
    scale = grid.base_mva / record.number("sn_mva", positive=True)
    forth, back = (complex(record.number(f"r{way}_pu"), record.number(f"x{way}_pu")) for way in ("ft", "tf"))
    if not np.isclose(forth, back, rtol=1e-12, atol=0) and record.flag("in_service", True):
        record.fail("pfdf cannot model an impedance that differs by direction")
    y_from, y_to = (
        (record.number(f"g{end}_pu", 0) + 1j * record.number(f"b{end}_pu", 0)) * (1 / scale) for end in "ft"
    )
    ends = grid.bus(record, "from_bus"), grid.bus(record, "to_bus")
    return _between(record, *ends, impedance=forth * scale, y_from=y_from, y_to=y_to)


def _bus_switch(switch: Record, grid: Builder, options: Record) -> tuple[int, int] | None:
    """Return the buses that a switch fuses. One with an impedance becomes a branch."""
    if switch.text("et") != "b":
        return None
    start, end = grid.bus(switch), grid.bus(switch, "element")
    closed = switch.flag("closed", True) and ISOLATED not in (start.kind, end.kind)
    if (z_ohm := switch.number("z_ohm", 0)) > 0:
        direction = np.exp(1j * np.arctan2(1, options.number("switch_rx_ratio", 2)))
        impedance = direction * z_ohm * grid.base_mva / start.base_kv**2
        branch = _between(switch, start, end, impedance=impedance, rating_mva=_rating_mva(switch, "in_ka", start))
        branch.in_service = closed
        grid.branches.append(branch)
        return None
    if closed and start.base_kv != end.base_kv and -1 not in (start.number, end.number):
        switch.fail(f"it joins a bus of {start.base_kv:g} kV to one of {end.base_kv:g} kV")
    return (start.number, end.number) if closed else None


def _open_ends(switches: list[Record], grid: Builder) -> set[tuple[str, int]]:
    """Return the label and the bus of each end of a branch that is switched off, or at a bus out of service."""
    ends, found = {}, set()
    for branch in grid.branches:
        for bus in (branch.from_bus, branch.to_bus):
            ends[".".join(branch.label.split(".")[:2]), bus] = branch.label
            if branch.label.startswith("line.") and bus in grid.buses and grid.buses[bus].kind == ISOLATED:
                found.add((branch.label, bus))
    for switch in switches:
        kind = switch.text("et")
        if kind not in (*_SWITCHED, "b"):
            switch.fail(f'et is "{kind}", and must be b, l, t or t3')
        elif kind != "b" and not switch.flag("closed", True):
            element, bus = f"{_SWITCHED[kind]}.{switch.whole('element')}", grid.bus(switch).number
            if (element, bus) in ends:
                found.add((ends[element, bus], bus))
            else:
                switch.fail(f"there is no {element} at bus {bus}")
    return found


def _disconnect(open_ends: set[tuple[str, int]], grid: Builder, *, keep_charging: bool) -> None:
    for branch in grid.branches:
        opened = [(branch.label, bus) in open_ends for bus in (branch.from_bus, branch.to_bus)]
        if branch.in_service and any(opened):
            branch.in_service = False
            if keep_charging and not all(opened):
                grid.open_end(branch, from_end=opened[0])


def _energise(grid: Builder) -> None:
    """Walk out from the slack buses, to start each bus at its transformers' phase shift and isolate the rest."""
    neighbours = defaultdict(list)
    for branch in grid.branches:
        if branch.in_service:
            start, end = grid.kept(branch.from_bus), grid.kept(branch.to_bus)
            neighbours[start.number].append((end, -branch.shift_deg))
            neighbours[end.number].append((start, branch.shift_deg))
    queue = deque(bus for bus in grid.buses.values() if bus.kind == REFERENCE)
    if not queue:
        raise PfdfError(f"{grid.source}: there is no ext_grid in service, and no gen with slack=True")
    reached = {bus.number for bus in queue}
    while queue:
        bus = queue.popleft()
        for other, shift_deg in neighbours[bus.number]:
            if other.number not in reached and other.kind != ISOLATED:
                other.va_deg = bus.va_deg + shift_deg
                reached.add(other.number)
                queue.append(other)
    for number in grid.buses.keys() - reached:
        grid.buses[number].kind = ISOLATED
