"""Which statistic suits an analysis: bias, spread and coverage on the same toys."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy.special import chdtri

from cnptools.engine.arrays import Floats, Indices
from cnptools.errors import InvalidValueError
from cnptools.inference.covariance import PARAMETER
from cnptools.inference.display import rounded
from cnptools.inference.grid import kept_names, listed
from cnptools.inference.minimiser import TIE
from cnptools.inference.profiles.landscape import (
    Landscape,
    is_iterated,
    require_one_fit,
)
from cnptools.inference.reports import Notes, Report, checked_level, percent
from cnptools.inference.starts import StartsLike, overlaid
from cnptools.inference.toys.fingerprints import Fingerprints, of_numbers
from cnptools.inference.toys.fitting import with_statistics
from cnptools.inference.toys.results import STATISTIC
from cnptools.inference.trials.ensemble import CheckpointLike, Toys
from cnptools.inference.trials.job import Hypothesis, Plan
from cnptools.inference.trials.tails import quantile_error, share, upper_quantile
from cnptools.model.analysis import Analysis
from cnptools.model.elements import elements_of
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.stats.builtin import resolve
from cnptools.stats.statistic import Statistic
from cnptools.tables import Summary

_COLUMNS = ("bias", "spread", "coverage", "corrected_coverage", "critical")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StatisticComparison(Report):
    """How each statistic does on `n` toys.

    Attributes:
        table: Over `statistic` and `parameter`, each with an `_error`: the estimate's `bias`
            and `spread`, the `coverage` of Wilks's interval at `cl`, its
            `corrected_coverage` with that bias, and the `critical` Δχ² that would cover.
            It also has the `truth`, and how many toys `failed` to give an estimate.
        cl: The level of the intervals.
        n: The number of toys.
        notes: What a reader should know, including all that was warned of.
    """

    _format: ClassVar[str] = "cnptools.comparison"
    table: xr.Dataset
    cl: float
    n: int

    def _summary(self) -> Summary:
        table, tables = self.table, []
        for name in table[PARAMETER].values.tolist():
            own = table.sel({PARAMETER: name})
            heading = f"{name} = {own['truth'].item():.6g}"
            rows = [(heading, *(each.replace("_", " ") for each in _COLUMNS), "failed")]
            for statistic in table[STATISTIC].values.tolist():
                row = own.sel({STATISTIC: statistic})
                pairs = (
                    rounded(row[c].item(), row[f"{c}_error"].item(), 2)
                    for c in _COLUMNS
                )
                cells = (" ± ".join(filter(None, pair)) for pair in pairs)
                rows.append((statistic, *cells, f"{row['failed'].item():,}"))
            tables.append(rows)
        return self._shown(
            [f"{self.n:,} toys, and intervals at {percent(self.cl)} CL"], *tables
        )


@untraced_on_mismatch
def compare_statistics(
    analysis: Analysis,
    n: int,
    *,
    seed: int,
    statistics: Sequence[str | Statistic] = (
        "poisson",
        "cnp",
        "neyman",
        "pearson",
        "gauss",
    ),
    keep: str | Iterable[str] | None = None,
    truth: Mapping[str, Any] | None = None,
    cl: float = 0.6827,
    starts: StartsLike = None,
    nuisances: str = "frequentist",
    executor: Any = None,
    checkpoint: CheckpointLike = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> StatisticComparison:
    """Fit the same toys with several statistics, and tabulate how each does.

    Args:
        analysis: What to draw the toys from, and to fit them with but for its statistic.
        n: How many toys.
        seed: A whole number. Other seeds give independent toys.
        statistics: The ones to compare.
        keep: The parameters or elements to study, by default the free scalars without a pull.
        truth: As for `fit_toys`.
        cl: The level of the intervals whose coverage is counted.
        starts: As for `fit_toys`.
        nuisances: As for `fit_toys`.
        executor: As for `fit_toys`.
        checkpoint: As for `fit_toys`.
        workers: As for `fit_toys`.
        progress: As for `fit_toys`.
    """
    require_one_fit(analysis, "compare_statistics")
    toys = Toys(n, seed, nuisances, executor, checkpoint, workers, progress)
    level, notes, layout = checked_level(cl), Notes(), analysis._problem.layout
    elements = _studied(analysis, keep)
    landscape, (given, fixed) = Landscape.holding(
        analysis, starts, truth=truth, fix=None
    )
    x, kept = overlaid(landscape.own, given), landscape.variables(elements)
    analyses = with_statistics(landscape.analysis, statistics)
    start = overlaid(x, fixed)

    def held_fits(shifts: Floats) -> list[Hypothesis]:
        """For each statistic and parameter, the fit at the truth plus a shift."""
        bounds, hypotheses = landscape.problem.trace.variables, []
        for each, own in zip(analyses, np.nan_to_num(shifts), strict=True):
            for variable, shift in zip(kept[:, None], own, strict=True):
                values, held = start.copy(), ~np.isnan(fixed) | landscape.mask(variable)
                values[variable] += shift
                values = values.clip(bounds.lower[:, None], bounds.upper[:, None])
                hypotheses.append(Hypothesis(each, held, values))
        return hypotheses

    shape = len(analyses), kept.size
    free = [Hypothesis(each, ~np.isnan(fixed), start) for each in analyses]
    purpose: Fingerprints = {
        "method": "comparison",
        "truth": of_numbers(x),
        "keep": of_numbers(elements),
    }
    hypotheses = free + held_fits(np.zeros(shape))
    plan = Plan(landscape.analysis, x, hypotheses, x, starts, kept, purpose)
    (chi2,), (estimates,) = toys.fitted(plan, notes)
    lowest = chi2[:, : len(free)].T[:, None, :]
    columns = _moments(np.moveaxis(estimates[:, : len(free)] - x[kept, 0], 0, -1))

    corrected = replace(
        plan,
        hypotheses=held_fits(columns["bias"]),
        purpose={**purpose, "bias": of_numbers(columns["bias"])},
    )
    (shifted,), _ = toys.corrected().fitted(corrected, notes)
    unranked = np.array([np.nan if is_iterated(each) else 0.0 for each in analyses])
    rises = [
        (each.T.reshape(*shape, n) - lowest + unranked[:, None, None]).clip(min=0)
        for each in (chi2[:, len(free) :], shifted)
    ]
    for name, rise in zip(("coverage", "corrected_coverage"), rises, strict=True):
        covered = (rise <= chdtri(1, 1 - level) + TIE).sum(axis=-1)
        columns[name], columns[f"{name}_error"] = share(
            covered, (~np.isnan(rise)).sum(axis=-1)
        )
    columns["critical"] = upper_quantile(rises[0], 1 - level)
    columns["critical_error"] = quantile_error(rises[0], 1 - level)
    table = xr.Dataset(
        {name: ((STATISTIC, PARAMETER), each) for name, each in columns.items()},
        {
            STATISTIC: [resolve(each).name for each in statistics],
            PARAMETER: [layout.name_of(each) for each in elements],
        },
    )
    table["truth"] = PARAMETER, x[kept, 0]
    return StatisticComparison(table=table, cl=level, n=toys.n, notes=notes.announced())


def _studied(analysis: Analysis, keep: Any) -> Indices:
    layout = analysis._problem.layout
    names = kept_names(analysis._problem, None) if keep is None else listed(keep)
    parts = [elements_of(layout, name, "`keep`") for name in names]
    elements = np.array(
        list(dict.fromkeys(k for each in parts for k in each)), dtype=np.int64
    )
    for name, own in zip(names, parts, strict=True):
        if keep is not None and not layout.free[own].any():
            raise InvalidValueError(
                f"`keep` names {name!r}, which is fixed. Leave it out."
            )
    elements = elements[layout.free[elements]]
    pulled = layout.pulled[elements]
    if keep is None and not pulled.all():
        elements = elements[~pulled]
    if not elements.size:
        raise InvalidValueError(
            "There is no free parameter to study. Name one in `keep`."
        )
    return elements


def _moments(distances: Floats) -> dict[str, Any]:
    """From each toy's estimate less the truth, along the last axis."""
    known = (~np.isnan(distances)).sum(axis=-1)
    with np.errstate(all="ignore"):
        bias = np.nansum(distances, axis=-1) / known
        deviations = distances - bias[..., None]
        spread = np.sqrt(
            np.nansum(deviations**2, axis=-1) / np.where(known, known - 1, np.nan)
        )
        kurtosis = np.nansum((deviations / spread[..., None]) ** 4, axis=-1) / known
        return {
            "bias": bias,
            "bias_error": spread / np.sqrt(known),
            "spread": spread,
            "spread_error": spread * np.sqrt((kurtosis - 1).clip(min=0) / (4 * known)),
            "failed": distances.shape[-1] - known,
        }
