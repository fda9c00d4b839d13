"""From the rows of a table to the bins of an array."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cnptools.errors import InvalidValueError
from cnptools.limits import check_shape
from cnptools.spectra.axes import Floats, Indices
from cnptools.spectra.grids import Axis

# How a message names a row, by its number from 0: "line 7".
RowName = Callable[[int], str]


class RowIndex(NamedTuple):
    """A dimension of a table, and where along it each row lies."""

    axis: Axis
    places: Indices


def by_labels(labels: NDArray[Any], *, name: str, title: str = "") -> RowIndex:
    """One position for each distinct label, in the order of their first rows."""
    places, found = pd.factorize(labels, use_na_sentinel=False)
    axis = Axis(len(found), labels=tuple(found.tolist()), name=name, title=title)
    return RowIndex(axis, places)


def by_edges(
    low: Floats, high: Floats, source: str, row_name: RowName, **details: Any
) -> RowIndex:
    """One bin for each distinct pair of edges, in the order of their first rows."""
    for row in np.flatnonzero(~(low < high))[:1]:
        raise InvalidValueError(
            f"In {source}, {row_name(row)} has a bin from {low[row]} to {high[row]}. "
            + (
                "A lower edge must be below the upper one."
                if low[row] >= high[row]
                else "An edge is absent: fill it in."
            )
        )
    _, firsts, places = np.unique(
        np.stack([low, high], 1), axis=0, return_index=True, return_inverse=True
    )
    rows = np.sort(firsts)
    axis = Axis(len(rows), (low[rows], high[rows]), **details)
    return RowIndex(axis, np.searchsorted(rows, firsts)[places.ravel()])


class Pivot:
    """Lays the columns of a table out along its dimensions.

    Args:
        source: How messages name the table.
        mask: Let combinations that no row has be NaN, and not an error.
    """

    def __init__(
        self, indexes: Sequence[RowIndex], source: str, row_name: RowName, *, mask: bool
    ) -> None:
        self.axes = tuple(index.axis for index in indexes)
        self._shape = tuple(axis.size for axis in self.axes)
        check_shape(
            self._shape,
            f"The array of {source}, over {[axis.name for axis in self.axes]},",
            "Every combination of labels gets an element: use fewer dimensions.",
        )
        self._cells = np.ravel_multi_index([i.places for i in indexes], self._shape)
        for row in np.flatnonzero(pd.Index(self._cells).duplicated())[:1]:
            first = int(np.argmax(self._cells == self._cells[row]))
            raise InvalidValueError(
                f"In {source}, {row_name(first)} and {row_name(row)} are both for "
                f"{self._describe(self._cells[row])}. Remove one, or make the column "
                "that tells them apart a dimension."
            )
        if not mask and len(self._cells) < prod(self._shape):
            absent = np.setdiff1d(np.arange(len(self._cells) + 1), self._cells)[0]
            raise InvalidValueError(
                f"{source} has no row for {self._describe(absent)}. "
                'Pass missing="mask" to fill absent combinations with NaN.'
            )

    def spread(self, column: Floats) -> Floats:
        values = np.full(prod(self._shape), np.nan)
        values[self._cells] = column
        return values.reshape(self._shape)

    def _describe(self, cell: int) -> str:
        places = np.unravel_index(cell, self._shape)
        return ", ".join(
            f"{axis.name} = {axis.describe_bin(int(place))}"
            for axis, place in zip(self.axes, places, strict=True)
        )
