"""Histories of a model's inputs in continuous time, with exact residence times (Zhu et al. 2018, section VI)."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pfdf._random import stream
from pfdf._types import Bools, Floats, Ints
from pfdf.inputs.model import FiniteInput
from pfdf.sampling.states import StateTable

# A batch takes a series in stretches of about this many rows. Each stretch costs one flow that is no transition.
_ROWS_PER_STRETCH = 32
_DRAWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Moves:
    """When one input enters which state, from time 0. ``real`` is False for its start or a new stretch."""

    time_h: Floats
    state: Ints
    real: Bools


class Chain:
    """A Markov chain, as the plain lists that a step-by-step walk reads fastest."""

    def __init__(self, one: FiniteInput) -> None:
        flux = one.flux
        assert flux is not None
        rows = [slice(*flux.indptr[k : k + 2]) for k in range(flux.shape[0])]
        leaving = flux.sum(axis=1)
        with np.errstate(divide="ignore"):
            self._mean_stay_h = (one.probability / leaving).tolist()
        self._targets = [flux.indices[row].tolist() for row in rows]
        self._rungs = [(np.cumsum(flux.data[row])[:-1] / (leaving[k] or 1)).tolist() for k, row in enumerate(rows)]

    def moves(self, state: int, hours: float, draws: Iterator[tuple[float, float]]) -> Moves:
        """Walk from a state: stay for an exponential time, then jump in proportion to the rates."""
        now, times, states = 0.0, [0.0], [state]
        for stay, choice in draws:
            now += stay * self._mean_stay_h[state]
            if not now < hours:
                break
            state = self._targets[state][bisect_right(self._rungs[state], choice)]
            times.append(now)
            states.append(state)
        return Moves(np.array(times), np.array(states), np.arange(len(times)) > 0)


class Series:
    """A measured series, closed into a cycle."""

    def __init__(self, one: FiniteInput) -> None:
        assert one.cycle_h is not None
        self.cycle_h, self.rows = one.cycle_h, len(one.probability)
        self._begins_h = np.concatenate([[0.0], np.cumsum(one.probability[:-1])]) * one.cycle_h

    def moves(self, starts_h: Floats, ends_h: Floats) -> Moves:
        """Play stretches of the cycle, one after the other."""
        first, last, lengths_h = self._row_at(starts_h), self._row_at(ends_h), ends_h - starts_h
        counts = last - first + 1
        stretch = np.repeat(np.arange(len(counts)), counts)
        step = np.arange(counts.sum()) - (np.cumsum(counts) - counts)[stretch]
        cycle, row = np.divmod(first[stretch] + step, self.rows)
        into_h = np.maximum(cycle * self.cycle_h + self._begins_h[row] - starts_h[stretch], 0.0)
        time_h = (np.cumsum(lengths_h) - lengths_h)[stretch] + into_h
        return Moves(np.maximum.accumulate(time_h), row, step > 0)

    def _row_at(self, time_h: Floats) -> Ints:
        cycle, into_h = np.divmod(time_h, self.cycle_h)
        return cycle.astype(np.intp) * self.rows + self._begins_h.searchsorted(into_h, side="right") - 1


class Chronology:
    """Deals the simulated time into batches, each a stationary history of its own.

    Chains start each batch from their stationary law. The first series is cut into strata, which are dealt out so
    that every batch sees every season and all the batches together play the series evenly.
    """

    def __init__(self, table: StateTable, hours: float, batches: int, seed: int) -> None:
        self._table, self._hours, self._batches, self._seed = table, hours, batches, seed
        distinct = {id(one.flux): one for one in table.inputs}
        made = {key: Chain(one) if one.cycle_h is None else Series(one) for key, one in distinct.items()}
        self._processes = [made[id(one.flux)] for one in table.inputs]
        self._dealt = next((k for k, one in enumerate(self._processes) if isinstance(one, Series)), None)

    def history(self, batch: int, rng: np.random.Generator, size: int) -> Iterator[tuple[Floats, Floats, Bools]]:
        """Yield, ``size`` states at a time, their signals, their hours, and whether a transition led to each."""
        span_h, draws = self._hours / self._batches, _draws(rng)
        starts = self._table.quantiles(rng.random((len(self._processes), 1)))[:, 0].tolist()
        moves = []
        for k, process in enumerate(self._processes):
            if isinstance(process, Chain):
                moves.append(process.moves(starts[k], span_h, draws))
            elif k == self._dealt:
                moves.append(process.moves(*self._stretches(process, batch, rng)))
            else:
                start_h = rng.random(1) * process.cycle_h
                moves.append(process.moves(start_h, start_h + span_h))
        for states, hours, real in _joint_states(moves, span_h, size):
            yield self._table.signals(states), hours, real

    def _stretches(self, series: Series, batch: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        common, batches = stream(self._seed), self._batches
        count = int(np.ceil(self._hours / series.cycle_h * series.rows / _ROWS_PER_STRETCH / batches))
        strata = np.arange(count) * batches + (batch + common.integers(batches, size=count)) % batches
        width_h = max(self._hours, series.cycle_h) / (count * batches)
        phase_h = common.random() * series.cycle_h
        low_h, high_h = phase_h + strata * width_h, phase_h + (strata + 1) * width_h
        if self._hours >= series.cycle_h:
            return low_h, high_h
        # Less than one cycle: a random part of each stratum, wrapped round so that every hour is as likely.
        start_h = low_h + rng.random(count) * width_h
        end_h = start_h + self._hours / (count * batches)
        wraps = end_h > high_h
        return np.append(start_h, low_h[wraps]), np.append(np.minimum(end_h, high_h), end_h[wraps] - width_h)


def _draws(rng: np.random.Generator) -> Iterator[tuple[float, float]]:
    while True:
        stays, choices = rng.standard_exponential(_DRAWS_AT_ONCE), rng.random(_DRAWS_AT_ONCE)
        yield from zip(stays.tolist(), choices.tolist(), strict=True)


def _joint_states(moves: Sequence[Moves], span_h: float, size: int) -> Iterator[tuple[Ints, Floats, Bools]]:
    """Merge the inputs' moves in time, and yield the states of all the inputs after each (inputs by states)."""
    if not moves:
        yield np.empty((0, 1), dtype=np.intp), np.array([span_h]), np.array([False])
        return
    counts = [len(one.state) for one in moves]
    time_h, state, real = (np.concatenate([getattr(one, k) for one in moves]) for k in ("time_h", "state", "real"))
    mover, latest = np.repeat(np.arange(len(moves)), counts), np.cumsum(counts) - counts
    later = np.delete(np.arange(len(state)), latest)
    order = np.concatenate([[0], later[np.argsort(time_h[later], kind="stable")]])
    hours = np.maximum(np.diff(time_h[order], append=span_h), 0.0)
    for start in range(0, len(order), size):
        part = order[start : start + size]
        # An input's moves are numbered in time, so a running maximum finds its latest.
        entered = np.repeat(latest[:, None], len(part), axis=1)
        entered[mover[part], np.arange(len(part))] = part
        np.maximum.accumulate(entered, axis=1, out=entered)
        latest = entered[:, -1]
        yield state[entered], hours[start : start + size], real[part]
