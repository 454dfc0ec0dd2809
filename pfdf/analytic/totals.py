"""A weighted sum of a study's features, as independent discrete terms (Zhu et al. 2018, eq. 31 to 42).

A farm's output multiplies its wind by its turbines' availability, so those inputs form one term, and their joint
states are enumerated. Each transition counts by the way that the output really moves. Eq. 39 assumes that it rises
with the wind, which fails beyond cut-out.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pfdf._types import Floats
from pfdf.analytic.discrete import Discrete, incremental_frequency, merged
from pfdf.analytic.finite import grouped
from pfdf.errors import PfdfError
from pfdf.operation.model import Model
from pfdf.processes.inputs import CopulaInput, FiniteInput, Input, timeless_names

_MOST_JOINT_STATES = 2**22
_SCORES = np.linspace(-8, 8, 3201)
_CORRELATED_SAMPLES = 2**16

# For each pair of inputs that multiply, the weight of each signal of the first times each of the second.
_Couplings = dict[tuple[int, int], Floats]


@dataclass(frozen=True, eq=False)
class Total:
    """Independent terms, the inputs behind them, and notes on what is not exact."""

    terms: list[Discrete]
    inputs: list[Input]
    notes: list[str]

    @property
    def timeless(self) -> list[str]:
        """The names of the inputs that have no chronology."""
        return timeless_names(self.inputs)


def weighted_total(model: Model, weights: Floats) -> Total:
    """Return the terms of ``weights @ features``."""
    linear = np.split(weights[: model.starts[-1]], model.starts[1:-1])
    couplings = _couplings(model, weights[model.starts[-1] :])
    used = sorted({k for k, part in enumerate(linear) if part.any()}.union(*couplings))
    total = Total([], [model.inputs[k] for k in used], [])
    for members in _linked_groups(used, couplings, len(model.inputs)):
        own = {pair: matrix for pair, matrix in couplings.items() if pair[0] in members}
        inputs = {k: _distinct(k, _finely_tabulated(model.inputs[k], total.notes), linear, own) for k in members}
        inputs, error = _within_budget(inputs, linear, own, total.notes)
        if any(isinstance(model.inputs[k], CopulaInput) for k in members):
            error = np.nan
        total.terms.append(replace(_enumerate(inputs, linear, own), error=error))
    return total


def _couplings(model: Model, weights: Floats) -> _Couplings:
    couplings: _Couplings = {}
    for signals, weight in zip(np.sort(model.products[weights != 0]), weights[weights != 0], strict=True):
        a, b = (np.searchsorted(model.starts, signals, side="right") - 1).tolist()
        matrix = couplings.setdefault((a, b), np.zeros((model.inputs[a].width, model.inputs[b].width)))
        matrix[signals[0] - model.starts[a], signals[1] - model.starts[b]] += weight
    return couplings


def _linked_groups(used: list[int], couplings: _Couplings, count: int) -> list[list[int]]:
    first, second = np.array(list(couplings), dtype=np.intp).reshape(-1, 2).T
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(count + 1, count + 1))
    label = connected_components(links, directed=False)[1]
    groups: dict[int, list[int]] = {}
    for k in used:
        groups.setdefault(int(label[k]), []).append(k)
    return list(groups.values())


def _finely_tabulated(one: Input, notes: list[str]) -> FiniteInput:
    """Replace a distribution by a grid of normal scores, or correlated ones by a fixed, evenly spread sample.

    The algebra has no lattice to smooth its points, so it takes more than `solve` does, and cuts off no tail.
    """
    if isinstance(one, FiniteInput):
        return one
    if len(one.marginals) == 1:
        scores, weights = _SCORES[None, :], np.exp(-(_SCORES**2) / 2)
        notes.append(f"Each distribution is taken at {len(_SCORES):,} points, out to tails of 1e-15.")
    else:
        from scipy.special import ndtri
        from scipy.stats import qmc

        points = qmc.Sobol(len(one.marginals), seed=0).random(_CORRELATED_SAMPLES)
        scores, weights = one.factor @ ndtri(points.T + 2.0**-31), np.ones(_CORRELATED_SAMPLES)
        notes.append(f"{one.name}: taken at {len(weights):,} quasi-random points, which miss tails under about 1e-4.")
    return FiniteInput(one.name, one.signals(scores).T, weights / weights.sum(), None)


def _enumerate(inputs: dict[int, FiniteInput], linear: list[Floats], couplings: _Couplings) -> Discrete:
    """Return the distribution of a term over the joint states of its inputs (eq. 36 to 40)."""
    sizes = {k: len(one.probability) for k, one in inputs.items()}
    values, probability = np.zeros(prod(sizes.values())), np.ones(1)
    for k, one in inputs.items():
        _along(values, sizes, k)[:] += (one.values @ linear[k])[:, None]
        probability = np.outer(probability, one.probability).ravel()
    for (a, b), matrix in couplings.items():
        table = inputs[a].values @ matrix @ inputs[b].values.T
        _along(values, sizes, a, b)[:] += table[:, None, :, None]
    increments = np.zeros(len(values))
    for k, one in inputs.items():
        if one.flux is not None and one.flux.nnz:
            by_state = _along(values, sizes, k).swapaxes(0, 1)
            steps = incremental_frequency(by_state.reshape(sizes[k], -1), one.flux).reshape(by_state.shape)
            others = _along(probability, sizes, k).sum(axis=1, keepdims=True)
            _along(increments, sizes, k)[:] += others * steps.swapaxes(0, 1)
    return merged(values, probability, increments, float(np.abs(values).max()))


def _along(joint: Floats, sizes: dict[int, int], *chosen: int) -> Floats:
    """View joint states with an axis for each chosen input, and one before, between and after them."""
    shape = [1]
    for k, size in sizes.items():
        shape += [size, 1] if k in chosen else [shape.pop() * size]
    return joint.reshape(shape)


def _within_budget(
    inputs: dict[int, FiniteInput], linear: list[Floats], couplings: _Couplings, notes: list[str]
) -> tuple[dict[int, FiniteInput], float]:
    """Merge states of the inputs that matter least until the joint states fit. Also return the largest error."""
    counts = {k: len(one.probability) for k, one in inputs.items()}
    if len(inputs) == 1 or prod(counts.values()) <= _MOST_JOINT_STATES:
        return inputs, 0.0
    gains = {k: _largest_gain(k, inputs, linear, couplings) for k, one in inputs.items() if one.width == 1}
    spreads = {k: gain * np.sqrt(_variance(inputs[k])) for k, gain in gains.items()}
    while prod(counts.values()) > _MOST_JOINT_STATES:
        if not (free := [k for k in gains if counts[k] > 1]):
            names = ", ".join(inputs[k].name for k in inputs if k not in gains)
            raise PfdfError(f"{names}: more than {_MOST_JOINT_STATES:,} joint states would not fit in memory")
        k = min(free, key=lambda k: spreads[k] / counts[k])
        counts[k] = counts[k] * 9 // 10
    result, error = dict(inputs), 0.0
    for k in gains:
        if counts[k] < len(inputs[k].probability):
            result[k], moved = _coarser(inputs[k], counts[k])
            error += gains[k] * moved
            kept = _variance(result[k]) / (_variance(inputs[k]) or 1.0)
            notes.append(
                f"{inputs[k].name}: merged into fewer states, which keep its mean and {kept:.1%} of its variance."
            )
    return result, error


def _variance(one: FiniteInput) -> float:
    return float(one.probability @ (one.values - one.mean)[:, 0] ** 2)


def _largest_gain(k: int, inputs: dict[int, FiniteInput], linear: list[Floats], couplings: _Couplings) -> float:
    """Return the most that the term can change by for each unit of an input's one signal."""
    partners = [(a + b - k, matrix) for (a, b), matrix in couplings.items() if k in (a, b)]
    return float(abs(linear[k][0]) + sum(np.abs(inputs[j].values @ matrix.ravel()).max() for j, matrix in partners))


def _coarser(one: FiniteInput, count: int) -> tuple[FiniteInput, float]:
    """Merge neighbouring states at their mean, and return how far any has moved.

    Equal shares of the cube root of probability give nearly the least squared error, and reach well into the tails.
    """
    order = np.argsort(one.values[:, 0], kind="stable")
    mass = np.cbrt(one.probability[order])
    group = np.empty(len(order), dtype=np.intp)
    group[order] = np.unique(np.floor((np.cumsum(mass) - mass / 2) / mass.sum() * count), return_inverse=True)[1]
    fewer = grouped(one, group)
    return fewer, float(np.abs(fewer.values[group] - one.values).max())


def _distinct(k: int, one: FiniteInput, linear: list[Floats], couplings: _Couplings) -> FiniteInput:
    """Merge the states that a term cannot tell apart, such as all the hours of one wind speed."""
    matrices = [matrix if a == k else matrix.T for (a, b), matrix in couplings.items() if k in (a, b)]
    if not matrices:
        return one
    multiplied = np.hstack(matrices).any(axis=1)
    effects = np.column_stack([one.values @ linear[k], one.values[:, multiplied]])
    _, first, group = np.unique(effects, axis=0, return_index=True, return_inverse=True)
    return replace(grouped(one, group.ravel()), values=one.values[first])
