"""Find the columns that tell the time, and what their headers say of its clock."""

import re
from collections.abc import Sequence
from itertools import pairwise

from pfdf.errors import PfdfError
from pfdf.io.series.headers import role_of
from pfdf.io.series.layout import Layout
from pfdf.io.series.options import SeriesOptions
from pfdf.io.series.spelling import Kind, digits_of, plain, words_of

# The column of each part of the time: "stamp", or "year", "month" and "day"; then "clock", or "hour" with "minute" or
# "period", or "period" alone. "zone" holds EST or EDT, and "flag" marks the hour that comes twice.
Roles = dict[str, int]

COUNT = re.compile(r"(?:he|hb|hr|hour|h)? ?(\d{1,4})(?:\.0+)? ?(\*|x|a|b|dst|r)?")
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:(?:[01]\d|2[0-4])(?:[0-5]\d){0,2})?")
_ENDING = re.compile(r"\b(?:(?:hour|hr|interval|period|time)?end(?:ing|s|time|date)?|he|ende|bis|fin|until|to)\b")
_STARTING = re.compile(r"start|\bbeg|\b(?:hb|von|from|anfang|début|inicio)\b")
_PUBLISHED = re.compile(r"publi|creat|updat|issue|revis|modif|chang|export|\brun\b|forecast date ?time")
_ZONES = {
    "cet/cest|mez/mesz": "Europe/Berlin",
    "eet/eest": "Europe/Athens",
    "wet/west": "Europe/Lisbon",
    "gmt/bst": "Europe/London",
    "est/edt|ept": "America/New_York",
    "cst/cdt|cpt": "America/Chicago",
    "mst/mdt|mpt": "America/Denver",
    "pst/pdt|ppt": "America/Los_Angeles",
}
_SAMPLE_ROWS = 2000  # Enough for a few times of a long table with hundreds of labels.


def time_columns(layout: Layout, options: SeriesOptions, taken: set[int]) -> Roles:
    """Return the columns that tell the time. ``taken`` are the columns wanted as values."""
    free = [k for k in range(len(layout.kinds)) if k not in taken]
    roles = _assign(layout, free) if options.time_column is None else _given(layout, options.time_column)
    for column in free if "stamp" in roles or "year" in roles else ():
        if (role := role_of(layout.headings[column].name, column)) in ("zone", "flag") and column not in roles.values():
            roles.setdefault(role, column)
    return roles


def _given(layout: Layout, names: str | Sequence[str]) -> Roles:
    columns = [layout.find(name) for name in ([names] if isinstance(names, str) else names)]
    roles = _assign(layout, columns)
    if len(roles) == len(columns):
        return roles
    if len(columns) > 5:
        raise PfdfError(f"{layout.sheet.place}: time_column names more than year, month, day, hour and minute")
    if len(columns) > 2 and layout.kinds[columns[0]] != Kind.DATE and not is_compact(layout, columns[0]):
        return dict(zip(("year", "month", "day", "hour", "minute"), columns, strict=False))
    roles = dict(zip(("stamp", "hour", "minute"), columns, strict=False))
    if "hour" in roles and layout.kinds[roles["hour"]] == Kind.CLOCK:
        roles["clock"] = roles.pop("hour")
    return roles


def _assign(layout: Layout, columns: list[int]) -> Roles:
    named: Roles = {}
    for column in sorted(columns, key=lambda k: says_end(layout, k) is True):
        role, kind = role_of(layout.headings[column].name, column), layout.kinds[column]
        if kind == Kind.CLOCK:
            named.setdefault("clock", column)
        elif role == "stamp" and role in named and kind == Kind.NUMBER:
            named.setdefault("hour", column)
        elif role and (kind == Kind.NUMBER or role in ("stamp", "month") or _counts(layout, column)):
            named.setdefault(role, column)
    dates = [column for column in columns if layout.kinds[column] == Kind.DATE]
    if not dates and "year" not in named:
        dates = [column for column in columns if _is_time_in_digits(layout, column)]
    if dates:
        day = {"stamp": _best_date(layout, dates)}
        if "stamp" in named and layout.kinds[named["stamp"]] == Kind.NUMBER and named["stamp"] not in dates:
            named.setdefault("hour", named["stamp"])
    elif {"year", "month", "day"} <= named.keys():
        day = {role: named[role] for role in ("year", "month", "day")}
    else:
        day = {"stamp": named["stamp"]} if "stamp" in named else {}
    if day and not named.keys() & {"clock", "hour", "period"}:
        named |= _unnamed_period(layout, columns, day.get("day", next(iter(day.values()))))
    hours = ["hour", "minute"] if "minute" in named or not day else ["hour", "period"]
    within = next((roles for roles in (["clock"], hours, ["period"]) if roles[0] in named), [])
    return day | {role: named[role] for role in within if role in named and (day or role != "period")}


def _sample(layout: Layout, column: int, rows: int = _SAMPLE_ROWS) -> list[str]:
    return [plain(row[column]) if column < len(row) else "" for row in layout.rows[:rows]]


def _counts(layout: Layout, column: int) -> bool:
    return all(map(COUNT.fullmatch, _sample(layout, column, 50)))


def is_compact(layout: Layout, column: int) -> bool:
    """Tell numbers such as 202301200010, even if a few are faulty."""
    early = map(digits_of, _sample(layout, column, 3))
    if layout.kinds[column] != Kind.NUMBER or not any(map(_COMPACT.fullmatch, early)):
        return False
    texts = list(map(digits_of, _sample(layout, column)))
    return sum(bool(_COMPACT.fullmatch(text)) for text in texts) >= 0.75 * len(texts)


def _is_time_in_digits(layout: Layout, column: int) -> bool:
    """Tell compact dates under any name, a spreadsheet's days under a date's, and Unix time in the first column."""
    name = words_of(layout.headings[column].name)
    if is_compact(layout, column):  # A constant is more likely a station's number.
        return len(set(_sample(layout, column))) > 1 or bool(re.search("dat|day|time|zeit", name))
    if re.search(r"(date|stamp|datum|oper day)$", name):
        return all(re.fullmatch(r"[2-6]\d{4}([.,]\d+)?", text) for text in _sample(layout, column, 50))
    texts = _sample(layout, column, 50) if column == 0 else []
    if len(texts) < 3 or not all(re.fullmatch(r"1\d{9}(000)?", text) for text in texts):
        return False
    steps = {int(after[:10]) - int(before[:10]) for before, after in pairwise(texts)}
    return len(steps) <= 3 and steps != {0} and not any(step % 60 for step in steps)


def _best_date(layout: Layout, dates: list[int]) -> int:
    """Of several columns of dates, prefer the finest, then one in UTC, then starts to ends."""
    if len(dates) == 1:
        return dates[0]
    dates = [k for k in dates[:20] if not _PUBLISHED.search(words_of(layout.headings[k].name))] or dates[:20]
    times = {k: len(set(_sample(layout, k))) for k in dates}
    finest = [k for k in dates if times[k] >= 0.7 * max(times.values())]
    return max(finest, key=lambda k: (says_utc(layout, k), says_end(layout, k) is not True))


def _unnamed_period(layout: Layout, columns: list[int], day: int) -> Roles:
    """Find a column that counts through the rows of the first day, as the periods of a day do."""
    days = _sample(layout, day)
    rows = days.count(days[0])
    for column in [k for k in columns if layout.kinds[k] == Kind.NUMBER][:10] if 23 <= rows < len(days) else ():
        counts = list(dict.fromkeys(_sample(layout, column, rows)))
        if len(counts) >= 23 and counts == [str(k + 1) for k in range(len(counts))]:
            return {"period": column} if _sample(layout, column, rows + 1)[-1] == "1" else {}
    return {}


def says_end(layout: Layout, column: int) -> bool | None:
    """Return whether a column's header says that its times end their intervals, or start them; None if it is silent."""
    heading = layout.headings[column]
    words = words_of(f"{heading.header} {heading.unit}")
    ends, starts = bool(_ENDING.search(words)), bool(_STARTING.search(words))
    if heading.header.upper() in ("SETTLEMENTDATE", "INTERVAL_DATETIME"):  # AEMO's names for the end of an interval.
        return True
    return None if ends == starts else ends


def says_utc(layout: Layout, column: int) -> bool:
    """Tell whether a column's header says that its times are UTC."""
    header = plain(f"{layout.headings[column].header} {layout.headings[column].unit}")
    return bool(re.search(r"(?<![a-z])(utc|gmt)(?![a-z]| ?[+-] ?\d|/bst)", header))


def named_zone(layout: Layout, roles: Roles) -> str | float | None:
    """Return the zone, or the hours ahead of UTC, that the header, the first time or a line above the table names."""
    for column in (column for role, column in roles.items() if role != "zone"):
        heading, first = layout.headings[column], _sample(layout, column, 1)[0]
        text = plain(f"{heading.header} {heading.unit} {first[first.find('(') :] * ('(' in first)}").replace("_", " ")
        for pattern, zone in _ZONES.items():
            if re.search(rf"\b(?:{pattern})\b", text):
                return zone
        if found := re.search(r"(?:\b|date|time)(?:utc|gmt)(?: ?([+-]) ?(0?\d|1[0-4])(?::?([0-5]\d))?\b|\)|$)", text):
            return (int(found[2] or 0) + int(found[3] or 0) / 60) * (-1 if found[1] == "-" else 1)
    # NSRDB and SAM describe the site in two rows, of names and of values.
    names, values = ([plain(cell) for cell in row] for row in [*layout.sheet.rows[:2], ()][:2])
    if "time zone" in names and layout.sheet.lines[2:3] < layout.lines[:1] and "latitude" in names:
        hours = "".join(values[names.index("time zone") :][:1])
        return float(hours) if re.fullmatch(r"[+-]?(\d|1[0-4])(\.\d+)?", hours) else None
    return None
