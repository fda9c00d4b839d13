"""The lowest minimum of each toy, among the fits from several starts."""

from contextlib import nullcontext

import numpy as np

from cnptools.engine.arrays import Floats, Mask, filled
from cnptools.engine.batch import SAME_MINIMUM
from cnptools.engine.screening import Screen
from cnptools.inference.minimiser import Batch, Minima, Minimiser, Setting
from cnptools.inference.starts import Starts, deepest, overlaid

# Of a grid, each toy is fitted from so many points.
_POLISHED = 4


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
        self._guard = setting.lock if setting.problem.calls_user_code else nullcontext()
        self._screen: Screen | None = None
        count = given.shape[1]
        if self._shape is not None and count > _POLISHED:
            settling = Minimiser(setting, x, fixed | ~np.isnan(given[:, :1]))
            inputs = {n: filled(v, n.size, count) for n, v in typical.inputs.items()}
            settled = settling.minimise(Batch(count, inputs), self._points)
            unsettled = np.zeros_like(settled.x)
            unsettled[: len(x)] = self._points
            self._points = np.where(np.isfinite(settled.values), settled.x, unsettled)
            with self._guard:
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
        assert self._shape is not None
        with self._guard:
            values = self._screen.values(batch.inputs, batch.count)
        # Rounded, so that the last digits, which depend on the batch, decide nothing.
        with np.errstate(over="ignore"):
            chosen = deepest(values.astype(np.float32), self._shape, _POLISHED)[0]
        starts = [own, *(self._points.take(each, axis=1) for each in chosen)]
        attempts = [minimiser.attempt(batch, each) for each in starts]
        reached = np.array([each.chi2 + SAME_MINIMUM * left for each, left in attempts])
        lowest = np.argmin(reached, axis=0)
        for place, (minima, left) in enumerate(attempts):
            # A fit that was given up is only worth finishing if it got lower than the rest.
            wanted = left & ((lowest == place) | np.isinf(reached).all(axis=0))
            minimiser.finish(batch, starts[place], minima, wanted)
            minima.chi2[left & ~wanted] = np.inf
        best = attempts[0][0]
        for minima, _ in attempts[1:]:
            best.adopt(every, minima)
        return best
