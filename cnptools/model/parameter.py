"""A parameter: its dimensions, start, bounds and pull."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from cnptools.engine.arrays import Floats, Mask
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.model.pulls import correlated_whitening, independent_whitening
from cnptools.spectra.labels import as_floats, blank, refuse, reordered, spread_over

_NAME = "The parameter"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Parameter:
    """One number to fit, or an array of them along named dimensions.

    Args:
        value: The start, and the centre of the pull. An element that is NaN does not
            exist, like a bin of a detector that was off.
        over: An array or coordinate whose dimensions the parameter has too, or a list
            of these.
        sigma: The width of an independent pull on each element. `np.inf` means none.
        covariance: The covariance of correlated pulls: a DataArray with paired
            dimensions (`energy`, `energy_2`), repeated independently along the others,
            a plain square array over all elements in C order, or a `Covariance`.
        bounds: The lowest and highest value. Each is None, a number or an array.
        fixed: Hold it at its value. A Boolean array fixes some elements.
    """

    value: xr.DataArray
    _sigma: Floats
    _lower: Floats
    _upper: Floats
    _fixed: Floats
    # Turns the distances from the centre into independent pulls of unit width.
    _whitening: csr_array | None

    def __init__(
        self,
        value: Any,
        *,
        over: Any = None,
        sigma: Any = None,
        covariance: Any = None,
        bounds: tuple[Any, Any] = (None, None),
        fixed: Any = False,
    ) -> None:
        centre = _spread_value(value, _templates(over))
        if sigma is not None and covariance is not None:
            raise InvalidValueError(
                "A parameter takes `sigma` or `covariance`, not both."
            )
        whitening, widths = None, np.full(centre.shape, np.inf)
        if sigma is not None:
            widths = _per_element(sigma, centre, "sigma")
            whitening = independent_whitening(widths, centre)
        elif covariance is not None:
            whitening, widths = correlated_whitening(covariance, centre)
        held = _per_element(fixed, centre, "`fixed`")
        refuse((held != 0) & (held != 1), "`fixed`", centre, "must be True or False.")
        lower, upper = _limits(bounds, centre)
        vars(self).update(value=centre, _sigma=widths, _whitening=whitening)
        vars(self).update(_lower=lower, _upper=upper, _fixed=held)

    @property
    def sigma(self) -> xr.DataArray | None:
        """The width of each element's pull, or None if the parameter has no pulls."""
        return None if self._whitening is None else self._labelled(self._sigma)

    @property
    def bounds(self) -> tuple[xr.DataArray, xr.DataArray]:
        """The bounds of each element, infinite where there is none."""
        return self._labelled(self._lower), self._labelled(self._upper)

    @property
    def fixed(self) -> xr.DataArray:
        """Whether each element is fixed."""
        return self._labelled(self._fixed) == 1

    def _holding(self, elements: Mask) -> "Parameter":
        """A copy in which some more elements are fixed."""
        other = copy.copy(self)
        held = np.where(elements.reshape(self._fixed.shape), 1.0, self._fixed)
        vars(other).update(_fixed=held)
        return other

    def _releasing(self, elements: Mask, lower: Floats) -> "Parameter":
        """A copy in which some elements are not fixed, and with other lower bounds."""
        other, shape = copy.copy(self), self._fixed.shape
        held = np.where(elements.reshape(shape), 0.0, self._fixed)
        vars(other).update(_fixed=held, _lower=lower.reshape(shape))
        return other

    def _labelled(self, values: Floats) -> xr.DataArray:
        return self.value.copy(data=values.copy())

    def __repr__(self) -> str:
        value = self.value
        shown = [str(dict(value.sizes)) if value.ndim else f"{value.item():g}"]
        shown += ["pulled"] * (self._whitening is not None)
        shown += ["bounded"] * bool(np.isfinite([self._lower, self._upper]).any())
        shown += ["fixed"] * bool(self._fixed.any())
        return f"<Parameter {', '.join(shown)}>"


def _templates(over: Any) -> list[xr.DataArray]:
    if over is None:
        return []
    if isinstance(over, xr.DataArray):
        return [over]
    if isinstance(over, pd.Index) and over.name is not None:
        return [xr.DataArray(over, dims=[over.name], coords={over.name: over})]
    if isinstance(over, Sequence) and all(isinstance(o, xr.DataArray) for o in over):
        return list(over)
    raise InvalidTypeError(
        f"`over` takes an array or a coordinate, such as ds.detector, or a list of "
        f"these, but it is a {type(over).__name__}."
    )


def _spread_value(value: Any, templates: list[xr.DataArray]) -> xr.DataArray:
    if isinstance(value, xr.DataArray) or not templates:
        templates = [*templates, as_floats(value, "A parameter's value")]
        value = templates[-1]
    for earlier, later in combinations(templates, 2):
        reordered(later, earlier, ("the value or `over`", "`over`"))
    dims = dict.fromkeys(dim for template in templates for dim in template.dims)
    grid = blank(templates, list(dims))
    centre = grid.copy(deep=False, data=_per_element(value, grid, "the value"))
    centre.values.flags.writeable = False
    if np.isnan(centre.values).all():
        raise InvalidValueError("A parameter's value is NaN or empty. Give it a start.")
    refuse(
        np.isinf(centre.values), _NAME, centre, "is infinite. Give it a finite start."
    )
    return centre


def _per_element(given: Any, like: xr.DataArray, what: str) -> Floats:
    if isinstance(given, int | float):
        return np.full(like.shape, float(given))
    array = as_floats(given, f"A parameter's {what.removeprefix('the ')}", like)
    return np.array(spread_over(array, like, (what, "the parameter")), order="C")


def _limits(bounds: Any, centre: xr.DataArray) -> tuple[Floats, Floats]:
    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise InvalidTypeError(
            "`bounds` is a pair (lower, upper), with None for no bound."
        )
    low, high = (
        _per_element(default if bound is None else bound, centre, "bound")
        for bound, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    value = centre.values
    exists = ~np.isnan(value)
    refuse(
        exists & ~(low <= high), _NAME, centre, "has bounds that are NaN or reversed."
    )
    refuse(
        (value < low) | (value > high),
        _NAME,
        centre,
        "starts outside its bounds. Clip the value, or widen the bounds.",
    )
    return low, high
