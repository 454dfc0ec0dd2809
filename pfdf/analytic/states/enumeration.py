"""A study with few states, or with series alone, is solved exactly in every state."""

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.discrete import increments_from_pairs, transitions
from pfdf.analytic.states.flows import FlowWorkers, blocks, task_size
from pfdf.analytic.states.ratings import RatingsInForce
from pfdf.analytic.states.space import StateSpace
from pfdf.analytic.states.tally import at_cuts
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.outputs.registry import UNITS
from pfdf.results.curve import Curve, Cuts

# Values closer than this share of their size differ by the tolerance of the AC flow alone.
_TIE = 1e-7


class Enumeration:
    """The outputs in every state of a space that has rows and no outages. Each curve is made when it is asked for."""

    def __init__(self, space: StateSpace, evaluator: CompiledEvaluator, workers: FlowWorkers) -> None:
        self._why_timeless = space.model.why_timeless
        count, ratings = len(space.probability), RatingsInForce(space.model, evaluator.outputs)
        states = space.states_of(np.arange(count)[:, None])
        self._parts, solved = [], []
        self.load_lost_mw, excess = 0.0, np.zeros((2, len(ratings)))
        for rows, found in zip(blocks(count, task_size(space)), workers.solve(space, evaluator, states), strict=True):
            self._parts.append(found.values if found.solved.all() else found.values[:, found.solved])
            solved.append(found.solved)
            self.load_lost_mw += float(space.probability[rows] @ found.load_lost_mw)
            if len(ratings):
                excess += ratings.sums(space.signals(states[rows]), found.values, space.probability[rows])
        self.rating_in_force = ratings.factors(excess)
        self.unsolved_errors = np.zeros(2)
        good = np.concatenate(solved)
        self.unsolved_rows = np.flatnonzero(~good)
        self.unsolved = float(space.probability[~good].sum())
        self.unsolved_frequency = float(good @ (space.flux @ (1.0 * ~good)))
        self._probability = space.probability[good]
        self._solved, self._flux = good, transitions(space.flux)

    def curve(self, row: int, name: str) -> Curve:
        """Return one output's curve, which is exact at every level."""
        levels, place = _distinct(np.concatenate([part[row] for part in self._parts]))
        mass = np.bincount(place, self._probability)
        below, above = (at_cuts(mass[::step].cumsum().clip(0, 1))[::step] for step in (1, -1))
        crossings = None
        if not self._why_timeless:
            # A step into collapse ends a stay in either tail, as a step to the median would.
            every = np.full(len(self._solved), np.searchsorted(below[1::2], below[-1] / 2))
            every[self._solved] = place
            steps = np.bincount(every, increments_from_pairs(every, *self._flux), len(levels))
            crossings = at_cuts(np.append(steps.cumsum()[: len(levels) - 1], 0).clip(0))
        mean = float(np.clip(mass @ levels / mass.sum(), levels[0], levels[-1]))
        std = float(np.sqrt(mass @ (levels - mean) ** 2 / mass.sum()))
        cuts = Cuts(np.repeat(levels, 2), below, above, crossings)
        return Curve(name, UNITS[name.partition(":")[0]], mean, std, 0.0, cuts, (0.0, 0.0), self._why_timeless)


def _distinct(values: Floats) -> tuple[Floats, Ints]:
    """Return the distinct values, rising, and the place of each value among them."""
    order = np.argsort(values)
    rising = values[order]
    tie = _TIE * max(-rising[0], rising[-1], 1)
    new = np.append(True, np.diff(rising) > tie)
    # Where values lie dense, each is near the next all the way. Such a run is cut into lengths of one tie.
    new[1:] |= np.diff((rising - rising[new][np.cumsum(new) - 1]) // tie) > 0
    place = np.empty(len(values), dtype=np.intp)
    place[order] = np.cumsum(new) - 1
    return np.round(rising[new], 12), place
