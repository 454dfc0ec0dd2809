"""Places for the buses on a page: their own coordinates, or else a layout from the branches.

In a layout, distances are fitted to the number of branches between buses, by stress majorization. A large grid keeps
only each bus's near neighbours and its distances to some far-flung pivots, so the work grows with the number of buses.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from pfdf._types import Floats, Ints
from pfdf.grid.coordinates import coordinates_of, look_like_degrees
from pfdf.grid.network import Network

_MOST_PIVOT_PAIRS = 400_000
_FEWEST_PIVOTS = 20
_SWEEPS = 120
# Buses around a larger hub are not paired with one another, since such pairs grow with the square of its size.
_LARGEST_HUB = 200


def bus_positions(network: Network) -> Floats:
    """Return a point for each bus, buses by 2. A layout is repeatable, and has the grid's long axis across."""
    size = len(network.buses)
    if (own := coordinates_of(network)) is not None:
        if look_like_degrees(own):
            own[:, 0] *= np.cos(np.radians(own[:, 1].mean()))
        # About as far apart as in a layout, where a branch has the length 1.
        return (own - own.mean(axis=0)) * (2 * np.sqrt(size) / np.ptp(own, axis=0).max())
    if size < 3:
        return np.column_stack([np.arange(size), np.zeros(size)])
    graph = _graph(network)
    pivots, hops = _pivots(graph, min(size, max(_FEWEST_PIVOTS, _MOST_PIVOT_PAIRS // size)))
    points = _majorize(_classical_scaling(hops), *_pairs(graph, pivots, hops))
    centred = np.column_stack([points.real, points.imag])
    centred -= centred.mean(axis=0)
    return centred @ np.linalg.svd(centred, full_matrices=False).Vh.T


def _graph(network: Network) -> sparse.csr_array:
    """Return the adjacency, with each island tied to the first bus of the one before so that all distances exist."""
    size = len(network.buses)

    def adjacency(start: Ints, end: Ints) -> sparse.csr_array:
        one_way = sparse.csr_array((np.ones(len(start)), (start.astype(np.int32), end.astype(np.int32))), (size, size))
        return sparse.csr_array(one_way + one_way.T)

    graph = adjacency(network.from_at, network.to_at)
    firsts = np.unique(connected_components(graph)[1], return_index=True)[1]
    return sparse.csr_array(graph + adjacency(firsts[:-1], firsts[1:]))


def _pivots(graph: sparse.csr_array, count: int) -> tuple[Ints, Floats]:
    """Pick buses that are far from one another, and return their distances to every bus."""
    pivots, hops, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        hops.append(dijkstra(graph, indices=pivots[-1:], unweighted=True)[0])
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _classical_scaling(hops: Floats) -> np.ndarray:
    """Return first positions as complex numbers, jittered so that twin buses can part."""
    squares = hops.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    plane = centred @ np.linalg.eigh(centred.T @ centred).eigenvectors[:, -2:]
    plane *= hops.max() / np.ptp(plane)
    plane += np.random.default_rng(0).normal(scale=0.1, size=plane.shape)
    return plane[:, 1] + 1j * plane[:, 0]


def _pairs(graph: sparse.csr_array, pivots: Ints, hops: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Return each fitted pair's two buses, distance and weight. A pivot stands for the buses nearest to it."""
    size = graph.shape[0]
    stands_for = np.bincount(hops.argmin(axis=0), minlength=len(pivots))
    pivot, far_bus = np.nonzero(hops > 2)
    far = hops[pivot, far_bus]
    plain = np.flatnonzero(np.diff(graph.indptr) <= _LARGEST_HUB)
    within_two = (graph[:, plain] @ graph[plain] + graph) > 0
    near = sparse.coo_array(within_two.astype(float) + (graph > 0))
    apart = near.row != near.col
    close = 3 - near.data[apart]
    # A near pivot stands for fewer buses: most of its region lies on other sides of this bus.
    share = np.minimum(stands_for[pivot], np.maximum(far**2 / 4, 1)) if len(pivots) < size else 1.0
    return (
        np.concatenate([far_bus, near.row[apart]]),
        np.concatenate([pivots[pivot], near.col[apart]]),
        np.concatenate([far, close]),
        np.concatenate([share / far**2, 1 / close**2]),
    )


def _majorize(points: np.ndarray, bus: Ints, other: Ints, distance: Floats, weight: Floats) -> np.ndarray:
    """Move each bus towards the weighted mean of the places where its pairs would have it."""
    weights = sparse.csr_array((weight, (bus, np.arange(len(bus)))), (len(points), len(bus)))
    total = np.bincount(bus, weight)
    for _ in range(_SWEEPS):
        anchors = points[other]
        away = points[bus] - anchors
        wanted = weights @ (anchors + away * (distance / (np.abs(away) + 1e-12)))
        points = points + 0.9 * (wanted / total - points)
    return points
