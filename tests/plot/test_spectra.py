"""What the plots of data and prediction draw, read back from their artists."""

import io

import numpy as np
import pytest
import xarray as xr
from artists import points, steps
from matplotlib.figure import Figure
from reactors import AWKWARD, EDGES, binned, reactor_analysis, reactor_fit
from support import along, fit_constant

import cnptools as cnp

WIDTHS = np.diff(EDGES)


def flat_fit(data, start=5.0, **options):
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(start))
    return cnp.fit(cnp.Analysis(model, data, **{"statistic": "poisson", **options}))


def drawn_texts(figure):
    """Drawing is what fails on bad mathematics."""
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    texts = figure.findobj(lambda artist: hasattr(artist, "get_parse_math"))
    return {each.get_text().replace(r"\$", "$") for each in texts}


def test_uneven_bins_become_a_density_with_its_unit(figure):
    result = reactor_fit(1)
    main, lower = cnp.plot.spectra(result, ax=figure).axes
    data, expected = result.data.on.values[0], result.prediction.on.values[0]
    np.testing.assert_allclose(points(main)[:2], [[1.5, 2.5, 4, 7], data / WIDTHS])
    (line,) = steps(main, filled=False)
    np.testing.assert_allclose(line.values, expected / WIDTHS)
    np.testing.assert_array_equal(line.edges, EDGES)
    background = result.components.on.sel(process="background").values[0]
    tops = sorted((each.values for each in steps(main, filled=True)), key=sum)
    np.testing.assert_allclose(tops, [background / WIDTHS, expected / WIDTHS])
    np.testing.assert_allclose(points(lower)[1], data / expected)
    assert (main.get_ylabel(), lower.get_xlabel()) == ("Counts / MeV", "Energy [MeV]")


def test_the_band_is_the_error_of_the_fit(figure):
    result = flat_fit(binned([4, 9, 5, 2], edges=[0, 0.5, 1, 1.5, 2]))
    (ax,) = cnp.plot.spectra(result, ax=figure, panel=None).axes
    heights = ax.collections[-1].get_paths()[0].vertices[:, 1]
    error = np.sqrt(5 / 4)
    assert (heights.min(), heights.max()) == pytest.approx((5 - error, 5 + error), 1e-4)
    assert ax.get_ylabel() == "Counts / 0.5 MeV"


def test_counts_have_garwoods_published_intervals(figure):
    result = flat_fit(binned([0, 1, 3, 10]))
    ax = cnp.plot.spectra(result, ax=figure, density=False).axes[0]
    # Gehrels, Astrophys. J. 303 (1986) 336, tables 1 and 2.
    wanted = [[0, 0.173, 1.367, 6.891], [1.841, 3.300, 5.918, 14.27]]
    np.testing.assert_allclose(points(ax)[2:], wanted, rtol=2e-3)
    assert ax.get_ylabel() == "Counts / bin"


def test_other_data_keep_their_errors_and_their_scale(figure):
    data = binned([1e-85, -2e-85, 3e-85, 2e-85]).assign_attrs(units="cm²")
    result = flat_fit(
        data, 1e-85, statistic="given_variance", variance=0 * data + 4e-170
    )
    main, lower = cnp.plot.spectra(result, ax=figure, panel="residual").axes
    np.testing.assert_allclose(
        points(main)[1:], [data, data - 2e-85, data + 2e-85], atol=1e-99
    )
    assert -5e-85 < main.get_ylim()[0] < -4e-85
    np.testing.assert_allclose(
        steps(lower, True)[0].values, [0, -1.5, 1, 0.5], atol=1e-5
    )
    assert main.get_ylabel() == "on [cm²]"


def test_gaps_masks_flow_and_the_order_of_bins(figure):
    data = binned([3, 4, 5, np.nan, 7], edges=[0, 1, 2, 3, 4, np.inf])
    result = flat_fit(data.isel(energy=[4, 0, 3, 2]))
    cnp.plot.spectra(result, ax=figure, logx=True, logy=True)
    x, y, *_ = points(figure.axes[0])
    np.testing.assert_array_equal(y, [3, np.nan, 5, np.nan, 7])
    np.testing.assert_allclose(x, np.sqrt([0.5, 2, 6, 12, 20]))
    assert "overflow" in drawn_texts(figure)
    assert figure.axes[1].get_xscale() == figure.axes[0].get_yscale() == "log"


@pytest.mark.parametrize("logx", [False, True])
def test_points_without_edges_are_drawn_where_they_are(figure, logx):
    result = flat_fit(along("baseline", [4.0, 6, 5, 7], [500, 10, 20, 1600]))
    ax = cnp.plot.spectra(result, ax=figure, logx=logx).axes[0]
    np.testing.assert_array_equal(points(ax)[:2], [[10, 20, 500, 1600], [6, 5, 4, 7]])


def test_a_residual_that_is_not_known_is_not_drawn_as_zero(figure):
    result = flat_fit(along("bin", [4.0, 0, 6]), skip_empty=True)
    lower = cnp.plot.spectra(result, ax=figure, panel="residual").axes[1]
    _, grey = steps(lower, filled=True)
    assert (grey.values > grey.baseline).tolist() == [False, True, False]


def test_a_covariance_has_a_band_and_no_title_hides_another(figure):
    analysis = reactor_analysis(
        1, ("Data", "Fit"), covariance=cnp.Covariance.from_sigmas(9)
    )
    result = cnp.fit(analysis)
    ax = cnp.plot.spectra(result, ax=figure, density=False).axes[0]
    heights = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx(result.prediction.on.max().item() + 9)
    titles = [each.get_text() for each in ax.get_legend().get_texts()]
    assert titles == ["Data", "Fit", "Covariance ± 1σ", "Fit ± 1σ", "Data", "Fit"]


def test_the_stack_has_an_order_and_its_colours_stay():
    def drawn(**options):
        ax = cnp.plot.spectra(reactor_fit(1, ("a", "b")), ax=Figure(), **options).axes[
            0
        ]
        legend = ax.get_legend()
        pairs = zip(legend.get_texts()[3:], legend.legend_handles[3:], strict=True)
        top = min(steps(ax, filled=True), key=lambda each: each.values.sum())
        return {
            text.get_text(): each.get_facecolor() for text, each in pairs
        }, top.values

    (usual, b), (swapped, a) = drawn(), drawn(stack=["b", "a"])
    assert (list(usual), list(swapped), usual) == (["a", "b"], ["b", "a"], swapped)
    assert a.sum() > 2 * b.sum()
    assert list(drawn(stack="b")[0]) == ["b", "all others"]


def test_a_bin_with_next_to_no_prediction_leaves_the_axes_readable(figure):
    shape = along("bin", [100, 50, 20, 10, 1e-30, 1e-30])
    model = cnp.Model(lambda mu: mu * shape, mu=cnp.Parameter(1.0))
    data = along("bin", [100.0, 50, 20, 10, 0, 1])
    result = cnp.fit(cnp.Analysis(model, data, "poisson"))
    main, lower = cnp.plot.spectra(result, ax=figure, logy=True).axes
    assert main.get_ylim()[0] > 1e-3
    assert lower.get_ylim()[1] < 2
    assert lower.lines[-1].get_xdata().tolist() == [5]


def test_of_separate_fits_the_one_that_failed_is_marked(figure):
    data = binned([[4, 5, 6, 7], [0, 0, 0, 0], [3, 4, 5, 6]], detectors="abc")
    model = cnp.Model(
        lambda mu, tilt: mu * np.exp(tilt * data.energy),
        mu=cnp.Parameter(5.0, bounds=(0, None)),
        tilt=cnp.Parameter(0.0),
    )
    with pytest.warns(cnp.FitWarning, match="Every bin is empty"):
        result = cnp.fit(cnp.Analysis(model, data, dim="energy"))
    axes = cnp.plot.spectra(result, ax=figure, panel=None).axes
    assert [ax.get_title("right") for ax in axes] == ["", "FIT NOT VALID", ""]


def test_negative_components_hang_below_the_axis(figure):
    parts = xr.DataArray(
        [[9.0, 9], [-3, 2]], {"process": ["a", "b"]}, ("process", "bin")
    )
    model = cnp.Model(lambda mu: mu * parts, mu=cnp.Parameter(1.0))
    result = cnp.fit(cnp.Analysis(model, along("bin", [6.0, 11]), components="process"))
    ax = cnp.plot.spectra(result, ax=figure).axes[0]
    tops = np.array([each.values for each in steps(ax, filled=True)])
    np.testing.assert_allclose([tops.min(axis=0), tops.max(axis=0)], [[-3, 0], [9, 11]])
    assert ax.get_ylim()[0] < -3


def test_a_grid_has_each_detector_that_ran(figure):
    analysis = reactor_analysis(4)
    data = analysis.data.where(lambda counts: counts.detector != "d2")
    cnp.plot.spectra(cnp.fit(analysis.replace(data=data)), ax=figure, panel=None)
    assert [ax.get_title("left") for ax in figure.axes] == ["d1", "d3", "d4"]
    np.testing.assert_allclose(
        points(figure.axes[1])[1], data.sel(detector="d3") / WIDTHS
    )


def test_a_hundred_detectors_become_a_map(figure):
    result = reactor_fit(100)
    ax, _ = cnp.plot.spectra(result, ax=figure).axes
    wanted = (result.data.on - result.prediction.on) / np.sqrt(result.prediction.on)
    np.testing.assert_allclose(ax.collections[0].get_array(), wanted)
    names = {tick.get_position()[1]: tick.get_text() for tick in ax.get_yticklabels()}
    assert names[98] == "d99"


def test_selecting_comparing_and_another_axis(figure):
    analysis, result = reactor_analysis(3), reactor_fit(3)
    before = analysis.model.predict().isel(detector=[2, 0, 1])
    ax = figure.add_subplot(1, 2, 2)
    cnp.plot.spectra(
        result, ax=ax, select={"energy": 4.0}, along="detector", compare={"0": before}
    )
    np.testing.assert_allclose(points(ax)[1], result.data.on.sel(energy=4))
    np.testing.assert_allclose(steps(ax, filled=False)[1].values, 140)
    assert ax.get_title("left") == "on, energy 3 to 5"
    assert all(each.get_position().x0 > 0.5 for each in figure.axes)


def test_variables_with_their_own_bins_and_labels(figure):
    near = binned([[4, 5, 6, 7]], detectors=["near"])
    far = xr.DataArray(
        [[1.0, 2], [3, 4]], {"detector": ["a", "b"]}, ("detector", "day")
    )
    model = cnp.Model(
        lambda mu: {"near": mu, "far": mu, "total": 3 * mu}, mu=cnp.Parameter(2.0)
    )
    data = {
        "near": near,
        "far": far.rename(detector="site"),
        "total": xr.DataArray(9.0),
    }
    cnp.plot.spectra(cnp.fit(cnp.Analysis(model, data)), ax=figure, panel=None)
    found = {ax.get_title("left"): points(ax)[1].tolist() for ax in figure.axes}
    assert found == {
        "near, near": [4, 5, 3, 1.75],
        "far, a": [1, 2],
        "far, b": [3, 4],
        "total": [9],
    }


@pytest.mark.parametrize("draw", ["spectra", "residuals", "pulls", "correlation"])
def test_labels_stay_text(figure, draw):
    result = reactor_fit(AWKWARD, (AWKWARD[3], "$x$"))
    options = {"panel": None} if draw == "spectra" else {}
    getattr(cnp.plot, draw)(result, ax=figure, **options)
    texts = "\n".join(drawn_texts(figure))
    for name in AWKWARD:
        assert name.replace("\x1b", "\\x1b") in texts
    if draw == "spectra":
        legend = [each.get_text() for each in figure.legends[0].get_texts()]
        assert legend[-2:] == ["_hidden", r"\$x\$"]


def test_a_failed_fit_says_so_on_the_figure(figure):
    with pytest.warns(cnp.FitWarning):
        result = cnp.fit(
            cnp.Analysis(cnp.Model(lambda a: 0 * a, a=cnp.Parameter(1)), [1, 2])
        )
    assert "FIT NOT VALID" in drawn_texts(
        cnp.plot.spectra(result, ax=figure, logy=True)
    )


def test_without_axes_the_figure_is_pyplots():
    from matplotlib import pyplot

    figure = cnp.plot.residuals(fit_constant([3, 5], "cnp"))
    assert figure is pyplot.gcf()
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "off"}, "no variable 'off'. It has 'on'"),
        ({"select": {"detector": "d9"}}, "'d9', but 'detector' has 'd1'"),
        ({"select": {"hall": 1}}, "'hall', but the dimensions are detector, energy"),
        ({"along": "time"}, "'time', but the dimensions"),
        ({"panel": "pull"}, "ratio"),
        ({"stack": ["noise"]}, "which are 'signal', 'background'"),
        ({"along": "detector", "logx": True}, "no logarithmic axis"),
        ({"along": "detector", "density": True}, "no edges"),
        ({"compare": {"x": binned([1, 2], edges=[0, 1, 2])}}, "energy"),
        ({"compare": {"x": {"off": 1}}}, "'x' has 'off', but the fit has 'on'"),
        ({"ax": [1, 2]}, "one matplotlib Axes"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.plot.spectra(reactor_fit(1), **{"ax": Figure(), **options})
