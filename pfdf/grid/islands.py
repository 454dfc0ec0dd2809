"""Which buses hang together, which of them are energised, and where each island's slack is."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pfdf._types import Bools, Ints
from pfdf.grid.network import ISOLATED, PQ, PV, REFERENCE, Network


def closed_branches(network: Network, branch_in_service: Bools | None = None) -> Bools:
    """Return the branches that are in service and touch no bus that the file marks as isolated."""
    present = network.buses.kind != ISOLATED
    in_service = network.branches.in_service if branch_in_service is None else branch_in_service
    return in_service & present[network.from_at] & present[network.to_at]


def island_labels(network: Network, closed: Bools) -> Ints:
    """Label each bus with its island, counting from 0 in the order of the buses."""
    size, starts, ends = len(network.buses), network.from_at[closed], network.to_at[closed]
    labels = np.zeros(size, dtype=np.intp)
    if _connected(size, starts, ends):
        return labels
    import networkx as nx

    graph = nx.empty_graph(size)
    graph.add_edges_from(zip(starts.tolist(), ends.tolist(), strict=True))
    for label, members in enumerate(sorted(nx.connected_components(graph), key=min)):
        labels[list(members)] = label
    return labels


def bus_kinds(network: Network, island: Ints, unit_available: Bools | None = None) -> Ints:
    """Return how the AC flow treats each bus.

    A PV or reference bus with no unit in service is a PQ bus. An island keeps its other reference buses. If it has
    none, but holds the file's reference, its first PV bus takes over, as in MATPOWER. In any other island the slack
    is the PV bus with the most capacity in service. Such an island is de-energised (``ISOLATED``) unless one of
    its PV buses has an available unit that can give active power.
    """
    declared, units, at = network.buses.kind, network.generators, network.generator_at
    size = len(declared)
    kind = np.where((np.bincount(at[units.in_service], minlength=size) > 0) | (declared == ISOLATED), declared, PQ)
    orphans = np.bincount(island, kind == REFERENCE) == 0
    if not orphans.any():
        return kind
    rated = np.maximum(np.fmax(units.pmax_mw, units.pg_mw), 0.0)
    capacity = np.bincount(at[units.in_service], rated[units.in_service], size)
    running = units.in_service if unit_available is None else unit_available
    powered = np.bincount(at[running], rated[running], size) > 0
    for label in np.flatnonzero(orphans):
        members = island == label
        candidates = np.flatnonzero(members & (kind == PV))
        if len(candidates) and (declared[members] == REFERENCE).any():
            kind[candidates[0]] = REFERENCE
        elif powered[candidates].any():
            kind[candidates[np.argmax(capacity[candidates])]] = REFERENCE
        else:
            kind[members] = ISOLATED
    return kind


def _connected(size: int, starts: Ints, ends: Ints) -> bool:
    """Answer the usual case without importing NetworkX, which takes longer than a small study."""
    tails, heads = np.concatenate([starts, ends]), np.concatenate([ends, starts])
    first = np.concatenate([[0], np.cumsum(np.bincount(tails, minlength=size))])
    links = (np.ones(len(tails)), heads[np.argsort(tails)].astype(np.int32), first.astype(np.int32))
    return len(breadth_first_order(sparse.csr_array(links, shape=(size, size)), 0, return_predecessors=False)) == size
