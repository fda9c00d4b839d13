"""A model: a prediction function and its parameters."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.model.layout import Layout
from cnptools.model.linearising import linearised
from cnptools.model.observed import OBSERVED, Observed, asks_for_data
from cnptools.model.parameter import Parameter
from cnptools.phrases import listing, printable
from cnptools.spectra.axes import variance_name
from cnptools.spectra.joins import call_strictly
from cnptools.spectra.labels import as_floats, gathered, labels_of
from cnptools.stats.channels import DEFAULT_NAME
from cnptools.stats.covariances.sources import Shifts


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """A prediction, written as plain xarray, and the parameters that it takes.

    Args:
        predict: Gets each parameter as a DataArray, by name. Returns a mapping or
            Dataset keyed like the data, or one DataArray if the data are one. It must
            give the same result whenever it is given the same values. If it has a
            further argument named `observed`, that gets the data, or each toy's.
        **parameters: A `Parameter` for each argument of `predict`.
    """

    _function: Callable[..., Any]
    _layout: Layout
    # The functions of an analysis whose records have proved wrong, with the reasons.
    _untraced: Mapping[str, str]

    def __init__(self, predict: Callable[..., Any], /, **parameters: Parameter) -> None:
        if not callable(predict):
            raise InvalidTypeError(
                f"A model starts with a function of its parameters, not with a "
                f"{type(predict).__name__}: Model(predict, eps=cnp.Parameter(0.0))."
            )
        for name, parameter in parameters.items():
            _check_parameter(name, parameter, parameters)
        _check_signature(predict, parameters)
        _check_dimensions(parameters)
        object.__setattr__(self, "_function", predict)
        object.__setattr__(self, "_layout", Layout(parameters))
        object.__setattr__(self, "_untraced", {})

    def _with(self, parameters: Mapping[str, Parameter], **untraced: str) -> "Model":
        """A copy with other definitions of some parameters, or less that is traced."""
        other = Model(self._function, **{**self.parameters, **parameters})
        object.__setattr__(other, "_untraced", {**self._untraced, **untraced})
        return other

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """The parameters by name."""
        return MappingProxyType(self._layout.parameters)

    def predict(self, /, **values: Any) -> xr.Dataset:
        """The prediction at some values of the parameters.

        Args:
            **values: By parameter. Any that is not given has its own value. A
                prediction that asks for the data also needs `observed`.

        Returns:
            The predicted variables. A prediction that is one array is named `counts`.
        """
        layout = self._layout
        values, observed = self._without_data(values, "predict(observed=data)")
        layout.check_names(values, "The call")
        flat = layout.centre.copy()
        for name, value in values.items():
            given = layout.given(name, value, layout.parameters[name].value)
            flat[layout.places[name]] = given.ravel()
        flat[~layout.exists] = np.nan

        def call() -> Any:
            data = {} if observed.data is None else {OBSERVED: observed.plain()}
            return self._function(**layout.arrays(flat), **data)

        result = call_strictly(call)
        named = result if isinstance(result, Mapping) else {DEFAULT_NAME: result}
        return gathered(
            {
                name: as_floats(named[name], f"The prediction of {name!r}")
                for name in named
            }
        )

    def _linearised(
        self, names: Sequence[str], at: Mapping[str, Any], fractional: bool
    ) -> Shifts:
        """For `Covariance.from_pulls`, whose package does not know models."""
        at, observed = self._without_data(at, "at={'observed': data}")
        return linearised(self._function, self._layout, observed, names, at, fractional)

    def _without_data(self, values: Any, remedy: str) -> tuple[Any, Observed]:
        """Take the data out of some values, if the prediction asks for them."""
        if not asks_for_data(self._function, self.parameters):
            return values, Observed(None)
        if not isinstance(values, Mapping) or values.get(OBSERVED) is None:
            raise InvalidTypeError(f"The prediction asks for the data. Write {remedy}.")
        rest = {name: each for name, each in values.items() if name != OBSERVED}
        return rest, Observed(values[OBSERVED])

    def __repr__(self) -> str:
        shown = [f"{name}={parameter}" for name, parameter in self.parameters.items()]
        name = getattr(self._function, "__name__", "predict")
        return printable(f"Model({', '.join([name, *shown])})")


def _check_parameter(name: str, parameter: Any, others: Mapping[str, Any]) -> None:
    if not isinstance(parameter, Parameter):
        raise InvalidTypeError(
            f"{name!r} is a {type(parameter).__name__}. Write {name}=cnp.Parameter(...)."
        )
    if variance_name(name) in others:
        raise InvalidValueError(
            f"In a result, {variance_name(name)!r} is the variance of {name!r}. Give "
            "that parameter another name."
        )
    for taken in (*parameter.value.dims, *parameter.value.coords):
        if taken in others:
            raise InvalidValueError(
                f"{taken!r} is both a parameter and a dimension or coordinate of "
                f"{name!r}. Give the parameter another name."
            )


def _check_dimensions(parameters: Mapping[str, Parameter]) -> None:
    """Make sure that the parameters will fit in one Dataset, as labelled ones always do."""
    values = {name: each.value for name, each in parameters.items()}
    if any(
        labels_of(each, dim) is None for each in values.values() for dim in each.dims
    ):
        gathered(values)


def _check_signature(
    predict: Callable[..., Any], parameters: Mapping[str, Any]
) -> None:
    try:
        signature = inspect.signature(predict)
    except ValueError:  # Compiled functions need not have one.
        return
    data = {OBSERVED: None} if asks_for_data(predict, parameters) else {}
    try:
        signature.bind_partial(**parameters)
        signature.bind(**parameters, **data)
    except TypeError as error:
        raise InvalidTypeError(
            f"The prediction takes ({', '.join(signature.parameters)}), and the model has "
            f"the parameters {listing(list(parameters))}: {error}. Make the two agree."
        ) from None
