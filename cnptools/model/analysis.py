"""An analysis: a model, its data, and how the chi-square between them is built."""

import copy
from collections.abc import Iterator, KeysView, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.errors import (
    CnpWarning,
    InvalidTypeError,
    InvalidValueError,
    warn,
)
from cnptools.limits import check_depth
from cnptools.model.covariances import CovarianceRecord, with_added
from cnptools.model.linearising import chosen_pulls
from cnptools.model.model import Model
from cnptools.model.observed import OBSERVED, Observed
from cnptools.model.penalties import Penalties
from cnptools.model.problem import Construction, Problem
from cnptools.model.tracing import (
    RecordMismatch,
    Trace,
    allowing_labels,
    warn_of_escape,
)
from cnptools.model.truth import Truth
from cnptools.model.values import chi_square_at
from cnptools.options import checked_flag
from cnptools.phrases import printable
from cnptools.stats.channels import (
    Dims,
    StatisticLike,
    dimension_names,
    kept_dims,
    make_channels,
    named_data,
    named_predictions,
)
from cnptools.stats.covariances.covariance import Covariance
from cnptools.stats.statistic import Statistic

FLAGS = ("pulls_in_variance", "log_determinant", "skip_empty")
# Later fits of a long stack report a bad matrix in their own messages.
_CHECKED_LANES = 64


def _argument(name: str) -> Any:
    """A property that hands out a copy, so that nothing done to it changes the analysis."""
    return property(
        lambda self: _snapshot(self._arguments[name]), doc=f"The argument `{name}`."
    )


def _snapshot(argument: Any) -> Any:
    if isinstance(argument, Model | Statistic) or callable(argument):
        return argument
    if isinstance(argument, Mapping) and not isinstance(argument, xr.Dataset):
        check_depth(argument, "An argument of the analysis")
        return {name: _snapshot(item) for name, item in argument.items()}
    return copy.deepcopy(argument)


class Analysis:
    """Everything that defines a chi-square. It never changes once it is made.

    The prediction is recorded, and the data are copied, when the analysis is made. Each
    argument can be read back as the attribute of its name.

    Args:
        model: The prediction and its parameters.
        data: A Dataset, of which the predicted variables are fitted, or one DataArray.
            Bins that are NaN are left out.
        statistic: A name, a `Statistic`, or a mapping from variable to either.
        dim: The dimensions summed over, all by default. Along the others, the fits are
            separate.
        covariance: A `Covariance`, a mapping from variables to these, or a function
            that takes some of the parameters, or `observed`, by name and returns either.
        components: Dimensions of the prediction to sum over before it meets the data.
            The result keeps the parts.
        pulls_in_variance: If false, the statistic's variance is computed with the
            pulled parameters at their centres.
        log_determinant: Add ln det V, with V the total covariance, as `"gauss"` does.
        variance: For `"given_variance"`, the variances of data that are one array.
        skip_empty: Leave out the bins with no counts.
        penalty: A function that takes some of the parameters by name, and returns what
            to add to the chi-square, or a mapping from names to such functions.
    """

    __slots__ = ("_arguments", "_is_asimov", "_problem")

    model = _argument("model")
    data = _argument("data")
    statistic = _argument("statistic")
    dim = _argument("dim")
    covariance = _argument("covariance")
    log_determinant = _argument("log_determinant")
    components = _argument("components")
    pulls_in_variance = _argument("pulls_in_variance")
    variance = _argument("variance")
    skip_empty = _argument("skip_empty")
    penalty = _argument("penalty")

    def __init__(
        self,
        model: Model,
        data: Any,
        statistic: StatisticLike = "cnp",
        *,
        dim: Dims = None,
        covariance: Any = None,
        components: Dims = None,
        pulls_in_variance: bool = True,
        log_determinant: bool = False,
        variance: Any = None,
        skip_empty: bool = False,
        penalty: Any = None,
    ) -> None:
        self._record(
            False,
            model=model,
            data=data,
            statistic=statistic,
            dim=dim,
            covariance=covariance,
            components=components,
            pulls_in_variance=pulls_in_variance,
            log_determinant=log_determinant,
            variance=variance,
            skip_empty=skip_empty,
            penalty=penalty,
        )

    @classmethod
    def _of(cls, is_asimov: bool, **arguments: Any) -> "Analysis":
        analysis = object.__new__(cls)
        analysis._record(is_asimov, **arguments)
        return analysis

    def _record(self, is_asimov: bool, **arguments: Any) -> None:
        if not isinstance(model := arguments["model"], Model):
            raise InvalidTypeError(
                f"An analysis starts with a cnp.Model, not a {type(model).__name__}: "
                "Analysis(Model(predict, ...), data)."
            )
        layout, observed = model._layout, Observed(_snapshot(arguments["data"]))
        self._is_asimov = is_asimov

        def record(held_only: Mask) -> Trace:
            trace = Trace(
                model._function,
                layout,
                layout.free,
                observed,
                held_only=held_only,
                untraced=model._untraced,
            )
            self._build(trace, None, None, **arguments)
            return trace

        warn_of_escape(allowing_labels(record, layout.free & layout.released))

    def _build(
        self,
        trace: Trace,
        recorded: CovarianceRecord | None,
        penalties: Penalties | None,
        **arguments: Any,
    ) -> None:
        for name in ("dim", "components"):
            if isinstance(arguments[name], Iterator | KeysView):
                arguments[name] = tuple(arguments[name])
        for name in FLAGS:
            arguments[name] = checked_flag(arguments[name], f"`{name}`")
        self._arguments: dict[str, Any] = _snapshot(arguments)
        data = named_data(self._arguments["data"], self._arguments["variance"])
        names = list(named_predictions(trace.recording.result, data))
        if recorded is None or recorded.names != names:
            recorded = CovarianceRecord(self.covariance, names, trace)
            warn_of_escape(recorded.trace)
        channels = make_channels(
            data, names, self.statistic, self.skip_empty, covered=bool(recorded.sources)
        )
        if penalties is None:
            penalties = Penalties(self.penalty, trace)
            warn_of_escape(penalties.trace)
        construction = Construction(
            data,
            channels,
            kept_dims(self.dim, (channel.observed for channel in channels)),
            dimension_names(self.components),
            self.pulls_in_variance,
            self.log_determinant,
            self.skip_empty,
            penalties,
            self._is_asimov,
        )
        self._problem = Problem(trace, recorded, construction)
        self._require_definite()
        for comparison in self._problem.comparisons:
            if bins := comparison.bins_with_skipped_nan():
                warn(
                    f"A sum or mean in the prediction skips NaN, which affects {bins}. If "
                    "that is meant, say so with .fillna(0) before the sum.",
                    CnpWarning,
                )

    def replace(self, **changes: Any) -> "Analysis":
        """A copy with other arguments. The same model is not recorded again.

        Args:
            **changes: Any arguments of `Analysis`, by name.
        """
        for name in changes:
            if name not in self._arguments:
                raise InvalidTypeError(
                    f"An analysis has no argument {name!r}. It has "
                    f"{', '.join(self._arguments)}."
                )
        arguments = self._arguments | changes
        is_asimov = self._is_asimov and "data" not in changes
        if arguments["model"] is not self.model:
            return Analysis._of(is_asimov, **arguments)
        changed = object.__new__(Analysis)
        changed._is_asimov = is_asimov
        trace, recorded = self._problem.trace, self._problem.covariance
        if "data" in changes:
            trace = trace.with_data(Observed(_snapshot(changes["data"])))
        stale = "covariance" in changes or ("data" in changes and recorded.asks)
        penalties = None if "penalty" in changes else self._problem.penalties
        changed._build(trace, None if stale else recorded, penalties, **arguments)
        return changed

    def asimov(self, truth: Mapping[str, Any] | None = None) -> "Analysis":
        """The analysis of data without any fluctuation, which fit back to their truth.

        Its data are the prediction at the truth, and its parameters have the truth as
        their values, so the pulls are centred there. Its chi-square has no slope at the
        truth: a log-determinant is left out, and the slope of a statistic or of a penalty
        is subtracted. A free parameter of a covariance gets its Fisher information in the
        place of the determinant. Toys, and other `data`, get the ordinary chi-square.

        Args:
            truth: Values by parameter, such as `result.values`. Any that is not given has
                its own value.

        Example:
            `cnp.interval(analysis.asimov({"mu": 1}), "mu")` is the expected interval.
        """
        true = Truth(self, truth)
        try:
            data = true.data()
        except RecordMismatch as mismatch:
            return self._untracing(mismatch).asimov(truth)
        parameters = self.model.parameters
        centred = {n: parameters[n]._centred_at(v) for n, v in true.values().items()}
        changes = {"model": self.model._with(centred), "data": data}
        expected = Analysis._of(True, **self._arguments | changes)
        if self._problem.trace.data_key is not None:
            expected._doubt_own_data()
        return expected

    def _doubt_own_data(self) -> None:
        problem = self._problem
        for lanes in problem.batches():
            x = self.model._layout.centre[problem.trace.free, None]
            values = problem.evaluate(x, lanes)
            for record in (each.record for each in problem.comparisons):
                same = np.isclose(
                    values[record.expected], values[record.observed], 1e-7, 0
                )
                if (~same & (values[record.used] != 0)).any():
                    warn(
                        f"The prediction of {record.channel.name!r} is built from the data, "
                        "and changes when they are replaced by it. So these Asimov data do "
                        "not fit back to their truth. Fit what it takes from them instead."
                    )
                    return

    def linearised(
        self, *names: str, at: Mapping[str, Any] | None = None, fractional: bool = False
    ) -> "Analysis":
        """A copy in which pulls are a covariance, and their parameters are held fixed.

        Args:
            *names: Pulled parameters, by default all.
            at: Other values than their own for the parameters that remain.
            fractional: Divide by the prediction there, to follow it in a fit.
        """
        model = self.model
        if self._problem.trace.data_key is not None:
            at = {OBSERVED: self.data, **(at or {})}
        source = model._linearised(names, at or {}, fractional)
        for name, takes in self._problem.penalties.takes.items():
            if both := [each for each in takes if each in source.pulls]:
                raise InvalidValueError(
                    f"The penalty {name!r} depends on {both[0]!r}, which a covariance "
                    "cannot stand for. Name only the other pulls."
                )
        # Each separate fit has its own copy of a pull.
        kept = tuple(self._problem.construction.kept)
        added = Covariance._of([replace(source, independent=kept)])
        held = {
            name: model.parameters[name]._holding(elements)
            for name, elements in chosen_pulls(model._layout, names).items()
        }
        return self.replace(
            model=model._with(held),
            covariance=with_added(self.covariance, added, self._problem.covariance),
        )

    def _require_definite(self) -> None:
        """Refuse a matrix that is unusable at the start, and near it too."""
        problem = self._problem
        if problem.covariance_terms is not None:
            lanes = next(problem.batches())[:_CHECKED_LANES]
            start, near = problem.near_start()
            flaws = problem.covariance_flaws(problem.evaluate(start, lanes))
            again = (
                problem.covariance_flaws(problem.evaluate(near, lanes)) if flaws else {}
            )
            for lane, flaw in again.items():
                if flaw.fatal and lane in flaws:
                    raise InvalidValueError(f"There is no chi-square: {flaw.text}.")

    def chi2(self, /, **values: Any) -> float | xr.DataArray:
        """The chi-square with its pulls and penalties.

        Args:
            **values: By parameter. Any that is not given has its own value.

        Returns:
            A float, or a DataArray along the dimensions that `dim` leaves. It is
            infinite where the statistic does not allow the prediction.
        """
        self.model._layout.check_names(values, "The call")
        given = self._problem.given(values, partial=False)
        problem = self._problem_for(given)
        named = {
            name: np.full(each.shape, name in values) for name, each in given.items()
        }
        totals = np.zeros(problem.slices.count)
        for lanes in problem.batches():
            x = problem.scatter(given, lanes, np.nan)
            x = np.where(
                problem.scatter(named, lanes, False), x, problem.point(given, lanes)
            )
            totals[lanes] = chi_square_at(problem, x, lanes)
            defined = x[:, np.isfinite(totals[lanes]) & np.isfinite(x).all(axis=0)]
            try:
                problem.confirm_if_new(defined, np.arange(len(x)), x[:, :1])
            except RecordMismatch as mismatch:
                return self._untracing(mismatch).chi2(**values)
        result: float | xr.DataArray = problem.slices.labelled(totals, "chi2")
        return result

    def _problem_for(self, given: Mapping[str, Floats]) -> Problem:
        """The problem, recorded again if a fixed element is given another value.

        Fixed elements are constants of the record, so that `predict` may branch on them.
        """
        problem, layout = self._problem, self.model._layout
        if problem.calls_user_code:
            problem.require_unchanged()
        free, constants = layout.free.copy(), np.nan * layout.centre
        centres = problem.by_lane(layout.centre)
        for name, values in given.items():
            elements = layout.places[name].start + problem.placements[name].own
            values = np.where(np.isnan(values), centres[name], values)
            moved = (abs(values - centres[name]) > 0) & ~layout.free[elements]
            free[elements[moved]], constants[elements[moved]] = True, values[moved]
            # One that differs between separate fits must be a variable.
            constants[elements[constants[elements] != values]] = np.nan
        if np.array_equal(free, layout.free):
            return problem
        if (
            problem.asimov_term is not None
        ):  # It is worked out at the parameters' values.
            constants[:] = np.nan

        def record(held_only: Mask) -> Problem:
            trace = problem.trace.with_free(free, constants, held_only)
            return Problem(trace, problem.covariance.on(trace), problem.construction)

        released = free & (layout.released | ~layout.free) & np.isnan(constants)
        return allowing_labels(record, released)

    def _releasing(self, elements: Indices, lower: Mapping[int, float]) -> "Analysis":
        """A copy in which some elements are free, and some have another lower bound."""
        model, layout = self.model, self.model._layout
        bounds, chosen = layout.lower.copy(), np.zeros_like(layout.free)
        bounds[list(lower)], chosen[elements] = list(lower.values()), True
        unchanged = layout.free[elements].all() and np.array_equal(bounds, layout.lower)
        if self._problem.calls_user_code or not unchanged:
            self._problem.require_unchanged()
        if unchanged:
            return self
        parameters = {
            name: model.parameters[name]._releasing(chosen[place], bounds[place])
            for name, place in layout.places.items()
        }
        return self.replace(model=model._with(parameters))

    def _untracing(self, mismatch: RecordMismatch) -> "Analysis":
        """A copy that calls a function, whose record has proved wrong, at every step."""
        untraced = {mismatch.what: mismatch.reason}
        return self.replace(model=self.model._with({}, **untraced))

    def __getstate__(self) -> tuple[bool, dict[str, Any]]:
        return self._is_asimov, self._arguments

    def __setstate__(self, state: tuple[bool, dict[str, Any]]) -> None:
        """A pickle holds the arguments, and the prediction is recorded again."""
        self._record(state[0], **state[1])

    def __repr__(self) -> str:
        channels = self._problem.construction.channels
        fitted = ", ".join(f"{each.name} ({each.statistic.name})" for each in channels)
        return printable(f"<Analysis of {fitted} with {self.model!r}>")
