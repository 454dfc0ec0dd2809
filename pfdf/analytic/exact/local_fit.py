"""An output near one design point, as a function of a sum of terms and a *residual*, and the tail that follows.

The residual only shifts the level. So with ``S`` the tail of that function, which the convolution gives::

    P = mean over the flows of S(limit - residual)

Every flow counts, whether it violates or not. The mean is right if the residuals have one law all along the sum.
Importance sampling on the same flows needs no such thing, and takes over where they are large.
"""

from math import hypot, sqrt
from typing import NamedTuple

import numpy as np

from pfdf._core import tilted_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.additive import Tilt, sums_in, upper_tail
from pfdf.analytic.exact.ledger import ABSOLUTE_ERROR, ENOUGH_VIOLATIONS, SLIGHT
from pfdf.analytic.exact.space import StateSpace

# The most terms that are fitted one by one, and the flows that each takes. More leave smaller residuals, but noisier.
_MOST_REFITTED, _FLOWS_PER_REFIT = 12, 24
# In the fit and in the mean, a flow counts by a normal kernel of this many standard deviations round the limit. A wider
# one uses the flows better, and lets in more of the residuals far from the limit, which are larger.
_FIT_BANDWIDTH, _MEAN_BANDWIDTH = 1.3, 1.0
# The bias of the mean is taken to be these times the relative variance of its terms, and times the divergence of the
# fit's tilt from the one that was sampled. They were set on six grids. Larger ones turn to importance sampling sooner.
_BIAS_BY_VARIANCE, _BIAS_BY_DIVERGENCE = 0.15, 0.15
# Importance sampling cannot see the states that the sample lacks, so this much of the second always stays.
_UNSEEN_BIAS = 0.1
# The share of a probability that the lattice's blur may put in doubt. Between close atoms the error is thrice that.
_MOST_BLURRED = 0.02
# Plain importance sampling contradicts the fit from this many standard errors, and 5%. Fewer send more to the rounds.
_CONTRADICTING = 3.0
# Where the fit cannot reach the limit, it gives this probability, which the flows that violate can still scale up.
_LEAST_TAIL = 1e-20
# The sum at a level is sought at these multiples of the range that the flows cover.
_WIDELY = np.linspace(-3.5, 3.5, 161)


class Fit(NamedTuple):
    """The ``terms``, their sum in each flow, the parabola that turns that into the output, and what is left over.

    The parabola is in the sum's distance from its ``centre``, and the flows went from ``least`` to ``most`` of that.
    """

    terms: Floats
    sums: Floats
    residuals: Floats
    parabola: list[float]
    centre: float
    least: float
    most: float

    def output(self, sums: Floats) -> Floats:
        """Follow the parabola as far as the flows went, and its tangent beyond."""
        (a, b, c), away = self.parabola, sums - self.centre
        inside = np.minimum(np.maximum(away, self.least), self.most)
        return a + inside * (b + c * inside) + (away - inside) * np.maximum(b + 2 * c * inside, 0.1)

    def sum_at(self, level: float) -> float:
        """Return the sum at which the output comes to a level."""
        sums = self.centre + (self.most - self.least) * _WIDELY
        return float(np.interp(level, np.maximum.accumulate(self.output(sums)), sums))


def fit_flows(space: StateSpace, tilt: Tilt, rows: Ints, values: Floats) -> Fit:
    """Refit the terms of a tilt to the ``values`` that flows gave in some states, and then the parabola."""
    count, centre = len(values), float(values.sum()) / len(values)
    terms, leverage = fastest(kernel.refit)(
        space.starts,
        space.first_signal,
        np.ascontiguousarray(rows.T),
        values,
        terms=tilt.terms,
        chosen=(-tilt.variances).argsort(kind="stable")[: min(count // _FLOWS_PER_REFIT, _MOST_REFITTED)],
        mean=tilt.mean,
        spread=tilt.spread,
        bandwidth=_FIT_BANDWIDTH,
    )
    away = sums_in(terms, rows)
    away -= (mean := away.sum() / count)
    # The sum is kept in the output's own range, so that the terms of two fits can be averaged.
    terms[: space.starts[1]] += centre - mean
    z = away / (spread := sqrt(away @ away / count) + 1e-12)
    a, b, c = fastest(kernel.parabola)(z, values, float(tilt.law @ terms - centre) / spread, _FIT_BANDWIDTH)
    # A flow that the regression has seen has too small a residual.
    residuals = (values - a - z * (b + c * z)) / np.sqrt(np.maximum(1 - leverage, 0.1))
    return Fit(terms, away + centre, residuals, [a, b / spread, c / spread**2], centre, away.min(), away.max())


def tail_of_fit(
    space: StateSpace, fit: Fit, tilt: Tilt, *, level: float, violates: Bools, weights: Floats, moved: float
) -> tuple[Floats, bool]:
    """Return the probability and the frequency above a level, and under them their standard errors.

    Also say whether only exact flows can settle it: the level lies at a jump of the sum's law, or the flows disagree.

    ``tilt`` is that of the fit's terms, and ``moved`` its divergence from the one that was sampled. ``weights`` are the
    flows' true probabilities over those that they were drawn with.
    """
    (sums, tails), order = upper_tail(space, tilt), (-fit.residuals).argsort()
    levels, residuals, own = np.maximum.accumulate(fit.output(sums)), fit.residuals[order], fit.sums[order]
    needed, z = level - residuals, (own - tilt.mean) / (_MEAN_BANDWIDTH * tilt.spread)
    near = np.exp(np.maximum(-0.5 * z * z, -200))
    near /= near.sum()
    each = np.exp([np.interp(needed, levels, tail) for tail in np.log(tails + _LEAST_TAIL)])
    probability, frequency, blurred = (each @ near).tolist()
    at_a_jump = (blurred := blurred / probability) > _MOST_BLURRED and probability > ABSOLUTE_ERROR
    blurred *= 1 + 3 * at_a_jump
    scatter = sqrt(near @ (each[0] / probability - 1) ** 2)
    error = hypot(scatter * sqrt(1.3 * (near @ near)), _BIAS_BY_VARIANCE * scatter**2 + _BIAS_BY_DIVERGENCE * moved)
    # Importance sampling, with the chance that the fit gives each flow as its control variate.
    chance = np.minimum(np.concatenate([[0], near.cumsum()]), 1)[needed.searchsorted(np.interp(own, sums, levels))]
    factor, error = _corrected(error, np.minimum(weights[order] / probability, 1e30), violates[order], chance)
    # The residuals move too. If they are quadratic in the inputs, this is how much they add to the jumps (Rice).
    low, high = np.interp([tilt.mean - tilt.spread / 2, tilt.mean + tilt.spread / 2], sums, levels).tolist()
    roughness = 2 * float(near @ residuals**2)
    roughness /= roughness + (high - low) ** 2 + 1e-24
    figures = factor * probability, factor * frequency * sqrt(1 + min(roughness, 0.5))
    doubts = 0.01 + blurred / 2, 0.03 + blurred + 0.05 * min(scatter, 1) + 0.06 * roughness
    gap = _gap_to_sample(figures[0], weights * violates)
    errors = [one * hypot(error, doubt, _UNSEEN_BIAS * moved, gap) for one, doubt in zip(figures, doubts, strict=True)]
    return np.array([figures, errors]), at_a_jump or gap > 0


def _gap_to_sample(probability: float, terms: Floats) -> float:
    """Return the share by which plain importance sampling, which needs no lattice, contradicts a probability, or 0."""
    if np.count_nonzero(terms) < ENOUGH_VIOLATIONS or probability < SLIGHT:
        return 0.0
    gap = abs(float(terms.mean()) - probability)
    allowed = hypot(_CONTRADICTING * terms.std() / sqrt(len(terms)), 0.05 * probability)
    return gap / probability if gap > allowed else 0.0


def _corrected(error: float, shares: Floats, violates: Bools, chance: Floats) -> tuple[float, float]:
    """Weigh a probability that has a relative ``error`` against importance sampling. Return its factor and its error.

    ``shares`` are the flows' weights over that probability.
    """
    surprises, count = shares * (violates - chance), len(shares)
    correction = float(surprises.sum()) / count
    noise = float(surprises @ surprises + shares**2 @ (chance * (1 - chance))) / (2 * count**2)
    noise += 0.25 / (np.count_nonzero(violates) + 0.1) ** 2
    doubt = max(error**2, correction**2 - 3 * noise, 1e-8)
    factor = max(1 + correction * doubt / (doubt + noise), 0.2)
    return factor, sqrt(doubt * noise / (doubt + noise)) / factor
