"""The covariance of the contents of bins."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats
from cnptools.engine.tracer import Traced
from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.options import checked_flag
from cnptools.phrases import listing, printable
from cnptools.spectra.labels import blank
from cnptools.stats.channels import Dims, dimension_names
from cnptools.stats.covariances import makers
from cnptools.stats.covariances.explicit import Explicit, as_given
from cnptools.stats.covariances.sources import Source
from cnptools.stats.matrices import paired_array
from cnptools.stats.traced import numbers


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Covariance:
    """A covariance between bins, which meets the data by label. It never changes.

    It may have bins that the data lack or leave out, and may be singular. Covariances
    add and subtract, and a number or a scalar parameter multiplies or divides one.

    Args:
        matrix: A DataArray with paired dimensions, such as `energy` and `energy_2`.
            Along any others, its own or the data's, the blocks are independent.
        fractional: The matrix is in fractions of the prediction, which scales it at
            every point of a fit.
        shared: Dimensions of the data along which the blocks are fully correlated.
        name: What messages and `FitResult.describe` call it.
    """

    _sources: tuple[Source, ...]

    # NumPy then leaves `number * covariance` to us.
    __array_ufunc__ = None

    def __init__(
        self,
        matrix: xr.DataArray,
        *,
        fractional: bool = False,
        shared: Dims = (),
        name: str | None = None,
    ) -> None:
        options = _options("a matrix", fractional, name)
        source = makers.from_labelled(matrix, _dims(shared), **options)
        object.__setattr__(self, "_sources", (source,))

    @classmethod
    def _of(cls, sources: Iterable[Source]) -> "Covariance":
        covariance = object.__new__(cls)
        object.__setattr__(covariance, "_sources", tuple(sources))
        return covariance

    @classmethod
    def from_matrix(
        cls,
        array: Any,
        *,
        over: Any,
        fractional: bool = False,
        shared: Dims = (),
        name: str | None = None,
    ) -> "Covariance":
        """From a plain square array, whose rows are the bins of `over` in C order.

        Args:
            array: The matrix. It may have rows for the NaN bins of `over`, or not.
            over: An array, a list of coordinates, or a Dataset or mapping, whose
                variables follow each other.
            fractional: The matrix is in fractions of the prediction.
            shared: Further dimensions of the data, along which it is fully correlated.
                Along any others it is repeated independently.
            name: What messages and `FitResult.describe` call it.
        """
        options = _options("a matrix", fractional, name)
        return cls._of(
            [makers.from_plain(array, over, shared=_dims(shared), **options)]
        )

    @classmethod
    def from_sigmas(
        cls,
        sigma: Any,
        correlation: Any = None,
        *,
        fractional: bool = False,
        shared: Dims = (),
        name: str | None = None,
    ) -> "Covariance":
        """From standard deviations and their correlation.

        Args:
            sigma: A number, an array, or a mapping by variable.
            correlation: A DataArray with paired dimensions, a plain square array over
                all the deviations, or one number for any two of them. By default there
                is none.
            fractional: The deviations are fractions of the prediction.
            shared: Dimensions, of `sigma` or of the data, along which the deviations
                are fully correlated.
            name: What messages and `FitResult.describe` call it.
        """
        origin = "standard deviations"
        if correlation is not None:
            origin += " and a correlation"
        options = _options(origin, fractional, name)
        return cls._of(
            [makers.from_sigmas(sigma, correlation, _dims(shared), **options)]
        )

    @classmethod
    def from_shifts(
        cls,
        shifts: Any,
        dim: Dims = None,
        *,
        independent: Dims = (),
        fractional: bool = False,
        name: str | None = None,
    ) -> "Covariance":
        """From what one sigma of each effect adds to the prediction. It keeps its rank.

        Args:
            shifts: A number, an array, or a mapping by variable. A shift moves all bins
                together, also along the dimensions that it lacks.
            dim: The dimensions that list the effects, if there are several.
            independent: Dimensions along which each label has effects of its own.
            fractional: The shifts are fractions of the prediction.
            name: What messages and `FitResult.describe` call it.
        """
        options = _options("one-sigma shifts", fractional, name)
        options["independent"] = _dims(independent)
        return cls._of([makers.from_shifts(shifts, _dims(dim), **options)])

    @classmethod
    def from_universes(
        cls,
        universes: Any,
        dim: Dims = "universe",
        *,
        nominal: Any = None,
        fractional: bool = False,
        name: str | None = None,
    ) -> "Covariance":
        """From an ensemble of predictions.

        Args:
            universes: An array, or a mapping by variable.
            dim: The dimensions that list the universes.
            nominal: The prediction that they vary about. The covariance is then the mean
                product of their distances from it. By default it is their sample
                covariance, which divides by one less than their number.
            fractional: Divide by `nominal` or the mean, to follow the prediction.
            name: What messages and `FitResult.describe` call it.
        """
        source = makers.from_universes(
            universes,
            _dims(dim),
            nominal,
            checked_flag(fractional, "`fractional`"),
            name=name,
        )
        return cls._of([source])

    @classmethod
    def from_variances(
        cls, prediction: Any, *, fractional: bool = False, name: str | None = None
    ) -> "Covariance":
        """The diagonal covariance of a prediction made from a finite sample.

        Args:
            prediction: A Dataset with stored variances (`on`, `on_variance`), or the
                variances themselves, as an array or a dict.
            fractional: Divide stored variances by the squared contents, to follow the
                prediction.
            name: What messages and `FitResult.describe` call it.
        """
        source = makers.from_variances(
            prediction,
            checked_flag(fractional, "`fractional`"),
            origin="stored variances",
            name=name,
        )
        return cls._of([source])

    @classmethod
    def from_pulls(
        cls,
        model: Any,
        *names: str,
        at: Mapping[str, Any] | None = None,
        fractional: bool = False,
        name: str | None = None,
    ) -> "Covariance":
        """From the pulls of a model, by linearising it. See also `Analysis.linearised`.

        Args:
            model: The `Model`.
            *names: Pulled parameters, by default all. A fit must then hold them fixed.
            at: Other values than their own for the parameters that remain.
            fractional: Divide by the prediction there, to follow it in a fit.
            name: What messages and `FitResult.describe` call it.
        """
        if not hasattr(model, "_linearised"):
            raise InvalidTypeError(
                f"from_pulls takes a cnp.Model, not a {type(model).__name__}."
            )
        source = model._linearised(names, at or {}, fractional)
        return cls._of([replace(source, name=name)])

    def collapse(self, prediction: Any, components: Dims = None) -> "Covariance":
        """The absolute covariance of a prediction, once its components are summed.

        Args:
            prediction: The bins, and the scale of what is fractional.
            components: The dimensions of the prediction to sum over.
        """
        explicit = Explicit(self._sources, prediction, dimension_names(components))
        return self._of(explicit.absolute())

    def matrix(
        self, prediction: Any = None, *, between: Any = None, fractional: bool = False
    ) -> xr.DataArray:
        """The numbers, with paired dimensions. They are NaN for a bin that is absent.

        Args:
            prediction: The bins, and the scale of what is fractional. Without it, the
                covariance has its own bins.
            between: Of several variables, the one wanted, or a pair of them.
            fractional: Give fractions of the prediction.
        """
        explicit = Explicit(self._sources, prediction, fractional=fractional)
        bins = explicit.bins
        pair = between if isinstance(between, tuple | list | None) else (between,) * 2
        if pair is None and len(bins.labels) == 1:
            pair = (*bins.labels,) * 2
        if (
            pair is None
            or len(pair) != 2
            or any(key not in bins.labels for key in pair)
        ):
            raise UnknownNameError(
                f"`between` is {between!r}. Name one or two of the covariance's variables: "
                f"{listing([key for key in bins.labels if key])}. For all, use to_numpy."
            )
        rows, columns = (np.arange(bins.size)[bins.places[key]] for key in pair)
        labels = (bins.labels[key] for key in pair)
        return paired_array(explicit.dense(rows, columns), *labels).rename("covariance")

    def to_numpy(self, prediction: Any = None, *, fractional: bool = False) -> Floats:
        """The reverse of `from_matrix`: a square array over the bins of all variables.

        Args:
            prediction: The bins, and the scale of what is fractional. Without it, the
                covariance has its own bins.
            fractional: Give fractions of the prediction.
        """
        explicit = Explicit(self._sources, prediction, fractional=fractional)
        return explicit.dense(*[np.arange(explicit.bins.size)] * 2)

    def to_shifts(
        self,
        prediction: Any = None,
        *,
        dim: Hashable = "pull",
        fractional: bool = False,
    ) -> Any:
        """The covariance as independent pulls: the shift of the bins by each.

        A model gets the same uncertainty from `xr.dot(pulls, shifts, dim=dim)`, with
        pulls of `sigma=1`.

        Args:
            prediction: The bins, and the scale of what is fractional. Without it, the
                covariance has its own bins.
            dim: The name of the new dimension that lists the pulls.
            fractional: Give fractions of the prediction.

        Returns:
            A DataArray, or a Dataset if the variables have names.
        """
        explicit = Explicit(self._sources, prediction, fractional=fractional)
        table, bins = explicit.shifts(), explicit.bins
        pulls = xr.DataArray(np.arange(table.shape[1]), dims=[dim])
        pulls = pulls.assign_coords({dim: pulls})
        arrays = {}
        for key, labels in bins.labels.items():
            if dim in labels.dims:
                raise InvalidValueError(f"The bins have {dim!r}. Choose another `dim`.")
            grid = blank([labels, pulls], [*labels.dims, dim])
            arrays[key] = grid.copy(data=table[bins.places[key]].reshape(grid.shape))
        return as_given(arrays)

    def __add__(self, other: Any) -> "Covariance":
        if isinstance(other, int) and other == 0:  # As `sum` starts.
            return self
        if not isinstance(other := _unwrapped(other), Covariance):
            raise InvalidTypeError(
                f"Only a Covariance can be added to one, not a {type(other).__name__}. "
                "To add one that depends on parameters, add within its function."
            )
        return self._of([*self._sources, *other._sources])

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Covariance":
        weight = numbers(factor, "The factor of a covariance").data
        if weight.ndim or not (isinstance(weight, Traced) or np.isfinite(weight)):
            raise InvalidValueError(
                "A covariance can be multiplied by one finite number. For a factor in "
                "each bin, multiply the matrix, or make it fractional."
            )
        weight = weight if isinstance(weight, Traced) else float(weight)
        return self._of(replace(s, weight=s.weight * weight) for s in self._sources)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Covariance":
        with np.errstate(all="ignore"):
            return self * (1 / numbers(divisor, "The divisor of a covariance"))

    def __neg__(self) -> "Covariance":
        return self * -1

    def __sub__(self, other: Any) -> "Covariance":
        return (-self).__add__(other) * -1

    def __rsub__(self, other: Any) -> "Covariance":
        return (-self).__add__(other)

    def __deepcopy__(self, memo: Any) -> "Covariance":
        return self

    def __repr__(self) -> str:
        summaries = " + ".join(each.summary for each in self._sources)
        return printable(f"<Covariance {summaries}>")


def _unwrapped(value: Any) -> Any:
    """xarray returns `parameter * covariance` as a scalar array that holds it."""
    if isinstance(value, xr.DataArray | np.ndarray) and value.dtype == object:
        if value.ndim:
            raise InvalidValueError(
                "A covariance can be multiplied by a scalar parameter, but not by an "
                "array. Multiply the matrix instead."
            )
        return value.item()
    return value


def sources_of(
    covariance: Any, names: Iterable[str], what: str = "`covariance`"
) -> list[Source]:
    """Read a `covariance` argument, for variables of the given names."""
    if covariance is None:
        return []
    if isinstance(covariance, Mapping):
        names = list(names)
        for name in covariance:
            if name not in names:
                raise UnknownNameError(
                    f"A covariance is given for {name!r}, but the predicted variables are "
                    f"{listing(names)}."
                )
        return [
            source.assigned(name)
            for name, each in covariance.items()
            for source in sources_of(each, [name], what)
        ]
    if isinstance(covariance := _unwrapped(covariance), xr.DataArray):
        covariance = Covariance(covariance)
    if not isinstance(covariance, Covariance):
        remedy = (
            "Make one with Covariance.from_matrix(array, over=data), and add with +."
        )
        raise InvalidTypeError(
            f"{what} must be a cnp.Covariance, or a mapping from variables to these, not "
            f"a {type(covariance).__name__}. "
            + ("Only an Analysis takes a function." if callable(covariance) else remedy)
        )
    return list(covariance._sources)


def _dims(dims: Dims) -> tuple[Hashable, ...]:
    return tuple(dimension_names(dims))


def _options(origin: str, fractional: Any, name: str | None) -> dict[str, Any]:
    return {
        "origin": origin,
        "fractional": checked_flag(fractional, "`fractional`"),
        "name": name,
    }
