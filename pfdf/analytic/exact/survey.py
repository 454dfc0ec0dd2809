"""Whole curves from exact flows: every row of the background with nothing out, and a sample of the other states."""

from collections.abc import Iterator
from itertools import tee

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Floats, Ints
from pfdf.analytic.exact.choices import Choices
from pfdf.analytic.exact.flows import Workers, blocks, task_size
from pfdf.analytic.exact.moves import Move, after, draw_moves, picked
from pfdf.analytic.exact.proposal import OutageLaws, broad_outage_laws
from pfdf.analytic.exact.space import States, StateSpace, intact, joined
from pfdf.analytic.exact.tally import Tally
from pfdf.grid.network import PV
from pfdf.inputs.compiled import CompiledEvaluator

_PILOT_STATES = 128
# Weights are adjusted to the true probability of each outage that has this many states. Fewer would add a bias.
_ENOUGH_TO_RAKE = 20
# Moves of outages are tried this much more often than their rate calls for, since they cross more levels.
_OUTAGE_MOVE_BOOST = 4.0


def empty_tally(space: StateSpace, evaluator: CompiledEvaluator, workers: Workers) -> Tally:
    """Return a tally whose cells suit the outputs, from a few states."""
    states, _ = sample_states(space, None, _PILOT_STATES, np.random.default_rng(0))
    circuit = evaluator.flow.circuit
    set_points = np.where(circuit.kind >= PV, circuit.vm, np.inf)
    pilot, tolerance = workers.values(space, evaluator, states), float(evaluator.flow.equations.tolerance.min())
    return Tally(space.model, evaluator.outputs, set_points, pilot, tolerance)


def tally_rows(space: StateSpace, evaluator: CompiledEvaluator, workers: Workers, tally: Tally) -> Ints:
    """Add every row of the background with nothing out, and every step between two. Return the rows not solved."""
    share, unsolved = float(np.prod(1 - space.outages.probability)), []

    def parts() -> Iterator[tuple[Ints, Ints, sparse.coo_array]]:
        for own in blocks(len(space.probability), task_size(space) - 2):
            steps = space.flux[own].tocoo()
            yield own, np.append(own, np.setdiff1d(steps.col, own)), steps

    first, second = tee(parts())
    solutions = workers.solve(space, evaluator, (intact(rows[:, None]) for _, rows, _ in first))
    for (own, rows, steps), found in zip(second, solutions, strict=True):
        weight, order = np.zeros(len(rows)), np.argsort(rows)
        weight[: len(own)] = share * space.probability[own]
        edges = np.array([steps.row, order[np.searchsorted(rows, steps.col, sorter=order)]])
        tally.add(found, weight, edges, share * steps.data / 2, random=False)
        unsolved.append(own[~found.solved[: len(own)]])
    return np.concatenate(unsolved)


def tally_sample(
    space: StateSpace, evaluator: CompiledEvaluator, workers: Workers, tally: Tally, among: Bools | None, count: int
) -> None:
    """Add ``count`` states in which some outage ``among`` those marked is out, or any states, each with one move."""
    rng = np.random.default_rng(1)
    states, weight = sample_states(space, among, count, rng)
    runs = list(blocks(len(states), task_size(space) // (1 + space.timed)))
    if not space.timed:
        for some, found in zip(runs, workers.solve(space, evaluator, map(states.take, runs)), strict=True):
            tally.add(found, weight[some], np.empty((2, 0), dtype=np.intp), np.empty(0), random=True)
        return
    move = _one_move(space, states, rng)
    moved, flux = after(states, move), weight * move.rate / 2
    if among is not None:
        # No sampled state makes the failure that this repair undoes, and it is just as frequent.
        flux[moved.by_outage(len(among)) @ among == 0] *= 2
    pairs = (joined([states.take(some), moved.take(some)]) for some in runs)
    for some, found in zip(runs, workers.solve(space, evaluator, pairs), strict=True):
        edges = np.arange(2 * len(some)).reshape(2, -1)
        tally.add(found, np.append(weight[some], 0 * some), edges, flux[some], random=True)


def sample_states(
    space: StateSpace, among: Bools | None, count: int, rng: np.random.Generator
) -> tuple[States, Floats]:
    """Draw about ``count`` states, and weights that add up to the probability of the set that they are drawn from.

    Rare outages are drawn more often than they occur. The coordinates form a Latin hypercube.
    """
    true = space.outages.probability
    laws = broad_outage_laws(true, among)[:2]
    wanted = np.ones(2) if among is None else 1 - np.prod(1 - laws[:, among], axis=1)
    draws = np.ceil(count * np.array([0.6, 0.4]) / wanted).astype(int)
    states = States(np.empty((draws.sum(), 0), np.intp), *OutageLaws(laws).draw(np.repeat([0, 1], draws), rng))
    if among is not None:
        states = states.take(np.flatnonzero(states.by_outage(len(true)) @ among))
    out, calm = states.by_outage(len(true)), np.log1p(-laws) - np.log1p(-true)
    weight = 1 / (np.exp(out @ (np.log(laws / true) - calm).T + calm.sum(axis=1)) @ draws)
    total = 1.0 if among is None else -np.expm1(np.log1p(-true[among]).sum())
    # The probability of being out and in the set: an outage of another kind does not put a state there.
    weight = _raked(weight, out, true if among is None else true * np.where(among, 1.0, total), total)
    coordinates = np.broadcast_to(np.arange(len(space.coordinates)), (len(states), len(space.coordinates)))
    strata = rng.permuted(np.broadcast_to(np.arange(len(states))[:, None], coordinates.shape), axis=0)
    rows = Choices(space.probability, space.starts).draw(coordinates, (strata + rng.random(strata.shape)) / len(states))
    return States(rows, states.owner, states.outage), weight


def _raked(weight: Floats, out: sparse.csr_array, wanted: Floats, total: float) -> Floats:
    """Adjust weights until they give the total, and about the probability of each outage (iterative raking)."""
    enough, shared = out.sum(axis=0) >= _ENOUGH_TO_RAKE, np.maximum(out.sum(axis=1), 1)
    for _ in range(12):
        weight = weight * np.exp(out @ np.log(wanted / np.where(enough, weight @ out, wanted)) / shared)
        weight *= total / weight.sum()
    return weight


def _one_move(space: StateSpace, states: States, rng: np.random.Generator) -> Move:
    """Choose one transition of each state, with a rate that makes it stand for all."""
    leaving = space.leaving[None, 1:]
    moves = draw_moves(space, states, rng, odds=leaving / leaving.sum(), group=np.zeros(len(states), np.intp), most=1)
    odds = np.column_stack([move.rate * np.where(move.sign != 0, _OUTAGE_MOVE_BOOST, 1.0) + 1e-300 for move in moves])
    at = Choices.of_rows(odds).draw(np.arange(len(states)), rng.random(len(states)))
    move = picked(moves, at % len(moves))
    move.rate[:] *= odds.sum(axis=1) / odds.ravel()[at]
    return move
