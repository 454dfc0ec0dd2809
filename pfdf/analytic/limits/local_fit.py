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
from pfdf.analytic.limits.additive import Tilt, sums_in, upper_tail
from pfdf.analytic.limits.precision import ALLOWANCE, ENOUGH_VIOLATIONS, NEGLIGIBLE
from pfdf.analytic.states.space import StateSpace

# The most terms that are fitted one by one, and the flows that each takes. More leave smaller residuals, but noisier.
_MOST_REFITTED, _FLOWS_PER_REFIT = 12, 24
# In the fit and in the mean, a flow counts by a normal kernel of this many standard deviations round the limit. A wider
# one uses the flows better, and lets in more of the residuals far from the limit, which are larger.
_FIT_BANDWIDTH, _MEAN_BANDWIDTH = 1.3, 1.0
# The bias of the mean, as a share of the relative variance of its terms plus the divergence of the fit's tilt from the
# one that was sampled. `benchmarks/solve_limits.py design_points` holds the stated errors against the true ones.
_BIAS = 0.15
# The lattice and the lumping add these relative errors to a probability, a frequency and an excess.
_LATTICE_ERRORS = np.array([0.015, 0.04, 0.03, 0.03])
# The share of a probability that the lattice's blur may put in doubt. Between close atoms the error is thrice that.
_MOST_BLURRED = 0.02
# Plain importance sampling contradicts the fit from this many standard errors. Fewer send more to the rounds.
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
    space: StateSpace, fit: Fit, tilt: Tilt, *, violates: Bools, weights: Floats, moved: float
) -> Floats | None:
    """Return the figures of the margin's being 0 or more, and under them their standard errors.

    Return None if only exact flows can settle it: the limit lies at a jump of the sum's law, or the flows disagree.

    ``tilt`` is that of the fit's terms, and ``moved`` its divergence from the one that was sampled. ``weights`` are the
    flows' true probabilities over those that they were drawn with.
    """
    sums, (tail, crossings, blur) = upper_tail(space, tilt)
    margins = np.maximum.accumulate(fit.output(sums))
    strips = np.diff(margins) * (tail[1:] + tail[:-1]) / 2
    beyond = np.append(strips[::-1].cumsum()[::-1], 0)
    # Each flow's residual moves the limit, and the flows near the limit count most.
    limits = -fit.residuals
    logs = np.log(np.array([tail, crossings, beyond, blur]) + _LEAST_TAIL)
    each = np.exp([np.interp(limits, margins, row) for row in logs])
    near = np.exp(-0.5 * np.minimum(((fit.sums - tilt.mean) / (_MEAN_BANDWIDTH * tilt.spread)) ** 2, 400))
    near /= near.sum()
    probability, frequency, excess, blurred = (each @ near).tolist()
    if blurred > _MOST_BLURRED * probability and probability > NEGLIGIBLE:
        return None
    variance = near @ (each[0] / probability - 1) ** 2
    error = hypot(sqrt(variance * (near @ near)), _BIAS * (variance + moved))

    order = limits.argsort()
    chance = np.append(0, near[order].cumsum()).clip(0, 1)[limits[order].searchsorted(fit.output(fit.sums))]
    factor, error = _corrected(error, np.minimum(weights / probability, 1e30), violates, chance)
    if _is_contradicted(factor * probability, weights * violates):
        return None
    # The residuals move too. If they are quadratic in the inputs, they add twice their variance to the jumps (Rice).
    low, high = fit.output(tilt.mean + tilt.spread * np.array([-0.5, 0.5])).tolist()
    rough = 2 * float(near @ fit.residuals**2)
    frequency *= sqrt(1 + min(rough / (rough + (high - low) ** 2 + 1e-24), 0.5))
    figures = factor * np.array([probability, frequency, excess, excess])
    return np.array([figures, figures * np.hypot(error * ALLOWANCE[[0, 1, 2, 2]] ** 0.5, _LATTICE_ERRORS)])


def _is_contradicted(probability: float, terms: Floats) -> bool:
    """Say whether plain importance sampling, which needs no lattice, contradicts a probability."""
    if np.count_nonzero(terms) < ENOUGH_VIOLATIONS:
        return False
    allowed = hypot(_CONTRADICTING * terms.std() / sqrt(len(terms)), _CONTRADICTING * _LATTICE_ERRORS[0] * probability)
    return abs(float(terms.mean()) - probability) > allowed + NEGLIGIBLE


def _corrected(error: float, shares: Floats, violates: Bools, chance: Floats) -> tuple[float, float]:
    """Weigh a probability that has a relative ``error`` against importance sampling. Return its factor and its error.

    ``shares`` are the flows' weights over that probability, and the fit's ``chance`` of violating is their control
    variate. The two count by their inverse variances, and a correction far beyond its noise shows a larger error.
    """
    surprises, count = shares * (violates - chance), len(shares)
    correction = float(surprises.sum()) / count
    noise = float(surprises @ surprises + shares**2 @ (chance * (1 - chance))) / (2 * count**2)
    noise += 0.25 / (np.count_nonzero(violates) + 0.1) ** 2
    variance = max(error**2, correction**2 - 3 * noise, 1e-8)
    factor = max(1 + correction * variance / (variance + noise), 0.2)
    return factor, sqrt(variance * noise / (variance + noise)) / factor
