"""Open a text file, a workbook or an archive of them, and return its sheets."""

import datetime
import gzip
import io
import warnings
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from pfdf._words import listed
from pfdf.errors import PfdfError, did_you_mean
from pfdf.io.series import cells
from pfdf.io.series.cells import Sheet, collect, text_sheet
from pfdf.io.series.options import SeriesOptions
from pfdf.io.series.spelling import Cell, plain
from pfdf.io.text import MOST_BYTES, check_archive, decoded, is_guessed, read_bytes

_OLD_WORKBOOK, _ZIP, _GZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04", b"\x1f\x8b"
_TABLE_ENDINGS = (".csv", ".txt", ".tsv", ".dat", ".srw", ".xlsx")
_MOST_MEMBERS = 2000  # Five years of daily files.


def read_sheets(path: Path, options: SeriesOptions) -> list[Sheet]:
    """Return the sheets that may hold the series. The content decides what kind of file it is, not the name."""
    data = read_bytes(path)
    if data.startswith(_GZIP):
        data = _gunzipped(path, data)
    if data.startswith(_OLD_WORKBOOK):
        raise PfdfError(f"{path}: this is an old .xls workbook, or one with a password; save it as .xlsx or CSV")
    if data.startswith(_ZIP):
        return _zipped_sheets(path, data, options)
    if options.sheet is not None:
        raise PfdfError(f"{path}: this is a text file, which has no sheets; remove the key sheet")
    return [_text(str(path), data, options)]


def _text(place: str, data: bytes, options: SeriesOptions) -> Sheet:
    sheet = text_sheet(place, decoded(data, place, options.encoding), options.separator)
    return replace(sheet, undecoded=data[:1_000_000]) if options.encoding is None and is_guessed(data) else sheet


def _gunzipped(path: Path, data: bytes) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error) as cause:
        raise PfdfError(f"{path}: this is not a readable .gz file ({cause})") from None
    if len(unpacked) > MOST_BYTES:
        raise PfdfError(f"{path}: the file unpacks to more than {MOST_BYTES / 1e6:,g} MB, the limit")
    return unpacked


def _zipped_sheets(path: Path, data: bytes, options: SeriesOptions) -> list[Sheet]:
    # openpyxl and zipfile let errors of many types escape from a damaged file.
    try:
        check_archive(path, data, cells.MOST_UNPACKED_BYTES)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "[Content_Types].xml" in archive.namelist():
                return _workbook_sheets(path, data, options.sheet)
            return _members(path, archive, options)
    except (PfdfError, MemoryError):
        raise
    except Exception as cause:
        words = str(cause.__cause__ or cause).partition("\n")[0][:200]
        raise PfdfError(f"{path}: this is not a readable .xlsx workbook ({words}); save it as .xlsx or CSV") from None


def _members(path: Path, archive: zipfile.ZipFile, options: SeriesOptions) -> list[Sheet]:
    """Return the tables in an archive. Files that all start with the same row, such as one a day, are one table."""
    names = sorted(n for n in archive.namelist() if n.lower().endswith(_TABLE_ENDINGS) and "__MACOSX" not in n)
    if not 0 < len(names) <= _MOST_MEMBERS:
        raise PfdfError(f"{path}: an archive must hold from 1 to {_MOST_MEMBERS:,} CSV, text or xlsx files")
    if len(names) == 1 and names[0].lower().endswith(".xlsx"):
        check_archive(path, inner := archive.read(names[0]), cells.MOST_UNPACKED_BYTES)
        return _workbook_sheets(path, inner, options.sheet)
    if options.sheet is not None:
        names = [names[_chosen(path, names, options.sheet)]]
    if any(name.lower().endswith(".xlsx") for name in names):
        raise PfdfError(f"{path}: the archive holds a workbook among other files; unpack it, and name one file")
    sheets, rows, count = [], 0, 0
    for name in names:
        sheets.append(_text(f'{path}, sheet "{name}"', archive.read(name), options))
        rows, count = rows + len(sheets[-1].rows), count + sum(map(len, sheets[-1].rows))
        cells.check_size(str(path), rows, 0, count)
    if len(sheets) == 1 or len({tuple(sheet.rows[:1]) for sheet in sheets}) > 1:
        return sheets
    joined = sheets[0].rows[:1] + [row for sheet in sheets for row in sheet.rows[1:]]
    place = f"{path}, its {len(sheets)} files as one"
    return [replace(sheets[0], place=place, rows=joined, lines=list(range(1, len(joined) + 1)), empty_lines=[])]


def _workbook_sheets(path: Path, data: bytes, wanted: str | int | None) -> list[Sheet]:
    import openpyxl

    if not openpyxl.DEFUSEDXML:
        raise PfdfError(
            f"{path}: workbooks are read only through defusedxml; run `pip install defusedxml`, "
            "and leave the variable OPENPYXL_DEFUSEDXML unset"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of the styles that it ignores.
        pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False).worksheets
        if wanted is not None:
            return [_worksheet(path, pages[_chosen(path, [page.title for page in pages], wanted)])]
        sheets, count = [], 0
        for page in pages:
            if page.sheet_state == "visible":
                sheets.append(_worksheet(path, page))
                count += sum(map(len, sheets[-1].rows)) + len(sheets[-1].empty_lines)
                cells.check_size(f"{path}, with all its sheets (set sheet to one)", 0, 0, count)
        return sheets


def _chosen(path: Path, titles: list[str], wanted: str | int) -> int:
    for k, title in enumerate(titles):
        if plain(title) == plain(str(wanted)):
            return k
    if isinstance(wanted, int) and wanted <= len(titles):
        return wanted - 1
    hint = did_you_mean(str(wanted), titles)
    raise PfdfError(f'{path}: there is no sheet "{wanted}" among {listed(titles, 24)}{hint}')


def _worksheet(path: Path, page: Any) -> Sheet:
    page.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
    rows = (tuple(map(_workbook_cell, row)) for row in page.iter_rows(values_only=True))
    return collect(f'{path}, sheet "{page.title}"', None, enumerate(rows, 1))


def _workbook_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)
