"""A first guess, from its header, at what each column of a series file holds. `pfdf init` prints every guess."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pfdf.errors import PfdfError, did_you_mean
from pfdf.grid.network import Network
from pfdf.io.series import SeriesTable

Kind = Literal["other", "speed", "source", "load", "unknown"]

# The first pattern that fits the name and the unit decides.
_KINDS: dict[Kind, str] = {
    "other": r"temp|°|price|preis|cost|€|\$|irradi|w/m|direction|humid|pressure|mvar|kvar|^(id|no|index|unnamed.*)\s*$",
    "speed": r"speed|m/s|m_s|geschwindigkeit|vitesse",
    "source": r"wind|solar|(?<![a-z])pv|[eé]oli|generat|erzeug|produc|farm",
    "load": r"load|demand|consum|consom|last|verbrauch|charge|carga|carico",
}
_MW_PER_UNIT = {"gw": 1000.0, "mw": 1.0, "kw": 0.001}


@dataclass(frozen=True)
class Column:
    """One column. ``process`` is its name in the study, and ``mw`` the MW that a value of 1 stands for, if known."""

    name: str
    process: str
    kind: Kind
    bus: int | None
    mw: float | None
    peak: float


def judge_columns(series: SeriesTable, network: Network, load: str | None) -> tuple[Column | None, list[Column]]:
    """Return the column that the loads follow, if any, and the other columns."""
    columns: list[Column] = []
    for name, values in series.columns.items():
        header = f"{name} {series.units.get(name, '')}".lower()
        kind: Kind = next((kind for kind, pattern in _KINDS.items() if re.search(pattern, header)), "unknown")
        unit = re.search(r"(?<![a-z])[gmk]w(?![a-z])", header)
        process = _fresh_name(name, [column.process for column in columns])
        mw = _MW_PER_UNIT[unit[0]] if unit else None
        columns.append(Column(name, process, kind, _bus(name, network), mw, float(np.nanmax(values))))
    columns = _with_one_load_a_bus(columns, network)
    main = _main_load(columns) if load is None else columns[_place_of(load, series)]
    return main, [column for column in columns if column is not main]


def is_bus_load(column: Column) -> bool:
    """Whether a column is the load of one bus."""
    return column.kind == "load" and column.bus is not None


def _with_one_load_a_bus(columns: list[Column], network: Network) -> list[Column]:
    """Take a column that names a bus for its load, if the bus has one that no earlier column took."""
    free, judged = set(network.buses.number[network.buses.pd_mw > 0].tolist()), []
    for column in columns:
        if column.kind in ("load", "unknown") and column.bus is not None:
            column = replace(column, kind="load" if column.bus in free and column.peak > 0 else "other")
            free.discard(column.bus)
        judged.append(column)
    return judged


def _place_of(wanted: str, series: SeriesTable) -> int:
    """Find a column by its header, with or without its unit."""
    names = list(series.columns)
    headers = [f"{name} {series.units.get(name, '')}" for name in names]
    for spell in (str, lambda text: re.sub(r"[\W_]", "", text).casefold()):
        for known in ([spell(name) for name in names], [spell(header) for header in headers]):
            if known.count(spell(wanted)) == 1:
                return known.index(spell(wanted))
    hint = did_you_mean(wanted, names) or f"; it has {', '.join(names[:20])}"
    raise PfdfError(f'--load: {series.source} has no column of numbers called "{wanted}"{hint}')


def _main_load(columns: list[Column]) -> Column | None:
    kinds = ["load"] if any(map(is_bus_load, columns)) else ["load", "unknown"]
    fitting = (one for kind in kinds for one in columns if one.kind == kind and one.bus is None and one.peak > 0)
    return next(fitting, None)


def _bus(name: str, network: Network) -> int | None:
    if numbered := re.search(r"(?:(?<![a-z])(?:bus|node)[\s_#-]*|^(?=\d+$))(\d{1,15})", name.lower()):
        position = network.bus_position.get(int(numbered[1]))
        return None if position is None else int(network.buses.number[position])
    names = network.buses.name
    return int(network.buses.number[names.index(name)]) if names.count(name) == 1 else None


def _fresh_name(name: str, taken: list[str]) -> str:
    stem = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:30] or "series"
    reserved = {*taken, "daily", "unit", "line"}
    return next(one for one in (stem, *(f"{stem}_{k}" for k in range(2, len(reserved) + 2))) if one not in reserved)
