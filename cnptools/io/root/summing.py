"""Gather the objects of one variable, adding those that several files have."""

from dataclasses import dataclass, replace

import numpy as np

from cnptools.errors import CnpError, InvalidValueError, UnknownNameError
from cnptools.io.assembly import Combination, Piece, by_label, common_attrs
from cnptools.io.dimensions import Use, union_axis
from cnptools.io.patterns import fill
from cnptools.io.root.classes import Reading
from cnptools.io.root.coordinates import RootStack, Term
from cnptools.io.root.histograms import ERROR_OPTION
from cnptools.io.root.opening import Files, Found
from cnptools.spectra.grids import Grid, default_name


@dataclass
class _Sum:
    reading: Reading
    source: str  # Of the first term.
    names: tuple[str, ...]
    locations: set[object]


class Gathering:
    """The objects that fit one key, by the labels of its and the path's placeholders."""

    def __init__(self, key: str, files: Files, in_key: tuple[str, ...] = ()) -> None:
        self.placeholders = tuple(dict.fromkeys([*files.placeholders, *in_key]))
        self.sums: dict[Combination, _Sum] = {}
        self.refused: dict[Combination, CnpError] = {}
        self._terms: dict[tuple[Combination, object], Term] = {}
        self._key = key
        self._files = files

    def add(
        self,
        labels: Combination,
        reading: Reading,
        source: str,
        names: tuple[str, ...],
        file: Found,
    ) -> None:
        total = self.sums.get(labels)
        if total is None:
            self.sums[labels] = _Sum(reading, source, names, {file.location})
        else:
            _check_terms(total, reading, source, names)
            sums = _added(total.reading.sums, reading.sums, (total.source, source))
            total.reading = reading._replace(sums=sums)
            total.locations.add(file.location)
        if reading.coords:
            term = Term(labels, reading.sums.axes, reading.coords, source)
            self._terms[labels, file.location] = term

    def stack(self, *, mask: bool) -> RootStack:
        stack = RootStack(
            f"{self._key!r} in {self._files.description}",
            self.placeholders,
            refused=self.refused,
            file_labels=[file.labels for file in self._files.found],
            key=repr(self._key),
            terms=self._all_terms() if self._terms else [],
        )
        for labels, total in self.sums.items():
            stack.add(labels, Piece(total.reading.grid, total.source), total.names)
        for labels in self.refused.keys() & self.sums.keys():
            raise self.refused[labels]
        if not mask:
            self._check_no_term_is_missing()
        return stack

    def _all_terms(self) -> list[Term]:
        """Those without coordinates too, to which the others' do not apply."""
        return [
            self._terms.get((labels, location))
            or Term(labels, (), {}, f"{self._key_of(labels)!r} in {location}")
            for labels, total in self.sums.items()
            for location in sorted(total.locations, key=str)
        ]

    def _key_of(self, labels: Combination) -> str:
        return fill(self._key, dict(zip(self.placeholders, labels, strict=True)))

    def _check_no_term_is_missing(self) -> None:
        in_path = self._files.placeholders
        groups: dict[Combination, list[Found]] = {}
        for file in self._files.found:
            groups.setdefault(tuple(file.labels[n] for n in in_path), []).append(file)
        for labels, total in self.sums.items():
            for file in groups[labels[: len(in_path)]]:
                if file.location not in total.locations:
                    key = self._key_of(labels)
                    raise UnknownNameError(
                        f"{file.location} lacks {key!r}, which other files have. Pass "
                        'missing="mask" to add up the files that have it.'
                    )


def _check_terms(
    total: _Sum, reading: Reading, source: str, names: tuple[str, ...]
) -> None:
    first = total.reading
    for each, its_source in ((first, total.source), (reading, source)):
        if not each.is_additive:
            raise InvalidValueError(
                f"Cannot add up {its_source}, a {each.classname} that does not hold "
                "sums. Read it from one file, or give the path a {placeholder}."
            )
    forms = [
        (
            each.divide,
            each.divide and each.sums.attrs.get(ERROR_OPTION),
            [axis.name for axis in each.sums.axes],
        )
        for each in (first, reading)
    ]
    if forms[0] != forms[1] or total.names != names:
        raise InvalidValueError(
            f"Cannot add {total.source}, a {first.classname}, and {source}, a "
            f"{reading.classname}: their kinds, error options, priors or dimensions differ. "
            "Read them separately."
        )


def _on_labels_of(other: Grid, grid: Grid) -> Grid:
    """An axis that grows as labels are filled has none in a job that filled nothing."""
    axes = tuple(
        theirs if theirs.is_labelled and own.labels is None and own.bounds else own
        for own, theirs in zip(grid.axes, other.axes, strict=True)
    )
    if axes == grid.axes:
        return grid
    if any(a.any() for a in (grid.values, grid.sumw2, *grid.companions.values())):
        return grid
    empty = grid.with_arrays(lambda _: np.zeros([axis.size for axis in axes]))
    return replace(empty, axes=axes)


def _added(first: Grid, second: Grid, sources: tuple[str, str]) -> Grid:
    """The sum. Labelled bins meet by label, and one that is absent counts as empty."""
    first, second = _on_labels_of(second, first), _on_labels_of(first, second)
    axes = tuple(
        union_axis(pair[0].name or default_name(number), list(map(Use, pair, sources)))
        for number, pair in enumerate(zip(first.axes, second.axes, strict=True))
    )
    one, other = (
        grid.with_arrays(lambda array, own=grid.axes: by_label(array, own, axes, 0.0))  # type: ignore[misc]
        for grid in (first, second)
    )
    weighted = one.variances is not None or other.variances is not None
    return replace(
        one,
        axes=axes,
        values=one.values + other.values,
        variances=one.sumw2 + other.sumw2 if weighted else None,
        attrs=common_attrs([first.attrs, second.attrs]),
        companions={
            k: part + other.companions[k] for k, part in one.companions.items()
        },
    )
