"""Write datasets, histograms and texts to a ROOT file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import boost_histogram as bh
import pandas as pd
import uproot
import xarray as xr

from cnptools.disk.atomic import atomic_update, atomic_write
from cnptools.disk.paths import PathLike, as_path
from cnptools.errors import (
    CnpError,
    ExistingFileError,
    FileError,
    InvalidTypeError,
    InvalidValueError,
)
from cnptools.io.histograms import from_hist, is_histogram
from cnptools.io.root.encoding import to_root, valid_text
from cnptools.io.root.failures import cause_of
from cnptools.io.root.frames import Branches
from cnptools.io.root.keys import split_name
from cnptools.io.root.masks import attached_masks, mask_key
from cnptools.io.root.opening import open_root
from cnptools.io.root.record import MAX_RANK, RECORD_KEY
from cnptools.io.root.storing import lay_out
from cnptools.io.root.updating import keys_to_remove
from cnptools.limits import check_depth
from cnptools.spectra.hists import unpack


@dataclass(frozen=True)
class WithSlices:
    """A dataset to be written with a TH1 for each combination of its labels.

    ``on`` over detector and energy gains ``on_by_detector/AD11`` and so on, for use in
    plain ROOT. Slices that are wholly NaN are left out, and reading ignores them all.
    """

    dataset: xr.Dataset


@dataclass(frozen=True)
class Beside:
    """A dataset, and other objects for the same directory."""

    dataset: xr.Dataset
    others: Mapping[str, Any]


@dataclass(frozen=True)
class Graph:
    """A line through the points of a dataset's two variables, for a TGraph."""

    points: xr.Dataset


_FOLDERS = (Mapping, WithSlices, Beside)
# The objects of a directory by their keys. A dict among them is a directory.
_Directory: TypeAlias = dict[str, Any]


def write_objects(
    path: PathLike, content: Any, *, overwrite: bool = False, update: bool = False
) -> None:
    """`write_root`, for content in which results have become plain objects."""
    if isinstance(content, xr.DataArray):
        content = _as_dataset(
            content, "counts" if content.name is None else content.name
        )
    if not isinstance(content, _FOLDERS):
        raise InvalidTypeError(
            f"write_root cannot write a {type(content).__name__} by itself. Give it a "
            "Dataset, a DataArray, a result, or a mapping such as {'name': histogram}."
        )
    top = cache(lambda: _checked(_directory(content)))
    if not (update and os.path.exists(as_path(path))):  # noqa: PTH110 (it never raises)
        try:
            with atomic_write(path, overwrite=overwrite and not update) as stream:
                objects = top()
                with uproot.recreate(stream) as file:
                    _write(file, objects)
            return
        except ExistingFileError:
            # With `update`, another job has made the file in the meantime.
            if not update:
                raise
    _update(path, top(), overwrite)


def _checked(top: _Directory) -> _Directory:
    check_depth(top, "The content")  # Slashes in names add levels.
    return top


def _update(path: PathLike, top: _Directory, overwrite: bool) -> None:
    with atomic_update(path) as stream:
        with open_root(path) as old:
            removed = keys_to_remove(old, top, overwrite=overwrite)
        try:
            with uproot.update(stream) as file:
                _remove(file, removed)
                _write(file, top)
        except OSError:
            raise
        except Exception as error:
            raise FileError(
                f"uproot cannot add to {path} ({cause_of(error)}), so it is unchanged. "
                "Write a new file, and join the two with hadd."
            ) from error


def _remove(file: Any, keys: list[str]) -> None:
    for key in keys:
        parent, _, name = key.rpartition("/")
        directory = file[parent] if parent else file
        # Each removal takes one cycle.
        while name in directory.keys(recursive=False, cycle=False):
            del directory[name]


def _directory(content: Mapping[Any, Any] | WithSlices | Beside) -> _Directory:
    if isinstance(content, Beside):
        directory = _directory(content.dataset)
        for key, item in _directory(content.others).items():
            _insert(directory, [key], item)
        return directory
    if isinstance(content, WithSlices):
        return _stored(content.dataset, RECORD_KEY, slices=True)
    if isinstance(content, xr.Dataset):
        return _stored(content, RECORD_KEY)
    directory = {}
    for name, item in content.items():
        *parents, key = split_name(name, directory=_needs_directory(item))
        try:
            for own_key, converted in _objects(key, item).items():
                _insert(directory, [*parents, own_key], converted)
        except CnpError as error:
            raise type(error)(f"In {name!r}: {error}") from None
    return directory


def _needs_directory(item: object) -> bool:
    if isinstance(item, xr.DataArray | bh.Histogram):
        return item.ndim > MAX_RANK
    return isinstance(item, _FOLDERS)


def _objects(key: str, item: Any) -> _Directory:
    """What one item of a mapping adds to its directory."""
    if isinstance(item, str):
        return {key: valid_text(item)}
    if isinstance(item, Graph):
        (across, x), (up, y) = item.points.data_vars.items()
        labels = {
            "xAxisLabel": valid_text(str(across)),
            "yAxisLabel": valid_text(str(up)),
        }
        return {key: uproot.as_TGraph({"x": x.values, "y": y.values}, key, **labels)}
    if isinstance(item, _FOLDERS):
        return {key: _directory(item)}
    if isinstance(item, xr.DataArray):
        return _stored(_as_dataset(item, key), f"{key}.{RECORD_KEY}")
    if isinstance(item, pd.DataFrame):
        return {key: Branches.of(item)}
    is_counts = isinstance(item, bh.Histogram) and item.kind == bh.Kind.COUNT
    if is_counts and 0 < item.ndim <= MAX_RANK and all(item.shape):
        title = getattr(item, "label", None) or getattr(item, "name", None) or key
        return {key: to_root(unpack(item), str(title))}
    if is_histogram(item):
        return _stored(from_hist(item, key, flow=True), f"{key}.{RECORD_KEY}")
    raise InvalidTypeError(
        f"write_root cannot write a {type(item).__name__}. It writes Datasets, "
        "DataArrays, results, histograms, strings, DataFrames, and mappings of "
        "names to these."
    )


def _as_dataset(array: xr.DataArray, name: Any) -> xr.Dataset:
    if name in array.coords or name in array.dims:
        raise InvalidValueError(
            f"Cannot write an array as {name!r}, which is one of its own coordinates. "
            "Give it another name."
        )
    return array.to_dataset(name=name)


def _stored(
    dataset: xr.Dataset, record_key: str, *, slices: bool = False
) -> _Directory:
    objects, record = lay_out(dataset, slices=slices)
    directory: _Directory = {}
    for key, histogram in objects.items():
        _insert(directory, key.split("/"), histogram)
    directory[record_key] = record
    return directory


def _insert(directory: _Directory, keys: list[str], item: Any) -> None:
    first, *rest = keys
    present = directory.get(first)
    if present is not None and not (
        isinstance(present, dict) and (rest or isinstance(item, dict))
    ):
        raise InvalidValueError(f"The name {first!r} is used twice. Rename one.")
    if rest:
        _insert(directory.setdefault(first, {}), rest, item)
    elif present is None:
        directory[first] = item
    else:
        for key, inner in item.items():
            _insert(present, [key], inner)


def _write(target: Any, directory: _Directory) -> None:
    objects = {k: v for k, v in directory.items() if not isinstance(v, dict | Branches)}
    masks = {
        mask_key(key): mask
        for key, item in objects.items()
        if isinstance(item, uproot.Model)
        for mask in attached_masks(item)
    }
    # One update for all, because uproot rewrites the file's streamers after each.
    target.update(objects | masks)
    for key, inner in directory.items():
        if isinstance(inner, Branches):
            inner.write(target, key)
        elif isinstance(inner, dict):
            _write(target.mkdir(key), inner)
