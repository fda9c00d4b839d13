"""What runs on a worker, and how a job gets there and an exception gets back.

An executor cannot address its workers. So a task names its job by a token, and a worker that
lacks the job says so; the task is then sent again with the pickled job. This serves workers
that arrive late or are replaced just as it serves the first ones.
"""

import os
import pickle
import platform
import threading
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cnptools.errors import InvalidValueError
from cnptools.running.blas import with_one_blas_thread
from cnptools.running.job import Job, Piece, Rows

# Enough for a few runs that share an executor, should their release never arrive.
_MOST_KEPT_JOBS = 4
_kept_jobs: dict[str, Job] = {}
_kept_jobs_lock = threading.Lock()


def perform(job: Job, first: int, stop: int) -> Piece:
    """Run a range of items in this thread."""
    start = time.perf_counter()
    rows = with_one_blas_thread(lambda: job(first, stop))
    arrays = {name: np.asarray(values) for name, values in rows.arrays.items()}
    notes = {int(item): str(note) for item, note in rows.notes.items()}
    return Piece(first, stop, Rows(arrays, notes), time.perf_counter() - start)


def pickled(job: Job) -> bytes:
    """The job as bytes, with its lambdas, closures and functions from a notebook."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise InvalidValueError(
            f"The work cannot be sent to the executor, since it cannot be pickled: {error}. "
            "Let your functions use plain data instead of open files, locks or clients, "
            "or leave out executor to use the cores of this machine."
        ) from error


class WorkerTraceback(Exception):
    """Shows where on a worker an exception arose."""


@dataclass(frozen=True)
class Failure:
    """An exception in a form that any executor can carry. A bare one may break the pool."""

    payload: bytes
    summary: str
    trace: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        import cloudpickle

        payload = b""
        with suppress(Exception):
            payload = cloudpickle.dumps(error)
        trace = "".join(traceback.format_exception(error))
        return cls(payload, f"{type(error).__name__}: {error}", trace)

    def exception(self) -> Exception:
        error: Exception = RuntimeError(self.summary)
        with suppress(Exception):
            error = pickle.loads(self.payload)
        error.__cause__ = WorkerTraceback(f"\n{self.trace}")
        return error


@dataclass(frozen=True)
class Reply:
    """A worker's answer. The outcome is None if the worker lacks the job."""

    worker: str
    thread: int
    outcome: Piece | Failure | None


def serve(token: str, first: int, stop: int, *payload: bytes) -> Reply:
    """Run a range of the job with this token. The payload is its pickle, in parts."""
    outcome: Piece | Failure | None
    try:
        job = _kept_job(token, payload)
        outcome = None if job is None else perform(job, first, stop)
    except Exception as error:
        outcome = Failure.of(error)
    return Reply(f"{platform.node()}:{os.getpid()}", threading.get_ident(), outcome)


def release(token: str) -> None:
    with _kept_jobs_lock:
        _kept_jobs.pop(token, None)


def _kept_job(token: str, payload: tuple[bytes, ...]) -> Job | None:
    with _kept_jobs_lock:
        if token in _kept_jobs:
            job = _kept_jobs.pop(token)
        elif payload:
            job = _unpickled(b"".join(payload))
        else:
            return None
        _kept_jobs[token] = job  # The dictionary is in the order of last use.
        if len(_kept_jobs) > _MOST_KEPT_JOBS:
            del _kept_jobs[next(iter(_kept_jobs))]
        return job


def _unpickled(payload: bytes) -> Job:
    try:
        job: Job = pickle.loads(payload)
    except Exception as error:
        raise InvalidValueError(
            f"A worker cannot load the work: {type(error).__name__}: {error}. Give the "
            "workers the same Python, packages and modules of your own as this process has."
        ) from error
    return job
