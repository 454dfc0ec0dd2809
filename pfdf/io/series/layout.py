"""Find the table on a sheet: its header, its units, and where its rows start and end."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from pfdf._words import counted
from pfdf.errors import PfdfError, did_you_mean
from pfdf.io.series.cells import HEAD_ROWS, Row, Sheet, check_size
from pfdf.io.series.spelling import Cell, Kind, kind_of, plain, shown

_MOST_SUMMARY_ROWS = 8
_TELLING_COLUMNS = 100
_VALUES = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[kmg]?(?:wh?|var?|v)|p\.?u\.?|%|m/s|km/h|mph|knots|°[cf]?|deg ?[cf]?|w/m\^?2|hz|h|min|s|utc|units?"
    r"|[ymdhs ./:-]{5,}"
)
_BRACKETED = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(r"(.*[^\s,/_])(?: in |[\s,/_]+)([kmg]?(?:wh?|var?)|p\.?u\.?|%|m/s|km/h)", re.IGNORECASE)
_SUMMARY = re.compile(r"\b(?:(?:sub)?totale?s?|sum|summe|somme|suma|gesamt|mean|average|avg|max|min)(?:imum)?\b")


@dataclass(frozen=True, eq=False)
class Layout:
    """A sheet's table.

    Attributes
    ----------
    headers
        Each column's header as it is written; `names` leaves the unit out.
    kinds
        What most of the first cells of each column hold.
    """

    sheet: Sheet
    headers: list[str]
    names: list[str]
    units: list[str]
    kinds: list[Kind]
    rows: list[Row]
    lines: list[int]
    notes: list[str]

    def cells(self, column: int) -> list[Cell]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def fault(self, row: int, column: int, cause: str) -> PfdfError:
        return PfdfError(f"{self.sheet.place}: row {self.lines[row]}, column {self.title(column)}: {cause}")

    def title(self, column: int) -> str:
        return shown(self.headers[column]) if self.headers[column] else str(column + 1)

    def find(self, name: str) -> int:
        """Return the column of a name, which may differ in case and spacing, and may leave the unit out."""
        keys = (name, _key(name), _key(name))
        found = next((index[key] for index, key in zip(self._indexes, keys, strict=True) if key in index), [])
        if len(found) == 1:
            return found[0]
        if found:
            raise PfdfError(
                f'{self.sheet.place}: "{name}" fits columns {found[0] + 1} and {found[1] + 1}, '
                f"{self.title(found[0])} and {self.title(found[1])}; give the whole name, or rename one"
            )
        headers = [header for header in self.headers if header]
        listed = ", ".join(map(shown, headers[:12])) + ", ..." * (len(headers) > 12)
        hint = did_you_mean(name, headers) or "; if that is not the header, set header_row or separator"
        if not (name + listed).isascii():
            hint += " If letters look wrong, set encoding." if hint.endswith("?") else "; for wrong letters, encoding"
        raise PfdfError(f'{self.sheet.place}: there is no column "{name}" among {listed}{hint}')

    @cached_property
    def _indexes(self) -> list[dict[str, list[int]]]:
        indexes: list[dict[str, list[int]]] = [{}, {}, {}]
        for column, (header, name) in enumerate(zip(self.headers, self.names, strict=True)):
            for index, key in zip(indexes, (header, _key(header), _key(name)), strict=True):
                index.setdefault(key, []).append(column)
        return indexes


def find_layout(sheet: Sheet, wanted: Sequence[str], header_row: int | None) -> Layout:
    """Return the table of a sheet. The names of the wanted columns help to tell its header from the titles."""
    if not sheet.rows:
        raise PfdfError(f"{sheet.place}: there is nothing in it")
    if header_row is not None and header_row not in sheet.lines:
        raise PfdfError(f"{sheet.place}: header_row is {header_row}, but that row is empty")
    top = 0 if header_row is None else sheet.lines.index(header_row)
    head = sheet.rows[top : top + HEAD_ROWS]
    kinds = _column_kinds(sheet.rows[top + len(head) // 3 :] if len(head) > 1 else [])
    if not any(kind in _VALUES for kind in kinds):
        raise PfdfError(
            f"{sheet.place}: there are no rows of numbers; the last row starts with {shown(sheet.rows[-1][0])}"
            + ("" if sheet.separator is None or len(head) < 2 else "; if it should be split, set separator")
        )
    if header_row is None:
        top = _find_header(sheet, kinds, wanted)
    start = top + 1
    while start < len(sheet.rows) and _is_subheader(sheet.rows[start], kinds):
        start += 1
    headers = _headers(sheet.rows[top - 1] if top else (), sheet.rows[top])
    kinds = (kinds + [Kind.MISSING] * len(headers))[: len(headers)]
    notes = [f"row {sheet.lines[top]} is the header; skipped {counted(top, 'row')} above it"] * (top > 0)
    notes += [f"skipped row {line}, as units or part of the header" for line in sheet.lines[top + 1 : start][:5]]
    kept = _body(sheet, top, start, kinds, notes)
    if not kept:
        raise PfdfError(f"{sheet.place}: there are no rows of numbers under the header in row {sheet.lines[top]}")
    check_size(sheet.place, len(kept), len(headers), len(kept) * len(headers))
    names, units = _names_and_units(headers, sheet.rows[top + 1] if start > top + 1 else ())
    rows, lines = [sheet.rows[k] for k in kept], [sheet.lines[k] for k in kept]
    layout = Layout(sheet, headers, names, units, kinds, rows, lines, notes)
    if sheet.separator is not None:
        _check_widths(layout)
    return layout


def _key(name: Cell) -> str:
    return " ".join(plain(name).lstrip("#").replace("_", " ").split())


def _column_kinds(rows: list[Row]) -> list[Kind]:
    """Return the commonest kind of value in each column of some early and some evenly spread rows."""
    counts: dict[int, Counter[Kind]] = {}
    for row in rows[:20] + rows[20 :: max(len(rows) // 20, 1)]:
        for column, cell in enumerate(row):
            counts.setdefault(column, Counter())[kind_of(cell)] += 1
    return [_commonest(count) for count in counts.values()]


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


def _is_units(row: Row) -> bool:
    cells = [text for text in map(plain, row) if text.strip("-")]
    return bool(cells) and all(_UNIT.fullmatch(text[:100]) for text in cells)


def _is_subheader(row: Row, kinds: list[Kind]) -> bool:
    """Tell whether a row under the header holds units or more of the names. With no date, it can be nothing else."""
    found = _found(row, kinds)
    wordy = Kind.DATE in kinds or found.count(Kind.WORD) > 1
    return _is_units(row) or set(row) == {"-"} or (wordy and not any(kind in _VALUES for kind in found))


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
        named = keys & {_key(name) for cell in row for name in (cell, _split_unit(plain(cell))[0])}
        filled = sum(kind != Kind.MISSING for kind in found[len(found) > 1 :])
        return bool(filled), len(named), not _is_units(row), filled, found.count(Kind.WORD), k

    return max(range(start), key=score)


def _headers(above: Row, row: Row) -> list[str]:
    """Return the headers. Where some repeat, the group names in the row above are put before them."""
    headers, groups = ([" ".join(c.split()) if isinstance(c, str) else plain(c) for c in one] for one in (row, above))
    counts, group = Counter(headers), ""
    for column, header in enumerate(headers if sum(map(bool, groups)) > 1 else []):
        group = (groups[column] if column < len(groups) else "") or group
        if header and counts[header] > 1:
            headers[column] = f"{group} {header}".strip()
    return headers


def _split_unit(header: str) -> tuple[str, str]:
    found = len(header) < 200 and (_BRACKETED.fullmatch(header) or _SUFFIXED.fullmatch(header))
    return (found[1], found[2].strip()) if found else (header, "")


def _names_and_units(headers: list[str], under: Row) -> tuple[list[str], list[str]]:
    pairs = [_split_unit(header) for header in headers]
    below = [str(cell).strip("()[]- ") for cell in under] + [""] * len(headers)
    return [name for name, _ in pairs], [unit or other for (_, unit), other in zip(pairs, below, strict=False)]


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
    if any(re.match(r"[+-]?\.?\d", plain(row[k])) for k in telling if k < len(row)):
        return False
    return Kind.DATE in kinds or Kind.WORD in _found(row, kinds)


def check_split(layout: Layout) -> None:
    """Refuse what may be one column such as "Load, MW" with "12,5" under it, split in two by a guessed separator."""
    mark = layout.sheet.separator
    if len(layout.headers) != 2 or not (mark == " " or (mark == "," and _is_units((layout.headers[1],)))):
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
    width = max((k + 1 for k, header in enumerate(layout.headers) if header), default=0)
    for row, line in zip(layout.rows, layout.lines, strict=True):
        extra = [k for k in range(width, len(row)) if plain(row[k])]
        if extra and (extra[-1] >= len(layout.headers) or (comma and kind_of(row[extra[0]]) == Kind.NUMBER)):
            hint = "a number with a comma in it needs quotation marks" if comma else "check separator and header_row"
            raise PfdfError(f"{place}: row {line} has {extra[-1] + 1} cells, but the header names {width}; {hint}")
    if short := [line for row, line in zip(layout.rows, layout.lines, strict=True) if len(row) < width]:
        if layout.sheet.separator == " ":
            raise PfdfError(f"{place}: row {short[0]} has fewer cells than the header; write NA for a missing value")
        layout.notes.append(
            f"took the last cells as missing in {counted(len(short), 'short row')}, from row {short[0]}"
        )
