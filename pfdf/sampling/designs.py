"""Samples without a chronology: crude Monte Carlo, and Latin hypercubes with Cholesky reordering (Xia et al. 2019)."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import betainc, ndtr, ndtri

from pfdf._types import Floats, Ints
from pfdf.operation.model import Model
from pfdf.processes.inputs import CopulaInput
from pfdf.sampling.states import StateTable

# A sample correlation matrix is too near singular to divide out unless it has this many samples per variable.
_SAMPLES_TO_DECORRELATE = 2


class Sampler:
    """Draws a model's signals. Each finite input and each variable of a copula is one row of normal scores."""

    def __init__(self, model: Model, table: StateTable) -> None:
        self._model, self._table = model, table
        self._copulas: list[tuple[CopulaInput, slice, slice]] = []
        self.variables = len(table.inputs)
        for k, one in enumerate(model.inputs):
            if isinstance(one, CopulaInput):
                scores = slice(self.variables, self.variables + len(one.marginals))
                self._copulas.append((one, scores, slice(*model.starts[k : k + 2])))
                self.variables = scores.stop

    def crude(self, count: int, rng: np.random.Generator) -> Floats:
        """Return independent samples (signals by samples)."""
        scores = rng.standard_normal((self.variables, count))
        for one, rows, _ in self._copulas:
            scores[rows] = one.factor @ scores[rows]
        return self._signals(scores, rng)

    def latin(self, count: int, rng: np.random.Generator) -> Floats:
        """Return one Latin hypercube (signals by samples), reordered to the model's correlations (eq. 23)."""
        scores, alone = np.empty((self.variables, count)), np.ones(self.variables, dtype=bool)
        for one, rows, _ in self._copulas:
            if np.tril(one.factor, -1).any():
                scores[rows], alone[rows] = correlated_hypercube(one.factor, count, rng), False
        scores[alone] = independent_hypercube(int(alone.sum()), count, rng)
        return self._signals(scores, rng)

    def _signals(self, scores: Floats, rng: np.random.Generator) -> Floats:
        table, signals = self._table, np.empty((self._model.starts[-1], scores.shape[1]))
        shares = ndtr(scores[: len(table.inputs)])
        states = table.quantiles(shares)
        if storms := self._model.storms:
            own = [k for k, one in enumerate(table.inputs) if one.storm]
            row = states[next(k for k, one in enumerate(table.inputs) if one.cycle_h)]
            states[own] = shares[own] >= storms.chances_at(row, rng.random(len(row)) * storms.hours[row])
        signals[table.rows] = table.signals(states)
        for one, rows, owned in self._copulas:
            signals[owned] = one.signals(scores[rows])
        return signals


def stratum_scores(strata: Ints, within: Floats) -> Floats:
    """Return the normal scores of points in equally likely strata, one stratum for each column (eq. 10).

    The paper takes each stratum's midpoint, which never reaches a tail under half a stratum. A random point does.
    """
    shares = (strata + within) / strata.shape[1]
    return ndtri(shares.clip(np.finfo(float).tiny, 1 - np.finfo(float).epsneg))


def independent_hypercube(variables: int, count: int, rng: np.random.Generator) -> Floats:
    """Return a Latin hypercube of normal scores, reordered to remove chance correlation (eq. 11 to 14)."""
    strata = rng.permuted(np.tile(np.arange(count), (variables, 1)), axis=1)
    if variables > 1 and count > _SAMPLES_TO_DECORRELATE * (variables + 1):
        # Scores in place of the paper's ranks: they are never collinear, even in a tiny hypercube.
        guide = stratum_scores(strata, rng.random(strata.shape))
        strata = _ranks(solve_triangular(np.linalg.cholesky(np.cov(guide)), guide, lower=True))
    return stratum_scores(strata, rng.random(strata.shape))


def correlated_hypercube(factor: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return a Latin hypercube of normal scores, in the rank order of correlated normal samples (eq. 21 and 22).

    Ranks alone forget how far out the extreme samples lay together, which thins the tail of a sum. So each point
    takes its place within its stratum from its guide, through the Beta law of an order statistic. That place is
    still uniform.
    """
    guide = factor @ rng.standard_normal((len(factor), count))
    strata = _ranks(guide)
    return stratum_scores(strata, betainc(strata + 1.0, count - strata, ndtr(guide)).astype(float))


def _ranks(rows: Floats) -> Ints:
    ranks = np.empty(rows.shape, dtype=np.intp)
    np.put_along_axis(ranks, rows.argsort(axis=1), np.arange(rows.shape[1]), axis=1)
    return ranks
