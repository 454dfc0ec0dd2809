"""Turn powerio's reading of a RAW file into a `Network`."""

import json
import re
from typing import Any

import numpy as np

from pfdf.errors import PfdfError, raise_problems
from pfdf.grid.network import ISOLATED, PQ, PV, REFERENCE, Network
from pfdf.io.formats.builder import Builder
from pfdf.io.formats.parts import Branch, Bus, Unit
from pfdf.io.formats.psse.sections import RawFile, split_raw
from pfdf.io.formats.records import Record

_KINDS = {"PQ": PQ, "PV": PV, "REF": REFERENCE, "ISOLATED": ISOLATED}
_HARMLESS = ("RETAINED_SOURCE_ONLY", "VALUE_DEFAULTED")
_FROZEN = "Controls that are held at the setting in the file"


def from_raw(text: str, source: str) -> Network:
    raw = split_raw(text, source)
    case = _parsed(raw, source)
    problems: list[str] = []

    def records(table: str, label: str) -> list[Record]:
        """Flatten each element, with what powerio keeps of the format's own fields."""
        rows = [row.get("value", row) for row in case[table]]
        return [
            Record(label.format(k, **row), row | row.get("extras", {}) | details.get(row.get("uid"), {}), problems)
            for k, row in enumerate(rows, 1)
        ]

    metadata = (case.get("detailed_connectivity") or {}).get("component_metadata", [])
    details = {entry["component"]["local_id"]: entry["properties"] for entry in metadata}
    grid = Builder(source, Record("the header", case, problems).number("base_mva", positive=True), problems)
    grid.notes += raw.unused()
    for bus in records("buses", "bus {id}"):
        grid.add_bus(_bus(bus))
    for load in records("loads", "load at bus {bus}"):
        _add_load(load, grid)
    for shunt in records("shunts", "shunt at bus {bus}"):
        _add_shunt(shunt, grid)
    grid.units += [_unit(unit, grid) for unit in records("generators", "generator {}")]
    _release_fixed_buses(grid)
    grid.branches += [_branch(branch, grid) for branch in records("branches", "branch {}")]
    grid.branches += [arm for trafo in records("transformers_3w", "trafo3w.{}") for arm in _star(trafo, grid)]
    grid.branches += [_switch(switch, grid) for switch in records("switches", "switch.{}")]
    return grid.network()


def _parsed(raw: RawFile, source: str) -> dict[str, Any]:
    """Return powerio's document of the case, which holds more than its Python tables do."""
    try:
        import powerio
    except ImportError:
        raise PfdfError(f'{source}: reading PSS/E RAW needs an extra: pip install "pfdf[psse]"') from None
    try:
        module = powerio.parse(raw.text().encode(), format="psse")
        case = json.loads(str(powerio.serialize(module).text))["value"]["data"]
    except powerio.PowerIOError as error:
        cause = str(error).partition(": ")[2].removeprefix("PSS/E .raw read error: ")
        quoted = re.search(r'"([^"]+)"', cause)
        number = quoted and raw.line_of(quoted[1])
        raise PfdfError(f"{source}{f', line {number}' if number else ''}: {cause}") from None
    # Any other finding tells of a value that powerio guessed or dropped.
    raise_problems(source, [found.message for found in module.diagnostics if not found.code.endswith(_HARMLESS)])
    return case


def _bus(bus: Record) -> Bus:
    return Bus(
        number=bus.whole("id"),
        name=bus.name,
        kind=_KINDS[bus.text("kind")],
        base_kv=bus.number("base_kv"),
        vm_pu=bus.number("vm"),
        va_deg=bus.number("va"),
        vmin_pu=bus.number("vmin"),
        vmax_pu=bus.number("vmax"),
    )


def _add_load(load: Record, grid: Builder) -> None:
    if not load.flag("in_service"):
        return
    bus = grid.bus(load)
    if load.number("psse_ip", 0) or load.number("psse_iq", 0):
        load.fail("pfdf cannot model a constant-current load (IP, IQ); convert it to constant power")
    if admittance := complex(load.number("psse_yp", 0), load.number("psse_yq", 0)):
        bus.shunt_mva += admittance
        grid.remark("Buses whose constant-admittance load (YP, YQ) is a shunt, which a study does not vary", bus.number)
    bus.demand_mva += complex(load.number("psse_pl", load.number("p")), load.number("psse_ql", load.number("q")))
    if load.number("psse_flagstatus", 0):
        bus.demand_mva -= complex(load.number("psse_pdgen", 0), load.number("psse_qdgen", 0))
        grid.remark("Buses whose load is net of distributed generation", bus.number)


def _add_shunt(shunt: Record, grid: Builder) -> None:
    if shunt.flag("in_service"):
        grid.bus(shunt).shunt_mva += complex(shunt.number("g"), shunt.number("b"))
        if shunt.has("control") and shunt.cells["control"]["mode"] != "locked":
            grid.remark(_FROZEN, f"switched {shunt.label}")


def _unit(record: Record, grid: Builder) -> Unit:
    bus = grid.bus(record)
    unit = Unit(
        label=record.label.removeprefix("generator "),
        bus=bus.number,
        name=record.text("psse_eqid"),
        in_service=record.flag("in_service"),
        pg_mw=record.number("pg"),
        qg_mvar=record.number("qg"),
        pmin_mw=record.number("pmin"),
        pmax_mw=record.number("pmax"),
        qmin_mvar=record.number("qmin"),
        qmax_mvar=record.number("qmax"),
        vg_pu=record.number("vg"),
    )
    if unit.in_service and record.number("regulated_bus", bus.number) != bus.number:
        unit.vg_pu = bus.vm_pu
        grid.remark("Generators that regulate another bus, and here hold their own at its saved voltage", unit.label)
    if record.text("psse_wmod") in ("2", "3"):  # A wind machine, whose power factor sets its reactive power.
        power_factor = np.float64(record.text("psse_wpf") or 1)
        q_mvar = unit.pg_mw * np.sqrt(1 - power_factor**2) / power_factor
        unit.qmin_mvar, unit.qmax_mvar = -abs(q_mvar), abs(q_mvar)
        if record.text("psse_wmod") == "3":
            unit.qg_mvar, unit.vg_pu = q_mvar, None
    return unit


def _release_fixed_buses(grid: Builder) -> None:
    """Make a load bus of each PV bus whose running units all have a fixed reactive power."""
    running = [unit for unit in grid.units if unit.in_service and unit.bus in grid.buses]
    for number in {unit.bus for unit in running} - {unit.bus for unit in running if unit.vg_pu is not None}:
        if grid.buses[number].kind == PV:
            grid.buses[number].kind = PQ


def _branch(record: Record, grid: Builder) -> Branch:
    half = {"b_fr": record.number("b") / 2, "b_to": record.number("b") / 2}
    ends = Record(record.label, record.cells.get("charging") or half, record.problems)
    branch = Branch(
        label=record.label.removeprefix("branch "),
        from_bus=grid.bus(record, "from").number,
        to_bus=grid.bus(record, "to").number,
        name=record.name,
        in_service=record.flag("in_service"),
        impedance=complex(record.number("r"), record.number("x")),
        y_from=complex(ends.number("g_fr", 0), ends.number("b_fr")),
        y_to=complex(ends.number("g_to", 0), ends.number("b_to")),
        tap=record.number("tap") or 1.0,
        shift_deg=record.number("shift"),
        rating_mva=record.number("rate_a"),
    )
    return _at_its_tap(branch, record, record.cells.get("impedance_correction"), grid)


def _at_its_tap(branch: Branch, winding: Record, correction: dict[str, Any] | None, grid: Builder) -> Branch:
    """Scale a winding's impedance by its correction table, and note a tap that would move in PSS/E."""
    if winding.has("control") and winding.cells["control"].get("enabled") and branch.in_service:
        grid.remark(_FROZEN, f"tap of branch {branch.label}")
    if correction:
        points = sorted((p["value"], p["factor_re"], p["factor_im"]) for p in correction["points"])
        values, real, imaginary = np.array(points, dtype=float).T
        position = branch.tap if correction["variable"] == "ratio" else branch.shift_deg
        branch.impedance *= np.interp(position, values, real + 1j * imaginary)
    return branch


def _star(trafo: Record, grid: Builder) -> list[Branch]:
    """Return the three arms of a three-winding transformer, each from its bus to the star point."""
    star = grid.inner_bus(f"star point of {trafo.label}", 0.0)
    star.vm_pu, star.va_deg = trafo.number("star_vm"), trafo.number("star_va")
    pairs = [Record(trafo.label, pair, trafo.problems) for pair in trafo.cells["z"]]
    between = np.array([complex(pair.number("r"), pair.number("x")) for pair in pairs])
    running = [trafo.flag("in_service") and on for on in trafo.cells.get("winding_in_service", [True] * 3)]
    star.kind = PQ if any(running) else ISOLATED
    arms = []
    for k, cells in enumerate(trafo.cells["windings"]):
        winding = Record(f"{trafo.label}.{k + 1}", cells, trafo.problems)
        tap = winding.number("tap", positive=True)
        arm = Branch(
            label=winding.label,
            from_bus=grid.bus(winding).number,
            to_bus=star.number,
            name=trafo.name,
            in_service=running[k],
            impedance=between.sum() / 2 - between[(k + 1) % 3],
            y_from=0j if k else complex(trafo.number("mag_g"), trafo.number("mag_b")) * tap**2,
            tap=tap,
            shift_deg=winding.number("shift"),
            rating_mva=winding.number("rate_a"),
        )
        arms.append(_at_its_tap(arm, winding, trafo.cells.get("impedance_correction", [None] * 3)[k], grid))
    return arms


def _switch(switch: Record, grid: Builder) -> Branch:
    return Branch(
        label=switch.label,
        from_bus=grid.bus(switch, "from").number,
        to_bus=grid.bus(switch, "to").number,
        name=switch.text("psse_name").strip(),
        in_service=switch.flag("closed"),
        impedance=1j * switch.number("psse_xpu", 0),
        rating_mva=switch.number("thermal_rating", 0),
    )
