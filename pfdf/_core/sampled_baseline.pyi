"""The loops of sampling that are slow in NumPy. What is typed as a plain array has single precision."""

import numpy as np

from pfdf._types import Floats, Ints

def choose(cumulative: Floats, starts: Ints, group: Ints, uniform: Floats, chosen: Ints) -> None:
    """Write, for each draw, the first position in its group at which ``cumulative`` exceeds ``uniform``, or the last.

    Group ``g`` has the positions from ``starts[g]`` up to ``starts[g + 1]``. ``group``, ``uniform`` and ``chosen``
    have an entry for each draw.
    """

def add_rows(
    table: np.ndarray,
    *,
    starts: Ints,
    first_row: Ints,
    factors: np.ndarray,
    factor_row: Ints,
    clear: bool,
    sums: np.ndarray,
) -> None:
    """For each state ``s`` and each ``at`` from ``starts[s]`` up to ``starts[s + 1]``, add to ``sums[s]``::

        factors[factor_row[s]] @ table[first_row[at] : first_row[at] + factors.shape[1]]

    ``sums`` is states by columns, and is first set to zero if ``clear``.
    """

def add_entries(
    table: np.ndarray,
    *,
    starts: Ints,
    first_row: Ints,
    factors: np.ndarray,
    state: Ints,
    column: Ints,
    sums: np.ndarray,
) -> None:
    """Add to ``sums[e]`` what `add_rows` would add at ``state[e], column[e]``. ``factors`` has a row for each state."""

def near_limits(
    channels: np.ndarray,
    doubt_sums: np.ndarray,
    *,
    level: np.ndarray,
    sign: np.ndarray,
    least_doubt: np.ndarray,
    scale: np.ndarray,
    reach: float,
    margin: np.ndarray,
    doubt: np.ndarray,
    near: np.ndarray,
) -> None:
    """Write ``margin``, ``doubt`` and the bytes ``near``, each states by limits.

    A value is its channel, or for the first few limits the modulus of that and a second one after all the first.
    ``doubt_sums`` has three runs of columns, ``a``, ``b`` and ``c``::

        margin = sign * (value - level)
        doubt = scale * (least_doubt + a + sqrt(b^2 - c))
        near = margin + reach * doubt > 0
    """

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
