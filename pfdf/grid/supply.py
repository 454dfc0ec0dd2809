"""Which buses the grid's sources reach, and the open points that would reach the others."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pfdf._types import Bools, Ints
from pfdf.grid.network import REFERENCE, Network

# The most ways of restoring one state that are compared. One fault on a feeder has one for each of its open points.
MOST_RESTORATIONS = 32


def components(size: int, starts: Ints, ends: Ints) -> Ints:
    """Label each node of a graph with its connected part."""
    links = sparse.coo_array((np.ones(len(starts)), (starts.astype(np.int32), ends.astype(np.int32))), (size, size))
    return connected_components(links, directed=False)[1].astype(np.intp)


def unsupplied_parts(network: Network, closed: Bools) -> Ints:
    """Return -1 for each bus that these branches join to a reference bus, and for the others their island."""
    island = components(len(network.buses), network.from_at[closed], network.to_at[closed])
    return np.where(np.isin(island, island[network.buses.kind == REFERENCE]), -1, island)


def restorations(network: Network, closed: Bools, usable: Bools) -> list[tuple[int, ...]]:
    """List the sets of ``usable`` open points that supply all that can be supplied again, and close no loop.

    Each open point of a set joins one more island to the supplied grid, so no set links two sources either.
    """
    part = unsupplied_parts(network, closed)
    ends = {k: {int(part[network.from_at[k]]), int(part[network.to_at[k]])} for k in network._open_points if usable[k]}
    ends = {k: pair for k, pair in ends.items() if len(pair) == 2}
    ways: dict[tuple[int, ...], set[int]] = {(): {-1}}
    while True:
        longer = {
            tuple(sorted((*ties, k))): reached | pair
            for ties, reached in ways.items()
            for k, pair in ends.items()
            if len(pair & reached) == 1
        }
        if not longer:
            return [ties for ties in ways if ties]
        ways = dict(sorted(longer.items())[:MOST_RESTORATIONS])
