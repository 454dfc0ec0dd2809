"""Transitions out of sampled states, from which frequencies are estimated.

A state has too many transitions to try them all. A `Move` is one of them, drawn at random, with a rate that makes it
stand for all of its kind: the expected sum of ``rate * f(new state)`` over a state's moves is the sum of
``rate * f`` over all its transitions.
"""

from dataclasses import dataclass, fields

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.exact.choices import Choices
from pfdf.analytic.exact.space import States, StateSpace

# Of the moves that change an outage, the share that are repairs. A repair often ends a violation, and a failure seldom.
_REPAIRS = 0.85


@dataclass(frozen=True, eq=False)
class Move:
    """One transition from each of some states.

    Attributes
    ----------
    coordinate, row
        The coordinate that moves, and its new state. -1 where an outage changes instead.
    outage, sign
        The outage that begins (1) or ends (-1). The sign is 0 where a coordinate moves.
    rate
        Per hour. 0 where the state has no such transition.
    """

    coordinate: Ints
    row: Ints
    outage: Ints
    sign: Ints
    rate: Floats

    def take(self, chosen: Ints | slice) -> "Move":
        return Move(*(getattr(self, field.name)[chosen] for field in fields(self)))


def picked(moves: list[Move], which: Ints) -> Move:
    """Return, for each state, the move that ``which`` names."""
    at = which, np.arange(len(which))
    return Move(*(np.array([getattr(move, field.name) for move in moves])[at] for field in fields(Move)))


def after(states: States, move: Move) -> States:
    """Return the states that a move leads to."""
    rows, moving, failing = states.rows.copy(), np.flatnonzero(move.coordinate >= 0), np.flatnonzero(move.sign > 0)
    rows[moving, move.coordinate[moving]] = move.row[moving]
    kept = (move.sign[states.owner] >= 0) | (move.outage[states.owner] != states.outage)
    owner, outage = np.append(states.owner[kept], failing), np.append(states.outage[kept], move.outage[failing])
    order = np.argsort(owner, kind="stable")
    return States(rows, owner[order], outage[order])


def draw_moves(
    space: StateSpace, states: States, rng: np.random.Generator, *, odds: Floats, group: Ints, most: int
) -> list[Move]:
    """Return two moves of the first coordinate, up to ``most`` of the others, and one of an outage.

    The first two of a series are a step back and a step on.
    Row ``group[s]`` of ``odds`` gives the probability with which state ``s`` moves each coordinate after the first.
    """
    count, others = len(states), len(space.coordinates) - 1
    uniform = rng.random(count)
    moves = [_of_coordinate(space, states, np.zeros(count, dtype=np.intp), 2.0, (k + uniform) / 2) for k in range(2)]
    if others <= most:
        moves += [_of_coordinate(space, states, np.full(count, 1 + k), 1.0, rng.random(count)) for k in range(others)]
    else:
        choices, uniform = Choices.of_rows(odds), rng.random(count)
        for k in range(most):
            at = choices.draw(group, (k + uniform) / most)
            moves.append(_of_coordinate(space, states, 1 + at % others, most * odds.ravel()[at], rng.random(count)))
    return [*moves, _of_outage(space, states, rng)] if len(space.outages) else moves


def _of_coordinate(
    space: StateSpace, states: States, coordinate: Ints, chance: Floats | float, uniform: Floats
) -> Move:
    """Move a coordinate of each state. ``chance`` is the expected number of its moves that are drawn."""
    now, none = states.rows[np.arange(len(states)), coordinate], np.zeros(len(states), dtype=np.intp)
    leaving, row = space.transitions.totals[now], now.copy()
    can = np.flatnonzero(leaving > 0)
    row[can] = space.flux.indices[space.transitions.draw(now[can], uniform[can])]
    return Move(coordinate, row, none, none, leaving / (space.probability[now] * chance))


def _of_outage(space: StateSpace, states: States, rng: np.random.Generator) -> Move:
    outages, count, out = space.outages, len(states), np.diff(states.outage_starts)
    uniform, repairing = rng.random(count), np.flatnonzero((out > 0) & (rng.random(count) < _REPAIRS))
    failures = Choices.of_rows(outages.failures_per_h[None])
    outage, sign = failures.draw(np.zeros(count, dtype=np.intp), uniform), np.ones(count, dtype=np.intp)
    rate = failures.totals[0] / np.where(out > 0, 1 - _REPAIRS, 1.0)
    already = states.owner[outage[states.owner] == states.outage]
    rate[already], sign[already] = 0.0, 0
    # A repair is chosen by its rate, so that a line's is not lost among the slower ones of many units.
    repairs = Choices(outages.repairs_per_h[states.outage] + 1e-300, states.outage_starts)
    outage[repairing], sign[repairing] = states.outage[repairs.draw(repairing, uniform[repairing])], -1
    rate[repairing] = repairs.totals[repairing] / _REPAIRS
    return Move(np.full(count, -1), np.full(count, -1), outage, sign, rate)
