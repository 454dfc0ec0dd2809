"""The components of the proposal that serve each event, from round to round."""

import numpy as np
from scipy import sparse

from pfdf._parallel import Parcel
from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.additive import MOST_ENTROPY
from pfdf.analytic.exact.flows import Workers, blocks
from pfdf.analytic.exact.guess import Guess
from pfdf.analytic.exact.proposal import Cells, Components, Proposal, broad_outage_laws
from pfdf.analytic.exact.space import States
from pfdf.analytic.exact.tilting import Tilts, learn, tilt

# The share of the pool that the broad components draw, for the ways to an event that no tilt foresees.
_BROAD_SHARE = 0.2
# Of a modulus's two headings, one that is this much less likely than the other, in logarithms, is left out.
_UNLIKELY_HEADING = 7.0
_TILTS_AT_ONCE = 128
# A spare component gives this share of each input's law to the state that called for it. An event's spares together
# draw as much as this many of its other components.
_SHARE_OF_SURPRISE, _SPARE_WEIGHT = 0.6, 0.7


class Aims:
    """One component for each event, or for a modulus one for each direction of its flow.

    An event gains *spare* components, which stay as they are, for ways to it that those have missed.

    An event is that ``sign * output`` reaches ``reach``.

    Attributes
    ----------
    guess
        The guess of all events, as the workers hold it. A guess that has changed needs a new parcel.
    probability
        Roughly that of each event, by the guess alone. 0 where the guess never gets there.
    """

    def __init__(self, guess: Guess, sign: Floats, reach: Floats, workers: Workers) -> None:
        self.guess, self._space, self._workers = Parcel(guess), guess.space, workers
        self._cells, count = Cells(guess.space), len(guess)
        # Nothing is known of the way to a small modulus, so its component keeps the true law.
        self._aimless = guess.modulus & (sign < 0)
        self._owner = np.append(np.arange(count), np.flatnonzero(guess.modulus & (sign > 0)))
        self._heading: Floats = np.column_stack([np.append(sign, -np.ones(len(self._owner) - count)), 0 * self._owner])
        shapes = (len(self._cells), len(guess.space.outages))
        self._spare = np.zeros(len(self._owner), dtype=bool)
        self._components = Components(*(np.empty((len(self._owner), size)) for size in shapes))
        entropy, least = self.aim(np.arange(count), reach), np.full(count, np.inf)
        np.minimum.at(least, self._owner, entropy)
        self._keep(entropy <= least[self._owner] + _UNLIKELY_HEADING)
        # Chernoff's bound, times the factor that makes it right for a normal law.
        self.probability = np.exp(-least) / (1 + np.sqrt(4 * np.pi * least.clip(0))) * (least < 0.95 * MOST_ENTROPY)

    def aim(self, events: Ints, reach: Floats) -> Floats:
        """Tilt the components of some events afresh, and return their entropies. ``reach`` is given for all."""
        own = self._of(events, spares=False)[0]
        entropy, reach = np.empty(len(own)), np.where(self._aimless, -np.inf, reach)
        runs, shared = list(blocks(len(own), _TILTS_AT_ONCE)), (self.guess, self._cells)
        owner, heading = self._owner[own], self._heading[own]
        tasks = [(owner[at], heading[at], reach[owner[at]]) for at in runs]
        workers = self._workers if len(tasks) > 1 else Workers(1)
        for at, tilts in zip(runs, workers.map(_tilt, shared, tasks, self.guess), strict=True):
            self._components.put(own[at], tilts.components)
            self._heading[own[at]], entropy[at] = tilts.heading, tilts.entropy
        return entropy

    def proposal(self, events: Ints, shares: Floats) -> tuple[Proposal, Ints, Bools]:
        """Mix the broad components with those of some events. Return each one's event, or -1, and if it is spare."""
        space, (own, owner) = self._space, self._of(events, spares=True)
        broad = broad_outage_laws(space.outages.probability)
        cells = np.vstack([np.tile(self._cells.probability, (len(broad), 1)), self._components.cells[own]])
        components = Components(cells, np.vstack([broad, self._components.outages[own]]))
        spare = self._spare[own]
        parts = np.where(spare, _SPARE_WEIGHT / np.bincount(owner, spare).clip(1)[owner], 1.0)
        shares = (1 - _BROAD_SHARE) * parts * (shares / shares.sum() / np.bincount(owner, parts))[owner]
        shares = np.append(np.full(len(broad), _BROAD_SHARE / len(broad)), shares)
        proposal = Proposal(space, self._cells, components, shares)
        return proposal, np.append(np.full(len(broad), -1), owner), np.append(np.zeros(len(broad), dtype=bool), spare)

    def learn(self, events: Ints, where: Floats, count: Floats) -> None:
        """Move the components toward `Batch.where`, which is worth ``count`` independent states for each event."""
        (own, owner), sides = self._of(events, spares=False), where.reshape(len(events), 2, -1)
        both, first = sides.sum(axis=1)[owner], slice(self._cells.range_starts[1])
        found = np.where(np.bincount(owner)[owner, None] > 1, sides[owner, 1 * (self._heading[own, 0] < 0)], both)
        share = (found[:, first].sum(axis=1) / np.maximum(both[:, first].sum(axis=1), 1e-300)).clip(0, 1)
        true = self._space.outages.probability
        self._components.put(own, learn(self._components.take(own), self._cells, true, found, share * count[owner]))
        # A direction that many violations never took is dropped, if its twin has them.
        served = np.bincount(owner, share > 0.5, len(events))[owner] > 0
        self._keep(~np.isin(np.arange(len(self._owner)), own[served & (share < 1e-3) & (count[owner] > 50)]))

    def approach(self, events: Ints, states: States, weights: sparse.coo_array) -> None:
        """Move the components of some events toward weighted states (events by states) that came near to them."""
        (own, owner), true = self._of(events, spares=False), self._space.outages.probability
        found = self._cells.sums(states, len(true), weights).toarray()
        count = np.bincount(weights.row, weights.data) ** 2 / np.bincount(weights.row, weights.data**2)
        self._components.put(own, learn(self._components.take(own), self._cells, true, found[owner], count[owner]))

    def design_point(self, event: int) -> States:
        """Return the typical state of an event's first component: its mean, with the outages that it mostly has."""
        own, space = np.flatnonzero(self._owner == event)[0], self._space
        law = (self._components.cells[own] / self._cells.probability)[self._cells.of_state] * space.probability
        out = np.flatnonzero(self._components.outages[own] > 0.4)
        return States(space.nearest_to_mean(law)[None], 0 * out, out)

    def add_spares(self, events: Ints, surprises: States | None = None) -> None:
        """Keep a copy of each event's first component, moved toward one state of ``surprises`` if those are given."""
        spares = self._components.take(np.unique(self._owner, return_index=True)[1][events])
        if surprises is not None:
            cells, rows = self._cells, np.arange(len(events))[:, None]
            within = np.zeros((len(events), cells.range_starts[-1]))
            within[rows, cells.range_of[cells.of_state[surprises.rows]]] = 1.0
            within *= _SHARE_OF_SURPRISE / np.bincount(cells.range_of, cells.probability)
            spares.cells[:] = (1 - _SHARE_OF_SURPRISE) * spares.cells + within[:, cells.range_of] * cells.probability
            spares.outages[:] = np.maximum(spares.outages / 4, self._space.outages.probability)
            spares.outages[surprises.owner, surprises.outage] = _SHARE_OF_SURPRISE
        self._components = Components(
            *map(np.vstack, zip(vars(self._components).values(), vars(spares).values(), strict=True))
        )
        self._owner, self._spare = (
            np.append(self._owner, events),
            np.append(self._spare, np.ones(len(events), dtype=bool)),
        )
        self._heading = np.vstack([self._heading, np.zeros((len(events), 2))])

    def _of(self, events: Ints, *, spares: bool) -> tuple[Ints, Ints]:
        """Return the components of some events, and the place of each one's event among those."""
        own = np.flatnonzero(np.isin(self._owner, events) & (spares | ~self._spare))
        return own, np.searchsorted(events, self._owner[own])

    def _keep(self, kept: Bools) -> None:
        self._owner, self._heading, self._spare = self._owner[kept], self._heading[kept], self._spare[kept]
        self._components = self._components.take(np.flatnonzero(kept))


def _tilt(shared: tuple[Parcel[Guess], Cells], task: tuple[Ints, Floats, Floats]) -> Tilts:
    return tilt(shared[0].contents, shared[1], *task)
