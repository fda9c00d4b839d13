"""The result of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cnptools.errors import UnknownNameError
from cnptools.inference.covariance import ParameterCovariance
from cnptools.inference.diagnosing import Deferred
from cnptools.inference.display import fit_summary
from cnptools.phrases import listing, printable
from cnptools.spectra.axes import content_names, variance_name
from cnptools.spectra.labels import gathered
from cnptools.tables import Displayed, Summary

if TYPE_CHECKING:
    import hist

_ONLY_BIN = "only_bin"


@dataclass(frozen=True)
class ResultParts:
    """What a `FitResult` is made of, by a fit or from a file."""

    values: xr.Dataset
    errors: xr.Dataset
    bias: xr.Dataset
    at_bound: xr.Dataset
    # A Dataset, or the arrays from which to make one if it is asked for.
    data: Mapping[Any, xr.DataArray]
    prediction: Mapping[Any, xr.DataArray]
    components: Mapping[Any, xr.DataArray]
    chi2: Any
    ndf: Any
    valid: Any
    message: Any
    description: str
    covariance: ParameterCovariance
    diagnostics: Deferred
    # The files that the data were read from, where that is known.
    origins: tuple[str, ...]


def _copied(name: str, doc: str) -> Any:
    """A property that hands out a copy, so that nothing done to it changes the result."""

    def get(self: "FitResult") -> Any:
        part = getattr(self._parts, name)
        part = gathered(part) if isinstance(part, dict) else part
        return (
            part.copy(deep=True)
            if isinstance(part, xr.Dataset | xr.DataArray)
            else part
        )

    return property(get, doc=doc)


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Displayed):
    """A best fit with its errors. It is made by `fit` or `read_result`, and never changes.

    For separate fits along some dimensions, everything has those dimensions too, and
    `chi2`, `ndf`, `valid` and `message` are DataArrays.
    """

    _parts: ResultParts

    values = _copied("values", "The parameters, as a Dataset. NaN: left out.")
    errors = _copied("errors", "Their errors. 0: fixed. NaN: at a bound, or not valid.")
    bias = _copied(
        "bias",
        """The mean estimate less the truth, to leading order, were the values true.

        It is that of `fit_toys` with `truth=result.values`, but for the effect of bounds,
        and takes no toys. 0: fixed. NaN: not valid, or a parameter of a covariance alone.
        """,
    )
    at_bound = _copied("at_bound", "Which fitted values lie on one of their bounds.")
    data = _copied("data", "The variables that were fitted, with any stored variances.")
    prediction = _copied(
        "prediction", "The prediction at the best fit, keyed like the data."
    )
    components = _copied(
        "components", "The predictions that have components, unsummed."
    )
    chi2 = _copied("chi2", "The chi-square at the minimum, pulls included.")
    ndf = _copied("ndf", "The bins used, less the fitted values that have no pull.")
    valid = _copied("valid", "Whether the fit converged and its errors can be used.")
    message = _copied(
        "message", "How the fit ended. If it failed, why and what to try."
    )

    def covariance(self, *names: str) -> xr.DataArray:
        """The covariance of the named parameters, by default of the scalar ones.

        Its dimensions are `parameter` and `parameter_2`, with labels such as `eps` and
        `eps_d[detector=AD1]`. The elements of an array are in C order.
        """
        values = self._parts.values
        for name in names:
            if name not in values.data_vars:
                raise UnknownNameError(
                    f"There is no parameter {name!r}. There are {listing(list(values))}."
                )
        scalars = [
            str(n) for n in values if values[n].ndim == np.ndim(self._parts.chi2)
        ]
        return self._parts.covariance.select(list(dict.fromkeys(names)) or scalars)

    def describe(self) -> str:
        """State how the chi-square was built: formulas, pulls, and what was left out."""
        return printable(self._parts.description, keep="\n")

    def to_hists(self) -> "dict[str, hist.Hist[Any]]":
        """The result as histograms, under the keys that `write_root` gives them.

        These are `data/<variable>`, `prediction/<variable>`, `components/<variable>`,
        `parameters/<name>` with the errors, and `covariance` for the scalar parameters.
        """
        from cnptools.spectra.hists import to_hist  # Importing hist is slow.

        hists = {}
        for directory, dataset in self._datasets().items():
            for name in content_names(dataset):
                # A single number becomes one bin, as it does in a file.
                own = dataset if dataset[name].ndim else dataset.expand_dims(_ONLY_BIN)
                variance = own.get(variance_name(name))
                hists[f"{directory}/{name}"] = to_hist(own[name], variance)
        if (covariance := self.covariance()).size:
            hists["covariance"] = to_hist(covariance)
        return hists

    def _datasets(self) -> dict[str, xr.Dataset]:
        parts = self._parts
        variances = {
            variance_name(name): parts.errors[name] ** 2 for name in parts.errors
        }
        return {
            "data": self.data,
            "prediction": self.prediction,
            "components": self.components,
            "parameters": parts.values.assign(variances),
        }

    def _summary(self) -> Summary:
        return fit_summary(self._parts)
