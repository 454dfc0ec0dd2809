"""The buses, branches and loads of a PyPSA network, and the series that become profiles."""

from collections import defaultdict
from typing import Any

import numpy as np

from pfdf._types import Floats
from pfdf.io.formats.builder import Builder
from pfdf.io.formats.parts import Branch, Bus, Element, Unit
from pfdf.io.formats.pypsa.source import Setting, Source
from pfdf.io.formats.records import Record
from pfdf.operation.ratings import LEAST_FACTOR

_BASE_MVA = 100.0  # PyPSA's own p.u. values are on 1 MVA.
_ELECTRIC = ("", "ac", "electricity")


def varies(setting: Setting) -> bool:
    """Tell whether a setting takes several values, or has a gap."""
    return bool(np.ndim(setting) and np.ptp(setting) != 0)


class Reader:
    """Fills a `Builder` with the state of one snapshot."""

    def __init__(self, source: Source, snapshot: int) -> None:
        self.source, self._snapshot = source, snapshot
        self.grid = Builder(source.name, _BASE_MVA, source.problems)
        self.series: dict[tuple[str, str], dict[str, Floats]] = defaultdict(dict)
        self._set_points: dict[int, Setting] = {}
        self._buses: dict[str, Bus | None] = {}

    def now(self, setting: Setting) -> float:
        """Return a setting in this snapshot or, if it has a gap there, in the next that has a value."""
        values = np.roll(setting, -self._snapshot) if np.ndim(setting) else np.array([setting])
        return float(values[np.isnan(values).argmin()])

    def set_point(self, bus: Bus) -> float:
        """Return the voltage at which a bus is to be held. A series of it becomes a profile."""
        setting = self._set_points[bus.number]
        if varies(setting):
            self.series["bus", "vm_pu"][str(bus.number)] = np.asarray(setting)
        return self.now(setting)

    def bus(self, record: Record, key: str = "bus") -> Bus | None:
        """Return a bus, or None for one of another carrier."""
        if record.text(key) not in self._buses:
            record.fail(f'{key} "{record.text(key)}" is not in the table of buses')
        return self._buses.get(record.text(key))

    def capacity(self, record: Record, key: str) -> float:
        """Return what is built: the optimiser's choice, or else the least that it could choose."""
        if not record.flag(f"{key}_extendable"):
            return record.number(key, np.inf)
        if self.source.solved:
            return record.number(f"{key}_opt", np.inf)
        self.grid.remark(f"Assets with {key}_extendable that are not optimised, and do not grow", record.label)
        return record.number(f"{key}_set", max(record.number(key, np.inf), record.number(f"{key}_min", 0)))

    def add_buses(self) -> None:
        """Buses keep their names as numbers if all are numbers, and else count from 1."""
        records = self.source.records("buses")
        names = [record.text("name") for record in records]
        numbered = all(
            name.isascii() and name.isdecimal() and len(name) < 16 and name == str(int(name)) for name in names
        )
        branches = [*self.source.records("lines"), *self.source.records("transformers")]
        wired = {branch.text(end) for branch in branches for end in ("bus0", "bus1")}
        for row, (name, record) in enumerate(zip(names, records, strict=True), 1):
            self._buses[name], carrier = None, record.text("carrier").lower()
            if carrier == "dc" or (carrier not in _ELECTRIC and name not in wired):
                self.grid.remark("Buses of another carrier than AC, left out with what is at them", name)
                continue
            self._buses[name] = bus = Bus(
                number=int(name) if numbered else row,
                name=name,
                zone=record.text("country"),
                base_kv=record.number("v_nom", positive=True),
                vmin_pu=record.number("v_mag_pu_min", 0),
                vmax_pu=record.number("v_mag_pu_max", np.inf),
            )
            # PyPSA puts a bus that has no coordinates at (0, 0).
            if any(point := (record.number("x", 0), record.number("y", 0))):
                bus.coordinates = point
            self.grid.add_bus(bus)
            self._set_points[bus.number] = self.source.setting("buses", record, "v_mag_pu_set", 1)

    def add_branch(self, record: Record, table: str) -> None:
        start, end = self.bus(record, "bus0"), self.bus(record, "bus1")
        if not (start and end):
            return
        is_line = table == "lines"
        tap = 1.0 if is_line else record.number("tap_ratio", 1) or 1.0
        at_to_end = not is_line and record.number("tap_side", 0) == 1
        scale = _BASE_MVA * (tap**2 if at_to_end else 1)
        half = complex(record.number("g_pu"), record.number("b_pu")) / scale / 2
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
                shift_deg=0.0 if is_line else self._shift_deg(record),
                rating_mva=self._rating_mva(record, table),
            )
        )

    def _rating_mva(self, record: Record, table: str) -> float:
        """Return the rating in this snapshot. A series of ``s_max_pu`` is kept as shares of that."""
        size, share = self.capacity(record, "s_nom"), self.source.setting(table, record, "s_max_pu", 1)
        if not 0 < size < np.inf:
            if size == 0 and record.flag("active", True):
                self.grid.remark("Branches with an s_nom of 0, taken to have no limit", record.label)
            return size if size < 0 else 0.0
        if np.isinf(share).all():
            return 0.0
        if np.any(share <= 0):
            note = f"Branches whose s_max_pu is 0 at times, where {LEAST_FACTOR:.1%} of the rating is left"
            self.grid.remark(note, record.label)
        usual = self.now(share) if self.now(share) > 0 else max(np.nanmax(share), LEAST_FACTOR)
        if varies(share):
            self.series["branch", "rating_share"][record.label] = np.maximum(np.divide(share, usual), LEAST_FACTOR)
        return size * usual

    def _shift_deg(self, record: Record) -> float:
        shift = record.number("phase_shift", 0)
        setting = shift if record.text("type") else self.source.setting("transformers", record, "phase_shift")
        if record.number("phase_shift_min", 0) < record.number("phase_shift_max", 0):
            if self.source.solved:
                setting = self.source.outcome("transformers", record, "phase_shift_opt")
            else:
                self.grid.remark("Transformers with phase_shift_min and _max that are not optimised", record.label)
        if varies(setting):
            self.series["branch", "shift_deg"][record.label] = np.asarray(setting)
            self.grid.remark(
                "Transformers whose phase_shift follows a series, with its mean in the table", record.label, str
            )
        return self.source.mean(setting)

    def add_element(self, record: Record, table: str, p_mw: Setting, q_mvar: Setting) -> Unit | None:
        """Add a load, or a unit, which is returned. A series becomes a profile."""
        if not (bus := self.bus(record)):
            return None
        index, power = record.text("name"), complex(self.now(p_mw), self.now(q_mvar))
        sign, running = record.number("sign", 1), record.flag("active", True)
        for quantity, setting in (("p_mw", p_mw), ("q_mvar", q_mvar)):
            if isinstance(setting, np.ndarray):
                self.series[table, quantity][index] = setting
        own: dict[str, Any] = {"name": record.name, "bus": bus.number, "in_service": running}
        element = Element(table=table, index=index, p_mw=power.real, q_mvar=power.imag, sign=sign, **own)
        self.grid.elements.append(element)
        if table == "load":
            bus.demand_mva -= sign * power * running
            return None
        element.generator = len(self.grid.units)
        unit = Unit(label=record.label, pg_mw=sign * power.real, qg_mvar=sign * power.imag, **own)
        unit.pmin_mw = unit.pmax_mw = unit.pg_mw
        self.grid.units.append(unit)
        return unit
