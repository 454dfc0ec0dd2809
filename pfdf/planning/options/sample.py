"""Averages the outcomes of a study and its options, all in the same states.

Few states are all solved. Otherwise they are drawn in rounds, as in `reliability`, toward those in which the options
make a difference.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pfdf._parallel import ordered_map
from pfdf._random import stream
from pfdf._types import Floats, Ints
from pfdf._workers import Workers
from pfdf.analytic.adequacy import margin_mw
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.space import States, StateSpace, joined
from pfdf.errors import PfdfError
from pfdf.operation.model import Model
from pfdf.planning.options.common import CommonInputs
from pfdf.planning.options.means import TARGETS, Means, combined
from pfdf.planning.options.outcomes import FIGURES, Assessor
from pfdf.planning.options.stores import StoreHistories
from pfdf.planning.reliability.outcomes import Margin
from pfdf.planning.reliability.proposal import Proposal
from pfdf.processes.inputs import FiniteInput
from pfdf.sampling.states import StateTable

_FEW_STATES, _FIRST_STATES, _LEAST_ROUNDS = 10_000, 2000, 3
# Costs and losses come from ordinary states too, so this share of each round follows the true law.
_PLAIN_SHARE = 0.3
_LEAST_WEIGHT = 0.3
# The next round is fitted to at most about this many states of each earlier one.
_POOLED = 2000
# A task solves about this many bus voltages in each study.
_TASK_VOLTAGES, _TASK_STATES = 50_000, (64, 2000)


class _Solved(NamedTuple):
    """Figures by studies by states, as in `Means`, and for each study its limits by states."""

    figures: Floats
    failing: list[sparse.csr_array]


class Sampler:
    """Solves states in all the models. ``states`` counts those so far, each once."""

    def __init__(
        self, models: Sequence[Model], losses_per_mwh: float, workers: Workers, advance: Callable[[float], object]
    ) -> None:
        self._common = CommonInputs(models)
        self._assessors = [Assessor(model, losses_per_mwh) for model in models]
        self._workers, self._advance = workers, advance
        self._task_size = int(np.clip(_TASK_VOLTAGES // len(models[0].network.buses), *_TASK_STATES))
        model = self._common.model
        self._count = prod(len(one.probability) if isinstance(one, FiniteInput) else 10**9 for one in model.inputs)
        self.exact = self._count <= max(_FEW_STATES, len(model.series.probability) if model.series else 0)
        self.states = 0

    def run(self, relative_error: float, most_states: int, rng: np.random.Generator) -> Means:
        means = self._enumerated() if self.exact else self._sampled(relative_error, most_states, rng)
        if not any(one.model.stores for one in self._assessors):
            return means
        histories = StoreHistories(self._common, self._assessors, int(rng.integers(2**62)))
        self.exact &= histories.exact
        return histories.added_to(means, relative_error, most_states, self._workers, self._advance)

    def _enumerated(self) -> Means:
        table = StateTable(self._common.model)
        tasks = [range(self._count)[part] for part in self._parts(self._count)]
        weight = np.ones(1)
        for one in table.inputs:
            weight = np.outer(weight, one.probability).ravel()
        if storms := (model := self._common.model).storms:
            signals, rows = _numbered(model, table, range(self._count))
            weight *= storms.ratios(rows, sparse.csr_array(1.0 * (signals[model.starts[storms.inputs]].T == 0)))
        return _means(self._solve(_numbered, table, tasks), weight, exact=True)

    def _sampled(self, relative_error: float, most_states: int, rng: np.random.Generator) -> Means:
        model, margin = self._common.model, None
        with suppress(PfdfError):
            margin = Margin(*margin_mw(model)[:2])
        space = StateSpace(model)
        proposal = Proposal(Cells(space), margin)
        samples, shares, pool, masses = list[Means](), list[float](), list[States](), list[Floats]()
        count = min(_FIRST_STATES, most_states // _LEAST_ROUNDS)
        seen = np.zeros((len(FIGURES), len(self._assessors)), dtype=np.intp)
        while True:
            mixture = proposal.mixture(count, _PLAIN_SHARE)
            states = mixture.draw(mixture.law_of(np.arange(mixture.counts.sum())), rng)
            weight = mixture.weights(states)
            tasks = [(states[part], int(rng.integers(2**62))) for part in self._parts(len(weight))]
            solved = self._solve(_drawn, space, tasks)
            samples.append(_means(solved, weight, exact=False))
            # Later rounds are better aimed. Shares that are fixed beforehand add no bias (Owen and Zhou's root rule).
            shares.append(len(weight) * np.sqrt(len(samples)))
            seen += np.count_nonzero(solved.figures, axis=2)
            means = _with_one_unseen(combined(samples, np.array(shares) / sum(shares)), seen)
            need, room = (means.relative_error / relative_error) ** 2, most_states - self.states
            if len(samples) >= _LEAST_ROUNDS and (need <= 1 or room < count / 4):
                return means
            kept, mass = _thinned(shares[-1] * _importance(solved.figures, weight, means), rng)
            if len(kept):
                pool.append(states[kept])
                masses.append(mass)
            if pool:
                proposal.learn(joined(pool), np.concatenate(masses))
            wanted = min(max(1.1 * (need - 1) * self.states, _FIRST_STATES), self.states)
            count = max(int(min(wanted, room / max(_LEAST_ROUNDS - len(samples), 1))), 10)

    def _parts(self, count: int) -> list[slice]:
        return [slice(first, first + self._task_size) for first in range(0, count, self._task_size)]

    def _solve(self, signals_of: Callable[..., tuple[Floats, Ints]], source: object, tasks: Sequence[Any]) -> _Solved:
        """Solve each task's states in each model. Every pair of the two is a piece of work, to fill a cluster."""
        studies, workers = len(self._assessors), self._workers
        shared = (partial(signals_of, self._common.model, source), self._common, self._assessors)
        pieces = [(task, k) for task in tasks for k in range(studies)]
        answers = []
        for answer in ordered_map(_outcomes, shared, pieces, threads=workers.threads, executor=workers.executor):
            answers.append(answer)
            self._advance(answer[0].shape[1] / studies)
        own = [answers[k::studies] for k in range(studies)]
        figures = np.stack([np.hstack([part[0] for part in parts]) for parts in own], axis=1)
        figures[:, 1:] = figures[:, :1] - figures[:, 1:]
        self.states += figures.shape[2]
        return _Solved(figures, [sparse.hstack([part[1] for part in parts], "csr") for parts in own])


def _outcomes(shared: tuple[Any, CommonInputs, list[Assessor]], piece: tuple[Any, int]) -> tuple[Floats, Any]:
    (signals_of, common, assessors), (task, number) = shared, piece
    found = assessors[number].outcomes(common.signals_of(number, *signals_of(task)))
    return found.figures, sparse.csr_array(found.failing, dtype=float)


def _numbered(model: Model, table: StateTable, numbers: range) -> tuple[Floats, Ints]:
    """Return the signals and the series' rows of some of all states. The last input changes fastest."""
    sizes = [len(one.probability) for one in table.inputs]
    states, rest = np.empty((len(sizes), len(numbers)), dtype=np.intp), np.array(numbers)
    for k in reversed(range(len(sizes))):
        rest, states[k] = np.divmod(rest, sizes[k])
    rows = next((own for own, one in zip(states, table.inputs, strict=True) if one is model.series), rest)
    return table.signals(states), rows


def _drawn(model: Model, space: StateSpace, task: tuple[States, int]) -> tuple[Floats, Ints]:
    """Return the signals and the series' rows of some drawn states. A series is the first coordinate."""
    states, seed = task
    varies = model.series is not None and len(model.series.probability) > 1
    return space.signals(states, stream(seed)), varies * states.indices[states.indptr[:-1]].astype(np.intp)


def _means(solved: _Solved, weight: Floats, *, exact: bool) -> Means:
    """Average weighted states. The weights should add up to 1, which makes them a control variate."""
    failing = [own @ weight for own in solved.failing]
    terms, count = solved.figures * weight, len(weight)
    mean = terms.sum(axis=2)
    if exact:
        return Means(mean, np.zeros((*mean.shape, mean.shape[1])), failing, [0 * one for one in failing])
    terms -= mean[..., None] / count
    if np.ptp(weight) > 1e-6 * weight.max():
        control = weight - weight.mean()
        slope = terms @ control / (control @ control)
        mean -= slope * (weight.sum() - 1)
        terms -= slope[..., None] * control
    squares = [(own * own) @ weight**2 for own in solved.failing]
    variances = [(square - one**2 / count).clip(0) for square, one in zip(squares, failing, strict=True)]
    return Means(mean, terms @ terms.transpose(0, 2, 1) * count / (count - 1), failing, variances)


def _with_one_unseen(means: Means, seen: Ints) -> Means:
    """Add to each saving's variance what one state adds to the study's own, since a rare difference may be missing.

    ``seen`` counts the states in which each figure was not 0. An option that changed none of them keeps its 0.
    """
    of_one_state = means.covariance[:, 0, 0] / np.maximum(seen[:, 0], 1)
    changes = np.append(False, seen[:, 1:].any(axis=0))
    return replace(means, covariance=means.covariance + of_one_state[:, None, None] * np.diag(changes))


def _importance(figures: Floats, weight: Floats, means: Means) -> Floats:
    """Return each state's part in the savings and in the study's own figures.

    The larger a saving, the more it counts. A small one keeps some weight, since it may only seem small so far.
    """
    parts = np.abs(figures[TARGETS]) * weight
    parts /= parts.sum(axis=2, keepdims=True) + 1e-300
    counts = (np.abs(means.mean) / means.scale[:, None])[TARGETS].clip(_LEAST_WEIGHT, 1)
    counts[:, 0] = _LEAST_WEIGHT
    return np.asarray(np.tensordot(counts, parts, 2))


def _thinned(mass: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Keep the heavy states, and a random share of the light ones, each with the mass of those that it stands for."""
    least = mass.sum() / _POOLED
    kept = np.flatnonzero(mass > least * rng.random(len(mass)))
    return kept, np.maximum(mass[kept], least)
