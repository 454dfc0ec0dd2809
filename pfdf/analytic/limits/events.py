"""The events to measure: that a limit is violated, or that the AC equations have no solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.outputs import Limit
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.evaluate import Evaluation

# The rows of a table of figures. The excess is the mean of the margin over all time, counted while the event lasts.
# The rated excess is the same with the factor on the rating in force.
PROBABILITY, FREQUENCY, EXCESS, RATED_EXCESS = range(4)
FIGURES = 4
# A state with no solution has no margin. Where it counts, it is taken to lie just inside: this share of the way from
# the usual states. A search that starts there then keeps to states like it.
_JUST_INSIDE = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class Events:
    """Each event happens where its *margin*, ``sign * output - level``, is 0 or more. The evaluator gives the outputs.

    Attributes
    ----------
    if_unsolved
        The margin of a state with no AC solution.
    """

    evaluator: CompiledEvaluator
    sign: Floats
    level: Floats
    if_unsolved: Floats

    @classmethod
    def of_limits(cls, evaluator: CompiledEvaluator, limits: Sequence[Limit]) -> "Events":
        """Return the violation of each limit, and last the lack of a solution."""
        place = {name: k for k, name in enumerate(evaluator.outputs.names)}
        rows = np.array([*(place[limit.output] for limit in limits), 0])
        sign = np.array([1.0 if limit.side == "above" else -1.0 for limit in limits])
        return cls(
            evaluator=evaluator.of(evaluator.outputs.take(rows)),
            sign=np.append(sign, 0.0),
            level=np.append(sign * [limit.threshold for limit in limits], 1.0),
            if_unsolved=np.append(np.full(len(limits), -np.inf), _JUST_INSIDE),
        )

    def __len__(self) -> int:
        return len(self.sign)

    def take(self, chosen: Ints) -> "Events":
        return Events(
            evaluator=self.evaluator.of(self.evaluator.outputs.take(chosen)),
            sign=self.sign[chosen],
            level=self.level[chosen],
            if_unsolved=self.if_unsolved[chosen],
        )

    def turned(self, opposite: Bools, usual_margin: Floats) -> "Events":
        """Replace some events by their ``opposite``, and scale the margins of unsolved states to the usual ones."""
        counts = (self.if_unsolved > 0) != opposite
        size = np.abs(usual_margin) + 1e-9
        way = np.where(opposite, -1.0, 1.0)
        if_unsolved = np.where(counts, _JUST_INSIDE, -1.0) * size
        return replace(self, sign=way * self.sign, level=way * self.level, if_unsolved=if_unsolved)

    def margins(self, found: Evaluation) -> Floats:
        """Return events by states."""
        margins = found.values * self.sign[:, None]
        margins -= self.level[:, None]
        margins[:, ~found.solved] = self.if_unsolved[:, None]
        return margins

    def rating_factors(self, signals: Floats, event: Ints, state: Ints) -> Floats:
        """Return the factor on the rating in force for pairs of an event and a state: 1 but for a moving rating."""
        model, outputs = self.evaluator.model, self.evaluator.outputs
        factors = np.ones(len(event))
        if model.ratings.rules and len(rated := np.flatnonzero(outputs.kinds[event] == "loading")):
            branches, place = np.unique(outputs.positions[event[rated]], return_inverse=True)
            if (table := model.rating_factor(signals, branches)) is not None:
                factors[rated] = table[place, state[rated]]
        return factors
