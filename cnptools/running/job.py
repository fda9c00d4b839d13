"""What a job is, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

# The (first, stop) of some items, in rising order and without overlap.
Ranges = Sequence[tuple[int, int]]


@dataclass(frozen=True)
class Rows:
    """The results of a range of items.

    The arrays are numeric or boolean, and their first axis is the item. Every call of a job
    gives the same names, dtypes and trailing shapes. The notes are sparse text, such as
    why a toy failed, by absolute item number.
    """

    arrays: Mapping[str, NDArray[Any]]
    notes: Mapping[int, str]


class Job(Protocol):
    """Work on numbered items, each of which depends on its number alone."""

    def __call__(self, first: int, stop: int) -> Rows:
        """The rows of any range of items. Several threads may call this at once."""

    def edge(self, item: int) -> int:
        """The smallest number from `item` on at which cutting a range wastes no work."""


@dataclass(frozen=True)
class Piece:
    """A finished range, and how long it took where it ran."""

    first: int
    stop: int
    rows: Rows
    seconds: float = 0.0

    @property
    def size(self) -> int:
        return self.stop - self.first
