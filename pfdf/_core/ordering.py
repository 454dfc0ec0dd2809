"""The order of elimination, and the fill that it makes, for every matrix of one pattern."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pfdf._types import Ints


class Pattern(NamedTuple):
    """A matrix and both its factors, row by row, with the nodes renumbered in the order of elimination.

    Attributes
    ----------
    order, rank
        The old number of each node, and the new number of each old one.
    start, diagonal, neighbour
        Where each row of the factors begins, where its diagonal is, and the node of each entry.
    y_start, y_node, y_entry
        The same for the matrix, and each entry's place in its old data.
    """

    order: Ints
    rank: Ints
    start: Ints
    diagonal: Ints
    neighbour: Ints
    y_start: Ints
    y_node: Ints
    y_entry: Ints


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
    entries = np.sort(np.concatenate([below * size + columns, (columns * size + below)[below > columns]]))
    rank = factors.perm_c.astype(np.intp)
    order = np.argsort(rank)
    start = np.searchsorted(entries, size * np.arange(size + 1))
    diagonal = np.searchsorted(entries, (size + 1) * np.arange(size))
    y_entry, y_start = np.argsort(rank[rows], kind="stable"), np.append(0, np.cumsum(degree[order])).astype(np.intp)
    return Pattern(order, rank, start, diagonal, entries % size, y_start, rank[matrix.indices[y_entry]], y_entry)
