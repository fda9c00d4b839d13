"""Calling a function that cannot be traced from within a traced prediction."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import xarray as xr

from cnptools.engine.arrays import EPSILON, Floats
from cnptools.engine.graph import Opaque, value_at_start
from cnptools.engine.operations import EscapeError, Shaped
from cnptools.engine.tracer import Traced
from cnptools.errors import CnpError, InvalidValueError, OutOfRangeError
from cnptools.spectra.joins import strict_joins
from cnptools.spectra.labels import spread_over, with_data

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def opaque(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Wrap a function that cannot be traced, so that the rest of a prediction can be.

    The function is called with real values, and differentiated by finite differences.
    Pass it everything that depends on parameters as arguments.

    Args:
        function: It may return an array, a number, or a tuple, mapping or Dataset of
            these, always of the same shape.

    Example:
        `survival = cnp.opaque(compiled_oscillation)(theta, dm2, ds.energy)`
    """

    @wraps(function)
    def wrapper(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        traced = traced_in((arguments, options))
        if not traced:
            return function(*arguments, **options)
        return cast(_Result, _record(function, (arguments, options), traced))

    return wrapper


def traced_in(tree: Any) -> list[Traced]:
    """The traced arrays in nested tuples, lists, mappings and Datasets."""
    return [data for data in map(_data, _leaves(tree)) if isinstance(data, Traced)]


def _data(leaf: Any) -> Any:
    return leaf.data if isinstance(leaf, xr.DataArray) else leaf


def _with_data(leaf: Any, data: Any) -> Any:
    return with_data(leaf, data) if isinstance(leaf, xr.DataArray) else data


def _mapped(convert: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a function to each leaf of nested tuples, lists, mappings and Datasets."""
    if isinstance(tree, xr.Dataset):
        return tree.assign({name: convert(tree[name]) for name in tree})
    if isinstance(tree, Mapping):
        return {name: _mapped(convert, item) for name, item in tree.items()}
    if isinstance(tree, tuple | list):
        items = [_mapped(convert, item) for item in tree]
        return getattr(tree, "_make", type(tree))(items)
    return convert(tree)


def _leaves(tree: Any) -> list[Any]:
    if isinstance(tree, Mapping | tuple | list):
        items = tree.values() if isinstance(tree, Mapping) else tree
        return [leaf for item in items for leaf in _leaves(item)]
    return [tree]


def _record(function: Callable[..., Any], inputs: Any, traced: list[Traced]) -> Any:
    def call(*vectors: Floats) -> Any:
        remaining = iter(vectors)

        def concrete(leaf: Any) -> Any:
            data = _data(leaf)
            if not isinstance(data, Traced):
                return leaf
            return _with_data(
                leaf, next(remaining).reshape(data.shape).astype(data.dtype)
            )

        arguments, options = _mapped(concrete, inputs)
        with strict_joins(), np.errstate(all="ignore"):
            return function(*arguments, **options)

    sources = [each.recorded.node for each in traced]
    first = call(*map(value_at_start, sources))
    templates = _leaves(first)
    if traced_in(first):
        raise EscapeError(
            "an opaque function uses a parameter that is not its argument"
        )
    dtypes = [np.asarray(leaf).dtype for leaf in templates]
    if any(dtype.kind not in "biuf" for dtype in dtypes):
        raise EscapeError(
            "an opaque function returns something other than real numbers"
        )
    size = sum(np.size(leaf) for leaf in templates)

    def flat_call(*vectors: Floats) -> Floats:
        try:
            leaves = _leaves(call(*vectors))
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, CnpError) and not isinstance(error, OutOfRangeError):
                raise
            # Such as a "math domain error": the solver tries another point.
            return np.full(size, np.nan)
        return _flattened(leaves, templates)

    precision = max(
        (float(np.finfo(t).eps) for t in dtypes if t.kind == "f"), default=EPSILON
    )
    whole = Shaped(Opaque(flat_call, sources, size, precision), (size,))
    ends = iter(np.cumsum([np.size(leaf) for leaf in templates]))

    def recorded(leaf: Any) -> Any:
        positions = np.arange(-np.size(leaf), 0).reshape(np.shape(leaf)) + next(ends)
        return _with_data(leaf, Traced(whole.take(positions)))

    return _mapped(recorded, first)


def _flattened(leaves: list[Any], templates: list[Any]) -> Floats:
    if [np.size(leaf) for leaf in leaves] != [np.size(leaf) for leaf in templates]:
        raise InvalidValueError(
            "The shape of a prediction, or of an opaque function's result, changes with "
            "the parameters. It must always be the same."
        )
    names = ("a result", "the one at the start")
    parts = [
        spread_over(leaf, like, names)
        if isinstance(leaf, xr.DataArray) and isinstance(like, xr.DataArray)
        else leaf
        for leaf, like in zip(leaves, templates, strict=True)
    ]
    return np.concatenate([np.ravel(part) for part in parts], dtype=np.float64)
