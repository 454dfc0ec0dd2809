"""A sum with one term for each coordinate of a study: its exponential tilt, and its law far out in a tail.

A table of *terms* has an entry for every state of every coordinate. Under the tilt each state's probability is
multiplied by ``exp(strength * term)``. That brings a deep tail of the sum to the middle of its law, where a coarse
convolution is accurate, and the factor is known, so it is divided out again.
"""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np

from pfdf._core.fourier import convolve_by_transforms
from pfdf._types import Floats
from pfdf.analytic.discrete import increments_from_pairs
from pfdf.analytic.exact.space import StateSpace

# A tilt stops at this relative entropy, where the states are about 1e-11 likely, even if the sum is not yet there.
MOST_ENTROPY = 23.0
# The points of the lattice in a standard deviation of the tilted sum, and the most in all. More cost time.
_RESOLUTION, _MOST_POINTS = 16, 3000
# A term is lumped if it reaches less than this many standard deviations, or is not among so many that reach farthest.
_LUMPED_REACH, _MOST_KEPT = 0.45, 24
# An input of so few states smooths nothing.
_FEW_STATES = 7
# A kink in the lattice's law casts doubt on the points round it, by these shares.
_BLUR = np.array([0.25, 0.5, 0.5, 0.5, 0.25])


@dataclass(frozen=True, eq=False, kw_only=True)
class Tilt:
    """The tilted ``law`` of every state, and by coordinates the ``means`` and ``variances`` of the terms under it.

    A joint state's true probability is its tilted one times ``exp(-entropy - strength * (sum - mean of the sum))``.
    That the sum reaches the level aimed at has a probability of at most ``exp(-rarity)`` (Chernoff's bound).
    """

    terms: Floats
    strength: float
    entropy: float
    rarity: float
    law: Floats
    means: Floats
    variances: Floats

    @cached_property
    def spread(self) -> float:
        return sqrt(self.variances.sum())

    def weight(self, sums: Floats) -> Floats:
        return np.exp(np.minimum(-self.entropy - self.strength * (sums - self.means.sum()), 50))


def tilt_to(space: StateSpace, terms: Floats, level: float, strength: float = 0.0) -> Tilt:
    """Tilt until the mean of the sum is at ``level``, by Newton's method from ``strength``, within a bracket."""
    first, owner, low, high = space.starts[:-1], space.owner, 0.0, np.inf
    greatest = np.maximum.reduceat(terms, first)
    short, top = terms - greatest[owner], float(greatest.sum())
    for left in range(30, -1, -1):
        law = space.probability * np.exp(strength * short)
        totals = np.maximum(np.add.reduceat(law, first), 1e-300)
        law /= totals[owner]
        means = np.add.reduceat(moment := law * short, first)
        variances = np.add.reduceat(moment * short, first) - means * means
        mean, variance = float(means.sum()), max(float(variances.sum()), 0) + 1e-24
        entropy, spread = strength * mean - float(np.log(totals).sum()), sqrt(variance)
        to_level = (level - top - mean) / variance
        step = min(to_level, sqrt(max(strength**2 + 2 * (MOST_ENTROPY - entropy) / variance, 0)) - strength)
        if abs(step) * spread < 0.1 or (step < 0 and strength == 0) or variance < 1e-20 or not left:
            break
        low, high = (strength, high) if step > 0 else (low, strength)
        strength = min(strength + step, 3 * strength + 3 / spread)
        strength = strength if low < strength < high else (low + high) / 2
    rarity = entropy + strength * to_level * variance if level <= top else np.inf
    means, variances = means + greatest, np.maximum(variances, 0)
    return Tilt(
        terms=terms, strength=strength, entropy=entropy, rarity=rarity, law=law, means=means, variances=variances
    )


def divergence(first: Tilt, second: Tilt) -> float:
    """Return the mean of two tilts' relative entropies: for normal laws, half the square of their distance."""
    return float((first.law - second.law) @ (first.strength * first.terms - second.strength * second.terms)) / 2


def upper_tail(space: StateSpace, tilt: Tilt) -> tuple[Floats, Floats]:
    """Return rising levels of the sum, and the probability and the frequency above each: good near the tilt's mean.

    A third row says how far the probability may be off where the law has an atom or an edge, which the lattice blurs.
    """
    first, owner = space.starts[:-1], space.owner
    offsets = tilt.terms - tilt.means[owner]
    steps = increments_from_pairs(tilt.terms, *space.pairs) * (tilt.law / space.probability)
    seen = np.where(tilt.law > 1e-10, offsets, 0)
    low, high = np.minimum.reduceat(seen, first), np.maximum.reduceat(seen, first)
    # The 16th moment sees a rare large value, such as an outage, that the variance hides.
    squares = (seen / tilt.spread) ** 2
    reach = np.add.reduceat(tilt.law * ((squares**2) ** 2) ** 2, first) ** (1 / 16)
    # Equal units make a comb, whose teeth have the width of the other terms alone.
    smoothing = np.sqrt(tilt.variances[np.diff(space.starts) > _FEW_STATES].sum()) / tilt.spread
    lumped = reach <= max(_LUMPED_REACH * min(2 * smoothing, 1), np.sort(reach)[::-1][_MOST_KEPT:].max(initial=0))
    kept = np.flatnonzero(~lumped)
    cell = max(tilt.spread * np.clip(2 * smoothing, 0.2, 1) / _RESOLUTION, (high - low)[kept].sum() / _MOST_POINTS)
    # The likeliest state of each term lies on a point, and each other is split between its two nearest.
    anchor = seen[space.best(tilt.law)] / cell
    origin = anchor - np.ceil(anchor - low / cell)
    ends = np.append(0, np.cumsum((high / cell - origin + 1e-9).astype(np.intp)[kept] + 2))
    own = np.flatnonzero(~lumped[owner])
    place = np.maximum(seen[own] / cell - origin[owner[own]], 0)
    part = place - (point := place.astype(np.intp))
    point += ends[np.searchsorted(kept, owner[own])]
    points, shares = np.append(point, point + 1), np.array([1 - part, part])
    laws = np.array([np.bincount(points, (shares * row[own]).ravel(), ends[-1]) for row in (tilt.law, steps)])
    lump = _lump(space, offsets * lumped[owner] / cell, tilt.law, steps * lumped[owner])
    law = convolve_by_transforms([lump, *np.split(laws, ends[1:], axis=1)[:-1]])[:2]
    sums = tilt.means.sum() + cell * (origin[kept].sum() - lump.shape[1] // 2 + np.arange(law.shape[1]))
    tails = np.cumsum((law * [[1], [-1]] * tilt.weight(sums))[:, ::-1], axis=1)[:, ::-1]
    kinks = np.abs(np.convolve(law[0], [0.5, -1, 0.5], "same"))
    tails = np.vstack([tails, np.convolve(kinks, _BLUR, "same") * tilt.weight(sums)])
    # Far below the tilt's mean, the weights would magnify round-off.
    near = sums > tilt.means.sum() - 15 / max(tilt.strength, 1e-300)
    return (sums - cell / 2)[near], tails[:, near].clip(0)


def _lump(space: StateSpace, offsets: Floats, law: Floats, steps: Floats) -> Floats:
    """Return the law of the small terms, whose ``offsets`` are in cells, as an Edgeworth series round 0.

    Its steps are the density times their regression on the sum.
    """
    squares, totals = offsets * offsets, np.add.reduceat(steps, space.starts[:-1])
    variance = max(float(law @ squares), 0.4)
    half = int(7 * np.sqrt(variance)) + 1
    z = np.arange(-half, half + 1) / np.sqrt(variance)
    skew = np.clip(law @ (squares * offsets) / variance**1.5, -0.6, 0.6)
    density = np.exp(-z * z / 2) * np.maximum(1 + skew / 6 * z * (z * z - 3), 0.1)
    density /= density.sum()
    bend = (steps - law * totals[space.owner]) @ squares / (2 * variance)
    return density * [1 + 0 * z, totals.sum() + steps @ offsets / np.sqrt(variance) * z + bend * (z * z - 1)]
