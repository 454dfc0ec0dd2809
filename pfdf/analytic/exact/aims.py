"""The components of the proposal that serve each event, from round to round."""

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.guess import Guess
from pfdf.analytic.exact.proposal import Cells, Components, Proposal, broad_outage_laws
from pfdf.analytic.exact.tilting import MOST_ENTROPY, learn, tilt

# The share of the pool that the broad components draw, for the ways to an event that no tilt foresees.
_BROAD_SHARE = 0.2
# Of a modulus's two headings, one that is this much less likely than the other, in logarithms, is left out.
_UNLIKELY_HEADING = 7.0
_TILTS_AT_ONCE = 128


class Aims:
    """One component for each event, or for a modulus one for each direction of its flow.

    An event is that ``sign * output`` reaches ``reach``.

    Attributes
    ----------
    probability
        Roughly that of each event, by the guess alone. 0 where the guess never gets there.
    """

    def __init__(self, guess: Guess, sign: Floats, reach: Floats) -> None:
        self._guess, self._cells, count = guess, Cells(guess.space), len(guess)
        # Nothing is known of the way to a small modulus, so its component keeps the true law.
        self._aimless = guess.modulus & (sign < 0)
        self._owner = np.append(np.arange(count), np.flatnonzero(guess.modulus & (sign > 0)))
        self._heading = np.column_stack([np.append(sign, -np.ones(len(self._owner) - count)), 0 * self._owner])
        shapes = (len(self._cells), len(guess.space.outages))
        self._components = Components(*(np.empty((len(self._owner), size)) for size in shapes))
        entropy, least = self.aim(np.arange(count), reach), np.full(count, np.inf)
        np.minimum.at(least, self._owner, entropy)
        self._keep(entropy <= least[self._owner] + _UNLIKELY_HEADING)
        # Chernoff's bound, times the factor that makes it right for a normal law.
        self.probability = np.exp(-least) / (1 + np.sqrt(4 * np.pi * least.clip(0))) * (least < 0.95 * MOST_ENTROPY)

    def aim(self, events: Ints, reach: Floats) -> Floats:
        """Tilt the components of some events afresh, and return their entropies. ``reach`` is given for all."""
        own = np.flatnonzero(np.isin(self._owner, events))
        entropy, reach = np.empty(len(own)), np.where(self._aimless, -np.inf, reach)
        for first in range(0, len(own), _TILTS_AT_ONCE):
            some = own[at := slice(first, first + _TILTS_AT_ONCE)]
            tilts = tilt(self._guess, self._cells, self._owner[some], self._heading[some], reach[self._owner[some]])
            self._components.put(some, tilts.components)
            self._heading[some], entropy[at] = tilts.heading, tilts.entropy
        return entropy

    def proposal(self, events: Ints, shares: Floats) -> tuple[Proposal, Ints]:
        """Mix the broad components with those of some events. Return the event of each too, or -1 for a broad one."""
        space, (own, owner) = self._guess.space, self._of(events)
        broad = broad_outage_laws(space.outages.probability)
        cells = np.vstack([np.tile(self._cells.probability, (len(broad), 1)), self._components.cells[own]])
        components = Components(cells, np.vstack([broad, self._components.outages[own]]))
        shares = (1 - _BROAD_SHARE) * (shares / shares.sum() / np.bincount(owner))[owner]
        shares = np.append(np.full(len(broad), _BROAD_SHARE / len(broad)), shares)
        return Proposal(space, self._cells, components, shares), np.append(np.full(len(broad), -1), owner)

    def learn(self, events: Ints, where: Floats, count: Floats) -> None:
        """Move the components toward `Batch.where`, which is worth ``count`` independent states for each event."""
        (own, owner), sides = self._of(events), where.reshape(len(events), 2, -1)
        both, first = sides.sum(axis=1)[owner], slice(self._cells.range_starts[1])
        found = np.where(np.bincount(owner)[owner, None] > 1, sides[owner, 1 * (self._heading[own, 0] < 0)], both)
        share = (found[:, first].sum(axis=1) / np.maximum(both[:, first].sum(axis=1), 1e-300)).clip(0, 1)
        true = self._guess.space.outages.probability
        self._components.put(own, learn(self._components.take(own), self._cells, true, found, share * count[owner]))
        # A direction that many violations never took is dropped, if its twin has them.
        served = np.bincount(owner, share > 0.5, len(events))[owner] > 0
        self._keep(~np.isin(np.arange(len(self._owner)), own[served & (share < 1e-3) & (count[owner] > 50)]))

    def _of(self, events: Ints) -> tuple[Ints, Ints]:
        """Return the components of some events, and the place of each one's event among those."""
        own = np.flatnonzero(np.isin(self._owner, events))
        return own, np.searchsorted(events, self._owner[own])

    def _keep(self, kept: Bools) -> None:
        self._owner, self._heading = self._owner[kept], self._heading[kept]
        self._components = self._components.take(np.flatnonzero(kept))
