"""List what a ROOT file holds, and how to read it."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnptools.disk.paths import PathLike
from cnptools.errors import CnpError, CnpWarning
from cnptools.io.events.trees import open_tree, tree_keys
from cnptools.io.patterns import natural_order
from cnptools.io.root.classes import is_readable, read_object
from cnptools.io.root.families import Family, families_of
from cnptools.io.root.file import RootFile
from cnptools.io.root.opening import open_root
from cnptools.io.root.record import RECORD_KEY, RESULT_KEY, folders_with
from cnptools.io.root.suggestions import call, call_for_templates, calls_for
from cnptools.io.root.templates import templates_among
from cnptools.phrases import counted, listing
from cnptools.spectra.grids import Axis
from cnptools.tables import Displayed, Row, Summary, Table

_MOST_ROWS = 100


@dataclass(frozen=True, repr=False, kw_only=True)
class RootContents(Displayed):
    """What `list_root` found. It prints as a table, in which many like objects share a row.

    Attributes:
        path: The file.
        objects: For each, a dict with its `key`, `class`, `title`, `shape`, `axes` in words,
            and any `problem` in reading it. A tree's shape is its number of entries, and it
            has `branches`.
        patterns: Each key with placeholders that matches several objects of one binning,
            with the labels that it finds for each placeholder.
        calls: Lines of Python that read the objects, templates named as for Combine too.
    """

    path: str
    objects: tuple[Mapping[str, Any], ...]
    patterns: Mapping[str, Mapping[str, list[str]]]
    calls: tuple[str, ...]

    def _summary(self) -> Summary:
        rows: Table = [
            (
                each["key"],
                each["class"],
                " × ".join(f"{size:,}" for size in each["shape"]),
                each["problem"] or "; ".join(each["axes"]) or _branches(each),
            )
            for each in self.objects
        ]
        count, rows = len(rows), _merged(rows) if len(rows) > _MOST_ROWS else rows
        patterns = [
            (text, "; ".join(f"{name}: {listing(own)}" for name, own in labels.items()))
            for text, labels in self.patterns.items()
        ]
        tables: list[Table] = [
            [("key", "class", "shape", "axes or branches"), *rows],
            [("pattern", "labels"), *patterns],
        ]
        return Summary(
            [f"{self.path}: {counted(count, 'object')}"],
            [each for each in tables if each[1:]],
            self.calls,
        )


def _merged(rows: Table) -> Table:
    """One row for the objects of a directory that differ only in their names."""
    alike: dict[Row, list[str]] = {}
    for key, *rest in rows:
        alike.setdefault((key.rpartition("/")[0], *rest), []).append(key)
    return [
        (listing(sorted(keys, key=len), most=3), *rest)
        for (_, *rest), keys in alike.items()
    ]


def _branches(entry: Mapping[str, Any]) -> str:
    return listing(entry["branches"], most=40) if entry["branches"] else ""


def list_root(path: PathLike) -> RootContents:
    """The objects of a ROOT file or URL, and the `read_root` patterns that match them."""
    with open_root(path) as file, warnings.catch_warnings():
        # They are for whoever reads the numbers.
        warnings.simplefilter("ignore", CnpWarning)
        file.open_containers(lambda _: True)
        keys, trees = sorted(file.classes, key=natural_order), tree_keys(file)
        described = [_describe(file, key, is_tree=key in trees) for key in keys]
    ours = folders_with(keys, RECORD_KEY) | folders_with(keys, RESULT_KEY)
    plain = {
        entry["key"]: axes
        for entry, axes in described
        if axes is not None and not entry["key"].startswith(tuple(ours.values()))
    }
    templates = list(templates_among(plain))
    calls = [call_for_templates(file.path, t, plain[t.keys[0]]) for t in templates]
    covered = {key for each in templates for key in each.keys}
    families = families_of(
        {k: axes for k, axes in plain.items() if k not in covered}, keys
    )
    return RootContents(
        path=file.path,
        objects=tuple(entry for entry, _ in described),
        patterns={each.pattern: each.labels for each in families if each.labels},
        calls=(*calls, *_calls(file.path, keys, families, trees)),
    )


def _calls(
    path: str, keys: list[str], families: list[Family], trees: list[str]
) -> Iterator[str]:
    results = folders_with(keys, RESULT_KEY)
    for name in results:
        yield "result = " + call("read_result", path, *[name] * bool(name))
    for name, folder in folders_with(keys, RECORD_KEY).items():
        if not folder.startswith(tuple(results.values())):
            yield "ds = " + call(
                "read_root", path, **{"directory": name} if name else {}
            )
    yield from calls_for(path, families)
    for key in trees:
        yield f"table = {call('read_tree', path, key)}  # Or cnp.read_events, for spectra"


def _describe(
    file: RootFile, key: str, *, is_tree: bool
) -> tuple[dict[str, Any], tuple[Axis, ...] | None]:
    """An object's entry, and its axes if read_root reads it."""
    entry: dict[str, Any] = {"key": key, "class": file.classes[key], "title": ""}
    entry |= {"shape": [], "axes": [], "branches": [], "problem": ""}
    try:
        if is_tree:
            tree = open_tree(file, key)
            entry |= {"shape": [tree.entries], "branches": tree.leaves()}
        elif is_readable(entry["class"]):
            grid = read_object(file, key, flow=False).sums
            entry["title"] = grid.attrs.get("title", "")
            entry["shape"] = [each.size for each in grid.axes]
            entry["axes"] = [text for each in grid.axes if (text := _in_words(each))]
            return entry, grid.axes
    except CnpError as error:
        entry["problem"] = str(error)
    return entry, None


def _in_words(axis: Axis) -> str:
    text = ""
    if axis.bounds is not None and axis.size:
        widths = axis.bounds[1] - axis.bounds[0]
        text = f"{axis.bounds[0][0]:.6g} to {axis.bounds[1][-1]:.6g}"
        text += ", uneven" * (not np.allclose(widths, widths[0], rtol=1e-4, atol=0))
    elif axis.labels is not None:
        text = listing(axis.labels, most=4)
    return ": ".join(filter(None, (axis.title, text)))
