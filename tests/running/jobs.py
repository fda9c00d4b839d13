"""Small jobs, in a module that workers can import."""

import os
import threading
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from cnptools.running.job import Rows


def expected(first, stop):
    item = np.arange(first, stop)
    arrays = {
        "square": item**2,
        "pair": np.stack([item / 4, np.where(item % 5, -item, np.nan)], axis=1),
        "even": item % 2 == 0,
    }
    return Rows(arrays, {int(i): f"χ² of {i}\nfailed" for i in item[item % 7 == 3]})


def assert_complete(rows, count):
    wanted = expected(0, count)
    assert list(rows.arrays) == list(wanted.arrays)
    for name, values in wanted.arrays.items():
        np.testing.assert_array_equal(rows.arrays[name], values, strict=True)
    assert list(rows.notes.items()) == list(wanted.notes.items())


class Squares:
    """Gives `expected`, after calling `before(first, stop)`. It notes its calls."""

    def __init__(self, before=lambda first, stop: None, block=1):
        self.before = before
        self.block = block
        self.calls = []

    def __call__(self, first, stop):
        self.before(first, stop)
        self.calls.append((first, stop))
        return expected(first, stop)

    def edge(self, item):
        return -(-item // self.block) * self.block

    def items(self):
        return sorted(item for first, stop in self.calls for item in range(first, stop))


class Logged(Squares):
    """Writes to a file whenever a process loads it or drops what it loaded."""

    def __init__(self, log, before=lambda first, stop: None):
        super().__init__(before)
        self.log = Path(log)
        self.is_copy = False

    def __setstate__(self, state):
        self.__dict__.update(state, is_copy=True)
        self._write("loaded")

    def __del__(self):
        if self.is_copy:
            self._write("dropped")

    def _write(self, event):
        with self.log.open("a") as stream:
            stream.write(f"{event} {os.getpid()}\n")

    def processes(self, event):
        lines = self.log.read_text().splitlines() if self.log.exists() else []
        return [int(line.split()[1]) for line in lines if line.startswith(event)]


class Function:
    """A job from a function of the item numbers."""

    def __init__(self, function):
        self.function = function

    def __call__(self, first, stop):
        return Rows({"value": self.function(np.arange(first, stop))}, {})

    def edge(self, item):
        return item


class Locked:
    """Slow and serial in the process that made it, until `hurry()` is true there."""

    _lock = threading.Lock()

    def __init__(self, hurry=lambda: False):
        self.home = os.getpid()
        self.hurry = hurry

    def __call__(self, first, stop):
        if os.getpid() == self.home and not self.hurry():
            with self._lock:
                time.sleep(0.005 * (stop - first))


def blas_threads():
    return max(
        info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"
    )


def blas_job():
    return Function(lambda items: np.full(len(items), blas_threads()))


def failing_from(item):
    def before(first, stop):
        if stop > item:
            raise ZeroDivisionError("no such toy")

    return before


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
