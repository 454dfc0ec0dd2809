"""The course of a study's inputs through one year."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pfdf._random import stream
from pfdf._types import HOURS_PER_YEAR, Floats, Ints
from pfdf.cascading.scenario import Scenario
from pfdf.cascading.tally import HOURS
from pfdf.inputs.model import CopulaInput, FiniteInput, Input
from pfdf.sampling.histories import Chain, Series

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


Reader = Callable[[Steps], Floats]


def year_of_signals(scenario: Scenario, year: int) -> Iterator[tuple[Steps, Floats]]:
    """Yield the year in blocks: the steps, and the signals in each (signals by steps)."""
    model, chains = scenario.model, dict[int, Chain]()
    readers, moves_h = {}, [np.arange(HOURS + 1.0)]
    for k, one in enumerate(model.inputs):
        if k in scenario.held:
            continue
        rng = stream(scenario.seed, year, 0, k)
        if isinstance(one, CopulaInput) or one.flux is None:
            readers[k] = _hourly_draws(one, rng)
            continue
        times_h, states = _walk(one, rng, chains) if one.cycle_h is None else _play(one, year)
        readers[k] = _along(one, times_h, states)
        moves_h.append(times_h)
    width = int(model.starts[-1]) + len(model.network.buses) + len(model.network.generators)
    for steps in _cut(np.unique(np.concatenate(moves_h)), width):
        signals = np.ones((model.starts[-1], len(steps.hour)))
        for k, read in readers.items():
            signals[model.starts[k] : model.starts[k + 1]] = read(steps)
        yield steps, signals


def whole_years(cycle_h: float) -> int:
    """Return the years that a record covers, or 0 if that is no whole number."""
    years = round(cycle_h / HOURS_PER_YEAR)
    return years if abs(cycle_h - years * HOURS_PER_YEAR) <= years * _YEAR_TOLERANCE_H else 0


def _cut(times_h: Floats, width: int) -> Iterator[Steps]:
    hours = max(int(_NUMBERS_PER_BLOCK / width * HOURS / len(times_h)), 1)
    for start in range(0, HOURS, hours):
        first, last = times_h.searchsorted([start, min(start + hours, HOURS)])
        yield Steps(times_h[first : last + 1], times_h[first:last].astype(np.intp) - start)


def _walk(one: FiniteInput, rng: np.random.Generator, chains: dict[int, Chain]) -> tuple[Floats, Ints]:
    if id(one.flux) not in chains:
        chains[id(one.flux)] = Chain(one)
    start = int(rng.choice(len(one.probability), p=one.probability))
    draws = zip(iter(rng.standard_exponential, None), iter(rng.random, None), strict=True)
    moves = chains[id(one.flux)].moves(start, HOURS_PER_YEAR, draws)
    return moves.time_h, moves.state


def _play(one: FiniteInput, year: int) -> tuple[Floats, Ints]:
    """Play a record from where the year before left it."""
    series = Series(one)
    years = whole_years(series.cycle_h)
    start_h = round(year % years * series.cycle_h / years) if years else year * HOURS_PER_YEAR % series.cycle_h
    moves = series.moves(np.array([float(start_h)]), np.array([start_h + HOURS_PER_YEAR]))
    return moves.time_h.round(_TIME_DECIMALS), moves.state


def _along(one: FiniteInput, times_h: Floats, states: Ints) -> Reader:
    return lambda steps: one.values[states[times_h.searchsorted(steps.times_h[:-1], side="right") - 1]].T


def _hourly_draws(one: Input, rng: np.random.Generator) -> Reader:
    """An input with no chronology takes a fresh value on each hour."""

    def read(steps: Steps) -> Floats:
        if isinstance(one, CopulaInput):
            return one.signals(one.factor @ rng.standard_normal((steps.hours, len(one.factor))).T)[:, steps.hour]
        return one.values[rng.choice(len(one.probability), steps.hours, p=one.probability)[steps.hour]].T

    return read
