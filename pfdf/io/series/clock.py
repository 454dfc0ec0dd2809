"""Put the rows of a series in order and on even steps: daylight saving, repeats, gaps and changes of step."""

from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf._words import counted
from pfdf.errors import PfdfError, did_you_mean
from pfdf.io.series.cells import check_size
from pfdf.io.series.dates import DAY_S, HOUR_S, Stamps, clocks_may_change
from pfdf.io.series.layout import Layout
from pfdf.io.series.options import SeriesOptions

_LONGEST_SUMMER_S = 245 * DAY_S
_LONGEST_ODD_RUN = 8


class Timeline:
    """The rows of a table in time: `seconds`, rows by columns of `values`, and the `step` between rows."""

    def __init__(self, layout: Layout, options: SeriesOptions, stamps: Stamps, values: Floats) -> None:
        self._layout, self._options, self._dated = layout, options, stamps.dated
        self.seconds, self.values, self._lines = _whole_seconds(stamps.seconds), values, np.array(layout.lines)
        self.utc = False
        self._sort()
        # Daily rows keep their local dates: on a clock without daylight saving their steps would be uneven.
        if stamps.dated and len(np.unique(self.seconds % DAY_S)) > 1:
            self._leave_local_time(stamps.offsets)
            self._keep(np.argsort(self.seconds, kind="stable"))
        self._merge_repeats()
        self.step = self._even_steps()
        self._note_gaps()
        if options.fill_gaps_h:
            self._fill(options.fill_gaps_h * HOUR_S)
        if not stamps.dated:
            self._insert_rows(np.inf)

    def _fault(self, row: int, cause: str) -> PfdfError:
        return PfdfError(f"{self._layout.sheet.place}: row {self._lines[row]}: {cause}")

    def _when(self, row: int) -> str:
        if not self._dated:
            return f"hour {self.seconds[row] / HOUR_S:g}"
        return str(np.datetime64(int(self.seconds[row]), "s")).replace("T", " ").removesuffix(":00") + " UTC" * self.utc

    def _keep(self, rows: Ints | Bools) -> None:
        self.seconds, self.values, self._lines = self.seconds[rows], self.values[rows], self._lines[rows]

    def _sort(self) -> None:
        """Sort the rows. Equal times keep the order in which they happened, also in a file that runs backwards."""
        steps, rows = np.diff(self.seconds), np.arange(len(self.seconds))
        rows = rows[::-1] if np.sum(steps < 0) > np.sum(steps > 0) else rows
        self._order = rows[np.argsort(self.seconds[rows], kind="stable")]
        self._keep(self._order)
        if np.sum(steps < 0) > np.sum(np.diff(self.seconds) == 0):
            self._layout.notes.append("the rows were not in order of time, and were sorted")

    def _leave_local_time(self, offsets: Floats | None) -> None:
        again = np.diff(self.seconds, prepend=self.seconds[0] - 1) == 0
        if offsets is not None:
            self.seconds, self.utc = self.seconds - offsets[self._order].astype(np.intp), True
        elif self._options.timezone is not None:
            self.seconds, self.utc = self._in_utc(self._options.timezone, again), True
        elif (summer := _summer_time(self.seconds, again)) is not None:
            self.seconds = self.seconds - HOUR_S * summer
            self._layout.notes.append("the times follow daylight saving; moved summer times back to standard time")

    def _in_utc(self, name: str, again: Bools) -> Ints:
        import pandas as pd

        try:
            zone = ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            hint = did_you_mean(name, available_timezones())
            raise PfdfError(f'{self._layout.sheet.place}: there is no time zone "{name}"{hint}') from None
        local = pd.DatetimeIndex(self.seconds.astype("datetime64[s]")).tz_localize(
            zone, ambiguous=~again, nonexistent="NaT"
        )
        if (skipped := local.isna()).any():
            row = int(skipped.argmax())
            raise self._fault(
                row,
                f"clocks in {name} skipped {self._when(row)}; if the file ignores daylight saving, "
                'give timezone a fixed offset, such as "Etc/GMT-1" for one hour ahead of UTC',
            )
        return local.tz_convert(None).to_numpy().astype("datetime64[s]").astype(np.intp)

    def _merge_repeats(self) -> None:
        again = np.diff(self.seconds, prepend=self.seconds[0] - 1) == 0
        if not again.any():
            return
        rule, before = self._options.duplicates, np.roll(self.values, 1, axis=0)
        differs = again & ~np.all((self.values == before) | (np.isnan(self.values) & np.isnan(before)), axis=1)
        if rule is None and differs.any():
            row = int(differs.argmax())
            hint = 'set timezone if clocks went back then, or else duplicates = "first", "last" or "mean"'
            if 2 * again.sum() >= len(again):
                hint = "most times repeat: give each series its own column, or list date and hour in time_column"
            raise self._fault(
                row, f"{self._when(row)} is also in row {self._lines[row - 1]}, with other values; {hint}"
            )
        what = f"kept the {rule} of each" if rule else "their values agree"
        self._layout.notes.append(
            f"merged {counted(again.sum(), 'repeated time')}, from {self._when(int(again.argmax()))}: {what}"
        )
        self._keep(np.lexsort((self._lines, self.seconds)))
        if rule == "mean":
            self._average(self.seconds)
        else:
            self._keep(~np.roll(again, -1) if rule == "last" else ~again)

    def _average(self, slots: Ints) -> None:
        """Replace the rows of each slot of time by the mean of their known values."""
        self.seconds, first = np.unique(slots, return_index=True)
        known = np.add.reduceat(~np.isnan(self.values), first, dtype=float)
        self.values = np.add.reduceat(np.nan_to_num(self.values), first) / np.where(known > 0, known, np.nan)
        self._lines = self._lines[first]

    def _even_steps(self) -> int:
        asked = round((self._options.step_h or 1) * HOUR_S)
        steps = np.diff(self.seconds)
        if not len(steps):
            return asked
        sizes, counts = np.unique(steps, return_counts=True)
        step = int(sizes[counts.argmax()])
        odd = _first_odd_step(steps, step)
        if self._options.step_h is None and odd is not None:
            raise self._fault(
                odd + 1,
                f"the step is {_span(steps[odd])} here, but mostly {_span(step)}; "
                "set step_h to average the rows over even steps of that many hours",
            )
        if self._options.step_h is None or (asked == step and odd is None):
            return step
        if asked < 0.9 * step:
            raise self._fault(1, f"the rows are {_span(step)} apart, so step_h cannot be {self._options.step_h:g}")
        self._layout.notes.append(f"averaged rows that are mostly {_span(step)} apart over steps of {_span(asked)}")
        # A reading that comes a little early belongs to the step that is about to start.
        self._average((self.seconds + min(step, asked) // 10) // asked * asked)
        return asked

    def _note_gaps(self) -> None:
        absent = np.diff(self.seconds) - self.step
        if absent.any():
            longest = int(absent.argmax())
            self._layout.notes.append(
                f"{counted(np.count_nonzero(absent), 'gap')} in time, {_span(absent.sum())} in all; "
                f"the longest is {_span(absent[longest])}, after {self._when(longest)}"
            )
            if not self.utc and self._dated and _skipped_hours(self.seconds).size:
                self._layout.notes.append("one gap looks like the start of daylight saving; if so, set timezone")

    def _insert_rows(self, longest_s: float) -> None:
        """Add rows of NaN for the gaps up to a length."""
        steps = np.diff(self.seconds, append=self.seconds[-1] + self.step)
        copies = np.where(steps - self.step <= longest_s, steps // self.step, 1)
        rows, columns = int(copies.sum()), self.values.shape[1]
        check_size(f"{self._layout.sheet.place}, with its gaps", rows, columns, rows * columns)
        later = np.arange(rows) - np.repeat(np.cumsum(copies) - copies, copies)
        self._keep(np.repeat(np.arange(len(copies)), copies))
        self.seconds += later * self.step
        self.values[later > 0] = np.nan

    def _fill(self, longest_s: float) -> None:
        """Interpolate across the gaps and missing values up to a length."""
        self._insert_rows(longest_s)
        filled = 0
        for column in self.values.T:
            known = ~np.isnan(column)
            times = np.concatenate([[-np.inf], self.seconds[known], [np.inf]])
            short = ~known & (np.diff(times)[np.cumsum(known)] - self.step <= longest_s)
            column[short] = np.interp(self.seconds[short], self.seconds[known], column[known])
            filled += int(short.sum())
        if filled:
            self._layout.notes.append(
                f"filled {counted(filled, 'value')} by straight lines, in gaps up to {_span(longest_s)}"
            )


def _whole_seconds(seconds: Floats) -> Ints:
    """Round to seconds, or to minutes where only a few seconds stand in the way, as after a spreadsheet's rounding."""
    minutes = np.rint(seconds / 60) * 60
    near = np.abs(seconds - minutes).max() <= 5 and len(np.unique(minutes)) == len(np.unique(np.rint(seconds)))
    return (minutes if near else np.rint(seconds)).astype(np.intp)


def _first_odd_step(steps: Ints, step: int) -> int | None:
    """Return the first step that is no gap of whole steps, or that starts a run of equal longer ones."""
    starts = np.flatnonzero(np.diff(steps, prepend=0))
    runs = np.diff(starts, append=len(steps))
    odd = (steps[starts] % step != 0) | ((steps[starts] != step) & (runs > _LONGEST_ODD_RUN))
    return int(starts[odd.argmax()]) if odd.any() else None


def _span(seconds: float) -> str:
    size, unit = (HOUR_S, "h") if seconds >= HOUR_S else (60, "min") if seconds >= 60 else (1, "s")
    return f"{seconds / size:,.7g} {unit}"


def _skipped_hours(seconds: Ints) -> Ints:
    """Return the rows that follow one absent hour, at a time when clocks may go forward."""
    steps = np.diff(seconds)
    return np.flatnonzero((steps == steps[steps > 0].min() + HOUR_S) & clocks_may_change(seconds[1:])) + 1


def _summer_time(seconds: Ints, again: Bools) -> Bools | None:
    """Return which sorted rows are in summer time, if repeated and skipped hours alternate as they should."""
    repeats, steps = np.flatnonzero(again), np.diff(seconds)
    if not len(repeats) or not clocks_may_change(seconds[repeats]).all():
        return None
    nights = np.split(repeats, np.flatnonzero(np.diff(seconds[repeats] // DAY_S)) + 1)
    if any(len(night) * steps[steps > 0].min() != HOUR_S or np.any(np.diff(night) != 2) for night in nights):
        return None
    changes = sorted([(row, True) for row in _skipped_hours(seconds)] + [(night[-1], False) for night in nights])
    starts = np.array([0, *(row for row, _ in changes)])
    summer = np.array([not changes[0][1], *(forward for _, forward in changes)])
    lengths = np.diff(seconds[starts], append=seconds[-1])
    if np.any(summer[1:] == summer[:-1]) or np.any(lengths[summer] > _LONGEST_SUMMER_S):
        return None
    return np.repeat(summer, np.diff(starts, append=len(seconds))) & ~again
