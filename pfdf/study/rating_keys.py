"""The keys of a ``[[limit]]`` on branches: fixed, seasonal and emergency ratings, and those that follow a process."""

from dataclasses import replace

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf._words import listed
from pfdf.grid.network import Network
from pfdf.operation.ratings import EmergencyRating, ProcessRating, Ratings, SeasonalRating, SeriesRating
from pfdf.processes.forms import ONE
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.records import Record
from pfdf.processes.tables import Table, quote
from pfdf.processes.timetable import Derived, month_of
from pfdf.study.elements import Elements

_FIXED = ("rating_mva", "rating_ka", "rating_scale")
_EMERGENCY = ("emergency_mva", "emergency_scale")
KEYS = (*_FIXED, "rating_process", "rating_basis", *_EMERGENCY)
BASES = ("power", "current", "file")
QUALIFIERS = ("months", "emergency_while")


class RatingTables:
    """The ratings as the entries so far have left them, in MVA."""

    def __init__(self, network: Network, elements: Elements) -> None:
        self._network, self._elements, count = network, elements, len(network.branches)
        self._fixed = network.branches.rating_mva.copy()
        self._monthly = np.repeat(self._fixed[:, None], 12, axis=1)
        self._month: int | None = None
        # An emergency rating is given in MVA, or else as a factor.
        self._emergency_mva, self._emergency_scale = np.zeros(count), np.ones(count)
        self._for_units_too = np.ones(count, dtype=bool)
        self._basis: dict[int, str] = {}
        self._series = dict(elements.profiles.of("branch", "rating_share"))

    def read(self, table: Table, at: list[int]) -> None:
        """Apply one entry to some branches."""
        rows = np.array(at, dtype=np.intp)
        if "months" in table and ("rating_process" in table or not any(key in table for key in _FIXED)):
            table.fail("months goes with rating_mva, rating_ka or rating_scale, in an entry of its own")
        if "emergency_while" in table and not any(key in table for key in _EMERGENCY):
            table.fail("emergency_while goes with emergency_mva or emergency_scale")
        given, scale = self._given_mva(table, rows), table.number("rating_scale", 1.0, above=0)
        if "months" in table:
            self._read_season(table, rows, given, scale)
        elif table.ok:
            self._fixed[rows] = scale * (self._fixed[rows] if given is None else given)
            self._monthly[rows] = scale * (self._monthly[rows] if given is None else given[:, None])
            self._emergency_mva[rows] *= scale
            if given is not None and (replaced := [k for k in at if self._series.pop(k, None)]):
                names = self._named(np.array(replaced))
                self._elements.notes.append(f"{table.place} takes the place of the series of ratings of {names}.")
        moving = [key for key in ("months", "rating_process", *_EMERGENCY) if key in table]
        if moving and table.ok and not self._fixed[rows].any():
            table.fail(f"{moving[0]} changes a rating, and these branches have none; give rating_mva first")
        if any(key in table for key in _EMERGENCY):
            self._read_emergency(table, rows)
        if "rating_process" in table:
            self._read_process(table, at)
        if "rating_basis" in table:
            self._basis |= dict.fromkeys(at, table.choice("rating_basis", BASES))

    def in_current(self, basis: str) -> Bools:
        """Tell which branches are rated in current, given the study's basis for those that have none of their own."""
        by_file = np.full(len(self._fixed), self._network._rated_in_current)
        by_file[list(self._network._rated_in_power)] = False
        bases = np.array([self._basis.get(k, basis) for k in range(len(by_file))], dtype=str)
        return np.where(bases == "file", by_file, bases == "current")

    def applied(self, network: Network) -> Network:
        """Return a network with the fixed ratings."""
        return replace(network, branches=replace(network.branches, rating_mva=self._fixed))

    def with_rules(self, ratings: Ratings, outage_signals: Ints) -> Ratings:
        """Add what moves the ratings, once the wiring is built, given the signals of the branches that can be out."""
        forms, fixed = self._elements.wiring.forms, self._fixed
        rules, idle = list(ratings.rules), []
        unit_signals = np.array([forms[tap][0][0] for tap in self._elements.down_taps], dtype=np.intp)
        if len(rows := np.flatnonzero((self._monthly != fixed[:, None]).any(axis=1) & (fixed > 0))):
            assert self._month is not None
            month = np.array([forms[self._month][0][0]])
            rules.append(SeasonalRating(rows, month, self._monthly[rows] / fixed[rows, None]))
        if self._series:
            sizes, taps = zip(*self._series.values(), strict=True)
            signals = np.array([forms[tap][0][0] for tap in taps])
            rules.append(SeriesRating(np.array(list(self._series)), signals, np.array(sizes)))
        for at, tap in self._elements.rating_taps:
            signals, weights = (np.array(column) for column in zip(*forms[tap], strict=True))
            moves = signals != ONE
            rules.append(ProcessRating(np.array(at), signals[moves], weights[moves], float(weights[~moves].sum())))
        given = (self._emergency_mva > 0) & (fixed > 0)
        scale = np.divide(self._emergency_mva, fixed, out=self._emergency_scale.copy(), where=given)
        for units_too, signals in ((True, np.append(outage_signals, unit_signals)), (False, outage_signals)):
            rows = np.flatnonzero((scale != 1) & (fixed > 0) & (self._for_units_too == units_too))
            rule = EmergencyRating(rows, np.unique(signals), scale[rows], units_too)
            if len(rows) and len(signals):
                rules.append(rule)
            elif len(rows):
                idle.append(rule)
                note = "No outage of this study calls for the emergency ratings, so only contingencies use them."
                self._elements.notes.append(note)
        return replace(ratings, rules=tuple(rules), idle_rules=tuple(idle))

    def _given_mva(self, table: Table, rows: Ints) -> Floats | None:
        if "rating_ka" not in table:
            return np.full(len(rows), table.number("rating_mva", least=0)) if "rating_mva" in table else None
        table.one_of("rating_mva", "rating_ka")
        network = self._network
        kv = (network.buses.base_kv[network.from_at] if network._rated_kv is None else network._rated_kv[0])[rows]
        if not (kv > 0).all():
            table.fail(
                f"{network.source} gives no base voltage for branch {self._named(rows[~(kv > 0)])}; use rating_mva"
            )
        return np.sqrt(3) * kv * table.number("rating_ka", least=0)

    def _read_season(self, table: Table, rows: Ints, given: Floats | None, scale: float) -> None:
        months = table.array("months")
        if not np.isin(months, range(1, 13)).all():
            table.fail("months must be whole numbers from 1 to 12")
        if given is not None and table.ok and not (given.all() and self._fixed[rows].all()):
            unrated = self._named(rows[given * self._fixed[rows] == 0])
            table.fail(f"branch {unrated} needs a rating above 0 both in these months and, first, for the whole year")
        if table.ok:
            at = np.ix_(rows, months.astype(np.intp) - 1)
            self._monthly[at] = scale * (self._monthly[at] if given is None else given[:, None])
            if self._month is None:
                self._month = self._elements.wiring.derive(Derived("the month of a rating", of_time=month_of))

    def _read_emergency(self, table: Table, rows: Ints) -> None:
        key = table.one_of(*_EMERGENCY)
        self._emergency_mva[rows], self._emergency_scale[rows] = 0.0, 1.0
        self._for_units_too[rows] = table.choice("emergency_while", ["any", "branch"], "any") == "any"
        if key == "emergency_scale":
            self._emergency_scale[rows] = table.number(key, above=0)
        elif key and not isinstance(table.content[key], str):
            self._emergency_mva[rows] = table.number(key, above=0)
        elif key and (word := table.choice(key, ["rate_b", "rate_c"])):
            if self._network._emergency_mva is not None:
                self._emergency_mva[rows] = self._network._emergency_mva[int(word == "rate_c"), rows]
            if table.ok and not self._emergency_mva[rows].any():
                table.fail(f"{self._network.source} gives no {word} for these branches; use emergency_scale")

    def _read_process(self, table: Table, at: list[int]) -> None:
        wiring = self._elements.wiring
        if (process := wiring.process(table, "rating_process")) is None:
            return
        if isinstance(process.law, FiniteInput | Record) and (least := np.nanmin(process.law.values)) <= 0:
            table.fail(f"a factor on a rating must be above 0, and {quote(process.name)} has the value {least:g}")
        self._elements.rating_taps.append((at, wiring.tap(wiring.variable(table, process, process.name, shared=True))))

    def _named(self, rows: Ints) -> str:
        return listed([self._network.branches.label[k] for k in rows])
