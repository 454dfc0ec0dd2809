"""The batched AC flow: many states of one network, with outages, islands and reactive limits."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.grid.chord import FrozenJacobian, chord
from pfdf.grid.circuit import block_positions, branch_admittances, build_circuit, specified_injection, sum_by_bus
from pfdf.grid.islands import bus_kinds, closed_branches, island_labels
from pfdf.grid.network import ISOLATED, PQ, PV, REFERENCE, Network
from pfdf.grid.newton import Equations, States, newton
from pfdf.grid.points import Flows, OperatingPoints
from pfdf.grid.start import solve_from_cold

__all__ = ["TOLERANCE_PU", "BatchFlow", "Flows"]

TOLERANCE_PU = 1e-8
# States are solved in blocks of about this many bus voltages, so that the working arrays stay in the cache.
_BLOCK_VOLTAGES = 40_000
_SMALLEST_BLOCK = 16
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
        what: str = "",
    ) -> None:
        self.network, self.reactive_limits = network, reactive_limits
        self.circuit = build_circuit(network)
        self.equations = Equations(self.circuit.ybus, tolerance)
        injection = specified_injection(network, centre)
        what = what or f"{network.source}: the base case"
        self.base = solve_from_cold(network, self.circuit, self.equations, injection, what)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def solve(self, points: OperatingPoints) -> Flows:
        """Solve each state to the tolerance, or mark it as unsolved."""
        network, count = self.network, len(points)
        injection = specified_injection(network, points, reactive_limits=self.reactive_limits)
        kind, closed, va = self._topologies(points)
        vm, solved = np.repeat(self.base.vm, count, axis=1), np.zeros(count, dtype=bool)
        bounds = self._reactive_bounds(points, injection, kind) if self.reactive_limits else None
        changed = (closed != self.circuit.closed[:, None]).any(axis=0)
        for block in self._blocks(changed):
            admittance = self.admittances(closed[:, block]) if changed[block][0] else self.base.admittance
            states = States(injection[:, block], kind[:, block], admittance, vm[:, block], va[:, block])
            solved[block] = self._converge(states)
            if bounds is not None:
                solved[block] = self._enforce_limits(states, solved[block], bounds[..., block])
                kind[:, block] = states.kind
            vm[:, block], va[:, block] = states.vm, states.va
        dead, lost = kind == ISOLATED, np.zeros(count)
        if dead.any():
            vm[dead] = va[dead] = 0.0
            lost = np.sum(
                points.demand_mva.real.clip(0), axis=0, where=dead & (network.buses.kind != ISOLATED)[:, None]
            )
        vm[:, ~solved] = va[:, ~solved] = np.nan
        return Flows(vm=vm, va=va, kind=kind, closed=closed, solved=solved, load_lost_mw=lost)

    def _blocks(self, changed: Bools) -> list[slice] | list[Ints]:
        """Split the states into blocks, keeping those with outages apart from the rest."""
        size = max(_BLOCK_VOLTAGES // len(self.network.buses), _SMALLEST_BLOCK)
        groups = [group for group in (np.flatnonzero(~changed), np.flatnonzero(changed)) if len(group)]
        blocks = [block for group in groups for block in np.array_split(group, -(-len(group) // size))]
        return blocks if len(groups) > 1 else [slice(block[0], block[-1] + 1) for block in blocks]

    def _converge(self, states: States) -> Bools:
        """Try the frozen Jacobian, and then full Newton on the states that stall."""
        with np.errstate(all="ignore"):
            if len(states) < _FEWEST_FOR_CHORD:
                return newton(self.equations, states)
            solved = chord(self._frozen, states)
            if not solved.all():
                stalled = np.flatnonzero(~solved)
                rest = states.take(stalled)
                solved[stalled] = newton(self.equations, rest)
                states.vm[:, stalled], states.va[:, stalled] = rest.vm, rest.va
        return solved

    def _reactive_bounds(self, points: OperatingPoints, injection: Complexes, kind: Ints) -> Floats:
        """Return each bus's least and greatest Q injection, and make PQ the PV buses whose units have all failed."""
        network, units = self.network, self.network.generators
        available = units.in_service[:, None] if points.unit_available is None else points.unit_available
        kind[(kind == PV) & (sum_by_bus(network, 1.0 * available) == 0)] = PQ
        limits = [np.where(available, limit[:, None], 0.0) for limit in (units.qmin_mvar, units.qmax_mvar)]
        return np.array([injection.imag + sum_by_bus(network, limit) / network.base_mva for limit in limits])

    def _enforce_limits(self, states: States, solved: Bools, bounds: Floats) -> Bools:
        """Fix every PV bus that is past a reactive limit at that limit, and solve again, until none is."""
        equations, solved, left = self.equations, solved.copy(), np.flatnonzero(solved)
        while len(left):
            trial = states.take(left)
            reactive = equations.power(equations.terms(trial.vm * np.exp(1j * trial.va), trial.admittance)).imag
            allowed = np.clip(reactive, *bounds[..., left])
            past = (trial.kind == PV) & (np.abs(reactive - allowed) > equations.tolerance)
            trial.kind[past], trial.injection.imag[past] = PQ, allowed[past]
            again = past.any(axis=0)
            if not again.any():
                break
            left, trial = left[again], trial.take(again)
            solved[left] = self._converge(trial)
            states.vm[:, left], states.va[:, left] = trial.vm, trial.va
            states.kind[:, left], states.injection[:, left] = trial.kind, trial.injection
            left = left[solved[left]]
        return solved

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
            island = self._islands(np.packbits(closed[:, k]).tobytes())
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

    @cached_property
    def _islands(self) -> Any:
        """A bounded cache from packed branch statuses to island labels, or to None if the grid holds together."""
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
    def _branch_entries(self) -> sparse.csr_array:
        """What each branch adds to the stored entries of ``ybus``."""
        network, count = self.network, len(self.network.branches)
        at = (self.equations.entries(*block_positions(network)).ravel(), np.tile(np.arange(count), 4))
        return sparse.csr_array((branch_admittances(network).ravel(), at), shape=(self.circuit.ybus.nnz, count))

    def admittances(self, closed: Bools) -> Complexes:
        """Return the stored entries of ``ybus`` in each state."""
        return self.base.admittance - self._branch_entries @ (self.circuit.closed[:, None] & ~closed).astype(complex)

    def branch_power(self, flows: Flows, rows: Ints | slice, *, to_end: bool = False) -> Complexes:
        """Return the power that enters some branches at their from end, or their to end, in MVA."""
        network = self.network
        admittance, at = (self.circuit.yt, network.to_at) if to_end else (self.circuit.yf, network.from_at)
        power = np.asarray(admittance[rows] @ flows.voltage).conj()
        power *= flows.voltage[at[rows]]
        power *= network.base_mva * flows.closed[rows]
        return power

    def bus_power(self, flows: Flows) -> Complexes:
        """Return the power that each bus injects, in MVA."""
        intact = (flows.closed == self.circuit.closed[:, None]).all()
        if intact:
            return self.network.base_mva * flows.voltage * np.asarray(self.circuit.ybus @ flows.voltage).conj()
        terms = self.equations.terms(flows.voltage, self.admittances(flows.closed))
        return self.network.base_mva * self.equations.power(terms)

    def generation_mw(self, points: OperatingPoints, flows: Flows) -> Floats:
        """Return each unit's output: its schedule, and for the `balancing_units` what their bus gives beyond it."""
        network, at = self.network, self.network.generator_at
        balance = self.bus_power(flows).real - network.base_mva * specified_injection(network, points).real
        return (points.generation_mw + balance[at] * self.balancing_units(flows)) * (flows.kind[at] != ISOLATED)

    def balancing_units(self, flows: Flows) -> Bools:
        """Mark, in each state, the first unit in service at each slack bus."""
        at, in_service = self.network.generator_at, np.flatnonzero(self.network.generators.in_service)
        first = in_service[np.unique(at[in_service], return_index=True)[1]]
        return np.isin(np.arange(len(at)), first)[:, None] & (flows.kind[at] == REFERENCE)
