"""Every kind of output, in the order in which a result lists them."""

from pfdf.operation.outputs import balancing, generation, loadings, losses, powers, remedies, voltages
from pfdf.operation.outputs.kind import OutputKind

_LISTED = (
    voltages.Magnitude(),
    voltages.Angle(),
    powers.ActivePower(),
    powers.ReactivePower(),
    powers.ApparentPower(),
    loadings.Loading(),
    loadings.Current(),
    generation.Generation(),
    balancing.FrequencyDeviation(),
    balancing.Shed(),
    balancing.Curtailed(),
    balancing.Lost(),
    losses.Losses(),
    remedies.Cost(),
    remedies.Redispatch(),
    remedies.Storage(),
    remedies.Production(),
    remedies.Unremedied(),
)
KINDS: dict[str, OutputKind] = {kind.name: kind for kind in _LISTED}
UNITS = {kind.name: kind.unit for kind in _LISTED}


def kind_of(output: str) -> OutputKind:
    """Return the kind of an output, given its name."""
    return KINDS[output.partition(":")[0]]
