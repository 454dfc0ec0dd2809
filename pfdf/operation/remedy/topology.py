"""The islands of many states, and each island's slack, by the rules of the AC flow."""

from typing import NamedTuple

import numpy as np

from pfdf._types import Bools, Ints
from pfdf.grid.circuit import Circuit, sum_by_bus
from pfdf.grid.islands import bus_kinds, closed_branches
from pfdf.grid.network import ISOLATED, PV, REFERENCE, Network
from pfdf.grid.points import OperatingPoints
from pfdf.operation.lost_load import island_numbers


class Topologies(NamedTuple):
    """By states: each bus's island, from 0 in each state, its kind, and the branches that are closed and energised."""

    island: Ints
    kind: Ints
    closed: Bools


def topologies(network: Network, circuit: Circuit, points: OperatingPoints) -> Topologies:
    """Return the topologies of some states. ``circuit`` is the network's own."""
    count = len(points)
    island, kind = (np.repeat(one[:, None], count, axis=1) for one in (circuit.island, circuit.kind))
    closed = np.repeat(circuit.closed[:, None], count, axis=1)
    if points.branch_in_service is not None:
        closed = closed_branches(network, np.ones_like(circuit.closed))[:, None] & points.branch_in_service
        changed = np.flatnonzero((closed != circuit.closed[:, None]).any(axis=0))
        if len(changed):
            island[:, changed], kind[:, changed] = _of_changed(network, circuit, closed[:, changed])
    stand_in = (kind == REFERENCE) & (network.buses.kind != REFERENCE)[:, None]
    if points.unit_available is not None and len(at := np.flatnonzero(stand_in.any(axis=0))):
        # An island without the file's slack is dead once the units that could hold its voltage have failed.
        units, declared = network.generators, network.buses.kind[:, None]
        running = points.unit_available[:, at] & (np.fmax(units.pmax_mw, units.pg_mw) > 0)[:, None]
        powered = ((sum_by_bus(network, 1.0 * running) > 0) & (declared == PV)) | (declared == REFERENCE)
        number = island[:, at] + len(island) * np.arange(len(at))
        kind[:, at] = np.where(np.bincount(number.ravel(), powered.ravel())[number] > 0, kind[:, at], ISOLATED)
    return Topologies(island, kind, closed & (kind != ISOLATED)[network.from_at])


def _of_changed(network: Network, circuit: Circuit, closed: Bools) -> tuple[Ints, Ints]:
    """Search each set of closed branches once, and find the slacks once for each way of splitting the grid."""
    first, same = distinct_columns(np.packbits(closed, axis=0))
    island = island_numbers(network, closed[:, first])
    island -= island.min(axis=0)
    kind = np.repeat(circuit.kind[:, None], len(first), axis=1)
    if len(split := np.flatnonzero((island != circuit.island[:, None]).any(axis=0))):
        ways, way = distinct_columns(island[:, split])
        kind[:, split] = np.array([bus_kinds(network, island[:, k]) for k in split[ways]]).T[:, way]
    return island[:, same], kind[:, same]


def distinct_columns(columns: np.ndarray) -> tuple[Ints, Ints]:
    """Return the first of each kind of column, and the kind of each column."""
    rows = np.ascontiguousarray(columns.T)
    keys = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
