"""Choose the labels that a plot shows."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from cnptools.errors import InvalidTypeError, UnknownNameError
from cnptools.phrases import listing

Selection = Mapping[str, Any] | None


def picked(array: xr.DataArray, select: Selection, known: Sequence[Hashable]) -> Any:
    """Keep the chosen labels. A dimension with one label stays, so that it names its row."""
    if not isinstance(select, Mapping | None):
        raise InvalidTypeError(
            "`select` is a mapping from dimension to labels, such as {'detector': 'd1'}."
        )
    for dim, labels in (select or {}).items():
        if dim not in known:
            raise UnknownNameError(
                f"`select` names {dim!r}, but the dimensions are {listing(known)}."
            )
        if dim in array.dims:
            array = array.assign_coords({dim: array[dim]})
            wanted = labels if isinstance(labels, slice) else np.atleast_1d(labels)
            try:
                chosen = array.sel({dim: wanted})
            except (KeyError, TypeError, ValueError):
                chosen = array.isel({dim: []})
            if not chosen.sizes[dim]:
                raise UnknownNameError(
                    f"`select` asks for {labels!r}, but {dim!r} has "
                    f"{listing(array[dim].values.tolist(), repr)}."
                )
            array = chosen
    return array
