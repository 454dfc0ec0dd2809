"""The piecewise-linear load flow of Huang et al. 2018 (section III), with outages as virtual injections."""

import numpy as np

from pfdf._types import Complexes, Floats, Ints
from pfdf.errors import PfdfError
from pfdf.grid.batch import Flows
from pfdf.grid.circuit import specified_injection, zip_shares
from pfdf.grid.network import ISOLATED
from pfdf.grid.points import OperatingPoints
from pfdf.grid.sensitivities import Sensitivities
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.model import Model
from pfdf.sampling.designs import Sampler
from pfdf.sampling.states import StateTable

# Past this change of any angle, the AC flow takes over (remark 3, with the value of section V-A).
_LARGEST_ANGLE_RAD = 0.1
# The points of linearization, in standard deviations of the surplus (eq. 12).
_CENTRES = np.arange(-4.0, 5.0)
# The draws, at no flow, that give the inputs' regression on the surplus to about 2%.
_PILOT_DRAWS = 2000
# Eq. 1 is singular for an outage that splits the grid.
_SINGULAR = 1e-7


class PiecewiseLinear:
    """An evaluator's first output, linearized once in each interval of the inputs' surplus (eq. 12 and 13).

    Each point of linearization is the inputs' regression on the surplus, at the middle of its interval.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        model = self._model = evaluator.model
        _check_model(model, str(evaluator.outputs.kinds[0]))
        pilot = Sampler(model, StateTable(model)).crude(_PILOT_DRAWS, np.random.default_rng(0))
        surplus = model.surplus_mw(pilot)
        centres = _CENTRES if surplus.any() else np.zeros(1)
        trend = (
            (pilot - model.mean[:, None]) @ surplus / max(float(np.linalg.norm(surplus)) * _PILOT_DRAWS**0.5, 1e-300)
        )
        trend[model.outage_signals] = 0.0
        signals = model.mean[:, None] + np.outer(trend, centres)
        flows, self.power_flows = evaluator.values(signals).flows, len(centres)
        solved = np.flatnonzero(flows.solved)
        self._linearizations = [
            _Linearization(evaluator, model.operating_points(signals[:, [k]]), flows.take(np.array([k])))
            for k in solved
        ]
        self._edges = np.sqrt(np.mean(surplus**2)) * (centres[solved][1:] + centres[solved][:-1]) / 2

    def values(self, signals: Floats) -> Floats:
        """Return the output in each state, or NaN where the state needs the AC flow."""
        values, piece = np.empty(signals.shape[1]), np.searchsorted(self._edges, self._model.surplus_mw(signals))
        for k in np.unique(piece):
            values[piece == k] = self._linearizations[k].values(signals[:, piece == k])
        return values


def _check_model(model: Model, kind: str) -> None:
    """Refuse what the paper's model does not describe."""
    beyond = {
        "reactive limits": model.reactive_limits,
        "a remedy": model.remedy is not None,
        "a merit order": model.merit_order is not None,
        "voltage controls": model.controls is not None,
        "loads that depend on voltage": zip_shares(model.network) is not None,
        "currents": kind == "i" or (kind == "loading" and model.ratings.by_current),
        f'"{kind}" outputs': kind not in ("vm", "va", "p", "q", "s", "loading", "i", "pg", "df", "shed", "curtailed"),
        "ratings that move": kind == "loading" and bool(model.ratings.rules),
    }
    if causes := [cause for cause, holds in beyond.items() if holds]:
        raise PfdfError(f'{model.name}: model="linear" cannot follow {" or ".join(causes)}; use model="ac"')


class _Linearization:
    """The linearization at one point (eq. 7)."""

    def __init__(self, evaluator: Evaluator, point: OperatingPoints, flows: Flows) -> None:
        self._evaluator, self._flows, self._network = evaluator, flows, evaluator.model.network
        self._linear = Sensitivities(evaluator.flow, flows)
        self._injection = specified_injection(self._network, point) * self._network.base_mva
        self._ends = np.array([evaluator.flow.branch_power(flows, slice(None), to_end=end) for end in (False, True)])

    def values(self, signals: Floats) -> Floats:
        points = self._evaluator.model.operating_points(signals)
        injection = specified_injection(self._network, points) * self._network.base_mva
        change, virtual = self._linear.voltage(injection - self._injection), np.zeros_like(injection)
        out = np.zeros((len(self._network.branches), len(points)), dtype=bool)
        if points.branch_in_service is not None:
            out = self._flows.closed & ~points.branch_in_service
        hit = np.flatnonzero(out.any(axis=0))
        patterns, group = np.unique(out[:, hit], axis=1, return_inverse=True)
        for k, pattern in enumerate(patterns.T):
            states = hit[group.ravel() == k]
            virtual[:, states] = self._virtual_injections(np.flatnonzero(pattern), change[:, states])
        change[:, hit] += self._linear.voltage(virtual[:, hit])
        values = self._output(signals, points, change, injection + virtual, out)
        return np.where(np.abs(change.imag).max(axis=0) <= _LARGEST_ANGLE_RAD, values, np.nan)

    def _virtual_injections(self, rows: Ints, change: Complexes) -> Complexes:
        """Return injections at some branches' ends that supply all they carry, as if they were out (eq. 1)."""
        network, count = self._network, 2 * len(rows)
        units = np.zeros((len(change), 2 * count), dtype=complex)
        ends = np.concatenate([network.from_at[rows], network.to_at[rows]])
        units[np.tile(ends, 2), np.arange(2 * count)] = np.repeat([1, 1j], count)
        transfer = _stacked(self._linear.branch_power(self._linear.voltage(units), rows))
        carried = _stacked(self._ends[:, rows] + self._linear.branch_power(change, rows))
        system = np.eye(2 * count) - transfer
        if np.linalg.svd(system, compute_uv=False)[-1] < _SINGULAR:
            return np.full(change.shape, np.nan, dtype=complex)
        return units @ np.linalg.solve(system, carried)

    def _output(
        self, signals: Floats, points: OperatingPoints, change: Complexes, specified: Complexes, out: np.ndarray
    ) -> Floats:
        evaluator, flows = self._evaluator, self._flows
        kind, at = evaluator.outputs.kinds[0], evaluator.outputs.positions[0]
        if kind == "vm":
            return flows.vm[at] * (1 + change[at].real)
        if kind == "va":
            return np.degrees(flows.va[at] + change[at].imag)
        if kind == "df":
            return evaluator.model.frequency_deviation_hz(signals)
        if kind == "pg":
            bus = self._network.generator_at[at]
            balance = (evaluator.flow.bus_power(flows) + self._linear.bus_power(change) - specified)[bus].real
            return (points.generation_mw[at] + balance * evaluator.flow.balancing_units(flows)[at]) * (
                flows.kind[bus] != ISOLATED
            )
        ends = (self._ends[:, at] + self._linear.branch_power(change, np.array([at]))[:, 0]) * ~out[at]
        if kind == "loading":
            return 100 * np.abs(ends).max(axis=0) / self._network.branches.rating_mva[at]
        return {"p": ends[0].real, "q": ends[0].imag, "s": np.abs(ends[0])}[kind]


def _stacked(ends: Complexes) -> Floats:
    """Stack the P at all ends over the Q at all ends."""
    power = ends.reshape(-1, ends.shape[-1])
    return np.concatenate([power.real, power.imag])
