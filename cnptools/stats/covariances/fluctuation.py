"""Drawing the Gaussian shifts that a covariance stands for."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array

from cnptools.engine.arrays import Floats
from cnptools.engine.graph import Evaluation
from cnptools.engine.tracer import Traced
from cnptools.stats.covariances.parts import LowRank, Part, converted
from cnptools.stats.covariances.placed import PlacedParts
from cnptools.stats.covariances.placing import Grid
from cnptools.stats.matrices import symmetric_root

# Gives so many standard normal numbers for each toy, from the stream with some number.
Normals = Callable[[int, int], Floats]


def parts_at(grid: Grid, parts: Sequence[Part], values: Evaluation) -> PlacedParts:
    """The numbers of some traced parts, in an evaluation of one lane."""

    def numbers(array: Traced) -> Floats:
        return values[array.recorded.node][:, 0].reshape(array.shape)

    return PlacedParts(grid, [converted(part, numbers) for part in parts])


class Fluctuation:
    """The shifts for the covariance as it is in one lane of `values`.

    If its parts are positive one by one, it is `scalable`: the fractional ones can
    follow each toy's own prediction without a new root.
    """

    def __init__(self, grid: Grid, parts: Sequence[Part], values: Evaluation) -> None:
        placed, self._size = parts_at(grid, parts, values), grid.bins.size
        roots = placed.own_roots()
        self.scalable = roots is not None
        self._scales = {part.source: part.scale for part in parts}
        self._roots = [_OwnRoot(each) for each in roots or ()]
        self._summed: csr_array | None = None
        if roots is None:
            sets = placed.summed_roots(placed.parts, symmetric_root, "To draw toys")
            rows = np.concatenate([own.repeat(own.size) for own, _ in sets])
            columns = np.concatenate([np.tile(own, own.size) for own, _ in sets])
            entries = np.concatenate([root.ravel() for _, root in sets])
            self._summed = csr_array((entries, (rows, columns)), (self._size,) * 2)

    def shifts(self, normals: Normals, values: Evaluation | None = None) -> Floats:
        """The shift of each bin in each toy, with the scales of `values` if given."""
        if self._summed is not None:
            return np.asarray(self._summed @ normals(self._size, 0))
        total = np.zeros((self._size, 1))
        for index, root in enumerate(self._roots):
            part = root.part
            shifts = root.matrix @ normals(part.rank, index)
            traced = self._scales[part.source]
            if values is not None and isinstance(traced, Traced):
                shifts *= values[traced.recorded.node]
            elif part.scale is not None:
                shifts *= part.scale[:, None]
            total = total + root.to_bins @ shifts
        return total


class _OwnRoot:
    def __init__(self, part: LowRank) -> None:
        self.part, count = part, part.bins.size
        entries = part.values * np.sqrt(part.weight), (part.elements, part.columns)
        self.matrix = coo_array(entries, (count, part.rank)).tocsr()
        ones = np.ones(count), (part.bins, np.arange(count))
        self.to_bins = coo_array(ones, (part.size, count)).tocsr()
