"""Run tasks through a Dask client. This module is imported only when one is given."""

import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from distributed import KilledWorker, fire_and_forget, get_worker

from cnptools.errors import InvalidValueError
from cnptools.running.job import Job, Piece
from cnptools.running.pools import REMOTE_TASK_SECONDS, Pool
from cnptools.running.worker import Failure, Reply, pickled, release, serve

# Dask warns of a submission above 10 MB.
_PART_BYTES = 2**22
_RECOUNT_SECONDS = 0.5
_POLL_SECONDS = 0.01
_RELEASE_SECONDS = 0.5
# Dask gives up on a task that was on a few workers as they died. That also happens to a
# sound task, when a batch system ends many workers in quick succession.
_MOST_RESUBMISSIONS = 2


class DaskPool(Pool):
    """Follows the workers as they come and go. Dask itself repeats a lost worker's tasks."""

    task_seconds = REMOTE_TASK_SECONDS

    def __init__(self, job: Job, client: Any) -> None:
        payload = pickled(job)
        self._client = client
        self._token = secrets.token_hex(16)
        # Unlike scattered data, a task's result needs no worker yet, and survives their loss.
        self._parts = [
            client.submit(_job_part, payload[start : start + _PART_BYTES], pure=False)
            for start in range(0, len(payload), _PART_BYTES)
        ]
        self._ranges: dict[Any, tuple[int, int]] = {}
        self._resubmissions: Counter[int] = Counter()
        self._count_workers()

    @property
    def pending(self) -> int:
        return len(self._ranges)

    def submit(self, first: int, stop: int) -> None:
        self._send(first, stop)

    def collect(self, timeout: float) -> Iterator[Piece]:
        if self._client.status in ("closing", "closed"):
            raise InvalidValueError(
                "The Dask client was closed. Keep it open for the run."
            )
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            self._count_workers()
        _wait_until(self._done, timeout)
        done = [future for future in self._done() if not self._resubmitted(future)]
        replies = self._client.gather(done) if done else []
        for future, reply in zip(done, replies, strict=True):
            first, stop = self._ranges.pop(future)
            future.release()
            if isinstance(reply.outcome, Failure):
                raise reply.outcome.exception()
            if reply.outcome is None:
                # Dask moves the parts to the worker once, however many tasks need them.
                self._send(first, stop, *self._parts, **_on(reply.worker))
            else:
                yield reply.outcome

    def abandon(self) -> list[Piece]:
        pieces = []
        with suppress(Exception):  # The cluster may be gone.
            for future in self._ranges:
                if future.status == "finished":
                    pieces.append(future.result(timeout=1).outcome)
        return [piece for piece in pieces if isinstance(piece, Piece)]

    def close(self) -> None:
        with suppress(Exception):
            self._client.cancel([*self._ranges, *self._parts])
            releases = [
                self._client.submit(release, self._token, pure=False, **_on(worker))
                for worker in self._client.nthreads()
            ]
            # Dask keeps for ever a task that ends before it hears of fire_and_forget. So
            # that is only for those which wait behind other work.
            _wait_until(lambda: all(each.done() for each in releases), _RELEASE_SECONDS)
            fire_and_forget([each for each in releases if not each.done()])

    def _send(self, first: int, stop: int, *parts: Any, **where: Any) -> None:
        future = self._client.submit(
            _cnptools_task, self._token, first, stop, *parts, pure=False, **where
        )
        self._ranges[future] = (first, stop)

    def _resubmitted(self, future: Any) -> bool:
        if future.status != "error" or not isinstance(future.exception(), KilledWorker):
            return False
        first, _ = self._ranges[future]
        if self._resubmissions[first] == _MOST_RESUBMISSIONS:
            return False
        self._resubmissions[first] += 1
        self._send(*self._ranges.pop(future))
        return True

    def _done(self) -> list[Any]:
        return [future for future in self._ranges if future.done()]

    def _count_workers(self) -> None:
        # With no worker yet, a few waiting tasks make an adaptive cluster ask for some.
        self.slots = max(sum(self._client.nthreads().values()), 1)
        self._counted_at = time.monotonic()


def _on(worker: str) -> dict[str, Any]:
    """The options that send a task to a worker, or to another if that one is gone."""
    return {"workers": [worker], "allow_other_workers": True}


def _wait_until(condition: Callable[[], object], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)


def _job_part(part: bytes) -> bytes:
    return part


def _cnptools_task(token: str, first: int, stop: int, *payload: bytes) -> Reply:
    return replace(serve(token, first, stop, *payload), worker=get_worker().address)
