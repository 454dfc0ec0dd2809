"""A block of one input's states, tabulated for the kernels.

Inside a piece, an input moves along a few uncorrelated *columns*. A term of an output is, summed over them,
``slope * x + curvature * square``, where ``x`` and ``square`` both have mean 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.inputs.model import FiniteInput

# Products of different columns are carried among this many of the largest.
_PAIRED_COLUMNS = 5
# The rows of `Piece.moments`, in the order that the kernels read them.
MOMENTS = 16
VARIANCE, FORCED = 0, 10
_KEEP = 1e300


@dataclass(frozen=True, eq=False, kw_only=True)
class Piece:
    """One block of an input's states.

    Attributes
    ----------
    weight, centre
        The block's probability, and the mean of each signal in it.
    basis, dual
        The change of the signals along each column, and the way back from signals to the uncorrelated columns.
    pairs
        Rows of (column, i, j). Such a column is the sum of two others, and gives the curvature between them.
    table
        Columns by (x, square) by states: first the block's own, then their neighbours outside it.
    edges, rate
        Each pair of states with flux between them, and half its flux both ways over the block's probability.
    steps
        The incremental frequency of the block's states for a term that rises with its only column.
    """

    weight: float
    centre: Floats
    basis: Floats
    dual: Floats
    pairs: Ints
    probability: Floats
    table: Floats
    edges: Ints
    rate: Floats
    steps: Floats
    moments: Floats

    @property
    def width(self) -> int:
        return len(self.table)

    def locate(self, signals: Floats) -> Floats:
        """Return the entries of `table` for any signals (signals by states)."""
        x = self.dual @ (signals - self.centre[:, None])
        return _table(x, self.moments[VARIANCE, : len(x)], self.pairs)


def moving_directions(source: FiniteInput, size_mw: Floats) -> tuple[Floats, Floats]:
    """Return a basis of the ways in which an input moves power, and its dual. ``size_mw`` weighs each signal."""
    moving = np.flatnonzero(size_mw)
    basis = np.zeros((source.width, len(moving)))
    basis[moving, np.arange(len(moving))] = 1.0
    if len(moving) == 1:
        return basis, basis.T
    scaled = (source.values - source.mean)[:, moving] * size_mw[moving]
    spread, axes = np.linalg.eigh(scaled.T @ scaled)
    axes = axes[:, min(np.searchsorted(spread, 1e-14 * spread[-1], "right"), len(spread) - 1) :]
    return basis / size_mw[moving] @ axes, (basis * size_mw[moving] @ axes).T


def cut_piece(source: FiniteInput, directions: tuple[Floats, Floats], members: Ints | None = None) -> Piece:
    """Tabulate some states of an input, or all of them."""
    split = members is not None
    states = members if members is not None else np.arange(len(source.probability))
    inside, weight = len(states), float(source.probability[states].sum())
    probability = source.probability[states] / weight
    centre = probability @ source.values[states]
    states, edges, flux = _neighbourhood(source, states)
    basis, dual = directions
    x = dual @ (source.values[states] - centre).T
    if len(x) > 1:
        axes = np.linalg.eigh((x[:, :inside] * probability) @ x[:, :inside].T)[1][:, ::-1]
        basis, dual, x = basis @ axes, axes.T @ dual, axes.T @ x
    paired = list(combinations(range(min(len(x), _PAIRED_COLUMNS)), 2))
    pairs = np.array([(len(x) + k, i, j) for k, (i, j) in enumerate(paired)], dtype=np.intp).reshape(-1, 3)
    table, rate = _table(x, x[:, :inside] ** 2 @ probability, pairs), flux / (2 * weight)
    moments = np.zeros((MOMENTS, len(table)))
    moments[:FORCED, : len(x)] = _moments(x[:, :inside], probability)
    moments[FORCED] = _KEEP * (split or len(x) > 1)
    own_rate = rate * np.where(edges[1] < inside, 1, 0.5)  # the region at the other end counts the other half
    moments[FORCED + 1 :, : len(x)] = _crossing_series(x[:, edges], own_rate, moments[:2, : len(x)])
    return Piece(
        weight=weight,
        centre=centre,
        basis=np.hstack([basis, basis[:, pairs[:, 1]] + basis[:, pairs[:, 2]]]),
        dual=dual,
        pairs=pairs,
        probability=probability,
        table=table,
        edges=edges,
        rate=rate,
        steps=_incremental_frequency(x[0], edges, rate)[:inside],
        moments=moments,
    )


def pack(pieces: Sequence[Piece]) -> tuple[np.ndarray, ...]:
    """Lay pieces end to end, as the arguments of the kernels' ``Pieces``."""
    if not pieces:
        pieces = [cut_piece(FiniteInput("", np.zeros((1, 1)), np.ones(1), None), (np.eye(1), np.eye(1)))]
    sizes = np.array([(len(one.probability), one.table.shape[2], one.width, len(one.rate)) for one in pieces], np.intp)
    inside, states, width, edges = sizes.T
    starts = [np.cumsum(size) - size for size in (2 * states * width, inside, edges)]
    return (
        np.column_stack([inside, states, width, *starts, edges]),
        np.array([(one.table[0, 0].min(), one.table[0, 0].max()) for one in pieces]),
        np.concatenate([one.table.ravel() for one in pieces]),
        np.concatenate([one.probability for one in pieces]),
        np.concatenate([one.steps for one in pieces], dtype=float),
        np.ascontiguousarray(np.concatenate([one.edges.T for one in pieces]), dtype=np.intc),
        np.concatenate([one.rate for one in pieces]),
    )


def _neighbourhood(source: FiniteInput, members: Ints) -> tuple[Ints, Ints, Floats]:
    """Append a block's neighbours to its states. Return those, each edge once from inside, and its flux both ways."""
    count, flux = len(source.probability), source.flux
    if flux is None:
        return members, np.empty((2, 0), dtype=np.intp), np.empty(0)
    ends = np.array([np.repeat(np.arange(count), np.diff(flux.indptr)), flux.indices])
    place = np.full(count, -1)
    place[members] = np.arange(len(members))
    touching = (place[ends] >= 0).any(axis=0)
    ends = ends[:, touching]
    outside = np.unique(ends[place[ends] < 0])
    place[outside] = len(members) + np.arange(len(outside))
    first, second = np.sort(place[ends], axis=0)
    keys, edge = np.unique(first * count + second, return_inverse=True)
    both_ways = np.bincount(edge, flux.data[touching], len(keys))
    return np.concatenate([members, outside]), np.array(np.divmod(keys, count)), both_ways


def _table(x: Floats, variance: Floats, pairs: Ints) -> Floats:
    table = np.zeros((len(x) + len(pairs), 2, x.shape[1]))
    table[: len(x), 0], table[: len(x), 1] = x, x**2 - variance[:, None]
    for column, i, j in pairs:
        table[column, 1] = x[i] * x[j]
        table[[i, j], 1] -= table[column, 1]
    return table


def _incremental_frequency(values: Floats, edges: Ints, rate: Floats) -> Floats:
    """Return each state's step in the level-crossing frequency (Zhu et al. 2018, eq. 14)."""
    steps = rate * np.sign(values[edges[1]] - values[edges[0]])
    return np.bincount(edges[0], steps, len(values)) - np.bincount(edges[1], steps, len(values))


def _moments(x: Floats, probability: Floats) -> list[Floats]:
    """Return what folding needs of each column.

    These are the moments of x and its square term that make up a term's first four cumulants; the reach of each, a
    high moment that sees rare large values; its extent; and the share of its variance that is smooth enough to hide a
    smaller term's shape.
    """
    extent = np.abs(x).max(axis=1)
    square = x * x
    centred = square - (square @ probability)[:, None]
    variance, third, square_variance, mixed, cubed = (
        np.array([square, square * x, centred**2, x * centred**2, centred**2 * centred]) @ probability
    )
    reach = extent * ((square / np.maximum(extent**2, 1e-300)[:, None]) ** 8 @ probability) ** (1 / 16)
    smoothness = 0.003 + 0.15 * min(1 / (12 * probability @ probability), 1) ** 2
    fourth = square_variance - 2 * variance**2
    # The series is exact for a normal x, so only the curvature of its term counts, and that counts more.
    normal = (
        (np.abs(third) <= 1e-6 * variance**1.5) & (np.abs(fourth) <= 1e-6 * variance**2) & (reach**2 > 6 * variance)
    )
    reaches = [reach * ~normal, reach**2 * (1 + 3 * normal)]
    return [variance, third, square_variance, mixed, cubed, fourth, *reaches, extent, np.full(len(x), smoothness)]


def _crossing_series(ends: Floats, rate: Floats, moments: Floats) -> list[Floats]:
    """Return the series of each column's crossing frequency over its characteristic function, and its squared jumps."""
    low, high = ends.min(axis=1), ends.max(axis=1)
    jump, middle = high - low, high + low
    m0, m1, m2, m3, square = (
        np.array(
            [
                jump,
                jump * middle / 2,
                jump * (middle**2 - high * low) / 3,
                jump * middle * (high**2 + low**2) / 4,
                jump**2,
            ]
        )
        @ rate
    )
    variance, third = moments
    return [m0, m1, m2 - variance * m0, m3 - 3 * variance * m1 - third * m0, square]
