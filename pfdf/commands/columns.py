"""A first guess, from its header, at what each column of a series file holds. `pfdf init` prints every guess."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pfdf.errors import PfdfError, did_you_mean
from pfdf.grid.network import ISOLATED, REFERENCE, Network
from pfdf.io.series import SeriesTable
from pfdf.io.series.spelling import words_of

Kind = Literal["other", "speed", "source", "load", "unknown", "forecast"]

# The first pattern that fits the words of the header and the unit decides.
_KINDS: dict[Kind, str] = {
    "other": r"temp|°|price|preis|cost|€|\$|irradi|w/m|direction|humid|pressure|mvar|kvar|capacity|pump|storage|albedo"
    r"|\b(id|ptid|nr|index|unnamed|qn|ghi|dni|dhi|dd|tt|dew|zenith|flag|flow|lmp|lbmp|latitude|longitude)\b|^no\s*$",
    "speed": r"speed|m/s|\bm s\b|geschwindigkeit|vitesse|\b(ff|wspd|ws\d*m?)\b",
    "source": r"wind|solar|(?<![a-z])(rt)?pv|[eé]oli|generat|erzeug|produc|farm|hydro|nuclear|fossil|biomass"
    r"|aggregated",
    "load": r"load|demand|consum|consom|last|verbrauch|charge|carga|carico|usage|\b(nd|tsd)\b",
}
_FORECAST = re.compile(r"forecast|fcst|predict|progno|pr[eé]vis|day ahead|week ahead|expected|estimat|\b(da|dam)\b")
_ACTUAL = re.compile(r"actual|measured|metered|realis|observed|\b(ist|real|rt)\b")
_TOTAL = re.compile(r"total|system|gesamt|national|\bnd\b")
# Words that may stand beside the name of a bus, a zone or a plant.
_FILLING = re.compile(
    r"load|demand|consumption|usage|last|verbrauch|actual|measured|metered|integrated|total|value|power|output|p|gen"
    r"|generation|generator|unit|plant|farm|wind|solar|pv|bus|node|substation|station|zone|area|region|at|of|in|bzn"
    r"|[kmg]wh?|pu|forecast|day|ahead"
)
_MW_PER_UNIT = {"gw": 1000.0, "mw": 1.0, "kw": 0.001}
_MOST_WORDS = 12


@dataclass(frozen=True)
class Column:
    """One column.

    Attributes
    ----------
    process
        Its name in the study.
    mw
        The MW that a value of 1 stands for, if known.
    measure
        The unit in its header.
    buses, zone, unit
        What the header names: one bus or those of a zone, by number, or the position of a generator.
    """

    name: str
    process: str
    kind: Kind
    mw: float | None
    peak: float
    measure: str
    buses: tuple[int, ...] = ()
    zone: str = ""
    unit: int | None = None


def judge_columns(
    series: SeriesTable, network: Network, load: str | None, averaged: bool
) -> tuple[Column | None, list[Column]]:
    """Return the column that the loads follow, if any, and the other columns."""
    names, words, columns = _Names(network, series), [], []
    processes = {"daily", "unit", "line"}
    for name, values in series.columns.items():
        header = f"{series.headers[name]} {series.units.get(name, '')}"
        words.append(f"{words_of(header)} {' '.join(re.findall(r'[°€$]|[wm]/[ms]', header.lower()))}")
        kind: Kind = next((kind for kind, pattern in _KINDS.items() if re.search(pattern, words[-1])), "unknown")
        unit = re.search(r"\b([gmk]w)(h)?\b", words[-1])
        # Energy gives power only over the file's own step, which averaging hides.
        mw = _MW_PER_UNIT[unit[1]] / (series.step_h if unit[2] else 1) if unit and not (unit[2] and averaged) else None
        columns.append(
            names.placed(
                Column(
                    name, _fresh_name(name, processes), kind, mw, float(np.nanmax(values)), series.units.get(name, "")
                )
            )
        )
    forecasts = [bool(_FORECAST.search(text)) and not _ACTUAL.search(text) for text in words]
    main = _main_load(columns, words, forecasts, series) if load is None else _place_of(load, series)
    if load is None and main is not None and forecasts[main]:
        columns[main] = replace(columns[main], kind="forecast")
    others = _one_column_each(columns, forecasts, main, network)
    return None if main is None else columns[main], others


class _Names:
    """Finds the bus, zone or plant that a header names, in any case and spacing, among words such as "load"."""

    def __init__(self, network: Network, series: SeriesTable) -> None:
        self._network = network
        self._zones: dict[str, list[int]] = {}
        for kind, regions in network._regions.items():
            for k, region in enumerate(regions if len(set(regions)) > 1 else ()):
                self._zones.setdefault(f"{kind} {region}", []).append(k)
        self._zone_names = [name for name in self._zones if name.partition(" ")[2]]
        loads = [k for k, table in enumerate(network._elements.table) if table == "load"]
        alone = np.bincount(network._elements.bus[loads], minlength=len(network.buses)) == 1
        loads = [k for k in loads if alone[network._elements.bus[k]]]
        self._buses = _index((network._elements.name[k], int(network._elements.bus[k])) for k in loads)
        self._buses |= _index((name, k) for k, name in enumerate(network.buses.name))
        units = network.generators
        elements = network._elements
        plants = [int(k) for k in elements.generator[(elements.generator >= 0) & (elements.scaling != 0)]]
        plants = [k for k in plants if units.in_service[k] and network.buses.kind[network.generator_at[k]] != REFERENCE]
        self._units = _index((name, k) for k in plants for name in (units.label[k], units.name[k]))
        # A name that an area and a zone both have stands for the area.
        named = [(name, k) for k, name in enumerate(self._zone_names)]
        self._zone_index: dict[str, int | None] = {
            key: k for name, k in named[::-1] for key in _index([(name.partition(" ")[2], k)])
        }
        self._zone_index |= _index(named)
        # Bare numbers are areas or zones if they are just those that the network has, and else buses.
        numbers = {name for name in series.columns if name.isdigit()}
        have = {
            word: {name.removeprefix(f"{word} ") for name in self._zones if name.startswith(f"{word} ")}
            for word in ("area", "zone")
        }
        self._numbered = next((word for word, known in have.items() if known == numbers and len(known) > 1), "")

    def placed(self, column: Column) -> Column:
        """Return the column with what it names."""
        network, name = self._network, column.name
        unit = _lookup(self._units, name) if column.kind in ("source", "unknown") else None
        if unit is not None:
            return replace(column, kind="source", unit=unit)
        zoned = f"{self._numbered} {name}" if name.isdigit() else re.sub(r"(?i)\bregion\b", "area", name)
        zone = _lookup(self._zone_index, zoned) if column.kind in ("load", "unknown") else None
        bus = _lookup(self._buses, name)
        if numbered := re.search(r"(?:(?<![a-z])(?:bus|node)[\s_#-]*|^(?=\d+$))(\d{1,15})", name.lower()):
            bus = network.bus_position.get(int(numbered[1]), bus)
        if zone is not None:
            at = self._zones[self._zone_names[zone]]
            return replace(column, buses=tuple(network.buses.number[at].tolist()), zone=self._zone_names[zone])
        if bus is not None and network.buses.kind[bus] != ISOLATED:
            return replace(column, buses=(int(network.buses.number[bus]),))
        return column


def _index(names: Iterable[tuple[str, int]]) -> dict[str, int | None]:
    """Return the position of each name, or None for one that several have. "Load" or "7" names nothing."""
    index: dict[str, int | None] = {}
    for name, position in names:
        key = words_of(name).replace(" ", "")
        if key and not key.isdigit() and not _FILLING.fullmatch(key):
            index[key] = position if index.get(key, position) == position else None
    return index


def _lookup(index: dict[str, int | None], header: str) -> int | None:
    """Find the longest run of a header's words that is a name, where all its other words are filling."""
    words = words_of(header).split()[:_MOST_WORDS]
    runs = [(start, start + size) for size in range(len(words), 0, -1) for start in range(len(words) - size + 1)]
    for start, end in runs:
        if (key := "".join(words[start:end])) in index and all(map(_FILLING.fullmatch, words[:start] + words[end:])):
            return index[key]
    return None


def _one_column_each(columns: list[Column], forecasts: list[bool], main: int | None, network: Network) -> list[Column]:
    """Give each load and each plant to one column: actual values before forecasts, and buses before zones."""
    loaded = set(network.buses.number[(network.buses.pd_mw > 0) & (network.buses.kind != ISOLATED)].tolist())
    free, plants, judged = set(loaded), set(), {}
    for k in sorted(set(range(len(columns))) - {main}, key=lambda k: (forecasts[k], bool(columns[k].zone), k)):
        column = columns[k]
        plant = column.kind == "source" and (column.unit, column.buses)
        if column.kind in ("load", "unknown") and column.buses:
            buses = tuple(bus for bus in column.buses if bus in free and column.peak > 0)
            whole = len(buses) == len(loaded.intersection(column.buses))
            column = replace(column, kind="load" if buses else "other", buses=buses, mw=column.mw if whole else None)
            free.difference_update(buses)
        if forecasts[k] and (
            column.kind == "other" or plant in plants or not (column.buses or column.unit is not None)
        ):
            column = replace(column, kind="forecast")
        elif plant in plants and column.unit is not None:
            column = replace(column, kind="other")
        plants |= {plant} - {False}
        judged[k] = column
    return [judged[k] for k in sorted(judged)]


def _main_load(columns: list[Column], words: list[str], forecasts: list[bool], series: SeriesTable) -> int | None:
    """Prefer actual values, a column that sums the others, a load by name, and a total, in that order."""
    loads = [k for k, one in enumerate(columns) if one.kind in ("load", "unknown") and one.peak > 0]
    values = {k: np.nan_to_num(series.columns[columns[k].name]) for k in loads}
    whole = sum(values[k] for k in loads if not forecasts[k])
    sums = {k for k in loads if len(loads) > 2 and np.allclose(2 * values[k], whole, rtol=1e-3, atol=0)}
    named = {k for k in loads if columns[k].kind == "load" or _ACTUAL.search(words[k])}
    placed = any(columns[k].buses for k in loads)
    fitting = [k for k in loads if not columns[k].buses and (k in named | sums or not placed)]

    def rank(k: int) -> tuple[bool, ...]:
        steady, partial = (
            np.nanmin(series.columns[columns[k].name]) == columns[k].peak,
            re.search("resid|net ", words[k]),
        )
        return k not in named | sums, forecasts[k], k not in sums, steady, bool(partial), not _TOTAL.search(words[k])

    return min(fitting, key=rank, default=None)


def _place_of(wanted: str, series: SeriesTable) -> int:
    """Find a column by its header, with or without its unit."""
    names = list(series.columns)
    headers = [f"{name} {series.units.get(name, '')}" for name in names]
    for spell in (str, lambda text: re.sub(r"[\W_]", "", text).casefold()):
        for spellings in (names, headers, list(series.headers.values())):
            if (known := list(map(spell, spellings))).count(spell(wanted)) == 1:
                return known.index(spell(wanted))
    hint = did_you_mean(wanted, names) or f"; it has {', '.join(names[:20])}"
    raise PfdfError(f'--load: {series.source} has no column of numbers called "{wanted}"{hint}')


def _fresh_name(name: str, taken: set[str]) -> str:
    stem = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:30] or "series"
    fresh = next(one for k in range(1, len(taken) + 2) if (one := f"{stem}_{k}" if k > 1 else stem) not in taken)
    taken.add(fresh)
    return fresh
