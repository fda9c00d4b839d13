"""Correlation and covariance matrices, with their blocks labelled."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.inference.covariance import PARAMETER
from cnptools.inference.result import FitResult
from cnptools.phrases import listing
from cnptools.plot.binning import titles_along
from cnptools.plot.canvas import Canvas, axes_for, literal, thinned, with_unknown
from cnptools.spectra.axes import Floats
from cnptools.stats.covariances.covariance import Covariance
from cnptools.stats.covariances.explicit import Explicit

Matrix = FitResult | Covariance | xr.DataArray

_MOST_PRINTED, _MOST_NAMED, _MOST_BLOCKS = 10, 30, 40


class _Labelled(NamedTuple):
    """A square matrix, with a name and a block for each row."""

    values: Floats
    names: list[str]
    blocks: list[str]


def correlation(content: Matrix, *, ax: Canvas = None, prediction: Any = None) -> Axes:
    """The correlations of fitted parameters, or of bins.

    Args:
        content: A fit, a `Covariance`, or a matrix with paired dimensions, such as
            `result.covariance("a", "b")`. Of a fit, the smallest parameters are drawn, up
            to 150 values, without those that have no error.
        ax: An Axes, or an empty Figure.
        prediction: For a `Covariance`, the bins, and the scale of what is fractional.
    """
    matrix = _labelled(content, prediction, fractional=False)
    variances = matrix.values.diagonal()
    widths = np.sqrt(np.where(variances > 0, variances, np.nan))
    values = matrix.values / widths / widths[:, None]
    return _draw(ax, matrix._replace(values=values), "Correlation", 1.0, "z.2f")


def covariance(
    content: Matrix,
    *,
    ax: Canvas = None,
    prediction: Any = None,
    fractional: bool = False,
) -> Axes:
    """The covariance itself, or as fractions of the prediction. See `correlation`."""
    matrix = _labelled(content, prediction, fractional=fractional)
    reach = np.nan_to_num(abs(matrix.values)).max() or 1.0
    title = "Fractional covariance" if fractional else "Covariance"
    return _draw(ax, matrix, title, reach, "z.2g")


def _labelled(content: Any, prediction: Any, *, fractional: bool) -> _Labelled:
    if isinstance(content, FitResult):
        content = _of_fit(content)
    if isinstance(content, xr.DataArray) and PARAMETER in content.dims:
        if fractional or prediction is not None:
            raise InvalidValueError(
                "`prediction` and `fractional` are for a covariance of bins. Leave them out."
            )
        return _of_parameters(content)
    if isinstance(content, xr.DataArray):
        content = Covariance(content)
    if not isinstance(content, Covariance):
        raise InvalidTypeError(
            "A matrix to plot is a fit, a cnp.Covariance, or a DataArray with paired "
            f"dimensions, not a {type(content).__name__}. For a plain array, use "
            "cnp.Covariance.from_matrix(array, over=...)."
        )
    variables = Explicit(content._sources, prediction).bins.labels
    names, blocks = [], []
    for variable, bins in variables.items():
        lead = [str(variable)] * (len(variables) > 1)
        names += [_joined(*lead, each) for each in titles_along(bins, bins.dims)]
        for each in titles_along(bins, bins.dims[:-1]):
            blocks += [_joined(*lead, each)] * (bins.shape[-1] if bins.ndim else 1)
    return _Labelled(content.to_numpy(prediction, fractional=fractional), names, blocks)


def _joined(*names: str) -> str:
    return ", ".join(filter(None, names))


def _of_fit(result: FitResult) -> xr.DataArray:
    if np.ndim(result.chi2):
        return result.covariance()
    matrix = result._parts.diagnostics.value.correlated.get("covariance")
    if matrix is None or not matrix.size:
        raise InvalidValueError(
            "The fit has no small parameters with errors. If it is valid, name those to "
            "plot: result.covariance(name)."
        )
    return matrix


def _of_parameters(matrix: xr.DataArray) -> _Labelled:
    if matrix.ndim != 2:
        raise InvalidValueError(
            f"Each of the fits along {listing(matrix.dims[:-2])} has its own matrix. Choose "
            "one with result.covariance().sel(...)."
        )
    names = matrix[PARAMETER].values.tolist()
    if not names or any(matrix[dim].values.tolist() != names for dim in matrix.dims):
        raise InvalidValueError(
            "The matrix needs some parameters, and the same ones along both sides."
        )
    return _Labelled(matrix.values, names, [name.partition("[")[0] for name in names])


def _draw(
    canvas: Canvas, matrix: _Labelled, title: str, reach: float, form: str
) -> Axes:
    count = len(matrix.names)
    side = 5.0 if count <= 4 else 7.0
    ax = axes_for(canvas, (side + 1.2, side))
    colours = with_unknown("RdBu_r")
    image = ax.imshow(
        matrix.values, cmap=colours, vmin=-reach, vmax=reach, aspect="auto"
    )
    ax.figure.colorbar(image, ax=ax, label=title, aspect=30)
    blocks = [(name, len(list(own))) for name, own in groupby(matrix.blocks)]
    sizes = np.array([size for _, size in blocks])
    ends = np.cumsum(sizes) - 0.5
    for end in ends[:-1] if len(blocks) <= _MOST_BLOCKS and sizes.max() > 1 else ():
        ax.axhline(end, color="black", lw=0.5)
        ax.axvline(end, color="black", lw=0.5)
    if count <= _MOST_NAMED or len(blocks) == 1:
        ticks = {float(k): matrix.names[k] for k in thinned(matrix.names, _MOST_NAMED)}
    else:
        middles = zip(ends - sizes / 2, blocks, strict=True)
        ticks = _apart({at: name for at, (name, _) in middles}, count / _MOST_BLOCKS)
    labels = list(map(literal, ticks.values()))
    ax.set_xticks(list(ticks), labels, rotation=90, fontsize="small")
    ax.set_yticks(list(ticks), labels, fontsize="small")
    ax.minorticks_off()
    printed = matrix.values if count <= _MOST_PRINTED else np.zeros((0, 0))
    for (row, column), value in np.ndenumerate(printed):
        if np.isfinite(value):
            colour = "white" if abs(value) > 0.6 * reach else "black"
            text = format(value, form).replace("-", "−")
            ax.text(column, row, text, ha="center", va="center", color=colour, size=8)
    return ax


def _apart(ticks: dict[float, str], distance: float) -> dict[float, str]:
    """Names that would overlap are joined, as a range if they are many."""
    kept: dict[float, list[str]] = {}
    last = -np.inf
    for place, name in ticks.items():
        if place - last >= distance:
            kept[last := place] = []
        kept[last].append(name)
    return {
        place: ", ".join(names) if len(names) < 3 else f"{names[0]} … {names[-1]}"
        for place, names in kept.items()
    }
