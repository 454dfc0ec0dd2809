import itertools
import multiprocessing
import operator
import os
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from line_studies import assert_same, chain_study, load_study
from worker_tasks import Parcel, fatal_at_five, signed, signed_within

import pfdf
from pfdf import _parallel
from pfdf._parallel import dask_client, ordered_map


def assert_one_parcel_for_each_worker(executor):
    tasks = [(k, "a tuple") for k in range(30)]
    answers, workers, marks = zip(*ordered_map(signed, Parcel(), tasks, executor=executor), strict=True)
    assert list(answers) == tasks and os.getpid() not in workers
    assert len(set(marks)) == len(set(workers))
    lasting = _parallel.Parcel(Parcel())
    runs = [list(ordered_map(signed_within, lasting, range(8), executor=executor, parcels=[lasting])) for _ in range(4)]
    _, workers, marks = zip(*itertools.chain(*runs), strict=True)
    assert len(set(marks)) == len(set(workers)) and None not in marks


def assert_analyses_give_the_local_answer(executor):
    assert_same(*(pfdf.simulate(chain_study(), years=0.1, rng=1, executor=one) for one in (executor, None)))
    assert_same(*(pfdf.solve(chain_study(), executor=one) for one in (executor, None)))
    overloaded = load_study({"values": [0.5, 1.5], "rates_per_h": [[0, 0.001], [0.2, 0]]}, rating_mva=100)
    far, near = (pfdf.cascade(overloaded, years=3, rng=1, executor=one) for one in (executor, None))
    assert far.annual.equals(near.annual) and near.cascade_mwh > 0


def test_answers_come_in_order_and_tasks_are_taken_as_needed():
    tasks = itertools.count()
    assert list(itertools.islice(ordered_map(operator.mul, 2, tasks, threads=3), 50)) == list(range(0, 100, 2))
    assert next(tasks) < 60


def test_an_error_in_a_task_reaches_the_caller():
    with ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError):
        list(ordered_map(lambda a, b: a / b, 1, [1, 0], executor=pool))


def test_a_new_worker_is_sent_the_parcel_and_the_others_are_not():
    class Replaced(Executor):
        _max_workers = 1

        def submit(self, function, run, parcel, task):
            carried.append(parcel is not None)
            if len(carried) == 10:
                _parallel._unpacked.clear()
            future = Future()
            try:
                future.set_result(function(run, parcel, task))
            except Exception as error:
                future.set_exception(error)
            return future

    carried = []
    assert list(ordered_map(operator.add, 1, range(30), executor=Replaced())) == list(range(1, 31))
    assert 2 <= sum(carried) <= 3


def test_spawned_processes_give_the_local_answer_even_if_one_is_killed():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_one_parcel_for_each_worker(pool)
        assert_analyses_give_the_local_answer(pool)
        with pytest.raises(pfdf.PfdfError, match="cannot be sent to other processes"):
            list(ordered_map(signed, lambda: 0, [1], executor=pool))
        with pytest.warns(pfdf.PfdfWarning, match="the executor broke"):
            assert list(ordered_map(fatal_at_five, Parcel(), range(20), executor=pool)) == list(range(20))


def test_a_pool_reads_its_parcels_from_files_that_are_then_deleted(tmp_path, monkeypatch):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
        lasting = _parallel.Parcel(Parcel())
        for _ in range(2):
            for _ in ordered_map(signed_within, lasting, range(9), executor=pool, parcels=[lasting]):
                assert len(list(tmp_path.glob("pfdf-*"))) == 2
            assert len(list(tmp_path.glob("pfdf-*"))) == 1
        del lasting
        assert not list(tmp_path.glob("pfdf-*"))
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
        assert_one_parcel_for_each_worker(pool)


def test_a_worker_of_another_version_is_refused():
    with pytest.raises(pfdf.PfdfError, match=r"was started with 0\.0"):
        _parallel._work_in_process(("0.0", "run"), b"", 1)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def cluster(tmp_path):
    """Yield a client, and the processes of a scheduler and of its two workers, all on loopback."""
    pytest.importorskip("distributed")
    folders = os.pathsep.join([str(Path(__file__).parent), str(Path(pfdf.__file__).parents[1])])
    port, environment = free_port(), os.environ | {"PYTHONPATH": folders}
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:

        def start(program, *options):
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *local, *options]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, env=environment))
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", str(port))
        workers = [start("worker", address, "--no-nanny", "--nthreads", "1", "--name", name) for name in "ab"]
        client = stack.enter_context(dask_client(address, timeout_s=120))
        client.wait_for_workers(2, timeout=120)
        yield client, scheduler, workers


def wait_until_busy(client, name, run):
    address = next(key for key, worker in client.scheduler_info()["workers"].items() if worker["name"] == name)
    while not any("study" not in key for key in client.processing()[address]):
        assert not run.done(), run.result()
        time.sleep(0.005)


def test_a_dask_cluster_gives_the_local_answer_when_a_worker_is_killed(cluster):
    client, scheduler, workers = cluster
    assert_one_parcel_for_each_worker(client)
    assert_analyses_give_the_local_answer(client)
    with ThreadPoolExecutor(1) as background:
        run = background.submit(pfdf.simulate, chain_study(), years=2, rng=1, executor=client)
        wait_until_busy(client, "a", run)
        workers[0].kill()
        assert not run.done()
        assert_same(run.result(timeout=120), pfdf.simulate(chain_study(), years=2, rng=1))
        assert len(client.nthreads()) == 1

        run = background.submit(pfdf.simulate, chain_study(), years=1e4, rng=1, executor=client)
        wait_until_busy(client, "b", run)
        scheduler.kill()
        with pytest.raises(pfdf.PfdfError, match="scheduler was lost"):
            run.result(timeout=120)


def test_an_unreachable_scheduler_is_named():
    pytest.importorskip("distributed")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(pfdf.PfdfError, match=f"answered at {address}"), dask_client(address, timeout_s=0.2):
            pass
    with pytest.raises(pfdf.PfdfError, match="not a usable scheduler address"), dask_client("tcp://127.0.0.1:port"):
        pass


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(pfdf.PfdfError, match=r"pfdf\[dask\]"), dask_client("tcp://127.0.0.1:8786"):
        pass
