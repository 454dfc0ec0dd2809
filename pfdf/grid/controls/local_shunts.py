"""Continuous shunts that hold their own bus. The flow itself moves them, together with the reactive limits."""

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from pfdf._types import Floats
from pfdf.grid.circuit import Circuit
from pfdf.grid.controls.devices import Device, Devices, held_bus, own_bus, steps_of
from pfdf.grid.controls.interface import Flow
from pfdf.grid.curves import added_up
from pfdf.grid.equipment import PhaseShifter, SwitchedShunt
from pfdf.grid.network import PQ, PV, Network
from pfdf.grid.points import Flows, Overrides, Schedule


def local_shunts(network: Network, continuous: Sequence[Device], shunned: Collection[int]) -> list[Device]:
    """Pick the shunts of pure susceptance that share their bus with no other sort of continuous control."""
    local = [
        one
        for one in continuous
        if isinstance(one, SwitchedShunt) and one.bus == one.controlled_bus and not np.ptp(one.steps_mva.real)
    ]
    others = [one for one in continuous if one not in local and not isinstance(one, PhaseShifter)]
    taken = {*shunned, *(held_bus(network, one) for one in others), *(own_bus(network, one) for one in others)}
    return [one for one in local if one.bus not in taken]


class LocalShunts(Devices):
    """The shunts of one bus hold the band that they all accept, and share a move by the room that each has."""

    in_flow = True

    def __init__(self, network: Network, circuit: Circuit, devices: Sequence[Device]) -> None:
        super().__init__(network, circuit, devices)
        least, most = np.array([steps_of(one)[[0, -1]] for one in devices]).reshape(-1, 2).T
        self._rest = self.saved.clip(least, most)
        self._room = np.array([most - self._rest, self._rest - least])
        ranges = np.tile([0.0, np.inf, 0.0, 0.0], (len(network.buses), 1))
        np.maximum.at(ranges[:, 0], self.own_bus, self.band[0])
        np.minimum.at(ranges[:, 1], self.own_bus, self.band[1])
        np.add.at(ranges[:, 2:], self.own_bus, self._room.T / network.base_mva)
        ranges[:, 1] = ranges[:, :2].max(axis=1)
        self._ranges = ranges

    def on(self, flow: Flow) -> Self:
        """A shunt has nothing to do beside units that never reach a limit."""
        other, kind = copy(self), flow.circuit.kind
        other.shunt_ranges = self._ranges.copy()
        other.shunt_ranges[(kind != PQ) & ~((kind == PV) & flow.reactive_limits), 2:] = 0.0
        return other

    def overrides(self, schedule: Schedule, settings: Floats) -> Overrides:
        """Bring a shunt that was saved outside its range to the end of it."""
        outside, none = self._rest != self.saved, Overrides.none(len(schedule))
        buses, place = np.unique(self.own_bus[outside], return_inverse=True)
        added = added_up(1j * (self._rest - self.saved)[outside, None] / self.network.base_mva, place, len(buses))
        return replace(none, shunt_buses=buses, shunt_admittance=np.repeat(added, len(schedule), axis=1))

    def found(self, flows: Flows, settings: Floats) -> Floats:
        assert flows.susceptance is not None
        moved, whole = flows.susceptance[self.own_bus], self._ranges[self.own_bus, 2:].T
        upward, downward = np.divide(self._room, whole, out=np.zeros(whole.shape), where=whole > 0)[..., None]
        return self._rest[:, None] + moved * np.where(moved > 0, upward, downward)
