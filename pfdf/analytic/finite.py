"""Restate a model with finite inputs only, which is what the regions are cut from."""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.operation.model import Model
from pfdf.processes.inputs import CopulaInput, FiniteInput, Input

# An input with one signal is lumped to this many states, which is finer than the lattice of any output.
MOST_STATES = 512
_MOST_FARM_STATES = 100_000
_SCORES = np.linspace(-7.2, 7.2, 481)
_WIDEST_SD = 60.0
_SAMPLES = 2**14
# Half of a sample is drawn this much wider, and weighted back, so that it reaches into the tails.
_STRETCH = 1.7
_STRETCHED_AXES = 4


class Restated(NamedTuple):
    """New inputs in place of some of a model's features, which equal ``offset + matrix @ new signals``."""

    inputs: list[FiniteInput]
    features: Ints
    matrix: Floats | None = None  # None: the same signals
    offset: Floats | None = None


def finite_model(model: Model) -> Model:
    """Tabulate distributions, turn correlated normals into independent ones, and join each farm into one input."""
    if not len(model.products) and not model.regulated and all(_is_small(one) for one in model.inputs):
        return model
    notes: list[str] = []
    done: dict[object, FiniteInput] = {}

    def finite(one: Input) -> FiniteInput:
        key = (
            id(one.values) if isinstance(one, FiniteInput) else (*map(id, one.marginals), one.channels, id(one.factor))
        )
        if key not in done:
            done[key] = lumped(tabulated(one, notes), MOST_STATES)
        return replace(done[key], name=one.name)

    owner = np.repeat(np.arange(len(model.inputs)), np.diff(model.starts))
    parts, joined = [], np.zeros(len(model.products), dtype=bool)
    uses = _uses(model)
    lone = (uses == 1) & (np.diff(model.starts)[owner] == 1)
    for at in np.flatnonzero(lone[model.products].all(axis=1)):
        wind, fleet = (finite(model.inputs[k]) for k in owner[model.products[at]])
        if len(wind.probability) * len(fleet.probability) <= _MOST_FARM_STATES:
            farm = joint([wind, fleet], wind.name)
            farm = replace(farm, values=farm.values.prod(axis=1, keepdims=True))
            parts.append(Restated([lumped(farm, MOST_STATES)], np.array([len(owner) + at])))
            joined[at] = True
    used_up, multiplied = set(owner[model.products[joined]].flat), set(owner[model.products].flat)
    for k, one in enumerate(model.inputs):
        signals = np.arange(model.starts[k], model.starts[k + 1])
        if k not in multiplied and isinstance(one, CopulaInput) and (loadings := _normal_loadings(one)) is not None:
            parts.append(Restated(_standard_normals(one.name, loadings.shape[1]), signals, loadings, one.mean))
        elif k not in used_up and uses[signals].any():
            parts.append(Restated([finite(one)], signals))
    return restate(model, parts, ~joined, list(dict.fromkeys(notes)))


def restate(model: Model, parts: list[Restated], kept_products: np.ndarray, notes: list[str]) -> Model:
    """Return a model whose inputs are those of the parts."""
    signals, at = len(model.mean), 0
    place, offset = np.full(signals + len(model.products), -1), np.zeros(signals + len(model.products))
    entries = []
    for part in parts:
        new = at + np.arange(sum(one.width for one in part.inputs))
        at += len(new)
        if part.matrix is None:
            place[part.features] = new
        else:
            entries.append((part.matrix.ravel(), np.repeat(part.features, len(new)), np.tile(new, len(part.features))))
            offset[part.features] = part.offset
    place[signals + np.flatnonzero(kept_products)] = at + np.arange(kept_products.sum())
    same = np.flatnonzero(place >= 0)
    entries.append((np.ones(len(same)), same, place[same]))
    values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), shape=(len(place), at + kept_products.sum()))
    can_fail = place[model.unit_signals] >= 0
    return replace(
        substituted(model, matrix, offset),
        inputs=tuple(one for part in parts for one in part.inputs),
        products=place[model.products[kept_products]],
        unit_rows=model.unit_rows[can_fail],
        unit_signals=place[model.unit_signals[can_fail]],
        outage_signals=place[model.outage_signals],
        notes=(*model.notes, *notes),
    )


def substituted(model: Model, matrix: sparse.csr_array, offset: Floats) -> Model:
    """Return a model whose maps read ``offset + matrix @ features`` in place of the features."""
    return replace(
        model,
        demand_mva=model.demand_mva + model.demand_map @ offset,
        injection_mva=model.injection_mva + model.injection_map @ offset,
        generation_mw=model.generation_mw + model.generation_map @ offset,
        demand_map=sparse.csr_array(model.demand_map @ matrix),
        injection_map=sparse.csr_array(model.injection_map @ matrix),
        generation_map=sparse.csr_array(model.generation_map @ matrix),
    )


def tabulated(one: Input, notes: list[str]) -> FiniteInput:
    """Replace a distribution by a grid of normal scores, and correlated ones by a fixed, evenly spread sample."""
    if isinstance(one, FiniteInput):
        return one
    if len(one.marginals) == 1:
        scores, weights = _SCORES[None, :], np.exp(-(_SCORES**2) / 2)
    else:
        scores, weights = _sample_scores(one.factor)
        notes.append(f"{one.name}: taken at {_SAMPLES:,} quasi-random points, which are rough in tails under 1e-4.")
    values, probability = one.signals(scores).T, weights / weights.sum()
    widest = _WIDEST_SD * np.sqrt(probability @ (values - one.mean) ** 2)
    beyond = probability[(np.abs(values - one.mean) > widest + 1e-12).any(axis=1)].sum()
    if beyond:
        notes.append(f"{one.name}: cut at {_WIDEST_SD:g} standard deviations, which moves a probability {beyond:.1g}.")
        values = values.clip(one.mean - widest, one.mean + widest)
    return FiniteInput(one.name, values, probability, None)


def lumped(one: FiniteInput, count: int) -> FiniteInput:
    """Merge the neighbouring states of an input with one signal, at their mean, if it has more than ``count``."""
    if one.width > 1 or len(one.probability) <= count:
        return one
    values = one.values[:, 0]
    bins = np.rint((values - values.min()) * ((count - 1) / (np.ptp(values) or 1.0)))
    bins[values == 0] = -1  # a failed unit, or a calm, stays exactly that
    return grouped(one, np.unique(bins, return_inverse=True)[1])


def grouped(one: FiniteInput, group: Ints) -> FiniteInput:
    """Merge the states of each group at their mean. The flux between groups is kept exactly."""
    member = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    probability, flux = np.asarray(member @ one.probability), one.flux
    if flux is not None:
        flux = sparse.csr_array(member @ flux @ member.T)
        flux = sparse.csr_array(sparse.triu(flux, 1) + sparse.tril(flux, -1))
    return FiniteInput(
        one.name, np.asarray(member @ (one.probability[:, None] * one.values)) / probability[:, None], probability, flux
    )


def joint(inputs: list[FiniteInput], name: str) -> FiniteInput:
    """Return independent inputs as one, with all their signals. The last one's state changes fastest."""
    values, probability = np.empty((1, 0)), np.ones(1)
    flux: sparse.csr_array | None = sparse.csr_array((1, 1))
    for one in inputs:
        if flux is not None and one.flux is not None:
            held, moved = sparse.diags_array(probability), sparse.diags_array(one.probability)
            flux = sparse.csr_array(sparse.kron(flux, moved, "csr") + sparse.kron(held, one.flux, "csr"))
        else:
            flux = None
        values = np.hstack([np.repeat(values, len(one.probability), axis=0), np.tile(one.values, (len(values), 1))])
        probability = np.outer(probability, one.probability).ravel()
    possible = np.flatnonzero(probability > 0)
    return FiniteInput(
        name, values[possible], probability[possible], None if flux is None else flux[possible][:, possible]
    )


def end_to_end(inputs: list[FiniteInput]) -> FiniteInput:
    """List the states of several inputs as one table, with the first signal of each. No flux passes between them."""
    parts = [sparse.csr_array((len(one.probability),) * 2) if one.flux is None else one.flux for one in inputs]
    counts = np.concatenate([[0], *(part.indptr[1:] - part.indptr[:-1] for part in parts)])
    starts = accumulate((len(one.probability) for one in inputs), initial=0)
    targets = np.concatenate([part.indices + first for part, first in zip(parts, starts, strict=False)])
    entries = (np.concatenate([part.data for part in parts]), targets, counts.cumsum(dtype=targets.dtype))
    values = np.concatenate([one.values[:, 0] if one.width else 0 * one.probability for one in inputs])
    probability = np.concatenate([one.probability for one in inputs])
    return FiniteInput("", values[:, None], probability, sparse.csr_array(entries, shape=(len(values),) * 2))


def _is_small(one: Input) -> bool:
    return isinstance(one, FiniteInput) and (one.width > 1 or len(one.probability) <= MOST_STATES)


def _uses(model: Model) -> Ints:
    """Count the products, the units, the branches and the entries of the maps that read each signal."""
    count = len(model.mean)
    uses = np.bincount(
        np.concatenate([model.products.ravel(), model.unit_signals, model.outage_signals]), minlength=count
    )
    for matrix in (model.demand_map, model.injection_map, model.generation_map):
        uses += np.bincount(matrix.indices[matrix.data != 0], minlength=count)[:count]
    return uses


def _normal_loadings(one: CopulaInput) -> Floats | None:
    """For correlated normal signals, return their loadings on independent standard normals, largest first."""
    if len(one.marginals) == 1 or any(curve is not None for _, curve in one.channels):
        return None
    scores = np.array([-4.0, -1.0, 0.0, 1.0, 4.0])
    values = one.signals(np.tile(scores, (len(one.marginals), 1)))
    spread = values[:, 3] - values[:, 2]
    if not np.allclose(values, values[:, 2:3] + np.outer(spread, scores), rtol=1e-9, atol=1e-9 * spread.max()):
        return None
    return spread[:, None] * _principal_factor(one.factor)[[k for k, _ in one.channels]]


def _principal_factor(factor: Floats) -> Floats:
    axes, sizes, _ = np.linalg.svd(factor)
    return axes * sizes


def _standard_normals(name: str, count: int) -> list[FiniteInput]:
    weights = np.exp(-(_SCORES**2) / 2)
    first = FiniteInput(name, _SCORES[:, None], weights / weights.sum(), None)
    return [first] * count


def _sample_scores(factor: Floats) -> tuple[Floats, Floats]:
    """Return correlated normal scores (variables by samples) and their weights."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    points = ndtri(qmc.Sobol(len(factor), seed=0).random(_SAMPLES).T + 2.0**-31)
    wide = points[:_STRETCHED_AXES]
    wide[:, _SAMPLES // 2 :] *= _STRETCH
    ratio = np.exp((wide**2).sum(axis=0) * (1 - _STRETCH**-2) / 2) / _STRETCH ** len(wide)
    return _principal_factor(factor) @ points, 1 / (1 + ratio)
