"""What the remedy leaves of each of many states, and the shortage that each would have with no network."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from pfdf._parallel import Parcel, ordered_map, worker_count
from pfdf._random import stream
from pfdf._types import Bools, Floats, Ints
from pfdf._workers import Workers
from pfdf.analytic.states.flows import task_size
from pfdf.analytic.states.space import States, StateSpace
from pfdf.grid.outputs import LIMIT_TOLERANCE
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.evaluate import Evaluator
from pfdf.operation.outputs.names import outputs_of
from pfdf.operation.remedy.operator import Operator

# With an executor, a list of states is cut into at least this many tasks for each worker. Each has a fixed cost.
_TASKS_PER_WORKER = 4


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The first axis of every array runs over the states.

    Attributes
    ----------
    shed_mw, worth_per_mvah
        States by buses, and states by branches.
    short_mw, island_short_mw
        What the system lacks as one bus, and what its islands lack, each as one bus.
    unsolved
        The states that have no solution even with their load shed. All of it counts as lost.
    """

    shed_mw: sparse.csr_array
    worth_per_mvah: sparse.csr_array
    short_mw: Floats
    island_short_mw: Floats
    cost_per_h: Floats
    redispatch_mw: Floats
    curtailed_mw: Floats
    collapsed: Bools
    unremedied: Bools
    unsolved: Bools
    failed: Bools
    programs: Ints

    @classmethod
    def joined(cls, parts: list["Outcomes"]) -> "Outcomes":
        columns = [[getattr(part, field.name) for part in parts] for field in fields(cls)]
        whole: list[Any] = [sparse.vstack(one, "csr") if sparse.issparse(one[0]) else np.hstack(one) for one in columns]
        return cls(*whole)

    def take(self, states: Ints) -> "Outcomes":
        return Outcomes(*(getattr(self, field.name)[states] for field in fields(self)))

    @property
    def lost_mw(self) -> Floats:
        return self.shed_mw.sum(axis=1)


@dataclass(frozen=True, eq=False)
class Margin:
    """Supply less load with no network, in MW: ``fixed + weights @ features``."""

    fixed: float
    weights: Floats


class Solver:
    """Gives the outcomes of states on all workers, and counts them. Without a ``margin`` no state is short."""

    def __init__(
        self, space: StateSpace, margin: Margin | None, workers: Workers, advance: Callable[[float], object]
    ) -> None:
        evaluator = CompiledEvaluator(space.model, outputs_of(space.model, ["shed:system"]))
        self._parcel = Parcel((space, evaluator, margin))
        self._task_size = task_size(space)
        self._workers = workers
        self._advance = advance
        self.states = 0
        self.programs = 0
        self.failed = 0

    def solve(self, states: States, rng: np.random.Generator) -> Outcomes:
        count, workers = states.shape[0], self._workers
        tasks = -(-count // self._task_size)
        if workers.executor is not None:
            tasks = max(tasks, min(count, _TASKS_PER_WORKER * worker_count(None, workers.executor)))
        # Hard states come in runs, so the states are dealt out like cards.
        hands = [np.arange(first, count, tasks) for first in range(tasks)]
        seed = int(rng.integers(2**62))
        work = ((states[hand], seed + number) for number, hand in enumerate(hands))
        where = {"threads": workers.threads, "executor": workers.executor, "parcels": [self._parcel]}
        parts = []
        for part in ordered_map(_outcomes, self._parcel, work, **where):
            self._advance(len(part.short_mw))
            parts.append(part)
        found = Outcomes.joined(parts).take(np.argsort(np.concatenate(hands)))
        self.states += count
        self.programs += int(found.programs.sum())
        self.failed += int(found.failed.sum())
        return found


def _outcomes(parcel: Parcel[Any], task: tuple[States, int]) -> Outcomes:
    space, evaluator, margin = parcel.contents
    return outcomes_of(evaluator, space.signals(task[0], stream(task[1])), margin)


def outcomes_of(evaluator: Evaluator, signals: Floats, margin: Margin | None) -> Outcomes:
    """Apply the remedy to each column of signals."""
    if not evaluator.model.switches:
        return _on_one_grid(evaluator.operator, signals, margin)
    chosen = {ties: at for ties, at in evaluator.switcher.choose(signals).items() if len(at)}
    operators = {ties: evaluator.switcher.evaluator(ties).operator for ties in chosen}
    parts = [_on_one_grid(operators[ties], signals[:, at], margin) for ties, at in chosen.items()]
    return Outcomes.joined(parts).take(np.argsort(np.concatenate(list(chosen.values()))))


def _on_one_grid(operator: Operator, signals: Floats, margin: Margin | None) -> Outcomes:
    states = operator.before(signals)
    acted, after = operator.act(states)
    moves, count, remedy = after.moves, len(states), operator.model.remedy
    assert remedy is not None
    shed_mw, cost_per_h, unsolved = moves.shed_mw, moves.cost_per_h.sum(axis=0), moves.collapsed & moves.unremedied
    if unsolved.any():
        unsolved &= ~after.flows.solved
        left_mw = after.points.demand_mva.real.clip(0) * unsolved
        shed_mw, cost_per_h = shed_mw + left_mw, cost_per_h + remedy.lost_load_price @ left_mw

    def of_all(of_acted: np.ndarray) -> np.ndarray:
        values = np.zeros(count, dtype=of_acted.dtype)
        values[acted] = of_acted
        return values

    def sparse_of_all(of_acted: Floats, least: float) -> sparse.csr_array:
        state, element = np.nonzero(least < of_acted.T)
        return sparse.csr_array((of_acted[element, state], (acted[state], element)), shape=(count, len(of_acted)))

    short_mw = np.zeros(count) if margin is None else -margin.fixed - margin.weights @ states.features
    return Outcomes(
        shed_mw=sparse_of_all(shed_mw, LIMIT_TOLERANCE / len(shed_mw)),
        worth_per_mvah=sparse_of_all(moves.worth_per_mvah, 0.0),
        short_mw=np.where(short_mw > LIMIT_TOLERANCE, short_mw, 0.0),
        island_short_mw=of_all(moves.short_mw),
        cost_per_h=of_all(cost_per_h),
        redispatch_mw=of_all(moves.redispatch_mw.clip(0).sum(axis=0)),
        curtailed_mw=of_all(moves.curtailed_mw.sum(axis=0)),
        collapsed=of_all(moves.collapsed),
        unremedied=of_all(moves.unremedied),
        unsolved=of_all(unsolved),
        failed=of_all(moves.failed),
        programs=of_all(moves.programs),
    )
