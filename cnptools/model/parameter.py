"""A parameter: its dimensions, start, bounds and pull."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnptools.engine.arrays import Floats, Mask
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.model.pulls import AsymmetricPull, PoissonPull, Pull
from cnptools.model.whitening import correlated_whitening, independent_whitening
from cnptools.options import one_number
from cnptools.spectra.labels import (
    as_floats,
    blank,
    refuse,
    reordered,
    require_choice,
    require_dims,
    spread_over,
    with_data,
)
from cnptools.stats.channels import Dims, dimension_names

_NAME = "The parameter"
_DISTRIBUTIONS = ("gaussian", "poisson")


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
        sigma_down: In place of `sigma`, the width below the value.
        sigma_up: The width above the value, which goes with `sigma_down`.
        distribution: Of the pull, "gaussian" or "poisson". The second is that of a count
            of (value / sigma)² events, and bounds the parameter at zero.

    Attributes:
        value: The value as a read-only DataArray, with all the parameter's dimensions.
    """

    value: xr.DataArray
    _lower: Floats
    _upper: Floats
    _fixed: Floats
    _released: Floats
    _pull: Pull | None

    def __init__(
        self,
        value: Any,
        *,
        over: Any = None,
        sigma: Any = None,
        covariance: Any = None,
        bounds: tuple[Any, Any] = (None, None),
        fixed: Any = False,
        sigma_down: Any = None,
        sigma_up: Any = None,
        distribution: str = "gaussian",
    ) -> None:
        centre = _spread_value(value, _templates(over))
        pull = _pull(centre, sigma, covariance, (sigma_down, sigma_up), distribution)
        held = _per_element(fixed, centre, "`fixed`")
        refuse((held != 0) & (held != 1), "`fixed`", centre, "must be True or False.")
        lower, upper = _limits(bounds, centre)
        if isinstance(pull, PoissonPull):
            pulled = np.isfinite(pull.up).reshape(centre.shape)
            lower = np.where(pulled, np.maximum(lower, 0.0), lower)
        vars(self).update(value=centre, _pull=pull)
        vars(self).update(_lower=lower, _upper=upper, _fixed=held, _released=0 * held)

    @classmethod
    def from_counts(cls, counts: Any) -> "Parameter":
        """A mean that these counts have measured, such as those of a sideband.

        It starts at the counts n, is bounded at zero, and has the Poisson pull
        2 (x − n + n ln(n/x)). With no events that is 2x. Toys draw the counts anew.

        Args:
            counts: A number or a DataArray. An element that is NaN does not exist.

        Example:
            For a sideband that is twice as wide as the signal region and saw no event:
            `Model(lambda mu, b: mu * signal + b / 2, mu=..., b=Parameter.from_counts(0))`
        """
        centre = as_floats(counts, "`counts`")
        refuse(centre.values < 0, "`counts`", centre, "is negative. Give 0 or more.")
        parameter = cls(centre, bounds=(0, None))
        ones = np.ones(centre.size)
        one_event = PoissonPull(None, ones, ones, ones)
        return parameter._pulled(one_event.centred_at(centre.values.ravel()))

    @classmethod
    def from_variances(
        cls,
        contents: xr.DataArray,
        variances: xr.DataArray,
        *,
        dim: Dims = None,
        distribution: str = "gaussian",
        threshold: float = 0.0,
    ) -> "Parameter":
        """Barlow and Beeston's factor in each bin, for a prediction from a finite sample.

        It is 1, with a pull of the bin's relative error. A bin without any is fixed.

        Args:
            contents: The simulated prediction.
            variances: Its sums of squared weights.
            dim: Dimensions to sum them over first, such as that of the processes. These
                sums skip NaN.
            distribution: Of the pull, "gaussian" or "poisson".
            threshold: A bin whose relative error is below this is fixed too.
        """
        if (least := one_number(threshold, "`threshold`")) < 0:
            raise InvalidValueError(f"`threshold` is {least:g}. Give 0 or more.")
        contents = as_floats(contents, "`contents`")
        names = ("`variances`", "`contents`")
        variances = spread_over(
            as_floats(variances, names[0], contents), contents, names
        )
        exists = ~np.isnan(contents.values)
        refuse(
            exists & ~(np.isfinite(contents.values + variances) & (variances >= 0)),
            "The simulation",
            contents,
            "is infinite, or has a variance that is negative or NaN.",
        )
        dims = dimension_names(dim)
        require_dims(contents, dims, "`contents`")
        bins = blank([contents], [each for each in contents.dims if each not in dims])
        axes = contents.get_axis_num(dims)
        total, variance = (
            np.sum(each, axes, where=exists) for each in (contents.values, variances)
        )
        uncertain = variance > 0
        refuse(
            uncertain & (total <= 0),
            "The simulation",
            bins,
            "is uncertain but not positive, so no factor can describe it. Merge bins, or "
            "use Covariance.from_variances.",
        )
        uncertain &= np.sqrt(variance) >= least * total
        with np.errstate(all="ignore"):
            sigma = np.where(uncertain, np.sqrt(variance) / total, np.inf)
        return cls(
            with_data(bins, np.where(exists.any(axes), 1.0, np.nan)),
            sigma=sigma,
            bounds=(0, None),
            fixed=~uncertain,
            distribution=distribution,
        )

    @property
    def sigma(self) -> xr.DataArray | None:
        """Each element's width, or the mean of its two. None if there are no pulls."""
        down, up = self._widths
        return None if self._pull is None else self._labelled(down / 2 + up / 2)

    @property
    def _widths(self) -> tuple[Floats, Floats]:
        """Downward and upward, in C order. They are infinite where there is no pull."""
        none = np.full(self.value.size, np.inf)
        return (none, none) if self._pull is None else (self._pull.down, self._pull.up)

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
        released = self._released + self._fixed - held
        vars(other).update(_fixed=held, _released=released, _lower=lower.reshape(shape))
        return other

    def _centred_at(self, values: Floats) -> "Parameter":
        """A copy with other values, on which its pulls are centred too."""
        other, value = copy.copy(self), self._labelled(values)
        value.values.flags.writeable = False
        pull = None if self._pull is None else self._pull.centred_at(values)
        vars(other).update(value=value, _pull=pull)
        return other

    def _pulled(self, pull: Pull) -> "Parameter":
        other = copy.copy(self)
        vars(other).update(_pull=pull)
        return other

    def _labelled(self, values: Floats) -> xr.DataArray:
        return self.value.copy(data=values.reshape(self.value.shape).copy())

    def __repr__(self) -> str:
        value = self.value
        shown = [str(dict(value.sizes)) if value.ndim else f"{value.item():g}"]
        shown += ["pulled"] * (self._pull is not None)
        shown += ["bounded"] * bool(np.isfinite([self._lower, self._upper]).any())
        shown += ["fixed"] * bool(self._fixed.any())
        return f"<Parameter {', '.join(shown)}>"


def _pull(
    centre: xr.DataArray, sigma: Any, covariance: Any, sides: Any, distribution: Any
) -> Pull | None:
    require_choice("distribution", distribution, _DISTRIBUTIONS)
    given = [each is not None for each in (sigma, covariance, *sides)]
    if sigma is not None and covariance is not None:
        raise InvalidValueError("A parameter takes `sigma` or `covariance`, not both.")
    if any(given[2:]) and given != [False, False, True, True]:
        raise InvalidValueError(
            "Give `sigma_down` together with `sigma_up`, in place of `sigma` or `covariance`."
        )
    if distribution == "poisson" and sigma is None:
        raise InvalidValueError("A Poisson pull needs `sigma`, which sets its count.")
    flat = centre.values.ravel()
    if covariance is not None:
        whitening, widths = correlated_whitening(covariance, centre)
        return Pull(whitening, flat, widths.ravel(), widths.ravel())
    if not any(given):
        return None
    down, up = (
        _per_element(s if sigma is None else sigma, centre, "sigma") for s in sides
    )
    exists = ~np.isnan(centre.values)
    refuse(
        exists & ~((down > 0) & (up > 0)),
        "sigma",
        centre,
        "is not positive. To hold an element use `fixed`, and for no pull np.inf.",
    )
    refuse(
        exists & (np.isinf(down) != np.isinf(up)),
        "sigma",
        centre,
        "is infinite on one side only. Write a one-sided term as a `penalty`.",
    )
    kind = AsymmetricPull if (exists & (down != up)).any() else Pull
    if distribution == "poisson":
        kind, wrong = PoissonPull, np.isfinite(up) & (centre.values <= 0)
        refuse(
            wrong,
            _NAME,
            centre,
            "has a Poisson pull, so its value must be positive. For a count of "
            "zero, use Parameter.from_counts.",
        )
    whitening = independent_whitening(down / 2 + up / 2, centre)
    return kind(whitening, flat, down.ravel(), up.ravel())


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
        f"these, but this {type(over).__name__} is neither. To name a new dimension, give "
        "xr.DataArray(labels, {'name': labels})."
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
