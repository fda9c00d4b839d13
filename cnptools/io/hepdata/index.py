"""Which tables a submission has, and what it says about each."""

from pathlib import Path
from typing import Any, NamedTuple

from cnptools.errors import InvalidValueError
from cnptools.io.arguments import check_encoding
from cnptools.io.hepdata.columns import DEPENDENT, INDEPENDENT, Table, find, plain_name
from cnptools.io.hepdata.containers import open_container
from cnptools.io.hepdata.loading import Record, fault, load, records_at, text_at
from cnptools.phrases import listing

KEYWORD = "keyword_"
_KEYWORD_KEYS = frozenset({"name", "values"})


class Entry(NamedTuple):
    record: Record
    # Empty if the record holds the table itself.
    data_file: str


class Index:
    """The entries of a submission by name. A table's own file is a submission of one."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        check_encoding(encoding)
        self._container, self._encoding = open_container(path), encoding
        self.source = self._container.describe(self._container.index)
        self.entries: dict[str, Entry] = {}
        self._comment = ""
        for number, record in enumerate(self._records(self._container.index)):
            if number or record.keys() & {"data_file", INDEPENDENT, DEPENDENT}:
                self._add(record, Path(path.name.removesuffix(".gz")).stem)
            else:
                self._comment = text_at(record, "comment", self.source, "")
        if not self.entries:
            raise InvalidValueError(
                f"{self.source} holds no HEPData table. A table has {INDEPENDENT} and "
                f"{DEPENDENT}, and a submission names a data_file for each."
            )

    def _records(self, name: str) -> list[Record]:
        source = self._container.describe(name)
        documents = load(self._container.read(name, self._encoding), source)
        records = [each for each in documents if each not in ("", "~", "null")]
        if not all(isinstance(each, Record) for each in records):
            raise InvalidValueError(
                f"{source} is not in HEPData's YAML format, whose documents are mappings. "
                "Choose YAML when downloading it."
            )
        return records

    def _add(self, record: Record, default_name: str) -> None:
        is_inline = bool(record.keys() & {INDEPENDENT, DEPENDENT})
        data_file = "" if is_inline else text_at(record, "data_file", self.source)
        name = str(text_at(record, "name", self.source, data_file or default_name))
        if not (is_inline or data_file):
            raise fault(self.source, record.line, f"{name!r} needs a data_file.")
        if name in self.entries:
            raise fault(
                self.source,
                record.line,
                f"a second table is called {name!r}. Give each a name of its own.",
            )
        self.entries[name] = Entry(record, str(data_file))

    def find(self, table: str | None) -> str:
        """The name of the table with some name or data file, or of the only one."""
        if table is None:
            if len(self.entries) > 1:
                raise InvalidValueError(
                    f"{self.source} has the tables {listing(list(self.entries), repr)}. "
                    "Choose one with table=, or use read_submission."
                )
            return next(iter(self.entries))
        if table in self.entries:
            return table
        spellings = {
            name: (name, entry.data_file or name)
            for name, entry in self.entries.items()
        }
        return find(table, spellings, "table", self.source)

    def table(self, name: str) -> Table:
        record, data_file = self.entries[name]
        if not data_file:
            prefix = f"table {name!r} of " * (len(self.entries) > 1)
            return Table.from_record(record, name, prefix + self.source)
        source = self._container.describe(data_file)
        records = self._records(data_file)
        if len(records) != 1:
            raise InvalidValueError(
                f"{source} has {len(records)} YAML documents. It must have one: "
                f"the table {name!r}."
            )
        return Table.from_record(records[0], name, source)

    def attrs(self, name: str) -> dict[str, Any]:
        """What the submission says about a table, as strings."""
        record, source = self.entries[name].record, self.source
        attrs = {
            "table": text_at(record, "name", source, ""),
            **{
                key: text_at(record, key, source, "")
                for key in ("description", "location", "table_doi")
            },
            "comment": self._comment,
        }
        for keyword in records_at(
            record, "keywords", _KEYWORD_KEYS, source, required=False
        ):
            values = keyword.get("values", [])
            values = values if isinstance(values, list) else [values]
            if not all(isinstance(value, str) for value in values):
                raise fault(source, keyword.line, "a keyword's values must be texts.")
            key = KEYWORD + plain_name(text_at(keyword, "name", source))
            attrs[key] = "\n".join(filter(None, [attrs.get(key), *values]))
        return {key: str(text) for key, text in attrs.items() if text}
