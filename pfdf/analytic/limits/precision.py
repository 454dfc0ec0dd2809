"""How precisely an event is to be measured, and how much more work that takes."""

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.limits.events import EXCESS, FIGURES, FREQUENCY, PROBABILITY

# One second a year. Nothing looks for a probability under this, and no error is stated as less.
NEGLIGIBLE = 3e-8
# Errors are standard errors, so a row is trusted when a quarter of its figure is well beyond one of them.
TRUSTED_ERROR = 0.15
# The target of a probability's standard error at an effort of 1. The work goes as its inverse square.
_TARGET = 0.03
# Once an event has had the usual flows, its target grows with their fourth root, up to this factor. Otherwise one event
# in ten would take most of a study's time.
_USUAL_FLOWS, _MOST_EASED = 1000, 1.5
# The targets of the probability, the frequency and the excess, as multiples of that.
ALLOWANCE = np.array([1.0, 2.0, 3.0])
# A standard error is believed once it rests on this many violations.
ENOUGH_VIOLATIONS = 40
# A round gives an event between these multiples of the flows that it has had. More would save rounds, and stake too
# much on a noisy estimate of the error and on laws that are still being learnt.
_LEAST_GROWTH, _MOST_GROWTH = 0.5, 3.0
_FIRST_FLOWS = 100
# When flows are short, an event's claim on them grows with this power of its probability, up to so common a one.
_CLAIM_POWER, _COMMON = 0.7, 1e-2


def target_error(probability: Floats, effort: float, samples: Floats | float) -> Floats:
    """Return the relative standard error at which probabilities count as settled, after so many usual samples."""
    eased = np.clip((samples / effort) ** 0.25, 1, _MOST_EASED)
    return np.maximum(_TARGET * eased / np.sqrt(effort), NEGLIGIBLE / np.maximum(probability, NEGLIGIBLE))


def is_precise(figures: Floats, errors: Floats) -> Bools:
    """Say of a probability, and of its frequency, whether it has the error that the rounds would aim at."""
    return (figures > 0) & (errors <= _TARGET * ALLOWANCE[:2] * figures)


class Estimates:
    """The figures of some events over all rounds, which add to those that are ``known`` exactly.

    A round counts by the square of its *size* for an event, since the later, larger ones have the better laws. To weigh
    them by their variances would favour those that have missed a rare, heavy state.

    Attributes
    ----------
    flows, violations
        The flows that each event has had for its own failure modes, and the violations that have been found of it.
    uncovered
        The weight of a known violation that the last round was not likely to draw.
    """

    def __init__(self, known: Floats) -> None:
        self._known = known
        count = known.shape[1]
        self._sums, self._variances = np.zeros((2, FIGURES, count))
        self._weight, self.flows, self.violations, self.uncovered = np.zeros((4, count))

    def add(self, events: Ints, size: Floats, figures: Floats, variances: Floats) -> None:
        weight = size**2
        self._weight[events] += weight
        self._sums[:, events] += weight * figures
        self._variances[:, events] += weight**2 * variances

    @property
    def sampled(self) -> Floats:
        """The part of each figure that the rounds have measured."""
        return self._sums.clip(0) / np.maximum(self._weight, 1e-100)

    @property
    def figures(self) -> Floats:
        return self._known + self.sampled

    @property
    def errors(self) -> Floats:
        errors = np.sqrt(self._variances) / np.maximum(self._weight, 1e-100)
        errors[PROBABILITY] = np.hypot(errors[PROBABILITY], self.uncovered)
        return errors

    def shortfalls(self, effort: float) -> Floats:
        """Return the errors of probability, frequency and excess over their targets."""
        figures = self.figures[: EXCESS + 1]
        # A stay of over a year counts as one year.
        figures[FREQUENCY] = np.maximum(figures[FREQUENCY], 1e-4 * figures[PROBABILITY])
        allowed = ALLOWANCE[:, None] * target_error(figures[PROBABILITY], effort, self.flows / _USUAL_FLOWS) * figures
        return self.errors[: EXCESS + 1] / np.maximum(allowed, 1e-100)

    def need(self, effort: float, searching: Bools) -> Floats:
        """Return the flows that each event still needs. Those ``searching`` need some, whatever their error."""
        shortfall = self.shortfalls(effort).max(axis=0)
        growth = np.where(shortfall > 1, np.maximum(shortfall**2 - 1, _LEAST_GROWTH), 0)
        unproven = (self.violations < ENOUGH_VIOLATIONS) & (self.sampled[PROBABILITY] > NEGLIGIBLE / 10)
        return np.maximum(
            self.flows * growth, np.maximum(self.flows * _LEAST_GROWTH, _FIRST_FLOWS) * (unproven | searching)
        )

    def next_flows(self, need: Floats, probability: Floats, flows: float) -> Floats:
        """Share out at most so many flows. If they are short, the likelier events keep more.

        An event's claim is the root of its need, which makes the sum of the variances least (Neyman's allocation).
        """
        most = np.minimum(need, np.maximum(_MOST_GROWTH * self.flows, _FIRST_FLOWS))
        if most.sum() <= flows:
            return most
        claim = np.sqrt(need) * np.clip(probability, NEGLIGIBLE, _COMMON) ** _CLAIM_POWER
        factor = 0.0
        for _ in range(10):
            given = np.minimum(most, factor * claim)
            factor += (flows - given.sum()) / claim[given < most].sum()
        return np.minimum(most, factor * claim)
