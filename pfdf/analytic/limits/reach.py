"""Which events are within reach, and how likely the others can still be, from one widened sample of exact flows."""

import numpy as np
from scipy.special import ndtr

from pfdf._types import Bools, Floats
from pfdf.analytic.limits.events import Events
from pfdf.analytic.limits.precision import NEGLIGIBLE
from pfdf.analytic.limits.widening import SHARES, WIDENINGS, widened_laws
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.flows import FlowWorkers
from pfdf.analytic.states.mixture import Mixture
from pfdf.analytic.states.space import States

# An event is within reach if a state has come this share of the way to it from the median. A smaller share costs
# searches that find nothing. Limits at 3e-8 on the sums of bounded inputs come to 0.8.
_NEAR = 0.7


class WidenedSample:
    """About ``count`` states from the widened laws, and every event's margin in each.

    Attributes
    ----------
    opposite, events
        Which of the given events hold most of the time, and the events with those turned into their rarer opposites.
    laws, states, weight
        The laws by cells, the states, and the probability that each stands for.
    margins : events by states
    nearness
        How far the nearest state has come toward each event: 0 at the median, and 1 at the event.
    """

    def __init__(self, cells: Cells, events: Events, workers: FlowWorkers, count: int) -> None:
        self.cells = cells
        self.laws = widened_laws(cells)
        self._counts = np.ceil(count * SHARES).astype(np.intp)
        mixture = Mixture(cells, self.laws, self._counts)
        self.states = mixture.draw(mixture.law_of(np.arange(self._counts.sum())), np.random.default_rng(2))
        self.weight = mixture.weights(self.states)
        parts = [
            (events.margins(found).astype(np.float32), found.solved)
            for found in workers.solve(cells.space, events.evaluator, self.states)
        ]
        self.margins = np.hstack([margins for margins, _ in parts])
        solved = np.concatenate([solved for _, solved in parts])
        plain = self.margins[:, : self._counts[0]]
        self.opposite = (plain >= 0).mean(axis=1) > 0.5
        usual = np.median(plain[:, solved[: self._counts[0]]], axis=1) if solved[: self._counts[0]].any() else 1.0
        self.events = events.turned(self.opposite, usual + np.zeros(len(events)))
        self.margins[self.opposite] *= -1
        self.margins[:, ~solved] = self.events.if_unsolved[:, None]
        self.nearness = 1 + self.margins.max(axis=1) / (np.abs(usual) + 1e-30)

    @property
    def within_reach(self) -> Bools:
        return self.nearness >= _NEAR

    def likeliest(self, event: int, count: int) -> States:
        """Return up to so many states in which an event happens: those of most weight."""
        inside = np.flatnonzero(self.margins[event] >= 0)
        return self.states[inside[np.argsort(-self.weight[inside], kind="stable")[:count]]]

    def contradicts(self, event: int, probability: float) -> bool:
        """Say whether this sample shows an event to be likelier than that, by three of its standard errors.

        Among many inputs a few states have nearly all the weight, so it cannot show that one is less likely.
        """
        weight = self.weight[self.margins[event] >= 0]
        return bool(weight.sum() - 3 * np.linalg.norm(weight) > probability + NEGLIGIBLE)

    def bound(self, more_counts: Floats) -> float:
        """Return the probability of the likeliest event that this sample, with more from each law, could well miss.

        Such an event needs up to three outages, or five in a storm, and the background beyond some normal score ``z``.
        A law of width ``s`` gets there with the probability ``Phi(-z / s)``. The event counts as missed if it is drawn
        less than once.
        """
        cells, counts = self.cells, self._counts + more_counts
        rare = np.flatnonzero((cells.owner >= cells.space.background) & ~cells.usual)
        rare = rare[np.argsort(-cells.probability[rare], kind="stable")]
        scores = np.append(-np.inf, np.linspace(-2, 7, 46))
        tails = ndtr(-scores / np.array([one.width for one in WIDENINGS])[:, None])
        bound = NEGLIGIBLE
        for size in range(min(len(rare), 5 if cells.storms else 3) + 1):
            sets = np.lib.stride_tricks.sliding_window_view(rare, size)
            missed = (counts * cells.all_out(self.laws, sets).T) @ tails < 1
            true = cells.all_out(cells.probability[None], sets)[0]
            bound = max(bound, float((np.outer(true, ndtr(-scores)) * missed).max()))
        return bound
