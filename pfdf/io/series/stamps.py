"""Read the time of each row from the columns that tell it. A row's time is the start of its interval."""

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pfdf._types import Bools, Floats
from pfdf.errors import PfdfError
from pfdf.io.series.dates import DAY_S, HOUR_S, read_clocks, read_days, typical_year, zone_offsets
from pfdf.io.series.layout import Layout
from pfdf.io.series.numbers import NumberReader
from pfdf.io.series.options import SeriesOptions
from pfdf.io.series.roles import COUNT, Roles, is_compact, named_zone, says_end, says_utc
from pfdf.io.series.spelling import Kind, digits_of, is_interval, plain, shown, split_stamp, words_of

_SERIAL_EPOCH = 25_569  # 1970-01-01 in a spreadsheet's count of days
_UNITS_S = {"h": HOUR_S, "hr": HOUR_S, "hours": HOUR_S, "min": 60, "minutes": 60, "s": 1, "sec": 1, "seconds": 1}
_ENDING_TITLE = re.compile(r"\b(hours?|intervals?)[ -]ending\b(?!:? ?\w*.?\d)")
_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)
# A spreadsheet gives a bare time of day one of these dates, and 24:00 the last.
_NO_DATE = {"": 0, "1899-12-30": 0, "1899-12-31": 0, "1900-01-01": DAY_S}


@dataclass(frozen=True, eq=False)
class Stamps:
    """The time of each row, in seconds.

    Attributes
    ----------
    dated
        Whether they count from 1970 on the file's own clock, and not just from some start.
    offsets
        How far that clock is ahead of UTC, where the times say so.
    zone
        The name of a zone, or the offsets, that the header or another column implies.
    midnights
        The start of each row's day, where rows are numbered within it. Such a day may have 23 or 25 hours.
    moved_s
        How far the times were moved back, from the ends of their intervals.
    second
        The rows that are flagged as the second pass through an hour.
    column
        The first column that they were read from.
    """

    seconds: Floats
    dated: bool
    offsets: Floats | None = None
    zone: str | Floats | None = None
    midnights: Floats | None = None
    moved_s: float = 0
    second: Bools | None = None
    column: int = 0


class StampReader:
    """Reads the time of every row from the columns that tell it."""

    def __init__(self, layout: Layout, options: SeriesOptions, roles: Roles) -> None:
        self._layout, self._options, self._roles = layout, options, roles
        self._first = next(iter(roles.values()))
        self._numbers = NumberReader(layout, SeriesOptions(decimal=options.decimal, missing=()))

    def read(self) -> Stamps:
        roles, layout = self._roles, self._layout
        if "year" in roles:
            fields = zip(*(map(digits_of, layout.cells(roles[role])) for role in ("year", "month", "day")), strict=True)
            days, within, offsets = self._written(["-".join(parts) for parts in fields], "ymd")
        elif "stamp" not in roles or layout.kinds[self._first] == Kind.CLOCK:
            return self._undated()
        elif layout.kinds[self._first] != Kind.NUMBER:
            days, within, offsets = self._written(self._texts(self._first), self._options.date_order)
        elif (counted := self._counted()).dated:
            days, within, offsets = counted.seconds // DAY_S * DAY_S, counted.seconds % DAY_S, counted.offsets
        else:
            return counted
        finer = roles.keys() & {"clock", "hour", "period"} and not within.any() and len(np.unique(days)) < len(days)
        if finer and "clock" not in roles:
            stamps = replace(self._numbered(days), offsets=offsets)
        else:
            column = roles["clock"] if finer else self._first
            within, offsets = self._times_of_day(column) if finer else (within, offsets)
            stamps = self._at_starts(days, within, offsets, column)
        return self._with_zone(replace(stamps, column=self._first))

    def _texts(self, column: int) -> list[str]:
        return list(map(plain, self._layout.cells(column)))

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

    def _with_zone(self, stamps: Stamps) -> Stamps:
        layout, roles, rows = self._layout, self._roles, len(stamps.seconds)
        if "flag" in roles:
            flagged = np.isin(self._texts(roles["flag"]), ("y", "yes", "true", "1", "x", "*"))
            stamps = replace(stamps, second=flagged) if flagged.any() else stamps
        if stamps.offsets is not None:
            return stamps
        if any(says_utc(layout, column) for role, column in roles.items() if role != "zone"):
            return replace(stamps, offsets=np.zeros(rows))
        if "zone" in roles and (offsets := zone_offsets(self._texts(roles["zone"]))) is not None:
            return replace(stamps, zone=offsets)
        zone = named_zone(layout, roles)
        return replace(stamps, zone=np.full(rows, zone * HOUR_S) if isinstance(zone, float) else zone)

    def _says_end(self, column: int) -> bool | None:
        """Return whether the key, the header or a title says that the times are ends; None if all are silent."""
        if self._options.stamps is not None:
            return self._options.stamps == "end"
        said, sheet = says_end(self._layout, column), self._layout.sheet
        titles = (row for row, line in zip(sheet.rows[:20], sheet.lines, strict=False) if line < self._layout.lines[0])
        alone = (plain(cells[0]) for row in titles if len(cells := [cell for cell in row if cell != ""]) == 1)
        return True if said is None and any(map(_ENDING_TITLE.search, alone)) else said

    def _at_starts(self, days: Floats, within: Floats, offsets: Floats | None, column: int) -> Stamps:
        """Move times that mark the ends of their intervals, by the header, by a 24:00 or by the key, to the starts."""
        layout, asked = self._layout, self._options.stamps
        within = _late_midnights(days, within)
        seconds = days + within
        step, first = _usual_step(seconds), within[seconds.argmin()]
        if asked == "middle":
            return Stamps(np.rint(seconds) // step * step, True, offsets)
        ends = self._says_end(column)
        if asked is None and (step >= DAY_S or is_interval(plain(layout.cells(column)[0]))):
            ends = False
        if ends is None and within.max() == DAY_S > first and within.min() > 0:
            ends = True
        elif ends is None and first == step and seconds.max() % DAY_S == 0:
            layout.notes.append(
                'the times run from one step past midnight to midnight; if they end their steps, set stamps = "end"'
            )
        if not ends:
            return Stamps(seconds, True, offsets)
        if np.all((seconds + 60) % 300 <= 60):  # Meters end a quarter of an hour at 00:14, and a day at 23:59.
            seconds = np.ceil(np.rint(seconds) / 300) * 300
            step = _usual_step(seconds)
        if asked is None:
            layout.notes.append(
                f"took the times in column {layout.title(column)} to end their steps, and dated each row by its "
                'start; if they are starts, set stamps = "start"'
            )
        return Stamps(seconds - step, True, offsets, moved_s=step)

    def _numbered(self, days: Floats) -> Stamps:
        """Read the hours or the periods that are numbered through each day."""
        roles, layout, asked = self._roles, self._layout, self._options.stamps
        column = roles["hour"] if "hour" in roles else roles["period"]
        count = self._count_column(column)
        restarts = len(np.unique(count)) < len(count) or np.ptp(days) == 0
        if "hour" not in roles or (25 < count.max() <= 300 and restarts and np.any(count % 5)):
            return Stamps(days + self._periods(count, column, days), True, midnights=days)
        if count.max() > 25:
            return self._at_starts(days, self._long_hours(count, column), None, column)
        # Some markets call the hour that comes twice 25, and list it where it happened.
        count[1:][(count[1:] == 25) & (count[:-1] <= 3) & (np.diff(days) == 0) & (np.diff(days).min() >= 0)] = np.nan
        count = np.where(np.isnan(count), np.roll(count, 1), count)
        ends = self._says_end(column)
        if ends is None and count.min() >= 1 and count.max() >= 24:
            ends = True
        minutes = self._minutes()
        if ends and "minute" in roles and count.min() == 0:
            return self._at_starts(days, count * HOUR_S + minutes, None, column)
        if ends and asked is None:
            layout.notes.append(f"took hour 1 of column {layout.title(column)} to start at midnight")
        seconds = days + (count - bool(ends)) * HOUR_S + minutes
        if asked == "middle":
            seconds = seconds // (step := _usual_step(seconds)) * step
        return Stamps(seconds, True, midnights=days, moved_s=HOUR_S * bool(ends))

    def _minutes(self) -> Floats | float:
        """Return the seconds past the hour, from a column of minutes or of the intervals in each hour."""
        column = self._roles.get("minute", self._roles.get("period"))
        if column is None:
            return 0.0
        count = self._number_column(column)
        if count.min() == 1 and count.max() in (2, 4, 6, 12) and ("period" in self._roles or len(count) > 12):
            return (count - 1) * HOUR_S / count.max()
        if "minute" in self._roles:
            return 60 * count
        per_hour = max(round(count.max() / 24), 1)  # Intervals that count through the day, beside their hours.
        return (count - 1) % per_hour * HOUR_S / per_hour

    def _count_column(self, column: int) -> Floats:
        """Read whole numbers that may be written as HE02, or marked as the repeated hour by 2*, 02X or 2B."""
        texts = self._texts(column)
        found = {text: COUNT.fullmatch(text) for text in set(texts)}
        counts = {text: float(match[1]) for text, match in found.items() if match}
        return np.array([counts[text] for text in texts]) if len(counts) == len(found) else self._number_column(column)

    def _periods(self, count: Floats, column: int, days: Floats) -> Floats:
        """Return the seconds since midnight at which numbered periods start. The longest day has 25 hours."""
        first = min(count.min(), 1)
        per_day = next((n for n in _PERIODS_A_DAY if count.max() - first < n * 25 / 24), None)
        if per_day is None or first < 0:
            row = int(count.argmin() if first < 0 else count.argmax())
            raise self._fault(row, "is not a period of the day; correct it, or set time_column", column)
        if np.ptp(days) == 0 and count.max() < 0.95 * per_day:  # Part of one day does not show how many it has.
            settlement = re.search("settlement|trading", words_of(self._layout.headings[column].name))
            per_day = max(per_day, 48 if settlement else 24)
        self._layout.notes.append(f"took column {self._layout.title(column)} to count {per_day} periods a day")
        return (count - first) * DAY_S / per_day

    def _long_hours(self, count: Floats, column: int) -> Floats:
        """Read hours of the day written as 0130 for half past one."""
        hours, minutes = np.divmod(count, 100)
        if (bad := (hours > 24) | (minutes > 59) | (minutes % 5 > 0)).any():
            raise self._fault(
                int(np.argmax(bad & (count > 25))), "is not an hour of the day; correct it, or set time_column", column
            )
        return hours * HOUR_S + minutes * 60

    def _undated(self) -> Stamps:
        """Read a count of hours, or times of day that start again each midnight."""
        if "hour" in self._roles:
            seconds = self._count_column(self._roles["hour"]) * HOUR_S + self._minutes()
        else:
            seconds = self._times_of_day(self._roles.get("clock", self._first))[0]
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
        layout = self._layout
        if is_compact(layout, self._first):
            days, within, _ = self._written(list(map(digits_of, layout.cells(self._first))), "ymd")
            return Stamps(days + within, dated=True)
        values = self._number_column(self._first)
        low, high, title = values.min(), values.max(), layout.title(self._first)
        heading = layout.headings[self._first]
        unit = plain(heading.unit) or plain(heading.name).replace("_", " ").split(" ")[-1]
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

    def _times_of_day(self, column: int) -> tuple[Floats, Floats | None]:
        texts = self._texts(column)
        split = {text: split_stamp(text) for text in set(texts)}
        parts = [split[text] for text in texts]
        for row, (date, clock) in enumerate(parts):
            if date not in _NO_DATE or not clock:
                raise self._fault(row, "is not a time of day", column)
        seconds, offsets = read_clocks([clock for _, clock in parts], partial(self._fault, column=column))
        return seconds + np.where(seconds == 0, [_NO_DATE[date] for date, _ in parts], 0), offsets

    def _written(self, texts: list[str], order: str | None) -> tuple[Floats, Floats, Floats | None]:
        """Return the midnight of each written time, the seconds since then, and its offset from UTC."""
        dates, clocks = [], []
        for text in texts:
            date, clock = split_stamp(text)
            dates.append(date)
            clocks.append(clock)
        days = read_days(dates, order, self._fault, workbook=self._layout.sheet.separator is None)
        within, offsets = read_clocks(clocks, self._fault)
        if typical := typical_year(days):
            days, year = typical
            self._layout.notes.append(
                f"the months come from different years, as in a typical year; dated them all {year}"
            )
        return days * DAY_S, within, offsets


def _late_midnights(days: Floats, within: Floats) -> Floats:
    """Read 00:00 as 24:00 where it closes the rows of each date, and opens none."""
    midnight = within == 0
    late = midnight & np.append(False, (np.diff(days) == 0) & (within[:-1] == within.max()) & (within.max() > 0))
    rising = np.sum(np.diff(within) > 0) > np.sum(np.diff(within) < 0)
    return np.where(late, DAY_S, within) if rising and np.array_equal(late, midnight) else within


def _usual_step(seconds: Floats) -> float:
    """Return the commonest step, or a shorter one that divides it and holds for a part of the file."""
    times = np.unique(np.rint(seconds / 60) * 60 if np.ptp(seconds) > 60 * len(seconds) else np.rint(seconds))
    sizes, counts = np.unique(np.diff(times), return_counts=True)
    if not len(sizes):
        return HOUR_S
    step = sizes[counts.argmax()]
    return float(sizes[(step % sizes == 0) & ((sizes == step) | ((sizes >= 300) & (counts > 8)))].min())
