"""Turn written dates and times of day into numbers."""

import datetime
import re
from collections.abc import Callable

import numpy as np

from pfdf._types import Floats
from pfdf.errors import PfdfError
from pfdf.io.series.spelling import MONTHS, date_fields

HOUR_S, DAY_S = 3600, 86_400
Fault = Callable[[int, str], PfdfError]

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_ZONES_H = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "est": -5,
    "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "jst": 9,
    "mez": 1, "mesz": 2,
}  # fmt: skip
_SHORTEST_MONTH_DAYS = 25  # A month of a typical year, less what a change of time zone cuts off.


def read_days(dates: list[str], order: str | None, fault: Fault, *, workbook: bool) -> Floats:
    """Return days since 1970, in the one order of day, month and year that fits every row."""
    fields = {}
    for text in dict.fromkeys(dates):
        if not (found := date_fields(text)):
            raise fault(dates.index(text), "is not a date; correct it, or set time_column")
        fields[text] = found
    year_first = [len(found[0]) == 4 for found in fields.values()]
    mixed = workbook and any(year_first) and not all(year_first)
    orders = ["dmy", "mdy", "ymd"] if order is None or (any(year_first) and not mixed) else [order]
    readings = {one: [_day(found, one) for found in fields.values()] for one in orders}
    if mixed:
        # Cells of dates stand among texts. If a spreadsheet swapped their days and months, the rows are out of order.
        for one in orders:
            days = [_day(found, "ymd" if len(found[0]) == 4 else one) for found in fields.values()]
            if None not in days and len(set(np.sign(np.diff(np.array(days, dtype=float)))) - {0}) < 2:
                readings[one] = days
    valid = {one: np.array(days, dtype=float) for one, days in readings.items() if None not in days}
    if not valid:
        one, best = min(readings.items(), key=lambda reading: reading[1].count(None))
        row = dates.index(list(fields)[best.index(None)])
        cure = "correct it" + ", or change date_order" * (len(orders) == 1)
        raise fault(row, f'is not a date in the order "{one}" of the other rows; {cure}')
    (usual, chosen), *others = valid.items()
    for one, rival in others:
        # Nobody writes 01.02.2024 for January, or 24/02/01 for 2024, unless that makes the rows closer in time.
        unusual = one == "ymd" or "." in dates[0]
        if (rival != chosen).any() and not (unusual and np.ptp(rival) >= np.ptp(chosen)):
            row = dates.index(list(fields)[int(np.argmax(rival != chosen))])
            raise fault(row, f'can be read in two ways; set date_order = "{usual}" or "{one}"')
    by_text = dict(zip(fields, chosen, strict=True))
    return np.array([by_text[text] for text in dates])


def typical_year(days: Floats) -> tuple[Floats, int] | None:
    """Return the days in one year, and that year, if the months follow each other but come from different years.

    A file that was moved from UTC to local time changes its year a few hours off the start of each month.
    """
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    years, month = np.divmod(months.astype(int), 12)
    day = (dates - months).astype(int)
    place = (np.datetime64("2004-01") + month).astype("datetime64[D]").astype(int) + day
    if np.sum(np.diff(place) < 0) > np.sum(np.diff(place) > 0):
        backwards = typical_year(days[::-1])
        return backwards and (backwards[0][::-1], backwards[1])
    laps = np.cumsum(np.diff(place, prepend=place[0]) < -300)
    place = place + 366 * laps
    seams = np.flatnonzero(np.diff(years - laps)) + 1
    inner = seams[np.diff(laps)[seams - 1] == 0]
    whole = len(np.unique(months)) == 12 == len(np.unique(month)) and len(np.unique(years)) > 2 and not laps.any()
    runs = np.diff(place[[0, *inner, -1]]) >= _SHORTEST_MONTH_DAYS
    seamless = np.all(np.diff(place)[inner - 1] <= 2) and runs.sum() > 1 and runs[1:-1].all()
    if np.any(np.diff(place) < 0) or np.ptp(place) > 366 or not (whole or seamless):
        return None
    leap, eve = (month == 1) & (day == 28), (month == 1) & (day == 27)
    year = 2004 if leap.any() and leap.sum() >= np.median(np.unique(place, return_counts=True)[1]) else 2001
    if year == 2001 and eve.any():  # Stray hours of a leap day end a February, or lead in a March of another year.
        day = day - (leap & (years != years[eve][0]))
    month = month + 12 * (laps - int(np.median(laps)))
    return ((np.datetime64(f"{year}-01") + month).astype("datetime64[D]") + day).astype(float), year


def read_clocks(clocks: list[re.Match[str] | None], fault: Fault) -> tuple[Floats, Floats | None]:
    """Return seconds since midnight, and the offsets from UTC if the times have them."""
    known: dict[str, tuple[float, float]] = {"": (0.0, np.nan)}
    keys = [clock[0] if clock else "" for clock in clocks]
    # No zone has three offsets. These are the ends of intervals, as in "2024-01-31 00:00-00:15".
    tails = {clock[5] or "" for clock in clocks if clock}
    intervals = len(tails) > 2 and all(re.fullmatch(r"-\d\d:\d\d", tail) for tail in tails)
    intervals = intervals and len(tails) == len({clock.group(1, 2) for clock in clocks if clock})
    for row, (key, clock) in enumerate(zip(keys, clocks, strict=True)):
        if clock and key not in known:
            try:
                known[key] = clock_seconds(clock), np.nan if intervals else _offset_seconds(clock[5], clock[6])
            except ValueError as cause:
                raise fault(row, str(cause)) from None
    seconds, offsets = np.array([known[key] for key in keys]).T
    local = np.isnan(offsets)
    if local.any() and not local.all():
        raise fault(int(local.argmax()), "has no offset from UTC, though other rows have one")
    return seconds, None if local.all() else offsets


def zone_offsets(texts: list[str]) -> Floats | None:
    """Return the offsets that a column such as EST, EDT or +01:00 gives, if it gives one in every row."""
    known = {}
    for text in set(texts):
        found = re.fullmatch(r"(?:utc|gmt)?([+-](?:0\d|1[0-4]):?[0-5]\d)", text)
        if not found and text not in _ZONES_H:
            return None
        known[text] = _offset_seconds(found[1], None) if found else _offset_seconds(None, text)
    return np.array([known[text] for text in texts], dtype=float)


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


def clock_seconds(clock: re.Match[str]) -> float:
    """Return the seconds since midnight, or raise ValueError."""
    hour, minute, second = int(clock[1]), int(clock[2] or 0), float((clock[3] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or hour * 60 + minute > (779 if clock[4] else 1440):
        raise ValueError("is not a time of day")
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "p")
    return hour * HOUR_S + minute * 60 + second


def _offset_seconds(offset: str | None, zone: str | None) -> float:
    if offset:
        digits = offset[1:].replace(":", "")
        if int(digits[:2]) > 14 or int(digits[2:] or 0) > 59:
            raise ValueError("has an impossible offset from UTC")
        return (int(digits[:2]) * HOUR_S + int(digits[2:] or 0) * 60) * (-1 if offset[0] == "-" else 1)
    if zone and zone not in _ZONES_H:
        raise ValueError("has an unknown time zone; remove it and set timezone")
    return _ZONES_H[zone] * HOUR_S if zone else np.nan
