"""Hold BLAS to one thread while a job runs.

This keeps workers from oversubscribing the cores. It also keeps results bitwise the same
everywhere, since the number of threads changes the order in which BLAS adds.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from threadpoolctl import get_cached_controller

T = TypeVar("T")


def with_one_blas_thread(function: Callable[[], T]) -> T:
    """Call a function that may be repeated, and then restore the limits."""
    while True:
        libraries = _loaded_libraries()
        with ExitStack() as limits:
            for library in libraries:
                limit = (
                    _thread_limit if _is_per_thread(library) else _shared_limits.hold
                )
                limits.enter_context(limit(library))
            result = function()
        # A library that the call itself loaded ran without the limit.
        if len(_loaded_libraries()) <= len(libraries):
            return result


def _loaded_libraries() -> list[Any]:
    # A scan takes milliseconds. The cached one is repeated only after an import.
    libraries = get_cached_controller().lib_controllers
    return [library for library in libraries if library.user_api == "blas"]


def _is_per_thread(library: Any) -> bool:
    if library.internal_api == "openblas":
        return bool(library.threading_layer == "openmp")
    return bool(library.internal_api == "mkl")


@contextmanager
def _thread_limit(library: Any) -> Iterator[None]:
    original = library.num_threads
    library.set_num_threads(1)
    try:
        yield
    finally:
        library.set_num_threads(original)


class _SharedLimits:
    """Limits that apply to a whole process: the last thread to leave restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: dict[str, int] = {}
        self._originals: dict[str, int] = {}

    @contextmanager
    def hold(self, library: Any) -> Iterator[None]:
        path = library.filepath
        with self._lock:
            if not self._holders.get(path):
                self._originals[path] = library.num_threads
                _set_from_any_thread(library, 1)
            self._holders[path] = self._holders.get(path, 0) + 1
        try:
            yield
        finally:
            with self._lock:
                self._holders[path] -= 1
                if not self._holders[path]:
                    _set_from_any_thread(library, self._originals[path])


def _set_from_any_thread(library: Any, threads: int) -> None:
    if library.internal_api != "openblas":
        library.set_num_threads(threads)
        return
    # For OpenBLAS, threadpoolctl silently ignores every thread but the first to set a limit.
    library.clear_controlling_thread(force=True)
    library.set_num_threads(threads)
    library.clear_controlling_thread()


_shared_limits = _SharedLimits()
