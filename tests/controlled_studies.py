"""Run a study with controls on both flows."""

import numpy as np

from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import outputs_of


def rows_of(*values):
    return {"series": list(values), "step_h": 1}


def on_both_flows(study, names):
    """Return some outputs in each row of a study's series, once the two flows have agreed on them."""
    model = study._model
    outputs, signals = outputs_of(model, names), model.series.values.T
    plain, compiled = (one(model, outputs).values(signals) for one in (Evaluator, CompiledEvaluator))
    assert plain.solved.all() and not (plain.hunted | compiled.hunted).any()
    np.testing.assert_allclose(compiled.values, plain.values, rtol=1e-6, atol=2e-5)
    voltages = outputs.kinds == "vm"
    np.testing.assert_allclose(compiled.values[voltages], plain.values[voltages], rtol=0, atol=2e-7)
    return dict(zip(outputs.names, compiled.values, strict=True))
