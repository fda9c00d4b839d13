"""Choosing the few points, out of many, at which to compare a record with its function."""

import numpy as np

from cnptools.engine.arrays import Floats, Indices

# Each comparison calls the user's function once.
_MOST_POINTS = 4
# A range counts as checked this share of its width beyond each end.
_MARGIN = 0.25


def far_apart(points: Floats, start: Floats, scale: Floats) -> Floats:
    """The point farthest from the start, then the one farthest from both, and so on."""
    chosen: list[int] = []
    distances = np.full(points.shape[1], np.inf)
    while len(chosen) < _MOST_POINTS:
        last = points[:, chosen[-1:]] if chosen else start
        distances = np.minimum(distances, (abs(points - last) / scale).sum(axis=0))
        if not distances.any():
            break
        chosen.append(int(distances.argmax()))
    return points[:, chosen]


class CheckedRange:
    """The range of each variable over all the points from which some were compared.

    A long run rarely leaves that range, so it pays for only a few comparisons.
    """

    def __init__(self, start: Floats) -> None:
        self._lower, self._upper = start.copy(), start.copy()

    def holds(self, variables: Indices, points: Floats) -> bool:
        lower, upper = self._lower[variables], self._upper[variables]
        margin = _MARGIN * (upper - lower)
        is_inside = points.min(axis=1) >= lower - margin
        return bool((is_inside & (points.max(axis=1) <= upper + margin)).all())

    def extend(self, points: Floats) -> None:
        self._lower = np.minimum(self._lower, points.min(axis=1))
        self._upper = np.maximum(self._upper, points.max(axis=1))
