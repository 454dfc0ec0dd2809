"""Correct the laws of failure modes by their violations: the cross-entropy method for mixtures (Cappé et al. 2008)."""

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.analytic.limits.exits import Tried
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.flows import blocks
from pfdf.analytic.states.space import States

# A law takes at most this share from one round's violations, so that what they have missed can still be drawn.
_MOST_LEARNT = 0.8
# Laws learn in groups of so many cells, which stay in the cache.
_LEARNT_AT_ONCE = 60_000


class Lessons:
    """What the batches of a round show of its modes: the ``total`` importance of each, and the moves ``tried``."""

    def __init__(self, cells: Cells, modes: int) -> None:
        self._cells = cells
        self._by_range = np.zeros((modes, cells.range_starts[-1]))
        self.total, self._squares = np.zeros((2, modes))
        self.tried: list[Tried] = []

    def add(self, by_range: sparse.csr_array, by_mode: Floats, tried: Tried | None) -> None:
        sums = by_range.tocoo()
        self._by_range[sums.row, sums.col] += sums.data
        self.total += by_mode[0]
        self._squares += by_mode[1]
        if tried is not None:
            self.tried.append(tried)

    def move_laws(self, laws: Floats, rows: Ints) -> None:
        """Move the laws of the round's modes, which are these rows, in place."""
        for some in blocks(len(rows), _LEARNT_AT_ONCE // len(self._cells) + 1):
            sums = self._by_range[some], self.total[some], self._squares[some]
            laws[rows[some]] = _learnt(self._cells, laws[rows[some]], *sums)


def sums_by_range(cells: Cells, shares: sparse.csr_array, states: States) -> sparse.csr_array:
    """Add up shares (modes by states) by the ranges that the states list."""
    entries = (states.data, cells.range_of[cells.of_state[states.indices]], states.indptr)
    return shares @ sparse.csr_array(entries, shape=(states.shape[0], cells.range_starts[-1]))


def _learnt(cells: Cells, laws: Floats, by_range: Floats, total: Floats, squares: Floats) -> Floats:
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
