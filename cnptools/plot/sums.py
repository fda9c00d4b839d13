"""Sums over detectors or axes, and which uncertainties such a sum can have.

A result holds each bin's variances, but no correlations between bins. So only the variances
of independent data can be added: not those of the fit, nor those of a covariance.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.inference.diagnostics import Diagnostics
from cnptools.phrases import listing
from cnptools.stats.builtin import NONE
from cnptools.stats.channels import dimension_names

Dimensions = str | Sequence[str] | None


def summed_dims(
    sum_over: Dimensions, known: Sequence[Hashable], along: str | None
) -> list[str]:
    dims = dimension_names(sum_over)
    if isinstance(sum_over, Mapping) or not all(isinstance(d, str) for d in dims):
        raise InvalidTypeError(
            f"`sum_over` is a {type(sum_over).__name__}. Give one or a list of the names "
            f"{listing(known, repr)}. To add up only some labels, `select` them."
        )
    for dim in dims:
        if dim not in known:
            raise UnknownNameError(
                f"`sum_over` names {dim!r}, but the dimensions of the data are "
                f"{listing(known)}. Use one of these."
            )
        if dim == along:
            raise InvalidValueError(
                f"{dim!r} is in both `along` and `sum_over`, but a sum leaves no such axis. "
                "Take it out of one."
            )
    return list(dict.fromkeys(map(str, dims)))


@dataclass(frozen=True)
class Sum:
    """Adds up arrays of one variable over `dims`, always in the same bins: those `used`."""

    name: str
    dims: list[str]
    used: xr.DataArray

    def __post_init__(self) -> None:
        for dim in self.dims:
            if dim in self.used.indexes and not self.used.indexes[dim].is_unique:
                raise InvalidValueError(
                    f"A label of {dim!r} would be added twice. Have it once in `select`."
                )

    def of(self, array: xr.DataArray) -> xr.DataArray:
        """A NaN in a bin that is used makes the sum NaN, and not just smaller."""
        terms = array.where(self.used, 0.0)
        total = terms.sum(self.dims, skipna=False).where(self.used.any(self.dims))
        return total.assign_attrs(array.attrs)

    def title(self, whole: xr.DataArray) -> str:
        shares = [(d, self.used.sizes[d], whole.sizes[d]) for d in self.dims]
        names = [d if n == of else f"{d} ({n} of {of})" for d, n, of in shares]
        return f"sum over {' and '.join(names)}"

    def require_independent_data(self, found: Diagnostics) -> None:
        # Without a goodness of fit, which alone names the statistics, assume the worst.
        statistics = found.goodness.attrs.get("statistic", NONE.name).split(", ")
        is_total = self.name in found.data and self.name not in found.systematic
        if is_total and NONE.name in statistics:
            raise InvalidValueError(
                f"The errors of {self.name!r} are a covariance, of which a result keeps only "
                f"the diagonal, so a sum over {listing(self.dims, repr)} has no error bars. "
                "Leave out `sum_over`, and `select` what to draw."
            )
