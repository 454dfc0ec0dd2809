"""The compiled AC flow, which `solve` uses. It answers as `BatchFlow` does, and leaves it only a doubtful base case."""

from copy import copy
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pfdf._core import flow_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._core.ordering import Pattern, filled_pattern
from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import (
    COUPLER_REACTANCE_PU,
    block_positions,
    specified_injection,
    zip_loads,
    zip_shares,
)
from pfdf.grid.network import ISOLATED, PV, REFERENCE
from pfdf.grid.newton import States, some_fall
from pfdf.grid.points import Flows, OperatingPoints, Overrides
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
    LIMIT_SIDE = 3  # 1 at Qmax, -1 at Qmin
    SLACK_POWER = 4  # what a slack bus gives beyond its schedule
    LOAD_LOST = 5  # of the whole grid
    GRID_LOSSES = 6  # the sum of all branches' `LOSSES`
    ACTIVE = 7  # at the from end, as are the next two
    REACTIVE = 8
    APPARENT = 9
    GREATER_APPARENT = 10  # the greater of the two ends, each times its own scale
    GREATER_CURRENT = 11
    LOSSES = 12  # the active power that enters at both ends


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
    """

    features: Floats
    power: PowerMap
    branches: Ints
    branch_out: Bools
    units: Ints
    unit_out: Bools
    overrides: Overrides | None = None
    nearby: bool = False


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

    def loosened(self, tolerance: float) -> "CompiledFlow":
        """Return a flow that shares this one's base case, and lets the other states keep a larger mismatch."""
        other = copy(self)
        other.equations, other._pattern, other._tables = copy(self.equations), self._pattern, self._tables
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
        grid = self._grid_from(np.array([circuit.vm, circuit.va]), reactive_limits=False)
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

    def _solve_states(self, points: OperatingPoints, *, reactive_limits: bool) -> Flows:
        if points.overrides and np.abs(points.overrides.branch_admittance).max(initial=0) > 0.1 / COUPLER_REACTANCE_PU:
            # A tap on a branch of no impedance needs a start that follows it, which only the NumPy flow makes.
            return super()._solve_states(points, reactive_limits=reactive_limits)
        network, size = self.network, len(self.network.buses)
        kinds = [Reading.MAGNITUDE, Reading.ANGLE, Reading.BUS_KIND]
        grid = self._grid if reactive_limits else self._unlimited_grid
        values, solved = self._run(grid, self.as_states(points), self._of_buses(kinds))
        kind = np.where(solved, values[2 * size : -1], self.circuit.kind[:, None]).astype(np.intp)
        closed = self.circuit.closed[:, None] & (kind[network.from_at] != ISOLATED)
        return Flows(
            vm=values[:size],
            va=values[size : 2 * size],
            kind=kind,
            closed=closed if points.branch_in_service is None else closed & points.branch_in_service,
            solved=solved,
            load_lost_mw=np.where(solved, network.base_mva * values[-1], 0.0),
            overrides=points.overrides,
        )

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
        )

    def _of_buses(self, kinds: list[Reading]) -> Readings:
        """Read some quantities of every bus, and last the load lost."""
        size = len(self.circuit.kind)
        kind = np.array([one.value for one in (*kinds, Reading.LOAD_LOST)]).repeat([size] * len(kinds) + [1])
        return Readings(kind, np.arange(len(kind)) % size, np.ones((len(kind), 2)))

    def _run(self, grid: kernel.Grid, states: LinearStates, readings: Readings) -> tuple[Floats, Bools]:
        rank, count = self._pattern.rank, states.features.shape[1]
        branches, units = self.circuit.closed[states.branches], self._unit_place[states.units] >= 0
        given = fastest(kernel.States)(
            features=np.ascontiguousarray(states.features),
            map_start=states.power.start,
            map_column=states.power.feature,
            map_value=states.power.value,
            nearby=states.nearby,
            branches=states.branches[branches],
            branch_out=np.ascontiguousarray(states.branch_out if branches.all() else states.branch_out[branches]),
            units=self._unit_place[states.units[units]],
            unit_buses=rank[self.network.generator_at[states.units[units]]],
            unit_out=np.ascontiguousarray(states.unit_out[units]),
            **self._overridden(states),
        )
        element, of_buses = readings.element.astype(np.intp), readings.kind < Reading.ACTIVE.value
        element[of_buses] = rank[element[of_buses]]
        readout = fastest(kernel.Readout)(kind=readings.kind.astype(np.intp), element=element, scale=readings.scale)
        values, solved = np.empty((len(element), count)), np.empty(count, dtype=bool)
        fastest(kernel.solve)(grid, given, readout, values, solved)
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
            stored = np.append(self._block_entries[:, rows], self.equations.entries(shunts, shunts))
            entries = self._entry_place[stored]
            added = np.concatenate([change.reshape(-1, count), overrides.shunt_admittance])
        return {
            "added_entries": entries,
            "added_y": np.ascontiguousarray(added),
            "set_buses": self._pattern.rank[buses],
            "set_points": np.ascontiguousarray(set_points),
        }

    @cached_property
    def _pattern(self) -> Pattern:
        return filled_pattern(self.circuit.ybus)

    @cached_property
    def _entry_place(self) -> Ints:
        """Where the kernel keeps each stored entry of ``ybus``."""
        return np.argsort(self._pattern.y_entry)

    @cached_property
    def _unit_place(self) -> Ints:
        """The kernel's number for each generator: those in service, bus by bus. -1 for the others."""
        running = np.flatnonzero(self.network.generators.in_service)
        order = np.argsort(self._pattern.rank[self.network.generator_at[running]], kind="stable")
        place = np.full(len(self.network.generators), -1, dtype=np.intp)
        place[running[order]] = np.arange(len(running))
        return place

    @cached_property
    def _own_power(self) -> PowerMap:
        """The map for features that are the buses' own P and Q of supply, then of load."""
        size = len(self.circuit.kind)
        buses, features, values = np.arange(2 * size) % size, np.arange(2 * size), np.repeat([1, 1j], size)
        return self.power_map([(buses, features, values)], [(buses, 2 * size + features, values)])

    @cached_property
    def _grid(self) -> kernel.Grid:
        """The kernel's grid. Most states have about the limits of the base case, so they start with those."""
        if not self.reactive_limits:
            return self._unlimited_grid
        grid = self._grid_from(self._base_voltages, reactive_limits=True)
        readings = self._of_buses([Reading.MAGNITUDE, Reading.ANGLE, Reading.LIMIT_SIDE])
        centre = replace(self.centre, unit_available=None, branch_in_service=None)
        values, solved = self._run(grid, self.as_states(centre), readings)
        limited = values[:-1].reshape(3, -1).T
        return self._grid_from(self._base_voltages, limited, reactive_limits=True) if solved[0] else grid

    @cached_property
    def _unlimited_grid(self) -> kernel.Grid:
        return self._grid_from(self._base_voltages, reactive_limits=False)

    @property
    def _base_voltages(self) -> Floats:
        return np.array([self.base.vm[:, 0], self.base.va[:, 0]])

    def _grid_from(self, voltages: Floats, limited: Floats | None = None, *, reactive_limits: bool) -> kernel.Grid:
        """States start from ``voltages`` (magnitudes and angles), or from those and the sides of a ``limited`` case."""
        unlimited = np.column_stack([*voltages, np.zeros(voltages.shape[1])]) * (self.circuit.kind != ISOLATED)[:, None]
        return fastest(kernel.Grid)(
            tolerance=self.equations.tolerance[self._pattern.order, 0],
            start=np.array([unlimited if limited is None else limited, unlimited]).take(self._pattern.order, axis=1),
            reactive_limits=reactive_limits,
            **self._tables,
        )

    @cached_property
    def _tables(self) -> dict[str, Any]:
        """The arguments of the kernel's grid that the network alone decides."""
        network, circuit, pattern, order = self.network, self.circuit, self._pattern, self._pattern.order
        shares, running = zip_shares(network), np.argsort(self._unit_place)[(self._unit_place < 0).sum() :]
        units, at = network.generators, network.generator_at[running]
        rated = np.maximum(np.fmax(units.pmax_mw, units.pg_mw), 0.0)[running]
        # The rules of `bus_kinds`: the most capacity serves as the slack, or the first PV bus as an heir.
        has_units, declared = np.bincount(at, minlength=len(order)) > 0, network.buses.kind
        candidate, positions = has_units & (declared == PV), np.arange(len(order))
        rank = np.argsort(np.lexsort((-positions, np.bincount(at, rated, len(order)))))
        entries = self._entry_place[self.equations.entries(*block_positions(network))]
        return dict(  # noqa: C408
            lu_start=pattern.start,
            lu_diagonal=pattern.diagonal,
            lu_column=pattern.neighbour,
            y_start=pattern.y_start,
            y_column=pattern.y_node,
            y=circuit.ybus.data[pattern.y_entry],
            kind=circuit.kind[order].astype(np.intp),
            set_point=circuit.vm[order],
            zip_shares=np.empty((0, 4)) if shares is None else np.vstack([shares.real, shares.imag]).T[order].copy(),
            branch_ends=pattern.rank[np.column_stack([network.from_at, network.to_at])],
            branch_entries=np.where(circuit.closed, entries, -1).T.copy(),
            branch_y=circuit.blocks.T.copy(),
            unit_start=np.searchsorted(pattern.rank[at], np.arange(len(order) + 1)),
            unit_q_range=np.column_stack([units.qmin_mvar, units.qmax_mvar])[running] / network.base_mva,
            unit_powered=(rated > 0) & candidate[at],
            slack_angle=circuit.va[order],
            slack_rank=np.where(has_units & (declared == REFERENCE), np.inf, np.where(candidate, rank, -1.0))[order],
            slack_heir=np.where(candidate, len(order) - positions, -1.0)[order],
            orphaned=(~has_units & (declared == REFERENCE))[order],
            absent=(declared == ISOLATED)[order],
        )
