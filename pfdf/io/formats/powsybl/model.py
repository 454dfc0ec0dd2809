"""A pypowsybl network as records, with the bus that each terminal is at."""

import warnings
from collections import defaultdict
from importlib import import_module
from typing import Any

import numpy as np

from pfdf.grid.network import ISOLATED, PQ
from pfdf.io.formats.builder import Builder
from pfdf.io.formats.extras import records_of
from pfdf.io.formats.parts import Bus
from pfdf.io.formats.powsybl.attributes import ATTRIBUTES, IDLE_EXTENSIONS, USED_EXTENSIONS
from pfdf.io.formats.records import Record

BASE_MVA = 100.0


class Model:
    """Adds the buses of the bus/breaker view, numbered from 1, and fuses those that closed switches join."""

    def __init__(self, network: Any, source: str) -> None:
        self.network, self.grid = network, Builder(source, BASE_MVA, [])
        self.numbers: dict[str, int] = {}  # By the identifier of a bus in either view, or of a voltage level.
        self._records: dict[str, list[Record]] = {}
        levels = {level.label: level for level in self.records("voltage_levels")}
        groups = defaultdict(list)
        for number, record in enumerate(self.records("bus_breaker_view_buses"), 1):
            self.grid.add_bus(_bus(record, number, levels[record.text("voltage_level_id")]))
            self.numbers[record.label] = number
            self.numbers.setdefault(record.text("voltage_level_id"), number)
            groups[record.text("bus_id")].append(number)
        groups.pop("", None)
        self.merged = {name: numbers[0] for name, numbers in groups.items()}
        self.grid.fuse([(numbers[0], other) for numbers in groups.values() for other in numbers[1:]])

    def records(self, table: str) -> list[Record]:
        if table not in self._records:
            self._records[table] = self._read(table)
        return self._records[table]

    def _read(self, table: str) -> list[Record]:
        frame = _table(self.network, table)
        if "regulation_value" in frame and "regulation_mode" in frame:
            frame = frame.assign(**{name: cells for name, cells in _regulation(frame).items() if name not in frame})
        return records_of(frame, self.grid.problems)

    def grouped(self, table: str) -> dict[str, list[Record]]:
        """Return the rows of a table that has several for each element."""
        groups = defaultdict(list)
        for record in self.records(table):
            groups[record.label].append(record)
        return groups

    def extension(self, name: str) -> dict[str, Record]:
        if name not in import_module("pypowsybl.network").get_extensions_names():
            return {}
        return {record.label: record for record in records_of(self.network.get_extensions(name), self.grid.problems)}

    def note_unread(self) -> None:
        """Name the columns and the extensions that the network sets, and that no reader takes."""
        empty = import_module("pypowsybl.network").create_empty()
        for table, known in ATTRIBUTES.items():
            if hasattr(self.network, f"get_{table}") and (records := self.records(table)):
                # A column that an empty network lacks is a property: a free text, which no flow reads.
                properties = records[0].cells.keys() - set(_table(empty, table).columns)
                self.grid.notes += known.notes(table, records, properties)
        for table in ("generators", "batteries", "vsc_converter_stations", "ratio_tap_changers"):
            for record in self.records(table):
                if _regulates_otherwise(record, changer=table == "ratio_tap_changers"):
                    self.grid.remark("Controls whose regulation_mode pfdf does not model, held as saved", record.label)
        silent = {*USED_EXTENSIONS.split(), *IDLE_EXTENSIONS.split()}
        for name in import_module("pypowsybl.network").get_extensions_names():
            if name not in silent and self._has_extension(name):
                self.grid.remark("Extensions that pfdf leaves out", name)

    def _has_extension(self, name: str) -> bool:
        try:
            return not self.network.get_extensions(name, "zones" if name == "secondaryVoltageControl" else "").empty
        except import_module("pypowsybl").PyPowsyblError:  # So it says that the network has none of some kinds.
            return False

    def bus(self, record: Record, side: str = "") -> Bus:
        """Return a terminal's bus. One that is disconnected may have none, and is put at any of its voltage level."""
        level = record.text(f"voltage_level{side}_id")
        number = self.numbers.get(record.text(f"bus_breaker_bus{side}_id")) or self.numbers.get(level)
        if number is None:
            bus = self.grid.inner_bus(level, 1.0)
            bus.kind, number = ISOLATED, self.numbers.setdefault(level, bus.number)
        return self.grid.kept(number)

    def regulated(self, record: Record, key: str) -> Bus | None:
        number = self.merged.get(record.text(key))
        return self.grid.kept(number) if number else None


def _table(network: Any, table: str) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Column .* is deprecated", DeprecationWarning)
        return getattr(network, f"get_{table}")(all_attributes=True)


def _regulates_otherwise(record: Record, *, changer: bool) -> bool:
    """Tell a control of something else than a voltage. A unit's own reactive power needs no control."""
    if not record.flag("regulating") or record.text("regulation_mode") in ("", "VOLTAGE"):
        return False
    own = record.text("regulated_element_id") in ("", record.label)
    return changer or not (own and record.text("regulation_mode") == "REACTIVE_POWER")


def _regulation(frame: Any) -> dict[str, Any]:
    """Restate the columns in which pypowsybl 1.17 gives every kind of regulation, under their earlier names."""
    of_voltage, value = (
        frame["regulation_mode"].isin(["VOLTAGE", "VOLTAGE_PER_REACTIVE_POWER"]),
        frame["regulation_value"],
    )
    return {
        "voltage_regulator_on": frame["regulating"] & of_voltage,
        "voltage_regulation_on": frame["regulating"] & of_voltage,
        "target_v": value.where(of_voltage & value.notna(), frame.get("local_target_v", np.nan)),
        "target_q": frame.get("local_target_q", np.nan),
    }


def _bus(record: Record, number: int, level: Record) -> Bus:
    kv = level.number("nominal_v", positive=True)
    solved = record.number("v_mag", 0) > 0
    return Bus(
        number=number,
        name=record.name or record.label,
        kind=PQ if record.text("bus_id") else ISOLATED,
        base_kv=kv,
        demand_mva=complex(record.number("fictitious_p0", 0), record.number("fictitious_q0", 0)),
        vm_pu=record.number("v_mag") / kv if solved else np.nan,
        va_deg=record.number("v_angle", 0),
        vmin_pu=level.number("low_voltage_limit", 0) / kv,
        vmax_pu=(level.limit("high_voltage_limit", np.inf) or np.inf) / kv,
    )


def band(control: Record, bus: Bus) -> dict[str, Any]:
    """Return the band of a tap changer or a shunt, which is NaN if it has no target."""
    target, half = control.number("target_v", 0) or np.nan, control.number("target_deadband", 0) / 2
    return {"vmin_pu": float((target - half) / bus.base_kv), "vmax_pu": float((target + half) / bus.base_kv)}
