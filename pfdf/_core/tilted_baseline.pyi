"""A sum with one term for each coordinate. `pfdf._core.dispatch.fastest` gives each entry from the fastest build.

Coordinate ``i`` has the states from ``starts[i]`` up to ``starts[i + 1]``. ``probability``, ``terms`` and ``law`` have
an entry for each state, and ``means`` and ``variances`` one for each coordinate.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pfdf._types import Floats, Ints

def tilt(
    starts: Ints, probability: Floats, terms: Floats, level: float, strength: float, most_entropy: float
) -> tuple[float, float, float, float, float, Floats, Floats, Floats]:
    """Return the fields of a `Tilt` after its terms, searching from ``strength``.

    The sum's mean comes within 0.1 standard deviations of ``level``, unless that takes a negative strength or more
    than the most entropy.
    """

def draw(starts: Ints, law: Floats, uniform: Floats) -> Ints:
    """Return a Latin hypercube of states, made from uniform numbers. Both arrays are coordinates by draws."""

def law_of_sum(
    starts: Ints,
    probability: Floats,
    pairs: NDArray[np.intc],
    flux: Floats,
    *,
    terms: Floats,
    law: Floats,
    means: Floats,
    variances: Floats,
    by_transforms: Callable[[list[Floats]], Floats],
) -> tuple[float, float, Floats]:
    """Convolve the terms under a tilt, which must leave their sum some variance.

    Parameters
    ----------
    pairs : pairs by 2
    flux : pairs
        States with transitions between them, and half of those per hour.
    terms, law, means, variances
        Those of the `Tilt`.
    by_transforms
        Convolves the terms on their lattice, as in `pfdf._core.fourier`.

    Returns
    -------
    first, cell
        How far the lattice's first point lies from the sum's mean, and its spacing.
    law : 2 by points
        The tilted probability and incremental frequency.
    """

def sums_in(terms: Floats, rows: Ints) -> Floats:
    """Return the sum of the terms in each flow. ``rows`` holds the states: coordinates by flows."""

def refit(
    starts: Ints,
    inputs: Floats,
    rows: Ints,
    values: Floats,
    *,
    terms: Floats,
    chosen: Ints,
    mean: float,
    spread: float,
    bandwidth: float,
) -> tuple[Floats, Floats]:
    """Add to some terms a multiple of each and a parabola in its input, within the range that the flows cover.

    Parameters
    ----------
    inputs : states
    rows : coordinates by flows
    values : flows
        Each state's input, the states that were solved, and the output there.
    terms, chosen
        The terms so far, and the coordinates to refit.
    mean, spread, bandwidth
        A flow counts by a normal kernel round that sum, of ``bandwidth`` times the ``spread``.

    Returns
    -------
    terms : states
    leverages : flows
        0 for a flow that the regression has left out.
    """

def parabola(z: Floats, values: Floats, centre: float, bandwidth: float) -> tuple[float, float, float]:
    """Fit ``values = a + b z + c z**2`` by least squares, under a normal kernel round ``centre``."""
