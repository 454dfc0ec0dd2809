"""Sparse matrices from their entries. SciPy's own way there takes longer than a small study's whole convolution."""

import numpy as np
from scipy import sparse

from pfdf._types import Ints


def by_rows(values: np.ndarray, rows: Ints, columns: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    """Return a matrix with sorted indices. Entries at one place are added, and zeros are stored."""
    rows, columns, values = added_up(rows, columns, values, shape[1])
    starts = rows.searchsorted(np.arange(shape[0] + 1))
    return sparse.csr_array((values, columns.astype(np.int32), starts.astype(np.int32)), shape=shape)


def added_up(major: Ints, minor: Ints, values: np.ndarray, size: int) -> tuple[Ints, Ints, np.ndarray]:
    """Sort entries by two positions, the second of which is under ``size``, and add those at one place."""
    places = major.astype(np.int64) * size + minor
    places = places[order := places.argsort(kind="stable")]
    first = (places != np.concatenate([[-1], places[:-1]])).nonzero()[0]
    return major[order[first]], minor[order[first]], np.add.reduceat(values[order], first)
