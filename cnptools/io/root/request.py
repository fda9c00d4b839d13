"""What a call of a reader of ROOT files asks for."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass

from cnptools.errors import (
    InvalidTypeError,
    InvalidValueError,
)
from cnptools.io.arguments import wants_mask
from cnptools.io.root.opening import Files, Found, Paths, open_root
from cnptools.io.root.sources import Names, Source

AxisNames = str | Sequence[str | None]
Axes = AxisNames | Mapping[str, AxisNames] | None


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
