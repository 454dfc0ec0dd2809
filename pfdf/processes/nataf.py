"""The correlation of normal scores that gives two variables a wanted correlation (Xia et al. 2019, eq. 16 to 20).

The paper's eq. 20 is a fit for two Weibull laws. Here the Nataf integral is solved for any pair: with each variable
expanded in orthonormal Hermite polynomials of its score, the integral is the power series ``sum a_k b_k r**k``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from pfdf._types import Floats
from pfdf.errors import PfdfError
from pfdf.processes.inputs import Marginal, value_at_score
from pfdf.processes.laws import DiscreteLaw

MOST_CORRELATED = 5000
_SCORES = np.linspace(-7.5, 7.5, 1501)
_TERMS = 400
_PAIRS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class _Staircase:
    """A standardised variable as a step function of its normal score: ``levels`` lie between the ``edges``."""

    edges: Floats
    levels: Floats


def check_correlation(matrix: Floats, names: Sequence[str]) -> None:
    """Refuse a matrix that cannot be the correlation of any variables."""
    size = len(names)
    if matrix.shape != (size, size):
        raise PfdfError(f"the correlation matrix must be {size} by {size}, not {matrix.shape[0]} by {matrix.shape[1]}")
    for k in np.flatnonzero(np.abs(np.diag(matrix) - 1) > 1e-9)[:1]:
        raise PfdfError(f"the correlation matrix needs 1 on its diagonal, but row {k + 1} has {matrix[k, k]:g}")
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > 1e-9)[:1]:
        raise PfdfError(
            f"the correlation matrix is not symmetric: row {i + 1}, column {j + 1} is {matrix[i, j]:g}, "
            f"but row {j + 1}, column {i + 1} is {matrix[j, i]:g}"
        )
    for i, j in np.argwhere(np.triu(np.abs(matrix) >= 1, 1))[:1]:
        hint = "; to move them as one, use one process with shared = true" if matrix[i, j] == 1 else ""
        raise PfdfError(
            f"the correlation matrix is not positive definite: {names[i]} and {names[j]} have {matrix[i, j]:g}, "
            f"and it must lie strictly between -1 and 1{hint}"
        )
    _cholesky(matrix, names, "the correlation matrix is not positive definite")


def score_factor(marginals: Sequence[Marginal], matrix: Floats, names: Sequence[str]) -> Floats:
    """Return the Cholesky factor of the scores' correlation, given the variables' own (eq. 21)."""
    cause = "these distributions cannot reach the correlations together (the Nataf matrix is not positive definite)"
    return _cholesky(score_correlation(marginals, matrix, names), names, cause)


def score_correlation(marginals: Sequence[Marginal], matrix: Floats, names: Sequence[str]) -> Floats:
    """Solve the Nataf integral once for each distinct pair of laws and correlation."""
    number: dict[int, int] = {}
    kind = np.array([number.setdefault(id(marginal), len(number)) for marginal in marginals])
    stairs = [_staircase(marginals[k], names[k]) for k in np.unique(kind, return_index=True)[1]]
    terms = _trimmed(np.array([_hermite_terms(one) for one in stairs]))
    if terms.shape[1] == 1:
        return matrix
    i, j = np.nonzero(np.triu(matrix, 1))
    problem = kind[i] * len(stairs) + kind[j] + 1j * matrix[i, j]
    _, first, copies = np.unique(problem, return_index=True, return_inverse=True)
    a, b, roots = i[first], j[first], np.empty(len(first))
    for start in range(0, len(first), _PAIRS_AT_ONCE):
        at = slice(start, start + _PAIRS_AT_ONCE)
        roots[at] = _root(terms[kind[a[at]]] * terms[kind[b[at]]], matrix[a[at], b[at]])
    for k in np.flatnonzero(np.abs(roots) > 0.9):
        _check_reach(stairs[kind[a[k]]], stairs[kind[b[k]]], matrix[a[k], b[k]], f"{names[a[k]]} and {names[b[k]]}")
    scores = np.eye(len(matrix))
    scores[i, j] = scores[j, i] = roots[copies]
    return scores


def _staircase(marginal: Marginal, name: str) -> _Staircase:
    if isinstance(marginal, DiscreteLaw):
        below, above = np.cumsum(marginal.probability[:-1]), np.cumsum(marginal.probability[:0:-1])[::-1]
        edges, values = np.where(below < 0.5, ndtri(below), -ndtri(above)), marginal.values
    else:
        edges, values = (_SCORES[1:] + _SCORES[:-1]) / 2, value_at_score(marginal, _SCORES)
    if not np.isfinite(values).all():
        raise PfdfError(f"the distribution of {name} has no finite quantiles in its far tails")
    if values[0] == values[-1]:
        raise PfdfError(f"{name} is constant, so it cannot be correlated")
    weights = _masses(edges)
    centred = (values - weights @ values) / (values[-1] - values[0])
    return _Staircase(edges, centred / np.sqrt(weights @ centred**2))


def _masses(edges: Floats) -> Floats:
    """Return the standard normal probability before, between and after ascending edges."""
    low, high = np.append(-np.inf, edges), np.append(edges, np.inf)
    return np.where(low < 0, ndtr(high) - ndtr(low), ndtr(-low) - ndtr(-high))


def _hermite_terms(stairs: _Staircase) -> Floats:
    """Return the coefficients of degree 1 and up; by parts, each is a sum over the steps."""
    jumps, z = np.diff(stairs.levels), stairs.edges
    previous, current = np.zeros_like(z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    terms = np.empty(_TERMS)
    for k in range(_TERMS):
        terms[k] = jumps @ current / np.sqrt(k + 1)
        previous, current = current, (z * current - np.sqrt(k) * previous) / np.sqrt(k + 1)
    # The series of a smooth law is complete, and lacks only the little variance that the steps added.
    norm = np.linalg.norm(terms)
    return terms / norm if norm > 1 - 1e-4 else terms


def _trimmed(terms: Floats) -> Floats:
    return terms[:, : np.flatnonzero(np.abs(terms).max(axis=0) > 1e-6).max(initial=0) + 1]


def _root(coefficients: Floats, wanted: Floats) -> Floats:
    """Bisect for the r in [-1, 1] at which each row's rising power series, from degree 1, has the wanted value."""
    root = np.zeros(len(wanted))
    for width in 0.5 ** np.arange(1, 41):
        value = root * np.polynomial.polynomial.polyval(root, coefficients.T, tensor=False)
        root += np.where(value < wanted, width, -width)
    return root


def _check_reach(first: _Staircase, second: _Staircase, wanted: float, pair: str) -> None:
    least = _in_step(first, _Staircase(-second.edges[::-1], second.levels[::-1]))
    most = _in_step(first, second)
    if not least < wanted < most:
        raise PfdfError(
            f"the distributions of {pair} cannot reach a correlation of {wanted:g}; "
            f"it must lie between {least:.4f} and {most:.4f}"
        )


def _in_step(first: _Staircase, second: _Staircase) -> float:
    """Return the correlation of two variables that have the same score."""
    edges = np.union1d(first.edges, second.edges)
    a, b = (one.levels[np.searchsorted(one.edges, np.append(edges, np.inf))] for one in (first, second))
    return float(_masses(edges) @ (a * b))


def _cholesky(matrix: Floats, names: Sequence[str], cause: str) -> Floats:
    from scipy.linalg.lapack import dpotrf

    factor, failed_at = dpotrf(matrix, lower=True, clean=True)
    singular = np.flatnonzero(np.diag(factor) < 1e-7)
    if failed_at or len(singular):
        name = names[failed_at - 1 if failed_at else singular[0]]
        raise PfdfError(f"{cause}: the correlations of {name} contradict those among the variables before it")
    return np.ascontiguousarray(factor)
