"""What a result was made from, and with which software."""

import hashlib
import json
import os
import platform
from collections.abc import Iterable
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from cnptools.disk.paths import PathLike, as_path, is_url, open_binary
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.tables import Displayed, Summary

_FORMAT, _VERSION = "cnptools.provenance", 1
_PACKAGES = ("cnptools", "numpy", "scipy", "xarray", "numba", "uproot", "awkward")
# A checksum takes a second or two for each gigabyte.
_MOST_SUMMED = 2**30
_FIELDS = ("path", "bytes", "modified", "sha256")


class Provenance(Displayed):
    """A record for `write_root` and `write_report`, of the moment at which it is made.

    It holds the versions of Python and the main packages, and each input's size, time of
    change and SHA-256. Beyond 1 GB in all, the largest files get no checksum.

    Args:
        inputs: The files or URLs that the result was made from, the script among them.
        notes: Anything else that a reader should know, such as the command.
        warnings: Those that were given on the way.
    """

    def __init__(
        self,
        inputs: PathLike | Iterable[PathLike] = (),
        *,
        notes: str | Iterable[str] = (),
        warnings: str | Iterable[str] = (),
    ) -> None:
        versions = {name: version(name) for name in _PACKAGES}
        self._record: dict[str, Any] = {
            "made": _time(datetime.now(UTC)),
            "versions": versions | {"Python": platform.python_version()},
            "inputs": _fingerprints(_several(inputs, "inputs")),
            "notes": list(map(str, _several(notes, "notes"))),
            "warnings": list(map(str, _several(warnings, "warnings"))),
        }

    def extended(
        self,
        inputs: PathLike | Iterable[PathLike] = (),
        *,
        notes: str | Iterable[str] = (),
        warnings: str | Iterable[str] = (),
    ) -> "Provenance":
        """A copy with more of each. An input that it has already stays as it was recorded."""
        known = {each["path"] for each in self._record["inputs"]}
        new = [p for p in _several(inputs, "inputs") if os.fspath(p) not in known]
        more = Provenance(new, notes=notes, warnings=warnings)
        for key in ("inputs", "notes", "warnings"):
            more._record[key][:0] = self._record[key]
        return more

    def _as_json(self) -> str:
        return json.dumps({"format": _FORMAT, "version": _VERSION, **self._record})

    @classmethod
    def _from_json(cls, text: str, source: str) -> "Provenance":
        restored = object.__new__(cls)
        try:
            restored._record = record = json.loads(text)
            is_known = (
                record.pop("format") == _FORMAT and record.pop("version") <= _VERSION
            )
            if is_known:
                restored._summary().text()
                restored._warnings()
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InvalidValueError(f"The provenance in {source} is damaged.") from None
        if not is_known:
            raise InvalidValueError(
                f"The provenance in {source} is newer than this cnptools. Upgrade it."
            )
        return restored

    def _warnings(self) -> list[str]:
        return list(map(str, self._record["warnings"]))

    def _has_inputs(self) -> bool:
        return bool(self._record["inputs"])

    def _summary(self) -> Summary:
        record = self._record
        inputs = [
            tuple(str(each.get(k, "")) for k in _FIELDS) for each in record["inputs"]
        ]
        tables = [[("input file", *_FIELDS[1:]), *inputs]] if inputs else []
        tables.append([("software", "version"), *record["versions"].items()])
        return Summary([f"Recorded at {record['made']}", *record["notes"]], tables)


def checked_provenance(provenance: object) -> Provenance | None:
    if not isinstance(provenance, Provenance | None):
        raise InvalidTypeError(
            f"`provenance` is a {type(provenance).__name__}. Give cnp.Provenance(inputs)."
        )
    return provenance


def _several(given: Any, what: str) -> list[Any]:
    if isinstance(given, str | os.PathLike):
        return [given]
    if not isinstance(given, Iterable):
        raise InvalidTypeError(f"`{what}` is a {type(given).__name__}. Give a list.")
    return list(given)


def _time(moment: datetime) -> str:
    return moment.strftime("%Y-%m-%d %H:%M:%S UTC")


def _fingerprints(paths: list[PathLike]) -> list[dict[str, Any]]:
    found: list[dict[str, Any]] = []
    for path in paths:
        if is_url(path):
            found.append({"path": path})
            continue
        with open_binary(as_path(path)) as stream:
            status = os.fstat(stream.fileno())
        changed = _time(datetime.fromtimestamp(status.st_mtime, UTC))
        found.append(
            {"path": os.fspath(path), "bytes": status.st_size, "modified": changed}
        )
    total = 0
    for each in sorted((f for f in found if "bytes" in f), key=lambda f: f["bytes"]):
        if (total := total + each["bytes"]) <= _MOST_SUMMED:
            with as_path(each["path"]).open("rb") as stream:
                each["sha256"] = hashlib.file_digest(stream, "sha256").hexdigest()
    return found
