"""Write the HTML report of results, or of a file that holds some."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from cnptools.disk.atomic import atomic_write, check_writable
from cnptools.disk.paths import PathLike
from cnptools.errors import InvalidValueError
from cnptools.files.results import read_result
from cnptools.inference.toys.results import is_toys
from cnptools.io.root.record import PROVENANCE_KEY, RECORD_KEY, RESULT_KEY, folders_with
from cnptools.io.root.stored import list_keys, read_dataset, read_text
from cnptools.limits import check_depth
from cnptools.plot.report.page import Chapter, page
from cnptools.provenance import Provenance, checked_provenance


def write_report(
    path: PathLike,
    content: Any,
    *,
    title: str | None = None,
    provenance: Provenance | None = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML file, which needs no network, with the tables and plots of results.

    Args:
        path: The file.
        content: A result of any kind, toys too, or a mapping from titles to results and
            matplotlib figures, or the name of a ROOT file that holds results.
        title: The heading of the page.
        provenance: The input files and notes to list. By default they are those that a
            file holds, or else the versions of today and where the data were read from.
        overwrite: Replace the file if it exists.
    """
    check_depth(content, "The content")
    provenance = checked_provenance(provenance)
    check_writable(path, overwrite=overwrite)
    if isinstance(content, str | os.PathLike):
        chapters = list(_stored(content, provenance))
        title = title or Path(content).name
    else:
        chapters = list(_given("", content, provenance or Provenance()))
    if not chapters:
        raise InvalidValueError(
            f"There is no result in {content}. A report is made of fits, scans, tests or toys."
        )
    text = page(str(title or "cnptools report"), chapters)
    with atomic_write(path, overwrite=overwrite) as stream:
        stream.write(text.encode("utf-8"))


def _given(title: str, content: Any, provenance: Provenance) -> Iterator[Chapter]:
    if isinstance(content, Mapping) and not isinstance(content, xr.Dataset):
        for name, item in content.items():
            yield from _given(
                f"{title}/{name}" if title else str(name), item, provenance
            )
    else:
        yield Chapter(title, content, provenance)


def _stored(path: PathLike, given: Provenance | None) -> Iterator[Chapter]:
    keys = list_keys(path)
    results = folders_with(keys, RESULT_KEY)
    for name, folder in (folders_with(keys, RECORD_KEY) | results).items():
        if name in results:
            content = read_result(path, name)
        elif f"{folder}status" not in keys or not is_toys(
            content := read_dataset(path, name)
        ):
            continue
        own = None
        if folder + PROVENANCE_KEY in keys:
            own = Provenance._from_json(
                read_text(path, folder + PROVENANCE_KEY), str(path)
            )
        yield Chapter(name, content, given or own)
