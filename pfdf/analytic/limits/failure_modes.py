"""A *failure mode* is one way in which an event comes about, such as one line out at a high load.

Each has a law under which that is common. A mode starts from one state that violates, or comes near to it. Exact flows
there give the margin's slope by each coordinate, and so a linear model, which is tilted to the limit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.limits.additive import MOST_ENTROPY, tilted_cells
from pfdf.analytic.limits.events import Events
from pfdf.analytic.limits.gradients import Gradients
from pfdf.analytic.limits.groups import members
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.flows import FlowWorkers, task_size
from pfdf.analytic.states.moves import after
from pfdf.analytic.states.space import States, joined

# Each coordinate of a new mode keeps this share of its true law, so that the states beside the mode can be drawn.
_KEPT_TRUE = 0.1
# An outage without which the starting state would not violate is drawn at least this often. The tilt alone makes it
# just common enough to bring the mean margin to 0, which is seldom if its effect is large.
_IF_NEEDED = 0.7
# The slopes by a series are taken toward the rows at these quantiles of each of its axes.
_ANCHORS = (0.03, 0.97)
# The linear model is taken to be off by this share of its standard deviation.
_MODEL_ERROR = 0.4
# A mode is dropped if it has less than this share of its event's probability.
_LEAST_MODE = 1e-3


@dataclass(frozen=True, eq=False)
class Modes:
    """Failure modes by rising event, each with a ``law`` by cells, ``slopes`` and a rough ``probability``."""

    event: Ints
    law: Floats
    slopes: Floats
    probability: Floats

    def __len__(self) -> int:
        return len(self.event)

    def take(self, chosen: Ints | Bools) -> "Modes":
        return Modes(self.event[chosen], self.law[chosen], self.slopes[chosen], self.probability[chosen])

    def pruned(self) -> "Modes":
        return self.take(self.probability >= _LEAST_MODE * np.bincount(self.event, self.probability)[self.event])

    @classmethod
    def join(cls, parts: list["Modes"]) -> "Modes":
        every = cls(*(np.concatenate(field) for field in zip(*(vars(one).values() for one in parts), strict=True)))
        return every.take(np.argsort(every.event, kind="stable"))


class ModeFinder:
    """Makes failure modes from starting states."""

    def __init__(self, cells: Cells, events: Events) -> None:
        self.cells, self._events = cells, events
        self.gradients = Gradients(cells)
        space, x = cells.space, cells.space.first_signal
        # A coordinate is probed at its centre, or far from that if it lies near the centre already.
        centre = space.nearest_to_mean(space.probability)
        centre[space.background :] = np.flatnonzero(space.usual)
        distance = (x - x[centre][space.owner]) ** 2
        central = distance <= 0.25 * space.sums(space.probability * distance)[space.owner]
        central &= space.owner < space.background
        self._probe = np.where(
            central, space.farthest_from(centre, space.probability)[space.owner], centre[space.owner]
        )
        self._anchors = {}
        for k, axes in cells.axes.items():
            ranks = (np.array(_ANCHORS) * len(axes)).astype(int)
            self._anchors[k] = space.starts[k] + np.argsort(axes, axis=0, kind="stable")[ranks].ravel()

    def none(self) -> Modes:
        return Modes(
            np.empty(0, np.intp), np.empty((0, len(self.cells))), np.empty((0, len(self.gradients))), np.empty(0)
        )

    def flows(self, states: States) -> Ints:
        """Return the flows that each starting state takes."""
        return 1 + np.diff(states.indptr) + sum(map(len, self._anchors.values()))

    def find(self, states: States, state: Ints, event: Ints, workers: FlowWorkers) -> Modes:
        """Return a mode for each pair of a starting state and an event. Pairs with one state share its flows."""
        used, place = np.unique(state, return_inverse=True)
        states = states[used]
        task = self.flows(states).cumsum() // task_size(self.cells.space)
        tasks = []
        for own in np.split(np.arange(len(used)), np.flatnonzero(np.diff(task)) + 1) if len(used) else ():
            pairs = (place >= own[0]) & (place <= own[-1])
            tasks.append((states[own], place[pairs] - own[0], event[pairs]))
        parts = [self.none()]
        for modes, flows in workers.map(ModeFinder._modes, self, tasks):
            workers.count(flows, 0)
            parts.append(modes)
        return Modes.join(parts)

    def _modes(self, task: tuple[States, Ints, Ints]) -> tuple[Modes, int]:
        states, state, event = task
        cells, space = self.cells, self.cells.space
        probed, origin, target = self._probes(states)
        own, row = np.unique(event, return_inverse=True)
        events = self._events.take(own)
        signals = space.signals(joined([states, after(space, states, probed, origin, target)]))
        margins = events.margins(events.evaluator.values(signals))
        margin = margins[row, state]
        mode, probe = members(probed, state)
        moved = margins[row[mode], states.shape[0] + probe]
        slopes = np.zeros((len(event), len(self.gradients)))
        slopes = self.gradients.fitted(slopes, mode, origin[probe], target[probe], moved - margin[mode])
        terms = slopes @ self.gradients.of_cells.T
        level = (states[state] @ self.gradients.features * slopes).sum(axis=1) - margin
        needed = space.rare[origin[probe]] & (moved < 0) & (margin[mode] >= 0)
        laws, reachable = np.empty(terms.shape), margin >= 0
        for k in range(len(event)):
            laws[k], reached = _law(cells, terms[k].copy(), level[k], origin[probe[needed & (mode == k)]])
            reachable[k] |= reached
        # A series may violate in a row that no linear model singles out.
        start = states[state].tocoo()
        for at in np.flatnonzero(np.isin(space.owner[start.col], space.wide) & (margin[start.row] >= 0)):
            _make_common(cells, laws[start.row[at]], start.col[at : at + 1], _KEPT_TRUE)
        probability = reachable * np.exp(-cells.entropies(laws).sum(axis=1))
        if cells.storms is not None:
            laws, likelier = cells.storms.leaning(laws)
            probability = np.minimum(probability * likelier, 1.0)
        return Modes(event, laws, slopes, probability), signals.shape[1]

    def _probes(self, states: States) -> tuple[Ints, Ints, Ints]:
        """Return moves that change each listed coordinate of some states alone: their states, origins and targets."""
        space = self.cells.space
        listed = states.tocoo()
        owner = space.owner[listed.col]
        single = ~np.isin(owner, space.wide)
        moves = [(listed.row[single], listed.col[single], self._probe[listed.col[single]])]
        for k, anchors in self._anchors.items():
            own = np.flatnonzero(owner == k).repeat(len(anchors))
            moves.append((listed.row[own], listed.col[own], np.tile(anchors, states.shape[0])))
        state, origin, target = (np.concatenate(part) for part in zip(*moves, strict=True))
        order = np.argsort(state, kind="stable")
        return state[order], origin[order], target[order]


def _law(cells: Cells, terms: Floats, level: float, needed: Ints) -> tuple[Floats, bool]:
    """Return about the law of each coordinate given that a sum of terms reaches a level, and whether it can.

    The ``needed`` states of outages are taken as given. Under the tilt to the level, the sum of the other coordinates
    is about normal, and so is the chance that it makes up what a coordinate lacks.
    """
    x = cells.space.first_signal
    for state in needed:
        level -= terms[cells.of_state[state]]
        terms[cells.owner == cells.space.owner[state]] = 0
    tilt = tilted_cells(cells, terms, level)
    law = tilt.law
    if tilt.strength > 0:
        others = np.sqrt((tilt.spread**2 - tilt.variances).clip(0) + (_MODEL_ERROR * tilt.spread) ** 2)[cells.owner]
        logs = log_ndtr((terms - tilt.means[cells.owner]) / others - tilt.strength * others)
        law = cells.probability * np.exp(logs - np.maximum.reduceat(logs, cells.starts[:-1])[cells.owner])
        law /= cells.sums(law)[cells.owner]
    law += _KEPT_TRUE * (cells.probability - law)
    for state in needed:
        same = (cells.space.owner == cells.space.owner[state]) & (x == x[state])
        _make_common(cells, law, np.flatnonzero(same), _IF_NEEDED)
    return law, tilt.rarity < MOST_ENTROPY


def _make_common(cells: Cells, law: Floats, states: np.ndarray, least: float) -> None:
    """Give the cells of some states of one coordinate at least this share of a law."""
    k, own = cells.space.owner[states[0]], np.unique(cells.of_state[states])
    if (held := law[own].sum()) < least:
        share = (least - held) / (1 - held)
        law[cells.starts[k] : cells.starts[k + 1]] *= 1 - share
        law[own] += share * cells.probability[own] / cells.probability[own].sum()
