"""`xarray.open_dataset(path, engine="cnptools")`.

xarray imports this whenever it opens any file, so the reader is imported only on use.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import xarray as xr
from xarray.backends import BackendEntrypoint

from cnptools.errors import InvalidTypeError

_OPTIONS = ("drop_variables", "variables", "axes", "missing", "flow", "group")
# xarray offers these to every backend. Nothing in a ROOT file needs them.
_DECODERS = (
    *("mask_and_scale", "decode_times", "decode_timedelta"),
    *("use_cftime", "concat_characters", "decode_coords"),
)


class RootBackend(BackendEntrypoint):
    """Reads at once, with `read_root`. Its `directory` is xarray's `group`."""

    description = "Open the histograms, graphs and matrices of ROOT files"
    supports_groups = True
    open_dataset_parameters = ("filename_or_obj", *_OPTIONS)

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        is_name = isinstance(filename_or_obj, str | os.PathLike)
        return is_name and str(os.fspath(filename_or_obj)).lower().endswith(".root")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        variables: Mapping[str, str] | None = None,
        axes: Any = None,
        missing: Literal["error", "mask"] = "error",
        flow: bool = False,
        group: str = "",
        **decoding: Any,
    ) -> xr.Dataset:
        from cnptools.io.root.reading import read_root

        _check_only_decoders(decoding)
        dataset = read_root(
            filename_or_obj,
            variables,
            axes=axes,
            missing=missing,
            flow=flow,
            directory=group,
        )
        return dataset.drop_vars(drop_variables or (), errors="ignore")

    def open_groups_as_dict(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        variables: Mapping[str, str] | None = None,
        axes: Any = None,
        missing: Literal["error", "mask"] = "error",
        flow: bool = False,
        group: str = "",
        **decoding: Any,
    ) -> dict[str, xr.Dataset]:
        """A Dataset for each directory, so that no name holds a slash."""
        from cnptools.io.root.groups import read_groups
        from cnptools.io.root.request import Request

        _check_only_decoders(decoding)
        request = Request.of(filename_or_obj, group, axes, flow, missing)
        is_one = isinstance(drop_variables, str)
        dropped = [str(drop_variables)] if is_one else list(drop_variables or ())
        return {
            f"/{directory}": dataset.drop_vars(
                [key.removeprefix(f"{directory}/") for key in dropped], errors="ignore"
            )
            for directory, dataset in read_groups(request, variables).items()
        }

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        return xr.DataTree.from_dict(
            self.open_groups_as_dict(filename_or_obj, **options)
        )


def _check_only_decoders(options: Mapping[str, Any]) -> None:
    if unknown := sorted(options.keys() - set(_DECODERS)):
        raise InvalidTypeError(
            f"ROOT files are opened without the options {unknown}. Theirs are "
            f"{', '.join(_OPTIONS)}."
        )
