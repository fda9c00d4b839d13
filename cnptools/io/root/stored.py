"""Read back the datasets and texts that ``write_root`` stored."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cnptools.disk.paths import PathLike, suggest
from cnptools.errors import (
    FileError,
    InvalidTypeError,
    InvalidValueError,
    UnknownNameError,
)
from cnptools.io.assembly import holds_sums
from cnptools.io.root.cycles import disagreement, joined
from cnptools.io.root.encoding import root_labels
from cnptools.io.root.failures import reporting_cause
from cnptools.io.root.file import RootFile, clean_text
from cnptools.io.root.histograms import HISTOGRAM_RANKS, histogram_of
from cnptools.io.root.opening import open_root
from cnptools.io.root.record import (
    MAX_RANK,
    RECORD_KEY,
    Json,
    decode_array,
    decode_attrs,
    load_record,
    parse_dtype,
)
from cnptools.limits import check_shape
from cnptools.spectra.axes import (
    Floats,
    bin_bounds,
    bound_names,
    is_binned,
    same_edges,
    variance_name,
)
from cnptools.spectra.grids import KIND, Axis, Grid, Histogram
from cnptools.spectra.layout import ONE_BIN, Placement, cells, place, plain_labels


def read_dataset(path: PathLike, directory: str) -> xr.Dataset:
    """The Dataset that was written under a name. The top of the file is ``""``."""
    name = directory.strip("/")
    with open_root(path) as file:
        for key in (f"{name}/{RECORD_KEY}".lstrip("/"), f"{name}.{RECORD_KEY}"):
            if key in file:
                return StoredDataset(file, key).dataset()
        known = [key.removesuffix(RECORD_KEY)[:-1] for key in record_keys(file)]
        raise UnknownNameError(
            f"There is no dataset {name!r} in {file.path} that write_root wrote. "
            + (suggest(name, known) if known else "Read the file with read_root.")
        )


def read_text(path: PathLike, key: str) -> str:
    """The text of a TObjString."""
    with open_root(path) as file:
        return _text(file, key)


def count_cycles(path: PathLike, key: str) -> int:
    """How often a key occurs. hadd keeps the texts of all the files that it merges."""
    with open_root(path) as file:
        return len(file.cycles(key))


def list_keys(path: PathLike) -> list[str]:
    """The full key of every object, once each, without the directories themselves."""
    with open_root(path) as file:
        return list(file.classes)


def record_keys(file: RootFile) -> list[str]:
    return [
        key
        for key in file.classes
        if key == RECORD_KEY or key.endswith((f"/{RECORD_KEY}", f".{RECORD_KEY}"))
    ]


def _text(file: RootFile, key: str) -> str:
    if (classname := file.classname(key)) != "TObjString":
        raise InvalidTypeError(f"{file.describe(key)} is a {classname}, not a text.")
    return clean_text(file.load(key))


class StoredDataset:
    """A record in an open file. Its variables are read when they are asked for."""

    def __init__(self, file: RootFile, record_key: str) -> None:
        self._file = file
        self._key = record_key
        self._source = file.describe(record_key)
        self.prefix = record_key[: record_key.rfind("/") + 1]
        self._placements: dict[str, Placement] = {}
        with reporting_cause(self._source):
            records = [
                load_record(_text(file, key), self._source)
                for key in file.cycles(record_key)
            ]
            self._is_sum = len(records) > 1
            # It is raised on reading, so that the dataset can still be replaced.
            self._disagreement = disagreement(records)
            record = joined(records)
            self._sizes: dict[str, int] = dict(record["sizes"])
            for dim, size in self._sizes.items():
                check_shape([size], f"The dimension {dim!r} of {self._source}")
            self._entries: dict[str, Json] = dict(record["variables"])
            self._slices = [self.prefix + key for key in record["slices"]]
            self._frame = xr.Dataset(
                coords={name: _inline(e) for name, e in record["coords"].items()},
                attrs=decode_attrs(record["attrs"]),
            )
            self._keys = {
                name: [self.prefix + key for key in entry["keys"]]
                for name, entry in self._entries.items()
                if "keys" in entry
            }

    @cached_property
    def own_keys(self) -> set[str]:
        """Every key of the file that belongs to this dataset."""
        histograms = (key for keys in self._keys.values() for key in keys)
        return {self._key, *self._slices, *histograms}

    @property
    def histogram_names(self) -> list[str]:
        """The variables that have histograms of their own."""
        return list(self._keys)

    @property
    def inline_names(self) -> list[str]:
        """The variables that the record itself holds, such as strings."""
        return [name for name, entry in self._entries.items() if "values" in entry]

    def find(self, key: str) -> str | None:
        """The variable of numbers that a key stands for, by its name or its escape."""
        name = key.removeprefix(self.prefix)
        if name in self._keys or "variance_of" in self._entries.get(name, ()):
            return name
        return next((name for name, keys in self._keys.items() if keys == [key]), None)

    @property
    def attrs(self) -> dict[Hashable, Any]:
        return dict(self._frame.attrs)

    @property
    def has_false_sums(self) -> bool:
        """Whether hadd has added up values that are not sums."""
        return self._is_sum and not all(map(self.is_additive, self._keys))

    def attrs_of(self, name: str) -> dict[str, Any]:
        with reporting_cause(self._source):
            return decode_attrs(self._entries[name]["attrs"])

    def is_additive(self, name: str) -> bool:
        return not self._holds_fits and holds_sums(self.attrs_of(self._owner(name)))

    @property
    def _holds_fits(self) -> bool:
        """Whether it is the result of `fit_toys`, whose values would add up toy by toy."""
        return "toy" in self._sizes and "chi2" in self._entries

    def check_not_falsely_added(self, name: str) -> None:
        if self._is_sum and not self.is_additive(name):
            kind = self.attrs_of(self._owner(name)).get(KIND, "fitted toys")
            raise InvalidValueError(
                f"{self._file.describe(self.prefix + name)} is of the kind "
                f"{kind!r}, which does not add up, but "
                "hadd has added it. Read it from the files that were merged."
            )

    def coords_of(self, name: str) -> dict[str, xr.Variable]:
        """A variable's coordinates, other than the labels and edges of its axes."""
        dims = set(self._entries[name]["dims"])
        own = {each for dim in dims for each in self._axis_coords(dim)}
        return {
            str(each): coord
            for each, coord in self._frame.coords.variables.items()
            if each not in own and dims.issuperset(coord.dims)
        }

    def dataset(self) -> xr.Dataset:
        self._check_records_agree()
        with reporting_cause(self._source):
            contents = {name: self._contents(name) for name in self._keys}
            variables = {}
            for name, entry in self._entries.items():
                if "values" in entry:
                    variables[name] = _inline(entry)
                elif "keys" in entry:
                    variables[name] = self._variable(name, name, contents[name][0])
                else:
                    owner = entry["variance_of"]
                    variables[name] = self._variable(name, owner, contents[owner][1])
            return xr.Dataset(variables, self._frame.coords, self._frame.attrs)

    def grid(self, name: str) -> Grid:
        """One variable with its variances, to be stacked with other objects."""
        self._check_records_agree()
        with reporting_cause(self._source):
            owner = self._owner(name)
            values, variances = self._contents(owner)
            if owner != name:
                values, variances = self._variable(name, owner, variances).values, None
            entry = self._entries[name]
            axes = tuple(self._axis(dim) for dim in entry["dims"])
            return Grid(axes, values.astype(np.float64), variances, self.attrs_of(name))

    def _owner(self, name: str) -> str:
        return str(self._entries[name].get("variance_of", name))

    def _check_records_agree(self) -> None:
        if self._disagreement is not None:
            raise FileError(
                f"{self._source} has several cycles, as after hadd, and they disagree on "
                f"{self._disagreement}. So none describes the sum. Give read_root the "
                "list of the files that were merged."
            )

    def _axis_coords(self, dim: str) -> dict[Hashable, xr.Variable]:
        names = (dim, *bound_names(dim)) if is_binned(self._frame, dim) else (dim,)
        coords = self._frame.coords.variables
        return {name: coords[name] for name in names if name in coords}

    def _axis(self, dim: str) -> Axis:
        own = self._axis_coords(dim)
        bounds = bin_bounds(self._frame, dim) if is_binned(self._frame, dim) else None
        labels = plain_labels(own[dim]) if dim in own and bounds is None else None
        return Axis(self._sizes[dim], bounds, labels, name=dim, own_coords=own)

    def _variable(self, name: str, owner: str, values: Floats | None) -> xr.Variable:
        entry = self._entries[name]
        if values is None:
            raise ValueError(f"{owner!r} has no variances")
        with np.errstate(invalid="ignore", over="ignore"):
            typed: NDArray[Any] = values.astype(parse_dtype(entry["dtype"]))
        if not np.array_equal(typed, values, equal_nan=True):
            if not self._is_sum:
                raise self._changed(
                    self.prefix + owner, f"it is no longer {entry['dtype']}"
                )
            typed = values  # A sum need not fit the type of its terms.
        dims, attrs = self._entries[owner]["dims"], decode_attrs(entry["attrs"])
        return xr.Variable(dims, typed, attrs).transpose(*entry["dims"])

    def _contents(self, name: str) -> tuple[Floats, Floats | None]:
        self.check_not_falsely_added(name)
        dims = self._entries[name]["dims"]
        shape = [self._sizes[dim] for dim in dims]
        placements = [self._placement(dim) for dim in dims[-MAX_RANK:]] or [ONE_BIN]
        check_shape(shape, self._file.describe(self.prefix + name))
        weighted = "variance_of" in self._entries.get(variance_name(name), ())
        index = cells(placements)
        values, variances = [], []
        for key in self._keys[name]:
            histogram = self._histogram(key, placements, weighted)
            values.append(histogram.values[index])
            if histogram.variances is not None:
                variances.append(histogram.variances[index])
        return (
            np.reshape(values, shape),
            np.reshape(variances, shape) if weighted else None,
        )

    def _placement(self, dim: str) -> Placement:
        if dim not in self._placements:
            self._placements[dim] = place(self._frame, dim, self._sizes[dim])
        return self._placements[dim]

    def _histogram(
        self, key: str, placements: list[Placement], weighted: bool
    ) -> Histogram:
        """Read a histogram, and make sure that the record still describes it."""
        if HISTOGRAM_RANKS.get(self._file.classes.get(key, "")) != len(placements):
            raise self._changed(key, "it was removed or replaced")
        file = self._file
        histogram = histogram_of(
            file.load(key), len(placements), file.describe(key), file.masks(key)
        )
        if histogram.variances is not None and (histogram.variances < 0).any():
            raise self._changed(key, "it has a negative variance")
        for found, (axis, _) in zip(histogram.axes, placements, strict=True):
            same_labels = found.labels == root_labels(axis)
            if not same_labels or not same_edges(found.edges, axis.edges):
                raise self._changed(key, f"its bins along {axis.name!r} differ")
        if (histogram.variances is not None) != weighted:
            raise self._changed(key, "it gained or lost its variances")
        outside = np.nan_to_num(histogram.values)
        outside[cells(placements)] = 0.0
        if outside.any():
            raise self._changed(key, "it has content outside the dataset's bins")
        return histogram

    def _changed(self, key: str, how: str) -> FileError:
        return FileError(
            f"{self._file.describe(key)} was changed after write_root wrote it: {how}. "
            "To read it as a plain histogram, give read_root its key in `variables` "
            "and a name for each of its axes in `axes`."
        )


def _inline(entry: Json) -> xr.Variable:
    return xr.Variable(entry["dims"], decode_array(entry), decode_attrs(entry["attrs"]))
