"""An output near one design point, as a function of a sum of terms and a *residual*, and the tail that follows.

The residual only shifts the level. So with ``S`` the tail of that function, which the convolution gives::

    P = mean over the flows of S(limit - residual)

Every flow counts, whether it violates or not. The mean is right if the residuals have one law all along the sum.
Importance sampling on the same flows needs no such thing, and takes over where they are large.
"""

from dataclasses import dataclass

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.additive import Tilt, sums_in, upper_tail
from pfdf.analytic.exact.ledger import ABSOLUTE_ERROR
from pfdf.analytic.exact.space import StateSpace

# The most terms that are fitted one by one, and the flows that each takes. More leave smaller residuals, but noisier.
_MOST_REFITTED, _FLOWS_PER_REFIT = 12, 24
# A regression on more flows than this would cost time and gain little.
_MOST_REGRESSED = 1200
# In the fit and in the mean, a flow counts by a normal kernel of this many standard deviations round the limit. A wider
# one uses the flows better, and lets in more of the residuals far from the limit, which are larger.
_FIT_BANDWIDTH, _MEAN_BANDWIDTH = 1.3, 1.0
# The bias of the mean is taken to be these times the relative variance of its terms, and times the divergence of the
# fit's tilt from the one that was sampled. They were set on six grids. Larger ones turn to importance sampling sooner.
_BIAS_BY_VARIANCE, _BIAS_BY_DIVERGENCE = 0.15, 0.15
# The share of a probability that the lattice's blur may put in doubt.
_MOST_BLURRED = 0.03


@dataclass(frozen=True, eq=False)
class Fit:
    """The ``terms``, their sum in each flow, the parabola that turns that into the output, and what is left over."""

    terms: Floats
    sums: Floats
    parabola: Floats
    residuals: Floats

    def output(self, sums: Floats) -> Floats:
        """Follow the parabola as far as the flows went, and its tangent beyond."""
        (a, b, c), centre = self.parabola, self.sums.mean()
        inside = sums.clip(self.sums.min(), self.sums.max()) - centre
        return a + inside * (b + c * inside) + (sums - centre - inside) * np.maximum(b + 2 * c * inside, 0.1)

    def sum_at(self, level: float) -> float:
        """Return the sum at which the output comes to a level."""
        sums = self.sums.mean() + self.sums.std() * np.linspace(-20, 20, 161)
        return float(np.interp(level, np.maximum.accumulate(self.output(sums)), sums))


def fit_flows(space: StateSpace, tilt: Tilt, rows: Ints, values: Floats) -> Fit:
    """Refit the terms of a tilt to the ``values`` that flows gave in some states, and then the parabola."""
    some = slice(None, None, len(values) // _MOST_REGRESSED + 1)
    (terms, leverage), shrunk = _regressed(space, tilt, rows[some], values[some]), np.ones(len(values))
    # A flow that the regression has seen has too small a residual.
    shrunk[some] = np.sqrt(np.maximum(1 - leverage, 0.1))
    sums = sums_in(terms, rows)
    # The sum is kept in the output's own range, so that the terms of two fits can be averaged.
    terms[: space.starts[1]] += (shift := values.mean() - sums.mean())
    spread = sums.std() + 1e-12
    z = (sums - sums.mean()) / spread
    powers = np.array([np.ones(len(z)), z, z * z])
    weighted = powers * len(z) * _kernel((sums + shift - tilt.law @ terms) / (_FIT_BANDWIDTH * spread))
    parabola = np.linalg.solve(weighted @ powers.T + 1e-9 * np.eye(3), weighted @ values)
    return Fit(terms, sums + shift, parabola / spread ** np.arange(3), (values - parabola @ powers) / shrunk)


def _regressed(space: StateSpace, tilt: Tilt, rows: Ints, values: Floats) -> tuple[Floats, Floats]:
    """Add to each of the largest terms a multiple of itself and a parabola in its input, by ridge regression.

    Nothing is added beyond the range that the flows cover. Also return each flow's leverage.
    """
    count = min(len(values) // _FLOWS_PER_REFIT, _MOST_REFITTED)
    largest, place = np.argsort(-tilt.variances, kind="stable")[:count], np.full(len(space.coordinates), -1)
    place[largest] = np.arange(len(largest))
    own, seen = np.flatnonzero(place[space.owner] >= 0), rows[:, largest]
    column, tables = place[space.owner[own]], np.zeros((3, len(tilt.terms)))
    for table, whole in zip(tables, (tilt.terms, space.first_signal), strict=False):
        low, high = whole[seen].min(axis=0)[column], whole[seen].max(axis=0)[column]
        table[own] = (whole[own].clip(low, high) - (low + high) / 2) / np.where(high > low, high - low, 1)
    tables[2] = tables[1] ** 2
    sums = sums_in(tilt.terms, rows)
    z = (sums - tilt.mean) / tilt.spread
    kernel, features = _kernel(z / _FIT_BANDWIDTH), np.column_stack([z, z * z, *(table[seen] for table in tables)])
    features -= kernel @ features
    weighted = features.T * kernel
    inverse = np.linalg.inv(weighted @ features + 0.05 / len(z) * np.eye(len(weighted))) @ weighted
    slopes, terms = inverse @ (values - sums), tilt.terms.copy()
    scale = max(1 + slopes[0] / tilt.spread, 0.3)
    terms[own] += (slopes[2:].reshape(3, -1)[:, column] * tables[:, own]).sum(axis=0) / scale
    return terms, np.einsum("sf,fs->s", features, inverse) + kernel


def tail_of_fit(
    space: StateSpace, fit: Fit, tilt: Tilt, *, level: float, violates: Bools, weights: Floats, moved: float
) -> Floats | None:
    """Return the probability and the frequency above a level, and under them their standard errors.

    Return None if the level lies at a jump of the sum's law, where only exact flows can tell its side.

    ``tilt`` is that of the fit's terms, and ``moved`` its divergence from the one that was sampled. ``weights`` are the
    flows' true probabilities over those that they were drawn with.
    """
    sums, tails = upper_tail(space, tilt)
    levels = np.maximum.accumulate(fit.output(sums))
    each = np.exp([np.interp(level - fit.residuals, levels, np.log(tail + 1e-300)) for tail in tails])
    kernel = _kernel((fit.sums - tilt.mean) / (_MEAN_BANDWIDTH * tilt.spread))
    figures, blurred = each[:2] @ kernel, each[2] @ kernel / (each[0] @ kernel)
    if blurred > _MOST_BLURRED and figures[0] > ABSOLUTE_ERROR:
        return None
    scatter = np.sqrt(kernel @ (each[0] / figures[0] - 1) ** 2)
    error = np.hypot(
        scatter * np.sqrt(1.3 * kernel @ kernel), _BIAS_BY_VARIANCE * scatter**2 + _BIAS_BY_DIVERGENCE * moved
    )
    # Importance sampling, with the chance that the fit gives each flow as its control variate.
    order = np.argsort(-fit.residuals)
    reached = np.searchsorted(-fit.residuals[order], np.interp(fit.sums, sums, levels) - level)
    chance = np.append(0, np.cumsum(kernel[order]))[reached].clip(0, 1)
    shares = np.minimum(weights / figures[0], 1e30)
    surprises = shares * (violates - chance)
    correction = surprises.mean()
    noise = (surprises @ surprises + shares**2 @ (chance * (1 - chance))) / (2 * len(shares) ** 2)
    noise += 0.25 / (violates.sum() + 0.1) ** 2
    doubt = max(error**2, correction**2 - 3 * noise, 1e-8)
    factor, error = max(1 + correction * doubt / (doubt + noise), 0.2), np.sqrt(doubt * noise / (doubt + noise))
    # The residuals move too. If they are quadratic in the inputs, this is how much they add to the jumps (Rice).
    roughness = 2 * kernel @ fit.residuals**2
    roughness /= roughness + np.ptp(fit.output(tilt.mean + tilt.spread * np.array([-0.5, 0.5]))) ** 2 + 1e-24
    figures *= factor * np.array([1, np.sqrt(1 + min(float(roughness), 0.5))])
    return figures * [
        [1, 1],
        np.hypot(error / factor, [0.01 + blurred / 2, 0.03 + blurred + 0.05 * min(scatter, 1) + 0.06 * roughness]),
    ]


def _kernel(z: Floats) -> Floats:
    weights = np.exp(-0.5 * np.minimum(z * z, 400))
    return weights / weights.sum()
