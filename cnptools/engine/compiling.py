"""Compiling kernels on first use, from the cache if they are in it."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numba
from numba import types
from numba.core import event

from cnptools.engine.kernel_cache import KernelCache, privately_cached

_OPTIONS = {"nogil": True, "error_model": "numpy"}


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

    def __init__(self, cache: KernelCache) -> None:
        self._cache = cache
        self._is_given = False

    def on_start(self, _: Any) -> None:
        if self._is_given:
            return
        self._is_given = True
        outlook = (
            "Later runs will find them in the cache."
            if self._cache.writable_path()
            else "No folder for a cache is writable: set NUMBA_CACHE_DIR to keep them."
        )
        text = f"cnptools: compiling the fit kernels takes some seconds. {outlook}"
        with suppress(OSError):  # The log may be on a disk that is full.
            print(text, file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        pass


class KernelSet:
    """Kernels that are compiled together, each for its one signature.

    No model or array layout can then cause a later compilation.
    """

    def __init__(self) -> None:
        self._signatures: dict[Callable[..., Any], Any] = {}

    def kernel(
        self, *signature: Any
    ) -> Callable[[Callable[..., None]], Callable[..., None]]:
        """Declare a function to be a kernel with these argument types."""

        def declare(function: Callable[..., None]) -> Callable[..., None]:
            self._signatures[function] = types.void(*signature)
            return lambda *arguments: self._compiled[function](*arguments)

        return declare

    @cached_property
    def _compiled(self) -> dict[Callable[..., Any], Callable[..., None]]:
        recipe = repr((list(self._signatures.values()), _OPTIONS))
        cache = KernelCache(self._signatures, recipe)
        with event.install_listener("numba:compile", _Notice(cache)):
            try:
                return self._through(cache)
            except OSError:
                pass  # There is no room for numba's folder.
            except Exception:
                cache.discard()
            # If the cache was not at fault, this raises the error again.
            return {
                function: numba.njit(signature, **_OPTIONS)(function)
                for function, signature in self._signatures.items()
            }

    def _through(
        self, cache: KernelCache
    ) -> dict[Callable[..., Any], Callable[..., None]]:
        with privately_cached(self._signatures, _OPTIONS) as (dispatchers, folder):
            cache.restore(folder)
            compiled = dict(zip(self._signatures, dispatchers, strict=True))
            for function, dispatcher in compiled.items():
                dispatcher.compile(self._signatures[function])
                dispatcher.disable_compile()
            if any(dispatcher.stats.cache_misses for dispatcher in dispatchers):
                cache.save(folder)
        return compiled
