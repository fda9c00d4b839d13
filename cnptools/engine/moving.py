"""numbagg's moving windows, to which xarray hands `rolling` if numbagg is installed."""

from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

MOVING: dict[str, Any] = {
    "move_sum": np.nansum,
    "move_mean": np.nanmean,
    "move_var": partial(np.nanvar, ddof=1),
    "move_std": partial(np.nanstd, ddof=1),
}


def moving(name: str, array: Any, window: int, min_count: int, axis: int = -1) -> Any:
    """The same numbers as numbagg's function of this name, by functions that are traced."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (window - 1, 0)
    padded = np.pad(array, widths, constant_values=np.nan)
    windows = sliding_window_view(padded, window, axis=axis % array.ndim)
    counts = np.sum(~np.isnan(windows), axis=-1)
    return np.where(counts >= min_count, MOVING[name](windows, axis=-1), np.nan)
