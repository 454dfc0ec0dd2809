"""The limit-state function of an event, and the count of the AC flows that it has taken."""

from collections.abc import Callable

import numpy as np

from pfdf._types import Bools, Floats
from pfdf.grid.outputs import Side
from pfdf.grid.points import Flows
from pfdf.operation.evaluate import Evaluator
from pfdf.sampling.rare.piecewise_linear import PiecewiseLinear

# States are solved in blocks of this many admittances: memory against the overhead of a call.
_ENTRIES_AT_ONCE = 1_000_000


class LimitState:
    """Gives each state its *margin*: how far its output lies past the level. NaN means that it has no solution.

    A loading's margin is measured against the branch's fixed rating, so that a rating that moves only moves the level.

    Attributes
    ----------
    sign
        1 if the margin rises with the output, and -1 if it falls.
    complement
        Whether the event has been replaced by its complement, to which the states with no solution belong.
    power_flows, unsolved_flows, hunted_flows
        All AC flows so far, those that had no solution, and those in which a voltage control hunted.
    spent
        The states looked at so far, by the AC flow or by the linear model.
    """

    def __init__(self, evaluator: Evaluator, side: Side, level: float, advance: Callable[[float], object]) -> None:
        self.evaluator, self.level, self.sign = evaluator, level, 1.0 if side == "above" else -1.0
        self.complement = False
        self.power_flows, self.unsolved_flows, self.hunted_flows, self.spent = 1, 0, 0, 1
        self.at_once = max(_ENTRIES_AT_ONCE // evaluator.flow.circuit.ybus.nnz, 1)
        self._advance = advance
        self._linear: PiecewiseLinear | None = None

    def use_linear_model(self) -> None:
        """Take the margins of samples from the piecewise-linear model from now on."""
        self._linear = PiecewiseLinear(self.evaluator)
        self.power_flows += self._linear.power_flows

    def use_complement(self) -> None:
        """From now on, the event is that the output has not reached the level."""
        self.complement, self.sign = True, -self.sign
        self.level = float(np.nextafter(self.level, self.sign * np.inf))

    def inside(self, margins: Floats) -> Bools:
        """Tell which states are in the event."""
        return ~(margins < 0) if self.complement else margins >= 0

    def rating_factor(self, signals: Floats) -> Floats:
        """Return the factor on the rating behind a loading, and 1 for any other output."""
        outputs, model = self.evaluator.outputs, self.evaluator.model
        factor = model.rating_factor(signals, outputs.positions) if outputs.kinds[0] == "loading" else None
        return np.ones(signals.shape[1]) if factor is None else factor[0]

    def solve(self, signals: Floats) -> tuple[Floats, Flows]:
        """Return the exact margins of at most `at_once` states, and their flows."""
        evaluation = self.evaluator.values(signals)
        self.power_flows += signals.shape[1]
        self.unsolved_flows += int(np.count_nonzero(~evaluation.solved))
        self.hunted_flows += int(np.count_nonzero(evaluation.flows.hunted))
        self._spend(signals.shape[1])
        return self.sign * (evaluation.values[0] - self.level) * self.rating_factor(signals), evaluation.flows

    def margins(self, signals: Floats) -> Floats:
        """Return the margins of any number of states, by the linear model if it is in use."""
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
