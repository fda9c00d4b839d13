"""Fitting toys with one lane of one analysis, for the values that a user keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cnptools.engine.arrays import Floats, Indices
from cnptools.inference.minimiser import Minima, Minimiser
from cnptools.inference.outcome import Verdict
from cnptools.inference.roles import starting_point
from cnptools.inference.starts import Starts
from cnptools.inference.toys.feeding import Feed
from cnptools.inference.toys.samples import Sample
from cnptools.inference.toys.searching import Search


@dataclass(frozen=True)
class Fits:
    """The fits of some toys. `values` and `errors` are (kept elements, toys)."""

    values: Floats
    errors: Floats | None
    chi2: Floats
    judged_chi2: Floats | None
    status: NDArray[np.int8]
    reasons: dict[int, str]


class LaneFitter:
    """Fits toys from the start and the fix in `steering`, and from any `further` starts.

    `kept` are the elements of the flat vector whose values are wanted. The chi-square
    of any `judge` is evaluated where each fit ends.
    """

    def __init__(
        self,
        feed: Feed,
        steering: tuple[Mapping[str, Floats], Mapping[str, Floats]],
        further: tuple[Starts, Sample] | None,
        kept: Indices,
        errors: bool,
        judge: Feed | None,
    ) -> None:
        problem, setting, self._feed = feed.problem, feed.setting, feed
        x, fixed = starting_point(problem, *steering, np.array([setting.lane]))
        self._constants = problem.layout.centre[kept, None]
        self._varied = np.flatnonzero(problem.trace.free[kept])
        self._variables = np.searchsorted(problem.trace.elements, kept[self._varied])
        wanted, self._rows = self._variables, np.arange(self._variables.size)
        self._judge: tuple[Feed, Minimiser] | None = None
        if judge is not None:
            wanted, self._rows = np.arange(len(x)), self._variables
            held, none = np.ones_like(fixed), wanted[:0]
            self._judge = (
                judge,
                Minimiser(
                    judge.setting,
                    x,
                    held,
                    wanted=none,
                    should_fit=False,
                    explains=False,
                ),
            )
        self._wanted, self._start, self._fixed = wanted, x, fixed
        self._minimiser = Minimiser(setting, x, fixed, wanted=wanted, errors=errors)
        self._search: Search | None = None
        if further is not None:
            self._search = Search(setting, x, fixed, further[0], feed.batch(further[1]))

    def fit(self, sample: Sample, edges: Sequence[int]) -> Fits:
        batch = self._feed.batch(sample, edges)
        if self._search is None:
            minima = self._minimiser.minimise(batch)
        else:
            minima = self._search.minimise(self._minimiser, batch, None)
        self._minimiser.confirm(minima)
        values, errors = self._constants.repeat(sample.count, axis=1), None
        if minima.errors is not None:
            errors = 0 * np.abs(values)
            errors[self._varied] = minima.errors[self._rows]
            errors[:, list(minima.faults)] = np.nan
        values[self._varied] = minima.known(self._wanted)[self._rows]
        failed = [
            t for t, f in minima.faults.items() if f.verdict != Verdict.UNDETERMINED
        ]
        values[:, failed] = minima.chi2[failed] = np.nan
        reasons = {toy: fault.text for toy, fault in minima.faults.items()}
        judged = self._judged(sample, edges, minima)
        return Fits(values, errors, minima.chi2, judged, minima.status, reasons)

    def end_point(self, sample: Sample) -> Floats:
        """All parameters' variables where the fit of one toy ends."""
        own = Minimiser(self._feed.setting, self._start, self._fixed, compiles=False)
        return own.minimise(self._feed.batch(sample)).x[: len(self._start)]

    def _judged(
        self, sample: Sample, edges: Sequence[int], minima: Minima
    ) -> Floats | None:
        if self._judge is None:
            return None
        feed, minimiser = self._judge
        batch, x = feed.batch(sample, edges), minima.x
        fitted = np.flatnonzero(~np.isnan(minima.chi2))
        if fitted.size < batch.count:
            batch, x = batch.take(fitted), x.take(fitted, axis=1)
        judged = np.full(sample.count, np.nan)
        judged[fitted] = minimiser.minimise(batch, x).values
        return judged
