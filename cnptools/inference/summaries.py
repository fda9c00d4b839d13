"""Tables for the results that are plain Datasets: scans and fitted toys."""

from collections import Counter

import numpy as np
import xarray as xr
from scipy.special import chdtri

from cnptools.errors import InvalidTypeError
from cnptools.inference.display import rounded
from cnptools.inference.grid import grid_dims
from cnptools.inference.profiles.scans import is_scan
from cnptools.inference.reports import LEVELS, percent
from cnptools.inference.toys.results import estimates_of, is_toys
from cnptools.inference.toys.samples import TOY
from cnptools.spectra.labels import element_name
from cnptools.tables import Displayed, Row, Summary

_MOST_ROWS, _MOST_POINTS, _MOST_REASONS = 20, 60, 3


class _Table(Displayed):
    def __init__(self, summary: Summary) -> None:
        self._shown = summary

    def _summary(self) -> Summary:
        return self._shown


def summarise(result: xr.Dataset) -> Displayed:
    """A table of what `scan` or `fit_toys` returned, to print or to show in a notebook.

    All other results print as tables by themselves.
    """
    if not (is_scan(result) or is_toys(result)):
        raise InvalidTypeError(
            f"summarise takes the Dataset of scan or fit_toys, not this "
            f"{type(result).__name__}. Other results print as they are."
        )
    return _Table(_of_scan(result) if is_scan(result) else _of_toys(result))


def _of_scan(scan: xr.Dataset) -> Summary:
    delta, dims = scan["delta_chi2"], grid_dims(scan)
    best = ", ".join(f"{dim} = {scan[dim].attrs['best_fit']:.6g}" for dim in dims)
    lines = [
        f"Scan at {delta.size:,} points, of which {int(delta.isnull().sum()):,} failed",
        f"Best fit: {best}, with chi2 = {scan.attrs['minimum']:.6g}",
        *scan.attrs["notes"].splitlines(),
    ]
    levels: list[Row] = [("CL (Wilks)", "delta chi2", "points accepted")]
    for cl in LEVELS[:3]:
        rise = chdtri(len(dims), 1 - cl)
        share = f"{int((delta <= rise).sum()):,} of {delta.size:,}"
        levels.append((percent(cl), f"{rise:.3f}", share))
    if delta.ndim != 1 or delta.size > _MOST_POINTS:
        return Summary(lines, [levels])
    points = zip(delta[delta.dims[0]].values, delta.values, strict=True)
    rows = [(f"{x:.6g}", "failed" if np.isnan(y) else f"{y:.4f}") for x, y in points]
    return Summary(lines, [[(str(delta.dims[0]), "delta chi2"), *rows], levels])


def _of_toys(toys: xr.Dataset) -> Summary:
    status = toys["status"]
    failed = status.values != 0
    noun = "toys" if status.ndim == 1 else f"fits of {toys.sizes[TOY]:,} toys"
    lines = [f"{status.size:,} {noun}, of which {failed.sum():,} failed"]
    lines += ["What a fit did not find is left out below."] * bool(failed.any())
    reasons = Counter(
        toys["reason"].values[failed].tolist() if "reason" in toys else ()
    )
    lines += [f"{n:,} times: {text}" for text, n in reasons.most_common(_MOST_REASONS)]
    rows: list[Row] = [("", "mean", "its error", "spread")]
    for name in estimates_of(toys):
        values = toys[name].transpose(..., TOY)
        labels, flat = values.count(TOY), values.values.reshape(-1, values.shape[-1])
        for place, own in enumerate(flat[:_MOST_ROWS]):
            label = element_name(name, labels, place, brief=True)
            rows.append((label, *_moments(own[np.isfinite(own)])))
        if len(flat) > _MOST_ROWS:
            rows.append((f"and {len(flat) - _MOST_ROWS:,} more", "", "", ""))
    return Summary(lines, [rows])


def _moments(values: np.ndarray) -> Row:
    if values.size < 2:
        return (f"{values[0]:.6g}" if values.size else "", "", "")
    spread = values.std(ddof=1)
    return (*rounded(values.mean(), spread / values.size**0.5, 2), f"{spread:.4g}")
