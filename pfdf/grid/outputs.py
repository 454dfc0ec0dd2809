"""The names of a network's outputs, and the limits on them."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pfdf._types import Ints
from pfdf.errors import UnknownOutputError, did_you_mean
from pfdf.grid.network import ISOLATED, Network

Side = Literal["below", "above"]

UNITS = {
    **{"vm": "p.u.", "va": "deg", "p": "MW", "q": "Mvar", "s": "MVA", "loading": "%", "i": "kA"},
    **{"pg": "MW", "df": "Hz", "shed": "MW", "curtailed": "MW", "lost": "MW"},
}
_OF_SYSTEM = {"df": "system frequency", "shed": "load shed", "curtailed": "output curtailed", "lost": "load cut off"}
_OF_EVERY_STUDY = ("vm", "va", "p", "q", "s", "loading")
_ON_REQUEST = ("i", "pg", "lost")

LOST = "lost:system"
UNSOLVED = "unsolved:system"
"""Stands for the states with no AC solution. It is 1 in those and 0 in the others, and only a `Result` has it."""

# A value this close to its limit is at the limit, not past it: a bus held at 1.05 p.u. does not violate 1.05.
LIMIT_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Outputs:
    """A list of outputs: each one's name, kind, and position in the table of buses, branches or generators."""

    names: tuple[str, ...]
    kinds: np.ndarray
    positions: Ints

    def __len__(self) -> int:
        return len(self.names)

    def take(self, rows: Ints) -> "Outputs":
        return Outputs(tuple(self.names[k] for k in rows), self.kinds[rows], self.positions[rows])


@dataclass(frozen=True)
class Limit:
    """A level that an output should not pass.

    Attributes
    ----------
    allowed_minutes
        How long the level may be passed at a stretch.
    required_share, window_h
        The share of each window of so many hours for which the limit must hold.
    """

    output: str
    side: Side
    level: float
    allowed_minutes: float = 0.0
    required_share: float = 1.0
    window_h: float = 168.0

    @property
    def threshold(self) -> float:
        """The level at which the violation is counted, just past the limit."""
        return self.level + (LIMIT_TOLERANCE if self.side == "above" else -LIMIT_TOLERANCE)


def all_outputs(network: Network, *, regulation: bool = False, extra: Collection[str] = ()) -> Outputs:
    """List the outputs that every study has, and those of the ``extra`` kinds. ``regulation`` adds pg and df."""
    buses, branches, generators = network.buses, network.branches, network.generators
    kinds = {*_OF_EVERY_STUDY, *extra, *(("pg", "df") if regulation else ())}
    numbers = buses.number.tolist()
    live = np.flatnonzero(buses.kind != ISOLATED)
    rows = np.arange(len(branches))
    groups = [(kind, numbers, live) for kind in ("vm", "va")] + [(kind, branches.label, rows) for kind in "pqs"]
    groups.append(("loading", branches.label, np.flatnonzero(_rated(network))))
    groups.append(("i", branches.label, np.flatnonzero(buses.base_kv[network.from_at] > 0)))
    groups.append(("pg", generators.label, np.flatnonzero(generators.in_service)))
    groups += [(kind, ["system"], np.array([0])) for kind in _OF_SYSTEM]
    groups = [group for group in groups if group[0] in kinds]
    return Outputs(
        tuple([f"{kind}:{labels[k]}" for kind, labels, at in groups for k in at.tolist()]),
        np.repeat([kind for kind, _, _ in groups], [len(at) for _, _, at in groups]),
        np.concatenate([at for _, _, at in groups]),
    )


def select_outputs(
    network: Network, names: Iterable[str] | None, *, regulation: bool = False, extra: Collection[str] = ()
) -> Outputs:
    """Pick outputs by name, or by kind, as ``"vm"`` for every voltage. None picks those of `all_outputs`.

    Currents and the units' outputs can be picked whatever ``extra`` holds.
    """
    if names is None:
        return all_outputs(network, regulation=regulation, extra=extra)
    every = all_outputs(network, regulation=regulation, extra=[*extra, *_ON_REQUEST])
    index = {name: k for k, name in enumerate(every.names)}
    picked: set[int] = set()
    for name in [names] if isinstance(names, str) else names:
        if name in UNITS:
            picked.update(np.flatnonzero(every.kinds == name).tolist())
            continue
        canonical = name if name in index else canonical_name(network, name)
        if canonical not in index:
            raise UnknownOutputError(f'output "{name}": {why_absent(canonical)}')
        picked.add(index[canonical])
    if not picked:
        raise UnknownOutputError(f"outputs: the list picks no output of {network.source}")
    at = np.array(sorted(picked))
    return Outputs(tuple(every.names[k] for k in at), every.kinds[at], every.positions[at])


def why_absent(name: str) -> str:
    """Say why an element that exists has no output of this kind."""
    return {
        "pg": "the generator is out of service",
        "df": 'it needs a study with balance mode "frequency"',
        "shed": 'it needs a study with balance mode "merit_order"',
        "curtailed": 'it needs a study with balance mode "merit_order"',
        "loading": "the branch has no rating or is out of service",
        "i": "the network gives no base voltage in kV for the branch's from bus",
    }.get(name.partition(":")[0], "the bus is isolated")


def canonical_name(network: Network, name: str) -> str:
    """Return the name under which an output is kept: ``p:9-11`` becomes ``p:14``."""
    kind, colon, element = (part.strip() for part in str(name).partition(":"))
    if not colon or kind not in UNITS:
        kinds = ", ".join(UNITS)
        raise UnknownOutputError(f'output "{name}": write KIND:ELEMENT, like vm:3, where KIND is one of {kinds}')
    try:
        if kind in _OF_SYSTEM:
            return f"{kind}:{_known(element, ['system'], 'quantity')}"
        if kind == "pg":
            return f"pg:{_labelled(element, network.generators.label, network.generators.name, 'generator')}"
        if kind in ("vm", "va"):
            return f"{kind}:{_bus_number(network, element)}"
        return f"{kind}:{branch_label(network, element, either_way=kind in ('loading', 'i'))}"
    except LookupError as cause:
        raise UnknownOutputError(f'output "{name}" in {network.source}: {cause.args[0]}') from None


def branch_label(network: Network, element: str, *, either_way: bool) -> str:
    """Find a branch by its label, its name or its buses. Raises LookupError with the cause."""
    branches = network.branches
    if element in network.branch_position:
        return element
    ends = re.fullmatch(r"(\d+)\s*-\s*(\d+)", element)
    if ends is None:
        return _labelled(element, branches.label, branches.name, "branch")
    first, second = (network.bus_position.get(int(end), -1) for end in ends.groups())
    forward = (network.from_at == first) & (network.to_at == second)
    backward = (network.from_at == second) & (network.to_at == first)
    found = [branches.label[k] for k in np.flatnonzero(forward | backward)]
    if not found:
        raise LookupError(f"no branch joins buses {ends[1]} and {ends[2]}")
    if len(found) > 1:
        raise LookupError(f"branches {', '.join(found)} all join these buses; name one by its row")
    if not (either_way or forward.any()):
        raise LookupError(f"flows are given at the from end, and branch {found[0]} runs {ends[2]}-{ends[1]}")
    return found[0]


def describe(network: Network, name: str) -> str:
    """Return the element behind a canonical name in words, such as ``branch 14 (9-11)``."""
    kind, _, element = name.partition(":")
    if name == UNSOLVED:
        return "no AC solution"
    if kind in _OF_SYSTEM:
        return _OF_SYSTEM[kind]
    if kind in ("vm", "va"):
        words, own = f"bus {element}", network.buses.name[network.bus_position[int(element)]]
    elif kind == "pg":
        k = network.generator_position[element]
        words, own = f"generator {element} (bus {network.generators.bus[k]})", network.generators.name[k]
    else:
        k, branches = network.branch_position[element], network.branches
        words, own = f"branch {element} ({branches.from_bus[k]}-{branches.to_bus[k]})", branches.name[k]
    return f'{words} "{own}"' if own else words


def network_limits(network: Network) -> tuple[Limit, ...]:
    """List the voltage bands and branch ratings. A bound that is zero or infinite is no limit."""
    buses = network.buses
    sides: tuple[tuple[Side, np.ndarray], ...] = (("below", buses.vmin_pu), ("above", buses.vmax_pu))
    voltages = [
        Limit(f"vm:{buses.number[k]}", side, float(levels[k]))
        for side, levels in sides
        for k in np.flatnonzero((buses.kind != ISOLATED) & np.isfinite(levels) & (levels > 0))
    ]
    ratings = [Limit(f"loading:{network.branches.label[k]}", "above", 100.0) for k in np.flatnonzero(_rated(network))]
    return (*voltages, *ratings)


def _rated(network: Network) -> np.ndarray:
    rating = network.branches.rating_mva
    return network.branches.in_service & (rating > 0) & np.isfinite(rating)


def _bus_number(network: Network, element: str) -> int:
    buses = network.buses
    if re.fullmatch(r"\d+", element) and int(element) in network.bus_position:
        return int(buses.number[network.bus_position[int(element)]])
    return int(_labelled(element, tuple(map(str, buses.number.tolist())), buses.name, "bus"))


def _labelled(element: str, labels: tuple[str, ...], names: tuple[str, ...], what: str) -> str:
    if element in labels:
        return element
    found = [label for label, name in zip(labels, names, strict=True) if name and name == element]
    if len(found) > 1:
        raise LookupError(f"more than one {what} has this name: {', '.join(found)}")
    return found[0] if found else _known(element, [name for name in names if name], what)


def _known(element: str, known: list[str], what: str) -> str:
    if element not in known:
        raise LookupError(f"there is no {what} {element}{did_you_mean(element, known)}")
    return element
