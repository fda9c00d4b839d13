"""Flat columns with a row for each thing to be filled: an event, or an item of its lists."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.io.events.chunks import Events, entry_name
from cnptools.phrases import capital, listing
from cnptools.spectra.axes import Floats, Indices


@dataclass(frozen=True)
class Columns:
    """Arrays by what messages call them."""

    arrays: Mapping[str, NDArray[Any]]
    events: Events
    owners: Indices | None = None  # Each row's event. None if the rows are the events.

    def __len__(self) -> int:
        return len(self.events if self.owners is None else self.owners)

    def refuse(self, wrong: NDArray[np.bool_], what: str, remedy: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            event = row if self.owners is None else int(self.owners[row])
            raise InvalidValueError(
                f"{capital(what)} is {self.arrays[what][row]} in "
                f"{entry_name(self.events, event)}. {remedy}"
            )


def flatten(arrays: Mapping[str, Any], events: Events, passed: Any = None) -> Columns:
    """Repeat what an event has once for the items of its lists. None leaves a row out."""
    for what, array in arrays.items():
        _check_numbers(array, what)
    if passed is None and all(
        array.ndim == 1 and not array.layout.is_option for array in arrays.values()
    ):
        return Columns({k: ak.to_numpy(array) for k, array in arrays.items()}, events)
    given = [*arrays.values(), ak.Array(np.arange(len(events)))]
    if passed is not None:
        given.append(passed)
    try:
        spread = ak.broadcast_arrays(*given)
    except ValueError:
        lists = [what for what, array in arrays.items() if array.ndim > 1]
        raise InvalidValueError(
            f"The lists of {listing(lists + ['`select`'] * (passed is not None))} differ "
            f"in length, from {entry_name(events, 0)} on. Lists are filled item by "
            "item: reduce the others to one number for each event."
        ) from None
    flat = [ak.to_numpy(ak.flatten(array, axis=None)) for array in spread]
    if passed is not None:
        kept = flat.pop()
        flat = [array[kept] for array in flat]
    owners = flat.pop()
    return Columns(dict(zip(arrays, flat, strict=True)), events, owners)


def innermost_type(array: Any) -> str:
    """NumPy's letter for the items of an array, "U" for strings, or "O" for all else."""
    kind = array.type.content
    while hasattr(kind, "content"):
        if kind.parameter("__array__") == "string":
            return "U"
        kind = kind.content
    if isinstance(kind, ak.types.UnknownType):
        return "b"  # Every list is empty, so any type would do.
    return np.dtype(kind.primitive).kind if hasattr(kind, "primitive") else "O"


def _check_numbers(array: Any, what: str) -> None:
    if innermost_type(array) not in "biuf":
        raise InvalidTypeError(
            f"{capital(what)} must hold numbers, but holds {array.type.content}. Choose "
            "another branch, or give a function that picks the numbers out."
        )


def as_selection(array: Any, events: Events) -> Any:
    """True and False, with False for None."""
    what = "`select`"
    _check_numbers(array, what)
    if innermost_type(array) != "b":
        columns = flatten({what: array}, events)
        columns.refuse(
            ~np.isin(columns.arrays[what], (0, 1)),
            what,
            "Make it true or false, with a comparison such as events.flag != 0.",
        )
        array = array != 0
    return ak.fill_none(array, False)


def as_table(array: Any, events: Events, what: str) -> Floats:
    """A row of weights for each event."""
    _check_numbers(array, what)
    if array.ndim != 2:
        raise InvalidTypeError(
            f"{capital(what)} must give each event a list of weights, but gives "
            f"{array.type.content}."
        )
    lengths = ak.to_numpy(ak.fill_none(ak.num(array), 0))
    for place in np.flatnonzero(lengths != lengths[0])[:1]:
        raise InvalidValueError(
            f"{capital(what)} has {lengths[0]} weights in {entry_name(events, 0)}, but "
            f"{lengths[place]} in {entry_name(events, int(place))}. Pad the lists in a "
            "function, or leave such events out with `select`."
        )
    flat = ak.to_numpy(ak.flatten(ak.fill_none(array, np.nan)))
    return np.asarray(flat, dtype=np.float64).reshape(len(array), lengths[0])
