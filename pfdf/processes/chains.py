"""Markov chains given by their rates, and their stationary laws."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pfdf._types import Floats, Ints
from pfdf._words import listed
from pfdf.errors import PfdfError
from pfdf.processes.inputs import FiniteInput
from pfdf.processes.storms import StormLaw

_MOST_STATES_REDUCED = 600


def chain_from_rates(name: str, values: Floats, rates_per_h: Floats | sparse.csr_array) -> FiniteInput:
    """Return the stationary chain with these rates from row to column.

    The diagonal may be zero, or minus the sum of its row. States that the chain leaves for good are dropped.
    """
    rates = _off_diagonal(sparse.csr_array(rates_per_h).astype(float), len(values))
    kept = _recurrent_states(rates)
    rates = rates[kept][:, kept]
    probability = stationary_law(rates)
    flux = sparse.csr_array(sparse.diags_array(probability) @ rates)
    return FiniteInput(name, values[kept, None], probability, flux)


def two_state_chain(name: str, mttf_h: float, mttr_h: float) -> FiniteInput:
    """Return the chain of an element that is down (0) or up (1)."""
    cycle_h = mttf_h + mttr_h
    flux = sparse.csr_array(np.array([[0, 1], [1, 0]]) / cycle_h)
    return FiniteInput(name, np.array([[0.0], [1.0]]), np.array([mttr_h, mttf_h]) / cycle_h, flux)


def storm_chain(name: str, law: StormLaw) -> FiniteInput:
    """Return the chain of an element whose failure rate follows a series, with its mean rate."""
    down = float(np.average(law.mean_chance(), weights=law.hours))
    return replace(two_state_chain(name, law.mttr_h * (1 - down) / down, law.mttr_h), storm=law)


def stationary_law(rates: sparse.csr_array) -> Floats:
    """Solve the balance equations of an irreducible chain."""
    with np.errstate(all="ignore"):
        weights = _reduce_states(rates.toarray()) if rates.shape[0] <= _MOST_STATES_REDUCED else _solve_balance(rates)
        probability = weights / weights.sum()
    if not (probability > 0).all():
        raise PfdfError("rates_per_h spans too many orders of magnitude: some state's probability rounds to zero")
    return probability


def _reduce_states(rates: Floats) -> Floats:
    """Eliminate states one by one (Grassmann, Taksar and Heyman). Nothing is subtracted, so rare states stay exact."""
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    weights = np.ones(len(rates))
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k]
    return weights


def _solve_balance(rates: sparse.csr_array) -> Floats:
    """Fix one state's weight and solve for the others; then again from the likeliest, which is best conditioned.

    Zeros come back if the equations are singular in floating point.
    """
    balance = sparse.csr_array(sparse.diags_array(rates.sum(axis=1)) - rates.T)
    anchor = 0
    for _ in range(2):
        weights = np.ones(rates.shape[0])
        others = np.flatnonzero(np.arange(len(weights)) != anchor)
        # Pivots on the diagonal keep every other entry of one sign, so small weights keep their digits.
        try:
            factors = splu(balance[others][:, others].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        except RuntimeError:
            return 0 * weights
        weights[others] = factors.solve(rates[[anchor]].toarray()[0, others])
        anchor = int(np.argmax(np.abs(weights)))
    return weights


def _off_diagonal(rates: sparse.csr_array, states: int) -> sparse.csr_array:
    if rates.shape != (states, states):
        rows, columns = rates.shape
        raise PfdfError(f"rates_per_h must be {states} by {states}, like the values, not {rows} by {columns}")
    diagonal = rates.diagonal()
    entries = sparse.coo_array(rates - sparse.diags_array(diagonal))
    for k in np.flatnonzero(~(np.isfinite(entries.data) & (entries.data >= 0)))[:1]:
        place = f"row {entries.row[k] + 1}, column {entries.col[k] + 1}"
        raise PfdfError(f"rates_per_h, {place}, is {entries.data[k]:g}; a rate must be finite and not negative")
    result = entries.tocsr()
    result.eliminate_zeros()
    for k in np.flatnonzero((diagonal != 0) & ~np.isclose(diagonal, -result.sum(axis=1), rtol=1e-3, atol=0))[:1]:
        raise PfdfError(
            f"rates_per_h has {diagonal[k]:g} on the diagonal of row {k + 1}; write 0 there, or minus the sum of "
            "the row's other rates (the entries are rates per hour, not probabilities per step)"
        )
    return result


def _recurrent_states(rates: sparse.csr_array) -> Ints:
    count, group = connected_components(rates, connection="strong")
    origin, target = rates.nonzero()
    closed = np.setdiff1d(np.arange(count), group[origin[group[origin] != group[target]]])
    if len(closed) > 1:
        first, second = (listed((np.flatnonzero(group == one) + 1).tolist()) for one in closed[:2])
        raise PfdfError(
            f"the chain has no single stationary law: no rate leads out of the states {{{first}}}, "
            f"and none out of {{{second}}} (counted from 1)"
        )
    return np.flatnonzero(group == closed[0])
