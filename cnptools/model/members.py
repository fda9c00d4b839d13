"""An analysis within a joint one: its functions, in the joint analysis's names."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Indices
from cnptools.model.analysis import Analysis
from cnptools.model.comparison import labelled_prediction
from cnptools.model.covariances import with_added
from cnptools.model.observed import OBSERVED
from cnptools.model.opaque import opaque
from cnptools.spectra.labels import spread_over, with_data
from cnptools.stats.channels import named_predictions
from cnptools.stats.covariances.covariance import Covariance
from cnptools.stats.covariances.sources import Bins, Matrices, Shifts, Source


def renamed(
    array: xr.DataArray, dims: Mapping[Hashable, str], key: str
) -> xr.DataArray:
    """An array with other names for some dimensions, and for the coordinates along them."""
    names = {
        name: f"{key}_{name}"
        for name, coord in array.coords.variables.items()
        if set(coord.dims) & set(dims)
    }
    return array.rename(names | {d: new for d, new in dims.items() if d in array.dims})


class Member:
    """One analysis of a joint one. It keeps no record, so that it can be pickled.

    Args:
        key: The analysis's name.
        analysis: The analysis.
        variables: The joint names of its data, with the arrays that have them.
        dims: The joint names of those of its dimensions that have others.
        places: For each of its parameters, where its elements are in the joint one.
    """

    def __init__(
        self,
        key: str,
        analysis: Analysis,
        variables: Mapping[str, tuple[str, xr.DataArray]],
        dims: Mapping[Hashable, str],
        places: Mapping[str, Indices],
    ) -> None:
        problem, model = analysis._problem, analysis.model
        self._key = key
        self._variables, self._dims, self._places = variables, dims, places
        self._values = {name: each.value for name, each in model.parameters.items()}
        self._predict = model._function
        self._escapes = bool(problem.trace.recording.escape)
        self._observed = problem.trace.observed
        self._channels = {
            each.name: each.observed for each in problem.construction.channels
        }
        self.predict_takes = [*self._values, *[OBSERVED] * bool(problem.trace.data_key)]
        record, terms = problem.covariance, problem.covariance_terms
        self.covariance_takes = record.arguments
        self._covariance = with_added(analysis.covariance, Covariance._of([]), record)
        self._targets = [
            {key: each.name for key, each in terms.grid.variables_of(source).items()}
            for source in record.sources
            if terms is not None
        ]

    def call(
        self,
        function: Callable[..., Any],
        takes: Iterable[str],
        values: Mapping[str, Any],
    ) -> Any:
        """Call a function of the analysis with its own part of the joint arguments."""
        return function(**{name: self._argument(name, values[name]) for name in takes})

    def _argument(self, name: str, joint: Any) -> Any:
        if name in self._values:
            like, places = self._values[name], self._places[name]
            own = np.reshape(np.ravel(joint.data)[places], places.shape)
            return with_data(like, np.where(np.isnan(like.values), np.nan, own))
        return self._observed.holding(
            {
                own: spread_over(
                    joint[new], like, (repr(new), f"that of {self._key!r}")
                )
                for own, (new, like) in self._variables.items()
            }
        )

    def elements_of(self, name: str) -> set[int]:
        """Those of a joint parameter that the analysis has."""
        return set(self._places[name][~np.isnan(self._values[name].values)].tolist())

    def predict(self, values: Mapping[str, Any]) -> dict[str, xr.DataArray]:
        function = opaque(self._predict) if self._escapes else self._predict
        result = self.call(function, self.predict_takes, values)
        return {
            self._variables[name][0]: renamed(
                labelled_prediction(each, name, self._channels[name]),
                self._dims,
                self._key,
            )
            for name, each in named_predictions(result, self._channels).items()
        }

    def covariance(self, values: Mapping[str, Any]) -> Covariance:
        own = self._covariance
        own = self.call(own, self.covariance_takes, values) if callable(own) else own
        return Covariance._of(map(self._source, own._sources, self._targets))

    def _source(self, source: Source, targets: Mapping[str | None, str]) -> Source:
        names = {
            key: self._variables[targets[key]][0]
            if key in targets
            else f"{self._key}: {key}"
            for key in source.bins.labels
        }
        labels: dict[str | None, xr.DataArray] = {
            names[key]: renamed(each, self._dims, self._key)
            for key, each in source.bins.labels.items()
        }
        left_out = tuple(new for key, new in names.items() if key not in targets)
        source = replace(source, bins=Bins(labels), hint=None, left_out=left_out)
        if isinstance(source, Matrices):
            return replace(source, shared=self.dims_of(source.shared))
        assert isinstance(source, Shifts)
        return replace(source, independent=self.dims_of(source.independent))

    def dims_of(self, dims: Iterable[Hashable]) -> tuple[Hashable, ...]:
        return tuple(self._dims.get(dim, dim) for dim in dims)


def predict_all(members: Sequence[Member], values: Mapping[str, Any]) -> Any:
    return {name: each for m in members for name, each in m.predict(values).items()}


def covariance_of_all(members: Sequence[Member], values: Mapping[str, Any]) -> Any:
    return sum(each.covariance(values) for each in members)
