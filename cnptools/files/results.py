"""Writing and restoring any result, by the marker that names its format."""

import json
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import xarray as xr

from cnptools.disk.paths import PathLike
from cnptools.errors import (
    CnpError,
    InvalidTypeError,
    InvalidValueError,
    UnknownNameError,
)
from cnptools.files.fits import FIT, fit_objects, read_fit
from cnptools.files.reports import (
    REPORTS,
    read_report,
    read_scan,
    report_objects,
    scan_objects,
)
from cnptools.inference.profiles.scans import SCAN, is_scan
from cnptools.inference.reports import Report
from cnptools.inference.result import FitResult
from cnptools.io.root.record import PROVENANCE_KEY, RESULT_KEY, folders_with
from cnptools.io.root.stored import count_cycles, list_keys, read_text
from cnptools.io.root.writing import Beside, write_objects
from cnptools.limits import check_depth
from cnptools.phrases import listing
from cnptools.provenance import Provenance, checked_provenance
from cnptools.stats.constraint import Constraint
from cnptools.stats.covariances.covariance import Covariance

_VERSION = 1


def write_root(
    path: PathLike,
    content: Any,
    *,
    overwrite: bool = False,
    update: bool = False,
    provenance: Provenance | None = None,
) -> None:
    """Write a ROOT file, which appears or changes whole or not at all.

    Args:
        path: The file.
        content: A Dataset, a DataArray, a result, or a mapping from names to these, to
            histograms, to strings, to pandas DataFrames, which become TTrees, or to
            further mappings.
        overwrite: Replace the file if it exists. With `update`, replace only those of
            its objects whose names are written again.
        update: Add to the file if it exists.
        provenance: The input files and notes to store with each result and Dataset, for
            a report. Without it, a result is stored with the versions of today.
    """
    check_depth(content, "The content")
    given = checked_provenance(provenance)
    # Looking up the versions takes time, so it is done once, and only if they are stored.
    made = cache(lambda: {PROVENANCE_KEY: (given or Provenance())._as_json()})
    storable = _storable(content, made, marks_datasets=given is not None)
    write_objects(path, storable, overwrite=overwrite, update=update)


def _storable(
    content: Any, made: Callable[[], dict[str, str]], *, marks_datasets: bool
) -> Any:
    if isinstance(content, FitResult):
        return fit_objects(content) | _marker(FIT) | made()
    if isinstance(content, Report):
        return report_objects(content) | _marker(content._format) | made()
    if is_scan(content):
        dataset, others = scan_objects(content)
        return Beside(dataset, others | _marker(SCAN) | made())
    if isinstance(content, Covariance | Constraint):
        raise InvalidTypeError(
            f"A {type(content).__name__} cannot be written as it is. Write its arrays: "
            "covariance.matrix(prediction), constraint.prediction and the like."
        )
    if isinstance(content, xr.Dataset):
        return Beside(content, made()) if marks_datasets else content
    if isinstance(content, Mapping):
        return {
            name: _storable(item, made, marks_datasets=marks_datasets)
            for name, item in content.items()
        }
    return content


def _marker(kind: str) -> dict[str, str]:
    marker = {"format": kind, "version": _VERSION, "cnptools": version("cnptools")}
    return {RESULT_KEY: json.dumps(marker)}


def read_result(path: PathLike, name: str | None = None) -> Any:
    """Restore a result that `write_root` wrote, as the type that it had.

    Args:
        path: The file.
        name: Its name in the mapping that was written, if the file holds several.
    """
    folder = _find(path, name)
    kind = _format(path, folder)
    if count_cycles(path, folder + RESULT_KEY) > 1:
        raise InvalidValueError(
            f"hadd has added up several results in {path}, and their sum is no result. "
            "Read each from its own file. To keep several in one file, give each a name."
        )
    try:
        if kind in REPORTS:
            return read_report(REPORTS[kind], path, folder)
        return read_fit(path, folder) if kind == FIT else read_scan(path, folder)
    except KeyError as error:
        if isinstance(error, CnpError):
            raise
        raise InvalidValueError(f"The result in {path} is damaged: {error}") from None


def _find(path: PathLike, name: str | None) -> str:
    folders = folders_with(list_keys(path), RESULT_KEY)
    if not folders:
        raise InvalidValueError(
            f"{path} holds no result. For histograms, use read_root."
        )
    if name is None and len(folders) == 1:
        return folders.popitem()[1]
    if name not in folders:
        raise UnknownNameError(
            f"The results in {path} are {listing(list(folders), repr)}. Choose one of "
            "them: read_result(path, name). For toys and other Datasets, use read_root."
        )
    return folders[name]


def _format(path: PathLike, folder: str) -> str:
    text = read_text(path, folder + RESULT_KEY)
    try:
        marker = json.loads(text)
        known = marker["format"] in {FIT, SCAN, *REPORTS}
        known &= 1 <= marker["version"] <= _VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InvalidValueError(
            f"The result in {path} is damaged: {RESULT_KEY} does not name its format."
        ) from None
    if not known:
        raise InvalidValueError(
            f"{path} holds the format {marker['format']!r}, version {marker['version']}. "
            f"This cnptools reads its own formats up to version {_VERSION}: upgrade it."
        )
    return str(marker["format"])
