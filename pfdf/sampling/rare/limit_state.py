"""Decides whether states are in the event, and counts the AC flows that this takes."""

from collections.abc import Callable

import numpy as np

from pfdf._types import Floats
from pfdf.grid.batch import Flows
from pfdf.grid.outputs import Side
from pfdf.inputs.evaluate import Evaluator
from pfdf.sampling.rare.piecewise_linear import PiecewiseLinear

_VOLTAGES_AT_ONCE = 1_000_000


class LimitState:
    """Gives each state its *margin*: how far its output lies past the level. NaN means that it has no solution.

    Attributes
    ----------
    power_flows, unsolved_flows
        All AC flows so far, and those of them that had no solution.
    spent
        The states looked at so far, by the AC flow or by the linear model.
    """

    def __init__(self, evaluator: Evaluator, side: Side, level: float, advance: Callable[[float], object]) -> None:
        self.evaluator, self.level, self.sign = evaluator, level, 1.0 if side == "above" else -1.0
        self.power_flows, self.unsolved_flows, self.spent = 1, 0, 1
        self.at_once = max(_VOLTAGES_AT_ONCE // evaluator.flow.circuit.ybus.nnz, 1)
        self._advance = advance
        self._linear: PiecewiseLinear | None = None

    def use_linear_model(self) -> None:
        """LimitState samples by the piecewise-linear model from now on."""
        self._linear = PiecewiseLinear(self.evaluator)
        self.power_flows += self._linear.power_flows

    def solve(self, signals: Floats) -> tuple[Floats, Flows]:
        """Return the exact margins of at most `at_once` states, and their flows."""
        evaluation = self.evaluator.values(signals)
        self.power_flows += signals.shape[1]
        self.unsolved_flows += int(np.count_nonzero(~evaluation.solved))
        self._spend(signals.shape[1])
        return self.sign * (evaluation.values[0] - self.level), evaluation.flows

    def margins(self, signals: Floats) -> Floats:
        """Return the margins of samples."""
        starts = range(0, signals.shape[1], self.at_once)
        return np.concatenate([np.empty(0), *(self._margins(signals[:, k : k + self.at_once]) for k in starts)])

    def _margins(self, signals: Floats) -> Floats:
        if self._linear is None:
            return self.solve(signals)[0]
        margins = self.sign * (self._linear.values(signals) - self.level)
        beyond = np.isnan(margins)
        self._spend(int(np.count_nonzero(~beyond)))
        if beyond.any():
            margins[beyond] = self.solve(signals[:, beyond])[0]
        return margins

    def _spend(self, count: int) -> None:
        self.spent += count
        self._advance(count)
