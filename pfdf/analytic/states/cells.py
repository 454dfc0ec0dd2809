"""Each coordinate's states, gathered in cells. A law that differs from the true one has one factor for each cell."""

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.states.choices import Choices
from pfdf.analytic.states.space import StateSpace
from pfdf.analytic.states.storm_laws import StormLaws
from pfdf.processes.inputs import FiniteInput

# The most cells of a coordinate with one signal, and of a series. More fit a limit closer, and cost time in every law.
_CELLS_OF_ONE_SIGNAL = 40
_CELLS_OF_SERIES = 256
# Sampled violations say little about single cells, so they count for this many ranges of a coordinate's one signal.
_RANGES = 5
# A coordinate with more signals is described by this many principal components.
_MOST_AXES = 8
# With storms, the rows of a cell have about as many elements out: within this factor, unless that makes over so many
# kinds of weather. All but the commonest kind have cells that are so many times coarser.
_WEATHER_STEP, _MOST_WEATHERS, _COARSER = 2.0, 12, 8


class Cells:
    """The cells of a space, and their ranges. Both are numbered through all coordinates, as the states are.

    Attributes
    ----------
    starts, range_starts, owner
        Where the cells and the ranges of each coordinate begin, and the coordinate of each cell.
    of_state, range_of
        The cell of each state, and the range of each cell.
    usual
        Which cells are the usual state of an outage.
    axes
        For each coordinate with several signals, its states by principal components.
    storms
        How the laws draw the outages that follow the weather, if there are any.
    """

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.axes = {k: _principal_components(space.coordinates[k]) for k in space.wide}
        known: dict[int, tuple[Ints, Ints]] = {}
        for k, one in enumerate(space.coordinates):
            if id(one.values) not in known:
                known[id(one.values)] = _cells(one, self.axes.get(k, one.values))
        if space.storms is not None:
            series = id(space.coordinates[0].values)
            known[series] = _by_weather(known[series][0], space.storms.storms.mean.sum(axis=1))
        cells, ranges = zip(*(known[id(one.values)] for one in space.coordinates), strict=True)
        self.starts = np.cumsum([0, *map(len, ranges)])
        self.range_starts = np.cumsum([0, *(some.max() + 1 for some in ranges)])
        self.owner = np.repeat(np.arange(len(cells)), np.diff(self.starts))
        self.of_state = np.concatenate(cells) + self.starts[space.owner]
        self.range_of = np.concatenate(ranges) + self.range_starts[self.owner]
        self.probability = self.law(space.probability)
        self.usual = self.law(space.usual) > 0
        self._states = np.argsort(self.of_state, kind="stable")
        self._within = Choices(space.probability[self._states], np.append(0, np.bincount(self.of_state).cumsum()))
        self.storms = StormLaws(space, self.of_state, self.probability) if space.storms else None

    def __len__(self) -> int:
        return len(self.owner)

    def law(self, per_state: np.ndarray) -> Floats:
        """Add up an entry for each state by cells."""
        return np.bincount(self.of_state, per_state).astype(float)

    def mean(self, per_state: Floats) -> Floats:
        """Average an entry for each state by cells."""
        return self.law(self.space.probability * per_state) / self.probability

    def sums(self, per_cell: Floats) -> Floats:
        """Add up an entry for each cell, along the last axis, by coordinates."""
        return np.add.reduceat(per_cell, self.starts[:-1], axis=-1)

    def entropies(self, laws: Floats) -> Floats:
        """Return how far some laws are from the true one, as the relative entropy of each coordinate."""
        return self.sums(laws * np.log(np.maximum(laws, 1e-300) / self.probability)).clip(0)

    def toward_storms(self, laws: Floats) -> Floats:
        """Lean some laws (laws by cells) toward the weather that goes with the outages which they draw."""
        return laws if self.storms is None else self.storms.leaning(laws)[0]

    def all_out(self, laws: Floats, sets: Ints) -> Floats:
        """Return laws by sets: the chance of being in all the cells of each set, which belong to outages."""
        return laws[:, sets].prod(axis=2) if self.storms is None else self.storms.all_out(laws, sets)

    def states_in(self, cells: Ints, rng: np.random.Generator) -> Ints:
        """Draw a state in each cell, by its true probability."""
        at = self._within.starts[cells]
        if len(self) < len(self._states):
            several = np.flatnonzero(self._within.starts[cells + 1] > at + 1)
            at[several] = self._within.draw(cells[several], rng.random(len(several)))
        return self._states[at]


def _cells(one: FiniteInput, axes: Floats) -> tuple[Ints, Ints]:
    """Return the cell of each state, and the range of each cell."""
    cell = np.arange(len(one.probability))
    if one.width != 1 or one.cycle_h is not None:
        if len(cell) > _CELLS_OF_SERIES:
            cell = _halved(axes.T)
        return cell, np.arange(cell.max() + 1)
    place = (one.values[:, 0] - one.values.min()) / (np.ptp(one.values) or 1.0) * (1 - 1e-9)
    if len(cell) > _CELLS_OF_ONE_SIGNAL:
        label = (_CELLS_OF_ONE_SIGNAL * place).astype(int)
        label[one.probability > 0.5] = -1  # an outage's usual state has a cell of its own
        cell = _numbered(label)
    ranges = (_RANGES * np.bincount(cell, place) / np.bincount(cell)).astype(int)
    return cell, _numbered(ranges)


def _by_weather(cell: Ints, exposure: Floats) -> tuple[Ints, Ints]:
    """Cut the cells of a series by the chance of outages in each row, and return them like `_cells`."""
    if len(cell) > _CELLS_OF_SERIES:
        steps = np.log(exposure.max() / exposure) / np.log(_WEATHER_STEP)
        weather = np.minimum(steps, _MOST_WEATHERS - 1).astype(np.intp)
        cell = np.where(weather == np.bincount(weather).argmax(), cell, cell // _COARSER)
        cell = _numbered(weather * _CELLS_OF_SERIES + cell)
    return cell, np.arange(cell.max() + 1)


def _principal_components(one: FiniteInput) -> Floats:
    """Return states by the main axes of the signals, each of which is first scaled by its greatest size."""
    x = (one.values - one.mean) / (np.abs(one.values).max(axis=0) + 1e-300)
    return x @ np.linalg.eigh((x.T * one.probability) @ x)[1][:, -_MOST_AXES:]


def _halved(x: Floats) -> Ints:
    """Halve every cell at its mean across its widest axis, until there are enough. Tails get the smaller cells."""
    cell = np.zeros(x.shape[1], dtype=np.intp)
    for _ in range(_CELLS_OF_SERIES.bit_length() - 1):
        offsets = x - np.array([np.bincount(cell, row) / np.bincount(cell) for row in x])[:, cell]
        widest = np.argmax([np.bincount(cell, row**2) for row in offsets], axis=0)
        cell = _numbered(2 * cell + (offsets[widest[cell], np.arange(len(cell))] > 1e-9))
    return cell


def _numbered(labels: Ints) -> Ints:
    return np.unique(labels, return_inverse=True)[1]
