"""The truth about a small study, from a flow in every one of its joint states."""

from math import prod

import numpy as np
from scipy.special import ndtr
from storm_chains import with_series

from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.outputs.names import outputs_of
from pfdf.operation.store_replay import with_stores_in_series
from pfdf.processes.inputs import FiniteInput

# A distribution is enumerated at this many normal scores, so that a tail at 1e-6 is within 3%.
SCORES = np.linspace(-6.5, 6.5, 1001)


class Truth:
    """Every joint state of a study: its probability, and the outputs there, which are NaN with no AC solution."""

    def __init__(self, study, kinds):
        model = with_stores_in_series(study._model, "the truth")
        self._inputs, order = _independent_inputs(model)
        self._shape = [len(one.probability) for one in self._inputs]
        states = np.indices(self._shape).reshape(len(self._shape), -1)
        self.probability = prod(one.probability[own] for one, own in zip(self._inputs, states, strict=True))
        signals = np.vstack([one.values[own].T for one, own in zip(self._inputs, states, strict=True)])[order]
        evaluator = CompiledEvaluator(model, outputs_of(model, kinds))
        runs = np.array_split(signals, signals.shape[1] // 5000 + 1, axis=1)
        values = np.hstack([evaluator.values(run).values for run in runs])
        self.values = dict(zip(evaluator.outputs.names, values, strict=True))
        self.unsolved = np.isnan(values[0])
        self._rating_factor = lambda label: model.rating_factor(signals, np.array([int(label) - 1]))
        self._timed = not model.why_timeless

    def frequency(self, inside):
        """Return the rate of leaving a set of states, as the sum over the transitions of each input."""
        if not self._timed:
            return np.nan
        total = 0.0
        for axis, one in enumerate(self._inputs):
            own, weight = (
                np.moveaxis(part.reshape(self._shape), axis, 0).reshape(self._shape[axis], -1)
                for part in (inside, self.probability)
            )
            leaving = (one.flux + one.flux.T) @ (1.0 * ~own) / 2
            total += (own * leaving).sum(axis=0) @ weight.sum(axis=0)
        return total

    def row(self, output, side, limit):
        """Return the columns of `Result.violations` that can be scored."""
        if output == "unsolved:system":
            inside = self.unsolved
            excess = np.nan * inside
        else:
            excess = (self.values[output] - limit) * (1 if side == "above" else -1) - 1e-6
            inside = excess >= 0
        probability = self.probability @ inside
        excess = np.where(inside, self.probability * excess, 0.0)
        factor = self._rating_factor(output.partition(":")[2]) if output.startswith("loading") else np.nan
        return {
            "true": probability,
            "true_events": 8760 * self.frequency(inside),
            "true_excess": excess.sum() / (probability or np.inf),
            "true_mwh": 8760 * (excess * (1.0 if factor is None else factor)).sum(),
        }

    def level(self, output, side, tail):
        """Return a level with about this tail, or None if the flows' tolerance or the scores leave that in doubt."""
        sign = 1 if side == "above" else -1
        values = np.nan_to_num(sign * self.values[output], nan=-np.inf)
        order = np.argsort(-values)
        falling, above = values[order], self.probability[order].cumsum()
        last = falling[np.searchsorted(above, tail).clip(max=len(above) - 1)]
        tolerance = 2e-5 if output.startswith("vm") else 2e-3
        lower = falling[falling < last - 1e-9]
        if not len(lower) or not np.isfinite(lower[0]):
            return None
        level = (last + lower[0]) / 2
        blurred = self.probability @ (np.abs(values - level) < tolerance)
        inside = self.probability * (values > level)
        return sign * level if blurred < 0.02 * inside.sum() and self._resolves(inside) else None

    def _resolves(self, probability):
        """Say whether the scores of a distribution are fine enough for a set: none holds a tenth of it."""
        by_input = probability.reshape(self._shape)
        for axis in np.flatnonzero(np.equal(self._shape, len(SCORES))):
            if np.moveaxis(by_input, axis, 0).reshape(len(SCORES), -1).sum(axis=1).max() > 0.1 * probability.sum():
                return False
        return True


def _independent_inputs(model):
    """Return the inputs, with the series and its storms as one, and where each of the model's signals is in them."""
    inputs, numbers = [_tabulated(one) for one in model.inputs], list(range(len(model.inputs)))
    if model.storms:
        stormy = model.storms.inputs.tolist()
        calm = [k for k in numbers[1:] if k not in stormy]
        inputs = [with_series(model.series, [inputs[k].storm for k in stormy]), *(inputs[k] for k in calm)]
        numbers = [0, *stormy, *calm]
    return inputs, np.argsort(np.concatenate([np.arange(*model.starts[k : k + 2]) for k in numbers]))


def _tabulated(one):
    if isinstance(one, FiniteInput):
        return one
    edges = (SCORES[1:] + SCORES[:-1]) / 2
    return FiniteInput(one.name, one.signals(SCORES[None]).T, np.diff(ndtr(edges), prepend=0, append=1), None)
