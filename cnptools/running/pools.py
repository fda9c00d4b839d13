"""The places where tasks run: this thread, other threads, or any executor's processes."""

import secrets
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cnptools.errors import InvalidValueError
from cnptools.running.job import Job, Piece
from cnptools.running.worker import Failure, Reply, perform, pickled, release, serve

LOCAL_TASK_SECONDS = 0.2
REMOTE_TASK_SECONDS = 2.0
# How long a run that stops early waits for the tasks that have already begun.
_GRACE_SECONDS = 0.5
# An executor that starts a process for each task would seem to have ever more workers.
_MOST_DISCOVERED_SLOTS = 4096


class Pool(ABC):
    """Runs ranges of one job. Only the thread that called `run` uses it."""

    task_seconds = LOCAL_TASK_SECONDS
    # How many tasks can run at once, as far as is known now.
    slots = 1

    @property
    @abstractmethod
    def pending(self) -> int:
        """How many tasks have been submitted and not collected."""

    def has_room(self) -> bool:
        # With a second task waiting, a worker does not idle while its result travels.
        return self.pending < 2 * self.slots

    @abstractmethod
    def submit(self, first: int, stop: int) -> None:
        """Queue a range."""

    @abstractmethod
    def collect(self, timeout: float) -> Iterator[Piece]:
        """Wait for tasks to finish, and yield them. A failed one raises its exception."""

    def abandon(self) -> list[Piece]:
        """Cancel what is pending, and return what has finished all the same."""
        return []

    def close(self) -> None:  # noqa: B027
        """Release what the pool itself acquired."""


class InlinePool(Pool):
    """Runs each task in the calling thread."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._ranges: list[tuple[int, int]] = []

    @property
    def pending(self) -> int:
        return len(self._ranges)

    def has_room(self) -> bool:
        return not self._ranges

    def submit(self, first: int, stop: int) -> None:
        self._ranges.append((first, stop))

    def collect(self, timeout: float) -> Iterator[Piece]:
        yield perform(self._job, *self._ranges.pop())


class ThreadPool(Pool):
    """Runs tasks on an executor that shares this process, so that nothing is pickled.

    `slots` grows if more threads than that take tasks.
    """

    def __init__(self, job: Job, executor: Executor, slots: int) -> None:
        self._job = job
        self._executor = executor
        self._futures: set[Future[Piece]] = set()
        self._threads_seen: set[int] = set()
        self.slots = slots

    @property
    def pending(self) -> int:
        return len(self._futures)

    def submit(self, first: int, stop: int) -> None:
        self._futures.add(_submit(self._executor, self._perform, first, stop))

    def _perform(self, first: int, stop: int) -> Piece:
        self._threads_seen.add(threading.get_ident())
        return perform(self._job, first, stop)

    def collect(self, timeout: float) -> Iterator[Piece]:
        self.slots = max(self.slots, len(self._threads_seen))
        for future in _finished(self._futures, timeout):
            self._futures.remove(future)
            yield _result(future)

    def abandon(self) -> list[Piece]:
        begun = [future for future in self._futures if not future.cancel()]
        finished, self._futures = wait(begun, _GRACE_SECONDS)
        return [future.result() for future in finished if _succeeded(future)]


@dataclass(frozen=True)
class _Task:
    first: int
    stop: int
    number: int


class ExecutorPool(Pool):
    """Runs tasks on an executor whose workers are other processes, here or elsewhere.

    `slots` grows if more workers than that answer.
    """

    def __init__(
        self, job: Job, executor: Executor, slots: int, task_seconds: float
    ) -> None:
        self._payload = self._packed(job)
        self._token = secrets.token_hex(16)
        self._executor = executor
        self._tasks: dict[Future[Reply], _Task] = {}
        self._submitted = 0
        # For each worker, the number of the task that brought it the job.
        self._job_sent_in: dict[str, int] = {}
        self._threads_seen: set[tuple[str, int]] = set()
        self._broken = False
        self.slots = slots
        self.task_seconds = task_seconds

    def _packed(self, job: Job) -> object:
        """What a worker receives as the bytes of the pickled job."""
        return pickled(job)

    @property
    def pending(self) -> int:
        return len(self._tasks)

    def submit(self, first: int, stop: int) -> None:
        self._send(first, stop)

    def collect(self, timeout: float) -> Iterator[Piece]:
        for future in _finished(set(self._tasks), timeout):
            task = self._tasks.pop(future)
            try:
                reply = _result(future)
            except BrokenExecutor:
                self._broken = True
                raise
            self._count(reply)
            if isinstance(reply.outcome, Failure):
                raise reply.outcome.exception()
            if reply.outcome is None:
                self._send_again(task, reply.worker)
            else:
                yield reply.outcome

    def abandon(self) -> list[Piece]:
        # A broken executor is failing its futures, and may trip over a cancelled one.
        begun = [
            future for future in self._tasks if self._broken or not future.cancel()
        ]
        self._tasks.clear()
        finished = wait(begun, _GRACE_SECONDS).done
        outcomes = [
            future.result().outcome for future in finished if _succeeded(future)
        ]
        return [outcome for outcome in outcomes if isinstance(outcome, Piece)]

    def close(self) -> None:
        # These may not reach every worker. The others drop the job when newer ones come.
        with suppress(RuntimeError):
            for _ in range(min(len(self._job_sent_in), self.slots)):
                self._executor.submit(release, self._token)

    def _send(self, first: int, stop: int, *payload: object) -> None:
        try:
            future = _submit(self._executor, serve, self._token, first, stop, *payload)
        except BrokenExecutor:
            self._broken = True
            raise
        self._submitted += 1
        self._tasks[future] = _Task(first, stop, self._submitted)

    def _send_again(self, task: _Task, worker: str) -> None:
        """Repeat a task that a worker could not run. Being idle, it is likely to get it."""
        if task.number < self._job_sent_in.get(worker, 0):
            # The job was behind this task in the queue.
            self._send(task.first, task.stop)
        else:
            self._send(task.first, task.stop, self._payload)
            self._job_sent_in[worker] = self._submitted

    def _count(self, reply: Reply) -> None:
        if self.slots < _MOST_DISCOVERED_SLOTS:
            self._threads_seen.add((reply.worker, reply.thread))
            self.slots = max(self.slots, len(self._threads_seen))


def _submit(executor: Executor, *call: Any) -> Future[Any]:
    try:
        return executor.submit(*call)
    except RuntimeError as error:
        if isinstance(error, BrokenExecutor) or "shutdown" not in str(error):
            raise
        raise InvalidValueError(
            "The executor has been shut down. Make a new one, and keep it open for the run."
        ) from error


def _finished(futures: set[Future[Any]], timeout: float) -> list[Future[Any]]:
    wait(futures, timeout, FIRST_COMPLETED)
    # The set that wait returns lacks futures that a shutdown cancelled.
    return [future for future in futures if future.done()]


def _succeeded(future: Future[Any]) -> bool:
    return not future.cancelled() and future.exception() is None


def _result(future: Future[Any]) -> Any:
    if future.cancelled():
        raise CancelledError(
            "The executor cancelled a task. Keep it open for the whole run."
        )
    return future.result()
