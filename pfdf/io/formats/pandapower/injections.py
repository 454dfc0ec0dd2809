"""pandapower's elements at one bus: loads, shunts, equivalents, generators and the ends of DC lines."""

from typing import Any

import numpy as np

from pfdf.grid.network import PQ, PV, REFERENCE
from pfdf.io.formats.builder import Branch, Builder, Unit, hold_voltage
from pfdf.io.formats.pandapower.tables import Tables
from pfdf.io.formats.records import Record

TABLES = (
    *("load", "motor", "asymmetric_load", "shunt", "shunt_characteristic_table", "ward", "xward"),
    *("ext_grid", "gen", "sgen", "asymmetric_sgen", "storage", "dcline"),
)


def add_demand(tables: Tables, grid: Builder) -> None:
    """Add up the loads and the shunts at each bus."""

    def running(*names: str) -> list[Record]:
        return [record for name in names for record in tables.records(name) if record.flag("in_service", True)]

    follow_voltage = tables.options().flag("voltage_depend_loads", True)
    for load in running("load", "asymmetric_load"):
        grid.bus(load).demand_mva += _power(load, grid)
        if follow_voltage and any(load.number(key, 0) for key in load.cells if key.startswith(("const_z", "const_i"))):
            load.fail("pfdf cannot model a load that depends on voltage; set its const_z and const_i columns to 0")
    for motor in running("motor"):
        grid.bus(motor).demand_mva += _motor_power(motor)
    for ward in running("ward", "xward"):
        grid.bus(ward).demand_mva += complex(ward.number("ps_mw"), ward.number("qs_mvar"))
        grid.bus(ward).shunt_mva += complex(ward.number("pz_mw"), -ward.number("qz_mvar"))
    rows = tables.records("shunt_characteristic_table")
    steps = {(row.number("id_characteristic"), row.number("step")): row for row in rows}
    for shunt in running("shunt"):
        bus = grid.bus(shunt)
        scale = (bus.base_kv / shunt.number("vn_kv", bus.base_kv, positive=True)) ** 2
        bus.shunt_mva += _shunt_power(shunt, steps).conjugate() * scale


def add_units(tables: Tables, grid: Builder) -> None:
    """Add the generators. External grids come first, so that they are the slack units of their buses."""
    for source in tables.records("ext_grid"):
        unit = _unit(source, grid, REFERENCE, vg_pu=source.number("vm_pu", positive=True))
        if unit.in_service:
            grid.bus(source).va_deg = source.number("va_degree", 0)
    for gen in tables.records("gen"):
        unit = _unit(gen, grid, REFERENCE if gen.flag("slack") else PV, vg_pu=gen.number("vm_pu", positive=True))
        unit.pg_mw = gen.number("p_mw") * gen.number("scaling", 1)
        unit.pmin_mw = unit.pmin_mw if gen.has("min_p_mw") else min(unit.pg_mw, 0)
        if gen.flag("reactive_capability_curve"):
            grid.remark(
                "Generators whose capability curve is unused, in favour of min_q_mvar and max_q_mvar", gen.label
            )
    for table, sign in (("sgen", 1), ("asymmetric_sgen", 1), ("storage", -1)):
        for record in tables.records(table):
            _static_unit(record, grid, sign)
    for line in tables.records("dcline"):
        _dc_line(line, grid)
    for ward in tables.records("xward"):
        _ward_source(ward, grid)


def _power(record: Record, grid: Builder) -> complex:
    phases = ("_a", "_b", "_c") if record.label.startswith("asymmetric") else ("",)
    if len(phases) > 1:
        grid.remark("Unbalanced elements, taken as the sum of their phases", record.label)
    total = sum(complex(record.number(f"p{phase}_mw"), record.number(f"q{phase}_mvar")) for phase in phases)
    return total * record.number("scaling", 1)


def _motor_power(motor: Record) -> complex:
    shaft_mw = motor.number("pn_mech_mw") * motor.number("loading_percent", 100) / 100 * motor.number("scaling", 1)
    p_mw = shaft_mw / motor.number("efficiency_percent", 100, positive=True) * 100
    cos_phi = motor.number("cos_phi", positive=True)
    if cos_phi > 1:
        motor.fail(f"cos_phi is {cos_phi:g}, and cannot exceed 1")
    return complex(p_mw, abs(p_mw) * np.tan(np.arccos(cos_phi)))


def _shunt_power(shunt: Record, steps: dict[tuple[float, float], Record]) -> complex:
    """Return the power that a shunt draws at its rated voltage."""
    step = shunt.number("step", 1)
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
