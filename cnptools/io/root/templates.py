"""Recognise templates named as for Combine: `ZTT`, `ZTT_scaleUp` and `ZTT_scaleDown`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from cnptools.io.root.families import binning_of
from cnptools.spectra.grids import Axis

PATTERNS = {
    "nominal": "{process}",
    "up": "{process}_{source}Up",
    "down": "{process}_{source}Down",
}
_DATA = "data_obs"


class Templates(NamedTuple):
    """Those of one directory, which are read by the `variables` and have these `keys`."""

    directory: str
    variables: dict[str, str]
    processes: list[str]
    keys: list[str]


def templates_among(objects: Mapping[str, tuple[Axis, ...]]) -> Iterator[Templates]:
    folders: dict[str, dict[str, str]] = defaultdict(dict)
    for key in objects:
        directory, _, name = key.rpartition("/")
        folders[directory][name] = key
    for directory, keys in folders.items():
        varied = [name for name in keys if name.endswith(("Up", "Down"))]
        processes = [name for name in keys if name not in (*varied, _DATA)]
        stems = tuple(f"{each}_" for each in processes)
        is_paired = all(
            name.startswith(stems)
            and all(_stem(name) + side in keys for side in ("Up", "Down"))
            for name in varied
        )
        binnings = {binning_of(objects[key]) for key in keys.values()}
        if varied and is_paired and len(binnings) == 1 and "{" not in "".join(keys):
            data = {"data": _DATA} if _DATA in keys else {}
            yield Templates(directory, data | PATTERNS, processes, list(keys.values()))


def _stem(name: str) -> str:
    return name.removesuffix("Up" if name.endswith("Up") else "Down")
