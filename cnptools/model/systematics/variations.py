"""Effects that are given by the prediction at some values of their pulls.

The default interpolation is that of Combine. HistFactory's is pyhf's code 4 for factors
and 4p for templates, where the two agree.
"""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial

from cnptools.engine.arrays import Mask
from cnptools.engine.tracer import Traced
from cnptools.errors import InvalidValueError
from cnptools.model.systematics.operands import Operands, missing
from cnptools.model.systematics.tables import METHODS, knots_of, weights
from cnptools.phrases import listing
from cnptools.spectra.labels import refuse, require_choice, require_dims
from cnptools.stats.channels import Dims, dimension_names
from cnptools.stats.traced import numbers, visible

_INTERPOLATIONS = ("combine", "histfactory", "linear")
_PULL = "the pull"
# From the value less one, the slope and the curvature at 1 and −1, to those of t … t⁶.
_SEXTIC = np.linalg.inv(
    [
        polynomial.polyval(end, polynomial.polyder(np.eye(7)[:, 1:], order))
        for order in range(3)
        for end in (1, -1)
    ]
)


def lognormal(
    pull: Any,
    up: Any,
    down: Any = None,
    *,
    interpolation: str = "combine",
    dim: Dims = None,
) -> xr.DataArray:
    """A factor that is 1 at a pull of 0, `up` at 1 and `down` at −1.

    Args:
        pull: A parameter, as a rule with `sigma=1`. The factors of all its elements are
            multiplied.
        up: Positive factors, such as 1.05. NaN means no effect, and costs nothing.
        down: Where it is NaN or not given it is 1/up, or 2 − up if "linear".
        interpolation: "combine" and "histfactory" are smooth between −1 and 1, and
            exponential beyond. "linear" is a straight line on each side of 0.
        dim: The dimensions of `pull` to multiply along, if not all. `()` keeps them all.
    """
    require_choice("interpolation", interpolation, _INTERPOLATIONS)
    pull = numbers(pull, _PULL)
    factors = {"up": numbers(up, "`up`", pull)}
    if down is not None:
        factors["down"] = numbers(
            down, "`down`", factors["up"] if np.ndim(up) else pull
        )
    for name, each in factors.items():
        if not isinstance(each.data, Traced):
            wrong = (each.values <= 0) | np.isinf(each.values)
            refuse(wrong, name, each, "is not a positive factor. For 5%, give 1.05.")
    operands, t = _with_pull(factors, pull, dim)
    up = operands.stacked("up")
    down = np.nan if down is None else operands.stacked("down")
    absent, mirrored = np.broadcast_arrays(missing(up), missing(down))
    operands.refuse(
        absent & ~mirrored, "up", "is NaN, but `down` is not. Give both, or only `up`."
    )
    up = np.where(absent, 1.0, up)
    if interpolation == "combine":
        rise = np.log(up)
        fall = np.where(mirrored, -rise, np.log(np.where(mirrored, 1.0, down)))
        return operands.labelled(
            np.exp(_summed(t, _smooth_size(2 * t) / 2, rise, fall))
        )
    down = np.where(mirrored, 2 - up if interpolation == "linear" else 1 / up, down)
    present = _Present(~absent & ~(_is_one(up) & _is_one(down)), t)
    t, up, down = present.of(t, 0.0), present.of(up, 1.0), present.of(down, 1.0)
    if interpolation == "linear":
        by_source = 1 + t * np.where(t >= 0, up - 1, 1 - down)
        return operands.labelled(np.prod(by_source, axis=-1))
    return operands.labelled(
        np.exp(np.sum(_histfactory_exponent(t, up, down), axis=-1))
    )


def morph(
    pull: Any,
    nominal: Any,
    up: Any,
    down: Any,
    *,
    interpolation: str = "combine",
    dim: Dims = None,
) -> xr.DataArray:
    """A template that is `nominal` at a pull of 0, `up` at 1 and `down` at −1.

    It is neither renormalised nor kept above zero.

    Args:
        pull: A parameter, as a rule with `sigma=1`. The changes from all its elements
            are added, except along dimensions that `nominal` has too.
        nominal: The template without any effect.
        up: The template at a pull of 1.
        down: That at −1. Where both are NaN there is no effect, and no cost.
        interpolation: "combine" and "histfactory" are the same: smooth between −1 and 1,
            and straight beyond. "linear" is a straight line on each side of 0.
        dim: The dimensions of `pull` to add along. `()` keeps them all.
    """
    require_choice("interpolation", interpolation, _INTERPOLATIONS)
    nominal = numbers(nominal, "`nominal`")
    templates = {"nominal": nominal}
    templates |= {"up": numbers(up, "`up`", nominal)}
    templates |= {"down": numbers(down, "`down`", nominal)}
    operands, t = _with_pull(templates, numbers(pull, _PULL), dim, nominal.dims)
    centre = operands["nominal"]
    rise, fall = (operands.stacked(name) - centre[..., None] for name in ("up", "down"))
    for name, own, other in (("up", rise, fall), ("down", fall, rise)):
        operands.refuse(
            missing(own) & ~missing(other),
            name,
            "is NaN, but the other side is not. To mirror that, fill it with 2 * nominal "
            "less the other, and for no change with nominal.",
        )
        operands.refuse(np.isinf(visible(own)), name, "or `nominal` is infinite.")
    rise, fall = (np.where(missing(each), 0.0, each) for each in (rise, fall))
    size = abs(t) if interpolation == "linear" else _smooth_size(t)
    return operands.labelled(centre + _summed(t, size, rise, fall))


def spline(
    pull: Any,
    factors: xr.DataArray,
    *,
    along: Hashable = "knot",
    interpolation: str = "cubic",
    dim: Dims = None,
) -> xr.DataArray:
    """A factor that passes through given ones, and goes on straight beyond the outermost.

    Args:
        pull: A parameter. The factors of all its elements are multiplied.
        factors: The response at each knot, as a ratio to the nominal prediction. A knot
            that is NaN is left out there. If all are, there is no effect and no cost.
        along: The dimension whose labels are the pull's values, such as −3 to 3.
        interpolation: "cubic" for a not-a-knot spline, or "linear".
        dim: The dimensions of `pull` to multiply along, if not all. `()` keeps them all.
    """
    require_choice("interpolation", interpolation, METHODS)
    factors, pull = numbers(factors, "`factors`"), numbers(pull, _PULL)
    require_dims(factors, [along], "`factors`")
    knots, order = knots_of(factors, along)
    infinite = np.isinf(visible(factors.data))
    refuse(infinite, "factors", factors, "is infinite. To leave it out, use NaN.")
    operands, t = _with_pull({"factors": factors.isel({along: order})}, pull, dim)
    if along in pull.dims:
        raise InvalidValueError(f"The pull has the dimension {along!r} of the knots.")
    axis = operands.dims.index(along)
    values, t = np.moveaxis(operands.stacked("factors"), axis, -1), t.squeeze(axis)
    operands.dims.remove(along)
    known = ~missing(values)
    operands.refuse(
        known.sum(axis=-1) == 1, "factors", "has one knot. Give two or more, or none."
    )
    known &= ~(_is_one(values) | ~known).all(axis=-1, keepdims=True)
    present = _Present(known.any(axis=-1), t)
    total = np.zeros(())
    for pattern in np.unique(known[known.any(axis=-1)], axis=0):
        alike = (known == pattern).all(axis=-1, keepdims=True)
        own = np.where(alike, values[..., np.flatnonzero(pattern)], 0.0)
        shares = weights(t, knots[pattern], interpolation, "linear")
        total = total + np.einsum("...k,...k->...", shares, own)
    return operands.labelled(np.prod(present.of(total, 1.0), axis=-1))


def _with_pull(
    arrays: Mapping[str, xr.DataArray],
    pull: xr.DataArray,
    dim: Dims,
    kept: Collection[Hashable] = (),
) -> tuple[Operands, Any]:
    """The operands, and the pull with its sources along the last axis."""
    inner = [d for d in pull.dims if d not in kept]
    if dim is None:
        _require_sources(arrays, [each for each in inner if pull.sizes[each] > 1])
    else:
        inner = dimension_names(dim)
        require_dims(pull, inner, _PULL)
        if both := [each for each in inner if each in kept]:
            raise InvalidValueError(
                f"`nominal` has the dimension {both[0]!r}, so the effects cannot be added "
                "along it. Leave it out of `dim`."
            )
    operands = Operands({**arrays, _PULL: pull}, inner)
    t = operands.stacked(_PULL)
    # An element that does not exist has no effect, but with none there is no result.
    absent = missing(t)
    return operands, np.where(absent & ~absent.all(axis=-1, keepdims=True), 0.0, t)


def _require_sources(arrays: Mapping[str, xr.DataArray], dims: list[Hashable]) -> None:
    """A dimension that is misnamed would let every pull act on every source."""
    known = list({dim: None for each in arrays.values() for dim in each.dims})
    if known and (lacked := [dim for dim in dims if dim not in known]):
        raise InvalidValueError(
            f"The pull has the dimension {lacked[0]!r}, but its effects have only "
            f"{listing(known)}. Make the names agree, or say with `dim` which dimensions "
            "of the pull to reduce."
        )


def _smooth_size(t: Any) -> Any:
    """|t|, rounded between −1 and 1 so that two derivatives are continuous.

    The sides are told apart away from 0, where the solver would look for a kink.
    """
    square = t * t
    rounded = square * (15 + square * (3 * square - 10)) / 8
    return np.where(square < 1, rounded, np.where(t > 0.5, t, -t))


def _summed(t: Any, size: Any, rise: Any, fall: Any) -> Any:
    """The sum of changes that are `rise` at 1 and `fall` at −1. Zeros cost nothing."""
    odd, even = (rise - fall) / 2, (rise + fall) / 2
    return np.einsum("...s,...s->...", t, odd) + np.einsum("...s,...s->...", size, even)


def _histfactory_exponent(t: Any, up: Any, down: Any) -> Any:
    rise, fall = np.log(up), np.log(down)
    ends = up - 1, down - 1, rise * up, -fall * down, rise**2 * up, fall**2 * down
    coefficients = np.stack(ends, axis=-1) @ _SEXTIC.T
    inside = t * t < 1
    near, excess = np.where(inside, t, 0.0), 0.0
    for power in reversed(range(len(ends))):
        excess = near * (excess + coefficients[..., power])
    return np.where(inside, np.log(1 + excess), t * np.where(t > 0.5, rise, -fall))


def _is_one(values: Any) -> Mask:
    return np.asarray(visible(values) == 1)


class _Present:
    """Gathers, for each element of a result, only the sources that have an effect on it."""

    def __init__(self, has_effect: Any, pull: Any) -> None:
        shape = np.broadcast_shapes(has_effect.shape, pull.shape)
        has_effect = np.broadcast_to(has_effect, shape)
        most = max(has_effect.sum(axis=-1).max(initial=0), 1)
        self._shape = shape
        self._sources = np.argsort(~has_effect, axis=-1, kind="stable")[..., :most]
        self._is_real = np.take_along_axis(has_effect, self._sources, axis=-1)

    def of(self, values: Any, padding: float) -> Any:
        every = np.broadcast_to(
            np.arange(values.size).reshape(values.shape), self._shape
        )
        places = np.take_along_axis(every, self._sources, axis=-1)
        return np.where(self._is_real, np.ravel(values)[places], padding)
