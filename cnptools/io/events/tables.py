"""Read a small tree whole."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any

import awkward as ak
import numpy as np
import xarray as xr

from cnptools.disk.paths import PathLike
from cnptools.errors import InvalidTypeError, warn
from cnptools.io.events.columns import innermost_type
from cnptools.io.events.trees import Tree, only_tree, open_tree, widened
from cnptools.io.root.failures import reporting_cause
from cnptools.io.root.opening import open_root
from cnptools.limits import BINS

ENTRY = "entry"
_FILL_INSTEAD = "Fill spectra with read_events."


def read_tree(
    path: PathLike, tree: str | None = None, branches: str | Sequence[str] | None = None
) -> xr.Dataset:
    """Read a TTree or an RNTuple as a table, along the dimension ``entry``.

    Args:
        path: A file or a URL.
        tree: The tree's key. It can be left out if the file has only one tree.
        branches: Their names. By default all are read that fit a table, and the others
            are listed in ``attrs["skipped"]``.

    Returns:
        A variable for each branch, with numbers in 64 bits. Lists that all have one
        length give ``x`` the further dimension ``x_index``.
    """
    names = [branches] if isinstance(branches, str) else branches
    if not isinstance(tree, str | None) or not (
        names is None
        or (isinstance(names, Sequence) and all(isinstance(n, str) for n in names))
    ):
        raise InvalidTypeError(
            f"Give the key of a tree and a list of branches, not {tree!r} and {names!r}."
        )
    with open_root(path) as file:
        opened = open_tree(file, only_tree(file) if tree is None else tree.lstrip("/"))
        BINS.check(opened.entries, opened.source, _FILL_INSTEAD)
        variables: dict[str, xr.Variable] = {}
        skipped = []
        for name in opened.leaves() if names is None else names:
            try:
                variables.update(_read_branch(opened, name))
            except InvalidTypeError as error:
                if names is not None:
                    raise
                skipped.append(f"{name}: {error}")
    attrs: dict[str, Any] = {"skipped": "\n".join(skipped)} if skipped else {}
    if opened.weight != 1:
        attrs["tree_weight"] = opened.weight
        warn(
            f"{opened.source} gives all its entries the weight {opened.weight}, which a "
            'table does not apply. It is in attrs["tree_weight"].'
        )
    return xr.Dataset(variables, attrs=attrs)


def _read_branch(tree: Tree, name: str) -> dict[str, xr.Variable]:
    """Its first chunk shows how large it is, before the rest is read."""
    with reporting_cause(tree.source):
        stop = int(tree.chunk_edges([name])[:2].max())
    variables = dict(_variables(name, widened(tree.read(name, 0, stop)), tree))
    for own, start in variables.items():
        size = tree.entries * prod(start.shape[1:])
        BINS.check(size, f"The branch {own!r} of {tree.source}", _FILL_INSTEAD)
    if stop == tree.entries:
        return variables
    return dict(_variables(name, widened(tree.read(name, 0, tree.entries)), tree))


def _variables(name: str, array: Any, tree: Tree) -> Iterator[tuple[str, xr.Variable]]:
    for field in array.fields:
        yield from _variables(f"{name}.{field}", array[field], tree)
    if array.fields:
        return
    subject = f"The branch {name!r} of {tree.source}"
    kind = innermost_type(array)
    if kind == "O":
        raise InvalidTypeError(f"{subject} holds neither numbers nor strings.")
    try:
        values = ak.to_numpy(array, allow_missing=kind == "f")
    except ValueError:
        raise InvalidTypeError(
            f"{subject} has lists of several lengths, or gaps, so it does not fit a "
            "table. Fill spectra from it with read_events."
        ) from None
    inner = [f"{name}_index{number or ''}" for number in range(values.ndim - 1)]
    filled = np.ma.filled(values, np.nan) if kind == "f" else np.asarray(values)
    yield name, xr.Variable([ENTRY, *inner], filled)
