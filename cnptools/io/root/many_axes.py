"""From THn and THnSparse to plain arrays."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cnptools.io.root.histograms import axes_of, title_of, with_known_variances
from cnptools.spectra.axes import Floats, Indices
from cnptools.spectra.grids import Histogram

_SUM_SOME = "Put None in `axes` for each axis that may be summed over."


def dense_histogram(model: Any, source: str) -> Histogram:
    axes = axes_of(list(model.member("fAxes")), source)
    shape = [axis.size + 2 for axis in axes]

    def contents(member: str) -> Floats:
        # ROOT allocates an array when it is first filled.
        stored = np.array(model.member(member).member("fData"), dtype=np.float64)
        return stored.reshape(shape) if stored.size else np.zeros(shape)

    variances = contents("fSumw2") if _has_sumw2(model) else None
    histogram = Histogram(axes, contents("fArray"), variances, title_of(model))
    return with_known_variances(histogram, source)


def sparse_histogram(model: Any, kept: Sequence[int], source: str) -> Histogram:
    """The sum over all but some axes. The whole may be far too large for an array."""
    models = list(model.member("fAxes"))
    axes = axes_of([models[number] for number in kept], source, _SUM_SOME)
    shape = [axis.size + 2 for axis in axes]
    widths = [(int(each.member("fNbins")) + 2).bit_length() for each in models]
    values = np.zeros(prod(shape))
    variances = np.zeros_like(values) if _has_sumw2(model) else None
    for chunk in model.member("fBinContent"):
        packed = np.asarray(chunk.member("fCoordinates")).view(np.uint8)
        packed = packed.reshape(-1, chunk.member("fSingleCoordinateSize"))
        bins = _unpack(packed, widths)[list(kept)]
        cells = (
            np.ravel_multi_index(tuple(bins), shape)
            if kept
            else np.zeros(len(packed), int)
        )
        # The arrays of the last chunk have room for more cells than are filled.
        np.add.at(values, cells, np.asarray(chunk.member("fContent"))[: len(cells)])
        if variances is not None:
            own = np.array(chunk.member("fSumw2"), dtype=np.float64)[: len(cells)]
            # A negative one must not hide in a sum.
            np.add.at(variances, cells, np.where(own < 0, np.nan, own))
    sums = Histogram(axes, values, variances, title_of(model))
    return with_known_variances(sums, source).with_arrays(
        lambda array: array.reshape(shape)
    )


def _has_sumw2(model: Any) -> bool:
    return bool(model.member("fTsumw2") >= 0)


def _unpack(packed: NDArray[np.uint8], widths: Sequence[int]) -> Indices:
    """The bin of each cell on each axis. They lie end to end, lowest bit first."""
    if packed.shape[1] != (sum(widths) + 7) // 8:
        raise ValueError(f"{packed.shape[1]} bytes for {sum(widths)} bits")
    bits = np.unpackbits(packed, axis=1, bitorder="little")
    starts = np.cumsum([0, *widths])
    return np.array(
        [
            bits[:, start : start + width] @ (1 << np.arange(width))
            for start, width in zip(starts, widths, strict=False)
        ]
    )
