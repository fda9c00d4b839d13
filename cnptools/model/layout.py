"""All elements of all parameters, laid end to end in one flat vector."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Mask
from cnptools.errors import InvalidTypeError, UnknownNameError
from cnptools.model.parameter import Parameter
from cnptools.phrases import listing
from cnptools.spectra.labels import as_floats, element_name, refuse, spread_over


class Layout:
    """Where each parameter lies in the flat vector, and what holds for each element."""

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.parameters = dict(parameters)
        ends = np.cumsum([each.value.size for each in parameters.values()], dtype=int)
        self.places = {
            name: slice(int(end) - each.value.size, int(end))
            for (name, each), end in zip(parameters.items(), ends, strict=True)
        }
        self.centre = self._flat(lambda each: each.value.values)
        self.lower = self._flat(lambda each: each._lower)
        self.upper = self._flat(lambda each: each._upper)
        self.sigma_down = self._flat(lambda each: each._widths[0])
        self.sigma_up = self._flat(lambda each: each._widths[1])
        self.sigma = self.sigma_down / 2 + self.sigma_up / 2
        self.pulls = {n: p._pull for n, p in parameters.items() if p._pull is not None}
        self.exists: Mask = ~np.isnan(self.centre)
        self.pulled: Mask = self.exists & np.isfinite(self.sigma)
        self.free: Mask = self.exists & (self._flat(lambda each: each._fixed) == 0)
        self.free &= self.lower < self.upper
        # Those that the user fixed, but that a scan or a test sets to other values.
        self.released: Mask = self._flat(lambda each: each._released) != 0

    def _flat(self, attribute: Callable[[Parameter], Floats]) -> Floats:
        parts = [attribute(each).ravel() for each in self.parameters.values()]
        return np.concatenate([np.zeros(0), *parts])

    def centred_at(self, centre: Floats) -> "Layout":
        """The same with other values."""
        other = copy.copy(self)
        other.centre = centre
        return other

    def arrays(self, values: Floats) -> dict[str, xr.DataArray]:
        """Cut a flat vector into fresh labelled arrays."""
        return {
            name: each.value.copy(
                deep=False,
                data=values[self.places[name]].reshape(each.value.shape).copy(),
            )
            for name, each in self.parameters.items()
        }

    def name_of(self, element: int) -> str:
        """The name and labels of an element."""
        name = next(name for name, place in self.places.items() if element < place.stop)
        return element_name(
            name, self.parameters[name].value, element - self.places[name].start
        )

    def check_names(self, values: Any, what: str) -> None:
        """Refuse anything but a mapping from our parameters' names."""
        if not isinstance(values, Mapping):
            raise InvalidTypeError(
                f"{what} is a mapping from parameter to value, such as {{'eps': 0.1}}, "
                f"not a {type(values).__name__}."
            )
        for name in values:
            if name not in self.parameters:
                raise UnknownNameError(
                    f"{what} names {name!r}, but the parameters are "
                    f"{listing(list(self.parameters))}."
                )

    def given(
        self, name: str, value: Any, like: xr.DataArray, *, partial: bool = False
    ) -> Floats:
        """A user's value spread over `like`. If `partial`, NaN for labels that it lacks."""
        what = f"the value given for {name!r}"
        array = as_floats(value, what, like)
        # A label that was selected still says which element is meant.
        selected = [
            d for d in like.indexes if d in array.coords and d not in array.dims
        ]
        array = array.expand_dims(selected) if selected else array
        for dim, labels in array.indexes.items():
            if dim not in like.indexes:
                continue
            known = labels.isin(like.indexes[dim])
            # A Dataset pads a parameter with NaN at labels that only others have.
            if not known.all() and array.isel({dim: known}).count() == array.count():
                array = array.isel({dim: known})
            elif partial and known.all() and len(labels) < like.sizes[dim]:
                array = array.reset_coords(drop=True).reindex({dim: like.indexes[dim]})
        values: Floats = spread_over(array, like, (what, "the parameter"))
        refuse(np.isinf(values), name, like, "is given an infinite value.")
        if np.isnan(values).all():
            refuse(np.isnan(values), name, like, "is given NaN for a value.")
        return values
