"""What the report shows of each kind of result."""

from collections.abc import Iterator, Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cnptools import plot
from cnptools.errors import InvalidTypeError
from cnptools.inference.effects.systematics import Systematics
from cnptools.inference.grid import grid_dims
from cnptools.inference.profiles.scans import is_scan
from cnptools.inference.reports import Report
from cnptools.inference.result import FitResult
from cnptools.inference.summaries import summarise
from cnptools.inference.toys.results import estimates_of, is_toys
from cnptools.inference.trials.belts import FeldmanCousins
from cnptools.inference.trials.exclusion import Limits
from cnptools.inference.trials.goodness import GoodnessOfFit
from cnptools.inference.trials.hypotheses import HypothesisTest
from cnptools.plot.canvas import figure_of
from cnptools.plot.report.fits import Section, fit_sections
from cnptools.plot.report.markup import picture, plotted, summary, warning_list

_MOST_HISTOGRAMS = 12


def sections_of(content: Any, warnings: Sequence[str]) -> Iterator[Section]:
    """`warnings` are those of the run. They are shown unless the result has them itself."""
    if isinstance(content, FitResult):
        yield from fit_sections(content, warnings)
        return
    if isinstance(content, Axes | Figure):
        figure = content if isinstance(content, Figure) else figure_of(content)
        yield "", [picture(figure, "")]
        return
    if not (isinstance(content, Report) or is_scan(content) or is_toys(content)):
        raise InvalidTypeError(
            f"A report cannot show a {type(content).__name__}. Give it results, such as "
            "those of fit, scan or fit_toys, or matplotlib figures."
        )
    shown = (content if isinstance(content, Report) else summarise(content))._summary()
    yield "", [summary(shown)]
    if others := [text for text in warnings if text not in shown.lines]:
        yield "Warnings", [warning_list(others)]
    yield "", list(_plots(content))


def _plots(content: Report | xr.Dataset) -> Iterator[str]:
    if isinstance(content, FeldmanCousins):
        for level in content.adapted_to or (0.9,):
            yield plotted("The confidence belt.", plot.belt, content, cl=level)
    elif isinstance(content, Limits):
        yield plotted("Observed and expected limits.", plot.limits, content)
    elif isinstance(content, GoodnessOfFit | HypothesisTest):
        if content.toys:
            yield plotted("The toys and the data.", plot.toys, content)
    elif isinstance(content, Systematics):
        if content.pulls["pull"].size:
            draw = plot.impacts if content.name else plot.pulls
            impacts = f" and their impacts on {content.name}" * bool(content.name)
            yield plotted(f"The pulls, with their errors{impacts}.", draw, content)
    elif isinstance(content, xr.Dataset) and is_scan(content):
        caption = (
            f"The profile in {' and '.join(grid_dims(content))}, with Wilks's levels."
        )
        yield plotted(caption, plot.scan, content)
    elif isinstance(content, xr.Dataset):
        for name in estimates_of(content)[:_MOST_HISTOGRAMS]:
            yield plotted(f"The toys' {name}.", plot.toys, content, name)
