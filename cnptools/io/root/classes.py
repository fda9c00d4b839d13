"""Which of ROOT's classes are read, and how."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import xarray as xr

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.io.root import many_axes, matrices, points, ratios
from cnptools.io.root.failures import reporting_cause
from cnptools.io.root.file import CONTAINERS, TREES, RootFile
from cnptools.io.root.histograms import (
    HISTOGRAM_RANKS,
    axis_models,
    histogram_of,
    index_by_labels,
    kept_axes,
    with_known_variances,
)
from cnptools.io.root.masks import NO_MASKS, StoredMasks
from cnptools.phrases import listing
from cnptools.spectra.grids import Grid, Histogram

NTUPLES = ("ROOT::RNTuple",)

_FLOAT_SYMMETRIC = "TMatrixTSym<float>"
_EFFICIENCY = "TEfficiency"
_RANKS = HISTOGRAM_RANKS | ratios.PROFILE_RANKS
_MANY_AXES = ("THnT", "THnSparseT")
_BINNED = {*_RANKS, *_MANY_AXES, _EFFICIENCY}
_MATRICES = ("TMatrixT", "TMatrixTSym", "TMatrixTSparse")
_UNBINNED = {
    *(*_MATRICES, "TVectorT", "TParameter"),
    *(*points.GRAPHS, *points.SURFACES, "TH2Poly"),
}
_REMEDIES = {
    **dict.fromkeys(
        (*TREES, *NTUPLES), "It holds events: use read_events or read_tree."
    ),
    **dict.fromkeys(("TObjString", "TNamed"), "It holds text: open it with uproot."),
    "TCanvas": "In ROOT, take what it shows with GetPrimitive, and write that by itself.",
}


class Reading(NamedTuple):
    """An object, in the form in which those of several files are added."""

    sums: Grid
    classname: str
    is_additive: bool = True
    divide: Callable[[Grid], Grid] | None = None
    # A stored variable's coordinates, other than the labels and edges of its axes.
    coords: Mapping[str, xr.Variable] | None = None

    @property
    def grid(self) -> Grid:
        return self.sums if self.divide is None else self.divide(self.sums)


def is_readable(classname: str) -> bool:
    template = _template(classname)
    return template in _BINNED or template in _UNBINNED


def refusal(file: RootFile, key: str) -> InvalidTypeError:
    """The error for an object of a class that is not read."""
    classname = file.classname(key)
    remedy = _REMEDIES.get(
        classname, "Convert it to a histogram, or open it with uproot."
    )
    if classname in CONTAINERS:
        members = [other for other in file.classes if other.startswith(f"{key}/")]
        remedy = (
            f"Give the key of a member, or a pattern such as {key + '/{member}'!r}. "
            f"Its members are {listing(members, repr)}."
        )
    return file.unopened.get(key) or InvalidTypeError(
        f"{file.describe(key)} is a {classname}, which read_root does not read. {remedy}"
    )


def read_object(
    file: RootFile, key: str, *, flow: bool, summed: Collection[int] = ()
) -> Reading:
    """Read a key. `summed` numbers the axes to sum over, with their flow."""
    classname, source = file.classname(key), file.describe(key)
    if not is_readable(classname):
        raise refusal(file, key)
    with reporting_cause(source):
        if classname == _FLOAT_SYMMETRIC and not summed:
            grid = matrices.symmetric_float_matrix(file.load_bytes(key), source)
            return Reading(grid, classname, is_additive=False)
        model, masks = file.load(key), file.masks(key)
        return decode(model, source, flow=flow, summed=summed, masks=masks)


def decode(
    model: Any,
    source: str,
    *,
    flow: bool,
    summed: Collection[int] = (),
    masks: StoredMasks = NO_MASKS,
) -> Reading:
    """Read uproot's model of an object of a readable class."""
    classname = model.classname
    if _template(classname) in _BINNED:
        sums = _binned(model, summed, source, masks).to_grid(flow=flow)
        return Reading(sums, classname, divide=ratios.division_of(model))
    if summed:
        raise InvalidValueError(
            f"{source} is a {classname}, and only a histogram is summed over an axis. "
            "Give `axes` a name in place of None."
        )
    return _unbinned(model, classname, source)


def _binned(
    model: Any, summed: Collection[int], source: str, masks: StoredMasks
) -> Histogram:
    classname = model.classname
    if _template(classname) in _MANY_AXES:
        models = list(model.member("fAxes"))
    else:
        holder = model.member("fTotalHistogram") if classname == _EFFICIENCY else model
        models = axis_models(holder, _RANKS[holder.classname])
    kept = kept_axes(len(models), summed, source)
    if _template(classname) == "THnSparseT":
        histogram = many_axes.sparse_histogram(model, kept, source)
    else:
        histogram = _all_axes(model, len(models), source, masks)
        if summed:
            histogram = replace(
                histogram.with_arrays(lambda array: array.sum(tuple(summed))),
                axes=tuple(histogram.axes[number] for number in kept),
            )
    return index_by_labels(histogram, [models[number] for number in kept])


def _all_axes(model: Any, rank: int, source: str, masks: StoredMasks) -> Histogram:
    classname = model.classname
    if classname in HISTOGRAM_RANKS:
        return with_known_variances(histogram_of(model, rank, source, masks), source)
    if classname in ratios.PROFILE_RANKS:
        return ratios.profile_sums(model, rank, source)
    if classname == _EFFICIENCY:
        return ratios.efficiency_sums(model, rank, source)
    return many_axes.dense_histogram(model, source)


def _unbinned(model: Any, classname: str, source: str) -> Reading:
    template = _template(classname)
    if template == "TParameter":
        grid = matrices.parameter(model, source)
        return Reading(grid, classname, matrices.merges_by_adding(model))
    if template in _MATRICES:
        grid = matrices.matrix(model, source)
    elif template == "TVectorT":
        grid = matrices.vector(model, source)
    elif classname == "TH2Poly":
        grid = points.polygons(model, source)
    elif classname in points.GRAPHS:
        grid = points.graph(model)
    else:
        grid = points.surface(model)
    return Reading(grid, classname, is_additive=False)


def _template(classname: str) -> str:
    return classname.partition("<")[0]
