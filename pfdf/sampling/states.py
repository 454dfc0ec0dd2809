"""The states of a model's finite inputs: drawing them, and reading their signals."""

from collections.abc import Iterable, Sequence

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.operation.model import Model
from pfdf.processes.inputs import FiniteInput


class StateTable:
    """The finite inputs of a model, or some of them, arranged to turn many states into signals at once.

    Attributes
    ----------
    inputs
        The finite inputs, in the model's order.
    rows
        The model's signals that they own.
    ladders
        For each input, its states in order of size, and the cumulative probability between them.
    """

    def __init__(self, model: Model, chosen: Iterable[int] | None = None) -> None:
        numbers = range(len(model.inputs)) if chosen is None else chosen
        finite = {k: one for k in numbers if isinstance(one := model.inputs[k], FiniteInput)}
        self.inputs: Sequence[FiniteInput] = list(finite.values())
        self.rows = np.array([row for k in finite for row in range(*model.starts[k : k + 2])], dtype=np.intp)
        self._owner = np.repeat(np.arange(len(finite)), [one.width for one in self.inputs])
        tables = {id(one.values): one.values for one in self.inputs}
        first = dict(zip(tables, np.cumsum([0, *(table.size for table in tables.values())]), strict=False))
        self._values = np.concatenate([np.empty(0), *(table.T.ravel() for table in tables.values())])
        self._first = np.array(
            [first[id(one.values)] + k * len(one.values) for one in self.inputs for k in range(one.width)],
            dtype=np.intp,
        )
        ladders = {_law(one): _ladder(one) for one in {_law(one): one for one in self.inputs}.values()}
        self.ladders = [ladders[_law(one)] for one in self.inputs]

    def signals(self, states: Ints) -> Floats:
        """Map states (inputs by samples) to the signals in `rows` (signals by samples)."""
        return self._values[self._first[:, None] + states[self._owner]]

    def quantiles(self, shares: Floats) -> Ints:
        """Map numbers between 0 and 1 (inputs by samples) to states with the stationary law (Xia et al., eq. 1)."""
        states = np.empty(shares.shape, dtype=np.intp)
        for k, (order, rungs) in enumerate(self.ladders):
            states[k] = order[rungs.searchsorted(shares[k], side="right")]
        return states


def _law(one: FiniteInput) -> tuple[int, int]:
    return id(one.values), id(one.probability)


def _ladder(one: FiniteInput) -> tuple[Ints, Floats]:
    """Order the states by size, so that strata of probability are strata of the signals too."""
    order = np.argsort(one.values.sum(axis=1), kind="stable")
    return order, np.cumsum(one.probability[order])[:-1]
