"""Samples without a chronology: crude Monte Carlo, and Latin hypercubes with Cholesky reordering (Xia et al. 2019)."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from pfdf._types import Floats
from pfdf.inputs.model import CopulaInput, Model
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
        return self._signals(scores)

    def latin(self, count: int, rng: np.random.Generator) -> Floats:
        """Return one Latin hypercube (signals by samples), reordered to the model's correlations (eq. 23)."""
        strata = stratified_scores(self.variables, count, rng)
        return self._signals(reorder(strata, [(rows, one.factor) for one, rows, _ in self._copulas], rng))

    def _signals(self, scores: Floats) -> Floats:
        table, signals = self._table, np.empty((self._model.starts[-1], scores.shape[1]))
        signals[table.rows] = table.signals(table.quantiles(ndtr(scores[: len(table.inputs)])))
        for one, rows, owned in self._copulas:
            signals[owned] = one.signals(scores[rows])
        return signals


def stratified_scores(variables: int, count: int, rng: np.random.Generator) -> Floats:
    """Return, for each variable, one normal score from each of ``count`` equally likely strata (eq. 10 and 11).

    The paper takes each stratum's midpoint, which never reaches a tail under ``0.5 / count``. A random point does.
    """
    shares = (np.arange(count) + rng.random((variables, count))) / count
    return ndtri(shares.clip(np.finfo(float).tiny, 1 - np.finfo(float).epsneg))


def decorrelate(scores: Floats) -> Floats:
    """Divide out the rows' chance correlation, where there are samples enough to measure it (eq. 12 and 13)."""
    variables, count = scores.shape
    if variables < 2 or count <= _SAMPLES_TO_DECORRELATE * variables:
        return scores
    return solve_triangular(np.linalg.cholesky(np.cov(scores)), scores, lower=True)


def reorder(strata: Floats, groups: Sequence[tuple[slice, Floats]], rng: np.random.Generator) -> Floats:
    """Arrange ascending rows in the rank order of normal samples with the wanted correlation (eq. 21 and 22).

    Each group names its rows and their Cholesky factor. All other rows are to be independent.
    """
    guide = decorrelate(rng.permuted(strata, axis=1))
    for rows, factor in groups:
        guide[rows] = factor @ decorrelate(guide[rows])
    arranged = np.empty_like(strata)
    np.put_along_axis(arranged, guide.argsort(axis=1), strata, axis=1)
    return arranged
