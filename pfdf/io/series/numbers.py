"""Read a column of numbers, whatever marks its decimals, its thousands and its missing values."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np

from pfdf._types import Bools, Floats
from pfdf.errors import PfdfError
from pfdf.io.series.layout import Layout
from pfdf.io.series.options import SeriesOptions
from pfdf.io.series.spelling import MISSING, Cell, Kind, plain, shown, written

_LARGEST = 1e30
_SENTINELS = (99, 99.9, 99.99, 999, 999.9, 999.99, 9900, 9999, 9999.9, 99999, 999999, 32767, 32768)
_STYLES = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)? ?%?"
    )
    for mark, other in (".,", ",.")
}


class NumberReader:
    """Reads the columns of one table, each in the light of the others."""

    def __init__(self, layout: Layout, options: SeriesOptions) -> None:
        self._layout, self._options = layout, options
        given = options.missing or ()
        self._markers = MISSING | {plain(marker) for marker in given if isinstance(marker, str)}
        self._marker_values = [_to_float(str(marker), ".") for marker in given if _STYLES["."].fullmatch(str(marker))]

    def read(self, column: int) -> Floats:
        """Return a column, with NaN for what is missing."""
        cells = self._layout.cells(column)
        values = self._convert(cells, column)
        values[np.isin(values, self._marker_values)] = np.nan
        if (huge := np.abs(values) > _LARGEST).any():
            raise self._fault(cells, int(huge.argmax()), column, "is not a usable number")
        if self._options.missing != () and (far := _sentinels(values)).any():
            row, given = int(far.argmax()), self._options.missing
            cause = f"{shown(cells[row])} lies far from all other values; {self._advice(np.unique(values[far]))}"
            if given is None:
                raise self._layout.fault(row, column, f"{cause}, or missing = [] if it is real")
            self._layout.notes.append(f"column {self._layout.title(column)}: {cause}")
        return values

    def _convert(self, cells: list[Cell], column: int) -> Floats:
        if self._options.decimal == "." or (self._options.decimal is None and self._layout.sheet.separator == ","):
            with suppress(ValueError):
                return np.array(cells, dtype=float)
        texts = {cell: plain(cell) for cell in dict.fromkeys(cells) if isinstance(cell, str)}
        numeric = {cell: text for cell, text in texts.items() if text not in self._markers}
        mark = self._options.decimal or self._decimal_mark(cells, numeric, column)
        numbers: dict[Cell, float] = dict.fromkeys(texts, np.nan)
        for cell, text in numeric.items():
            if not _STYLES[mark].fullmatch(text):
                other = _marks([text])
                cause = f'does not have the decimal mark "{mark}"' if other else "is not a number"
                raise self._fault(cells, cells.index(cell), column, cause)
            numbers[cell] = _to_float(text, mark)
        if any(text.endswith("%") for text in numeric.values()):
            self._check_percent(cells, numeric, column)
        return np.array([numbers.get(cell, cell) for cell in cells], dtype=float)

    def _decimal_mark(self, cells: list[Cell], numeric: dict[str, str], column: int) -> str:
        """Return the mark that the column shows, or else the file. "1.234" alone shows none."""
        if mark := next(filter(None, (_marks([text]) for text in numeric.values())), None):
            return mark
        doubtful = [
            cell for cell, text in numeric.items() if ("," in text or "." in text) and _STYLES["."].fullmatch(text)
        ]
        if len(self._file_marks) == 1 or not doubtful:
            return self._file_marks[:1] or "."
        if self._layout.sheet.separator == "," and not any("," in cell for cell in doubtful):
            return "."
        cause = f'{shown(doubtful[0])} may have decimals or thousands; set decimal = "." or decimal = ","'
        raise self._layout.fault(cells.index(doubtful[0]), column, cause)

    @cached_property
    def _file_marks(self) -> str:
        layout = self._layout
        rows = layout.rows[:: max(len(layout.rows) // 100, 1)]
        cells = (cell for row in rows for kind, cell in zip(layout.kinds, row, strict=False) if kind == Kind.NUMBER)
        return _marks(plain(cell) for cell in cells if isinstance(cell, str))

    def _check_percent(self, cells: list[Cell], numeric: dict[str, str], column: int) -> None:
        for cell, text in numeric.items():
            if not text.endswith("%") and text != "0":
                raise self._layout.fault(cells.index(cell), column, f"{shown(cell)} lacks the % that other rows have")
        self._layout.notes.append(f"column {self._layout.title(column)} is in per cent: 100% is read as 1")

    def _fault(self, cells: list[Cell], row: int, column: int, cause: str) -> PfdfError:
        hint = self._advice([str(cells[row]).strip()])
        return self._layout.fault(row, column, f"{shown(cells[row])} {cause}; correct it, or {hint}")

    def _advice(self, more: Iterable[Cell]) -> str:
        markers = (
            written(one) if isinstance(one, str) else f"{one:g}" for one in (*(self._options.missing or ()), *more)
        )
        return f"set missing = [{', '.join(markers)}] if it marks a missing value"


def _marks(texts: Iterable[str]) -> str:
    """Return the decimal marks that some text proves, by being a number with that mark and not with the other."""
    fits = {(bool(_STYLES["."].fullmatch(text)), bool(_STYLES[","].fullmatch(text))) for text in texts}
    return "." * ((True, False) in fits) + "," * ((False, True) in fits)


def _to_float(text: str, mark: str) -> float:
    digits = text.replace("," if mark == "." else ".", "").replace(" ", "").replace("'", "").replace(",", ".")
    return float(digits[:-1]) / 100 if digits.endswith("%") else float(digits)


def _sentinels(values: Floats) -> Bools:
    """Return where a value such as -999 lies further from the others than they spread."""
    suspect = np.isin(np.abs(values), _SENTINELS)
    others = values[~suspect & ~np.isnan(values)]
    if not suspect.any() or len(others) < 3:
        return suspect & (values <= -999) & np.all(others >= 0)
    low, high = others.min(), others.max()
    floor = 0 if low >= 0 else low - max(high - low, -low)
    return suspect & ((values < floor) | (values > high + max(high - low, abs(high))))
