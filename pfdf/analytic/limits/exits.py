"""The rate at which violations end, from which an event's frequency follows.

Each violating state draws some moves. The linear model of its failure mode gives the chance ``c`` that one ends the
violation, and exact flows try those in doubt, each with a probability ``pi``. With ``I`` whether it does end::

    rate of ending = sum over the moves of rate * c  +  sum over those tried of rate * (I - c) / pi

The second sum has the mean of ``rate * (I - c)``, so the model cancels: a poor one adds noise, and no bias.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.limits.events import Events
from pfdf.analytic.limits.gradients import Gradients
from pfdf.analytic.limits.groups import best_of_each, members, renumbered
from pfdf.analytic.states.moves import Moves, after, draw_moves
from pfdf.analytic.states.space import States, StateSpace

# A state draws at least and at most so many moves. One that asks for fewer has fewer of them tried, down to this share.
_FEWEST_MOVES, _MOST_MOVES = 2.0, 64.0
_LEAST_SHARE = 0.25
# A model's change is taken to be off by this share of itself.
_MODEL_ERROR = 0.3
# The probability of trying a move whose outcome is an even chance, one that looks sure, and a repair or a failure. A
# model knows only the outages that it has met. After a remedy the outputs have kinks and jumps, so no move looks sure.
# With many out each matters less, so the last figure falls with the root of their number.
_IF_UNSURE, _IF_SURE, _IF_OUTAGE = 0.5, 0.05, 0.3


class Violations(NamedTuple):
    """Pairs of an event and a state, with the margin, the failure mode that is likeliest, and the moves asked for."""

    event: Ints
    state: Ints
    margin: Floats
    mode: Ints
    moves: Floats


class Tried(NamedTuple):
    """What exact flows have shown of some moves, as `Gradients.fitted` takes it."""

    mode: Ints
    origin: Ints
    target: Ints
    change: Floats


@dataclass(frozen=True, eq=False)
class Exits:
    """Finds the rates of ending. ``slopes`` has a row for each mode, and a last one of zeros.

    With ``only_outages``, the steps between states with nothing out are left out.
    """

    space: StateSpace
    gradients: Gradients
    slopes: np.ndarray
    only_outages: bool

    def rates(
        self, events: Events, states: States, found: Violations, rng: np.random.Generator
    ) -> tuple[Floats, Tried, int]:
        """Return each violation's rate of ending, the moves that were tried, and their flows."""
        keenest = best_of_each(found.state, found.moves)
        moves = self._draw(states, found, keenest, rng)
        # From here on, each entry is a violation and a move of its state.
        state = found.state
        pair, move = members(moves.state, state)
        change = self.gradients.changes(self.slopes, found.mode[pair], moves.origin[move], moves.target[move])
        score = -(found.margin[pair] + change) / (_MODEL_ERROR * np.abs(change) + 1e-300)
        chance = np.clip(0.5 + 0.3 * score, 0, 1)
        worth = np.exp(-np.minimum(np.abs(score), 30)) * (found.moves / (found.moves[keenest][state] + 1e-300))[pair]
        out = np.maximum(np.diff(states.indptr) - self.space.background, 1)[moves.state]
        tried = np.where(self.space.owner[moves.origin] >= self.space.background, _IF_OUTAGE / np.sqrt(out), _IF_SURE)
        if self.space.model.remedy:
            tried[:] = _IF_UNSURE
        np.maximum.at(tried, move, _IF_UNSURE * worth)
        tried *= np.clip(found.moves[keenest] / _FEWEST_MOVES, _LEAST_SHARE, 1)[moves.state]
        chosen = rng.random(len(tried)) < tried

        moved = after(self.space, states, moves.state[chosen], moves.origin[chosen], moves.target[chosen])
        at = np.flatnonzero(chosen[move])
        own, row = renumbered(found.event[pair[at]])
        margin = np.empty(0)
        if len(at):
            events = events.take(own)
            margin = events.margins(events.evaluator.values(self.space.signals(moved)))[
                row, chosen.cumsum()[move[at]] - 1
            ]
        chance[at] += ((margin < 0) - chance[at]) / tried[move[at]]
        rates = np.bincount(pair, moves.rate[move] * chance, len(state)).astype(float)
        seen = Tried(
            found.mode[pair[at]], moves.origin[move[at]], moves.target[move[at]], margin - found.margin[pair[at]]
        )
        return rates, seen, moved.shape[0]

    def _draw(self, states: States, found: Violations, keenest: Ints, rng: np.random.Generator) -> Moves:
        """Draw the moves that the keenest violation of each state asks for, of the coordinates that could end it."""
        listed = np.diff(states.indptr)
        modes, row = np.unique(found.mode[keenest], return_inverse=True)
        change = self.gradients.usual_changes(self.slopes[modes])[row.repeat(listed), self.space.owner[states.indices]]
        influence = change / (change + found.margin[keenest].repeat(listed) + 1e-300)
        influence[self.space.rare[states.indices]] = 1.0
        if self.only_outages:
            influence[~self.space.any_out(states).repeat(listed)] = -1
        expected = found.moves[keenest].clip(_FEWEST_MOVES, _MOST_MOVES)
        return draw_moves(self.space, states, expected, influence, rng, exits=True)
