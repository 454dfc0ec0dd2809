"""Sparse LU solves for hundreds of right-hand sides at once.

SuperLU takes right-hand sides one by one, while a sparse matrix times a dense one runs along whole rows and releases
the GIL. So the unknowns are sorted into a few bands by their depth in the elimination, and each band's own triangle,
which stays sparse, is inverted: the partitioned inverse. A solve is then a dozen sparse products.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from pfdf._types import Ints

# The first band is shallow, since it holds most unknowns. Deeper bands than these would fill in when inverted.
_FIRST_DEPTH = 6
_BAND_DEPTH = 32


class BandedFactors:
    """Solves ``A[slots][:, slots] x = b`` in a given precision, from the factors of ``A``."""

    def __init__(self, factors: SuperLU, slots: Ints, dtype: DTypeLike) -> None:
        lower, upper = sparse.csr_array(factors.L), sparse.csr_array(factors.U)
        depth = _depths(sparse.csr_array(abs(lower) + abs(upper).T))
        band = (depth + _BAND_DEPTH - _FIRST_DEPTH) // _BAND_DEPTH
        order = np.argsort(band, kind="stable")
        edges = np.flatnonzero(np.diff(band[order], prepend=-1, append=-1))
        self._gather = np.argsort(factors.perm_r[slots])[order]
        self._scatter = np.argsort(order)[factors.perm_c[slots]]
        down, up = (_sweep(part[order][:, order], band[order], edges, dtype) for part in (lower, upper))
        self._steps = down + up[::-1]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the solution for each column."""
        work = right.take(self._gather, axis=0)
        for rows, coupling, inverse in self._steps:
            if coupling.nnz:
                work[rows] -= coupling @ work
            work[rows] = inverse @ work[rows]
        return work.take(self._scatter, axis=0)


def _depths(lower: sparse.csr_array) -> Ints:
    """Return the length of the longest chain of unknowns that each unknown waits for."""
    depth, starts, columns = [0] * lower.shape[0], lower.indptr.tolist(), lower.indices.tolist()
    for row, (start, stop) in enumerate(pairwise(starts)):
        depth[row] = max((depth[column] + 1 for column in columns[start:stop] if column != row), default=0)
    return np.array(depth)


def _sweep(
    triangle: sparse.csr_array, band: Ints, edges: Ints, dtype: DTypeLike
) -> list[tuple[slice, sparse.csr_array, sparse.csr_array]]:
    """Return each band's rows, its coupling to the other bands, and the inverse of its own triangle."""
    entries = triangle.tocoo()
    inside = band[entries.row] == band[entries.col]
    own, coupling = (
        sparse.csr_array((entries.data[part], (entries.row[part], entries.col[part])), shape=triangle.shape)
        for part in (inside, ~inside)
    )
    inverse, coupling = (sparse.csr_array(part.astype(dtype)) for part in (_invert(own), coupling))
    return [(rows, coupling[rows], inverse[rows, rows]) for rows in map(slice, edges[:-1], edges[1:])]


def _invert(triangle: sparse.csr_array) -> sparse.csr_array:
    """Invert ``D (I - N)`` with ``N`` nilpotent, as ``... (I + N^4)(I + N^2)(I + N) / D``."""
    diagonal = triangle.diagonal()
    inverse = sparse.diags_array(1 / diagonal, format="csr")
    power = inverse @ (sparse.diags_array(diagonal, format="csr") - triangle)
    while power.nnz:
        inverse, power = inverse + power @ inverse, power @ power
    return inverse
