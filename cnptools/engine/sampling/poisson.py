"""Poisson counts for toys.

A mean that is NaN, negative or above 1e15 gives NaN. The two ways to draw are both exact,
but turn the same stream into different counts.
"""

from itertools import pairwise

import numpy as np

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.sampling import kernels
from cnptools.engine.sampling.streams import Stream, toy_array

_LARGEST_TABULATED_MEAN = 2000.0
# An entry and its cells of the guide take 12 bytes, so pages take about 63 MB at most.
_PAGE_ENTRIES = 350_000
_KEPT_PAGES = 14
# Short enough for the first-level cache.
_QUEUE_LENGTH = 320


def draw_poisson(stream: Stream, first: int, means: Floats) -> Floats:
    """Counts for the toys from `first` on, each with its own column of means."""
    size, count = means.shape
    out = toy_array(size, first, count)
    means = np.ascontiguousarray(means, dtype=np.float64)
    _fill_counts(out, stream, first, np.arange(size), means)
    return out


class PoissonTable:
    """Draws counts for toys that share their means, by inverting tabulated distributions.

    Large means use rejection instead. Tables beyond the bound on memory are built anew for
    each draw, so that a bin's method, and with it its counts, depends on its own mean alone.
    """

    def __init__(self, means: Floats) -> None:
        means = np.asarray(means, dtype=np.float64)
        if means.ndim != 1:
            raise ValueError(
                f"The means must have one axis, not the shape {means.shape}."
            )
        self._size = len(means)
        tabulated = (means >= 0) & (means <= _LARGEST_TABULATED_MEAN)
        self._other_rows = np.flatnonzero(~tabulated)
        self._other_means = means[self._other_rows, None]
        paged = [
            (rows, means[rows]) for rows in _paginate(np.flatnonzero(tabulated), means)
        ]
        self._pages = [TablePage(*page) for page in paged[:_KEPT_PAGES]]
        self._unbuilt = paged[_KEPT_PAGES:]

    def draw(self, stream: Stream, first: int, count: int) -> Floats:
        """Counts of the shape (means, count), for the toys from `first` on."""
        out = toy_array(self._size, first, count)
        if self._pages:
            kernels.fill_uniforms(out, stream.key, first)
        for page in self._pages:
            page.invert(out)
        for rows, means in self._unbuilt:
            TablePage(rows, means).invert(out)
        if len(self._other_rows):
            _fill_counts(out, stream, first, self._other_rows, self._other_means)
        return out


class TablePage:
    """The cumulative distributions of some rows' means, with guides into them.

    Guide tables are from Chen and Asau, AIIE Trans. 6 (1974) 163.
    """

    def __init__(self, rows: Indices, means: Floats) -> None:
        distinct, tables = np.unique(means, return_inverse=True)
        lowest, lengths = _spans(distinct)
        starts = np.concatenate([[0], np.cumsum(lengths)])
        cumulative = np.empty(starts[-1])
        guide = np.zeros(kernels.GUIDE_CELLS * starts[-1], dtype=np.uint16)
        kernels.tabulate(cumulative, guide, starts, lowest, distinct)
        self._arrays = rows, tables, cumulative, guide, starts, lowest

    def invert(self, values: Floats) -> None:
        """Replace the uniforms in this page's rows by counts."""
        kernels.invert(values, *self._arrays)


def _fill_counts(
    out: Floats, stream: Stream, first: int, rows: Indices, means: Floats
) -> None:
    places, work = np.empty((3, _QUEUE_LENGTH), np.int64), np.empty((4, _QUEUE_LENGTH))
    kernels.fill_counts(out, stream.key, first, rows, means, places, work)


def _spans(means: Floats) -> tuple[Indices, Indices]:
    """The lowest count and the length of tables that leave out under 2**-57 on each side."""
    # The lower tail is lighter than a normal's, and the upper obeys Bernstein's inequality.
    exponent = 40.0
    reach = np.sqrt(2 * exponent * means)
    lowest = np.maximum(means - reach, 0).astype(np.int64)
    highest = (means + reach + exponent / 3).astype(np.int64)
    return lowest, highest - lowest + 1


def _paginate(rows: Indices, means: Floats) -> list[Indices]:
    """Divide rows into pages of a bounded size, with equal means on the same page."""
    distinct, tables = np.unique(means[rows], return_inverse=True)
    pages = (np.cumsum(_spans(distinct)[1]) // _PAGE_ENTRIES)[tables]
    rows = rows[np.argsort(pages, kind="stable")]
    stops = np.cumsum(np.bincount(pages))
    return [rows[start:stop] for start, stop in pairwise([0, *stops])]
