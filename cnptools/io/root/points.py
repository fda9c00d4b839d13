"""From ROOT's graphs and polygons to plain arrays."""

from typing import Any

import numpy as np

from cnptools.io.assembly import GRAPH, POLYGONS
from cnptools.io.root.file import clean_text
from cnptools.io.root.histograms import title_of, with_known_variances
from cnptools.spectra.axes import Floats, tile
from cnptools.spectra.grids import FLOW_LEFT_OUT, KIND, Axis, Grid

GRAPHS = (
    *("TGraph", "TGraphErrors", "TGraphAsymmErrors", "TGraphBentErrors"),
    *("RooHist", "RooCurve"),
)
SURFACES = ("TGraph2D", "TGraph2DErrors")

# The regions around and between the polygons, which Sumw2 starts with.
_POLYGON_FLOW = 9


def graph(model: Any) -> Grid:
    """The y values in their stored order, along x or along the bins that its bars span."""
    x = _column(model, "fX")
    companions = {"x": x} | _errors(model, "Y", "")
    bars = _errors(model, "X", "x_", squared=False)
    frame = model.member("fHistogram", none_if_missing=True)
    title = "" if frame is None else clean_text(frame.member("fXaxis").member("fTitle"))
    axis = Axis(len(x), labels=tuple(x.tolist()), title=title)
    if bars:
        bounds = x - bars["x_error_low"], x + bars["x_error_high"]
        tiling = tile(*bounds)
        # Points are left out where a bin is empty, but bars that never touch are errors.
        if tiling is not None and len(tiling.edges) < 2 * len(x):
            edges, places = tiling
            axis = Axis(len(x), (edges[places], edges[places + 1]), title=title)
    attrs = title_of(model) | {KIND: GRAPH}
    return Grid((axis,), _column(model, "fY"), None, attrs, companions | bars)


def surface(model: Any) -> Grid:
    """The z values of a TGraph2D, whose points need not lie on a grid."""
    z = _column(model, "fZ")
    companions = {"x": _column(model, "fX"), "y": _column(model, "fY")}
    companions |= _errors(model, "Z", "")
    for letter in "xy":
        companions |= _errors(model, letter.upper(), f"{letter}_", squared=False)
    attrs = title_of(model) | {KIND: GRAPH}
    return Grid((Axis(len(z), name="point"),), z, None, attrs, companions)


def polygons(model: Any, source: str) -> Grid:
    """The contents of a TH2Poly by bin number, with the box around each bin."""
    bins = sorted(model.member("fBins") or (), key=lambda each: each.member("fNumber"))

    def column(member: str) -> Floats:
        return np.array([each.member(member) for each in bins], dtype=np.float64)

    sumw2 = np.array(model.member("fSumw2"), dtype=np.float64)
    variances = sumw2[_POLYGON_FLOW:].reshape(len(bins)) if sumw2.size else None
    attrs: dict[str, Any] = title_of(model) | {KIND: POLYGONS}
    if (outside := model.member("fOverflow")).any():
        attrs[FLOW_LEFT_OUT] = float(outside.sum())
    boxes = {
        f"{letter}_{side}": column(f"f{letter.upper()}{side}")
        for letter in "xy"
        for side in ("min", "max")
    }
    axis = Axis(len(bins), labels=tuple(range(1, len(bins) + 1)), name="bin")
    grid = Grid((axis,), column("fContent"), variances, attrs, boxes)
    return with_known_variances(grid, source)


def _column(model: Any, member: str) -> Floats:
    size = model.member("fNpoints")
    return np.array(model.member(member), dtype=np.float64).reshape(size)


def _errors(
    model: Any, letter: str, prefix: str, *, squared: bool = True
) -> dict[str, Floats]:
    """The error bars along one axis. No variance is made up for uneven ones."""
    sides = ("low", "high")
    if model.has_member(f"fE{letter}low"):
        return {f"{prefix}error_{s}": _column(model, f"fE{letter}{s}") for s in sides}
    if not model.has_member(f"fE{letter}"):
        return {}
    errors = _column(model, f"fE{letter}")
    if squared:
        return {"variance": errors**2}
    return {f"{prefix}error_{side}": errors for side in sides}
