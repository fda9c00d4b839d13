"""Compiling kernels on first use, from numba's cache if they are in it."""

import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numba
from numba import types
from numba.core import event


def _array(dtype: Any, rank: int, *, written: bool = False) -> Any:
    return types.Array(dtype, rank, "C", readonly=not written)


INTEGER = types.int64
INDICES = _array(types.int64, 1)
MASK = _array(types.boolean, 2)
VALUES = _array(types.float64, 2)
NEW_INDICES = _array(types.int64, 1, written=True)
NEW_VALUES = _array(types.float64, 2, written=True)


class _Notice(event.Listener):  # type: ignore[misc]
    """Tells the user why the first fit waits. numba calls it only on a cache miss."""

    def __init__(self, text: str) -> None:
        self._text = text

    def on_start(self, _: Any) -> None:
        if self._text:
            print(self._text, file=sys.stderr, flush=True)
        self._text = ""

    def on_end(self, _: Any) -> None:
        pass


class KernelSet:
    """Kernels that are compiled together, each for its one signature.

    No model or array layout can then cause a later compilation.
    """

    def __init__(self) -> None:
        self._sources: dict[Callable[..., Any], tuple[Any, ...]] = {}

    def kernel(
        self, *signature: Any
    ) -> Callable[[Callable[..., None]], Callable[..., None]]:
        """Declare a function to be a kernel with these argument types."""

        def declare(function: Callable[..., None]) -> Callable[..., None]:
            self._sources[function] = signature
            return lambda *arguments: self._compiled[function](*arguments)

        return declare

    @cached_property
    def _compiled(self) -> dict[Callable[..., Any], Callable[..., None]]:
        cache = _can_cache(next(iter(self._sources)))
        outlook = (
            "Later runs will find them in the cache."
            if cache
            else "No folder for a cache is writable: set NUMBA_CACHE_DIR to keep them."
        )
        notice = f"cnptools: compiling the fit kernels takes some seconds. {outlook}"
        options = {"cache": cache, "nogil": True, "error_model": "numpy"}
        with event.install_listener("numba:compile", _Notice(notice)):
            return {
                function: numba.njit(types.void(*signature), **options)(function)
                for function, signature in self._sources.items()
            }


def _can_cache(function: Callable[..., Any]) -> bool:
    """numba tries the package's folder, then the user's, and raises if both fail."""
    try:
        numba.njit(cache=True)(function)
    except RuntimeError:
        return False
    return True
