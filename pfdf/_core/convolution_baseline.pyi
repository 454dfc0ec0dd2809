"""Sums of independent terms, and their curves. `pfdf._core.dispatch.fastest` gives each entry from the fastest build.

The columns are a multiple of 16.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import NDArray

from pfdf._core.fourier import Plan
from pfdf._types import Complexes, Floats, Ints

def describe_blocks(
    x: Floats, probability: Floats, starts: Ints, block_of: Ints, pairs: Ints, rates: Floats
) -> tuple[Floats, list[float]]:
    """Describe blocks of an input's states, which are listed block by block.

    Parameters
    ----------
    x : columns by states
    probability, block_of : states
    starts : blocks + 1
    pairs : 2 by pairs
    rates : pairs
        The transitions within the blocks, as in `Block`.

    Returns
    -------
    moments : blocks by rows of `Moments` by columns
        KEPT is left at 0.
    fastest_exits : blocks
        The greatest rate, per hour, at which a state is left for another in its block.
    """

def lump(
    terms: Floats, chosen: Ints, moments: Floats, threshold: float, most: int
) -> tuple[Ints, NDArray[np.intc], Floats, Floats]:
    """Lump the small terms of each sum.

    Parameters
    ----------
    terms : 2 by regions by outputs by columns
        The slopes and the curvatures.
    chosen
        The outputs to take.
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

def values_at(terms: Floats, transform: Floats, lines: Complexes, region: Ints, x: Floats) -> Floats:
    """Return the outputs of an `Expansion` by states, given each state's region and its x (states by columns)."""

class Mixture:
    """The blocks of some inputs, as `Block` describes them, and the regions that combine them.

    Parameters
    ----------
    layout : blocks + 1 by 4
        Where each block starts in ``probability``, in ``x``, in ``transitions`` and in ``exits``.
    x, probability, transitions, rates, exits, exit_rates
        Those of the blocks, end to end.
    weights : regions
    block_of : regions by columns
    split_of : columns
        For the first column of an input that is split, its place in ``neighbours``. Otherwise -1.
    neighbours : regions by split inputs by blocks
        The region that a move to each block leads to, or -1.
    switches : pairs by 2
    switch_rates : pairs
        Regions that differ in a block of one state, and half the transitions per hour between them.
    fastest_exit
        A bound on the rate, per hour, of leaving any joint state.
    plans
        Lends a batch of transforms of one length, as `pfdf._core.fourier.borrowed_plan` does.
    """

    def __init__(
        self,
        *,
        layout: Ints,
        x: Floats,
        probability: Floats,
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
        fastest_exit: float,
        plans: Callable[[int], AbstractContextManager[Plan]],
    ) -> None: ...
    def tabulate(
        self,
        *,
        counts: Ints,
        columns: NDArray[np.intc],
        factors: Floats,
        summaries: Floats,
        transforms: Floats,
        gains: Floats,
        lines: Complexes,
        noise_rates: Floats,
        modulus: bool,
        limits: Floats,
        unit: Floats,
        resolution: float,
        floor: float,
        rows: Ints,
        levels: Floats,
        below: Floats,
        frequency: Floats,
        mean: Floats,
        std: Floats,
    ) -> None:
        """Convolve each output in every region, and write its curve.

        Parameters
        ----------
        counts, columns, factors, summaries
            From `lump`.
        transforms : regions by outputs by 4
        gains : regions by outputs by 3
        lines : regions by outputs by ends by 3
        noise_rates : regions by outputs
            As in `Expansion`.
        limits : outputs by 2
            Levels to include, or NaN.
        unit : outputs
            The size of 1 p.u.
        resolution, floor
            The points of a lattice in a standard deviation, and the least probability that has a frequency.
        rows : outputs
            Where each output is written in the arrays that follow.
        levels, below, frequency : all outputs by levels
        mean, std : all outputs
            Out: rising levels, the probability at or below each and the frequency there, and the curve's moments.
        """
