"""From the names that a user gives to a list of outputs, and from an output to words."""

from collections.abc import Iterable

import numpy as np

from pfdf._types import Ints
from pfdf.errors import UnknownOutputError, did_you_mean
from pfdf.grid.network import Network
from pfdf.grid.outputs import UNSOLVED, Outputs
from pfdf.operation.model import Model
from pfdf.operation.outputs.kind import SYSTEM, OutputKind
from pfdf.operation.outputs.registry import KINDS, kind_of


def outputs_of(model: Model, names: Iterable[str] | None = None) -> Outputs:
    """Pick a model's outputs by name or kind. None picks those that its keys call for, and all that have a limit."""
    network = model.network
    if names is None:
        wanted = [kind for kind in KINDS.values() if kind.wanted(model)]
        usual = _listed(
            network, {one: np.array([SYSTEM]) if one.of_system else one.positions(network) for one in wanted}
        )
        if not (limited := {limit.output for limit in model.limits}.difference(usual.names)):
            return usual
        names = [*usual.names, *limited]
    elif not isinstance(names, str):
        # The names may come from a table of violations. Every result has that row, so it needs no picking.
        given = list(names)
        names = [name for name in given if name != UNSOLVED] or given
    return select_outputs(network, names, model.balance_mode, remedied=model.remedy is not None)


def select_outputs(
    network: Network, names: Iterable[str], balance_mode: str = "slack", *, remedied: bool = False
) -> Outputs:
    """Pick outputs by name, or by kind, as ``"vm"`` for every voltage."""
    names = [names] if isinstance(names, str) else list(names)
    asked = {str(name).partition(":")[0].strip() for name in names}
    kinds = [kind for kind in KINDS.values() if kind.name in asked]
    every = _listed(network, {kind: _positions(kind, network, balance_mode, remedied) for kind in kinds})
    index = {name: k for k, name in enumerate(every.names)}
    picked: set[int] = set()
    for name in names:
        if name in KINDS:
            picked.update(np.flatnonzero(every.kinds == name).tolist())
            continue
        canonical = name if name in index else canonical_name(network, name)
        if canonical not in index:
            raise UnknownOutputError(f'output "{name}": {why_absent(canonical)}')
        picked.add(index[canonical])
    if not picked:
        raise UnknownOutputError(f"outputs: the list picks no output of {network.source}")
    return every.take(np.array(sorted(picked)))


def why_absent(name: str) -> str:
    """Say why an element that exists may have no output of this kind. Empty if each has one."""
    kind = kind_of(name)
    if kind.of_remedy:
        by_mode = kind.balance_mode and name.endswith(":system")
        return (
            "it needs a study with " + (f'balance mode "{kind.balance_mode}", or with ' if by_mode else "") + "a remedy"
        )
    return f'it needs a study with balance mode "{kind.balance_mode}"' if kind.balance_mode else kind.why_absent


def canonical_name(network: Network, name: str) -> str:
    """Return the name under which an output is kept: ``p:9-11`` becomes ``p:14``."""
    if name == UNSOLVED:
        raise UnknownOutputError(
            f'output "{name}": solve and simulate give the states with no AC solution beside any other output, '
            "but they cannot be asked for alone"
        )
    prefix, colon, element = (part.strip() for part in str(name).partition(":"))
    if not colon or prefix not in KINDS:
        kinds = ", ".join(KINDS)
        raise UnknownOutputError(f'output "{name}": write KIND:ELEMENT, like vm:3, where KIND is one of {kinds}')
    kind = KINDS[prefix]
    if kind.of_system and element == "system":
        return f"{prefix}:system"
    try:
        if kind.elements is None:
            raise LookupError(f"there is no quantity {element}{did_you_mean(element, ['system'])}")
        return f"{prefix}:{kind.elements.find(network, element)}"
    except LookupError as cause:
        raise UnknownOutputError(f'output "{name}" in {network.source}: {cause.args[0]}') from None


def describe(network: Network, name: str) -> str:
    """Return the element behind a canonical name in words, such as ``branch 14 (9-11)``."""
    if name == UNSOLVED:
        return "no AC solution"
    kind, label = kind_of(name), name.partition(":")[2]
    if kind.elements is None or (kind.of_system and label == "system"):
        return kind.of_system
    return kind.elements.describe(network, label)


def _positions(kind: OutputKind, network: Network, balance_mode: str, remedied: bool) -> Ints:
    if (kind.of_remedy or kind.balance_mode) and not (kind.of_remedy and remedied):
        return np.full(int(kind.balance_mode == balance_mode), SYSTEM)
    return np.append(kind.positions(network), SYSTEM) if kind.of_system else kind.positions(network)


def _listed(network: Network, positions: dict[OutputKind, Ints]) -> Outputs:
    names: list[str] = []
    for kind, at in positions.items():
        # The last label is the one that `SYSTEM` picks.
        prefix, labels = kind.name, [*(kind.elements.labels(network) if kind.elements else ()), "system"]
        names += [f"{prefix}:{labels[k]}" for k in at.tolist()]
    kinds = np.array([kind.name for kind in positions], dtype=str).repeat([len(at) for at in positions.values()])
    return Outputs(tuple(names), kinds, np.concatenate([np.empty(0, dtype=np.intp), *positions.values()]))
