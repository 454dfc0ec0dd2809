"""Read the columns of a series file."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pfdf._types import Bools, Floats
from pfdf._words import counted
from pfdf.errors import PfdfError
from pfdf.io.series.cells import Sheet, read_sheets
from pfdf.io.series.clock import Timeline
from pfdf.io.series.dates import HOUR_S, StampReader, Stamps, role_of, time_columns
from pfdf.io.series.layout import Layout, check_split, find_layout
from pfdf.io.series.numbers import NumberReader
from pfdf.io.series.options import SeriesOptions
from pfdf.io.series.spelling import Kind, plain

_MOST_COLUMNS_NOTED = 5


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """Columns of measured values on even steps of time.

    Attributes
    ----------
    times
        Rising, and free of daylight saving. None if the file has no dates; its rows then follow each other.
    utc
        Whether the times are UTC, and not those of an unknown zone.
    columns
        NaN where a value is missing.
    follows
        Whether each row comes one step after the one before it.
    units
        The unit in each column's header, where it has one. No value is converted.
    notes
        What was skipped, filled or assumed.
    """

    source: str
    times: NDArray[np.datetime64] | None
    utc: bool
    step_h: float
    columns: dict[str, Floats]
    follows: Bools
    units: dict[str, str]
    notes: tuple[str, ...]


def read_series(
    path: str | os.PathLike[str], columns: Sequence[str] | None = None, options: SeriesOptions | None = None
) -> SeriesTable:
    """Read the named columns of a CSV file or an xlsx workbook, or else all that hold numbers."""
    file, options = Path(path), options or SeriesOptions()
    layout = _choose_table(file, read_sheets(file, options), columns or (), options.header_row)
    if options.separator is None:
        check_split(layout)
    chosen = {name: layout.find(name) for name in columns or ()}
    roles = time_columns(layout, options, set(chosen.values()))
    stamps = StampReader(layout, options, roles).read() if roles else _consecutive(layout, options)
    chosen = chosen or _numeric_columns(layout, set(roles.values()))
    values = _read_values(layout, options, list(chosen.values()))
    if not roles:
        _refuse_total(layout, values, list(chosen.values()))
    line = Timeline(layout, options, stamps, values)
    return SeriesTable(
        source=str(file),
        times=line.seconds.astype("datetime64[s]") if stamps.dated else None,
        utc=line.utc,
        step_h=line.step / HOUR_S,
        columns=dict(zip(chosen, np.ascontiguousarray(line.values.T), strict=True)),
        follows=np.diff(line.seconds, prepend=line.seconds[0] - line.step) == line.step,
        units={name: layout.units[column] for name, column in chosen.items() if layout.units[column]},
        notes=tuple(f"{file.name}: {note}" for note in layout.notes),
    )


def _choose_table(file: Path, sheets: list[Sheet], wanted: Sequence[str], header_row: int | None) -> Layout:
    """Return the table of the one sheet that has the wanted columns."""
    tables, faults = [], []
    for sheet in sorted(sheets, key=lambda sheet: -len(sheet.rows)):
        try:
            layout = find_layout(sheet, wanted, header_row)
            for name in wanted:
                layout.find(name)
            tables.append(layout)
        except PfdfError as fault:
            faults.append(fault)
    if not tables:
        raise faults[0] if faults else PfdfError(f"{file}: the workbook has no visible sheet; set sheet")
    titles = [table.sheet.place.removeprefix(f"{file}, sheet ") for table in tables]
    # With no names to go by, a few figures on a sheet of remarks are not a series.
    if len(tables) > 1 and (wanted or 10 * len(tables[1].rows) > len(tables[0].rows)):
        raise PfdfError(f"{file}: the sheets {', '.join(titles)} each hold such a table; set sheet to one of them")
    if len(sheets) > 1:
        tables[0].notes.insert(0, f"read the sheet {titles[0]}, of {len(sheets)}")
    return tables[0]


def _consecutive(layout: Layout, options: SeriesOptions) -> Stamps:
    if options.step_h is None:
        layout.notes.append(
            "no column tells the time, so rows are taken to be 1 h apart; set step_h or time_column if not"
        )
    return Stamps(np.arange(len(layout.rows), dtype=float) * round((options.step_h or 1) * HOUR_S), dated=False)


def _numeric_columns(layout: Layout, timing: set[int]) -> dict[str, int]:
    """Return the named columns of numbers, each by the shortest name that finds it."""
    timing = timing | {k for k in range(len(layout.names)) if role_of(layout, k)}
    spellings = Counter(plain(name).replace("_", " ") for name in layout.names)
    names = [
        name if spellings[plain(name).replace("_", " ")] == 1 else header
        for name, header in zip(layout.names, layout.headers, strict=True)
    ]
    columns = [k for k, kind in enumerate(layout.kinds) if kind == Kind.NUMBER and k not in timing and names[k]]
    if not columns:
        raise PfdfError(f"{layout.sheet.place}: apart from the time, no column has a name and holds numbers")
    if others := [k for k, name in enumerate(names) if name and k not in timing and layout.kinds[k] != Kind.NUMBER]:
        titles = ", ".join(map(layout.title, others[:_MOST_COLUMNS_NOTED]))
        layout.notes.append(f"skipped {counted(len(others), 'column')} without numbers: {titles}")
    return {names[k]: layout.find(names[k]) for k in columns}


def _read_values(layout: Layout, options: SeriesOptions, columns: list[int]) -> Floats:
    reader = NumberReader(layout, options)
    values = np.column_stack([reader.read(column) for column in columns])
    missing = np.isnan(values)
    if (empty := missing.all(axis=0)).any():
        hint = "; if it holds formulas, open and save the workbook to compute them" * (layout.sheet.separator is None)
        raise PfdfError(f"{layout.sheet.place}: column {layout.title(columns[empty.argmax()])} has no values{hint}")
    holed = np.flatnonzero(missing.any(axis=0))
    for k in holed[:_MOST_COLUMNS_NOTED]:
        count, line = counted(missing[:, k].sum(), "value"), layout.lines[missing[:, k].argmax()]
        layout.notes.append(f"column {layout.title(columns[k])} lacks {count}, from row {line}")
    if len(rest := holed[_MOST_COLUMNS_NOTED:]):
        layout.notes.append(
            f"{counted(missing[:, rest].sum(), 'value')} missing in {counted(len(rest), 'other column')}"
        )
    return values


def _refuse_total(layout: Layout, values: Floats, columns: list[int]) -> None:
    """Refuse a last row that sums the others. With no time beside it, nothing else tells it from a measurement."""
    if len(values) < 6:
        return
    above, last = np.nan_to_num(values[:-1]), values[-1]
    total = np.isclose(last, above.sum(axis=0), rtol=1e-3, atol=0) & (np.abs(last) > 2 * np.abs(above).max(axis=0))
    if total.any():
        raise layout.fault(len(above), columns[total.argmax()], "this is the sum of the rows above it; delete the row")
