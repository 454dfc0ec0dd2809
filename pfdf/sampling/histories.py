"""Histories of a model's inputs in continuous time, with exact residence times (Zhu et al. 2018, section VI).

`simulate`, the planning functions and `cascade` all draw theirs here. They differ in which stretches of the series they
play, and in their random streams.
"""

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.operation.model import Model
from pfdf.operation.store_replay import StoreReplay
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.storms import StormLaw
from pfdf.sampling.states import StateTable
from pfdf.sampling.storm_walks import storm_walk

_DRAWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Moves:
    """When one input enters which state, from time 0. ``real`` is False for its start or a new stretch.

    For a series, ``into_h`` says how far into its row each stretch begins.
    """

    time_h: Floats
    state: Ints
    real: Bools
    into_h: Floats | None = None


@dataclass(frozen=True, eq=False)
class StormWalk:
    """The walk of an outage that follows the weather. It is drawn once it is known how the series is played."""

    law: StormLaw
    seed: int

    def along(self, played: Moves, span_h: float) -> Moves:
        firsts, time_h = np.flatnonzero(~played.real), np.append(played.time_h.clip(max=span_h), span_h)
        into_h = np.zeros(len(firsts)) if played.into_h is None else played.into_h
        time_h, state = storm_walk(self.law, time_h, played.state, firsts, into_h, np.random.default_rng(self.seed))
        within = time_h < span_h
        return Moves(time_h[within], state[within], ~np.isin(time_h[within], played.time_h[firsts]))


Walk = Moves | StormWalk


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
        self._begins_h = np.append(0.0, np.cumsum(one.row_hours[:-1]))

    def moves(self, starts_h: Floats, ends_h: Floats) -> Moves:
        """Play stretches of the cycle, one after the other."""
        first, last, lengths_h = self._row_at(starts_h), self._row_at(ends_h), ends_h - starts_h
        counts = last - first + 1
        stretch = np.repeat(np.arange(len(counts)), counts)
        step = np.arange(counts.sum()) - (np.cumsum(counts) - counts)[stretch]
        cycle, row = np.divmod(first[stretch] + step, self.rows)
        begun_h = cycle * self.cycle_h + self._begins_h[row] - starts_h[stretch]
        into_h = np.maximum(begun_h, 0.0)
        time_h = (np.cumsum(lengths_h) - lengths_h)[stretch] + into_h
        return Moves(np.maximum.accumulate(time_h), row, step > 0, -begun_h[step == 0])

    def passes(self, count: int) -> Moves:
        """Play the whole cycle some times."""
        time_h = (self.cycle_h * np.arange(count)[:, None] + self._begins_h).ravel()
        return Moves(time_h, np.tile(np.arange(self.rows), count), time_h > 0)

    def part(self, rows: range) -> Moves:
        """Play some successive rows once."""
        time_h = self._begins_h[rows.start : rows.stop] - self._begins_h[rows.start]
        return Moves(time_h, np.array(rows), time_h > 0)

    def _row_at(self, time_h: Floats) -> Ints:
        cycle, into_h = np.divmod(time_h, self.cycle_h)
        return cycle.astype(np.intp) * self.rows + self._begins_h.searchsorted(into_h, side="right") - 1


@dataclass(frozen=True, eq=False)
class History:
    """The joint states of a model's inputs, in order of time. A state begins whenever some input moves.

    Attributes
    ----------
    time_h
        When each state begins, and last when the history ends.
    entered
        Whether a transition led to each state.
    played, step
        The moves of the series, and for each state the number of the latest. Without a series there is one move.
    """

    time_h: Floats
    entered: Bools
    played: Moves
    step: Ints
    _source: "Histories"
    # The chains' moves. Each has the key ``chain * len(self) + the first joint state after it``, in rising order.
    _keys: Ints
    _states: Ints
    # The signals of the stores' offer in each state, once they have been replayed.
    _offers: Floats | None = None

    def __len__(self) -> int:
        return len(self.entered)

    def signals(self, states: Ints) -> Floats:
        """Return the model's signals (signals by states) in some of the states."""
        source = self._source
        signals = np.repeat(source.steady[:, None], len(states), axis=1)
        wanted = len(self) * np.arange(len(source.chains))[:, None] + states
        signals[source.table.rows] = source.table.signals(self._states[self._keys.searchsorted(wanted, "right") - 1])
        if (series := source.model.series) is not None:
            signals[source.series_signals] = series.values[self.played.state[self.step[states]]].T
        if self._offers is not None and source.model.stores is not None:
            signals[source.model.stores.signals] = self._offers[:, states]
        return signals

    def with_stores(self, replay: StoreReplay, warm_up_h: float = 0.0) -> "History":
        """Return the history as the stores live it: a state is cut where one is empty, full or back at its rest.

        The first ``warm_up_h`` only bring the stores to their level. They are dropped, and time counts from their end.
        """
        course = replay.course(np.diff(self.time_h), self.signals)
        time_h = np.append(self.time_h[course.state] + course.into_h, self.time_h[-1]) - warm_up_h
        kept = np.flatnonzero(np.diff(time_h.clip(0)) > 0)
        state, (chain, moved) = course.state[kept], np.divmod(self._keys, len(self))
        return replace(
            self,
            time_h=np.append(time_h[kept].clip(0), time_h[-1]),
            entered=(self.entered[state] | (course.into_h[kept] > 0)) & (kept > kept[0]),
            step=self.step[state],
            _keys=chain * len(kept) + state.searchsorted(moved).clip(max=len(kept) - 1),
            _offers=course.signals[:, kept],
        )


class Histories:
    """Draws the histories of a model. Its chains walk, but for those ``held``, and its series is played.

    The other inputs keep their ``steady`` signals, which are the means by default.
    """

    def __init__(self, model: Model, held: Collection[int] = (), steady: Floats | None = None) -> None:
        self.model = model
        self.steady = model.mean if steady is None else steady
        timed = {k: one for k, one in enumerate(model.inputs) if isinstance(one, FiniteInput) and one.flux is not None}
        self.chains = [k for k, one in timed.items() if one.cycle_h is None and k not in held]
        self.table = StateTable(model, self.chains)
        distinct = {id(one.flux): one for one in self.table.inputs}
        made = {key: Chain(one) for key, one in distinct.items()}
        self._chains = [made[id(one.flux)] for one in self.table.inputs]
        self.series = None if model.series is None else Series(model.series)
        self.series_signals = model.series_signals

    def walks(self, span_h: float, rng: np.random.Generator) -> list[Walk]:
        """Walk each chain from its stationary law."""
        starts, draws = self.table.quantiles(rng.random((len(self._chains), 1)))[:, 0].tolist(), _draws(rng)
        return [
            StormWalk(one.storm, int(rng.integers(2**62))) if one.storm else chain.moves(start, span_h, draws)
            for one, chain, start in zip(self.table.inputs, self._chains, starts, strict=True)
        ]

    def separate_walks(self, span_h: float, rng_of: Callable[[int], np.random.Generator]) -> list[Walk]:
        """Like `walks`, with a stream for each input by its number, so that holding one changes no other's walk."""
        walks: list[Walk] = []
        for k, one, chain in zip(self.chains, self.table.inputs, self._chains, strict=True):
            rng = rng_of(k)
            if one.storm:
                walks.append(StormWalk(one.storm, int(rng.integers(2**62))))
                continue
            start = int(rng.choice(len(one.probability), p=one.probability))
            draws = zip(iter(rng.standard_exponential, None), iter(rng.random, None), strict=True)
            walks.append(chain.moves(start, span_h, draws))
        return walks

    def merged(self, span_h: float, drawn: list[Walk], played: Moves | None, cuts_h: Floats | None = None) -> History:
        """Merge the chains' walks with the series as it is played. A state begins at each of the ``cuts_h`` too."""
        played = played or Moves(np.zeros(1), np.zeros(1, dtype=np.intp), np.zeros(1, dtype=bool))
        walks = [one.along(played, span_h) if isinstance(one, StormWalk) else one for one in drawn]
        times = [played.time_h, *(walk.time_h for walk in walks), *(() if cuts_h is None else (cuts_h,))]
        time_h = np.unique(np.concatenate(times))
        time_h = time_h[time_h < span_h]
        entered = ~np.isin(time_h, played.time_h[~played.real])
        keys = [k * len(time_h) + time_h.searchsorted(walk.time_h) for k, walk in enumerate(walks)]
        states, none = [walk.state for walk in walks], np.empty(0, dtype=np.intp)
        step = played.time_h.searchsorted(time_h, "right") - 1
        return History(
            np.append(time_h, span_h), entered, played, step, self, np.hstack([none, *keys]), np.hstack([none, *states])
        )


def _draws(rng: np.random.Generator) -> Iterator[tuple[float, float]]:
    while True:
        stays, choices = rng.standard_exponential(_DRAWS_AT_ONCE), rng.random(_DRAWS_AT_ONCE)
        yield from zip(stays.tolist(), choices.tolist(), strict=True)
