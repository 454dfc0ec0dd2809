"""Turn a PyPSA network into a `Network` at its first snapshot, with its series as profiles."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from pfdf.errors import PfdfError
from pfdf.grid.equipment import Cost
from pfdf.grid.network import PV, REFERENCE, Network
from pfdf.io.formats.builder import Builder, hold_voltage
from pfdf.io.formats.extras import records_of
from pfdf.io.formats.parts import Branch, Bus, Element, Unit
from pfdf.io.formats.profiles import profile_of
from pfdf.io.formats.records import Record

_BASE_MVA = 100.0  # PyPSA's own p.u. values are on 1 MVA.
_PASSIVE = ("buses", "lines", "transformers", "shunt_impedances", "line_types", "transformer_types")
_HELD = {
    "buses": ("v_mag_pu_set",),
    "lines": ("s_max_pu",),
    "transformers": ("s_max_pu", "phase_shift"),
    "generators": ("p_min_pu", "marginal_cost", "marginal_cost_quadratic"),
}


def from_pypsa(network: Any, source: str) -> Network:
    if network.has_scenarios or network.has_periods:
        raise PfdfError(f"{source}: it has scenarios or investment periods; pfdf takes a network of one of them")
    reader = _Reader(network, source)
    reader.add_buses()
    for table in ("lines", "transformers"):
        for branch in reader.records(table):
            reader.add_branch(branch, is_line=table == "lines")
    for shunt in reader.records("shunt_impedances"):
        if bus := reader.bus(shunt):
            bus.shunt_mva += complex(shunt.number("g_pu"), shunt.number("b_pu")) * shunt.flag("active", True)
    for load in reader.records("loads"):
        reader.add_element(load, "load", reader.settings("loads", load))
    for generator in sorted(reader.records("generators"), key=lambda unit: unit.text("control") != "Slack"):
        reader.add_generator(generator)
    for table in ("storage_units", "stores"):
        for storage in reader.records(table):
            reader.add_storage(storage, table)
    for link in reader.records("links"):
        reader.add_link(link)
    for process in reader.records("processes") if hasattr(network, "processes") else ():
        if process.flag("active", True):
            process.fail("pfdf cannot model a process; to do without it, set active to False")
    reader.grid.check()
    reader.choose_slacks()
    reader.add_profiles()
    return reader.grid.network()


_Setting = float | pd.Series


class _Reader:
    def __init__(self, network: Any, source: str) -> None:
        self.network, self.grid = network, Builder(source, _BASE_MVA, [])
        self.passive = type(network)()  # PyPSA writes the impedances into the tables, so it gets copies.
        for table in _PASSIVE:
            self.passive.c[table].static = network.c[table].static.copy()
        try:
            self.passive.calculate_dependent_values()
        except (ValueError, KeyError, TypeError) as cause:
            raise PfdfError(f"{source}: PyPSA cannot work out its impedances: {cause}") from None
        self.buses: dict[str, Bus | None] = {}
        self.set_points: dict[int, float] = {}
        self.generators: list[tuple[Unit, str]] = []
        self.series: dict[tuple[str, str], dict[str, pd.Series]] = defaultdict(dict)

    def records(self, table: str) -> list[Record]:
        """Return a table's rows. A series that pfdf cannot follow gives its first value, or a cost its mean."""
        static = (self.passive if table in _PASSIVE else self.network).c[table].static.rename_axis("name").copy()
        for key in _HELD.get(table, ()):
            frame = self.network.c[table].dynamic.get(key, pd.DataFrame())
            if frame.size and (frame := frame[frame.columns.intersection(static.index)]).size:
                static.loc[frame.columns, key] = frame.mean() if "cost" in key else frame.iloc[0]
                if (frame != frame.iloc[0]).any(axis=None):
                    held = "their mean" if "cost" in key else "the first snapshot"
                    self.grid.remark(f"Series that pfdf holds at {held}", f"{table} {key}")
        prefix = {"buses": "bus", "generators": "gen", "processes": "process"}.get(table, table[:-1])
        return records_of(static, self.grid.problems, f"{prefix}.")

    def setting(self, table: str, record: Record, key: str, default: float = 0) -> _Setting:
        """Return an attribute's series if it has one, and else its static value."""
        frame, name = self.network.c[table].dynamic.get(key), record.cells["name"]
        return frame[name] if frame is not None and name in frame.columns else record.number(key, default)

    def settings(self, table: str, record: Record) -> tuple[_Setting, _Setting]:
        """Return P and Q. Where no P is set, an optimised network has its dispatch."""
        p_mw = self.setting(table, record, "p_set")
        if self.network.is_solved and not isinstance(p_mw, pd.Series) and not p_mw and table != "loads":
            p_mw = self.setting(table, record, "p0" if table == "links" else "p")
            self.grid.remark("Tables whose active power is the optimised dispatch, where p_set is not given", table)
        return p_mw, self.setting(table, record, "q_set")

    def bus(self, record: Record, key: str = "bus") -> Bus | None:
        """Return a bus, or None for one of another carrier."""
        if record.text(key) not in self.buses:
            record.fail(f'{key} "{record.text(key)}" is not in the table of buses')
        return self.buses.get(record.text(key))

    def add_buses(self) -> None:
        """Buses keep their names as numbers if all are numbers, and else count from 1."""
        records = self.records("buses")
        names = [record.text("name") for record in records]
        numbered = all(
            name.isascii() and name.isdecimal() and len(name) < 16 and name == str(int(name)) for name in names
        )
        wired = {
            bus
            for table in ("lines", "transformers")
            for bus in self.passive.c[table].static[["bus0", "bus1"]].to_numpy().flat
        }
        for row, (name, record) in enumerate(zip(names, records, strict=True), 1):
            self.buses[name], carrier = None, record.text("carrier") or "AC"
            if carrier == "DC" or (carrier != "AC" and name not in wired):
                self.grid.remark("Buses of another carrier than AC, left out with what is at them", name)
                continue
            self.buses[name] = bus = Bus(
                number=int(name) if numbered else row,
                name=name,
                zone=record.text("country"),
                base_kv=record.number("v_nom", positive=True),
                vmin_pu=record.number("v_mag_pu_min", 0),
                vmax_pu=record.number("v_mag_pu_max", np.inf),
            )
            self.grid.add_bus(bus)
            self.set_points[bus.number] = record.number("v_mag_pu_set", 1)

    def capacity(self, record: Record, key: str) -> float:
        built = self.network.is_solved and record.flag(f"{key}_extendable")
        return record.number(f"{key}_opt" if built else key, np.inf)

    def add_branch(self, record: Record, *, is_line: bool) -> None:
        start, end = self.bus(record, "bus0"), self.bus(record, "bus1")
        if not (start and end):
            return
        tap = 1.0 if is_line else record.number("tap_ratio", 1) or 1.0
        at_to_end = not is_line and record.number("tap_side", 0) == 1
        scale = _BASE_MVA * (tap**2 if at_to_end else 1)
        half = complex(record.number("g_pu"), record.number("b_pu")) / scale / 2
        rating = self.capacity(record, "s_nom") * record.number("s_max_pu", 1)
        self.grid.branches.append(
            Branch(
                label=record.label,
                from_bus=start.number,
                to_bus=end.number,
                name=record.name,
                in_service=record.flag("active", True),
                impedance=complex(record.number("r_pu"), record.number("x_pu")) * scale,
                y_from=half,
                y_to=half,
                tap=1 / tap if at_to_end else tap,
                shift_deg=0.0 if is_line else record.number("phase_shift", 0),
                rating_mva=rating if np.isfinite(rating) else 0.0,
            )
        )

    def add_element(self, record: Record, table: str, power: tuple[_Setting, _Setting]) -> Unit | None:
        """Add a load, or a unit, which is returned. A series becomes a profile, and starts at its first snapshot."""
        if not (bus := self.bus(record)):
            return None
        index, first = record.text("name"), []
        for quantity, setting in zip(("p_mw", "q_mvar"), power, strict=True):
            if isinstance(setting, pd.Series):
                self.series[table, quantity][index] = setting = setting.fillna(0)
            first.append(float(setting.iloc[0] if isinstance(setting, pd.Series) else setting))
        sign, running = record.number("sign", 1), record.flag("active", True)
        own: dict[str, Any] = {"name": record.name, "bus": bus.number, "in_service": running}
        element = Element(table=table, index=index, p_mw=first[0], q_mvar=first[1], sign=sign, **own)
        self.grid.elements.append(element)
        if table == "load":
            bus.demand_mva -= sign * complex(*first) * running
            return None
        element.generator = len(self.grid.units)
        unit = Unit(label=record.label, pg_mw=sign * first[0], qg_mvar=sign * first[1], **own)
        unit.pmin_mw = unit.pmax_mw = unit.pg_mw
        self.grid.units.append(unit)
        return unit

    def add_generator(self, record: Record) -> None:
        (p_mw, q_mvar), size = self.settings("generators", record), self.capacity(record, "p_nom")
        if not (unit := self.add_element(record, "gen", (p_mw, q_mvar))):
            return
        sign, available = record.number("sign", 1), self.setting("generators", record, "p_max_pu", 1)
        if isinstance(available, pd.Series) and not isinstance(p_mw, pd.Series) and not p_mw and np.isfinite(size):
            self.series["gen", "p_mw"][record.text("name")] = available * size
            self.grid.remark("Generators with no p_set, whose profile is what they have available", record.name)
        shares = np.array([record.number("p_min_pu", 0), np.max(available)])
        # A case that is made for a flow often gives no p_nom.
        limits = np.where(shares == 0, 0, shares * size * sign) if size else (min(unit.pg_mw, 0), np.inf)
        unit.pmin_mw, unit.pmax_mw = sorted(limits)
        prices = [record.number(key, 0) for key in ("marginal_cost", "marginal_cost_quadratic")]
        unit.cost = Cost(coefficients=(0.0, float(prices[0] / sign), float(prices[1] / sign**2))) if sign else None
        if unit.in_service:
            self.generators.append((unit, record.text("control")))

    def add_storage(self, record: Record, table: str) -> None:
        power = self.settings(table, record)
        if table == "stores" and record.text("name") in self.network.c["storage_units"].static.index:
            record = Record(record.label, {**record.cells, "name": record.label}, record.problems)
        self.add_element(record, "storage", power)

    def add_link(self, link: Record) -> None:
        """Add a generator at each of a link's AC buses. The first draws p_set, and each other gives its share."""
        drawn = self.settings("links", link)[0]
        for key in link.cells:
            if key.startswith("bus") and (port := key[3:]).isdecimal() and link.text(key):
                efficiency = "efficiency" if port == "1" else f"efficiency{port}"
                share = -1 if port == "0" else self.setting("links", link, efficiency, 1)
                label = f"{link.label}.{port}"
                cells = {"name": label, "bus": link.text(key), "active": link.flag("active", True)}
                self.add_element(Record(label, cells, link.problems), "sgen", (drawn * share, 0.0))
        self.grid.remark("Links, each taken as generators that follow its p_set", link.name)

    def choose_slacks(self) -> None:
        """As in PyPSA, an island's slack is its first generator with that control, or else its first generator."""
        import networkx as nx

        graph = nx.Graph([(branch.from_bus, branch.to_bus) for branch in self.grid.branches if branch.in_service])
        graph.add_nodes_from(self.grid.buses)
        island = {bus: k for k, buses in enumerate(nx.connected_components(graph)) for bus in buses}
        slacks: dict[int, Unit] = {}
        for unit, control in self.generators:
            is_slack = slacks.setdefault(island[unit.bus], unit) is unit
            if is_slack or control in ("PV", "Slack"):
                unit.vg_pu = self.set_points[unit.bus]
                hold_voltage(self.grid.buses[unit.bus], REFERENCE if is_slack else PV)
        if not slacks:
            raise PfdfError(f"{self.grid.source}: there is no active generator at an AC bus, and so no slack")

    def add_profiles(self) -> None:
        if len(self.network.snapshots) < 2 or not self.series:
            return
        self.grid.profiles = {key: profile_of(pd.DataFrame(columns)) for key, columns in self.series.items()}
        self.grid.notes.append(f"The tables hold the first of {len(self.network.snapshots):,} snapshots.")
        if self.network.snapshot_weightings["generators"].nunique() > 1:
            self.grid.notes.append("The snapshots have unequal weightings, which are unused: each counts the same.")
