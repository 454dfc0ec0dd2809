"""Reactive limits: which PV buses hold their voltage, and which stand at a limit.

A PV bus is at its set point with its reactive power within its limits, or at Qmax with its voltage at or under the set
point, or at Qmin with its voltage at or over it.

Continuous shunts that hold their own bus take over where its units stop. A bus's side counts the stages outward from
its set point, upward as its voltage falls. A bus with no units passes the first two as one.

    0  the units hold the set point          2  the shunts hold the edge of their band
    1  the units stand at a limit            3  the shunts stand at a limit too
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.network import PQ, PV
from pfdf.grid.newton import Equations, States, upper_solution
from pfdf.grid.points import Sides

Solver = Callable[[States], Bools]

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
    shunt_ranges
        Buses by 4: the two edges of the band that a bus's shunts hold, and the susceptance that they can add and take
        away. A bus with shunts and no units has no range between ``low`` and ``high``, and a set point in the band.
    own_impedance
        The reactive loads of constant impedance, which shunts at a limit add to. None without shunts.
    """

    low: Floats
    high: Floats
    set_point: Floats
    shunt_ranges: Floats | None = None
    own_impedance: Floats | None = None

    def take(self, which: Ints | Bools | slice) -> "ReactiveLimits":
        """Return some of the states."""
        own = None if self.own_impedance is None else self.own_impedance[:, which]
        return ReactiveLimits(self.low[:, which], self.high[:, which], self.set_point[:, which], self.shunt_ranges, own)

    def with_shunts(self, ranges: Floats, states: States) -> "ReactiveLimits":
        """Add the shunts of some states that have a ``zip_load``."""
        assert states.zip_load is not None
        alone, given = (ranges[:, 2:3] + ranges[:, 3:] > 0) & (states.kind == PQ), states.injection.imag
        return ReactiveLimits(
            low=np.where(alone, given, self.low),
            high=np.where(alone, given, self.high),
            set_point=np.where(alone, self.set_point.clip(ranges[:, :1], ranges[:, 1:2]), self.set_point),
            shunt_ranges=ranges,
            own_impedance=states.zip_load[1].imag.copy(),
        )

    def at(self, side: Sides) -> Floats:
        """Return the units' limit on each side."""
        return np.where(side > 0, self.high, self.low)

    def shunt_room(self, side: Sides) -> Floats:
        """Return the susceptance that the shunts can add on a positive side, or take away on a negative one."""
        assert self.shunt_ranges is not None
        return np.where(side > 0, self.shunt_ranges[:, 2:3], self.shunt_ranges[:, 3:])

    def held_voltage(self, side: Sides) -> Floats:
        """Return the set point on side 0, and on the others the voltage at which the shunts take over."""
        assert self.shunt_ranges is not None
        vmin, vmax = self.shunt_ranges.T[:2, :, None]
        edge = np.where(side > 0, np.minimum(vmin, self.set_point), np.maximum(vmax, self.set_point))
        return np.where(side == 0, self.set_point, edge)


def enforce_limits(
    equations: Equations, solve: Solver, states: States, limits: ReactiveLimits, side: Sides, *, solved: bool = True
) -> Bools:
    """Find the solutions with limits and their sides, in place, and return which states have one.

    The states are solutions without limits or, if they are not ``solved``, a start on the given sides.
    """
    first, first_side, settled = states.take(np.arange(len(states))), side.copy(), np.ones(len(states), dtype=bool)
    if solved:
        settled = _switch_until_settled(equations, solve, states, limits, side)
    else:
        _place(states, limits, side, side)
        good = np.flatnonzero(solve(states))
        trial, sides, settled = states.take(good), side[:, good], ~settled
        settled[good] = _switch_until_settled(equations, solve, trial, limits.take(good), sides)
        states.put(good, trial)
        side[:, good] = sides
    if not settled.all():
        left = np.flatnonzero(~settled)
        trial, sides = first.take(left), first_side[:, left]
        settled[left] = _relax_to_limits(equations, trial, limits.take(left), sides)
        states.put(left, trial)
        side[:, left] = sides
    return settled


def added_susceptance(equations: Equations, states: States, limits: ReactiveLimits, side: Sides) -> Floats:
    """Return how far the shunts of solved states have moved."""
    holding = (_reactive_injection(equations, states, limits) - limits.at(side)) / states.vm**2
    return np.where(np.abs(side) == 2, holding, np.sign(side) * (np.abs(side) == 3) * limits.shunt_room(side))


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
    reactive, tolerance = _reactive_injection(equations, states, limits), equations.tolerance
    passed = (reactive > limits.high + tolerance).astype(np.int8) - (reactive < limits.low - tolerance)
    returns = (side * (states.vm - limits.set_point) > tolerance) & (limits.high > limits.low)
    wanted = np.where(side == 0, passed, side * ~returns)
    if limits.shunt_ranges is not None:
        at = np.flatnonzero(limits.shunt_ranges[:, 2:].any(axis=1))
        own = ReactiveLimits(limits.low[at], limits.high[at], limits.set_point[at], limits.shunt_ranges[at])
        wanted[at] = _next_stage(own, side[at], reactive[at], states.vm[at], tolerance[at])
    return wanted


def _next_stage(limits: ReactiveLimits, side: Sides, reactive: Floats, vm: Floats, tolerance: Floats) -> Sides:
    """Move each bus with shunts to the next stage that is not empty, and on while its voltage stays the same."""

    def way_out(side: Sides) -> Sides:
        stage, sign = np.abs(side), np.where(side < 0, -1, 1)
        room, beyond = limits.shunt_room(side), sign * (reactive - limits.at(side))
        past_edge, past_set_point = sign * (limits.held_voltage(side) - vm), sign * (limits.set_point - vm)
        outward = np.choose(stage, [reactive - limits.high, past_edge * (room > 0), beyond - room * vm**2, 0.0])
        inward = np.choose(stage, [limits.low - reactive, -past_set_point, -beyond, -past_edge])
        inward[(stage == 1) & (limits.high <= limits.low) & (limits.shunt_room(-side) == 0)] = 0.0
        return (sign * ((outward > tolerance) * 1 - (inward > tolerance))).astype(np.int8)

    wanted, way = side, way_out(side)
    while way.any():
        wanted = wanted + way
        level = limits.held_voltage(wanted)
        no_gap = (np.abs(wanted) == 1) & (level == limits.set_point) & (limits.shunt_room(wanted) > 0)
        empty = no_gap | (wanted == 0) & (limits.high <= limits.low)
        passed = (wanted % 2 == 0) & (level == vm) & (way_out(wanted) == way)
        way = way * (empty | passed)
    return wanted


def _place(states: States, limits: ReactiveLimits, before: Sides, side: Sides) -> None:
    """Put each bus on its side: at a limit, or back at a voltage to hold."""
    limited, returning = side != 0, (side == 0) & (before != 0)
    states.kind[limited], states.kind[returning] = PQ, PV
    states.injection.imag[limited] = limits.at(side)[limited]
    states.vm[returning] = limits.set_point[returning]
    if limits.own_impedance is not None and states.zip_load is not None:
        holding, spent = np.abs(side) == 2, np.sign(side) * (np.abs(side) == 3) * limits.shunt_room(side)
        states.kind[holding], states.vm[holding] = PV, limits.held_voltage(side)[holding]
        states.injection.imag += spent
        states.zip_load[1].imag = limits.own_impedance - spent


def _reactive_injection(equations: Equations, states: States, limits: ReactiveLimits) -> Floats:
    """Return the reactive power that each bus would have to be given as its `States.injection`, shunts and all."""
    power = equations.power(equations.terms(states.voltage, states.admittance))
    reactive = (power + (states.injection - states.specified)).imag
    if limits.own_impedance is not None and states.zip_load is not None:
        reactive += (limits.own_impedance - states.zip_load[1].imag) * (states.vm**2 - 1)
    return reactive


def _relax_to_limits(equations: Equations, states: States, limits: ReactiveLimits, side: Sides) -> Bools:
    """Let the voltages drift from the solution without limits, as slow excitation limiters would make them.

    Switching many buses at once can overshoot into collapse, or cycle. Here a bus at a limit gives
    ``Q = Q_limit - droop (V - V_last)``, where ``V_last`` is its voltage after the last step. That keeps each step
    short and solvable, and changes nothing once the voltages are at rest (pseudo-transient continuation). The droop
    falls after a short step and rises after a failure, and the last step has none. Voltages that run away, down into
    collapse or up into self-excitation, mean that the state has no stable solution.
    """
    count, solve, holding = len(states), partial(upper_solution, equations), (states.kind == PV) | (side != 0)
    diagonal = equations.entries(*np.tile(np.flatnonzero(holding.any(axis=1)), (2, 1)))
    stiffness = np.median(np.abs(states.admittance[diagonal]), axis=0) * holding
    settled = np.zeros(count, dtype=bool)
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
