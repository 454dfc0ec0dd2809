"""The batched AC flow: many states of one network, with outages, islands and reactive limits."""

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
    specified_injection,
    sum_by_bus,
    zip_loads,
)
from pfdf.grid.controls import VoltageControls
from pfdf.grid.islands import bus_kinds, closed_branches, island_labels
from pfdf.grid.network import ISOLATED, PQ, PV, REFERENCE, Network
from pfdf.grid.newton import Equations, States, upper_solution, zip_excess
from pfdf.grid.points import Flows, OperatingPoints, Overrides
from pfdf.grid.reactive import ReactiveLimits, enforce_limits
from pfdf.grid.regulator import Regulator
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
        controls: VoltageControls | None = None,
        what: str = "",
    ) -> None:
        self.network, self.centre, self.reactive_limits = network, centre, reactive_limits
        self.circuit = build_circuit(network)
        self.equations = Equations(self.circuit.ybus, tolerance)
        self.base = self._solve_base(what or f"{network.source}: the base case")
        self.regulator = Regulator(self, controls) if controls else None

    def _solve_base(self, what: str) -> States:
        injection, zip_load = specified_injection(self.network, self.centre), zip_loads(self.network, self.centre)
        return solve_from_cold(self.network, self.circuit, self.equations, injection, what, zip_load)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def solve(self, points: OperatingPoints) -> Flows:
        """Solve each state to the tolerance, or mark it as unsolved. The controls, if there are any, act."""
        if self.regulator is None:
            return self._solve_fixed(points)
        return self.regulator.settle(self._solve_fixed, points, self._solve_unlimited if self.reactive_limits else None)

    def _solve_unlimited(self, points: OperatingPoints) -> Flows:
        return self._solve_states(points, reactive_limits=False)

    def _solve_fixed(self, points: OperatingPoints) -> Flows:
        """Solve with the taps, shunts and set points as the points give them."""
        return self._solve_states(points, reactive_limits=self.reactive_limits)

    def _solve_states(self, points: OperatingPoints, *, reactive_limits: bool) -> Flows:
        network, count, overrides = self.network, len(points), points.overrides
        injection = specified_injection(network, points, reactive_limits=reactive_limits)
        kind, closed, va = self._topologies(points)
        vm, solved = np.repeat(self.base.vm, count, axis=1), np.zeros(count, dtype=bool)
        changed = (closed != self.circuit.closed[:, None]).any(axis=0)
        if overrides is not None:
            vm[overrides.set_point_buses] = overrides.set_point_pu
            follow_couplers(network, overrides, kind, closed, vm)
            changed |= overrides.shunt_admittance.any(axis=0)
            changed |= (overrides.branch_admittance != self._branch_blocks[:, overrides.branch_rows, None]).any((0, 1))
        limits = self.limits(points, injection, kind, vm) if reactive_limits else None
        zip_load = zip_loads(network, points)
        for block in self._blocks(changed):
            admittance = self.base.admittance
            if changed[block][0]:
                admittance = self.admittances(closed[:, block], overrides and overrides.take(block))
            states = States(injection[:, block], kind[:, block], admittance, vm[:, block], va[:, block])
            states.zip_load = None if zip_load is None else zip_load[..., block]
            with np.errstate(all="ignore"):
                solved[block] = self._solve_block(states, limits and limits.take(block))
            vm[:, block], va[:, block], kind[:, block] = states.vm, states.va, states.kind
        dead, lost = kind == ISOLATED, np.zeros(count)
        if dead.any():
            vm[dead] = va[dead] = 0.0
            lost = np.sum(
                points.demand_mva.real.clip(0), axis=0, where=dead & (network.buses.kind != ISOLATED)[:, None]
            )
        vm[:, ~solved] = va[:, ~solved] = np.nan
        return Flows(vm=vm, va=va, kind=kind, closed=closed, solved=solved, load_lost_mw=lost, overrides=overrides)

    def _blocks(self, changed: Bools) -> list[slice] | list[Ints]:
        """Split the states into blocks, keeping those with outages apart from the rest."""
        size = max(_BLOCK_VOLTAGES // len(self.network.buses), _SMALLEST_BLOCK)
        groups = [group for group in (np.flatnonzero(~changed), np.flatnonzero(changed)) if len(group)]
        blocks = [block for group in groups for block in np.array_split(group, -(-len(group) // size))]
        return blocks if len(groups) > 1 else [slice(block[0], block[-1] + 1) for block in blocks]

    def _solve_block(self, states: States, limits: ReactiveLimits | None) -> Bools:
        """Solve without reactive limits, by the safer route where need be, and then with them."""
        solved = self._converge(states)
        if not solved.all():
            left = np.flatnonzero(~solved)
            rest = states.take(left)
            solved[left] = continuation(self.equations, self.base, rest) == 1
            states.put(left, rest)
        if limits is not None and solved.any():
            left = np.flatnonzero(solved)
            rest = states.take(left)
            solved[left] = enforce_limits(self.equations, self._converge, rest, limits.take(left))
            states.put(left, rest)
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

    def limits(self, points: OperatingPoints, injection: Complexes, kind: Ints, set_point: Floats) -> ReactiveLimits:
        """Return the limits of the PV buses. Those whose units have all failed are made PQ in ``kind``."""
        network, units = self.network, self.network.generators
        available = units.in_service[:, None] if points.unit_available is None else points.unit_available
        kind[(kind == PV) & (sum_by_bus(network, 1.0 * available) == 0)] = PQ
        low, high = (
            injection.imag + sum_by_bus(network, np.where(available, limit[:, None], 0.0)) / network.base_mva
            for limit in (units.qmin_mvar, units.qmax_mvar)
        )
        return ReactiveLimits(np.where(kind == PV, low, -np.inf), np.where(kind == PV, high, np.inf), set_point.copy())

    def _topologies(self, points: OperatingPoints) -> tuple[Ints, Bools, Floats]:
        """Return each state's bus kinds, closed branches and starting angles."""
        network, circuit, count = self.network, self.circuit, len(points)
        kind, va = np.repeat(self.base.kind, count, axis=1), np.repeat(self.base.va, count, axis=1)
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
        if buses is None:
            return self.bus_power(flows) - self.network.base_mva * scheduled
        return power_at(self.network, self._branch_blocks, flows, buses) - self.network.base_mva * scheduled[buses]

    def generation_mw(self, points: OperatingPoints, flows: Flows) -> Floats:
        """Return each unit's output: its schedule, and for the `balancing_units` what their bus gives beyond it."""
        at, balance = self.network.generator_at, self.unscheduled_mva(points, flows).real
        return (points.generation_mw + balance[at] * self.balancing_units(flows)) * (flows.kind[at] != ISOLATED)

    def balancing_units(self, flows: Flows) -> Bools:
        """Mark, in each state, the first unit in service at each slack bus."""
        at, in_service = self.network.generator_at, np.flatnonzero(self.network.generators.in_service)
        first = in_service[np.unique(at[in_service], return_index=True)[1]]
        return np.isin(np.arange(len(at)), first)[:, None] & (flows.kind[at] == REFERENCE)
