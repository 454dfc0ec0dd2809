"""The states that point to failure modes which are not covered yet."""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.limits.groups import best_of_each
from pfdf.analytic.states.mixture import Mixture
from pfdf.analytic.states.space import States, joined


@dataclass(frozen=True, eq=False)
class Leads:
    """Pairs of an event and a state. The ``score`` is a violation's importance, or else the negative margin."""

    event: Ints
    score: Floats
    states: States

    def take(self, chosen: Ints | Bools) -> "Leads":
        at = np.arange(len(self.event))[chosen]
        return Leads(self.event[at], self.score[at], self.states[at])

    @classmethod
    def join(cls, parts: list["Leads"]) -> "Leads":
        event, score = np.concatenate([one.event for one in parts]), np.concatenate([one.score for one in parts])
        return cls(event, score, joined([one.states for one in parts]))

    def best(self) -> "Leads":
        """Keep each event's lead of the greatest score, in the order of the events."""
        return self.take(best_of_each(self.event, self.score))

    def weighed_by(self, mixture: Mixture) -> "Leads":
        """Lower the scores of earlier violations to their weights in a mixture, which are small if it covers them."""
        return Leads(self.event, np.minimum(self.score, mixture.weights(self.states)), self.states)
