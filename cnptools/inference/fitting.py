"""The fit: from an analysis to a labelled result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Mask
from cnptools.engine.graph import Node
from cnptools.errors import FitWarning, InvalidTypeError, warn
from cnptools.inference.bias.coverage import coverage_warnings
from cnptools.inference.bias.estimate import Bias
from cnptools.inference.covariance import FactoredCovariance
from cnptools.inference.description import describe
from cnptools.inference.diagnosing import BestFit, Deferred
from cnptools.inference.interest import of_interest
from cnptools.inference.minimiser import WORTH_COMPILING, Batch, Minimiser, Setting
from cnptools.inference.outcome import Outcome, fit_batch
from cnptools.inference.result import FitResult, ResultParts
from cnptools.inference.roles import starting_point
from cnptools.inference.starts import Starts, StartsLike, overlaid
from cnptools.inference.validity import misleading_inputs
from cnptools.model.analysis import Analysis
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.model.problem import Problem
from cnptools.model.slices import Placement
from cnptools.phrases import listing
from cnptools.spectra.axes import variance_name
from cnptools.spectra.labels import gathered, refuse
from cnptools.spectra.origins import origins_of


@untraced_on_mismatch
def fit(
    analysis: Analysis,
    *,
    start: Mapping[str, Any] | None = None,
    fix: Mapping[str, Any] | None = None,
    starts: StartsLike = None,
) -> FitResult:
    """Find the nearest minimum of the chi-square, and the errors there.

    Args:
        analysis: What to fit.
        start: Other starting values, by parameter. The pulls keep their centres.
        fix: Values at which to hold parameters. Their pulls still count. An element
            that is given NaN stays free.
        starts: Further points to start from, of which the lowest minimum is kept. Give a
            grid, as a mapping from parameter to values, or a list of mappings like `start`.

    Returns:
        The result. If the fit fails it is not `valid`, and a `FitWarning` says why. A
        `CnpWarning` tells of a large `bias` or of inputs that mislead, and so does `message`.
    """
    require_analysis(analysis, "fit")
    return FitResult(fitted_parts(analysis, start, fix, starts))


def fitted_parts(
    analysis: Analysis,
    start: Mapping[str, Any] | None,
    fix: Mapping[str, Any] | None,
    starts: StartsLike = None,
    *,
    warns_of_bias: bool = True,
) -> ResultParts:
    begin, fixes = steering(analysis._problem, start, fix)
    problem = analysis._problem_for(fixes)
    further, outcomes = Starts(problem, starts), []
    for lanes in problem.batches(problem.objective.lane_size):
        x, fixed = starting_point(problem, begin, fixes, lanes)
        for own, lane in enumerate(lanes.tolist() if starts is not None else ()):
            x[:, own] = _lowest(problem, lane, x[:, [own]], fixed[:, [own]], further)
        outcomes.append(fit_batch(problem, x, fixed, lanes, problem.inputs(lanes)))
    problem.confirm(np.hstack([each.x for each in outcomes]))
    checked = [_checked(problem, each, warns_of_bias) for each in outcomes]
    _warn_of_failures(problem, outcomes)
    _warn_of_caveats(problem, checked)
    return _parts(problem, checked)


class _Checked(NamedTuple):
    """An outcome with its bias, and what to warn of in each of its lanes."""

    outcome: Outcome
    bias: Floats
    caveats: list[list[str]]


def _checked(problem: Problem, outcome: Outcome, warns_of_bias: bool) -> _Checked:
    caveats: list[list[str]] = [[] for _ in outcome.lanes]
    unknown = outcome.roles.errors(np.full(outcome.x.shape, np.nan))
    if not outcome.valid.any():
        return _Checked(outcome, unknown, caveats)
    bias = Bias(problem, outcome.objective, outcome.values, outcome.roles.fitted)
    found = list(misleading_inputs(problem, outcome.values))
    if warns_of_bias:
        found += coverage_warnings(
            bias, of_interest(problem)[:, None], outcome.errors
        ).items()
    for lane, text in found:
        if outcome.valid[lane]:
            caveats[lane].append(text)
    is_known = outcome.valid & outcome.roles.fitted
    return _Checked(outcome, np.where(is_known, bias.values, unknown), caveats)


def _lowest(
    problem: Problem, lane: int, x: Floats, fixed: Mask, starts: Starts
) -> Floats:
    """Where the best of one lane's fits from x and from the starts has ended."""
    points = np.hstack([x, overlaid(x, starts.values(fixed)[0])])
    setting, count = (
        Setting(problem, lane, problem.inputs(np.array([lane]))),
        points.shape[1],
    )
    minimiser = Minimiser(setting, x, fixed, compiles=count >= WORTH_COMPILING)
    minima = minimiser.minimise(Batch(count), points)
    return minima.x[: len(x), minima.rank.argmin()]


def steering(
    problem: Problem, start: Mapping[str, Any] | None, fix: Mapping[str, Any] | None
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Check `start` and `fix`, and arrange them by lane."""
    starts, fixes = problem.steering(start, "`start`"), problem.steering(fix, "`fix`")
    free, centres = map(problem.by_lane, (problem.layout.free, problem.layout.centre))
    for name, placement in problem.placements.items():
        refuse(
            ~free[name]
            & (abs(starts[name] - centres[name]) > 0)
            & np.isnan(fixes[name]),
            name,
            placement.labels,
            "is fixed, so it cannot start elsewhere. To move it, use `fix`.",
        )
    return starts, fixes


def require_analysis(analysis: Any, function: str) -> None:
    if not isinstance(analysis, Analysis):
        raise InvalidTypeError(
            f"{function} takes a cnp.Analysis, not a {type(analysis).__name__}: "
            f"{function}(Analysis(model, data))."
        )


def _warn_of_failures(problem: Problem, outcomes: Sequence[Outcome]) -> None:
    failed = {
        int(outcome.lanes[own]): outcome.message[own]
        for outcome in outcomes
        for own in np.flatnonzero(~outcome.valid)
    }
    if failed:
        text = "The fit is not valid."
        if problem.slices.dims:
            names = listing(list(failed), problem.slices.name_of)
            share = f"{len(failed)} of {problem.slices.count}"
            text = f"{share} fits are not valid: {names}. The first:"
        warn(f"{text} {next(iter(failed.values()))}", FitWarning)


def _warn_of_caveats(problem: Problem, checked: Sequence[_Checked]) -> None:
    by_lane = [own for each in checked for own in each.caveats]
    if lanes := [lane for lane, own in enumerate(by_lane) if own]:
        where = ""
        if problem.slices.dims:
            names = listing(lanes, problem.slices.name_of)
            share = f"{len(lanes)} of {len(by_lane)}"
            where = f"{share} fits have a warning: {names}. The first: "
        for text in by_lane[lanes[0]]:
            warn(where + text)


def _parts(problem: Problem, checked: Sequence[_Checked]) -> ResultParts:
    layout, slices = problem.layout, problem.slices
    outcomes = [each.outcome for each in checked]

    def by_lane(of_variables: Iterable[Any], others: Any) -> dict[str, Any]:
        """Gather each outcome's array over the variables. Other elements get `others`."""
        found: dict[str, list[Any]] = {name: [] for name in problem.placements}
        for outcome, own in zip(outcomes, of_variables, strict=True):
            every = np.repeat(others[:, None], outcome.lanes.size, axis=1)
            every[problem.trace.free] = own
            for name, placement in problem.placements.items():
                found[name].append(
                    placement.pick(every[layout.places[name]], outcome.lanes)
                )
        return {name: np.concatenate(parts) for name, parts in found.items()}

    # Where each element goes in a Dataset of all parameters. It is -1 in any padding.
    places = gathered(
        {
            name: placement.labelled(np.arange(placement.own.size))
            for name, placement in problem.placements.items()
        },
        fill=-1,
    )

    def labelled(arrays: Mapping[str, Any], fill: Any = np.nan) -> xr.Dataset:
        data = {
            n: np.append(a, fill)[places.variables[n].values] for n, a in arrays.items()
        }
        return places.copy(deep=False, data=data)

    def per_fit(attribute: str) -> Any:
        values = np.concatenate([getattr(o, attribute) for o in outcomes])
        return slices.labelled(values, attribute)

    def evaluated(node: Node, placement: Placement) -> xr.DataArray:
        parts = [placement.pick(o.evaluate(node), o.lanes) for o in outcomes]
        return placement.labelled(np.concatenate(parts))

    nowhere = np.zeros_like(layout.free)
    values = by_lane((o.best for o in outcomes), layout.centre)
    zeros = 0.0 * np.abs(layout.centre)
    errors = by_lane((o.errors for o in outcomes), zeros)
    fitted = by_lane((o.roles.fitted | o.roles.unused for o in outcomes), nowhere)
    comparisons = {each.channel.name: each for each in problem.comparisons}
    ndf, best = per_fit("ndf"), BestFit.of(problem, outcomes)
    constant = sum(int(each.constant_bins.sum()) for each in outcomes)
    messages = [
        " ".join([message, *own])
        for each in checked
        for message, own in zip(each.outcome.message, each.caveats, strict=True)
    ]
    covariance = FactoredCovariance(
        slices.labels,
        problem.placements,
        problem.by_lane(np.cumsum(problem.trace.free) - 1),
        errors,
        best.batches,
    )
    return ResultParts(
        values=labelled(values),
        errors=labelled(errors),
        bias=labelled(by_lane((each.bias for each in checked), zeros)),
        at_bound=labelled(by_lane((o.at_bound for o in outcomes), nowhere), fill=False),
        data=_data(problem),
        prediction={
            n: evaluated(c.record.expected, c.placement) for n, c in comparisons.items()
        },
        components={
            name: evaluated(each.components, each.component_placement)
            for name, each in comparisons.items()
            if each.components is not None
        },
        chi2=per_fit("chi2"),
        ndf=ndf,
        valid=per_fit("valid"),
        message=slices.labelled(messages, "message"),
        description=describe(problem, values, fitted, int(np.sum(ndf)), constant),
        covariance=covariance,
        diagnostics=Deferred([(1.0, best)], covariance),
        origins=origins_of(problem.construction.data.values()),
    )


def _data(problem: Problem) -> dict[str, xr.DataArray]:
    arrays = {}
    for channel in problem.construction.channels:
        arrays[channel.name] = channel.observed
        if channel.variance is not None:
            arrays[variance_name(channel.name)] = channel.variance
    return arrays
