"""Transitions out of sampled states, from which frequencies are estimated.

A state has too many transitions to try them all. So a few are drawn, each with a rate that makes it stand for the
others: the expected sum of ``rate * f(new state)`` over a state's moves is that sum over all its transitions.
"""

from typing import NamedTuple

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.states.choices import Choices
from pfdf.analytic.states.space import States, StateSpace

# The share of the moves that is drawn by rate alone, for the coordinates whose influence has been overlooked.
_BY_RATE = 0.2


class Moves(NamedTuple):
    """For each move: the state that it leaves, the old and the new state of its coordinate, and a rate per hour."""

    state: Ints
    origin: Ints
    target: Ints
    rate: Floats


def after(space: StateSpace, states: States, state: Ints, origin: Ints, target: Ints) -> States:
    """Return copies of some states, in each of which one coordinate has gone from ``origin`` to ``target``."""
    return states[state] - space.states_of(origin[:, None]) + space.states_of(target[:, None])


def draw_moves(
    space: StateSpace,
    states: States,
    expected: Floats,
    influence: Floats,
    rng: np.random.Generator,
    *,
    exits: bool = False,
) -> Moves:
    """Draw about ``expected`` moves from each state, evenly spread over its transitions.

    ``influence`` has an entry for each one that the states list. Such a coordinate is moved in proportion to that times
    its rate, and a failure has 1. Where it is negative, the coordinate's transitions are left out.
    A caller that only counts the ``exits`` from a set says so, for the sake of storms.
    """
    count = states.shape[0]
    rates = space.transitions.totals / space.probability
    usual = np.flatnonzero(space.usual)
    failures = Choices(rates[usual], np.array([0, len(usual)]))
    # Each state gets one more entry, which stands for the failure of any outage.
    starts = states.indptr + np.arange(count + 1)
    origins = np.insert(states.indices, states.indptr[1:], -1)
    rate = np.insert(rates[states.indices] * (influence >= 0), states.indptr[1:], failures.totals[0])
    aimed = rate * np.insert(influence, states.indptr[1:], 1)
    odds = _BY_RATE * _shares(rate, starts) + (1 - _BY_RATE) * _shares(aimed, starts)
    entries = Choices(odds, starts)

    offset = rng.random(count)
    number = np.ceil(expected - offset).astype(np.intp) * (entries.totals > 0)
    state = np.repeat(np.arange(count), number)
    rank = np.arange(len(state)) - np.repeat(number.cumsum() - number, number)
    place = (rank + offset[state]) / expected[state]
    at = entries.draw(state, place)
    share = odds[at] / entries.totals[state]
    within = np.clip((entries.cumulative[at] - place) / share, 0, 1 - 1e-9)
    rate = rate[at] / (share * expected[state])

    origin = origins[at].astype(np.intp)
    failing = np.flatnonzero(origin < 0)
    origin[failing] = usual[failures.draw(0 * failing, rng.random(len(failing)))]
    target = space.flux.indices[space.transitions.draw(origin, within)].astype(np.intp)
    possible = np.ones(len(state), dtype=bool)
    listed = states[state[failing]].tocoo()
    possible[failing[listed.row[space.owner[listed.col] == space.owner[origin[failing]][listed.row]]]] = False
    state, origin, target, rate = state[possible], origin[possible], target[possible], rate[possible]
    if space.storms is not None:
        rate *= space.storms.rate_factors(states[state], origin, target, exits=exits)
    return Moves(state, origin, target, rate)


def _shares(weights: Floats, starts: Ints) -> Floats:
    totals = np.add.reduceat(weights, starts[:-1])
    return weights * np.repeat(1 / np.where(totals > 0, totals, 1.0), np.diff(starts))
