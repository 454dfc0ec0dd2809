"""The tables of a network whose rows have outputs: how a row is labelled, found and put into words."""

import re
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pfdf._types import Ints
from pfdf.grid.network import ISOLATED, Network
from pfdf.grid.outputs import branch_label, bus_number, labelled

IDENTIFIER = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.IGNORECASE)
"""A UUID, as CGMES labels its equipment. It tells a reader nothing."""


class ElementTable(Protocol):
    """``preposition`` joins a quantity to its element, as in "the voltage at bus 3"."""

    preposition: str

    def labels(self, network: Network) -> Sequence[object]:
        """Return what stands after the colon in each row's outputs."""

    def usable(self, network: Network) -> Ints:
        """Return the rows that have outputs."""

    def find(self, network: Network, text: str) -> str:
        """Return the label of what a user named. Raises LookupError with the cause."""

    def describe(self, network: Network, label: str) -> str:
        """Return a row in words, such as ``branch 14 (9-11)``."""


class Buses:
    preposition = "at"

    def labels(self, network: Network) -> Sequence[object]:
        return list(network.buses.number.tolist())

    def usable(self, network: Network) -> Ints:
        return np.flatnonzero(network.buses.kind != ISOLATED)

    def find(self, network: Network, text: str) -> str:
        return str(bus_number(network, text))

    def describe(self, network: Network, label: str) -> str:
        return _named(f"bus {label}", network.buses.name[network.bus_position[int(label)]])


class Branches:
    """``either_way`` is whether the output is the same from both ends, so that ``3-9`` may name branch 9-3."""

    preposition = "in"

    def __init__(self, *, either_way: bool) -> None:
        self._either_way = either_way

    def labels(self, network: Network) -> Sequence[object]:
        return network.branches.label

    def usable(self, network: Network) -> Ints:
        return np.arange(len(network.branches))

    def find(self, network: Network, text: str) -> str:
        return branch_label(network, text, either_way=self._either_way)

    def describe(self, network: Network, label: str) -> str:
        k, branches = network.branch_position[label], network.branches
        return _named(f"{_labelled('branch', label)} ({branches.from_bus[k]}-{branches.to_bus[k]})", branches.name[k])


class Generators:
    preposition = "of"

    def labels(self, network: Network) -> Sequence[object]:
        return network.generators.label

    def usable(self, network: Network) -> Ints:
        return np.flatnonzero(network.generators.in_service)

    def find(self, network: Network, text: str) -> str:
        return labelled(text, network.generators.label, network.generators.name, "generator")

    def describe(self, network: Network, label: str) -> str:
        k, generators = network.generator_position[label], network.generators
        return _named(f"{_labelled('generator', label)} (bus {generators.bus[k]})", generators.name[k])


def _labelled(kind: str, label: str) -> str:
    return kind if IDENTIFIER.search(label) else f"{kind} {label}"


def _named(words: str, name: str) -> str:
    return f'{words} "{name}"' if name and not IDENTIFIER.search(name) else words
