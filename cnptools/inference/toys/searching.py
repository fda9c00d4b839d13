"""The lowest minimum of each toy, among the fits from several starts."""

from contextlib import nullcontext

import numpy as np
from scipy.special import chdtri

from cnptools.engine.arrays import Floats, Indices, Mask, filled
from cnptools.engine.batch import SAME_MINIMUM
from cnptools.engine.native.screen import Screen
from cnptools.inference.minimiser import TIE, Batch, Minima, Minimiser, Setting
from cnptools.inference.slopes import likeness
from cnptools.inference.starts import Starts, deepest, overlaid

# Of a grid, each toy is fitted from so many points at most. One is skipped if it could not
# be the best even after gaining this, and twice what the deepest gained.
_POLISHED, _MARGIN = 4, 1.0
# Along each axis, a variable's effect is compared at so many points, and must be so alike.
_PROBES, _ALIKE = 9, 0.9
# A toy is far off if settling gains more than noise would, but for this chance.
_BY_CHANCE = 1e-3


class Search:
    """A toy is fitted from all of a list of starts, and from the deepest points of a grid.

    First the variables that the starts leave open are settled. If they act alike all over
    a grid, as a normalisation does, that is done once for `typical` data: a toy would move
    them by the same at every point. An amplitude does not, and is settled for each toy.
    So are all of them for a toy that lies far from the typical data, as one does that was
    shifted by a covariance: then small differences in their effects decide the ranking.
    """

    def __init__(
        self, setting: Setting, x: Floats, fixed: Mask, starts: Starts, typical: Batch
    ) -> None:
        given, self._shape = starts.values(fixed)
        self._lock, count = setting.lock, given.shape[1]
        self._screen: Screen | None = None
        self._points = given
        if not count:
            return
        held = fixed | ~np.isnan(given).all(axis=1, keepdims=True)
        self._settling = Minimiser(setting, x, held, should_fit=False)
        self._open = setting.problem.objective.size - int(held.sum())
        self._points = self._settling.whole(overlaid(x, given), count)
        if self._shape is None or count <= _POLISHED:
            return
        repeated = typical.take(np.zeros(count, dtype=np.int64))
        settled = self._settling.minimise(repeated, self._points)
        points = np.where(np.isfinite(settled.values), settled.x, self._points)
        with self._lock:
            if _act_alike(
                setting, typical, points, held, self._shape, int(settled.rank.argmin())
            ):
                objective, self._points = setting.problem.objective, points
                self._screen = Screen(objective, points, setting.base, setting.varying)

    def minimise(
        self, minimiser: Minimiser, batch: Batch, own: Floats | None
    ) -> Minima:
        """The fits from each toy's `own` start are among the candidates."""
        if self._screen is None:
            return self._unscreened(minimiser, batch, own)
        with nullcontext() if self._screen.is_compiled else self._lock:
            values = self._screen.values(batch.inputs, batch.count)
        is_far = self._is_far(batch, values)
        if not is_far.any():
            return self._polished(minimiser, batch, own, values, settles=False)

        def of(toys: Indices) -> tuple[Minimiser, Batch, Floats | None]:
            return minimiser, batch.take(toys), None if own is None else own[:, toys]

        # The far ones go to their places, and the first of them stands in for the rest.
        far, near = np.flatnonzero(is_far), np.flatnonzero(~is_far)
        found = self._unscreened(*of(far)).take(is_far * (np.cumsum(is_far) - 1))
        if near.size:
            found.put(near, self._polished(*of(near), values[:, near], settles=False))
        return found

    def _is_far(self, batch: Batch, values: Floats) -> Mask:
        if not self._open:
            return np.zeros(batch.count, dtype=bool)
        deepest_points = self._points[:, values.argmin(axis=0)]
        settled = self._settling.minimise(batch, deepest_points).values
        with np.errstate(invalid="ignore"):
            gains = values.min(axis=0) - settled
        return np.asarray(gains > chdtri(self._open, _BY_CHANCE))

    def _unscreened(
        self, minimiser: Minimiser, batch: Batch, own: Floats | None
    ) -> Minima:
        every = np.arange(batch.count)
        points = (
            filled(each[:, None], each.size, batch.count) for each in self._points.T
        )
        if self._points.shape[1] and minimiser.is_compiled:
            values = np.array(
                [self._settling.attempt(batch, each)[0].chi2 for each in points]
            )
            return self._polished(minimiser, batch, own, values, settles=True)
        best = minimiser.minimise(batch, own)
        for start in points:
            best.adopt(every, minimiser.minimise(batch, start))
        return best

    def _starts(self, batch: Batch, points: Indices, settles: bool) -> Floats:
        starts = self._points[:, points]
        if not settles:
            return starts
        settled, left = self._settling.attempt(batch, starts)
        return np.where(left, starts, settled.x)

    def _polished(
        self,
        minimiser: Minimiser,
        batch: Batch,
        own: Floats | None,
        values: Floats,
        *,
        settles: bool,
    ) -> Minima:
        every, is_grid = np.arange(batch.count), self._shape is not None
        chosen = np.argsort(values, axis=0, kind="stable")
        if self._shape is not None:
            chosen = deepest(values, self._shape, _POLISHED)[0]
        start = self._starts(batch, chosen[0], settles)
        best, left = minimiser.attempt(batch, start)
        reached, depths = best.chi2 + SAME_MINIMUM * left, values[chosen, every]
        ceilings = np.where(left | (not is_grid), np.inf, best.chi2 - TIE)
        with np.errstate(invalid="ignore"):
            hopeless = is_grid & (
                depths > best.chi2 + _MARGIN + 2 * (depths[0] - best.chi2)
            )
        hopeless[0] = False  # In the place of the first comes the toy's own start.

        def finish(
            toys: Indices, part: Batch, x: Floats, minima: Minima, lost: Mask
        ) -> None:
            """A fit that was given up is only worth it if it got lower than the rest."""
            wanted = lost & ~(minima.chi2 + SAME_MINIMUM > reached[toys])
            minimiser.finish(part, x, minima, wanted)
            minima.chi2[lost & ~wanted] = np.nan

        # The other starts go in few batches, toy after toy, so that few lanes run idle.
        further = []
        for first in range(0, len(chosen), _POLISHED):
            toys, ranks = np.nonzero(~hopeless[first : first + _POLISHED].T)
            part = batch.take(toys)
            starts = self._starts(part, chosen[first + ranks, toys], settles)
            if not first:
                starts[:, ranks == 0] = minimiser.whole(own, batch.count)
            minima, lost = minimiser.attempt(part, starts, ceilings[toys])
            np.fmin.at(reached, toys, minima.chi2 + SAME_MINIMUM * lost)
            finish(toys, part, starts, minima, lost)
            order = np.lexsort((np.isnan(minima.chi2), minima.rank, toys))
            lowest = order[np.unique(toys[order], return_index=True)[1]]
            further.append((toys[lowest], minima.take(lowest)))
        finish(every, batch, start, best, left)
        for toys, minima in further:
            best.adopt(toys, minima)
        return best


def _act_alike(
    setting: Setting,
    data: Batch,
    points: Floats,
    held: Mask,
    shape: tuple[int, ...],
    best: int,
) -> bool:
    """Whether the open variables have the same effect along each axis through a point."""
    if held.all():
        return True
    problem = setting.problem
    for axis, place in enumerate(np.unravel_index(best, shape)):
        probed = np.unique(np.linspace(0, shape[axis] - 1, _PROBES).round().astype(int))
        line = best + (probed - place) * int(np.prod(shape[axis + 1 :]))
        x = points[: len(held), [best, *line]]
        cosines = likeness(problem, {**setting.base, **data.inputs}, x, held)
        if (np.median(cosines[~held[:, 0], 1:], axis=1) < _ALIKE).any():
            return False
    return True
