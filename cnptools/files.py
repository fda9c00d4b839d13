"""Results in ROOT files. This joins `inference` and `io`, which do not know each other."""

import json
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.inference.covariance import StoredCovariance
from cnptools.inference.result import FitResult, ResultParts
from cnptools.io.rootfile import PathLike
from cnptools.io.stored import list_keys, read_dataset, read_text
from cnptools.io.writing import WithSlices, write_objects
from cnptools.spectra.axes import variance_name
from cnptools.spectra.labels import listing
from cnptools.stats.constraint import Constraint
from cnptools.stats.covariances.covariance import Covariance

_MARKER = "result.json"
_FORMAT = "cnptools.fit"
_VERSION = 1
_VERDICT = ("chi2", "ndf", "valid", "message")


def write_root(path: PathLike, content: Any, *, overwrite: bool = False) -> None:
    """Write a new ROOT file, which appears whole or not at all.

    Args:
        path: The file.
        content: A Dataset, a DataArray, a result, or a mapping from names to these, to
            histograms of the hist package, to strings, or to further mappings.
        overwrite: Replace the file if it exists.
    """
    write_objects(path, _storable(content), overwrite=overwrite)


def _storable(content: Any) -> Any:
    if isinstance(content, FitResult):
        return _objects(content)
    if isinstance(content, Covariance | Constraint):
        raise InvalidTypeError(
            f"A {type(content).__name__} cannot be written as it is. Write its arrays: "
            "covariance.matrix(prediction), constraint.prediction and the like."
        )
    if isinstance(content, Mapping) and not isinstance(content, xr.Dataset):
        return {name: _storable(item) for name, item in content.items()}
    return content


def _objects(result: FitResult) -> dict[str, Any]:
    datasets = result._datasets()
    marker = {"format": _FORMAT, "version": _VERSION, "cnptools": version("cnptools")}
    return {
        "parameters": datasets.pop("parameters"),
        **{name: WithSlices(dataset) for name, dataset in datasets.items()},
        "at_bound": result.at_bound,
        "covariance": result.covariance(),
        "fit": xr.Dataset({name: getattr(result, name) for name in _VERDICT}),
        "summary": repr(result),
        "description": result.describe(),
        _MARKER: json.dumps(marker),
    }


def read_result(path: PathLike, name: str | None = None) -> FitResult:
    """Restore a result that `write_root` wrote.

    Args:
        path: The file.
        name: Its name in the mapping that was written, if the file holds several.
    """
    folder = _find(path, name)
    _check_format(path, folder)

    def dataset(key: str) -> xr.Dataset:
        return read_dataset(path, folder + key)

    parameters, at_bound, verdict = map(dataset, ("parameters", "at_bound", "fit"))
    try:
        values = parameters[list(at_bound)]
        variances = {key: parameters[variance_name(key)] for key in at_bound}
        chi2, ndf, valid, message = (
            verdict[key] if verdict[key].ndim else verdict[key].item()
            for key in _VERDICT
        )
        covariance = dataset("covariance")["covariance"]
    except KeyError as error:
        raise InvalidValueError(f"The result in {path} is damaged: {error}") from None
    return FitResult(
        ResultParts(
            values=values,
            errors=values.copy(
                data={key: np.sqrt(v.values) for key, v in variances.items()}
            ),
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
        )
    )


def _find(path: PathLike, name: str | None) -> str:
    """The directory of the result, with a slash unless it is the top."""
    keys = (key for key in list_keys(path) if key.rpartition("/")[2] == _MARKER)
    folders = {
        key.removesuffix(_MARKER).rstrip("/"): key.removesuffix(_MARKER) for key in keys
    }
    if not folders:
        raise InvalidValueError(
            f"{path} holds no result. For histograms, use read_root."
        )
    if name is None and len(folders) == 1:
        return folders.popitem()[1]
    if name not in folders:
        raise UnknownNameError(
            f"The results in {path} are {listing(list(folders), repr)}. Choose one of "
            "them: read_result(path, name)."
        )
    return folders[name]


def _check_format(path: PathLike, folder: str) -> None:
    text = read_text(path, folder + _MARKER)
    try:
        marker = json.loads(text)
        known = marker["format"] == _FORMAT and 1 <= marker["version"] <= _VERSION
    except (ValueError, KeyError, TypeError):
        raise InvalidValueError(
            f"The result in {path} is damaged: {_MARKER} does not name its format."
        ) from None
    if not known:
        raise InvalidValueError(
            f"{path} holds the format {marker['format']!r}, version {marker['version']}. "
            f"This cnptools reads {_FORMAT!r} up to version {_VERSION}: upgrade it."
        )
