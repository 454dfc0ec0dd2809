"""Run independent tasks on threads or on the user's executor, and return their answers in order."""

import os
import pickle
import tempfile
import threading
import uuid
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain, islice
from numbers import Integral
from pathlib import Path
from typing import Any, Generic, TypeVar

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


class Parcel(Generic[Shared]):
    """Something that goes to each worker process once, though several runs share it. It must not change after that.

    It pickles as its name alone. ``sent`` is the form in which it travels, and so it serves one executor only.
    """

    def __init__(self, contents: Shared) -> None:
        self.contents, self.name = contents, uuid.uuid4().hex
        self.sent: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _held_parcel, (self.name,)


def ordered_map(
    work: Callable[[Shared, Task], Answer],
    shared: Shared,
    tasks: Iterable[Task],
    *,
    threads: int | None = None,
    executor: Any = None,
    parcels: Sequence[Parcel[Any]] = (),
) -> Generator[Answer, None, None]:
    """Yield ``work(shared, task)`` for each task, in order, with only a few answers in memory at a time.

    ``executor`` is a `concurrent.futures.Executor` or a Dask client. With one, ``work`` must be a module-level
    function, and ``shared`` and the tasks must pickle. Each worker process unpickles ``shared`` once.
    ``parcels`` must list each `Parcel` within ``shared``.
    """
    count, waiting = thread_count(threads), iter(tasks)
    if executor is None and count == 1:
        yield from (work(shared, task) for task in waiting)
    elif executor is None:
        pool = ThreadPoolExecutor(count)
        try:
            yield from _in_order(_Threads(pool, work, shared, parcels), waiting, deque())
        finally:
            pool.shutdown(wait=False)  # Ctrl-C does not wait for the tasks under way.
    else:
        unfinished: deque[Task] = deque()
        try:
            yield from _in_order(_workers_of(executor)(executor, work, shared, parcels), waiting, unfinished)
        except BrokenExecutor as cause:
            message = f"the executor broke, so the rest of the run is done in this process: {cause}"
            warnings.warn(message, PfdfWarning, stacklevel=2)
            yield from ordered_map(work, shared, chain(unfinished, waiting), threads=threads)


def in_background(work: Callable[[], Answer], executor: Any = None) -> "Future[Answer]":
    """Start some short work on a thread of its own, which ends with it. It may use an ``executor``."""
    if isinstance(executor, ProcessPoolExecutor):
        # A pool forks at its first task, which is not safe once another thread may hold a lock.
        with suppress(BrokenExecutor):
            executor.submit(int)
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

    def __init__(self, executor: Any, work: Callable[..., Any], shared: Any, parcels: Sequence[Parcel[Any]]) -> None:
        self.executor, self.work, self.shared = executor, work, shared

    def count(self) -> int:
        return getattr(self.executor, "_max_workers", None) or thread_count(None)

    def submit(self, task: Any) -> Any:
        return self.executor.submit(self.work, self.shared, task)

    def answer(self, future: Any, task: Any) -> Any:
        return future.result()


class _Processes(_Threads):
    """Workers that cannot be addressed one by one.

    Those of a `ProcessPoolExecutor` are on this machine, and read each parcel from a file. For others, the first tasks
    carry the parcels, and so does any that needed them.
    """

    def __init__(self, executor: Any, work: Callable[..., Any], shared: Any, parcels: Sequence[Parcel[Any]]) -> None:
        super().__init__(executor, work, shared, parcels)
        self.parcels, self.submitted = [*parcels, Parcel((work, shared))], 0
        for parcel in self.parcels:
            if parcel.sent is None:
                parcel.sent = self.send(parcel)
        self.run = (__version__, *(parcel.name for parcel in self.parcels))
        self.sent = [parcel.sent for parcel in self.parcels]

    def send(self, parcel: Parcel[Any]) -> Any:
        packed = _pack(parcel)
        if isinstance(self.executor, ProcessPoolExecutor):
            with suppress(OSError), tempfile.NamedTemporaryFile(prefix="pfdf-", delete=False) as file:
                weakref.finalize(parcel, _remove, file.name)
                file.write(packed)
                file.flush()
                return Path(file.name)
        return packed

    def submit(self, task: Any) -> Any:
        self.submitted += 1
        carry = self.submitted <= self.count() or all(isinstance(one, Path) for one in self.sent)
        return self.executor.submit(_work_in_process, self.run, self.sent if carry else None, task)

    def answer(self, future: Any, task: Any) -> Any:
        try:
            return future.result()
        except _ParcelMissing:
            return self.executor.submit(_work_in_process, self.run, self.sent, task).result()


class _Cluster(_Processes):
    """Dask workers. A parcel is a task's result, so the scheduler can restore it if every copy is lost."""

    def send(self, parcel: Parcel[Any]) -> Any:
        packed = _pack(parcel)
        if self.executor.status != "running":
            raise PfdfError(f"executor: the Dask client is {self.executor.status}")
        if parcel is self.parcels[-1] and not self.executor.nthreads():
            warnings.warn("the Dask scheduler has no workers; waiting for one to join", PfdfWarning, stacklevel=3)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.executor.submit(bytes, packed, key=f"pfdf-study-{parcel.name}")

    def count(self) -> int:
        with self._failures():
            return sum(self.executor.nthreads().values()) + 1

    def submit(self, task: Any) -> Any:
        self.submitted += 1
        key = f"pfdf-{self.run[-1]}-{self.submitted}"
        # Wrapped, because Dask would look inside a tuple or a list for tasks of its own.
        return self.executor.submit(
            _work_on_cluster, self.run, self.sent, pickle.dumps(task), key=key, priority=-self.submitted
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


def _pack(parcel: Parcel[Any]) -> bytes:
    try:
        return pickle.dumps(parcel.contents, pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, AttributeError, TypeError) as cause:
        raise PfdfError(f"the study cannot be sent to other processes: {cause}") from None


def _remove(path: str) -> None:
    with suppress(OSError):
        Path(path).unlink()


class _ParcelMissing(Exception):
    """A worker was given a task of a run whose parcels it does not hold."""


# A worker keeps its last few runs, and each parcel for as long as one of those has it.
_unpacked: dict[str, tuple[Callable[..., Any], Any]] = {}
_held = weakref.WeakValueDictionary[str, Parcel[Any]]()
_unpacking = threading.Lock()


def _held_parcel(name: str) -> Parcel[Any]:
    return _held[name]


def _open(name: str, sent: bytes | Path) -> Parcel[Any]:
    parcel = _held.get(name) or Parcel(pickle.loads(sent.read_bytes() if isinstance(sent, Path) else sent))
    return _held.setdefault(name, parcel)


def _unpack(run: tuple[str, ...], sent: list[bytes | Path] | None) -> tuple[Callable[..., Any], Any]:
    """Return a run's work and what its tasks share. A run is a version and the names of its parcels, its own last."""
    version, *names = run
    if version != __version__:
        raise PfdfError(f"a worker has pfdf {__version__}, and the run was started with {version}")
    with _unpacking:
        if names[-1] not in _unpacked:
            if sent is None:
                raise _ParcelMissing
            _unpacked[names[-1]] = list(map(_open, names, sent))[-1].contents
            for old in list(_unpacked)[:-_RUNS_KEPT_BY_A_WORKER]:
                del _unpacked[old]
        return _unpacked[names[-1]]


def _work_in_process(run: tuple[str, ...], sent: list[bytes | Path] | None, task: Any) -> Any:
    work, shared = _unpack(run, sent)
    with one_blas_thread():
        return work(shared, task)


def _work_on_cluster(run: tuple[str, ...], sent: list[bytes | Path], task: bytes) -> Any:
    return _work_in_process(run, sent, pickle.loads(task))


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
