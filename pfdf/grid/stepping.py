"""Tap changers and shunts that move in steps: one step after each flow, while the voltage is outside the band."""

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.controls import VoltageControls

# A control that has turned round this often is hunting. Fewer would stop some that overshoot while others still
# move, and would settle; each one more costs a flow in every state that hunts.
_MOST_REVERSALS = 4
# A voltage this close to its band is in it, so that the flow's tolerance does not decide a step.
_BAND_TOLERANCE_PU = 1e-7


def stepping_controls(controls: VoltageControls) -> Bools:
    """Mark the discrete controls, and the continuous tap changers whose file gives a rule and a tolerance."""
    taps = [tap.discrete or tap.tolerance > 0 for tap in controls.taps]
    return np.array([*taps, *(shunt.discrete for shunt in controls.shunts), *[False] * len(controls.remote)])


class Stepping:
    """The stepping controls of some states, with their memory of past steps. Arrays are controls by states.

    Attributes
    ----------
    rows
        Their numbers among all controls.
    """

    def __init__(self, controls: VoltageControls, count: int) -> None:
        self.rows, self._controls = np.flatnonzero(stepping_controls(controls)), controls
        self._ladders = [controls.ladders[row] for row in self.rows]
        self._direction = controls.direction[self.rows, None]
        tolerance = [0.0 if tap.discrete else tap.tolerance for tap in controls.taps] + [0.0] * len(controls.shunts)
        self._tolerance = np.array(tolerance)[self.rows, None]
        waits = [False] * len(controls.taps) + [shunt.after_taps for shunt in controls.shunts]
        self._waits, self._shunts_turn = np.array(waits, dtype=bool)[self.rows, None], np.zeros(count, dtype=bool)
        self._ends = np.array([ladder[[0, -1]] for ladder in self._ladders]).reshape(-1, 2).T[..., None]
        self._last_move, self._last_error = np.zeros((2, len(self.rows), count))
        self._reversals = np.zeros((len(self.rows), count), dtype=np.int8)
        self._stopped = np.zeros((len(self.rows), count), dtype=bool)

    def step(self, states: Ints, settings: Floats, vm: Floats, able: Bools, doubt_pu: Floats) -> tuple[Floats, Bools]:
        """Return the next settings of some states, and which controls are outside their bands with room to move.

        ``vm`` is the voltage that each control sees. It waits while that may yet move into the band, by ``doubt_pu``.
        """
        low, high = self._controls.band_pu[:, self.rows, None]
        error = np.clip(vm, low, high) - vm
        move = np.sign(error) * self._direction
        room = np.where(move > 0, settings < self._ends[1], settings > self._ends[0])
        outside = able & room & (np.abs(error) >= np.where(self._tolerance, self._tolerance * vm, _BAND_TOLERANCE_PU))
        moving = outside & ~self._stopped[:, states]
        moving &= self._turns(states, moving) & (np.abs(error) > doubt_pu)
        moving &= ~self._hunting(states, move * moving, np.abs(error))
        settings = settings.copy()
        for k in np.flatnonzero(moving.any(axis=1)):
            at, ladder = moving[k], self._ladders[k]
            if self._tolerance[k, 0]:
                distance = self._direction[k] * error[k, at] / self._controls.taps[self.rows[k]].step_pu
                settings[k, at] = np.clip(settings[k, at] + distance, ladder[0], ladder[-1])
            else:
                above, below = ladder.searchsorted(settings[k, at], "right"), ladder.searchsorted(settings[k, at]) - 1
                settings[k, at] = ladder[np.where(move[k, at] > 0, above, below)]
        return settings, outside

    def _turns(self, states: Ints, moving: Bools) -> Bools:
        """Let the shunts that wait for the taps move once those are at rest, and go on until they are too."""
        waiting = (moving & self._waits).any(axis=0)
        self._shunts_turn[states] = waiting & (self._shunts_turn[states] | ~(moving & ~self._waits).any(axis=0))
        return self._waits == self._shunts_turn[states]

    def _hunting(self, states: Ints, move: Floats, error: Floats) -> Bools:
        """Record the moves, and stop a control that turns too often, at the better of its two positions."""
        last_move, last_error = self._last_move[:, states], self._last_error[:, states]
        # A continuous control may overshoot at every step and still converge.
        turning = (move * last_move < 0) & ((self._tolerance == 0) | (error >= last_error))
        reversals = self._reversals[:, states] + turning
        stop = turning & (reversals + (error <= last_error) > _MOST_REVERSALS)
        self._reversals[:, states] = reversals
        self._stopped[:, states] |= stop
        self._last_move[:, states] = np.where(move, move, last_move)
        self._last_error[:, states] = np.where(move, error, last_error)
        return stop
