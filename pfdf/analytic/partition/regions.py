"""The regions of a model. Each is one block of states from every input, so the inputs stay independent inside it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.partition.bisection import Split
from pfdf.analytic.partition.blocks import Block
from pfdf.analytic.partition.columns import Columns, Moved


@dataclass(frozen=True, eq=False, kw_only=True)
class Regions:
    """Some combinations of blocks. The first axis of every array runs over them.

    Attributes
    ----------
    splits, labels
        The inputs that have several blocks, and the block that each region takes from each.
    blocks, block_of
        Every block, and the one that each column has.
    centres
        The mean of every signal.
    moments, scale, moved
        Those of the columns.
    """

    columns: Columns
    splits: Mapping[int, Split]
    blocks: list[Block]
    labels: Ints
    weights: Floats
    centres: Floats
    block_of: Ints
    moments: Floats
    scale: Floats
    moved: list[Moved]

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, chosen: Bools | slice) -> "Regions":
        if len(self.weights[chosen]) == len(self):
            return self
        arrays = {name: value[chosen] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, moved=[self.moved[k] for k in np.arange(len(self))[chosen]], **arrays)  # type: ignore[arg-type]

    def block(self, region: int, k: int) -> Block:
        """Return the block of input ``k`` in a region."""
        return self.blocks[self.block_of[region, self.columns.of_input[k].start]]

    def find(self, labels: Ints) -> Ints:
        """Return the region that has each row of labels, or -1 if it is not among these."""
        shape = [split.count for split in self.splits.values()]
        strides = np.array([prod(shape[k + 1 :]) for k in range(len(shape))], dtype=np.intp)
        region = np.full(prod(shape), -1)
        region[self.labels @ strides] = np.arange(len(self))
        return region[labels @ strides]

    def neighbours(self) -> Ints:
        """Return where one input's move to another block leads: regions by split inputs by blocks."""
        sizes = [split.count for split in self.splits.values()]
        found = np.full((len(self), len(sizes), max(sizes, default=1)), -1)
        for axis, size in enumerate(sizes):
            labels = np.repeat(self.labels[:, None], size, axis=1)
            labels[..., axis] = np.arange(size)
            found[:, axis, :size] = self.find(labels)
        return found

    def flux_out(self) -> float:
        """Return the transitions per hour from these regions to all others."""
        total, missing = 0.0, self.neighbours() < 0
        for axis, k in enumerate(self.splits):
            for region, weight in enumerate(self.weights):
                block, outside = self.block(region, k), missing[region, axis]
                switches = sum(rate for label, rate in block.switches.items() if outside[label])
                total += weight * (block.exit_rates @ outside[block.exits[:, 1]] + switches)
        return float(total)

    def locate(self, signals: Floats) -> tuple[Ints, Floats]:
        """Return the region of some states (signals by states), and their x there (states by columns)."""
        if not signals.shape[1]:
            return np.empty(0, dtype=np.intp), np.empty((0, self.columns.count))
        columns, labels = self.columns, np.empty((signals.shape[1], len(self.splits)), dtype=np.intp)
        for axis, (k, split) in enumerate(self.splits.items()):
            labels[:, axis] = split.locate(signals[columns.signals_of(k)])
        region, x = self.find(labels), np.zeros((len(labels), columns.count))
        scale, centres = self.scale[:, columns.narrow], self.centres[:, columns.narrow_signals]
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        x[:, columns.narrow] = (signals[columns.narrow_signals].T - centres[region]) * inverse[region]
        for k in columns.wide:
            own = self.block_of[region, columns.of_input[k].start]
            for at in np.unique(own):
                offsets = signals[columns.signals_of(k), own == at].T - self.blocks[at].centre
                x[own == at, columns.of_input[k]] = offsets @ self.blocks[at].dual.T
        return region, x


def combine_blocks(columns: Columns, splits: Mapping[int, Split]) -> Regions:
    """Return every combination of the blocks of the inputs that are split, with all states of the others."""
    model, blocks, shape = columns.model, list(columns.blocks), [one.count for one in splits.values()]
    labels = np.indices(shape).reshape(len(shape), prod(shape)).T
    weights = np.ones(len(labels))
    whole: list[np.ndarray] = [model.mean, columns.block_of, columns.moments, columns.scale]
    centres, block_of, moments, scale = (np.repeat(one[None], len(labels), axis=0) for one in whole)
    for (k, split), label in zip(splits.items(), labels.T, strict=True):
        own, cut = columns.of_input[k], columns.cut(k, split.labels)
        weights *= np.array([block.weight for block in cut])[label]
        centres[:, columns.signals_of(k)] = np.array([block.centre for block in cut])[label]
        moments[..., own] = np.array([block.moments for block in cut])[label]
        scale[:, own] = np.array([block.scale for block in cut])[label]
        block_of[:, own] = len(blocks) + label[:, None]
        blocks += cut
    known: dict[bytes, Moved] = {}
    moved = []
    for chosen, centre in zip(block_of[:, [columns.of_input[k].start for k in columns.wide]], centres, strict=True):
        key = chosen.tobytes() + centre[model.products].tobytes()
        if key not in known:
            known[key] = columns.moved({k: blocks[at] for k, at in zip(columns.wide, chosen, strict=True)}, centre)
        moved.append(known[key])
    return Regions(
        columns=columns,
        splits=splits,
        blocks=blocks,
        labels=labels,
        weights=weights,
        centres=centres,
        block_of=block_of,
        moments=moments,
        scale=scale,
        moved=moved,
    )
