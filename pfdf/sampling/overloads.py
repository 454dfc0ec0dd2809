"""The rating in force while a branch is overloaded, which turns an excess in percent into energy."""

import numpy as np

from pfdf._types import Floats
from pfdf.grid.outputs import Outputs
from pfdf.operation.model import Model


class Overloads:
    """The loadings among some outputs that have an upper limit and a rating that moves."""

    def __init__(self, model: Model, outputs: Outputs) -> None:
        levels = {limit.output: limit.threshold for limit in model.limits if limit.side == "above"}
        moving = np.isin(outputs.positions, [row for rule in model.ratings.rules for row in rule.rows])
        limited = np.array([name in levels for name in outputs.names])
        self._model = model
        self._rows = np.flatnonzero((outputs.kinds == "loading") & moving & limited)
        self._outputs = outputs.take(self._rows)
        self._levels = np.array([levels[name] for name in self._outputs.names])

    def sums(self, signals: Floats, values: Floats, weights: Floats) -> Floats:
        """Add up each loading's excess over some states, and the same times the factor on its rating: 2 by loadings."""
        factor = self._model.rating_factor(signals, self._outputs.positions)
        if factor is None:
            return np.zeros((2, len(self._rows)))
        excess = np.fmax(values[self._rows] - self._levels[:, None], 0)
        return np.array([excess @ weights, (excess * factor) @ weights])

    def mean_factors(self, sums: Floats) -> dict[str, float]:
        """Return the factor on each rating that was passed, weighted by the excess."""
        columns = zip(self._outputs.names, *sums.tolist(), strict=True)
        return {name: rated / excess for name, excess, rated in columns if excess > 0}
