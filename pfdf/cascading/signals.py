"""The course of a study's inputs through one year."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pfdf._random import stream
from pfdf._types import HOURS_PER_YEAR, Floats, Ints
from pfdf.cascading.scenario import Scenario
from pfdf.cascading.tally import HOURS
from pfdf.processes.inputs import CopulaInput, Input
from pfdf.sampling.histories import Moves, Series

# Larger blocks spend less time in Python and more memory, and fall out of the cache.
_NUMBERS_PER_BLOCK = 400_000
# A record that is this close to a whole number of years is taken for that many, so that its seasons stay in place.
_YEAR_TOLERANCE_H = 48
# A series' moves are rounded to this, so that round-off makes no sliver of a step beside the full hour.
_TIME_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class Steps:
    """Whole hours, cut wherever an input moves. ``times_h`` ends with their end; ``hour`` counts from their start."""

    times_h: Floats
    hour: Ints

    @property
    def hours(self) -> int:
        return int(self.hour[-1]) + 1


def year_of_signals(scenario: Scenario, year: int) -> Iterator[tuple[Steps, Floats]]:
    """Yield the year in blocks: the steps, and the signals in each (signals by steps)."""
    model, histories = scenario.model, scenario.histories
    rng_of = partial(stream, scenario.seed, year, 0)
    walks = histories.separate_walks(HOURS_PER_YEAR, rng_of)
    played = _play(histories.series, year) if histories.series else None
    history = histories.merged(HOURS, walks, played, np.arange(float(HOURS)))
    timeless = {
        k: rng_of(k)
        for k, one in enumerate(model.inputs)
        if k not in scenario.held and (isinstance(one, CopulaInput) or one.flux is None)
    }
    width = int(model.starts[-1]) + len(model.network.buses) + len(model.network.generators)
    for steps, states in _cut(history.time_h, width):
        signals = history.signals(states)
        for k, rng in timeless.items():
            signals[model.starts[k] : model.starts[k + 1]] = _hourly_draws(model.inputs[k], rng, steps)
        yield steps, signals


def whole_years(cycle_h: float) -> int:
    """Return the years that a record covers, or 0 if that is no whole number."""
    years = round(cycle_h / HOURS_PER_YEAR)
    return years if abs(cycle_h - years * HOURS_PER_YEAR) <= years * _YEAR_TOLERANCE_H else 0


def _cut(times_h: Floats, width: int) -> Iterator[tuple[Steps, Ints]]:
    hours = max(int(_NUMBERS_PER_BLOCK / width * HOURS / len(times_h)), 1)
    for start in range(0, HOURS, hours):
        first, last = times_h.searchsorted([start, min(start + hours, HOURS)])
        yield Steps(times_h[first : last + 1], times_h[first:last].astype(np.intp) - start), np.arange(first, last)


def _play(series: Series, year: int) -> Moves:
    """Play a record from where the year before left it."""
    years = whole_years(series.cycle_h)
    start_h = round(year % years * series.cycle_h / years) if years else year * HOURS_PER_YEAR % series.cycle_h
    moves = series.moves(np.array([float(start_h)]), np.array([start_h + HOURS_PER_YEAR]))
    return replace(moves, time_h=moves.time_h.round(_TIME_DECIMALS))


def _hourly_draws(one: Input, rng: np.random.Generator, steps: Steps) -> Floats:
    """An input with no chronology takes a fresh value on each hour."""
    if isinstance(one, CopulaInput):
        return one.signals(one.factor @ rng.standard_normal((steps.hours, len(one.factor))).T)[:, steps.hour]
    return one.values[rng.choice(len(one.probability), steps.hours, p=one.probability)[steps.hour]].T
