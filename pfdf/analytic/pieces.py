"""A block of one input's states, tabulated for the kernels.

Inside a piece, an input moves along a few uncorrelated *columns*. A term of an output is, summed over them,
``slope * x + curvature * square``, where ``x`` and ``square`` both have mean 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pfdf._core.dispatch import kernels
from pfdf._types import Floats, Ints
from pfdf.inputs.model import FiniteInput

# Products of different columns are carried among this many of the largest.
_PAIRED_COLUMNS = 5
# The rows of `Piece.moments`: see `pfdf/_core/sums.pxi`.
MOMENTS = 16
VARIANCE, FORCED = 0, 1
_KEEP = 1e300
# For a chain this small, it does not pay to merge the two directions of each edge.
_FEW_STATES = 4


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
    paired = combinations(range(min(len(x), _PAIRED_COLUMNS)), 2)
    pairs = np.array([(len(x) + k, i, j) for k, (i, j) in enumerate(paired)], dtype=np.intp).reshape(-1, 3)
    table, rate = _table(x, x[:, :inside] ** 2 @ probability, pairs), flux / (2 * weight)
    moments = np.zeros((MOMENTS, len(table)))
    kernels().describe_columns(np.ascontiguousarray(x), probability, edges, rate, moments)
    moments[FORCED] = _KEEP * (split or len(x) > 1)
    return Piece(
        weight=weight,
        centre=centre,
        basis=np.hstack([basis, basis[:, pairs[:, 1]] + basis[:, pairs[:, 2]]]) if len(pairs) else basis,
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
        np.concatenate([one.steps for one in pieces]),
        np.ascontiguousarray(np.concatenate([one.edges.T for one in pieces]), dtype=np.intc),
        np.concatenate([one.rate for one in pieces]),
    )


def _neighbourhood(source: FiniteInput, members: Ints) -> tuple[Ints, Ints, Floats]:
    """Append a block's neighbours to its states. Return those, each edge once from inside, and its flux both ways."""
    count, flux = len(source.probability), source.flux
    if flux is None:
        return members, np.empty((2, 0), dtype=np.intp), np.empty(0)
    ends = np.array([np.repeat(np.arange(count), np.diff(flux.indptr)), flux.indices])
    if count == len(members) <= _FEW_STATES:
        return members, ends.astype(np.intp), flux.data
    place = np.full(count, -1)
    place[members] = np.arange(len(members))
    touching = (place[ends] >= 0).any(axis=0)
    ends = ends[:, touching]
    outside = np.unique(ends[place[ends] < 0])
    place[outside] = len(members) + np.arange(len(outside))
    first, second = np.sort(place[ends], axis=0)
    keys, edge = np.unique(first * count + second, return_inverse=True)
    both_ways = np.bincount(edge, flux.data[touching], len(keys)).astype(float)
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
    return (np.bincount(edges[0], steps, len(values)) - np.bincount(edges[1], steps, len(values))).astype(float)
