"""Turn text into rows of cells, within the limits on a table's size."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from pfdf.errors import PfdfError
from pfdf.io.series.spelling import Cell, Kind, kind_of

MOST_ROWS = 2_000_000
MOST_COLUMNS = 16_384
MOST_CELLS = 25_000_000
MOST_UNPACKED_BYTES = 500_000_000
HEAD_ROWS = 300

_LONGEST_LINE = 1_000_000
_ONE_COLUMN = "\x1f"

Row = tuple[Cell, ...]


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows that hold anything, and the number of each as an editor shows it.

    Attributes
    ----------
    place
        The file, with the sheet for a workbook.
    separator
        None for a workbook.
    empty_lines
        The numbers of the other rows.
    undecoded
        The first bytes of a text file whose encoding had to be guessed.
    """

    place: str
    separator: str | None
    rows: list[Row]
    lines: list[int]
    empty_lines: list[int]
    undecoded: bytes = b""


def check_size(place: str, rows: int, columns: int, cells: int) -> None:
    for count, most, noun in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (cells, MOST_CELLS, "cells"),
    ):
        if count > most:
            raise PfdfError(f"{place}: the table has more than {most:,} {noun}, which is the limit")


def collect(place: str, separator: str | None, numbered: Iterable[tuple[int, Row]]) -> Sheet:
    sheet, cells = Sheet(place, separator, [], [], []), 0
    for line, row in numbered:
        cells += len(row)
        if line > MOST_ROWS or len(row) > MOST_COLUMNS or cells > MOST_CELLS:
            check_size(place, line, len(row), cells)
        if any(not isinstance(cell, str) or cell.strip() for cell in row):
            sheet.rows.append(row)
            sheet.lines.append(line)
        else:
            sheet.empty_lines.append(line)
    return sheet


def text_sheet(place: str, text: str, separator: str | None) -> Sheet:
    if declared := re.match(r'"?sep=([^"\n])"?[;,\t]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    rows = text.count("\n")
    check_size(place, rows, 0, 0)
    separator = separator or _find_separator(text)
    check_size(place, rows, 0, 0 if separator == " " else rows + text.count(separator))
    return collect(place, separator, _records(place, text, separator))


def _records(place: str, text: str, separator: str) -> Iterator[tuple[int, Row]]:
    reader, line = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            if reader.line_num > line and any(_swallows_rows(cell, separator) for cell in row):
                raise csv.Error
            yield line, tuple(row)
            line = reader.line_num + 1
    except csv.Error:
        raise PfdfError(f"{place}: row {line}: a quotation mark is never closed, or the row is far too long") from None


def _lines(text: str) -> Iterator[str]:
    for line in re.finditer(r"[^\n]*\n|[^\n]+", text):
        if line.end() - line.start() > _LONGEST_LINE:
            raise csv.Error
        # A table of one column marks a missing value by a pair of quotes.
        yield "NA\n" if line[0] == '""\n' else line[0]


def _swallows_rows(cell: str, separator: str) -> bool:
    """Tell a stray quotation mark, which takes in the rows after it, from a name that runs over two lines."""
    later = cell.partition("\n")[2]
    return separator in later and any(kind_of(part) != Kind.WORD for part in later[:1000].split(separator))


def _find_separator(text: str) -> str:
    """Return the mark that splits a header like the rows, or else leaves the largest share of numbers and dates."""
    head = text[:2_000_000]
    scores = {mark: _separator_score(head, mark) for mark in ("\t", ";", "|", ",", " ", _ONE_COLUMN)}
    return max(scores, key=lambda mark: scores[mark])


def _separator_score(head: str, mark: str) -> tuple[bool, bool, float]:
    rows: list[Row] = []
    with suppress(PfdfError):
        rows.extend(islice((row for _, row in _records("", head, mark) if any(row)), HEAD_ROWS))
    body = rows[len(rows) // 2 :]
    if not body or (mark != _ONE_COLUMN and 2 * sum(len(row) > 1 for row in body) <= len(body)):
        return False, False, 0.0
    kinds = Counter(kind_of(cell) for row in body[:10] for cell in row[:50])
    share = 1 - kinds[Kind.WORD] / max(kinds.total() - kinds[Kind.MISSING], 1)
    if mark == " " and any(kind_of(cell) == Kind.WORD and re.search("[\t;|,]", str(cell)) for cell in body[0]):
        return share > 0, False, share / 10
    # Commas and spaces also stand inside numbers and dates, but then they do not split the header.
    words = [row for row in rows[:30] if {*map(kind_of, row[:50])} - {Kind.MISSING} == {Kind.WORD}]
    if mark in ", " and words and not any(len(row) > 1 and Kind.WORD in map(kind_of, row[:50]) for row in rows[:30]):
        share /= 2
    return share > 0, any(1 < len(row) == len(body[0]) for row in words), share
