"""A sum with one term for each coordinate of a study: its exponential tilt, and its law far out in a tail.

A table of *terms* has an entry for every state of every coordinate. Under the tilt each state's probability is
multiplied by ``exp(strength * term)``. That brings a deep tail of the sum to the middle of its law, where a coarse
convolution is accurate, and the factor is known, so it is divided out again.
"""

from typing import NamedTuple

import numpy as np

from pfdf._core import tilted_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._core.fourier import convolve_by_transforms
from pfdf._types import Floats, Ints
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.space import StateSpace

# A tilt stops at this relative entropy, where the states are about 1e-11 likely, even if the sum is not yet there.
MOST_ENTROPY = 23.0
# A kink in the lattice's law casts doubt on the points round it, by these shares.
_KINK, _BLUR = np.array([0.5, -1, 0.5]), np.array([0.25, 0.5, 0.5, 0.5, 0.25])


class Tilt(NamedTuple):
    """The tilted ``law`` of every state, and by coordinates the ``means`` and ``variances`` of the terms under it.

    A joint state's true probability is its tilted one times ``exp(-entropy - strength * (sum - mean))``.
    That the sum reaches the level aimed at has a probability of at most ``exp(-rarity)`` (Chernoff's bound).
    """

    terms: Floats
    strength: float
    entropy: float
    rarity: float
    mean: float
    spread: float
    law: Floats
    means: Floats
    variances: Floats

    def weight(self, sums: Floats) -> Floats:
        return np.exp(np.minimum(self.strength * (self.mean - sums) - self.entropy, 50))


def tilt_to(space: StateSpace, terms: Floats, level: float, strength: float = 0.0) -> Tilt:
    """Tilt until the mean of the sum is at ``level``, by Newton's method from ``strength``."""
    return Tilt(terms, *fastest(kernel.tilt)(space.starts, space.probability, terms, level, strength, MOST_ENTROPY))


def tilted_cells(cells: Cells, terms: Floats, level: float, most_entropy: float = MOST_ENTROPY) -> Tilt:
    """Like `tilt_to`, with a term and a probability for each cell."""
    return Tilt(terms, *fastest(kernel.tilt)(cells.starts, cells.probability, terms, level, 0.0, most_entropy))


def draw(space: StateSpace, law: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Return states by coordinates: a Latin hypercube, in which each follows a law of its own states."""
    return fastest(kernel.draw)(space.starts, law, rng.random((len(space.coordinates), count))).T


def sums_in(terms: Floats, rows: Ints) -> Floats:
    """Return the sum of the terms in each of some states."""
    return fastest(kernel.sums_in)(terms, np.ascontiguousarray(rows.T))


def divergence(first: Tilt, second: Tilt) -> float:
    """Return the mean of two tilts' relative entropies: for normal laws, half the square of their distance."""
    return float((first.law - second.law) @ (first.strength * first.terms - second.strength * second.terms)) / 2


def upper_tail(space: StateSpace, tilt: Tilt) -> tuple[Floats, Floats]:
    """Return rising levels of the sum, and the probability and the frequency above each: good near the tilt's mean.

    A third row says how far the probability may be off where the law has an atom or an edge, which the lattice blurs.
    """
    first, cell, law = fastest(kernel.law_of_sum)(
        space.starts,
        space.probability,
        *space.pairs,
        terms=tilt.terms,
        law=tilt.law,
        means=tilt.means,
        variances=tilt.variances,
        by_transforms=convolve_by_transforms,
    )
    offsets, tails = first + cell * np.arange(law.shape[1]), np.empty((3, law.shape[1]))
    weights = tilt.weight(tilt.mean + offsets)
    np.cumsum((law * weights)[:, ::-1], axis=1, out=tails[:2, ::-1])
    tails[1] *= -1
    kinks = np.abs(np.convolve(law[0], _KINK)[1:-1])
    tails[2] = np.convolve(kinks, _BLUR)[2:-2] * weights
    # Far below the tilt's mean, the weights would magnify round-off.
    near = offsets.searchsorted(-15 / max(tilt.strength, 1e-300), "right")
    return offsets[near:] + (tilt.mean - cell / 2), np.maximum(tails[:, near:], 0)
