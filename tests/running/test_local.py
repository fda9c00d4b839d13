import multiprocessing
import os
import signal
import threading
import time
import tracemalloc
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from running.jobs import (
    Function,
    Locked,
    Logged,
    Squares,
    assert_complete,
    blas_job,
    blas_threads,
    failing_from,
    wait_until,
)
from running.scripts import is_running, output_of, script
from threadpoolctl import threadpool_limits

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.running.cores import available_cores, cgroup_quotas
from cnptools.running.run import run

several_cores = pytest.mark.skipif(available_cores() < 2, reason="needs two cores")


@pytest.fixture(autouse=True)
def _nothing_is_left_behind():
    threads, children = (
        set(threading.enumerate()),
        set(multiprocessing.active_children()),
    )
    yield
    assert set(multiprocessing.active_children()) <= children
    wait_until(lambda: set(threading.enumerate()) <= threads)


@pytest.mark.parametrize("workers", [None, 1, 2, np.int64(500)])
@pytest.mark.parametrize("count", [0, 1, 2, 5003])
def test_each_item_runs_once_in_ranges_cut_at_edges(workers, count):
    job = Squares(block=8)
    assert_complete(run(job, count, workers=workers, identity=pytest.fail), count)
    assert job.items() == list(range(count))
    assert all(first % 8 == 0 for first, _ in job.calls)


def test_one_worker_is_the_calling_thread():
    threads = set()
    run(Squares(lambda *_: threads.add(threading.current_thread())), 100, workers=1)
    assert threads == {threading.current_thread()}


@several_cores
def test_threads_run_side_by_side():
    both = threading.Barrier(2, timeout=60)
    assert_complete(run(Squares(lambda *_: both.wait()), 2), 2)


def test_memory_beyond_the_results_is_bounded():
    job = Function(lambda items: np.zeros((len(items), 1000), np.int8))
    tracemalloc.start()
    try:
        rows = run(job, 150_000, workers=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - rows.arrays["value"].nbytes < 40e6


@pytest.mark.parametrize("workers", [1, 2])
def test_an_exception_surfaces(workers):
    with pytest.raises(ZeroDivisionError, match="no such toy"):
        run(Squares(failing_from(50)), 100, workers=workers)


def test_rows_that_would_broadcast_are_refused():
    with pytest.raises(InvalidValueError, match="one row for each item"):
        run(Function(lambda items: items[:1]), 100, workers=1)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"workers": 0}, InvalidValueError, "leave it out to use them all"),
        ({"workers": -1}, InvalidValueError, "leave it out to use them all"),
        ({"workers": 2.0}, InvalidTypeError, "not an integer"),
        ({"workers": True}, InvalidTypeError, "not an integer"),
        ({"executor": 4}, InvalidTypeError, "workers limits"),
        ({"executor": ThreadPoolExecutor}, InvalidTypeError, "Give an instance"),
        (
            {"executor": ThreadPoolExecutor(), "workers": 2},
            InvalidValueError,
            "Leave out",
        ),
        ({"progress": "yes"}, InvalidTypeError, "True or False"),
        ({"checkpoint": True}, InvalidTypeError, "name of a file"),
        ({"checkpoint": ""}, InvalidValueError, "name of a file"),
        ({"count": -1}, InvalidValueError, "number of toys"),
        ({"count": 1e3}, InvalidTypeError, "Give an integer"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, error, words):
    job = Squares()
    with pytest.raises(error, match=words):
        run(job, **{"count": 10, **arguments})
    assert not job.calls


@pytest.mark.parametrize(
    ("membership", "files", "quotas"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, [3]),
        (
            "3:cpuset:/\n2:cpu,cpuacct:/outside/the/container",
            {"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"},
            [1],
        ),
        (
            "1:cpu:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            [],
        ),
    ],
)
def test_quotas_of_control_groups(tmp_path, membership, files, quotas):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {**files, "proc/self/cgroup": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_quotas(tmp_path)) == quotas


@pytest.mark.parametrize("workers", [1, 2])
def test_blas_is_limited_and_restored(workers):
    with threadpool_limits(2):
        assert set(run(blas_job(), 10, workers=workers).arrays["value"]) == {1}
        assert blas_threads() == 2


def test_blas_stays_limited_until_the_last_of_overlapping_runs_ends():
    first_began, second_began = threading.Event(), threading.Event()

    def early(items):
        first_began.set()
        second_began.wait(60)
        return items

    def late(items):
        second_began.set()
        first.result()
        return np.array([blas_threads()])

    with threadpool_limits(2), ThreadPoolExecutor(1) as executor:
        first = executor.submit(run, Function(early), 1)
        first_began.wait(60)
        assert run(Function(late), 1).arrays["value"] == [1]
        assert blas_threads() == 2


def test_a_short_run_imports_little_and_limits_a_blas_that_the_job_loads(tmp_path):
    code = """
        run(Squares(), 100)
        print({"loky", "dask", "distributed", "cloudpickle", "rich"} & set(sys.modules))
        def load(items):
            import scipy.linalg
            return np.array([blas_threads()])
        print(run(Function(load), 1).arrays["value"])
    """
    assert output_of(tmp_path, code) == ("set()\n[1]\n", "")


@several_cores
def test_a_job_under_a_lock_moves_to_processes_from_an_unguarded_script(tmp_path):
    code = """
        job = Logged("log", lambda *span, locked=Locked(): locked(*span))
        job.ballast = bytes(10**6)
        assert_complete(run(job, 20_000, workers=2), 20_000)
        print(len(job.items()))
    """
    out, err = output_of(tmp_path, code)
    assert int(out) < 20_000
    assert not err
    loaded = Logged(tmp_path / "log").processes("loaded")
    assert 1 <= len(loaded) == len(set(loaded)) <= 2
    assert not any(map(is_running, loaded))


@several_cores
def test_a_job_that_cannot_be_pickled_stays_in_this_process():
    tried = threading.Event()

    class Unpicklable(Squares):
        def __reduce__(self):
            tried.set()
            raise TypeError("no")

    assert_complete(run(Unpicklable(Locked(tried.is_set)), 20_000, workers=2), 20_000)
    assert tried.is_set()


@several_cores
def test_a_job_that_differs_in_another_process_stays_in_this_one(tmp_path):
    mark, home = tmp_path / "mark", os.getpid()
    locked = Locked(lambda: mark.exists() and not multiprocessing.active_children())

    def process_ids(items):
        if os.getpid() != home:
            mark.touch()
        locked(0, len(items))
        return np.full(len(items), os.getpid())

    assert set(run(Function(process_ids), 20_000, workers=2).arrays["value"]) == {home}
    assert mark.exists()


@several_cores
def test_a_run_may_end_while_processes_still_load_a_large_job(tmp_path):
    mark = tmp_path / "loading"

    def hang():
        mark.touch()
        time.sleep(600)

    class SlowToLoad:
        def __reduce__(self):
            return hang, ()

    job = Squares(Locked(mark.exists))
    job.ballast = (SlowToLoad(), bytes(10**7))
    assert_complete(run(job, 20_000, workers=2), 20_000)


@several_cores
def test_a_daemon_process_carries_on_with_threads(tmp_path):
    code = """
        import multiprocessing
        multiprocessing.current_process().daemon = True
        job = Squares(Locked(lambda: "loky" in sys.modules))
        assert_complete(run(job, 20_000, workers=2), 20_000)
        print("loky" in sys.modules, len(job.items()))
    """
    assert output_of(tmp_path, code) == ("True 20000\n", "")


@several_cores
def test_a_process_that_dies_surfaces():
    locked = Locked()

    def die(first, stop):
        if os.getpid() != locked.home and first > 10:
            os._exit(1)
        locked(first, stop)

    with pytest.raises(BrokenExecutor, match="A worker died"):
        run(Squares(die), 20_000, workers=2)


@several_cores
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_processes_end_with_their_run(tmp_path, name):
    code = """
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        locked = Locked()
        def hang(first, stop):
            if os.getpid() != locked.home and first > 10:
                os.write(1, b"hanging\\n")
                time.sleep(600)
            locked(first, stop)
        run(Logged("log", hang), 20_000, workers=2)
    """
    with script(tmp_path, code) as child:
        assert child.stdout.readline() == "hanging\n"
        child.send_signal(getattr(signal, name))
        err = child.communicate(timeout=60)[1]
    assert ("KeyboardInterrupt" in err) == (name == "SIGINT")
    loaded = Logged(tmp_path / "log").processes("loaded")
    wait_until(lambda: not any(map(is_running, loaded)))
