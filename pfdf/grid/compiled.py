"""The compiled AC flow, which `solve` uses. It answers as `BatchFlow` does, and leaves it only a doubtful base case."""

from copy import copy
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfdf._core import flow_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._core.ordering import Pattern
from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import (
    COUPLER_REACTANCE_PU,
    specified_injection,
    zip_loads,
)
from pfdf.grid.controls.regulator import settle_by_turns
from pfdf.grid.kernel_tables import KernelTables
from pfdf.grid.ladders import Ladders
from pfdf.grid.network import ISOLATED, PV, REFERENCE
from pfdf.grid.newton import States, some_fall
from pfdf.grid.plants import Plants
from pfdf.grid.points import Flows, OperatingPoints, Overrides, Schedule, Start
from pfdf.grid.start import angles_across

# The buses, the features and the values of a sparse map's entries.
Entries = tuple[Ints, Ints, Floats | Complexes]
# A base case with a voltage under this may lie past the nose, so NumPy searches for it from the file's own voltages.
_SOUND_PU = 0.7
# The share by which the held voltages are raised to see that the others follow: far above the flow's tolerance.
_RAISED = 1e-3


class Reading(IntEnum):
    """What the kernel can read from a solved state, in p.u. and radians. Those from `ACTIVE` on belong to branches."""

    MAGNITUDE = 0
    ANGLE = 1
    BUS_KIND = 2
    LIMIT_SIDE = 3  # as in `Sides`
    SLACK_POWER = 4  # what a slack bus gives beyond its schedule
    SUSCEPTANCE = 5  # how far the flow has moved a bus's shunts
    LOAD_LOST = 6  # of the whole grid, as are the next two
    GRID_LOSSES = 7  # the sum of all branches' `LOSSES`
    HUNTED = 8  # 1 if any ladder is `HUNTING`
    ACTIVE = 9  # at the from end, as are the next two
    REACTIVE = 10
    APPARENT = 11
    GREATER_APPARENT = 12  # the greater of the two ends, each times its own scale
    GREATER_CURRENT = 13
    LOSSES = 14  # the active power that enters at both ends
    RUNG = 15  # of a ladder, as is the next
    HUNTING = 16


class PowerMap(NamedTuple):
    """A sparse matrix on features, by rows. Each bus has four, in the kernel's order: P and Q of supply and load."""

    start: Ints
    feature: Ints
    value: Floats


@dataclass(frozen=True, eq=False)
class Readings:
    """A list of readings: each one's kind, the position of its bus or branch, and a scale for each end."""

    kind: Ints
    element: Ints
    scale: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearStates:
    """States whose injections are linear in some features. The last axis of every dense array runs over the states.

    Attributes
    ----------
    branches, branch_out, units, unit_out
        Positions of the branches and generators that can be out, and where they are. One may be listed twice.
    nearby
        Whether the states lie nearer to each other than to the base case, so that each can start from another.
    rungs
        Ladders by states: where the stepping controls start, if the kernel is to move them.
    remote
        Whether the kernel is to let generators hold remote buses.
    """

    features: Floats
    power: PowerMap
    branches: Ints
    branch_out: Bools
    units: Ints
    unit_out: Bools
    overrides: Overrides | None = None
    nearby: bool = False
    start: Start | None = None
    rungs: Ints | None = None
    remote: bool = False


class CompiledFlow(BatchFlow):
    """A `BatchFlow` whose states are solved by the kernel. It may be shared by threads, and pickles."""

    def power_map(self, supply: list[Entries], load: list[Entries], base: float = 1.0) -> PowerMap:
        """Join the entries of two complex maps from features to buses into the kernel's real one, over ``base``."""
        bus, feature, value = (np.concatenate(part) for part in zip(*supply, *load, strict=True))
        row = 4 * self._pattern.rank[bus] + 2 * (np.arange(len(bus)) >= sum(len(part[0]) for part in supply))
        row, feature, value = map(np.concatenate, [(row, row + 1), (feature, feature), (value.real, value.imag)])
        order = value.nonzero()[0]
        order = order[row[order].argsort(kind="stable")]
        start = row[order].searchsorted(np.arange(4 * len(self.circuit.kind) + 1))
        return PowerMap(start, feature[order].astype(np.intp), value[order] / base)

    def read(self, states: LinearStates, readings: Readings) -> tuple[Floats, Bools]:
        """Return the readings (readings by states, NaN where there is no solution), and which states have one."""
        return self._run(self._grid, states, readings)

    def controlled(self, states: LinearStates, schedule: Schedule, settings: Floats | None = None) -> LinearStates:
        """Return the states with controls that are all `Controls.compiled`, for one attempt from their settings."""
        assert self.controls is not None
        settings = self.controls.start(schedule) if settings is None else settings
        ladders, rows = self._ladders
        overrides = self.controls.overrides(schedule, settings, compiled=True)
        rungs = None if ladders is None else ladders.rungs(settings[rows])
        return replace(states, overrides=overrides, rungs=rungs, remote=self._plants is not None)

    def settle(self, points: OperatingPoints, settings: Floats) -> Flows:
        assert self.controls is not None
        if self.controls.compiled:
            flows = self._settle_in_kernel(points, settings)
        else:
            flows = settle_by_turns(self, self.controls.without_plants(), points, settings, self._solve_with_plants)
        if self._plants is None:
            return flows
        assert flows.settings is not None
        for part, rows in self.controls:
            if part.plants is not None:
                flows.settings[rows] = part.found(flows, flows.settings[rows])
        if len(failed := np.flatnonzero(~flows.solved)):
            # The loop round the flow stops a generator that cannot reach its bus.
            flows.put(failed, super().settle(points.take(failed), settings[:, failed]))
        return flows

    def _settle_in_kernel(self, points: OperatingPoints, settings: Floats) -> Flows:
        ladders, rows = self._ladders
        flows, read = self._flows(points, self.controlled(self.as_states(points), points, settings))
        found, hunting = settings.copy(), np.zeros(settings.shape, dtype=bool)
        if ladders is not None:
            rungs, stopped = read.reshape(2, len(ladders), -1)[..., flows.solved]
            found[np.ix_(rows, flows.solved)] = ladders.setting[rungs.astype(np.intp)]
            hunting[np.ix_(rows, flows.solved)] = stopped
        return replace(flows, overrides=None, settings=found, hunting=hunting)

    def _solve_with_plants(self, points: OperatingPoints) -> Flows:
        if self._plants is None:
            return self.solve_fixed(points)
        return self._flows(points, replace(self.as_states(points), remote=True))[0]

    def loosened(self, tolerance: float) -> "CompiledFlow":
        """Return a flow that shares this one's base case, and lets the other states keep a larger mismatch."""
        other = copy(self)
        other.equations, other._tables = copy(self.equations), self._tables
        other.equations.tolerance = np.maximum(self.equations.tolerance, tolerance)
        return other

    def _solve_base(self, what: str) -> States:
        """Take the kernel's solution if it is sound. A second state, with raised voltages, tests it for the nose."""
        network, circuit = self.network, self.circuit
        live, held = circuit.kind != ISOLATED, ((circuit.kind == PV) | (circuit.kind == REFERENCE)).nonzero()[0]
        twice = OperatingPoints(
            demand_mva=self.centre.demand_mva.repeat(2, axis=1),
            injection_mva=self.centre.injection_mva.repeat(2, axis=1),
            generation_mw=self.centre.generation_mw.repeat(2, axis=1),
            overrides=Overrides.of_set_points(held, circuit.vm[held, None] * [1, 1 + _RAISED]),
        )
        grid = self._tables.grid(self.equations.tolerance, np.array([circuit.vm, circuit.va, 0 * circuit.vm]).T)
        values, solved = self._run(grid, self.as_states(twice), self._of_buses([Reading.MAGNITUDE, Reading.ANGLE]))
        vm, va = np.where(live[:, None], values[: len(live)], 1.0), values[len(live) : -1, :1].copy()
        if (
            not solved.all()
            or vm.min() <= _SOUND_PU
            or np.abs(angles_across(network, circuit, va[:, 0])).max(initial=0) >= 1
            or some_fall(vm[:, 1] / vm[:, 0] - 1)
        ):
            return super()._solve_base(what)
        injection, zip_load = specified_injection(network, self.centre), zip_loads(network, self.centre)
        return States(
            injection, circuit.kind[:, None].copy(), circuit.ybus.data[:, None], vm[:, :1].copy(), va, zip_load
        )

    def solve_fixed(self, points: OperatingPoints) -> Flows:
        if points.overrides and np.abs(points.overrides.branch_admittance).max(initial=0) > 0.1 / COUPLER_REACTANCE_PU:
            # A tap on a branch of no impedance needs a start that follows it, which only the NumPy flow makes.
            return super().solve_fixed(points)
        return self._flows(points, self.as_states(points))[0]

    def _flows(self, points: OperatingPoints, states: LinearStates) -> tuple[Flows, Floats]:
        """Return the flows, and below each other the ladders' rungs and whether they hunt."""
        network, size, controls = self.network, len(self.network.buses), self.controls
        kinds = [Reading.MAGNITUDE, Reading.ANGLE, Reading.BUS_KIND]
        if controls is not None:
            kinds.append(Reading.LIMIT_SIDE)
        if controls is not None and controls.shunt_ranges is not None:
            kinds.append(Reading.SUSCEPTANCE)
        readings = self._of_buses(kinds, ladders=0 if states.rungs is None else len(states.rungs))
        values, solved = self._run(self._grid, states, readings)
        by_bus, (lost, *_), of_ladders = np.split(values, [len(kinds) * size, len(kinds) * size + 1])
        read = dict(zip(kinds, by_bus.reshape(len(kinds), size, -1), strict=True))
        kind = np.where(solved, read[Reading.BUS_KIND], self.circuit.kind[:, None]).astype(np.intp)
        closed = self.circuit.closed[:, None] & (kind[network.from_at] != ISOLATED)
        side, susceptance = read.get(Reading.LIMIT_SIDE), read.get(Reading.SUSCEPTANCE)
        flows = Flows(
            vm=read[Reading.MAGNITUDE],
            va=read[Reading.ANGLE],
            kind=kind,
            closed=closed if points.branch_in_service is None else closed & points.branch_in_service,
            solved=solved,
            load_lost_mw=np.where(solved, network.base_mva * lost, 0.0),
            overrides=points.overrides,
            side=None if side is None else np.where(solved, side, 0).astype(np.int8),
            susceptance=None if susceptance is None else np.where(solved, susceptance, 0.0),
        )
        return flows, of_ladders

    def as_states(self, points: OperatingPoints) -> LinearStates:
        """Take each bus's own supply and load as the features."""
        network = self.network
        load = points.demand_mva / network.base_mva
        supply = specified_injection(network, points, reactive_limits=self.reactive_limits) + load
        branch_out, unit_out = (
            np.zeros((0, len(points)), dtype=bool) if status is None else ~status
            for status in (points.branch_in_service, points.unit_available)
        )
        branches, units = np.flatnonzero(branch_out.any(axis=1)), np.flatnonzero(unit_out.any(axis=1))
        return LinearStates(
            features=np.concatenate([supply.real, supply.imag, load.real, load.imag]),
            power=self._own_power,
            branches=branches,
            branch_out=branch_out[branches],
            units=units,
            unit_out=unit_out[units],
            overrides=points.overrides,
            start=points.start,
        )

    def _of_buses(self, kinds: list[Reading], ladders: int = 0) -> Readings:
        """Read some quantities of every bus, then the load lost, and last the rungs and the hunting of the ladders."""
        counts = [len(self.circuit.kind)] * len(kinds) + [1, ladders, ladders]
        kind = np.array([*kinds, Reading.LOAD_LOST, Reading.RUNG, Reading.HUNTING]).repeat(counts)
        return Readings(kind, np.concatenate([np.arange(count) for count in counts]), np.ones((len(kind), 2)))

    def _run(self, grid: kernel.Grid, states: LinearStates, readings: Readings) -> tuple[Floats, Bools]:
        rank, count = self._pattern.rank, states.features.shape[1]
        start = np.empty((3, 0, count))
        if states.start is not None:
            start = np.array([states.start.vm, states.start.va, states.start.side]).take(self._pattern.order, axis=1)
        branches, units = self.circuit.closed[states.branches], self._tables.unit_place[states.units] >= 0
        given = fastest(kernel.States)(
            features=np.ascontiguousarray(states.features),
            map_start=states.power.start,
            map_column=states.power.feature,
            map_value=states.power.value,
            nearby=states.nearby,
            start=start,
            branches=states.branches[branches],
            branch_out=np.ascontiguousarray(states.branch_out if branches.all() else states.branch_out[branches]),
            units=self._tables.unit_place[states.units[units]],
            unit_buses=rank[self.network.generator_at[states.units[units]]],
            unit_out=np.ascontiguousarray(states.unit_out[units]),
            **self._overridden(states),
        )
        element, of_buses = readings.element.astype(np.intp), readings.kind < Reading.ACTIVE.value
        element[of_buses] = rank[element[of_buses]]
        readout = fastest(kernel.Readout)(kind=readings.kind.astype(np.intp), element=element, scale=readings.scale)
        values, solved = np.empty((len(element), count)), np.empty(count, dtype=bool)
        curves = self._tables.curves(None if states.overrides is None else states.overrides.curves, count)
        ladders = self._tables.ladders(None if states.rungs is None else self._ladders[0], states.rungs, count)
        fastest(kernel.solve)(
            grid, given, curves, self._tables.plants(acting=states.remote), ladders, readout, values, solved
        )
        return values, solved

    def _overridden(self, states: LinearStates) -> dict[str, np.ndarray]:
        """Return the kernel's arguments for taps, shunts and set points."""
        count, overrides, none = states.features.shape[1], states.overrides, np.empty(0, dtype=np.intp)
        entries, added, buses, set_points = none, np.empty((0, count), complex), none, np.empty((0, count))
        if overrides is not None:
            buses, set_points = overrides.set_point_buses, overrides.set_point_pu
        if overrides is not None and len(rows := overrides.branch_rows) + len(shunts := overrides.shunt_buses):
            closed = self.circuit.closed[rows, None] & ~((rows[:, None] == states.branches) @ states.branch_out)
            change = (overrides.branch_admittance - self._branch_blocks[:, rows, None]) * closed
            entries = np.append(self._tables.branch_entries[:, rows], self._tables.bus_entries[shunts])
            added = np.concatenate([change.reshape(-1, count), overrides.shunt_admittance])
        return {
            "added_entries": entries,
            "added_y": np.ascontiguousarray(added),
            "set_buses": self._pattern.rank[buses],
            "set_points": np.ascontiguousarray(set_points),
        }

    @cached_property
    def _ladders(self) -> tuple[Ladders | None, Ints]:
        """The ladders of the stepping controls, and their numbers among the devices."""
        found = ((part.ladders, rows) for part, rows in self.controls or () if part.ladders is not None)
        return next(found, (None, np.empty(0, dtype=np.intp)))

    @property
    def _pattern(self) -> Pattern:
        return self._tables.pattern

    @property
    def _plants(self) -> Plants | None:
        return next((part.plants for part, _ in self.controls or () if part.plants is not None), None)

    @cached_property
    def _tables(self) -> KernelTables:
        return KernelTables(self.network, self.circuit, self.equations, self._plants)

    @cached_property
    def _own_power(self) -> PowerMap:
        """The map for features that are the buses' own P and Q of supply, then of load."""
        size = len(self.circuit.kind)
        buses, features, values = np.arange(2 * size) % size, np.arange(2 * size), np.repeat([1, 1j], size)
        return self.power_map([(buses, features, values)], [(buses, 2 * size + features, values)])

    @cached_property
    def _grid(self) -> kernel.Grid:
        """The kernel's grid. Most states have about the limits of the base case, so they start with those."""
        live = self.circuit.kind[:, None] != ISOLATED
        unlimited = np.hstack([self.base.vm, self.base.va, 0 * self.base.vm]) * live
        ranges = None if self.controls is None else self.controls.shunt_ranges
        grid = self._tables.grid(
            self.equations.tolerance, unlimited, reactive_limits=self.reactive_limits, shunt_ranges=ranges
        )
        if not self.reactive_limits and self.controls is None:
            return grid
        readings = self._of_buses([Reading.MAGNITUDE, Reading.ANGLE, Reading.LIMIT_SIDE])
        centre = replace(self.centre, unit_available=None, branch_in_service=None)
        values, solved = self._run(grid, replace(self.as_states(centre), remote=self._plants is not None), readings)
        if not solved[0]:
            return grid
        limited = values[:-1].reshape(3, -1).T
        return self._tables.grid(
            self.equations.tolerance, unlimited, limited, reactive_limits=self.reactive_limits, shunt_ranges=ranges
        )
