"""What the rounds have found of each event, and how much more work each needs."""

import numpy as np

from pfdf._types import Floats, Ints

# The standard error at which a probability is settled, at an effort of 1: a share of it, which grows below 1e-4 to 5%
# at 1e-6, or else one second a year. The work goes as the inverse square.
_RELATIVE_ERROR, _DEEP, _GROWTH_WITH_DEPTH, ABSOLUTE_ERROR = 0.03, 1e-4, 0.11, 3e-8
# Errors are standard errors, so a row is trusted when a quarter of its figure is well beyond one of them.
TRUSTED_ERROR = 0.15
# When work is short, an event that would end between these multiples of that error gets more. Rougher ones lose little.
_NEAR_TRUST = 0.8, 1.4
MOST_ROUNDS = 8
# The first round only aims the others, so it counts for little. A later one gives an event at most this many times
# the work that it has had: more would save rounds, and trust a noisy estimate of the error with too much.
FIRST_ROUND_WEIGHT, _MOST_GROWTH = 0.2, 5.0
# An error estimate is believed once it rests on this many violations.
ENOUGH_VIOLATIONS = 40
# An event of under ten seconds a year is given up after this work if it shows few violations, or after ten times that.
SLIGHT, _LONGEST_SEARCH = 10 * ABSOLUTE_ERROR, 1000
# A round is dropped once one as large has this many times less variance for its work: the proposal has outgrown it.
_OUTGROWN = 6.0


def allowed_share(probability: Floats, effort: float) -> Floats:
    """Return the relative standard error at which probabilities count as settled."""
    probability = np.maximum(probability, ABSOLUTE_ERROR)
    share = _RELATIVE_ERROR * np.maximum(_DEEP / probability, 1) ** _GROWTH_WITH_DEPTH / np.sqrt(effort)
    return np.maximum(share, ABSOLUTE_ERROR / probability)


class Ledger:
    """The rounds' estimates. ``expected`` is roughly each event's probability beforehand.

    Attributes
    ----------
    estimate, error
        Probability and frequency by events, over all rounds, and their standard errors.
    spent, violations
        The work that each event has had, and the violations that exact flows have shown.
    """

    def __init__(self, expected: Floats, frequency_allowance: float) -> None:
        self._expected, self._allowance, count = expected, frequency_allowance, len(expected)
        self._work, (self._estimates, self._variances) = (
            np.zeros((MOST_ROUNDS, count)),
            np.zeros((2, MOST_ROUNDS, 2, count)),
        )
        (self.estimate, self.error), (self.spent, self.violations) = np.zeros((2, 2, count)), np.zeros((2, count))

    def add(self, number: int, events: Ints, work: Floats, estimate: Floats, variance: Floats) -> None:
        """Weigh a round in by its work. Weights by variance would favour the rounds that missed a rare, heavy state."""
        self._work[number, events] = work
        self._estimates[number][:, events], self._variances[number][:, events] = estimate, variance
        weight, noise, self.spent = self._work.copy(), self._variances * self._work[:, None], self._work.sum(axis=0)
        weight[0] *= FIRST_ROUND_WEIGHT
        for later in range(1, number + 1):
            able = (self._work[later] > 0.7 * self._work[:later]) & (self._estimates[later, 0] > 0)
            weight[:later] *= ~(able & (noise[:later] > _OUTGROWN * noise[later]).any(axis=1))
        # Until a flow has shown a violation, what is left of the guess is noise.
        shares = (weight * (self.violations > 0) / np.maximum(weight.sum(axis=0), 1e-300))[:, None]
        self.estimate = (shares * self._estimates).sum(axis=0).clip(0)
        self.error = np.sqrt((shares**2 * self._variances).sum(axis=0))

    @property
    def probability(self) -> Floats:
        """The best figure so far for each event, but no less than its error or the least that matters."""
        found = np.maximum(self.estimate[0], self.error[0])
        return np.maximum(np.maximum(found, self._expected * (self.violations == 0)), ABSOLUTE_ERROR)

    def relative(self, errors: Floats) -> Floats:
        """Return errors as shares, the frequency's over its allowance. A stay of over a year counts as one year."""
        probability = self.probability
        return errors / [probability, self._allowance * np.maximum(self.estimate[1], 1e-4 * probability)]

    def need(self, effort: float) -> Floats:
        """Return the work that each event still needs."""
        excess = self.relative(self.error).max(axis=0) / allowed_share(self.probability, effort)
        matters = self.probability > SLIGHT
        growth = np.clip(1.15 * excess**2 - 1, 0.4, _MOST_GROWTH) * (excess > 1)
        growth *= matters | (self.spent < 10 * _LONGEST_SEARCH)
        unproven = (self.violations < ENOUGH_VIOLATIONS) & (matters | (self.spent < _LONGEST_SEARCH))
        return self.spent * np.maximum(growth, 2.0 * unproven)

    def rationed(self, need: Floats, work: float) -> Floats:
        """Cut the needs down to the work at hand. The likelier events keep more, and so do those close to trust."""
        if need.sum() <= work:
            return need
        claim = np.sqrt(need) * self.probability**0.33
        worst = (self.relative(self.error) * [[1], [self._allowance]]).max(axis=0)
        then = worst * np.sqrt(self.spent / (self.spent + _shared_out(work, claim, need) + 1e-9)) / TRUSTED_ERROR
        return _shared_out(work, claim * np.where((then > _NEAR_TRUST[0]) & (then < _NEAR_TRUST[1]), 3, 1), need)


def _shared_out(work: float, claim: Floats, need: Floats) -> Floats:
    """Share work in proportion to the claims, but give nobody more than its need."""
    factor = 0.0
    for _ in range(10):
        given = np.minimum(need, factor * claim)
        factor += (work - given.sum()) / claim[given < need].sum()
    return np.minimum(need, factor * claim)
