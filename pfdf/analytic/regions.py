"""The regions of a model: one block of states from every input, and the columns along which each moves power."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Complexes, Floats, Ints
from pfdf.analytic.finite import coarsened
from pfdf.analytic.pieces import MOMENTS, VARIANCE, Piece, cut_piece, moving_directions
from pfdf.inputs.model import FiniteInput, Model

LANES = 16  # the kernels take columns in multiples of this

# The block of each state, for the inputs that are split.
Partition = Mapping[int, Ints]


class Columns(NamedTuple):
    """The bus injections along each column, in p.u.: a sparse part, and the surplus that the generators share."""

    start: Ints
    node: Ints
    value: Complexes
    shared: Complexes
    totals: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Region:
    """One combination of blocks.

    Attributes
    ----------
    centre
        The mean of every signal in it.
    piece_of, moments
        For each column, its piece in `Atlas.pieces` and its moments.
    features
        The change of the model's features along each column.
    """

    weight: float
    centre: Floats
    piece_of: Ints
    moments: Floats
    columns: Columns
    features: sparse.csc_array


class Atlas:
    """Cuts a model, whose inputs are all finite, into regions. They share their pieces."""

    def __init__(self, model: Model) -> None:
        self.model = model
        # The mean of every signal, but with every branch in service.
        self.in_service = model.mean.copy()
        self.in_service[model.outage_signals] = 1.0
        self.pieces: list[Piece] = []
        self._known: dict[object, int] = {}
        self._injection, self._shared = _injection_maps(model)
        self._size_mw = _signal_sizes(model, self._injection)
        starts = model.starts
        moves = np.add.reduceat(self._size_mw, starts[:-1]) > 0 if model.inputs else np.empty(0)
        # The inputs that move something, and for each the piece that holds all its states.
        self.sources: list[int] = np.flatnonzero(moves).tolist()
        self._whole = np.array([self._piece(k, self.source(k)) for k in self.sources], dtype=np.intp)
        widths = np.array([one.width for one in self.pieces], dtype=np.intp)[self._whole]
        self.first_column = dict(zip(self.sources, (np.cumsum(widths) - widths).tolist(), strict=True))
        self.source_of = np.repeat(np.array(self.sources, dtype=np.intp), widths)
        self.padded = max(1, -(-len(self.source_of) // LANES)) * LANES
        self._piece_of = np.repeat(self._whole, widths)
        # An input with one signal has that signal as its column, in every region.
        self._wide = [k for k in self.sources if model.inputs[k].width > 1]
        self._narrow = np.flatnonzero(np.diff(starts)[self.source_of] == 1)
        pairs = [self.piece(k).pairs + self.first_column[k] for k in self._wide]
        self.pairs = np.concatenate([np.empty((0, 3), dtype=np.intp), *pairs])
        self._moments = np.zeros((MOMENTS, self.padded))
        if self.sources:
            self._moments[:, : len(self.source_of)] = np.hstack([self.pieces[k].moments for k in self._whole])
        self._columns: dict[bytes, tuple[Columns, sparse.csc_array]] = {}

    def source(self, k: int) -> FiniteInput:
        source = self.model.inputs[k]
        assert isinstance(source, FiniteInput)
        return source

    def piece(self, k: int, region: Region | None = None) -> Piece:
        """Return the piece of an input in a region, or the one that holds all its states."""
        return self.pieces[(self._piece_of if region is None else region.piece_of)[self.first_column[k]]]

    def regions(self, partition: Partition, most_states: int | None = None) -> list[Region]:
        """Return every combination of blocks, with the last input's block changing fastest.

        An input with many signals is coarsened if it has far more than ``most_states``.
        """
        coarse = [k for k in self._wide if most_states and len(self.source(k).probability) > 2 * most_states]
        choices = []
        for k in dict.fromkeys([*partition, *coarse]):
            source = self.source(k)
            labels = partition.get(k, np.zeros(len(source.probability), dtype=np.intp))
            if k in coarse and most_states:
                whole = self.piece(k)
                source, labels = coarsened(source, whole.table[: len(whole.dual), 0], labels, most_states)
            choices.append([(k, self._piece(k, source, labels == block)) for block in range(labels.max() + 1)])
        return [self._region(chosen) for chosen in product(*choices)]

    def locate(self, region: Region, signals: Floats) -> Floats:
        """Return x and its square term at some states of a region: 2 by states by columns."""
        located = np.zeros((2, signals.shape[1], self.padded))
        own = self.model.starts[self.source_of[self._narrow]]
        located[0][:, self._narrow] = signals[own].T - region.centre[own]
        located[1] = located[0] ** 2 - region.moments[VARIANCE]
        for k, piece, columns in self._wide_pieces(region.piece_of):
            located[:, :, columns] = piece.locate(signals[self.signals_of(k)]).transpose(1, 2, 0)
        return located

    def signals_of(self, k: int) -> slice:
        return slice(self.model.starts[k], self.model.starts[k + 1])

    def _piece(self, k: int, source: FiniteInput, members: Bools | None = None) -> int:
        """Return the piece of some states of an input. Copies of a chain share theirs."""
        kind = (id(source.values), id(source.probability), id(source.flux)) if source.width == 1 else len(self.pieces)
        key = (kind, None if members is None else members.tobytes())
        if key not in self._known:
            self._known[key] = len(self.pieces)
            directions = moving_directions(self.source(k), self._size_mw[self.signals_of(k)])
            self.pieces.append(cut_piece(source, directions, None if members is None else np.flatnonzero(members)))
        return self._known[key]

    def _region(self, chosen: tuple[tuple[int, int], ...]) -> Region:
        weight, centre, piece_of, moments = 1.0, self.in_service.copy(), self._piece_of.copy(), self._moments.copy()
        for k, index in chosen:
            piece, first = self.pieces[index], self.first_column[k]
            weight *= piece.weight
            centre[self.signals_of(k)] = piece.centre
            piece_of[first : first + piece.width], moments[:, first : first + piece.width] = index, piece.moments
        key = piece_of[[self.first_column[k] for k in self._wide]].tobytes() + centre[self.model.products].tobytes()
        if key not in self._columns:
            self._columns[key] = self._make_columns(piece_of, centre)
        columns, features = self._columns[key]
        return Region(
            weight=weight, centre=centre, piece_of=piece_of, moments=moments, columns=columns, features=features
        )

    def _wide_pieces(self, piece_of: Ints) -> Iterator[tuple[int, Piece, slice]]:
        for k in self._wide:
            first = self.first_column[k]
            piece = self.pieces[piece_of[first]]
            yield k, piece, slice(first, first + piece.width)

    def _make_columns(self, piece_of: Ints, centre: Floats) -> tuple[Columns, sparse.csc_array]:
        model = self.model
        entries = [(np.ones(len(self._narrow)), model.starts[self.source_of[self._narrow]], self._narrow)]
        for k, piece, columns in self._wide_pieces(piece_of):
            rows, at = np.nonzero(piece.basis)
            entries.append((piece.basis[rows, at], model.starts[k] + rows, columns.start + at))
        values, rows, at = (np.concatenate(part) for part in zip(*entries, strict=True))
        features = sparse.csc_array((values, (rows, at)), shape=(len(centre), len(piece_of)))
        if len(model.products):
            # A product is linearised at the centre. Splitting its factors takes care of the rest.
            first, second = model.products.T
            tangent = features[first] * centre[second, None] + features[second] * centre[first, None]
            features = sparse.vstack([features, tangent], format="csc")
        moved = self._injection @ features
        start, node = moved.indptr.astype(np.intp), moved.indices.astype(np.intp)
        return Columns(start, node, moved.data, self._shared, model.surplus_map @ features), features


def _injection_maps(model: Model) -> tuple[sparse.csc_array, Complexes]:
    """Return the bus injections of each feature, and of each MW of surplus, in p.u."""
    network, allocation = model.network, model.allocation
    units, size = model.generation_map.tocoo(), len(network.buses)
    parts = [(1, model.injection_map.tocoo()), (-1, model.demand_map.tocoo())]
    values = np.concatenate([units.data, *(sign * part.data for sign, part in parts)]).astype(complex)
    rows = np.concatenate([network.generator_at[units.row], *(part.row for _, part in parts)])
    columns = np.concatenate([units.col, *(part.col for _, part in parts)])
    injection = sparse.csc_array((values / network.base_mva, (rows, columns)), shape=(size, units.shape[1]))
    shares = np.bincount(network.generator_at, allocation.generator_shares[0], size) + allocation.load_shares[0]
    return injection, -shares.astype(complex) / network.base_mva


def _signal_sizes(model: Model, injection: sparse.csc_array) -> Floats:
    """Return roughly the power that a unit of each signal moves."""
    count = injection.shape[1]
    sums = np.bincount(np.repeat(np.arange(count), np.diff(injection.indptr)), np.abs(injection.data), count)
    size, products = sums[: len(model.mean)].astype(float), sums[len(model.mean) :]
    for own, other in (model.products.T, model.products.T[::-1]):
        np.add.at(size, own, products * (np.abs(model.mean[other]) + 1e-9))
    if model.reactive_limits or model.regulated:
        size[model.unit_signals] += 1e-9  # a unit that gives no power may still hold a voltage
    return size * model.network.base_mva
