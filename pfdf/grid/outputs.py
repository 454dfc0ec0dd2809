"""Lists of outputs, the limits on them, and how a network's elements are found by name."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pfdf._types import Ints
from pfdf.errors import did_you_mean
from pfdf.grid.network import ISOLATED, Network

Side = Literal["below", "above"]

NEW = "new."
"""Begins the label of a branch or a generator that a study adds."""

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
    both_sides
        Whether the time past the same output's limit on the other side counts against that share too.
    hard_level
        A further level, which the allowance does not cover.
    """

    output: str
    side: Side
    level: float
    allowed_minutes: float = 0.0
    required_share: float = 1.0
    window_h: float = 168.0
    both_sides: bool = False
    hard_level: float | None = None

    @property
    def threshold(self) -> float:
        """The level at which the violation is counted, just past the limit."""
        return self.level + (LIMIT_TOLERANCE if self.side == "above" else -LIMIT_TOLERANCE)


def branch_label(network: Network, element: str, *, either_way: bool) -> str:
    """Find a branch by its label, its name or its buses. Raises LookupError with the cause."""
    branches = network.branches
    if element in network.branch_position:
        return element
    ends = re.fullmatch(r"(\d+)\s*-\s*(\d+)", element)
    if ends is None:
        return labelled(element, branches.label, branches.name, "branch")
    first, second = (network.bus_position.get(int(end), -1) for end in ends.groups())
    forward = (network.from_at == first) & (network.to_at == second)
    backward = (network.from_at == second) & (network.to_at == first)
    found = [branches.label[k] for k in np.flatnonzero(forward | backward)]
    if not found:
        raise LookupError(f"no branch joins buses {ends[1]} and {ends[2]}")
    # A circuit that the study adds does not take the name from the one that was there.
    found = [label for label in found if not label.startswith(NEW)] or found
    if len(found) > 1:
        raise LookupError(f"branches {', '.join(found)} all join these buses; name one by its row")
    if not (either_way or forward[network.branch_position[found[0]]]):
        raise LookupError(f"flows are given at the from end, and branch {found[0]} runs {ends[2]}-{ends[1]}")
    return found[0]


def network_limits(network: Network) -> tuple[Limit, ...]:
    """List the voltage bands and branch ratings. A bound that is zero or infinite is no limit."""
    buses = network.buses
    sides: tuple[tuple[Side, np.ndarray], ...] = (("below", buses.vmin_pu), ("above", buses.vmax_pu))
    voltages = [
        Limit(f"vm:{buses.number[k]}", side, float(levels[k]))
        for side, levels in sides
        for k in np.flatnonzero((buses.kind != ISOLATED) & np.isfinite(levels) & (levels > 0))
    ]
    ratings = [Limit(f"loading:{network.branches.label[k]}", "above", 100.0) for k in rated_branches(network)]
    return (*voltages, *ratings)


def rated_branches(network: Network) -> Ints:
    """Return the branches that have a rating, and are in service or may be switched in."""
    rating, used = network.branches.rating_mva, network.branches.in_service.copy()
    used[list(network._open_points)] = True
    return np.flatnonzero(used & (rating > 0) & np.isfinite(rating))


def bus_number(network: Network, element: str) -> int:
    """Find a bus by its number or its name. Raises LookupError with the cause."""
    buses = network.buses
    if re.fullmatch(r"\d+", element) and int(element) in network.bus_position:
        return int(buses.number[network.bus_position[int(element)]])
    return int(labelled(element, tuple(map(str, buses.number.tolist())), buses.name, "bus"))


def labelled(element: str, labels: tuple[str, ...], names: tuple[str, ...], what: str) -> str:
    """Find a row by its label or its name, and return its label. Raises LookupError with the cause."""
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
