"""What a file holds of a scan or a report, with maps and contours for plain ROOT."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from cnptools.disk.paths import PathLike
from cnptools.inference.effects.systematics import Systematics
from cnptools.inference.grid import GRID, grid_dims
from cnptools.inference.profiles.intervals import Interval
from cnptools.inference.profiles.scans import contours
from cnptools.inference.reports import LEVELS, Report, level_key
from cnptools.inference.trials.belts import FeldmanCousins
from cnptools.inference.trials.comparison import StatisticComparison
from cnptools.inference.trials.exclusion import Limits
from cnptools.inference.trials.goodness import GoodnessOfFit
from cnptools.inference.trials.hypotheses import HypothesisTest
from cnptools.io.root.stored import read_dataset
from cnptools.io.root.writing import Graph, WithSlices
from cnptools.spectra.axes import bound_names, edges_around, is_logarithmic

REPORTS: dict[str, type[Report]] = {
    each._format: each
    for each in (
        *(Interval, FeldmanCousins, HypothesisTest, Limits),
        *(GoodnessOfFit, StatisticComparison, Systematics),
    )
}
_VALUES = "values"
# The dimensions whose edges were added for the file alone.
_CELLS = "cells"


def report_objects(report: Report) -> dict[str, Any]:
    """A Dataset is a folder and a number is a histogram. All else is an attribute."""
    objects: dict[str, Any] = {_VALUES: xr.Dataset()}
    for name in (each.name for each in fields(report)):
        value = getattr(report, name)
        if isinstance(value, xr.Dataset):
            objects[name] = (
                _with_cells(value) if GRID in value.attrs else WithSlices(value)
            )
        elif isinstance(value, int | float):
            objects[_VALUES][name] = value
        else:
            objects[_VALUES].attrs[name] = value
    for name, each in report._derived().items():
        objects[name] = _with_cells(each) if GRID in each.attrs else each
    return objects | _graphs(report._lines()) | {"summary": repr(report)}


def read_report(kind: type[Report], path: PathLike, folder: str) -> Report:
    values = read_dataset(path, folder + _VALUES)
    found: dict[str, Any] = {}
    for each in fields(kind):
        if each.type is xr.Dataset:
            found[each.name] = _without_cells(read_dataset(path, folder + each.name))
        elif each.name in values:
            found[each.name] = values[each.name].item()
        else:
            found[each.name] = values.attrs[each.name]
    return kind(**found)


def scan_objects(scan: xr.Dataset) -> tuple[xr.Dataset, dict[str, Any]]:
    # A slice of a larger scan has other thresholds than a scan of two parameters.
    is_map = len(grid_dims(scan)) == scan["delta_chi2"].ndim == 2
    levels = LEVELS if is_map else ()
    return _with_cells(scan), _graphs(
        {level_key(cl): contours(scan, cl) for cl in levels}
    )


def read_scan(path: PathLike, folder: str) -> xr.Dataset:
    return _without_cells(read_dataset(path, folder))


def _graphs(lines: Mapping[str, list[xr.Dataset]]) -> dict[str, Graph]:
    return {
        f"contours/{folder}/line_{number}": Graph(line)
        for folder, own in lines.items()
        for number, line in enumerate(own)
    }


def _with_cells(dataset: xr.Dataset) -> xr.Dataset:
    """Give each point of a grid a bin around it, so that ROOT's axes are the parameters."""
    dims: list[str] = []
    coords: dict[str, Any] = {}
    for dim in grid_dims(dataset):
        taken = set(bound_names(dim)) & {*dataset.variables, *dataset.dims}
        if dim in dataset.indexes and dataset.sizes[dim] > 1 and not taken:
            values = dataset[dim].values
            rising, places = np.sort(values), np.argsort(np.argsort(values))
            edges = edges_around(rising, log=is_logarithmic(rising))
            sides = (dim, edges[places]), (dim, edges[places + 1])
            coords |= dict(zip(bound_names(dim), sides, strict=True))
            dims.append(dim)
    return dataset.assign_coords(coords).assign_attrs({_CELLS: dims})


def _without_cells(dataset: xr.Dataset) -> xr.Dataset:
    dims = dataset.attrs.pop(_CELLS, ())
    return dataset.drop_vars([name for dim in dims for name in bound_names(dim)])
