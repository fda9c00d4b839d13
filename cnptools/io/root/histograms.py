"""From ROOT's histograms to plain arrays.

uproot's own conversions order labels by the time they were set, hide invalid variances
and drop some flow bins, so the stored members are read instead.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from cnptools.errors import InvalidValueError, warn
from cnptools.io.root.file import clean_text
from cnptools.io.root.masks import NO_MASKS, StoredMasks, with_masks
from cnptools.limits import check_shape
from cnptools.phrases import counted
from cnptools.spectra.axes import Floats
from cnptools.spectra.grids import Axis, Grid, Histogram

HISTOGRAM_RANKS = {f"TH{rank}{kind}": rank for rank in (1, 2, 3) for kind in "CSILFD"}
# The attribute that says how ROOT computes the errors.
ERROR_OPTION = "error_option"
# The attribute with the title of the axis along which ROOT draws the contents.
CONTENTS_TITLE = "contents_title"

ERROR_OPTIONS = {1: "poisson", 2: "poisson2"}
_CAN_EXTEND = 0b10  # TAxis::kCanExtend, in fBits2.

_Contents = TypeVar("_Contents", Grid, Histogram)


def axis_models(model: Any, rank: int) -> list[Any]:
    return [model.member(f"f{letter}axis") for letter in "XYZ"[:rank]]


def histogram_of(
    model: Any, rank: int, source: str, masks: StoredMasks = NO_MASKS
) -> Histogram:
    """A TH1, TH2 or TH3 as it is stored: each axis has edges, and perhaps labels too."""
    pending = model.member("fBuffer", none_if_missing=True)
    if pending is not None and len(pending) and pending[0] > 0:
        raise InvalidValueError(
            f"{source} has {pending[0]:g} entries in its fill buffer and not in its "
            "bins. Call BufferEmpty(1) on it in ROOT, and write it again."
        )
    axes = axes_of(axis_models(model, rank), source)
    # A histogram's last base class is its array, and a profile's is a histogram.
    array = model
    while array.bases:
        array = array.bases[-1]
    values = in_cells(array, axes)
    sumw2 = model.member("fSumw2")
    variances = in_cells(sumw2, axes) if len(sumw2) else None
    option = model.member("fBinStatErrOpt", none_if_missing=True)
    attrs = {ERROR_OPTION: ERROR_OPTIONS[option]} if option in ERROR_OPTIONS else {}
    for upright in axis_models(model, rank + 1)[rank:]:
        if title := clean_text(upright.member("fTitle")):
            attrs[CONTENTS_TITLE] = title
    histogram = Histogram(axes, values, variances, title_of(model) | attrs)
    return with_masks(histogram, model, masks, source)


def with_known_variances(histogram: _Contents, source: str) -> _Contents:
    """The histogram with NaN where its Sumw2 is no variance."""
    sumw2 = histogram.variances
    if sumw2 is None or not (invalid := ~(sumw2 >= 0)).any():
        return histogram
    if count := np.count_nonzero(invalid & ~np.isnan(histogram.values)):
        warn(
            f"{source} has a negative variance or NaN in {counted(int(count), 'bin')}. "
            "Its contents are read as they are, and those variances as NaN."
        )
    return replace(histogram, variances=np.where(invalid, np.nan, sumw2))


def in_cells(array: Any, axes: Sequence[Axis]) -> Floats:
    """A copy of one of a histogram's flat arrays, in which x runs fastest."""
    shape = [axis.size + 2 for axis in axes]
    return np.array(array, dtype=np.float64).reshape(shape, order="F")


def title_of(model: Any) -> dict[str, str]:
    title = clean_text(model.member("fTitle"))
    return {"title": title} if title else {}


def axes_of(models: Sequence[Any], source: str, remedy: str = "") -> tuple[Axis, ...]:
    check_shape([model.member("fNbins") for model in models], source, remedy)
    return tuple(_axis(model, source) for model in models)


def _axis(model: Any, source: str) -> Axis:
    size = int(model.member("fNbins"))
    edges = np.array(model.member("fXbins"), dtype=np.float64)
    if not edges.size:
        with np.errstate(invalid="ignore", over="ignore"):
            edges = np.linspace(model.member("fXmin"), model.member("fXmax"), size + 1)
    if len(edges) != size + 1 or not (edges[:-1] < edges[1:]).all():
        raise InvalidValueError(
            f"The edges of the {model.member('fName')} of {source} do not increase: "
            f"{edges}. Book it with a range, and with bins that have a width."
        )
    title = clean_text(model.member("fTitle"))
    return Axis.from_edges(edges, labels=_labels(model, size), title=title)


def _labels(model: Any, size: int) -> tuple[str, ...] | None:
    items = model.member("fLabels", none_if_missing=True)
    if items is None:
        return None
    # The list is in the order of setting. Each item carries the number of its bin, and
    # ROOT shows the first that has it.
    by_bin: dict[int, str] = {}
    for item in items:
        by_bin.setdefault(item.member("@fUniqueID"), clean_text(item))
    labels = tuple(by_bin.get(number, "") for number in range(1, size + 1))
    return labels if any(labels) else None


def kept_axes(rank: int, summed: Collection[int], source: str) -> list[int]:
    if max(summed, default=-1) >= rank:
        raise InvalidValueError(
            f"axes has None in place {max(summed) + 1}, to sum over that axis, but "
            f"{source} has only {rank}."
        )
    return [number for number in range(rank) if number not in summed]


def index_by_labels(histogram: Histogram, models: Sequence[Any]) -> Histogram:
    """Let labels replace the edges of each axis on which every bin in use has its own."""
    for number, model in enumerate(models):
        if histogram.axes[number].labels is not None:
            histogram = _index_axis(histogram, number, model)
    return histogram


def _index_axis(histogram: Histogram, number: int, model: Any) -> Histogram:
    axis = histogram.axes[number]
    labels = axis.labels or ()
    used = max(place for place, label in enumerate(labels, 1) if label)
    spare = slice(used + 1, -1)
    bits = model.member("fBits2", none_if_missing=True)
    # An axis that grows as labels are filled doubles its bins each time.
    if (bits or 0) & _CAN_EXTEND and histogram.is_empty_at(number, spare):
        labels = labels[:used]
    if not all(labels) or len(set(labels)) < len(labels):
        return histogram
    axes = list(histogram.axes)
    axes[number] = Axis(
        len(labels),
        labels=labels,
        title=axis.title,
        stored_edges=axis.edges[: used + 1],
    )
    trimmed = histogram.with_arrays(lambda array: np.delete(array, spare, number))
    return replace(trimmed, axes=tuple(axes))
