"""Exact AC flows at many states, on every core."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from pfdf._parallel import Parcel, ordered_map
from pfdf._types import Floats, Ints
from pfdf.analytic.exact.space import States, StateSpace
from pfdf.inputs.compiled import CompiledEvaluator, ExactValues

_Shared = TypeVar("_Shared")
_Task = TypeVar("_Task")
_Answer = TypeVar("_Answer")
# A task solves about this many bus voltages: some 30 ms, which hides the cost of a task and lets Ctrl-C through.
_TASK_VOLTAGES = 120_000


def task_size(space: StateSpace) -> int:
    """Return the number of flows in one task. It depends on the grid alone, so the threads change no digit."""
    return int(np.clip(_TASK_VOLTAGES // len(space.model.network.buses) // 8 * 8, 64, 2048))


def blocks(count: int, size: int) -> Iterator[Ints]:
    """Yield the numbers up to ``count`` in runs of ``size``."""
    return (np.arange(first, min(first + size, count)) for first in range(0, count, size))


@dataclass(eq=False)
class Workers:
    """Runs the tasks of a solve, and counts their flows. ``advance`` is told of the work, in flows."""

    threads: int
    executor: Any = None
    advance: Callable[[float], object] = float
    flows: int = field(default=0, init=False)
    hunted: int = field(default=0, init=False)

    def map(
        self, work: Callable[[_Shared, _Task], _Answer], shared: _Shared, tasks: Iterable[_Task], *parcels: Parcel[Any]
    ) -> Iterator[_Answer]:
        return ordered_map(work, shared, tasks, threads=self.threads, executor=self.executor, parcels=parcels)

    def count(self, flows: int, hunted: int, work: float | None = None) -> None:
        self.flows, self.hunted = self.flows + flows, self.hunted + hunted
        self.advance(flows if work is None else work)

    def solve(
        self, space: StateSpace, evaluator: CompiledEvaluator, parts: Iterable[States], *, nearby: bool = False
    ) -> Iterator[ExactValues]:
        """Yield the outputs in each list of states. Those that are ``nearby`` each other are solved faster."""
        for found in self.map(_solve, (space, evaluator, nearby), enumerate(parts)):
            self.count(len(found.solved), int(found.hunted.sum()))
            yield found

    def values(self, space: StateSpace, evaluator: CompiledEvaluator, states: States) -> Floats:
        """Return outputs by states, for a list that fits in memory."""
        parts = (states.take(some) for some in blocks(len(states), task_size(space)))
        return np.hstack([found.values for found in self.solve(space, evaluator, parts)])


def _solve(shared: tuple[StateSpace, CompiledEvaluator, bool], task: tuple[int, States]) -> ExactValues:
    (space, evaluator, nearby), (number, states) = shared, task
    return evaluator.values(space.signals(states, np.random.default_rng(number)), nearby=nearby)
