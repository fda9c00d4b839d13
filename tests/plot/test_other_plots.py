"""Pulls, matrices, scans, belts, limits and toys, read back from their artists."""

import numpy as np
import pytest
import xarray as xr
from counting import Peak, measured, plane
from matplotlib.figure import Figure
from reactors import binned, reactor_analysis, reactor_fit
from scipy.stats import chi2, norm
from support import along, paired

import cnptools as cnp

GRID = {"a": np.linspace(-3, 5, 33), "b": np.linspace(2, -6, 33)}


def texts(labels):
    return [each.get_text() for each in labels]


def lines(ax):
    return {line.get_label(): np.array(line.get_data(), float) for line in ax.lines}


def test_pulls_are_in_units_of_their_widths(figure):
    result = reactor_fit(3)
    ax = cnp.plot.pulls(result, ax=figure)
    markers, _, (bars,) = ax.containers[0]
    sigma = np.array([0.05] * 3 + [0.2])
    values, errors = (
        np.append(p.efficiency, p.rate) for p in (result.values, result.errors)
    )
    np.testing.assert_allclose(np.array(markers.get_xdata(), float), values / sigma)
    np.testing.assert_allclose(
        np.ptp(bars.get_segments(), axis=1)[:, 0], 2 * errors / sigma
    )
    assert texts(ax.get_yticklabels())[2:] == ["efficiency[detector=d3]", "rate"]


def test_of_many_pulls_the_largest_are_drawn(figure):
    result = reactor_fit(100)
    ax = cnp.plot.pulls(result, ax=figure, most=5)
    largest = abs(result.values.efficiency).idxmax().item()
    assert f"efficiency[detector={largest}]" in texts(ax.get_yticklabels())
    assert ax.get_title("left") == "The largest 5 of 101"


def test_impacts_are_ranked(figure):
    found = cnp.systematics(reactor_analysis(3), "mu")
    names = texts(cnp.plot.impacts(found, ax=figure).get_yticklabels())
    up = [bar.get_width() for bar in figure.axes[1].containers[0]]
    np.testing.assert_allclose(up, found.impacts.up.sel(nuisance=names))
    sizes = np.fmax(abs(found.impacts.up), abs(found.impacts.down))
    assert names == sizes.sortby(-sizes).nuisance.values.tolist()


def test_the_correlation_of_two_parameters(figure):
    ax = cnp.plot.correlation(cnp.fit(plane(1, -2, 0.6)), ax=figure)
    np.testing.assert_allclose(ax.images[0].get_array(), [[1, 0.6], [0.6, 1]])
    assert texts(ax.texts) == ["1.00", "0.60", "0.60", "1.00"]


def test_blocks_are_labelled_by_parameter_or_by_variable_and_detector():
    ax = cnp.plot.correlation(reactor_fit(100), ax=Figure())
    assert dict(zip(texts(ax.get_yticklabels()), ax.get_yticks(), strict=True)) == {
        "mu": 0,
        "efficiency": 50.5,
        "rate": 101,
    }
    spectrum = binned(np.full((2, 10), 50), edges=range(11), detectors=["n", "f"])
    prediction = xr.Dataset({"on": spectrum, "off": 2 * spectrum})
    covariance = cnp.Covariance.from_sigmas(0.1 * prediction)
    ax = cnp.plot.covariance(covariance, prediction=prediction, ax=Figure())
    assert texts(ax.get_xticklabels()) == ["on, n", "on, f", "off, n", "off, f"]
    np.testing.assert_allclose(
        ax.images[0].get_array(), np.diag([25] * 20 + [100] * 20)
    )


def test_the_sides_of_a_matrix_meet_by_label(figure):
    matrix = paired([[4e-80, -1e-80], [-1e-80, 1e-80]], labels=["x", "y"])
    ax = cnp.plot.correlation(matrix.isel(energy_2=[1, 0]), ax=figure)
    np.testing.assert_allclose(ax.images[0].get_array(), [[1, -0.5], [-0.5, 1]])


def test_scans_overlay_in_their_own_colours(figure):
    ax = figure.add_subplot()
    for sigma in (1, 2):
        found = cnp.scan(measured(3, sigma), {"mu": np.geomspace(10, 0.1, 9)})
        cnp.plot.scan(found, ax=ax, label=f"σ = {sigma}", cl=0.9)
        x, y = lines(ax)[f"σ = {sigma}"]
        np.testing.assert_allclose(y, ((x - 3) / sigma) ** 2, atol=1e-9)
    assert ax.lines[1].get_ydata()[0] == pytest.approx(chi2.ppf(0.9, 1))
    assert ax.lines[0].get_color() != ax.lines[2].get_color()
    assert texts(ax.get_legend().get_texts()) == ["σ = 1", "σ = 2"]
    assert ax.get_xscale() == "log"


def test_a_map_has_its_ellipse_and_its_best_fit(figure):
    ax = cnp.plot.scan(cnp.scan(plane(1, -2), GRID), ax=figure, cl=[0.9, 1 - 1e-9])
    a, b = lines(ax)["90% CL"][:, :-1]
    np.testing.assert_allclose((a - 1) ** 2 + (b + 2) ** 2, chi2.ppf(0.9, 2), rtol=0.01)
    np.testing.assert_allclose(ax.lines[-1].get_data(), [[1], [-2]])
    heights = ax.collections[0].get_array()
    assert heights[16, 20] == pytest.approx(1)
    assert "no boundary" in texts(ax.get_legend().get_texts())[1]


def test_the_belt_of_a_gaussian(figure):
    belt = cnp.feldman_cousins(
        measured(1), {"mu": np.linspace(-2, 4, 13)}, 2000, seed=1, workers=1
    )
    ax = cnp.plot.belt(belt, ax=figure)
    x, observed = lines(ax)["Data"]
    np.testing.assert_allclose(observed, (x - 1) ** 2, atol=1e-9)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), chi2.ppf(0.9, 1), rtol=0.1)
    (span,) = ax.patches
    assert span.get_width() == pytest.approx(2 * norm.ppf(0.95), rel=0.05)

    ax = cnp.plot.toys(belt, ax=Figure(), select={"mu": 3.0})
    assert ax.patches[0].get_data().values.sum() == 2000
    assert "Data: 4" in lines(ax)


def test_limits_in_one_and_two_parameters():
    found = cnp.cls_limits(Peak().analysis(), {"mu": np.linspace(0, 3, 7)})
    ax = cnp.plot.limits(found, ax=Figure())
    expected, observed, level = (each.get_ydata() for each in ax.lines)
    np.testing.assert_allclose(observed, found.points.cls)
    np.testing.assert_allclose(expected, found.points.expected.sel(band=0))
    assert level[0] == pytest.approx(0.05)

    grid = {"a": np.linspace(-4, 4, 9), "b": np.linspace(-4, 4, 9)}
    found = cnp.cls_limits(plane(0.5, 1), grid, null={"a": 0, "b": 0})
    ax = cnp.plot.limits(found, ax=Figure())
    (line,) = found.contours()
    np.testing.assert_allclose(ax.lines[-1].get_xdata()[:-1], line.a)
    excluded = ax.collections[-1].get_paths()[0]
    assert excluded.contains_point((-3.9, -3.9))


def test_toys_are_all_counted(figure):
    values = [[1.0, 2], [2, np.nan], [2, 7], [4, 3]]
    toys = xr.Dataset(
        {"mu": (("toy", "statistic"), values), "status": ("toy", [0, 1, 0, 0])},
        {"statistic": ["cnp", "neyman"]},
    )
    ax = cnp.plot.toys(toys, ax=figure, bins=[0, 1.5, 5])
    assert [p.get_data().values.tolist() for p in ax.patches] == [[1, 3], [0, 2]]
    assert texts(ax.get_legend().get_texts()) == [
        "cnp: mean 2.25, spread 1.26",
        "neyman: mean 4, spread 2.65, 1 failed, 1 outside",
    ]


def test_true_values_that_the_toys_record_are_shaded(figure):
    toys = cnp.fit_toys(
        reactor_analysis(1), 20, seed=1, nuisances="prior", keep="rate", workers=1
    )
    ax = cnp.plot.toys(toys, "rate", ax=figure, bins=[-9, 0.1, 9])
    below = int((toys.rate_true < 0.1).sum())
    assert below != (toys.rate < 0.1).sum()
    assert ax.patches[-1].get_data().values.tolist() == [below, 20 - below]
    assert texts(ax.get_legend().get_texts())[-1] == "True values"


def test_toys_of_many_detectors_are_a_map(figure):
    toys = cnp.fit_toys(reactor_analysis(9), 30, seed=1, keep="efficiency", workers=1)
    counts = cnp.plot.toys(toys, ax=figure).collections[0].get_array()
    assert counts.sum(axis=1).tolist() == [30] * 9


@pytest.mark.parametrize(
    ("draw", "content", "message"),
    [
        ("spectra", lambda: reactor_analysis(1), "result of fit, not a Analysis"),
        ("pulls", lambda: cnp.fit(measured([1, 2])), "no pulls"),
        ("impacts", lambda: cnp.systematics(reactor_analysis(1)), "Name it"),
        ("correlation", lambda: np.eye(2), "from_matrix"),
        ("scan", lambda: reactor_fit(1), "result of cnp.scan"),
        (
            "scan",
            lambda: cnp.scan(plane(0, 0), {"a": [0, 1], "b": [0]}).isel(b=0),
            "slice",
        ),
        ("contours", lambda: cnp.scan(plane(0, 0), {"a": [0, 1]}), "2 parameters"),
        ("toys", lambda: cnp.goodness_of_fit(measured([1, 2])), "without toys"),
        ("toys", lambda: along("toy", [1.0]), "result of fit_toys"),
    ],
)
def test_the_wrong_result_is_refused(figure, draw, content, message):
    with pytest.raises(cnp.CnpError, match=message):
        getattr(cnp.plot, draw)(content(), ax=figure)
