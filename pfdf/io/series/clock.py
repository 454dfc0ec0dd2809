"""Put the rows of a series in order and on even steps: one clock, repeats, gaps and changes of step."""

from typing import Literal

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf._words import counted
from pfdf.errors import PfdfError
from pfdf.io.series.cells import check_size
from pfdf.io.series.dates import DAY_S, HOUR_S
from pfdf.io.series.daylight import LocalTimes, Moved, may_change_clocks
from pfdf.io.series.layout import Layout
from pfdf.io.series.options import SeriesOptions
from pfdf.io.series.spelling import plain, written
from pfdf.io.series.stamps import Stamps

# "implied" is UTC by a zone that only the header names; "standard" is an unknown zone, less its daylight saving.
# "none" is for rows that no column times.
Clock = Literal["utc", "implied", "standard", "local", "none"]

_ROUND_STEPS_S = (1, 10, 60, 300, 600, 900, 1800, HOUR_S, 2 * HOUR_S, 3 * HOUR_S, 6 * HOUR_S, DAY_S)
_LONGEST_ODD_RUN = 8


class Timeline:
    """The rows of a table in time: `seconds` on some `clock`, rows by columns of `values`, and their `step`."""

    def __init__(
        self, layout: Layout, options: SeriesOptions, stamps: Stamps, values: Floats, infer_zone: bool
    ) -> None:
        self._layout, self._options, self._dated = layout, options, stamps.dated
        self.seconds, self.values, self._lines = _whole_seconds(stamps.seconds), values, np.array(layout.lines)
        self.clock: Clock = "local"
        self.skipped_lines, self._time_column = self._lines[:0], stamps.column
        self._keep(order := self._sort(stamps))
        if stamps.dated:
            self._leave_local_time(stamps, order, infer_zone)
            self._keep(np.argsort(self.seconds, kind="stable"))
        self._merge_repeats()
        self.step = self._even_steps()
        self._note_gaps()
        if options.fill_gaps_h:
            self._fill(options.fill_gaps_h * HOUR_S)
        if not stamps.dated:
            self._insert_rows(np.inf)

    @property
    def utc(self) -> bool:
        return self.clock in ("utc", "implied")

    def _fault(self, row: int, cause: str) -> PfdfError:
        return PfdfError(f"{self._layout.sheet.place}: row {self._lines[row]}: {cause}")

    def _when(self, row: int) -> str:
        if not self._dated:
            return f"hour {self.seconds[row] / HOUR_S:g}"
        return str(np.datetime64(int(self.seconds[row]), "s")).replace("T", " ").removesuffix(":00") + " UTC" * self.utc

    def _keep(self, rows: Ints | Bools) -> None:
        self.seconds, self.values, self._lines = self.seconds[rows], self.values[rows], self._lines[rows]

    def _sort(self, stamps: Stamps) -> Ints:
        """Return the rows in the order in which they happened, also in a file that runs backwards."""
        steps, rows = np.diff(self.seconds), np.arange(len(self.seconds))
        rows = rows[::-1] if np.sum(steps < 0) > np.sum(steps > 0) else rows
        _, time, count = np.unique(self.seconds, return_inverse=True, return_counts=True)
        if stamps.second is not None and np.all(count[time[stamps.second]] > 1):
            rows = rows[np.argsort(stamps.second[rows], kind="stable")]
        if np.sum(steps < 0) > len(rows) - len(count):
            self._layout.notes.append("the rows were not in order of time, and were sorted")
        return rows[np.argsort(self.seconds[rows], kind="stable")]

    def _leave_local_time(self, stamps: Stamps, order: Ints, infer_zone: bool) -> None:
        """Move the times to UTC if their zone is known, or else to standard time if they show daylight saving."""
        given, notes = self._options.timezone, self._layout.notes
        implied = stamps.zone if infer_zone or given else None
        offsets = stamps.offsets if stamps.offsets is not None else None if isinstance(implied, str) else implied
        if given and stamps.offsets is None and offsets is not None and not np.ptp(offsets):
            offsets = None  # The key overrides one offset that the file only implies.
        zone = given or (implied if isinstance(implied, str) else None)
        midnights = None if stamps.midnights is None else stamps.midnights[order].astype(np.intp)
        local = LocalTimes(self.seconds, self.values, midnights, round(stamps.moved_s), self._layout.sheet.place)
        # Daily rows keep their local dates: on a clock without daylight saving their steps would be uneven.
        if len(np.unique(self.seconds % DAY_S)) == 1:
            self.clock = "implied" if infer_zone and (zone or offsets is not None) else "local"
            return
        if offsets is not None:
            self.seconds = self.seconds - offsets[order].astype(np.intp)
            self.clock = "utc" if given or stamps.offsets is not None else "implied"
            notes += ["moved the times to UTC, by the zone that the file names"] * (self.clock == "implied")
            return
        moved = None if zone is None else local.in_utc(zone)
        if zone and moved and moved.clash is not None:
            if given:
                raise self._fault(moved.clash, f"clocks in {zone} skipped {self._when(moved.clash)}; {moved.cure}")
            notes.append(f"the file names the zone {zone}, but has values in the hour that its clocks skipped")
        elif moved:
            notes += [f"the file names its zone, so its times were moved from {zone} to UTC"] * (not given)
            return self._move(moved, "utc" if given else "implied")
        if moved := local.in_standard_time():
            notes.append("the times follow daylight saving; moved summer times back to standard time")
            self._move(moved, "standard")
        elif local.hints_at_summer_time():
            notes.append("one gap looks like the start of daylight saving; if so, set timezone")

    def _move(self, moved: Moved, clock: Clock) -> None:
        if not moved.kept.all():
            rows, line = counted(np.sum(~moved.kept), "row"), self._lines[moved.kept.argmin()]
            self._layout.notes.append(f"skipped {rows} in the hour that the clocks left out, from row {line}")
        self.seconds, self.clock, self.skipped_lines = moved.seconds, clock, self._lines[~moved.kept]
        self._keep(moved.kept)

    def _merge_repeats(self) -> None:
        again = np.diff(self.seconds, prepend=self.seconds[0] - 1) == 0
        if not again.any():
            return
        rule, before = self._options.duplicates, np.roll(self.values, 1, axis=0)
        differs = again & ~np.all((self.values == before) | (np.isnan(self.values) & np.isnan(before)), axis=1)
        if rule is None and differs.any():
            row = int(differs.argmax())
            hint = 'set duplicates = "first", "last" or "mean"'
            if 2 * again.sum() >= len(again):
                hint = f"most times repeat; {self._what_differs(row)}"
            elif self._dated and not self.utc and may_change_clocks(self.seconds[row] // DAY_S * DAY_S, any_day=True):
                hint = f"set timezone if clocks went back then, or else {hint.removeprefix('set ')}"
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

    def _what_differs(self, row: int) -> str:
        """Advise on the first column that tells a row from the one before, and has too few values to be measured."""
        layout = self._layout
        rows = [layout.rows[layout.lines.index(line)] for line in self._lines[row - 1 : row + 1]]
        differing = [k for k, (one, other) in enumerate(zip(*rows, strict=False)) if one != other]
        for k in differing[:5]:
            if k < len(layout.headings) and len(set(layout.cells(k))) <= max(len(layout.rows) / 2, 2):
                name, time = written(layout.headings[k].header), written(layout.headings[self._time_column].header)
                where = (
                    f"if {name} names a series, choose one, as by where = {{ {name} = {written(plain(rows[0][k]))} }}"
                )
                return where + f"; if it counts hours, set time_column = [{time}, {name}]" * (
                    not np.any(self.seconds % DAY_S)
                )
        return 'list the date and the time of day in time_column, or set duplicates = "first", "last" or "mean"'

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
                f"the step is {span(steps[odd])} here, but mostly {span(step)}; "
                f"set step_h = {_even_step(steps, step) / HOUR_S:.6g} to average the rows over even steps",
            )
        if self._options.step_h is None or (asked == step and odd is None):
            return step
        if asked < 0.9 * step:
            raise self._fault(1, f"the rows are {span(step)} apart, so step_h cannot be {self._options.step_h:g}")
        self._layout.notes.append(f"averaged rows that are mostly {span(step)} apart over steps of {span(asked)}")
        # A reading that comes a little early belongs to the step that is about to start.
        self._average((self.seconds + min(step, asked) // 10) // asked * asked)
        return asked

    def refuse_sparse(self, columns: list[int]) -> None:
        """Refuse a column that has a value only in every second or later row, so that no step would be a transition."""
        for column, values in zip(columns, self.values.T, strict=True):
            steps = np.diff(self.seconds[~np.isnan(values)])
            if len(steps) > 2 and steps.min() > self.step:
                raise PfdfError(
                    f"{self._layout.sheet.place}: column {self._layout.title(column)} has a value only every "
                    f"{span(steps.min())}; set step_h = {steps.min() / HOUR_S:.6g}"
                )

    def _note_gaps(self) -> None:
        absent = np.diff(self.seconds) - self.step
        if absent.any():
            longest = int(absent.argmax())
            self._layout.notes.append(
                f"{counted(np.count_nonzero(absent), 'gap')} in time, {span(absent.sum())} in all; "
                f"the longest is {span(absent[longest])}, after {self._when(longest)}"
            )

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
                f"filled {counted(filled, 'value')} by straight lines, in gaps up to {span(longest_s)}"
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


def _even_step(steps: Ints, step: int) -> int:
    """Return the step to average over: the longest that holds for a run of rows, or else a round one."""
    starts = np.flatnonzero(np.diff(steps, prepend=0))
    longest = steps[starts][np.diff(starts, append=len(steps)) > _LONGEST_ODD_RUN].max(initial=step)
    return int(next((size for size in _ROUND_STEPS_S if size >= 0.9 * longest), longest))


def span(seconds: float) -> str:
    """Write a length of time."""
    size, unit = (HOUR_S, "h") if seconds >= HOUR_S else (60, "min") if seconds >= 60 else (1, "s")
    return f"{seconds / size:,.7g} {unit}"
