"""Run independent tasks on threads or on the user's executor, and return their answers in order."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import Any, TypeVar

from pfdf.errors import PfdfError

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Answer = TypeVar("Answer")


def thread_count(threads: int | None) -> int:
    """Return the threads to use: those asked for, or one for each core that this process may run on."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not isinstance(threads, Integral) or threads < 1:
        raise PfdfError(f"threads must be a whole number from 1, not {threads!r}")
    return int(threads)


def ordered_map(
    work: Callable[[Shared, Task], Answer],
    shared: Shared,
    tasks: Iterable[Task],
    *,
    threads: int | None = None,
    executor: Any = None,
) -> Iterator[Answer]:
    """Yield ``work(shared, task)`` for each task, in order, with only a few answers in memory at a time.

    With an executor, ``work`` must be a module-level function, and ``shared`` and the tasks must pickle.
    """
    if executor is not None:
        yield from _in_order(lambda task: executor.submit(work, shared, task), tasks, 4 * thread_count(threads))
        return
    count = thread_count(threads)
    if count == 1:
        yield from (work(shared, task) for task in tasks)
        return
    with ThreadPoolExecutor(count) as pool:
        yield from _in_order(lambda task: pool.submit(work, shared, task), tasks, 2 * count)


def _in_order(submit: Callable[[Task], Any], tasks: Iterable[Task], ahead: int) -> Iterator[Any]:
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
