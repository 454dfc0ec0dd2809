"""Draws from many discrete laws at once, and sums over what was drawn."""

import numpy as np

from pfdf._core import sampled_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Floats, Ints

# Many states are worked on in runs of about this many values: more cost memory, and fewer keep other threads waiting.
_RUN_VALUES = 2_000_000


class Choices:
    """Discrete laws laid end to end: group ``g`` has the weights from ``starts[g]`` up to ``starts[g + 1]``."""

    def __init__(self, weights: np.ndarray, starts: Ints) -> None:
        self.starts = np.asarray(starts, dtype=np.intp)
        group = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self.totals = np.bincount(group, weights, len(starts) - 1)
        running = np.cumsum(weights / np.where(self.totals > 0, self.totals, 1.0)[group])
        self._cumulative = running - np.append(0.0, running)[self.starts[:-1]][group]

    @classmethod
    def of_rows(cls, weights: np.ndarray) -> "Choices":
        """Take each row of a table as a group."""
        return cls(weights.ravel(), weights.shape[1] * np.arange(len(weights) + 1))

    def draw(self, group: Ints, uniform: Floats) -> Ints:
        """Return a position among all the weights for each entry of ``group``, which must have no empty one."""
        chosen = np.empty(group.shape, dtype=np.intp)
        fastest(kernel.choose)(self._cumulative, self.starts, group.ravel(), uniform.ravel(), chosen.reshape(-1))
        return chosen


def summed_rows(
    table: np.ndarray, rows: Ints, starts: Ints | None = None, sums: np.ndarray | None = None
) -> np.ndarray:
    """Add up the rows of a single-precision table that each state names, on top of any ``sums``.

    ``rows`` is states by terms, or else state ``s`` has those from ``starts[s]`` up to ``starts[s + 1]``.
    """
    starts = rows.shape[1] * np.arange(len(rows) + 1) if starts is None else starts
    out = np.empty((len(starts) - 1, table.shape[1]), np.float32) if sums is None else sums
    ones, zeros = np.ones((1, 1), np.float32), np.zeros(len(out), dtype=np.intp)
    fastest(kernel.add_rows)(
        table, starts=starts, first_row=rows.ravel(), factors=ones, factor_row=zeros, clear=sums is None, sums=out
    )
    return out


def runs(states: int, columns: int) -> list[slice]:
    """Cut states, which each have so many values, into runs."""
    size = max(_RUN_VALUES // max(columns, 1), 256)
    return [slice(first, min(first + size, states)) for first in range(0, states, size)]
