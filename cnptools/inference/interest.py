"""Which parameters a fit is for, judging by their form."""

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Mask
from cnptools.model.problem import Problem

# An array of up to so many elements is never one of many in every bin.
_FEW = 4


def free_by_bin(problem: Problem) -> Mask:
    """The variables without a pull that are one of many in every bin."""
    layout, found = problem.layout, np.zeros_like(problem.layout.pulled)
    for name, place in layout.places.items():
        is_many = problem.placements[name].own.shape[1] > _FEW
        if is_many and not layout.pulled[place].all():
            found[place] = _is_by_bin(layout.parameters[name].value, problem)
    return (found & ~layout.pulled)[problem.trace.free]


def of_interest(problem: Problem) -> Mask:
    """The other variables without a pull."""
    return ~problem.layout.pulled[problem.trace.free] & ~free_by_bin(problem)


def _is_by_bin(value: xr.DataArray, problem: Problem) -> bool:
    """Whether an array runs along all of some data's dimensions, or a continuous one."""
    binnings = [each.bins for each in problem.comparisons if each.bins.size > _FEW]
    labels = value.coords.variables
    return (
        any(set(bins.dims) <= set(value.dims) for bins in binnings)
        or any(dim in labels and labels[dim].dtype.kind == "f" for dim in value.dims)
        or 2 * value.size >= sum(each.bins.size for each in problem.comparisons)
    )
