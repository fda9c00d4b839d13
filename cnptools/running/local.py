"""Use this machine's cores: with threads at first, and with processes if that pays."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from cnptools.running.job import Job, Piece
from cnptools.running.pools import Pool, ThreadPool
from cnptools.running.processes import ProcessPool

_MEASURING_SECONDS = 0.5
_GOOD_CPU_SHARE = 0.88
# About what it takes to start a process, import the libraries and load the job.
_PROCESS_START_SECONDS = 1.5


class LocalPool(Pool):
    """Threads, which hand over to processes if they leave cores idle on a long run.

    The threads carry on while the processes start. These first repeat a finished range, and
    take over only if they give the same result. So a job that cannot be pickled or loaded,
    or that depends on the state of this process, stays with the threads.
    """

    def __init__(self, job: Job, slots: int, items: int) -> None:
        self.slots = slots
        self._job = job
        self._unsubmitted = items
        self._thread_executor = ThreadPoolExecutor(slots, "cnptools")
        self._threads = ThreadPool(job, self._thread_executor, slots)
        self._processes: ProcessPool | None = None
        self._active: Pool = self._threads
        self._sample: Piece | None = None
        self._meter: _Meter | None = None

    @property
    def pending(self) -> int:
        return self._active.pending

    def submit(self, first: int, stop: int) -> None:
        self._active.submit(first, stop)
        self._unsubmitted -= stop - first

    def collect(self, timeout: float) -> Iterator[Piece]:
        if self._active is self._threads:
            for piece in self._threads.collect(timeout):
                self._measure(piece)
                yield piece
            self._consider_processes()
        else:
            yield from self._threads.collect(0 if self._active.pending else timeout)
            yield from filter(self._is_new, self._active.collect(timeout))

    def abandon(self) -> list[Piece]:
        pieces = self._threads.abandon()
        if self._active is not self._threads:
            pieces += filter(self._is_new, self._active.abandon())
        return pieces

    def close(self) -> None:
        self._stop_processes()
        # A thread cannot be stopped. Rather than hold up Ctrl-C, one that is amid a slow
        # item is left to end with it.
        self._thread_executor.shutdown(
            wait=not self._threads.pending, cancel_futures=True
        )

    def _measure(self, piece: Piece) -> None:
        if self._sample is None:
            # Measuring starts only now, since a job's first call may prepare under a lock.
            self._sample, self._meter = piece, _Meter()
        elif self._meter is not None:
            self._meter.items += piece.size

    def _is_new(self, piece: Piece) -> bool:
        return self._sample is None or piece.first != self._sample.first

    def _consider_processes(self) -> None:
        if self._sample is None:
            return
        try:
            if self._processes is not None:
                self._check_processes(self._processes, self._sample)
            elif self._meter is not None and self._meter.is_ready():
                lost = self._meter.seconds_to_be_lost(self._unsubmitted, self.slots)
                self._meter = _Meter()
                if lost > _PROCESS_START_SECONDS:
                    self._start_processes(self._sample)
        except Exception:
            # Processes would only have been faster. The threads still give the result.
            self._stop_processes()

    def _start_processes(self, sample: Piece) -> None:
        self._meter = None
        self._processes = ProcessPool(self._job, self.slots)
        for _ in range(self.slots):
            self._processes.submit(sample.first, sample.stop)

    def _check_processes(self, processes: Pool, sample: Piece) -> None:
        repeats = list(processes.collect(0))
        if not all(_same_rows(repeat, sample) for repeat in repeats):
            self._stop_processes()
        elif repeats:
            self._active = processes

    def _stop_processes(self) -> None:
        processes, self._processes = self._processes, None
        if processes is not None:
            processes.close()


class _Meter:
    """The speed and the use of the cores since it was made."""

    def __init__(self) -> None:
        self.items = 0
        self._start = time.perf_counter()
        self._cpu_start = time.process_time()

    def is_ready(self) -> bool:
        return self.items > 0 and time.perf_counter() - self._start > _MEASURING_SECONDS

    def seconds_to_be_lost(self, items_left: int, cores: int) -> float:
        """How much sooner the run would end if all cores were busy."""
        seconds = time.perf_counter() - self._start
        cpu_share = (time.process_time() - self._cpu_start) / (seconds * cores)
        if cpu_share > _GOOD_CPU_SHARE:
            return 0.0
        return (1 - cpu_share) * seconds * items_left / self.items


def _same_rows(one: Piece, other: Piece) -> bool:
    def content(piece: Piece) -> dict[str, bytes]:
        return {name: rows.tobytes() for name, rows in piece.rows.arrays.items()}

    return content(one) == content(other)
