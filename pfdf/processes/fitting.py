"""Fit a Markov chain to a measured series (Zhu et al. 2018, eq. 6 to 13).

- **The states** are the optimal one-dimensional k-means clusters, at their means. There are at most 1,000. Once states
  times distinct values exceed 4,000,000, the cuts are chosen among fewer, evenly spread places. A constant series gives
  one state, and one with fewer than two values for each state is refused.
- **Probabilities and rates** come from the counts of values and of transitions, with the series closed into a cycle.
  Where gaps leave the counts unbalanced, each pair of states keeps its total, and only the split between the two
  directions moves.
- **The residence-time test** is Kolmogorov-Smirnov on each state's whole stays. Stays are whole steps, so they are
  tested against the geometric law, not the paper's exponential. The law is fitted to the same stays, which makes the
  test lenient.
- **`states = "auto"`** takes the least sum of the clustering index and the test's index, by entropy weights. It tries
  from 2 states up to the square root of the number of values, or 100. Both indices tend to fall as states are added, so
  the choice is often near the top.

The notes give the share of the variance that the states keep, their range beside that of the series, how many fail the
test or rest on fewer than five stays, and the correlation after a day in the series and in the chain.
"""

from dataclasses import dataclass
from math import isqrt
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pfdf._types import Bools, Floats, Ints
from pfdf.errors import PfdfError
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.kmeans import optimal_cuts

MOST_STATES = 1000
_MOST_AUTOMATIC_STATES = 100
_FEW_STAYS = 5
_DAY_H = 24.0


@dataclass(frozen=True, eq=False)
class ChainFit:
    """A fitted chain, and how well it describes its series.

    Attributes
    ----------
    explained
        The share of the series' variance that the states keep.
    stays
        For each state, the stays that were seen from start to end.
    significance
        For each state, the significance level of the residence-time test (eq. 11); NaN without a whole stay.
    notes
        The same in words.
    """

    chain: FiniteInput
    explained: float
    stays: Ints
    significance: Floats
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Record:
    """The known samples, closed into a cycle: ``linked[k]`` says that sample ``k`` directly follows ``k - 1``."""

    samples: Floats
    linked: Bools


def fit_chain(
    name: str, values: ArrayLike, step_h: float, states: int | Literal["auto"], *, follows: Bools | None = None
) -> ChainFit:
    """Fit a chain to evenly spaced values.

    The series is closed into a cycle. A NaN is a gap, and so is the step into a row whose ``follows`` is False;
    no transition is counted across a gap.
    """
    series = np.asarray(values, dtype=float)
    record = _close_cycle(series, follows)
    _check(record, step_h, states)
    cuts = _choose_cuts(record) if states == "auto" else optimal_cuts(record.samples, int(states))[-1]
    labels = _labels(record, cuts)
    if len(cuts) and len(labels) < 2 * (len(cuts) + 1):
        raise PfdfError(
            f"{len(labels)} values are too few to fit {len(cuts) + 1} states, which needs {2 * (len(cuts) + 1)}; "
            "lower states, or leave it out to use the series as it is"
        )
    levels, probability = _centroids(record.samples, labels), np.bincount(labels) / len(labels)
    flux = balanced(_transitions(record, labels)) / (record.linked.sum() * step_h)
    chain = FiniteInput(name, levels[:, None], probability, sparse.csr_array(flux))
    stays, significance = residence_test(labels, record.linked)
    if not len(cuts):
        note = f"{name}: the chain has one state, {levels[0]:.6g}, and never moves"
        return ChainFit(chain, float(np.ptp(record.samples) == 0), stays, significance, (note,))
    explained = float(1 - np.var(record.samples - levels[labels]) / np.var(record.samples))
    notes = (
        _fit_note(chain, record.samples, explained, states),
        _memory_note(chain, record, step_h, stays, significance),
    )
    return ChainFit(chain, explained, stays, significance, notes)


def _close_cycle(series: Floats, follows: Bools | None) -> _Record:
    known = ~np.isnan(series)
    linked = np.roll(known, 1) if follows is None else np.roll(known, 1) & follows
    linked = linked[known]
    linked[:1] = True
    return _Record(series[known], linked)


def _check(record: _Record, step_h: float, states: object) -> None:
    whole = isinstance(states, Integral) and not isinstance(states, bool)
    if states != "auto" and not (whole and states in range(1, MOST_STATES + 1)):
        raise PfdfError(f'states must be "auto" or a whole number from 1 to {MOST_STATES}, not {states!r}')
    if not 0 < step_h < np.inf:
        raise PfdfError(f"step_h must be positive, not {step_h}")
    if not len(record.samples):
        raise PfdfError("the series has no values to fit a chain to")
    if np.abs(record.samples).max() > 1e150:
        raise PfdfError("the series holds an infinite or absurdly large value")


def _labels(record: _Record, cuts: Floats) -> Ints:
    return np.searchsorted(cuts, record.samples, side="right")


def _centroids(samples: Floats, labels: Ints) -> Floats:
    # Measured from a member, so that a cluster of equal values keeps that value to the last bit.
    member = np.empty(labels.max() + 1)
    member[labels] = samples
    return member + np.bincount(labels, samples - member[labels]) / np.bincount(labels)


def _transitions(record: _Record, labels: Ints) -> Floats:
    """Count the transitions from row to column: the numerator of eq. 6."""
    size, before = labels.max() + 1, np.roll(labels, 1)
    moves = record.linked & (before != labels)
    counts = np.bincount(before[moves] * size + labels[moves], minlength=size * size).reshape(size, size)
    if connected_components(counts, directed=False)[0] > 1:
        raise PfdfError(
            "the series moves between some of its levels only across gaps, so the rates between them are unknown; "
            "lower states, or fill short gaps with fill_gaps_h"
        )
    return counts.astype(float)


def balanced(counts: Floats) -> Floats:
    """Return transition counts with as many entries into each state as exits from it.

    A closed cycle has that already; gaps leave loose ends. Each pair of states keeps its total in both directions,
    which alone sets every crossing frequency, and only the split between the directions moves.
    """
    both, net = (counts + counts.T) / 2, (counts - counts.T) / 2
    if not net.sum(axis=1).any():
        return counts
    potential = np.linalg.solve(np.diag(both.sum(axis=1)) - both + 1, net.sum(axis=1))
    net -= both * (potential[:, None] - potential[None, :])
    excess = np.max(np.abs(net[both > 0]) / both[both > 0], initial=1.0)
    return np.maximum(both + net / excess, 0)


def clustering_index(samples: Floats, labels: Ints) -> float:
    """Return the squares within each cluster, weighted by its probability (eq. 9)."""
    squares = np.bincount(labels, (samples - _centroids(samples, labels)[labels]) ** 2)
    return float(np.bincount(labels) @ squares / len(labels))


def residence_test(labels: Ints, linked: Bools) -> tuple[Ints, Floats]:
    """Return each state's whole stays, and the significance of their being memoryless (eq. 11 and 12).

    Stays are whole steps, so they are compared with the geometric law. The paper's exponential would reject even a
    true Markov chain, for having no stay shorter than a step. A stay that touches a gap or an end is left out.
    """
    from scipy.special import kolmogorov

    size = labels.max() + 1
    starts = np.flatnonzero((labels[1:] != labels[:-1]) | ~linked[1:]) + 1
    whole = linked[starts[:-1]] & linked[starts[1:]]
    state, steps = labels[starts[:-1]][whole], np.diff(starts)[whole]
    stays = np.bincount(state, minlength=size)
    significance = np.full(size, np.nan)
    groups = np.split(steps[np.argsort(state, kind="stable")], np.cumsum(stays)[:-1])
    for k in np.flatnonzero(stays):
        seen = np.cumsum(np.bincount(groups[k])) / stays[k]
        expected = 1 - (1 - 1 / groups[k].mean()) ** np.arange(len(seen))
        significance[k] = kolmogorov(np.sqrt(stays[k]) * np.abs(seen - expected).max())
    return stays, significance


def doubt_index(significance: Floats) -> float:
    """Return the mean doubt that residence times are memoryless (eq. 10). An untested state is wholly in doubt."""
    return float(np.mean(1 - np.nan_to_num(significance)))


def entropy_weights(indices: Floats) -> Floats:
    """Weigh each column by how much it tells the rows apart: one less the entropy of its shares."""
    from scipy.special import entr

    totals = indices.sum(axis=0)
    shares = np.where(totals > 0, indices / np.where(totals > 0, totals, 1), 1 / len(indices))
    contrast = np.maximum(1 - entr(shares).sum(axis=0) / np.log(len(indices)), np.finfo(float).eps)
    return contrast / contrast.sum()


def _choose_cuts(record: _Record) -> Floats:
    """Return the clusters that minimise the weighted sum of the two indices (eq. 13)."""
    most = min(_MOST_AUTOMATIC_STATES, max(isqrt(len(record.samples)), 2))
    candidates = optimal_cuts(record.samples, most)
    if len(candidates) <= 2:
        return candidates[-1]
    indices = np.array([_indices(record, _labels(record, cuts)) for cuts in candidates[1:]])
    scaled = indices / np.maximum(indices.max(axis=0), np.finfo(float).tiny)
    return candidates[1 + int(np.argmin(scaled @ entropy_weights(indices)))]


def _indices(record: _Record, labels: Ints) -> tuple[float, float]:
    return clustering_index(record.samples, labels), doubt_index(residence_test(labels, record.linked)[1])


def _fit_note(chain: FiniteInput, samples: Floats, explained: float, asked: object) -> str:
    levels = chain.values[:, 0]
    why = " (chosen automatically)" if asked == "auto" else ""
    if asked not in ("auto", len(levels)):
        why = " (one for each distinct value)"
    return (
        f"{chain.name}: {len(levels)} states{why} keep {explained:.2%} of the variance of {len(samples):,} values; "
        f"they span {levels[0]:.4g} to {levels[-1]:.4g}, and the series {samples.min():.4g} to {samples.max():.4g}"
    )


def _memory_note(chain: FiniteInput, record: _Record, step_h: float, stays: Ints, significance: Floats) -> str:
    parts = [f"{np.sum(significance < 0.05)} of {len(stays)} states fail the residence-time test at the 5% level"]
    if few := np.sum(stays < _FEW_STAYS):
        parts.append(f"the rates of {few} rest on fewer than {_FEW_STAYS} stays")
    lag = max(round(_DAY_H / step_h), 1)
    if (seen := _series_correlation(record, lag)) is not None:
        modelled = _chain_correlation(chain, lag * step_h)
        parts.append(
            f"the correlation after {lag * step_h:g} h is {seen:.2f} in the series, {modelled:.2f} in the chain"
        )
    return f"{chain.name}: " + "; ".join(parts)


def _series_correlation(record: _Record, lag: int) -> float | None:
    stretch, centred = np.cumsum(~record.linked), record.samples - record.samples.mean()
    unbroken = stretch[lag:] == stretch[:-lag]
    if unbroken.sum() < max(5 * lag, 30):
        return None
    return float(np.mean((centred[lag:] * centred[:-lag])[unbroken]) / centred.var())


def _chain_correlation(chain: FiniteInput, lag_h: float) -> float:
    from scipy.linalg import expm

    assert chain.flux is not None
    rates = chain.flux.toarray() / chain.probability[:, None]
    centred = (chain.values - chain.mean)[:, 0]
    later = expm((rates - np.diag(rates.sum(axis=1))) * lag_h) @ centred
    return float(chain.probability @ (centred * later) / (chain.probability @ centred**2))
