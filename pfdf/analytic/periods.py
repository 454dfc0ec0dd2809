"""A year cut at its planned outages, so that in each period the units that can fail are independent of the series."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.operation.model import Model
from pfdf.processes.inputs import FiniteInput, Input

# Each period, and each step from one to the next, costs a convolution of all units.
_MOST_CHANGES = 1000


def periods(model: Model, weights: Floats) -> Iterator[tuple[float, bool, Model, Floats]]:
    """Split ``weights @ features`` into parts: each one's share, whether it takes time, its model and its weights.

    The probabilities of the parts that take time add up, by their shares, to those of the whole. The frequencies of
    all parts do: the others are the steps between periods, in which only the series moves.
    """
    series, own = model.series, model.series_signals
    multiplied = np.isin(own, model.products[weights[len(model.mean) :] != 0])
    switches = np.empty((0, 0)) if series is None else series.values[:, multiplied]
    switches = switches[:, np.isin(switches, (0, 1)).all(axis=0)]
    changes = np.count_nonzero((switches != np.roll(switches, 1, axis=0)).any(axis=1))
    if series is None or series.flux is None or not 0 < changes <= _MOST_CHANGES:
        yield 1.0, True, model, weights
        return
    period = np.unique(switches, axis=0, return_inverse=True)[1].ravel()
    for k in range(period.max() + 1):
        rows = np.flatnonzero(period == k)
        share = float(series.probability[rows].sum())
        yield share, True, *_on_rows(model, weights, series, rows, series.flux[rows][:, rows] * (1 / share))
    still = replace(model, inputs=tuple(_held(one, series) for one in model.inputs))
    steps = series.flux.tocoo()
    for k in np.flatnonzero(period[steps.row] != period[steps.col]).tolist():
        rows, one_step = np.array([steps.row[k], steps.col[k]]), sparse.csr_array([[0.0, 1.0], [0.0, 0.0]])
        yield float(steps.data[k]), False, *_on_rows(still, weights, series, rows, one_step)


def _on_rows(
    model: Model, weights: Floats, series: FiniteInput, rows: Ints, flux: sparse.csr_array
) -> tuple[Model, Floats]:
    """Keep some rows of the series. A product with a signal that is constant on them becomes linear."""
    values, weights = series.values[rows], weights.copy()
    steady = np.full(len(model.mean), np.nan)
    steady[model.series_signals] = np.where(np.ptp(values, axis=0) == 0, values[0], np.nan)
    linear, of_products = weights[: len(steady)], weights[len(steady) :]
    for first, second in (model.products.T, model.products.T[::-1]):
        known = ~np.isnan(steady[first])
        np.add.at(linear, second[known], of_products[known] * steady[first[known]])
        of_products[known] = 0
    part = FiniteInput(series.name, values, series.probability[rows] / series.probability[rows].sum(), flux)
    return replace(model, inputs=tuple(part if one is series else one for one in model.inputs)), weights


def _held(one: Input, series: FiniteInput) -> Input:
    """Return an input that makes no transition, unless it is the series."""
    if one is series or not isinstance(one, FiniteInput) or one.flux is None:
        return one
    return replace(one, flux=sparse.csr_array(one.flux.shape))
