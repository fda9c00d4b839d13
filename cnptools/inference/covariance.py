"""The covariance of fitted parameters, kept as factors until it is asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.uncertainty import Uncertainty
from cnptools.errors import InvalidValueError
from cnptools.limits import DENSE_ROWS
from cnptools.model.slices import Placement
from cnptools.phrases import listing
from cnptools.spectra.axes import paired_name
from cnptools.spectra.labels import element_name

PARAMETER = "parameter"


class ParameterCovariance(Protocol):
    def select(self, names: Sequence[str]) -> xr.DataArray: ...


@dataclass(frozen=True)
class AveragedCovariance:
    """A weighted average of the covariances of several fits."""

    shares: Sequence[tuple[float, ParameterCovariance]]

    def select(self, names: Sequence[str]) -> xr.DataArray:
        first, *rest = (share * each.select(names) for share, each in self.shares)
        return sum(rest, first)


@dataclass(frozen=True)
class FactoredCovariance:
    """The covariance of any parameters, from the factored Hessian of each batch.

    `variables` and `errors` are by lane. The first holds each element's variable.
    """

    slices: xr.DataArray
    placements: Mapping[str, Placement]
    variables: Mapping[str, Indices]
    errors: Mapping[str, Floats]
    batches: Sequence[tuple[Indices, Uncertainty]]

    def select(self, names: Sequence[str]) -> xr.DataArray:
        none = np.zeros((self.slices.size, 0), dtype=np.int64)
        variables = np.hstack([none, *(self.variables[name] for name in names)])
        errors = np.hstack([none, *(self.errors[name] for name in names)])
        DENSE_ROWS.check(
            errors.shape[1], f"The covariance of {listing(names)}", "Ask for fewer."
        )
        # Zero for a fixed element, and NaN for one that has no error.
        matrices = 0.0 * errors[:, :, None] * errors[:, None, :]
        for lanes, uncertainty in self.batches:
            for own, lane in enumerate(lanes):
                varied = np.flatnonzero(errors[lane] > 0)
                block = uncertainty.covariance(own, variables[lane, varied])
                matrices[lane][np.ix_(varied, varied)] = block
        labels = np.array(
            [label for name in names for label in self._labels(name)], dtype=str
        )
        sides = (PARAMETER, paired_name(PARAMETER))
        return xr.DataArray(
            matrices.reshape(*self.slices.shape, labels.size, labels.size),
            {**self.slices.coords.variables, **dict.fromkeys(sides, labels)},
            (*self.slices.dims, *sides),
            name="covariance",
        )

    def _labels(self, name: str) -> list[str]:
        own = self.placements[name].labels.isel(dict.fromkeys(self.slices.dims, 0))
        return [element_name(name, own, position) for position in range(own.size)]


@dataclass(frozen=True)
class StoredCovariance:
    """The covariance of the scalar parameters, which is what a file holds."""

    matrix: xr.DataArray

    def select(self, names: Sequence[str]) -> xr.DataArray:
        stored = self.matrix.indexes[PARAMETER].tolist()
        for name in names:
            if name not in stored:
                raise InvalidValueError(
                    f"A stored result has the covariance of its scalar parameters only "
                    f"({listing(stored)}). For {name!r}, fit again."
                )
        places = np.array([stored.index(name) for name in names], dtype=int)
        return self.matrix.isel({PARAMETER: places, paired_name(PARAMETER): places})
