"""Which parameters a fit is for, judging by their form."""

import numpy as np
import xarray as xr

from cnptools.engine.arrays import Mask
from cnptools.model.problem import Problem

# An array of up to so many elements is never one of many in every bin.
_FEW = 4


def free_by_bin(problem: Problem) -> Mask:
    """The variables without a pull that are one of many in every bin."""
    return by_bin(problem, ~problem.layout.pulled)


def by_bin(problem: Problem, elements: Mask) -> Mask:
    """Those variables of some `elements` that are one of many in every bin."""
    layout, found = problem.layout, np.zeros_like(elements)
    for name, place in layout.places.items():
        if problem.placements[name].own.shape[1] > _FEW and elements[place].any():
            found[place] = _is_by_bin(layout.parameters[name].value, problem)
    return (found & elements)[problem.trace.free]


def of_interest(problem: Problem) -> Mask:
    """The other variables without a pull.

    If there are none, the fit is for those of the many that each rest on several bins, such
    as a normalisation for each energy that all runs share.
    """
    layout, free = problem.layout, problem.trace.free
    found: Mask = ~layout.pulled[free] & ~free_by_bin(problem)
    if found.any():
        return found
    bins, shared = sum(c.bins.size for c in problem.comparisons), np.zeros_like(free)
    for place in layout.places.values():
        shared[place] = _FEW * (place.stop - place.start) < bins
    return np.asarray((shared & ~layout.pulled)[free])


def _is_by_bin(value: xr.DataArray, problem: Problem) -> bool:
    """Whether an array runs along all dimensions of some data, or finely along an axis."""
    binnings = [each.bins for each in problem.comparisons if each.bins.size > _FEW]
    labels, bins = value.coords.variables, sum(c.bins.size for c in problem.comparisons)
    is_continuous = any(d in labels and labels[d].dtype.kind == "f" for d in value.dims)
    return (
        any(set(each.dims) <= set(value.dims) for each in binnings)
        or (is_continuous and value.size**2 >= bins)
        or 2 * value.size >= bins
    )
