"""The states in which a grid is replayed: the rows of its series, simulated years, or samples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np

from pfdf._random import stream
from pfdf._types import HOURS_PER_YEAR, Bools, Floats, Ints
from pfdf.errors import PfdfError
from pfdf.inputs.model import FiniteInput, Model
from pfdf.sampling.designs import Sampler
from pfdf.sampling.histories import Chain
from pfdf.sampling.states import StateTable

# Without ``years``, a history takes about this many flows times buses: some seconds of one core.
_BUS_FLOWS = 20_000_000
# Its years stay in this range. Under four passes of a series, their spread says too little about the error.
_DEFAULT_YEARS, _LEAST_PASSES = (0.1, 100), 4
# A history takes about 100 bytes a state.
_MOST_STATES = 20_000_000
# Errors come from the spread between this many stretches of time, each of whole passes if there is a series.
_BATCHES = 20


@dataclass(frozen=True, eq=False)
class Track:
    """The course of one input: from state ``begins[k]`` on, its ``signals`` take column ``state[k]`` of ``values``."""

    signals: slice
    values: Floats
    begins: Ints
    state: Ints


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
    steady, tracks
        The signals of the inputs that stay as they are, and the course of the others.
    seed
        None if nothing was drawn, so that there is no sampling error.
    """

    hours: Floats
    row: Ints
    lap: Ints
    clock_h: Floats
    after_gap: Bools
    steady: Floats
    tracks: tuple[Track, ...]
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

    def error_of_total(self, by_batch: Floats | Ints) -> float:
        """Return the standard error of a total from its part in each batch: NaN if there is only one."""
        if self.seed is None or len(by_batch) == 1:
            return 0.0 if self.seed is None else np.nan
        expected = by_batch.sum() * np.diff(self.batch_edges_h) / self.elapsed_h[-1]
        return float(np.sqrt(len(by_batch) * np.var(by_batch - expected, ddof=1)))

    def signals(self, states: Ints) -> Floats:
        """Return the model's signals (signals by states) in some of the states."""
        signals = np.repeat(self.steady[:, None], len(states), axis=1)
        for track in self.tracks:
            signals[track.signals] = track.values[:, track.state[track.begins.searchsorted(states, "right") - 1]]
        return signals


def random_inputs(model: Model, held: Sequence[int] = ()) -> list[int]:
    """List the inputs that must be drawn: all but the series, the constants and those ``held``."""
    series, skipped = model.series, set(held)
    return [
        k
        for k, one in enumerate(model.inputs)
        if one is not series and k not in skipped and not (isinstance(one, FiniteInput) and len(one.values) == 1)
    ]


def history(model: Model, years: float | None, seed: int, held: Sequence[int] = (), effort: float = 1.0) -> Conditions:
    """Play the series, with the chains walking beside it. The two-state inputs in ``held`` stay in service."""
    drawn, series = random_inputs(model, held), model.series
    inputs = [one for k in drawn if isinstance(one := model.inputs[k], FiniteInput) and one.flux is not None]
    span_h = _span_h(model, inputs, years, effort)
    row_h = series.row_hours if series else np.array([span_h])
    rows, laps = len(row_h), round(span_h / row_h.sum())
    steps_h = (row_h.sum() * np.arange(laps)[:, None] + np.cumsum(row_h) - row_h).ravel()
    rng, chains = stream(seed), {id(one.flux): Chain(one) for one in inputs}
    draws = _draws(rng)
    walks = [
        chains[id(one.flux)].moves(rng.choice(len(one.values), p=one.probability), span_h, draws) for one in inputs
    ]
    time_h = np.unique(np.concatenate([steps_h, *(walk.time_h for walk in walks)]))
    step = steps_h.searchsorted(time_h, "right") - 1
    lap, row = np.divmod(step, rows)
    tracks = [
        Track(slice(*model.starts[k : k + 2]), one.values.T, time_h.searchsorted(walk.time_h), walk.state)
        for k, one, walk in zip(drawn, inputs, walks, strict=True)
    ]
    into_h = time_h - steps_h[step]
    return Conditions(
        hours=np.diff(time_h, append=span_h) if drawn else row_h[row],
        row=row,
        lap=lap,
        clock_h=_row_clock_h(series)[row] + into_h,
        after_gap=np.isin(row, series.after_gaps if series else ()) & (into_h == 0),
        steady=_steady(model, held),
        tracks=(*tracks, *_series_track(model, row)),
        timed=True,
        seed=seed if drawn else None,
    )


def samples(model: Model, count: int, seed: int, held: Sequence[int] = ()) -> Conditions:
    """Draw about ``count`` independent states, which take the series' rows in turn and together weigh a year."""
    drawn, rng = random_inputs(model, held), stream(seed)
    rows = len(model.series.values) if model.series else 1
    row = rng.permutation(np.tile(np.arange(rows), max(round(count / rows), 1)))
    alone = replace(model, inputs=tuple(model.inputs[k] for k in drawn))
    values, every = Sampler(alone, StateTable(alone)).latin(len(row), rng), np.arange(len(row))
    tracks = [
        Track(slice(*model.starts[k : k + 2]), values[slice(*alone.starts[j : j + 2])], every, every)
        for j, k in enumerate(drawn)
    ]
    return Conditions(
        hours=HOURS_PER_YEAR / len(row) * (rows * model.series.probability[row] if model.series else np.ones(len(row))),
        row=row,
        lap=np.zeros_like(row),
        clock_h=np.zeros(len(row)),
        after_gap=np.zeros(len(row), bool),
        steady=_steady(model, held),
        tracks=(*tracks, *_series_track(model, row)),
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


def _span_h(model: Model, chains: list[FiniteInput], years: float | None, effort: float) -> float:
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


def _row_clock_h(series: FiniteInput | None) -> Floats:
    if series is None:
        return np.zeros(1)
    if series.times is None:
        return np.cumsum(series.row_hours) - series.row_hours
    return (series.times - series.times[0]) / np.timedelta64(1, "h")


def _series_track(model: Model, row: Ints) -> list[Track]:
    if model.series is None:
        return []
    own = model.series_signals
    return [Track(slice(own[0], own[-1] + 1), model.series.values.T, np.arange(len(row)), row)]


def _steady(model: Model, held: Sequence[int]) -> Floats:
    steady = model.mean.copy()
    for k in held:
        steady[model.starts[k]] = model.inputs[k].values.max()  # type: ignore[union-attr]
    return steady


def _draws(rng: np.random.Generator) -> Iterator[tuple[float, float]]:
    while True:
        yield from zip(rng.standard_exponential(1024).tolist(), rng.random(1024).tolist(), strict=True)
