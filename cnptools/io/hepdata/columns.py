"""The variables of a table, checked but with their cells still unread, and their names."""

import re
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from math import isfinite
from typing import Any, NamedTuple

from cnptools.disk.paths import suggest
from cnptools.errors import InvalidValueError, UnknownNameError
from cnptools.io.characters import folded
from cnptools.io.hepdata.cells import number
from cnptools.io.hepdata.loading import Record, fault, record_at, records_at, text_at
from cnptools.phrases import listing

QUALIFIERS = "qualifiers"
INDEPENDENT, DEPENDENT = "independent_variables", "dependent_variables"

_COLUMN_KEYS = frozenset({"header", "values", QUALIFIERS})
_QUALIFIER_KEYS = frozenset({"name", "value", "units"})
_ROW_KEYS = {
    INDEPENDENT: frozenset({"value", "low", "high"}),
    DEPENDENT: frozenset({"value", "errors"}),
}
_QUALIFIER = re.compile(r"(.*?)(?: = (.*?)(?: \[([^\[\]]+)\])?)?")


class Qualifier(NamedTuple):
    name: str
    value: str
    units: str

    def __str__(self) -> str:
        text = f"{self.name} = {self.value}" + f" [{self.units}]" * bool(self.units)
        return " ".join(text.split("\n"))

    @classmethod
    def from_text(cls, line: str) -> "Qualifier":
        match = _QUALIFIER.fullmatch(line)
        return cls(*match.groups("")) if match else cls(line, "", "")


@dataclass(frozen=True, eq=False)
class Column:
    header: str
    units: str
    qualifiers: tuple[Qualifier, ...]
    rows: list[Record]
    source: str

    def texts(self) -> list[str]:
        """The `value` of every row."""
        texts: list[Any] = [row.get("value") for row in self.rows]
        if all(issubclass(kind, str) for kind in set(map(type, texts))):
            return texts
        return [text_at(row, "value", self.source) for row in self.rows]

    def attrs(self, name: str) -> dict[str, Any]:
        """Strings and numbers only, under names that every netCDF format takes."""
        attrs: dict[str, Any] = {}
        if self.header not in ("", name):
            attrs["long_name"] = self.header
        if self.units:
            attrs["units"] = self.units
        if self.qualifiers:
            attrs[QUALIFIERS] = "\n".join(map(str, self.qualifiers))
        for qualifier in self.qualifiers:
            key = distinct(f"qualifier_{plain_name(qualifier.name)}", attrs, "_")
            value = number(qualifier.value)
            is_number = value is not None and isfinite(value)
            attrs[key] = value if is_number else qualifier.value
        return attrs


class Table(NamedTuple):
    independent: list[Column]
    dependent: list[Column]
    name: str
    source: str

    @classmethod
    def from_record(cls, record: Record, name: str, source: str) -> "Table":
        independent, dependent = (
            [
                _column(each, _ROW_KEYS[key], source)
                for each in records_at(record, key, _COLUMN_KEYS, source)
            ]
            for key in (INDEPENDENT, DEPENDENT)
        )
        columns = independent + dependent
        if len({len(column.rows) for column in columns}) > 1:
            lengths = [
                f"{column.header!r} has {len(column.rows)}" for column in columns
            ]
            raise InvalidValueError(
                f"The variables of {source} differ in their number of values: "
                f"{listing(lengths, most=20)}. Give each a value, or '-', in every row."
            )
        if independent and not dependent:
            raise fault(source, record.line, f"{DEPENDENT} is empty. Add the values.")
        return cls(independent, dependent, name, source)

    def by_name(self) -> dict[str, Column]:
        """The dependent variables. Qualifiers tell apart those that share a header."""
        names = []
        for column in self.dependent:
            others = [c for c in self.dependent if c.header == column.header]
            own = [
                str(qualifier)
                for qualifier in column.qualifiers
                if not all(qualifier in other.qualifiers for other in others)
            ]
            names.append(column.header + f" ({', '.join(own)})" * bool(own))
        uses = Counter(names)
        found: dict[str, Column] = {}
        for position, (name, column) in enumerate(
            zip(names, self.dependent, strict=True)
        ):
            is_unique = name and uses[name] == 1
            wanted = name if is_unique else f"{name} #{position}".lstrip()
            found[distinct(wanted, found)] = column
        return found

    def choose(self, key: str | int) -> Column:
        """The dependent variable with a name, a header or a position."""
        named = self.by_name()
        if isinstance(key, str):
            spellings = {name: (name, column.header) for name, column in named.items()}
            return named[find(key, spellings, "dependent variable", self.source)]
        if not -len(named) <= key < len(named):
            raise UnknownNameError(
                f"{self.source} has no dependent variable at position {key}. Counting "
                f"from 0, they are {listing(list(named), repr)}."
            )
        return self.dependent[key]


def _column(record: Record, row_keys: frozenset[str], source: str) -> Column:
    header = record_at(record, "header", ("name", "units"), source)
    qualifiers = records_at(record, QUALIFIERS, _QUALIFIER_KEYS, source, required=False)
    return Column(
        str(text_at(header, "name", source)),
        str(text_at(header, "units", source, "")),
        tuple(
            Qualifier(
                str(text_at(each, "name", source)),
                str(text_at(each, "value", source)),
                str(text_at(each, "units", source, "")),
            )
            for each in qualifiers
        ),
        records_at(record, "values", row_keys, source),
        source,
    )


def find(
    key: str, spellings: Mapping[str, Sequence[str]], noun: str, source: str
) -> str:
    """The one name that has a key among its spellings: exactly, or else loosely."""
    for form in (str, folded):
        names = [n for n, own in spellings.items() if form(key) in map(form, own)]
        if len(names) == 1:
            return names[0]
        if names:
            raise InvalidValueError(
                f"{key!r} fits more than one {noun} of {source}. "
                f"Choose among {listing(names, repr)}."
            )
    raise UnknownNameError(f"{source} has no {noun} {key!r}. {suggest(key, spellings)}")


def distinct(name: str, taken: Container[str], mark: str = " #") -> str:
    """The name, or if it is taken the first free one of ``name #2``, ``name #3``, ..."""
    if name not in taken:
        return name
    return next(new for n in count(2) if (new := f"{name}{mark}{n}") not in taken)


def plain_name(text: str) -> str:
    """The ASCII letters and digits of a text, joined by underscores."""
    return "_".join(re.findall("[A-Za-z0-9]+", text))
