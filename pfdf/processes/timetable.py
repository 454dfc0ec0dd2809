"""Signals that follow from the series and their dates: products of series, planned outages and the month."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pfdf._types import Floats
from pfdf.errors import PfdfError
from pfdf.processes.records import JointRecord, check_joint_size
from pfdf.processes.tables import Table, quote

# The year that stands in where there is neither a series nor a date: any of 365 days would do.
_PLAIN_YEAR = np.datetime64("2001", "Y")
_MOST_YEARS = 50


@dataclass(frozen=True)
class Window:
    """A planned outage, from ``start`` until ``end``. ``zoned`` is whether they came with an offset from UTC."""

    place: str
    start: np.datetime64
    end: np.datetime64
    zoned: bool


@dataclass(frozen=True, eq=False)
class Derived:
    """A signal that is the product of some taps on series, and perhaps of a function of the rows' times or places."""

    name: str
    factors: tuple[int, ...] = ()
    of_time: Callable[[np.ndarray], Floats] | None = None
    counts_rows: bool = False


@dataclass(eq=False)
class Timetable:
    """The taps that belong to the joint series, and of those the derived ones, in an order that can be computed."""

    taps: set[int] = field(default_factory=set)
    derived: dict[int, Derived] = field(default_factory=dict)
    windows: list[Window] = field(default_factory=list)

    def calendar(self) -> JointRecord:
        """Return the hours of the years that the planned outages touch, for a study with no series."""
        years = [
            moment.astype("datetime64[Y]")
            for window in self.windows
            for moment in (window.start, window.end - np.timedelta64(1, "s"))
        ] or [_PLAIN_YEAR]
        if (max(years) - min(years)).astype(int) >= _MOST_YEARS:
            raise PfdfError(
                f"the planned outages run from {min(years)} to {max(years)}; at most {_MOST_YEARS} years do"
            )
        first, end = (np.datetime64(year, "h") for year in (min(years), max(years) + 1))
        times = np.arange(first, end).astype("datetime64[s]")
        note = f"With no series, the study runs through the {len(times):,} hours from {min(years)}-01-01."
        notes, utc = (note,) if self.windows else (), any(window.zoned for window in self.windows)
        return JointRecord(np.empty((len(times), 0)), 1.0, np.ones(len(times), bool), notes, times, utc)

    def names(self, measured: dict[int, str]) -> list[str]:
        """Return the names of the measured taps, and then of the derived ones. A product goes by its first factor."""
        names = dict(measured)
        for tap, one in self.derived.items():
            names[tap] = one.name or names[one.factors[0]]
        return list(names.values())

    def extended(self, joint: JointRecord, taps: list[int], signals: Floats) -> Floats:
        """Append the derived signals to those of some taps (rows by signals)."""
        if not self.derived:
            return signals
        check_joint_size(len(signals), len(taps) + len(self.derived))
        columns = dict(zip(taps, signals.T, strict=True))
        for tap, one in self.derived.items():
            if one.of_time is not None and joint.times is None:
                raise PfdfError(f"{one.name} needs dates, and the series have none; for profiles, give their start")
            own = np.ones(len(signals)) if one.of_time is None or joint.times is None else one.of_time(joint.times)
            if one.counts_rows:
                own = own * np.arange(len(signals))
            columns[tap] = np.prod([own, *(columns[factor] for factor in one.factors)], axis=0)
        return np.column_stack(list(columns.values()))

    def check_windows(self, joint: JointRecord) -> list[str]:
        """Return notes on how the planned outages meet the series, which has dates if there are any."""
        times, notes = joint.times, []
        for window in self.windows if times is not None else ():
            assert times is not None
            if window.zoned and not joint.utc:
                raise PfdfError(f"{window.place}: its times have a time zone, and those of the series have none")
            if joint.utc and not window.zoned:
                notes.append("The series have a time zone, so dates without one are taken as UTC.")
            if outside([window], times).all():
                notes.append(f"{window.place} has no effect: it holds no row of the series, {times[0]} to {times[-1]}.")
        return notes


def outside(windows: list[Window], times: np.ndarray) -> Floats:
    """Return 0 for each row that begins in a window, and 1 for the others."""
    return 1.0 - np.any([(times >= window.start) & (times < window.end) for window in windows], axis=0)


def month_of(times: np.ndarray) -> Floats:
    """Return the month of each time, from 0."""
    return (times.astype("datetime64[M]").astype(int) % 12).astype(float)


def read_window(table: Table) -> Window | None:
    """Read ``start`` and ``end``. None means a fault."""
    start, end = read_time(table, "start"), read_time(table, "end")
    if start is None or end is None:
        return None
    if start[1] != end[1]:
        table.fail("give a time zone to both start and end, or to neither")
    elif end[0] <= start[0]:
        table.fail(f"end, {end[0]}, must come after start, {start[0]}; a date means the midnight that begins it")
    return Window(table.place, start[0], end[0], start[1]) if table.ok else None


def read_time(table: Table, key: str) -> tuple[np.datetime64, bool] | None:
    """Return a date or time, in UTC if it has an offset, and whether it has one. None means a fault."""
    value = moment = table.get(key)
    if isinstance(value, str):
        try:
            moment = datetime.datetime.fromisoformat(value)
        except ValueError:
            moment = None
    if not isinstance(moment, datetime.date) or moment != moment:
        if key in table:
            table.fail(f"{key} must be a date or a time, like 2025-03-01 or 2025-03-01T06:00:00, not {quote(value)}")
        return None
    if isinstance(moment, datetime.datetime) and (offset := moment.utcoffset()) is not None:
        return np.datetime64(moment.replace(tzinfo=None), "s") - np.timedelta64(offset, "s"), True
    return np.datetime64(moment, "s"), False
