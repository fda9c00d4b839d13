"""Work out the diagnostics of a fit. That waits until they are wanted, as most never are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from cnptools.engine.arrays import Floats, Indices, Mask
from cnptools.engine.uncertainty import Uncertainty
from cnptools.errors import CnpError, warn
from cnptools.inference.covariance import PARAMETER, ParameterCovariance
from cnptools.inference.diagnostics import Diagnostics, along_nuisances, standardised
from cnptools.inference.effects.bands import covariance_diagonal, of_best_fit
from cnptools.inference.judging import doubt_distribution, judging_problem
from cnptools.inference.outcome import Outcome
from cnptools.inference.reports import Notes
from cnptools.model.comparison import Comparison
from cnptools.model.problem import Problem
from cnptools.model.values import chi_square_at
from cnptools.spectra.axes import paired_name
from cnptools.spectra.labels import element_name, gathered
from cnptools.stats.builtin import NONE

_MOST_PULLS, _MOST_CORRELATED = 500, 150
# Beyond these, the band would take many seconds. The work is bins times fitted values.
_MOST_FITS, _MOST_WORK = 500, 50_000_000


@dataclass(frozen=True)
class BestFit:
    """Where the fits of a problem ended. The arrays are (variables, lanes) or (lanes,)."""

    problem: Problem
    x: Floats
    errors: Floats
    fitted: Mask
    valid: Mask
    ndf: Indices
    constant_bins: Mask
    batches: Sequence[tuple[Indices, Uncertainty]]

    @classmethod
    def of(cls, problem: Problem, outcomes: Sequence[Outcome]) -> "BestFit":
        parts = [(o.x, o.errors, o.roles.fitted, o.valid, o.ndf) for o in outcomes]
        x, errors, fitted, valid, ndf = map(np.hstack, zip(*parts, strict=True))
        batches = [(each.lanes, each.uncertainty) for each in outcomes]
        constant = np.hstack([each.constant_bins for each in outcomes])
        return cls(problem, x, errors, fitted, valid, ndf, constant, batches)


class Deferred:
    """The diagnostics of the average of some `fits`, each with its share. Usually it is one."""

    def __init__(
        self, fits: Sequence[tuple[float, BestFit]], covariance: ParameterCovariance
    ) -> None:
        self.fits, self._covariance = fits, covariance

    @classmethod
    def known(cls, value: Diagnostics) -> "Deferred":
        deferred = object.__new__(cls)
        deferred.value = value
        return deferred

    @cached_property
    def value(self) -> Diagnostics:
        problem = self.fits[0][1].problem
        channels = problem.construction.channels
        counts = tuple(each.name for each in channels if each.statistic.counts)
        try:
            if problem.calls_user_code:
                problem.require_unchanged()
            with np.errstate(all="ignore"):
                return _diagnose(self.fits, self._covariance, counts)
        # By now a function of the user's can fail in any way, and the fit must not be lost.
        except Exception as error:
            text = (
                "The result has no error band, residuals, pulls or goodness of fit, since "
                f"working them out failed. {type(error).__name__}: {error}"
            )
            warn(text)
            return Diagnostics(counts=counts, notes=(text,))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds numbers, since the model may not be one that can be pickled."""
        return {"value": self.value}


def _diagnose(
    fits: Sequence[tuple[float, BestFit]],
    covariance: ParameterCovariance,
    counts: tuple[str, ...],
) -> Diagnostics:
    first, notes = fits[0][1], Notes().silenced()
    problem = first.problem
    best = replace(
        first,
        x=first.x + sum(share * (each.x - first.x) for share, each in fits),
        errors=np.sqrt(sum(share * each.errors**2 for share, each in fits)),
        valid=np.all([each.valid for _, each in fits], axis=0),
    )
    expected = _expected(best)
    systematic = _by_channel(
        problem,
        lambda lane, *_: covariance_diagonal(problem, best.x[:, [lane]], lane),
        first.batches if problem.covariance_terms is not None else (),
        fill=0.0,
    )
    own = list(map(_statistical, problem.comparisons, expected))
    scatter = list(map(np.add, own, systematic))
    band: list[Any] = []
    if _is_affordable(best):
        bands = [[share * part for part in _band(each)] for share, each in fits]
        band = [sum(parts) for parts in zip(*bands, strict=True)]
    else:
        notes.add("The fit is too large for an error band on its prediction.")
    totals = [
        c.channel.name for c in problem.comparisons if c.channel.statistic is NONE
    ]
    is_total = [each.channel.name in totals for each in problem.comparisons]
    data: list[Any] = list(map(np.where, is_total, scatter, own))
    if problem.covariance_terms is None:
        systematic = []
    return Diagnostics(
        band=_labelled(problem, band),
        systematic=_labelled(problem, systematic, without=totals),
        scatter=_labelled(problem, scatter),
        data=_labelled(problem, data, without=counts),
        pulls=_largest_pulls(best),
        goodness=_goodness(best, expected, notes),
        correlated=_correlated(problem, covariance),
        counts=counts,
        notes=notes.announced(),
    )


def _labelled(
    problem: Problem, parts: Sequence[Floats], without: Sequence[str] = ()
) -> xr.Dataset:
    return gathered(
        {
            each.channel.name: each.placement.labelled(
                np.where(each.used, part, np.nan)
            )
            for each, part in zip(problem.comparisons, parts, strict=False)
            if each.channel.name not in without
        }
    )


def _expected(best: BestFit) -> list[Floats]:
    """Each channel's prediction, by lane."""
    problem = best.problem
    found = [np.empty(each.used.shape) for each in problem.comparisons]
    for lanes in problem.batches():
        values = problem.evaluate(best.x[:, lanes], lanes)
        for each, part in zip(problem.comparisons, found, strict=True):
            part[lanes] = each.placement.pick(values[each.record.expected], lanes)
    return found


def _statistical(comparison: Comparison, expected: Floats) -> Floats:
    """Counts have Pearson's variance, whichever statistic fitted them."""
    channel, by_lane = comparison.channel, comparison.placement.by_lane
    if channel.statistic.counts:
        return expected.clip(min=0)
    if channel.statistic.formula is not None:
        return np.full(expected.shape, np.nan)
    given = None if channel.variance is None else by_lane(channel.variance)
    variance = channel.statistic._variance(by_lane(channel.observed), expected, given)
    return np.broadcast_to(variance, expected.shape)


def _by_channel(
    problem: Problem,
    of_record: Callable[[int, Uncertainty, int], Floats],
    batches: Sequence[tuple[Indices, Uncertainty]],
    fill: float,
) -> list[Floats]:
    """Share out, by lane, what a function gives for the bins of all channels."""
    comparisons = problem.comparisons
    found = [np.full(each.used.shape, fill) for each in comparisons]
    ends = np.cumsum([each.bins.size for each in comparisons])[:-1]
    for lanes, uncertainty in batches:
        for place, lane in enumerate(lanes.tolist()):
            parts = np.split(of_record(lane, uncertainty, place), ends)
            for each, part, target in zip(comparisons, parts, found, strict=True):
                target[lane] = part[each.placement.own[lane]]
    return found


def _is_affordable(best: BestFit) -> bool:
    problem = best.problem
    bins = sum(each.bins.size for each in problem.comparisons)
    columns = int(np.count_nonzero(best.errors > 0))
    return problem.slices.count <= _MOST_FITS and bins * columns <= _MOST_WORK


def _band(best: BestFit) -> list[Floats]:
    problem = best.problem
    nothing = np.full(sum(each.bins.size for each in problem.comparisons), np.nan)

    def of_record(lane: int, uncertainty: Uncertainty, place: int) -> Floats:
        if not best.valid[lane]:
            return nothing
        varied = np.flatnonzero(best.errors[:, lane] > 0)
        return of_best_fit(
            problem, best.x[:, [lane]], lane, varied, (uncertainty, place)
        )

    return _by_channel(problem, of_record, best.batches, fill=np.nan)


def _largest_pulls(best: BestFit) -> xr.Dataset:
    problem, layout = best.problem, best.problem.layout
    pulled = best.fitted & layout.pulled[problem.trace.free, None]
    lanes, variables = np.nonzero(pulled.T)
    elements = problem.trace.elements[variables]
    columns = standardised(
        layout, elements, best.x[variables, lanes], best.errors[variables, lanes]
    )
    largest = np.sort(np.argsort(-abs(columns["pull"]), kind="stable")[:_MOST_PULLS])
    names = [_name_of(problem, elements[k], lanes[k]) for k in largest]
    pulls = along_nuisances({k: each[largest] for k, each in columns.items()}, names)
    return pulls.assign_attrs(count=lanes.size)


def _name_of(problem: Problem, element: int, lane: int) -> str:
    name, place = next(
        item for item in problem.layout.places.items() if element < item[1].stop
    )
    placement = problem.placements[name]
    own = placement.own[lane]
    position = lane * own.size + int(np.argmax(own == element - place.start))
    return element_name(name, placement.labels, position)


def _goodness(best: BestFit, expected: Sequence[Floats], notes: Notes) -> xr.Dataset:
    slices, chi2 = best.problem.slices, np.full(best.valid.size, np.nan)
    try:
        judge = judging_problem(best.problem, "pearson")
        for lanes in judge.batches():
            if (own := lanes[best.valid[lanes]]).size:
                chi2[own] = chi_square_at(judge, best.x[:, own], own)
    except CnpError as error:
        notes.add(f"There is no goodness of fit. {error}")
        return xr.Dataset()
    doubt_distribution(judge, expected, best.constant_bins, notes, counted_ndf=True)
    p = np.where(best.ndf > 0, chdtrc(best.ndf, chi2), np.nan)
    names = dict.fromkeys(c.statistic.name for c in judge.construction.channels)
    return xr.Dataset(
        {k: slices.labelled(v, k) for k, v in (("chi2", chi2), ("p_value", p))},
        attrs={"statistic": ", ".join(names)},
    )


def _correlated(problem: Problem, covariance: ParameterCovariance) -> xr.Dataset:
    if problem.slices.dims:
        return xr.Dataset()
    small = set(_smallest({n: p.size for n, p in problem.placements.items()}))
    matrix = covariance.select([name for name in problem.placements if name in small])
    varied = np.flatnonzero(matrix.values.diagonal() > 0)
    return matrix.isel({PARAMETER: varied, paired_name(PARAMETER): varied}).to_dataset()


def _smallest(sizes: dict[str, int]) -> Iterator[str]:
    total = 0
    for name in sorted(sizes, key=sizes.__getitem__):
        if (total := total + sizes[name]) <= _MOST_CORRELATED:
            yield name
