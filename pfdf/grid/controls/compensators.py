"""Static var compensators whose voltage follows a slope, or that wait on standby."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from pfdf._types import Floats
from pfdf.grid.circuit import Circuit
from pfdf.grid.controls.interface import Control, Flow, Move, Solved
from pfdf.grid.controls.released import availability, fixed_beside
from pfdf.grid.curves import Curves
from pfdf.grid.equipment import Compensator
from pfdf.grid.network import Network
from pfdf.grid.points import Overrides, Schedule

# The bounds on slope times susceptance. They end a slope that has no limits at about 1.4 and 0.3 times its set point.
_WIDEST_DROP = (-0.2, 10.0)
_ON_STANDBY = 0.0


class Compensators(Control):
    """A setting is a voltage set point, or 0 on standby. One that has left standby stays awake in that state."""

    _limited = False

    def __init__(self, network: Network, circuit: Circuit, compensators: Sequence[Compensator]) -> None:
        self._network = network
        self._units = np.array([one.generator for one in compensators], dtype=np.intp)
        self._slope = network.base_mva * np.array([one.slope_pu_per_mvar for one in compensators])
        susceptances = [(one.bmax_mvar, one.bmin_mvar, one.fixed_mvar) for one in compensators]
        *self._range, self._fixed = np.array(susceptances).T / network.base_mva
        waiting = np.array([bool(one.standby_pu) for one in compensators])
        standby = np.array([one.standby_pu or [np.nan] * 4 for one in compensators]).T
        self._low_set_point, self._high_set_point = standby[1:3, :, None]
        self.in_flow = not waiting.any()
        buses = network.generator_at[self._units]
        names = [f"compensator {network.generators.label[k]}" for k in self._units]
        super().__init__(names, np.where(waiting, _ON_STANDBY, circuit.vm[buses]), buses, standby[[0, 3]])

    def on(self, flow: Flow) -> Self:
        other = copy(self)
        other._limited = flow.reactive_limits
        return other

    def overrides(self, schedule: Schedule, settings: Floats) -> Overrides:
        released = (settings == _ON_STANDBY) | (self._slope[:, None] > 0)
        curves = [self._slopes(schedule, settings), fixed_beside(self._network, schedule, self._units, 1.0 * released)]
        return replace(
            Overrides.of_set_points(self.held_bus, np.where(released, np.nan, settings)),
            shunt_buses=self.held_bus,
            shunt_admittance=np.outer(1j * self._fixed, np.ones(len(schedule))),
            curves=Curves.joined(curves),
        )

    def check(self, solved: Solved, settings: Floats) -> Move:
        vm, (low, high) = solved.flows.vm[self.held_bus], self.band_pu[..., None]
        waiting = (settings == _ON_STANDBY) & (vm > 0) & (availability(solved.points, self._units) > 0)
        woken = np.select([waiting & (vm < low), waiting & (vm > high)], [self._low_set_point, self._high_set_point])
        # The controls that step wait for the voltage that it is about to hold.
        pending = np.where(woken > 0, np.abs(woken - vm), 0.0).max(axis=0)
        return Move(np.where(woken > 0, woken, settings), pending_pu=pending)

    def _slopes(self, schedule: Schedule, settings: Floats) -> Curves:
        """Return ``V = V_set - slope Q`` between the two voltages at which ``Q = B V²`` for the limits of B."""
        rows = np.flatnonzero(self._slope > 0)
        slope, awake = self._slope[rows, None, None], settings[rows, None] != _ON_STANDBY
        limits = np.transpose(self._range)[rows, :, None] if self._limited else np.array([[np.inf], [-np.inf]])
        set_point = np.where(awake, settings[rows, None], 1.0)
        vm = 2 * set_point / (1 + np.sqrt(1 + 4 * np.clip(slope * limits * set_point, *_WIDEST_DROP)))
        power = (set_point - vm) / slope * awake * availability(schedule, self._units[rows])[:, None]
        return Curves.of(self.held_bus[rows], self._units[rows], vm, power, reactive=True, admittance_ends=True)
