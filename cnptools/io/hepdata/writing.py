"""Write Datasets as a HEPData submission."""

import re
import zipfile
from collections.abc import Hashable, Iterable, Iterator, Mapping
from math import isfinite
from numbers import Real
from typing import Any

import xarray as xr

from cnptools.disk.atomic import atomic_write
from cnptools.disk.paths import PathLike, as_path
from cnptools.errors import InvalidTypeError, InvalidValueError, warn
from cnptools.io.hepdata.cells import number, spell_number, spell_text
from cnptools.io.hepdata.columns import distinct, plain_name
from cnptools.io.hepdata.containers import INDEX
from cnptools.io.hepdata.folders import write_folder
from cnptools.io.hepdata.index import KEYWORD
from cnptools.io.hepdata.tabulating import groups, table_text
from cnptools.limits import check_depth
from cnptools.phrases import listing

Keywords = Mapping[str, str | float | Iterable[str | float]]

# What HEPData accepts.
_KEYWORDS = ("cmenergies", "observables", "phrases", "reactions")
_ENERGY_RANGE = re.compile(r"\d+\.?\d*-\d+\.?\d*")
_LONGEST_NAME, _LONGEST_KEYWORD, _LARGEST_TABLE = 64, 128, 10 * 2**20
# No row of a variable is shorter than this one.
_SHORTEST_ROW = len("  - {value: 0}\n")


def write_submission(
    path: PathLike,
    datasets: Iterable[tuple[str, xr.Dataset]],
    *,
    description: str,
    keywords: Keywords | None,
    overwrite: bool,
) -> None:
    """Write named Datasets as a folder, or as a zip file if the name ends so."""
    path = as_path(path)
    suffix = path.suffix.lower()
    if suffix in (".yaml", ".yml", ".gz", ".tgz", ".tar", ".root"):
        raise InvalidValueError(
            f"Cannot write {path}: a submission is written as a folder or a .zip file."
        )
    if not isinstance(description, str):
        raise InvalidTypeError(f"description must be a text, not {description!r}.")
    if not isinstance(keywords, Mapping | None):
        raise InvalidTypeError(
            f"keywords must be a mapping, such as {{'phrases': ['Reactor']}}, "
            f"not {keywords!r}."
        )
    files = _files(datasets, description, keywords or {})
    if suffix != ".zip":
        write_folder(path, files, overwrite=overwrite)
        return
    with (
        atomic_write(path, overwrite=overwrite) as stream,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name, text in files.items():
            archive.writestr(name, text)


def _files(
    datasets: Iterable[tuple[str, xr.Dataset]], comment: str, keywords: Keywords
) -> dict[str, str]:
    tables: dict[str, tuple[xr.Dataset, list[Hashable]]] = {}
    for name, dataset, variables in _split(datasets):
        if name in tables:
            raise InvalidValueError(f"Two tables would be called {name!r}. Rename one.")
        tables[name] = dataset, variables
    if not tables:
        raise InvalidValueError("There is nothing to write. Give at least one table.")
    documents = [f"comment: {spell_text(comment)}\n"] if comment else []
    common = {key: _keyword(key, values) for key, values in keywords.items()}
    files: dict[str, str] = {}
    # In lower case, since some file systems do not tell the cases apart.
    stems, taken = {INDEX.removesuffix(".yaml")}, set(tables)
    for name, (dataset, variables) in tables.items():
        about = str(dataset.attrs.get("description") or comment or name)
        short = _shortened(name, taken)
        stem = distinct(plain_name(short).lower() or "table", stems, "_")
        stems.add(stem)
        taken.add(short)
        files[f"{stem}.yaml"] = _checked_text(name, dataset, variables)
        own = {
            key: _keyword(key, _lines(dataset.attrs[KEYWORD + key]))
            for key in _KEYWORDS
            if KEYWORD + key in dataset.attrs
        }
        documents.append(
            f"name: {spell_text(short)}\n"
            f"description: {spell_text(about if short == name else f'{name}: {about}')}\n"
            f"keywords: [{', '.join((own | common).values())}]\n"
            f"data_file: {stem}.yaml\n"
        )
    return {INDEX: "---\n".join(documents), **files}


def _split(
    datasets: Iterable[tuple[str, xr.Dataset]],
) -> Iterator[tuple[str, xr.Dataset, list[Hashable]]]:
    for name, dataset in datasets:
        attrs = [each.attrs for each in dataset.variables.values()]
        check_depth([dataset.attrs, *attrs], f"An attribute of {name!r}")
        found = groups(dataset)
        if not found:
            raise InvalidValueError(f"{name!r} has no variables. Leave it out.")
        for variables in found:
            yield f"{name} {variables[0]}" if found[1:] else name, dataset, variables


def _shortened(name: str, taken: set[str]) -> str:
    if len(name) <= _LONGEST_NAME:
        return name
    short = distinct(name[: _LONGEST_NAME - len("... #9999")] + "...", taken)
    warn(
        f"HEPData takes names of up to {_LONGEST_NAME} characters, so the table {name!r} "
        f"is written as {short!r}. Its description begins with the whole name."
    )
    return short


def _checked_text(name: str, dataset: xr.Dataset, variables: list[Hashable]) -> str:
    first = dataset[variables[0]]
    if first.size * (first.ndim + len(variables)) * _SHORTEST_ROW <= _LARGEST_TABLE:
        text = table_text(dataset, variables)
        if len(text) <= _LARGEST_TABLE:
            return text
    raise InvalidValueError(
        f"The table {name!r}, over {dict(first.sizes)}, is larger than the "
        f"{_LARGEST_TABLE:,} bytes that HEPData takes. Split it into several, or write "
        "it with write_root and attach that file."
    )


def _lines(attribute: Any) -> Any:
    return attribute.split("\n") if isinstance(attribute, str) else attribute


def _keyword(name: str, given: Any) -> str:
    if name not in _KEYWORDS:
        raise InvalidValueError(
            f"HEPData has no keyword {name!r}. Choose among {listing(_KEYWORDS)}."
        )
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    values = [given] if is_one else list(given)
    for value in values:
        if not isinstance(value, str | Real) or len(str(value)) > _LONGEST_KEYWORD:
            raise InvalidValueError(
                f"The keyword {name!r} has the value {value!r}. Give numbers, or texts "
                f"of up to {_LONGEST_KEYWORD} characters."
            )
    texts = list(map(str, values))
    is_range = len(texts) == 1 and _ENERGY_RANGE.fullmatch(texts[0])
    spell = _energy if name == "cmenergies" and not is_range else spell_text
    return f"{{name: {name}, values: [{', '.join(map(spell, texts))}]}}"


def _energy(text: str) -> str:
    value = number(text)
    if value is None or not isfinite(value):
        raise InvalidValueError(
            f"The keyword 'cmenergies' has the value {text!r}. Give numbers in GeV, "
            "or one range such as '1.7-4.7'."
        )
    return spell_number(value).removesuffix(".0")
