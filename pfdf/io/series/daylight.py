"""Take daylight saving out of local times: by the rules of a zone, or by the hours that a file skips and repeats."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.errors import PfdfError, did_you_mean
from pfdf.io.series.dates import DAY_S, HOUR_S

_LONGEST_SUMMER_S = 245 * DAY_S
# The month, and the first and last date, of the Sundays on which Europe, America and Oceania start their summers.
_SPRING_SUNDAYS = ((3, 25, 31), (3, 8, 14), (4, 1, 7), (9, 24, 30), (10, 1, 7))


@dataclass(frozen=True, eq=False)
class Moved:
    """Times on a steady clock. Rows that are not `kept` stood in a skipped hour; `clash` is one with real values."""

    seconds: Ints
    kept: Bools
    clash: int | None = None
    cure: str = ""


@dataclass(frozen=True, eq=False)
class LocalTimes:
    """Sorted local times and their rows of values. `midnights` and `moved_s` are those of `Stamps`."""

    seconds: Ints
    values: Floats
    midnights: Ints | None
    moved_s: int
    place: str

    def in_utc(self, name: str) -> Moved:
        """Convert by the rules of a zone."""
        try:
            zone = ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            hint = did_you_mean(name[:60], available_timezones())
            raise PfdfError(f'{self.place}: there is no time zone "{name}"{hint}') from None
        # Hour ending 02:00 may be the clock's reading at that moment, or just the name of the hour that 01:00 starts.
        readings = [self._offsets(zone, late_s) for late_s in sorted({0, self.moved_s})]
        offsets = min(readings, key=lambda one: len(one) - len(np.unique((self.seconds - one)[~np.isnan(one)])))
        skipped = np.isnan(offsets)
        seconds = self.seconds - np.nan_to_num(offsets).astype(np.intp)
        # A file that repeats the autumn's hour follows the clocks, whatever it puts in the spring's.
        repeats = len(np.unique(seconds[~skipped])) > len(np.unique(self.seconds[~skipped]))
        clashes = skipped & ~self._blank() & ~self._zeroed(skipped) & (not repeats)
        if not clashes.any() and not skipped.all():
            return Moved(seconds, ~skipped)
        row = int((clashes if clashes.any() else skipped).argmax())
        hours = _utc_offsets(self.seconds[row : row + 1] - DAY_S, zone, np.zeros(1, bool))[0] / HOUR_S
        fixed = f'timezone = "Etc/GMT{-hours + 0:+.0f}"' if hours % 1 == 0 else "timezone to a zone without it"
        cure = f"if the file ignores daylight saving, set {fixed}; if not, delete the rows of that hour"
        return Moved(seconds, ~skipped, row, cure)

    def _offsets(self, zone: ZoneInfo, late_s: int) -> Floats:
        """Return how far each row is ahead of UTC, or NaN if the clocks skipped it."""
        if self.midnights is None:
            return _utc_offsets(self.seconds + late_s, zone, _again(self.seconds))
        days, day, last_hour, unique = self._days(self.midnights)
        before, after = (
            _utc_offsets(days + noon, zone, np.zeros(len(days), bool)) for noon in (-DAY_S // 2, DAY_S // 2)
        )
        offsets = _utc_offsets(self.seconds + late_s, zone, _again(self.seconds, day))
        # Numbers that run on through a change of the clocks count the time since midnight.
        runs_on = np.bincount(day, np.isnan(offsets) & ~self._blank()) > 0
        long = (after < before) & ((last_hour == 24) | (days == days[-1]))
        elapsed = unique & (long | ((after > before) & runs_on & (last_hour <= 22)))
        spare = elapsed[day] & (after > before)[day] & (self.seconds - self.midnights >= 23 * HOUR_S)
        return np.where(spare, np.nan, np.where(elapsed[day], before[day], offsets))

    def _days(self, midnights: Ints) -> tuple[Ints, Ints, Ints, Bools]:
        """Return the days, each row's day, each day's last hour with a value, and whether no number repeats in it."""
        days, day = np.unique(midnights, return_inverse=True)
        last_hour = np.zeros(len(days), np.intp)
        np.maximum.at(last_hour, day, (self.seconds - midnights) // HOUR_S * ~self._blank())
        return days, day, last_hour, np.bincount(day, _again(self.seconds, day)) == 0

    def in_standard_time(self) -> Moved | None:
        """Move summer times back by an hour, if skipped and repeated hours alternate as the clocks do."""
        seconds, sure = self._on_the_clock()
        elapsed = np.zeros_like(seconds) if self.midnights is None else self.seconds - self.midnights
        order, blank = np.lexsort((elapsed, seconds)), self._blank()
        # A file may keep blank rows for the skipped hour, or for the hours that its short day lacks.
        real = ~(blank & (elapsed >= 23 * HOUR_S) & (seconds > self.seconds))
        for kept in (real & ~(blank & may_change_clocks(seconds) & _is_spring_sunday(seconds)), real):
            rows = order[kept[order]]
            if (summer := _summer_time(seconds[rows], sure)) is not None:
                moved = seconds.copy()
                moved[rows] -= HOUR_S * summer
                return Moved(moved, kept)
        return None

    def _on_the_clock(self) -> tuple[Ints, bool]:
        """Turn a market's days of 23 and 25 hours into those of a clock that skips or repeats 02:00.

        Also tell whether there is a short day, which alone is evidence of daylight saving.
        """
        if self.midnights is None:
            return self.seconds, False
        days, day, last_hour, unique = self._days(self.midnights)
        elapsed = self.seconds - self.midnights
        whole = np.bincount(day, elapsed // HOUR_S == 2) > 0
        long = may_change_clocks(days) & unique & (last_hour == 24)
        short = _is_spring_sunday(days) & unique & whole & (last_hour == 22) & (days < days[-1])
        short &= np.sum(last_hour == 22) <= 1 + len(days) // 100
        shift = (short[day] & (elapsed >= 2 * HOUR_S)) * 1 - (long[day] & (elapsed >= 3 * HOUR_S))
        return self.seconds + HOUR_S * shift, bool(short.any())

    def hints_at_summer_time(self) -> bool:
        """Tell whether an hour is absent or blank just when clocks may have gone forward."""
        return bool(_skipped_hours(self.seconds[~self._blank()]).size)

    def _blank(self) -> Bools:
        return np.asarray(np.isnan(self.values).all(axis=1))

    def _zeroed(self, rows: Bools) -> Bools:
        """Return which of some rows are filled with zeros, while their neighbours are not."""
        zero = np.count_nonzero(np.nan_to_num(self.values), axis=1) == 0
        beside = (np.roll(rows, 1) | np.roll(rows, -1)) & ~rows
        return rows & zero & (not zero[beside].any())


def may_change_clocks(seconds: Ints, *, any_day: bool = False) -> Bools:
    """Return whether each time lies in the small hours of a Sunday in spring or autumn, or of any day then."""
    month = seconds.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    if any_day:
        return np.isin(month, (2, 3, 4, 9, 10, 11))
    return (seconds // DAY_S % 7 == 3) & (seconds % DAY_S <= 4 * HOUR_S) & np.isin(month, (3, 4, 9, 10, 11))


def _is_spring_sunday(seconds: Ints) -> Bools:
    dates = (seconds // DAY_S).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    month, date = months.astype(int) % 12 + 1, (dates - months).astype(int) + 1
    usual = [(month == one) & (first <= date) & (date <= last) for one, first, last in _SPRING_SUNDAYS]
    return np.any(usual, axis=0) & (seconds // DAY_S % 7 == 3)


def _again(seconds: Ints, day: Ints | None = None) -> Bools:
    """Return which sorted rows repeat the time of an earlier one, on the same day if days are given."""
    order = np.arange(len(seconds)) if day is None else np.lexsort((seconds, day))
    again = np.zeros(len(seconds), bool)
    again[order[1:]] = (np.diff(seconds[order]) == 0) & (day is None or np.diff(day[order]) == 0)
    return again


def _utc_offsets(seconds: Ints, zone: ZoneInfo, again: Bools) -> Floats:
    import pandas as pd

    local = pd.DatetimeIndex(seconds.astype("datetime64[s]")).tz_localize(zone, ambiguous=~again, nonexistent="NaT")
    utc = local.tz_convert(None).to_numpy().astype("datetime64[s]").astype(np.intp)
    return np.where(local.isna(), np.nan, seconds - utc.astype(float))


def _skipped_hours(seconds: Ints) -> Ints:
    """Return the rows that follow one absent hour, at a time when clocks may go forward."""
    steps = np.diff(seconds)
    return np.flatnonzero((steps == steps[steps > 0].min(initial=DAY_S) + HOUR_S) & may_change_clocks(seconds[1:])) + 1


def _summer_time(seconds: Ints, sure: bool) -> Bools | None:
    """Return which sorted rows are in summer time. A skipped hour without a repeated one counts only if ``sure``."""
    again, steps = _again(seconds), np.diff(seconds)
    repeats = np.flatnonzero(again)
    if not (len(repeats) or sure) or not may_change_clocks(seconds[repeats]).all():
        return None
    nights = np.split(repeats, np.flatnonzero(np.diff(seconds[repeats] // DAY_S)) + 1) if len(repeats) else []
    step = steps[steps > 0].min(initial=DAY_S)
    if any(len(night) * step != HOUR_S or np.any(np.diff(night) != 2) for night in nights):
        return None
    changes = sorted([(row, True) for row in _skipped_hours(seconds)] + [(night[-1], False) for night in nights])
    if not changes:
        return None
    starts = np.array([0, *(row for row, _ in changes)])
    summer = np.array([not changes[0][1], *(forward for _, forward in changes)])
    lengths = np.diff(seconds[starts], append=seconds[-1])
    if np.any(summer[1:] == summer[:-1]) or np.any(lengths[summer] > _LONGEST_SUMMER_S):
        return None
    return np.repeat(summer, np.diff(starts, append=len(seconds))) & ~again
