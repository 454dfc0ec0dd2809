"""Sums of independent terms, and their curves. `pfdf._core.dispatch.fastest` gives each entry from the fastest build.

The columns are a multiple of 16.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pfdf._types import Complexes, Floats, Ints

def lump(terms: Floats, moments: Floats, threshold: float, most: int) -> tuple[Ints, NDArray[np.intc], Floats, Floats]:
    """Lump the small terms of each sum.

    Parameters
    ----------
    terms : 2 by regions by outputs by columns
        The slopes and the curvatures.
    moments : regions by rows of `Moments` by columns
    threshold, most
        A term is kept if its reach is over ``threshold`` standard deviations of what smooths it, but at most so many.

    Returns
    -------
    counts : regions by outputs
    columns : kept terms
    factors : kept terms by 2
        How many terms each sum keeps, and those terms, end to end.
    summaries : regions by outputs by 12
        The sum's variance, the part of it that is smooth, its range, and its rate of jumps each way. Then for the
        lumped terms: their extent, their second to fourth cumulants, and three moments of their crossing frequency.
    """

def products(rows: Floats, region: Ints, x: Floats) -> Floats:
    """Return ``rows[region[k]] @ x[k]`` for each state k: outputs by states. An output's digits are its own."""

def crossing_rates(slope: Floats, change: Floats, weight: Floats, step: float) -> Floats:
    """Return ``sum(weight * sqrt((slope + t * change)**2 + 2 * change**2))`` for t = -step, 0 and step.

    ``sum(weight * abs(slope))`` follows: 4 by regions by outputs. ``weight`` is regions by columns.
    """

def place_levels(outline: Floats, even_within: float, count: int) -> Floats:
    """Return each output's rising levels, and where they are read: 2 by outputs by ``count``.

    ``outline`` is outputs by 8: the fields of `Outline`, and two limits or NaN. The levels are evenly spaced within
    about ``even_within`` standard deviations of the mean, and ever wider beyond. The limits are among them. The atom
    and both ends are listed twice, and are read a tie to each side.
    """

def tidy(levels: Floats, below: Floats, frequency: Floats, floor: float, exit_rate: float) -> Floats:
    """Cut off the round-off in curves (outputs by levels), in place. Return their means and standard deviations.

    No set is left more often than its probability times ``exit_rate``, and one under ``floor`` never.
    """

class Mixture:
    """The blocks of some inputs, as `Block` describes them, and the regions that combine them.

    Parameters
    ----------
    layout : blocks + 1 by 4
        Where each block starts in ``probability``, in ``x``, in ``transitions`` and in ``exits``.
    x, probability, transitions, rates, exits, exit_rates
        Those of the blocks, end to end.
    likeliest : blocks
        The state that is put exactly on a point of the lattice.
    weights : regions
    block_of : regions by columns
    split_of : columns
        For the first column of an input that is split, its place in ``neighbours``. Otherwise -1.
    neighbours : regions by split inputs by blocks
        The region that a move to each block leads to, or -1.
    switches : pairs by 2
    switch_rates : pairs
        Regions that differ in a block of one state, and half the transitions per hour between them.
    points
        The most cells that the range of any sum will take.
    transforms_from, by_transforms
        A sum whose terms are denser than this is convolved by that function, as in `pfdf._core.fourier`.
    """

    def __init__(
        self,
        *,
        layout: Ints,
        x: Floats,
        probability: Floats,
        likeliest: Ints,
        transitions: Ints,
        rates: Floats,
        exits: Ints,
        exit_rates: Floats,
        weights: Floats,
        block_of: Ints,
        split_of: Ints,
        neighbours: Ints,
        switches: Ints,
        switch_rates: Floats,
        points: int,
        transforms_from: float,
        by_transforms: Callable[[list[Floats]], Floats],
    ) -> None: ...
    def curves(
        self,
        *,
        counts: Ints,
        columns: NDArray[np.intc],
        factors: Floats,
        summaries: Floats,
        cells: Floats,
        transforms: Floats,
        gains: Floats,
        lines: Complexes,
        modulus: bool,
        noise_nodes: Ints,
        noise_rates: Floats,
        levels: Floats,
        ties: Floats,
    ) -> Floats:
        """Return the probability at or below each level, and the frequency there: 2 by outputs by levels.

        Parameters
        ----------
        counts, columns, factors, summaries
            From `lump`.
        cells : regions by outputs
            The spacing of each sum's lattice.
        transforms : regions by outputs by 4
        gains : regions by outputs by 3
        lines : regions by outputs by ends by 3
            As in `Expansion`.
        noise_nodes, noise_rates : regions by outputs
            1, 3 or 7 points for the noise, and for a modulus the integral of the noise's crossing frequency.
        levels : outputs by levels
            Never falling.
        ties : outputs
            The distance within which two values are the same.
        """
