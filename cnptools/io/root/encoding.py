"""From plain arrays to ROOT's TH1D, TH2D and TH3D.

uproot's own conversion zeroes the flow of a histogram with a labelled axis, and can
leave it no entries, so the members are set here.
"""

from itertools import combinations
from typing import Any

import numpy as np
from uproot.writing import identify

from cnptools.io.root.histograms import CONTENTS_TITLE, ERROR_OPTION, ERROR_OPTIONS
from cnptools.io.root.masks import MASK_NAME, split_mask
from cnptools.spectra.axes import Floats, bin_centres
from cnptools.spectra.grids import Axis, Histogram

_MAX_TITLE_LENGTH = 1000  # The title is repeated in the key, which must fit in 32 kB.
# TAxis::kAlphanumeric and kCanExtend. Without them hadd adds labelled bins by position.
_MEETS_BY_LABEL = 0b11
_OPTION_CODES = {name: code for code, name in ERROR_OPTIONS.items()}
_BUILDERS = {1: identify.to_TH1x, 2: identify.to_TH2x, 3: identify.to_TH3x}


def to_root(histogram: Histogram, title: str) -> Any:
    """The object that uproot writes. It has Sumw2 only if there are variances."""
    statistics = _statistics(histogram)
    histogram, mask = split_mask(histogram, list(map(root_labels, histogram.axes)))
    variances = histogram.variances
    option = _OPTION_CODES.get(str(histogram.attrs.get(ERROR_OPTION)), 0)
    # ROOT's merging by label misplaces the bins of a labelled z axis, even if all agree.
    by_label = not any(map(root_labels, histogram.axes[2:]))
    axes = {
        f"f{letter.upper()}axis": _root_axis(axis, f"{letter}axis", by_label=by_label)
        for letter, axis in zip("xyz", histogram.axes, strict=False)
    }
    if title_of_contents := valid_text(str(histogram.attrs.get(CONTENTS_TITLE, ""))):
        for letter in "xyz"[len(histogram.axes) :][:1]:
            axes[f"f{letter.upper()}axis"] = identify.to_TAxis(
                f"{letter}axis", title_of_contents, 1, 0.0, 1.0
            )
    return _BUILDERS[len(histogram.axes)](
        fName=None,
        fTitle=valid_text(title)[:_MAX_TITLE_LENGTH],
        data=histogram.values.ravel(order="F"),
        fSumw2=None if variances is None else variances.ravel(order="F"),
        fBinStatErrOpt=option,
        fFunctions=None
        if mask is None
        else identify.to_TList([_named(MASK_NAME, mask)]),
        **axes,
        **statistics,
    )


def _named(name: str, title: str) -> Any:
    """A TNamed, which ROOT does not draw. uproot builds one only as a base class."""
    return identify.to_TAxis(name, title, 1, 0.0, 1.0).bases[0]


def root_labels(axis: Axis) -> tuple[str, ...] | None:
    """The labels as ROOT shows them."""
    labels = tuple(valid_text(str(label)) for label in axis.labels or ())
    return labels if any(labels) else None


def valid_text(text: str) -> str:
    """Spell out the lone surrogates that UTF-8 cannot hold."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8")


def _root_axis(axis: Axis, name: str, *, by_label: bool) -> Any:
    edges, labels = axis.edges, root_labels(axis)
    # As TAxis::SetBinLabel leaves an axis on which each bin has a label of its own.
    is_indexed = len(set(labels or ()) - {""}) == axis.size
    with np.errstate(invalid="ignore", over="ignore"):
        regular = np.array_equal(edges, np.linspace(edges[0], edges[-1], len(edges)))
    return identify.to_TAxis(
        fName=name,
        fTitle=valid_text(axis.title or axis.name),
        fNbins=axis.size,
        fXmin=edges[0],
        fXmax=edges[-1],
        fXbins=None if regular else edges,
        fBits2=_MEETS_BY_LABEL if by_label and is_indexed else 0,
        fLabels=_label_list(labels),
    )


def _label_list(labels: tuple[str, ...] | None) -> Any:
    if labels is None:
        return None
    items = [identify.to_TObjString(label) for label in labels]
    for number, item in enumerate(items, 1):
        # ROOT finds a label by its bin number, which uproot has no public way to set.
        item.bases[0].members["@fUniqueID"] = number
    return identify.to_THashList(items)


def _statistics(histogram: Histogram) -> dict[str, float]:
    """The sums behind ROOT's entries, means and widths, over the finite bins."""
    values = _finite(histogram.values)
    given = histogram.variances
    variances = np.abs(values) if given is None else _finite(given)
    variances = np.where(np.isfinite(histogram.values), variances, 0.0)
    inner = (slice(1, -1),) * values.ndim
    weights = values[inner]
    grids = np.ix_(*(_centres(axis) for axis in histogram.axes))
    centres = dict(zip("xyz", grids, strict=False))
    with np.errstate(over="ignore", invalid="ignore"):
        total, spread = np.abs(values).sum(), variances.sum()
        # The effective entries, which for counts are the counts.
        entries = total * (total / spread) if spread else total
        sums = {
            # hadd passes over a histogram with no entries, whatever variances it has.
            "fEntries": entries if entries > 0 else np.count_nonzero(variances),
            "fTsumw": weights.sum(),
            "fTsumw2": variances[inner].sum(),
        }
        for letter, centre in centres.items():
            sums[f"fTsumw{letter}"] = (weights * centre).sum()
            sums[f"fTsumw{letter}2"] = (weights * centre**2).sum()
        for one, other in combinations(centres, 2):
            sums[f"fTsumw{one}{other}"] = (
                weights * centres[one] * centres[other]
            ).sum()
    return {name: float(np.nan_to_num(value)) for name, value in sums.items()}


def _centres(axis: Axis) -> Floats:
    edges = axis.edges
    return _finite(bin_centres(edges[:-1], edges[1:]))


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
