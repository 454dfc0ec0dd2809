"""The keys of a study that settle how a series file is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from pfdf.errors import PfdfError


@dataclass(frozen=True, kw_only=True)
class SeriesOptions:
    """How to read a series file. None leaves the choice to the file; docs/keys.md describes each key."""

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    data_row: int | None = None
    day_per_row: bool | None = None
    where: Mapping[str, str | int] | None = None
    time_column: str | Sequence[str] | None = None
    date_order: str | None = None
    stamps: str | None = None
    timezone: str | None = None
    step_h: float | None = None
    missing: Sequence[str | float] | None = None
    fill_gaps_h: float | None = None
    duplicates: str | None = None

    def __post_init__(self) -> None:
        for key, (fits, wanted) in _RULES.items():
            value = getattr(self, key)
            if value is not None and not fits(value):
                raise PfdfError(f"{key} must be {wanted}, not {repr(value)[:60]}")
            if isinstance(value, list):
                object.__setattr__(self, key, tuple(value))


def _text(value: Any) -> bool:
    return isinstance(value, str)


def _number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _count(value: Any) -> bool:
    return type(value) is int and value >= 1


def _list(value: Any, *kinds: Callable[[Any], bool]) -> bool:
    return isinstance(value, list | tuple) and all(any(kind(one) for kind in kinds) for one in value)


_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "sheet": (lambda v: _text(v) or _count(v), "a sheet's name, or its number from 1"),
    "encoding": (lambda v: _text(v) and v.isprintable(), 'the name of an encoding, such as "cp1251"'),
    "separator": (lambda v: _text(v) and len(v) == 1 and v not in '"\r\n\0', 'one character, such as ";" or "\\t"'),
    "decimal": (lambda v: _text(v) and v in (".", ","), '"." or ","'),
    "header_row": (_count, "a row number, from 1"),
    "data_row": (_count, "a row number, from 1"),
    "day_per_row": (lambda v: isinstance(v, bool), "true or false"),
    "where": (
        lambda v: isinstance(v, Mapping) and all(_text(one) or type(one) is int for one in v.values()),
        'a table of columns and the text that each must hold, such as { Zone = "North" }',
    ),
    "time_column": (lambda v: _text(v) or _list(v, _text), "a column's name or a list of names"),
    "date_order": (lambda v: _text(v) and v in ("dmy", "mdy", "ymd"), '"dmy", "mdy" or "ymd"'),
    "stamps": (lambda v: _text(v) and v in ("start", "middle", "end"), '"start", "middle" or "end"'),
    "timezone": (_text, 'the name of a time zone, such as "Europe/Berlin"'),
    "step_h": (lambda v: _number(v) and 1 / 3600 <= v <= 8784, "a number of hours, from a second to a year"),
    "missing": (lambda v: _list(v, _text, _number), 'a list of markers, such as [-999, "offline"]'),
    "fill_gaps_h": (lambda v: _number(v) and 0 <= v <= 8784, "a number of hours, from 0 to a year"),
    "duplicates": (lambda v: _text(v) and v in ("first", "last", "mean"), '"first", "last" or "mean"'),
}

SERIES_KEYS = tuple(field.name for field in fields(SeriesOptions))
