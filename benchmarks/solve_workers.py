"""Time `solve` on one thread, on two threads, on two processes and on Dask, and see how it divides for 16 workers.

The 16 workers are not run side by side. Their tasks are timed one by one, and dealt out in order to whichever worker
would be free first. Sending the tasks is left out.
"""

import heapq
import multiprocessing
import os
import threading
import time
from collections import defaultdict
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from unittest import mock

import studies
from distributed import Client

import pfdf

EFFORT = 0.5


class OneByOne:
    """An executor that claims some workers, runs each task at once, and keeps its time by the step of the solve."""

    def __init__(self, workers):
        self._max_workers, self.seconds = workers, defaultdict(list)
        self._steps_of_thread = defaultdict(dict)

    def submit(self, work, run, *arguments):
        future, start = Future(), time.thread_time()
        try:
            future.set_result(work(run, *arguments))
        except Exception as error:
            future.set_exception(error)
        self.seconds[run].append(time.thread_time() - start)
        self._steps_of_thread[threading.get_ident()][run] = self.seconds[run]
        return future

    def side_by_side(self):
        """Return the time until the last task ends. A thread starts its next step when its last one is finished."""
        free = [0.0] * self._max_workers
        waiting = [(0.0, list(steps.values())) for steps in self._steps_of_thread.values()]
        while waiting:
            ready, (tasks, *later) = heapq.heappop(waiting)
            finished = ready
            for seconds in tasks:
                end = max(free[0], ready) + seconds
                heapq.heapreplace(free, end)
                finished = max(finished, end)
            if later:
                heapq.heappush(waiting, (finished, later))
        return max(free)


def timed(study, **options):
    start = time.perf_counter()
    pfdf.solve(study, effort=EFFORT, **options)
    return time.perf_counter() - start


@contextmanager
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@contextmanager
def dask():
    """Start two workers, with the settings of memory that docs/cluster.md advises."""
    memory = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with mock.patch.dict(os.environ, memory), Client(**options) as client:
        yield client


def report(study):
    """Each executor runs alone, since idle workers take time too."""
    alone, seconds = timed(study, threads=1), {"threads": timed(study, threads=2)}
    for name, start in (("processes", processes), ("Dask workers", dask)):
        with start() as executor:
            pfdf.solve(studies.chains("case118"), executor=executor)
            seconds[name] = timed(study, executor=executor)
    gains = {name: alone / own for name, own in seconds.items()}
    print(
        f"{study.name}: {alone:.1f} s on one thread; gain from two "
        + ", ".join(f"{k} {v:.2f}" for k, v in gains.items())
    )
    start = time.process_time()
    pfdf.solve(study, effort=EFFORT, threads=1, executor=(many := OneByOne(16)))
    whole = time.process_time() - start
    tasks = [seconds for step in many.seconds.values() for seconds in step]
    print(
        f"  16 workers get {len(tasks)} tasks and {sum(tasks) / whole:.0%} of the work, "
        f"and are busy {sum(tasks) / (16 * many.side_by_side()):.0%} of the time that any is",
        flush=True,
    )


if __name__ == "__main__":
    report(studies.measured("case1354pegase", outages=True))
    report(studies.chains("case1354pegase", wind=0.02, swing=0.3))
