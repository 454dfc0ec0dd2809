"""Whole curves from exact flows: every row of the background with nothing out, and a sample of the other states."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from math import ceil
from typing import TypeVar

import numpy as np
from scipy import sparse

from pfdf._types import Bools, Floats
from pfdf.analytic.exact.choices import Choices
from pfdf.analytic.exact.flows import Workers, blocks, task_size
from pfdf.analytic.exact.moves import Move, after, draw_moves, picked
from pfdf.analytic.exact.proposal import OutageLaws, broad_outage_laws
from pfdf.analytic.exact.space import States, StateSpace, intact, joined
from pfdf.analytic.exact.tally import Bins, Part, Tally
from pfdf.grid.network import PV
from pfdf.inputs.compiled import CompiledEvaluator, ExactValues

_Item = TypeVar("_Item")
_Shared = tuple[StateSpace, CompiledEvaluator, Bins]
_PILOT_STATES = 128
# Weights are adjusted to the true probability of each outage that has this many states. Fewer would add a bias.
_ENOUGH_TO_RAKE = 20
# Moves of outages are tried this much more often than their rate calls for, since they cross more levels.
_OUTAGE_MOVE_BOOST = 4.0
# A group of parts has this many flows for each cell of an output, so that its tally is about an eighth the size of its
# values. Smaller groups would occupy more workers, and leave them waiting for the process that adds the tallies up.
_FLOWS_PER_CELL = 24


def survey(space: StateSpace, evaluator: CompiledEvaluator, workers: Workers, parts: Iterable[Part]) -> Tally:
    """Solve some parts and tally them, in groups that are the same wherever they run, so that no digit changes.

    With more outputs than buses, the values cost more to send than to find, and so an executor's worker tallies a whole
    group. Otherwise each task solves one part. So do threads, since a tally for each would take too much memory.
    """
    bins = _bins(space, evaluator, workers)
    shared, total = (space, evaluator, bins), Tally(bins)
    size = ceil(_FLOWS_PER_CELL * bins.shape[1] / task_size(space))
    if workers.executor is None or len(evaluator.outputs) <= len(space.model.network.buses):
        for group in _groups(workers.map(_solve, shared, parts), size):
            total.merge(_tally(bins, group, workers))
    else:
        for tally, flows, hunted in workers.map(_solve_and_tally, shared, map(list, _groups(iter(parts), size))):
            workers.count(flows, hunted)
            total.merge(tally)
    return total


def _bins(space: StateSpace, evaluator: CompiledEvaluator, workers: Workers) -> Bins:
    """Return cells that suit the outputs, from a few states."""
    states, _ = sample_states(space, None, _PILOT_STATES, np.random.default_rng(0))
    circuit = evaluator.flow.circuit
    set_points = np.where(circuit.kind >= PV, circuit.vm, np.inf)
    pilot, tolerance = workers.values(space, evaluator, states), float(evaluator.flow.equations.tolerance.min())
    return Bins(space.model, evaluator.outputs, set_points, pilot, tolerance)


def _groups(items: Iterator[_Item], size: int) -> Iterator[Iterator[_Item]]:
    """Cut a stream into runs, each of which must be used up before the next."""
    return (chain([first], islice(items, size - 1)) for first in items)


def _solve(shared: _Shared, part: Part) -> tuple[Part, ExactValues]:
    space, evaluator, _ = shared
    return part, evaluator.values(space.signals(part.states, np.random.default_rng(part.seed)))


def _tally(bins: Bins, solved: Iterable[tuple[Part, ExactValues]], workers: Workers) -> Tally:
    tally = Tally(bins)
    for part, found in solved:
        workers.count(len(found.solved), int(found.hunted.sum()))
        tally.add(part, found)
    return tally


def _solve_and_tally(shared: _Shared, parts: list[Part]) -> tuple[Tally, int, int]:
    """Return the used cells of a group's tally, its flows, and those of them in which a control hunted."""
    alone = Workers(1)
    tally = _tally(shared[2], alone.map(_solve, shared, parts), alone)
    tally.shrink()
    return tally, alone.flows, alone.hunted


def row_parts(space: StateSpace) -> Iterator[Part]:
    """Yield every row of the background with nothing out, and every step between two."""
    share = float(np.prod(1 - space.outages.probability))
    for seed, own in enumerate(blocks(len(space.probability), task_size(space) - 2)):
        steps = space.flux[own].tocoo()
        rows = np.append(own, np.setdiff1d(steps.col, own))
        order = np.argsort(rows)
        edges = np.array([steps.row, order[np.searchsorted(rows, steps.col, sorter=order)]])
        weight, flux = share * space.probability[own], share * steps.data / 2
        yield Part(seed, intact(rows[:, None]), weight, edges, flux, random=False)


def sampled_parts(space: StateSpace, among: Bools | None, count: int) -> Iterator[Part]:
    """Yield ``count`` states in which some outage ``among`` those marked is out, or any states, each with one move."""
    rng = np.random.default_rng(1)
    states, weight = sample_states(space, among, count, rng)
    runs = enumerate(blocks(len(states), task_size(space) // (1 + space.timed)))
    if not space.timed:
        for seed, some in runs:
            yield Part(seed, states.take(some), weight[some], np.empty((2, 0), dtype=np.intp), np.empty(0), random=True)
        return
    move = _one_move(space, states, rng)
    moved, flux = after(states, move), weight * move.rate / 2
    if among is not None:
        # No sampled state makes the failure that this repair undoes, and it is just as frequent.
        flux[moved.by_outage(len(among)) @ among == 0] *= 2
    for seed, some in runs:
        pairs, edges = joined([states.take(some), moved.take(some)]), np.arange(2 * len(some)).reshape(2, -1)
        yield Part(seed, pairs, weight[some], edges, flux[some], random=True)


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
