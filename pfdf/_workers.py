"""Where a public function was asked to compute, and how it hands its work there."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from pfdf._checkpoint import Checkpoint
from pfdf._parallel import Answer, Shared, Task, one_blas_thread, ordered_map
from pfdf._progress import progress_bar


@dataclass(frozen=True)
class Workers:
    """The ``threads``, ``executor`` and ``progress`` of a call."""

    threads: int | None = None
    executor: Any = None
    progress: bool | None = False

    def map(
        self, work: Callable[[Shared, Task], Answer], shared: Shared, tasks: Sequence[Task], unit: str = "task"
    ) -> Generator[Answer, None, None]:
        """Yield ``work(shared, task)`` for each task, in order. ``unit`` names a task in the progress bar."""
        answers = ordered_map(work, shared, tasks, threads=self.threads, executor=self.executor)
        with one_blas_thread(), closing(answers), progress_bar(len(tasks), unit, self.progress) as advance:
            for answer in answers:
                advance(1)
                yield answer

    def add_up(
        self,
        work: Callable[[Shared, int], Answer],
        shared: Shared,
        left: range,
        unit: str,
        *,
        add: Callable[[Answer], object],
        checkpoint: Checkpoint,
        state: Callable[[], Mapping[str, Any]],
    ) -> None:
        """Add the answers of a long run's tasks that are ``left``, and keep its ``state`` in a checkpoint.

        Ctrl-C ends the run early, and is passed on only if no task has ever been finished.
        """
        done = left.start
        try:
            with closing(self.map(work, shared, left, unit)) as answers:
                for answer in answers:
                    add(answer)
                    done += 1
                    if checkpoint.due:
                        checkpoint.save(state())
        except KeyboardInterrupt:
            if not done:
                raise
        finally:
            if done > left.start:
                checkpoint.save(state())
