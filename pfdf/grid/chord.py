"""The chord method: Newton's iteration with one Jacobian, factored once, for hundreds of states at a time."""

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Complexes, Floats
from pfdf.grid.newton import Equations, States

_MOST_ITERATIONS = 40
_MOST_CHANGED_ROWS = 96


class FrozenJacobian:
    """The factors of the Jacobian at one solved state."""

    def __init__(self, equations: Equations, ybus: sparse.csr_array, base: States) -> None:
        self.equations, self.ybus, self.base = equations, ybus, base
        self.voltage = base.vm * np.exp(1j * base.va)
        self.values = equations.jacobian(equations.terms(self.voltage, base.admittance), base.free())
        self._factors = equations.factor(self.values)

    def solve(self, mismatch: Floats) -> Floats:
        ordered = np.empty((self.equations.size, mismatch.shape[-1]))
        ordered[self.equations.slots] = mismatch
        return self._factors.solve(ordered)[self.equations.slots]


def chord(frozen: FrozenJacobian, states: States) -> Bools:
    """Solve the states in place, and return which converged. The others keep their start."""
    equations = frozen.equations
    solved = np.zeros(len(states), dtype=bool)
    if states.admittance is not frozen.base.admittance or (states.kind != frozen.base.kind).any():
        return solved
    left, trial, free = np.arange(len(states)), states.take(~solved), frozen.base.free()
    for _ in range(_MOST_ITERATIONS):
        voltage = trial.vm * np.exp(1j * trial.va)
        gap = trial.injection - voltage * np.conj(frozen.ybus @ voltage)
        mismatch = np.array([gap.real, gap.imag]) * free
        error = (np.abs(mismatch) / equations.tolerance).max(axis=(0, 1))
        done = error <= 1
        solved[left[done]] = True
        states.vm[:, left[done]], states.va[:, left[done]] = trial.vm[:, done], trial.va[:, done]
        going = ~done & (error < 1e11)
        if not going.any():
            break
        left, trial = left[going], trial.take(going)
        turn, stretch = frozen.solve(mismatch[..., going] * (frozen.base.vm / trial.vm)) * free
        trial.va += turn
        trial.vm *= 1 + stretch
    return solved
