"""Inputs and outputs as their user knows them, where pfdf's own name is a bare number, a key or an identifier."""

import re
from typing import Any

import numpy as np
from scipy import sparse

from pfdf._types import Ints
from pfdf._words import listed
from pfdf.grid.network import Network
from pfdf.operation.model import Model
from pfdf.operation.outputs.elements import IDENTIFIER, Branches, Buses, Generators

# A column's number, a profile's table, index and quantity, or the place of a process that has no name.
_MADE_UP = re.compile(r"[\d.]+( \(\d+\))?|\w+ \S+ (p_mw|q_mvar|pmax_mw)|\w+ \d+ (process|schedule)")


def input_words(model: Model, name: str) -> str:
    """Return an input's or a series' own name if the user gave it one, and else say what it moves."""
    if found := re.fullmatch(r"(branch|generator) (\S+)", name):
        table = Branches(either_way=True) if found[1] == "branch" else Generators()
        if found[2] in table.labels(model.network):
            return table.describe(model.network, found[2])
    if not (_MADE_UP.fullmatch(name) or IDENTIFIER.search(name)):
        return name
    signals = [model.starts[k] for k, one in enumerate(model.inputs) if one.name == name]
    if (series := model.series) is not None:
        signals += [at for at, own in zip(model.series_signals, series.signal_names, strict=False) if own == name]
    products = model.starts[-1] + np.flatnonzero(np.isin(model.products, signals).any(axis=1))
    features, network = np.append(signals, products).astype(np.intp), model.network
    power = "reactive " * name.endswith("q_mvar")
    if len(at := _moved(model.demand_map, features)):
        return f"{power}load at {_buses(network, at)}"
    if len(at := np.union1d(_moved(model.generation_map, features), _moved(model.capacity_map, features))):
        units = [Generators().describe(network, network.generators.label[k]) for k in at]
        return f"output of {listed(units, 1)}"
    if len(at := _moved(model.injection_map, features)):
        return f"{power}infeed at {_buses(network, at)}"
    if len(at := model.outage_rows[np.isin(model.outage_signals, signals)]):
        return listed([Branches(either_way=True).describe(network, network.branches.label[k]) for k in at], 1)
    return f'series "{name}"'


def output_words(network: Network, output: str) -> str:
    """Return an output's name. A branch that goes by an identifier is given by its name, or by its buses."""
    kind, _, label = output.partition(":")
    if not IDENTIFIER.search(label) or label not in network.branch_position:
        return output
    k, branches = network.branch_position[label], network.branches
    named = branches.name[k] and not IDENTIFIER.search(branches.name[k])
    return f"{kind}:{branches.name[k] if named else f'{branches.from_bus[k]}-{branches.to_bus[k]}'}"


def row_words(row: Any) -> str:
    """Like `output_words`, for a row of a table that has its ``element`` in words, and no network."""
    return f"{row.output.partition(':')[0]} of {row.element}" if IDENTIFIER.search(row.output) else str(row.output)


def _moved(matrix: sparse.csr_array, features: Ints) -> Ints:
    return np.unique(matrix[:, features].nonzero()[0])


def _buses(network: Network, at: Ints) -> str:
    numbers = network.buses.number[at].tolist()
    return Buses().describe(network, str(numbers[0])) if len(at) == 1 else f"buses {listed(numbers, 2)}"
