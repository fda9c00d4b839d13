"""An analysis: a model, its data, and how the chi-square between them is built."""

import copy
import warnings
from collections.abc import Iterator, KeysView, Mapping
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats
from cnptools.errors import (
    CnpWarning,
    InvalidTypeError,
    InvalidValueError,
    TracingWarning,
)
from cnptools.model.model import Model
from cnptools.model.problem import Construction, Problem
from cnptools.model.tracing import Trace
from cnptools.stats.channels import (
    Dims,
    StatisticLike,
    dimension_names,
    kept_dims,
    make_channels,
    named_data,
    named_predictions,
)
from cnptools.stats.statistic import Statistic


def _argument(name: str) -> Any:
    """A property that hands out a copy, so that nothing done to it changes the analysis."""
    return property(lambda self: _snapshot(self._arguments[name]))


def _snapshot(argument: Any) -> Any:
    if isinstance(argument, Model | Statistic):
        return argument
    if isinstance(argument, Mapping) and not isinstance(argument, xr.Dataset):
        return {name: _snapshot(item) for name, item in argument.items()}
    return copy.deepcopy(argument)


class Analysis:
    """Everything that defines a chi-square. It never changes once it is made.

    The prediction is recorded, and the data are copied, when the analysis is made.

    Args:
        model: The prediction and its parameters.
        data: A Dataset, of which the predicted variables are fitted, or one DataArray.
            Bins that are NaN are left out.
        statistic: A name, a `Statistic`, or a mapping from variable to either.
        dim: The dimensions summed over, all by default. Along the others, the fits are
            separate.
        components: Dimensions of the prediction to sum over before it meets the data.
            The result keeps the parts.
        pulls_in_variance: If false, the statistic's variance is computed with the
            pulled parameters at their centres.
        variance: For `"given_variance"`, the variances of data that are one array.
        skip_empty: Leave out the bins with no counts.
    """

    __slots__ = ("_arguments", "_problem")

    model = _argument("model")
    data = _argument("data")
    statistic = _argument("statistic")
    dim = _argument("dim")
    components = _argument("components")
    pulls_in_variance = _argument("pulls_in_variance")
    variance = _argument("variance")
    skip_empty = _argument("skip_empty")

    def __init__(
        self,
        model: Model,
        data: Any,
        statistic: StatisticLike = "cnp",
        *,
        dim: Dims = None,
        components: Dims = None,
        pulls_in_variance: bool = True,
        variance: Any = None,
        skip_empty: bool = False,
    ) -> None:
        if not isinstance(model, Model):
            raise InvalidTypeError(
                f"An analysis starts with a cnp.Model, not a {type(model).__name__}: "
                "Analysis(Model(predict, ...), data)."
            )
        trace = Trace(model._function, model._layout, model._layout.free)
        self._build(
            trace,
            model=model,
            data=data,
            statistic=statistic,
            dim=dim,
            components=components,
            pulls_in_variance=pulls_in_variance,
            variance=variance,
            skip_empty=skip_empty,
        )
        if trace.recording.escape is not None:
            warnings.warn(
                f"The prediction cannot be traced: {trace.recording.escape}. It will be "
                "fitted by finite differences, which is much slower. To keep the rest "
                "exact, wrap that step in cnp.opaque.",
                TracingWarning,
                stacklevel=2,
            )

    def _build(self, trace: Trace, **arguments: Any) -> None:
        for name in ("dim", "components"):
            if isinstance(arguments[name], Iterator | KeysView):
                arguments[name] = tuple(arguments[name])
        self._arguments: dict[str, Any] = _snapshot(arguments)
        data = named_data(self._arguments["data"], self._arguments["variance"])
        names = list(named_predictions(trace.recording.result, data))
        channels = make_channels(data, names, self.statistic, self.skip_empty)
        construction = Construction(
            data,
            channels,
            kept_dims(self.dim, (channel.observed for channel in channels)),
            dimension_names(self.components),
            self.pulls_in_variance,
        )
        self._problem = Problem(trace, construction)
        for comparison in self._problem.comparisons:
            if bins := comparison.bins_with_skipped_nan():
                warnings.warn(
                    f"A sum or mean in the prediction skips NaN, which affects {bins}. If "
                    "that is meant, say so with .fillna(0) before the sum.",
                    CnpWarning,
                    stacklevel=3,
                )

    def replace(self, **changes: Any) -> "Analysis":
        """A copy with other arguments. The same model is not recorded again."""
        for name in changes:
            if name not in self._arguments:
                raise InvalidTypeError(
                    f"An analysis has no argument {name!r}. It has "
                    f"{', '.join(self._arguments)}."
                )
        arguments = self._arguments | changes
        if arguments["model"] is not self.model:
            return Analysis(**arguments)
        changed = object.__new__(Analysis)
        changed._build(self._problem.trace, **arguments)
        return changed

    def chi2(self, /, **values: Any) -> float | xr.DataArray:
        """The chi-square with its pulls, with any parameter not given at its own value.

        It is a float, or a DataArray along the dimensions that `dim` leaves. It is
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
            evaluation = problem.evaluate(x, lanes)
            for node in problem.contributions:
                totals[lanes] += evaluation[node].sum(axis=0)
            for lane in np.flatnonzero(~np.isfinite(totals[lanes])):
                if reason := problem.undefined_bin(
                    evaluation, int(lane), nan_only=True
                ):
                    raise InvalidValueError(f"There is no chi-square: {reason}.")
        result: float | xr.DataArray = problem.slices.labelled(totals, "chi2")
        return result

    def _problem_for(self, given: Mapping[str, Floats]) -> Problem:
        """The problem, recorded again if a fixed element is given another value.

        Fixed elements are constants of the record, so that `predict` may branch on them.
        """
        problem, layout = self._problem, self.model._layout
        if problem.calls_user_code:
            problem.trace.require_unchanged()
        free = layout.free.copy()
        centres = problem.by_lane(layout.centre)
        for name, values in given.items():
            moved = np.abs(values - centres[name]) > 0
            free[layout.places[name]][problem.placements[name].own[moved]] = True
        if np.array_equal(free, layout.free):
            return problem
        return Problem(problem.trace.with_free(free), problem.construction)

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        """A pickle holds the arguments, and the prediction is recorded again."""
        Analysis.__init__(self, **arguments)

    def __repr__(self) -> str:
        channels = self._problem.construction.channels
        fitted = ", ".join(f"{each.name} ({each.statistic.name})" for each in channels)
        return f"<Analysis of {fitted} with {self.model!r}>"
