"""Profiles and efficiencies. They are read as sums, which add, and divided last."""

from dataclasses import replace
from typing import Any

import numpy as np

from cnptools.io.root.histograms import ERROR_OPTION, histogram_of, in_cells, title_of
from cnptools.spectra.axes import Floats
from cnptools.spectra.grids import EFFICIENCY, ENTRIES, KIND, MEAN, Grid, Histogram

PROFILE_RANKS = {"TProfile": 1, "TProfile2D": 2, "TProfile3D": 3}

_ERROR_MODES = ("error of the mean", "spread", "integer", "gaussian")


def profile_sums(model: Any, rank: int, source: str) -> Histogram:
    """The sums of w as contents, with those of w², w·y and w·y²."""
    # With negative weights, a profile's Sumw2 may rightly be negative.
    stored = histogram_of(model, rank, source, checked=False)
    weights = in_cells(model.member("fBinEntries"), stored.axes)
    squares = model.member("fBinSumw2", none_if_missing=True)
    has_squares = squares is not None and len(squares) == weights.size
    return Histogram(
        stored.axes,
        weights,
        in_cells(squares, stored.axes) if has_squares else None,
        {**stored.attrs, ERROR_OPTION: _ERROR_MODES[model.member("fErrorMode")]},
        {"wy": stored.values, "wyy": stored.sumw2},
    )


def means(sums: Grid) -> Grid:
    """The contents and squared errors that ROOT gives. An empty bin has 0 for both."""
    weights = sums.values
    mean = _ratio(sums.companions["wy"], weights)
    spread = np.abs(_ratio(sums.companions["wyy"], weights) - mean**2)
    one_over_entries = _ratio(_ratio(sums.sumw2, weights), weights)
    variances = {
        "error of the mean": spread * one_over_entries,
        "spread": spread,
        # Equal integers have no spread, but each has the error of rounding.
        "integer": np.where(spread == 0, 1 / 12, spread) * one_over_entries,
        "gaussian": _ratio(1.0, np.where(weights < 0, np.nan, weights)),
    }[sums.attrs[ERROR_OPTION]]
    return Grid(
        sums.axes, mean, variances, {**sums.attrs, KIND: MEAN}, {ENTRIES: weights}
    )


def efficiency_sums(model: Any, rank: int, source: str) -> Histogram:
    """The histogram of all events, with that of those which passed."""
    total, passed = (
        histogram_of(model.member(f"f{which}Histogram"), rank, source)
        for which in ("Total", "Passed")
    )
    companions = {"passed": passed.values, "passed_variance": passed.sumw2}
    return replace(total, attrs=title_of(model), companions=companions)


def efficiencies(sums: Grid) -> Grid:
    return Grid(
        sums.axes,
        _ratio(sums.companions["passed"], sums.values),
        attrs={**sums.attrs, KIND: EFFICIENCY},
        companions={
            **sums.companions,
            "total": sums.values,
            "total_variance": sums.sumw2,
        },
    )


def _ratio(above: Floats | float, below: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(below == 0, 0.0, above / below)
