"""What the report shows of a fit."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cnptools import plot
from cnptools.inference.diagnostics import NUISANCE, Diagnostics
from cnptools.inference.display import bias_table, parameter_table
from cnptools.inference.result import FitResult
from cnptools.phrases import counted, listing
from cnptools.plot.panels import count_panels, rows_of
from cnptools.plot.report.markup import (
    details,
    paragraph,
    plotted,
    preformatted,
    summary,
    warning_list,
)
from cnptools.plot.stacks import MOST_PANELS
from cnptools.spectra.axes import is_binned
from cnptools.spectra.labels import element_name
from cnptools.tables import Summary

# A heading, and the HTML below it.
Section = tuple[str, list[str]]

_POOR_P_VALUE, _LARGE_PULL = 0.01, 3
_MOST_LISTED, _MOST_VARIABLES, _MOST_BIASES = 2000, 24, 6
# How many times one bin must exceed another for an axis to be logarithmic.
_WIDER, _HIGHER = 10, 300


def fit_sections(result: FitResult, warnings: Sequence[str]) -> Iterator[Section]:
    found, shown = result._parts.diagnostics.value, result._summary()
    *fits, parameters = shown.tables
    doubts = list(_doubts(result, found))
    # What was warned of during the fit is in its message too.
    doubts += [text for text in warnings if not any(text in each for each in doubts)]
    doubts += found.notes
    is_valid = bool(np.all(result.valid))
    kind = "bad" if not is_valid else "doubtful" if doubts else "good"
    verdict = shown.lines[0] + ". See the warnings." * (kind == "doubtful")
    yield "Verdict", [paragraph(verdict, kind), summary(Summary(shown.lines[1:], fits))]
    unique = dict.fromkeys(doubts)
    yield "Warnings", [warning_list(unique) if doubts else paragraph("None.")]
    tables = [summary(Summary([], [parameters]))]
    if (every := parameter_table(result._parts, _MOST_LISTED)) != parameters:
        tables.append(details("Every value", summary(Summary([], [every]))))
    yield "Parameters", tables
    if (biases := bias_table(result._parts, _MOST_BIASES))[1:]:
        line = (
            "The mean estimate less the truth, to leading order, were the fitted values "
            "true. Below a third of the error it does little harm."
        )
        yield "Bias", [summary(Summary([line], [biases]))]
    yield "Goodness of fit", [_goodness(result, found.goodness)]
    yield "Data and prediction", list(_spectra(result))
    if found.pulls.sizes.get(NUISANCE):
        caption = "The pulls. A bar shorter than one was narrowed by the data."
        yield "Pulls", [plotted(caption, plot.pulls, result)]
    if found.correlated and found.correlated["covariance"].size > 1:
        caption = (
            "The correlations of the parameters, unless they have too many values."
        )
        yield "Correlations", [plotted(caption, plot.correlation, result)]
    yield "How the chi-square was built", [preformatted(result.describe())]


def _doubts(result: FitResult, found: Diagnostics) -> Iterator[str]:
    """What a valid fit can still get wrong."""
    messages = np.ravel(result.message)[np.ravel(result.valid)]
    caveats = dict.fromkeys(
        str(each).removeprefix("Converged.").strip() for each in messages
    )
    yield from list(filter(None, caveats))[:10]
    if found.goodness:
        p = found.goodness["p_value"]
        lowest = np.fmin.reduce(p.values, axis=None)
        # Among many fits, some have a small p-value by chance.
        if lowest * p.count() < _POOR_P_VALUE:
            which = element_name("The fit", p, int(np.nanargmin(p.values)))
            yield (
                f"{which} describes the data poorly, with a p-value of {lowest:.2g}. The "
                "errors assume that the model is right."
            )
    if found.pulls:
        large = found.pulls[NUISANCE].values[
            abs(found.pulls["pull"].values) > _LARGE_PULL
        ]
        if large.size:
            among = counted(int(found.pulls.attrs["count"]), "pull")
            yield f"Beyond {_LARGE_PULL}σ, among {among}: {listing(large.tolist())}."


def _goodness(result: FitResult, goodness: xr.Dataset) -> str:
    if not goodness or not goodness["chi2"].count():
        return paragraph("There is none for this fit.")
    chi2, p, ndf = goodness["chi2"], goodness["p_value"], np.ravel(result.ndf)
    lowest = np.sort(np.argsort(p.values, axis=None, kind="stable")[:_MOST_LISTED])
    rows = [
        (
            *[element_name("", chi2, k)[1:-1]] * bool(chi2.ndim),
            *(_number(chi2.values.flat[k], ".6g"), str(ndf[k])),
            _number(p.values.flat[k], ".3g"),
        )
        for k in lowest
    ]
    header = (*["fit"] * bool(chi2.ndim), "chi2", "degrees of freedom", "p-value")
    line = (
        f"The statistic {goodness.attrs['statistic']} at the best fit, pulls included, "
        "against the chi-square distribution. Counts are always judged by Pearson's."
    )
    return summary(Summary([line], [[header, *rows]]))


def _number(value: float, form: str) -> str:
    return "" if np.isnan(value) else format(value, form)


def _draw_spectra(
    result: FitResult, name: str, sum_over: Sequence[str] | None = None, *, ax: Figure
) -> None:
    """An axis is logarithmic if some bins could else not be seen."""
    (rows,) = rows_of(result, name, None, None, logx=False, sum_over=sum_over)
    binning, widths = rows.binning, rows.binning.widths
    heights = rows.data / widths if binning.has_widths else rows.data
    filled = heights[heights > 0]
    widens = widths[-1] == widths.max() > _WIDER * widths[0]
    logx = binning.has_widths and binning.edges[0] >= 0 and widens
    logy = rows.is_counts and filled.size and filled.max() > _HIGHER * filled.min()
    plot.spectra(
        result, name, ax=ax, sum_over=sum_over, logx=bool(logx), logy=bool(logy)
    )


def _projections(result: FitResult, name: str) -> Iterator[str]:
    """For counts with too many spectra to draw, their sum along each binned axis."""
    data = result.data[name]
    for dim in (each for each in data.dims if is_binned(data, each)):
        others = [str(each) for each in data.dims if each != dim]
        caption = (
            f"{name}: the data and the best fit, summed over {' and '.join(others)}."
        )
        yield plotted(caption, _draw_spectra, result, name, others)


def _spectra(result: FitResult) -> Iterator[str]:
    names = list(map(str, result.prediction))
    for name in names[:_MOST_VARIABLES]:
        if 0 < (panels := count_panels(result, name)) <= MOST_PANELS:
            caption = f"{name}: the data and the best fit."
            yield plotted(caption, _draw_spectra, result, name)
        elif panels and name in result._parts.diagnostics.value.counts:
            yield from _projections(result, name)
        if panels > 1:
            yield plotted(f"{name}: the residuals.", plot.residuals, result, name)
    if rest := names[_MOST_VARIABLES:]:
        yield paragraph(f"Not drawn: {listing(rest)}.", "remark")
