"""Plain arrays with axes: what lies between a histogram and a labelled array.

They cost no xarray call, so that thousands of histograms are stacked quickly.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cnptools.errors import InvalidValueError
from cnptools.spectra.axes import Floats, bound_coords, label_name, same_bins

FLOW_LEFT_OUT = "flow_left_out"
REBIN_LEFT_OUT = "rebin_left_out"
# The attribute that marks values which are not sums, and what it may say.
KIND = "kind"
MEAN, EFFICIENCY = "mean", "efficiency"
# Ends the name of the variable with the summed weights behind some means.
ENTRIES = "entries"
# A labelled axis has no edges to make infinite, so its flow bins get these labels.
FLOW_LABELS = ("(underflow)", "(overflow)")
# In characters for each label, where there are more than a few.
_MOST_PADDING, _FEW_LABELS = 200, 1000


@dataclass(frozen=True, eq=False)
class Axis:
    """Bins with edges, labels, or neither. Labels beside edges are only a remark."""

    size: int
    bounds: tuple[Floats, Floats] | None = None
    labels: tuple[Any, ...] | None = None
    name: str = ""
    title: str = ""
    has_flow: tuple[bool, bool] = (True, True)
    # The coordinates of the labelled array that the axis came from, if it did.
    own_coords: Mapping[Hashable, xr.Variable] | None = None
    # The edges that ROOT has behind the labels, by which the axis can meet a binned one.
    stored_edges: Floats | None = None

    @classmethod
    def from_edges(cls, edges: Floats, **details: Any) -> "Axis":
        return cls(len(edges) - 1, (edges[:-1], edges[1:]), **details)

    @property
    def edges(self) -> Floats:
        """The edges of adjoining bins. Those of an axis that has none count from 0."""
        if self.bounds is None:
            return np.arange(self.size + 1.0)
        return np.append(self.bounds[0], self.bounds[1][-1])

    @property
    def is_labelled(self) -> bool:
        return self.bounds is None and self.labels is not None

    @property
    def is_bare(self) -> bool:
        return self.bounds is None and self.labels is None

    def matches(self, other: "Axis") -> bool:
        """Whether the bins are the same and in the same order, up to rounding."""
        if self.size != other.size or self.labels != other.labels:
            return False
        if self.bounds is None or other.bounds is None:
            return self.bounds is other.bounds
        if self._bytes == other._bytes:
            return True
        # Most different binnings are told apart here, at a hundredth of the cost.
        if other._last_bin[0] > self._last_bin[1]:
            return False
        if self._last_bin[0] > other._last_bin[1]:
            return False
        return same_bins(self.bounds, other.bounds)

    @cached_property
    def _bytes(self) -> bytes:
        return b"".join(side.tobytes() for side in self.bounds or ())

    @cached_property
    def _last_bin(self) -> list[float]:
        return [float(side[-1]) for side in self.bounds or ()]

    def describe_bin(self, place: int) -> str:
        if self.bounds is not None:
            return f"{self.bounds[0][place]:.12g} to {self.bounds[1][place]:.12g}"
        return str(place) if self.labels is None else repr(self.labels[place])

    def coords(self, dim: str) -> dict[Hashable, xr.Variable]:
        """The coordinates of a dimension along this axis."""
        if self.own_coords is not None and dim == self.name:
            return dict(self.own_coords)
        coords: dict[Hashable, xr.Variable] = {}
        if self.bounds is not None:
            for name, (_, values) in bound_coords(dim, *self.bounds).items():
                coords[name] = xr.Variable(dim, values)
        if self.labels is not None:
            name = dim if self.is_labelled else label_name(dim)
            coords[name] = xr.Variable(dim, label_array(self.labels))
        if dim in coords and self.title not in ("", dim):
            coords[dim].attrs["long_name"] = self.title
        return coords

    def with_flow(self, under: bool, over: bool) -> "Axis":
        """This axis with a bin added below, above, or both."""
        if not (under or over):
            return self
        size = self.size + under + over
        labels = self.labels
        if labels is not None:
            first, last = FLOW_LABELS
            labels = (first,) * under + tuple(map(str, labels)) + (last,) * over
        if self.bounds is None:
            return replace(self, size=size, labels=labels)
        edges = np.concatenate([[-np.inf] * under, self.edges, [np.inf] * over])
        return replace(self, size=size, bounds=(edges[:-1], edges[1:]), labels=labels)


@dataclass(frozen=True, eq=False)
class _Contents:
    axes: tuple[Axis, ...]
    values: Floats
    variances: Floats | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    # More arrays of the same shape. Those of `h` become the variables `h_<suffix>`.
    companions: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def sumw2(self) -> Floats:
        """The variances, by ROOT's rule for a histogram that has stored none."""
        return np.abs(self.values) if self.variances is None else self.variances

    def array(self, suffix: str) -> Floats:
        """A companion, or the variances."""
        found = self.companions.get(suffix)
        return self.sumw2 if found is None else found

    def with_arrays(self, change: Callable[[Floats], Floats]) -> Self:
        """The same, with one change made to each of its arrays."""
        return type(self)(
            self.axes,
            np.asarray(change(self.values)),
            None if self.variances is None else np.asarray(change(self.variances)),
            self.attrs,
            {name: change(array) for name, array in self.companions.items()},
        )


class Grid(_Contents):
    """Contents with one element for each bin of the axes."""


class Histogram(_Contents):
    """Contents laid out as in ROOT: every axis has a flow bin at each end."""

    def to_grid(self, *, flow: bool) -> Grid:
        """Make the flow into ordinary bins, or leave it out and record its content."""
        sides = [
            self._flow_sides(number) if flow else (False, False)
            for number in range(len(self.axes))
        ]
        kept = present_bins(sides)
        outside = self.values.copy()
        outside[kept] = 0.0
        attrs = dict(self.attrs)
        if outside.any():
            with np.errstate(invalid="ignore"):
                attrs[FLOW_LEFT_OUT] = float(outside.sum())
        return Grid(
            tuple(a.with_flow(*s) for a, s in zip(self.axes, sides, strict=True)),
            self.values[kept],
            None if self.variances is None else self.variances[kept],
            attrs,
            {name: array[kept] for name, array in self.companions.items()},
        )

    def is_empty_at(self, number: int, bins: int | slice) -> bool:
        """Whether some bins of one axis hold nothing, counting the underflow as 0."""
        where = (slice(None),) * number + (bins,)
        arrays = (self.values, self.variances, *self.companions.values())
        return not any(array[where].any() for array in arrays if array is not None)

    def _flow_sides(self, number: int) -> tuple[bool, bool]:
        axis = self.axes[number]
        if axis.is_bare:
            return False, False
        if axis.is_labelled:
            return not self.is_empty_at(number, 0), not self.is_empty_at(number, -1)
        under, over = np.isfinite(axis.edges[[0, -1]]) & axis.has_flow
        return bool(under), bool(over)


def label_array(labels: Collection[Any]) -> NDArray[Any]:
    """NumPy pads all strings to the longest. Where that is wasteful, they stay objects."""
    lengths = [len(label) for label in labels if isinstance(label, str)]
    padding = max(lengths, default=0) * len(lengths) - sum(lengths)
    is_wasteful = padding > _MOST_PADDING * (len(lengths) + _FEW_LABELS)
    return np.array(list(labels), dtype=object if is_wasteful else None)


def present_bins(flows: Iterable[tuple[bool, bool]]) -> tuple[slice, ...]:
    """The part of a `Histogram`'s arrays for which axes with such flow have bins."""
    return tuple(slice(1 - under, None if over else -1) for under, over in flows)


def is_ratio(attrs: Mapping[Any, Any]) -> bool:
    """Whether attributes mark values that can be neither added nor taken as counts."""
    kind = attrs.get(KIND)
    return isinstance(kind, str) and kind in (MEAN, EFFICIENCY)


def default_name(number: int) -> str:
    """What an axis is called that has no name."""
    return "xyz"[number] if number < 3 else f"axis{number}"


def check_variances(variances: Floats | None, owner: str) -> None:
    """Refuse negative variances. NaN passes: it says that no error is known."""
    if variances is not None and (variances < 0).any():
        index = tuple(np.argwhere(variances < 0)[0].tolist())
        raise InvalidValueError(
            f"{owner} has the negative variance {variances[index]} in bin "
            f"{list(index)}. Correct it, or set it to NaN if it is not known."
        )
