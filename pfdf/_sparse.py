"""Sparse matrices from their entries. SciPy's own way there takes longer than a small study's whole convolution."""

import numpy as np
from scipy import sparse

from pfdf._types import Ints


def by_rows(values: np.ndarray, rows: Ints, columns: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    """Return a matrix with sorted indices. Entries at one place are added, and zeros are stored."""
    return sparse.csr_array(_compressed(values, rows, columns, *shape), shape=shape)


def by_columns(values: np.ndarray, rows: Ints, columns: Ints, shape: tuple[int, int]) -> sparse.csc_array:
    """Return the same matrix as `by_rows`, stored by columns."""
    return sparse.csc_array(_compressed(values, columns, rows, *shape[::-1]), shape=shape)


def _compressed(values: np.ndarray, major: Ints, minor: Ints, count: int, size: int) -> tuple[np.ndarray, ...]:
    places = major.astype(np.int64) * size + minor
    places = places[order := places.argsort(kind="stable")]
    first = (places != np.concatenate([[-1], places[:-1]])).nonzero()[0]
    places = places[first]
    starts = places.searchsorted(size * np.arange(count + 1))
    return np.add.reduceat(values[order], first), (places % max(size, 1)).astype(np.int32), starts.astype(np.int32)
