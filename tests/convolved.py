"""The convolution alone, without the exact flows that `solve` adds to it."""

import pfdf.analytic.convolve as module
from pfdf.analytic.curves import Curves
from pfdf.operation.outputs.names import outputs_of


def convolved(study, names=None, *, curved=True, effort=1.0, threads=1, executor=None):
    """Return the curves by name, and the whole answer."""
    model = study._model
    outputs = outputs_of(model, names)
    found = module.convolve(
        model, outputs, curved=curved, effort=effort, threads=threads, executor=executor, advance=float
    )
    return Curves(outputs.names, lambda row, name: found.tables.curve(model.why_timeless, row, name)), found
