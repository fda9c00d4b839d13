"""What a key of a file stands for: a plain object, or a variable that we stored."""

from dataclasses import replace

from cnptools.errors import InvalidTypeError, InvalidValueError, warn
from cnptools.io.assembly import holds_sums
from cnptools.io.patterns import Labels, Pattern, may_lie_in
from cnptools.io.root.classes import Reading, is_readable, read_object, refusal
from cnptools.io.root.file import CONTAINERS, RootFile
from cnptools.io.root.histograms import HISTOGRAM_RANKS, kept_axes
from cnptools.io.root.record import PROVENANCE_KEY, RECORD_KEY
from cnptools.io.root.stored import StoredDataset, record_keys
from cnptools.spectra.grids import FLOW_LEFT_OUT, KIND, REBIN_LEFT_OUT

# A name for each of an object's first axes, or None for one that is summed over.
Names = tuple[str | None, ...]

_STORED = "stored variable"


class Source:
    """An open file, read with the help of its records where it has any."""

    def __init__(self, file: RootFile, *, flow: bool) -> None:
        self.file = file
        self._flow = flow
        self._record_keys = dict.fromkeys(record_keys(file))
        self._datasets: dict[str, StoredDataset] = {}

    def parse(self, key: str, known: Labels) -> Pattern:
        key = key if key in self.file else key.lstrip("/")
        self.file.open_containers(lambda container: may_lie_in(key, container))
        if self.has(key):
            return Pattern(key, ())
        return Pattern.among(key, self.file.classes, known)

    def has(self, key: str) -> bool:
        return key in self.file or self._stored(key) is not None

    def refusal(self, key: str) -> InvalidTypeError | None:
        """The error for a key whose class is not read."""
        if key in self.file and not is_readable(self.file.classname(key)):
            return None if self._stored(key) else refusal(self.file, key)
        return None

    def read(self, key: str, asked: Names) -> tuple[Reading, tuple[str, ...]]:
        """An object, and the names for as many of its axes as have one."""
        names = tuple(name for name in asked if name is not None)
        summed = [number for number, name in enumerate(asked) if name is None]
        stored = self._stored(key)
        if stored is None:
            return read_object(self.file, key, flow=self._flow, summed=summed), names
        dataset, name = stored
        if summed:
            _check_projection(dataset, name, self.file.describe(key))
        rank = HISTOGRAM_RANKS.get(self.file.classes.get(key, ""))
        if rank is None or (len(asked) < rank and not summed):
            reading = _recorded(dataset, name, summed, self.file.describe(key))
            recorded = tuple(axis.name for axis in reading.sums.axes)
            if set(names) <= set(recorded):
                return reading, recorded
            if rank is None:
                return reading, names
        plain = read_object(self.file, key, flow=self._flow, summed=summed)
        return _marked(plain, dataset, name), names

    def only_dataset(self) -> StoredDataset | None:
        """The dataset at the top of the file, if the file holds nothing else."""
        dataset = self.dataset_in("")
        if dataset is None or dataset.has_false_sums:
            return None
        others = self.file.classes.keys() - dataset.own_keys
        return dataset if others <= {PROVENANCE_KEY} else None

    def dataset_in(self, directory: str) -> StoredDataset | None:
        key = f"{directory}/{RECORD_KEY}".lstrip("/")
        return self._dataset(key) if key in self._record_keys else None

    def all_keys(self) -> list[str]:
        """Every object, with each stored variable once however it was split up."""
        datasets = [self._dataset(key) for key in self._record_keys]
        owned = {key for dataset in datasets for key in dataset.own_keys}
        stored = [d.prefix + name for d in datasets for name in d.histogram_names]
        self.file.open_containers(lambda _: True)
        return stored + [
            key
            for key, classname in self.file.classes.items()
            if key not in owned
            and (classname not in CONTAINERS or key in self.file.unopened)
        ]

    def inline_keys(self) -> list[str]:
        """The stored variables that have no histogram, and so cannot be stacked."""
        datasets = [self._dataset(key) for key in self._record_keys]
        return [d.prefix + name for d in datasets for name in d.inline_names]

    def _stored(self, key: str) -> tuple[StoredDataset, str] | None:
        if not self._record_keys:
            return None
        # A variable's name may hold slashes, so its record can be in any parent.
        parents = [key[: end + 1] for end, char in enumerate(key) if char == "/"]
        for prefix in (f"{key}.", *reversed(parents), ""):
            if prefix + RECORD_KEY in self._record_keys:
                dataset = self._dataset(prefix + RECORD_KEY)
                if (name := dataset.find(key)) is not None:
                    return dataset, name
        return None

    def _dataset(self, record_key: str) -> StoredDataset:
        if record_key not in self._datasets:
            self._datasets[record_key] = StoredDataset(self.file, record_key)
        return self._datasets[record_key]


def _check_projection(dataset: StoredDataset, name: str, source: str) -> None:
    if not dataset.is_additive(name):
        raise InvalidValueError(
            f"Cannot sum {source} over an axis: it does not hold sums. Give `axes` a "
            "name in place of None."
        )
    if left_out := dataset.attrs_of(name).get(FLOW_LEFT_OUT):
        warn(
            f"{source} was written without its under- and overflow, of {left_out}, so "
            "its sum over an axis lacks them. To keep them, read or fill it with "
            "flow=True before it is written."
        )


def _recorded(
    dataset: StoredDataset, name: str, summed: list[int], source: str
) -> Reading:
    """A variable as its record describes it, summed over some axes."""
    grid, coords = dataset.grid(name), dataset.coords_of(name)
    if summed:
        kept = kept_axes(len(grid.axes), summed, source)
        gone = {grid.axes[number].name for number in summed}
        coords = {
            k: coord for k, coord in coords.items() if gone.isdisjoint(coord.dims)
        }
        grid = replace(
            grid.with_arrays(lambda array: array.sum(tuple(summed))),
            axes=tuple(grid.axes[number] for number in kept),
        )
    return Reading(grid, _STORED, dataset.is_additive(name), coords=coords)


def _marked(plain: Reading, dataset: StoredDataset, name: str) -> Reading:
    """A histogram does not say what it holds or lacks, but its record does."""
    dataset.check_not_falsely_added(name)
    recorded, attrs = dataset.attrs_of(name), dict(plain.sums.attrs)
    for mark in recorded.keys() & {FLOW_LEFT_OUT, REBIN_LEFT_OUT}:
        attrs[mark] = attrs.get(mark, 0.0) + recorded[mark]
    if holds_sums(recorded):
        return plain._replace(sums=replace(plain.sums, attrs=attrs))
    attrs[KIND] = recorded[KIND]
    return Reading(replace(plain.sums, attrs=attrs), _STORED, is_additive=False)
