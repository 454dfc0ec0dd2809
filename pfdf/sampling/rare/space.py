"""A study's inputs, in the form in which their law is changed.

Every continuous variable has an independent normal score (Huang et al. 2018, eq. 21 and 22). Variables that are normal
or correlated are *shifted*: their law is changed by moving the scores (eq. 23). All other inputs are *tabulated*:
their law is changed by reweighting states. Those are the finite inputs, and the remaining variables, whose states are
bins of the score. Reweighting reaches both a calm and a storm, or any one of many heavy tails, where no shift does.

A *switch* is a signal whose zero changes the circuit: a branch outage, or a unit's under reactive limits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from pfdf._types import Floats, Ints
from pfdf.operation.model import Model
from pfdf.processes.inputs import CopulaInput
from pfdf.sampling.rare.columns import Columns
from pfdf.sampling.rare.marginals import ScoreTransform
from pfdf.sampling.states import StateTable

# A unit that follows one of several measured series, and is off more often than this, is no outage to search for: it
# is off together with others, as solar plants are at night.
_COMMONEST_UNIT_OUTAGE = 0.25
# The values of an input with more signals than this are multiplied as a dense matrix, which is ten times as fast.
_WIDE = 8
# Draws that estimate the standard deviation of a plane, to about 5%.
_DRAWS_FOR_SPREAD = 200


@dataclass(frozen=True, eq=False)
class Draws(Columns):
    """The state of each tabulated input, the finite ones first, and the independent score of every variable."""

    states: Ints
    scores: Floats


@dataclass(frozen=True, eq=False)
class Variable:
    """A continuous variable: the signals that it gives, and its number among the scores."""

    rows: Ints
    number: int
    transform: ScoreTransform


class Space:
    """The inputs of a model. The states of all tabulated inputs are numbered in one run.

    Attributes
    ----------
    first, owner, probability
        The number of each tabulated input's first state; and the input and the probability of each state.
    tables
        For each tabulated input, its signals' numbers, and their values: states by signals.
    shifted, loading
        The shifted variables, and the matrix that turns their independent scores into their own, correlated ones.
    switches, is_off
        The signal of each switch, and states by switches: 1 where the state turns it off.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.finite = model, StateTable(model)
        self._copulas = [(model.starts[k], one) for k, one in enumerate(model.inputs) if isinstance(one, CopulaInput)]
        factor = block_diagonal([one.factor for _, one in self._copulas])
        self.variables = factor.shape[0]
        self.shifted, self._binned = self._sort_variables(factor)
        self.shifted_scores = np.array([one.number for one in self.shifted], dtype=np.intp)
        self.loading = factor[self.shifted_scores][:, self.shifted_scores]
        bins = [one.transform.bins() for one in self._binned]
        self._edges = [edges for edges, _, _ in bins]
        rows = np.split(self.finite.rows, np.cumsum([one.width for one in self.finite.inputs]))
        self.tables = [(own, one.values) for own, one in zip(rows, self.finite.inputs, strict=False)]
        self.tables += [(one.rows, means) for one, (_, _, means) in zip(self._binned, bins, strict=True)]
        self.sizes = np.array([len(values) for _, values in self.tables], dtype=np.intp)
        self.first, self.owner = np.cumsum(self.sizes) - self.sizes, np.repeat(np.arange(len(self.sizes)), self.sizes)
        laws = [one.probability for one in self.finite.inputs] + [probability for _, probability, _ in bins]
        self.probability = np.concatenate([np.empty(0), *laws])
        states = len(self.owner)
        self._by_input = sparse.csr_array(
            (np.ones(states), np.arange(states), np.append(self.first, states)), shape=(len(self.sizes), states)
        )
        self.switches, self.is_off = self._find_switches()

    def _sort_variables(self, factor: sparse.csr_array) -> tuple[list[Variable], list[Variable]]:
        """Return the shifted variables, and the binned ones."""
        shifted: list[Variable] = []
        binned: list[Variable] = []
        # A variable that is correlated with no other has only its diagonal entry, which is in its row and its column.
        linked = np.bincount(np.concatenate(factor.nonzero()), minlength=factor.shape[0]) > 2
        for start, one in self._copulas:
            readers = np.array([variable for variable, _ in one.channels])
            for k, marginal in enumerate(one.marginals):
                own, number = np.flatnonzero(readers == k), len(shifted) + len(binned)
                transform = ScoreTransform(marginal, [one.channels[at][1] for at in own])
                (shifted if linked[number] or transform.is_linear else binned).append(
                    Variable(start + own, number, transform)
                )
        return shifted, binned

    def _find_switches(self) -> tuple[Ints, sparse.csr_array]:
        model, switches, flags = self.model, [], []
        for k, ((rows, values), first) in enumerate(zip(self.tables, self.first, strict=True)):
            zero = (values == 0) & (k < len(self.finite.inputs))
            seldom = self.probability[first : first + len(values)] @ zero < _COMMONEST_UNIT_OUTAGE
            of_unit = np.isin(rows, model.unit_signals) & (seldom | (len(rows) == 1)) & model.reactive_limits
            chosen = (np.isin(rows, model.outage_signals) | of_unit) & zero.any(axis=0) & ~zero.all(axis=0)
            switches += rows[chosen].tolist()
            flags.append(1.0 * zero[:, chosen])
        return np.array(switches, dtype=np.intp), block_diagonal(flags)

    def draws(self, states: Ints, shifted_scores: Floats, rng: np.random.Generator) -> Draws:
        """Complete draws with a score for each binned variable, which follows its true law within its bin."""
        scores = np.empty((self.variables, states.shape[1]))
        scores[self.shifted_scores] = shifted_scores
        for one, edges, bins in zip(self._binned, self._edges, states[len(self.finite.inputs) :], strict=True):
            tails = ndtr(-np.abs(edges))
            tail = tails[bins] + rng.random(len(bins)) * np.diff(tails)[bins]
            scores[one.number] = np.copysign(ndtri(tail), edges[bins] + edges[bins + 1])
        return Draws(states, scores)

    def signals(self, draws: Draws, *, exact: bool = True) -> Floats:
        """Return the model's signals. Unless ``exact``, continuous ones are interpolated, which is much faster."""
        signals, first = np.empty((len(self.model.mean), len(draws))), 0
        signals[self.finite.rows] = self.finite.signals(draws.states)
        if exact:
            for start, one in self._copulas:
                signals[start : start + one.width] = one.signals(one.factor @ draws.scores[first:][: len(one.factor)])
                first += len(one.factor)
            return signals
        for variable, scores in zip(self.shifted, self.loading @ draws.scores[self.shifted_scores], strict=True):
            signals[variable.rows] = variable.transform.at(scores)
        for variable in self._binned:
            signals[variable.rows] = variable.transform.at(draws.scores[variable.number])
        return signals

    def by_input(self, by_state: Floats) -> Floats:
        """Add up the rows of each tabulated input."""
        return self._by_input @ by_state

    def terms(self, slopes: Floats) -> Floats:
        """Return what each state adds to planes with these slopes by the signals: states by planes."""
        terms = self._narrow @ slopes
        for (rows, values), first in self._wide:
            terms[first : first + len(values)] = values @ slopes[rows]
        return terms

    def mean_signals(self, probability: Floats, shift: Floats) -> Floats:
        """Return the means of the signals, for laws with these state probabilities and shifts of the scores."""
        signals = self._narrow.T @ probability
        for (rows, values), first in self._wide:
            signals[rows] = values.T @ probability[first : first + len(values)]
        for variable, own in zip(self.shifted, self.loading @ shift, strict=True):
            signals[variable.rows] = variable.transform.shifted(own)[0]
        return signals

    def by_shift(self, slopes: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """Return the mean of the shifted variables' part of planes at a shift, and its slopes by that shift."""
        mean, by_own = np.zeros(slopes.shape[1]), np.empty(shift.shape)
        for k, (variable, own) in enumerate(zip(self.shifted, self.loading @ shift, strict=True)):
            means, rises = variable.transform.shifted(own)
            mean += (slopes[variable.rows] * means).sum(axis=0)
            by_own[k] = (slopes[variable.rows] * rises).sum(axis=0)
        return mean, self.loading.T @ by_own

    def spread(self, slopes: Floats) -> Floats:
        """Return roughly the standard deviations of planes under the true law."""
        drawn = (self.sample.T @ slopes).std(axis=0)
        return np.maximum(drawn, np.linalg.norm(self.signal_std[:, None] * slopes, axis=0))

    @cached_property
    def sample(self) -> Floats:
        """The signals of a small, fixed sample of the true law."""
        rng = np.random.default_rng(0)
        states = self.finite.quantiles(rng.random((len(self.finite.inputs), _DRAWS_FOR_SPREAD)))
        return self.signals(Draws(states, rng.standard_normal((self.variables, _DRAWS_FOR_SPREAD))), exact=False)

    @cached_property
    def signal_std(self) -> Floats:
        """The standard deviation of each signal."""
        std = self.sample.std(axis=1)
        for (rows, values), first in zip(self.tables, self.first, strict=True):
            std[rows] = np.sqrt(self.probability[first : first + len(values)] @ (values - self.model.mean[rows]) ** 2)
        return std

    @cached_property
    def two_values(self) -> Floats:
        """The lower and the higher value of each signal that takes just two, and NaN for the others: 2 by signals."""
        ends = np.full((2, len(self.model.mean)), np.nan)
        for rows, values in self.tables:
            low, high = values.min(axis=0), values.max(axis=0)
            ends[:, rows] = np.where(((values == low) | (values == high)).all(axis=0), [low, high], np.nan)
        return ends

    @cached_property
    def _wide(self) -> list[tuple[tuple[Ints, Floats], int]]:
        return [(table, first) for table, first in zip(self.tables, self.first, strict=True) if len(table[0]) > _WIDE]

    @cached_property
    def _narrow(self) -> sparse.csr_array:
        """The values of the inputs that are not wide: states by all signals."""
        table = block_diagonal([values * (len(rows) <= _WIDE) for rows, values in self.tables])
        signals = np.concatenate([np.empty(0, dtype=np.intp), *(rows for rows, _ in self.tables)])
        return sparse.csr_array(
            (table.data, signals[table.indices], table.indptr), shape=(len(self.owner), len(self.model.mean))
        )


def block_diagonal(blocks: list) -> sparse.csr_array:
    """Join matrices along the diagonal. There may be none."""
    return sparse.csr_array(sparse.block_diag([sparse.coo_array((0, 0)), *map(sparse.coo_array, blocks)]))
