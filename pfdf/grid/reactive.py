"""Reactive limits: which PV buses hold their voltage, and which stand at a limit.

A PV bus is at its set point with its reactive power within its limits, or at Qmax with its voltage at or under the set
point, or at Qmin with its voltage at or over it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.network import PQ, PV
from pfdf.grid.newton import Equations, States, upper_solution

Solver = Callable[[States], Bools]
# 1 where a bus stands at Qmax, -1 at Qmin, and 0 elsewhere.
Sides = NDArray[np.int8]

# A state that is still switching after this many solutions is taken to cycle, and goes to the safer route. More
# rounds would keep slow states on the quick one, and cost time on those that do cycle.
_MOST_ROUNDS = 15
# The safer route's droop, as a share of a PV bus's usual admittance. A larger first one fails less often, and takes
# more steps. Under the least, the next step tries none.
_FIRST_DROOP, _LEAST_DROOP = 0.1, 1e-3
# A step that moves no voltage by this much was needlessly damped.
_SHORT_DRIFT_PU = 0.05
# When the safer route gives up. Wider bounds find solutions closer to collapse, and cost time on states with none.
_MOST_DRIFTS, _MOST_FAILURES, _RUNAWAY_PU = 40, 5, (0.3, 2.0)


@dataclass(frozen=True, eq=False)
class ReactiveLimits:
    """The limits of the PV buses: buses by states, in p.u.

    Attributes
    ----------
    low, high
        The least and the greatest reactive injection. Infinite at the other buses.
    set_point
        The voltage that each holds between them.
    """

    low: Floats
    high: Floats
    set_point: Floats

    def take(self, which: Ints | Bools | slice) -> "ReactiveLimits":
        """Return some of the states."""
        return ReactiveLimits(self.low[:, which], self.high[:, which], self.set_point[:, which])


def enforce_limits(equations: Equations, solve: Solver, states: States, limits: ReactiveLimits) -> Bools:
    """Turn solutions without limits into solutions with them, in place, and return which states have one."""
    unlimited = states.take(np.arange(len(states)))
    settled = _switch_until_settled(equations, solve, states, limits, np.zeros(states.kind.shape, dtype=np.int8))
    if not settled.all():
        left = np.flatnonzero(~settled)
        trial = unlimited.take(left)
        settled[left] = _relax_to_limits(equations, trial, limits.take(left))
        states.put(left, trial)
    return settled


def _switch_until_settled(
    equations: Equations, solve: Solver, states: States, limits: ReactiveLimits, side: Sides
) -> Bools:
    """Switch every bus that breaks the rule, and solve again, until none does.

    ``side`` is updated in place, with the states.
    """
    settled, left = np.zeros(len(states), dtype=bool), np.arange(len(states))
    for _ in range(_MOST_ROUNDS):
        if not len(left):
            break
        trial, within = states.take(left), limits.take(left)
        wanted = _wanted_side(equations, trial, within, side[:, left])
        again = (wanted != side[:, left]).any(axis=0)
        settled[left[~again]] = True
        if not again.any():
            break
        left, trial = left[again], trial.take(again)
        _place(trial, within.take(again), side[:, left], wanted[:, again])
        side[:, left] = wanted[:, again]
        solved = solve(trial)
        states.put(left, trial)
        left = left[solved]
    return settled


def _wanted_side(equations: Equations, states: States, limits: ReactiveLimits, side: Sides) -> Sides:
    """Apply the rule to solved states. A bus with no range between its limits has nothing to return to."""
    reactive, tolerance = _reactive_injection(equations, states), equations.tolerance
    passed = (reactive > limits.high + tolerance).astype(np.int8) - (reactive < limits.low - tolerance)
    returns = (side * (states.vm - limits.set_point) > tolerance) & (limits.high > limits.low)
    return np.where(side == 0, passed, side * ~returns)


def _place(states: States, limits: ReactiveLimits, before: Sides, side: Sides) -> None:
    """Put each bus at the limit that ``side`` gives it, or back at its set point."""
    limited, returning = side != 0, (side == 0) & (before != 0)
    states.kind[limited], states.kind[returning] = PQ, PV
    states.injection.imag[limited] = np.where(side > 0, limits.high, limits.low)[limited]
    states.vm[returning] = limits.set_point[returning]


def _reactive_injection(equations: Equations, states: States) -> Floats:
    """Return the reactive power that each bus would have to be given as its `States.injection`."""
    power = equations.power(equations.terms(states.voltage, states.admittance))
    return (power + (states.injection - states.specified)).imag


def _relax_to_limits(equations: Equations, states: States, limits: ReactiveLimits) -> Bools:
    """Let the voltages drift from the solution without limits, as slow excitation limiters would make them.

    Switching many buses at once can overshoot into collapse, or cycle. Here a bus at a limit gives
    ``Q = Q_limit - droop (V - V_last)``, where ``V_last`` is its voltage after the last step. That keeps each step
    short and solvable, and changes nothing once the voltages are at rest (pseudo-transient continuation). The droop
    falls after a short step and rises after a failure, and the last step has none. Voltages that run away, down into
    collapse or up into self-excitation, mean that the state has no stable solution.
    """
    count, solve, holding = len(states), partial(upper_solution, equations), states.kind == PV
    diagonal = equations.entries(*np.tile(np.flatnonzero(holding.any(axis=1)), (2, 1)))
    stiffness = np.median(np.abs(states.admittance[diagonal]), axis=0) * holding
    side, settled = np.zeros(states.kind.shape, dtype=np.int8), np.zeros(count, dtype=bool)
    droop, failures, left = np.full(count, _FIRST_DROOP), np.zeros(count, dtype=int), np.arange(count)
    for _ in range(_MOST_DRIFTS):
        last_step = droop[left] < _LEAST_DROOP
        trial, within = _with_droop(states.take(left), limits.take(left), stiffness[:, left] * droop[left] * ~last_step)
        _place(trial, within, side[:, left], side[:, left])
        good = solve(trial)
        trial, sides = trial.take(good), side[:, left[good]]
        obeying = _switch_until_settled(equations, solve, trial, within.take(good), sides)
        good[good] = obeying
        trial, moved = trial.take(obeying), left[good]
        short = np.abs(trial.vm - states.vm[:, moved]).max(axis=0) < _SHORT_DRIFT_PU
        states.put(moved, trial)
        side[:, moved], settled[moved] = sides[:, obeying], last_step[good]
        droop[moved[short]] /= 4
        droop[left[~good]] *= 8
        failures[left[~good]] += 1
        within_reach = (states.vm.min(axis=0) > _RUNAWAY_PU[0]) & (states.vm.max(axis=0) < _RUNAWAY_PU[1])
        left = np.flatnonzero(~settled & within_reach & (failures < _MOST_FAILURES))
        if not len(left):
            break
    return settled


def _with_droop(states: States, limits: ReactiveLimits, droop: Floats) -> tuple[States, ReactiveLimits]:
    """Add ``droop (V - V_last)`` to the buses' reactive loads: a load of constant current, and a shift of limits."""
    added, shift = np.array([1j * droop, 0 * droop]), droop * (states.vm - 1)
    states.zip_load = added if states.zip_load is None else states.zip_load + added
    return states, replace(limits, low=limits.low + shift, high=limits.high + shift)
