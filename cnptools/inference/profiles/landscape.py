"""The chi-square of one set of data, minimised with some variables held."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, batches, filled
from cnptools.engine.batch import SAME_MINIMUM
from cnptools.engine.graph import Evaluation
from cnptools.engine.terms import Data
from cnptools.errors import InvalidValueError
from cnptools.inference.bias.coverage import coverage_warnings
from cnptools.inference.bias.estimate import Bias
from cnptools.inference.fitting import require_analysis
from cnptools.inference.minimiser import (
    WORTH_COMPILING,
    Batch,
    Minima,
    Minimiser,
    Setting,
)
from cnptools.inference.outcome import Outcome, fit_batch
from cnptools.inference.reports import Notes
from cnptools.inference.roles import assign_roles
from cnptools.inference.starts import Starts, StartsLike, overlaid, raised_to
from cnptools.inference.toys.expectation import (
    data_columns,
    expected_sample,
    pull_columns,
)
from cnptools.inference.toys.feeding import Feed
from cnptools.inference.toys.samples import centre_name
from cnptools.inference.validity import misleading_inputs
from cnptools.model.analysis import Analysis
from cnptools.model.asimov import asimov_warnings
from cnptools.model.elements import given_values
from cnptools.phrases import listing

# No variable, and the only lane or fit.
NONE: Indices = np.zeros(0, dtype=np.int64)
ONLY: Indices = np.array([0])


def require_one_fit(analysis: Analysis, function: str) -> None:
    require_analysis(analysis, function)
    if dims := analysis._problem.slices.dims:
        chosen = " & ".join(f"(data[{dim!r}] == ...)" for dim in dims)
        raise InvalidValueError(
            f"{function} is for one fit, but the analysis has separate ones along "
            f"{listing(dims)}. Take one of them by masking the others' data: "
            f"analysis.replace(data=data.where({chosen if dims[1:] else chosen[1:-1]}), "
            "dim=None)."
        )


def is_iterated(analysis: Analysis) -> bool:
    return any(c.statistic.iterated for c in analysis._problem.construction.channels)


def require_differences(analysis: Analysis, function: str) -> None:
    """Refuse an analysis for which a difference of chi-squares is not one number."""
    require_one_fit(analysis, function)
    if is_iterated(analysis):
        raise InvalidValueError(
            f"{function} compares minima of a chi-square, but iterated least squares does "
            "not minimise one. Use the statistic 'poisson', whose estimate it has."
        )


class Landscape:
    """Some `elements` will be held at other values, so any that are fixed are set free.

    Values of variables are (variables, fits). `own` has those of the parameters.
    """

    def __init__(
        self,
        analysis: Analysis,
        elements: Indices,
        starts: StartsLike,
        lower: Mapping[int, float] | None = None,
    ) -> None:
        """`lower` has other lower bounds for some of the elements."""
        layout = analysis._problem.layout
        self._released = elements[~layout.free[elements]]
        if lower and starts is not None:
            starts = raised_to(
                analysis._releasing(elements, {})._problem, starts, lower
            )
        self.analysis = analysis._releasing(elements, lower or {})
        self.problem = problem = self.analysis._problem
        self.layout, self.starts = problem.layout, starts
        bounds = problem.trace.variables
        own = self.layout.centre[problem.trace.free].clip(bounds.lower, bounds.upper)
        self.own: Floats = own[:, None]
        self._starts = Starts(problem, starts)
        self._setting = Setting(problem, 0, problem.inputs(ONLY))
        self._data = Batch(1)
        if stuck := elements[~self.layout.free[elements]].tolist():
            raise InvalidValueError(
                f"The bounds leave {listing(stuck, self.layout.name_of)} no room to move. "
                "Widen them."
            )

    @classmethod
    def holding(
        cls, analysis: Analysis, starts: StartsLike, **hypotheses: Any
    ) -> tuple["Landscape", list[Floats]]:
        """Also returns what each hypothesis holds, with NaN for the variables that are free."""
        layout = analysis._problem.layout
        flats = [
            given_values(layout, {} if each is None else each, f"`{name}`")
            for name, each in hypotheses.items()
        ]
        moved = (abs(np.array(flats) - layout.centre) > 0).any(axis=0)
        landscape = cls(analysis, np.flatnonzero(moved), starts)
        fixed = np.where(layout.free, np.nan, layout.centre)
        free = landscape.problem.trace.free
        return landscape, [overlaid(fixed, flat)[free, None] for flat in flats]

    @property
    def inputs(self) -> Data:
        return {**self._setting.base, **self._data.inputs}

    def variables(self, elements: Indices) -> Indices:
        return np.searchsorted(self.problem.trace.elements, elements)

    def mask(self, held: Indices) -> Mask:
        return np.isin(np.arange(len(self.own)), held)[:, None]

    def on_asimov(self, x: Floats) -> "Landscape":
        """The same for the data that x predicts. With several, each fit has its own."""
        plain = self.analysis._problem.for_toys()
        columns = data_columns(plain) | pull_columns(plain, centre_name)
        feed = Feed.of(self.analysis, columns, self._setting.lock, asimov=True)
        data, other = feed.batch(expected_sample(plain, [x])), copy.copy(self)
        term, inputs = feed.problem.asimov_term, {**feed.setting.base, **data.inputs}
        further = {} if term is None else term.inputs(x, inputs)
        other.problem = feed.problem
        other._setting = replace(
            feed.setting, varying=[*feed.setting.varying, *further]
        )
        other._data = replace(data, inputs={**data.inputs, **further})
        return other

    def fits(
        self, held: Indices, x: Floats, data_sets: Indices | None = None
    ) -> Minima:
        """A fit from each x, whose `held` variables stay as they are."""
        count, data = x.shape[1], self._data
        sets = (np.arange(count) if data_sets is None else data_sets) % data.count
        minimiser = Minimiser(
            self._setting,
            x[:, :1],
            self.mask(held),
            compiles=count >= WORTH_COMPILING,
            should_fit=not held.size,
        )
        minima = minimiser.minimise(data.take(sets), x)
        return replace(minima, x=minima.x[: len(x)], absent=minima.absent[: len(x)])

    def candidates(self, held: Indices, x: Floats, data_sets: Indices = ONLY) -> Minima:
        """The fits from each x and then from each start: (fits, starts) in C order."""
        given = self._starts.values(self.mask(held))[0]
        given = np.hstack([np.full_like(self.own, np.nan), given])
        points = overlaid(x[:, :, None], given[:, None, :])
        sets = np.broadcast_to(data_sets, x.shape[1]).repeat(given.shape[1])
        return self.fits(held, points.reshape(len(x), sets.size), sets)

    def search(
        self, held: Indices, x: Floats, data_sets: Indices | None = None
    ) -> Minima:
        """The lowest of the `candidates` for each x."""
        sets = np.arange(x.shape[1]) if data_sets is None else data_sets
        count, each = x.shape[1], 1 + self._starts.values(self.mask(held))[0].shape[1]
        best = Minima(x.copy(), np.zeros(x.shape, dtype=bool), np.full(count, np.nan))
        for own in batches(count, each * (len(x) + 1)):
            found = self.candidates(held, x[:, own], sets[own])
            lowest = found.rank.reshape(own.size, each).argmin(axis=1)
            best.put(own, found.take(each * np.arange(own.size) + lowest))
        return best

    def under(self, values: Floats, x: Floats | None = None) -> Minima:
        """Search with the variables held that have values, from x or their own ones."""
        start = overlaid(self.own if x is None else x, values)
        return self.search(np.flatnonzero(~np.isnan(values)), start)

    def required(self, best: Minima, notes: Notes, what: str = "The fit") -> float:
        """The chi-square of a fit that all else is measured from."""
        if not np.isfinite(best.values[0]):
            raise InvalidValueError(
                f"{what} failed, so there is no minimum to measure from. "
                f"{best.faults[0].text} Other `starts` may help."
            )
        self.check_best_fit(best.x, notes)
        if best.faults and (culprits := best.faults[0].culprits) is not None:
            notes.add(f"{what} does not determine {self.problem.names_of(culprits)}.")
        return float(best.chi2[0])

    def check_best_fit(self, x: Floats, notes: Notes) -> None:
        """Check the record there, and warn of inputs that mislead."""
        self.problem.confirm(x)
        for _, text in misleading_inputs(self.problem, self.evaluate(x)):
            notes.warn(text)

    def check_asimov(self, x: Floats, data_sets: Indices, notes: Notes) -> None:
        """Warn if Asimov data mislead, given where some fits to them have ended."""
        own = copy.copy(self)
        own._data = self._data.take(data_sets)
        for _, text in asimov_warnings(self.problem, own.evaluate(x)):
            notes.warn(text)

    def evaluate(self, x: Floats) -> Evaluation:
        """At some values of the parameters, with no shifts for covariances."""
        data = {n: filled(v, n.size, x.shape[1]) for n, v in self.inputs.items()}
        return self.problem.chi_square.unshifted(
            {**data, self.problem.trace.variables.node: x}
        )

    def warn_of_bias(
        self,
        x: Floats,
        tested: Indices,
        notes: Notes,
        *,
        held: Mask | None = None,
        for_limit: bool = False,
    ) -> None:
        """Warn if the `tested` variables are biased, were any of some points true."""
        if not (x := x[:, np.isfinite(x).all(axis=0)]).size:
            return
        problem, fixed = self.problem, self.mask(NONE) if held is None else held
        roles = assign_roles(problem, problem.objective, fixed, ONLY, self.inputs)
        fitted = roles.fitted.repeat(x.shape[1], axis=1)
        bias = Bias(problem, problem.objective, self.evaluate(x), fitted)
        texts = coverage_warnings(bias, self.mask(tested), for_limit=for_limit)
        for text in list(texts.values())[:1]:
            notes.warn(text)

    def confirm(self, points: Minima) -> None:
        """Check the record at the lowest of a grid's points, and across the grid."""
        for each in (points.lowest().x, points.x):
            self.problem.confirm(each)

    def require_continuous(self, elements: Indices, function: str) -> None:
        """Refuse to fit an element at whose given values alone the prediction exists."""
        held_only = np.broadcast_to(
            self.problem.trace.variables.held_only, len(self.own)
        )
        if labels := elements[held_only[self.variables(elements)]].tolist():
            raise InvalidValueError(
                f"{function} must fit {listing(labels, self.layout.name_of)}, but the "
                "prediction fails just beside the value at which the model fixes it. "
                "Interpolate with cnp.interp, or compare values with `fix` or `scan`."
            )

    def notes(self) -> Notes:
        """The first notes of a result whose best fit has all the elements free."""
        notes = Notes()
        if released := self._released.tolist():
            names = listing(released, self.layout.name_of)
            notes.add(f"The model fixes {names}, but here the best fit does not.")
        return notes

    def descend(self, best: Minima, x: Floats, notes: Notes) -> bool:
        """Fit freely from some points, and say whether that gave a new `best` minimum."""
        found, before = self.fits(NONE, x), best.values[0]
        best.adopt(ONLY, found.lowest())
        if best.chi2[0] >= before - SAME_MINIMUM or not np.isfinite(best.values[0]):
            return False
        first = f"chi2 = {before:.6g}" if np.isfinite(before) else "no minimum"
        notes.warn(
            f"The fit found {first}, but the scan leads to {best.chi2[0]:.6g}, which is used. "
            "Give `starts` to find that minimum with `fit` too."
        )
        return True

    def outcome(self, held: Indices, x: Floats) -> Outcome:
        """One fit in full, with its errors and degrees of freedom."""
        return fit_batch(self.problem, x, self.mask(held), ONLY, self.inputs)

    def reach(self, x: Floats, variable: int, sign: int, rise: float) -> float:
        """About how far one variable can move by itself before the chi-square so rises."""
        objective = self.problem.objective
        values = objective.chi_square.unshifted(
            {**self.inputs, objective.variables.node: x}
        )
        local = objective.expand(values, np.array([False]))
        slope = max(sign * local.gradient[variable, 0], 0)
        bend = local.scale[variable, 0]
        with np.errstate(all="ignore"):
            reach = 2 * rise / (slope + np.sqrt(slope**2 + 2 * bend * rise))
        guess = max(abs(x[variable, 0]), objective.variables.scale[variable])
        return float(reach if 0 < reach < np.inf else guess)

    def flat(self, minima: Minima) -> Floats:
        """All elements in each fit, with NaN for what it did not find."""
        flat = self.layout.centre[:, None].repeat(minima.chi2.size, axis=1)
        flat[self.problem.trace.free] = minima.known(np.arange(len(self.own)))
        return flat
