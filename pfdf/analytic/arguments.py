"""Check the numbers that a user gives to a `PFDF`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pfdf._types import Floats
from pfdf.errors import PfdfError

# The square of a value stays a finite float.
LARGEST = 1e150
# How far probabilities may be from summing to 1, and a flux from balance. Less would refuse figures typed by hand.
TOLERANCE = 1e-6


def as_finite(number: Any) -> float:
    if not abs(number) < LARGEST:
        raise PfdfError(f"a PFDF cannot be combined with {number}")
    return float(number)


def as_numbers(given: Any, name: str) -> Floats:
    try:
        return np.ma.array(given, dtype=float, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise PfdfError(f"{name} must hold numbers, in rows of one length") from None


def as_vector(given: ArrayLike, name: str, *, gaps: bool = False) -> Floats:
    vector = as_numbers(given, name)
    if vector.ndim != 1 or not len(vector):
        raise PfdfError(f"{name} must be a flat list of one or more numbers")
    if (bad := ~(np.abs(vector) < LARGEST) & ~(gaps & np.isnan(vector))).any():
        raise PfdfError(f"{name}[{bad.argmax()}] is {vector[bad.argmax()]:g}; it must be a finite number")
    return vector


def as_matrix(given: Any, name: str) -> sparse.csr_array:
    matrix: Any = given if sparse.issparse(given) else as_numbers(given, name)
    if matrix.ndim != 2:
        raise PfdfError(f"{name} must be a square table, with a row for each state")
    return sparse.csr_array(matrix, dtype=float)


def as_stationary_flux(given: Any, probabilities: Floats) -> sparse.csr_array:
    flux, size = as_matrix(given, "flux_per_h"), len(probabilities)
    if flux.shape != (size, size):
        raise PfdfError(f"flux_per_h must be {size} by {size}, like the values, not {flux.shape[0]} by {flux.shape[1]}")
    flux = sparse.csr_array(sparse.triu(flux, 1) + sparse.tril(flux, -1))
    if not np.all((flux.data >= 0) & (flux.data < LARGEST)):
        raise PfdfError("flux_per_h must be finite and not negative, off its diagonal")
    leaving, entering = flux.sum(axis=1), flux.sum(axis=0)
    if (uneven := np.abs(leaving - entering) > TOLERANCE * leaving.max()).any():
        k = uneven.argmax()
        raise PfdfError(
            f"flux_per_h is not stationary: state {k} is left {leaving[k]:.6g} times an hour and entered "
            f"{entering[k]:.6g} times; if these are rates, use PFDF.from_chain"
        )
    if (idle := (probabilities == 0) & (leaving > 0)).any():
        raise PfdfError(f"state {idle.argmax()} has flux but no probability")
    return flux
