"""The columns of a model's inputs, and the power that each moves."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pfdf._sparse import added_up, by_rows
from pfdf._types import Complexes, Floats, Ints
from pfdf.analytic.partition.blocks import Block, Moments, cut_blocks, whole_blocks
from pfdf.operation.model import Model
from pfdf.processes.inputs import FiniteInput

LANES = 16  # the kernels take columns in multiples of this


class Moved(NamedTuple):
    """What each column moves, before its scale.

    Attributes
    ----------
    features
        Entries of features by columns: their values, features and columns.
    start, bus, power
        Where each column's entries start, and their buses and injections in p.u. A bus may come twice.
    surplus
        In MW.
    """

    features: tuple[Floats, Ints, Ints]
    start: Ints
    bus: Ints
    power: Complexes
    surplus: Floats


class Columns:
    """Numbers the columns of a model whose inputs are all finite.

    Attributes
    ----------
    moving
        The inputs that move something. The others have no columns.
    blocks, whole
        The blocks that hold all the states of an input, and which one each moving input has. Copies of a chain share.
    of_input, owner
        The columns of each moving input, and the input of each column.
    block_of, moments, scale
        For each column, those of its whole block. Padding, which moves nothing, brings the columns to ``count``.
    shares
        The injection, in p.u., that each bus gives up for each MW of surplus.
    """

    def __init__(self, model: Model) -> None:
        self.model, network, allocation = model, model.network, model.allocation
        feature, self._bus, self._power = _injections(model)
        self._start = feature.searchsorted(np.arange(model.demand_map.shape[1] + 1))
        self.size_mw = _signal_sizes(model, feature, np.abs(self._power))
        taken = np.bincount(network.generator_at, allocation.generator_shares[0], len(network.buses))
        self.shares: Floats = (taken + allocation.load_shares[0]) / network.base_mva
        owners = np.arange(len(model.inputs)).repeat(model.starts[1:] - model.starts[:-1])
        self.moving: list[int] = list(dict.fromkeys(owners[self.size_mw > 0].tolist()))
        # An input with one signal has that signal as its column, in every block.
        self.wide = [k for k in self.moving if model.inputs[k].width > 1]
        sources = {k: self.source(k) for k in self.moving}
        keys = {k: (id(one.values), id(one.probability), id(one.flux)) for k, one in sources.items() if one.width == 1}
        distinct = {key: sources[k] for k, key in keys.items()}
        self.blocks = whole_blocks(list(distinct.values()))
        self.blocks += [self.cut(k, np.zeros(len(sources[k].probability), dtype=np.intp))[0] for k in self.wide]
        place = {key: at for at, key in enumerate([*distinct, *self.wide])}
        self.whole = {k: place[keys.get(k, k)] for k in self.moving}
        widths = np.array([len(self.blocks[at].x) for at in self.whole.values()], dtype=np.intp)
        ends = np.cumsum(widths).tolist()
        self.of_input = {k: slice(end - n, end) for k, n, end in zip(self.moving, widths.tolist(), ends, strict=True)}
        self.owner: Ints = np.repeat(np.array(self.moving, dtype=np.intp), widths)
        self.count = max(1, -(-len(self.owner) // LANES)) * LANES
        self.block_of, self.scale = np.zeros(self.count, dtype=np.intp), np.zeros(self.count)
        self.moments = np.zeros((len(Moments), self.count))
        if self.moving:
            own, first = slice(len(self.owner)), np.cumsum([0, *(len(block.x) for block in self.blocks)])
            self.block_of[own] = np.repeat(list(self.whole.values()), widths)
            # Each column's place among those of the blocks.
            at = first[self.block_of[own]] + np.arange(len(self.owner)) - self.owner.searchsorted(self.owner)
            self.moments[:, own] = np.concatenate([block.moments for block in self.blocks], axis=1)[:, at]
            self.scale[own] = np.concatenate([block.scale for block in self.blocks])[at]
        self.narrow: Ints = (model.starts[self.owner + 1] == model.starts[self.owner] + 1).nonzero()[0]
        self.narrow_signals: Ints = model.starts[self.owner[self.narrow]]

    def source(self, k: int) -> FiniteInput:
        source = self.model.inputs[k]
        assert isinstance(source, FiniteInput)
        return source

    def signals_of(self, k: int) -> slice:
        return slice(self.model.starts[k], self.model.starts[k + 1])

    def cut(self, k: int, labels: Ints) -> list[Block]:
        """Return the blocks of an input, given the block of each of its states."""
        return cut_blocks(self.source(k), self.size_mw[self.signals_of(k)], labels)

    def moved(self, wide_blocks: Mapping[int, Block], centre: Floats) -> Moved:
        """Return what the columns move, given the blocks of the inputs with many signals and every signal's mean."""
        model, entries = self.model, [(np.ones(len(self.narrow)), self.narrow_signals, self.narrow)]
        for k, block in wide_blocks.items():
            rows, at = np.nonzero(block.basis)
            entries.append((block.basis[rows, at], model.starts[k] + rows, self.of_input[k].start + at))
        values, rows, at = (np.concatenate(part) for part in zip(*entries, strict=True))
        if len(model.products):
            # A product is linearized at the centre. Splitting its factors takes care of the rest.
            features, (first, second) = by_rows(values, rows, at, (len(centre), self.count)), model.products.T
            tangent = features[first] * centre[second, None] + features[second] * centre[first, None]
            whole = sparse.coo_array(sparse.vstack([features, tangent]))
            values, rows, at = whole.data, whole.row.astype(np.intp), whole.col.astype(np.intp)
        at, rows, values = added_up(at, rows, values, len(self._start))
        counts = self._start[rows + 1] - self._start[rows]
        own = np.arange(counts.sum()) + (self._start[rows + 1] - counts.cumsum()).repeat(counts)
        return Moved(
            features=(values, rows, at),
            start=at.repeat(counts).searchsorted(np.arange(self.count + 1)),
            bus=self._bus[own],
            power=self._power[own] * values.repeat(counts),
            surplus=np.bincount(at, model.surplus_map[rows] * values, self.count).astype(float),
        )

    def draw(self, flattening: Floats, seed: int) -> Floats:
        """Return signals by states, one for each ``flattening``: 0 follows the laws, and more favours the tails."""
        model, sizes = self.model, [len(block.probability) for block in self.blocks]
        signals = np.repeat(model.mean[:, None], len(flattening), axis=1)
        if not sizes:
            return signals
        probability, starts = np.concatenate([block.probability for block in self.blocks]), np.cumsum([0, *sizes])
        distance = np.concatenate([one.scale**2 @ one.x**2 / (one.scale @ one.scale or 1.0) for one in self.blocks])
        inputs, own = np.array(sorted(self.whole.items(), key=lambda pair: pair[1])).T
        shares = np.random.default_rng(seed).random((len(own), len(flattening)))
        states = np.empty(shares.shape, dtype=np.intp)
        for strength in set(flattening.tolist()):
            weights, drawn = probability * (1 + strength * np.minimum(distance, 9.0)), flattening == strength
            # Each block's weights add up to 1, so that block k has the running sums from k to k + 1.
            running = (weights / np.add.reduceat(weights, starts[:-1]).repeat(sizes)).cumsum()
            states[:, drawn] = running.searchsorted(own[:, None] + shares[:, drawn])
        states = np.minimum(states, starts[own + 1, None] - 1)
        sources = [self.source(k) for k in inputs[own.searchsorted(range(len(sizes)))].tolist()]
        signals[model.starts[inputs]] = np.concatenate([one.values[:, 0] for one in sources])[states]
        for k, state in zip(self.wide, states[len(own) - len(self.wide) :], strict=True):
            signals[self.signals_of(k)] = self.source(k).values[state - starts[self.whole[k]]].T
        return signals


def _injections(model: Model) -> tuple[Ints, Ints, Complexes]:
    """Return what the features add to the buses' injections: rising features, buses, and p.u."""
    network, buses = model.network, np.arange(len(model.network.buses))
    parts = [
        (1, network.generator_at, model.generation_map),
        (1, buses, model.injection_map),
        (-1, buses, model.demand_map),
    ]
    values = np.concatenate([sign * part.data for sign, _, part in parts]).astype(complex)
    rows = np.concatenate([at.repeat(part.indptr[1:] - part.indptr[:-1]) for _, at, part in parts])
    columns = np.concatenate([part.indices for _, _, part in parts], dtype=np.intp)
    return added_up(columns, rows, values / network.base_mva, len(buses))


def _signal_sizes(model: Model, feature: Ints, size_pu: Floats) -> Floats:
    """Return roughly the power that a unit of each signal moves, from the entries of `_injections`."""
    sums = np.bincount(feature, size_pu, model.demand_map.shape[1])
    size, products = sums[: len(model.mean)].astype(float), sums[len(model.mean) :]
    for own, other in (model.products.T, model.products.T[::-1]):
        np.add.at(size, own, products * (np.abs(model.mean[other]) + 1e-9))
    if model.reactive_limits or model.regulated:
        size[model.unit_signals] += 1e-9  # a unit that gives no power may still hold a voltage
    return size * model.network.base_mva
