"""Find the columns that tell the time, and read them in any common spelling."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.errors import PfdfError
from pfdf.io.series.layout import Layout
from pfdf.io.series.numbers import NumberReader
from pfdf.io.series.options import SeriesOptions
from pfdf.io.series.spelling import MONTHS, Kind, date_fields, plain, shown, split_stamp

HOUR_S, DAY_S = 3600, 86_400
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SERIAL_EPOCH = 25_569  # 1970-01-01 in a spreadsheet's count of days

_ROLES = {
    "year": r"year|yr|yyyy|jahr|année|año",
    "month": r"month|mo|mon|monat|mois|mes",
    "day": r"day|dy|dd|tag|jour|día",
    "hour": r"hours?|hr|hh|he|hour ?(ending|beginning|of (day|year))|stunde|heure|hora",
    "minute": r"minutes?|mn|minuto",
    "period": r"(settlement ?|trading ?)?period|interval",
    "stamp": r"(utc |local |unix )?(date|time|date ?time|time ?stamp|epoch|datum|zeit|zeitstempel|fecha)( utc| [hs])?",
}
_ZONES_H = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "est": -5,
    "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "jst": 9,
}  # fmt: skip
_UNITS_S = {"h": HOUR_S, "hr": HOUR_S, "hours": HOUR_S, "min": 60, "minutes": 60, "s": 1, "sec": 1, "seconds": 1}


@dataclass(frozen=True, eq=False)
class Stamps:
    """The time of each row, in seconds.

    Attributes
    ----------
    dated
        Whether they count from 1970 on the file's own clock, and not just from some start.
    offsets
        How far that clock is ahead of UTC, where the file says so.
    """

    seconds: Floats
    dated: bool
    offsets: Floats | None = None


def time_columns(layout: Layout, options: SeriesOptions, taken: set[int]) -> dict[str, int]:
    """Return the columns that tell the time, by their roles. ``taken`` are the columns wanted as values."""
    if options.time_column is None:
        return _assign(layout, [k for k in range(len(layout.kinds)) if k not in taken])
    names = [options.time_column] if isinstance(options.time_column, str) else options.time_column
    columns = [layout.find(name) for name in names]
    roles = _assign(layout, columns)
    if len(roles) == len(columns):
        return roles
    if len(columns) > 5:
        raise PfdfError(f"{layout.sheet.place}: time_column names more than year, month, day, hour and minute")
    if len(columns) > 2 and layout.kinds[columns[0]] != Kind.DATE:
        return dict(zip(("year", "month", "day", "hour", "minute"), columns, strict=False))
    roles = dict(zip(("stamp", "hour", "minute"), columns, strict=False))
    if "hour" in roles and layout.kinds[roles["hour"]] == Kind.CLOCK:
        roles["clock"] = roles.pop("hour")
    return roles


def role_of(layout: Layout, column: int) -> str | None:
    """Return the part of a time that a column's name says it holds. Past the first column, T is a temperature."""
    name = plain(layout.names[column]).replace("_", " ")
    name = name if column else {"t": "time", "t h": "hour", "h": "hour"}.get(name, name)
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, name)), None)


def clocks_may_change(seconds: Ints) -> Bools:
    """Return whether each time lies in the small hours of a Sunday in spring or autumn."""
    month = seconds.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    return (seconds // DAY_S % 7 == 3) & (seconds % DAY_S <= 4 * HOUR_S) & np.isin(month, (3, 4, 9, 10, 11))


def _assign(layout: Layout, columns: list[int]) -> dict[str, int]:
    named: dict[str, int] = {}
    for column in columns:
        role = role_of(layout, column)
        if layout.kinds[column] == Kind.CLOCK:
            named.setdefault("clock", column)
        elif role == "stamp" and role in named and layout.kinds[column] == Kind.NUMBER:
            named.setdefault("hour", column)
        elif role and (layout.kinds[column] == Kind.NUMBER or role in ("stamp", "month")):
            named.setdefault(role, column)
    if dates := [column for column in columns if layout.kinds[column] == Kind.DATE]:
        best = max(dates, key=lambda k: (len({row[k : k + 1] for row in layout.rows[:50]}), _says_utc(layout, k)))
        if "stamp" in named and layout.kinds[named["stamp"]] == Kind.NUMBER:
            named.setdefault("hour", named["stamp"])
        day = {"stamp": best}
    elif {"year", "month", "day"} <= named.keys():
        day = {role: named[role] for role in ("year", "month", "day")}
    else:
        day = {"stamp": named["stamp"]} if "stamp" in named else {}
    within = next((roles for roles in (["clock"], ["hour", "minute"], ["period"]) if roles[0] in named), [])
    return day | {role: named[role] for role in within if role in named and (day or role != "period")}


def _says_utc(layout: Layout, column: int) -> bool:
    header = plain(f"{layout.headers[column]} {layout.units[column]}")
    return bool(re.search(r"(?<![a-z])(utc|gmt)(?![a-z]| ?[+-])", header))


class StampReader:
    """Reads the time of every row from the columns that tell it."""

    def __init__(self, layout: Layout, options: SeriesOptions, roles: dict[str, int]) -> None:
        self._layout, self._options, self._roles = layout, options, roles
        self._first = next(iter(roles.values()))
        self._numbers = NumberReader(layout, SeriesOptions(decimal=options.decimal, missing=()))

    def read(self) -> Stamps:
        roles, layout = self._roles, self._layout
        if "year" in roles:
            fields = zip(*(map(plain, layout.cells(roles[role])) for role in ("year", "month", "day")), strict=True)
            stamps = self._written(["-".join(parts) for parts in fields], "ymd")
        elif "stamp" not in roles or layout.kinds[self._first] == Kind.CLOCK:
            return self._undated()
        elif layout.kinds[self._first] == Kind.NUMBER:
            stamps = self._counted()
        else:
            stamps = self._written(list(map(plain, layout.cells(self._first))), self._options.date_order)
        offsets = stamps.offsets
        seconds = stamps.seconds
        days_repeat = stamps.dated and not np.any(seconds % DAY_S) and len(np.unique(seconds)) < len(seconds)
        if days_repeat and len(roles) > (3 if "year" in roles else 1):
            within, offsets = self._within_day()
            seconds = seconds + _on_the_clock(seconds, within)
        if offsets is None and any(_says_utc(layout, column) for column in roles.values()):
            offsets = np.zeros(len(seconds))
        return Stamps(seconds, stamps.dated, offsets)

    def _fault(self, row: int, cause: str, column: int | None = None) -> PfdfError:
        columns = [self._first if column is None else column]
        if column is None and "year" in self._roles:
            columns = [self._roles[role] for role in ("year", "month", "day")]
        written = shown("-".join(str(self._layout.cells(k)[row]).removesuffix(".0") for k in columns))
        return self._layout.fault(row, columns[0], f"{written} {cause}")

    def _number_column(self, column: int) -> Floats:
        values = self._numbers.read(column)
        if (bad := ~(np.abs(values) < 1e14)).any():
            raise self._fault(int(bad.argmax()), "does not tell a time", column)
        return values

    def _undated(self) -> Stamps:
        """Read a count of hours, or times of day that start again each midnight."""
        seconds = self._within_day()[0]
        steps = np.diff(seconds, prepend=seconds[0])
        way = 1 if np.sum(steps > 0) >= np.sum(steps < 0) else -1
        restarts = way * steps < 0
        cyclic = len(np.unique(seconds)) < len(seconds) or len(np.unique(steps[1:] % DAY_S)) == 1
        if seconds.max() <= DAY_S and restarts.any() and cyclic:
            self._layout.notes.append("the times of day have no dates, so each day is taken to follow the one before")
            seconds = seconds + way * DAY_S * np.cumsum(restarts)
        return Stamps(seconds, dated=False)

    def _counted(self) -> Stamps:
        """Read times that are numbers: 20240131, a spreadsheet's days, Unix time, or the time since some start."""
        values, layout = self._number_column(self._first), self._layout
        low, high, title = values.min(), values.max(), layout.title(self._first)
        if low >= 1e7:
            with suppress(PfdfError):
                return self._written([plain(float(value)) for value in values], "ymd")
        unit = plain(layout.units[self._first]) or plain(layout.names[self._first]).replace("_", " ").split(" ")[-1]
        if 15_000 <= low <= high < 110_000 and unit not in _UNITS_S:
            layout.notes.append(f"read column {title} as a spreadsheet's count of days")
            return Stamps((values - _SERIAL_EPOCH) * DAY_S, dated=True)
        for per_second in (1, 1000):
            if 1e8 <= low / per_second <= high / per_second < 5e9:
                layout.notes.append(f"read column {title} as Unix time")
                return Stamps(values / per_second, dated=True, offsets=np.zeros(len(values)))
        if unit in _UNITS_S:
            return Stamps(values * _UNITS_S[unit], dated=False)
        step = np.diff(np.unique(values)).min() if high > low else 1.0
        if self._options.step_h is None and step != 1:
            raise self._fault(0, "is a time in no known unit; set step_h to the hours from one row to the next")
        if self._options.step_h is None:
            layout.notes.append(f"took column {title} to count hours; set step_h if its steps are not hours")
        return Stamps(values / step * (self._options.step_h or 1) * HOUR_S, dated=False)

    def _within_day(self) -> tuple[Floats, Floats | None]:
        roles, layout = self._roles, self._layout
        if "hour" not in roles and "period" not in roles:
            column = roles.get("clock", self._first)
            parts = [split_stamp(plain(cell)) for cell in layout.cells(column)]
            if (row := next((k for k, (date, clock) in enumerate(parts) if date or not clock), None)) is not None:
                raise self._fault(row, "is not a time of day", column)
            return self._clocks([clock for _, clock in parts], column)
        column = roles["hour"] if "hour" in roles else roles["period"]
        count = self._number_column(column)
        if "period" in roles:
            per_day = 24 * max(round(count.max() / 24), 1)
            layout.notes.append(f"took column {layout.title(column)} to count {per_day} periods a day")
            return (count - 1) * DAY_S / per_day, None
        if column != self._first and count.max() > 25:
            return self._long_hours(count, column), None
        if column != self._first and count.min() == 1 and count.max() >= 24:
            layout.notes.append(f"took hour 1 of column {layout.title(column)} to start at midnight")
            count -= 1
        return count * HOUR_S + (60 * self._number_column(roles["minute"]) if "minute" in roles else 0), None

    def _long_hours(self, count: Floats, column: int) -> Floats:
        """Read hours of the day written as 0130 for half past one."""
        hours, minutes = np.divmod(count, 100)
        if (bad := (hours > 24) | (minutes > 59) | (minutes % 5 > 0)).any():
            raise self._fault(int(np.argmax(bad & (count > 25))), "is not an hour of the day; set time_column", column)
        return hours * HOUR_S + minutes * 60

    def _written(self, texts: list[str], order: str | None) -> Stamps:
        dates, clocks = [], []
        for text in texts:
            date, clock = split_stamp(text)
            dates.append(date)
            clocks.append(clock)
        days = self._days(dates, order)
        within, offsets = self._clocks(clocks, self._first)
        return Stamps(self._one_year(days) * DAY_S + within, True, offsets)

    def _clocks(self, clocks: list[re.Match[str] | None], column: int) -> tuple[Floats, Floats | None]:
        known: dict[str, tuple[float, float]] = {"": (0.0, np.nan)}
        keys = [clock[0] if clock else "" for clock in clocks]
        for row, (key, clock) in enumerate(zip(keys, clocks, strict=True)):
            if clock and key not in known:
                try:
                    known[key] = _clock_seconds(clock), _offset_seconds(clock)
                except ValueError as cause:
                    raise self._fault(row, str(cause), column) from None
        seconds, offsets = np.array([known[key] for key in keys]).T
        local = np.isnan(offsets)
        if local.any() and not local.all():
            raise self._fault(int(local.argmax()), "has no offset from UTC, though other rows have one", column)
        return seconds, None if local.all() else offsets

    def _days(self, dates: list[str], order: str | None) -> Floats:
        """Return days since 1970, in the one order of day, month and year that fits every row."""
        fields = {}
        for text in dict.fromkeys(dates):
            if not (found := date_fields(text)):
                raise self._fault(dates.index(text), "is not a date; correct it, or set time_column")
            fields[text] = found
        orders = ["dmy", "mdy", "ymd"]
        if order is not None and not any(len(found[0]) == 4 for found in fields.values()):
            orders = [order]
        readings = {one: [_day(found, one) for found in fields.values()] for one in orders}
        valid = {one: np.array(days, dtype=float) for one, days in readings.items() if None not in days}
        if not valid:
            one, best = min(readings.items(), key=lambda reading: reading[1].count(None))
            row = dates.index(list(fields)[best.index(None)])
            raise self._fault(
                row, f'is not a date in the order "{one}" of the other rows; correct it, or set date_order'
            )
        (usual, days), *others = valid.items()
        for one, rival in others:
            # Nobody writes 01.02.2024 for January, or 24/02/01 for 2024, unless that makes the rows closer in time.
            unusual = one == "ymd" or "." in dates[0]
            if (rival != days).any() and not (unusual and np.ptp(rival) >= np.ptp(days)):
                row = dates.index(list(fields)[int(np.argmax(rival != days))])
                raise self._fault(row, f'can be read in two ways; set date_order = "{usual}" or "{one}"')
        by_text = dict(zip(fields, days, strict=True))
        return np.array([by_text[text] for text in dates])

    def _one_year(self, days: Floats) -> Floats:
        """Move a typical year, whose months come from different years, into one year."""
        dates = days.astype("datetime64[D]")
        months = dates.astype("datetime64[M]")
        years, month = np.divmod(months.astype(int), 12)
        in_order = np.all(np.diff(month) >= 0) and len(np.unique(months)) == 12 == len(np.unique(month))
        if not (in_order and len(np.unique(years)) > 2):
            return days
        day = dates - months
        year = 2004 if np.any((month == 1) & (day.astype(int) == 28)) else 2001
        self._layout.notes.append(f"the months come from different years, as in a typical year; dated them all {year}")
        return ((np.datetime64(f"{year}-01") + month).astype("datetime64[D]") + day).astype(float)


def _on_the_clock(midnights: Floats, elapsed: Floats) -> Floats:
    """Turn the hours of a market's days of 23 and 25 hours into those of a clock that skips or repeats 02:00."""
    days, day = np.unique(midnights.astype(np.intp), return_inverse=True)
    last_hour = np.zeros(len(days))
    np.maximum.at(last_hour, day, elapsed // HOUR_S)
    long, short = (clocks_may_change(days) & (last_hour == hour) for hour in (24, 22))
    if not long.any() or np.median(last_hour) != 23:
        return elapsed
    return elapsed + HOUR_S * ((short[day] & (elapsed >= 2 * HOUR_S)) * 1 - (long[day] & (elapsed >= 3 * HOUR_S)))


def _day(fields: tuple[str, str, str], order: str) -> int | None:
    year, month, day = (fields[order.index(part)] for part in "ymd")
    if not (year.isdigit() and day.isdigit() and len(year) in (2, 4) and len(day) <= 2):
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        date = datetime.date(century + int(year), MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return None
    return date.toordinal() - _EPOCH if 1700 <= date.year <= 2250 else None


def _clock_seconds(clock: re.Match[str]) -> float:
    hour, minute, second = int(clock[1]), int(clock[2] or 0), float((clock[3] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or hour * 60 + minute > (779 if clock[4] else 1440):
        raise ValueError("is not a time of day")
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "p")
    return hour * HOUR_S + minute * 60 + second


def _offset_seconds(clock: re.Match[str]) -> float:
    if clock[5]:
        digits = clock[5][1:].replace(":", "")
        if int(digits[:2]) > 14 or int(digits[2:] or 0) > 59:
            raise ValueError("has an impossible offset from UTC")
        return (int(digits[:2]) * HOUR_S + int(digits[2:] or 0) * 60) * (-1 if clock[5][0] == "-" else 1)
    if clock[6] and clock[6] not in _ZONES_H:
        raise ValueError("has an unknown time zone; remove it and set timezone")
    return _ZONES_H[clock[6]] * HOUR_S if clock[6] else np.nan
