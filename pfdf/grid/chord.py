"""The chord method: Newton's iteration with one Jacobian, factored once, for hundreds of states at a time.

An outage or a change of bus kind alters a few rows of the Jacobian. Woodbury's identity allows for them exactly,
state by state, without new factors. Steps are found in single precision where the grid allows it. Voltages and
mismatches are always in double precision, so that limits the speed of convergence, not the accuracy.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.newton import Equations, States, unknowns, zip_excess
from pfdf.grid.triangular import BandedFactors

# After its first steps, a state has stalled if two steps leave more than this share of its mismatch. It then goes to
# full Newton, as it does after the most iterations. More patience saves factorizations, but holds up the whole block.
_MOST_ITERATIONS = 50
_SLOWEST_GAIN = 0.5
_FIRST_STEPS = 3
# Finished states are dropped from the arrays once they make up this share: a copy against idle arithmetic.
_SHARE_WORTH_DROPPING = 0.25
# The update costs the cube of a state's changed rows. Past this many, new factors are cheaper.
_MOST_CHANGED_ROWS = 64
# Single precision halves the memory traffic, but cannot resolve a Jacobian that has a bus coupler's entries.
_LARGEST_SINGLE_PRECISION_ENTRY = 1e5


class FrozenJacobian:
    """The Jacobian at one solved state, and its factors. Rows and columns are all angles, then all magnitudes."""

    def __init__(self, equations: Equations, ybus: sparse.csr_array, base: States) -> None:
        self.equations, self.ybus, self.base = equations, ybus, base
        self.voltage = base.voltage
        self.terms = equations.terms(self.voltage, base.admittance)
        self.values = equations.jacobian(self.terms, unknowns(base.kind), base.load_slope)
        self.dtype = np.float32 if np.abs(self.values).max() < _LARGEST_SINGLE_PRECISION_ENTRY else np.float64
        self.solve = BandedFactors(equations.factor(self.values), equations.slots.ravel(), self.dtype).solve
        natural = np.argsort(equations.slots.ravel())
        self.rows, self.columns = (natural[at] for at in equations.places)

    def power(self, voltage: Complexes, admittance: Complexes) -> Complexes:
        """Return the power that each bus injects."""
        if admittance is not self.base.admittance:
            return self.equations.power(self.equations.terms(voltage, admittance))
        power = np.asarray(self.ybus @ voltage)
        np.conjugate(power, out=power)
        power *= voltage
        return power


@dataclass(frozen=True, eq=False)
class RowChanges:
    """Each state's Jacobian as ``J + E D``, where ``E`` picks rows and ``D`` holds what is added to them.

    Attributes
    ----------
    rows
        States by changes: the rows that ``E`` picks. Spare places hold -1.
    state, place, column, value
        The entries of ``D``.
    inverse
        For each state, the inverse of ``I + D J^-1 E``.
    """

    rows: Ints
    state: Ints
    place: Ints
    column: Ints
    value: Floats
    inverse: Floats

    def take(self, keep: Bools) -> "RowChanges":
        """Keep some of the states."""
        kept = keep[self.state]
        state = (np.cumsum(keep) - 1)[self.state[kept]]
        return RowChanges(
            self.rows[keep], state, self.place[kept], self.column[kept], self.value[kept], self.inverse[keep]
        )

    def adjust(self, mismatch: np.ndarray, plain_step: np.ndarray) -> None:
        """Change the mismatches so that ``J`` gives the step that ``J + E D`` would."""
        count, width = self.rows.shape
        moved = np.bincount(
            self.state * width + self.place, self.value * plain_step[self.column, self.state], count * width
        )
        pull = np.einsum("sij,sj->si", self.inverse, moved.reshape(count, width))
        state, place = np.nonzero(self.rows >= 0)
        mismatch[self.rows[state, place], state] -= pull[state, place]


def row_changes(frozen: FrozenJacobian, states: States) -> RowChanges | None:
    """Return how the states' Jacobians differ from the frozen one, both at its voltages. None if they don't."""
    equations, count = frozen.equations, len(states)
    intact = states.admittance is frozen.base.admittance
    if intact and (states.kind == frozen.base.kind).all():
        return None
    terms = frozen.terms if intact else equations.terms(frozen.voltage, states.admittance)
    difference = equations.jacobian(terms, unknowns(states.kind), frozen.base.load_slope) - frozen.values
    entry, state = np.nonzero(difference)
    changed = np.zeros((count, equations.size), dtype=bool)
    changed[state, frozen.rows[entry]] = True
    # A state with too many changes gets no update. It will stall, and go to full Newton.
    changed[changed.sum(axis=1) > _MOST_CHANGED_ROWS] = False
    entry, state = (part[changed[state, frozen.rows[entry]]] for part in (entry, state))
    if not len(entry):
        return None
    places = np.cumsum(changed, axis=1) - 1
    rows = np.full((count, places.max() + 1), -1)
    rows[np.nonzero(changed)[0], places[changed]] = np.nonzero(changed)[1]
    entries = state, places[state, frozen.rows[entry]], frozen.columns[entry], difference[entry, state]
    with suppress(np.linalg.LinAlgError):
        return RowChanges(rows, *entries, np.linalg.inv(_capacitance(frozen, rows, *entries)).astype(float))
    return None


def _capacitance(frozen: FrozenJacobian, rows: Ints, state: Ints, place: Ints, column: Ints, value: Floats) -> Floats:
    """Return ``I + D J^-1 E`` for each state, with one solve for each row that any state changes."""
    (count, width), size = rows.shape, frozen.equations.size
    union, within = np.unique(rows, return_inverse=True)
    responses = frozen.solve((np.arange(size)[:, None] == union).astype(frozen.dtype))
    products = value[:, None] * responses[column[:, None], within.reshape(rows.shape)[state]]
    adding = (np.ones(len(state)), state * width + place, np.arange(len(state) + 1))
    return np.eye(width) + (sparse.csc_array(adding, shape=(count * width, len(state))) @ products).reshape(
        -1, width, width
    )


def chord(frozen: FrozenJacobian, states: States) -> Bools:
    """Solve the states in place, and return which converged. The others keep their start."""
    run = _Run(frozen, states)
    solved, errors = np.zeros(len(states), dtype=bool), np.full((2, len(states)), np.inf)
    for iteration in range(_MOST_ITERATIONS + 1):
        mismatch = run.mismatch()
        error = (np.abs(mismatch) * run.strictness).max(axis=(0, 1))
        done = error <= 1
        going = ~done & (error < _SLOWEST_GAIN * errors[0]) & (iteration < _MOST_ITERATIONS)
        if iteration >= _FIRST_STEPS - 1:
            errors[0], errors[1] = errors[1], error
        if going.mean() <= 1 - _SHARE_WORTH_DROPPING:
            solved[run.left[done]] = True
            run.store(states, done)
            if not going.any():
                break
            run.keep(going)
            mismatch, errors = mismatch.compress(going, axis=-1), errors[:, going]
        run.step(mismatch)
    return solved


class _Run:
    """The working arrays of the states that are still being iterated."""

    def __init__(self, frozen: FrozenJacobian, states: States) -> None:
        self.frozen, self.left, self.changes = frozen, np.arange(len(states)), row_changes(frozen, states)
        self.injection, self.admittance, self.zip_load = states.injection, states.admittance, states.zip_load
        self.strictness = (1 / frozen.equations.tolerance).astype(frozen.dtype)
        self.free = unknowns(states.kind).astype(frozen.dtype)
        at_base = (states.va == frozen.base.va).all() and (states.vm == frozen.base.vm).all()
        self.voltage = np.tile(frozen.voltage, len(states)) if at_base else states.voltage
        # Rough copies: the angle to count whole turns, and the magnitude, over the base's, to scale mismatches.
        self.rough = np.array([states.va, states.vm / frozen.base.vm], dtype=frozen.dtype)

    def mismatch(self) -> np.ndarray:
        power = self.frozen.power(self.voltage, self.admittance)
        if self.zip_load is not None:
            power += zip_excess(self.zip_load, np.abs(self.voltage))
        np.subtract(self.injection, power, out=power)
        mismatch = np.empty_like(self.free)
        mismatch[0], mismatch[1] = power.real, power.imag
        mismatch *= self.free
        return mismatch

    def step(self, mismatch: np.ndarray) -> None:
        # Over the magnitude, a mismatch is a current, which is nearer to linear in the unknowns than power is.
        mismatch /= self.rough[1]
        right = mismatch.reshape(-1, len(self.left))
        if self.changes is not None:
            self.changes.adjust(right, self.frozen.solve(right))
        d_angle, d_log_vm = self.frozen.solve(right).reshape(mismatch.shape) * self.free
        self.rough[0] += d_angle
        self.rough[1] *= 1 + d_log_vm
        self.voltage *= _phasor(d_angle, d_log_vm)

    def keep(self, going: Bools) -> None:
        self.left, self.injection, self.free, self.voltage, self.rough = (
            part.compress(going, axis=-1) for part in (self.left, self.injection, self.free, self.voltage, self.rough)
        )
        if self.admittance is not self.frozen.base.admittance:
            self.admittance = self.admittance.compress(going, axis=-1)
        if self.zip_load is not None:
            self.zip_load = self.zip_load.compress(going, axis=-1)
        if self.changes is not None:
            self.changes = self.changes.take(going)

    def store(self, states: States, done: Bools) -> None:
        """Write out finished states. What a bus holds keeps its exact value."""
        voltage, free, rough = (part.compress(done, axis=-1) for part in (self.voltage, self.free, self.rough[0]))
        angle, at = np.angle(voltage), self.left[done]
        angle += 2 * np.pi * np.rint((rough - angle) / (2 * np.pi))
        states.va[:, at] = np.where(free[0], angle, states.va.take(at, axis=1))
        states.vm[:, at] = np.where(free[1], np.abs(voltage), states.vm.take(at, axis=1))


def _phasor(d_angle: np.ndarray, d_log_vm: np.ndarray) -> Complexes:
    """Return ``(1 + d_log_vm) exp(j d_angle)`` from single-precision sines, with a modulus in double precision."""
    cosine, sine = np.cos(d_angle).astype(float), np.sin(d_angle).astype(float)
    scale = cosine * cosine
    scale += sine * sine
    scale *= -0.5
    scale += 1.5
    scale += d_log_vm
    phasor = np.empty(d_angle.shape, dtype=complex)
    np.multiply(cosine, scale, out=phasor.real)
    np.multiply(sine, scale, out=phasor.imag)
    return phasor
