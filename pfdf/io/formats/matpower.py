"""Turn a MATPOWER case, from a ``.m`` file, a ``.mat`` file or a PYPOWER dictionary, into a network.

The case may be of format 1 or 2, and a `.mat` file saved with `-v6` or `-v7`. `bus_name`, `gen_name` and `branch_name`
give names. `RATE_A` is the rating, and 0 means no limit.

Many case files convert ohms or kW in code after their tables, so pfdf evaluates the whole file with an interpreter of
its own, which cannot reach files, the network or Python. It understands the following, and refuses any other statement
by its line number. Run a file that needs more in MATLAB or Octave, and save the result with `savecase`.

- **Layout:** a function or a script, `%` and `%{ ... %}` comments, and `...`.
- **Values:** real numbers, `Inf`, `NaN`, `pi`, `eps`, `true`, `false`, texts, matrices, cell arrays and structs.
- **Operators:** `+ - .* ./ .^ '`, ranges, comparisons, `~ & | && ||`, and `* / ^` where they act element by element.
- **Indices:** numbers, ranges, masks, `:` and `end`, to read, assign, append and delete.
- **Statements:** assignment, `if`, `for`, `return`, `clear` and `clc`.
- **Column names:** `define_constants`, `idx_bus`, `idx_gen`, `idx_brch`, `idx_cost` and `idx_dcline`.
- **Functions:** abs, sqrt, exp, log, log10, sin, cos, tan, asin, acos, atan, deg2rad, rad2deg, sign, round, floor,
  ceil, isinf, isnan, isfinite, sum, min, max, any, all, find, zeros, ones, size, numel, length, isempty and struct.

Each row of `dcline` becomes two fixed generators after the others, such as `dcline.1.from` and `dcline.1.to`. They
carry `PF` less the losses, and hold the voltages `VF` and `VT`. At a bus whose own units hold the voltage, the units'
set point wins. MATPOWER differs in both points: it ignores DC lines until `toggle_dcline`, and then lets them win.

Three-phase tables, DC grids, and the `storage` and `switch` tables of PowerModels are refused. Start-up costs, costs of
reactive power, ramp rates and fuel types are ignored. Angle limits, capability curves, participation factors and any
other field are listed in the notes.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf._words import Assumption, DispatchAssumption, listed
from pfdf.errors import PfdfError, raise_problems
from pfdf.grid.equipment import Cost
from pfdf.grid.network import ISOLATED, PQ, PV, REFERENCE, Branches, Buses, Generators, Network
from pfdf.io.formats.attributes import Attributes
from pfdf.io.formats.checks import checked, emergency_ratings, is_bus_number
from pfdf.io.formats.matlab.functions import COLUMNS, DC_LINE_COLUMNS
from pfdf.io.formats.records import Record

_Table = dict[str, Floats]


def _first(function: str, start: int, count: int) -> list[str]:
    return list(COLUMNS[function])[start : start + count]


# The leading columns of each table. Later ones hold results or serve optimal power flow.
_TABLES = {
    "bus": _first("idx_bus", 4, 13),
    "gen": _first("idx_gen", 0, 10),
    "branch": _first("idx_brch", 0, 11),
    "dcline": list(DC_LINE_COLUMNS),
}
# What pfdf makes of the later columns. Those of the buses hold only results.
LATER_COLUMNS = {
    "gen": Attributes(
        idle="RAMP_AGC RAMP_10 RAMP_30 RAMP_Q MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
        of_flow=dict.fromkeys(("PC1", "PC2", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX"), 0),
        of_dispatch={"APF": 0},
    ),
    "branch": Attributes(
        idle="PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
        of_flow={"ANGMIN": (0, -90, -180, -360), "ANGMAX": (0, 90, 180, 360)},
    ),
}
_REGIONS = {"area": "BUS_AREA", "zone": "ZONE"}
_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_USED = {*_TABLES, "baseMVA", "version", "bus_name", "gen_name", "branch_name", "branch_g", "gencost"}
_NO_BEARING_ON_FLOWS = {"dclinecost", "areas", "gentype", "genfuel"}
_NOT_MODELLED = {
    "three-phase elements": "bus3p buslink gen3p load3p line3p xfmr3p shunt3p",
    "a DC grid": "busdc convdc branchdc dcbus dcconv dcbranch bus_dc branch_dc vsc",
    "FACTS devices": "svc ssc tcsc",
    "asymmetric branches": "branch_r_asym branch_x_asym branch_g_asym branch_b_asym",
    "elements of PowerModels": "storage switch",
}


def from_variables(variables: Mapping[str, Any], source: str) -> Network:
    """Find the case among a file's variables: one struct, or the loose tables of MATPOWER's first format."""
    cases = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1 and "mpc" not in cases:
        raise PfdfError(f"{source}: there are several cases ({listed(cases)}); keep one, or name it mpc")
    if not cases:
        structs = (value for value in variables.values() if isinstance(value, dict) and "bus" not in variables)
        return from_case(next(structs, variables), source)
    name = "mpc" if "mpc" in cases else cases[0]
    others = [other for other in cases if other != name]
    return from_case(variables[name], source, [f"Other cases, left unused: {listed(others)}."] if others else [])


def from_case(case: Mapping[str, Any], source: str, notes: list[str] | None = None) -> Network:
    """Convert a case. Its DC lines follow the generators, as one fixed unit at each end."""
    if missing := [field for field in _REQUIRED if field not in case]:
        found = f"it holds {listed(list(case))}" if case else "it holds nothing"
        raise PfdfError(f"{source}: not a complete MATPOWER case, since it lacks {listed(missing)}; {found}")
    reader = _Reader(case, notes or [])
    bus, gen, branch, dcline = (reader.table(name) for name in _TABLES)
    base_mva = reader.column("baseMVA", 1)[0]
    raise_problems(source, reader.problems)
    reader.problems += _not_modelled(case)
    buses = reader.buses(bus)
    network = Network(
        source=source,
        base_mva=float(base_mva),
        buses=buses,
        generators=reader.generators(gen, dcline, buses),
        branches=reader.branches(branch),
        _regions={key: tuple(f"{n:.15g}" for n in bus[column]) for key, column in _REGIONS.items()},
        _costs=reader.costs(len(gen["PG"])),
        _emergency_mva=emergency_ratings(branch["RATE_B"], branch["RATE_C"]),
        notes=(*reader.notes, *reader.later_columns(), *_unused(case)),
    )
    return checked(network, reader.problems)


class _Reader:
    def __init__(self, case: Mapping[str, Any], notes: list[str]) -> None:
        self.case, self.notes = case, notes
        self.problems: list[str] = []

    def numbers(self, field: str) -> Floats | None:
        """Return a field as a 2-D array of its own, or record why it is none."""
        try:
            values = np.array(self.case.get(field, []), dtype=complex if _is_complex(self.case.get(field)) else float)
            if values.ndim <= 2 and not (np.iscomplexobj(values) and values.imag.any()):
                return np.atleast_2d(values.real)
        except (TypeError, ValueError, OverflowError):
            pass
        self.problems.append(f"{field} is not a table of real numbers")
        return None

    def table(self, field: str) -> _Table:
        names, values = _TABLES[field], self.numbers(field)
        if values is not None and values.size and values.shape[1] < len(names):
            lacking = f"the first that it lacks is {names[values.shape[1]]}"
            self.problems.append(f"{field} has {values.shape[1]} columns and needs {len(names)}; {lacking}")
        if values is None or values.shape[1] < len(names):
            values = np.zeros((0, len(names)))
        return {name: values[:, k].copy() for k, name in enumerate(names)}

    def later_columns(self) -> Iterator[str]:
        """Name the limits and shares in the columns that are not read."""
        for field, function in (("gen", "idx_gen"), ("branch", "idx_brch")):
            known, values = LATER_COLUMNS[field], self.numbers(field)
            if values is None:
                continue
            defaults = {**known.of_flow, **known.of_dispatch}
            at = {name: COLUMNS[function][name] - 1 for name in defaults if COLUMNS[function][name] <= values.shape[1]}
            records = [
                Record(f"row {k + 1}", {name: values[k, column]}, [])
                for name, column in at.items()
                for k in np.flatnonzero(~np.isin(values[:, column], defaults[name]))
            ]
            yield from known.notes(field, records)

    def column(self, field: str, length: int) -> Floats:
        values = self.numbers(field)
        if values is not None and values.size != length:
            self.problems.append(f"{field} holds {values.size} numbers, and needs {length}")
        return values.ravel() if values is not None and values.size == length else np.zeros(length)

    def refuse(self, field: str, wrong: Bools, values: Floats, cause: str) -> None:
        self.problems += [f"{field} row {k + 1}: {cause.format(values[k])}" for k in np.flatnonzero(wrong)]

    def bus_numbers(self, field: str, values: Floats) -> Ints:
        valid = is_bus_number(values)
        self.refuse(field, ~valid, values, "the bus number {:g} is not a whole number from 0 to 9e15")
        return np.where(valid, values, -1).astype(np.intp)

    def in_service(self, field: str, status: Floats) -> Bools:
        """Read a status. MATPOWER multiplies a branch's admittance by it, so there only 0 and 1 are a status."""
        wrong = ~np.isin(status, (0, 1)) if field == "branch" else np.isnan(status)
        self.refuse(field, wrong, status, "the status {:g} is neither 0 nor 1")
        return status > 0

    def names(self, field: str, length: int) -> tuple[str, ...]:
        if self.case.get(field) is None:
            return ("",) * length
        cells = np.atleast_1d(np.array(self.case[field], dtype=object))
        names = (cells[:, 0] if cells.ndim == 2 and len(cells) == length and cells.size else cells.ravel()).tolist()
        if len(names) != length or not all(isinstance(name, str) or np.size(name) == 0 for name in names):
            self.notes.append(f"{field} is left unused, since it is not one text for each of the {length} rows.")
            return ("",) * length
        return tuple(name.strip() if isinstance(name, str) else "" for name in names)

    def buses(self, bus: _Table) -> Buses:
        kind = bus["BUS_TYPE"]
        known = np.isin(kind, (PQ, PV, REFERENCE, ISOLATED))
        self.refuse("bus", ~known, kind, "the type {:g} is not 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)")
        return Buses(
            number=self.bus_numbers("bus", bus["BUS_I"]),
            kind=np.where(known, kind, PQ).astype(np.intp),
            pd_mw=bus["PD"],
            qd_mvar=bus["QD"],
            gs_mw=bus["GS"],
            bs_mvar=bus["BS"],
            vm_pu=bus["VM"],
            va_deg=bus["VA"],
            base_kv=bus["BASE_KV"],
            vmin_pu=bus["VMIN"],
            vmax_pu=bus["VMAX"],
            name=self.names("bus_name", len(kind)),
        )

    def generators(self, gen: _Table, dcline: _Table, buses: Buses) -> Generators:
        count, lines = len(gen["PG"]), len(dcline["PF"])
        bus = [self.bus_numbers("gen", gen["GEN_BUS"])]
        bus += [self.bus_numbers("dcline", dcline[end]) for end in ("F_BUS", "T_BUS")]
        running, linked = self.in_service("gen", gen["GEN_STATUS"]), self.in_service("dcline", dcline["BR_STATUS"])
        converters = np.concatenate([-dcline["PF"], dcline["PF"] * (1 - dcline["LOSS1"]) - dcline["LOSS0"]])
        units = Generators(
            label=(*_rows(count), *(f"dcline.{row}.{end}" for end in ("from", "to") for row in _rows(lines))),
            bus=np.concatenate(bus),
            pg_mw=np.concatenate([gen["PG"], converters]),
            qg_mvar=np.concatenate([gen["QG"], dcline["QF"], dcline["QT"]]),
            pmin_mw=np.concatenate([gen["PMIN"], converters]),
            pmax_mw=np.concatenate([gen["PMAX"], converters]),
            qmin_mvar=np.concatenate([gen["QMIN"], dcline["QMINF"], dcline["QMINT"]]),
            qmax_mvar=np.concatenate([gen["QMAX"], dcline["QMAXF"], dcline["QMAXT"]]),
            vg_pu=np.concatenate([gen["VG"], dcline["VF"], dcline["VT"]]),
            in_service=np.concatenate([running, linked, linked]),
            name=(*self.names("gen_name", count), *[""] * (2 * lines)),
        )
        if linked.any():
            self.notes += _regulate_converters(units, count, buses)
        return units

    def costs(self, count: int) -> dict[int, Cost]:
        """Read the costs of active power. A fault in them is only noted, since a flow does without."""
        aside = _Reader(self.case, [])
        rows = aside.numbers("gencost") if _holds_something(self.case.get("gencost")) else np.zeros((0, 0))
        if rows is None or len(rows) not in (0, count, 2 * count):
            note = f"gencost is left unused, since it is not one row for each of the {count} generators."
            self.notes.append(DispatchAssumption(note))
            return {}
        costs = dict(enumerate(map(_cost, rows[:count])))
        if faulty := [k + 1 for k, cost in costs.items() if cost is None]:
            self.notes.append(f"Rows of gencost that describe no cost, and are left unused: {listed(faulty)}.")
        return {k: cost for k, cost in costs.items() if cost}

    def branches(self, branch: _Table) -> Branches:
        count = len(branch["TAP"])
        return Branches(
            label=_rows(count),
            from_bus=self.bus_numbers("branch", branch["F_BUS"]),
            to_bus=self.bus_numbers("branch", branch["T_BUS"]),
            r_pu=branch["BR_R"],
            x_pu=branch["BR_X"],
            g_pu=self.column("branch_g", count) if "branch_g" in self.case else np.zeros(count),
            b_pu=branch["BR_B"],
            tap=np.where(branch["TAP"] == 0, 1.0, branch["TAP"]),
            shift_deg=branch["SHIFT"],
            rating_mva=branch["RATE_A"],
            in_service=self.in_service("branch", branch["BR_STATUS"]),
            name=self.names("branch_name", count),
        )


def _cost(row: Floats) -> Cost | None:
    """Read MODEL, STARTUP, SHUTDOWN, NCOST and the points (model 1) or the coefficients, highest first (model 2)."""
    if len(row) < 5 or row[0] not in (1, 2) or row[3] not in range(1, len(row)):
        return None
    size = int(row[3]) * (2 if row[0] == 1 else 1)
    values = row[4 : 4 + size]
    if len(values) < size or not np.isfinite(values).all():
        return None
    if row[0] == 2:
        return Cost(coefficients=tuple(values[::-1].tolist()))
    points = tuple(dict(zip(values[::2].tolist(), values[1::2].tolist(), strict=True)).items())
    if len(points) == 1:
        return Cost(coefficients=(points[0][1],))
    return Cost(points=points) if (np.diff(values[::2]) >= 0).all() else None


def _regulate_converters(units: Generators, first: int, buses: Buses) -> Iterator[str]:
    """Make each converter, from row ``first`` on, hold its bus's voltage, at the set point of the units there."""
    yield "Each DC line carries its scheduled power, as two fixed generators that hold their buses' voltages."
    holding = units.in_service & np.isin(units.bus, buses.number[np.isin(buses.kind, (PV, REFERENCE))])
    held = {units.bus[k]: units.vg_pu[k] for k in np.flatnonzero(holding[:first])}
    live = first + np.flatnonzero(units.in_service[first:])
    overruled = [k for k in live if units.bus[k] in held and held[units.bus[k]] != units.vg_pu[k]]
    units.vg_pu[overruled] = [held[units.bus[k]] for k in overruled]
    buses.kind[(buses.kind == PQ) & np.isin(buses.number, units.bus[live])] = PV
    if overruled:
        labels = listed([units.label[k] for k in overruled])
        yield f"Converters whose voltage set point gives way to that of the units at their bus: {labels}."


def _not_modelled(case: Mapping[str, Any]) -> Iterator[str]:
    for what, fields in _NOT_MODELLED.items():
        for field in fields.split():
            if _holds_something(case.get(field)):
                yield f'the table "{field}" describes {what}, which pfdf cannot model'


def _unused(case: Mapping[str, Any]) -> list[str]:
    known = _USED | _NO_BEARING_ON_FLOWS
    fields = [field for field, value in case.items() if field not in known and _holds_something(value)]
    return [Assumption(f"Fields of the case that pfdf does not use: {listed(fields)}.")] if fields else []


def _holds_something(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size > 0
    return len(value) > 0 if isinstance(value, list | tuple | dict) else value is not None


def _is_complex(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "c"


def _rows(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(1, count + 1)))
