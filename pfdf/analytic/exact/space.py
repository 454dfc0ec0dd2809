"""The states of a study, as a product of independent parts.

An *outage* is an input with two states, one of them rare. The other inputs are the *background*, and each gives one
*coordinate* with finitely many states. A state of the study is a state of each coordinate, and a set of outages.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtr

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.discrete import transitions
from pfdf.analytic.exact.choices import Choices
from pfdf.analytic.finite import end_to_end, joint
from pfdf.inputs.model import CopulaInput, FiniteInput, Model

# The rarer state of an outage has at most this probability. A commoner one is handled better as a coordinate.
_RARE = 0.25
# A distribution's coordinate is its normal score, in cells of 0.05 out to tails of 3e-13. Its signals are read from a
# table this many times finer, at a random place in the cell, so that no level lies on a step.
_SCORE_EDGES = np.linspace(-7.2, 7.2, 289)
_FINER = 16
_FINE_SCORES = np.linspace(-7.2, 7.2, 288 * _FINER, endpoint=False) + 0.025 / _FINER
_SCORE = FiniteInput("", (_SCORE_EDGES[1:, None] + _SCORE_EDGES[:-1, None]) / 2, np.empty(0), None)


@dataclass(frozen=True, eq=False)
class States:
    """Some states of a study.

    Attributes
    ----------
    rows
        States by coordinates: the state of each, numbered through all coordinates as `StateSpace.starts` has it.
    owner, outage
        One entry for each outage of each state, in the order of the states.
    """

    rows: Ints
    owner: Ints
    outage: Ints

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def outage_starts(self) -> Ints:
        """State ``s`` has the outages from ``outage_starts[s]`` up to ``outage_starts[s + 1]``."""
        return np.append(0, np.cumsum(np.bincount(self.owner, minlength=len(self))))

    def take(self, chosen: Ints) -> "States":
        """Return some of the states, which must be listed once each and in order."""
        place = np.full(len(self), -1)
        place[chosen] = np.arange(len(chosen))
        kept = place[self.owner] >= 0
        return States(self.rows[chosen], place[self.owner[kept]], self.outage[kept])

    def run(self, states: slice) -> "States":
        """Return a run of the states."""
        own = slice(self.outage_starts[states.start], self.outage_starts[states.stop])
        return States(self.rows[states], self.owner[own] - states.start, self.outage[own])

    def by_outage(self, outages: int) -> sparse.csr_array:
        """Return states by outages, with 1 where one is out."""
        entries = (np.ones(len(self.outage)), self.outage, self.outage_starts)
        return sparse.csr_array(entries, shape=(len(self), outages))


def intact(rows: Ints) -> States:
    """Return states with nothing out."""
    return States(rows, np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp))


def joined(parts: list[States]) -> States:
    """Return several lists of states as one."""
    firsts = np.cumsum([0, *map(len, parts)])
    owner = np.concatenate([part.owner + first for part, first in zip(parts, firsts, strict=False)])
    return States(np.concatenate([part.rows for part in parts]), owner, np.concatenate([part.outage for part in parts]))


@dataclass(frozen=True, eq=False)
class Outages:
    """The inputs with one rare state: each one's name, signal, value in that state, and probability and rates."""

    names: list[str]
    signal: Ints
    value: Floats
    probability: Floats
    failures_per_h: Floats
    repairs_per_h: Floats

    def __len__(self) -> int:
        return len(self.signal)


class StateSpace:
    """The coordinates and outages of a model. A background of at most ``most_joined`` states is one coordinate.

    Without ``outages_apart``, every input belongs to the background.

    Attributes
    ----------
    coordinates
        If there is a series, it comes first.
    starts, probability
        Coordinate ``i`` has the states from ``starts[i]`` up to ``starts[i + 1]``, and these are their probabilities.
    signals_of
        The model's signals that each coordinate gives. None for a normal score.
    """

    def __init__(self, model: Model, most_joined: int, *, outages_apart: bool = True) -> None:
        self.model = model
        self._usual = model.mean.copy()
        self._copulas: list[tuple[CopulaInput, Ints, int, Floats]] = []
        background, self.outages = self._sort_inputs(_RARE if outages_apart else 0.0)
        finite = [(one, own) for one, own in background if isinstance(one, FiniteInput)]
        finite.sort(key=lambda pair: pair[0].cycle_h is None)
        few = prod(len(one.probability) for one, _ in finite) <= most_joined
        if len(finite) == len(background) != 1 and (few or not finite):
            signals = np.concatenate([np.empty(0, dtype=np.intp), *(own for _, own in finite)])
            finite = [(joint([one for one, _ in finite], "the inputs"), signals)]
        self.coordinates = [one for one, _ in finite]
        self.signals_of: list[Ints | None] = [own for _, own in finite]
        self._add_scores([(one, own) for one, own in background if isinstance(one, CopulaInput)])
        self.starts = np.cumsum([0, *(len(one.probability) for one in self.coordinates)])
        self.probability = np.concatenate([one.probability for one in self.coordinates])

    def _sort_inputs(self, rare_up_to: float) -> tuple[list[tuple[FiniteInput | CopulaInput, Ints]], Outages]:
        model, background, names, table = self.model, [], [], []
        for one, first in zip(model.inputs, model.starts.tolist(), strict=False):
            if isinstance(one, CopulaInput) or one.values.shape != (2, 1) or min(one.probability) > rare_up_to:
                if isinstance(one, CopulaInput) or len(one.probability) > 1:
                    background.append((one, np.arange(first, first + one.width)))
                continue
            rare = int(one.probability.argmin())
            flux = 0.0 if one.flux is None else float(one.flux.data.sum()) / 2
            self._usual[first] = one.values[1 - rare, 0]
            names.append(one.name)
            table.append((first, one.values[rare, 0], one.probability[rare], flux))
        signal, value, probability, fluxes = np.array(table).reshape(-1, 4).T
        rates = fluxes / (1 - probability), fluxes / probability
        return background, Outages(names, signal.astype(np.intp), value, probability, *rates)

    def _add_scores(self, copulas: list[tuple[CopulaInput, Ints]]) -> None:
        """Give each variable of a distribution an independent normal score, and tabulate its signals."""
        lower = np.diff(ndtr(_SCORE_EDGES[: len(_SCORE_EDGES) // 2 + 1]))
        probability, tables = np.append(lower, lower[::-1]) / (2 * lower.sum()), {}
        for one, own in copulas:
            key, count = (*map(id, one.marginals), one.channels), len(one.marginals)
            if key not in tables:
                tables[key] = one.signals(np.tile(_FINE_SCORES, (count, 1)))
            self._copulas.append((one, own, len(self.coordinates), tables[key]))
            self.coordinates += [FiniteInput(one.name, _SCORE.values, probability, None)] * count
            self.signals_of += [None] * count

    @property
    def has_rows(self) -> bool:
        """Whether the background is one list of states, such as the rows of a series, which can all be solved."""
        return len(self.coordinates) == 1 and not self._copulas

    @property
    def timed(self) -> bool:
        return not self.model.why_timeless

    @cached_property
    def of_branches(self) -> Bools:
        """Which outages take out a branch."""
        return np.isin(self.outages.signal, self.model.outage_signals)

    @cached_property
    def owner(self) -> Ints:
        """The coordinate of each state."""
        return np.repeat(np.arange(len(self.coordinates)), np.diff(self.starts))

    @cached_property
    def first_signal(self) -> Floats:
        """The first value of each state."""
        return np.concatenate([one.values[:, 0] if one.width else 0 * one.probability for one in self.coordinates])

    @cached_property
    def typical(self) -> Ints:
        """The state of each coordinate that lies nearest to its mean."""
        return self.nearest_to_mean(self.probability)

    def nearest_to_mean(self, law: Floats) -> Ints:
        """Return the state of each coordinate that lies nearest to its mean under some probabilities of the states."""
        values, sizes = self.first_signal, np.diff(self.starts)
        distance = np.abs(values - np.repeat(np.add.reduceat(law * values, self.starts[:-1]), sizes))
        for k in self._wide:
            own, wide = slice(self.starts[k], self.starts[k + 1]), self.coordinates[k].values
            distance[own] = ((wide - law[own] @ wide) ** 2).sum(axis=1)
        return self.best(-distance)

    def best(self, scores: Floats) -> Ints:
        """Return the first state of each coordinate that has its greatest score."""
        greatest = np.flatnonzero(scores == np.maximum.reduceat(scores, self.starts[:-1])[self.owner])
        return greatest[np.searchsorted(greatest, self.starts[:-1])]

    @cached_property
    def flux(self) -> sparse.csr_array:
        """The transitions per hour between the states of each coordinate, all in one matrix.

        It is averaged with its transpose. A set is entered as often as it is left, so that changes no frequency, and
        counting both ways halves the variance of a sampled one.
        """
        flux = end_to_end(self.coordinates).flux
        assert flux is not None
        return sparse.csr_array((flux + flux.T) / 2)

    @cached_property
    def pairs(self) -> tuple[NDArray[np.intc], Floats]:
        """Each pair of states with flux between them, and that flux, as `discrete.transitions` lists them."""
        known = {id(one.flux): one.flux for one in self.coordinates}
        listed = {key: transitions(flux) for key, flux in known.items()}
        first, second, flux = zip(*(listed[id(one.flux)] for one in self.coordinates), strict=True)
        offset = np.repeat(self.starts[:-1], [len(some) for some in flux])
        ends = np.column_stack([np.concatenate(first) + offset, np.concatenate(second) + offset])
        return ends.astype(np.intc), np.concatenate(flux)

    @cached_property
    def transitions(self) -> Choices:
        """For each state of a coordinate, the law of the entry of `flux` by which it is left."""
        return Choices(self.flux.data, self.flux.indptr.astype(np.intp))

    @cached_property
    def leaving(self) -> Floats:
        """The transitions per hour of each coordinate. Never quite 0, so that they can serve as odds."""
        return np.add.reduceat(self.transitions.totals, self.starts[:-1]) + 1e-200

    def signals(self, states: States, rng: np.random.Generator | None = None) -> Floats:
        """Return the model's signals by states. Without ``rng``, a normal score lies in the middle of its cell."""
        signals = np.repeat(self._usual[:, None], len(states), axis=1)
        single, own = self._single
        signals[own] = self.first_signal[states.rows.T[single]]
        for k in self._wide:
            signals[self.signals_of[k]] = self.coordinates[k].values[states.rows[:, k] - self.starts[k]].T
        for copula, rows, first, table in self._copulas:
            columns = slice(first, first + len(copula.marginals))
            cells = (states.rows[:, columns] - self.starts[columns]).T
            scores = _FINE_SCORES[
                _FINER * cells + (_FINER // 2 if rng is None else rng.integers(_FINER, size=cells.shape))
            ]
            places = np.rint((copula.factor @ scores - _FINE_SCORES[0]) * (_FINER / 0.05)).astype(np.intp)
            places = places[[variable for variable, _ in copula.channels]].clip(0, len(_FINE_SCORES) - 1)
            signals[rows] = np.take_along_axis(table, places, axis=1)
        signals[self.outages.signal[states.outage], states.owner] = self.outages.value[states.outage]
        return signals

    @cached_property
    def _wide(self) -> list[int]:
        """The coordinates that give several signals."""
        return [k for k, own in enumerate(self.signals_of) if own is not None and len(own) > 1]

    @cached_property
    def has_one_value(self) -> Bools:
        return np.array([one.width == 1 for one in self.coordinates])

    @cached_property
    def _single(self) -> tuple[Ints, Ints]:
        """The coordinates that give one signal, and those signals."""
        single = [k for k, own in enumerate(self.signals_of) if own is not None and len(own) == 1]
        return np.array(single, dtype=np.intp), np.array([self.signals_of[k] for k in single], dtype=np.intp).ravel()


def without_outages(model: Model) -> Model:
    """Return a model in which no branch is ever out."""
    return replace(model, outage_rows=model.outage_rows[:0], outage_signals=model.outage_signals[:0])
