"""pandapower's elements at one bus: loads, shunts, equivalents, generators and the ends of DC lines."""

from collections import defaultdict
from typing import Any

import numpy as np

from pfdf._words import DispatchAssumption
from pfdf.grid.equipment import Cost, SwitchedShunt
from pfdf.grid.network import PQ, PV, REFERENCE
from pfdf.io.formats.builder import Builder, hold_voltage
from pfdf.io.formats.pandapower.tables import Tables
from pfdf.io.formats.parts import Branch, Element, Unit
from pfdf.io.formats.records import Record

TABLES = (
    *("load", "motor", "asymmetric_load", "shunt", "shunt_characteristic_table", "ward", "xward"),
    *("ext_grid", "gen", "sgen", "asymmetric_sgen", "storage", "dcline"),
    *("poly_cost", "pwl_cost", "q_capability_curve_table", "q_capability_characteristic"),
)
_UNBALANCED = (
    "The network has single-phase loads or plants, and the flow is balanced. One phase may violate "
    "limits that pfdf finds kept. Check with a three-phase "
    "flow, such as power-grid-model's or pandapower's runpp_3ph. Unbalanced elements, taken as the sum of their "
    "phases"
)
_CURVE_COLUMNS = ("p_mw", "q_min_mvar", "q_max_mvar")


def add_demand(tables: Tables, grid: Builder) -> None:
    """Add up the loads and the shunts at each bus."""

    def running(*names: str) -> list[Record]:
        return [record for name in names for record in tables.records(name) if record.flag("in_service", True)]

    for load in running("load", "asymmetric_load"):
        grid.bus(load).demand_mva += _power(load, grid)
    for load in tables.records("load"):
        idle = Record(load.label, load.cells, [])  # A load out of service may have any fault, and is then left out.
        if (element := _element(idle, -1)).bus in grid.buses and not idle.problems:
            grid.elements.append(element)
    for motor in running("motor"):
        grid.bus(motor).demand_mva += _motor_power(motor)
    for ward in running("ward", "xward"):
        grid.bus(ward).demand_mva += complex(ward.number("ps_mw"), ward.number("qs_mvar"))
        grid.bus(ward).shunt_mva += complex(ward.number("pz_mw"), -ward.number("qz_mvar"))
    rows = tables.records("shunt_characteristic_table")
    steps = {(row.number("id_characteristic"), row.number("step")): row for row in rows}
    for shunt in running("shunt"):
        _add_shunt(shunt, steps, grid)


def add_voltage_dependence(tables: Tables, grid: Builder) -> None:
    """Give each bus the plain mean of its loads' shares, as ``runpp`` does."""
    if not tables.options().flag("voltage_depend_loads", True):
        return
    by_bus = defaultdict(list)
    for load in tables.records("load"):
        if load.flag("in_service", True):
            by_bus[grid.kept(load.whole("bus")).number].append([_share(load, "i"), _share(load, "z")])
    static = {grid.kept(unit.bus).number for unit in grid.units if unit.in_service and unit.vg_pu is None}
    for number, shares in by_bus.items():
        bus = grid.buses[number]
        bus.current_share, bus.impedance_share = np.mean(shares, axis=0)
        if any(share != shares[0] for share in shares):
            grid.remark("Buses whose loads depend on voltage in different ways, and take the mean as in runpp", number)
        if np.any(shares) and number in static:
            grid.remark("Buses where only the loads depend on voltage, while in runpp the sgens do too", number)


def _share(load: Record, part: str) -> complex:
    """Return a load's share of constant current (i) or impedance (z): of P, and as the imaginary part of Q."""

    def percent(part: str, power: str) -> float:
        return load.number(f"const_{part}_{power}_percent", load.number(f"const_{part}_percent", 0))

    if any(percent("i", power) + percent("z", power) > 100 for power in "pq"):
        load.fail("its shares of constant current and constant impedance add up to more than 100%")
    return complex(percent(part, "p"), percent(part, "q")) / 100


def add_costs(tables: Tables, grid: Builder) -> None:
    """Give the generators their costs of active power. A fault in one is only noted, since a flow does without."""
    units = {unit.label: unit for unit in grid.units if not unit.label.startswith("storage")}
    for table, read in (("poly_cost", _polynomial), ("pwl_cost", _piecewise)):
        for row in tables.records(table):
            record = Record(row.label, row.cells, [])
            if record.text("power_type") == "q":
                continue
            unit, cost = units.get(f"{record.text('et')}.{record.whole('element')}"), read(record)
            if unit and not record.problems:
                unit.cost = cost
            else:
                note = "Costs that are left unused, being faulty or of no generator"
                grid.remark(note, record.label, DispatchAssumption)
    for unit in units.values():
        if unit.cost and unit.in_service and unit.pmin_mw > 0 and unit.dispatchable is not False:
            note = "Units that runopp keeps at min_p_mw or more, and that a merit order may stop unless they must_run"
            grid.remark(note, unit.label, DispatchAssumption)


def _polynomial(cost: Record) -> Cost:
    keys = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
    return Cost(coefficients=tuple(float(cost.number(key, 0)) for key in keys))


def _piecewise(cost: Record) -> Cost:
    """Read rows of a first MW, a last MW and a price. The first row's price holds from 0 MW."""
    try:
        first, last, price = np.array(cost.cells.get("points"), dtype=float).T
        if np.isfinite([first, last, price]).all() and (first[1:] == last[:-1]).all() and (last > first).all():
            totals = first[0] * price[0] + np.append(0, np.cumsum((last - first) * price))
            return Cost(points=tuple(zip(np.append(first[0], last).tolist(), totals.tolist(), strict=True)))
    except (TypeError, ValueError, IndexError, OverflowError):
        pass
    cost.fail("the points are not consecutive ranges, each with a price")
    return Cost()


def add_units(tables: Tables, grid: Builder) -> None:
    """Add the generators. External grids come first, so that they are the slack units of their buses."""
    curves = defaultdict(list)
    if {"q_capability_characteristic", "q_capability_curve_characteristic"} & tables.frames.keys():
        for row in tables.records("q_capability_curve_table"):
            curves[row.number("id_q_capability_curve")].append([row.number(key) for key in _CURVE_COLUMNS])
    for source in tables.records("ext_grid"):
        unit = _unit(source, grid, REFERENCE, vg_pu=source.number("vm_pu", positive=True))
        if unit.in_service:
            grid.bus(source).va_deg = source.number("va_degree", 0)
    for gen in tables.records("gen"):
        unit = _unit(gen, grid, REFERENCE if gen.flag("slack") else PV, vg_pu=gen.number("vm_pu", positive=True))
        unit.pg_mw = gen.number("p_mw") * gen.number("scaling", 1)
        unit.pmin_mw = unit.pmin_mw if gen.has("min_p_mw") else min(unit.pg_mw, 0)
        unit.qmin_mvar, unit.qmax_mvar = _reactive_limits(gen, curves, grid)
        grid.elements.append(_element(gen, 1, generator=len(grid.units) - 1))
        if not gen.flag("controllable", True):
            unit.dispatchable = False
    for table, sign in (("sgen", 1), ("asymmetric_sgen", 1), ("storage", -1)):
        for record in tables.records(table):
            _static_unit(record, grid, sign)
            if table != "asymmetric_sgen":
                grid.elements.append(element := _element(record, sign, generator=len(grid.units) - 1))
            if table == "sgen" and not record.flag("controllable"):
                grid.units[-1].dispatchable = False
            if table == "sgen":  # pandapower limits the reactive power first, and then scales it.
                limits = np.array(_reactive_limits(record, curves, grid)) * (element.scaling or 1)
                element.qmin_mvar, element.qmax_mvar = sorted(limits)
    for line in tables.records("dcline"):
        _dc_line(line, grid)
    for ward in tables.records("xward"):
        _ward_source(ward, grid)


def _element(record: Record, sign: int, generator: int = -1) -> Element:
    return Element(
        table=record.label.partition(".")[0],
        index=record.cells["index"] if isinstance(record.cells["index"], int) else record.text("index"),
        name=record.name,
        bus=record.whole("bus"),
        in_service=record.flag("in_service", True),
        p_mw=record.number("p_mw"),
        q_mvar=record.number("q_mvar", 0),
        scaling=record.number("scaling", 1),
        sign=sign,
        generator=generator,
    )


def _reactive_limits(unit: Record, curves: dict[float, list[list[float]]], grid: Builder) -> tuple[float, float]:
    """Return a unit's limits, from its capability curve if it has one."""
    if unit.flag("reactive_capability_curve"):
        if points := curves.get(unit.number("id_q_capability_characteristic", -1)):
            grid.remark("Units whose reactive limits are those of their capability curve at the saved P", unit.label)
            p_mw, low, high = np.array(sorted(points)).T
            return np.interp(unit.number("p_mw"), p_mw, low), np.interp(unit.number("p_mw"), p_mw, high)
        grid.remark("Units whose capability curve is unused, in favour of min_q_mvar and max_q_mvar", unit.label)
    return unit.number("min_q_mvar", -np.inf), unit.number("max_q_mvar", np.inf)


def _power(record: Record, grid: Builder) -> complex:
    phases = ("_a", "_b", "_c") if record.label.startswith("asymmetric") else ("",)
    powers = [complex(record.number(f"p{phase}_mw"), record.number(f"q{phase}_mvar")) for phase in phases]
    if len(set(powers)) > 1:
        grid.remark(_UNBALANCED, record.label)
    return sum(powers) * record.number("scaling", 1)


def _motor_power(motor: Record) -> complex:
    shaft_mw = motor.number("pn_mech_mw") * motor.number("loading_percent", 100) / 100 * motor.number("scaling", 1)
    p_mw = shaft_mw / motor.number("efficiency_percent", 100, positive=True) * 100
    cos_phi = motor.number("cos_phi", positive=True)
    if cos_phi > 1:
        motor.fail(f"cos_phi is {cos_phi:g}, and cannot exceed 1")
    return complex(p_mw, abs(p_mw) * np.tan(np.arccos(cos_phi)))


def _add_shunt(shunt: Record, steps: dict[tuple[float, float], Record], grid: Builder) -> None:
    """Add a shunt at its step, with the steps that a control could move it to."""
    bus = grid.bus(shunt)
    scale = (bus.base_kv / shunt.number("vn_kv", bus.base_kv, positive=True)) ** 2
    saved = _shunt_power(shunt, steps, shunt.number("step", 1)).conjugate() * scale
    bus.shunt_mva += saved
    trial = Record(shunt.label, shunt.cells, [])
    top = int(max(trial.number("max_step", 1), 0))
    if not grid.has_room(top, shunt.label):
        return
    settings = np.array([0, *(_shunt_power(trial, steps, step).conjugate() * scale for step in range(1, top + 1))])
    if settings.imag.any() and not trial.problems:
        grid.shunts.append(
            SwitchedShunt(
                label=shunt.label,
                enabled=False,
                bus=bus.number,
                controlled_bus=bus.number,
                vmin_pu=np.nan,
                vmax_pu=np.nan,
                discrete=True,
                steps_mva=settings[np.argsort(settings.imag)],
                saved_mva=complex(saved),
            )
        )


def _shunt_power(shunt: Record, steps: dict[tuple[float, float], Record], step: float) -> complex:
    """Return the power that a shunt draws at its rated voltage."""
    if not shunt.flag("step_dependency_table"):
        return complex(shunt.number("p_mw"), shunt.number("q_mvar")) * step
    characteristic = shunt.number("id_characteristic_table")
    if row := steps.get((characteristic, step)):
        return complex(row.number("p_mw", 0), row.number("q_mvar", 0))
    shunt.fail(f"shunt_characteristic_table has no step {step:g} of characteristic {characteristic:g}")
    return 0j


def _unit(record: Record, grid: Builder, kind: int, *, vg_pu: float | None) -> Unit:
    bus = grid.bus(record)
    unit = Unit(
        label=record.label,
        bus=bus.number,
        name=record.name,
        in_service=record.flag("in_service", True),
        pmin_mw=record.number("min_p_mw", -np.inf),
        pmax_mw=record.number("max_p_mw", np.inf),
        qmin_mvar=record.number("min_q_mvar", -np.inf),
        qmax_mvar=record.number("max_q_mvar", np.inf),
        vg_pu=vg_pu,
    )
    if unit.in_service:
        hold_voltage(bus, kind)
    grid.units.append(unit)
    return unit


def _static_unit(record: Record, grid: Builder, sign: int) -> None:
    """Add a unit of fixed P and Q. Storage counts its power as drawn, and has the ``sign`` -1."""
    unit, power = _unit(record, grid, PQ, vg_pu=None), _power(record, grid)
    low = unit.pmin_mw if np.isfinite(unit.pmin_mw) else min(power.real, 0)
    high = unit.pmax_mw if np.isfinite(unit.pmax_mw) else max(power.real, 0)
    unit.pg_mw, unit.qg_mvar = sign * power.real, sign * power.imag
    unit.pmin_mw, unit.pmax_mw = sorted((sign * low, sign * high))


def _dc_line(line: Record, grid: Builder) -> None:
    sent = line.number("p_mw")
    arrives = abs(sent) * (1 - line.number("loss_percent", 0) / 100) - line.number("loss_mw", 0)
    powers = (-sent, arrives) if sent > 0 else (arrives, sent)
    for end, p_mw in zip(("from", "to"), powers, strict=True):
        cells = {
            "bus": grid.bus(line, f"{end}_bus").number,
            "min_q_mvar": line.number(f"min_q_{end}_mvar", -np.inf),
            "max_q_mvar": line.number(f"max_q_{end}_mvar", np.inf),
        }
        converter = Record(f"{line.label}.{end}", {**line.cells, **cells}, [])
        unit = _unit(converter, grid, PV, vg_pu=line.number(f"vm_{end}_pu", positive=True))
        unit.pg_mw = unit.pmin_mw = unit.pmax_mw = p_mw
    if line.flag("in_service", True):
        grid.remark("DC lines, each taken as two fixed generators that hold their buses' voltages", line.label)


def _ward_source(ward: Record, grid: Builder) -> None:
    """Add the voltage source of an extended ward, behind its impedance."""
    if not ward.flag("in_service", True):
        return
    bus = grid.bus(ward)
    inner = grid.inner_bus(f"source of {ward.label}", bus.base_kv)
    hold_voltage(inner)
    impedance = complex(ward.number("r_ohm"), ward.number("x_ohm")) * (grid.base_mva / bus.base_kv**2)
    own: dict[str, Any] = {"label": ward.label, "name": ward.name, "in_service": True}
    grid.branches.append(Branch(from_bus=bus.number, to_bus=inner.number, impedance=impedance, **own))
    grid.units.append(Unit(bus=inner.number, pmin_mw=0, pmax_mw=0, vg_pu=ward.number("vm_pu", positive=True), **own))
