"""Profiles and efficiencies. They are read as sums, which add, and divided last."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cnptools.io.root.histograms import (
    ERROR_OPTION,
    histogram_of,
    in_cells,
    title_of,
    with_known_variances,
)
from cnptools.spectra.axes import Floats
from cnptools.spectra.grids import EFFICIENCY, ENTRIES, KIND, MEAN, Grid, Histogram

PROFILE_RANKS = {"TProfile": 1, "TProfile2D": 2, "TProfile3D": 3}

_ERROR_MODES = ("error of the mean", "spread", "integer", "gaussian")
# TEfficiency's status bits.
_BAYESIAN, _POSTERIOR_MODE, _BIN_PRIOR, _WEIGHTED = (1 << n for n in (14, 15, 17, 18))


def division_of(model: Any) -> Callable[[Grid], Grid] | None:
    """What makes an object's values of its sums. Objects can be added if it is equal."""
    if model.classname in PROFILE_RANKS:
        return means
    if model.classname != "TEfficiency":
        return None
    bits = model.member("@fBits")
    if not bits & _BAYESIAN:
        return efficiencies
    prior = tuple(each.tobytes() for each in _beta_prior(model))
    return _Posterior(bool(bits & _POSTERIOR_MODE), bool(bits & _WEIGHTED), prior)


def profile_sums(model: Any, rank: int, source: str) -> Histogram:
    """The sums of w as contents, with those of w², w·y and w·y²."""
    # With negative weights, a profile's Sumw2 may rightly be negative.
    stored = histogram_of(model, rank, source)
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
        with_known_variances(
            histogram_of(model.member(f"f{which}Histogram"), rank, source), source
        )
        for which in ("Total", "Passed")
    )
    companions = {"passed": passed.values, "passed_variance": passed.sumw2}
    if model.member("@fBits") & _BAYESIAN:
        # The prior goes through sums and reorderings with its bin, and is averaged.
        alpha, beta = (in_cells(each, total.axes) for each in _beta_prior(model))
        companions |= {"alpha": alpha, "beta": beta, "priors": np.ones_like(alpha)}
    return replace(total, attrs=title_of(model), companions=companions)


def _beta_prior(model: Any) -> tuple[Floats, Floats]:
    """The two parameters of the prior, in each of ROOT's global bins."""
    cells = model.member("fTotalHistogram").member("fNcells")
    alpha, beta = (
        np.full(cells, model.member(f"fBeta_{n}")) for n in ("alpha", "beta")
    )
    if model.member("@fBits") & _BIN_PRIOR:
        own = model.member("fBeta_bin_params")[:cells]
        alpha[: len(own)], beta[: len(own)] = own["first"], own["second"]
    return alpha, beta


@dataclass(frozen=True)
class _Posterior:
    """A Bayesian efficiency: the mean or the mode of its posterior, a beta distribution."""

    is_mode: bool
    is_weighted: bool
    prior: tuple[bytes, ...]  # Only to tell priors apart.

    def __call__(self, sums: Grid) -> Grid:
        others = dict(sums.companions)
        alpha, beta, priors = (others.pop(name) for name in ("alpha", "beta", "priors"))
        passed, total = others["passed"], sums.values
        # Weighted events count as their effective number.
        scale = _ratio(total, sums.sumw2) if self.is_weighted else 1.0
        a = passed * scale + _ratio(alpha, priors)
        b = (total - passed) * scale + _ratio(beta, priors)
        estimate = _ratio(a, a + b)
        if self.is_mode:
            at_an_end = (1 + np.sign(a - b)) / 2
            estimate = np.where((a > 1) & (b > 1), _ratio(a - 1, a + b - 2), at_an_end)
        estimate = np.where((a <= 0) | (b <= 0), 0.0, estimate)
        if self.is_weighted:
            estimate = np.where(sums.sumw2 == 0, np.nan, estimate)
        return replace(efficiencies(replace(sums, companions=others)), values=estimate)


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
