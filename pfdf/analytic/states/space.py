"""The states of a study, as a product of independent *coordinates*, each with finitely many states of its own.

An *outage* is a coordinate that is nearly always in one state, its *usual* one. The others are the *background*.
"""

from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtr

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.discrete import transitions
from pfdf.analytic.finite import end_to_end, joint
from pfdf.analytic.states.choices import Choices
from pfdf.analytic.states.storms import StormStates, joint_in_storms
from pfdf.operation.model import Model
from pfdf.processes.inputs import CopulaInput, FiniteInput, Input

States = sparse.csr_array
"""Some states of a study. Each row has a 1 at the state of every coordinate, but for outages in their usual state."""

# An input is an outage if one state has this probability. Leaving that state out saves time, and changes no figure.
_USUAL = 0.75
# A distribution's coordinate is its normal score, in cells of 0.05 out to tails of 3e-13. Its signals are read from a
# table this many times finer, at a random place in the cell, so that no level lies on a step.
_SCORE_EDGES = np.linspace(-7.2, 7.2, 289)
_FINER = 16
_FINE_SCORES = np.linspace(-7.2, 7.2, 288 * _FINER, endpoint=False) + 0.025 / _FINER
_SCORES = (_SCORE_EDGES[1:, None] + _SCORE_EDGES[:-1, None]) / 2


class StateSpace:
    """The coordinates of a model. A background of at most ``most_joined`` states is one coordinate.

    Without ``outages_apart``, every input belongs to the background.

    Attributes
    ----------
    coordinates, background
        The first ``background`` coordinates are the background, and a series comes first of all.
    starts, probability, owner
        The states of all coordinates are numbered in one run, in which coordinate ``i`` has those from ``starts[i]`` up
        to ``starts[i + 1]``. Each has a probability, and a coordinate that owns it.
    usual
        Which of those are the usual state of an outage.
    signals_of
        The model's signals that each coordinate gives. None for a normal score.
    storms
        What corrects the probabilities and the rates, if some coordinates are outages that follow the weather.
    """

    def __init__(self, model: Model, most_joined: int = 0, *, outages_apart: bool = True) -> None:
        self.model = model
        finite, outages, copulas = [], [], []
        for one, first in zip(model.inputs, model.starts.tolist(), strict=False):
            signals = np.arange(first, first + one.width)
            if isinstance(one, CopulaInput):
                copulas.append((one, signals))
            elif len(one.probability) > 1 and outages_apart and is_outage(one):
                outages.append((one, signals))
            elif len(one.probability) > 1:
                finite.append((one, signals))
        finite.sort(key=lambda pair: pair[0].cycle_h is None)
        few = prod(len(one.probability) for one, _ in finite) <= max(most_joined, 1)
        storms = model.storms
        if few and len(finite) != 1 and not copulas and not (storms and outages_apart):
            signals = np.concatenate([np.empty(0, dtype=np.intp), *(own for _, own in finite)])
            parts = [one for one, _ in finite]
            finite = [(joint_in_storms(storms, parts, "the inputs") if storms else joint(parts, "the inputs"), signals)]
        self.coordinates = [one for one, _ in finite]
        self.signals_of: list[Ints | None] = [own for _, own in finite]
        self._copulas: list[tuple[CopulaInput, Ints, slice, Floats]] = []
        self._add_scores(copulas)
        self.background = len(self.coordinates)
        self.coordinates += [one for one, _ in outages]
        self.signals_of += [own for _, own in outages]
        self.starts = np.cumsum([0, *(len(one.probability) for one in self.coordinates)])
        self.probability = np.concatenate([one.probability for one in self.coordinates])
        self.owner = np.repeat(np.arange(len(self.coordinates)), np.diff(self.starts))
        self.usual = (self.owner >= self.background) & (self.probability >= _USUAL)
        self.storms = StormStates(storms, self.coordinates) if storms and outages_apart else None
        if self.storms:
            self.usual[self.storms.down] = False
            self.usual[self.storms.down + 1] = True

    def _add_scores(self, copulas: list[tuple[CopulaInput, Ints]]) -> None:
        """Give each variable of a distribution an independent normal score, and tabulate its signals."""
        lower = np.diff(ndtr(_SCORE_EDGES[: len(_SCORE_EDGES) // 2 + 1]))
        probability = np.append(lower, lower[::-1]) / (2 * lower.sum())
        tables = {}
        for one, own in copulas:
            count = len(one.marginals)
            key = (*map(id, one.marginals), one.channels)
            if key not in tables:
                tables[key] = one.signals(np.tile(_FINE_SCORES, (count, 1)))
            self._copulas.append((one, own, slice(len(self.coordinates), len(self.coordinates) + count), tables[key]))
            self.coordinates += [FiniteInput(one.name, _SCORES, probability, None)] * count
            self.signals_of += [None] * count

    @property
    def has_rows(self) -> bool:
        """Whether the background is one list of states, such as the rows of a series, which can all be solved."""
        return self.background == 1 and not self._copulas

    @property
    def has_outages(self) -> bool:
        return len(self.coordinates) > self.background

    @property
    def nothing_out(self) -> float:
        """The probability that every outage is in its usual state."""
        share = float(self.probability[self.usual].prod())
        if self.storms is None:
            return share
        rows = np.arange(self.starts[1])
        return share * float(self.probability[rows] @ self.storms.ratios(self.states_of(rows[:, None])))

    def rows_with_nothing_out(self, *, exits: bool = False) -> tuple[Floats, sparse.csr_array]:
        """Return the probability of each state of the first coordinate with nothing out, and the flux between those.

        ``exits`` is as in `draw_moves`.
        """
        share, rows = float(self.probability[self.usual].prod()), np.arange(self.starts[1])
        probability, flux = share * self.probability[rows], share * self.flux[: len(rows), : len(rows)]
        if self.storms is not None:
            states, steps = self.states_of(rows[:, None]), flux.tocoo()
            ratios = self.storms.ratios(states)
            factors = self.storms.rate_factors(states[steps.row], rows[steps.row], rows[steps.col], exits=exits)
            probability = probability * ratios
            flux = sparse.csr_array((steps.data * ratios[steps.row] * factors, (steps.row, steps.col)), flux.shape)
        return probability, flux

    @cached_property
    def rare(self) -> Bools:
        """Which states belong to an outage, and are not its usual one."""
        return (self.owner >= self.background) & ~self.usual

    @cached_property
    def branch_out(self) -> Bools:
        """Which states take a branch out, of the coordinates that give one signal."""
        return (self.first_signal == 0) & np.isin(self._signal, self.model.outage_signals)[self.owner]

    @cached_property
    def first_signal(self) -> Floats:
        """The first value of each state."""
        return np.concatenate([one.values[:, 0] if one.width else 0 * one.probability for one in self.coordinates])

    @cached_property
    def wide(self) -> list[int]:
        """The coordinates that give several signals."""
        return [k for k, one in enumerate(self.coordinates) if one.width > 1]

    def sums(self, per_state: np.ndarray) -> Floats:
        """Add up an entry for each state, along the last axis, by coordinates."""
        return np.add.reduceat(per_state, self.starts[:-1], axis=-1, dtype=float)

    def best(self, scores: Floats) -> Ints:
        """Return the first state of each coordinate that has its greatest score."""
        greatest = np.flatnonzero(scores == np.maximum.reduceat(scores, self.starts[:-1])[self.owner])
        return greatest[np.searchsorted(greatest, self.starts[:-1])]

    def nearest_to_mean(self, law: Floats) -> Ints:
        """Return the state of each coordinate whose first value lies nearest to its mean, under some law."""
        return self.best(-np.abs(self.first_signal - self.sums(law * self.first_signal)[self.owner]))

    def farthest_from(self, centre: Ints, law: Floats) -> Ints:
        """Return the state of each coordinate that adds most to its mean square distance from a ``centre``."""
        return self.best(np.maximum(law, 1e-30) * (self.first_signal - self.first_signal[centre][self.owner]) ** 2)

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
        return Choices(self.flux.data, self.flux.indptr)

    def states(self, starts: Ints, listed: Ints) -> States:
        """Return the states that list ``listed[starts[s] : starts[s + 1]]`` each."""
        entries = (np.ones(len(listed), np.float32), listed, starts)
        return States(entries, shape=(len(starts) - 1, len(self.probability)))

    def states_of(self, rows: Ints) -> States:
        """Return states from a table of states by coordinates, which may leave out the outages."""
        listed = ~self.usual[rows]
        return self.states(np.append(0, listed.sum(axis=1).cumsum()), rows[listed])

    def total(self, states: States, per_state: Floats) -> Floats:
        """Return, for each of some states, the sum of an entry for the state of each coordinate."""
        usual = self.sums(per_state * self.usual)
        return states @ (per_state - usual[self.owner]) + usual.sum()

    def any_among(self, states: States, marked: Bools) -> Bools:
        """Say of some states whether any coordinate is in a marked state."""
        return self.total(states, marked.astype(float)) > 0

    def any_out(self, states: States) -> Bools:
        return np.diff(states.indptr) > self.background

    def signals(self, states: States, rng: np.random.Generator | None = None) -> Floats:
        """Return the model's signals by states. Without ``rng``, a normal score lies in the middle of its cell."""
        signals = np.repeat(self._usual_signals[:, None], states.shape[0], axis=1)
        places = states.indptr[:-1] + np.arange(self.background)[:, None]
        rows = states.indices[places]
        single = np.flatnonzero(self._signal[: self.background] >= 0)
        signals[self._signal[single]] = self.first_signal[rows[single]]
        for k in self.wide:
            signals[self.signals_of[k]] = self.coordinates[k].values[rows[k] - self.starts[k]].T
        for copula, own, scores, table in self._copulas:
            signals[own] = _through_copula(copula, table, rows[scores] - self.starts[scores, None], rng)
        out = states.indices[states.indices >= self.starts[self.background]]
        state = np.repeat(np.arange(states.shape[0]), np.diff(states.indptr) - self.background)
        signals[self._signal[self.owner[out]], state] = self.first_signal[out]
        return signals

    def terms_of(self, slopes: Floats) -> Floats:
        """Return what each state adds to a linear function of the signals, with distributions taken as linear too."""
        terms = self.first_signal * np.append(slopes, 0)[self._signal][self.owner]
        for k in self.wide:
            terms[self.starts[k] : self.starts[k + 1]] = self.coordinates[k].values @ slopes[self.signals_of[k]]
        low, high = np.searchsorted(_FINE_SCORES, [-1, 1])
        for copula, own, scores, table in self._copulas:
            factor = copula.factor[[variable for variable, _ in copula.channels]]
            by_score = (slopes[own] * (table[:, high] - table[:, low]) / 2) @ factor
            terms[self.starts[scores.start] : self.starts[scores.stop]] = np.outer(by_score, _SCORES).ravel()
        return terms

    @cached_property
    def _signal(self) -> Ints:
        """The signal of each coordinate that gives exactly one, and -1 for the others."""
        return np.array([own[0] if own is not None and len(own) == 1 else -1 for own in self.signals_of])

    @cached_property
    def _usual_signals(self) -> Floats:
        signals = self.model.mean.copy()
        signals[self._signal[self.background :]] = self.first_signal[self.usual]
        return signals


def joined(parts: list[States]) -> States:
    """Return several lists of states as one."""
    return sparse.vstack(parts, format="csr")


def without_outages(model: Model) -> Model:
    """Return a model in which no branch is ever out."""
    return replace(model, outage_rows=model.outage_rows[:0], outage_signals=model.outage_signals[:0])


def is_outage(one: Input) -> bool:
    if not isinstance(one, FiniteInput) or one.width != 1 or one.cycle_h is not None:
        return False
    return one.probability.max() >= _USUAL or one.storm is not None


def _through_copula(copula: CopulaInput, table: Floats, cells: Ints, rng: np.random.Generator | None) -> Floats:
    """Turn the cells of independent normal scores (variables by states) into a copula's signals."""
    within = _FINER // 2 if rng is None else rng.integers(_FINER, size=cells.shape)
    scores = copula.factor @ _FINE_SCORES[_FINER * cells + within]
    places = np.rint((scores - _FINE_SCORES[0]) * (_FINER / 0.05)).astype(np.intp)
    places = places[[variable for variable, _ in copula.channels]].clip(0, len(_FINE_SCORES) - 1)
    return np.take_along_axis(table, places, axis=1)
