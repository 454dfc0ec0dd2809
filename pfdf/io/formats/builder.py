"""Assemble a network from single elements, for the formats that list loads, shunts and switches apart."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pfdf._words import Assumption, listed
from pfdf.errors import raise_problems
from pfdf.grid.equipment import Elements, Profile, SwitchedShunt, ZipShares
from pfdf.grid.network import ISOLATED, PQ, PV, Branches, Buses, Generators, Network
from pfdf.io.formats.checks import checked, emergency_ratings
from pfdf.io.formats.parts import MOST_POSITIONS, Branch, Bus, Element, Unit
from pfdf.io.formats.records import Record

# Of all taps and shunts together. A grid of 80,000 buses has about a million, and each takes 88 bytes.
_MOST_POSITIONS_IN_ALL = 5_000_000


class Builder:
    """The elements so far, with the faults found and the notes made."""

    def __init__(self, source: str, base_mva: float, problems: list[str]) -> None:
        self.source, self.base_mva, self.problems = source, base_mva, problems
        self.buses: dict[int, Bus] = {}
        self.units: list[Unit] = []
        self.branches: list[Branch] = []
        self.elements: list[Element] = []
        self.shunts: list[SwitchedShunt] = []
        self.profiles: dict[tuple[str, str], Profile] = {}
        self.rated_in_current = False
        self.aliases: dict[int, int] = {}
        self.open_couplers: list[tuple[str, str, int, int]] = []
        self.notes: list[str] = []
        self._remarks: dict[tuple[str, type[str]], dict[object, None]] = defaultdict(dict)
        self._highest = 0
        self._positions_left = _MOST_POSITIONS_IN_ALL
        self._units_at: dict[int, list[Unit]] = defaultdict(list)
        self._units_listed = 0

    def remark(self, note: str, element: object, kind: type[str] = Assumption) -> None:
        """Add an element to the note that lists all like it. A note that can change no result is of the kind str."""
        self._remarks[note, kind][element] = None

    def add_bus(self, bus: Bus) -> None:
        if bus.number in self.buses and bus.number >= 0:
            self.problems.append(f"bus {bus.number} is in the bus table more than once")
        self.buses[bus.number] = bus
        self._highest = max(self._highest, bus.number)

    def inner_bus(self, name: str, base_kv: float) -> Bus:
        """Add a bus inside an element, numbered after the user's, with no voltage band."""
        bus = Bus(number=self._highest + 1, base_kv=base_kv, name=name)
        self.add_bus(bus)
        self.remark("Buses added inside elements", f"{bus.number} ({name})", str)
        return bus

    def bus(self, record: Record, key: str = "bus") -> Bus:
        """Return the bus that a record names, or record the fault and return a stand-in."""
        number = record.whole(key)
        if number >= 0 and number not in self.buses:
            record.fail(f"{key} {number} is not in the bus table")
        return self.buses.get(number) or Bus(number=-1, base_kv=np.float64(1.0))

    def has_room(self, positions: float, label: str) -> bool:
        """Tell whether a tap changer or a shunt of so many positions can be kept, and note it if not."""
        if not positions <= min(MOST_POSITIONS, self._positions_left):
            self.remark("Taps and shunts with too many positions to be controlled, held as saved", label)
            return False
        self._positions_left -= int(positions)
        return True

    def has_bus(self, number: int) -> bool:
        return number in self.buses or number in self.aliases

    def kept(self, number: int) -> Bus:
        """Return a bus, or the one that it is fused with."""
        return self.buses[self.aliases.get(number, number)]

    def check(self) -> None:
        """Raise the faults found so far. After this, every element's buses exist."""
        raise_problems(self.source, list(dict.fromkeys(self.problems)))

    def fuse(self, pairs: Sequence[tuple[int, int]]) -> None:
        """Merge joined buses into the lowest-numbered of them, which takes their load and their narrowest band."""
        if not pairs:
            return
        import networkx as nx

        for group in nx.connected_components(nx.Graph(pairs)):
            kept, *others = (self.buses[number] for number in sorted(group))
            for other in others:
                kept.demand_mva += other.demand_mva
                kept.shunt_mva += other.shunt_mva
                kept.vmin_pu, kept.vmax_pu = max(kept.vmin_pu, other.vmin_pu), min(kept.vmax_pu, other.vmax_pu)
                if other.kind > kept.kind:
                    kept.kind, kept.va_deg = other.kind, other.va_deg
                self.aliases[other.number] = kept.number
                fused = f"{other.number} into {kept.number}"
                self.remark("Buses fused by closed switches, with their loads", fused, str)
                del self.buses[other.number]

    def hold(self, converter: Unit, vm_pu: float) -> None:
        """Let a converter hold its bus's voltage, at the set point of the units that hold it already, if any do."""
        bus = self.buses.get(converter.bus)
        for unit in self.units[self._units_listed :]:
            self._units_at[unit.bus].append(unit)
        self._units_listed = len(self.units)
        others = [unit for unit in self._units_at[converter.bus] if unit.in_service and unit.vg_pu is not None]
        converter.vg_pu = others[-1].vg_pu if bus and bus.kind != PQ and others else vm_pu
        if converter.vg_pu != vm_pu:
            self.remark(
                "Converters whose voltage set point gives way to that of the units at their bus", converter.label
            )
        if bus and bus.kind == PQ:
            for unit in others:  # At a load bus they gave a fixed reactive power, and go on doing so.
                unit.vg_pu = None
            bus.kind = PV

    def release_fixed_buses(self) -> None:
        """Make a load bus of each PV bus whose running units all have a fixed reactive power."""
        running = [unit for unit in self.units if unit.in_service and unit.bus in self.buses]
        for number in {unit.bus for unit in running} - {unit.bus for unit in running if unit.vg_pu is not None}:
            if self.buses[number].kind == PV:
                self.buses[number].kind = PQ

    def open_end(self, branch: Branch, *, from_end: bool) -> None:
        """Add what a branch that is open at one end still draws, as a shunt at the other."""
        near, far = (branch.y_to, branch.y_from) if from_end else (branch.y_from, branch.y_to)
        admittance = (near + far / (1 + np.complex128(far) * branch.impedance)) * self.base_mva
        shunts = (0j, admittance) if from_end else (admittance / branch.tap**2, 0j)
        self._add_shunts(branch, shunts)
        branch.on_closing_mva = -shunts[0], -shunts[1]
        self.remark("Branches open at one end, taken as out of service, with their charging kept", branch.label, str)

    def _add_shunts(self, branch: Branch, shunts_mva: tuple[complex, complex]) -> None:
        self.kept(branch.from_bus).shunt_mva += shunts_mva[0]
        self.kept(branch.to_bus).shunt_mva += shunts_mva[1]

    def network(self) -> Network:
        if not self.buses:
            self.problems.append("there are no buses")
        self.check()
        generators, branches = self._generators(), self._branches()
        equipment = self._ratings() | self._equipment()
        remarks = [kind(f"{note}: {listed(list(elements))}.") for (note, kind), elements in self._remarks.items()]
        return checked(
            Network(
                source=self.source,
                base_mva=float(self.base_mva),
                buses=self._buses(),
                generators=generators,
                branches=branches,
                bus_aliases=self.aliases,
                notes=(*self.notes, *remarks),
                **equipment,
            )
        )

    def _ratings(self) -> dict[str, Any]:
        second, third = np.array([branch.emergency_mva for branch in self.branches]).reshape(-1, 2).T
        kv = [b.rated_kv or (self.kept(b.from_bus).base_kv, self.kept(b.to_bus).base_kv) for b in self.branches]
        in_current = {
            k: self.rated_in_current if branch.in_current is None else branch.in_current
            for k, branch in enumerate(self.branches)
            if branch.rating_mva
        }
        in_power = tuple(k for k, current in in_current.items() if not current)
        return {
            "_rated_in_current": any(in_current.values()),
            "_rated_in_power": in_power if any(in_current.values()) else (),
            "_rated_kv": np.array(kv, dtype=float).reshape(-1, 2).T.copy(),
            "_emergency_mva": emergency_ratings(second, third),
        }

    def _equipment(self) -> dict[str, Any]:
        at = {number: k for k, number in enumerate(self.buses)}
        at |= {alias: at[kept] for alias, kept in self.aliases.items()}
        elements = _table(Elements, self.elements, {"bus": np.array([at[e.bus] for e in self.elements], np.intp)})
        current, impedance = np.array([(bus.current_share, bus.impedance_share) for bus in self.buses.values()]).T
        shares = ZipShares(
            current_p=current.real, current_q=current.imag, impedance_p=impedance.real, impedance_q=impedance.imag
        )
        changers = [(k, branch.changer) for k, branch in enumerate(self.branches) if branch.changer]
        remote = [(k, unit.remote) for k, unit in enumerate(self.units) if unit.remote]
        regions = {key: tuple(getattr(bus, key) for bus in self.buses.values()) for key in ("area", "zone")}
        coordinates = np.array([bus.coordinates for bus in self.buses.values()], dtype=float)
        switchgear = np.array([branch.switchgear for branch in self.branches], dtype=np.intp).reshape(-1, 2).T.copy()
        return {
            "_coordinates": None if np.isnan(coordinates).all() else coordinates,
            "_switchgear": switchgear if switchgear.any() else None,
            "_open_couplers": tuple(self.open_couplers),
            "_regions": {key: names for key, names in regions.items() if any(names)},
            "_costs": {k: unit.cost for k, unit in enumerate(self.units) if unit.cost},
            "_dispatchable": {k: u.dispatchable for k, u in enumerate(self.units) if u.dispatchable is not None},
            "_must_run": tuple(k for k, unit in enumerate(self.units) if unit.must_run),
            "_mvar_per_mw": {k: float(unit.mvar_per_mw) for k, unit in enumerate(self.units) if unit.mvar_per_mw},
            "_shunts_on_closing": {k: b.on_closing_mva for k, b in enumerate(self.branches) if any(b.on_closing_mva)},
            "_listed_elements": elements or None,
            "_profiles": self.profiles,
            "_zip_shares": shares if current.any() or impedance.any() else None,
            "_tap_changers": tuple(replace(c, branch=k, controlled_bus=at[c.controlled_bus]) for k, c in changers),
            "_switched_shunts": tuple(
                replace(shunt, bus=at[shunt.bus], controlled_bus=at[shunt.controlled_bus]) for shunt in self.shunts
            ),
            "_remote_controls": tuple(replace(c, generator=k, controlled_bus=at[c.controlled_bus]) for k, c in remote),
            "_inverters": tuple(replace(u.inverter, generator=k) for k, u in enumerate(self.units) if u.inverter),
            "_phase_shifters": tuple(replace(b.shifter, branch=k) for k, b in enumerate(self.branches) if b.shifter),
            "_compensators": tuple(replace(c, generator=k) for k, u in enumerate(self.units) if (c := u.compensator)),
        }

    def _buses(self) -> Buses:
        buses = list(self.buses.values())
        demand, shunt = (np.array([getattr(bus, key) for bus in buses], complex) for key in ("demand_mva", "shunt_mva"))
        parts = {"pd_mw": demand.real, "qd_mvar": demand.imag, "gs_mw": shunt.real, "bs_mvar": shunt.imag}
        return _table(Buses, buses, parts)

    def _generators(self) -> Generators:
        """Give a unit with no set point that of its bus, and no reactive range, so that it takes no part in it."""
        held = {self.kept(unit.bus).number: unit.vg_pu for unit in self.units if unit.in_service and unit.vg_pu}
        limits = {element.generator: (element.qmin_mvar, element.qmax_mvar) for element in self.elements}
        for k, unit in enumerate(self.units):
            if unit.vg_pu is None:
                unit.vg_pu = held.get(self.kept(unit.bus).number, 1.0)
                unit.qmin_mvar = unit.qmax_mvar = np.clip(unit.qg_mvar, *limits.get(k, (-np.inf, np.inf)))
        return _table(Generators, self.units, {})

    def _branches(self) -> Branches:
        z = np.array([branch.impedance for branch in self.branches], complex)
        y = np.array([self._even_admittance(branch) for branch in self.branches], complex)
        return _table(Branches, self.branches, {"r_pu": z.real, "x_pu": z.imag, "g_pu": y.real, "b_pu": y.imag})

    def _even_admittance(self, branch: Branch) -> complex:
        """Return the admittance that is equal at both ends, and move the excess of one end to its bus."""
        even = min(branch.y_from, branch.y_to, key=np.abs)
        ends = self.kept(branch.from_bus), self.kept(branch.to_bus)
        if branch.y_from == branch.y_to or ISOLATED in (ends[0].kind, ends[1].kind):
            return 2 * even
        excess = (branch.y_from - even) * (self.base_mva / branch.tap**2), (branch.y_to - even) * self.base_mva
        branch.on_closing_mva = branch.on_closing_mva[0] + excess[0], branch.on_closing_mva[1] + excess[1]
        if branch.in_service:
            self._add_shunts(branch, excess)
            self.remark("Branches with more admittance to ground at one end, the excess a bus shunt", branch.label)
        return 2 * even


def hold_voltage(bus: Bus, kind: int = PV) -> None:
    """Make a bus a PV or a reference bus, unless it is more already."""
    bus.kind = max(bus.kind, kind)


def _table(table: Any, rows: Sequence[object], given: dict[str, np.ndarray]) -> Any:
    """Build a table whose columns, unless ``given``, are the rows' attributes of the same names."""
    types = dict.fromkeys(("number", "kind", "bus", "from_bus", "to_bus", "generator"), np.intp)
    columns: dict[str, Any] = {name: column.copy() for name, column in given.items()}
    for name in {field.name for field in fields(table)} - set(given):
        values = [getattr(row, name) for row in rows]
        dtype = bool if name == "in_service" else types.get(name, float)
        columns[name] = tuple(values) if name in ("label", "name", "table", "index") else np.array(values, dtype)
    return table(**columns)
