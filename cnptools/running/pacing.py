"""Cut the items that are left into tasks of about a chosen duration."""

from collections import deque
from collections.abc import Callable, Iterable

from cnptools.running.job import Piece, Ranges

# The first few items may be cheaper than the rest, so their speed is trusted only so far.
_LARGEST_GROWTH = 32
_LARGEST_TASK_BYTES = 2**24
# Below this share of the usual duration, sending a task costs more than balance gains.
_SHORTEST_SHARE = 0.05


class Pacer:
    """Hands out the parts of the `wanted` ranges that are not among the `finished`."""

    def __init__(
        self,
        wanted: Ranges,
        finished: Iterable[tuple[int, int]],
        edge: Callable[[int], int],
    ) -> None:
        self._gaps = deque(_gaps(wanted, finished))
        self._edge = edge
        self.left = sum(stop - first for first, stop in self._gaps)
        self._recent_items = 0.0
        self._recent_seconds = 0.0
        self._largest_size = 1

    def take(self, seconds: float, slots: int) -> tuple[int, int]:
        """The next range, to last about `seconds` on one of `slots` workers."""
        first, end = self._gaps.popleft()
        stop = min(first + self._size(seconds, slots), end)
        if stop < end:
            stop = min(max(int(self._edge(stop)), stop), end)
        if stop < end:
            self._gaps.appendleft((stop, end))
        self.left -= stop - first
        return first, stop

    def learn(self, piece: Piece) -> None:
        """Take account of a task's speed. Older tasks, such as a slow first one, fade."""
        self._recent_items = self._recent_items / 2 + piece.size
        self._recent_seconds = self._recent_seconds / 2 + piece.seconds
        piece_bytes = sum(rows.nbytes for rows in piece.rows.arrays.values())
        self._largest_size = min(
            max(self._largest_size, _LARGEST_GROWTH * piece.size),
            _LARGEST_TASK_BYTES * piece.size // max(piece_bytes, 1),
        )

    def _size(self, seconds: float, slots: int) -> int:
        size = seconds * self._recent_items / max(self._recent_seconds, 1e-9)
        if slots > 1:
            # Tasks shrink towards the end, so that all workers finish together.
            size = min(size, max(self.left / (2 * slots), _SHORTEST_SHARE * size))
        return max(1, int(min(size, self._largest_size)))


def _gaps(
    wanted: Ranges, finished: Iterable[tuple[int, int]]
) -> Iterable[tuple[int, int]]:
    known, covered = deque(sorted(finished)), 0
    for first, end in wanted:
        while known and known[0][0] < end:
            begin, stop = known.popleft()
            if max(first, covered) < begin:
                yield max(first, covered), begin
            covered = max(covered, stop)
        if max(first, covered) < end:
            yield max(first, covered), end
