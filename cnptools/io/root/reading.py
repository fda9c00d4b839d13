"""Read the objects of ROOT files into a Dataset."""

from collections.abc import Container, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from cnptools.disk.paths import suggest
from cnptools.errors import (
    CnpError,
    InvalidTypeError,
    InvalidValueError,
    UnknownNameError,
    warn,
)
from cnptools.io.arguments import check_variables
from cnptools.io.assembly import Stack, wants_mask
from cnptools.io.patterns import Pattern, fill
from cnptools.io.root.choosing import (
    Choices,
    checked_choices,
    in_order,
    refuse_rivals,
    require_placeholders,
)
from cnptools.io.root.coordinates import RootStack, dataset_of
from cnptools.io.root.opening import Files, Found, Paths, open_root
from cnptools.io.root.sources import Names, Source
from cnptools.io.root.summing import Gathering
from cnptools.spectra.origins import read_from

AxisNames = str | Sequence[str | None]
Axes = AxisNames | Mapping[str, AxisNames] | None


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


@dataclass(frozen=True)
class Request:
    files: Files
    directory: str
    axes: Axes
    flow: bool
    mask: bool

    @classmethod
    def of(
        cls, path: Paths, directory: str, axes: Axes, flow: bool, missing: str
    ) -> "Request":
        mask = wants_mask(missing)
        if not isinstance(directory, str):
            raise InvalidTypeError(f"directory must be a name, not {directory!r}.")
        return cls(Files.matching(path), directory, axes, flow, mask)

    @property
    def is_plain(self) -> bool:
        """Whether a stored dataset can come back just as it was."""
        is_one_file = len(self.files.found) == 1 and not self.files.placeholders
        return is_one_file and self.axes is None

    def sources(self) -> Generator[tuple[Source, Found], None, None]:
        """Each file in turn, to be read whole. It is open until the next is asked for."""
        for found in self.files.found:
            with open_root(found.location, self.directory) as file:
                if not file.classes:
                    raise InvalidValueError(
                        f"{file.path} has no keys: it is empty, or it was never closed."
                    )
                yield Source(file, flow=self.flow), found

    def axis_names(self, variable: str) -> Names:
        axes = self.axes
        names = axes.get(variable) if isinstance(axes, Mapping) else axes
        if names is None:
            return ()
        names = (names,) if isinstance(names, str) else names
        if not isinstance(names, Sequence) or not all(
            name is None or (isinstance(name, str) and name) for name in names
        ):
            raise InvalidTypeError(
                "axes must be a name, a tuple of names, or a mapping from variable to "
                f"either, not {axes!r}."
            )
        return tuple(names)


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


class WholeFiles:
    """Every object of some files, and a line on each of those that cannot be used."""

    def __init__(self, request: Request) -> None:
        self.skipped: dict[str, None] = {}
        self._request = request
        self._gatherings: dict[str, Gathering] = {}
        self._given_up: set[str] = set()

    def collect(
        self, source: Source, found: Found, without: Container[str] = ()
    ) -> None:
        file, files = source.file, self._request.files
        for key in source.inline_keys():
            if key not in without:
                self.skipped[f"{key}: stored, but not as a histogram"] = None
        labels = tuple(found.labels[name] for name in files.placeholders)
        for key in source.all_keys():
            if key in self._given_up or key in without:
                continue
            if key not in file.unopened and source.refusal(key):
                self.skipped[f"{key}: {file.classname(key)}"] = None
                continue
            names = self._request.axis_names(key)
            try:
                reading, dims = source.read(key, names)
                gathering = self._gatherings.setdefault(key, Gathering(key, files))
                # Two stored datasets may use one name for different bins, so without
                # `axes` recorded names are only preferred.
                dims = dims if names else ()
                gathering.add(labels, reading, file.describe(key), dims, found)
            except (InvalidValueError, InvalidTypeError) as error:
                self._give_up(key, error)

    def stacks(self) -> dict[str, RootStack]:
        mask = self._request.mask
        stacks = {key: each.stack(mask=mask) for key, each in self._gatherings.items()}
        for key, stack in list(stacks.items()):
            for suffix in stack.suffixes if key in stacks else ():
                if (other := stacks.pop(name := f"{key}_{suffix}", None)) is None:
                    continue
                if not _repeats(other, stack, suffix):
                    self._give_up(
                        name,
                        InvalidValueError(
                            f"The name of {other.source} is needed for what comes with "
                            f"{key!r}. Give it another in `variables`."
                        ),
                    )
        return stacks

    def _give_up(self, key: str, error: CnpError) -> None:
        """Leave a key out altogether, since a sum without one of its terms is wrong."""
        warn(f"Skipped: {error}")
        self.skipped[f"{key}: {error}"] = None
        self._given_up.add(key)
        self._gatherings.pop(key, None)


def _repeats(stack: Stack, owner: Stack, suffix: str) -> bool:
    """Whether a stack holds just what comes with another under a suffix."""
    return stack.pieces.keys() == owner.pieces.keys() and all(
        np.array_equal(
            piece.grid.values, owner.pieces[labels].grid.array(suffix), equal_nan=True
        )
        for labels, piece in stack.pieces.items()
    )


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
