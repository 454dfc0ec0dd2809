"""Importance sampling from several laws at once, in each of which the coordinates stay independent.

With ``n`` states drawn from each law ``q``, a state's weight is ``p / sum(n q)``, where ``p`` is its true probability
(the balance heuristic of Veach and Guibas 1995). So a law that is aimed badly wastes its flows, and adds no bias.
"""

import numpy as np

from pfdf._core import sampled_baseline as kernel
from pfdf._core.dispatch import fastest
from pfdf._types import Floats, Ints
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.choices import Choices
from pfdf.analytic.states.space import States

# Uniform numbers are drawn this many at a time, which keeps them in the cache.
_DRAWN_AT_ONCE = 100_000


class Mixture:
    """Some ``laws`` (laws by cells), and the ``counts`` of states that each one draws."""

    def __init__(self, cells: Cells, laws: Floats, counts: Ints) -> None:
        self.cells, self.counts = cells, counts
        if cells.storms is not None:
            self._forced = cells.storms.forcing(laws)
            laws = cells.storms.with_chances(laws, cells.probability[cells.storms.down])
        self._table = log_ratio_table(cells, laws)

    def law_of(self, draws: Ints) -> Ints:
        """Return the law of some draws, which are numbered through all the laws."""
        return np.searchsorted(np.cumsum(self.counts), draws, side="right")

    def draw(self, laws: Ints, rng: np.random.Generator) -> States:
        """Draw a state from each of a list of laws."""
        cells, width = self.cells, len(self.cells.starts) - 1
        used, laws = np.unique(laws, return_inverse=True)
        cumulative, sizes, listed = self._cumulative(used), [], []
        for some in np.array_split(laws, len(laws) * width // _DRAWN_AT_ONCE + 1):
            uniform = rng.random((len(some), width))
            size, drawn = fastest(kernel.draw)(cumulative, cells.starts, cells.usual.view(np.uint8), some, uniform)
            sizes.append(size)
            listed.append(drawn)
        starts = np.append(0, np.concatenate(sizes).cumsum())
        states = cells.space.states(starts, cells.states_in(np.concatenate(listed), rng))
        return states if cells.storms is None else cells.storms.with_weather(states, rng)

    def _cumulative(self, laws: Ints) -> Floats:
        """Return some laws, summed along each coordinate. The table gives each coordinate's law but for a factor."""
        cells, logs = self.cells, self._table[:, laws].T.astype(float, order="C")
        logs[:, : cells.starts[1]] -= logs[:, : cells.starts[1]].max(axis=1, keepdims=True)
        starts = len(cells) * np.arange(len(laws))[:, None] + cells.starts[:-1]
        weights = cells.probability * np.exp(logs)
        if cells.storms is not None:
            weights = cells.storms.with_chances(weights, self._forced[laws])
        return Choices(weights.ravel(), np.append(starts, weights.size)).cumulative.reshape(weights.shape)

    def densities(self, states: States) -> np.ndarray:
        """Return states by laws: ``n q / p``. One over the sum of a row is that state's weight."""
        logs = log_ratios(self.cells, self._table, states)
        if self.cells.storms is not None:
            logs += self.cells.storms.log_ratios(self._forced, states)
        np.exp(np.clip(logs, -60, 60, out=logs), out=logs)
        logs *= self.counts.astype(np.float32)
        return logs

    def weights(self, states: States) -> Floats:
        return 1 / self.densities(states).sum(axis=1, dtype=float)


def log_ratio_table(cells: Cells, laws: Floats) -> np.ndarray:
    """Return cells by laws: what listing a cell adds to ``log(q / p)``. The first coordinate carries the constant."""
    logs = np.log((laws / cells.probability).astype(np.float32).clip(1e-30)).T
    usual = logs[cells.usual]
    logs[cells.starts[cells.space.background] :] -= np.repeat(usual, np.diff(cells.starts[cells.space.background :]), 0)
    logs[: cells.starts[1]] += usual.sum(axis=0)
    return np.ascontiguousarray(logs)


def log_ratios(cells: Cells, table: np.ndarray, states: States) -> np.ndarray:
    """Return states by laws: ``log(q / p)``, in single precision."""
    sums = np.zeros((states.shape[0], table.shape[1]), np.float32)
    fastest(kernel.add_rows)(table, states.indptr.astype(np.intp), cells.of_state[states.indices], sums)
    return sums
