"""Frequency regulation in the analytic method (Huang et al. 2018, eq. 2 to 13).

Who takes up a surplus depends on its size, so the inputs no longer add up term by term. The surplus is therefore made
an input of its own, joined with the inputs that are far from normal. Each other input keeps only the part of its
effect that is uncorrelated with the surplus, and is taken as independent of it. For normal inputs that is exact.
"""

from dataclasses import dataclass, fields, replace
from functools import reduce

import numpy as np
from scipy import sparse

from pfdf._types import Floats
from pfdf.analytic.curves import Tables
from pfdf.analytic.discrete import added, incremental_frequency, merged
from pfdf.analytic.finite import Restated, joint, lumped, restate, substituted
from pfdf.errors import PfdfError
from pfdf.operation.dispatch import Allocation, Dispatch
from pfdf.operation.model import Model
from pfdf.processes.inputs import FiniteInput

_MOST_SIGNALS = 3000
_MOST_JOINED_STATES = 20_000
_SURPLUS_STATES = 40_000
# An input is joined with the surplus if it gives that more skewness and excess kurtosis than this.
_FAR_FROM_NORMAL = 0.05
NOTE = (
    "Frequency regulation: the surplus is an input of its own, and the smaller inputs act only through their part "
    "that is uncorrelated with it. That is exact for normal inputs; no error figure includes it."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Regulated(Model):
    """A model whose regulation is written into its maps."""

    hz_map: Floats

    def dispatch(self, signals: Floats, features: Floats | None = None) -> Dispatch:
        return replace(super().dispatch(signals, features), deviation_hz=self.hz_map @ signals)


def with_surplus_input(model: Model) -> tuple[Model, Model]:
    """Return a finite model with the surplus as an input, and the model that stays in its likeliest regime."""
    if len(model.mean) > _MOST_SIGNALS:
        raise PfdfError(f"{model.name}: solve takes {_MOST_SIGNALS:,} inputs in frequency mode. Use simulate.")
    model = _without_products(model)
    inputs = [one for one in model.inputs if isinstance(one, FiniteInput)]
    signals = np.split(np.arange(len(model.mean)), model.starts[1:-1])[: len(inputs)]
    surpluses = [(one.values - one.mean) @ model.surplus_map[own] for one, own in zip(inputs, signals, strict=True)]
    joined = _far_from_normal(inputs, surpluses)
    rest = [k for k in range(len(inputs)) if k not in joined]
    large = joint([lumped(inputs[k], 32) for k in joined], "surplus")
    small = _total([inputs[k] for k in rest], [surpluses[k] for k in rest], _SURPLUS_STATES // len(large.probability))
    both = joint([large, small], "the surplus")
    own = np.concatenate([np.empty(0, dtype=np.intp), *(signals[k] for k in joined)])
    surplus = (both.values[:, :-1] - model.mean[own]) @ model.surplus_map[own] + both.values[:, -1]
    in_regime = model.allocation.regime(surplus)[:, None] == np.arange(len(model.allocation.load_shares))
    both = replace(both, values=np.column_stack([both.values, surplus[:, None] * in_regime]))
    # The regression of each other signal on the sum of their surpluses.
    slope, share = np.zeros(len(model.mean)), np.zeros(len(model.mean))
    for k in rest:
        slope[signals[k]] = (inputs[k].probability * surpluses[k]) @ (inputs[k].values - inputs[k].mean)
        share[signals[k]] = model.surplus_map[signals[k]]
    slope /= slope @ share or 1.0
    residual = substituted(
        model, sparse.csr_array(np.eye(len(slope)) - np.outer(slope, share)), slope * (share @ model.mean)
    )
    parts = [Restated([inputs[k]], signals[k]) for k in rest]
    parts.append(Restated([replace(both, values=both.values[:, : len(own)])], own))
    reordered = restate(residual, parts, np.empty(0, dtype=bool), [NOTE])
    likeliest = int(np.argmax(both.probability @ in_regime))
    return _regulated(reordered, both, model, slope), _in_one_regime(model, likeliest)


def double_counting(together: Tables, apart: Tables) -> Floats:
    """Return the factor by which each output's frequency is too high.

    The surplus and the other inputs move in the same transitions, which are counted twice when they are taken apart.
    In a single regime the study can be solved both ways, and these are the two answers.
    """
    true, counted = (np.trapezoid(tables.frequency, tables.levels) for tables in (together, apart))
    return np.divide(counted, true, out=np.ones_like(true), where=true > 0).clip(1, 2)


def _regulated(reordered: Model, surplus: FiniteInput, original: Model, slope: Floats) -> Model:
    """Append the maps of the small inputs' surplus, and of the whole surplus in each regime."""
    allocation = original.allocation
    assert allocation.hz_per_mw is not None
    extra = {
        "demand_map": allocation.load_shares.T,
        "injection_map": np.zeros_like(allocation.load_shares.T),
        "generation_map": -allocation.generator_shares.T,
    }
    values = {one.name: getattr(reordered, one.name) for one in fields(Model)}
    for name, shares in extra.items():
        columns = sparse.csr_array(np.column_stack([getattr(original, name) @ slope, shares]))
        values[name] = sparse.hstack([values[name], columns], format="csr")
    values["inputs"] = (*reordered.inputs[:-1], surplus)
    nobody = (np.zeros_like(shares[:1]) for shares in (allocation.generator_shares, allocation.load_shares))
    values["allocation"] = Allocation(np.empty(0), next(nobody), next(nobody), np.zeros(1))
    return Regulated(**values, hz_map=np.append(np.zeros(len(reordered.mean) + 1), allocation.hz_per_mw))


def _in_one_regime(model: Model, regime: int) -> Model:
    old, at = model.allocation, [regime]
    assert old.hz_per_mw is not None
    return replace(
        model, allocation=Allocation(np.empty(0), old.generator_shares[at], old.load_shares[at], old.hz_per_mw[at])
    )


def _without_products(model: Model) -> Model:
    if not len(model.products):
        return model
    (first, second), same = model.products.T, sparse.eye_array(len(model.mean), format="csr")
    tangent = same[first] * model.mean[second, None] + same[second] * model.mean[first, None]
    offset = np.append(np.zeros(len(model.mean)), -model.mean[first] * model.mean[second])
    note = "Frequency regulation: a turbine's failure costs its farm the mean output of a turbine, whatever the wind."
    linear = substituted(model, sparse.vstack([same, tangent], format="csr"), offset)
    return replace(linear, products=model.products[:0], notes=(*model.notes, note))


def _far_from_normal(inputs: list[FiniteInput], surpluses: list[Floats]) -> list[int]:
    """Pick inputs one by one, while one of them bends the law of the surplus of those that are left."""
    moments = [[one.probability @ x**power for power in (2, 3, 4)] for one, x in zip(inputs, surpluses, strict=True)]
    variance, third, fourth = np.array(moments).reshape(-1, 3).T
    sizes = np.array([len(one.probability) if one.width > 1 else min(len(one.probability), 33) for one in inputs])
    joined: list[int] = []
    left, states = np.ones(len(inputs), dtype=bool), 1
    while (total := variance[left].sum()) > 0:
        bend = np.abs(third) / total**1.5 + np.abs(fourth - 3 * variance**2) / total**2
        bend *= left & (states * sizes <= _MOST_JOINED_STATES)
        if bend.max() < _FAR_FROM_NORMAL:
            break
        joined.append(int(bend.argmax()))
        left[joined[-1]], states = False, states * sizes[joined[-1]]
    return joined


def _total(inputs: list[FiniteInput], surpluses: list[Floats], states: int) -> FiniteInput:
    """Return the sum of some surpluses as a birth-and-death chain, with the sum's own crossing frequencies."""
    timed = all(one.flux is not None for one in inputs)
    spread = np.sqrt(sum(one.probability @ x**2 for one, x in zip(inputs, surpluses, strict=True)))
    if spread == 0:
        return FiniteInput("", np.zeros((1, 1)), np.ones(1), sparse.csr_array((1, 1)) if timed else None)
    terms = []
    for one, x in zip(inputs, surpluses, strict=True):
        points = np.rint(x * (100 / spread))
        steps = np.zeros(len(x)) if one.flux is None else incremental_frequency(points[:, None], one.flux)[:, 0]
        terms.append(merged(points, one.probability, steps, 1.0))
    total = reduce(added, terms)
    kept = np.flatnonzero((total.below[1:] > 1e-14) & (total.above[:-1] > 1e-14) & (total.probability > 0))
    probability, crossings = total.probability[kept] / total.probability[kept].sum(), total.crossings[kept[1:]]
    rises = sparse.csr_array((crossings, (np.arange(len(crossings)), np.arange(1, len(kept)))), shape=(len(kept),) * 2)
    flux = sparse.csr_array(rises + rises.T) if timed else None
    chain = lumped(FiniteInput("", total.values[kept, None], probability, flux), max(min(states, 1500), 12))
    centred = chain.values - chain.mean
    return replace(chain, values=centred * (spread / np.sqrt(chain.probability @ centred**2)))
