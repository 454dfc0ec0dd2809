"""The rating in force while a branch is overloaded, where ratings move."""

import numpy as np

from pfdf._types import Floats
from pfdf.grid.outputs import Outputs
from pfdf.operation.model import Model


class RatingsInForce:
    """Adds up the excess of each loading over its limit, plain and times the factor on its rating."""

    def __init__(self, model: Model, outputs: Outputs) -> None:
        row = {name: k for k, name in enumerate(outputs.names)}
        limits = [one for one in model.limits if one.side == "above" and one.output.startswith("loading:")]
        limits = [one for one in limits if one.output in row] if model.ratings.rules else []
        self._model = model
        self._names = [one.output for one in limits]
        self._rows = np.array([row[name] for name in self._names], dtype=np.intp)
        self._branches = outputs.positions[self._rows]
        self._thresholds = np.array([one.threshold for one in limits])

    def __len__(self) -> int:
        return len(self._rows)

    def sums(self, signals: Floats, values: Floats, weight: Floats) -> Floats:
        """Return both sums by limits, for weighted states and the values of all outputs there."""
        excess = np.fmax(values[self._rows] - self._thresholds[:, None], 0)
        factor = self._model.rating_factor(signals, self._branches)
        return np.array([excess @ weight, (excess if factor is None else excess * factor) @ weight])

    def factors(self, sums: Floats) -> dict[str, float]:
        """Return the mean factor of each loading that has an excess."""
        return {name: rated / plain for name, plain, rated in zip(self._names, *sums.tolist(), strict=True) if plain}
