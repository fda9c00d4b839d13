"""The Dataset of fitted toys, and the warning about those that failed."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnptools.errors import FitWarning, InvalidValueError, warn
from cnptools.inference.outcome import MEANINGS, in_words
from cnptools.inference.toys.samples import TOY, true_name
from cnptools.model.problem import Problem
from cnptools.phrases import listing
from cnptools.running.job import Rows
from cnptools.spectra.labels import element_name, gathered

STATISTIC, JUDGED = "statistic", "judged_chi2"


def error_name(parameter: str) -> str:
    return f"{parameter}_error"


def is_toys(content: Any) -> bool:
    return (
        isinstance(content, xr.Dataset) and TOY in content.dims and "status" in content
    )


def estimates_of(toys: xr.Dataset) -> list[str]:
    """The variables of fitted toys that are numbers to histogram."""
    return [
        str(name)
        for name, each in toys.items()
        if TOY in each.dims and each.dtype.kind == "f"
    ]


def require_free_names(
    labelled: Mapping[str, xr.DataArray], added: Sequence[str]
) -> None:
    """Refuse now what could not be put in one Dataset at the end."""
    taken = {*labelled, *(n for a in labelled.values() for n in (*a.dims, *a.coords))}
    if clashes := [name for name in added if name in taken]:
        raise InvalidValueError(
            f"The result uses {listing(clashes, repr)} for a part of its own, but the analysis "
            "has a parameter, variable or dimension of that name. Rename it."
        )


def added_names(keep: Sequence[str], errors: bool, statistics: bool) -> list[str]:
    names = [TOY, "chi2", "status", "reason", *[STATISTIC] * statistics]
    return names + [error_name(n) for n in keep if errors] + [*map(true_name, keep)]


def numbered(count: int) -> xr.DataArray:
    """The labels of toys that were drawn, which take no memory."""
    return xr.DataArray(np.broadcast_to(0.0, count), {TOY: pd.RangeIndex(count)}, TOY)


def along(values: Any, *labels: xr.DataArray) -> xr.DataArray:
    """An array with the dimensions and labels of some others, one after another."""
    dims = [dim for each in labels for dim in each.dims]
    shape = [size for each in labels for size in each.shape]
    # The fast path keeps pandas from looking at each of millions of reasons.
    array = xr.DataArray(xr.Variable(dims, values.reshape(shape), fastpath=True))
    for each in labels:
        array = array.assign_coords(each.coords)
    return array


def fitted_toys(
    rows: Rows,
    problem: Problem,
    keep: Sequence[str],
    leading: Sequence[xr.DataArray],
    truths: Mapping[str, xr.DataArray],
) -> xr.Dataset:
    """`leading` has the labels of the toys, and of the statistics if there are several."""
    arrays, first = {}, 0
    for name in keep:
        placement = problem.placements[name]
        own = slice(first, first := first + placement.own.shape[1])
        for key, source in ((name, "values"), (error_name(name), "errors")):
            if source in rows.arrays:
                arrays[key] = along(
                    rows.arrays[source][..., own], *leading, placement.labels
                )
    for name, labels in truths.items():
        arrays[name] = along(rows.arrays[name], leading[0], labels)
    status = rows.arrays["status"]
    reasons = np.full((len(status), np.prod(status.shape[1:])), "", dtype=object)
    parsed = {note: json.loads(note) for note in set(rows.notes.values())}
    for toy, note in rows.notes.items():
        for place, reason in parsed[note].items():
            reasons[toy, int(place)] = reason
    by_fit = {n: rows.arrays[n] for n in ("chi2", JUDGED, "status") if n in rows.arrays}
    for name, values in (by_fit | {"reason": reasons}).items():
        arrays[name] = along(values, *leading, problem.slices.labels)
    toys = gathered(arrays)
    toys["status"].attrs["meanings"] = MEANINGS
    _warn_of_failures(toys["status"], reasons.ravel())
    return toys


def _warn_of_failures(status: xr.DataArray, reasons: Any) -> None:
    flat = status.values.ravel()
    failed = np.flatnonzero(flat)
    if failed.size:
        codes, counts = np.unique(flat[failed], return_counts=True)
        kinds = [f"{n:,} {in_words(c)}" for c, n in zip(codes, counts, strict=True)]
        noun = "toys" if status.ndim == 1 else "fits of toys"
        warn(
            f"{failed.size:,} of {flat.size:,} {noun} failed ({', '.join(kinds)}). They have "
            "a `status` other than 0, a `reason`, and NaN for what was not found. The first "
            f"is {element_name('', status, failed[0])}: {reasons[failed[0]]}",
            FitWarning,
        )
