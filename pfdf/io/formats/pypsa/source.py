"""A PyPSA network as records and arrays: its one scenario and period, its snapshots, and what is left unread."""

import re
from functools import cache, cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from pfdf._types import Floats
from pfdf._words import Assumption, listed
from pfdf.errors import PfdfError
from pfdf.grid.equipment import Profile
from pfdf.io.formats.attributes import Attributes, release
from pfdf.io.formats.extras import records_of
from pfdf.io.formats.profiles import profile_of
from pfdf.io.formats.pypsa.attributes import ATTRIBUTES
from pfdf.io.formats.records import Record

Setting = float | Floats
"""An attribute's one value, or its value in each snapshot. NaN means that none is given."""

_PASSIVE = ("buses", "lines", "transformers", "shunt_impedances", "line_types", "transformer_types")
_PREFIXES = {"buses": "bus", "generators": "gen", "processes": "process"}
_WORKED_OUT = ("v_nom",)  # PyPSA adds this to the tables of branches and shunts.


class Source:
    """Snapshots that weigh nothing are left out."""

    def __init__(self, network: Any, name: str) -> None:
        self.name, self.problems = name, list[str]()
        self.solved, self._written_by = bool(network.is_solved), str(network.pypsa_version)
        self.network = network = _one_scenario(network, name)
        self.period = _one_period(network, name)
        weights = network.snapshot_weightings["generators"].to_numpy(dtype=float)
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
            raise PfdfError(f"{name}: the snapshot weightings of generators must be hours, and not all 0")
        self._kept = weights > 0
        self.weights, self.times = weights[self._kept], network.snapshots.get_level_values(-1)[self._kept]
        if not (isinstance(self.times, pd.DatetimeIndex) or self.times.is_monotonic_increasing):
            self.times = pd.RangeIndex(len(self.times))
        self._passive = type(network)()  # PyPSA writes the impedances into the tables, so it gets copies.
        for table in _PASSIVE:
            self._passive.c[table].static = network.c[table].static.copy()
        try:
            self._passive.calculate_dependent_values()
        except (ValueError, KeyError, TypeError) as cause:
            raise PfdfError(f"{name}: PyPSA cannot work out its impedances: {cause}") from None
        self.records, self._series = cache(self._records), cache(self._columns)

    def _records(self, table: str) -> list[Record]:
        if not hasattr(self.network, table):
            return []
        static = (self._passive if table in _PASSIVE else self.network).c[table].static.rename_axis("name")
        if self.period is not None and "build_year" in static:
            static = static.assign(active=self.network.c[table].get_active_assets(self.period))
        return records_of(static, self.problems, f"{_PREFIXES.get(table, table[:-1])}.")

    def _columns(self, table: str, key: str) -> dict[str, Floats]:
        frame = self.network.c[table].dynamic.get(key)
        if frame is None or frame.empty:
            return {}
        try:
            values = frame.to_numpy(dtype=float)[self._kept]
        except (TypeError, ValueError):
            raise PfdfError(f"{self.name}: the series of {table} {key} hold something other than numbers") from None
        return dict(zip(frame.columns, values.T, strict=True))

    def setting(self, table: str, record: Record, key: str, default: float = 0.0) -> Setting:
        """Return an attribute's series if it has one with any value in it, and else its static value."""
        series = self._series(table, key).get(record.cells["name"])
        return record.number(key, default) if series is None or np.isnan(series).all() else series

    def outcome(self, table: str, record: Record, key: str) -> Floats:
        """Return a result of the optimiser. PyPSA saves no column that holds only zeros."""
        return np.nan_to_num(self._series(table, key).get(record.cells["name"], np.zeros(len(self.times))))

    def mean(self, setting: Setting) -> float:
        if not isinstance(setting, np.ndarray):
            return float(setting)
        known = ~np.isnan(setting)
        return float(np.average(setting[known], weights=self.weights[known]))

    def curve(self, table: str, record: Record, key: str) -> Floats | None:
        """Return the breakpoints of a piecewise attribute, as two rows: the share of the capacity, and the value."""
        frame = getattr(self.network.c[table], "piecewise", {}).get(key)
        if frame is None or record.cells["name"] not in frame.columns.get_level_values("name"):
            return None
        points = frame[record.cells["name"]].dropna()
        return points[["p_pu", key]].to_numpy(dtype=float).T if len(points) > 1 else None

    def profile(self, columns: dict[str, Floats]) -> Profile:
        return profile_of(pd.DataFrame(columns, index=self.times), self._hours())

    def _hours(self) -> Floats | None:
        """Return the weightings as the rows' lengths, unless they are all alike and dates or a study give the step."""
        if np.ptp(self.weights) > 1e-9 * self.weights.max():
            return self.weights
        if not isinstance(self.times, pd.DatetimeIndex):
            return None if self.weights[0] == 1 else self.weights
        counts = np.unique(np.diff(self.times.sort_values().to_numpy()), return_counts=True)[1]
        has_a_step = counts.argmax() == 0 and 2 * counts[0] > counts.sum()
        return None if has_a_step else self.weights

    def snapshot_notes(self) -> list[str]:
        weightings, hours = self.network.snapshot_weightings[self._kept], self._hours()
        notes = [f"The tables hold the first of {len(self.times):,} snapshots."]
        if not self._kept.all():
            notes.append(f"{np.count_nonzero(~self._kept):,} snapshots have a weighting of 0, and are left out.")
        if hours is None:
            return notes
        notes.append(f"Each snapshot lasts its weighting, from {hours.min():g} to {hours.max():g} h.")
        if others := [key for key, column in weightings.items() if not np.allclose(column, hours)]:
            notes.append(
                Assumption(
                    f"The snapshot weightings of {' and '.join(map(str, others))} differ from those of generators, "
                    "which are used. If snapshots stand for typical days, frequencies and durations do not hold."
                )
            )
        return notes

    @cached_property
    def attribute_notes(self) -> list[str]:
        """Name what is set and left out. A column that PyPSA does not know either is the user's own."""
        installed = version("pypsa")
        notes: list[str] = []
        own: list[str] = []
        newer = release(self._written_by) > release(installed)
        if newer:
            words = f"PyPSA {self._written_by} wrote this network, and {installed} drops what is new; upgrade PyPSA."
            notes.append(Assumption(words))
        for component in self.network.components.values():
            table, status = component.list_name, component.defaults["status"]
            if component.static.empty:
                continue
            known = ATTRIBUTES.get(table, Attributes())
            outputs = {*status.index[status == "Output"], *_WORKED_OUT}
            keys = {*component.static, *(key for key, frame in component.dynamic.items() if not frame.empty)}
            ports = {key for key in keys if re.sub(r"\d+$", "", key) in {*known.names, "p"}}
            foreign = set() if newer else keys - set(status.index) - known.names - ports - outputs
            own += [f"{table} {key}" for key in sorted(foreign)]
            ports -= known.names
            notes += known.notes(table, self._inputs(component, known), {*outputs, *ports, *foreign})
        return notes + [f"Columns that are not PyPSA's own, and are unused: {listed(own, 40)}."] * bool(own)

    def _inputs(self, component: Any, known: Attributes) -> list[Record]:
        """Return the active rows, where a series stands as a text, and an unlisted attribute's default as None."""
        table, defaults = component.list_name, component.defaults["default"]
        watched = {*known.of_flow, *known.of_dispatch}
        series = {k: f for k, f in component.dynamic.items() if not f.empty and (k in watched or k not in known.names)}
        named = {key: set(frame.columns[frame.notna().any()]) for key, frame in series.items()}
        unlisted = {key: default for key, default in defaults.items() if key not in known.names}
        rows = []
        for record in self.records(table):
            cells = dict(record.cells)
            cells |= {key: None for key, default in unlisted.items() if key in cells and cells[key] == default}
            cells |= {key: "a series" for key, names in named.items() if cells["name"] in names}
            if cells.get("active", True):
                rows.append(Record(record.label, cells, []))
        return rows


def _one_scenario(network: Any, name: str) -> Any:
    if not network.has_scenarios:
        return network
    too_old = network.is_solved and release(version("pypsa")) < [1, 4]
    upgrade = " (upgrade to PyPSA 1.4 first, since earlier ones can fail at this once optimised)" * too_old
    if len(network.scenarios) > 1:
        raise PfdfError(
            f"{name}: it has the scenarios {listed(list(network.scenarios))}, and pfdf takes one of them{upgrade}: "
            f"n.get_scenario({network.scenarios[0]!r})"
        )
    try:
        return network.get_scenario(network.scenarios[0])
    except (ValueError, TypeError) as cause:
        raise PfdfError(f"{name}: PyPSA cannot pick its one scenario{upgrade}: {cause}") from None


def _one_period(network: Any, name: str) -> Any:
    periods = network.snapshots.unique(0).tolist() if network.has_periods else [None]
    if len(periods) > 1:
        raise PfdfError(
            f"{name}: it has the investment periods {listed(periods)}, and pfdf takes one of them: "
            f"n.set_snapshots(n.snapshots[n.snapshots.get_level_values(0) == {periods[0]}])"
        )
    return periods[0]
