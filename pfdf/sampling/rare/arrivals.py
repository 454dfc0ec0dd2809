"""The states from which the inputs come to a given one, for the frequency of entries into an event."""

import numpy as np
from scipy import sparse

from pfdf._types import Floats
from pfdf.sampling.rare.space import Draws, Space, block_diagonal


class Arrivals:
    """Draws earlier states. Every input must have a chronology."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._flux = sparse.csr_array(block_diagonal([one.flux for one in space.finite.inputs]).T)
        self._flux.eliminate_zeros()
        self._rates = self._flux.sum(axis=1) / space.probability
        # Each row's shares run from its own number to the next, so one search serves all rows.
        row = np.repeat(np.arange(len(space.owner)), np.diff(self._flux.indptr))
        self._ladder = np.cumsum(self._flux.data / self._flux.sum(axis=1)[row])
        self._rank = np.cumsum(self._rates > 0) - 1
        likeliest = np.maximum.reduceat(space.probability, space.first)[space.owner]
        self._rarity = np.sqrt(likeliest / space.probability - 0.99) * (self._rates > 0)

    def draw(self, draws: Draws, rng: np.random.Generator) -> tuple[Draws, Floats]:
        """Return one earlier state for each draw, and a weight per hour.

        The mean of the weight times any function of the earlier state is the sum, over all earlier states, of their
        rate of arrival times that function. An input in a rare state is picked more often than its rate alone would
        have it, since a slow outage may well be how the event began.
        """
        space, columns = self._space, np.arange(len(draws))
        if not len(self._ladder):
            return draws, np.zeros(len(draws))
        now = draws.states + space.first[:, None]
        odds = sum(part[now] / np.maximum(part[now].sum(axis=0), 1e-300) for part in (self._rates, self._rarity))
        ladder = np.cumsum(odds, axis=0)
        mover = np.minimum((ladder <= ladder[-1] * rng.random(len(draws))).sum(axis=0), len(now) - 1)
        state, moving = now[mover, columns], ladder[-1] > 0
        entry = self._ladder.searchsorted(self._rank[state] + rng.random(len(draws)))
        entry = np.clip(entry, self._flux.indptr[state], self._flux.indptr[state + 1] - 1)
        before, weight = draws.states.copy(), np.zeros(len(draws))
        before[mover[moving], columns[moving]] = (self._flux.indices[entry] - space.first[mover])[moving]
        np.divide(self._rates[state] * ladder[-1], np.asarray(odds)[mover, columns], out=weight, where=moving)
        return Draws(before, draws.scores), weight
