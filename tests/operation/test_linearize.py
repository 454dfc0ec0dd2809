import numpy as np
import pytest
from pypower.api import case14

import pfdf
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.linearize import Derivatives
from pfdf.operation.outputs.names import outputs_of

GAINS = {"generator_mw_per_hz": {1: 50, 3: 30}, "load_mw_per_hz": 10, "secondary_above_hz": 1.0}
KEYS = {
    "slack": {},
    "current": {"rating_basis": "current"},
    "participation": {"balance": {"mode": "participation", "shares": {1: 0.3, 3: 0.7}}},
    "frequency": {"balance": {"mode": "frequency", "shares": {1: 0.3, 3: 0.7}, **GAINS}},
}


@pytest.mark.parametrize(
    ("keys", "output"),
    [
        *(("slack", one) for one in ("vm:14", "va:9", "p:8", "q:8", "s:8", "loading:8", "loading:7", "i:7", "i:17")),
        *(("current", one) for one in ("loading:8", "loading:17")),
        *(("participation", one) for one in ("vm:14", "p:8", "pg:3", "losses:1", "losses:system")),
        *(("frequency", one) for one in ("s:8", "pg:1", "pg:2", "pg:3", "df:system")),
    ],
)
def test_derivatives_by_the_inputs_match_finite_differences(keys, output):
    case = case14()
    case["branch"][7, 9], case["branch"][:, 5], case["bus"][:, 9] = 5.0, 80.0, 138.0
    normal, unit = {"distribution": "normal", "mean": 1, "std": 0.1}, {"mttf_h": 900, "mttr_h": 100}
    model = pfdf.Study(
        pfdf.read_network(case),
        load={"buses": [3, 9, 14], "process": normal},
        generator={"rows": [2], "process": unit},
        branch={"rows": [5], "process": unit},
        **KEYS[keys],
    )._model
    evaluator = Evaluator(model, outputs_of(model, [output]))
    derivatives, moving = Derivatives(evaluator), np.setdiff1d(np.arange(5), model.outage_signals)
    state = 1.2 * model.mean[:, None]
    state[model.outage_signals] = 0
    signals = np.hstack([state, state + 0.01 * np.eye(5)[:, moving], state - 0.01 * np.eye(5)[:, moving]])
    exact = evaluator.values(signals)
    gradient = derivatives.by_signals(signals, derivatives.gradient(exact.flows))[moving]
    slopes = (exact.values[0, 1:5] - exact.values[0, 5:]) / 0.02
    np.testing.assert_allclose(gradient[:, 0], slopes, atol=3e-4 * np.abs(slopes).max())
    arguments = derivatives.arguments(signals)
    hessian = derivatives.hessian(exact.flows.take(np.array([0])), (arguments[:, 1:5] - arguments[:, 5:]) / 0.02)
    curvature = (gradient[:, 1:5] - gradient[:, 5:]) / 0.02
    np.testing.assert_allclose(hessian, curvature, atol=2e-3 * np.abs(curvature).max() + 1e-9)
