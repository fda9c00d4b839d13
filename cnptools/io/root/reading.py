"""Read the objects of ROOT files into a Dataset."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Literal

import xarray as xr

from cnptools.disk.paths import suggest
from cnptools.errors import (
    InvalidValueError,
    UnknownNameError,
)
from cnptools.io.arguments import check_variables
from cnptools.io.assembly import Stack
from cnptools.io.patterns import Pattern, fill
from cnptools.io.root.choosing import (
    Choices,
    checked_choices,
    in_order,
    refuse_rivals,
    require_placeholders,
)
from cnptools.io.root.coordinates import RootStack, dataset_of
from cnptools.io.root.opening import Found, Paths, open_root
from cnptools.io.root.request import Axes, Request
from cnptools.io.root.sources import Names, Source
from cnptools.io.root.summing import Gathering
from cnptools.io.root.whole_files import WholeFiles
from cnptools.spectra.origins import read_from


def read_root(
    path: Paths,
    variables: Mapping[str, str] | None = None,
    *,
    axes: Axes = None,
    missing: Literal["error", "mask"] = "error",
    flow: bool = False,
    directory: str = "",
    labels: Mapping[str, Sequence[str]] | None = None,
) -> xr.Dataset:
    """Read histograms, graphs, matrices and the like from one ROOT file or several.

    Args:
        path: A file or a URL, or a list of them, which are added as by ``hadd``. Each
            ``{placeholder}`` in a file's name becomes a dimension.
        variables: The key of each variable, as in ``{"on": "on/{detector}"}``. Each
            placeholder becomes a dimension, whose labels are found in the files. By
            default all that can be read is, and the other objects are listed in
            ``attrs["skipped"]``.
        axes: The names of the x, y and z axes, or of a matrix's rows and columns: a
            name, a tuple, or a mapping from variable to either. A histogram is summed
            over an axis whose name is None.
        missing: ``"mask"`` fills absent combinations of labels with NaN, and lets a
            sum go without the files that lack an object.
        flow: Read under- and overflow as bins with an infinite outer edge. Otherwise
            their content is recorded in each variable's ``attrs["flow_left_out"]``.
        directory: Read this directory as if it were the whole file.
        labels: For placeholders in keys, the only labels to read, in their order.

    Returns:
        The variables in float64, each with ``<name>_variance`` if the file stores its
        variances. A dataset that ``write_root`` wrote comes back as it was.
    """
    request = Request.of(path, directory, axes, flow, missing)
    choices = checked_choices({} if labels is None else labels)
    if variables is None and labels is None:
        dataset = _read_everything(request)
    else:
        named = {} if variables is None else variables
        stacks = read_variables(request, named, choices)
        dataset = in_order(_assemble(request, stacks), choices)
    return read_from(dataset, [found.location for found in request.files.found])


def read_variables(
    request: Request, variables: Mapping[str, str], choices: Choices
) -> dict[str, RootStack]:
    example = "keys, as in {'on': 'on/{detector}'}"
    check_variables(variables, lambda key: isinstance(key, str), example)
    require_placeholders(choices, variables)
    # Whether braces are literal is decided in each file, so the files can disagree.
    readings: dict[str, dict[Pattern, Gathering]] = {name: {} for name in variables}
    keys: dict[str, None] = {}
    for found in request.files.found:
        with open_root(found.location, request.directory) as file:
            source = Source(file, flow=request.flow)
            for name, key in variables.items():
                pattern = replace(source.parse(key, found.labels), choices=choices)
                refuse_rivals(pattern, variables.values(), file, found.labels)
                fresh = Gathering(key, request.files, pattern.names)
                gathering = readings[name].setdefault(pattern, fresh)
                _collect(source, pattern, found, gathering, request.axis_names(name))
            # Only the containers that a key may lie in have been tried.
            for error in file.unopened.values():
                raise error
            keys.update(dict.fromkeys(file.classes))
    stacks = {}
    for name, key in variables.items():
        gathering = readings[name][min(readings[name], key=lambda p: len(p.names))]
        if not gathering.sums:
            hint = (
                suggest(key, keys) if keys else "It is empty, or it was never closed."
            )
            raise next(iter(gathering.refused.values()), None) or UnknownNameError(
                f"No key matches {key!r} in {request.files.description}. {hint}"
            )
        stacks[name] = gathering.stack(mask=request.mask)
    return stacks


def _collect(
    source: Source, pattern: Pattern, found: Found, gathering: Gathering, names: Names
) -> None:
    """Gather the objects of one file that fit a pattern."""
    known = found.labels
    if known.keys() >= set(pattern.names):
        key = fill(pattern.text, {name: known[name] for name in pattern.names})
        matches = [(key, known)] if source.has(key) else []
    else:
        matches = list(pattern.matches(source.file.classes, known))
    for key, labels in matches:
        combination = tuple(labels[name] for name in gathering.placeholders)
        if refusal := source.refusal(key):
            gathering.refused[combination] = refusal
        else:
            reading, dims = source.read(key, names)
            gathering.add(combination, reading, source.file.describe(key), dims, found)


def _read_everything(request: Request) -> xr.Dataset:
    whole = WholeFiles(request)
    with closing(request.sources()) as sources:
        for source, found in sources:
            if request.is_plain and (stored := source.only_dataset()):
                return stored.dataset()
            whole.collect(source, found)
    dataset = _assemble(request, whole.stacks())
    if whole.skipped:
        dataset.attrs["skipped"] = "\n".join(whole.skipped)
    return dataset


def _assemble(request: Request, stacks: dict[str, RootStack]) -> xr.Dataset:
    check_axes_are_used(request, stacks)
    return dataset_of(stacks, mask=request.mask)


def check_axes_are_used(request: Request, stacks: Mapping[str, Stack]) -> None:
    """A name with no axis to go to means that the others may have gone astray."""
    if isinstance(request.axes, Mapping):
        for name in request.axes.keys() - stacks.keys():
            raise UnknownNameError(
                f"axes names the variable {name!r}, which is not read. "
                + suggest(str(name), stacks)
            )
        named = list(stacks)
    else:
        named = sorted(stacks, key=lambda name: stacks[name].rank)[-1:]
    for name in named:
        names, stack = tuple(filter(None, request.axis_names(name))), stacks[name]
        if len(names) > stack.rank:
            raise InvalidValueError(
                f"axes gives the {len(names)} names {names}, but {stack.source} has "
                f"only {stack.rank}. Dimensions from placeholders need no name there."
            )
