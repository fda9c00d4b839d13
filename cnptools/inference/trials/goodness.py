"""Goodness of fit: one statistic's chi-square at the estimate from another."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Mask, filled
from cnptools.errors import InvalidValueError, UnknownNameError
from cnptools.inference.judging import doubt_distribution, judging
from cnptools.inference.minimiser import Minima
from cnptools.inference.outcome import Outcome
from cnptools.inference.profiles.landscape import NONE, Landscape, require_one_fit
from cnptools.inference.reports import Notes, Report
from cnptools.inference.residuals import Residuals
from cnptools.inference.starts import StartsLike, overlaid
from cnptools.inference.toys.fingerprints import of_numbers
from cnptools.inference.toys.samples import TOY
from cnptools.inference.trials.asymptotics import chi2_tail
from cnptools.inference.trials.ensemble import CheckpointLike, Toys
from cnptools.inference.trials.job import Hypothesis, Plan
from cnptools.inference.trials.tails import p_text, toy_p_value
from cnptools.model.analysis import Analysis
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.model.problem import Problem
from cnptools.phrases import counted, listing
from cnptools.spectra.labels import blank, element_name, gathered
from cnptools.stats.statistic import Statistic
from cnptools.tables import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GoodnessOfFit(Report):
    """How well the best fit describes the data.

    Attributes:
        statistic: The name of the one that judges.
        method: Where the p-value is from: toys, or the chi-square distribution.
        chi2: The value of `statistic` at the best fit, pulls included.
        ndf: The degrees of freedom. A bin that always expects and holds nothing has none.
        p_value: The chance of a `chi2` at least as large.
        p_value_error: Its error from the number of toys, or 0.
        bins: What each bin adds to `chi2`, by variable. If they are correlated it is
            rᵢ (V⁻¹r)ᵢ, which can be negative. It is NaN for a bin that is not counted.
        pulls: The same for each pull and penalty.
        toys: Any toys' `chi2`.
    """

    _format: ClassVar[str] = "cnptools.goodness_of_fit"
    statistic: str
    method: str
    chi2: float
    ndf: int
    p_value: float
    p_value_error: float
    bins: xr.Dataset
    pulls: xr.Dataset
    toys: xr.Dataset

    def by(self, *dims: str) -> xr.Dataset:
        """The `chi2` and the number of `bins` for each label of some dimensions."""
        bins = self.bins
        if not all(isinstance(dim, str) and dim in bins.dims for dim in dims):
            raise UnknownNameError(
                f"by takes dimensions of the data, which are {listing(list(bins.dims))}, and "
                f"not {listing(dims, repr)}."
            )
        parts = [each for each in bins.values() if set(dims) <= set(each.dims)]
        sums = {"chi2": parts, "bins": [each.notnull() for each in parts]}
        return xr.Dataset(
            {
                k: sum(a.sum(set(a.dims) - set(dims)) for a in own)
                for k, own in sums.items()
            }
        )

    def _summary(self) -> Summary:
        rows = []
        for kind, parts in (("bins", self.bins), ("pulls", self.pulls)):
            for name, part in parts.items():
                place = int(np.nan_to_num(part.values, nan=-np.inf).argmax())
                largest = f"{part.values.flat[place]:.3g} in {element_name(name, part, place)}"
                total, count = float(part.sum()), counted(int(part.count()), kind[:-1])
                rows.append((str(name), count, f"{total:.4g}", largest))
        return self._shown(
            [
                f"Goodness of fit ({self.statistic}): chi2 = {self.chi2:.6g} for "
                f"{counted(self.ndf, 'degree')} of freedom",
                f"p-value: {p_text(self.p_value, self.p_value_error)} ({self.method})",
            ],
            [("part", "terms", "chi2", "largest"), *rows],
        )


@untraced_on_mismatch
def goodness_of_fit(
    analysis: Analysis,
    *,
    statistic: str | Statistic = "pearson",
    n: int | None = None,
    seed: int | None = None,
    ndf: int | None = None,
    fix: Mapping[str, Any] | None = None,
    starts: StartsLike = None,
    nuisances: str = "frequentist",
    executor: Any = None,
    checkpoint: CheckpointLike = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> GoodnessOfFit:
    """Fit with the analysis's own statistic, and judge the result with Pearson's.

    Args:
        analysis: What to fit. Its statistic should have little bias, as "cnp" has.
        statistic: The one that judges. Data that are not counts keep their own.
        n: The number of toys, which are drawn at the best fit and treated as the data are.
            Without it the p-value is from the chi-square distribution.
        ndf: The degrees of freedom, if they are not those of the fit.
        fix: Values at which to hold parameters. Toys do not draw the pulls of these.

    The other arguments are those of `fit_toys`.
    """
    require_one_fit(analysis, "goodness_of_fit")
    toys = Toys(
        n, seed, nuisances, executor, checkpoint, workers, progress, optional=True
    )
    if ndf is not None and (
        isinstance(ndf, bool) or not isinstance(ndf, Integral) or ndf < 1
    ):
        raise InvalidValueError(f"ndf is {ndf!r}. Give a whole number from 1 on.")
    (landscape, (held,)), notes = Landscape.holding(analysis, starts, fix=fix), Notes()
    judge = Landscape(judging(landscape.analysis, statistic), NONE, None)
    best, every = landscape.under(held), np.arange(len(held))
    landscape.required(best, notes)
    fitted = landscape.outcome(np.flatnonzero(~np.isnan(held)), best.x)
    outcome, freedom = judge.outcome(every, best.x), int(ndf or fitted.ndf[0])
    chi2 = judge.required(Minima.of(outcome), Notes(), "The judging statistic")

    samples, error, method = xr.Dataset(), 0.0, "chi-square distribution"
    if n is not None:
        hypotheses = [
            Hypothesis(landscape.analysis, ~np.isnan(held), best.x),
            Hypothesis(judge.analysis, judge.mask(every), np.nan * held),
        ]
        purpose: dict[str, Any] = {"method": "goodness of fit", "fix": of_numbers(held)}
        undrawn = ~np.isnan(held)
        if (
            undrawn[:, 0] & landscape.layout.pulled[landscape.problem.trace.free]
        ).any():
            purpose["held pulls"] = "not drawn"
        plan = Plan(
            landscape.analysis,
            best.x,
            hypotheses,
            best.x,
            starts,
            NONE,
            purpose,
            undrawn=undrawn,
        )
        found = toys.fitted(plan, notes).chi2[0]
        drawn = np.where(np.isfinite(found[:, 0]), found[:, 1], np.nan)
        samples, method = xr.Dataset({"chi2": (TOY, drawn)}), f"{n:,} toys"
        p, error = toy_p_value(drawn, chi2, notes)
    elif freedom < 1:
        p = np.nan
        notes.warn("The fit has no degrees of freedom, so there is no p-value.")
    else:
        constant = _of_held_pulls(landscape, held) + _of_held_penalties(
            fitted, landscape
        )
        p = float(np.exp(chi2_tail(max(chi2 - constant, 0), freedom)))
        if constant:
            notes.add(
                f"The pulls and penalties that are held add {constant:.4g} to chi2. That "
                "cannot fluctuate, so the p-value is that of the rest."
            )
        if best.faults and ndf is None:
            notes.warn(
                "The data do not determine all parameters, so the degrees of freedom may be "
                "too few. Fix some, give `ndf`, or use toys by giving `n`."
            )
        expected = [
            each.placement.pick(outcome.evaluate(each.record.expected), outcome.lanes)
            for each in judge.problem.comparisons
        ]
        doubt_distribution(
            judge.problem,
            expected,
            fitted.constant_bins,
            notes,
            counted_ndf=ndf is None,
        )
    names = [each.statistic.name for each in judge.problem.construction.channels]
    own = {each.statistic.name for each in landscape.problem.construction.channels}
    if biased := sorted(own & {"neyman", "modified_neyman", "pearson"}):
        notes.add(
            f"The estimate is from {listing(biased, repr)}, which 'cnp' would bias less."
        )
    return GoodnessOfFit(
        statistic=", ".join(dict.fromkeys(names)),
        method=method,
        chi2=chi2,
        ndf=freedom,
        p_value=p,
        p_value_error=error,
        bins=_of_bins(judge.problem, outcome, fitted.constant_bins),
        pulls=_of_pulls(judge.problem, outcome),
        toys=samples,
        notes=notes.announced(),
    )


def _of_held_pulls(landscape: Landscape, held: Floats) -> float:
    """The least that the pulls add to the chi-square, with some variables held."""
    layout, values = landscape.layout, landscape.layout.centre.copy()
    is_held = ~layout.free
    is_held[landscape.problem.trace.free] = ~np.isnan(held[:, 0])
    values[landscape.problem.trace.free] = overlaid(landscape.own, held)[:, 0]
    moved = is_held & layout.pulled & (values != layout.centre)
    return sum(
        layout.pulls[name].given((is_held & layout.pulled)[place], values[place])[1]
        for name, place in layout.places.items()
        if moved[place].any()
    )


def _of_held_penalties(fitted: Outcome, landscape: Landscape) -> float:
    """The sum of those elements of the penalties that no fitted variable moves."""
    moved, total = fitted.beside(), 0.0
    for _, term in landscape.problem.penalty_terms.values():
        own = fitted.values[term.prediction]
        total += own[own == moved[term.prediction]].sum()
    return float(total)


def _of_bins(problem: Problem, outcome: Outcome, constant: Mask) -> xr.Dataset:
    sizes = [each.bins.size for each in problem.comparisons]
    if problem.covariance_terms is None:
        terms = zip(problem.chi_square.terms, sizes, strict=False)
        parts = [
            filled(outcome.values[t.contribution], size, 1)[:, 0] for t, size in terms
        ]
    else:
        total = Residuals(problem.covariance_terms, outcome.values)
        shares = total.residual * total.solve(total.residual[:, None])[:, 0]
        parts = np.split(shares, np.cumsum(sizes)[:-1])
    return gathered(
        {
            each.channel.name: each.placement.labelled(
                np.where(each.used[0] & ~left_out, part, np.nan)
            )
            for each, part, left_out in zip(
                problem.comparisons,
                parts,
                np.split(constant[:, 0], np.cumsum(sizes)[:-1]),
                strict=True,
            )
        }
    )


def _of_pulls(problem: Problem, outcome: Outcome) -> xr.Dataset:
    layout, parts = problem.layout, {}
    best = layout.centre.copy()
    best[problem.trace.free] = outcome.x[:, 0]
    for name, pull in layout.pulls.items():
        like, place = layout.parameters[name].value, layout.places[name]
        own = np.where(layout.pulled[place], pull.shares(best[place]), np.nan)
        parts[name] = blank([like], like.dims).copy(data=own.reshape(like.shape))
    for name, (placement, term) in problem.penalty_terms.items():
        parts[name] = placement.labelled(outcome.values[term.prediction])
    return gathered(parts)
