"""Solve one state from cold, or say why it has no solution."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pfdf._types import Complexes, Floats
from pfdf.errors import PfdfError
from pfdf.grid.circuit import Circuit, branch_admittances
from pfdf.grid.network import ISOLATED, PQ, PV, Network
from pfdf.grid.newton import Equations, States, newton, unknowns

_SMALLEST_STEP = 1 / 256


def solve_from_cold(
    network: Network, circuit: Circuit, equations: Equations, injection: Complexes, what: str
) -> States:
    """Solve one state (a column of injections in p.u.). ``what`` names it in the error, if it has no solution.

    Newton's method starts from the file's voltages, then from a DC flow. Failing both, the injections are raised
    from zero in steps. De-energised buses are left at 1 p.u., where they take no part.
    """
    if not np.isfinite(injection).all():
        bus = network.buses.number[np.argmin(np.isfinite(injection[:, 0]))]
        raise PfdfError(f"{what}: the power at bus {bus} is not a finite number")
    vm = np.where(circuit.kind == ISOLATED, 1.0, circuit.vm)
    state = States(
        injection, circuit.kind[:, None].copy(), circuit.ybus.data[:, None], vm[:, None], circuit.va[:, None].copy()
    )
    if newton(equations, state)[0]:
        return state
    state.vm[circuit.kind == PQ] = 1.0
    state.va[:, 0] = _dc_angles(network, circuit, injection.real[:, 0])
    if newton(equations, state)[0]:
        return state
    state.va[:, 0] = _dc_angles(network, circuit, np.zeros(len(vm)))
    reached = _raise_injections(equations, state)
    if reached < 1:
        raise PfdfError(f"{what} has no AC solution: {_diagnosis(network, equations, state, reached)}")
    return state


def _dc_angles(network: Network, circuit: Circuit, power: Floats) -> Floats:
    """Return angles that carry the power without losses, and that allow for phase shifters."""
    weight = np.abs(branch_admittances(network)[1]) * circuit.closed
    rows, shape = np.tile(np.arange(len(weight)), 2), (len(weight), len(power))
    ends = np.concatenate([network.from_at, network.to_at])
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], len(weight)), (rows, ends)), shape=shape)
    laplacian = incidence.T @ sparse.diags_array(weight) @ incidence
    free = (circuit.kind == PQ) | (circuit.kind == PV)
    # The schedule's surplus over the load goes into losses all over the island, not into its slack.
    surplus = np.maximum(np.bincount(circuit.island, power), 0) / np.bincount(circuit.island)
    angles = np.where(free, 0.0, circuit.va)
    drive = power - surplus[circuit.island] + incidence.T @ (weight * np.radians(network.branches.shift_deg))
    angles[free] = splu(sparse.csc_array(laplacian[free][:, free])).solve((drive - laplacian @ angles)[free])
    return angles


def _raise_injections(equations: Equations, state: States) -> float:
    """Return the largest share of its injections at which the state is solved, or -1 if there is none."""
    full, reached, step = state.injection, 0.0, 0.25
    state.injection = 0 * full
    if not newton(equations, state)[0]:
        return -1.0
    while reached < 1 and step >= _SMALLEST_STEP:
        share = min(reached + step, 1.0)
        state.injection = share * full
        if newton(equations, state)[0]:
            reached = share
        else:
            step /= 2
    state.injection = full
    return reached


def _diagnosis(network: Network, equations: Equations, state: States, reached: float) -> str:
    numbers = network.buses.number
    if reached < 0:
        power = equations.power(equations.terms(state.vm * np.exp(1j * state.va), state.admittance))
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
