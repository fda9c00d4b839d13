"""An analysis at the true values of its parameters, and the data that it expects there."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, filled
from cnptools.engine.barriers import count_unit
from cnptools.engine.graph import Evaluation
from cnptools.model.comparison import Comparison
from cnptools.model.problem import Problem
from cnptools.spectra.axes import variance_name
from cnptools.spectra.labels import refuse, with_data

if TYPE_CHECKING:
    from cnptools.model.analysis import Analysis

# Whole numbers are exact up to about here.
_LARGEST_MEAN = 1e15
# In an empty bin that it holds at zero, a fit leaves less than the one in counts, or the
# other as a share of the largest bin.
_HELD, _ROUNDING = 1e-6, 1e-11
# Such a remainder grows by more than this factor beside the fit, and a true tail does not.
_CANCELLED = 1e3


class Truth:
    """An analysis at the true values of its parameters, which are `given` by lane."""

    def __init__(self, analysis: "Analysis", truth: Mapping[str, Any] | None) -> None:
        self._analysis = analysis
        self.given = analysis._problem.steering(truth, "`truth`")
        self.problem = analysis._problem_for(self.given).for_toys()

    def confirm(self) -> None:
        """Check the record of the prediction at the truth."""
        lanes = np.arange(self.problem.slices.count)
        self.problem.confirm(self.problem.point(self.given, lanes))

    def at(self, lane: int) -> Evaluation:
        lanes = np.array([lane])
        return self.problem.evaluate(self.problem.point(self.given, lanes), lanes)

    def expected(self, comparison: Comparison, values: Evaluation, lane: int) -> Floats:
        """The prediction for one lane's own bins, with NaN in those that do not exist."""
        own, used = comparison.placement.own[lane], comparison.used[lane]
        expected = expected_bins(self.problem, comparison, values)[own]
        counts = comparison.channel.statistic.counts
        for wrong, what in (
            (~np.isfinite(expected[:, 0]), "is not a finite number"),
            ((expected[:, 0] < 0) & counts, "is negative"),
            ((expected[:, 0] > _LARGEST_MEAN) & counts, "is too large to be counted"),
        ):
            where = np.zeros(comparison.used.shape, dtype=bool)
            where[lane] = wrong & used
            refuse(
                where,
                comparison.channel.name,
                comparison.placement.labels,
                f"has a prediction that {what}, so it can have no toys. Check `truth` and "
                "the parameters' values, or leave the bin out with NaN data.",
            )
        return np.where(used[:, None], expected, np.nan)

    def data(self) -> Any:
        """The analysis's data, with the prediction in the place of what it fits."""
        self.confirm()
        lanes = [self.at(lane) for lane in range(self.problem.slices.count)]
        data, arrays = self._analysis.data, {}
        for each in self.problem.comparisons:
            parts = [self.expected(each, at, lane) for lane, at in enumerate(lanes)]
            channel, observed = each.channel, each.channel.observed
            expected = each.placement.labelled(np.array(parts))
            expected = expected.transpose(..., *observed.dims)
            by_fit = expected.values.reshape(-1, *observed.shape)
            # A variable that separate fits share gains their dimensions only if it must.
            if np.array_equal(
                by_fit, by_fit[:1].repeat(len(by_fit), 0), equal_nan=True
            ):
                expected = with_data(observed, by_fit[0])
            arrays[channel.name] = expected.rename(observed.name)
            if channel.has_poisson_variances and isinstance(data, Mapping):
                name = variance_name(channel.name)
                arrays[name] = expected.rename(name).drop_attrs(deep=False)
        if isinstance(data, xr.Dataset):
            return data.assign(arrays)
        return data | arrays if isinstance(data, dict) else arrays.popitem()[1]

    def values(self) -> dict[str, Floats]:
        """Each parameter's elements in C order, which all separate fits must share."""
        layout, found = self.problem.layout, {}
        for name, given in self.given.items():
            placement, values = (
                self.problem.placements[name],
                layout.centre[layout.places[name]].copy(),
            )
            wanted = np.where(
                np.isnan(given + values[placement.own]), values[placement.own], given
            )
            values[placement.own] = wanted
            refuse(
                abs(values[placement.own] - wanted) > 0,
                name,
                placement.labels,
                "has another truth in another of the separate fits. To allow that, give "
                "the parameter their dimensions, with `over`.",
            )
            found[name] = values
        return found


def expected_bins(
    problem: Problem, comparison: Comparison, values: Evaluation
) -> Floats:
    """The prediction, with exactly zero where a fit has held it there.

    A remainder of 10⁻¹⁰ would make the bin one with counts, whose term is a narrow well.
    """
    record, variables = comparison.record, problem.trace.variables
    expected = filled(values[record.expected], comparison.bins.size, values.lanes)
    if not record.channel.statistic.counts:
        return expected
    most = _HELD * count_unit(expected) + _ROUNDING * np.fmax.reduce(expected, axis=0)
    held = (expected > 0) & (expected < most)
    held &= values[record.observed] == 0
    if held.any():
        beside = variables.generic_point(values[variables.node])
        moved = values.replace(variables.node, beside)[record.expected]
        held &= abs(moved) > _CANCELLED * expected
    return np.where(held, 0.0, expected)
