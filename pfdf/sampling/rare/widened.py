"""Starting points for the search from a widened sample, in which the outages and the other inputs vary together.

The scans move the inputs with nothing out, and the search for outages tries them at the mean. Neither shows a failure
mode that needs both: a line that is overloaded only while its neighbour is out and the wind reverses its flow.
"""

import numpy as np
from scipy.special import ndtr

from pfdf._types import Bools
from pfdf.sampling.rare.planes import DesignPoints, Linearizer, Planes
from pfdf.sampling.rare.space import Draws, Space

# Each input is drawn at its normal score times one of these. The narrow draws keep a solution after an outage, and
# the wide ones get past a reactive limit or a turbine's cut-out.
_WIDTHS = (1.0, 1.5, 2.0, 2.5)
# The states with no outage added, and for each switch. More find a mode that shows in fewer of them, at one flow each.
_STATES_IF_INTACT, _STATES_A_SWITCH = 60, 12
# Each state needs a tilt, with a cell for every state of every input.
_MOST_CELLS = 10_000_000
# Beyond this distance, in nats, a tilt's draws are of no use to another, so being farther makes it no newer.
_UNRELATED = 8.0


def widened_planes(
    linearizer: Linearizer, effective: Bools, budget: int, rng: np.random.Generator, *, wider: bool
) -> Planes:
    """Solve a widened sample, or one that is twice as wide.

    ``effective`` are the sets of outages that are known to move the output: switches by sets. They get half the draws
    with outages, and single outages the other half.
    """
    space, inputs = linearizer.space, len(linearizer.space.finite.inputs)
    most = min(budget, max(_MOST_CELLS // (len(space.owner) + 1), 2 * _STATES_IF_INTACT))
    count = min(_STATES_IF_INTACT + _STATES_A_SWITCH * len(space.switches), most)
    scores = rng.standard_normal((inputs + space.variables, count)) * np.resize(_WIDTHS, count) * (1 + wider)
    draws = Draws(space.finite.quantiles(ndtr(scores[:inputs])), scores[inputs:])
    # Widening would take many branches out at once. So they keep their true law, and one set is added to that.
    off = space.sample[space.switches][:, rng.integers(space.sample.shape[1], size=count)] == 0
    if len(space.switches):
        each = max(count - _STATES_IF_INTACT, count // 2) // 2
        singles = np.eye(len(space.switches), dtype=bool)
        for k, sets in enumerate([singles, effective if effective.shape[1] else singles]):
            off[:, k * each : (k + 1) * each] |= _dealt(space, sets, each, rng)
    return linearizer.at(space.signals(draws), draws.scores[space.shifted_scores], off)


def _dealt(space: Space, sets: Bools, count: int, rng: np.random.Generator) -> Bools:
    """Repeat sets of outages in proportion to the root of their probability, which favours the rare ones."""
    ladder = np.cumsum(np.exp(np.log(space.probability @ space.is_off) @ sets / 2))
    return sets[:, ladder.searchsorted((np.arange(count) + rng.random()) / max(count, 1) * ladder[-1])]


def least_covered(space: Space, found: DesignPoints, known: DesignPoints, most: int) -> DesignPoints:
    """Pick the design points that would add most to the variance, if only the known ones and those picked were drawn.

    That is the square of a point's mass, times a factor that grows with its distance from the nearest of those.
    """
    distances = (found.tilts + known.tilts).distances(space)[: len(found)]
    nearest = distances[:, len(found) :].min(axis=1, initial=_UNRELATED)
    picked: list[int] = []
    for _ in range(min(most, len(found))):
        gains = 2 * found.tilts.log_mass + nearest
        gains[picked] = -np.inf
        picked.append(int(gains.argmax()))
        nearest = np.minimum(nearest, distances[:, picked[-1]])
    return found.take(picked)
