"""Bins that hold NaN or an infinity, with which ROOT can neither draw nor sum.

ROOT gets a finite number in their place, and a *mask* says what they were. The mask is
JSON, and is stored twice. A copy in the histogram's list of functions goes with a clone.
A copy beside the histogram survives hadd, which keeps only the first such list.
"""

import json
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cnptools.errors import FileError, warn
from cnptools.spectra.axes import Floats
from cnptools.spectra.grids import Histogram

MASK_NAME = "cnptools.mask"
_VERSION = 1
# It keeps an infinity's side, passes for no real value, and fits ROOT's floats.
_HUGE = 1e30
_KINDS: dict[str, Any] = {"nan": np.isnan, "inf": np.isposinf, "-inf": np.isneginf}

Labels = Sequence[tuple[str, ...] | None]


class StoredMasks(NamedTuple):
    """The masks beside a histogram, and whether hadd has evidently made their file."""

    texts: Sequence[str] = ()
    is_merged: bool = False


NO_MASKS = StoredMasks()


def mask_key(key: str) -> str:
    return f"{key}.{MASK_NAME}"


def split_mask(histogram: Histogram, labels: Labels) -> tuple[Histogram, str | None]:
    """The histogram with finite numbers, and its mask if it needs one."""
    arrays = {"contents": histogram.values, "variances": histogram.variances}
    runs = {
        name: _runs(array)
        for name, array in arrays.items()
        if array is not None and not np.isfinite(array).all()
    }
    if not runs:
        return histogram, None
    mask = {
        "format": MASK_NAME,
        "version": _VERSION,
        **_bins(histogram, labels),
        **runs,
    }
    finite = histogram.with_arrays(partial(np.nan_to_num, posinf=_HUGE, neginf=-_HUGE))
    return finite, json.dumps(mask, separators=(",", ":"))


def attached_masks(model: Any) -> list[str]:
    """Those in the list of functions of uproot's model of a histogram."""
    return [
        str(item.member("fTitle"))
        for item in model.member("fFunctions", none_if_missing=True) or ()
        if getattr(item, "classname", "") == "TNamed"
        and item.member("fName") == MASK_NAME
    ]


def with_masks(
    histogram: Histogram, model: Any, beside: StoredMasks, source: str
) -> Histogram:
    """Put back what was not finite. A sum of histograms has the masks of all its terms."""
    texts = dict.fromkeys([*attached_masks(model), *beside.texts])
    for mask in map(json.loads, texts):
        if mask["version"] > _VERSION:
            raise FileError(
                f"The mask of {source} is in version {mask['version']} of its format, and "
                f"this cnptools reads up to version {_VERSION}. Upgrade cnptools."
            )
        bins = _bins(histogram, [axis.labels for axis in histogram.axes])
        if any(mask[name] != own for name, own in bins.items()):
            warn(
                f"{source} had masked bins, but has since been rebinned, relabelled or "
                "merged with other labels. So they count as empty. To keep the mask, read "
                "the histogram as write_root wrote it, and change or add it with cnptools."
            )
            continue
        is_masked = np.isnan(_added(np.zeros_like(histogram.values), mask, "contents"))
        if not beside.is_merged and np.nan_to_num(histogram.values[is_masked]).any():
            warn(
                f"{source} has contents in bins that write_root masked, and these are read "
                f"as NaN. To read them, delete {MASK_NAME!r} from the histogram's list of "
                "functions, and the key with that ending beside it."
            )
        histogram = replace(
            histogram, values=_added(histogram.values, mask, "contents")
        )
        if histogram.variances is not None:
            variances = _added(histogram.variances, mask, "variances")
            histogram = replace(histogram, variances=variances)
    return histogram


def _bins(histogram: Histogram, labels: Labels) -> dict[str, Any]:
    """What must stay the same for the numbers of the bins to keep their meaning."""
    checksum = zlib.crc32(json.dumps(labels).encode())
    return {"shape": list(histogram.values.shape), "labels_crc32": checksum}


def _runs(array: Floats) -> dict[str, list[list[int]]]:
    """For each kind of number, the ranges of ROOT's global bins that hold it."""
    flat = array.ravel(order="F")
    ends = {
        kind: np.flatnonzero(np.diff(is_kind(flat), prepend=False, append=False))
        for kind, is_kind in _KINDS.items()
    }
    return {kind: own.reshape(-1, 2).tolist() for kind, own in ends.items() if own.size}


def _added(array: Floats, mask: dict[str, Any], part: str) -> Floats:
    flat = array.flatten(order="F")
    for kind, runs in mask.get(part, {}).items():
        first, stop = np.array(runs, dtype=np.intp).T
        steps = np.zeros(flat.size + 1, dtype=np.int8)
        steps[first], steps[stop] = 1, -1
        with np.errstate(invalid="ignore"):
            flat[np.cumsum(steps[:-1], dtype=np.int8) > 0] += float(kind)
    return flat.reshape(array.shape, order="F")
