"""Making it an error, inside a user's function, to join arrays whose labels differ.

xarray has no public way to do that. Its option `arithmetic_join="exact"` is shared by all
threads, refuses labels that are merely in another order, and is ignored by `where`,
`concat` and `Dataset`. So the functions through which arrays meet, which are private,
are wrapped for as long as any thread is inside `strict_joins`. No option is set, no lock
is held while the user's function runs, and the wrappers change nothing for any other
thread or for a forked process.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

import xarray as xr

from cnptools.errors import CnpError, InvalidValueError, UnsupportedVersionError, warn
from cnptools.phrases import listing
from cnptools.spectra.alignment import Match, require_matching
from cnptools.spectra.axes import binned_coords

_Result = TypeVar("_Result")


class HelperThreadError(InvalidValueError):
    """A thread that works for a user's function has joined arrays whose labels differ."""


@dataclass(eq=False)
class _Scope:
    """One thread's stay in `strict_joins`, with the joins that others made meanwhile.

    `helpers` are the other threads that joined an array which `is_own`.
    """

    is_own: Callable[[Any], object]
    thread: int = field(default_factory=threading.get_ident)
    mismatches: dict[threading.Thread, CnpError] = field(default_factory=dict)
    helpers: set[threading.Thread] = field(default_factory=set)


class _Hooks:
    """The wrappers, which are in place while there are any scopes."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._scopes: tuple[_Scope, ...] = ()
        self._originals: dict[tuple[Any, str], Callable[..., Any]] = {}

    def enter(self, scope: _Scope) -> None:
        with self._lock:
            if not self._originals:
                aligner = import_module("xarray.structure.alignment").Aligner
                self._wrap(aligner, "__init__", self._aligning)
                self._wrap(xr.Coordinates, "_merge_inplace", self._updating)
                datasets = import_module("xarray.core.dataset")
                self._wrap(datasets, "dataset_update_method", self._assigning)
                self._wrap(xr.Dataset, "_inplace_binary_op", self._updating)
                self._wrap(xr.Dataset, "_binary_op", self._pairing_variables)
                self._wrap(xr.Dataset, "_isel_fancy", self._selecting)
                self._wrap(datasets, "map_index_queries", self._selecting)
                self._wrap(ThreadPoolExecutor, "submit", self._submitting)
            self._scopes += (scope,)

    def leave(self, scope: _Scope) -> None:
        with self._lock:
            self._scopes = tuple(each for each in self._scopes if each is not scope)
            if not self._scopes:
                self._unwrap()

    def reset(self) -> None:
        """A forked process has none of the other threads, one of which may hold the lock."""
        self._lock, self._scopes = threading.Lock(), ()
        self._unwrap()

    def _wrap(self, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
        original = self._originals[owner, name] = getattr(owner, name)
        setattr(owner, name, lambda *given, **named: wrapper(original, *given, **named))

    def _unwrap(self) -> None:
        for (owner, name), original in self._originals.items():
            setattr(owner, name, original)
        self._originals = {}

    def _aligning(
        self, original: Any, aligner: Any, objects: Iterable[Any], **options: Any
    ) -> None:
        objects, join = tuple(objects), options.get("join")
        ignored = options.get("exclude_dims", ())
        if len(objects) > 1:
            if isinstance(ignored, Iterator):
                ignored = options["exclude_dims"] = tuple(ignored)
            match = self._check(
                objects,
                ignored=[ignored] if isinstance(ignored, str) else ignored,
                by_position=join == "override",
            )
            if match is Match.REORDERED and join == "exact":
                options["join"] = "inner"
            elif (
                match is Match.IDENTICAL
                and join == "inner"
                and not options.get("indexes")
            ):
                options["join"] = "exact"  # It is the same, but copies no index.
        original(aligner, objects, **options)

    def _updating(
        self, original: Any, own: Any, other: Any, /, *rest: Any, **options: Any
    ) -> Any:
        """In-place arithmetic, such as `+=`, does not align."""
        if isinstance(other, xr.Coordinates | xr.DataArray | xr.Dataset):
            self._check((own, other))
        return original(own, other, *rest, **options)

    def _pairing_variables(
        self, original: Any, own: Any, other: Any, /, *rest: Any, **options: Any
    ) -> Any:
        """Arithmetic between Datasets keeps only the variables that both have."""
        are_pairs = self._is_strict() and isinstance(other, Mapping)
        if are_pairs and (lost := sorted(set(own) ^ set(other), key=str)):
            warn(
                f"Arithmetic between two Datasets drops {listing(lost, repr)}, which "
                "only one of them has. If that is meant, select the variables first, "
                "as in ds[['near', 'far']]."
            )
        return original(own, other, *rest, **options)

    def _selecting(self, original: Any, own: Any, indexers: Any, **options: Any) -> Any:
        """A Boolean mask is applied by position, whatever its labels."""
        for dim, mask in indexers.items():
            is_mask = isinstance(mask, xr.DataArray) and mask.dtype == bool
            if is_mask and mask.dims == (dim,):
                self._check((own, mask), by_position=True)
        return original(own, indexers, **options)

    def _submitting(
        self, original: Any, pool: Any, task: Any, /, *given: Any, **named: Any
    ) -> Any:
        """A task that a strict thread hands to a pool is strict too."""

        def strictly() -> Any:
            with _entered(_Scope(_nothing)):
                return task(*given, **named)

        if self._is_strict():
            return original(pool, strictly)
        return original(pool, task, *given, **named)

    def _assigning(self, original: Any, dataset: xr.Dataset, other: Any) -> Any:
        """Assigning to a Dataset drops the new arrays' edges before it aligns them."""
        if isinstance(other, Mapping) and not set(other) & set(dataset.coords):
            arrays = [each for each in other.values() if isinstance(each, xr.DataArray)]
            self._check((dataset, *arrays))
        return original(dataset, other)

    def _is_strict(self) -> bool:
        thread = threading.get_ident()
        return any(scope.thread == thread for scope in self._scopes)

    def _check(self, objects: tuple[Any, ...], **options: Any) -> Match | None:
        """Refuse a mismatch in a strict thread, and only note one in any other."""
        coordinates = (getattr(each, "coords", each) for each in objects)
        if self._is_strict():
            return require_matching(coordinates, **options)
        scopes, other = self._scopes, threading.current_thread()
        # Whatever goes wrong in looking at another thread's arrays must not reach it.
        with suppress(Exception):
            for scope in scopes:
                if any(map(scope.is_own, objects)):
                    scope.helpers.add(other)
            try:
                require_matching(coordinates, **options)
            except CnpError as error:
                for scope in scopes:
                    scope.mismatches.setdefault(other, error)
        return None


_HOOKS = _Hooks()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_HOOKS.reset)


@contextmanager
def _entered(scope: _Scope) -> Iterator[_Scope]:
    try:
        _HOOKS.enter(scope)
        yield scope
    except xr.AlignmentError as error:
        raise InvalidValueError(
            f"Two arrays could not be matched: {error}. Select or rebin one of them."
        ) from error
    finally:
        _HOOKS.leave(scope)


def _nothing(_: Any) -> bool:
    return False


@contextmanager
def strict_joins() -> Iterator[None]:
    """Make it an error, in this thread, to combine arrays whose labels or edges differ."""
    _require_working_hooks()
    with _entered(_Scope(_nothing)):
        yield


def call_strictly(
    function: Callable[[], _Result], is_own: Callable[[Any], object] = _nothing
) -> _Result:
    """Call a function with `strict_joins`, and also refuse a mismatch in its helper threads.

    A thread is a helper if it handles an array that `is_own`, or if it began during the
    call. An unrelated thread may begin then by chance, so that must happen in two calls.
    """
    _require_working_hooks()
    older_threads = threading.enumerate()
    for is_repeat in (False, True):
        with _entered(_Scope(is_own)) as scope:
            result = function()
        suspects = {
            thread: error
            for thread, error in list(scope.mismatches.items())
            if thread in scope.helpers or thread not in older_threads
        }
        for thread, error in suspects.items():
            if is_repeat or thread in scope.helpers:
                raise HelperThreadError(f"In a helper thread: {error}") from error
        if not suspects:
            break
    return result


@cache
def _require_working_hooks() -> None:
    """Try each kind of join once, so that a change in xarray cannot pass unnoticed."""
    first, wider, shifted = (
        xr.DataArray([1.0, 2.0], binned_coords("x", edges), ["x"])
        for edges in ([0, 2, 4], [0.5, 1.5, 4.5], [2, 4, 6])
    )
    joins: dict[str, Callable[[], Any]] = {
        "arithmetic": lambda: first * shifted,
        "where": lambda: xr.where(first > 0, first, wider),
        "Dataset": lambda: xr.Dataset({"first": first, "wider": wider}),
        "assign": lambda: first.to_dataset(name="first").assign(wider=wider),
        "+=": lambda: first.copy().__iadd__(wider),
        "Dataset +=": lambda: first.to_dataset(name="first").__iadd__(wider),
        "sel": lambda: first.sel(x=wider > 0),
        "isel": lambda: first.isel(x=wider > 0),
    }
    for name, join in joins.items():
        try:
            with _entered(_Scope(_nothing)):
                join()
            cause = None
        except Exception as error:
            if isinstance(error, InvalidValueError) and error.__cause__ is None:
                continue
            cause = error
        raise UnsupportedVersionError(
            f"With xarray {xr.__version__}, cnptools cannot check that the labels of "
            f"arrays agree ({name}), so a prediction could lose bins unnoticed. Upgrade "
            "cnptools, or install an earlier xarray."
        ) from cause
