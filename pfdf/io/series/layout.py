"""Find the table on a sheet: its header, its units, and where its rows start and end."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

from pfdf._words import counted, listed
from pfdf.errors import PfdfError, did_you_mean
from pfdf.io.series.cells import HEAD_ROWS, Row, Sheet, check_size
from pfdf.io.series.headers import Heading, headings, is_heights, is_units, split_unit
from pfdf.io.series.options import SeriesOptions
from pfdf.io.series.spelling import Cell, Kind, kind_of, plain, shown, written
from pfdf.io.text import code_page_of

_MOST_SUMMARY_ROWS = 8
_TELLING_COLUMNS = 100
_VALUES = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)
_SUMMARY = re.compile(r"\b(?:(?:sub)?totale?s?|sum|summe|somme|suma|gesamt|mean|average|avg|max|min)(?:imum)?\b")


@dataclass(frozen=True, eq=False)
class Layout:
    """A sheet's table.

    Attributes
    ----------
    kinds
        What most of the first cells of each column hold.
    origins
        The lines that a column's cells came from, where they are not `lines`.
    """

    sheet: Sheet
    headings: list[Heading]
    kinds: list[Kind]
    rows: list[Row]
    lines: list[int]
    notes: list[str]
    origins: dict[int, list[int]] = field(default_factory=dict)

    def cells(self, column: int) -> list[Cell]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def line(self, row: int, column: int) -> int:
        return self.origins.get(column, self.lines)[row]

    def fault(self, row: int, column: int, cause: str) -> PfdfError:
        return PfdfError(f"{self.sheet.place}: row {self.line(row, column)}, column {self.title(column)}: {cause}")

    def title(self, column: int) -> str:
        return shown(self.headings[column].header) if self.headings[column].header else str(column + 1)

    def matches(self, name: str) -> list[int]:
        """Return the columns of a name, which may differ in case and spacing, and may leave the unit out."""
        keys = (name, _key(name), _key(name), _loose_key(name))
        return next((index[key] for index, key in zip(self._indexes, keys, strict=True) if key in index), [])

    def find(self, name: str) -> int:
        """Return the one column of a name."""
        found = self.matches(name)
        if len(found) == 1:
            return found[0]
        if found:
            choices = listed([written(self.headings[k].header) for k in found], 6, " or ")
            raise PfdfError(
                f'{self.sheet.place}: "{name}" fits columns {found[0] + 1} and {found[1] + 1}; set column = {choices}'
            )
        headers = [heading.header for heading in self.headings if heading.header]
        hint = did_you_mean(name[:200], headers) or "; if that is not the header, set header_row or separator"
        if self.sheet.undecoded and not name.isascii() and (page := code_page_of(name, self.sheet.undecoded)):
            hint = f'; the file is not UTF-8, so set encoding = "{page}"'
        elif not (name + "".join(headers)).isascii():
            hint += " If letters look wrong, set encoding." if hint.endswith("?") else "; for wrong letters, encoding"
        known = listed(list(map(written, headers[:13])) + headers[13:], 12)
        raise PfdfError(f'{self.sheet.place}: there is no column "{name}" among {known}{hint}')

    @cached_property
    def _indexes(self) -> list[dict[str, list[int]]]:
        indexes: list[dict[str, list[int]]] = [{}, {}, {}, {}]
        for column, one in enumerate(self.headings):
            keys = [{one.header}, {_key(one.header)}, {_key(one.name)}, set(map(_loose_key, (one.name, *one.aliases)))]
            for index, spellings in zip(indexes, keys, strict=True):
                for key in spellings:
                    index.setdefault(key, []).append(column)
        return indexes


def find_layout(sheet: Sheet, wanted: Sequence[str], options: SeriesOptions) -> Layout:
    """Return the table of a sheet. The names of the wanted columns help to tell its header from the titles."""
    if not sheet.rows:
        raise PfdfError(f"{sheet.place}: there is nothing in it")
    given_top, given_start = (_row_of(sheet, key, getattr(options, key)) for key in ("header_row", "data_row"))
    top = given_top or 0
    head = sheet.rows[top : top + HEAD_ROWS]
    kinds = _column_kinds(sheet.rows[top + len(head) // 3 :] if len(head) > 1 else [])
    if not any(kind in _VALUES for kind in kinds):
        raise PfdfError(
            f"{sheet.place}: there are no rows of numbers; the last row starts with {shown(sheet.rows[-1][0])}"
            + ("" if sheet.separator is None or len(head) < 2 else "; if it should be split, set separator")
        )
    if given_top is None:
        top = _find_header(sheet, kinds, wanted)
    notes = [f"row {sheet.lines[top]} is the header; skipped {counted(top, 'row')} above it"] * (top > 0)
    start = _first_values(sheet, top, kinds, notes) if given_start is None else given_start
    if start <= top:
        raise PfdfError(f"{sheet.place}: data_row must be under the header, which is row {sheet.lines[top]}")
    names = headings(sheet.rows[top - 1] if top else (), sheet.rows[top], sheet.rows[top + 1 : start][:5])
    kinds = (kinds + [Kind.MISSING] * len(names))[: len(names)]
    kept = _body(sheet, top, start, kinds, notes)
    check_size(sheet.place, len(kept), len(names), len(kept) * len(names))
    for k in (k for k, kind in enumerate(kinds) if kind == Kind.MISSING and names[k].header):
        # The few values of a column that is mostly blank may lie between the rows that were sampled.
        if set(map(kind_of, {sheet.rows[at][k] for at in kept if k < len(sheet.rows[at])})) - {Kind.MISSING} == {
            Kind.NUMBER
        }:
            kinds[k] = Kind.NUMBER
    if not kept:
        raise PfdfError(f"{sheet.place}: there are no rows of numbers under the header in row {sheet.lines[top]}")
    layout = Layout(sheet, names, kinds, [sheet.rows[k] for k in kept], [sheet.lines[k] for k in kept], notes)
    if sheet.separator is not None:
        _check_widths(layout)
    return layout


def _row_of(sheet: Sheet, key: str, line: int | None) -> int | None:
    if line is not None and line not in sheet.lines:
        raise PfdfError(f"{sheet.place}: {key} is {line}, but that row is empty")
    return None if line is None else sheet.lines.index(line)


def _first_values(sheet: Sheet, top: int, kinds: list[Kind], notes: list[str]) -> int:
    """Return the first row under the header that holds neither units, nor heights, nor more of the names."""
    start, heights = top + 1, False
    while start < len(sheet.rows):
        line = sheet.lines[start]
        if _is_subheader(sheet.rows[start], kinds):
            notes += [f"skipped row {line}, as units or part of the header"] * (start - top <= 5)
        elif not heights and is_heights(sheet.rows[top:start], sheet.rows[start:], kinds):
            heights = True
            notes.append(f"took row {line} for heights or part of the header; if it is values, set data_row = {line}")
        else:
            break
        start += 1
    return start


def _key(name: Cell) -> str:
    return " ".join(plain(name).lstrip("#").replace("_", " ").split())


def _loose_key(name: str) -> str:
    return re.sub(r"\bat\b|[\s()\[\]@,]", "", _key(name))


def _column_kinds(rows: list[Row]) -> list[Kind]:
    """Return the commonest kind of value in each column of some early and some evenly spread rows."""
    counts: dict[int, Counter[Kind]] = {}
    for row in rows[:20] + rows[20 :: max(len(rows) // 20, 1)]:
        for column, cell in enumerate(row):
            counts.setdefault(column, Counter())[kind_of(cell)] += 1
    # A date that stands only in the first row of each day does not tell rows of values from others.
    sparse = [len(rows) > 20 and 0 < 3 * count[Kind.DATE] < count[Kind.MISSING] for count in counts.values()]
    return [Kind.MISSING if few else _commonest(count) for few, count in zip(sparse, counts.values(), strict=True)]


def _commonest(count: Counter[Kind]) -> Kind:
    # Words stand in a column of numbers as markers of missing values, but numbers seldom stand among names.
    kind = max(_VALUES, key=lambda one: count[one])
    if count[kind] and 4 * count[kind] >= count[Kind.WORD]:
        return kind
    return Kind.WORD if count[Kind.WORD] else Kind.MISSING


def _found(row: Row, kinds: list[Kind]) -> list[Kind]:
    """Return what a row holds in the first columns of values."""
    columns = islice((k for k, kind in enumerate(kinds) if kind in _VALUES), _TELLING_COLUMNS)
    return [kind_of(row[k]) if k < len(row) else Kind.MISSING for k in columns]


def _is_data(row: Row, kinds: list[Kind]) -> bool:
    found = _found(row, kinds)
    if Kind.DATE in kinds:
        return any(kind == Kind.DATE == kind_of(cell) for kind, cell in zip(kinds, row, strict=False))
    return Kind.WORD not in found and any(kind in _VALUES for kind in found)


def _is_subheader(row: Row, kinds: list[Kind]) -> bool:
    """Tell whether a row under the header holds units or more of the names. With no date, it can be nothing else."""
    found = _found(row, kinds)
    wordy = Kind.DATE in kinds or found.count(Kind.WORD) > 1
    return is_units(row) or set(row) == {"-"} or (wordy and not any(kind in _VALUES for kind in found))


def _find_header(sheet: Sheet, kinds: list[Kind], wanted: Sequence[str]) -> int:
    """Return the row above the values that names most wanted columns, then is fullest, then is lowest."""
    head, keys = sheet.rows[:HEAD_ROWS], set(map(_key, wanted))

    def names_all(row: Row) -> bool:
        found = _found(row, kinds)
        return Kind.WORD in found and Kind.MISSING not in found[1:] and not _is_data(row, kinds)

    # Details of an export may look like values, so the values start only under a row that could name them.
    first = next((k for k, row in enumerate(head[:-1]) if names_all(row)), 0)
    start = next((k for k in range(first, len(head)) if _is_data(head[k], kinds)), len(head))
    if not start or sum(_is_data(row, kinds) for row in head[:first]) > 20:
        raise PfdfError(
            f"{sheet.place}: row {sheet.lines[0]} holds values, where the names of the columns should be; "
            "add a row of names, or set header_row = 1 if these are the names"
        )

    def score(k: int) -> tuple[int, ...]:
        row, found = head[k], _found(head[k], kinds)
        named = keys & {_key(name) for cell in row for name in (cell, split_unit(plain(cell))[0])}
        filled = sum(kind != Kind.MISSING for kind in found[len(found) > 1 :])
        return bool(filled), len(named), not is_units(row), filled, found.count(Kind.WORD), k

    return max(range(start), key=score)


def _body(sheet: Sheet, top: int, start: int, kinds: list[Kind], notes: list[str]) -> list[int]:
    """Return the rows of values: not the totals and remarks under them, nor comments and repeats of the header."""
    end = _footer_start(sheet.rows, start, kinds)
    if end < len(sheet.rows):
        label = shown(next(cell for cell in sheet.rows[end] if cell != ""))
        notes.append(
            f"skipped {counted(len(sheet.rows) - end, 'row')} under the table, from row {sheet.lines[end]}: {label}"
        )
    repeats = {row for row in sheet.rows[top:start] if Kind.WORD in map(kind_of, row)}
    kept = [k for k in range(start, end) if sheet.rows[k] not in repeats and not _is_comment(sheet.rows[k][0])]
    if len(kept) < end - start:
        notes.append(f"skipped {counted(end - start - len(kept), 'row')} with a comment or a repeat of the header")
    empty = [line for line in sheet.empty_lines if kept and sheet.lines[kept[0]] < line < sheet.lines[kept[-1]]]
    if empty:
        hint = "" if Kind.DATE in kinds else "; write NA where a value is missing, or later rows move up in time"
        notes.append(f"skipped {counted(len(empty), 'empty row')}, from row {empty[0]}{hint}")
    return kept


def _is_comment(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.startswith("# ")


def _footer_start(rows: list[Row], start: int, kinds: list[Kind]) -> int:
    """Return where the totals and remarks under a table start. Many rows of numbers are no footer, but a fault."""
    labels = {k for k, cell in enumerate(rows[start]) if _SUMMARY.search(plain(cell))} if start < len(rows) else set()
    end = len(rows)
    while end > start + 1 and len(rows) - end < HEAD_ROWS and _is_footer(rows[end - 1], kinds, labels):
        end -= 1
    return end if sum(Kind.NUMBER in _found(row, kinds) for row in rows[end:]) <= _MOST_SUMMARY_ROWS else len(rows)


def _is_footer(row: Row, kinds: list[Kind], labels: set[int]) -> bool:
    """Tell a total or a remark from a row of values, even a faulty one. In ``labels`` such words are ordinary."""
    if Kind.DATE in kinds and _is_data(row, kinds):
        return False
    if any(k not in labels and _SUMMARY.search(plain(cell)) for k, cell in enumerate(row)):
        return True
    telling = [kinds.index(Kind.DATE)] if Kind.DATE in kinds else [k for k, one in enumerate(kinds) if one in _VALUES]
    telling += [k for k, kind in enumerate(kinds) if kind == Kind.CLOCK]
    if any(re.match(r"[+-]?\.?\d", plain(row[k])) for k in telling if k < len(row)):
        return False
    return Kind.DATE in kinds or Kind.WORD in _found(row, kinds)


def check_split(layout: Layout) -> None:
    """Refuse what may be one column such as "Load, MW" with "12,5" under it, split in two by a guessed separator."""
    mark = layout.sheet.separator
    if len(layout.headings) != 2 or not (mark == " " or (mark == "," and is_units((layout.headings[1].header,)))):
        return
    one_number = re.compile(r"-?\d+( \d+)?" if mark == "," else r"-?\d{1,3}( \d{3})?([.,]\d+)?")
    if all(one_number.fullmatch(" ".join(map(plain, row))) for row in layout.rows[:HEAD_ROWS]):
        raise PfdfError(
            f'{layout.sheet.place}: this may be two columns, or one with "{mark}" in its name and its numbers; '
            f'set separator = "{mark}" for two, or separator = ";" for one'
        )


def _check_widths(layout: Layout) -> None:
    """Refuse a text file whose cells do not line up with its header."""
    place, comma = layout.sheet.place, layout.sheet.separator == ","
    width = max((k + 1 for k, heading in enumerate(layout.headings) if heading.header), default=0)
    for row, line in zip(layout.rows, layout.lines, strict=True):
        extra = [k for k in range(width, len(row)) if plain(row[k])]
        if extra and (extra[-1] >= len(layout.headings) or (comma and kind_of(row[extra[0]]) == Kind.NUMBER)):
            hint = "a number with a comma in it needs quotation marks" if comma else "check separator and header_row"
            raise PfdfError(f"{place}: row {line} has {extra[-1] + 1} cells, but the header names {width}; {hint}")
    if short := [line for row, line in zip(layout.rows, layout.lines, strict=True) if len(row) < width]:
        if layout.sheet.separator == " ":
            raise PfdfError(f"{place}: row {short[0]} has fewer cells than the header; write NA for a missing value")
        layout.notes.append(
            f"took the last cells as missing in {counted(len(short), 'short row')}, from row {short[0]}"
        )
