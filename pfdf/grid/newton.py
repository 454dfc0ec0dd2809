"""The AC power equations in polar form, their Jacobian, and Newton's method for many states at once.

With one term ``T_ij = V_i conj(Y_ij V_j)`` for each entry of ``ybus``, bus ``i`` injects ``S_i = sum_j T_ij``. Its
unknowns are its angle and the logarithm of its magnitude, and Newton's step solves::

    [ dP ]   [ H  N ] [ d_angle  ]
    [ dQ ] = [ M  L ] [ dV / |V| ]

Where a bus holds its angle or magnitude, the equation is "no change". Every state thus has the same sparse pattern,
whatever its bus kinds and outages, and the Jacobians of many states are factored as one block-diagonal matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.network import PQ, PV

# A state is given up after this many steps, or this many that do not lower its least mismatch so far. More would
# solve a few more states near collapse, at the cost of time on every state that has no solution.
_MOST_ITERATIONS = 25
_MOST_SETBACKS = 4
# A diagonal pivot is kept down to this share of its column. A larger share is steadier, but row exchanges cost fill.
_SMALLEST_PIVOT = 1e-6
# The longest step in the angle across a branch, and in dV / |V|. Shorter ones stray less often, and take more steps.
_LONGEST_ANGLE_STEP_RAD = 1.0
_LONGEST_MAGNITUDE_STEP = 0.4
# Under this voltage the iteration is heading for V = 0, which solves the equations of any bus that has no load.
_COLLAPSED_PU = 0.02
# A mismatch cannot be computed more finely than this share of the bus's own admittance.
_ROUND_OFF = 2e-15
# In `past_the_nose`, a fall counts if it is this share of the largest rise. With 0, a sound state close to the nose
# could fail; with 1, a collapsed bus could hide behind a heavily loaded one.
_FALL_THAT_COUNTS = 0.1


@dataclass(eq=False)
class States:
    """States while they are being solved. Every array has one column for each state.

    Attributes
    ----------
    injection, kind
        The specified power in p.u., with the loads at a voltage of 1 p.u., and how each bus is treated.
    admittance
        The stored entries of ``ybus``. A single column serves all states.
    vm, va
        The start, which a solver overwrites with its solution.
    zip_load
        The loads of constant current and of constant impedance, in p.u.: 2 by buses by states. None if there are none.
    """

    injection: Complexes
    kind: Ints
    admittance: Complexes
    vm: Floats
    va: Floats
    zip_load: Complexes | None = None

    def __len__(self) -> int:
        return self.vm.shape[1]

    def take(self, which: Ints | Bools) -> "States":
        """Copy some of the states."""
        which = np.flatnonzero(which) if which.dtype == bool else which
        admittance = self.admittance if self.admittance.shape[1] == 1 else self.admittance.take(which, axis=1)
        vm, va = self.vm.take(which, axis=1), self.va.take(which, axis=1)
        zip_load = None if self.zip_load is None else self.zip_load.take(which, axis=2)
        return States(self.injection.take(which, axis=1), self.kind.take(which, axis=1), admittance, vm, va, zip_load)

    def put(self, which: Ints, solution: "States") -> None:
        """Overwrite the voltages, bus kinds and injections of some states."""
        self.vm[:, which], self.va[:, which] = solution.vm, solution.va
        self.kind[:, which], self.injection[:, which] = solution.kind, solution.injection

    @property
    def voltage(self) -> Complexes:
        """The complex voltages."""
        return self.vm * np.exp(1j * self.va)

    @property
    def specified(self) -> Complexes:
        """The specified power at the present voltages."""
        return self.injection if self.zip_load is None else self.injection - zip_excess(self.zip_load, self.vm)

    @property
    def load_slope(self) -> Complexes | None:
        """The derivative of each bus's load by ``ln |V|``."""
        return None if self.zip_load is None else (self.zip_load[0] + 2 * self.zip_load[1] * self.vm) * self.vm


def zip_excess(zip_load: Complexes, vm: Floats) -> Complexes:
    """Return what the loads draw beyond their power at 1 p.u.: ``S_I (|V| - 1) + S_Z (|V|^2 - 1)``."""
    return zip_load[0] * (vm - 1) + zip_load[1] * (vm * vm - 1)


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
    """

    def __init__(self, ybus: sparse.csr_array, tolerance: float) -> None:
        size = ybus.shape[0]
        self.size = 2 * size
        self._first = ybus.indptr[:-1].astype(np.intp)
        self.near, self.far = np.repeat(np.arange(size), np.diff(ybus.indptr)), ybus.indices.astype(np.intp)
        self._diagonal = np.flatnonzero(self.near == self.far)
        self.tolerance = np.maximum(tolerance, _ROUND_OFF * np.abs(ybus.data[self._diagonal]))[:, None]
        self._ybus = ybus

    @cached_property
    def slots(self) -> Ints:
        """The Jacobian's row and column for each bus's angle and magnitude (2 by buses), to keep its factors sparse."""
        return 2 * _elimination_rank(self._ybus, self._diagonal) + np.arange(2)[:, None]

    @property
    def places(self) -> tuple[Ints, Ints]:
        """The row and the column of each value that `jacobian` returns."""
        return self._by_column[1:3]

    @cached_property
    def _by_column(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The order of the four blocks' entries by columns, their rows and columns, and where each column starts."""
        rows, columns = self.slots[[0, 0, 1, 1]][:, self.near].ravel(), self.slots[[0, 1, 0, 1]][:, self.far].ravel()
        order = np.argsort(columns * self.size + rows)
        return order, rows[order], columns[order], np.searchsorted(columns[order], np.arange(self.size))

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

    def jacobian(self, terms: Complexes, free: Bools, load_slope: Complexes | None = None) -> Floats:
        """Return the entries of the Jacobian, with unit rows for what is held. Its blocks are::

            H_ij = dP_i / d angle_j  =  Im T_ij - Q_i [i = j]      N_ij = dP_i / d ln|V_j| = Re T_ij + P_i [i = j]
            M_ij = dQ_i / d angle_j  = -Re T_ij + P_i [i = j]      L_ij = dQ_i / d ln|V_j| = Im T_ij + Q_i [i = j]

        Loads that depend on the voltage add their ``load_slope`` to the diagonals of ``N`` and ``L``.
        """
        power, diagonal = self.power(terms), self._diagonal
        blocks = np.array([terms.imag, terms.real, -terms.real, terms.imag])
        blocks[:, diagonal] += np.array([-power.imag, power.real, power.real, power.imag])
        if load_slope is not None:
            blocks[1, diagonal] += load_slope.real
            blocks[3, diagonal] += load_slope.imag
        blocks = blocks * free[[0, 0, 1, 1]][:, self.near]
        blocks[0, diagonal] += ~free[0]
        blocks[3, diagonal] += ~free[1]
        return blocks.reshape(4 * len(self.near), -1)[self._by_column[0]]

    def factor(self, jacobian: Floats) -> SuperLU:
        """Factor the Jacobians of all states as one matrix. Raises RuntimeError if any is singular."""
        stored, count = jacobian.shape
        shift, (_, rows, _, column_starts) = np.arange(count)[:, None], self._by_column
        indices = (rows + self.size * shift).ravel().astype(np.int32)
        starts = np.append(column_starts + stored * shift, stored * count).astype(np.int32)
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
    gap = states.specified - power
    return np.array([gap.real, gap.imag]) * unknowns(states.kind)


def newton(equations: Equations, states: States) -> Bools:
    """Solve the states in place, and return which converged. The others keep their start."""
    solved, left, trial = np.zeros(len(states), dtype=bool), np.arange(len(states)), states
    least, setbacks = np.full(len(states), np.inf), np.zeros(len(states), dtype=int)
    for iteration in range(_MOST_ITERATIONS + 1):
        terms = equations.terms(trial.voltage, trial.admittance)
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
        jacobian = equations.jacobian(terms[:, going], free, trial.load_slope)
        d_angle, d_log_vm = equations.step(jacobian, mismatch[..., going]) * free
        damping = _damping(equations, d_angle, d_log_vm)
        trial.va += damping * d_angle
        trial.vm *= 1 + damping * d_log_vm
    return solved


def upper_solution(equations: Equations, states: States) -> Bools:
    """As `newton`, but a solution past the nose counts as a failure."""
    trial = states.take(np.arange(len(states)))
    solved = newton(equations, trial)
    if solved.any():
        solved[solved] = ~past_the_nose(equations, trial.take(solved))
        states.put(np.flatnonzero(solved), trial.take(solved))
    return solved


def past_the_nose(equations: Equations, states: States) -> Bools:
    """Mark the solutions that lie on the lower side of the P-V curve, by the dV/dE criterion.

    Raise every held magnitude ``E`` by the same share. On the upper side every voltage follows. On the lower side
    one falls: for a single line, the product of the two solutions is ``|S Z|`` whatever ``E`` is.
    """
    free = unknowns(states.kind)
    jacobian = equations.jacobian(equations.terms(states.voltage, states.admittance), free, states.load_slope)
    return some_fall(equations.step(jacobian, np.array([np.zeros(states.vm.shape), ~free[1]]))[1])


def some_fall(rise: Floats) -> Bools:
    """Say, for each state, whether a magnitude falls when the held ones are raised. ``rise`` is buses by states."""
    return ~(rise.min(axis=0) >= -_FALL_THAT_COUNTS * rise.max(axis=0))


def _damping(equations: Equations, d_angle: Floats, d_log_vm: Floats) -> Floats:
    """Shorten a step that would change a magnitude, or the angle across a branch, too far."""
    across = np.abs(d_angle[equations.near] - d_angle[equations.far]).max(axis=0)
    length = np.maximum(across / _LONGEST_ANGLE_STEP_RAD, np.abs(d_log_vm).max(axis=0) / _LONGEST_MAGNITUDE_STEP)
    return 1 / np.maximum(1.0, length)


def _elimination_rank(ybus: sparse.csr_array, diagonal: Ints) -> Ints:
    """Return each bus's place in a minimum-degree order."""
    values = np.ones(ybus.nnz)
    values[diagonal] = ybus.shape[0] + 1.0
    pattern = sparse.csc_array((values, ybus.indices.astype(np.int32), ybus.indptr.astype(np.int32)), shape=ybus.shape)
    factors = splu(pattern, permc_spec="MMD_AT_PLUS_A", relax=1, panel_size=1, options={"SymmetricMode": True})
    return factors.perm_c.astype(np.intp)
