"""Run independent tasks on threads or on the user's executor, and return their answers in order."""

import os
import pickle
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import chain, islice
from numbers import Integral
from typing import Any, TypeVar

from pfdf import __version__
from pfdf.errors import PfdfError, PfdfWarning

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Answer = TypeVar("Answer")

_TASKS_PER_WORKER = 2
_RUNS_KEPT_BY_A_WORKER = 2


def thread_count(threads: int | None) -> int:
    """Return the threads to use: those asked for, or one for each core that this process may run on."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not isinstance(threads, Integral) or threads < 1:
        raise PfdfError(f"threads must be a whole number from 1, not {threads!r}")
    return int(threads)


def worker_count(threads: int | None, executor: Any) -> int:
    """Return how many tasks can run at once: on the executor if there is one, and otherwise on the threads."""
    if executor is None:
        return thread_count(threads)
    if _workers_of(executor) is _Cluster:
        return max(sum(executor.nthreads().values()), 1) if executor.status == "running" else 1
    return getattr(executor, "_max_workers", None) or thread_count(None)


def ordered_map(
    work: Callable[[Shared, Task], Answer],
    shared: Shared,
    tasks: Iterable[Task],
    *,
    threads: int | None = None,
    executor: Any = None,
) -> Generator[Answer, None, None]:
    """Yield ``work(shared, task)`` for each task, in order, with only a few answers in memory at a time.

    ``executor`` is a `concurrent.futures.Executor` or a Dask client. With one, ``work`` must be a module-level
    function, and ``shared`` and the tasks must pickle. Each worker process unpickles ``shared`` once.
    """
    count, waiting = thread_count(threads), iter(tasks)
    if executor is None and count == 1:
        yield from (work(shared, task) for task in waiting)
    elif executor is None:
        pool = ThreadPoolExecutor(count)
        try:
            yield from _in_order(_Threads(pool, work, shared), waiting, deque())
        finally:
            pool.shutdown(wait=False)  # Ctrl-C does not wait for the tasks under way.
    else:
        unfinished: deque[Task] = deque()
        try:
            yield from _in_order(_workers_of(executor)(executor, work, shared), waiting, unfinished)
        except BrokenExecutor as cause:
            message = f"the executor broke, so the rest of the run is done in this process: {cause}"
            warnings.warn(message, PfdfWarning, stacklevel=2)
            yield from ordered_map(work, shared, chain(unfinished, waiting), threads=threads)


def in_background(work: Callable[[], Answer]) -> "Future[Answer]":
    """Start some short work on a thread of its own, which ends with it."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future


def _in_order(workers: "_Threads", waiting: Iterator[Task], unfinished: deque[Task]) -> Iterator[Any]:
    futures: deque[Any] = deque()
    try:
        while True:
            for task in islice(waiting, max(_TASKS_PER_WORKER * workers.count() - len(futures), 0)):
                unfinished.append(task)
                futures.append(workers.submit(task))
            if not futures:
                return
            answer = workers.answer(futures[0], unfinished[0])
            futures.popleft()
            unfinished.popleft()
            yield answer
    finally:
        for future in futures:
            future.cancel()


class _Threads:
    """Workers that share this process's memory."""

    def __init__(self, executor: Any, work: Callable[..., Any], shared: Any) -> None:
        self.executor, self.work, self.shared = executor, work, shared

    def count(self) -> int:
        return getattr(self.executor, "_max_workers", None) or thread_count(None)

    def submit(self, task: Any) -> Any:
        return self.executor.submit(self.work, self.shared, task)

    def answer(self, future: Any, task: Any) -> Any:
        return future.result()


class _Processes(_Threads):
    """Workers that cannot be addressed one by one: the first tasks carry the parcel, and so does any that needed it."""

    def __init__(self, executor: Any, work: Callable[..., Any], shared: Any) -> None:
        super().__init__(executor, work, shared)
        self.run, self.parcel = _pack(work, shared)
        self.to_send = self.count()

    def submit(self, task: Any) -> Any:
        self.to_send -= 1
        return self.executor.submit(_work_in_process, self.run, self.parcel if self.to_send >= 0 else None, task)

    def answer(self, future: Any, task: Any) -> Any:
        try:
            return future.result()
        except _ParcelMissing:
            return self.executor.submit(_work_in_process, self.run, self.parcel, task).result()


class _Cluster(_Threads):
    """Dask workers. The parcel is a task's result, so the scheduler can restore it if every copy is lost."""

    def __init__(self, executor: Any, work: Callable[..., Any], shared: Any) -> None:
        super().__init__(executor, work, shared)
        self.run, parcel = _pack(work, shared)
        self.sent = 0
        if executor.status != "running":
            raise PfdfError(f"executor: the Dask client is {executor.status}")
        if not executor.nthreads():
            warnings.warn("the Dask scheduler has no workers; waiting for one to join", PfdfWarning, stacklevel=2)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self.parcel = executor.submit(bytes, parcel, key=f"pfdf-study-{self.run[1]}")

    def count(self) -> int:
        with self._failures():
            return sum(self.executor.nthreads().values()) + 1

    def submit(self, task: Any) -> Any:
        self.sent += 1
        key = f"pfdf-{self.run[1]}-{self.sent}"
        # Wrapped, because Dask would look inside a tuple or a list for tasks of its own.
        return self.executor.submit(
            _work_on_cluster, self.run, self.parcel, pickle.dumps(task), key=key, priority=-self.sent
        )

    def answer(self, future: Any, task: Any) -> Any:
        with self._failures():
            return future.result()

    @contextmanager
    def _failures(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker as cause:
            raise PfdfError(f"one task killed several Dask workers, which may be short of memory: {cause}") from None
        except (CancelledError, CommClosedError) as cause:
            raise PfdfError(f"the Dask scheduler was lost, or cancelled the run: {cause}") from None


def _workers_of(executor: Any) -> type[_Threads]:
    if not callable(getattr(executor, "submit", None)):
        raise PfdfError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}")
    if hasattr(executor, "scheduler_info"):
        return _Cluster
    return _Threads if type(executor) is ThreadPoolExecutor else _Processes


def _pack(work: Callable[..., Any], shared: Any) -> tuple[tuple[str, str], bytes]:
    """Return the name of a new run, and all that its tasks have in common."""
    try:
        return (__version__, uuid.uuid4().hex), pickle.dumps((work, shared), pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, AttributeError, TypeError) as cause:
        raise PfdfError(f"the study cannot be sent to other processes: {cause}") from None


class _ParcelMissing(Exception):
    """A worker was given a task of a run whose parcel it does not hold."""


_unpacked: dict[str, tuple[Callable[..., Any], Any]] = {}
_unpacking = threading.Lock()


def _unpack(run: tuple[str, str], parcel: bytes | None) -> tuple[Callable[..., Any], Any]:
    version, name = run
    if version != __version__:
        raise PfdfError(f"a worker has pfdf {__version__}, and the run was started with {version}")
    with _unpacking:
        if name not in _unpacked:
            if parcel is None:
                raise _ParcelMissing
            _unpacked[name] = pickle.loads(parcel)
            for old in list(_unpacked)[:-_RUNS_KEPT_BY_A_WORKER]:
                del _unpacked[old]
        return _unpacked[name]


def _work_in_process(run: tuple[str, str], parcel: bytes | None, task: Any) -> Any:
    work, shared = _unpack(run, parcel)
    with one_blas_thread():
        return work(shared, task)


def _work_on_cluster(run: tuple[str, str], parcel: bytes, task: bytes) -> Any:
    return _work_in_process(run, parcel, pickle.loads(task))


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_limits: list[Any] = []
_limiting = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread, so that it neither competes with the tasks nor changes their round-off."""
    # The limit holds for the whole process: the first thread in sets it, and the last one out lifts it.
    with _limiting:
        _limits.append(_limits[0] if _limits else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _limiting:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


@contextmanager
def dask_client(address: str, *, timeout_s: float = 10.0) -> Iterator[Any]:
    """Connect to the Dask scheduler at an address such as ``tcp://host:8786``, and yield a client."""
    try:
        from distributed import Client
    except ImportError:
        raise PfdfError('a cluster needs Dask: pip install "pfdf[dask]"') from None
    if not address.strip():
        raise PfdfError("the Dask scheduler's address is empty; write it like tcp://host:8786")
    try:
        client = Client(address, timeout=timeout_s, set_as_default=False)
    except OSError:
        raise PfdfError(f"no Dask scheduler answered at {address} within {timeout_s:g} s") from None
    except (ValueError, TypeError, RuntimeError) as cause:
        raise PfdfError(f'"{address}" is not a usable scheduler address, like tcp://host:8786: {cause}') from None
    with client:
        yield client
