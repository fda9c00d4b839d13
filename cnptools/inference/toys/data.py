"""The toys themselves, and the data without any fluctuation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cnptools.errors import CnpWarning, warn
from cnptools.inference.fitting import require_analysis
from cnptools.inference.toys.drawing import Draws, Recipe, Truth, doubt_of_penalties
from cnptools.inference.toys.results import along, numbered, require_free_names
from cnptools.inference.toys.samples import TOY
from cnptools.model.analysis import Analysis
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.running.run import checked_count
from cnptools.spectra.labels import gathered, with_data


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

    Fit them with `analysis.replace(data=...)`. Bins that are NaN stay so.

    Args:
        analysis: Its prediction is taken at the parameters' own values.
        truth: Other values, by parameter. The pulls keep their centres.
    """
    require_analysis(analysis, "asimov")
    true = Truth(analysis, truth)
    true.confirm()
    lanes = [true.at(lane) for lane in range(true.problem.slices.count)]
    arrays = {}
    for each in true.problem.comparisons:
        parts = [true.expected(each, values, lane) for lane, values in enumerate(lanes)]
        observed = each.channel.observed
        expected = each.placement.labelled(np.array(parts)).transpose(
            ..., *observed.dims
        )
        by_fit = expected.values.reshape(-1, *observed.shape)
        # A variable that separate fits share gains their dimensions only if it must.
        if np.array_equal(by_fit, by_fit[:1].repeat(len(by_fit), 0), equal_nan=True):
            expected = with_data(observed, by_fit[0])
        arrays[each.channel.name] = expected.rename(observed.name)
    data = analysis.data
    if isinstance(data, xr.Dataset):
        return data.assign(arrays)
    return data | arrays if isinstance(data, dict) else arrays.popitem()[1]
