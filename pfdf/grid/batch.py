"""The batched AC flow: many states of one network, with outages, islands and reactive limits."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.chord import FrozenJacobian, chord
from pfdf.grid.circuit import (
    block_positions,
    branch_admittances,
    build_circuit,
    power_at,
    reactive_ranges_mvar,
    specified_injection,
    sum_by_bus,
    zip_loads,
)
from pfdf.grid.controls import Controls
from pfdf.grid.controls.regulator import regulated, settle_by_turns
from pfdf.grid.curves import Curves, added_up
from pfdf.grid.islands import bus_kinds, closed_branches, island_labels
from pfdf.grid.network import ISOLATED, PQ, PV, REFERENCE, Network
from pfdf.grid.newton import Equations, States, upper_solution, zip_excess
from pfdf.grid.points import Flows, OperatingPoints, Overrides, Sides, Start
from pfdf.grid.reactive import ReactiveLimits, added_susceptance, enforce_limits
from pfdf.grid.start import continuation, follow_couplers, solve_from_cold

__all__ = ["TOLERANCE_PU", "BatchFlow", "Flows"]

TOLERANCE_PU = 1e-8
# States are solved in blocks of about this many bus voltages, so that the working arrays stay in the cache.
# A smaller block would spend its time in NumPy's calls.
_BLOCK_VOLTAGES = 40_000
_SMALLEST_BLOCK = 16
# Memory for the islands of outages met before, against searching the graph again.
_CACHE_BYTES = 32_000_000
# Fewer states than this are not worth the set-up of the chord method.
_FEWEST_FOR_CHORD = 3
# For the first rounds all curves change their pieces at once. That can cycle, so then only the worst of a state do.
_BOLD_ROUNDS = 8
_MOST_PIECE_ROUNDS = 100


class BatchFlow:
    """An AC flow for states near ``centre``, one state that must have a solution. ``what`` names it in errors.

    Every state starts from the centre's solution, so its answer does not depend on what was solved before. The
    object may be shared by threads, and pickles.
    """

    def __init__(
        self,
        network: Network,
        centre: OperatingPoints,
        *,
        reactive_limits: bool = False,
        tolerance: float = TOLERANCE_PU,
        controls: Controls | None = None,
        what: str = "",
    ) -> None:
        self.network, self.centre, self.reactive_limits = network, centre, reactive_limits
        self.circuit = build_circuit(network)
        self.equations = Equations(self.circuit.ybus, tolerance)
        self.controls = controls or None
        self.base = self._solve_base(what or f"{network.source}: the base case")
        self.controls = controls.on(self) if controls else None

    def _solve_base(self, what: str) -> States:
        injection, zip_load = specified_injection(self.network, self.centre), zip_loads(self.network, self.centre)
        return solve_from_cold(self.network, self.circuit, self.equations, injection, what, zip_load)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def solve(self, points: OperatingPoints) -> Flows:
        """Solve each state to the tolerance, or mark it as unsolved. The controls, if there are any, act."""
        if self.controls is None:
            return self.solve_fixed(points)
        return regulated(self, self.controls, points, self.controls.start(points))

    def settle(self, points: OperatingPoints, settings: Floats) -> Flows:
        """Bring the controls to rest from some settings (devices by states), in one attempt."""
        assert self.controls is not None
        return settle_by_turns(self, self.controls, points, settings, self.solve_fixed)

    def solve_fixed(self, points: OperatingPoints) -> Flows:
        """Solve with the ``overrides`` of the points. Only the shunts that the flow itself moves still act."""
        if points.start is None and self._settled_centre is not None:
            points = replace(points, start=self._settled_centre.take(np.zeros(len(points), dtype=np.intp)))
        curves = None if points.overrides is None else points.overrides.curves
        return self._solve_states(points) if curves is None else self._follow_curves(points, curves)

    def _follow_curves(self, points: OperatingPoints, curves: Curves) -> Flows:
        """Solve with one piece of each curve, as a ZIP load, and pass a knot wherever the voltage has left it."""

        def solve(some: OperatingPoints, own: Curves, piece: Ints) -> Flows:
            size = len(self.network.buses)
            return self._solve_states(some, np.array([added_up(one, own.bus, size) for one in own.polynomials(piece)]))

        piece = curves.piece_at((points.start or self.base).vm)
        left, flows = np.arange(len(points)), solve(points, curves, piece)
        for done in range(_MOST_PIECE_ROUNDS):
            past = curves.take(left).overshoot(piece[:, left], flows.vm[:, left])
            going = past.any(axis=0)
            left, past = left[going], past[:, going]
            if not len(left):
                break
            if done >= _BOLD_ROUNDS:
                past *= np.abs(past) > np.abs(past).max(axis=0) / 2
            piece[:, left] = curves.take(left).next_piece(piece[:, left], past)
            some = replace(points.take(left), start=flows.take(left).as_start())
            flows.put(left, solve(some, curves.take(left), piece[:, left]))
        flows.solved[left], flows.vm[:, left], flows.va[:, left] = False, np.nan, np.nan
        return flows

    def _solve_states(self, points: OperatingPoints, added: Complexes | None = None) -> Flows:
        """Solve with some power ``a + b V + c V²`` ``added``: 3 by buses by states."""
        network, overrides, warm = self.network, points.overrides, points.start is not None
        whole, closed, limits, side = self._unsolved(points, added)
        changed = (closed != self.circuit.closed[:, None]).any(axis=0)
        if overrides is not None:
            changed |= overrides.shunt_admittance.any(axis=0)
            changed |= (overrides.branch_admittance != self._branch_blocks[:, overrides.branch_rows, None]).any((0, 1))
        vm, va, kind, solved = whole.vm, whole.va, whole.kind, np.zeros(len(points), dtype=bool)
        susceptance = None if limits is None or limits.shunt_ranges is None else np.zeros(vm.shape)
        for block in self._blocks(changed):
            states, within, sides = whole.take(block), limits and limits.take(block), side[:, block]
            if changed[block[0]]:
                states.admittance = self.admittances(closed[:, block], overrides and overrides.take(block))
            with np.errstate(all="ignore"):
                solved[block] = self._solve_block(states, within, sides, warm=warm)
                if susceptance is not None and within is not None:
                    susceptance[:, block] = added_susceptance(self.equations, states, within, sides)
                    states.kind = np.where(sides == 0, kind[:, block], PQ)
            vm[:, block], va[:, block], kind[:, block], side[:, block] = states.vm, states.va, states.kind, sides
        dead, lost = kind == ISOLATED, np.zeros(len(points))
        if dead.any():
            vm[dead] = va[dead] = 0.0
            lost = np.sum(
                points.demand_mva.real.clip(0), axis=0, where=dead & (network.buses.kind != ISOLATED)[:, None]
            )
        vm[:, ~solved] = va[:, ~solved] = np.nan
        return Flows(
            vm=vm,
            va=va,
            kind=kind,
            closed=closed,
            solved=solved,
            load_lost_mw=lost,
            overrides=overrides,
            side=None if self.controls is None else side,
            susceptance=None if susceptance is None else np.where(solved, susceptance, 0.0),
        )

    def _unsolved(
        self, points: OperatingPoints, added: Complexes | None
    ) -> tuple[States, Bools, ReactiveLimits | None, Sides]:
        """Return the states at their start, with the base case's admittances, and their branches, limits and sides."""
        network, overrides, start = self.network, points.overrides, points.start
        ranges = None if self.controls is None else self.controls.shunt_ranges
        injection = specified_injection(network, points, reactive_limits=self.reactive_limits)
        zip_load, (kind, closed, va) = zip_loads(network, points), self._topologies(points)
        if zip_load is None and not (added is None and ranges is None):
            zip_load = np.zeros((2, *injection.shape), dtype=complex)
        if zip_load is not None and added is not None:
            injection += added.sum(axis=0)
            zip_load -= added[1:]
        vm = np.repeat(self.base.vm, len(points), axis=1)
        if overrides is not None:
            at, released = overrides.set_point_buses, np.isnan(overrides.set_point_pu)
            vm[at] = np.where(released, vm[at], overrides.set_point_pu)
            kind[at] = np.where(released & (kind[at] == PV), PQ, kind[at])
        states = States(injection, kind, self.base.admittance, vm, va, zip_load)
        limits = self._limits(points, states) if self.reactive_limits or ranges is not None else None
        side = np.zeros(kind.shape, dtype=np.int8)
        if limits is not None and ranges is not None:
            limits = limits.with_shunts(ranges, states)
        if limits is not None and start is not None:
            side = start.side * np.isfinite(limits.at(start.side))
        if limits is not None and ranges is not None:
            side[(side == 0) & (kind == PQ) & np.isfinite(limits.high)] = 1
        if start is not None:
            np.copyto(vm, start.vm, where=(kind == PQ) | (side != 0))
        if overrides is not None:
            follow_couplers(network, overrides, kind, closed, vm)
        return states, closed, limits, side

    def _blocks(self, changed: Bools) -> list[Ints]:
        """Split the states into blocks, keeping those with outages apart from the rest."""
        size = max(_BLOCK_VOLTAGES // len(self.network.buses), _SMALLEST_BLOCK)
        groups = [group for group in (np.flatnonzero(~changed), np.flatnonzero(changed)) if len(group)]
        return [block for group in groups for block in np.array_split(group, -(-len(group) // size))]

    def _solve_block(self, states: States, limits: ReactiveLimits | None, side: Sides, *, warm: bool) -> Bools:
        """Solve without reactive limits, by the safer route where need be, and then with them.

        States with a ``warm`` start have their limits from the first, and no way back to the base case.
        """
        if warm and limits is not None:
            return enforce_limits(self.equations, self._converge, states, limits, side, solved=False)
        solved = self._converge(states)
        if not (warm or solved.all()):
            left = np.flatnonzero(~solved)
            rest = states.take(left)
            solved[left] = continuation(self.equations, self.base, rest) == 1
            states.put(left, rest)
        if limits is not None and solved.any():
            left = np.flatnonzero(solved)
            rest, sides = states.take(left), side[:, left]
            solved[left] = enforce_limits(self.equations, self._converge, rest, limits.take(left), sides)
            states.put(left, rest)
            side[:, left] = sides
        return solved

    def _converge(self, states: States) -> Bools:
        """Try the frozen Jacobian, and then full Newton on the states that stall.

        The chord method is repelled by a solution past the nose, whose Jacobian has an eigenvalue of the other sign.
        """
        few = len(states) < _FEWEST_FOR_CHORD
        solved = np.zeros(len(states), dtype=bool) if few else chord(self._frozen, states)
        if not solved.all():
            stalled = np.flatnonzero(~solved)
            rest = states.take(stalled)
            solved[stalled] = upper_solution(self.equations, rest)
            states.put(stalled, rest)
        return solved

    def _limits(self, points: OperatingPoints, states: States) -> ReactiveLimits:
        """Return the limits of the PV buses. Those whose units have all failed are made PQ."""
        network, kind = self.network, states.kind
        if self.reactive_limits and points.unit_available is not None:
            kind[(kind == PV) & (sum_by_bus(network, 1.0 * points.unit_available) == 0)] = PQ
        low, high = states.injection.imag + reactive_ranges_mvar(network, points) / network.base_mva
        limited = (kind == PV) & self.reactive_limits
        return ReactiveLimits(np.where(limited, low, -np.inf), np.where(limited, high, np.inf), states.vm.copy())

    def _topologies(self, points: OperatingPoints) -> tuple[Ints, Bools, Floats]:
        """Return each state's bus kinds, closed branches and starting angles."""
        network, circuit, count = self.network, self.circuit, len(points)
        kind = np.repeat(self.base.kind, count, axis=1)
        va = np.repeat(self.base.va, count, axis=1) if points.start is None else points.start.va.copy()
        closed = np.repeat(circuit.closed[:, None], count, axis=1)
        # An island that the file itself leaves without a reference goes dead when its units fail.
        stand_ins = (circuit.kind == REFERENCE) & (network.buses.kind != REFERENCE)
        special = np.full(count, points.unit_available is not None and stand_ins.any())
        if points.branch_in_service is not None:
            closed &= points.branch_in_service
            special |= (closed != circuit.closed[:, None]).any(axis=0)
        for k in np.flatnonzero(special):
            island = self.islands(closed[:, k])
            if island is None:
                continue
            available = None if points.unit_available is None else points.unit_available[:, k]
            kind[:, k] = bus_kinds(network, island, available)
            closed[:, k] &= kind[network.from_at, k] != ISOLATED
            # Each island turns as a whole, until its slack has the angle that the file gives it.
            slacks, turn = np.flatnonzero(kind[:, k] == REFERENCE), np.zeros(len(island))
            turn[island[slacks]] = circuit.va[slacks] - va[slacks, k]
            va[:, k] += turn[island]
        return kind, closed, va

    def islands(self, closed: Bools) -> Ints | None:
        """Label each bus with its island in one state, or return None if the grid holds together."""
        return self._islands(np.packbits(closed).tobytes())

    @cached_property
    def _islands(self) -> Any:
        """A bounded cache from packed branch statuses to what `islands` returns."""
        network = self.network

        @lru_cache(maxsize=_CACHE_BYTES // (8 * len(network.buses) + len(network.branches) + 400))
        def islands(packed: bytes) -> Ints | None:
            closed = np.unpackbits(np.frombuffer(packed, dtype=np.uint8), count=len(network.branches)).astype(bool)
            labels = island_labels(network, closed_branches(network, closed))
            return labels if labels.any() else None

        return islands

    @cached_property
    def _settled_centre(self) -> Start | None:
        """The centre with its shunts at rest, if the flow moves any. From there, most are on the right side."""
        if self.controls is None or self.controls.shunt_ranges is None:
            return None
        flows = self._solve_states(replace(self.centre, unit_available=None, branch_in_service=None))
        return flows.as_start() if flows.solved[0] else None

    @cached_property
    def _frozen(self) -> FrozenJacobian:
        return FrozenJacobian(self.equations, self.circuit.ybus, self.base)

    @cached_property
    def _branch_blocks(self) -> Complexes:
        return branch_admittances(self.network)

    @cached_property
    def _block_entries(self) -> Ints:
        """Where the four admittances of each branch are stored in ``ybus``."""
        return self.equations.entries(*block_positions(self.network))

    @cached_property
    def _branch_entries(self) -> sparse.csr_array:
        """What each branch adds to the stored entries of ``ybus``."""
        count = len(self.network.branches)
        at = (self._block_entries.ravel(), np.tile(np.arange(count), 4))
        return sparse.csr_array((self._branch_blocks.ravel(), at), shape=(self.circuit.ybus.nnz, count))

    def admittances(self, closed: Bools, overrides: Overrides | None = None) -> Complexes:
        """Return the stored entries of ``ybus`` in each state."""
        opened = self.circuit.closed[:, None] & ~closed
        entries = self.base.admittance - self._branch_entries @ opened.astype(complex)
        if overrides is not None:
            rows, buses = overrides.branch_rows, overrides.shunt_buses
            change = (overrides.branch_admittance - self._branch_blocks[:, rows, None]) * closed[rows]
            np.add.at(entries, self._block_entries[:, rows], change)
            entries[self.equations.entries(buses, buses)] += overrides.shunt_admittance
        return entries

    def branch_power(self, flows: Flows, rows: Ints | slice, *, to_end: bool = False) -> Complexes:
        """Return the power that enters some branches at their from end, or their to end, in MVA."""
        network, voltage = self.network, flows.voltage
        admittance, at = (self.circuit.yt, network.to_at) if to_end else (self.circuit.yf, network.from_at)
        current = np.asarray(admittance[rows] @ voltage)
        if flows.overrides is not None:
            picked = np.arange(len(at))[rows]
            place, tapped = np.nonzero(picked[:, None] == flows.overrides.branch_rows)
            by_from, by_to = flows.overrides.branch_admittance[2 * to_end : 2 * to_end + 2, tapped]
            current[place] = by_from * voltage[network.from_at[picked[place]]]
            current[place] += by_to * voltage[network.to_at[picked[place]]]
        power = np.conjugate(current, out=current)
        power *= voltage[at[rows]]
        power *= network.base_mva * flows.closed[rows]
        return power

    def bus_power(self, flows: Flows) -> Complexes:
        """Return the power that each bus injects, in MVA."""
        if flows.overrides is None and (flows.closed == self.circuit.closed[:, None]).all():
            return self.network.base_mva * flows.voltage * np.asarray(self.circuit.ybus @ flows.voltage).conj()
        terms = self.equations.terms(flows.voltage, self.admittances(flows.closed, flows.overrides))
        return self.network.base_mva * self.equations.power(terms)

    def unscheduled_mva(self, points: OperatingPoints, flows: Flows, buses: Ints | None = None) -> Complexes:
        """Return what the buses give beyond their schedule: a slack's balance, and the Mvar that hold a voltage."""
        scheduled, zip_load = specified_injection(self.network, points), zip_loads(self.network, points)
        if zip_load is not None:
            scheduled -= zip_excess(zip_load, flows.vm)
        if flows.overrides is not None and (curves := flows.overrides.curves) is not None:
            scheduled += added_up(curves.power_at(flows.vm), curves.bus, len(scheduled))
        if buses is None:
            return self.bus_power(flows) - self.network.base_mva * scheduled
        return power_at(self.network, self._branch_blocks, flows, buses) - self.network.base_mva * scheduled[buses]

    def generation_mw(self, points: OperatingPoints, flows: Flows) -> Floats:
        """Return each unit's output: its schedule, and for the `balancing_units` what their bus gives beyond it."""
        at, balance = self.network.generator_at, self.unscheduled_mva(points, flows).real
        scheduled = points.generation_mw + self.controlled_mva(flows).real
        return (scheduled + balance[at] * self.balancing_units(flows)) * (flows.kind[at] != ISOLATED)

    def controlled_mva(self, flows: Flows) -> Complexes:
        """Return what each unit's curves add to its schedule."""
        size = len(self.network.generators)
        if flows.overrides is None or (curves := flows.overrides.curves) is None:
            return np.zeros((size, 1), dtype=complex)
        return self.network.base_mva * added_up(curves.power_at(flows.vm), curves.unit, size)

    def balancing_units(self, flows: Flows) -> Bools:
        """Mark, in each state, the first unit in service at each slack bus."""
        at, in_service = self.network.generator_at, np.flatnonzero(self.network.generators.in_service)
        first = in_service[np.unique(at[in_service], return_index=True)[1]]
        return np.isin(np.arange(len(at)), first)[:, None] & (flows.kind[at] == REFERENCE)
