"""Solve a state from cold, or by continuation from another state, or say why it has no solution."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.errors import PfdfError
from pfdf.grid.circuit import COUPLER_REACTANCE_PU, Circuit, branch_admittances
from pfdf.grid.network import ISOLATED, PQ, REFERENCE, Network
from pfdf.grid.newton import Equations, States, unknowns, upper_solution
from pfdf.grid.points import Overrides

# A continuation gives up when its step, as a share of the whole way, falls under this. A smaller one finds solutions
# closer to the nose, for two more flows at each halving on every state that has none.
_SMALLEST_STEP = 1 / 256


def solve_from_cold(
    network: Network,
    circuit: Circuit,
    equations: Equations,
    injection: Complexes,
    what: str,
    zip_load: Complexes | None = None,
) -> States:
    """Solve one state (a column of injections in p.u.). ``what`` names it in the error, if it has no solution.

    Newton's method tries each of `_starts`. If none gives a solution on the upper side of the nose, with under 90
    degrees across every branch, the injections are raised from zero in steps.
    De-energised buses are left at 1 p.u., where they take no part.
    """
    if not np.isfinite(injection).all():
        bus = network.buses.number[np.argmin(np.isfinite(injection[:, 0]))]
        raise PfdfError(f"{what}: the power at bus {bus} is not a finite number")
    kind, admittance = circuit.kind[:, None], circuit.ybus.data[:, None]
    saved = np.where(circuit.kind == ISOLATED, 1.0, circuit.vm)

    def start(vm: Floats, va: Floats) -> States:
        return States(injection.copy(), kind.copy(), admittance, vm[:, None].copy(), va[:, None].copy(), zip_load)

    wide_angled = []
    for voltages in _starts(network, circuit, saved, injection.real[:, 0]):
        state = start(*voltages)
        if upper_solution(equations, state)[0]:
            if (np.cos(angles_across(network, circuit, state.va[:, 0])) > 0).all():
                return _without_whole_turns(network, circuit, state)
            wide_angled.append(state)
    state = start(*_linear_start(network, circuit, saved, np.zeros(len(saved))))
    unloaded = replace(state, injection=0 * injection, zip_load=None if zip_load is None else 0 * zip_load)
    reached = continuation(equations, unloaded, state)[0] if upper_solution(equations, unloaded)[0] else -1.0
    if reached < 1 and not wide_angled:
        raise PfdfError(f"{what} has no AC solution: {_diagnosis(network, equations, state, reached)}")
    return _without_whole_turns(network, circuit, state if reached == 1 else wide_angled[-1])


def continuation(equations: Equations, origin: States, states: States) -> Floats:
    """Move each state's injections and admittances from those of ``origin`` to its own, in steps.

    The states start at the origin's solution. A step that fails is halved. Return the share of the way that each
    state reached, and leave its voltages there.
    """
    possible = np.isfinite(states.injection).all(axis=0)
    reached, step = np.zeros(len(states)), np.where(possible, 0.25, 0.0)
    while len(left := np.flatnonzero((reached < 1) & (step >= _SMALLEST_STEP))):
        trial, share = states.take(left), np.minimum(reached[left] + step[left], 1.0)
        trial.injection += (1 - share) * (origin.injection - trial.injection)
        trial.admittance = trial.admittance + (1 - share) * (origin.admittance - trial.admittance)
        if trial.zip_load is not None and origin.zip_load is not None:
            trial.zip_load += (1 - share) * (origin.zip_load - trial.zip_load)
        good = upper_solution(equations, trial)
        states.vm[:, left], states.va[:, left] = trial.vm, trial.va
        step[left[~good]] = (share - reached[left])[~good] / 2
        reached[left[good]] = share[good]
    return reached


def angles_across(network: Network, circuit: Circuit, va: Floats) -> Floats:
    """Return the angle across each branch's impedance, and 0 where it is open."""
    return (va[network.from_at] - va[network.to_at] - np.radians(network.branches.shift_deg)) * circuit.closed


def _without_whole_turns(network: Network, circuit: Circuit, state: States) -> States:
    """Remove the multiples of 360 degrees that a poor start leaves across branches, from the slacks outward."""
    turns = np.rint(angles_across(network, circuit, state.va[:, 0]) / (2 * np.pi))
    if not turns.any():
        return state
    size, slacks = len(circuit.kind), np.flatnonzero(circuit.kind == REFERENCE).tolist()
    starts, ends, turns = (part[circuit.closed].tolist() for part in (network.from_at, network.to_at, turns))
    # One more node, joined to every slack, is the root of the search.
    gains = {(size, slack): 0.0 for slack in slacks}
    for start, end, turn in zip(starts, ends, turns, strict=True):
        gains[start, end], gains[end, start] = turn, -turn
    links = sparse.csr_array((np.ones(len(gains)), np.array(list(gains), dtype=np.int32).T), shape=(size + 1,) * 2)
    order, parent = breadth_first_order(links, size)
    added = np.zeros(size + 1)
    for bus in order[1:].tolist():
        added[bus] = added[parent[bus]] + gains[parent[bus], bus]
    state.va[:, 0] += 2 * np.pi * added[:size]
    return state


def _starts(network: Network, circuit: Circuit, vm: Floats, power: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield the file's voltages, a linear flow's, and the file's with each island turned to meet its slack."""
    yield vm, circuit.va
    yield _linear_start(network, circuit, vm, power)
    slack = circuit.kind == REFERENCE
    away = slack[network.from_at].astype(int) - slack[network.to_at]
    lead = np.zeros(circuit.island.max() + 1, dtype=complex)
    weight = np.abs(branch_admittances(network)[1] * away) * circuit.closed
    across = away * angles_across(network, circuit, circuit.va)
    np.add.at(lead, circuit.island[network.from_at], weight * np.exp(1j * across))
    yield vm, circuit.va + np.angle(lead)[circuit.island] * ~slack


def follow_couplers(network: Network, overrides: Overrides, kind: Ints, closed: Bools, vm: Floats) -> None:
    """Move one end of each tapped branch that has no impedance to its new ratio, which Newton's method cannot do."""
    from_from, from_to = np.abs(overrides.branch_admittance[:2])
    for k in np.flatnonzero((from_to > 0.1 / COUPLER_REACTANCE_PU).any(axis=1)):
        row, ratio = overrides.branch_rows[k], from_from[k] / from_to[k]
        start, end = network.from_at[row], network.to_at[row]
        vm[end] = np.where(closed[row] & (kind[end] == PQ), vm[start] * ratio, vm[end])
        vm[start] = np.where(closed[row] & (kind[start] == PQ), vm[end] / ratio, vm[start])


def _linear_start(network: Network, circuit: Circuit, vm: Floats, power: Floats) -> tuple[Floats, Floats]:
    """Return magnitudes that follow the taps from the held buses, and the angles of a DC flow with phase shifters."""
    weight = np.abs(branch_admittances(network)[1]) * circuit.closed
    rows, shape = np.tile(np.arange(len(weight)), 2), (len(weight), len(power))
    ends = np.concatenate([network.from_at, network.to_at])
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], len(weight)), (rows, ends)), shape=shape)
    laplacian = incidence.T @ sparse.diags_array(weight) @ incidence

    def spread(given: Floats, free: Bools, across: Floats, injected: Floats | float) -> Floats:
        values = np.where(free, 0.0, given)
        drive = injected + incidence.T @ (weight * across) - laplacian @ values
        values[free] = splu(sparse.csc_array(laplacian[free][:, free])).solve(drive[free])
        return values

    # The schedule's surplus over the load goes into losses all over the island, not into its slack.
    surplus = np.maximum(np.bincount(circuit.island, power), 0) / np.bincount(circuit.island)
    free_va, free_vm = unknowns(circuit.kind)
    angles = spread(circuit.va, free_va, np.radians(network.branches.shift_deg), power - surplus[circuit.island])
    return np.where(free_vm, np.exp(spread(np.log(vm), free_vm, np.log(network.branches.tap), 0.0)), vm), angles


def _diagnosis(network: Network, equations: Equations, state: States, reached: float) -> str:
    numbers = network.buses.number
    if reached < 0:
        power = equations.power(equations.terms(state.voltage, state.admittance))
        worst = numbers[np.argmax(np.abs(power) * unknowns(state.kind)[0])]
        return f"the flow fails even with no load; check the impedances, taps, shunts and set points near bus {worst}"
    if reached == 0:
        worst = numbers[np.argmax(np.abs(state.injection) * unknowns(state.kind)[0])]
        return f"the grid cannot carry 1% of its injections, the largest at bus {worst}; check the units (MW, p.u.)"
    lowest = np.argmin(state.vm[:, 0])
    return (
        f"the grid can carry only about {reached:.0%} of this load and generation; "
        f"the lowest voltage is then {state.vm[lowest, 0]:.2f} p.u., at bus {numbers[lowest]}"
    )
