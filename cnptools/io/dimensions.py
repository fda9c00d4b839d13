"""Decide which axes of the objects read are one dimension, and what it is called."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from cnptools.errors import InvalidValueError
from cnptools.io.patterns import natural_order
from cnptools.phrases import listing
from cnptools.spectra.axes import (
    bin_centres,
    bound_names,
    bound_tolerances,
    label_name,
    paired_name,
    same_bins,
    within,
)
from cnptools.spectra.grids import FLOW_LABELS, Axis, label_array

_OWN_NAMES = (
    "If they are different quantities, read them separately, or name them apart. For "
    "read_root that is axes={'a': 'energy', 'b': 'time'}."
)


class Use(NamedTuple):
    """An axis, and how messages name the object that has it."""

    axis: Axis
    source: str


class Dimensions:
    """The dimensions of a dataset that is being put together."""

    def __init__(self, variable_names: Collection[str]) -> None:
        self._reserved = variable_names
        self._uses: dict[str, list[Use]] = {}
        self._found: dict[str, set[str]] = {}

    def add_labels(self, dim: str, labels: Collection[str]) -> None:
        """Note the labels that were found for a placeholder."""
        self._found.setdefault(dim, set()).update(labels)

    def add(self, dim: str, uses: Sequence[Use]) -> None:
        self._uses.setdefault(dim, []).extend(uses)

    def choose_name(self, stem: str, axis: Axis, siblings: Collection[str]) -> str:
        """The first of x, x1, x2, ... that is free or has the same bins."""
        return next(
            name
            for name in numbered(stem)
            if name not in siblings and self._suits(name, axis)
        )

    def _suits(self, name: str, axis: Axis) -> bool:
        if name in self._uses:
            other = self._uses[name][0].axis
            if axis.is_labelled and other.is_labelled:
                return _same_labels(axis, other)
            return axis.matches(other)
        coords = (name, *bound_names(name), label_name(name))
        return name not in self._found and not any(c in self._reserved for c in coords)

    def resolve(self, *, mask: bool) -> dict[str, Axis]:
        """One axis for each dimension, which all its objects fit."""
        axes = {
            dim: _common_axis(dim, self._uses.get(dim, []), self._found.get(dim), mask)
            for dim in {**self._found, **self._uses}
        }
        for dim in axes:
            if (pair := paired_name(dim)) not in axes:
                continue
            if self._follows_edges(dim, axes[dim], axes[pair]):
                axes[dim] = replace(axes[pair], title=axes[dim].title, own_coords=None)
            if _is_second_side(axes[pair], axes[dim]) or self._follows_edges(
                pair, axes[pair], axes[dim]
            ):
                axes[pair] = replace(axes[dim], own_coords=None)
        return axes

    def _follows_edges(self, dim: str, own: Axis, other: Axis) -> bool:
        """Whether one side of a matrix has only the labels that the other has beside edges."""
        if not own.is_labelled or dim in self._found:
            return False
        placed = (
            _on_edges_of(other, u.axis) for u in self._uses[dim] if not u.axis.is_bare
        )
        return all(axis is not None and axis.matches(other) for axis in placed)


def numbered(stem: str) -> Iterator[str]:
    """The names to try for a dimension: x, x1, x2, ..."""
    yield stem
    # Without an underscore, because x_2 would be the second side of a matrix over x.
    yield from (f"{stem}{number}" for number in count(1))


def _is_second_side(second: Axis, first: Axis) -> bool:
    if second.own_coords is not None:
        return False
    return second.size == first.size if second.is_bare else second.matches(first)


def _common_axis(
    dim: str, uses: Sequence[Use], found: set[str] | None, mask: bool
) -> Axis:
    described = [use for use in uses if not use.axis.is_bare]
    if found is not None:
        labels = tuple(sorted(found, key=natural_order))
        described.append(Use(Axis(len(labels), labels=labels), f"{{{dim}}}"))
    first = (described or uses)[0]
    if all(use.axis.is_labelled for use in described) and described:
        common = Use(_all_labels(dim, described), first.source)
        if not mask:
            # A label that a placeholder lacks is reported later, by its key.
            complete = described if found is None else described[:-1]
            _check_complete(dim, complete, common.axis)
    else:
        common = next((use for use in described if not use.axis.is_labelled), first)
        described = [u for u in described if not _lies_at_centres(u.axis, common.axis)]
        common = Use(_binned_axis(dim, common, described), common.source)
        described = []  # Their bins are in the order of the edges.
    for use in uses:
        if use.axis.is_bare:
            _check_positions(dim, use, common, described)
    return common.axis


def union_axis(dim: str, uses: Sequence[Use]) -> Axis:
    """The axis of a sum of objects. It has all their labels, or their common edges."""
    first, *others = uses
    if all(use.axis.is_labelled for use in uses):
        return _all_labels(dim, uses)
    for use in others:
        if not use.axis.matches(first.axis):
            remedy = "Rebin them to common edges, then add."
            if use.axis.labels != first.axis.labels:
                remedy = (
                    "Give them the same labels, or read them as separate variables."
                )
            raise _mismatch(dim, first, use, remedy)
    return first.axis


def _binned_axis(dim: str, first: Use, uses: Sequence[Use]) -> Axis:
    """The edges that all have, and beside them the labels that some have."""
    common = first
    for use in uses:
        if use.axis.matches(common.axis):
            continue
        own = _on_edges_of(first.axis, use.axis)
        if own is None:
            raise _mismatch(dim, _unlabelled(first), _unlabelled(use))
        if own.labels is None:
            continue
        pairs = list(zip(common.axis.labels or own.labels, own.labels, strict=True))
        if any(one and other and one != other for one, other in pairs):
            raise _mismatch(dim, common, use)
        labels = tuple(one or other for one, other in pairs)
        common = Use(replace(first.axis, labels=labels), use.source)
    return common.axis


def _on_edges_of(binned: Axis, axis: Axis) -> Axis | None:
    """An axis with its labels beside the edges of another, if those are its edges too."""
    if binned.bounds is None or not binned.size:
        return None
    if axis.stored_edges is not None:
        # A labelled axis has flow bins only where they hold something.
        under, over = np.isinf(binned.edges[[0, -1]]).tolist()
        labels = tuple(label for label in axis.labels or () if label not in FLOW_LABELS)
        if axis.size > len(labels) + under + over:
            return None
        axis = Axis.from_edges(axis.stored_edges, labels=labels).with_flow(under, over)
    is_same = axis.bounds is not None and same_bins(axis.bounds, binned.bounds)
    return axis if is_same else None


def _unlabelled(use: Use) -> Use:
    """For a message about edges."""
    axis = use.axis
    if axis.stored_edges is not None:
        return Use(
            Axis.from_edges(axis.stored_edges), f"{use.source}, behind its labels,"
        )
    return Use(replace(axis, labels=None), use.source) if axis.bounds else use


def _lies_at_centres(points: Axis, binned: Axis) -> bool:
    """Whether an axis has numbers for labels, which are the centres of another's bins."""
    if binned.bounds is None or not points.is_labelled or points.size != binned.size:
        return False
    labels = label_array(points.labels or ())
    tolerance = bound_tolerances(*binned.bounds).max(axis=0)
    return labels.dtype.kind == "f" and bool(
        within(labels, bin_centres(*binned.bounds), tolerance).all()
    )


def _same_labels(one: Axis, other: Axis) -> bool:
    """Whether two labelled axes can meet. Labels that repeat must be in one order."""
    if one.labels == other.labels:
        return True
    if abs(one.size - other.size) > len(FLOW_LABELS):
        return False
    unique = all(len(set(axis.labels or ())) == axis.size for axis in (one, other))
    return unique and _real_labels(one) == _real_labels(other)


def _real_labels(axis: Axis) -> set[Any]:
    return set(axis.labels or ()).difference(FLOW_LABELS)


def _all_labels(dim: str, uses: Sequence[Use]) -> Axis:
    first = uses[0]
    if all(use.axis.labels == first.axis.labels for use in uses):
        return first.axis
    labels: dict[Any, None] = {}
    for use in uses:
        own = use.axis.labels or ()
        kinds = {isinstance(label, str) for label in (*own, *(first.axis.labels or ()))}
        if len(kinds) > 1 or len(set(own)) < len(own):
            raise _mismatch(dim, first, use)
        labels.update(dict.fromkeys(own))
    if tuple(labels) == first.axis.labels:
        return first.axis
    return Axis(
        len(labels), labels=tuple(labels), name=first.axis.name, title=first.axis.title
    )


def _check_complete(dim: str, uses: Sequence[Use], common: Axis) -> None:
    wanted = _real_labels(common)
    for use in uses:
        if absent := wanted - _real_labels(use.axis):
            shown = listing(sorted(absent, key=str), repr)
            raise InvalidValueError(
                f"{use.source} lacks the labels [{shown}] of {dim!r}, "
                'which other objects have. Pass missing="mask" to fill them with NaN.'
            )


def _check_positions(dim: str, bare: Use, common: Use, others: Sequence[Use]) -> None:
    """A matrix has only positions, so its bins must be beyond doubt."""
    if bare.axis.size != common.axis.size:
        remedy = "Read the matrix by itself, then label and select its rows."
        raise _mismatch(dim, common, bare, remedy)
    for use in others:
        if use.axis.labels != common.axis.labels:
            raise InvalidValueError(
                f"Cannot tell the order of {dim!r} in {bare.source}, which has no "
                f"labels: {common.source} and {use.source} order theirs differently. "
                "Read it along with only one of them."
            )


def _mismatch(
    dim: str, first: Use, second: Use, remedy: str = _OWN_NAMES
) -> InvalidValueError:
    return InvalidValueError(
        f"The bins of {dim!r} differ: {first.source} has "
        f"{_summary(first.axis, second.axis)}, and {second.source} has "
        f"{_summary(second.axis, first.axis)}. {remedy}"
    )


def _summary(axis: Axis, other: Axis) -> str:
    if axis.labels is not None:
        return f"the labels [{listing(axis.labels, repr)}]"
    if axis.bounds is None or not axis.size:
        return f"{axis.size} bins"
    low, high = axis.bounds
    text = f"{axis.size} bins from {low.min():.15g} to {high.max():.15g}"
    if axis.size > 1 and (low[1:] < low[:-1]).all():
        text += ", descending"
    if other.bounds is None or other.size != axis.size:
        return text
    with np.errstate(invalid="ignore"):
        shifts = np.nan_to_num(np.abs(np.subtract(axis.bounds, other.bounds)))
    worst = shifts.max(axis=0).argmax()
    return f"{text} (bin {worst + 1} is {low[worst]:.15g} to {high[worst]:.15g})"
