"""Turn a pypowsybl network into a `Network`: loads, units, shunts, DC lines, boundaries and the slack."""

from collections import defaultdict
from typing import Any

import numpy as np

from pfdf.errors import PfdfError
from pfdf.grid.equipment import RemoteControl, SwitchedShunt
from pfdf.grid.network import ISOLATED, PQ, REFERENCE, Network
from pfdf.io.formats.builder import hold_voltage
from pfdf.io.formats.parts import MOST_POSITIONS, Bus, Element, Unit
from pfdf.io.formats.powsybl.branches import Branches
from pfdf.io.formats.powsybl.controls import compensator
from pfdf.io.formats.powsybl.model import Model, band
from pfdf.io.formats.records import Record


def from_powsybl(network: Any, source: str) -> Network:
    if getattr(network, "per_unit", False):
        raise PfdfError(f"{source}: its tables are in p.u.; set its per_unit to False")
    model = Model(network, source)
    grid, branches, units = model.grid, Branches(model), _Units(model)
    for node in model.records("dc_nodes")[:1]:
        node.fail("pfdf cannot model a DC grid of single nodes and converters, only HVDC lines")
    for load in model.records("loads"):
        _add_load(load, model.bus(load), model)
    _add_shunts(model)
    for table, add in (
        ("lines", branches.line),
        ("2_windings_transformers", branches.two_winding),
        ("3_windings_transformers", branches.three_winding),
        ("generators", units.generator),
        ("batteries", units.battery),
        ("static_var_compensators", units.compensator),
        ("hvdc_lines", units.dc_line),
    ):
        for record in model.records(table):
            add(record)
    _add_boundaries(model, branches, units)
    grid.check()
    _choose_slack(model)
    model.note_unread()
    for bus in grid.buses.values():
        bus.vm_pu = bus.vm_pu if np.isfinite(bus.vm_pu) else 1.0
    return grid.network()


def _element(record: Record, table: str, bus: Bus, power: complex, generator: int = -1) -> Element:
    return Element(
        table=table,
        index=record.label,
        name=record.name,
        bus=bus.number,
        in_service=record.flag("connected"),
        p_mw=power.real,
        q_mvar=power.imag,
        sign=-1 if table == "load" else 1,
        generator=generator,
    )


def _add_load(load: Record, bus: Bus, model: Model) -> None:
    power = complex(load.number("p0"), load.number("q0"))
    bus.demand_mva += power * load.flag("connected")
    model.grid.elements.append(_element(load, "load", bus, power))


def _add_shunts(model: Model) -> None:
    linear = {row.label: row for row in model.records("linear_shunt_compensator_sections")}
    sections = model.grouped("non_linear_shunt_compensator_sections")
    for shunt in model.records("shunt_compensators"):
        if not shunt.flag("connected"):
            continue
        bus, target = model.bus(shunt), model.regulated(shunt, "regulating_bus_id")
        saved = complex(shunt.number("g"), shunt.number("b")) * bus.base_kv**2
        bus.shunt_mva += saved
        if row := linear.get(shunt.label):
            each = complex(row.number("g_per_section", 0), row.number("b_per_section"))
            siemens = each * np.arange(min(row.number("max_section_count"), MOST_POSITIONS) + 1)
        else:
            siemens = np.array([0j, *(complex(row.number("g"), row.number("b")) for row in sections[shunt.label])])
        limits = band(shunt, target or bus)
        model.grid.shunts.append(
            SwitchedShunt(
                label=shunt.label,
                enabled=shunt.flag("voltage_regulation_on") and bool(target and limits["vmin_pu"] > 0),
                bus=bus.number,
                controlled_bus=(target or bus).number,
                discrete=True,
                steps_mva=(siemens[np.argsort(siemens.imag)] * bus.base_kv**2).astype(complex),
                saved_mva=complex(saved),
                after_taps=True,
                **limits,
            )
        )


def _add_boundaries(model: Model, branches: Branches, units: "_Units") -> None:
    """End each boundary line at a bus: that of its pair, or else one that draws the scheduled exchange."""
    generation = {row.label: row for row in model.records("boundary_lines_generation")}
    points: dict[str, Bus] = {}
    for line in model.records("boundary_lines"):
        key, near = line.text("tie_line_id") or line.label, model.bus(line)
        if key not in points:
            points[key] = model.grid.inner_bus(line.text("pairing_key") or f"boundary of {line.label}", near.base_kv)
            points[key].vm_pu, points[key].va_deg, points[key].kind = near.vm_pu, near.va_deg, ISOLATED
        branches.boundary_line(line, bus := points[key])
        if line.flag("connected"):
            bus.kind = PQ if bus.kind == ISOLATED else bus.kind
        if line.flag("connected") and not line.flag("paired"):
            bus.demand_mva += complex(line.number("p0", 0), line.number("q0", 0))
            model.grid.remark("Boundary lines, whose scheduled exchange is a load at an added bus", line.name or key)
            if source := generation.get(line.label):
                cells = {**source.cells, "connected": True}
                units.add(Record(line.label, cells, line.problems), bus, source.number("target_p", 0))


class _Units:
    def __init__(self, model: Model) -> None:
        self.model, self.grid = model, model.grid
        self.shares = model.extension("coordinatedReactiveControl")
        self.batteries = model.extension("voltageRegulation")
        self.slopes = model.extension("voltagePerReactivePowerControl")
        self.automata = model.extension("standbyAutomaton")
        self.droops = model.extension("hvdcAngleDroopActivePowerControl")
        self.stations = {
            row.label: row for kind in ("lcc", "vsc") for row in model.records(f"{kind}_converter_stations")
        }
        self.plants: dict[tuple[int, int], list[Unit]] = defaultdict(list)

    def add(self, record: Record, bus: Bus, p_mw: float, *, regulates: bool | None = None) -> Unit:
        unit = Unit(
            label=record.label,
            bus=bus.number,
            name=record.name,
            in_service=record.flag("connected"),
            pg_mw=p_mw,
            qg_mvar=record.number("target_q", 0),
            pmin_mw=record.limit("min_p", p_mw),
            pmax_mw=record.limit("max_p", p_mw),
            qmin_mvar=record.limit("min_q_at_target_p", -np.inf),
            qmax_mvar=record.limit("max_q_at_target_p", np.inf),
        )
        self.grid.units.append(unit)
        if unit.in_service and (record.flag("voltage_regulator_on") if regulates is None else regulates):
            self.regulate(unit, record, bus)
        elif regulates is None and record.flag("voltage_regulator_on") and record.number("target_v", 0) > 0:
            unit.vg_pu = record.number("target_v") / (self.model.regulated(record, "regulated_bus_id") or bus).base_kv
        return unit

    def regulate(self, unit: Unit, record: Record, bus: Bus) -> None:
        target = self.model.regulated(record, "regulated_bus_id") or bus
        unit.vg_pu = record.number("target_v", positive=True) / target.base_kv
        hold_voltage(bus)
        if target is bus:
            return
        plant = self.plants[bus.number, target.number]
        plant.append(unit)
        keys = [self.shares[other.label].number("q_percent", 1) if other.label in self.shares else 1 for other in plant]
        for other in plant:
            vm_pu = other.remote.vm_pu if other.remote else float(unit.vg_pu)
            other.remote = RemoteControl(generator=-1, controlled_bus=target.number, vm_pu=vm_pu, share=sum(keys) or 1)
        unit.vg_pu = bus.vm_pu if np.isfinite(bus.vm_pu) else unit.vg_pu
        note = "Generators that regulate another bus, and without controls hold their own at its saved voltage"
        self.grid.remark(note, unit.name or unit.label)

    def generator(self, record: Record) -> None:
        p_mw, bus = record.number("target_p"), self.model.bus(record)
        stopped = p_mw == 0 and record.limit("min_p", 0) > 0 and not record.flag("condenser")
        if stopped and record.flag("voltage_regulator_on") and record.flag("connected"):
            self.grid.remark("Generators at 0 MW, under their minimum, which hold no voltage", record.label)
        unit = self.add(record, bus, p_mw, regulates=False if stopped else None)
        self.grid.elements.append(_element(record, "gen", bus, complex(p_mw, unit.qg_mvar), len(self.grid.units) - 1))

    def battery(self, record: Record) -> None:
        control, bus = self.batteries.get(record.label), self.model.bus(record)
        cells = {**record.cells, **(control.cells if control else {})}
        record = Record(record.label, cells, record.problems)
        remote = record.flag("voltage_regulator_on") and record.text("regulated_element_id") not in ("", record.label)
        if remote:
            self.grid.remark("Batteries that regulate another element, and here hold no voltage", record.label)
        unit = self.add(record, bus, record.number("target_p"), regulates=False if remote else None)
        power = complex(unit.pg_mw, unit.qg_mvar)
        self.grid.elements.append(_element(record, "storage", bus, power, len(self.grid.units) - 1))

    def compensator(self, record: Record) -> None:
        bus, mode = self.model.bus(record), record.text("regulation_mode") if record.flag("regulating") else ""
        unit = self.add(record, bus, 0.0, regulates=mode in ("VOLTAGE", "VOLTAGE_PER_REACTIVE_POWER"))
        if unit.vg_pu:
            slope, automaton = self.slopes.get(record.label, record), self.automata.get(record.label)
            unit.compensator = compensator(record, slope, automaton, bus.base_kv)
        unit.qg_mvar = -unit.qg_mvar if mode == "REACTIVE_POWER" else 0.0
        kv = bus.base_kv * (unit.vg_pu or 1)
        unit.qmin_mvar, unit.qmax_mvar = record.limit("b_min", 0) * kv**2, record.limit("b_max", 0) * kv**2
        self.grid.remark(
            "Static var compensators, taken as generators with the Mvar limits of their target", unit.label
        )

    def dc_line(self, line: Record) -> None:
        """The rectifier draws the set point. The inverter gives that, less the losses of both and of the line."""
        ends = [self.stations[line.text(f"converter_station{side}_id")] for side in "12"]
        rectifier, inverter = ends if line.text("converters_mode").startswith("SIDE_1_RECT") else ends[::-1]
        drawn = line.number("target_p") * all(end.flag("connected") for end in ends)
        sent = drawn * (1 - rectifier.number("loss_factor", 0) / 100)
        arrives = sent - line.number("r", 0) * (sent / line.number("nominal_v", positive=True)) ** 2
        for station, p_mw in ((rectifier, -drawn), (inverter, arrives * (1 - inverter.number("loss_factor", 0) / 100))):
            unit = self.add(station, self.model.bus(station), p_mw)
            if station.has("power_factor"):
                unit.qg_mvar = -abs(p_mw * np.tan(np.arccos(station.number("power_factor"))))
        self.grid.remark("DC lines, each taken as two generators of fixed P at its set point", line.label)
        if line.label in self.droops and self.droops[line.label].flag("enabled"):
            self.grid.remark("DC lines that emulate an AC line, and are held at their set point", line.label)


def _choose_slack(model: Model) -> None:
    """Give each synchronous area the slack that its file names, or else its largest unit that holds a voltage."""
    grid, network = model.grid, model.network
    named = {model.merged.get(row.text("bus_id")) for row in model.extension("slackTerminal").values()}
    priorities = {label: row.number("priority", 0) for label, row in model.extension("referencePriorities").items()}
    area_of = {model.merged.get(name): area for name, area in network.get_buses()["synchronous_component"].items()}
    generators = {element.index for element in grid.elements if element.table == "gen"}
    areas = defaultdict(list)
    for unit in grid.units:
        if unit.in_service and unit.vg_pu and unit.label in generators:
            areas[area_of.get(unit.bus)].append(unit)
    for units in areas.values():
        ranks = [(u.bus not in named, priorities.get(u.label) or np.inf, bool(u.remote), -u.pmax_mw) for u in units]
        unit = units[ranks.index(min(ranks))]
        grid.buses[unit.bus].kind = REFERENCE
        for other in units:
            if other.remote and other.bus == unit.bus:
                other.remote = None
                grid.remark("Slack units that hold their own bus, and not the one that they regulate", other.label)
        if unit.bus not in named and not priorities.get(unit.label):
            grid.remark("Slack units, chosen by size since the file names no generator as one", unit.name or unit.label)
    if not areas:
        raise PfdfError(
            f"{grid.source}: no generator holds a voltage, so there is no slack; CGMES needs TP and SSH too"
        )
