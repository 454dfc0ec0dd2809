"""The loop round an AC flow that moves the voltage controls until they settle, in many states at once."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.circuit import branch_admittances, sum_by_bus
from pfdf.grid.continuous import Continuous, Sensitivity
from pfdf.grid.controls import VoltageControls
from pfdf.grid.network import ISOLATED, REFERENCE
from pfdf.grid.points import Flows, OperatingPoints, Overrides
from pfdf.grid.stepping import Stepping, stepping_controls

if TYPE_CHECKING:
    from pfdf.grid.batch import BatchFlow

Solve = Callable[[OperatingPoints], Flows]

# Controls that still move after this many flows are stopped and reported. It lets a tap changer cross its whole range
# while continuous controls follow; more would only cost time on those that never settle.
_MOST_FLOWS = 100
# Continuous controls have settled once they would move no voltage by this many times the flow's tolerance. Any closer,
# and they would chase the flow's own error.
_SETTLED = 10
# A stepping control waits while its error is under this many times what the continuous ones have yet to do. Less
# patience saves flows, and risks a step that the settled voltage would not have called for.
_PATIENCE = 3
# The states' linear models are held for this many numbers at a time: memory against the overhead of more calls.
_MODEL_ENTRIES = 4_000_000


class Regulator:
    """Runs the controls of a flow. It may be shared by threads.

    Attributes
    ----------
    saved
        The setting that each control starts from: a tap's position, a shunt's Mvar at 1 p.u., or the voltage set point
        of a generator's own bus.
    """

    def __init__(self, flow: "BatchFlow", controls: VoltageControls) -> None:
        self.controls, self._flow = controls, flow
        self._units = slice(len(controls.taps) + len(controls.shunts), None)
        self._branches = np.array([tap.branch for tap in controls.taps], dtype=np.intp)
        self._saved_admittance = branch_admittances(flow.network)[:, self._branches, None]
        positions = [*(tap.saved for tap in controls.taps), *(shunt.saved_mva.imag for shunt in controls.shunts)]
        self.saved = np.append(positions, flow.circuit.vm[controls.own_bus[self._units]])
        self._shared = None if stepping_controls(controls).all() else Sensitivity(controls, flow.equations, flow.base)

    def settle(self, solve: Solve, points: OperatingPoints, solve_unlimited: Solve | None = None) -> Flows:
        """Return the flows at which the controls come to rest, with their ``overrides``, ``settings`` and ``hunting``.

        ``solve`` is a flow with fixed controls. A state that has no solution at the saved settings may have one once
        its controls have moved: given ``solve_unlimited``, they first settle on that flow without reactive limits.
        """
        count = len(points)
        settings, hunting = np.repeat(self.saved[:, None], count, axis=1), np.zeros((len(self.saved), count), bool)
        flows = solve(replace(points, overrides=self.overrides(settings)))
        if solve_unlimited is not None and len(failed := np.flatnonzero(~flows.solved)):
            some, moved = points.take(failed), settings[:, failed]
            loose = solve_unlimited(replace(some, overrides=self.overrides(moved)))
            self._iterate(solve_unlimited, some, loose, moved, hunting[:, failed])
            settings[:, failed] = np.where(loose.solved, moved, self.saved[:, None])
            _put(flows, failed, solve(replace(some, overrides=self.overrides(settings[:, failed]))))
        self._iterate(solve, points, flows, settings, hunting)
        return replace(flows, overrides=self.overrides(settings), settings=settings, hunting=hunting & flows.solved)

    def _iterate(self, solve: Solve, points: OperatingPoints, flows: Flows, settings: Floats, hunting: Bools) -> None:
        """Move the controls of the solved states, and overwrite the last three arguments with the outcome."""
        solved = np.flatnonzero(flows.solved)
        size = max(_MODEL_ENTRIES // (self._shared.model.size if self._shared else len(self.saved)), 1)
        for first in range(0, len(solved), size):
            block = solved[first : first + size]
            stepping, left, latest = Stepping(self.controls, len(block)), np.arange(len(block)), flows.take(block)
            continuous = Continuous(self._shared, self.saved, len(block), self._tolerance) if self._shared else None
            able, some = self._able(latest), points.take(block)
            for remaining in reversed(range(_MOST_FLOWS)):
                at = block[left]
                moved, hunting[:, at] = self._move(stepping, continuous, left, some, latest, settings[:, at], able)
                going = np.flatnonzero((moved != settings[:, at]).any(axis=0))
                if not (len(going) and remaining):
                    break
                left, at, able = left[going], at[going], able[:, going]
                settings[:, at] = moved[:, going]
                some = replace(some.take(going), overrides=self.overrides(settings[:, at]))
                latest = solve(some)
                _put(flows, at, latest)
                if not latest.solved.all():
                    going = np.flatnonzero(latest.solved)
                    left, able, some, latest = left[going], able[:, going], some.take(going), latest.take(going)
                if not len(left):
                    break

    def _move(
        self,
        stepping: Stepping,
        continuous: Continuous | None,
        states: Ints,
        points: OperatingPoints,
        flows: Flows,
        settings: Floats,
        able: Bools,
    ) -> tuple[Floats, Bools]:
        """Return the next settings, and which controls have not settled."""
        moved, unsettled, doubt = settings.copy(), np.zeros(settings.shape, dtype=bool), np.zeros(len(states))
        if continuous and self._shared:
            rows = self._shared.rows
            now, reach = self._outputs(self._shared, points, flows, settings[rows])
            wanted, remaining, stranded = continuous.step(states, now, flows.vm, reach, able[rows])
            doubt = remaining.max(axis=0) * (remaining > self._tolerance).any(axis=0)
            moved[rows] = np.where(able[rows] & (doubt > 0), wanted, settings[rows])
            unsettled[rows] = stranded | (remaining > self._tolerance)
        rows = stepping.rows
        seen = flows.vm[self.controls.controlled_bus[rows]]
        moved[rows], unsettled[rows] = stepping.step(states, settings[rows], seen, able[rows], _PATIENCE * doubt)
        if continuous:
            continuous.forget(states[(moved[rows] != settings[rows]).any(axis=0)])
        return moved, unsettled

    def _outputs(
        self, shared: Sensitivity, points: OperatingPoints, flows: Flows, now: Floats
    ) -> tuple[Floats, Floats]:
        """Return the continuous controls' settings, but Mvar for the generators, and their two bounds."""
        flow, units = self._flow, self._flow.network.generators
        reach = np.empty((2, *now.shape))
        reach[:, ~shared.is_unit], reach[:, shared.is_unit] = shared.span[..., None], [[[-np.inf]], [[np.inf]]]
        if shared.is_unit.any():
            now[shared.is_unit] = flow.unscheduled_mva(points, flows, shared.unit_buses).imag
        if shared.is_unit.any() and flow.reactive_limits:
            available = units.in_service[:, None] if points.unit_available is None else points.unit_available
            for bound, limit in zip(reach, (units.qmin_mvar, units.qmax_mvar), strict=True):
                by_bus = sum_by_bus(flow.network, np.where(available, limit[:, None], 0.0))
                bound[shared.is_unit] = by_bus[shared.unit_buses]
        return now, reach

    def _able(self, flows: Flows) -> Bools:
        """Mark the controls that are in service and in one live island with the bus that they hold."""
        own, held = self.controls.own_bus, self.controls.controlled_bus
        able = (flows.kind[own] != ISOLATED) & (flows.kind[held] != ISOLATED)
        able[: len(self._branches)] &= flows.closed[self._branches]
        able[self._units] &= (flows.kind[own[self._units]] != REFERENCE) & (flows.kind[held[self._units]] != REFERENCE)
        island, slacks = self._flow.circuit.island, flows.kind == REFERENCE
        able &= (island[own] == island[held])[:, None]
        split = (slacks.sum(axis=0) > 1) & (flows.closed != self._flow.circuit.closed[:, None]).any(axis=0)
        for k in np.flatnonzero(split):
            labels = self._flow.islands(flows.closed[:, k])
            able[:, k] &= True if labels is None else labels[own] == labels[held]
        return able

    @property
    def _tolerance(self) -> float:
        return _SETTLED * float(self._flow.equations.tolerance.min())

    def overrides(self, settings: Floats) -> Overrides:
        """Return what some settings (controls by states) change in the network."""
        controls, first = self.controls, len(self.controls.taps)
        moved = settings != self.saved[:, None]
        admittance = np.repeat(self._saved_admittance, settings.shape[1], axis=2)
        for k in np.flatnonzero(moved[:first].any(axis=1)):
            positions, which = np.unique(settings[k], return_inverse=True)
            admittance[:, k] += controls.taps[k].admittance_change(positions)[:, which]
        buses, place = np.unique(controls.own_bus[first : self._units.start], return_inverse=True)
        added = np.zeros((len(buses), settings.shape[1]), dtype=complex)
        for k in np.flatnonzero(moved[first : self._units.start].any(axis=1)):
            shunt = controls.shunts[k]
            change = np.interp(settings[first + k], shunt.steps_mva.imag, shunt.steps_mva) - shunt.saved_mva
            added[place[k]] += change * moved[first + k] / controls.network.base_mva
        return Overrides(
            branch_rows=self._branches,
            branch_admittance=admittance,
            shunt_buses=buses,
            shunt_admittance=added,
            set_point_buses=controls.own_bus[self._units],
            set_point_pu=settings[self._units],
        )


def _put(flows: Flows, states: Ints, part: Flows) -> None:
    """Overwrite some states. The controls change neither the closed branches nor the load that is lost."""
    flows.vm[:, states], flows.va[:, states] = part.vm, part.va
    flows.kind[:, states], flows.solved[states] = part.kind, part.solved
