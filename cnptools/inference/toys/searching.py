"""The lowest minimum of each toy, among the fits from several starts."""

from contextlib import nullcontext

import numpy as np

from cnptools.engine.arrays import Floats, Mask, filled
from cnptools.engine.batch import SAME_MINIMUM
from cnptools.engine.native.screen import Screen
from cnptools.inference.minimiser import TIE, Batch, Minima, Minimiser, Setting
from cnptools.inference.starts import Starts, deepest, overlaid

# Of a grid, each toy is fitted from so many points at most. One is skipped if it could not
# be the best even after gaining this, and twice what the deepest gained.
_POLISHED, _MARGIN = 4, 1.0


class Search:
    """A list of starts is fitted in full, and a grid is screened first.

    For that, the variables that the grid leaves open are fitted at each point to `typical`
    data. A toy would move them by about the same at every point, so its order holds.
    """

    def __init__(
        self, setting: Setting, x: Floats, fixed: Mask, starts: Starts, typical: Batch
    ) -> None:
        given, self._shape = starts.values(fixed)
        self._points = overlaid(x, given)
        self._lock = setting.lock
        self._screen: Screen | None = None
        count = given.shape[1]
        if self._shape is not None and count > _POLISHED:
            settling = Minimiser(setting, x, fixed | ~np.isnan(given[:, :1]))
            settled = settling.minimise(
                typical.take(np.zeros(count, dtype=np.int64)), self._points
            )
            unsettled = settling.whole(self._points, count)
            self._points = np.where(np.isfinite(settled.values), settled.x, unsettled)
            with self._lock:
                self._screen = Screen(
                    setting.problem.objective,
                    self._points,
                    setting.base,
                    setting.varying,
                )

    def minimise(
        self, minimiser: Minimiser, batch: Batch, own: Floats | None
    ) -> Minima:
        """The fits from each toy's `own` start are among the candidates."""
        every = np.arange(batch.count)
        if self._screen is None:
            best = minimiser.minimise(batch, own)
            for point in self._points.T:
                start = filled(point[:, None], point.size, batch.count)
                best.adopt(every, minimiser.minimise(batch, start))
            return best
        return self._polished(minimiser, batch, own, self._screen)

    def _polished(
        self, minimiser: Minimiser, batch: Batch, own: Floats | None, screen: Screen
    ) -> Minima:
        assert self._shape is not None
        with nullcontext() if screen.is_compiled else self._lock:
            values = screen.values(batch.inputs, batch.count)
        every, chosen = (
            np.arange(batch.count),
            deepest(values, self._shape, _POLISHED)[0],
        )
        start = self._points[:, chosen[0]]
        best, left = minimiser.attempt(batch, start)

        # The other starts go in one batch, toy after toy, so that few lanes run idle.
        screened = values[chosen, every]
        with np.errstate(invalid="ignore"):
            hopeless = screened > best.chi2 + _MARGIN + 2 * (screened[0] - best.chi2)
        hopeless[0] = False  # In the place of the first comes the toy's own start.
        toys, ranks = np.nonzero(~hopeless.T)
        starts = self._points[:, chosen[ranks, toys]]
        starts[:, ranks == 0] = minimiser.whole(own, batch.count)
        further = batch.take(toys)
        ceilings = np.where(left, np.inf, best.chi2 - TIE)
        others, others_left = minimiser.attempt(further, starts, ceilings[toys])

        # A fit that was given up is only worth finishing if it got lower than the rest.
        reached = best.chi2 + SAME_MINIMUM * left
        np.fmin.at(reached, toys, others.chi2 + SAME_MINIMUM * others_left)
        for part, begun, minima, unfinished, lowest in (
            (batch, start, best, left, reached),
            (further, starts, others, others_left, reached[toys]),
        ):
            wanted = unfinished & ~(minima.chi2 + SAME_MINIMUM > lowest)
            minimiser.finish(part, begun, minima, wanted)
            minima.chi2[unfinished & ~wanted] = np.nan
        for own_fits in (np.flatnonzero(ranks == rank) for rank in range(len(chosen))):
            best.adopt(toys[own_fits], others.take(own_fits))
        return best
