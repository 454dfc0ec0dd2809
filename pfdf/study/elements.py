"""The loads, generators, injections and branches that processes move."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pfdf._types import Bools
from pfdf._words import Assumption, listed
from pfdf.grid.network import ISOLATED, PQ, Network
from pfdf.grid.outputs import NEW
from pfdf.grid.statuses import with_branches_switched, with_units_switched
from pfdf.operation.model import Group
from pfdf.processes.forms import ONE
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.reading import Process
from pfdf.processes.records import Record
from pfdf.processes.tables import Table, quote
from pfdf.processes.timetable import Derived, Window, outside, read_window
from pfdf.study.profiles import Profiles, read_profiles
from pfdf.study.reactive import VOLTAGE_KEYS, with_voltage_held, without_fixed_q
from pfdf.study.selection import label, select
from pfdf.study.wiring import Wiring

_NO_ROWS = np.empty(0, dtype=np.intp)
_TABLES = {"generator": "generators", "branch": "branches"}
_SWITCHES = {"generator": with_units_switched, "branch": with_branches_switched}
_GROUP_FIELDS = {"generator": "units", "branch": "branches"}


class Term(NamedTuple):
    """``size`` times the product of two taps, at a bus or a generator."""

    position: int
    size: complex
    tap: int = ONE
    other_tap: int = ONE


@dataclass(eq=False)
class Elements:
    """What the tables attach to the network.

    Attributes
    ----------
    units, outages
        For generators and branches, the taps that multiply each, and at zero take it out.
    schedules
        For generators, a tap that multiplies each and takes nothing out.
    varying
        The generators that follow a series or a distribution.
    down_taps
        The units' taps that stand for failures and planned outages, and not for weather.
    rating_taps
        Branches, and a tap that multiplies their ratings.
    """

    network: Network | None
    wiring: Wiring
    reactive_limits: bool = False
    demand: dict[int, Term] = field(default_factory=dict)
    injections: list[Term] = field(default_factory=list)
    profiles: Profiles = field(default_factory=Profiles)
    units: dict[int, list[int]] = field(default_factory=dict)
    outages: dict[int, list[int]] = field(default_factory=dict)
    schedules: dict[int, int] = field(default_factory=dict)
    varying: set[int] = field(default_factory=set)
    down_taps: set[int] = field(default_factory=set)
    rating_taps: list[tuple[list[int], int]] = field(default_factory=list)
    groups: dict[str, Group] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _switched: dict[str, list[str]] = field(default_factory=dict)
    _own_process: set[tuple[str, int]] = field(default_factory=set)
    _owners: dict[tuple[str, int], str] = field(default_factory=dict)

    def read(self, top: Table) -> None:
        """Read the entries of each kind. One for the "rest" comes last, wherever it stands."""
        self._read_profiles(top)
        self._read_new(top)
        for kind, key, read in (
            ("load", "buses", self._read_load),
            ("generator", "rows", self._read_generator),
            ("injection", "bus", self._read_injection),
            ("branch", "rows", self._read_branch),
        ):
            tables = top.entries(kind)
            last = [isinstance(word := table.content.get(key), str) and word == "rest" for table in tables]
            for k in np.argsort(last, kind="stable"):
                read(tables[k])
        self._read_planned(top.entries("planned_outage"))
        self._follow_statuses()
        if units := listed(self._switched.get("generator", [])):
            self.notes.append(f"Generators that are put in service take the set point of the running plant: {units}.")
        if branches := listed(self._switched.get("branch", [])):
            self.notes.append(Assumption(f"Branch {branches} stays dead, since the network isolates a bus at its end."))

    def hold_voltage(self, table: Table, at: list[int]) -> None:
        """Let a farm or an injection hold its bus's voltage, if its entry asks for that."""
        if self.network is not None and at:
            name = table.place.replace("[[", "").replace("]] ", ".")
            self.network = with_voltage_held(table, self.network, at[0], name, self.reactive_limits)

    def one_bus(self, table: Table) -> list[int]:
        """Return the position under the key ``bus`` in a list, which is empty after a fault."""
        at = select(table, "bus", "bus", self.network, {})
        if len(at) > 1:
            table.fail("bus must be one bus; write an entry for each")
        return at[:1]

    def name(self, kind: str, position: int) -> str:
        assert self.network is not None
        return f"{kind} {label(self.network, kind, position)}"

    def _read_profiles(self, top: Table) -> None:
        self.profiles = read_profiles(top, self.network, self.wiring, self.reactive_limits)
        for table in _SWITCHES:
            for k, (size, _) in self.profiles.of(table, "in_service").items():
                self._switch(table, [k], size != 0)
        if self.network is not None and self.profiles.columns:
            known, kind = self.network._elements, self.network.buses.kind
            reactive = [k for k, of_q, _, _ in self.profiles.columns if of_q and known.generator[k] >= 0]
            fixed_q = [k for k in reactive if known.table[k] != "gen" or kind[known.bus[k]] == PQ]
            self.network = without_fixed_q(self.network, known.generator[fixed_q].tolist())

    def _read_new(self, top: Table) -> None:
        """Attach the processes that new units and branches bring with them. "all" then leaves those out."""
        for kind, read in (("generator", self._read_generator), ("branch", self._read_branch)):
            labels = getattr(self.network, _TABLES[kind]).label if self.network else ()
            for number, table in enumerate(top.entries(f"new_{kind}"), 1):
                if "process" in table and f"{NEW}{number}" in labels:
                    read(Table(table.place, {"rows": f"{NEW}{number}", "process": table.get("process")}, top.problems))
        self._own_process = set(self._owners)

    def _switch(self, kind: str, rows: list[int], in_service: bool) -> None:
        assert self.network is not None
        self.network, remarked = _SWITCHES[kind](self.network, rows, in_service)
        self._switched.setdefault(kind, []).extend(remarked)

    def _follow_statuses(self) -> None:
        """Take out the units and branches in the rows in which the network's own series has them out."""
        for kind, causes in (("generator", self.units), ("branch", self.outages)):
            for k, (_, tap) in self.profiles.of(kind, "in_service").items():
                if tap != ONE and getattr(self.network, _TABLES[kind]).in_service[k]:
                    causes.setdefault(k, []).append(tap)
                    self.down_taps.add(tap)

    def _read_injection(self, table: Table) -> None:
        table.allow(["bus", "p_mw", "q_mvar", "process", "shared", *VOLTAGE_KEYS])
        at, shared, reactive = self.one_bus(table), table.flag("shared"), "q_mvar" in table or "vm_pu" in table
        size = complex(table.number("p_mw", 0.0 if reactive else None), table.number("q_mvar", 0.0))
        self.hold_voltage(table, at)
        process = self.wiring.process(table) if "process" in table else None
        for k in at:
            tap = self._tap(table, process, f"injection at {self.name('bus', k)}", shared) if process else ONE
            self.injections.append(Term(k, size, tap))

    def _read_generator(self, table: Table) -> None:
        table.allow(["rows", "process", "schedule", "shared", "group", "in_service"])
        rows, process = self._rows(table, "generator"), self._element_process(table)
        schedule = self.wiring.process(table, "schedule") if "schedule" in table else None
        if schedule and (not isinstance(schedule.law, Record) or "group" in table):
            table.fail("schedule must be a series, without states, in an entry that is no group")
        elif any(one and isinstance(one.law, Record) and self.wiring.is_grouped(one) for one in (process, schedule)):
            table.fail("an orthogonal series has no exact zero, so it cannot drive a generator; use [[injection]]")
        else:
            taps = self._attach(table, "generator", rows, process)
            if schedule:
                self.schedules |= dict.fromkeys(rows, self._tap(table, schedule, schedule.name, True))
            if schedule or (process and not isinstance(process.law, FiniteInput)):
                self.varying.update(rows)
            if process and (isinstance(process.law, FiniteInput) or _is_switch(process)):
                self.down_taps.update(taps)

    def _read_branch(self, table: Table) -> None:
        table.allow(["rows", "process", "shared", "group", "in_service"])
        rows, process = self._rows(table, "branch"), self._element_process(table)
        if process and not _is_switch(process):
            name = quote(process.name)
            table.fail(f"a branch is out (0) or in (1), so {name} must be a chain, list or series of these values")
        elif process and self.wiring.is_grouped(process):
            table.fail(f"branches fail independently or as a group, so {quote(process.name)} cannot be correlated")
        else:
            self._attach(table, "branch", rows, process)

    def _attach(self, table: Table, kind: str, rows: list[int], process: Process | None) -> list[int]:
        """Give each row its own copy of a process, or all one copy. Keep any group, and return the taps."""
        name, shared, taps = table.text("group", ""), table.flag("shared"), []
        if "group" in table and (not name or name in self.groups or shared or "in_service" in table):
            table.fail("a group needs a name that no other has, and takes neither shared nor in_service")
        elif process and name:
            taps = [self._tap(table, process, name, False)] * len(rows)
        elif process:
            taps = [self._tap(table, process, self.name(kind, k), shared) for k in rows]
            name = process.name if shared and _is_switch(process) and isinstance(process.law, FiniteInput) else ""
        for k, tap in zip(rows, taps, strict=False):
            (self.units if kind == "generator" else self.outages).setdefault(k, []).append(tap)
        if name:
            group, key = self.groups.get(name, Group(name, _NO_ROWS, _NO_ROWS)), _GROUP_FIELDS[kind]
            self.groups[name] = group._replace(**{key: np.union1d(getattr(group, key), rows).astype(np.intp)})  # type: ignore[arg-type]
        return taps

    def _read_planned(self, tables: list[Table]) -> None:
        """Give each row one signal for all of its planned outages."""
        windows: dict[tuple[str, int], list[Window]] = {}
        for table in tables:
            table.allow(["generators", "branches", "start", "end"])
            keys = {key: kind for key, kind in (("generators", "generator"), ("branches", "branch")) if key in table}
            if not keys and table.ok:
                table.fail("give generators or branches")
            rows = [(kind, k) for key, kind in keys.items() for k in select(table, key, kind, self.network, {})]
            if window := read_window(table):
                self.wiring.timetable.windows.append(window)
                for row in rows:
                    windows.setdefault(row, []).append(window)
        taps: dict[tuple[Window, ...], int] = {}
        for (kind, k), own in windows.items():
            if not getattr(self.network, _TABLES[kind]).in_service[k]:
                self.notes.append(f"{own[0].place}: {self.name(kind, k)} is out of service all the time.")
                continue
            if tuple(own) not in taps:
                name = f"the planned outage of {self.name(kind, k)}"
                taps[tuple(own)] = self.wiring.derive(Derived(name, of_time=partial(outside, own)))
            (self.units if kind == "generator" else self.outages).setdefault(k, []).append(taps[tuple(own)])
        self.down_taps.update(taps.values())

    def _tap(self, table: Table, process: Process, name: str, shared: bool) -> int:
        return self.wiring.tap(self.wiring.variable(table, process, name, shared=shared))

    def _read_load(self, table: Table) -> None:
        table.allow(["buses", "process", "shared", "correlation", "total_mw"])
        buses = self._claim(table, "bus", select(table, "buses", "bus", self.network, self._load_words(table)))
        shared, sizes = table.flag("shared"), self._load_sizes(table, buses)
        fixed = "total_mw" in table and "process" not in table
        process = None if fixed else self.wiring.process(table)
        if "correlation" in table and (shared or fixed or (process and self.wiring.is_grouped(process))):
            table.fail("correlation joins the buses' own copies of a process, so that cannot be absent or shared")
        if process is None or not table.ok:
            self.demand |= {k: Term(k, size) for k, size in zip(buses, sizes, strict=True)}
            return
        variables = []
        for k, size in zip(buses, sizes, strict=True):
            variables.append(self.wiring.variable(table, process, f"load at {self.name('bus', k)}", shared=shared))
            self.demand[k] = Term(k, size, self.wiring.tap(variables[-1]))
        if "correlation" in table and buses:
            name = f"loads at buses {listed([self.name('bus', k).split()[1] for k in buses], 4)}"
            self.wiring.correlate(table, "correlation", name, variables)

    def _load_words(self, table: Table) -> dict[str, Bools]:
        if self.network is None or not isinstance(table.content.get("buses"), str):
            return {}
        loaded = ((self.network.buses.pd_mw > 0) | self._profiled_buses) & (self.network.buses.kind != ISOLATED)
        return self._words("bus", loaded)

    @cached_property
    def _profiled_buses(self) -> Bools:
        assert self.network is not None
        known = self.network._elements
        loads = [one.element for one in self.profiles.columns if known.generator[one.element] < 0]
        return np.isin(np.arange(len(self.network.buses)), known.bus[loads])

    def _load_sizes(self, table: Table, at: list[int]) -> list[complex]:
        total_mw = table.number("total_mw", 1.0, above=0)
        if self.network is None:
            return []
        sizes = self.network.buses.pd_mw[at] + 1j * self.network.buses.qd_mvar[at]
        profiled = self._profiled_buses[at]
        if profiled.any() and "total_mw" in table:
            table.fail(f"total_mw cannot rescale {self.name('bus', at[profiled.argmax()])}, whose load has a profile")
        elif at and (not (sizes.any() or profiled.any()) or ("total_mw" in table and sizes.real.sum() <= 0)):
            table.fail(f"these buses have no load in {self.network.source}; for a new one use [[injection]], p_mw < 0")
        elif at and "total_mw" in table:
            sizes *= total_mw / sizes.real.sum()
        elif not at and table.ok and table.content.get("buses") == "all":
            table.fail(f"no bus of {self.network.source} has a load")
        if idle := [self.name("bus", k) for k, empty in zip(at, (sizes == 0) & ~profiled, strict=True) if empty]:
            self.notes.append(f"{table.place}: there is no load to move at {listed(idle)}.")
        return sizes.tolist()

    def _claim(self, table: Table, kind: str, positions: list[int]) -> list[int]:
        """Keep the elements that no earlier entry has named."""
        taken = [k for k in positions if (kind, k) in self._owners]
        if taken:
            key = "buses" if kind == "bus" else "rows"
            table.fail(
                f"{listed([self.name(kind, k) for k in taken], 4)}: already in {self._owners[kind, taken[0]]}; "
                f'write {key} = "rest" for those that no other entry names'
            )
        free = [k for k in positions if (kind, k) not in self._owners]
        self._owners |= {(kind, k): table.place for k in free}
        return free

    def _element_process(self, table: Table) -> Process | None:
        if table.flag("in_service", True):
            optional = any(key in table for key in ("in_service", "schedule", "group"))
            return None if optional and "process" not in table else self.wiring.process(table, failure=True)
        if "process" in table or "schedule" in table:
            table.fail("an element that is out of service cannot have a process")
        return None

    def _rows(self, table: Table, kind: str) -> list[int]:
        """Return the rows in service that an entry names, after applying its ``in_service``."""
        if self.network is None:
            return select(table, "rows", kind, None, {})
        elements = getattr(self.network, _TABLES[kind])
        words = self._words(kind, elements.in_service) if isinstance(table.content.get("rows"), str) else {}
        rows = select(table, "rows", kind, self.network, words)
        # A group's failure comes on top of those that its members have by themselves.
        rows = rows if "group" in table else self._claim(table, kind, rows)
        if isinstance(status := table.content.get("in_service"), bool):
            self._switch(kind, rows, status)
            return rows
        if idle := [self.name(kind, k) for k in rows if not elements.in_service[k]]:
            self.notes.append(f"{table.place}: {listed(idle)}: out of service, so the process has no effect there.")
        return [k for k in rows if elements.in_service[k]]

    def _words(self, kind: str, every: Bools) -> dict[str, Bools]:
        every = every.copy()
        every[[k for owned, k in self._own_process if owned == kind]] = False
        rest = every.copy()
        rest[[k for owned, k in self._owners if owned == kind]] = False
        return {"all": every, "rest": rest}


def _is_switch(process: Process) -> bool:
    """Tell whether a process takes no values but 0 and 1."""
    law = process.law
    return isinstance(law, FiniteInput | Record) and bool((np.isin(law.values, (0, 1)) | np.isnan(law.values)).all())
