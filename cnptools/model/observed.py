"""What a user's function asks for: some parameters, and the data as `observed`."""

import inspect
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine import linear
from cnptools.engine.graph import Datum
from cnptools.engine.tracer import viewed
from cnptools.errors import InvalidTypeError
from cnptools.phrases import listing
from cnptools.spectra.labels import as_floats, with_data
from cnptools.stats.channels import named_data

OBSERVED = "observed"


def asks_for_data(function: Callable[..., Any], parameters: Container[str]) -> bool:
    """Whether it has an argument `observed` that is not one of the parameters."""
    try:
        argument = inspect.signature(function).parameters.get(OBSERVED)
    except ValueError:  # Compiled functions need not have a signature.
        return False
    if argument is None or OBSERVED in parameters:
        return False
    if argument.default is not inspect.Parameter.empty:
        raise InvalidTypeError(
            f"An argument named {OBSERVED!r} gets the data, and in toys each toy's own, so "
            "it cannot have a default. Remove the default, or rename the argument."
        )
    return True


def parameters_of(
    function: Callable[..., Any], known: Sequence[str], what: str
) -> list[str]:
    """Those of a model's parameters that a covariance or a penalty takes."""
    signature = inspect.signature(function)
    kinds = {name: each.kind for name, each in signature.parameters.items()}
    takes_all = inspect.Parameter.VAR_KEYWORD in kinds.values()
    names = [name for name in known if takes_all or name in kinds]
    try:
        data = [OBSERVED] if asks_for_data(function, known) else []
        signature.bind(**dict.fromkeys(names + data))
    except TypeError as error:
        raise InvalidTypeError(
            f"The {what} function takes ({', '.join(kinds)}), and the model has the "
            f"parameters {listing(known)}: {error}. It gets some of these, by name."
        ) from None
    return names


class KeywordFunction:
    """A function of a mapping, as one that `takes` named arguments and can be pickled."""

    def __init__(
        self, function: Callable[[Mapping[str, Any]], Any], takes: Iterable[str]
    ) -> None:
        self._function, kind = function, inspect.Parameter.KEYWORD_ONLY
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(name, kind) for name in dict.fromkeys(takes)]
        )

    def __call__(self, /, **values: Any) -> Any:
        return self._function(values)


class Observed:
    """The data of an analysis. The `varying` variables are recorded, for toys to replace."""

    def __init__(self, data: Any, varying: Collection[str] = ()) -> None:
        self.data = data
        named = named_data(data) if varying else {}
        self.arrays = {n: as_floats(named[n], f"The data {n!r}") for n in varying}
        self.nodes = {
            name: Datum(np.where(np.isnan(array), 0.0, array))
            for name, array in self.arrays.items()
        }

    def plain(self) -> Any:
        """A copy for one call, which may change it."""
        if isinstance(self.data, xr.Dataset):
            return self.data.copy(deep=True)
        if isinstance(self.data, Mapping):
            return {n: as_floats(a, f"The data {n!r}") for n, a in self.data.items()}
        return as_floats(self.data, "The data")

    def traced(self) -> Any:
        """The same, in which the bins that are NaN stay so."""
        traced = {}
        for name, array in self.arrays.items():
            absent = np.isnan(array.values).ravel()
            present = linear.diagonal(1.0 - absent)
            node = linear.transform(
                present, self.nodes[name], np.where(absent, np.nan, 0)
            )
            traced[name] = viewed(node, array.shape)
        return self.holding(traced)

    def holding(self, contents: Mapping[str, Any]) -> Any:
        """A copy in which some variables have other contents, plain or traced."""
        plain = self.plain()
        arrays = {
            name: with_data(array, contents[name])
            for name, array in named_data(plain).items()
            if name in contents
        }
        if isinstance(plain, xr.Dataset):
            return plain.assign(arrays)
        if isinstance(plain, dict):
            return plain | arrays
        return next(iter(arrays.values()), plain)
