"""Check in PYPOWER the states of the 2,000-bus grid that stay unsolved with controls and reactive limits.

    python benchmarks/controls_unsolved.py ACTIVSg2000.RAW

The states are the peak hour with each branch out, and with random sets of four out. PYPOWER's Newton method solves each
with the branches faded out in steps, and with every generator and shunt switched between its set point and its limits.
Some states that pfdf solves go the same way, to show that the check can succeed.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from controls import zonal_year
from peers import matpower_case
from pypower.api import makeYbus, newtonpf, ppoption

from pfdf.grid.circuit import reactive_ranges_mvar, specified_injection
from pfdf.grid.network import PV, REFERENCE
from pfdf.operation.compiled import mean_flow

OPTIONS = ppoption(VERBOSE=0, PF_TOL=1e-9, PF_MAX_IT=15)


class Peer:
    """A bus has one set point. Its side is 1 where all that it has stands at the upper limit, and -1 at the lower."""

    def __init__(self, flow, point):
        network = flow.network
        self.case, self.kind = matpower_case(network), flow.circuit.kind
        self.case["bus"][:, 0] -= 1
        self.case["branch"][:, :2] -= 1
        self.power = specified_injection(network, point)[:, 0]
        vmin, _, self.up, self.down = flow.controls.shunt_ranges.T
        self.low, self.high = reactive_ranges_mvar(network, point)[..., 0] * (self.kind == PV) / network.base_mva
        self.holds = (self.kind == PV) | (self.up + self.down > 0)
        self.set_point = np.where(self.kind >= PV, flow.circuit.vm, vmin)

    def solve(self, out, share, voltage, side):
        """Return the voltages and sides with some branches at a share of their admittance, or None."""
        branch, slack = self.case["branch"].copy(), np.flatnonzero(self.kind == REFERENCE)
        branch[out, 2:5] *= np.array([1 / share, 1 / share, share]) if share else 1
        branch[out, 10] = share > 0
        for _ in range(60):
            bus = self.case["bus"].copy()
            bus[:, 5] += self.case["baseMVA"] * (self.up * (side > 0) - self.down * (side < 0))
            ybus, holding = makeYbus(self.case["baseMVA"], bus, branch)[0], self.holds & (side == 0)
            power = self.power + 1j * np.select([side > 0, side < 0], [self.high, self.low])
            voltage = np.where(holding, self.set_point * np.exp(1j * np.angle(voltage)), voltage)
            pq = np.flatnonzero(~holding & (self.kind != REFERENCE))
            voltage, converged, _ = newtonpf(ybus, power, voltage, slack, np.flatnonzero(holding), pq, OPTIONS)
            if not converged:
                return None
            vm, q = np.abs(voltage), (voltage * np.conj(ybus @ voltage) - self.power).imag
            passed = 1 * (q > self.high + self.up * vm**2 + 1e-7) - (q < self.low - self.down * vm**2 - 1e-7)
            wanted = np.where(holding, passed, side * (side * (vm - self.set_point) < 1e-8))
            if (wanted == side).all():
                return voltage, side
            side = wanted
        return None

    def approach(self, out, start):
        """Return the share of the branches that is left where the flow fails, and the last solution."""
        left, step = 1.0, 0.25
        while left and step > 1e-3:
            if (found := self.solve(out, max(left - step, 0), *start)) is None:
                step /= 2
            else:
                left, start = max(left - step, 0), found
        return left, start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    model = zonal_year(sys.argv[1], controls=True, reactive_limits=True)._model
    flow, count = mean_flow(model), len(model.network.branches)
    peak = model.operating_points(model.series.values[[model.series.values.sum(axis=1).argmax()]].T)
    sets = [*np.arange(count)[:, None], *np.random.default_rng(0).integers(count, size=(3000, 4))]
    answers = {}
    for first in range(0, len(sets), 250):
        part = sets[first : first + 250]
        closed = np.column_stack([~np.isin(np.arange(count), out) for out in part])
        flows = flow.solve(replace(peak.take(np.zeros(len(part), int)), branch_in_service=closed))
        for k in np.flatnonzero((flows.kind > PV).sum(axis=0) == 1):
            if not flows.solved[k] or not (first + k) % 1000:
                answers[tuple(part[k])] = flows.vm[:, k]
    peer = Peer(flow, peak)
    intact = peer.solve([], 1.0, flow.solve(peak).voltage[:, 0], np.zeros(len(peer.kind), int))
    for out, vm in answers.items():
        left, (voltage, _) = peer.approach(list(out), intact)
        theirs = f"fails with {left:.1%} of them left" if left else "solves it"
        own = "unsolved" if np.isnan(vm[0]) else f"{np.abs(np.abs(voltage) - vm).max():.1e} p.u. apart"
        print(f"branches {[int(row) + 1 for row in out]}: PYPOWER {theirs}, at {abs(voltage).min():.2f} p.u.; {own}")
