import numpy as np
import pytest
from pypower.api import case14

import pfdf
from pfdf.grid.batch import BatchFlow
from pfdf.grid.circuit import own_operating_point
from pfdf.grid.outputs import select_outputs
from pfdf.grid.points import OperatingPoints
from pfdf.grid.sensitivities import Sensitivities
from pfdf.inputs.evaluate import Evaluator
from pfdf.inputs.linearize import Derivatives, by_signals

GAINS = {"generator_mw_per_hz": {1: 50, 2: 30}, "load_mw_per_hz": 10, "secondary_above_hz": 1.0}
BALANCES = {
    "slack": {"mode": "slack"},
    "participation": {"mode": "participation", "shares": {1: 0.3, 2: 0.7}},
    "frequency": {"mode": "frequency", "shares": {1: 0.3, 2: 0.7}, **GAINS},
}
OUTPUTS = ["vm:14", "va:9", "p:8", "q:8", "s:8", "loading:8", "loading:7"]


def grid():
    case = case14()
    case["branch"][7, 9], case["branch"][:, 5] = 5.0, 80.0
    return pfdf.read_network(case)


def test_voltages_and_powers_match_finite_differences():
    network = grid()
    base = own_operating_point(network)
    solver = BatchFlow(network, base, tolerance=1e-12)
    change = np.random.default_rng(0).standard_normal((14, 3, 2)) @ [1, 1j]
    rest = {"demand_mva": np.tile(base.demand_mva, 3), "generation_mw": np.tile(base.generation_mw, 3)}
    up, down = (solver.solve(OperatingPoints(injection_mva=step * change, **rest)) for step in (0.005, -0.005))
    linear = Sensitivities(solver, solver.solve(base))
    voltage = linear.voltage(change)
    np.testing.assert_allclose(voltage, np.log(up.voltage / down.voltage) / 0.01, atol=1e-8)
    np.testing.assert_allclose(
        linear.bus_power(voltage), (solver.bus_power(up) - solver.bus_power(down)) / 0.01, atol=1e-6
    )
    for to_end, slopes in zip((False, True), linear.branch_power(voltage, slice(None)), strict=True):
        high, low = (solver.branch_power(flows, slice(None), to_end=to_end) for flows in (up, down))
        np.testing.assert_allclose(slopes, (high - low) / 0.01, atol=1e-6)


@pytest.mark.parametrize(
    ("mode", "output"),
    [
        *((mode, output) for mode in BALANCES for output in OUTPUTS),
        *(("frequency", one) for one in ("pg:1", "pg:2", "df:system")),
    ],
)
def test_derivatives_by_the_inputs_match_finite_differences(mode, output):
    normal, unit = {"distribution": "normal", "mean": 1, "std": 0.1}, {"mttf_h": 900, "mttr_h": 100}
    model = pfdf.Study(
        grid(),
        balance=BALANCES[mode],
        load={"buses": [3, 9, 14], "process": normal},
        generator={"rows": [2], "process": unit},
        branch={"rows": [5], "process": unit},
    )._model
    evaluator = Evaluator(model, select_outputs(model.network, [output], regulation=model.regulated))
    derivatives, moving = Derivatives(evaluator), np.setdiff1d(np.arange(5), model.outage_signals)
    state = 1.2 * model.mean[:, None]
    state[model.outage_signals] = 0
    signals = np.hstack([state, state + 0.01 * np.eye(5)[:, moving], state - 0.01 * np.eye(5)[:, moving]])
    exact = evaluator.values(signals)
    gradient = by_signals(model, signals, derivatives.gradient(signals, exact.flows))[moving]
    slopes = (exact.values[0, 1:5] - exact.values[0, 5:]) / 0.02
    np.testing.assert_allclose(gradient[:, 0], slopes, atol=3e-4 * np.abs(slopes).max())
    bends = (gradient[:, 1:5] - gradient[:, 5:]) / 0.02
    hessian = derivatives.hessian(state, exact.flows.take(np.array([0])), moving)
    np.testing.assert_allclose(hessian, bends, atol=2e-3 * np.abs(bends).max() + 1e-9)
