"""The JSON record that is stored beside the histograms of a dataset.

The histograms hold the numbers. The record holds everything else that is needed to
restore the dataset, in strict JSON: it has no NaN, so such numbers are strings.
"""

import json
import math
import re
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cnptools.errors import FileError, InvalidTypeError, warn
from cnptools.limits import DEEPEST, is_too_deep
from cnptools.spectra.grids import label_array

FORMAT = "cnptools.dataset"
# Version 2 adds masks. A dataset that needs none is written as version 1.
VERSION = 2
RECORD_KEY = "cnptools.json"
RESULT_KEY = "result.json"  # It marks a directory that holds a result.
PROVENANCE_KEY = "provenance.json"  # How the content of its directory was made.
MAX_RANK = 3  # ROOT's plain histograms end at TH3.

Json = dict[str, Any]

_DTYPE = re.compile(r"bool|u?int\d+|float(16|32|64)|str|object|\w+64\[\w+\]")


def folders_with(keys: Iterable[str], marker: str) -> dict[str, str]:
    """By name, the directories that hold some key, with a slash unless it is the top."""
    marked = (key for key in keys if key.rpartition("/")[2] == marker)
    folders = (key.removesuffix(marker) for key in marked)
    return {folder.rstrip("/"): folder for folder in folders}


def dump_record(record: Json, *, has_masks: bool) -> str:
    version = VERSION if has_masks else 1
    return json.dumps({"format": FORMAT, "version": version, **record}, allow_nan=False)


def load_record(text: str, source: str) -> Json:
    record: Json = json.loads(text)
    if record["format"] != FORMAT:
        raise ValueError(f"its format is {record['format']!r}")
    if record["version"] > VERSION:
        raise FileError(
            f"{source} is in version {record['version']} of the dataset format, and "
            f"this cnptools reads up to version {VERSION}. Upgrade cnptools."
        )
    return record


def dtype_name(dtype: np.dtype[Any]) -> str:
    return "str" if dtype.kind in "UT" else dtype.name


def parse_dtype(name: str) -> np.dtype[Any]:
    if not _DTYPE.fullmatch(name):
        raise ValueError(f"unknown type {name!r}")
    return np.dtype(name)


def encode_array(values: NDArray[Any], owner: str) -> Json:
    """An array of numbers, strings or times, with its type and shape."""
    name = dtype_name(values.dtype)
    flat = values.ravel()
    if not _DTYPE.fullmatch(name):
        raise InvalidTypeError(
            f"Cannot write {owner}, whose type is {values.dtype}. "
            "Convert it to real numbers or strings."
        )
    items: list[Any]
    if values.dtype.kind in "mM":
        items = flat.astype(np.int64).tolist()
    elif values.dtype.kind == "f":
        items = [x if math.isfinite(x) else str(x) for x in flat.tolist()]
    else:
        items = [_encode(item, owner) for item in flat.tolist()]
    return {"dtype": name, "shape": list(values.shape), "values": items}


def decode_array(entry: Json) -> NDArray[Any]:
    dtype, items = parse_dtype(entry["dtype"]), entry["values"]
    if dtype.kind == "O":
        flat = np.fromiter(map(_decode, items), dtype, len(items))
    elif dtype.kind == "U" and items:
        flat = label_array(items)
    else:
        flat = np.array(
            [float(x) for x in items] if dtype.kind == "f" else items, dtype
        )
    return flat.reshape(entry["shape"])


def encode_attrs(attrs: Mapping[Hashable, Any], owner: str) -> Json:
    """The attributes that JSON can hold. Each of the others draws a warning."""
    encoded = {}
    for name, value in attrs.items():
        reason = f"it is nested beyond the limit of {DEEPEST} levels"
        if not is_too_deep(value):
            reason = "JSON cannot hold it"
            with suppress(InvalidTypeError):
                encoded.update(_encode({name: value}, owner)["dict"])
                continue
        warn(
            f"The attribute {name!r} of {owner} is not written, because {reason}. "
            "Convert it to a string to keep it."
        )
    return encoded


def decode_attrs(encoded: Json) -> dict[str, Any]:
    return {name: _decode(value) for name, value in encoded.items()}


def _encode(value: Any, owner: str) -> Any:
    """A value as JSON. Each JSON object has one member, which names a type."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_encode(item, owner) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, owner) for item in value]}
    if isinstance(value, np.ndarray):
        return {"array": encode_array(value, owner)}
    if isinstance(value, dict) and all(isinstance(name, str) for name in value):
        return {"dict": {name: _encode(item, owner) for name, item in value.items()}}
    raise InvalidTypeError(
        f"Cannot write {owner}, which holds a {type(value).__name__}. "
        "Convert it to numbers or strings."
    )


def _decode(value: Any) -> Any:
    match value:
        case list():
            return [_decode(item) for item in value]
        case {"float": text}:
            return float(text)
        case {"tuple": items}:
            return tuple(map(_decode, items))
        case {"array": entry}:
            return decode_array(entry)
        case {"dict": members}:
            return decode_attrs(members)
    return value
