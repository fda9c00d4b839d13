"""Sparse Jacobians: a pattern that is fixed, and values for each lane."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from cnptools.engine.arrays import Floats, Indices, row_starts


@dataclass(frozen=True, eq=False)
class Pattern:
    """Which variables (columns) each element (row) depends on, sorted by both."""

    rows: Indices
    columns: Indices
    shape: tuple[int, int]

    @property
    def size(self) -> int:
        return self.rows.size

    @cached_property
    def starts(self) -> Indices:
        return row_starts(self.rows, self.shape[0])

    def matrix(self, values: Floats | None = None) -> csr_array:
        """The matrix with these values in its entries, or else ones."""
        values = np.ones(self.size) if values is None else values
        return csr_array((values, self.columns, self.starts), shape=self.shape)


def merge(
    parts: Sequence[tuple[Indices, Indices]], shape: tuple[int, int]
) -> tuple[Pattern, list[Indices]]:
    """Unite lists of (rows, columns), and find the place of each entry in the union."""
    nothing = np.zeros(0, dtype=np.int64)
    keys = np.concatenate([nothing, *(rows * shape[1] + cols for rows, cols in parts)])
    if (np.diff(keys) > 0).all():
        places = np.arange(keys.size)
    else:
        # The parts are sorted runs, which a stable sort only has to merge.
        order = np.argsort(keys, kind="stable")
        keys, places = keys[order], np.empty_like(order)
        is_new = np.append(True, keys[1:] != keys[:-1])
        keys, places[order] = keys[is_new], np.cumsum(is_new) - 1
    rows, columns = np.divmod(keys, max(shape[1], 1))
    ends = np.cumsum([part[0].size for part in parts], dtype=np.int64)
    return Pattern(rows, columns, shape), np.split(places, ends)[:-1]
