"""Taps, phase shifters and shunts that move in steps: one step after each flow, while they are outside their bands."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.circuit import COUPLER_REACTANCE_PU, Circuit
from pfdf.grid.controls.devices import Device, Devices, steps_of
from pfdf.grid.controls.interface import Move, Solved
from pfdf.grid.equipment import RemoteControl, SwitchedShunt, TapChanger
from pfdf.grid.ladders import BAND_TOLERANCE_PU, MOST_REVERSALS, Ladders
from pfdf.grid.network import Network
from pfdf.grid.points import Schedule

# The devices wait while any is nearer to the edge of its band than this many times what the continuous ones have yet
# to do. Less patience saves flows, and risks a step that the settled voltage would not have called for.
_PATIENCE = 3


def moves_in_steps(one: Device) -> bool:
    """True for the discrete devices, and for continuous tap changers whose file gives a rule and a tolerance."""
    return not isinstance(one, RemoteControl) and (one.discrete or _own_tolerance(one) > 0)


def _own_tolerance(one: Device) -> float:
    return one.tolerance if isinstance(one, TapChanger) and not one.discrete else 0.0


class Stepping(Devices):
    """The devices that move in steps."""

    _carried: tuple[int, Floats] | None = None

    def __init__(self, network: Network, circuit: Circuit, devices: Sequence[Device]) -> None:
        super().__init__(network, circuit, devices)
        self._steps = [steps_of(one) for one in devices]
        self._ends = np.array([steps[[0, -1]] for steps in self._steps]).reshape(-1, 2).T[..., None]
        self._tolerance = np.array([_own_tolerance(one) for one in devices])[:, None]
        self._waits = np.array([isinstance(one, SwitchedShunt) and one.after_taps for one in devices], dtype=bool)
        # A tap on a branch of no impedance needs a start that follows it, which only the NumPy flow makes.
        on_couplers = np.abs(self._admittance).max(initial=0) > 0.1 / COUPLER_REACTANCE_PU
        if len(self) and not (self._tolerance.any() or on_couplers):
            self.ladders = self._as_ladders()

    def carrying(self, row_signal: int, settings: Floats) -> "Stepping":
        """Return a copy whose states start from a column of ``settings``, which one of their signals numbers."""
        other = copy(self)
        other._carried = row_signal, settings
        return other

    def start(self, schedule: Schedule) -> Floats:
        if self._carried is None or schedule.signals is None:
            return super().start(schedule)
        signal, settings = self._carried
        return settings.take(np.rint(schedule.signals[signal]).astype(np.intp), axis=1, mode="clip")

    def check(self, solved: Solved, settings: Floats) -> Move:
        if not solved.memory:
            solved.memory["past"] = _Past(len(self), solved.block_size)
        past, states = solved.memory["past"], solved.places
        seen, (low, high) = self.seen(solved.flow, solved.flows), self.band[..., None]
        error = np.clip(seen, low, high) - seen
        move = np.sign(error) * self.direction[:, None]
        room = np.where(move > 0, settings < self._ends[1], settings > self._ends[0])
        outside = np.abs(error) >= np.where(self._tolerance, self._tolerance * seen, BAND_TOLERANCE_PU)
        able = self.able(solved.flow, solved.flows)
        outside &= room & able
        moving = outside & ~past.stopped[:, states]
        margin = np.minimum(np.abs(seen - low), np.abs(seen - high))
        margin[self.holds_flow[:, None] | past.would_turn(states, move * moving)] = 0.0
        sure = ((margin >= _PATIENCE * solved.pending_pu) | ~able).all(axis=0)
        moving[:, sure] &= past.turns(states[sure], moving[:, sure], self._waits[:, None])
        moving &= sure
        moving &= ~past.stops(states, move * moving, np.abs(error), self._tolerance > 0)
        moved = settings.copy()
        for k in np.flatnonzero(moving.any(axis=1)).tolist():
            moved[k, moving[k]] = self._stepped(k, settings[k, moving[k]], self.direction[k] * error[k, moving[k]])
        # A phase shifter with a single target is meant to stop at the nearer of two steps.
        nearest = self.holds_flow[:, None] & (low == high) & past.stopped[:, states]
        return Move(moved, outside & ~nearest)

    def _stepped(self, k: int, settings: Floats, rise: Floats) -> Floats:
        """Return the next settings of one device. ``rise`` is its error, positive if it asks for a higher setting."""
        steps, one = self._steps[k], self.devices[k]
        if isinstance(one, TapChanger) and self._tolerance[k, 0]:
            return np.clip(settings + rise / one.step_pu, steps[0], steps[-1])
        return steps[np.where(rise > 0, steps.searchsorted(settings, "right"), steps.searchsorted(settings) - 1)]

    def _as_ladders(self) -> Ladders:
        """The saved setting is a rung too, but if it lies between two steps no other rung leads to it."""
        settings = [np.union1d(steps, saved) for steps, saved in zip(self._steps, self.saved, strict=True)]
        start, neighbours = np.cumsum([0, *map(len, settings)]), []
        for first, own, steps in zip(start, settings, self._steps, strict=False):
            rung_of_step = np.append(first + own.searchsorted(steps), -1)
            neighbours.append(rung_of_step[np.c_[steps.searchsorted(own) - 1, steps.searchsorted(own, "right")]])
        return Ladders(
            branch=self.branch,
            own_bus=self.own_bus,
            held_bus=self.held_bus,
            holds_flow=self.holds_flow,
            band=self.band.T.copy(),
            direction=self.direction,
            waits=self._waits,
            start=start,
            setting=np.concatenate(settings),
            change=np.hstack([self.change(k, own) for k, own in enumerate(settings)]).T.copy(),
            next_rung=np.concatenate(neighbours).astype(np.intp),
        )


class _Past:
    """What the devices of a block of states have done so far."""

    def __init__(self, devices: int, count: int) -> None:
        self.stopped = np.zeros((devices, count), dtype=bool)
        self._last_move, self._last_error = np.zeros((2, devices, count))
        self._reversals = np.zeros((devices, count), dtype=np.int8)
        self._shunts_turn = np.zeros(count, dtype=bool)

    def would_turn(self, states: Ints, move: Floats) -> Bools:
        """Mark the moves that go against the last."""
        return move * self._last_move[:, states] < 0

    def turns(self, states: Ints, moving: Bools, waits: Bools) -> Bools:
        """Let the shunts that wait for the taps move once those are at rest, and go on until they are too."""
        waiting = (moving & waits).any(axis=0)
        self._shunts_turn[states] = waiting & (self._shunts_turn[states] | ~(moving & ~waits).any(axis=0))
        return waits == self._shunts_turn[states]

    def stops(self, states: Ints, move: Floats, error: Floats, continuous: Bools) -> Bools:
        """Record the moves, and stop a device that turns too often, at the better of its two positions."""
        last_move, last_error = self._last_move[:, states], self._last_error[:, states]
        # A continuous tap changer may overshoot at every step and still converge.
        turning = self.would_turn(states, move) & (~continuous | (error >= last_error))
        reversals = self._reversals[:, states] + turning
        stop = turning & (reversals + (error <= last_error) > MOST_REVERSALS)
        self._reversals[:, states] = reversals
        self.stopped[:, states] |= stop
        self._last_move[:, states] = np.where(move, move, last_move)
        self._last_error[:, states] = np.where(move, error, last_error)
        return stop
