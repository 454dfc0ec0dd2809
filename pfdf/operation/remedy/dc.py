"""MATPOWER's DC flow of many states, and its slopes. Ratings are MW, every voltage is 1 p.u., and nothing is lost."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.errors import PfdfError
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import block_positions, branch_admittances, sum_by_bus
from pfdf.grid.controls import Controls
from pfdf.grid.dc import susceptances_mw
from pfdf.grid.network import ISOLATED, REFERENCE
from pfdf.grid.points import Flows, OperatingPoints, Overrides
from pfdf.operation.remedy.rows import BALANCE, TO_END, UNUSED, Rows
from pfdf.operation.remedy.topology import topologies


class DcFlow:
    """Answers as the AC flow ``like`` does. Of the ``controls``, only the phase shifts that they set count."""

    def __init__(self, like: BatchFlow, controls: Controls | None) -> None:
        network, equations = like.network, like.equations
        self.network, self._like, self._controls = network, like, controls
        self.susceptance = susceptances_mw(network)
        size, count = len(network.buses), len(network.branches)
        at = (np.tile(np.arange(count), 2), np.concatenate([network.from_at, network.to_at]))
        self.incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), at), shape=(count, size))
        self._outflow = sparse.csr_array(self.incidence.T)
        # The matrix has the pattern of ybus, with the buses in the order that keeps its factors sparse.
        self._rank = equations.slots[0] // 2
        self._by_rank = np.argsort(self._rank)
        order = np.lexsort((self._rank[equations.near], self._rank[equations.far]))
        self._near, self._far = equations.near[order], equations.far[order]
        at = (np.argsort(order)[equations.entries(*block_positions(network))].ravel(), np.tile(np.arange(count), 4))
        self._entries = sparse.csr_array((np.outer([1, -1, -1, 1], self.susceptance).ravel(), at), (len(order), count))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_usual"}

    def solve(self, points: OperatingPoints) -> Flows:
        _, kind, closed = topologies(self.network, self._like.circuit, points)
        controls, live = self._controls, kind != ISOLATED
        overrides = None if controls is None else controls.overrides(points, controls.start(points))
        va = (kind == REFERENCE) * self._like.circuit.va[:, None]
        lacking = self._injection_mw(points) - self._outflow @ self._flow_mw(va, closed, overrides)
        va += self.solver(kind, closed)(lacking.T[:, None])[:, 0].T
        cut_off = ~live & (self.network.buses.kind != ISOLATED)[:, None]
        return Flows(
            vm=1.0 * live,
            va=va,
            kind=kind,
            closed=closed,
            solved=np.ones(len(points), dtype=bool),
            load_lost_mw=np.sum(points.demand_mva.real.clip(0), axis=0, where=cut_off),
            overrides=overrides,
        )

    def branch_power(self, flows: Flows, rows: Ints | slice, *, to_end: bool = False) -> Complexes:
        flow_mw = self._flow_mw(flows.va, flows.closed, flows.overrides)[rows]
        return (-flow_mw if to_end else flow_mw).astype(complex)

    def unscheduled_mva(self, points: OperatingPoints, flows: Flows, buses: Ints | None = None) -> Complexes:
        beyond = self._outflow @ self._flow_mw(flows.va, flows.closed, flows.overrides) - self._injection_mw(points)
        return (beyond if buses is None else beyond[buses]).astype(complex)

    def generation_mw(self, points: OperatingPoints, flows: Flows) -> Floats:
        at, balance = self.network.generator_at, self.unscheduled_mva(points, flows).real
        return (points.generation_mw + balance[at] * self._like.balancing_units(flows)) * (flows.kind != ISOLATED)[at]

    def solver(self, kind: Ints, closed: Bools) -> Callable[[Floats], Floats]:
        """Return the function from injections to angles, each states by columns by buses. Slacks keep their angle."""
        circuit = self._like.circuit
        held = (kind == REFERENCE) | (kind == ISOLATED)
        changed = (closed != circuit.closed[:, None]).any(axis=0) | (kind != circuit.kind[:, None]).any(axis=0)
        others = self._factors(held[:, changed], closed[:, changed]) if changed.any() else None

        def solve(injection_mw: Floats) -> Floats:
            right = (injection_mw * ~held.T[:, None])[..., self._by_rank]
            _, columns, size = right.shape
            if not changed.all():
                usual = right[~changed].reshape(-1, size).T
                right[~changed] = self._usual.solve(usual).T.reshape(-1, columns, size)
            if others is not None:
                stacked = right[changed].transpose(1, 0, 2).reshape(columns, -1).T
                right[changed] = others.solve(stacked).T.reshape(columns, -1, size).transpose(1, 0, 2)
            return right[..., self._rank]

        return solve

    @cached_property
    def _usual(self) -> SuperLU:
        circuit = self._like.circuit
        return self._factors(np.isin(circuit.kind, (REFERENCE, ISOLATED))[:, None], circuit.closed[:, None])

    def _factors(self, held: Bools, closed: Bools) -> SuperLU:
        """Factor the matrices of some states as one."""
        size, count = held.shape
        values = np.where(
            held[self._near] | held[self._far], (self._near == self._far)[:, None], self._entries @ closed
        )
        rows = self._rank[self._near] + size * np.arange(count)[:, None]
        starts = np.append(0, np.tile(np.bincount(self._rank[self._far]), count).cumsum())
        parts = (values.T.ravel(), rows.ravel().astype(np.int32), starts.astype(np.int32))
        try:
            matrix = sparse.csc_array(parts, shape=(size * count,) * 2)
            return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=1e-6, relax=1, panel_size=1)
        except RuntimeError:
            cause = "negative reactances cancel positive ones"
            raise PfdfError(f"{self.network.source}: the DC flow has no solution: {cause}") from None

    def _injection_mw(self, points: OperatingPoints) -> Floats:
        drawn = points.demand_mva.real - points.injection_mva.real + self.network.buses.gs_mw[:, None]
        return sum_by_bus(self.network, points.generation_mw) - drawn

    def _flow_mw(self, va: Floats, closed: Bools, overrides: Overrides | None) -> Floats:
        across = self.incidence @ va - np.radians(self.network.branches.shift_deg)[:, None]
        if overrides is not None and len(rows := overrides.branch_rows):
            across[rows] -= np.angle(overrides.branch_admittance[1] / branch_admittances(self.network)[1, rows, None])
        across *= self.susceptance[:, None]
        across *= closed
        return across


class DcSlopes:
    """The slopes of the ``listed`` rows (states by rows). Each row is a sum of branch flows, with ``weights``."""

    def __init__(self, flow: DcFlow, rows: Rows, flows: Flows, listed: Ints, scale: Floats) -> None:
        self._flow, self._closed = flow, flows.closed
        self._of_limit = listed >= rows.first_limit
        state, slot = np.nonzero(listed != UNUSED)
        row = listed[state, slot]
        balance = rows.kind[row] == BALANCE
        sign = np.where(rows.kind[row] == TO_END, -scale[state, slot], scale[state, slot])
        self._weights = np.zeros((*listed.shape, len(flow.susceptance)))
        self._weights[state[balance], slot[balance]] = flow.incidence.T[rows.bus[row[balance]]].toarray()
        self._weights[state[~balance], slot[~balance], rows.element[row[~balance]]] = sign[~balance]
        self._weights *= (flow.susceptance[:, None] * flows.closed).T[:, None]
        by_angle = (self._weights.reshape(listed.size, -1) @ flow.incidence).reshape(*listed.shape, -1)
        self.by_injection = flow.solver(flows.kind, flows.closed)(by_angle)
        self.by_injection[state[balance], slot[balance], rows.bus[row[balance]]] -= 1

    def by_shift(self, branches: Ints) -> Floats:
        network = self._flow.network
        across = self.by_injection[..., network.from_at[branches]] - self.by_injection[..., network.to_at[branches]]
        susceptance = (self._flow.susceptance[branches, None] * self._closed[branches]).T[:, None]
        # A shift acts as a pair of injections, and on the flow of its own branch.
        own = self._of_limit[..., None] * self._weights[..., branches]
        return np.radians(susceptance * across - own)
