"""An array that records what is done to it, for xarray and NumPy to work on."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cnptools.engine import operations
from cnptools.engine.arrays import Indices
from cnptools.engine.functions import FUNCTIONS, REARRANGEMENTS, lift, matmul
from cnptools.engine.gaps import nans_of
from cnptools.engine.graph import Constant, Elementwise, Function, Node, identity
from cnptools.engine.linear import spread
from cnptools.engine.moving import MOVING, moving
from cnptools.engine.operations import EscapeError, Shaped
from cnptools.engine.views import Buffer, spoil

_NO_POSITIONS: Indices = np.zeros(0, dtype=np.int64)
_LOGICAL = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *arguments, **options: function(self, *arguments, **options)


class Traced(NDArrayOperatorsMixin):
    """An array whose values depend on the inputs of a graph, so cannot be looked at."""

    def __init__(self, recorded: Shaped, dtype: Any = np.float64) -> None:
        self._recorded = recorded
        # Once it has a view or is one: its elements, their positions, and when it read them.
        self._buffer: Buffer | None = None
        self._positions, self._version = _NO_POSITIONS, 0
        # NumPy would give a scalar, which no update changes, but xarray makes it an array.
        self._may_be_scalar = not recorded.shape
        # The graph holds truth values as 0 and 1, but xarray needs to be told.
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        # xarray's sum arrives as isnan, where and sum. These let it be recognised.
        self._nans_of: Shaped | None = None
        self._zeroed_nans_of: Shaped | None = None

    @classmethod
    def flat(cls, node: Node) -> "Traced":
        """View a node as a vector."""
        return cls(Shaped(node, (node.size,)))

    @property
    def recorded(self) -> Shaped:
        """The record of its present values, which an update of a view may have changed."""
        if self._buffer is not None and self._version != self._buffer.version:
            self._recorded = self._buffer.read(self._positions)
            self._version = self._buffer.version
            self._nans_of = self._zeroed_nans_of = None
        return self._recorded

    @property
    def shape(self) -> tuple[int, ...]:
        return self._recorded.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return self._recorded.size

    @property
    def real(self) -> "Traced":
        return self

    @property
    def imag(self) -> Any:
        return np.zeros(self.shape)

    @property
    def T(self) -> Any:
        return np.transpose(self)

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __len__(self) -> int:
        return len(np.broadcast_to(0, self.shape))

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __array_ufunc__(
        self,
        ufunc: np.ufunc,
        method: str,
        *inputs: Any,
        out: Any = None,
        **options: Any,
    ) -> Any:
        if any(_is_labelled(each) for each in inputs):
            return NotImplemented
        if ufunc.__name__ in MOVING and method == "__call__" and out is None:
            return moving(ufunc.__name__, *inputs, **options)
        if method != "__call__" or options or ufunc.nout != 1:
            raise EscapeError(f"this use of {ufunc.__name__} cannot be recorded")
        if out is not None and out[0] is not inputs[0]:
            raise EscapeError(f"{ufunc.__name__} writes into another array")
        result = self._nans() if ufunc is np.isnan else _apply_ufunc(ufunc, inputs)
        if out is not None and isinstance(out[0], Traced):
            target = out[0].reshape(()) if out[0]._may_be_scalar else out[0]
            target[...] = result
            return target
        if out is not None:
            spoil(out[0])
        return result

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any, options: Any
    ) -> Any:
        if function is np.result_type:
            return function(
                *(a.dtype if isinstance(a, Traced) else a for a in arguments)
            )
        if function in REARRANGEMENTS:
            rest = arguments[1:]
            if any(isinstance(each, Traced) for each in (*rest, *options.values())):
                raise EscapeError(f"{function.__name__} is steered by a parameter")
            return self._moved(
                lambda positions: function(positions, *rest, **options),
                reshapes=function in (np.reshape, np.ravel),
            )
        if function not in FUNCTIONS:
            raise EscapeError(f"{function.__name__} cannot be recorded")
        if self._gives_view(function, arguments, options):
            return self._moved(partial(_on_positions, function, arguments, options))
        dtype = self.dtype
        if dtype == np.bool_:
            dtype = _result_type(function, arguments, options)
        options = {name: _unwrap(value) for name, value in options.items()}
        plain = _unwrap(arguments)
        if function is np.sum and self._zeroed_nans_of is not None:
            function, plain = np.nansum, (self._zeroed_nans_of, *plain[1:])
        result = FUNCTIONS[function](*plain, **options)
        result = _wrap(_as_type(result, function, dtype), dtype)
        if function is np.where and _zeroes_nans(*arguments):
            result = Traced(recorded(result))
            result._zeroed_nans_of = arguments[2].recorded
        return result

    def _gives_view(
        self, function: Callable[..., Any], arguments: Any, options: Any
    ) -> bool:
        """Whether a function has nothing to compute, as in `xr.dot(a, dim=[])`."""
        if function not in (np.einsum, np.diff):
            return False
        if [id(each) for each in arguments if hasattr(each, "shape")] != [id(self)]:
            return False
        positions = self.recorded.numbered()
        moved = _on_positions(function, arguments, options, positions)
        return np.may_share_memory(moved, positions)

    def _nans(self) -> "Traced":
        mask = Traced(Shaped(nans_of(self.recorded.node), self.shape), np.bool_)
        mask._nans_of = self.recorded
        return mask

    def _shared(self) -> Buffer:
        """The buffer, up to date."""
        current = self.recorded
        if self._buffer is None:
            self._buffer, self._positions = Buffer(current), current.numbered()
        return self._buffer

    def _moved(self, move: Callable[[Indices], Any], *, reshapes: bool = False) -> Any:
        """Index or rearrange. The result is a view wherever NumPy's would be."""
        buffer = self._shared()
        positions = move(self._positions)
        result = _wrap(buffer.read(positions), self.dtype)
        if reshapes and isinstance(result, Traced):
            buffer = Buffer(result.recorded, buffer)
            positions = result.recorded.numbered()
        elif not np.may_share_memory(positions, self._positions):
            return result
        if not isinstance(result, Traced):
            return buffer.constant_view(result, positions)
        result._buffer, result._positions = buffer, positions
        result._version = buffer.version
        result._may_be_scalar &= reshapes
        return result

    def __getitem__(self, key: Any) -> Any:
        return self._moved(lambda positions: positions[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.dtype == np.bool_ and _dtype(value) != np.bool_:
            value = np.not_equal(value, 0)
        self._shared().write(self._positions[key], recorded(value))

    def __deepcopy__(self, memo: Any) -> "Traced":
        return self.copy()

    def copy(self, order: str = "C") -> "Traced":
        other = Traced(self.recorded, self.dtype)
        other._nans_of, other._zeroed_nans_of = self._nans_of, self._zeroed_nans_of
        return other

    __copy__ = copy

    def astype(self, dtype: Any, *, copy: bool = True, **options: Any) -> Any:
        if np.dtype(dtype) == self.dtype:
            return self.copy() if copy else self
        if np.dtype(dtype) == np.bool_:
            return self != 0
        if self.dtype != np.bool_:
            raise EscapeError(f"it converts a parameter to {np.dtype(dtype)}")
        return Traced(self.recorded)

    def conj(self) -> "Traced":
        return self

    def flatten(self, order: Any = "C") -> Any:
        return np.ravel(self.copy(), order)

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, **options)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    clip = _method(np.clip)
    cumsum = _method(np.cumsum)
    dot = _method(np.dot)
    max = _method(np.max)
    mean = _method(np.mean)
    min = _method(np.min)
    prod = _method(np.prod)
    ravel = _method(np.ravel)
    squeeze = _method(np.squeeze)
    sum = _method(np.sum)

    def __bool__(self) -> NoReturn:
        raise EscapeError("it branches on a parameter")

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise EscapeError("it needs a parameter's value as a plain number or array")

    __float__ = __int__ = __complex__ = item = tolist = __array__

    def __index__(self) -> NoReturn:
        # Older NumPy tries this on every exponent, and real floats refuse it too.
        if self.dtype.kind == "f":
            raise TypeError("only integer scalar arrays can be converted to an index")
        self.__array__()


def recorded(value: Any) -> Shaped:
    """The record of a traced array, or of a constant."""
    return lift(_unwrap(value))


def viewed(node: Node, shape: tuple[int, ...] | None = None) -> Any:
    """A node as an array, by default a vector: a plain one if the node is constant."""
    return _wrap(Shaped(node, (node.size,) if shape is None else shape), np.float64)


def applied(function: Function, *arrays: Any) -> Any:
    """An elementwise function that is no ufunc, of plain or traced arrays."""
    return _wrap(operations.elementwise(function, *map(recorded, arrays)), np.float64)


def kept_apart(value: Any) -> Node:
    """The node of a full-sized vector that no formula is folded into."""
    array = recorded(value)
    if isinstance(array.node, Constant):
        return Constant(spread(array.node, array.size))
    return Elementwise(identity, [array.node])


def _apply_ufunc(ufunc: np.ufunc, inputs: tuple[Any, ...]) -> Any:
    arrays = [
        each.recorded if isinstance(each, Traced) else recorded(each) for each in inputs
    ]
    if ufunc is np.matmul:
        dtype = np.result_type(*map(_dtype, inputs))
        return _wrap(_as_type(matmul(*arrays), ufunc, dtype), dtype)
    dtype = ufunc.resolve_dtypes((*map(_dtype, inputs), None))[-1]
    if dtype == np.bool_:
        ufunc = {**_LOGICAL, np.add: np.logical_or}.get(ufunc, ufunc)
    return _wrap(operations.elementwise(ufunc, *arrays), dtype)


def _zeroes_nans(condition: Any, chosen: Any, other: Any) -> bool:
    return (
        isinstance(condition, Traced)
        and isinstance(other, Traced)
        and condition._nans_of is other.recorded
        and not isinstance(chosen, Traced)
        and not np.any(chosen)
    )


def _dtype(value: Any) -> Any:
    return value.dtype if isinstance(value, Traced) else np.asarray(value).dtype


def _on_positions(
    function: Callable[..., Any], arguments: Any, options: Any, positions: Indices
) -> Any:
    plain = (positions if isinstance(each, Traced) else each for each in arguments)
    return function(*plain, **options)


def _result_type(function: Callable[..., Any], arguments: Any, options: Any) -> Any:
    """Where all traced arrays hold truth values, NumPy is asked whether its result would."""
    kinds: set[str] = set()

    def stand_in(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(stand_in, value))
        if not isinstance(value, Traced):
            return value
        kinds.add(value.dtype.kind)
        return np.broadcast_to(value.dtype.type(1), value.shape)

    plain, named = stand_in(arguments), {k: stand_in(v) for k, v in options.items()}
    return _dtype(function(*plain, **named)) if kinds == {"b"} else np.float64


def _as_type(result: Any, function: Callable[..., Any], dtype: Any) -> Any:
    """NumPy adds truth values by "or", where the record has counted them."""
    if dtype != np.bool_ or function is np.where:
        return result
    if function is np.diff:
        raise EscapeError("it takes differences of truth values")
    if isinstance(result, Shaped):
        return operations.elementwise(np.not_equal, result, operations.constant(0))
    return result.astype(dtype) if isinstance(result, np.ndarray) else result


def _is_labelled(value: Any) -> bool:
    return hasattr(value, "dims")


def _unwrap(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_unwrap(each) for each in value)
    return value.recorded if isinstance(value, Traced) else value


def _wrap(result: Any, dtype: Any) -> Any:
    """What turns out not to depend on any input goes back to being a plain array."""
    if not isinstance(result, Shaped):
        return result
    dtype = np.bool_ if dtype == np.bool_ else np.float64
    if isinstance(result.node, Constant):
        return spread(result.node, result.size).reshape(result.shape).astype(dtype)
    return Traced(result, dtype)
