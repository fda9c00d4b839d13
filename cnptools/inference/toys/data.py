"""The toys themselves, and the data without any fluctuation."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from cnptools.errors import CnpWarning, warn
from cnptools.inference.fitting import require_analysis
from cnptools.inference.toys.drawing import Draws, Recipe, doubt_of_penalties
from cnptools.inference.toys.results import along, numbered, require_free_names
from cnptools.inference.toys.samples import TOY
from cnptools.model.analysis import Analysis
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.model.truth import Truth
from cnptools.phrases import listing
from cnptools.running.results import check_kept
from cnptools.running.run import checked_count
from cnptools.spectra.labels import gathered

# Less than this share of a pull's width, or of a unit of chi-square, moves no result.
_SLIGHT = 1e-3


@untraced_on_mismatch
def draw_toys(
    analysis: Analysis,
    n: int,
    *,
    seed: int,
    truth: Mapping[str, Any] | None = None,
    nuisances: str = "frequentist",
) -> xr.Dataset:
    """The toys that `fit_toys` would fit, given the same arguments.

    Args:
        analysis: What to draw them from.
        n: How many toys.
        seed: A whole number. Other seeds give independent toys.
        truth: As for `fit_toys`.
        nuisances: As for `fit_toys`.

    Returns:
        Each predicted variable along `toy`. For each pulled parameter there is also
        `<name>_centre` with frequentist toys, or `<name>_true` with those from the prior.
    """
    require_analysis(analysis, "draw_toys")
    count = checked_count(n, "toy")
    draws = Draws(Recipe(analysis, seed, truth, nuisances))
    check_kept(count, sum(each.labels.size for each in draws.columns.values()))
    draws.truth.confirm()
    require_free_names({k: each.labels for k, each in draws.columns.items()}, [TOY])
    if doubt := doubt_of_penalties(analysis, nuisances):
        warn(doubt)
    sample, toys = draws.draw(0, count), numbered(count)
    arrays = {}
    for name, column in draws.columns.items():
        arrays[name] = along(sample.arrays[name].T.copy(), toys, column.labels)
    for channel in analysis._problem.construction.channels:
        arrays[channel.name].values[list(sample.undrawn)] = np.nan
        arrays[channel.name] = arrays[channel.name].transpose(
            TOY, ..., *channel.observed.dims
        )
    if sample.undrawn:
        first = min(sample.undrawn)
        warn(
            f"{len(sample.undrawn):,} of {count:,} toys could not be drawn, and are NaN. "
            f"The first is toy {first}: {sample.undrawn[first]}",
            CnpWarning,
        )
    return gathered(arrays)


@untraced_on_mismatch
def asimov(analysis: Analysis, *, truth: Mapping[str, Any] | None = None) -> Any:
    """The analysis's data, with the prediction in the place of what it fits.

    To fit them, use `analysis.asimov(truth)` instead, which also centres the pulls on the
    truth. If the data alone would not fit back to the truth, a warning says why, and so
    does their attribute `note`. Bins that are NaN stay so.

    Args:
        analysis: Its prediction is taken at the parameters' own values.
        truth: Other values, by parameter.
    """
    require_analysis(analysis, "asimov")
    true = Truth(analysis, truth)
    data = true.data()
    if reasons := list(_reasons_not_to_fit_back(true)):
        note = (
            f"These data will not fit back to their truth: {'; '.join(reasons)}. Use "
            "analysis.asimov(truth), which is a whole analysis that does."
        )
        warn(note)
        if isinstance(data, xr.Dataset | xr.DataArray):
            data.attrs = {**data.attrs, "note": note}
    return data


def _reasons_not_to_fit_back(true: Truth) -> Iterator[str]:
    problem, layout = true.problem, true.problem.layout
    left = np.zeros_like(layout.free)
    for name, given in true.given.items():
        elements = layout.places[name].start + problem.placements[name].own
        moved = abs(given - layout.centre[elements]) > _SLIGHT * layout.sigma[elements]
        left[elements[moved]] = True
    if behind := np.flatnonzero(left & layout.free).tolist():
        names = listing(behind, layout.name_of, most=3)
        yield f"the pulls of {names} stay behind, at their old centres"
    construction = problem.construction
    if construction.log_determinant:
        yield "the log-determinant has a slope there"
    statistics = {each.statistic.name: each.statistic for each in construction.channels}
    for name, statistic in statistics.items():
        if statistic._for_asimov is not statistic:
            yield f"the statistic {name!r} has a slope there"
    lanes = np.arange(problem.slices.count)
    slopes = problem.penalty_slopes(
        problem.point(true.given, lanes), problem.inputs(lanes)
    )
    if (abs(slopes) * problem.trace.variables.scale[:, None] > _SLIGHT).any():
        yield "a penalty has a slope there"
