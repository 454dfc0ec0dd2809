"""The evaluator on the compiled flow, which is many times faster than on the NumPy one."""

from pfdf.grid.batch import TOLERANCE_PU
from pfdf.grid.compiled import CompiledFlow
from pfdf.grid.outputs import Outputs
from pfdf.operation.evaluate import Evaluator, flow_round_mean
from pfdf.operation.model import Model


def mean_flow(model: Model, tolerance: float = TOLERANCE_PU) -> CompiledFlow:
    """Return the compiled flow round a model's mean state. Raises `PfdfError` if that has no solution."""
    return flow_round_mean(CompiledFlow, model, tolerance)


class CompiledEvaluator(Evaluator):
    """An `Evaluator` whose flow is the compiled one."""

    flow: CompiledFlow

    def __init__(
        self, model: Model, outputs: Outputs, *, flow: CompiledFlow | None = None, tolerance: float = TOLERANCE_PU
    ) -> None:
        super().__init__(model, outputs, flow=flow or mean_flow(model, tolerance))
