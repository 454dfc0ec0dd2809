"""Inverters that follow a curve: Q(U), P(U), cos φ(P) or Q(P). The curves are part of the flow's equations."""

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.grid.circuit import Circuit, fixed_reactive_mvar
from pfdf.grid.controls.interface import Control, Flow
from pfdf.grid.controls.released import availability, fixed_beside, holds_voltage
from pfdf.grid.curves import Curves, added_up
from pfdf.grid.equipment import Inverter
from pfdf.grid.network import PQ, Network
from pfdf.grid.points import Flows, Overrides, Schedule


def curve_fault(one: Inverter) -> str:
    """Say what is wrong with an inverter's curves, or nothing. A curve that rises with the voltage feeds itself."""
    along = "vm_pu" if one.vm_pu else "p_pu"
    given = {key: np.array(values) for key in ("q_pu", "p_pu", "power_factor") if (values := getattr(one, key))}
    points = np.array(getattr(one, along))
    if (np.diff(points) <= 0).any():
        return f"{along} must rise from each point to the next"
    for key, values in given.items():
        if len(values) != len(points):
            return f"{key} has {len(values)} points, and {along} has {len(points)}"
        if one.vm_pu and (rises := np.flatnonzero(np.diff(values) > 0)).size:
            where = f"{points[rises[0]]:g} and {points[rises[0] + 1]:g} p.u."
            return f"{key} rises with the voltage between {where}, so a state could have several solutions"
    if (factors := np.abs(one.power_factor)).size and not 0.01 <= factors.min() <= factors.max() <= 1:
        return "power_factor must be from 0.01 to 1 in size"
    return ""


def tan_phi(p_pu: Floats, points: Sequence[float], power_factor: Sequence[float]) -> Floats:
    """Return Q / P on a curve of cos φ. From a positive power factor to a negative one, it passes through 1."""
    shortfall = np.interp(p_pu, points, np.sign(power_factor) - np.array(power_factor))
    return np.sign(shortfall) * np.tan(np.arccos(1 - np.abs(shortfall)))


class Inverters(Control):
    """The setting that is reported is the reactive power in Mvar.

    Attributes
    ----------
    released
        The units that would otherwise hold their bus's voltage.
    """

    in_flow = True
    _takes_its_q_along = False

    def __init__(self, network: Network, circuit: Circuit, inverters: Sequence[Inverter]) -> None:
        units = network.generators
        self._network, self._inverters = network, tuple(inverters)
        self._units = np.array([one.generator for one in inverters], dtype=np.intp)
        self._rated_mva = np.array([one.rated_mva for one in inverters])[:, None]
        self._sets_q = np.array([one.sets_q for one in inverters], dtype=bool)
        self.released = self._units[self._sets_q & holds_voltage(network, circuit)[self._units]]
        self.adds_output = any(one.vm_pu and one.p_pu for one in inverters)
        buses = network.generator_at[self._units]
        pinned = np.where(units.qmin_mvar == units.qmax_mvar, units.qmin_mvar, 0.0)[self._units]
        self._fixed_mvar = np.where(circuit.kind[buses] == PQ, fixed_reactive_mvar(network)[self._units], pinned)
        self._fixed_mvar[np.isin(buses, network.generator_at[self.released]) & self._sets_q] = 0.0
        alike = defaultdict(list)
        for k, one in enumerate(inverters):
            alike[one.vm_pu, one.q_pu, one.p_pu, one.power_factor].append(k)
        self._alike = [np.array(rows) for rows in alike.values()]
        names = [f"the inverter of generator {units.label[k]}" for k in self._units]
        super().__init__(names, units.qg_mvar[self._units], buses)

    def on(self, flow: Flow) -> Self:
        """With reactive limits, the flow itself takes a failed unit's fixed reactive power away."""
        other = copy(self)
        other._takes_its_q_along = flow.reactive_limits
        return other

    def overrides(self, schedule: Schedule, settings: Floats) -> Overrides:
        curves = [curve for rows in self._alike for curve in self._curves(schedule, rows)]
        buses = np.unique(self._network.generator_at[self.released])
        curves.append(fixed_beside(self._network, schedule, self.released))
        released = Overrides.of_set_points(buses, np.full((len(buses), len(schedule)), np.nan))
        return replace(released, curves=Curves.joined(curves))

    def found(self, flows: Flows, settings: Floats) -> Floats:
        assert flows.overrides is not None and flows.overrides.curves is not None
        curves, network = flows.overrides.curves, self._network
        added = added_up(curves.power_at(flows.vm), curves.unit, len(network.generators))[self._units]
        return self._fixed_mvar[:, None] + network.base_mva * added.imag

    def _curves(self, schedule: Schedule, rows: Ints) -> list[Curves]:
        """Return what some inverters of one type add to their units' scheduled P and fixed Q."""
        one, units, buses, base = (
            self._inverters[rows[0]],
            self._units[rows],
            self.held_bus[rows],
            self._network.base_mva,
        )
        rated, available = self._rated_mva[rows] / base, availability(schedule, units)
        fixed = self._fixed_mvar[rows, None] / base * (available if self._takes_its_q_along else 1.0)
        vm_pu, curves = np.array(one.vm_pu)[:, None], []
        if one.vm_pu and one.q_pu:
            reactive = np.array(one.q_pu)[:, None] * (rated * available)[:, None] - fixed[:, None]
            curves.append(Curves.of(buses, units, vm_pu, reactive, reactive=True))
        if not one.p_pu:
            return curves
        offered = schedule.generation_mw[units] / self._rated_mva[rows]
        if one.vm_pu:
            # The cap begins to bind where it falls to what the unit offers.
            onset = np.interp(-offered, -np.array(one.p_pu), one.vm_pu)
            cut = np.minimum(np.array(one.p_pu)[:, None] - offered[:, None], 0.0) * rated[:, None]
            return [*curves, Curves.of(buses, units, np.maximum(vm_pu, onset[:, None]), cut, reactive=False)]
        if one.power_factor:
            q_pu = offered * tan_phi(offered, one.p_pu, one.power_factor)
        else:
            q_pu = np.interp(offered, one.p_pu, one.q_pu)
        return [Curves.level(buses, units, q_pu * rated * available - fixed, reactive=True)]
