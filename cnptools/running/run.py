"""Run the items of a job."""

import os
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from cnptools.errors import CnpError, InvalidTypeError, InvalidValueError
from cnptools.running.checkpoint import Checkpoint
from cnptools.running.executors import check_placement, open_pool
from cnptools.running.identity import Identity, Probes
from cnptools.running.job import Job, Piece, Ranges, Rows
from cnptools.running.pacing import Pacer
from cnptools.running.pools import Pool
from cnptools.running.progress import Progress
from cnptools.running.results import Results, check_kept
from cnptools.running.worker import perform

# How often a waiting run attends to its bar, its checkpoint and newly arrived workers.
_WAKE_SECONDS = 0.1


def run(job: Job, count: int, *, noun: str = "toy", **options: Any) -> Rows:
    """The rows of items 0 to `count`. The options are those of `Run`."""
    count = checked_count(count, noun)
    with closing(Run(job, noun=noun, **options)) as running:
        return running.rows([(0, count)])


class Run:
    """Computes rows, which do not depend on where or how they ran, until it is closed.

    Args:
        job: What computes the rows of a range of items.
        noun: What an item is called in messages and in the bar.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, which is left open.
            By default the cores of this machine are used.
        workers: Without an executor, the most cores to use. With 1 the job runs in this
            thread.
        progress: Whether to show a bar. By default only terminals and notebooks get one.
        checkpoint: A file that keeps finished items, and from which they are taken.
        identity: Returns what a checkpoint must share with this run. Strings must be
            equal, and sequences of numbers equal to a relative 1e-9.
        probes: Gives further entries of that identity.
        foreseen: How many items may be asked for in all, if that is done in rounds.
    """

    def __init__(
        self,
        job: Job,
        *,
        noun: str = "toy",
        executor: object = None,
        workers: int | None = None,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        identity: Callable[[], Identity] | None = None,
        probes: Probes | None = None,
        foreseen: int = 0,
    ) -> None:
        check_placement(executor, workers)
        self._job, self._noun, self._foreseen = job, noun, foreseen
        self._placement = executor, workers
        self._wants_bar = _checked_progress(progress)
        self._path = checked_path(checkpoint)
        self._opened = ExitStack()
        self._pool: Pool | None = None
        self._file: Checkpoint | None = None
        if self._path is not None:
            self._file = Checkpoint(self._path, identity() if identity else {}, probes)
            self._opened.callback(self._file.close)

    def rows(self, wanted: Ranges) -> Rows:
        results = Results(wanted)
        self.feed(wanted, results.add)
        if results.count == 0:
            results.add(perform(self._job, 0, 0))  # For the arrays' names and shapes.
        return results.rows()

    def feed(self, wanted: Ranges, take: Callable[[Piece], None]) -> None:
        """Hand each piece over as it is finished, in any order, and keep none."""
        finished = []
        for piece in () if self._file is None else self._file.pieces():
            take(piece)
            finished.append((piece.first, piece.stop))
        count = sum(stop - first for first, stop in wanted)
        pacer = Pacer(wanted, finished, self._job.edge)
        with closing(
            Progress(count, count - pacer.left, self._noun, self._wants_bar)
        ) as bar:
            if pacer.left:
                loop = _Loop(
                    count, pacer, self._open(pacer.left), take, self._file, bar
                )
                try:
                    loop.finish()
                except BaseException as error:
                    loop.salvage()
                    _explain(error, loop.done, f"{count:,} {self._noun}s", self._path)
                    raise

    def _open(self, items: int) -> Pool:
        if self._pool is None:
            self._pool = open_pool(
                self._job, max(items, self._foreseen), *self._placement
            )
            self._opened.callback(self._pool.close)
        return self._pool

    def close(self) -> None:
        self._opened.close()


class _Loop:
    """Keeps the pool busy, and stores what it returns."""

    def __init__(
        self,
        count: int,
        pacer: Pacer,
        pool: Pool,
        take: Callable[[Piece], None],
        file: Checkpoint | None,
        bar: Progress,
    ) -> None:
        self.done = count - pacer.left
        self._count = count
        self._pacer = pacer
        self._pool = pool
        self._take = take
        self._file = file
        self._bar = bar

    def finish(self) -> None:
        pacer, pool = self._pacer, self._pool
        while self.done < self._count:
            while pacer.left and pool.has_room():
                pool.submit(*pacer.take(pool.task_seconds, pool.slots))
            self._bar.update(self.done)
            if self._file is not None:
                self._file.sync_if_due()
            for piece in pool.collect(_WAKE_SECONDS):
                pacer.learn(piece)
                self._store(piece)
        self._bar.update(self.done)

    def salvage(self) -> None:
        """Cancel what is pending and keep what is done, without hiding why the run stops."""
        with suppress(Exception):
            for piece in self._pool.abandon():
                self._store(piece)
        self._bar.update(self.done)

    def _store(self, piece: Piece) -> None:
        self._take(piece)  # First, so that only checked rows reach the file.
        if self._file is not None:
            self._file.append(piece)
        self.done += piece.size


def _explain(error: BaseException, done: int, total: str, path: Path | None) -> None:
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
        error.add_note(
            "A worker died or could not start. It may have run out of memory: "
            "try fewer workers, or give each more memory."
        )
    if path is not None and done and not isinstance(error, CnpError):
        error.add_note(f"{done:,} of {total} are kept in {path}. Run again to resume.")


def checked_count(count: object, noun: str) -> int:
    if isinstance(count, bool) or not isinstance(count, Integral):
        raise InvalidTypeError(f"The number of {noun}s is {count!r}. Give an integer.")
    if int(count) < 0:
        raise InvalidValueError(f"The number of {noun}s is {count}. Give 0 or more.")
    check_kept(int(count))
    return int(count)


def _checked_progress(progress: object) -> bool | None:
    if progress is None:
        return None
    if not isinstance(progress, bool | np.bool_):
        raise InvalidTypeError(
            f"progress is {progress!r}. Give True or False, "
            "or leave it out for a bar in terminals and notebooks only."
        )
    return bool(progress)


def checked_path(checkpoint: object) -> Path | None:
    if checkpoint is None:
        return None
    remedy = "Give the name of a file, such as 'run.checkpoint'."
    if not isinstance(checkpoint, str | os.PathLike):
        raise InvalidTypeError(f"checkpoint is {checkpoint!r}, not a path. {remedy}")
    name = os.fsdecode(checkpoint)
    if not name or "\0" in name or "://" in name:
        raise InvalidValueError(f"checkpoint is {name!r}, not a local path. {remedy}")
    return Path(os.path.expanduser(name))  # noqa: PTH111 (pathlib raises for an unknown user)
