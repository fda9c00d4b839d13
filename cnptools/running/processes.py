"""Worker processes of our own, which end with their run."""

import os
import signal
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from cnptools.running.job import Job, Piece
from cnptools.running.pools import LOCAL_TASK_SECONDS, ExecutorPool
from cnptools.running.worker import pickled

_WORKER_ENVIRONMENT = {
    "BLIS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # loky would take a large job for a memory leak, and restart its worker again and again.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",
}


class ProcessPool(ExecutorPool):
    """Fresh interpreters, which neither fork this process nor import its main script."""

    def __init__(self, job: Job, slots: int) -> None:
        import loky

        with ExitStack() as opened:
            descriptor, name = tempfile.mkstemp(prefix="cnptools-job-")
            os.close(descriptor)
            self._file = Path(name)
            opened.callback(self._file.unlink, missing_ok=True)
            context = _RecordingContext(loky.backend.get_context("loky"))
            opened.callback(context.end_processes)
            executor = loky.ProcessPoolExecutor(
                slots,
                context=context,
                initializer=_follow_parent,
                initargs=(os.getpid(), self._file),
                env=_WORKER_ENVIRONMENT,
            )
            opened.callback(executor.shutdown, kill_workers=True)
            super().__init__(job, executor, slots, LOCAL_TASK_SECONDS)
            self._opened = opened.pop_all()

    def _packed(self, job: Job) -> object:
        # Amid a large message, loky's sender would wait for ever for a killed worker.
        self._file.write_bytes(pickled(job))
        return _FileContent(self._file)

    def abandon(self) -> list[Piece]:
        # Nothing is cancelled: closing kills the workers, and loky then fails each future.
        pieces: list[Piece] = []
        with suppress(Exception):
            for piece in self.collect(0):
                pieces.append(piece)
        return pieces

    def close(self) -> None:
        self._opened.close()


class _FileContent:
    """Is sent as a file's name, and arrives as its bytes."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __reduce__(self) -> tuple[Any, ...]:
        return Path.read_bytes, (self._path,)


class _RecordingContext:
    """A multiprocessing context that remembers the processes which are made through it."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._processes: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def Process(self, *arguments: Any, **options: Any) -> Any:
        self._processes.append(self._context.Process(*arguments, **options))
        return self._processes[-1]

    def end_processes(self) -> None:
        """If only some of the workers could be started, loky does not end them."""
        for process in self._processes:
            if process.is_alive():
                process.terminate()
                process.join()


def _follow_parent(parent: int, job_file: Path) -> None:
    """Leave Ctrl-C to the parent. If that is killed, leave nothing of its run behind."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        job_file.unlink(missing_ok=True)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
