"""Each toy's interval, against closed forms and the intervals of single toys."""

import warnings
from dataclasses import replace

import loky
import numpy as np
import pytest
import xarray as xr
from counting import Peak, measured, one_count, oscillation, plane
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from support import along

import cnptools as cnp

WIDE = {"mu": np.linspace(-9, 9, 19)}


def covered(found, truth):
    return ((found.lower <= truth) & (truth <= found.upper)).mean().item()


def drawn(analysis, n, **options):
    return cnp.draw_toys(analysis, n, seed=1, **options).counts


@settings(max_examples=8)
@given(cl=st.floats(0.1, 0.99), unit=st.sampled_from([1e-40, 1.0, 1e9]))
def test_a_gaussian_mean_has_its_closed_form_even_within_one_cell(cl, unit):
    analysis = measured(0.0, unit)
    found = cnp.toy_intervals(analysis, {"mu": unit * WIDE["mu"]}, 300, seed=1, cl=cl)
    x, half = drawn(analysis, 300).values[:, 0] / unit, norm.isf((1 - cl) / 2)
    for name, wanted in {"best": x, "lower": x - half, "upper": x + half}.items():
        np.testing.assert_allclose(found[name] / unit, wanted, atol=1e-5)
    assert found.attrs == {"name": "mu", "cl": cl, "method": "Wilks", "notes": ""}


def test_profiles_with_pulls_and_a_bound_are_those_of_interval():
    analysis, options = Peak().analysis(), {"truth": {"mu": 0.6}, "nuisances": "fixed"}
    grid = {"mu": np.linspace(0, 4, 41)}
    found = cnp.toy_intervals(analysis, grid, 8, seed=1, **options)
    assert 0 < (found.lower == 0).sum() < 8
    for index, toy in enumerate(drawn(analysis, 8, **options)):
        wanted = cnp.interval(analysis.replace(data=toy.drop_vars("toy")), "mu")
        ends = found.lower[index], found.upper[index]
        assert ends == pytest.approx((wanted.lower, wanted.upper), abs=2e-3)


def test_the_sensitivity_of_a_bounded_gaussian_is_feldman_and_cousinss():
    """Their table X gives 0 to 1.64 at x = 0, and 0.58 to 3.64 at x = 2."""
    analysis = measured(0.3, mu=cnp.Parameter(0.0, bounds=(0, None)))
    belt = cnp.feldman_cousins(analysis, {"mu": np.linspace(0, 9, 37)}, 30_000, seed=2)
    for truth, wanted in {0: (0, 1.64), 2: (0.58, 3.64)}.items():
        found = cnp.toy_intervals(
            analysis, belt, 40_000, seed=1, cl=0.9, truth={"mu": truth}
        )
        assert (found.lower.median(), found.upper.median()) == pytest.approx(
            wanted, abs=0.03
        )
        assert covered(found, truth) == pytest.approx(0.9, abs=0.008)
    # A quantile's error is √(p (1 − p) / n) over the density, here that of |x|.
    error = np.sqrt(0.09 / 30_000) / (2 * norm.pdf(1.645))
    assert found.upper_error.median() == pytest.approx(error, rel=0.3)


def test_few_counts_have_feldman_and_cousinss_ends_within_their_errors():
    """Their table IV, at a background of 3."""
    analysis, options = one_count(5, 3), {"truth": {"mu": 2}}
    grid = {"mu": np.append(np.arange(0, 12, 0.1), [14, 17, 20, 25])}
    belt = cnp.feldman_cousins(analysis, grid, 20_000, seed=2)
    found = cnp.toy_intervals(analysis, belt, 300, seed=1, cl=0.9, **options)
    counts = drawn(analysis, 300, **options).values[:, 0]
    for count, wanted in {4: 5.60, 5: 6.99, 6: 8.47, 7: 9.53}.items():
        own = found.isel(toy=np.flatnonzero(counts == count)[0])
        assert abs(own.upper - wanted) < min(2 * own.upper_error, 0.15)
    assert found.upper_error.min() == pytest.approx(0.05)


def test_a_belt_covers_near_a_bound_with_pulls():
    analysis, truth = Peak().analysis(), {"mu": 0.3}
    # Some upper ends lie right next to the bound, where the belt is steep.
    grid = {"mu": np.append(np.arange(8) * 0.05, np.arange(2, 21) * 0.2)}
    belt = cnp.feldman_cousins(analysis, grid, 4000, seed=2)
    found = cnp.toy_intervals(analysis, belt, 4000, seed=1, truth=truth)
    assert covered(found, 0.3) == pytest.approx(0.6827, abs=0.03)


def test_a_belt_that_is_corrected_for_a_bias_gives_shorter_intervals_that_cover():
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(30.0))
    analysis = cnp.Analysis(model, along("bin", np.full(40, 30.0)), "neyman")
    grid, sizes = {"mu": np.arange(22, 38.1, 0.5)}, []
    for bias in (None, {"mu": -1.0}):
        belt = cnp.feldman_cousins(analysis, grid, 4000, seed=2, bias=bias)
        found = cnp.toy_intervals(analysis, belt, 4000, seed=1)
        assert covered(found, 30) == pytest.approx(0.6827, abs=0.03)
        sizes.append((found.upper - found.lower).median())
    assert (found.lower + found.upper).mean() / 2 == pytest.approx(30, abs=0.1)
    assert sizes[1] < 0.7 * sizes[0]


def test_ends_beyond_the_grid_are_infinite_on_their_side():
    analysis = measured(0.0)
    with pytest.warns(cnp.FitWarning, match="toys have an end beyond the grid of mu"):
        found = cnp.toy_intervals(analysis, {"mu": [-1.5, 0, 1.5]}, 3000, seed=1)
    x = drawn(analysis, 3000).values[:, 0]
    for name, end in {"lower": x - 1.00002, "upper": x + 1.00002}.items():
        wanted = np.where(abs(end) > 1.5, np.copysign(np.inf, end), end)
        assert {np.inf, -np.inf} < set(wanted)
        np.testing.assert_allclose(found[name], wanted, atol=1e-4)


def test_few_counts_need_a_fine_grid_next_to_zero():
    analysis = one_count(2, 0)
    grid = {"mu": np.append(0, np.geomspace(0.1, 14, 80))}
    found = cnp.toy_intervals(analysis, grid, 2000, seed=1)
    counts = drawn(analysis, 2000).values[:, 0]
    # These solve 2 (μ − n + n ln(n / μ)) = 1.
    for count, wanted in {0: (0, 0.5), 1: (0.302, 2.358), 2: (0.898, 3.765)}.items():
        for end, value in zip((found.lower, found.upper), wanted, strict=True):
            np.testing.assert_allclose(end[counts == count], value, atol=2e-3)
    with pytest.warns(cnp.FitWarning, match="too coarse"):
        found = cnp.toy_intervals(
            analysis, {"mu": [0, *np.arange(1, 14, 0.1)]}, 50, seed=1
        )
    assert (found.lower[counts[:50] == 2] == 0).all()


def test_a_profile_that_rises_straight_from_a_bound_needs_a_fine_grid():
    with pytest.warns(cnp.FitWarning, match="too coarse"):
        cnp.toy_intervals(
            one_count(0, 0.1), {"mu": np.arange(9)}, 50, seed=1, truth={"mu": 0}
        )


def test_a_grid_that_misses_a_bound_by_rounding_ends_on_it():
    analysis = measured(0.9, 0.2, mu=cnp.Parameter(0.9, bounds=(0, 1)))
    grid = {"mu": np.linspace(0, 1 - 1e-15, 51)}
    assert cnp.toy_intervals(analysis, grid, 50, seed=1).upper.max() == 1


def test_a_corrected_belt_may_accept_nothing_near_a_bound():
    model = cnp.Model(lambda mu: mu + 30, mu=cnp.Parameter(1.0, bounds=(0, None)))
    analysis = cnp.Analysis(model, along("bin", [31.0] * 20), "pearson")
    grid = {"mu": np.arange(0, 9, 0.25)}
    belt = cnp.feldman_cousins(analysis, grid, 4000, seed=2, bias={"mu": 0.5})
    with pytest.warns(cnp.FitWarning, match="no point is accepted"):
        found = cnp.toy_intervals(analysis, belt, 4000, seed=1, truth={"mu": 0})
    assert covered(found, 0) == pytest.approx(0.6827, abs=0.03)


def test_a_fixed_parameter_is_drawn_at_its_truth_but_not_fitted_there():
    parameters = {"mu": cnp.Parameter(0.0), "offset": cnp.Parameter(0.0, fixed=True)}
    analysis = measured(0.0, predict=lambda mu, offset: mu + offset, **parameters)
    plain, moved = (
        cnp.toy_intervals(analysis, WIDE, 50, seed=1, truth=truth)
        for truth in (None, {"offset": 2})
    )
    xr.testing.assert_allclose(moved, plain + 2, atol=1e-5)


def test_other_minima_are_sought_or_warned_of():
    analysis, grid = oscillation(0.03), {"dm2": np.linspace(0.3, 4, 75)}
    options = {"seed": 1, "truth": {"amplitude": 0.02}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cnp.FitWarning)
        sought = cnp.toy_intervals(analysis, grid, 32, **options)
        caught = cnp.toy_intervals(analysis, grid, 32, starts=[{"dm2": 1.8}], **options)
    assert "several minima" in sought.notes
    assert "fits better than the free fit" in caught.notes
    assert (abs(sought.best - 1.8) > 0.5).any()
    assert abs(sought.best - caught.best).median() < 0.05
    assert ((caught.lower <= caught.best) & (caught.best <= caught.upper)).all()


def test_a_toy_with_a_failed_fit_has_no_interval():
    analysis = measured(1.0, 0.1, lambda mu: np.sqrt(mu), mu=cnp.Parameter(1.0))
    with pytest.warns(cnp.FitWarning, match="3 of 3 toys have a fit that failed"):
        found = cnp.toy_intervals(analysis, {"mu": [-1, 0.5, 1, 2]}, 3, seed=1)
    assert found.to_array().isnull().all()


def test_doubts_of_the_grid_and_the_belt():
    analysis = measured(0.0)
    with pytest.warns(cnp.FitWarning, match="too coarse"):
        cnp.toy_intervals(analysis, {"mu": [-9, 0, 9]}, 50, seed=1)
    belt = cnp.feldman_cousins(analysis, WIDE, 50, seed=2)
    with pytest.warns(cnp.FitWarning, match="50 toys a point are too few for 90%"):
        cnp.toy_intervals(analysis, belt, 50, seed=1, cl=0.9)
    # Exactly enough, although 1 − 0.8 is rounded down.
    assert not cnp.toy_intervals(analysis, belt, 50, seed=1, cl=0.8).notes


def test_what_is_refused():
    analysis, grid = one_count(5, 1), {"mu": np.arange(20)}
    belt = cnp.feldman_cousins(analysis, grid, 100, seed=2)
    narrow = cnp.Model(lambda mu: mu + 1, mu=cnp.Parameter(1.0, bounds=(0, 19)))
    for given_analysis, given_grid, cl, message in [
        (analysis.replace(statistic="cnp"), belt, 0.68, "another scan of mu"),
        (analysis.replace(model=narrow), belt, 0.68, "other bounds for mu"),
        (analysis, belt, 0.9999, "no critical value for mu = 0"),
        (analysis, replace(belt, adapted_to=(0.68,)), 0.68, "without `adaptive`"),
        (analysis, {"mu": 1}, 0.68, "several values for one parameter"),
        (plane(0, 0), {"a": [0, 1], "b": [0, 1]}, 0.68, "one parameter"),
        (analysis.replace(statistic="iterated"), grid, 0.68, "compares minima"),
        (analysis, grid, 68, "between 0 and 1"),
    ]:
        with pytest.raises(cnp.CnpError, match=message):
            cnp.toy_intervals(given_analysis, given_grid, 10, seed=1, cl=cl)


@pytest.mark.slow
def test_a_stored_belt_a_checkpoint_and_an_executor_change_nothing(tmp_path):
    analysis, path = measured(0.0), tmp_path / "toys"
    belt = cnp.feldman_cousins(analysis, WIDE, 500, seed=2)
    wanted = cnp.toy_intervals(analysis, belt, 300, seed=1)
    cnp.write_root(tmp_path / "belt.root", belt)
    stored = cnp.read_result(tmp_path / "belt.root")
    cnp.toy_intervals(analysis, stored, 100, seed=1, checkpoint=path)
    with loky.ProcessPoolExecutor(1) as pool:
        found = cnp.toy_intervals(
            analysis, stored, 300, seed=1, checkpoint=path, executor=pool
        )
    xr.testing.assert_identical(found, wanted)
    with pytest.raises(cnp.CnpError, match="the level or belt"):
        cnp.toy_intervals(analysis, belt, 300, seed=1, cl=0.9, checkpoint=path)
    cnp.write_root(tmp_path / "found.root", found)
    xr.testing.assert_identical(cnp.read_root(tmp_path / "found.root"), found)
