"""The loops of sampling that are slow in NumPy. What is typed as a plain array has single precision."""

import numpy as np
from numpy.typing import NDArray

from pfdf._types import Floats, Ints

def accumulate(weights: Floats, starts: Ints, cumulative: Floats, totals: Floats) -> None:
    """Write each group's total, and the running sum of its weights over that. The groups are as in `choose`."""

def choose(cumulative: Floats, starts: Ints, group: Ints, uniform: Floats, chosen: Ints) -> None:
    """Write, for each draw, the first position in its group at which ``cumulative`` exceeds ``uniform``, or the last.

    Group ``g`` has the positions from ``starts[g]`` up to ``starts[g + 1]``. ``group``, ``uniform`` and ``chosen``
    have an entry for each draw.
    """

def draw(cumulative: Floats, starts: Ints, usual: NDArray[np.uint8], laws: Ints, uniform: Floats) -> tuple[Ints, Ints]:
    """Make one choice in every group for each state, from the row of ``cumulative`` that ``laws`` names.

    ``uniform`` is states by groups. Return how many of each state's choices are not ``usual``, and those, end to end.
    """

def add_rows(table: np.ndarray, starts: Ints, rows: Ints, sums: np.ndarray) -> None:
    """Add ``table[rows[starts[s] : starts[s + 1]]].sum(axis=0)`` to each ``sums[s]``."""

def tally(
    values: Floats,
    *,
    solved: Ints,
    weight: Floats,
    edges: Ints,
    flux: Floats,
    random: bool,
    centre: Floats,
    scale: Floats,
    splitters: Floats,
    cells: Floats,
    moments: Floats,
) -> None:
    """Add weighted states, and the transitions between them, to the cells of each output.

    Parameters
    ----------
    values : (outputs, states)
    solved, weight
        The states that count, and the weight of every state.
    edges, flux : (2, transitions) and (transitions,)
        Pairs of states, and the crossings per hour that each adds to the levels between its values.
        NaN counts as the centre.
    random
        Whether the states were sampled, so that the squares of their weights are added too.
    centre, scale : (outputs,)
        Cells are even in ``z / (1 + |z|)``, where ``z = (value - centre) / scale``.
    splitters : (outputs, 6)
        Levels at which a cell is cut in two. A value equal to one lies under it.
    cells : (outputs, cells, 6)
        Probability and its squares, incremental frequency and its squares, and the least and the greatest value.
    moments : (outputs, 2)
        The weighted sums of ``value - centre`` and of its square.
    """
