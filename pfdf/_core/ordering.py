"""The order of elimination, and the fill that it makes, for every matrix of one pattern."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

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


def filled_pattern(matrix: sparse.csr_array, paths: Sequence[Sequence[int]] = ()) -> Pattern:
    """Order a symmetric pattern, with a full diagonal, by minimum degree.

    The first node of each of ``paths`` is put after the others on it, and gets an entry in the row of its last.
    """
    size, degree = matrix.shape[0], np.diff(matrix.indptr)
    rows = np.repeat(np.arange(size), degree)
    if paths:
        factors, rank = _postponed(rows, matrix.indices, size, paths)
    else:
        # Nothing cancels in the factors of a Laplacian, so they show the whole fill.
        laplacian = np.where(rows == matrix.indices, degree[rows] - 1 + 1e-6, -1.0)
        factors = _factors(sparse.csc_array((laplacian, matrix.indices, matrix.indptr), shape=matrix.shape))
        rank = factors.perm_c.astype(np.intp)
    lower = factors.L
    below, columns = lower.indices.astype(np.intp), np.repeat(np.arange(size), np.diff(lower.indptr))
    entries = np.sort(np.concatenate([below * size + columns, (columns * size + below)[below > columns]]))
    order = np.argsort(rank)
    start = np.searchsorted(entries, size * np.arange(size + 1))
    diagonal = np.searchsorted(entries, (size + 1) * np.arange(size))
    y_entry, y_start = np.argsort(rank[rows], kind="stable"), np.append(0, np.cumsum(degree[order])).astype(np.intp)
    return Pattern(order, rank, start, diagonal, entries % size, y_start, rank[matrix.indices[y_entry]], y_entry)


def _postponed(rows: Ints, columns: np.ndarray, size: int, paths: Sequence[Sequence[int]]) -> tuple[SuperLU, Ints]:
    """Return the factors of the pattern with the paths' ends joined, and each node's place in them."""
    ends = np.array([(path[0], path[-1]) for path in paths]).T
    rows, columns = np.concatenate([rows, *ends]), np.concatenate([columns, *ends[::-1]])
    diagonal = np.bincount(rows, rows != columns, size) + 1e-6

    def laplacian(number: Ints) -> sparse.csc_array:
        apart = rows != columns
        at = np.array([np.append(number[part[apart]], number) for part in (rows, columns)], dtype=np.int32)
        return sparse.csc_array((np.append(-np.ones(apart.sum()), diagonal), (at[0], at[1])), shape=(size, size))

    place = _factors(laplacian(np.arange(size))).perm_c.astype(float)
    for path in sorted(paths, key=lambda path: place[path].max()):
        place[path[0]] = place[path].max() + 1 / (len(paths) + 1)
    number = np.argsort(np.argsort(place, kind="stable"))
    factors = _factors(laplacian(number), "NATURAL")
    return factors, factors.perm_c[number].astype(np.intp)


def _factors(matrix: sparse.csc_array, order: Literal["MMD_AT_PLUS_A", "NATURAL"] = "MMD_AT_PLUS_A") -> SuperLU:
    return splu(matrix, permc_spec=order, diag_pivot_thresh=0, options={"SymmetricMode": True})
