"""Read a ROOT file as the groups of a DataTree, with a Dataset for each directory."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import closing

import xarray as xr

from cnptools.io.dimensions import numbered
from cnptools.io.root.coordinates import dataset_of
from cnptools.io.root.reading import (
    check_axes_are_used,
    read_variables,
)
from cnptools.io.root.request import Request
from cnptools.io.root.sources import Source
from cnptools.io.root.whole_files import WholeFiles
from cnptools.spectra.axes import bound_names, label_name, paired_name

Groups = dict[str, xr.Dataset]


def read_groups(request: Request, variables: Mapping[str, str] | None) -> Groups:
    """The datasets by their directories, of which the top one is ``""``."""
    whole = WholeFiles(request)
    exact: Groups = {}
    attrs: dict[str, dict[Hashable, object]] = {}
    taken: set[str] = set()
    if variables is None:
        with closing(request.sources()) as sources:
            for source, found in sources:
                if request.is_plain:
                    attrs = _stored_attrs(source)
                    exact, taken = _stored_groups(source, attrs)
                whole.collect(source, found, taken)
    stacks = (
        whole.stacks() if variables is None else read_variables(request, variables, {})
    )
    check_axes_are_used(request, stacks)
    groups = {"": xr.Dataset()} | exact
    for directory, keys in _by_directory(stacks).items():
        own = {name: stacks[key] for key, name in keys.items()}
        groups[directory] = dataset_of(own, mask=request.mask)
    for directory, recorded in attrs.items():
        groups.setdefault(directory, xr.Dataset()).attrs = recorded
    if whole.skipped:
        groups[""].attrs["skipped"] = "\n".join(whole.skipped)
    return _fitted(groups)


def _by_directory(keys: Iterable[Hashable]) -> dict[str, dict[str, str]]:
    """The name of each key within its directory."""
    names: dict[str, dict[str, str]] = {}
    for key in map(str, keys):
        directory, _, name = key.rpartition("/")
        names.setdefault(directory, {})[key] = name
    return names


def _stored_attrs(source: Source) -> dict[str, dict[Hashable, object]]:
    found = {each: source.dataset_in(each) for each in ("", *source.file.directories)}
    return {directory: stored.attrs for directory, stored in found.items() if stored}


def _stored_groups(
    source: Source, directories: Iterable[str]
) -> tuple[Groups, set[str]]:
    """The stored datasets that have their directories to themselves, and their keys."""
    groups: Groups = {}
    taken: set[str] = set()
    readable = [key for key in source.all_keys() if not source.refusal(key)]
    present = _by_directory([*readable, *source.inline_keys()])
    for directory in directories:
        stored = source.dataset_in(directory)
        if stored is None or stored.has_false_sums:
            continue
        dataset = stored.dataset()
        keys = [f"{stored.prefix}{name}" for name in dataset.data_vars]
        # A variable with a slash in its name goes into a group below.
        own = _by_directory(keys)
        own.setdefault(directory, {})
        if any(present.get(each, {}).keys() - own[each].keys() for each in own):
            continue
        for each, names in own.items():
            renamed = {k.removeprefix(stored.prefix): new for k, new in names.items()}
            part = dataset.drop_vars(dataset.data_vars.keys() - renamed.keys())
            part = _fit(part, [], set(renamed.values()) - renamed.keys())
            groups[each] = part.rename_vars(renamed).drop_attrs(deep=False)
        taken.update(keys)
    return groups, taken


def _fitted(groups: Groups) -> Groups:
    """A group inherits the dimensions above it, so rename those that would clash."""
    needed: dict[str, set[str]] = {}
    for directory, dataset in groups.items():
        names = {str(name) for name in dataset.variables if name not in dataset.dims}
        for parent in _parents(directory):
            below = directory.removeprefix(parent).strip("/").split("/")
            needed.setdefault(parent, set()).update(names, below)
    fitted: Groups = {}
    for directory in sorted(groups, key=len):
        above = [fitted[parent] for parent in _parents(directory) if parent in fitted]
        fitted[directory] = _fit(groups[directory], above, needed.get(directory, ()))
    return {directory: fitted[directory] for directory in groups}


def _parents(directory: str) -> list[str]:
    parts = directory.split("/") if directory else []
    return ["/".join(parts[:depth]) for depth in range(len(parts))]


def _fit(
    dataset: xr.Dataset, above: Sequence[xr.Dataset], needed: Collection[str]
) -> xr.Dataset:
    def suits(candidate: xr.Dataset, dim: str) -> bool:
        return dim not in candidate.dims or (
            dim not in needed and all(_agree(candidate, each, dim) for each in above)
        )

    for dim in sorted(map(str, dataset.dims)):
        if suits(dataset, dim):
            continue
        present = {*dataset.dims, *dataset.coords}
        for name in numbered(dim):
            pairs = zip(_family(dim), _family(name), strict=True)
            names = {old: new for old, new in pairs if old in present}
            if present.union(dataset.data_vars).isdisjoint(names.values()):
                renamed = dataset.rename(names)
                if suits(renamed, name) and suits(renamed, paired_name(name)):
                    dataset = renamed
                    break
    return dataset


def _family(dim: str) -> list[str]:
    """The names that follow from that of a dimension."""
    sides = dim, paired_name(dim)
    return [name for s in sides for name in (s, *bound_names(s), label_name(s))]


def _agree(one: xr.Dataset, other: xr.Dataset, dim: str) -> bool:
    if dim not in other.dims:
        return True
    same_size = one.sizes[dim] == other.sizes[dim]
    if dim in one.indexes and dim in other.indexes:
        return bool(one.indexes[dim].equals(other.indexes[dim]))
    return same_size and dim not in one.indexes and dim not in other.indexes
