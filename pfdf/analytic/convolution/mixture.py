"""Convolve the sums of every region, and mix them into curves at levels that the regions share.

A transition from state s in one region to t in another takes the other inputs along unchanged. If it also keeps their
order, it crosses a level with the difference of P(below | s) and P(below | t). Each region supplies its own half of
that through its incremental frequency, and the halves cancel at the levels that the transition does not pass. Between
blocks of one state, such as a unit up and down, the difference is that of the regions' own curves.
"""

import numpy as np

from pfdf._core import convolution_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._core.fourier import borrowed_plan
from pfdf._types import Floats, Ints
from pfdf.analytic.convolution.lumping import Sums
from pfdf.analytic.curves import FLOOR, Tables
from pfdf.analytic.partition.regions import Regions


class Mixer:
    """Makes curves from the sums of the regions that have an AC solution. It belongs to one thread."""

    def __init__(self, regions: Regions, resolution: float) -> None:
        self._kernel, self._resolution = _mixture(regions), resolution

    def write(self, sums: Sums, tables: Tables, rows: Ints, *, limits: Floats, unit: Floats, modulus: bool) -> None:
        """Write some rows of the tables, with each output's ``limits`` (outputs by 2, or NaN) among its levels."""
        self._kernel.tabulate(
            **vars(sums),
            modulus=modulus,
            limits=limits,
            unit=unit,
            resolution=self._resolution,
            floor=FLOOR,
            rows=rows,
            levels=tables.levels,
            below=tables.below,
            frequency=tables.frequency,
            mean=tables.mean,
            std=tables.std,
        )


def _mixture(regions: Regions) -> kernel.Mixture:
    """Lay the blocks end to end, and tell the kernel how the regions adjoin."""
    blocks, columns, neighbours = regions.blocks, regions.columns, regions.neighbours()
    split_of, switches = np.full(columns.count, -1), list[tuple[int, int, float]]()
    for axis, k in enumerate(regions.splits):
        split_of[first := columns.of_input[k].start] = axis
        each = zip(
            regions.block_of[:, first].tolist(), neighbours[:, axis].tolist(), regions.weights.tolist(), strict=True
        )
        for region, (block, others, weight) in enumerate(each):
            moves = blocks[block].switches.items()
            switches += [(region, others[label], weight * rate) for label, rate in moves if others[label] > region]
    sizes = [(len(one.probability), one.x.size, len(one.rates), len(one.exit_rates)) for one in blocks]
    return fastest(kernel.Mixture)(
        layout=np.array([(0, 0, 0, 0), *sizes], dtype=np.intp).cumsum(axis=0),
        x=np.concatenate([[], *(one.x.ravel() for one in blocks)]),
        probability=np.concatenate([[], *(one.probability for one in blocks)]),
        transitions=np.concatenate([np.empty((0, 2), int), *(one.transitions for one in blocks)]),
        rates=np.concatenate([[], *(one.rates for one in blocks)]),
        exits=np.concatenate([np.empty((0, 3), int), *(one.exits for one in blocks)]),
        exit_rates=np.concatenate([[], *(one.exit_rates for one in blocks)]),
        weights=regions.weights,
        block_of=regions.block_of,
        split_of=split_of,
        neighbours=neighbours,
        switches=np.array([one[:2] for one in switches], dtype=np.intp).reshape(-1, 2),
        switch_rates=np.array([one[2] for one in switches], dtype=float),
        fastest_exit=sum(columns.blocks[at].fastest_exit for at in columns.whole.values()),
        plans=borrowed_plan,
    )
