"""Read the columns of a series file."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pfdf._types import Bools, Floats
from pfdf._words import Assumption, counted, listed
from pfdf.errors import PfdfError
from pfdf.io.series.cells import Sheet
from pfdf.io.series.clock import Clock, Timeline
from pfdf.io.series.dates import HOUR_S
from pfdf.io.series.files import read_sheets
from pfdf.io.series.headers import role_of
from pfdf.io.series.layout import Layout, check_split, find_layout
from pfdf.io.series.numbers import NumberReader
from pfdf.io.series.options import SeriesOptions
from pfdf.io.series.reshape import reshaped
from pfdf.io.series.roles import Roles
from pfdf.io.series.spelling import Kind, plain, shown, words_of, written
from pfdf.io.series.stamps import StampReader, Stamps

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
    clock
        How the times came to be so.
    columns
        NaN where a value is missing.
    follows
        Whether each row comes one step after the one before it.
    units
        The unit in each column's header, where it has one. No value is converted.
    headers
        Each column's whole header, which in a long table also names the quantity.
    notes
        What was skipped, filled or assumed.
    """

    source: str
    times: NDArray[np.datetime64] | None
    utc: bool
    clock: Clock
    step_h: float
    columns: dict[str, Floats]
    follows: Bools
    units: dict[str, str]
    headers: dict[str, str]
    notes: tuple[str, ...]


def read_series(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    options: SeriesOptions | None = None,
    *,
    infer_zone: bool = True,
) -> SeriesTable:
    """Read the named columns of a CSV file or an xlsx workbook, or else all that hold numbers.

    Without ``infer_zone``, times whose zone only the header names stay on the file's own clock.
    """
    file, options = Path(path), options or SeriesOptions()
    layout, roles = _choose_table(file, read_sheets(file, options), columns or (), options)
    chosen = {name: layout.find(name) for name in columns or ()}
    stamps = StampReader(layout, options, roles).read() if roles else _consecutive(layout, options)
    chosen, values = _read_values(layout, options, chosen or _numeric_columns(layout, set(roles.values())), not columns)
    if not roles:
        _refuse_total(layout, values, list(chosen.values()))
    _note_doubts(layout, options, chosen if not columns else {})
    first_note, line = len(layout.notes), Timeline(layout, options, stamps, values, infer_zone)
    if columns:
        line.refuse_sparse(list(chosen.values()))
    missing = np.isnan(values) & ~np.isin(layout.lines, line.skipped_lines)[:, None]
    layout.notes[first_note:first_note] = _missing_notes(layout, missing, list(chosen.values()))
    return SeriesTable(
        source=str(file),
        times=line.seconds.astype("datetime64[s]") if stamps.dated else None,
        utc=line.utc,
        clock=line.clock if roles else "none",
        step_h=line.step / HOUR_S,
        columns=dict(zip(chosen, np.ascontiguousarray(line.values.T), strict=True)),
        follows=np.diff(line.seconds, prepend=line.seconds[0] - line.step) == line.step,
        units={name: layout.headings[k].unit for name, k in chosen.items() if layout.headings[k].unit},
        headers={name: layout.headings[k].header for name, k in chosen.items()},
        notes=tuple(type(note)(f"{file.name}: {note}") for note in layout.notes),
    )


def _choose_table(
    file: Path, sheets: list[Sheet], wanted: Sequence[str], options: SeriesOptions
) -> tuple[Layout, Roles]:
    """Return the table of the one sheet that has the wanted columns, with a row for each time."""
    tables, faults = [], []
    for sheet in sorted(sheets, key=lambda sheet: -len(sheet.rows)):
        try:
            layout = find_layout(sheet, wanted, options)
            if options.separator is None:
                check_split(layout)
            layout, roles = reshaped(layout, options, wanted)
            for name in wanted:
                layout.find(name)
            tables.append((layout, roles))
        except PfdfError as fault:
            faults.append(fault)
    if not tables:
        raise faults[0] if faults else PfdfError(f"{file}: the workbook has no visible sheet; set sheet")
    titles = [table.sheet.place.removeprefix(f"{file}, sheet ") for table, _ in tables]
    # With no names to go by, a few figures on a sheet of remarks are not a series.
    if len(tables) > 1 and (wanted or 10 * len(tables[1][0].rows) > len(tables[0][0].rows)):
        raise PfdfError(
            f"{file}: {len(tables)} sheets each hold such a table; set sheet = {listed(titles, 12, ' or ')}"
        )
    if len(sheets) > 1:
        tables[0][0].notes.insert(0, f"read the sheet {titles[0]}, of {len(sheets)}")
    return tables[0]


def _consecutive(layout: Layout, options: SeriesOptions) -> Stamps:
    if options.step_h is None:
        layout.notes.append(
            Assumption("no column tells the time, so rows are taken to be 1 h apart; set step_h or time_column if not")
        )
    return Stamps(np.arange(len(layout.rows), dtype=float) * round((options.step_h or 1) * HOUR_S), dated=False)


def _numeric_columns(layout: Layout, timing: set[int]) -> dict[str, int]:
    """Return the named columns of numbers, each by the shortest name that finds it."""
    timing = timing | {k for k, heading in enumerate(layout.headings) if role_of(heading.name, k)}
    timing -= layout.origins.keys()  # A zone of a long table may be called HE.
    spellings = Counter(plain(one.name).replace("_", " ") for one in layout.headings)
    names = [one.name if spellings[plain(one.name).replace("_", " ")] == 1 else one.header for one in layout.headings]
    columns = [k for k, kind in enumerate(layout.kinds) if kind == Kind.NUMBER and k not in timing and names[k]]
    if not columns:
        raise PfdfError(f"{layout.sheet.place}: apart from the time, no column has a name and holds numbers")
    if others := [k for k, name in enumerate(names) if name and k not in timing and layout.kinds[k] != Kind.NUMBER]:
        titles = ", ".join(map(layout.title, others[:_MOST_COLUMNS_NOTED]))
        layout.notes.append(f"skipped {counted(len(others), 'column')} without numbers: {titles}")
    return {names[k]: k for k in columns}


def _note_doubts(layout: Layout, options: SeriesOptions, found: dict[str, int]) -> None:
    """Note names that a guessed code page may have garbled, and forecasts that stand among measurements."""
    if layout.sheet.undecoded and (name := next((name for name in found if not name.isascii()), None)):
        layout.notes.append(
            f"the file is not UTF-8, and was read as Windows-1252; if {shown(name)} is misspelt, "
            'set encoding to its code page, such as "cp1250" or "cp1251"'
        )
    for column, heading in enumerate(layout.headings):
        if layout.kinds[column] == Kind.WORD and re.search("forecast actual|actual forecast", words_of(heading.name)):
            marks = sorted({str(cell).strip() for cell in layout.cells(column)} - {""})
            if len(marks) > 1:
                choice = f"where = {{ {written(heading.header)} = {written(marks[0])} }}"
                layout.notes.append(f"some rows are forecasts; to read the actual values alone, set {choice}")


def _read_values(
    layout: Layout, options: SeriesOptions, chosen: dict[str, int], optional: bool
) -> tuple[dict[str, int], Floats]:
    """Return the columns and their values. Those that are ``optional`` are left out if they have none."""
    reader, columns = NumberReader(layout, options), list(chosen.values())
    values = np.column_stack([reader.read(column) for column in columns])
    empty = np.asarray(np.isnan(values).all(axis=0))
    if empty.all() or (empty.any() and not optional):
        hint = "; if it holds formulas, open and save the workbook to compute them" * (layout.sheet.separator is None)
        raise PfdfError(f"{layout.sheet.place}: column {layout.title(columns[empty.argmax()])} has no values{hint}")
    if empty.any():
        titles = [layout.title(columns[k]) for k in np.flatnonzero(empty)]
        layout.notes.append(f"skipped {counted(len(titles), 'column')} without values: {listed(titles, 5)}")
        chosen = {name: column for (name, column), none in zip(chosen.items(), empty, strict=True) if not none}
    return chosen, values[:, ~empty] if empty.any() else values


def _missing_notes(layout: Layout, missing: Bools, columns: list[int]) -> list[str]:
    holed, notes = np.flatnonzero(missing.any(axis=0)), []
    for k in holed[:_MOST_COLUMNS_NOTED]:
        count, line = counted(missing[:, k].sum(), "value"), layout.line(int(missing[:, k].argmax()), columns[k])
        notes.append(f"column {layout.title(columns[k])} lacks {count}, from row {line}")
    if len(rest := holed[_MOST_COLUMNS_NOTED:]):
        notes.append(f"{counted(missing[:, rest].sum(), 'value')} missing in {counted(len(rest), 'other column')}")
    return notes


def _refuse_total(layout: Layout, values: Floats, columns: list[int]) -> None:
    """Refuse a last row that sums the others. With no time beside it, nothing else tells it from a measurement."""
    if len(values) < 6:
        return
    above, last = np.nan_to_num(values[:-1]), values[-1]
    total = np.isclose(last, above.sum(axis=0), rtol=1e-3, atol=0) & (np.abs(last) > 2 * np.abs(above).max(axis=0))
    if total.any():
        raise layout.fault(len(above), columns[total.argmax()], "this is the sum of the rows above it; delete the row")
