"""The states that point to failure modes which are not covered yet."""

from dataclasses import dataclass, replace

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.limits.groups import best_of_each, renumbered
from pfdf.analytic.states.mixture import Mixture
from pfdf.analytic.states.space import States, joined


@dataclass(frozen=True, eq=False)
class Leads:
    """Pairs of an event and one of the ``states``, which many events may share.

    The ``score`` is a violation's importance, or else the negative margin.
    """

    event: Ints
    score: Floats
    state: Ints
    states: States

    @classmethod
    def among(cls, event: Ints, score: Floats, state: Ints, states: States) -> "Leads":
        """Keep only the states that have a lead."""
        used, place = renumbered(state)
        return cls(event, score, place, states[used])

    def take(self, chosen: Ints | Bools) -> "Leads":
        return Leads.among(self.event[chosen], self.score[chosen], self.state[chosen], self.states)

    @classmethod
    def join(cls, parts: list["Leads"]) -> "Leads":
        firsts = np.cumsum([0, *(one.states.shape[0] for one in parts)])
        return cls(
            np.concatenate([one.event for one in parts]),
            np.concatenate([one.score for one in parts]),
            np.concatenate([one.state + first for one, first in zip(parts, firsts, strict=False)]),
            joined([one.states for one in parts]),
        )

    def best(self) -> "Leads":
        """Keep each event's lead of the greatest score, in the order of the events."""
        return self.take(best_of_each(self.event, self.score))

    def weighed_by(self, mixture: Mixture) -> "Leads":
        """Lower the scores of earlier violations to their weights in a mixture, which are small if it covers them."""
        return replace(self, score=np.minimum(self.score, mixture.weights(self.states)[self.state]))
