"""Any histogram in memory, as a Dataset."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import uproot
import xarray as xr

from cnptools.errors import InvalidTypeError
from cnptools.io.root.classes import decode, is_readable
from cnptools.io.root.opening import open_root
from cnptools.spectra.grids import Grid
from cnptools.spectra.hists import dataset_of, follows_uhi, grid_of


def from_hist(
    histogram: Any, name: str = "counts", *, flow: bool = False
) -> xr.Dataset:
    """Convert a histogram to a Dataset, with one dimension for each axis.

    Args:
        histogram: One of hist, boost-histogram, uproot or PyROOT, or any other that
            follows the Unified Histogram Interface.
        name: The variable's name. Stored variances add ``<name>_variance``.
        flow: Keep under- and overflow as bins with an infinite outer edge. Otherwise
            their content is recorded in the variable's ``attrs["flow_left_out"]``.

    Returns:
        The contents in float64. A profile's means come with ``<name>_entries``. Unnamed
        axes are ``x``, ``y`` and ``z``.
    """
    if not is_histogram(histogram):
        raise InvalidTypeError(
            "Expected a hist.Hist, or a histogram of boost-histogram, uproot or PyROOT, "
            f"not {type(histogram).__name__}. ROOT files are read with read_root."
        )
    if not (isinstance(name, str) and name):
        raise InvalidTypeError(f"`name` must be the variable's name, not {name!r}.")
    # What ROOT's classes offer as a histogram is wrong for some labels and variances.
    if _is_pyroot(histogram):
        grid = _through_file(histogram, flow)
    elif isinstance(histogram, uproot.Model):
        grid = decode(histogram, f"The {histogram.classname}", flow=flow).grid
    else:
        grid = grid_of(histogram, flow=flow)
    return dataset_of(grid, name)


def is_histogram(item: Any) -> bool:
    if _is_pyroot(item):
        return is_readable(item.ClassName())
    if isinstance(item, uproot.Model):
        return is_readable(item.classname)
    return follows_uhi(item)


def _is_pyroot(item: Any) -> bool:
    return "ROOT" in sys.modules and hasattr(type(item), "IsA")


def _through_file(histogram: Any, flow: bool) -> Grid:
    """Let ROOT write it. uproot's own conversion fails for most classes."""
    root = sys.modules["ROOT"]
    if hasattr(histogram, "BufferEmpty"):
        histogram.BufferEmpty()  # As ROOT does whenever a bin is read.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "histogram.root")
        with root.TDirectory.TContext(), root.TFile(str(path), "RECREATE") as written:
            written.WriteTObject(histogram, "h")
        with open_root(path) as file:
            source = f"The {histogram.ClassName()} {histogram.GetName()!r}"
            return decode(file.load("h"), source, flow=flow).grid
