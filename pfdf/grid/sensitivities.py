"""How a solved flow answers small changes of injection, for `rare_event` alone. `solve` has its own, in `analytic`.

They only say where to sample, so they hold the controls where they stand and take every load as constant power.

A change of voltage is carried as ``dV / V``: its real part is the relative change of magnitude, and its imaginary
part the change of angle. Every power is a sum of terms ``V_i conj(Y_ij V_j)``, each of which then changes by the
share ``dV_i / V_i + conj(dV_j / V_j)``.
"""

import numpy as np

from pfdf._types import Complexes, Floats, Ints
from pfdf.grid.batch import BatchFlow, Flows
from pfdf.grid.circuit import block_positions, branch_admittances
from pfdf.grid.network import PV, REFERENCE
from pfdf.grid.newton import unknowns


class Sensitivities:
    """The linearization of one solved state. It factors the Jacobian once, for any number of changes."""

    def __init__(self, solver: BatchFlow, flows: Flows) -> None:
        self._equations, self._network, self._free = solver.equations, solver.network, unknowns(flows.kind)
        self._terms = solver.equations.terms(flows.voltage, solver.admittances(flows.closed, flows.overrides))
        self._branch_terms = branch_terms(solver, flows, slice(None))
        self._factors = solver.equations.factor(solver.equations.jacobian(self._terms, self._free))

    def voltage(self, injection_mva: Complexes) -> Complexes:
        """Return ``dV / V`` for each column of changes in the buses' injections."""
        slots, right = self._equations.slots, np.empty((self._equations.size, injection_mva.shape[1]), order="F")
        right[slots] = np.array([injection_mva.real, injection_mva.imag]) * (self._free / self._network.base_mva)
        d_angle, d_log_vm = self._factors.solve(right)[slots] * self._free
        return d_log_vm + 1j * d_angle

    def branch_power(self, change: Complexes, rows: Ints | slice) -> Complexes:
        """Return the change in MVA entering some branches: from and to end, by branches, by columns."""
        near, far = (ends[:, rows] for ends in block_positions(self._network))
        parts = self._network.base_mva * self._branch_terms[:, rows] * (change[near] + change[far].conj())
        return parts[::2] + parts[1::2]

    def bus_power(self, change: Complexes) -> Complexes:
        """Return the change in each bus's injection in MVA, those of the slack and the PV buses included."""
        return self._network.base_mva * self._equations.power(self._terms * self.term_shares(change))

    def term_shares(self, change: Complexes) -> Complexes:
        """Return the share by which the term of each entry of ``ybus`` changes."""
        return change[self._equations.near] + change[self._equations.far].conj()


def branch_terms(solver: BatchFlow, flows: Flows, rows: Ints | slice) -> Complexes:
    """Return the four terms of each branch, in p.u. The first two add up to its from end, the others to its to end."""
    near, far = (ends[:, rows] for ends in block_positions(solver.network))
    admittance = branch_admittances(solver.network)[:, rows, None] * flows.closed[rows]
    if (overrides := flows.overrides) is not None:
        place, tapped = np.nonzero(np.arange(len(flows.closed))[rows, None] == overrides.branch_rows)
        admittance[:, place] = overrides.branch_admittance[:, tapped] * flows.closed[rows][place]
    return flows.voltage[near] * np.conj(admittance * flows.voltage[far])


def injection_gradient(solver: BatchFlow, flows: Flows, gradient: Floats) -> Complexes:
    """Return the derivatives of one quantity by every bus's P (real part) and Q (imaginary part), per MVA.

    ``gradient`` holds its derivatives by angle and relative magnitude: 2 by buses by states. Each state costs one
    solve with its transposed Jacobian.
    """
    active, reactive = _adjoints(solver, flows, gradient) * unknowns(flows.kind)
    return (active + 1j * reactive) / solver.network.base_mva


def set_point_gradient(solver: BatchFlow, flows: Flows, gradient: Floats, buses: Ints) -> Floats:
    """Return the derivatives of the same quantity by the set points of some buses. 0 where one holds no voltage."""
    held = np.isin(flows.kind[buses], (PV, REFERENCE))
    return np.divide(_adjoints(solver, flows, gradient)[1, buses], flows.vm[buses], np.zeros(held.shape), where=held)


def _adjoints(solver: BatchFlow, flows: Flows, gradient: Floats) -> Floats:
    equations = solver.equations
    terms = equations.terms(flows.voltage, solver.admittances(flows.closed, flows.overrides))
    return equations.step(equations.jacobian(terms, unknowns(flows.kind)), gradient, "T")
