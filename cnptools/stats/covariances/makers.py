"""Turning what people have into the source of a covariance.

The `options` are passed on to the source: `fractional`, `name` and the like.
"""

from collections.abc import Hashable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.limits import check_dense_rows
from cnptools.phrases import listing
from cnptools.spectra.axes import content_names, paired_name, variance_name
from cnptools.spectra.labels import blank, labels_of, reordered, spread_over
from cnptools.stats.covariances.sources import (
    Bins,
    Source,
    absent_rows,
    as_fractions,
    by_variable,
    laid_out,
    matrix_source,
    shift_source,
)
from cnptools.stats.matrices import CORRELATION_ROUNDING, paired_blocks
from cnptools.stats.traced import numbers, undefined_where, visible


def from_labelled(matrix: Any, shared: tuple[Hashable, ...], **options: Any) -> Source:
    if not isinstance(matrix, xr.DataArray):
        raise InvalidTypeError(
            f"A Covariance takes a DataArray with dimensions such as 'energy' and "
            f"'energy_2', not a {type(matrix).__name__}. For a plain matrix, use "
            "Covariance.from_matrix(matrix, over=data)."
        )
    check_dense_rows(
        prod(n for d, n in matrix.sizes.items() if paired_name(d) in matrix.dims)
    )
    labels, blocks = paired_blocks(numbers(matrix, "A covariance"), "The covariance")
    if own := [dim for dim in shared if dim in labels.dims]:
        raise InvalidValueError(
            f"`shared` names {listing(own)}, which the matrix has. It is for the "
            "dimensions that only the data have."
        )
    return matrix_source(Bins({None: labels}), blocks, shared=shared, **options)


def from_plain(array: Any, over: Any, **options: Any) -> Source:
    check_dense_rows(min(getattr(array, "shape", ()), default=0))
    matrix = numbers(array, "The matrix")
    bins, present = _bins_of(over)
    for labels in bins.labels.values():
        for dim in set(matrix.dims) & set(labels.dims):
            own, wanted = labels_of(matrix, dim), labels_of(labels, dim)
            if own is not None and wanted is not None and not own.equals(wanted):
                raise InvalidValueError(
                    f"The matrix has other labels along {dim!r} than `over`, or another "
                    "order. To match them, use Covariance(matrix). To ignore them, pass "
                    "matrix.values."
                )
    members = np.flatnonzero(present | (matrix.shape[:1] == (bins.size,)))
    if matrix.shape != (members.size,) * 2:
        sizes = [
            f"{key or ''} {dict(each.sizes)}".strip()
            for key, each in bins.labels.items()
        ]
        masked = "" if present.all() else f", or {present.sum()} without its NaN"
        raise InvalidValueError(
            f"The matrix has the shape {matrix.shape}, but `over` has {bins.size} bins"
            f"{masked}: {listing(sizes)}. It needs a row and a column for each."
        )
    hint = over.name if isinstance(over, xr.DataArray) else None
    return matrix_source(bins, matrix.data[None], members[None], hint=hint, **options)


def _bins_of(over: Any) -> tuple[Bins, Any]:
    """The bins of arrays or coordinates, and which of them are not NaN."""
    if isinstance(over, Sequence) and over:
        if all(isinstance(each, xr.DataArray) for each in over):
            dims = dict.fromkeys(dim for each in over for dim in each.dims)
            over = blank(over, list(dims))
    elif isinstance(over, xr.DataArray) and over.name in over.coords:
        over = blank([over], over.dims)
    bins, values = laid_out(by_variable(over, "`over`"), "The bins")
    return bins, ~np.isnan(visible(values)[:, 0])


def from_sigmas(
    sigma: Any, correlation: Any, shared: tuple[Hashable, ...], **options: Any
) -> Source:
    arrays = by_variable(sigma, "The standard deviation")
    if isinstance(correlation, xr.DataArray) and correlation.ndim:
        if None not in arrays:
            raise InvalidTypeError(
                "Between several variables, the correlation is a number or a plain array."
            )
        arrays[None], pattern = _with_labelled(arrays[None], correlation, shared)
    elif correlation is None:
        arrays, pattern = _without_correlation(arrays, shared)
    else:
        pattern = _over_all_bins(
            correlation, sum(each.size for each in arrays.values())
        )
    bins, table = laid_out(arrays, "The standard deviations")
    absent = absent_rows(bins, table, "The standard deviations")
    bins.refuse(visible(table) < 0, "The standard deviation of {bins} is negative.")
    widths = table.reshape(-1, pattern.shape[-1])
    _check_correlation(bins, pattern, widths.shape, absent)
    if pattern.shape[-1] > 1:
        widths = undefined_where(widths < 0, widths)
        pattern = undefined_where(np.abs(pattern) > 1 + CORRELATION_ROUNDING, pattern)
    blocks = widths[:, :, None] * pattern * widths[:, None, :]
    own = {dim for each in arrays.values() for dim in each.dims}
    further = tuple(dim for dim in shared if dim not in own)
    if inside := [dim for dim in shared if dim in own]:
        options["origin"] += f", fully correlated along {listing(inside)}"
    return matrix_source(bins, blocks, shared=further, **options)


def _without_correlation(
    arrays: dict[str | None, xr.DataArray], shared: tuple[Hashable, ...]
) -> tuple[dict[str | None, xr.DataArray], Any]:
    own = [dim for each in arrays.values() for dim in each.dims if dim in shared]
    if not own:
        return arrays, np.ones((1, 1))
    if None not in arrays:
        raise InvalidValueError(
            f"`shared` names {listing(own)}, which the standard deviations of several "
            "variables have. Make a covariance for each variable, or use from_shifts."
        )
    size = prod(arrays[None].sizes[dim] for dim in own)
    check_dense_rows(size)
    return {None: arrays[None].transpose(..., *own)}, np.ones((size, size))


def _over_all_bins(correlation: Any, size: int) -> Any:
    check_dense_rows(size)
    given = numbers(correlation, "The correlation").data
    if not given.ndim and size > 1:
        return np.where(np.eye(size, dtype=bool), 1.0, given)
    if not given.ndim:
        raise InvalidValueError(
            "A correlation is between the standard deviations that are given, and there "
            "is only one. Give one for each bin, or use from_shifts to move all together."
        )
    if given.shape != (size, size):
        raise InvalidValueError(
            f"There are {size} standard deviations, and the correlation has the shape "
            f"{given.shape}. Give a number, a square array over the deviations,"
            " or a DataArray with paired dimensions."
        )
    return given


def _with_labelled(
    sigma: xr.DataArray, correlation: xr.DataArray, shared: tuple[Hashable, ...]
) -> tuple[xr.DataArray, Any]:
    """Spread both over their joint bins. Returns the deviations and the blocks."""
    labels, blocks = paired_blocks(
        numbers(correlation, "The correlation"), "The correlation"
    )
    names = ("the standard deviation", "the correlation")
    sigma = reordered(sigma, labels, names)
    paired = [dim for dim in labels.dims if paired_name(dim) in correlation.dims]
    unpaired = [dim for dim in labels.dims if dim not in paired]
    if clash := [dim for dim in shared if dim in labels.dims]:
        raise InvalidValueError(
            f"`shared` names {listing(clash)}, which the correlation has."
        )
    extra = [dim for dim in sigma.dims if dim not in labels.dims]
    inside = [dim for dim in extra if dim in shared]
    outside = [dim for dim in extra if dim not in shared]
    grid = blank([labels, sigma], [*outside, *unpaired, *inside, *paired])
    rows = blocks.shape[-1]
    width = rows * prod(grid.sizes[dim] for dim in inside)
    check_dense_rows(width)
    block = np.arange(grid.size // width) % len(blocks)
    place = np.arange(width) % rows
    pattern = blocks[block[:, None, None], place[:, None], place]
    return grid.copy(data=spread_over(sigma, grid, names)), pattern


def _check_correlation(
    bins: Bins, pattern: Any, shape: tuple[int, ...], absent: Any
) -> None:
    if isinstance(pattern, np.ndarray):
        full = np.broadcast_to(pattern, (*shape, shape[-1]))
        wrong = np.abs(np.einsum("bii->bi", full) - 1) > CORRELATION_ROUNDING
        wrong |= (np.abs(full) > 1 + CORRELATION_ROUNDING).any(axis=2)
        bins.refuse(
            wrong.ravel() & ~absent,
            "The correlations of {bins} must be 1 on the diagonal, and between −1 and 1.",
        )


def from_variances(given: Any, fractional: bool, **options: Any) -> Source:
    names = content_names(given) if isinstance(given, Mapping) else []
    stored = [name for name in names if variance_name(name) in given]
    what = "The variances"
    if stored:
        arrays = by_variable(
            {name: given[variance_name(name)] for name in stored}, what
        )
    elif fractional or isinstance(given, xr.Dataset):
        raise InvalidValueError(
            "This needs a prediction with stored variances: a Dataset with variables "
            "such as 'on' and 'on_variance'. Bare variances go in as a DataArray, or a "
            "dict of these, and are absolute."
        )
    else:
        arrays = by_variable(given, what)
    bins, table = laid_out(arrays, what)
    bins.refuse(visible(table) < 0, "The variance of {bins} is negative.")
    table = undefined_where(table < 0, table)
    if fractional:
        nominal = _nominal(bins, {name: given[name] for name in stored})
        table = as_fractions(bins, as_fractions(bins, table, nominal), nominal)
    return matrix_source(bins, table[:, :, None], fractional=fractional, **options)


def _nominal(bins: Bins, given: Any) -> Any:
    arrays = by_variable(given, "The nominal prediction")
    if set(bins.labels) - set(arrays):
        raise InvalidValueError(
            "The nominal prediction must be one array if the universes are, and else "
            "have each of their variables."
        )
    names = ("the nominal prediction", "the covariance")
    return np.concatenate(
        [spread_over(arrays[k], each, names).ravel() for k, each in bins.labels.items()]
    )


def from_shifts(shifts: Any, along: Sequence[Hashable], **options: Any) -> Source:
    bins, table = laid_out(by_variable(shifts, "The shift"), "The shifts", along)
    return shift_source(bins, table, "The shifts", **options)


def from_universes(
    universes: Any,
    along: Sequence[Hashable],
    nominal: Any,
    fractional: bool,
    **options: Any,
) -> Source:
    what = "The universes"
    bins, table = laid_out(by_variable(universes, "A universe"), what, along)
    absent = absent_rows(bins, table, what, "Drop any universe that failed.")
    count = table.shape[1]
    freedom = count - (nominal is None)
    if freedom < 1:
        raise InvalidValueError(
            f"A covariance needs more universes than {count}. Check `dim`."
        )
    centre: Floats = table.mean(axis=1) if nominal is None else _nominal(bins, nominal)
    bins.refuse(
        ~absent & ~np.isfinite(visible(centre)),
        "The nominal prediction of {bins} is not finite.",
    )
    table = (table - centre[:, None]) / np.sqrt(freedom)
    about = "their mean" if nominal is None else "the nominal prediction"
    return shift_source(
        bins,
        as_fractions(bins, table, centre) if fractional else table,
        what,
        fractional=fractional,
        origin=f"{count} universes about {about}, divided by {freedom}",
        **options,
    )
