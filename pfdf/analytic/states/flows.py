"""Exact AC flows at many states, on every core."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from pfdf._parallel import ordered_map
from pfdf._types import Ints
from pfdf.analytic.states.space import States, StateSpace
from pfdf.operation.compiled import CompiledEvaluator
from pfdf.operation.evaluate import Evaluation

_Shared = TypeVar("_Shared")
_Task = TypeVar("_Task")
_Answer = TypeVar("_Answer")
# A task solves about this many bus voltages: some 20 ms, which hides the cost of a task and lets Ctrl-C through.
_TASK_VOLTAGES = 240_000


def task_size(space: StateSpace) -> int:
    """Return the number of flows in one task. It depends on the grid alone, so the threads change no digit."""
    return int(np.clip(_TASK_VOLTAGES // len(space.model.network.buses) // 8 * 8, 64, 4096))


def blocks(count: int, size: int) -> Iterator[Ints]:
    """Yield the numbers up to ``count`` in runs of ``size``."""
    return (np.arange(first, min(first + size, count)) for first in range(0, count, size))


@dataclass(eq=False)
class FlowWorkers:
    """Runs the tasks of a solve, and counts their flows. ``advance`` is told of them."""

    threads: int
    executor: Any = None
    advance: Callable[[float], object] = float
    flows: int = field(default=0, init=False)
    hunted: int = field(default=0, init=False)

    def map(
        self, work: Callable[[_Shared, _Task], _Answer], shared: _Shared, tasks: Iterable[_Task]
    ) -> Iterator[_Answer]:
        return ordered_map(work, shared, tasks, threads=self.threads, executor=self.executor)

    def count(self, flows: int, hunted: int) -> None:
        self.flows += flows
        self.hunted += hunted
        self.advance(flows)

    def solve(self, space: StateSpace, evaluator: CompiledEvaluator, states: States) -> Iterator[Evaluation]:
        """Yield the outputs in each of the `blocks` of some states."""
        tasks = enumerate(states[some[0] : some[-1] + 1] for some in blocks(states.shape[0], task_size(space)))
        for found in self.map(_solve, (space, evaluator), tasks):
            self.count(len(found.solved), int(found.hunted.sum()))
            yield found


def _solve(shared: tuple[StateSpace, CompiledEvaluator], task: tuple[int, States]) -> Evaluation:
    space, evaluator = shared
    number, states = task
    return evaluator.values(space.signals(states, np.random.default_rng(number)))
