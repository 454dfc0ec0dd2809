"""One replay of a study through time, and the three tables that are read from its spells."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pfdf._types import HOURS_PER_YEAR, Bools, Floats, Ints
from pfdf._words import listed
from pfdf._workers import Workers
from pfdf.grid.outputs import LIMIT_TOLERANCE
from pfdf.operation.model import Model
from pfdf.planning.conditions import Conditions
from pfdf.planning.replay import NO_LIMITS, UNSOLVED, Replay
from pfdf.planning.spells import (
    Usage,
    durations_h,
    find_spells,
    hard_limits,
    hours_between,
    is_timed,
    other_sides,
    runs,
    usage,
)
from pfdf.planning.tables import basis, labelled

_TIMED_COLUMNS = {
    **dict.fromkeys(["allowed_minutes", "required_share", "window_h", "hours_per_year", "worst_h"], float),
    **dict.fromkeys(["breaches_per_year", "breaches_error", "hours_beyond_per_year", "hours_beyond_error"], float),
    "complies": bool,
    "both_sides": bool,
}


def start_times(model: Model, clock_h: Floats) -> Any:
    """Return moments of the series as times, or as they are, in hours, if it has no dates."""
    series = model.series
    if series is None or series.times is None:
        return clock_h
    times = pd.DatetimeIndex(series.times[0] + np.rint(clock_h * 3600).astype("timedelta64[s]")).as_unit("ns")
    return times.tz_localize("UTC") if series.utc else times


class Chronicle:
    """The spells of all of a study's limits."""

    def __init__(self, name: str, replay: Replay, conditions: Conditions, workers: Workers) -> None:
        self.name, self.replay, self.conditions = name, replay, conditions
        self.spells, self._hunted_h = find_spells(replay, conditions, workers)
        self._unsolved = self._covered(self.spells.limit == len(replay.limits))

    def events(self) -> pd.DataFrame:
        """Return the table of `pfdf.events`."""
        spells, conditions, replay = self.spells, self.conditions, self.replay
        first, stop, real = spells.first, spells.stop, spells.limit < len(replay.limits)
        year, clock_h = conditions.lap[first], conditions.clock_h[first]
        if replay.model.series is None:
            year, clock_h = np.divmod(clock_h, HOURS_PER_YEAR)
        peak, allowed, after = np.full(len(first), np.nan), np.zeros(len(first), bool), stop % len(conditions)
        peak[real] = replay.value(spells.limit[real], spells.peak[real])
        for k, limit in enumerate(replay.limits):
            if is_timed(limit):
                own = spells.of(k)
                allowed[own] = self._usage(k, together=limit.both_sides).allowed[: own.stop - own.start]
                for hard in hard_limits([limit]):
                    allowed[own] &= replay.signs[k] * (peak[own] - hard.threshold) <= 0
        unseen = real & (self._unsolved[first - 1] | self._unsolved[after])
        # Pairs of a limit and a state, as one number each. A spell that begins where another stops goes on from it.
        goes_on = np.isin(spells.limit * len(conditions) + first, spells.limit * len(conditions) + after)
        table = replay.described(spells.limit).assign(
            start=start_times(replay.model, clock_h),
            duration_h=durations_h(conditions, first, stop),
            peak=peak,
            excess_mwh=spells.energy_mwh,
            cut_short=~conditions.continues[first] | ~conditions.continues[after] | unseen,
            allowed=allowed,
            simulated=conditions.seed is not None,
            year=year.astype(int) + 1,
            new_event=~goes_on,
        )
        return self._labelled(table.iloc[np.argsort(first, kind="stable")].reset_index(drop=True))

    def any_violation(self) -> pd.DataFrame:
        """Return the table of `pfdf.any_violation`."""
        rows = [
            (kind, side, int(chosen[:-1].sum()), *self._rates(self._covered(chosen[self.spells.limit])))
            for kind, side, chosen in self._kinds()
        ]
        names = ["probability", "hours_per_year", "events_per_year", "duration_h", "longest_h"]
        table = pd.DataFrame(rows, columns=["kind", "side", "limits", *names, "probability_error", "events_error"])
        self._labelled(table)
        real = self.spells.limit < len(self.replay.limits)
        limits = self.spells.limit[real]
        worst = self.replay.value(limits, self.spells.peak[real])
        table.attrs["dead_buses"] = bool(np.any(worst[self.replay.kinds[limits] == "vm"] < LIMIT_TOLERANCE))
        return table

    def timed_limits(self) -> pd.DataFrame:
        """Return the table of `pfdf.timed_limits`."""
        limits = self.replay.limits
        hard = set(hard_limits(limits))
        timed = np.flatnonzero([is_timed(limit) or limit in hard for limit in limits])
        figures = pd.DataFrame(map(self._compliance, timed.tolist()), columns=list(_TIMED_COLUMNS)).astype(
            _TIMED_COLUMNS
        )
        table = self.replay.described(timed).join(figures)
        order = ["hours_beyond_per_year", "hours_per_year"]
        table = table.sort_values(order, ascending=False, kind="stable", ignore_index=True)
        notes = (
            [] if len(timed) else ["No limit has a time allowance: [[limit]] takes allowed_minutes or required_share."]
        )
        series, minutes = self.replay.model.series, table.allowed_minutes
        if series and series.step_h and minutes.between(0, 60 * series.step_h - 1e-6, inclusive="right").any():
            step = f"The series steps by {60 * series.step_h:g} minutes"
            notes.append(f"{step}, so one violated row is already past a shorter allowance.")
        apart = [k for k, j in self._other_sides.items() if k < j and not limits[k].both_sides]
        kept = set(table.output[table.complies]) - set(table.output[~table.complies])
        if names := [limits[k].output for k in apart if limits[k].output in kept and self._usage(k).beyond_h.any()]:
            notes.append(
                f"At {listed(names)} each side keeps to required_share, but the two together do not. "
                "EN 50160 counts them together at low voltage, and so does both_sides = true."
            )
        return self._labelled(table, notes)

    @cached_property
    def _other_sides(self) -> dict[int, int]:
        return other_sides(self.replay.limits)

    def _usage(self, k: int, *, together: bool = True) -> Usage:
        """Hold a limit's spells against its allowance, perhaps with the other side's, which ``allowed`` lists last."""
        sides = [k, self._other_sides[k]] if together and k in self._other_sides else [k]
        spells = np.r_[tuple(self.spells.of(side) for side in sides)]
        order = np.argsort(self.spells.first[spells])
        ends = self.spells.first[spells[order]], self.spells.stop[spells[order]]
        used = usage(self.replay.limits[k], self.conditions, *ends)
        return replace(used, allowed=used.allowed[np.argsort(order)])

    def _kinds(self) -> Iterator[tuple[str, str, Bools]]:
        """Yield each set of limits that has a row, as a mask whose last entry is for the unsolved states."""
        kinds = np.append(self.replay.kinds, UNSOLVED)
        sides = np.array([*(limit.side for limit in self.replay.limits), ""])
        yield "any", "either", np.ones(len(kinds), bool)
        for kind in dict.fromkeys(self.replay.kinds.tolist()):
            own = list(dict.fromkeys(sides[kinds == kind].tolist()))
            if len(own) > 1:
                yield kind, "either", kinds == kind
            yield from ((kind, side, (kinds == kind) & (sides == side)) for side in own)
        if self._unsolved.any():
            yield UNSOLVED, "", kinds == UNSOLVED

    def _covered(self, chosen: Bools) -> Bools:
        """Return the states that lie in any of the chosen spells."""
        size = len(self.conditions) + 1
        change = np.bincount(self.spells.first[chosen], None, size) - np.bincount(self.spells.stop[chosen], None, size)
        return np.cumsum(change[:-1]) > 0

    def _rates(self, violated: Bools) -> tuple[float, ...]:
        """Count as `Result.violations` does: an event is a step into the set, with the series closed into a cycle."""
        conditions = self.conditions
        first, stop = runs(conditions, np.flatnonzero(violated))
        length_h = durations_h(conditions, first, stop)
        by_batch = hours_between(conditions.batch_edges_h, conditions.elapsed_h[first], length_h)
        hours, error = self._per_year(by_batch, least=length_h.mean() if len(first) else np.nan)
        if not conditions.timed:
            return hours / HOURS_PER_YEAR, hours, np.nan, np.nan, np.nan, error / HOURS_PER_YEAR, np.nan
        entries = np.flatnonzero(violated & ~np.roll(violated, 1))
        events, events_error = self._per_year(self._by_batch(conditions.elapsed_h[entries]), least=1.0)
        duration_h = hours / events if events else np.inf if hours else 0.0
        longest_h = length_h.max(initial=0.0)
        return hours / HOURS_PER_YEAR, hours, events, duration_h, longest_h, error / HOURS_PER_YEAR, events_error

    def _compliance(self, k: int) -> tuple[Any, ...]:
        limit, own = self.replay.limits[k], self.spells.of(k)
        used = self._usage(k, together=limit.both_sides)
        beyond_h, by_share = used.beyond_h, limit.required_share < 1
        breaches = self._per_year(self._by_batch(used.time_h[beyond_h > 0]), least=1.0)
        typical_h = beyond_h[beyond_h > 0].mean() if beyond_h.any() else np.nan
        beyond = self._per_year(self._by_batch(used.time_h, beyond_h), least=typical_h)
        allowance = (
            (np.nan, limit.required_share, limit.window_h) if by_share else (limit.allowed_minutes, np.nan, np.nan)
        )
        hours = (
            durations_h(self.conditions, self.spells.first[own], self.spells.stop[own]).sum() / self.conditions.years
        )
        worst_h = used.used_h.max(initial=0.0)
        return *allowance, hours, worst_h, *breaches, *beyond, not beyond_h.any(), limit.both_sides

    def _by_batch(self, time_h: Floats, amounts: Floats | None = None) -> Floats | Ints:
        edges_h = self.conditions.batch_edges_h
        return np.bincount(edges_h[1:-1].searchsorted(time_h, "right"), amounts, len(edges_h) - 1)

    def _per_year(self, by_batch: Floats | Ints, least: float) -> tuple[float, float]:
        """Return the yearly mean of the batches' totals, and its standard error.

        Batches that agree may all have missed a rare spell, so the error is at least ``least``: one spell's worth.
        """
        conditions = self.conditions
        total, error = float(by_batch.sum()), conditions.error_of_total(by_batch)
        if conditions.seed is not None and not np.isclose(total, conditions.elapsed_h[-1], rtol=1e-9):
            error = float(np.maximum(error, least))
        return total / conditions.years, error / conditions.years

    def _labelled(self, table: pd.DataFrame, notes: list[str] | None = None) -> pd.DataFrame:
        conditions, notes = self.conditions, (notes or []) if self.replay.limits else [NO_LIMITS]
        if self._unsolved.any():
            hours = float(conditions.hours @ self._unsolved) / conditions.years
            notes.append(
                f"The AC flow has no solution for {_hours(hours)} hours a year, which count for no single limit."
            )
        if self._hunted_h:
            hours = self._hunted_h / conditions.years
            notes.append(f"A voltage control hunts, and was stopped, for {_hours(hours)} hours a year.")
        if conditions.seed is not None and conditions.timed:
            notes.append(f"The inputs are random, so the spells are those of {basis(conditions)}, and no forecast.")
        if not conditions.timed:
            notes.append(f"There are no events or durations: {self.replay.model.why_timeless}.")
        return labelled(table, self.name, conditions, [*self.replay.model.notes, *notes])


def _hours(hours: float) -> str:
    return f"{hours:,.0f}" if hours >= 100 else f"{hours:.2g}"
