"""One batch of a round: draw some states, solve them, and weigh those in which an event happens.

With ``w`` a state's weight, an event's probability is the sum of ``w`` over the states in which it happens. Its
frequency is the sum of ``w`` times the rate at which it ends there, which `exits` finds.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.analytic.limits.events import EXCESS, FIGURES, FREQUENCY, PROBABILITY, RATED_EXCESS, Events
from pfdf.analytic.limits.exits import Exits, Tried, Violations
from pfdf.analytic.limits.groups import best_of_each, members, renumbered
from pfdf.analytic.limits.leads import Leads
from pfdf.analytic.limits.learning import sums_by_range
from pfdf.analytic.limits.precision import ALLOWANCE
from pfdf.analytic.states.mixture import Mixture
from pfdf.analytic.states.space import States


@dataclass(frozen=True, eq=False, kw_only=True)
class Round:
    """What the batches of a round share. The arrays have an entry for each event.

    Attributes
    ----------
    mixture, event_of_mode
        The first laws of the mixture are those of the failure modes.
    sought
        The events whose nearest state is wanted, if they do not happen.
    only_outages
        Whether the states with nothing out are known exactly, and so are left out here.
    usual_excess
        The mean margin where the event happens, or infinity if that is not known yet.
    moves_per_weight, exits
        The moves that a violation asks for, over its weight, and what tries them. None where there is no frequency.
    """

    number: int
    events: Events
    mixture: Mixture
    event_of_mode: Ints
    sought: Ints
    only_outages: bool
    usual_excess: Floats
    moves_per_weight: Floats
    exits: Exits | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """The outcome of a batch.

    A violation's *importance* is its weight, and more where its excess is far above the usual one.

    Attributes
    ----------
    seen
        The events that have happened. The next three fields have an entry for each of them.
    figures, variances, violations
    by_range, by_mode
        Where each mode's violations lie, and the sum of their importance and of its square, as `Lessons` takes them.
    """

    seen: Ints
    figures: Floats
    variances: Floats
    violations: Floats
    by_range: sparse.csr_array
    by_mode: Floats
    tried: Tried | None
    leads: Leads
    flows: int
    hunted: int


def run_batch(shared: Round, draws: tuple[int, int]) -> Batch:
    """Solve a run of the round's draws."""
    space = shared.mixture.cells.space
    rng = np.random.default_rng((shared.number, draws[0]))
    law = shared.mixture.law_of(np.arange(*draws))
    states = shared.mixture.draw(law, rng)
    signals = space.signals(states, rng)
    found = shared.events.evaluator.values(signals)
    margins = shared.events.margins(found)
    counted = space.any_out(states) | (not shared.only_outages)

    # From here on, each entry is a violation: a pair of an event and a state, of those that are `hit`.
    event, state = np.divmod(np.flatnonzero(margins >= 0), len(law))
    hit, place = renumbered(state)
    violating, margin = states[hit], margins[event, state]
    densities = shared.mixture.densities(violating)
    weight = (1 / densities.sum(axis=1, dtype=float))[place]
    terms = np.zeros((FIGURES, len(event)))
    terms[PROBABILITY] = weight * counted[state]
    terms[EXCESS] = terms[PROBABILITY] * margin
    terms[RATED_EXCESS] = terms[EXCESS] * shared.events.rating_factors(signals, event, state)
    importance = np.maximum(terms[PROBABILITY], terms[EXCESS] / (ALLOWANCE[EXCESS] * shared.usual_excess[event]))
    shares, likeliest = _shares_of_modes(shared.event_of_mode, densities, event, place, importance)
    tried, more_flows = None, 0
    if shared.exits is not None and len(event):
        violations = Violations(event, place, margin, likeliest, terms[PROBABILITY] * shared.moves_per_weight[event])
        rates, tried, more_flows = shared.exits.rates(shared.events, violating, violations, rng)
        terms[FREQUENCY] = weight * rates
    seen, among = renumbered(event)
    nearest = np.where(counted, margins[shared.sought], -np.inf)
    return Batch(
        seen=seen,
        figures=np.array([np.bincount(among, row) for row in terms], float),
        variances=_variances(terms, among, law - law[0], state, len(seen)),
        violations=np.bincount(among, terms[PROBABILITY] > 0).astype(float),
        by_range=sums_by_range(shared.mixture.cells, shares, violating),
        by_mode=np.array([shares.sum(axis=1), (shares * shares).sum(axis=1)]),
        tried=tried,
        leads=_leads(states, shared.sought, nearest, event, state, importance),
        flows=len(law) + more_flows,
        hunted=int(found.hunted.sum()),
    )


def _shares_of_modes(
    event_of_mode: Ints, densities: np.ndarray, event: Ints, state: Ints, importance: Floats
) -> tuple[sparse.csr_array, Ints]:
    """Share each violation's importance among its event's modes, by how likely each is to draw it.

    Return those shares as modes by states, and each violation's likeliest mode, or -1.
    """
    entry, mode = members(event_of_mode, event)
    shares = densities[state[entry], mode].astype(float)
    shares /= np.maximum(np.bincount(entry, shares, len(event)), 1e-300)[entry]
    likeliest, best = np.full(len(event), -1), best_of_each(entry, shares)
    likeliest[entry[best]] = mode[best]
    kept = np.flatnonzero(shares > 0.02)
    entry, shape = entry[kept], (len(event_of_mode), len(densities))
    return sparse.csr_array((shares[kept] * importance[entry], (mode[kept], state[entry])), shape=shape), likeliest


def _leads(states: States, sought: Ints, margins: Floats, event: Ints, state: Ints, importance: Floats) -> Leads:
    """Return one lead for each event that has happened, and for each ``sought`` one, whose margins are given."""
    counted = importance > 0
    event = np.append(sought, event[counted])
    state = np.append(margins.argmax(axis=1), state[counted])
    score = np.append(np.minimum(margins.max(axis=1), 0), importance[counted])
    best = best_of_each(event, score)
    return Leads.among(event[best], score[best], state[best], states)


def _variances(terms: Floats, event: Ints, law: Ints, state: Ints, events: int) -> Floats:
    """Return the variance of each event's sum of terms. Each law draws a fixed number of states, as a stratum does."""
    # One state more is counted, with no violation, so that a few that agree do not pass for certainty.
    counts = np.bincount(law)[:, None] + 1
    cell = events * law[state] + event
    variances = np.empty((len(terms), events))
    for variance, row in zip(variances, terms, strict=True):
        sums = np.bincount(cell, row, counts.size * events).reshape(len(counts), events)
        variance[:] = np.bincount(event, row**2, events) - (sums**2 / counts).sum(axis=0)
    return variances.clip(0)
