"""Turn a PSS/E case into a `Network`: buses, loads, shunts, generators, lines and switches."""

from collections.abc import Iterator

import numpy as np

from pfdf._words import listed
from pfdf.errors import PfdfError
from pfdf.grid.equipment import SwitchedShunt
from pfdf.grid.network import ISOLATED, PQ, PV, REFERENCE, Network
from pfdf.io.formats.builder import Builder
from pfdf.io.formats.parts import MOST_POSITIONS, Branch, Bus, Unit
from pfdf.io.formats.psse import converters
from pfdf.io.formats.psse.attributes import ATTRIBUTES, IDLE_TABLES
from pfdf.io.formats.psse.fields import NOT_FOLLOWED, bus_of, controlled_bus, is_on, ratings, regulate
from pfdf.io.formats.psse.sections import SECTIONS
from pfdf.io.formats.psse.substations import split_buses
from pfdf.io.formats.psse.tables import Case, case_of_raw, case_of_rawx
from pfdf.io.formats.psse.transformers import Transformers
from pfdf.io.formats.records import Record

_UNUSED = ("general", "msline", "iatrans", "owner")
_LOAD_PARTS = (("pl", "ql"), ("ip", "iq"), ("yp", "yq"))
_MOST_STEPS_IN_BLOCK = 99  # The format allows 9.
_NO_LIMIT = 9999.0  # The format's default for a generator's limits.


def from_raw(text: str, source: str) -> Network:
    return _convert(case_of_raw(text, source), source)


def from_rawx(text: str, source: str) -> Network:
    return _convert(case_of_rawx(text, source), source)


def _convert(case: Case, source: str) -> Network:
    tables = case.tables
    header = next(iter(tables["caseid"]), Record("caseid", {}, case.problems))
    if header.number("ic", 0):
        if not (any(bus.cells.get("ide") == REFERENCE for bus in tables["bus"]) and tables["generator"]):
            cause = "IC is not 0 and there is no swing bus with a machine, so this is a change to another case"
            raise PfdfError(f"{source}, {header.label}: {cause}")
        case.notes.append(
            "IC is not 0, which marks a change to another case. It has a swing bus, and is read as whole."
        )
    grid = Builder(source, header.number("sbase", 100, positive=True), case.problems)
    grid.rated_in_current = bool(header.number("nxfrat", 0) > 0)
    unused = [name.lower() for name, table in SECTIONS.items() if table in _UNUSED and tables[table]]
    grid.notes += case.notes + ([f"Sections that pfdf does not use: {listed(unused)}."] if unused else [])
    _refuse_the_rest(case)
    for bus in tables["bus"]:
        _add_bus(bus, grid)
    _name_regions(case, grid)
    split_buses(case, grid)
    _add_loads([load for _, load in _present(tables["load"], grid, "ibus") if is_on(load)], grid)
    for _, shunt in _present(tables["fixshunt"], grid, "ibus"):
        bus_of(shunt, grid).shunt_mva += complex(shunt.number("gl", 0), shunt.number("bl", 0)) * is_on(shunt)
    for row, shunt in _present(tables["swshunt"], grid, "ibus"):
        if is_on(shunt):
            _add_switched_shunt(shunt, f"shunt.{row}", grid)
    grid.units += [_unit(unit, str(row), grid) for row, unit in _present(tables["generator"], grid, "ibus")]
    _add_branches(case, grid, transformers_in_current=bool(header.number("xfrrat", 0) > 0))
    for row, line in _present(tables["twotermdc"], grid, "ipr", "ipi", status="mdc"):
        converters.add_two_terminal_line(line, f"dcline.{row}", grid)
    for row, line in _present(tables["vscdc"], grid, "ibus1", "ibus2", status="mdc"):
        converters.add_vsc_line(line, f"vsc.{row}", grid)
    for row, device in _present(tables["facts"], grid, "ibus", "jbus", status="mode"):
        converters.add_facts_device(device, f"facts.{row}", grid)
    grid.release_fixed_buses()
    _note_unread(case, grid)
    return grid.network()


def _note_unread(case: Case, grid: Builder) -> None:
    for table, records in case.tables.items():
        if table in ATTRIBUTES:
            running = [record for record in records if record.cells.get("stat") != 0]
            grid.notes += ATTRIBUTES[table].notes(f"{table} records", running)
        elif records and table not in IDLE_TABLES:
            grid.remark("Tables that pfdf does not know, and leaves out", table[:40])


def _refuse_the_rest(case: Case) -> None:
    for table, status, what in (
        ("ntermdc", "mdc", "multi-terminal DC line"),
        ("gne", "stat", "GNE device"),
        ("indmach", "stat", "induction machine"),
    ):
        for record in case.tables[table]:
            if is_on(record, status):
                record.fail(f"pfdf cannot model this {what}; to do without it, take it out of the case")


def _present(records: list[Record], grid: Builder, *ends: str, status: str = "stat") -> Iterator[tuple[int, Record]]:
    """Yield each record with its row from 1, but for dead equipment at a bus that the file lacks."""
    for row, record in enumerate(records, 1):
        numbers = [abs(record.number(end, 0)) for end in ends]
        missing = [f"{number:.0f}" for number in numbers if number and number not in grid.buses]
        isolated = all(grid.buses[int(number)].kind == ISOLATED for number in numbers if number in grid.buses)
        if missing and (not is_on(record, status) or (isolated and len(missing) < np.count_nonzero(numbers))):
            grid.remark("Dead equipment at a bus that the file lacks, left out", f"{record.label} (bus {missing[0]})")
        else:
            yield row, record


def _add_bus(record: Record, grid: Builder) -> None:
    number, kind = record.whole("ibus"), record.number("ide", PQ)
    if kind not in (PQ, PV, REFERENCE, ISOLATED):
        record.fail(f"bus {number} has the type {kind:g}, and not 1, 2, 3 or 4")
    if number in grid.buses and number >= 0:
        record.fail(f"bus {number} is in the bus section already")
        return
    for emergency, normal, default in (("evhi", "nvhi", 1.1), ("evlo", "nvlo", 0.9)):
        if record.cells.get(emergency) not in (None, default, record.cells.get(normal)):
            grid.remark("Buses whose emergency band (EVHI, EVLO) is unused, in favour of the normal one", number)
    grid.add_bus(
        Bus(
            number=number,
            name=record.name,
            area=record.text("area").removesuffix(".0"),
            zone=record.text("zone").removesuffix(".0"),
            kind=int(np.clip(kind, PQ, ISOLATED)),
            base_kv=record.number("baskv", 0),
            shunt_mva=complex(record.number("gl", 0), record.number("bl", 0)),
            vm_pu=record.number("vm", 1),
            va_deg=record.number("va", 0),
            vmin_pu=record.number("nvlo", 0.9),
            vmax_pu=record.limit("nvhi", 1.1),
        )
    )


def _name_regions(case: Case, grid: Builder) -> None:
    for table, key in (("area", "arname"), ("zone", "zoname")):
        names = {row.text(f"i{table}").removesuffix(".0"): row.text(key).strip() for row in case.tables[table]}
        for bus in grid.buses.values():
            setattr(bus, table, names.get(getattr(bus, table)) or getattr(bus, table))


def _add_loads(loads: list[Record], grid: Builder) -> None:
    """Add up each bus's constant power, current and admittance. YQ is positive for a capacitor, unlike QL and IQ."""
    parts: dict[int, np.ndarray] = {}
    for load in loads:
        bus = bus_of(load, grid)
        power, current, admittance = (complex(load.number(p, 0), load.number(q, 0)) for p, q in _LOAD_PARTS)
        if load.number("dgenm", 0):
            power -= complex(load.number("dgenp", 0), load.number("dgenq", 0))
            grid.remark("Buses whose load is net of distributed generation", bus.number)
        if not load.number("scale", 1):
            grid.remark("Buses with a fixed load (SCALE = 0), which a study scales with the rest", bus.number)
        parts[bus.number] = parts.get(bus.number, 0) + np.array([power, current, admittance.conjugate()])
    parts.pop(-1, None)
    for number, (power, current, impedance) in parts.items():
        bus, total = grid.buses[number], power + current + impedance
        if not current:
            bus.demand_mva, bus.shunt_mva = power, bus.shunt_mva + impedance.conjugate()
            if impedance:
                grid.remark(
                    "Buses whose constant-admittance load (YP, YQ) is a shunt, which a study does not vary", number
                )
            continue
        bus.demand_mva, bus.current_share, bus.impedance_share = total, _share(current, total), _share(impedance, total)
        if not np.isfinite(bus.current_share + bus.impedance_share):
            grid.problems.append(f"bus {number}: its load's constant power, current and admittance cancel at 1 p.u.")


def _share(part: complex, total: complex) -> complex:
    return complex(part.real and part.real / total.real, part.imag and part.imag / total.imag)


def _add_switched_shunt(shunt: Record, label: str, grid: Builder) -> None:
    bus, saved, mode = bus_of(shunt, grid), shunt.number("binit", 0), shunt.number("modsw", 1)
    bus.shunt_mva += 1j * saved
    low, high, steps = shunt.number("vswlo", 1), shunt.number("vswhi", 1), _shunt_steps(shunt)
    follows_voltage = mode in (0, 1, 2) and 0 < low <= high
    if mode and not follows_voltage:
        grid.remark(NOT_FOLLOWED, f"switched shunt at bus {bus.number}")
    if follows_voltage and len(steps) > 1 and grid.has_room(len(steps), label):
        grid.shunts.append(
            SwitchedShunt(
                label=label,
                enabled=bool(mode),
                bus=bus.number,
                controlled_bus=(controlled_bus(shunt, "swreg", grid) or bus).number,
                vmin_pu=float(low),
                vmax_pu=float(high),
                discrete=bool(mode != 2),
                steps_mva=1j * steps,
                saved_mva=complex(0, saved),
                after_taps=True,
            )
        )


def _shunt_steps(shunt: Record) -> np.ndarray:
    """Return the Mvar of each setting. Reactors or capacitors come on in their order, or with ADJM in any mix."""
    blocks: list[float] = []
    for k in range(1, 9):
        count, mvar = int(np.clip(shunt.number(f"n{k}", 0), 0, _MOST_STEPS_IN_BLOCK)), shunt.number(f"b{k}", 0)
        if not (count and mvar):
            break
        blocks += [mvar] * count * is_on(shunt, f"s{k}")
    mixes = np.zeros(1)
    if shunt.number("adjm", 0):
        for mvar in blocks:
            mixes = np.union1d(mixes, (mixes + mvar).round(6)) if len(mixes) < MOST_POSITIONS / 2 else mixes
    in_order = [np.cumsum([mvar for mvar in blocks if mvar * sign > 0]) for sign in (-1, 1)]
    return np.unique(np.concatenate([mixes, *in_order]).round(6))


def _unit(record: Record, label: str, grid: Builder) -> Unit:
    bus = bus_of(record, grid)
    unit = Unit(
        label=label,
        bus=bus.number,
        name="" if (name := record.text("machid").strip()).isdecimal() else name,  # A number would pass for a row.
        in_service=is_on(record),
        pg_mw=record.number("pg", 0),
        qg_mvar=record.number("qg", 0),
        pmin_mw=record.limit("pb", -_NO_LIMIT),
        pmax_mw=record.limit("pt", _NO_LIMIT),
        qmin_mvar=record.limit("qb", -_NO_LIMIT),
        qmax_mvar=record.limit("qt", _NO_LIMIT),
        vg_pu=record.number("vs", 1),
    )
    if (mode := record.number("wmod", 0)) in (2, 3):  # A wind machine, whose power factor sets its reactive power.
        power_factor = record.number("wpf", 1)
        mvar_per_mw = np.sqrt(1 - power_factor**2) / power_factor
        q_mvar = unit.pg_mw * mvar_per_mw
        unit.qmin_mvar, unit.qmax_mvar = -abs(q_mvar), abs(q_mvar)
        if mode == 3:
            unit.qg_mvar, unit.vg_pu, unit.mvar_per_mw = q_mvar, None, mvar_per_mw
        elif unit.in_service:
            grid.remark("Wind machines (WMOD = 2) whose reactive limits stay those of the saved output", label)
    elif mode == 4:  # An infeed machine.
        unit.vg_pu = None
    if bus.kind == PV and unit.qmin_mvar == unit.qmax_mvar and unit.vg_pu:
        unit.qg_mvar, unit.vg_pu = unit.qmax_mvar, None
        if unit.in_service:
            grid.remark("Machines with no reactive range, which give that Q and hold no voltage", label, str)
    if bus.kind == PQ and unit.in_service:
        grid.remark("Machines at a bus of type 1, which give their PG and QG; PSS/E itself may leave them out", label)
    regulate(unit, controlled_bus(record, "ireg", grid), record.number("rmpct", 100), grid)
    return unit


def _add_branches(case: Case, grid: Builder, *, transformers_in_current: bool) -> None:
    """Add the lines and the two-winding transformers, which share one count, and then the rest."""
    lines, transformers = case.tables["acline"], Transformers(case, grid)
    grid.branches += [_line(line, str(row), grid) for row, line in _present(lines, grid, "ibus", "jbus")]
    first_transformer = len(grid.branches)
    pairs, stars = ([t for t in case.tables["transformer"] if bool(t.number("kbus", 0)) == k] for k in (False, True))
    for row, trafo in _present(pairs, grid, "ibus", "jbus"):
        grid.branches.append(transformers.two_winding(trafo, str(len(lines) + row)))
    for row, trafo in _present(stars, grid, "ibus", "jbus", "kbus"):
        grid.branches += transformers.three_winding(trafo, f"trafo3w.{row}")
    for branch in grid.branches[first_transformer:]:
        branch.in_current = transformers_in_current
    switches = _present(case.tables["sysswd"], grid, "ibus", "jbus")
    grid.branches += [_line(switch, f"switch.{row}", grid) for row, switch in switches]


def _line(line: Record, label: str, grid: Builder) -> Branch:
    charging = 0.5j * line.number("bpu", 0)
    return Branch(
        label=label,
        from_bus=bus_of(line, grid).number,
        to_bus=bus_of(line, grid, "jbus").number,
        name=line.name,
        in_service=is_on(line),
        impedance=complex(line.number("rpu", 0), line.number("xpu", 0 if label.startswith("switch") else None)),
        y_from=charging + complex(line.number("gi", 0), line.number("bi", 0)),
        y_to=charging + complex(line.number("gj", 0), line.number("bj", 0)),
        **ratings(line, "rate"),
    )
