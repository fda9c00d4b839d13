"""Gather pieces, in any order, into arrays that are allocated once."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cnptools.errors import InvalidValueError
from cnptools.limits import RUN_NUMBERS
from cnptools.running.job import Piece, Ranges, Rows


class Results:
    """The rows of some ranges, end to end, as far as they are known."""

    def __init__(self, wanted: Ranges) -> None:
        self._firsts = [first for first, _ in wanted]
        self._stops = [stop for _, stop in wanted]
        self._places = [0, *accumulate(stop - first for first, stop in wanted)]
        self.count = self._places[-1]
        self._arrays: dict[str, NDArray[Any]] | None = None
        self._notes: dict[int, str] = {}

    def add(self, piece: Piece) -> None:
        """Copy the rows in. Those that are not wanted are left out."""
        arrays = piece.rows.arrays
        _check_rows(piece)
        if self._arrays is None:
            each = sum(prod(rows.shape[1:]) for rows in arrays.values())
            check_kept(self.count, each)
            self._arrays = {
                name: np.empty((self.count, *rows.shape[1:]), rows.dtype.name)
                for name, rows in arrays.items()
            }
        if _layout(arrays) != _layout(self._arrays):
            raise InvalidValueError(
                f"The results changed from {_describe(self._arrays)} to {_describe(arrays)}. "
                "If the former came from a checkpoint, give this run another file."
            )
        overlapping = range(
            bisect_right(self._stops, piece.first),
            bisect_left(self._firsts, piece.stop),
        )
        for own in overlapping:
            first = max(self._firsts[own], piece.first)
            stop = min(self._stops[own], piece.stop)
            place = self._places[own] + first - self._firsts[own]
            for name, rows in arrays.items():
                part = rows[first - piece.first : stop - piece.first]
                self._arrays[name][place : place + len(part)] = part
            self._notes |= {
                i: n for i, n in piece.rows.notes.items() if first <= i < stop
            }

    def rows(self) -> Rows:
        return Rows(self._arrays or {}, dict(sorted(self._notes.items())))


def check_kept(count: int, each: int = 1) -> None:
    """Refuse a run that would keep too many numbers in all."""
    RUN_NUMBERS.check(
        count * each,
        f"The result of {count:,} toys or points",
        "Ask for fewer, or split the run into several with different seeds.",
    )


def _check_rows(piece: Piece) -> None:
    span = f"items {piece.first} to {piece.stop - 1}"
    for name, rows in piece.rows.arrays.items():
        if rows.shape[:1] != (piece.size,) or rows.dtype.kind not in "biufc":
            raise InvalidValueError(
                f"For {span}, {name!r} is {rows.dtype} of shape {rows.shape}. "
                "A job must return numbers, with one row for each item."
            )
    for item in piece.rows.notes:
        if not piece.first <= item < piece.stop:
            raise InvalidValueError(
                f"For {span} there is a note on item {item}. "
                "A job must number its notes from the start of the run."
            )


def _layout(
    arrays: Mapping[str, NDArray[Any]],
) -> dict[str, tuple[str, tuple[int, ...]]]:
    return {name: (rows.dtype.name, rows.shape[1:]) for name, rows in arrays.items()}


def _describe(arrays: Mapping[str, NDArray[Any]]) -> str:
    entries = (
        f"{name}: {dtype}{list(shape) or ''}"
        for name, (dtype, shape) in _layout(arrays).items()
    )
    return "{" + ", ".join(entries) + "}"
