import numpy as np
from pypower.api import case14
from pypower_flows import solved

import pfdf
from pfdf.grid.outputs import all_outputs
from pfdf.inputs.evaluate import Evaluator


def test_every_kind_of_output_matches_pypower():
    case = case14()
    case["branch"][:, 5] = 80.0
    balance = {"mode": "frequency", "generator_mw_per_hz": {1: 60, 2: 40}, "secondary_above_hz": 1.0, "shares": {1: 1}}
    load = {"buses": [3], "process": {"distribution": "normal", "mean": 1, "std": 0.1}}
    branch = {"rows": [4], "process": {"outage_probability": 0.1}}
    model = pfdf.Study(pfdf.read_network(case), balance=balance, load=load, branch=branch)._model
    signals = np.tile([1.2, 50.0], (2, 1))
    signals[model.outage_signals] = 0
    answer = Evaluator(model, all_outputs(model.network, regulation=True)).values(signals)

    extra = 0.2 * case["bus"][2, 2]
    case["bus"][2, 2:4] *= 1.2
    case["gen"][1, 1] += 0.4 * extra
    case["branch"][3, 10] = 0
    bus, gen, (p, q, p_to, q_to) = (flow := solved(case))["bus"], flow["gen"], flow["branch"][:, 13:17].T
    loading = np.maximum(np.hypot(p, q), np.hypot(p_to, q_to)) / 0.8
    expected = np.concatenate([bus[:, 7], bus[:, 8], p, q, np.hypot(p, q), loading, gen[:, 1], [-extra / 100]])
    np.testing.assert_allclose(answer.values[:, 0], expected, atol=1e-5)
    assert answer.solved.tolist() == [True, False]
    assert np.isnan(answer.values[:, 1]).all()
