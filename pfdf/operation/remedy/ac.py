"""The slopes of the remedy's rows on the AC flow, by one solve with the transposed Jacobian for each row.

They hold the controls where they stand. Every step that follows from them is checked by an exact flow.
"""

import numpy as np

from pfdf._types import Complexes, Floats, Ints
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import zip_loads
from pfdf.grid.newton import Equations, unknowns
from pfdf.grid.points import Flows, OperatingPoints
from pfdf.grid.sensitivities import branch_terms
from pfdf.operation.remedy.rows import BALANCE, TO_END, UNUSED, VOLTAGE, Rows


class AcSlopes:
    """The slopes of the ``listed`` rows (states by rows), each times its ``scale``. NaN at a singular Jacobian."""

    def __init__(
        self,
        flow: BatchFlow,
        rows: Rows,
        points: OperatingPoints,
        flows: Flows,
        listed: Ints,
        scale: Floats,
        angle: Floats,
    ) -> None:
        self._flow, self._flows, self._rows, self._listed, self._scale = flow, flows, rows, listed, scale
        self._kind = np.where(listed == UNUSED, UNUSED, rows.kind[listed])
        equations, network, free = flow.equations, flow.network, unknowns(flows.kind)
        terms = equations.terms(flows.voltage, flow.admittances(flows.closed, flows.overrides))
        zip_load = zip_loads(network, points)
        load_slope = None if zip_load is None else (zip_load[0] + 2 * zip_load[1] * flows.vm) * flows.vm
        # By the angle (real part) and the logarithm of the magnitude (imaginary part) of each bus.
        by_voltage = np.zeros((*listed.shape, len(network.buses)), dtype=complex)
        self._add_balances(by_voltage, terms)
        self._mutual = self._add_loadings(by_voltage, angle)
        state, slot = np.nonzero(self._kind == VOLTAGE)
        bus = rows.bus[listed[state, slot]]
        by_voltage[state, slot, bus] = 1j * scale[state, slot] * flows.vm[bus, state]
        self.by_injection = _adjoints(equations, equations.jacobian(terms, free, load_slope), by_voltage)
        self.by_injection.real *= free[0].T[:, None] / network.base_mva
        self.by_injection.imag *= free[1].T[:, None] / network.base_mva
        state, slot = np.nonzero(self._kind == BALANCE)
        self.by_injection[state, slot, rows.bus[listed[state, slot]]] -= 1

    def by_shift(self, branches: Ints) -> Floats:
        """A shift turns the two mutual terms of its branch, which acts as a pair of injections and on its own ends."""
        network = self._flow.network
        terms = network.base_mva * branch_terms(self._flow, self._flows, branches).T[:, None]
        slopes = (self.by_injection[..., network.from_at[branches]].conj() * 1j * terms[..., 1]).real
        slopes -= (self.by_injection[..., network.to_at[branches]].conj() * 1j * terms[..., 2]).real
        own = np.where(self._kind == TO_END, -1, 1) * self._mutual.imag
        return np.radians(slopes + own[..., None] * (self._rows.element[self._listed][..., None] == branches))

    def _add_balances(self, by_voltage: Complexes, terms: Complexes) -> None:
        equations = self._flow.equations
        state, slot = np.nonzero(self._kind == BALANCE)
        bus = self._rows.bus[self._listed[state, slot]]
        first, size = np.searchsorted(equations.near, bus), np.bincount(equations.near)[bus]
        entry = np.arange(size.sum()) + np.repeat(first - size.cumsum() + size, size)
        state, slot = np.repeat(state, size), np.repeat(slot, size)
        # A slack's own voltage is held, so only its neighbours' count.
        term = self._flow.network.base_mva * terms[entry, state]
        by_voltage[state, slot, equations.far[entry]] = term.imag + 1j * term.real

    def _add_loadings(self, by_voltage: Complexes, angle: Floats) -> Complexes:
        """Add ``dS`` at an end along its ``angle``, and return each row's mutual term, turned and scaled likewise."""
        rows, network, flows = self._rows, self._flow.network, self._flows
        mutuals = np.zeros(self._listed.shape, dtype=complex)
        state, slot = np.nonzero((self._kind > BALANCE) & (self._kind < VOLTAGE))
        row = self._listed[state, slot]
        branches, place = np.unique(rows.element[row], return_inverse=True)
        terms = network.base_mva * branch_terms(self._flow, flows, branches)[:, place, state]
        to_end, near = rows.kind[row] == TO_END, rows.bus[row]
        far = np.where(to_end, network.from_at[branches][place], network.to_at[branches][place])
        own, mutual = np.where(to_end, terms[:1:-1], terms[:2])
        vm = np.where(rows.in_current[row] & (flows.vm[near, state] > 0), flows.vm[near, state], 1.0)
        along = self._scale[state, slot] / vm * np.exp(-1j * angle[state, slot])
        own, mutual = own * along, mutual * along
        by_magnitude = (2 * own + mutual - rows.in_current[row] * (own + mutual)).real
        by_voltage[state, slot, near] = -mutual.imag + 1j * by_magnitude
        by_voltage[state, slot, far] += mutual.imag + 1j * mutual.real
        mutuals[state, slot] = mutual
        return mutuals


def _adjoints(equations: Equations, jacobian: Floats, by_voltage: Complexes) -> Complexes:
    count, columns, _ = by_voltage.shape
    # The pattern is symmetric, so the values by rows are the transpose. SuperLU solves many columns faster that way.
    by_rows = np.argsort(equations.places[0], kind="stable")
    try:
        factors = equations.factor(jacobian[by_rows])
    except RuntimeError:
        if count == 1:
            return np.full(by_voltage.shape, np.nan, dtype=complex)
        halves = (slice(count // 2), slice(count // 2, None))
        return np.concatenate([_adjoints(equations, jacobian[:, half], by_voltage[half]) for half in halves])
    # A bus's two slots are neighbours, as the two parts of a complex number are.
    rank = equations.slots[0] // 2
    right = np.ascontiguousarray(by_voltage.transpose(1, 0, 2)[..., np.argsort(rank)]).view(float).reshape(columns, -1)
    solution = factors.solve(right.T)
    return np.ascontiguousarray(solution.T).view(complex).reshape(columns, count, -1).transpose(1, 0, 2)[..., rank]
