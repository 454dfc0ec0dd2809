"""The AC power equations in polar form, their Jacobian, and Newton's method for many states at once.

Each bus has two unknowns, its angle and the relative change of its magnitude, and two equations, for P and Q. Where
a bus holds its angle or magnitude, the equation is "no change". Every state thus has the same sparse pattern,
whatever its bus kinds and outages, and the Jacobians of many states are factored as one block-diagonal matrix.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.network import PQ, PV

_MOST_ITERATIONS = 25
# A state is given up after this many steps that do not lower its least mismatch so far.
_MOST_SETBACKS = 4
# A diagonal pivot is kept down to this share of its column. Any row exchange costs fill.
_SMALLEST_PIVOT = 1e-6
_LONGEST_TURN_RAD = 1.0
_LONGEST_STRETCH = 0.4
_COLLAPSED_PU = 0.02
# A mismatch cannot be computed more finely than this share of the bus's own admittance.
_ROUND_OFF = 2e-15


@dataclass(eq=False)
class States:
    """States while they are being solved. Every array has one column for each state.

    Attributes
    ----------
    injection, kind
        The specified power in p.u., and how each bus is treated.
    admittance
        The stored entries of ``ybus``. A single column serves all states.
    vm, va
        The start, which a solver overwrites with its solution.
    """

    injection: Complexes
    kind: Ints
    admittance: Complexes
    vm: Floats
    va: Floats

    def __len__(self) -> int:
        return self.vm.shape[1]

    def take(self, which: Ints | Bools) -> "States":
        """Copy some of the states."""
        which = np.flatnonzero(which) if which.dtype == bool else which
        admittance = self.admittance if self.admittance.shape[1] == 1 else self.admittance.take(which, axis=1)
        vm, va = self.vm.take(which, axis=1), self.va.take(which, axis=1)
        return States(self.injection.take(which, axis=1), self.kind.take(which, axis=1), admittance, vm, va)


def unknowns(kind: Ints) -> Bools:
    """Return where the angle and the magnitude are unknown: 2 by buses by states."""
    magnitude = kind == PQ
    return np.array([magnitude | (kind == PV), magnitude])


class Equations:
    """The pattern that the Jacobians of one network share.

    Attributes
    ----------
    near, far
        The row and the column of each stored entry of ``ybus``.
    tolerance
        The mismatch that each bus may keep, in p.u.
    slots
        The row and column of the Jacobian for each bus's angle and magnitude (2 by buses), in an order that keeps
        the factors sparse.
    rows, columns
        Where each value that `jacobian` returns belongs.
    """

    def __init__(self, ybus: sparse.csr_array, tolerance: float) -> None:
        size = ybus.shape[0]
        self.size = 2 * size
        self._first = ybus.indptr[:-1].astype(np.intp)
        self.near, self.far = np.repeat(np.arange(size), np.diff(ybus.indptr)), ybus.indices.astype(np.intp)
        self._diagonal = np.flatnonzero(self.near == self.far)
        self.tolerance = np.maximum(tolerance, _ROUND_OFF * np.abs(ybus.data[self._diagonal]))[:, None]
        self.slots = 2 * _elimination_rank(ybus, self._diagonal) + np.arange(2)[:, None]
        rows, columns = self.slots[[0, 0, 1, 1]][:, self.near], self.slots[[0, 1, 0, 1]][:, self.far]
        self._by_column = np.argsort((columns * self.size + rows).ravel())
        self.rows, self.columns = rows.ravel()[self._by_column], columns.ravel()[self._by_column]
        self._column_starts = np.searchsorted(self.columns, np.arange(self.size))

    def entries(self, rows: Ints, columns: Ints) -> Ints:
        """Return where entries of ``ybus`` are stored."""
        return np.searchsorted(self.near * self.size + self.far, rows * self.size + columns)

    def terms(self, voltage: Complexes, admittance: Complexes) -> Complexes:
        """Return ``V_i conj(Y_ij V_j)`` for each entry of ``ybus``."""
        return voltage[self.near] * np.conj(admittance * voltage[self.far])

    def power(self, terms: Complexes) -> Complexes:
        """Return the power that each bus injects (Zhu et al. 2018, eq. 1)."""
        return np.add.reduceat(terms, self._first, axis=0)

    def gradient(self, terms: Complexes) -> Floats:
        """Return the derivatives of the real part of the sum of ``terms`` by angle and relative magnitude."""
        count, size = len(self.far), self.size // 2
        by_row = self.power(terms)
        by_column = sparse.csc_array((np.ones(count), self.far, np.arange(count + 1)), shape=(size, count)) @ terms
        return np.array([(by_column - by_row).imag, (by_column + by_row).real])

    def jacobian(self, terms: Complexes, free: Bools) -> Floats:
        """Return the derivatives of P and Q by angle and relative magnitude, with unit rows for what is held."""
        power, diagonal = self.power(terms), self._diagonal
        blocks = np.array([terms.imag, terms.real, -terms.real, terms.imag])
        blocks[:, diagonal] += np.array([-power.imag, power.real, power.real, power.imag])
        blocks = blocks * free[[0, 0, 1, 1]][:, self.near]
        blocks[0, diagonal] += ~free[0]
        blocks[3, diagonal] += ~free[1]
        return blocks.reshape(len(self.rows), -1)[self._by_column]

    def factor(self, jacobian: Floats) -> SuperLU:
        """Factor the Jacobians of all states as one matrix. Raises RuntimeError if any is singular."""
        stored, count = jacobian.shape
        shift = np.arange(count)[:, None]
        indices = (self.rows + self.size * shift).ravel().astype(np.int32)
        starts = np.append(self._column_starts + stored * shift, stored * count).astype(np.int32)
        matrix = sparse.csc_array((jacobian.T.flatten(), indices, starts), shape=(self.size * count,) * 2)
        matrix.eliminate_zeros()
        return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=_SMALLEST_PIVOT, relax=1, panel_size=1)

    def step(self, jacobian: Floats, mismatch: Floats, trans: Literal["N", "T"] = "N") -> Floats:
        """Solve each state's Jacobian, or its transpose, for one right-hand side. NaN where it is singular."""
        count = jacobian.shape[1]
        try:
            factors = self.factor(jacobian)
        except RuntimeError:
            if count == 1:
                return np.full(mismatch.shape, np.nan)
            halves = (slice(count // 2), slice(count // 2, None))
            return np.concatenate(
                [self.step(jacobian[:, half], mismatch[..., half], trans) for half in halves], axis=-1
            )
        ordered = np.empty((self.size, count))
        ordered[self.slots] = mismatch
        solution = factors.solve(ordered.T.ravel(), trans)  # type: ignore[call-overload]  # the stubs lack trans
        return solution.reshape(count, -1).T[self.slots]


def mismatches(states: States, power: Complexes) -> Floats:
    """Return the specified less the computed P and Q, where they are specified: 2 by buses by states."""
    gap = states.injection - power
    return np.array([gap.real, gap.imag]) * unknowns(states.kind)


def newton(equations: Equations, states: States) -> Bools:
    """Solve the states in place, and return which converged. The others keep their start."""
    solved, left, trial = np.zeros(len(states), dtype=bool), np.arange(len(states)), states
    least, setbacks = np.full(len(states), np.inf), np.zeros(len(states), dtype=int)
    for iteration in range(_MOST_ITERATIONS + 1):
        terms = equations.terms(trial.vm * np.exp(1j * trial.va), trial.admittance)
        mismatch = mismatches(trial, equations.power(terms))
        error = (np.abs(mismatch) / equations.tolerance).max(axis=(0, 1))
        done = error <= 1
        solved[left[done]] = True
        states.vm[:, left[done]], states.va[:, left[done]] = trial.vm[:, done], trial.va[:, done]
        setbacks[left] += error >= least[left]
        least[left] = np.minimum(least[left], error)
        going = np.isfinite(error) & ~done & (setbacks[left] < _MOST_SETBACKS) & (trial.vm.min(axis=0) > _COLLAPSED_PU)
        if iteration == _MOST_ITERATIONS or not going.any():
            break
        left, trial = left[going], trial.take(going)
        free = unknowns(trial.kind)
        turn, stretch = equations.step(equations.jacobian(terms[:, going], free), mismatch[..., going]) * free
        damping = _damping(equations, turn, stretch)
        trial.va += damping * turn
        trial.vm *= 1 + damping * stretch
    return solved


def _damping(equations: Equations, turn: Floats, stretch: Floats) -> Floats:
    """Shorten a step that would turn the angle across a branch, or change a magnitude, too far."""
    across = np.abs(turn[equations.near] - turn[equations.far]).max(axis=0)
    return 1 / np.maximum(1.0, np.maximum(across / _LONGEST_TURN_RAD, np.abs(stretch).max(axis=0) / _LONGEST_STRETCH))


def _elimination_rank(ybus: sparse.csr_array, diagonal: Ints) -> Ints:
    """Return each bus's place in a minimum-degree order."""
    values = np.ones(ybus.nnz)
    values[diagonal] = ybus.shape[0] + 1.0
    pattern = sparse.csc_array((values, ybus.indices.astype(np.int32), ybus.indptr.astype(np.int32)), shape=ybus.shape)
    factors = splu(pattern, permc_spec="MMD_AT_PLUS_A", relax=1, panel_size=1, options={"SymmetricMode": True})
    return factors.perm_c.astype(np.intp)
