"""Keys and paths with ``{placeholders}``."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cnptools.disk.paths import suggest_files
from cnptools.errors import FileError, MissingFileError

Labels = Mapping[str, str]

_PLACEHOLDER = re.compile(r"\{([^\W\d]\w*)\}")


@dataclass(frozen=True)
class Pattern:
    """A text, and those of the names in its braces that are placeholders.

    Those in `choices` match only the labels that it has for them.
    """

    text: str
    names: tuple[str, ...]
    choices: Mapping[str, Sequence[str]] = field(default_factory=dict, compare=False)

    @classmethod
    def among(cls, text: str, existing: Collection[str], known: Labels) -> "Pattern":
        """Parse a text. Braces that exist as written, like ``p_{T}``, are literal."""
        names = tuple(dict.fromkeys(_PLACEHOLDER.findall(text)))
        if not names or text in existing:
            return cls(text, ())
        with_braces = [candidate for candidate in existing if "{" in candidate]
        for name in names:
            rest = tuple(other for other in names if other != name)
            if any(cls(text, rest).matches(with_braces, known)):
                names = rest
        return cls(text, names)

    def matches(
        self, candidates: Iterable[str], known: Labels, *, any_case: bool = False
    ) -> Iterator[tuple[str, Labels]]:
        """Each candidate that fits, with its labels and those already known."""
        regex = re.compile(self._regex(known), re.IGNORECASE if any_case else 0)
        for candidate in candidates:
            if match := regex.fullmatch(candidate):
                yield candidate, {**known, **match.groupdict()}

    def _regex(self, known: Labels) -> str:
        pieces = []
        seen = set()
        for number, piece in enumerate(_PLACEHOLDER.split(self.text)):
            if number % 2 == 0:
                pieces.append(re.escape(piece))
            elif piece not in self.names or not piece.isidentifier():
                pieces.append(re.escape(f"{{{piece}}}"))
            elif piece in known:
                pieces.append(re.escape(known[piece]))
            else:
                labels = sorted(self.choices.get(piece, ()), key=len, reverse=True)
                any_label = "|".join(map(re.escape, labels)) or "[^/]+"
                pieces.append(
                    f"(?P={piece})" if piece in seen else f"(?P<{piece}>{any_label})"
                )
                seen.add(piece)
        return "".join(pieces)


def has_placeholder(text: str) -> bool:
    return _PLACEHOLDER.search(text) is not None


def may_lie_in(text: str, folder: str) -> bool:
    """Whether a text, with any labels for its placeholders, is a folder or lies in it."""
    start = "/".join(text.split("/")[: folder.count("/") + 1])
    pieces = _PLACEHOLDER.split(start)[::2]
    return re.fullmatch("[^/]+".join(map(re.escape, pieces)), folder) is not None


def fill(text: str, labels: Labels) -> str:
    """Put labels in the place of their placeholders."""
    return _PLACEHOLDER.sub(lambda match: labels.get(match[1], match[0]), text)


def natural_order(label: str) -> tuple[list[str | int], str]:
    """A sort key that puts d2 before d10."""
    pieces = re.split(r"([0-9]+)", label)
    return [int(p) if number % 2 else p for number, p in enumerate(pieces)], label


def find_files(path: Path) -> list[tuple[Path, Labels]]:
    """The files that a path stands for, each with the labels in its name."""
    # Unlike Path's methods, those of os.path never raise for want of permission.
    if not has_placeholder(str(path)) or os.path.lexists(path):
        return [(path, {})]
    found: list[tuple[Path, Labels]] = [(Path(), {})]
    for part in path.parts:
        found = [
            child for folder, known in found for child in _children(folder, part, known)
        ]
    # A broken link stays, so that it is reported and not taken for an absent file.
    found = [
        (f, labels) for f, labels in found if os.path.lexists(f) and not f.is_dir()
    ]
    if not found:
        raise MissingFileError(f"No file matches {path}. {suggest_files(path)}")
    fewest = min((labels.keys() for _, labels in found), key=len)
    return [(file, labels) for file, labels in found if labels.keys() == fewest]


def _children(folder: Path, part: str, known: Labels) -> list[tuple[Path, Labels]]:
    if not has_placeholder(part):
        return [(folder / part, known)]
    try:
        names = sorted((child.name for child in folder.iterdir()), key=natural_order)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise FileError(f"Cannot list {folder}: {error.strerror}.") from None
    if not part.startswith("."):
        names = [name for name in names if not name.startswith(".")]
    matches = Pattern.among(part, names, known).matches(names, known)
    return [(folder / name, labels) for name, labels in matches]
