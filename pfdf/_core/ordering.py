"""The order of elimination, and the fill that it makes, for every matrix of one pattern."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pfdf._types import Ints


class Pattern(NamedTuple):
    """The entries of both factors, row by row in the order of elimination.

    Row ``k`` belongs to node ``order[k]``, and ``rank`` is the inverse of that. Its entries run from ``start[k]``,
    with the diagonal at ``diagonal[k]``, and ``neighbour`` holds their nodes.
    """

    order: Ints
    rank: Ints
    start: Ints
    diagonal: Ints
    neighbour: Ints


def filled_pattern(matrix: sparse.csr_array) -> Pattern:
    """Order a symmetric pattern, with a full diagonal, by minimum degree."""
    size, degree = matrix.shape[0], np.diff(matrix.indptr)
    rows = np.repeat(np.arange(size), degree)
    # Nothing cancels in the factors of a Laplacian, so they show the whole fill.
    laplacian = np.where(rows == matrix.indices, degree[rows] - 1 + 1e-6, -1.0)
    factors = splu(
        sparse.csc_array((laplacian, matrix.indices, matrix.indptr), shape=matrix.shape),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    lower = factors.L
    below, columns = lower.indices.astype(np.intp), np.repeat(np.arange(size), np.diff(lower.indptr))
    entries = np.unique(np.concatenate([below * size + columns, columns * size + below]))
    rank = factors.perm_c.astype(np.intp)
    order = np.argsort(rank)
    start = np.searchsorted(entries, size * np.arange(size + 1))
    return Pattern(order, rank, start, np.searchsorted(entries, (size + 1) * np.arange(size)), order[entries % size])
