"""Branch outages: which combinations to solve, and how each output weighs them.

An output that an outage does not move is the same with that branch in or out. So each output mixes only the
topologies made of outages that bear on it, and all the others are summed out exactly.
"""

import heapq
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.finite import grouped
from pfdf.inputs.model import FiniteInput, Model

# The outages in a topology, by their positions in `Outages`.
Topology = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Outages:
    """The inputs that take branches out: each one's signal, its probability of being out, and its repairs per hour."""

    signals: Ints
    probability: Floats
    repair_per_h: Floats

    def __len__(self) -> int:
        return len(self.signals)

    def odds(self, topology: Topology) -> float:
        """Return the probability of a topology over that of having no outage."""
        out = self.probability[list(topology)]
        return float(np.prod(out / (1 - out)))

    def chance(self, topology: Topology) -> float:
        return self.odds(topology) * float(np.prod(1 - self.probability))


def find_outages(model: Model) -> Outages:
    """Reduce each outage input to two states. One that is never out is passed over."""
    found = []
    for signal in np.unique(model.outage_signals):
        source = model.inputs[np.searchsorted(model.starts, signal, "right") - 1]
        assert isinstance(source, FiniteInput)
        failed = source.values[:, 0] == 0
        if failed.all():
            found.append((signal, 1 - 1e-15, 0.0))
        elif failed.any():
            both = grouped(source, failed.astype(np.intp))
            found.append(
                (signal, both.probability[1], 0 if both.flux is None else both.flux[1, 0] / both.probability[1])
            )
    signals, probability, repair = np.array(found).reshape(-1, 3).T
    return Outages(signals.astype(np.intp), probability, repair)


def choose_topologies(outages: Outages, effect: Floats, *, most: int, tolerance: float) -> list[Topology]:
    """List topologies by probability times effect: none out, each single outage, and then more at once.

    ``effect`` is at most 1 for each outage. The list ends at ``most``, or when less than ``tolerance`` is left out.
    Every part of a topology comes before it.
    """
    merit = np.minimum(outages.probability / (1 - outages.probability), 0.99) * effect
    order = np.argsort(-merit, kind="stable")[: most - 1].tolist()
    chosen: list[Topology] = [(), *((k,) for k in order)]
    left = 1 - sum(outages.chance(topology) for topology in chosen)
    waiting: list[tuple[float, tuple[int, ...]]] = [(0.0, (0, 1))] if len(order) > 1 else []
    while waiting and len(chosen) < most and left > tolerance:
        ranks = heapq.heappop(waiting)[1]
        chosen.append(tuple(sorted(order[rank] for rank in ranks)))
        left -= outages.chance(chosen[-1])
        following = [(*ranks, ranks[-1] + 1), (*ranks[:-1], ranks[-1] + 1)]
        if len(ranks) == 2 and ranks[1] == ranks[0] + 1:
            following.append((ranks[1], ranks[1] + 1))
        for later in following:
            if later[-1] < len(order):
                heapq.heappush(waiting, (-float(np.prod([merit[order[rank]] for rank in later])), later))
    return chosen


def parents(topology: Topology) -> list[tuple[int, Topology]]:
    """Return each outage of a topology, with the topology that its repair leads to."""
    return [(k, tuple(other for other in topology if other != k)) for k in topology]


def bearing(outages: Outages, topologies: list[Topology], values: Floats, spread: Floats, tolerance: float) -> Bools:
    """Say which outages bear on which outputs (outages by outputs).

    ``values`` holds exact flows at the same few states in each topology: outputs by topologies by states. An outage
    is passed over if it moves the output so little that a tail five standard deviations out would change by less
    than the share ``tolerance``.
    """
    bears = np.zeros((len(outages), len(spread)), dtype=bool)
    index = {topology: at for at, topology in enumerate(topologies)}
    for at, topology in enumerate(topologies[1:], 1):
        least = np.minimum(np.log1p(tolerance / outages.odds(topology)) / 5, 0.5) * spread
        moved = np.ones(len(spread), dtype=bool)
        for _, parent in parents(topology):
            change = np.abs(values[:, at] - values[:, index[parent]])
            moved &= np.fmax.reduce(change, axis=1) > least + 1e-6 * np.abs(values[:, 0, 0]) + 1e-7
        bears[list(topology)] |= moved
    return bears


def topology_weights(outages: Outages, topologies: list[Topology], bears: Bools, unsolved: Floats) -> Floats:
    """Return the probability that each output gives each topology (topologies by outputs).

    ``unsolved`` is the share of each topology that has no AC solution. That is taken from the outputs that sum it
    out, too.
    """
    none_out = np.exp(np.log1p(-outages.probability) @ bears)
    weights = np.array([outages.odds(one) * none_out * bears[list(one)].all(axis=0) for one in topologies])
    index = {topology: at for at, topology in enumerate(topologies)}
    for at in np.flatnonzero(unsolved):
        topology = topologies[at]
        for part in (part for size in range(len(topology)) for part in combinations(topology, size)):
            stands_in = (bears[list(topology)] == np.isin(topology, part)[:, None]).all(axis=0)
            excess = max(unsolved[at] - unsolved[index[part]], 0.0)
            weights[index[part], stands_in] -= outages.chance(topology) * excess
    return weights.clip(0)
