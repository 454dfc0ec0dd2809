"""Correct the laws of failure modes by their violations: the cross-entropy method for mixtures (Cappé et al. 2008)."""

import numpy as np
from scipy import sparse

from pfdf._types import Floats
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.space import States

# A law takes at most this share from one round's violations, so that what they have missed can still be drawn.
_MOST_LEARNT = 0.8


def sums_by_range(cells: Cells, shares: sparse.csr_array, states: States) -> sparse.csr_array:
    """Add up shares (modes by states) by the ranges that the states list."""
    entries = (states.data, cells.range_of[cells.of_state[states.indices]], states.indptr)
    return shares @ sparse.csr_array(entries, shape=(states.shape[0], cells.range_starts[-1]))


def learnt(cells: Cells, laws: Floats, by_range: Floats, total: Floats, squares: Floats) -> Floats:
    """Move laws toward that of their violations, from the `sums_by_range`, the total and the squares of their shares.

    A coordinate moves only as far as its likelihood ratio stands out of the noise (James-Stein shrinkage).
    """
    firsts, sizes = cells.range_starts[:-1], np.diff(cells.range_starts)
    seen = by_range / np.maximum(total, 1e-300)[:, None]
    unlisted = 1 - np.add.reduceat(seen, firsts, axis=1)
    seen[:, cells.range_of[cells.usual]] += unlisted[:, cells.space.background :].clip(0)
    merge = sparse.csr_array((np.ones(len(cells)), cells.range_of, np.arange(len(cells) + 1)))
    ratio = seen / np.maximum(laws @ merge, 1e-300)
    independent_states = total**2 / np.maximum(squares, 1e-300)
    evidence = 2 * independent_states[:, None] * np.add.reduceat(seen * np.log(ratio + 1e-300), firsts, axis=1)
    noise = 1.5 * (sizes - 1) + np.log(len(sizes))
    share = np.clip(1 - noise / np.maximum(evidence, 1e-9), 0, _MOST_LEARNT) * (evidence > 0)
    return laws * (1 + np.repeat(share, sizes, axis=1) * (ratio - 1))[:, cells.range_of]
