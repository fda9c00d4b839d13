"""The response of a detector: events that are measured in other bins than their own."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.graph import starts_of, value_at_start
from cnptools.engine.tracer import Traced, kept_apart
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.model.systematics.operands import (
    Operands,
    defined,
    missing,
    without_absent,
)
from cnptools.spectra.axes import (
    bin_bounds,
    binned_coords,
    checked_edges,
    is_binned,
    paired_name,
    tile,
)
from cnptools.spectra.labels import blank, labels_of, reordered, require_dims
from cnptools.stats.channels import Dims, dimension_names
from cnptools.stats.traced import numbers

_SPECTRUM, _RESPONSE, _MOVED = "the spectrum", "the response", "the moved edges"
# Beyond this many standard deviations a Gaussian underflows.
_END_OF_TAIL = 38
# Where Gauss's rule of two points samples an interval from 0 to 1.
_SAMPLES = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)
_BESIDE, _TINY = 1e-9, 1e-100


def fold(
    spectrum: xr.DataArray, dim: Dims, response: xr.DataArray, *, normalise: Dims = None
) -> xr.DataArray:
    """The measured spectrum: the response times the true one, summed over the true bins.

    Args:
        spectrum: The true contents.
        dim: Its dimensions that the response acts on.
        response: The chance for an event of each true bin to be measured in each bin.
            If it has both `energy` and `energy_2`, the second is the true one.
        normalise: The measured dimensions, if the response holds numbers of simulated
            events. It is then divided by its sum over them, so that no event is lost.
    """
    spectrum, response = numbers(spectrum, _SPECTRUM), numbers(response, _RESPONSE)
    dims, measured = dimension_names(dim), dimension_names(normalise)
    if not dims:
        raise InvalidValueError(
            "Name the true dimension: fold(spectrum, 'energy', ...)."
        )
    require_dims(spectrum, dims, _SPECTRUM)
    paired = {d: paired_name(d) for d in dims if paired_name(d) in response.dims}
    true = [paired.get(each, each) for each in dims]
    require_dims(response, [*true, *measured], _RESPONSE)
    operands = Operands({_SPECTRUM: spectrum.rename(paired), _RESPONSE: response}, true)
    contents, chances = operands.stacked(_SPECTRUM), operands.stacked(_RESPONSE)
    if set(measured) & set(true):
        raise InvalidValueError(
            "`normalise` names the measured dimensions, not the true."
        )
    if measured:
        axes = tuple(operands.dims.index(each) for each in measured)
        totals = np.sum(chances, axis=axes, keepdims=True)
        # A traced prediction is also called with plain arrays, which this then checks.
        if not isinstance(totals, Traced) and not isinstance(contents, Traced):
            operands.refuse(
                (totals == 0) & (np.abs(contents) > 0),
                "response",
                "has no events, so it cannot be normalised. Leave out that true bin.",
            )
        chances = chances / np.where(totals == 0, 1.0, totals)
    return operands.labelled(np.einsum("...t,...t->...", chances, contents))


def smear(
    spectrum: xr.DataArray, dim: Hashable, sigma: Any, *, to: Any = None
) -> xr.DataArray:
    """Apply a Gaussian resolution to events that are spread evenly over each bin.

    Args:
        spectrum: The true contents, best in bins that are narrower than `sigma`.
        dim: Its binned dimension.
        sigma: In the units of `dim`. A number, or an array such as
            `0.08 * np.sqrt(spectrum.energy)`.
        to: Other bins for the result: a binned coordinate, or a list of edges. Events
            that miss them are lost. By default the first and last bin keep all that
            would leave, so the total stays the same.
    """
    bins = _Migration(spectrum, dim, to)
    axis = blank([spectrum], [dim])
    sigma = numbers(sigma, "`sigma`", axis)
    if dim in sigma.dims and labels_of(sigma, dim) is None:
        sigma = reordered(sigma, axis, ("`sigma`", _SPECTRUM)).assign_coords(
            axis.coords
        )
    operands = Operands({_SPECTRUM: bins.spectrum, "`sigma`": sigma}, [dim])
    contents, absent = without_absent(operands, _SPECTRUM, dim)
    sigma = operands.stacked("`sigma`")[..., None, :]
    unknown = missing(sigma)
    sigma = np.where(unknown, 0.0, sigma)
    sigma = defined(sigma >= 0, sigma, "`sigma` is negative. Bound its parameter at 0.")
    low, high = bins.edges[:-1], bins.edges[1:]

    def tail(distance: Floats) -> Any:
        """The integral of the chance to be smeared further than this."""
        z = abs(distance) / sigma
        integral = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z)
        return sigma * np.where(z < _END_OF_TAIL, integral, 0.0)

    borders, (lower, upper) = np.unique(bins.bounds, return_inverse=True)
    with np.errstate(all="ignore"):
        crossing = tail(borders[:, None] - low) - tail(borders[:, None] - high)
    overlap = np.diff(bins.bounds[:, :, None].clip(low, high), axis=0)[0]
    shares = (overlap + crossing[..., upper, :] - crossing[..., lower, :]) / (
        high - low
    )
    # Far out in the tails, underflow could leave a share just below zero.
    result = np.einsum("...mt,...t->...m", np.maximum(shares, 0.0), contents)
    return bins.labelled(operands, result, absent | unknown.any(axis=-1))


def move(
    spectrum: xr.DataArray,
    dim: Hashable,
    mapping: Callable[[xr.DataArray], xr.DataArray],
    *,
    to: Any = None,
    reach: float | None = None,
) -> xr.DataArray:
    """Move events along an axis, as an energy scale or a non-linearity does.

    The density within each bin is a parabola that joins those of its neighbours and
    keeps their sign. So the result is smooth in the parameters, and is never negative
    if the spectrum is not.

    Args:
        spectrum: The contents before the move.
        dim: Its binned dimension.
        mapping: Gets the edges as a DataArray, and returns where events there go. It
            must rise. For a scale, `lambda energy: energy * (1 + scale)`.
        to: As for `smear`.
        reach: A limit on how far any event moves, which saves time if there are many
            bins. A fit stays within it.
    """
    bins = _Migration(spectrum, dim, to)
    edge = f"{dim}_edge"
    if not callable(mapping):
        raise InvalidTypeError(
            "`mapping` is a function, such as lambda energy: energy * (1 + scale)."
        )
    unmoved = xr.DataArray(bins.edges.copy(), dims=edge)
    moved = numbers(mapping(unmoved), _MOVED, unmoved)
    if moved.sizes.get(edge) != bins.edges.size or dim in moved.dims:
        raise InvalidValueError(
            f"`mapping` must return a place for each edge that it gets, along {edge!r} and "
            f"not along {dim!r}. To use an array over the bins in it, use cnp.interp."
        )
    operands = Operands({_SPECTRUM: bins.spectrum, _MOVED: moved}, [dim, edge])
    contents, absent = without_absent(operands, _SPECTRUM, dim)
    edges, unknown = without_absent(operands, _MOVED, edge)
    edges = np.where(unknown, bins.edges, edges)
    widths = np.diff(edges, axis=-1)
    widths = defined(
        (widths > 0) & (widths < np.inf),
        widths,
        "`mapping` must be finite and rise from each edge to the next. Bound its parameters.",
    )
    band = bins.band(reach)
    if reach is not None:
        within = abs(edges - bins.edges) <= reach
        widths = defined(
            within[..., :-1] & within[..., 1:],
            widths,
            f"`mapping` moves events further than the reach of {reach:g}. Raise that.",
        )
    with np.errstate(all="ignore"):
        densities = _at_edges(contents, widths)
        start, stop = (_share_below(each, edges, widths, band) for each in bins.bounds)
    left, right = (widths * densities[..., own] for own in (slice(-1), slice(1, None)))
    samples = [start + share * (stop - start) for share in _SAMPLES]
    whole = sum(6 * u * (1 - u) for u in samples) * contents[..., band]
    whole = whole + sum((1 - u) * (1 - 3 * u) for u in samples) * left[..., band]
    whole = whole + sum(u * (3 * u - 2) for u in samples) * right[..., band]
    result = np.sum((stop - start) / 2 * whole, axis=-1)
    return bins.labelled(operands, result, absent | unknown)


def _at_edges(contents: Any, widths: Any) -> Any:
    """The density at each edge, by Fritsch and Butland's mean, which is 0 beside a 0."""
    densities = contents / widths
    if densities.shape[-1] == 1:
        return densities[..., [0, 0]]
    before, after = densities[..., :-1], densities[..., 1:]
    if isinstance(contents, Traced):
        # A signal of zero strength has no shape, which its slope would need.
        shape = _shape_near_start(contents) / widths
        vanish = (before == 0) & (after == 0)
        before = np.where(vanish, shape[..., :-1], before)
        after = np.where(vanish, shape[..., 1:], after)
    near = (widths[..., :-1] + 2 * widths[..., 1:]) / (
        widths[..., :-1] + widths[..., 1:]
    )
    weighted = near * after + (3 - near) * before
    agree = ((before >= 0) & (after >= 0)) | ((before <= 0) & (after <= 0))
    agree = agree & (weighted != 0)
    inner = np.where(agree, 3 * densities[..., :-1] * (after / weighted), 0.0)
    # The density goes on straight to an end, unless that would change its sign.
    outer = 2 * densities[..., [0, -1]] - inner[..., [0, -1]]
    neighbours = np.concatenate([after[..., :1], before[..., -1:]], axis=-1)
    is_steep = agree[..., [0, -1]] & (3 * neighbours / weighted[..., [0, -1]] >= 2)
    outer = np.where(is_steep, 0.0, outer)
    return np.concatenate([outer[..., :1], inner, outer[..., 1:]], axis=-1)


def _shape_near_start(contents: Traced) -> Floats:
    """The contents just beside the parameters' start, where a factor of zero is not."""
    node = kept_apart(contents)
    beside = {n: (1 + _BESIDE) * x + _TINY for n, x in starts_of(node).items()}
    shape = value_at_start(node, beside).reshape(contents.shape)
    largest = np.fmax.reduce(abs(shape), axis=-1, keepdims=True)
    return np.nan_to_num(shape / largest)


def _share_below(borders: Floats, edges: Any, widths: Any, band: Indices) -> Any:
    """For each border, the share of the width of each bin of its band that is below it."""
    # Neighbours share a comparison, so a border on their edge counts in exactly one.
    passed = edges[..., np.hstack([band, band[:, -1:] + 1])] <= borders[:, None]
    finite = np.where(np.isfinite(borders), borders, 0.0)[:, None]
    inside = (finite - edges[..., band]) / widths[..., band]
    return np.where(passed[..., 1:], 1.0, np.where(passed[..., :-1], inside, 0.0))


class _Migration:
    """A `spectrum` on rising `edges`, and the `bounds` (2, bins) of the bins it goes to."""

    def __init__(self, spectrum: Any, dim: Hashable, to: Any) -> None:
        spectrum = numbers(spectrum, _SPECTRUM)
        require_dims(spectrum, [dim], _SPECTRUM)
        tiling = tile(*_bounds(spectrum, dim, _SPECTRUM))
        if tiling is None or tiling.edges.size > spectrum.sizes[dim] + 1:
            raise InvalidValueError(
                f"The bins of {dim!r} overlap or have gaps. Start from a whole spectrum, "
                "and choose bins with `to`."
            )
        if np.isinf(tiling.edges).any():
            raise InvalidValueError(
                f"{dim!r} has an under- or overflow bin, whose events could be anywhere. "
                "Leave it out."
            )
        self.edges, self._dim = tiling.edges, dim
        if (np.diff(tiling.positions) < 0).any():
            spectrum = spectrum.isel({dim: np.argsort(tiling.positions)})
        self.spectrum = spectrum
        if to is None:
            self._labels = blank([spectrum], [dim])
            borders = np.concatenate([[-np.inf], self.edges[1:-1], [np.inf]])
            self.bounds = np.stack([borders[:-1], borders[1:]])
            return
        if not isinstance(to, xr.DataArray):
            coords = binned_coords(str(dim), checked_edges(str(dim), to))
            to = xr.Dataset(coords=coords)[dim]
        if to.ndim != 1 or (to.dims[0] != dim and to.dims[0] in spectrum.dims):
            raise InvalidValueError(
                "`to` is one binned coordinate, such as ds.energy, or a list of edges."
            )
        self._labels = blank([to], to.dims)
        self.bounds = np.stack(_bounds(to, to.dims[0], "`to`"))

    def band(self, reach: float | None) -> Indices:
        """For each bin of the result, a run of bins that has all that can feed it."""
        size = self.edges.size - 1
        reach = np.inf if reach is None else reach
        if not reach > 0:
            raise InvalidValueError(f"`reach` is {reach}. Give a positive distance.")
        first = np.searchsorted(self.edges[1:], self.bounds[0] - reach, side="left")
        stop = np.searchsorted(self.edges[:-1], self.bounds[1] + reach, side="right")
        width = max((stop - first).max(), 1)
        return np.asarray(np.minimum(first, size - width)[:, None] + np.arange(width))

    def labelled(self, operands: Operands, result: Any, absent: Any) -> xr.DataArray:
        """The result, with its bins in the place of the spectrum's."""
        if (measured := self._labels.dims[0]) in operands.dims:
            raise InvalidValueError(
                f"The effect varies along the measured {measured!r}. It can vary only along "
                f"the true {self._dim!r}, and along other dimensions."
            )
        array = operands.labelled(np.where(absent, np.nan, result), self._labels)
        own = [measured if d == self._dim else d for d in self.spectrum.dims]
        return array.transpose(..., *own)


def _bounds(array: xr.DataArray, dim: Hashable, what: str) -> tuple[Floats, Floats]:
    if not is_binned(array, dim):
        raise InvalidValueError(
            f"In {what}, {dim!r} has no edges. Give it the coordinates {dim}_low and "
            f"{dim}_high."
        )
    return bin_bounds(array, dim)
