import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import loky
import pytest
from clusters import dask_client
from running.jobs import (
    Logged,
    Squares,
    assert_complete,
    blas_job,
    blas_threads,
    failing_from,
    wait_until,
)
from threadpoolctl import threadpool_limits

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.running.run import run

SPAWN = multiprocessing.get_context("spawn")


class Foreign(Executor):
    """Says nothing of its workers. It counts the tasks, and those that carry a job."""

    def __init__(self, inner):
        self.inner = inner
        self.futures = []
        self.jobs_sent = 0

    def submit(self, function, /, *arguments):
        self.jobs_sent += any(isinstance(argument, bytes) for argument in arguments)
        self.futures.append(self.inner.submit(function, *arguments))
        return self.futures[-1]


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield executor


@pytest.fixture(scope="module")
def spawned():
    with ProcessPoolExecutor(2, SPAWN) as executor:
        yield executor


@pytest.fixture(scope="module")
def loky_pool():
    with loky.ProcessPoolExecutor(2) as executor:
        yield executor


@pytest.fixture
def foreign(spawned):
    return Foreign(spawned)


@pytest.fixture(scope="module")
def client():
    with dask_client() as client:
        yield client


@pytest.fixture(params=["threads", "spawned", "loky_pool", "foreign", "client"])
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["spawned", "client"])
def remote(request):
    return request.getfixturevalue(request.param)


def meeting(folder, parties):
    """Holds each thread's first task until that many threads have one."""
    folder.mkdir()

    def before(first, stop):
        (folder / f"{os.getpid()}-{threading.get_ident()}").touch()
        wait_until(lambda: len(list(folder.iterdir())) >= parties)

    return before


def test_every_executor_gives_the_serial_result_and_stays_open(executor):
    assert_complete(
        run(Squares(lambda *_: None, block=8), 5003, executor=executor), 5003
    )
    assert executor.submit(abs, -1).result() == 1


def test_blas_is_limited_on_every_executor(executor):
    with threadpool_limits(2):
        assert set(run(blas_job(), 10, executor=executor).arrays["value"]) == {1}
        assert blas_threads() == 2


def test_an_exception_surfaces_and_finished_work_is_kept(executor, tmp_path):
    options = {"checkpoint": tmp_path / "file"}
    with pytest.raises(
        ZeroDivisionError, match=r"(?s)no such toy.*Run again to resume"
    ):
        run(Squares(failing_from(99_999)), 100_000, executor=executor, **options)
    job = Squares()
    assert_complete(run(job, 100_000, **options), 100_000)
    assert len(job.items()) < 100_000


def test_an_exception_that_cannot_be_unpickled_still_surfaces(remote):
    class Awkward(Exception):
        def __init__(self, one, other):
            super().__init__(f"{one} {other}")

    def fail(first, stop):
        raise Awkward("bad", "toy")

    with pytest.raises(RuntimeError, match="Awkward: bad toy") as caught:
        run(Squares(fail), 10, executor=remote)
    assert "in fail" in str(caught.value.__cause__)


def test_a_job_that_cannot_be_pickled_is_refused(remote, threads):
    job = Squares()
    job.lock = threading.Lock()
    with pytest.raises(
        InvalidValueError, match=r"cannot be pickled.*leave out executor"
    ):
        run(job, 10, executor=remote)
    assert_complete(run(job, 10, executor=threads), 10)


def test_a_job_that_a_worker_cannot_load_is_explained(remote):
    class Absent:
        def __reduce__(self):
            return __import__, ("a_module_of_the_user",)

    with pytest.raises(InvalidValueError, match=r"a_module_of_the_user.*same Python"):
        run(Squares(Absent()), 10, executor=remote)


def test_each_worker_loads_the_job_once(remote, tmp_path):
    job = Logged(tmp_path / "log", meeting(tmp_path / "meeting", 2))
    assert_complete(run(job, 5000, executor=remote), 5000)
    loaded = job.processes("loaded")
    assert len(loaded) == len(set(loaded)) == 2


def test_the_job_does_not_travel_with_each_task(tmp_path):
    with ProcessPoolExecutor(1, SPAWN) as inner:
        foreign, job = Foreign(inner), Logged(tmp_path / "log")
        run(job, 5000, executor=foreign)
        wait_until(lambda: job.processes("dropped"))
    assert len(foreign.futures) > 8
    assert foreign.jobs_sent == 1


def test_workers_of_unknown_number_are_all_used(tmp_path):
    threads = set()

    def note_thread(*_):
        (tmp_path / str(threading.get_ident())).touch()
        threads.update(tmp_path.iterdir())
        if len(threads) < 12:
            time.sleep(0.05)

    with ThreadPoolExecutor(12) as inner:
        run(Squares(note_thread), 100_000, executor=Foreign(inner))
    assert len(list(tmp_path.iterdir())) > 4


def test_a_broken_pool_surfaces_and_finished_work_is_kept(tmp_path):
    dying = Squares(lambda first, stop: stop == 1000 and os._exit(1))
    with (
        ProcessPoolExecutor(1, SPAWN) as executor,
        pytest.raises(
            BrokenExecutor, match=r"(?s)A worker died.*of 1,000 toys are kept"
        ),
    ):
        run(dying, 1000, executor=executor, checkpoint=tmp_path / "file")
    assert_complete(run(Squares(), 1000, checkpoint=tmp_path / "file"), 1000)


def test_an_executor_that_is_shut_down_is_explained():
    with ThreadPoolExecutor(1) as executor:
        job = Squares(lambda *_: executor.shutdown(wait=False, cancel_futures=True))
        with pytest.raises((CancelledError, InvalidValueError), match="eep it open"):
            run(job, 10, executor=executor)
    with pytest.raises(InvalidValueError, match="has been shut down"):
        run(Squares(), 10, executor=executor)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_cancels_what_is_pending_without_waiting_for_a_slow_item():
    stopped = threading.Event()

    def interrupt(first, stop):
        time.sleep(0.1)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert stopped.wait(60)

    job = Squares(interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with ThreadPoolExecutor(1) as executor:
        try:
            with pytest.raises(KeyboardInterrupt):
                run(job, 1000, executor=executor)
        finally:
            stopped.set()
            signal.signal(signal.SIGINT, previous)
    assert job.calls == [(0, 1)]


def test_dask_takes_a_large_job_and_releases_it(client, tmp_path):
    job = Logged(tmp_path / "log")
    job.ballast = bytes(12 * 10**6)
    assert_complete(run(job, 100, executor=client), 100)
    wait_until(
        lambda: sorted(job.processes("dropped")) == sorted(job.processes("loaded"))
    )
    wait_until(lambda: not client.cluster.scheduler.tasks)


def test_dask_forgets_a_release_that_finishes_at_once(client, monkeypatch):
    submit = client.submit

    def slow_to_return(function, *arguments, **options):
        future = submit(function, *arguments, **options)
        wait_until(future.done)
        return future

    monkeypatch.setattr(client, "submit", slow_to_return)
    assert_complete(run(Squares(), 1, executor=client), 1)
    wait_until(lambda: not client.cluster.scheduler.tasks)


def test_a_dask_cluster_or_a_closed_client_is_explained(client):
    with pytest.raises(InvalidTypeError, match=r"Client\(cluster\)"):
        run(Squares(), 10, executor=client.cluster)
    with type(client)(client.cluster, set_as_default=False) as closed:
        pass
    with pytest.raises(InvalidValueError, match="client is closed"):
        run(Squares(), 10, executor=closed)


def test_a_dask_worker_killed_midway_changes_nothing(client, tmp_path):
    mark = tmp_path / "killed"

    def die_once(first, stop):
        if first <= 2500 < stop and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    assert_complete(run(Squares(die_once), 5000, executor=client), 5000)
    assert mark.exists()
    client.wait_for_workers(2)


def test_a_task_that_dask_gives_up_on_is_tried_again_but_not_for_ever(
    client, monkeypatch
):
    from distributed import KilledWorker

    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    with pytest.raises(KilledWorker, match="A worker died"):
        run(Squares(lambda *_: os._exit(1)), 1, executor=client)
    events = client.get_events("all")
    assert sum(event.get("action") == "remove-worker" for _, event in events) >= 3
    client.wait_for_workers(2)


def test_dask_workers_may_arrive_late_and_have_several_threads(tmp_path):
    job = Logged(tmp_path / "log")
    with (
        dask_client(workers=0, threads=2) as client,
        ThreadPoolExecutor(1) as background,
    ):
        running = background.submit(run, job, 5000, executor=client)
        wait_until(lambda: client.cluster.scheduler.tasks)
        client.cluster.scale(1)
        assert_complete(running.result(60), 5000)
    assert len(job.processes("loaded")) == 1
