"""Which files an array was read from. xarray keeps that through selections, and no further."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import xarray as xr

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

# Where xarray's own readers put the name of a file. Ours may put several, one on a line.
_SOURCE = "source"


def read_from(data: Data, files: Iterable[str | Path]) -> Data:
    """Mark new data with the files that they came from."""
    if text := "\n".join(map(str, files)):
        arrays: Any = [data]
        if isinstance(data, xr.Dataset):
            arrays = map(data.variables.get, data.data_vars)
        for array in arrays:
            array.encoding[_SOURCE] = text
    return data


def origins_of(arrays: Iterable[Any]) -> tuple[str, ...]:
    texts = (getattr(each, "encoding", {}).get(_SOURCE, "") for each in arrays)
    return tuple(dict.fromkeys(line for t in texts for line in str(t).splitlines()))
