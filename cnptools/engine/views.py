"""Following updates in place through the arrays that share their elements.

A traced view has the positions of its elements in a `Buffer`. They are a real NumPy view,
so NumPy itself decides what is shared. An update that cannot be followed must not pass
unnoticed, even if it changes nothing near the start. Either reading the other array is an
escape, or that array is given wrong values, so that the record fails its check if it is read.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnptools.engine import operations
from cnptools.engine.arrays import Indices
from cnptools.engine.operations import EscapeError, Shaped

_SPOILT: ContextVar[list[tuple[Any, Any]]] = ContextVar("spoilt")


@dataclass
class _WriteCount:
    total: int = 0


class Buffer:
    """The elements of an array and its views, as a vector.

    Whether NumPy's reshape is a view depends on strides, which a record does not have. So
    it gets a buffer of its own, and an update of either makes the `source` or it unreadable.
    A single number is updated through a reshape, since it may be an immutable scalar.
    """

    def __init__(self, array: Shaped, source: "Buffer | None" = None) -> None:
        self._elements = Shaped(array.node, (array.size,))
        self._writes: _WriteCount = _WriteCount() if source is None else source._writes
        self._own_version = self._writes.total
        self._constant_views: list[weakref.ref[_ConstantView]] = []

    @property
    def version(self) -> int:
        if self._own_version != self._writes.total:
            raise EscapeError(
                "it updates an array in place, and then uses another that may share its "
                "data, such as a reshaped or stacked one (use .copy() before the update)"
            )
        return self._own_version

    def read(self, positions: Indices) -> Shaped:
        return self._elements.take(positions)

    def write(self, positions: Indices, values: Shaped) -> None:
        def assign(own: Any, new: Any) -> Any:
            own[positions] = new
            return own

        self._own_version = self._writes.total = self.version + 1
        self._elements = operations.rearrange(assign, self._elements, values)
        alive = [
            each for each in (ref() for ref in self._constant_views) if each is not None
        ]
        self._constant_views = list(map(weakref.ref, alive))
        for view in alive:
            overlap = np.isin(view.positions, positions)
            view[overlap] = _wrong(np.asarray(view))[overlap]

    def constant_view(self, values: Any, positions: Indices) -> Any:
        """A plain array for some elements that depend on nothing."""
        # It owns its data, so that it stays the base of all further views.
        view = _ConstantView(values.shape, values.dtype)
        view[...], view.buffer, view.positions = values, self, positions
        self._constant_views.append(weakref.ref(view))
        return np.asarray(view)


class _ConstantView(np.ndarray[Any, Any]):
    buffer: Buffer
    positions: Indices


def _wrong(values: Any) -> Any:
    if values.dtype == np.bool_:
        return np.asarray(~values)
    known = np.nan_to_num(values, posinf=0, neginf=0)
    return np.asarray(known + 0.37 * (np.abs(known).max(initial=0) or 1))


def spoil(array: Any) -> None:
    """Give wrong values to a plain array that should have received traced ones.

    The name that was updated gets the traced array instead, but no view of it can.
    """
    owner = array.base
    while owner is not None and not isinstance(owner, _ConstantView):
        owner = getattr(owner, "base", None)
    if owner is not None:
        array[...] = _wrong(array)
        owner.buffer.write(owner.positions, operations.constant(owner))
    elif (spoilt := _SPOILT.get(None)) is not None:
        spoilt.append((array, array.copy()))
        array[...] = _wrong(array)


@contextmanager
def spoiling() -> Iterator[None]:
    """Let `spoil` change the user's plain arrays, and restore them afterwards."""
    spoilt: list[tuple[Any, Any]] = []
    token = _SPOILT.set(spoilt)
    try:
        yield
    finally:
        _SPOILT.reset(token)
        for array, values in reversed(spoilt):
            array[...] = values
