"""Tap changers, phase shifters, switched shunts and generators that hold a remote bus: what their settings do."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfdf._types import Bools, Complexes, Floats
from pfdf.grid.circuit import Circuit, branch_admittances
from pfdf.grid.controls.interface import Control, Flow
from pfdf.grid.curves import added_up
from pfdf.grid.equipment import Changer, PhaseShifter, RemoteControl, SwitchedShunt, TapChanger
from pfdf.grid.network import ISOLATED, REFERENCE, Network
from pfdf.grid.points import Flows, Overrides, Schedule

Device = TapChanger | PhaseShifter | SwitchedShunt | RemoteControl


class Devices(Control):
    """Devices that keep a voltage or a flow within a band. A subclass gives the rule by which they move.

    A setting is a changer's position, a shunt's Mvar at 1 p.u., or the voltage set point of a generator's own bus.

    Attributes
    ----------
    branch, own_bus
        Each one's branch, or -1, and the bus where it stands.
    holds_flow, is_unit
        Which are phase shifters, and which generators.
    band
        As ``band_pu``, with the phase shifters' flows in p.u.
    direction
        1 where a higher setting raises what it holds, and -1 where it lowers it.
    """

    def __init__(self, network: Network, circuit: Circuit, devices: Sequence[Device]) -> None:
        self.network, self.devices = network, tuple(devices)
        self.branch = np.array([one.branch if isinstance(one, Changer) else -1 for one in devices], dtype=np.intp)
        self.own_bus = np.array([own_bus(network, one) for one in devices], dtype=np.intp)
        self.holds_flow = np.array([isinstance(one, PhaseShifter) for one in devices], dtype=bool)
        self.is_unit = np.array([isinstance(one, RemoteControl) for one in devices], dtype=bool)
        self.band = np.array([band_of(network, one) for one in devices]).reshape(-1, 2).T
        self.direction = np.array([one.direction if isinstance(one, Changer) else 1 for one in devices], dtype=np.intp)
        super().__init__(
            names=[name_of(network, one) for one in devices],
            saved=np.array([_saved(network, circuit, one) for one in devices], dtype=float),
            held_bus=np.array([held_bus(network, one) for one in devices], dtype=np.intp),
            band_pu=np.where(self.holds_flow, np.nan, self.band),
        )
        self._admittance = branch_admittances(network)[:, self.branch[self.branch >= 0], None]

    def change(self, k: int, settings: Floats) -> Complexes:
        """Return what settings of one device add to the four admittances of its branch. A shunt's is the first."""
        one = self.devices[k]
        if isinstance(one, Changer):
            return one.admittance_change(settings)
        change = np.zeros((4, len(settings)), dtype=complex)
        if isinstance(one, SwitchedShunt):
            added_mva = np.interp(settings, one.steps_mva.imag, one.steps_mva) - one.saved_mva
            change[0] = added_mva * (settings != self.saved[k]) / self.network.base_mva
        return change

    def overrides(self, schedule: Schedule, settings: Floats) -> Overrides:
        change = np.zeros((4, *settings.shape), dtype=complex)
        for k in np.flatnonzero((settings != self.saved[:, None]).any(axis=1) & ~self.is_unit).tolist():
            distinct, which = np.unique(settings[k], return_inverse=True)
            change[:, k] = self.change(k, distinct)[:, which]
        tapped = self.branch >= 0
        shunts = ~tapped & ~self.is_unit
        buses, place = np.unique(self.own_bus[shunts], return_inverse=True)
        return replace(
            Overrides.none(len(schedule)),
            branch_rows=self.branch[tapped],
            branch_admittance=self._admittance + change[:, tapped],
            shunt_buses=buses,
            shunt_admittance=added_up(change[0, shunts], place, len(buses)),
            set_point_buses=self.own_bus[self.is_unit],
            set_point_pu=settings[self.is_unit],
        )

    def seen(self, flow: Flow, flows: Flows) -> Floats:
        """Return the voltage or the flow that each holds, in p.u."""
        seen = flows.vm[self.held_bus]
        for to_end in (False, True):
            if (which := self.holds_flow & ((self.held_bus != self.own_bus) == to_end)).any():
                seen[which] = flow.branch_power(flows, self.branch[which], to_end=to_end).real / self.network.base_mva
        return seen

    def able(self, flow: Flow, flows: Flows) -> Bools:
        """Mark those that are in service and in one live island with the bus that they hold."""
        own, held, tapped, units = self.own_bus, self.held_bus, self.branch >= 0, self.is_unit
        able = (flows.kind[own] != ISOLATED) & (flows.kind[held] != ISOLATED)
        able[tapped] &= flows.closed[self.branch[tapped]]
        able[units] &= (flows.kind[own[units]] != REFERENCE) & (flows.kind[held[units]] != REFERENCE)
        island, slacks = flow.circuit.island, flows.kind == REFERENCE
        able &= (island[own] == island[held])[:, None]
        split = (slacks.sum(axis=0) > 1) & (flows.closed != flow.circuit.closed[:, None]).any(axis=0)
        for k in np.flatnonzero(split):
            labels = flow.islands(flows.closed[:, k])
            able[:, k] &= True if labels is None else labels[own] == labels[held]
        return able


def name_of(network: Network, one: Device) -> str:
    """Return a device in words."""
    if isinstance(one, Changer):
        noun = "tap changer" if isinstance(one, TapChanger) else "phase shifter"
        return f"the {noun} of branch {network.branches.label[one.branch]}"
    if isinstance(one, SwitchedShunt):
        return f"switched shunt {one.label}"
    return f"generator {network.generators.label[one.generator]}"


def own_bus(network: Network, one: Device) -> int:
    """Return where a device stands."""
    if isinstance(one, Changer):
        return int(network.from_at[one.branch])
    return one.bus if isinstance(one, SwitchedShunt) else int(network.generator_at[one.generator])


def held_bus(network: Network, one: Device) -> int:
    """Return the bus whose voltage a device holds, or at which it measures its flow."""
    if isinstance(one, PhaseShifter):
        return int((network.to_at if one.at_to_end else network.from_at)[one.branch])
    return one.controlled_bus


def band_of(network: Network, one: Device) -> tuple[float, float]:
    """Return the least and the most that a device accepts, in p.u."""
    if isinstance(one, PhaseShifter):
        return one.pmin_mw / network.base_mva, one.pmax_mw / network.base_mva
    return (one.vm_pu, one.vm_pu) if isinstance(one, RemoteControl) else (one.vmin_pu, one.vmax_pu)


def steps_of(one: Device) -> Floats:
    """Return the settings that a device can have, rising. A generator has no steps."""
    if isinstance(one, RemoteControl):
        return np.empty(0)
    return one.steps_mva.imag if isinstance(one, SwitchedShunt) else one.positions


def _saved(network: Network, circuit: Circuit, one: Device) -> float:
    if isinstance(one, RemoteControl):
        return float(circuit.vm[own_bus(network, one)])
    return one.saved_mva.imag if isinstance(one, SwitchedShunt) else one.saved
