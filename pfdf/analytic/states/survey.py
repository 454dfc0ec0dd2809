"""Whole curves from exact flows: solve some `parts`, and add them up in a `tally`."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from math import ceil
from typing import TypeVar

import numpy as np

from pfdf._types import Floats
from pfdf.analytic.states.flows import FlowWorkers, task_size
from pfdf.analytic.states.parts import sample_states
from pfdf.analytic.states.space import StateSpace
from pfdf.analytic.states.tally import Bins, Part, Tally
from pfdf.grid.network import PV
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.evaluate import Evaluation

_Item = TypeVar("_Item")
_Shared = tuple[StateSpace, CompiledEvaluator, Bins]
_Solved = tuple[Part, Evaluation, Floats]
_PILOT_STATES = 128
# A group of parts has this many flows for each cell of an output, so that its tally is about an eighth the size of its
# values. Smaller groups would occupy more workers, and leave them waiting for the process that adds the tallies up.
_FLOWS_PER_CELL = 24


def survey(space: StateSpace, evaluator: CompiledEvaluator, workers: FlowWorkers, parts: Iterable[Part]) -> Tally:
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


def _bins(space: StateSpace, evaluator: CompiledEvaluator, workers: FlowWorkers) -> Bins:
    """Return cells that suit the outputs, from a few states."""
    states, _ = sample_states(space, None, _PILOT_STATES, np.random.default_rng(0))
    circuit = evaluator.flow.circuit
    set_points = np.where(circuit.kind >= PV, circuit.vm, np.inf)
    pilot = np.hstack([found.values for found in workers.solve(space, evaluator, states)])
    tolerance = float(evaluator.flow.equations.tolerance.min())
    return Bins(space.model, evaluator.outputs, set_points, pilot, tolerance)


def _groups(items: Iterator[_Item], size: int) -> Iterator[Iterator[_Item]]:
    """Cut a stream into runs, each of which must be used up before the next."""
    return (chain([first], islice(items, size - 1)) for first in items)


def _solve(shared: _Shared, part: Part) -> _Solved:
    space, evaluator, bins = shared
    signals = space.signals(part.states, np.random.default_rng(part.seed))
    found = evaluator.values(signals)
    return part, found, bins.ratings.sums(signals, found.values, part.weight)


def _tally(bins: Bins, solved: Iterable[_Solved], workers: FlowWorkers) -> Tally:
    tally = Tally(bins)
    for part, found, excess in solved:
        workers.count(len(found.solved), int(found.hunted.sum()))
        tally.add(part, found, excess)
    return tally


def _solve_and_tally(shared: _Shared, parts: list[Part]) -> tuple[Tally, int, int]:
    """Return the used cells of a group's tally, its flows, and those of them in which a control hunted."""
    alone = FlowWorkers(1)
    tally = _tally(shared[2], alone.map(_solve, shared, parts), alone)
    tally.shrink()
    return tally, alone.flows, alone.hunted
