"""Scans, their contours, and fits from several starts."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from counting import Peak, measured, one_count, oscillation, plane
from releases import Prospect
from scipy.stats import chi2
from support import COUNTING, along, on_off_data, on_off_model

import cnptools as cnp

STARTS = {"amplitude": [0.02, 0.1], "dm2": np.geomspace(0.3, 4, 40)}


def test_a_quadratic_form_and_its_ellipse():
    grid = {"a": np.linspace(-3, 5, 41), "b": np.linspace(2, -6, 33)}
    found = cnp.scan(plane(1, -2, 0.6), grid)

    def form(a, b):
        return ((a - 1) ** 2 - 1.2 * (a - 1) * (b + 2) + (b + 2) ** 2) / 0.64

    np.testing.assert_array_equal(found.b, grid["b"])
    np.testing.assert_allclose(found.delta_chi2, form(found.a, found.b), atol=1e-9)
    assert (found.a.best_fit, found.b.best_fit) == pytest.approx((1, -2))
    (line,) = cnp.contours(found, 0.9)
    np.testing.assert_allclose(form(line.a, line.b), chi2.ppf(0.9, 2), rtol=0.01)
    assert line.isel(vertex=0).equals(line.isel(vertex=-1))


def test_the_other_parameter_is_profiled():
    found = cnp.scan(plane(1, -2, 0.6), {"a": [-1, 0.5, 4]})
    np.testing.assert_allclose(found.delta_chi2, (found.a - 1) ** 2)
    np.testing.assert_allclose(found.b, -2 + 0.6 * (found.a - 1))


@pytest.mark.parametrize("statistic", COUNTING)
@pytest.mark.parametrize("linearised", [False, True])
def test_each_point_is_a_fit_with_those_values_fixed(statistic, linearised):
    analysis = Peak().analysis(statistic)
    analysis = analysis.linearised("norm") if linearised else analysis
    grid = {"mu": np.linspace(0, 2, 20), "shape[bin=1]": np.linspace(0.9, 1.1, 13)}
    found, best = cnp.scan(analysis, grid, keep="shape"), cnp.fit(analysis)
    for i, j in [(0, 0), (7, 5), (19, 12)]:
        point = found.isel({"mu": i, "shape[bin=1]": j})
        shape = along("bin", [np.nan, grid["shape[bin=1]"][j], *[np.nan] * 3])
        wanted = cnp.fit(analysis, fix={"mu": grid["mu"][i], "shape": shape})
        assert point.delta_chi2.item() == pytest.approx(
            wanted.chi2 - best.chi2, abs=1e-5
        )
        np.testing.assert_allclose(point["shape"], wanted.values["shape"], atol=1e-5)


def test_three_dimensions():
    ds = on_off_data(2, bins=3)
    analysis = cnp.Analysis(on_off_model(ds), ds)
    grid = {"eps": [0, 0.1], "eps_d[d0]": [-0.01, 0, 0.02], "eps_d[d1]": 0.01}
    found = cnp.scan(analysis, grid)
    wanted = cnp.fit(analysis, fix={"eps": 0.1, "eps_d": [0.02, 0.01]})
    assert found.chi2.shape == (2, 3, 1)
    assert found.chi2[1, 2, 0].item() == pytest.approx(wanted.chi2)
    with pytest.raises(cnp.CnpError, match="a grid of 2 parameters"):
        cnp.contours(found)


def test_a_lower_minimum_is_used_and_reported():
    analysis = oscillation(start=3.5)
    caught, best = cnp.fit(analysis), cnp.fit(oscillation())
    assert caught.chi2 > best.chi2 + 10
    with pytest.warns(cnp.FitWarning, match=f"leads to {best.chi2:.6g}, which is used"):
        found = cnp.scan(analysis, {"dm2": np.linspace(0.5, 4, 30)})
    assert found.attrs["minimum"] == pytest.approx(best.chi2)
    assert found.dm2.best_fit == pytest.approx(best.values.dm2.item())
    assert "which is used" in found.notes
    assert (found.delta_chi2 > 0).all()


def test_starts_serve_the_profiled_parameters():
    grid = {"amplitude": [0.03, 0.07]}
    found = cnp.scan(oscillation(start=3.5), grid, starts=STARTS)
    np.testing.assert_allclose(found.chi2, cnp.scan(oscillation(), grid).chi2)


@pytest.mark.parametrize("placement", [{}, {"workers": 1}])
def test_a_better_branch_spreads_to_the_neighbours(placement):
    """From b = −1, only the points at large a lead over to the deeper valley at b = 1."""
    first = along("bin", [1.0, 0, 0])

    def predict(a, b):
        return (
            (b**2 - 1) * first
            + (b - 1) * a * first.shift(bin=1, fill_value=0)
            + a * first[::-1]
        )

    analysis = measured(
        [0, 0, 0.1], predict=predict, a=cnp.Parameter(0.1), b=cnp.Parameter(-1.0)
    )
    with pytest.warns(cnp.FitWarning, match="which is used"):
        found = cnp.scan(analysis, {"a": np.linspace(0.1, 2, 20)}, **placement)
    np.testing.assert_allclose(found.b, 1, atol=1e-5)


def test_tiles_give_the_same_scan_on_workers_and_from_a_checkpoint(tmp_path):
    grid = {"amplitude": np.linspace(0, 0.1, 9), "norm": np.linspace(0.02, -0.02, 10)}
    calls, path = [], tmp_path / "scan.checkpoint"

    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments):
            calls.append(arguments)
            return super().submit(*arguments)

    wanted = cnp.scan(oscillation(), grid)
    for is_resumed in (False, True):
        calls.clear()
        with Counting(2) as pool:
            found = cnp.scan(oscillation(), grid, executor=pool, checkpoint=path)
        assert bool(calls) != is_resumed
        xr.testing.assert_allclose(found, wanted, rtol=1e-4)
    with pytest.raises(cnp.CnpError, match="the data 'counts'"):
        cnp.scan(oscillation(seed=2), grid, checkpoint=path)


@pytest.mark.parametrize("placement", [{}, {"workers": 1}])
def test_impossible_points_are_infinite_and_failed_ones_nan(placement):
    found = cnp.scan(one_count(3, 0), {"mu": [0, 3]}, **placement)
    assert found.delta_chi2.values.tolist() == [np.inf, pytest.approx(0, abs=1e-9)]
    analysis = measured(1, predict=lambda mu: np.sqrt(mu), mu=cnp.Parameter(1.0))
    with pytest.warns(cnp.FitWarning, match="1 of 2 points failed.*mu = -1"):
        found = cnp.scan(analysis, {"mu": [-1, 4]}, **placement)
    np.testing.assert_allclose(found.delta_chi2, [np.nan, 1])
    assert "NaN" in found.reason[0].item()


def test_an_undetermined_parameter_leaves_the_chi_square():
    analysis = oscillation()
    found = cnp.scan(analysis, {"amplitude": [0, 0.07]})
    wanted = cnp.fit(analysis, fix={"amplitude": 0, "dm2": 1})
    assert found.chi2[0].item() == pytest.approx(wanted.chi2)
    assert (found.status[0], found.dm2.isnull()[0], found.norm.isnull()[0]) == (
        3,
        True,
        False,
    )


def test_a_bias_shifts_the_points():
    grid = {"mu": np.linspace(0, 4, 5)}
    bias = xr.DataArray([-1, 0, 0.5, 1, 2], grid)
    analysis = measured(2, mu=cnp.Parameter(1.0, bounds=(0, None)))
    found = cnp.scan(analysis, grid, bias={"mu": bias})
    np.testing.assert_allclose(found.delta_chi2, [4, 1, 0.25, 4, 16])
    found = cnp.scan(analysis, {"mu": [4, 3, 2]}, bias={"mu": np.array([1.0, 0, 0])})
    np.testing.assert_allclose(found.delta_chi2, [9, 1, 0], atol=1e-9)


@pytest.mark.parametrize(
    "starts", [STARTS, [{"dm2": 1.0}, {"dm2": 1.9, "amplitude": 0.05}]]
)
def test_a_fit_keeps_the_best_of_its_starts(starts):
    found, wanted = (
        cnp.fit(oscillation(start=3.5), starts=starts),
        cnp.fit(oscillation()),
    )
    xr.testing.assert_allclose(found.values, wanted.values, atol=1e-7)
    xr.testing.assert_allclose(found.errors, wanted.errors)


def test_starts_do_not_move_what_is_fixed_and_serve_separate_fits():
    assert cnp.fit(oscillation(), fix={"dm2": 1}, starts=STARTS).values.dm2 == 1
    slopes = along("bin", [1.0, 0.0]), along("bin", [0.0, 0.1])
    data = xr.DataArray([[4, 0.2], [4, -0.2]], dims=("run", "bin"))
    model = cnp.Model(
        lambda mu: mu**2 * slopes[0] + mu * slopes[1], mu=cnp.Parameter(1.0)
    )
    analysis = cnp.Analysis(
        model, data, "given_variance", dim="bin", variance=0 * data + 1
    )
    found = cnp.fit(analysis, starts={"mu": [-1]})
    np.testing.assert_allclose(found.values.mu, [2, -2], 1e-6)


@pytest.mark.parametrize("options", [{}, {"log_determinant": True}])
def test_screened_toys_find_the_minima_of_a_fit_from_every_start(options):
    count = 12 if options else 64
    analysis = oscillation(**options)
    toys = {"seed": 3, "truth": {"amplitude": 0.025}, "workers": 1}
    every = [
        {"amplitude": 0.02, "dm2": each}
        for each in STARTS["dm2"][:: 1 + 2 * bool(options)]
    ]
    screened, thorough = (
        cnp.fit_toys(analysis, count, starts=each, **toys) for each in (STARTS, every)
    )
    missed = screened.chi2 - thorough.chi2
    assert (missed > 0.01).mean() <= 0.03
    assert missed.mean() < 0.01
    assert (abs(screened.dm2 - 1.8) > 0.3).any()
    few = cnp.fit_toys(analysis, 11, starts=STARTS, **toys)
    xr.testing.assert_identical(few, screened.isel(toy=slice(11)))


@pytest.mark.parametrize("as_matrix", [False, True])
def test_toys_that_are_shifted_far_still_find_their_lowest_minimum(as_matrix):
    """Only a pattern between the baselines is told from the spectrum's own uncertainty."""
    energy, baseline = (
        along("energy", np.linspace(2, 7, 8)),
        along("slice", [7, 8.5, 10]),
    )

    def predict(amplitude, dm2, spectrum):
        return 3000 * spectrum * (1 - amplitude * np.sin(dm2 * baseline / energy) ** 2)

    model = cnp.Model(
        predict,
        amplitude=cnp.Parameter(0.005, bounds=(0.005, 1)),
        dm2=cnp.Parameter(1.5, bounds=(0.3, 4)),
        spectrum=cnp.Parameter(1.0, over=energy, sigma=0.2),
    )
    analysis = cnp.Analysis(model, model.predict().counts)
    analysis = analysis.linearised() if as_matrix else analysis
    grid = {"amplitude": [0.01, 0.04, 0.15], "dm2": np.linspace(0.3, 4, 30)}
    every = [{"amplitude": 0.02, "dm2": each} for each in grid["dm2"]]
    toys = {"seed": 1, "nuisances": "prior", "workers": 1}
    screened, thorough = (
        cnp.fit_toys(analysis, 48, starts=each, **toys) for each in (grid, every)
    )
    assert (screened.chi2 - thorough.chi2).mean() < 0.02
    few = cnp.fit_toys(analysis, 11, starts=grid, **toys)
    xr.testing.assert_identical(few, screened.isel(toy=slice(11)))


def test_a_stack_takes_starts_too():
    analysis = oscillation(start=3.5)
    stack = cnp.draw_toys(analysis, 20, seed=1, truth={"dm2": 1.8})
    found = cnp.fit_stack(analysis, stack, starts=STARTS)
    np.testing.assert_allclose(
        found.chi2, cnp.fit_stack(oscillation(), stack).chi2, atol=1e-5
    )


def test_prospects_global_minimum_from_far_away(outside_data):
    analysis = Prospect(outside_data).search(amplitude=0.5, dm2=9.0)
    assert cnp.fit(analysis).chi2 > 122
    found = cnp.fit(
        analysis, starts={"amplitude": 0.1, "dm2": np.geomspace(0.2, 12, 24)}
    )
    assert found.valid
    assert found.chi2 == pytest.approx(118.6, abs=0.05)
    assert found.values.amplitude.item() == pytest.approx(0.11, abs=0.005)
    # The reference is from a grid in steps of 5%.
    assert found.values.dm2.item() == pytest.approx(1.74, rel=0.025)
    assert analysis.chi2(amplitude=0) == pytest.approx(122.9708, abs=1e-4)


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ("mu", {}, "a mapping from parameter to values"),
        ({}, {}, "a mapping from parameter to values"),
        ({"nu": [1]}, {}, "names 'nu'"),
        ({"shape": [1]}, {}, "Name an element"),
        ({"mu": [-1, 0]}, {}, "-1.0 outside its bounds, 0 to 10"),
        ({"mu": [1, 1]}, {}, "has 1 twice"),
        ({"mu": []}, {}, "no values"),
        ({"mu": [np.nan]}, {}, "not finite"),
        ({"mu": ["a"]}, {}, "a list of numbers"),
        ({"mu": [[1], [2, 3]]}, {}, "a list of numbers"),
        ({"shape[bin=1]": [1], "shape[bin = 1]": [1]}, {}, "twice"),
        ({"mu": [1]}, {"bias": 0.1}, "mapping from scanned parameter"),
        ({"mu": [1]}, {"bias": {"norm": 0.1}}, "the grid has 'mu'"),
        ({"mu": [1]}, {"starts": 5}, "a grid, such as"),
        ({"mu": [1]}, {"starts": [5]}, "mapping from parameter to value"),
        ({"mu": [1]}, {"starts": [{"mu": -1}]}, "outside its bounds"),
    ],
)
def test_bad_arguments(grid, options, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.scan(Peak().analysis(), grid, **options)


def test_names_that_clash_and_starts_of_fixed_values_are_refused():
    analysis = measured(1, predict=lambda status: status, status=cnp.Parameter(0.0))
    with pytest.raises(cnp.CnpError, match="uses 'status'"):
        cnp.scan(analysis, {"status": [0]})
    with pytest.raises(cnp.CnpError, match="'mu' is fixed"):
        cnp.fit(measured(1, mu=cnp.Parameter(0.0, fixed=True)), starts={"mu": [1, 2]})
