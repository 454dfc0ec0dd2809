"""The loads, generators, injections and branches that processes move."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pfdf._types import Bools
from pfdf._words import listed
from pfdf.grid.network import ISOLATED, Network
from pfdf.inputs.model import FiniteInput
from pfdf.inputs.processes import Process
from pfdf.inputs.records import Record
from pfdf.inputs.selection import label, select
from pfdf.inputs.tables import Table, quote
from pfdf.inputs.wiring import ONE, Wiring


class Term(NamedTuple):
    """``size`` times the product of two taps, at a bus or a generator."""

    position: int
    size: complex
    tap: int = ONE
    other_tap: int = ONE


@dataclass(eq=False)
class Elements:
    """What the tables attach to the network. ``units`` and ``outages`` map rows to taps."""

    network: Network | None
    wiring: Wiring
    demand: dict[int, Term] = field(default_factory=dict)
    injections: list[Term] = field(default_factory=list)
    units: dict[int, int] = field(default_factory=dict)
    outages: dict[int, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _owners: dict[tuple[str, int], str] = field(default_factory=dict)

    def read(self, top: Table) -> None:
        """Read the entries of each kind. One for the "rest" comes last, wherever it stands."""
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

    def one_bus(self, table: Table) -> list[int]:
        """Return the position under the key ``bus`` in a list, which is empty after a fault."""
        at = select(table, "bus", "bus", self.network, {})
        if len(at) > 1:
            table.fail("bus must be one bus; write an entry for each")
        return at[:1]

    def name(self, kind: str, position: int) -> str:
        assert self.network is not None
        return f"{kind} {label(self.network, kind, position)}"

    def _read_injection(self, table: Table) -> None:
        table.allow(["bus", "p_mw", "q_mvar", "process", "shared"])
        at, shared = self.one_bus(table), table.flag("shared")
        size = complex(table.number("p_mw", 0.0 if "q_mvar" in table else None), table.number("q_mvar", 0.0))
        process = self.wiring.process(table) if "process" in table else None
        for k in at:
            tap = self._tap(table, process, f"injection at {self.name('bus', k)}", shared) if process else ONE
            self.injections.append(Term(k, size, tap))

    def _read_generator(self, table: Table) -> None:
        table.allow(["rows", "process", "shared", "in_service"])
        rows, shared = self._rows(table, "generator"), table.flag("shared")
        process = self._element_process(table)
        if process and isinstance(process.law, Record) and self.wiring.is_grouped(process):
            table.fail("an orthogonal series has no exact zero, so it cannot drive a generator; use [[injection]]")
        elif process:
            self.units |= {k: self._tap(table, process, self.name("generator", k), shared) for k in rows}
            idle = [self.name("generator", k) for k in rows if self.network and not self.network.generators.pg_mw[k]]
            if idle and not isinstance(process.law, FiniteInput):
                self.notes.append(f"{table.place}: the process multiplies Pg, which is 0 for {listed(idle)}.")

    def _read_branch(self, table: Table) -> None:
        table.allow(["rows", "process", "in_service"])
        rows, process = self._rows(table, "branch"), self._element_process(table)
        if process is None:
            return
        if not isinstance(process.law, FiniteInput) or not np.isin(process.law.values, (0, 1)).all():
            table.fail(
                f"a branch is out (0) or in (1), so {quote(process.name)} must be a chain or list of these values"
            )
        elif self.wiring.is_grouped(process):
            table.fail(f"branches fail independently, so {quote(process.name)} cannot be correlated")
        else:
            self.outages |= {k: self._tap(table, process, self.name("branch", k), False) for k in rows}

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
        loaded = (self.network.buses.pd_mw > 0) & (self.network.buses.kind != ISOLATED)
        return self._words("bus", loaded)

    def _load_sizes(self, table: Table, at: list[int]) -> list[complex]:
        total_mw = table.number("total_mw", 1.0, above=0)
        if self.network is None:
            return []
        sizes = self.network.buses.pd_mw[at] + 1j * self.network.buses.qd_mvar[at]
        if at and (not sizes.any() or ("total_mw" in table and sizes.real.sum() <= 0)):
            table.fail(f"these buses have no load in {self.network.source}; for a new one use [[injection]], p_mw < 0")
        elif at and "total_mw" in table:
            sizes *= total_mw / sizes.real.sum()
        elif not at and table.ok and table.content.get("buses") == "all":
            table.fail(f"no bus of {self.network.source} has a load")
        if idle := [self.name("bus", k) for k, size in zip(at, sizes, strict=True) if size == 0]:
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
            return None if "in_service" in table and "process" not in table else self.wiring.process(table)
        if "process" in table:
            table.fail("an element that is out of service cannot have a process")
        return None

    def _rows(self, table: Table, kind: str) -> list[int]:
        """Return the rows in service that an entry names, after applying its ``in_service``."""
        if self.network is None:
            return select(table, "rows", kind, None, {})
        group = "generators" if kind == "generator" else "branches"
        elements = getattr(self.network, group)
        words = self._words(kind, elements.in_service) if isinstance(table.content.get("rows"), str) else {}
        rows = self._claim(table, kind, select(table, "rows", kind, self.network, words))
        if isinstance(status := table.content.get("in_service"), bool):
            in_service = elements.in_service.copy()
            in_service[rows] = status
            self.network = replace(self.network, **{group: replace(elements, in_service=in_service)})
            return rows
        if idle := [self.name(kind, k) for k in rows if not elements.in_service[k]]:
            self.notes.append(f"{table.place}: {listed(idle)}: out of service, so the process has no effect there.")
        return [k for k in rows if elements.in_service[k]]

    def _words(self, kind: str, every: Bools) -> dict[str, Bools]:
        rest = every.copy()
        rest[[k for owned, k in self._owners if owned == kind]] = False
        return {"all": every, "rest": rest}
