"""Finding the buses, generators and branches that a table names."""

from collections import Counter

import numpy as np

from pfdf._types import Bools
from pfdf.errors import did_you_mean
from pfdf.grid.network import ISOLATED, Network
from pfdf.grid.outputs import branch_label
from pfdf.processes.tables import LARGEST_NUMBER, Table, quote


def select(table: Table, key: str, kind: str, network: Network | None, words: dict[str, Bools]) -> list[int]:
    """Return the positions of the elements under a key: one, a list, or a word such as "all" for a mask.

    Without a network, which happens when its file has faults, nothing is found.
    """
    value = table.get(key)
    if key not in table or network is None:
        return []
    if isinstance(value, str) and value in words:
        return np.flatnonzero(words[value]).tolist()
    items = np.asarray(value).tolist() if hasattr(value, "__array__") else value
    items = items if isinstance(items, list) else [items]
    if not items:
        table.fail(f"{key} is empty")
    hint = did_you_mean(value[:60].lower(), words) if isinstance(value, str) else ""
    found = Counter(k for item in items if (k := locate(table, kind, item, network, hint)) is not None)
    for k, count in found.items():
        if count > 1:
            table.fail(f"{kind} {label(network, kind, k)} is named twice")
    return list(found)


def locate(table: Table, kind: str, item: object, network: Network, hint: str = "") -> int | None:
    """Return the position of a "bus", "generator" or "branch", given by its number or name."""
    if isinstance(item, float) and item.is_integer():
        item = int(item)
    if isinstance(item, bool) or not (isinstance(item, str) or (isinstance(item, int) and abs(item) < LARGEST_NUMBER)):
        table.fail(f"a {kind} is given by its number, or by its name in quotes, not by {quote(item)}")
        return None
    try:
        return _position(kind, str(item)[:200], network)
    except LookupError as cause:
        table.fail(f"{cause.args[0]}{hint}")
        return None


def first_mention(table: Table, seen: dict[int, str], position: int, name: str) -> bool:
    """Tell whether no other table has set the control of an element, and record the fault if one has."""
    first = seen.setdefault(position, table.place)
    if first != table.place:
        table.fail(f"the control of {name} is already set by {first}")
    return first == table.place


def label(network: Network, kind: str, position: int | np.integer) -> str:
    """Return the user's number for an element."""
    if kind == "bus":
        return str(network.buses.number[position])
    return (network.generators if kind == "generator" else network.branches).label[position]


def _position(kind: str, item: str, network: Network) -> int:
    if kind == "branch":
        try:
            return network.branch_position[branch_label(network, item, either_way=True)]
        except LookupError as cause:
            raise LookupError(f"in {network.source}, {cause.args[0]}") from None
    numeric = item.isascii() and item.isdigit()
    if kind == "generator":
        position, names = network.generator_position.get(item), network.generators.name
    else:
        position, names = network.bus_position.get(int(item)) if numeric else None, network.buses.name
    if position is None:
        if numeric or not item or item not in names:
            raise LookupError(f"{kind} {item if numeric else quote(item)} is not in {network.source}")
        if names.count(item) > 1:
            raise LookupError(f"more than one {kind} of {network.source} is called {quote(item)}; use its number")
        position = names.index(item)
    if kind == "bus" and network.buses.kind[position] == ISOLATED:
        raise LookupError(f"bus {item} is isolated in {network.source}")
    return position
