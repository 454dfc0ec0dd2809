"""The states in which a grid is replayed: the rows of its series, simulated years, or samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np

from pfdf._random import stream
from pfdf._types import HOURS_PER_YEAR, Bools, Floats, Ints
from pfdf.errors import PfdfError
from pfdf.operation.model import Model
from pfdf.operation.store_replay import StoreReplay
from pfdf.processes.inputs import FiniteInput
from pfdf.sampling.designs import Sampler
from pfdf.sampling.histories import Histories, History
from pfdf.sampling.states import StateTable

# Without ``years``, a history takes about this many flows times buses: some seconds of one core.
_BUS_FLOWS = 20_000_000
# Its years stay in this range. Under four passes of a series, their spread says too little about the error.
_DEFAULT_YEARS, _LEAST_PASSES = (0.1, 100), 4
# A history takes about 100 bytes a state.
_MOST_STATES = 20_000_000
# Errors come from the spread between this many stretches of time, each of whole passes if there is a series.
_BATCHES = 20
_LEAP_YEAR_H = 8784.0


@dataclass(frozen=True, eq=False)
class Samples:
    """Independent states: the ``steady`` signals, but for those that were ``drawn``, and a row of the series each."""

    model: Model
    steady: Floats
    drawn: Ints
    values: Floats
    row: Ints

    def signals(self, states: Ints) -> Floats:
        """Return the model's signals (signals by states) in some of the states."""
        signals = np.repeat(self.steady[:, None], len(states), axis=1)
        signals[self.drawn] = self.values[:, states]
        if (series := self.model.series) is not None:
            signals[self.model.series_signals] = series.values[self.row[states]].T
        return signals


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditions:
    """States in order of time, closed into a cycle. Every array has an entry for each state.

    Attributes
    ----------
    hours
        How long the state lasts, or what it weighs.
    row, lap
        Its row of the series, and the pass through the series, from 0. Both are 0 without a series.
    clock_h
        When it begins, from the start of its lap. Gaps in the series count.
    after_gap
        Whether it is the first after a gap in the series.
    source
        What gives the states' signals.
    seed
        None if nothing was drawn, so that there is no sampling error.
    """

    hours: Floats
    row: Ints
    lap: Ints
    clock_h: Floats
    after_gap: Bools
    source: History | Samples
    timed: bool
    seed: int | None

    def __len__(self) -> int:
        return len(self.hours)

    @cached_property
    def elapsed_h(self) -> Floats:
        """The hours before each state, and last those of all."""
        return np.append(0.0, np.cumsum(self.hours))

    @property
    def years(self) -> float:
        return float(self.elapsed_h[-1] / HOURS_PER_YEAR)

    @cached_property
    def continues(self) -> Bools:
        """Whether a spell can run on into each state. A gap or the end of the series cuts it."""
        return self.timed & ~self.after_gap & np.append(False, np.diff(self.lap) == 0)

    @cached_property
    def batch_edges_h(self) -> Floats:
        """Cuts the elapsed time into stretches that are alike, and nearly independent."""
        laps = int(self.lap[-1]) + 1
        if laps == 1 and not (self.timed and self.row.any()):
            return np.linspace(0, self.elapsed_h[-1], _BATCHES + 1)
        return np.linspace(0, laps, min(laps, _BATCHES) + 1).round() * self.elapsed_h[-1] / laps

    def shares(self, marked: Bools) -> Floats:
        """Return the share of the time that each row marks (rows by states)."""
        if self.hours.min() == self.hours.max():
            # Row by row is several times faster than along an axis.
            return np.fromiter(map(np.count_nonzero, marked), float) / len(self)
        return np.array([self.hours[row].sum() for row in marked]) / self.hours.sum()

    def error_of_total(self, by_batch: Floats | Ints) -> float:
        """Return the standard error of a total from its part in each batch: NaN if there is only one."""
        if self.seed is None or len(by_batch) == 1:
            return 0.0 if self.seed is None else np.nan
        expected = by_batch.sum() * np.diff(self.batch_edges_h) / self.elapsed_h[-1]
        return float(np.sqrt(len(by_batch) * np.var(by_batch - expected, ddof=1)))

    def signals(self, states: Ints) -> Floats:
        """Return the model's signals (signals by states) in some of the states."""
        return self.source.signals(states)


def random_inputs(model: Model, held: Sequence[int] = ()) -> list[int]:
    """List the inputs that must be drawn: all but the series, the constants and those ``held``."""
    series, skipped = model.series, set(held)
    return [
        k
        for k, one in enumerate(model.inputs)
        if one is not series and k not in skipped and not (isinstance(one, FiniteInput) and len(one.values) == 1)
    ]


def history(
    model: Model,
    years: float | None,
    seed: int,
    held: Sequence[int] = (),
    effort: float = 1.0,
    rows: range | None = None,
) -> Conditions:
    """Play the series, with the chains walking beside it. The two-state inputs in ``held`` stay in service.

    Given the ``rows`` of one year, it plays those once. A seed then gives the chains the same walks in every year.
    """
    drawn, series = random_inputs(model, held), model.series
    histories = Histories(model, set(range(len(model.inputs))).difference(drawn), steady_signals(model, held))
    if rows is not None and series and histories.series:
        span_h, played = float(series.row_hours[rows.start : rows.stop].sum()), histories.series.part(rows)
        course = histories.merged(span_h, histories.walks(max(span_h, _LEAP_YEAR_H), stream(seed)), played)
    else:
        span_h = _span_h(model, histories.table.inputs, years, effort)
        passes = histories.series.passes(round(span_h / histories.series.cycle_h)) if histories.series else None
        course = histories.merged(span_h, histories.walks(span_h, stream(seed)), passes)
    if model.stores:
        course = course.with_stores(StoreReplay(model))
    lap, row = course.step // (len(series.values) if series else 1), course.played.state[course.step]
    into_h = course.time_h[:-1] - course.played.time_h[course.step]
    return Conditions(
        hours=series.row_hours[row] if series and not drawn and not model.stores else np.diff(course.time_h),
        row=row,
        lap=lap,
        clock_h=row_clock_h(series)[row] + into_h,
        after_gap=np.isin(row, series.after_gaps if series else ()) & (into_h == 0),
        source=course,
        timed=True,
        seed=seed if drawn else None,
    )


def samples(model: Model, count: int, seed: int, held: Sequence[int] = (), rows: range | None = None) -> Conditions:
    """Draw about ``count`` independent states, which take the series' ``rows`` in turn and together weigh a year."""
    drawn, rng = random_inputs(model, held), stream(seed)
    rows = rows or range(len(model.series.values) if model.series else 1)
    row = rng.permutation(np.tile(np.array(rows), max(round(count / len(rows)), 1)))
    weight = model.series.probability[row] if model.series else np.ones(len(row))
    alone = replace(model, inputs=tuple(model.inputs[k] for k in drawn))
    signals = np.array([signal for k in drawn for signal in range(*model.starts[k : k + 2])], dtype=np.intp)
    values = Sampler(alone, StateTable(alone)).latin(len(row), rng)
    if storms := model.storms:
        chances = storms.chances_at(row, rng.random(len(row)) * storms.hours[row])
        works, free = rng.random(chances.shape) >= chances, np.isin(storms.inputs, drawn)
        values[signals.searchsorted(model.starts[storms.inputs[free]])] = works[free]
    return Conditions(
        hours=HOURS_PER_YEAR * weight / weight.sum(),
        row=row,
        lap=np.zeros_like(row),
        clock_h=np.zeros(len(row)),
        after_gap=np.zeros(len(row), bool),
        source=Samples(model, steady_signals(model, held), signals, values, row),
        timed=False,
        seed=seed,
    )


def conditions_of(
    model: Model, years: float | None, seed: int, held: Sequence[int] = (), effort: float = 1.0
) -> Conditions:
    """Return a history if every input has a chronology, and else a sample for each hour of the years.

    ``effort`` scales the default size.
    """
    if years is not None and (isinstance(years, bool) or not isinstance(years, Real) or not 0 < years < np.inf):
        raise PfdfError(f"years must be a number above 0, not {years!r}")
    if all(getattr(model.inputs[k], "flux", None) is not None for k in random_inputs(model, held)):
        return history(model, years, seed, held, effort)
    count = years * HOURS_PER_YEAR if years else effort * np.clip(_BUS_FLOWS / len(model.network.buses), 4_000, 100_000)
    _check_size(model, count * max(model.starts[-1] / 10, 1))
    return samples(model, max(round(count), _BATCHES), seed, held)


def _span_h(model: Model, chains: Sequence[FiniteInput], years: float | None, effort: float) -> float:
    """Return the time to replay: whole passes of the series, and just one if nothing is random."""
    series = model.series
    cycle_h = series.cycle_h if series else None
    if not chains:
        return cycle_h or HOURS_PER_YEAR
    states_per_h = sum(one.flux.sum() for one in [*chains, *([series] if series else [])] if one.flux is not None)
    affordable_h = _BUS_FLOWS / len(model.network.buses) / max(states_per_h, 1e-9)
    span_h = HOURS_PER_YEAR * (years or effort * np.clip(affordable_h / HOURS_PER_YEAR, *_DEFAULT_YEARS))
    if cycle_h:
        span_h = cycle_h * max(round(span_h / cycle_h), 1 if years else _LEAST_PASSES)
    _check_size(model, span_h * states_per_h)
    return float(span_h)


def _check_size(model: Model, states: float) -> None:
    if states > _MOST_STATES:
        raise PfdfError(
            f"{model.name}: so many years would not fit in memory; ask for {_MOST_STATES / states:.1%} of them"
        )


def row_clock_h(series: FiniteInput | None) -> Floats:
    """Return when each row begins, in hours from the first. Gaps count where there are dates."""
    if series is None:
        return np.zeros(1)
    if series.times is None:
        return np.cumsum(series.row_hours) - series.row_hours
    return (series.times - series.times[0]) / np.timedelta64(1, "h")


def steady_signals(model: Model, held: Sequence[int]) -> Floats:
    """Return the mean signals, with the two-state inputs in ``held`` in service."""
    steady = model.mean.copy()
    for k in held:
        steady[model.starts[k]] = model.inputs[k].values.max()  # type: ignore[union-attr]
    return steady
