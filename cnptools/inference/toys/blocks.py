"""The blocks in which all jobs of toys work."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np

from cnptools.engine.native.emitter import WIDTH
from cnptools.inference.jobs import StudyJob
from cnptools.inference.toys.samples import Column
from cnptools.model.problem import Problem
from cnptools.running.job import Rows

# A job may have several series of toys. Their items are numbered this far apart.
SERIES = 2**40
# A block is at most this share of the toys before it, which bounds the work beyond n.
_BLOCK_SHARE = 8
# Toys are drawn and fitted in spans that stay in the cache.
_SPAN_NUMBERS, _LONGEST_SPAN = 2**19, 2**14
# A block has about so many numbers in its evaluation, or so many calls of user code.
_BLOCK_NUMBERS, _BLOCK_CALLS = 2**25, 32


class BlockJob(StudyJob):
    """A job of which each series has `limit` toys.

    The general solver's rounding can depend on which toys it gets together. So toys are
    always worked on in whole blocks, whose edges depend on the analysis alone.
    """

    limit = np.inf

    @abstractmethod
    def _fitted(self, first: int, stop: int) -> Rows:
        """The rows of some whole blocks."""

    def _size_blocks(
        self, columns: Mapping[str, Column], problems: Iterable[Problem]
    ) -> None:
        numbers = sum(each.labels.size for each in columns.values())
        self._span = min(_power_of_two(_SPAN_NUMBERS // numbers), _LONGEST_SPAN)
        self._largest = self._span
        for problem in problems:
            most = _BLOCK_NUMBERS // problem.objective.lane_size
            most = min(most, _BLOCK_CALLS) if problem.calls_user_code else most
            self._largest = min(self._largest, _power_of_two(most))
        # Once it has freed an array this large, the C library keeps smaller ones for reuse.
        # Else each span would get new pages, which costs as much as drawing.
        np.empty(4 * _SPAN_NUMBERS)

    def _block(self, item: int) -> int:
        """The size of the block that a toy lies in. Its first toy is a multiple of that."""
        return min(_power_of_two(item % SERIES // _BLOCK_SHARE), self._largest)

    def edge(self, item: int) -> int:
        return item + -item % self._block(item)

    def _edges(self, first: int, stop: int) -> list[int]:
        """Where the blocks of a range end, counted from its start."""
        edges = [first]
        while edges[-1] < stop:
            edges.append(self.edge(edges[-1] + 1))
        return [each - first for each in edges]

    def __call__(self, first: int, stop: int) -> Rows:
        begin = first - first % self._block(first)
        end = int(min(self.edge(max(stop, first + 1)), self.limit))
        cuts = range(begin - begin % self._span + self._span, end, self._span)
        pieces = [self._fitted(*each) for each in pairwise([begin, *cuts, end])]
        own = slice(first - begin, stop - begin)
        arrays = {
            name: np.concatenate([each.arrays[name] for each in pieces])[own]
            for name in pieces[0].arrays
        }
        notes = {
            t: n for each in pieces for t, n in each.notes.items() if first <= t < stop
        }
        return Rows(arrays, notes)


def _power_of_two(most: int) -> int:
    """The largest that is within a limit, but at least a tile of lanes."""
    return 1 << max(most, WIDTH).bit_length() - 1
