"""What a file holds of a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cnptools.disk.paths import PathLike
from cnptools.inference.covariance import StoredCovariance
from cnptools.inference.diagnosing import Deferred
from cnptools.inference.diagnostics import Diagnostics
from cnptools.inference.result import FitResult, ResultParts
from cnptools.io.root.record import RECORD_KEY
from cnptools.io.root.stored import list_keys, read_dataset, read_text
from cnptools.io.root.writing import WithSlices
from cnptools.spectra.axes import variance_name

FIT = "cnptools.fit"
# A file need not have this folder.
_BIAS = "bias"
_DIAGNOSTICS, _REMARKS = "diagnostics", "diagnostics/remarks"
_NO_REMARKS: Mapping[Any, Any] = {
    "counts": (),
    "notes": (
        "The file holds no error bars, error band, residuals, pulls or goodness of fit.",
    ),
    "origins": (),
}
_DATASETS = ("band", "systematic", "scatter", "data", "pulls", "goodness", "correlated")
_VERDICT = ("chi2", "ndf", "valid", "message")


def fit_objects(result: FitResult) -> dict[str, Any]:
    datasets = result._datasets()
    return {
        "parameters": datasets.pop("parameters"),
        **{name: WithSlices(dataset) for name, dataset in datasets.items()},
        _BIAS: result.bias,
        "at_bound": result.at_bound,
        "covariance": result.covariance(),
        "fit": xr.Dataset({name: getattr(result, name) for name in _VERDICT}),
        **_diagnostic_objects(result._parts),
        "summary": repr(result),
        "description": result.describe(),
    }


def _diagnostic_objects(parts: ResultParts) -> dict[str, xr.Dataset]:
    found = parts.diagnostics.value
    remarks = {"counts": found.counts, "notes": found.notes, "origins": parts.origins}
    datasets = {f"{_DIAGNOSTICS}/{name}": getattr(found, name) for name in _DATASETS}
    return datasets | {_REMARKS: xr.Dataset(attrs=remarks)}


def read_fit(path: PathLike, folder: str) -> FitResult:
    def dataset(key: str) -> xr.Dataset:
        return read_dataset(path, folder + key)

    parameters, at_bound, verdict = map(dataset, ("parameters", "at_bound", "fit"))
    values = parameters[list(at_bound)]
    variances = {key: parameters[variance_name(key)] for key in at_bound}
    chi2, ndf, valid, message = (
        verdict[key] if verdict[key].ndim else verdict[key].item() for key in _VERDICT
    )
    covariance = dataset("covariance")["covariance"]
    remarks, datasets = _NO_REMARKS, {}
    keys = list_keys(path)
    has_bias = f"{folder}{_BIAS}/{RECORD_KEY}" in keys
    if f"{folder}{_REMARKS}/{RECORD_KEY}" in keys:
        remarks = dataset(_REMARKS).attrs
        datasets = {name: dataset(f"{_DIAGNOSTICS}/{name}") for name in _DATASETS}
    diagnostics = Diagnostics(
        **datasets, counts=remarks["counts"], notes=remarks["notes"]
    )
    return FitResult(
        ResultParts(
            values=values,
            errors=values.copy(
                data={key: np.sqrt(v.values) for key, v in variances.items()}
            ),
            bias=dataset(_BIAS) if has_bias else xr.full_like(values, np.nan),
            at_bound=at_bound,
            data=dataset("data"),
            prediction=dataset("prediction"),
            components=dataset("components"),
            chi2=chi2,
            ndf=ndf,
            valid=valid,
            message=message,
            description=read_text(path, folder + "description"),
            covariance=StoredCovariance(covariance),
            diagnostics=Deferred.known(diagnostics),
            origins=remarks["origins"],
        )
    )
