"""The law from which states are drawn: a mixture of *components*, in each of which the inputs stay independent.

Three broad components make every outage common enough to be seen. Each limit adds one or two that are tilted toward it.
The weight of a state is its true probability over that in the whole mixture, so a poor component adds no bias.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.choices import Choices, runs, summed_rows
from pfdf.analytic.exact.space import States, StateSpace
from pfdf.inputs.model import FiniteInput

# A component gives one factor to all the states in a cell. More cells fit a limit closer, and cost time in every tilt.
_CELLS_OF_ONE_SIGNAL, _CELLS_OF_MANY = 40, 256
# What a component learns of a coordinate with one signal, it learns for this many ranges of it.
_RANGES = 5
# No outage is drawn more often than this, so that the states without it keep moderate weights.
MOST_OUT = 0.8


class Cells:
    """The states of every coordinate in cells, and the cells in ranges. Both are numbered through all coordinates."""

    def __init__(self, space: StateSpace) -> None:
        known: dict[int, tuple[Ints, Ints]] = {}
        for one in space.coordinates:
            if id(one.values) not in known:
                known[id(one.values)] = _cells(one)
        cells, ranges = zip(*(known[id(one.values)] for one in space.coordinates), strict=True)
        self.starts = np.cumsum([0, *map(len, ranges)])
        self.range_starts = np.cumsum([0, *(some.max() + 1 for some in ranges)])
        self.of_state = np.concatenate([some + first for some, first in zip(cells, self.starts, strict=False)])
        self.range_of = np.concatenate([some + first for some, first in zip(ranges, self.range_starts, strict=False)])
        self._range_of_state = self.range_of[self.of_state]
        self.probability = np.bincount(self.of_state, space.probability).astype(float)
        self._states = np.argsort(self.of_state, kind="stable")
        self._within = Choices(space.probability[self._states], np.append(0, np.cumsum(np.bincount(self.of_state))))
        self._merged = np.flatnonzero(np.diff(self.starts) < np.diff(space.starts))
        shares = space.probability / self.probability[self.of_state]
        self.mean = sparse.csr_array((shares.astype(np.float32), (self.of_state, np.arange(len(shares)))))

    def __len__(self) -> int:
        return len(self.probability)

    def sums(self, states: States, outages: int, terms: sparse.coo_array) -> sparse.csr_array:
        """Add up terms (groups by states) by the ranges, and then by the outages, of their states."""
        size, ranges, groups = self.range_starts[-1], self._range_of_state[states.rows[terms.col]], terms.shape[0]
        ranges += size * terms.row[:, None].astype(np.intp)
        by_range = np.bincount(ranges.ravel(), np.repeat(terms.data, ranges.shape[1]), groups * size)
        sums = sparse.hstack(
            [sparse.csr_array(by_range.reshape(groups, size)), terms @ states.by_outage(outages)], "csr"
        )
        # A worker sends these back, and short indices save a quarter of them.
        return sparse.csr_array((sums.data, sums.indices.astype(np.int32), sums.indptr.astype(np.int32)), sums.shape)

    def states_in(self, cells: Ints, rng: np.random.Generator) -> Ints:
        """Draw a state in each cell, by its true probability."""
        at, merged = self._within.starts[cells], cells[:, self._merged]
        at[:, self._merged] = self._within.draw(merged, rng.random(merged.shape))
        return self._states[at]


@dataclass(frozen=True, eq=False)
class Components:
    """For each component, the probability of every cell and of every outage."""

    cells: Floats
    outages: Floats

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, chosen: Ints) -> "Components":
        return Components(self.cells[chosen], self.outages[chosen])

    def put(self, chosen: Ints, others: "Components") -> None:
        self.cells[chosen], self.outages[chosen] = others.cells, others.outages


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of components, with the share of each."""

    space: StateSpace
    cells: Cells
    components: Components
    shares: Floats

    def draw(self, count: int, rng: np.random.Generator) -> tuple[States, Ints, Floats]:
        """Return states, the component that each came from, and their weights, which have a mean of 1."""
        width, size = len(self.space.coordinates), len(self.cells)
        component = np.searchsorted(np.cumsum(self.shares)[:-1], (np.arange(count) + rng.random()) / count)
        cells = self._choices.draw(width * component[:, None] + np.arange(width), rng.random((count, width)))
        cells -= size * component[:, None]
        states = States(self.cells.states_in(cells, rng), *self._outage_laws.draw(component, rng))
        (by_cell, by_outage), shares, ratio = self._log_ratios, self.shares.astype(np.float32), np.empty(count)
        for run in runs(count, len(shares)):
            some = states.run(run)
            logs = summed_rows(by_outage, some.outage, some.outage_starts, summed_rows(by_cell, cells[run]))
            ratio[run] = np.exp(np.clip(logs, -60, 60, out=logs), out=logs) @ shares
        return states, component, 1 / ratio

    @cached_property
    def _outage_laws(self) -> "OutageLaws":
        return OutageLaws(self.components.outages)

    @cached_property
    def _choices(self) -> Choices:
        starts = len(self.cells) * np.arange(len(self.components))[:, None] + self.cells.starts[:-1]
        return Choices(self.components.cells.ravel(), np.append(starts, self.components.cells.size))

    @cached_property
    def _log_ratios(self) -> list[np.ndarray]:
        """The logarithm of each component's probability over the true one: by cell with none out, and by outage."""
        true, own = self.space.outages.probability, self.components.outages
        calm = np.log1p(-own) - np.log1p(-true)
        by_cell = np.log(np.maximum(self.components.cells, 1e-300) / self.cells.probability)
        by_cell[:, : self.cells.starts[1]] += calm.sum(axis=1, keepdims=True)
        parts = by_cell.T, (np.log(own / true) - calm).T
        return [np.ascontiguousarray(part, dtype=np.float32) for part in parts]


def broad_outage_laws(true: Floats, among: Bools | None = None) -> Floats:
    """Return three laws of the outages: nearly the true one, one that evens them out, and one that draws pairs.

    Only the outages marked ``among`` are made more likely.
    """
    laws, at = np.tile(true, (3, 1)), np.arange(len(true)) if among is None else np.flatnonzero(among)
    for law, (power, mean_out) in zip(laws, [(1.0, 0.3), (0.4, 1.3), (0.0, 2.2)], strict=True):
        odds = true[at] ** power
        law[at] = np.clip(mean_out * odds / (odds.sum() or 1.0), true[at], 0.4)
    return laws


class OutageLaws:
    """Draws sets of outages from several laws: rows that give the probability of each outage.

    An outage is out if a Poisson count of mean ``-log(1 - probability)`` is not zero. So each state draws one total,
    and deals it out, at a cost that does not grow with the number of outages.
    """

    def __init__(self, laws: Floats) -> None:
        self._count, self._choices = laws.shape[1], Choices.of_rows(-np.log1p(-laws))

    def draw(self, law: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Return the owner and the outage of each that is out, for states that follow the given laws."""
        owner = np.repeat(np.arange(len(law)), rng.poisson(self._choices.totals[law]))
        keys = np.sort(self._count * (owner - law[owner]) + self._choices.draw(law[owner], rng.random(len(owner))))
        return np.divmod(keys[np.diff(keys, prepend=-1) > 0], max(self._count, 1))


def _cells(one: FiniteInput) -> tuple[Ints, Ints]:
    """Return the cell of each state, and the range of each cell."""
    count = len(one.probability)
    if one.width != 1 or one.cycle_h is not None:
        cell = np.arange(count) if count <= _CELLS_OF_MANY else _halved(one)
        return cell, np.arange(cell.max() + 1)
    place = (one.values[:, 0] - one.values.min()) / (np.ptp(one.values) or 1.0) * (1 - 1e-9)
    cell = np.arange(count) if count <= _CELLS_OF_ONE_SIGNAL else _numbered((_CELLS_OF_ONE_SIGNAL * place).astype(int))
    return cell, _numbered((_RANGES * np.bincount(cell, place) / np.bincount(cell)).astype(int))


def _halved(one: FiniteInput) -> Ints:
    """Halve every cell at its mean across its widest signal, until there are enough. Tails get the smaller cells."""
    x = (one.values / (np.abs(one.values).max(axis=0) + 1e-300)).T
    if len(x) > 8:
        x = np.linalg.eigh(np.cov(x))[1][:, -8:].T @ x
    cell = np.zeros(len(one.probability), dtype=np.intp)
    for _ in range(_CELLS_OF_MANY.bit_length() - 1):
        offsets = x - np.array([np.bincount(cell, row) / np.bincount(cell) for row in x])[:, cell]
        widest = np.argmax([np.bincount(cell, row**2) for row in offsets], axis=0)
        cell = _numbered(2 * cell + (offsets[widest[cell], np.arange(len(cell))] > 1e-9))
    return cell


def _numbered(labels: Ints) -> Ints:
    return np.unique(labels, return_inverse=True)[1]
