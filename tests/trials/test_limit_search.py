"""Limits by name, against asymptotic CLs that is worked out here by brute force."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from counting import Peak, measured, one_count
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtr
from support import along, literal_terms, warns_of_version

import cnptools as cnp

P = cnp.Parameter
STRENGTH = P(1.0, bounds=(0, None))


def bins(*values):
    return along("bin", np.array(values, float))


def search(predict, data, statistic="poisson", **parameters):
    return cnp.Analysis(cnp.Model(predict, **parameters), data, statistic)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=cnp.FitWarning):
        return function(*arguments, **options)


def observed_limit(limits):
    return quietly(limits.upper).observed.item()


def poisson(data, expected):
    return literal_terms("poisson", data, expected).sum(axis=-1)


def last_crossing(profile, asimov_profile, reach):
    """Where CLs is 5% for the last time, by the formulae of Cowan et al. for q̃."""
    values = np.linspace(0, reach, 400)
    heights = [profile(each) for each in values]
    near = values[np.argmin(heights)] + np.array([-1, 1]) * values[1]
    best = minimize_scalar(profile, bounds=near.clip(0, reach), method="bounded")

    def excess(value):
        q = max(profile(value) - min(best.fun, *heights), 0) * (value > best.x)
        mean = np.sqrt(asimov_profile(value) - asimov_profile(0))
        root = np.sqrt(q) if q <= mean**2 else (q + mean**2) / (2 * mean)
        return ndtr(-root) / ndtr(mean - root) - 0.05

    last = np.flatnonzero([excess(each) > 0 for each in values[1:]])[-1] + 1
    return brentq(excess, values[last], values[last + 1])


def with_factor(signal, background, count, pull):
    def profile(mu):
        def chi2(g):
            return poisson([count], [mu * g * signal + background]) + pull(g)

        return minimize_scalar(chi2, bounds=(1e-9, 3), method="bounded").fun

    return profile


@pytest.mark.parametrize(("sigma", "count"), [(0.2, 50), (0.4, 50), (0.3, 62)])
def test_a_signal_whose_uncertainty_makes_cls_level_off(sigma, count):
    analysis = search(
        lambda mu, g: mu * g * bins(10) + 50,
        bins(count),
        mu=STRENGTH,
        g=P(1.0, sigma=sigma),
    )
    data, asimov = (
        with_factor(10, 50, each, lambda g: ((g - 1) / sigma) ** 2)
        for each in (count, 50)
    )
    found = observed_limit(cnp.cls_limits(analysis, "mu"))
    assert found == pytest.approx(last_crossing(data, asimov, 8), rel=3e-4)
    by_hand = quietly(cnp.cls_limits, analysis, {"mu": np.linspace(0, 8, 400)})
    assert found == pytest.approx(observed_limit(by_hand), rel=3e-4)


def test_a_poisson_pull_of_one_event():
    analysis = search(
        lambda mu, g: mu * g * bins(4.17) + 0.11,
        bins(0),
        mu=STRENGTH,
        g=P(1.0, sigma=1, distribution="poisson"),
    )
    with pytest.warns(cnp.FitWarning, match="too few for the asymptotic"):
        limits = cnp.cls_limits(analysis, "mu")
    assert observed_limit(limits) == pytest.approx(1.540, abs=5e-4)


def parabola(square, data, bounds=(0, 20)):
    def predict(c):
        return bins(200, 150) + c * bins(-60, -30) + c**2 * bins(10, square)

    return search(predict, bins(*data), c=P(1.0, bounds=bounds))


@pytest.mark.parametrize("bounds", [(0, 20), (0, None)])
def test_the_data_prefer_a_second_region(bounds):
    limits = cnp.cls_limits(parabola(6, (200, 186), bounds), "c")
    assert observed_limit(limits) == pytest.approx(6.309, abs=5e-4)


@pytest.mark.parametrize("starts", [None, {"c": np.linspace(0, 20, 21)}])
def test_a_second_region_is_as_good_as_the_null(starts):
    with pytest.warns(cnp.FitWarning, match="2 separate regions of c are allowed"):
        limits = cnp.cls_limits(parabola(5, (200, 150)), "c", starts=starts)
    assert observed_limit(limits) == pytest.approx(6.390, abs=5e-4)
    assert "2 separate regions" in repr(limits)


def test_every_period_of_an_oscillation_is_a_region():
    def predict(mu):
        return 100 + np.sin(mu) ** 2 * bins(50, 80)

    def profile(mu):
        return poisson([100, 100], predict(mu).values)

    analysis = search(predict, bins(100, 100), mu=P(0.1, bounds=(0, 11)))
    with pytest.warns(cnp.FitWarning, match="4 separate regions"):
        limits = cnp.cls_limits(analysis, "mu")
    half = last_crossing(profile, profile, 1.5)
    ends = (np.pi * np.arange(4)[:, None] + [-half, half]).clip(min=0)
    np.testing.assert_allclose(quietly(limits.interval).pieces, ends, atol=2e-3)


@pytest.mark.parametrize(
    "predict",
    [
        lambda mu, g: mu * g * bins(10) + 50,
        lambda mu, g: 0 * mu + 50 * bins(1),
        lambda mu, g: 500 * mu * np.exp(-mu) + 50 * bins(1),
    ],
    ids=["too uncertain", "no effect", "fades again"],
)
def test_it_says_when_there_is_no_limit(predict):
    analysis = search(predict, bins(50), mu=STRENGTH, g=P(1.0, sigma=0.6))
    limits = quietly(cnp.cls_limits, analysis, "mu")
    assert any("there is no limit at 95% CL" in note for note in limits.notes)
    with pytest.warns(cnp.FitWarning):
        assert np.isnan(limits.upper().observed)


def test_a_band_without_a_limit_is_named():
    analysis = search(
        lambda mu, g: mu * g * bins(10) + 50, bins(50), mu=STRENGTH, g=P(1, sigma=0.4)
    )
    with pytest.warns(cnp.FitWarning, match="^Expected at 1, 2 σ: .* no limit"):
        found = cnp.cls_limits(analysis, "mu").upper()
    assert list(found.expected.isnull()) == [False] * 3 + [True] * 2


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e9])
def test_a_limit_of_any_size_takes_few_values(unit):
    analysis = measured(0.0, predict=lambda mu: mu / unit, mu=P(0.0))
    limits = cnp.cls_limits(analysis, "mu")
    assert limits.upper().observed.item() == pytest.approx(1.95996 * unit, rel=2e-4)
    assert limits.points.sizes["mu"] < 40


def flat(statistic, background=20.0, count=200, **options):
    data = bins(*[background] * count)
    model = cnp.Model(lambda mu: background + 0.3 * mu, mu=STRENGTH)
    return cnp.Analysis(model, data, statistic, **options)


@pytest.mark.parametrize(
    "options",
    [{"statistic": "gauss"}, {"statistic": "pearson", "log_determinant": True}],
)
def test_the_median_limit_with_a_determinant(options):
    limits = quietly(cnp.cls_limits, flat(**options), "mu")
    median = limits.upper().expected.sel(band=0).item()
    assert median == pytest.approx(1.96 * np.sqrt(20 / 200) / 0.3, rel=0.02)


def test_toys_give_the_same_median():
    grid = {"mu": [1.7, 2.1, 2.5]}
    limits = quietly(cnp.cls_limits, flat("gauss"), grid, n=10_000, seed=1, workers=1)
    found = quietly(limits.interval, band=0)
    assert abs(found.upper - 2.1) < 3 * found.monte_carlo_errors[1] < 0.15


@pytest.mark.parametrize(
    ("statistic", "background", "count", "parts"),
    [
        ("neyman", 20.0, 20, True),
        ("pearson", 20.0, 50, True),
        ("neyman", 2000.0, 3, False),
        ("pearson", 2000.0, 3, False),
        ("gauss", 20.0, 20, False),
    ],
)
def test_a_warning_comes_where_asymptotic_limits_part_from_toys(
    statistic, background, count, parts
):
    data = bins(*np.random.default_rng(1).poisson(background, count))
    analysis = flat(statistic, background, count).replace(data=data)
    limits = quietly(cnp.cls_limits, analysis, "mu")
    grid = {"mu": np.linspace(0.4, 2.2, 10) * observed_limit(limits)}
    by_toys = quietly(cnp.cls_limits, analysis, grid, n=3000, seed=1, workers=1)
    ratio = observed_limit(limits) / observed_limit(by_toys)
    assert (abs(ratio - 1) > 0.1) == parts
    assert any("'poisson' would avoid" in note for note in limits.notes) == parts


def over_masses(level):
    """The background is `level` at the second mass, and high at the first."""
    x = bins(0, 1)

    def predict(mu, mass):
        return 5 * mu * np.exp(-50 * (x - mass) ** 2) + bins(400, level)

    return search(predict, bins(400, round(level)), mu=STRENGTH, mass=P(0, fixed=True))


@pytest.mark.parametrize("ordering", [None, "ratio", "profile"])
def test_a_mass_axis_keeps_the_warning_of_few_counts(ordering):
    grid = {"mu": np.linspace(0, 12, 25), "mass": [0.0, 1.0]}
    options = {"null": {"mu": 0}, "ordering": ordering}
    with pytest.warns(cnp.FitWarning, match="too few for the asymptotic"):
        limits = cnp.cls_limits(over_masses(0.3), grid, **options)
    assert ("With a further axis" in repr(limits)) == (ordering is None)
    assert not cnp.cls_limits(over_masses(300), grid, null={"mu": 0}).failed


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_brings_back_the_values_that_were_chosen(tmp_path, version):
    sample = Path(__file__).with_name("samples") / f"limit-v{version}.checkpoint"
    path, options = Path(shutil.copy(sample, tmp_path)), {"n": 8, "seed": 1}
    with warns_of_version(version):
        kept = cnp.cls_limits(one_count(3, 2.5), "mu", checkpoint=path, **options)
    assert path.read_bytes() == sample.read_bytes()
    fresh = cnp.cls_limits(one_count(3, 2.5), {"mu": kept.points.mu.values}, **options)
    xr.testing.assert_allclose(kept.points, fresh.points, atol=1e-6)


def test_toys_by_name_are_extended_from_a_checkpoint(tmp_path):
    def run(n, **options):
        return cnp.cls_limits(Peak().analysis(), "mu", n=n, seed=1, **options).points

    run(20, checkpoint=tmp_path / "toys")
    extended, fresh = run(40, checkpoint=tmp_path / "toys"), run(40)
    xr.testing.assert_identical(extended.cls, fresh.cls)
    xr.testing.assert_allclose(extended, fresh, atol=1e-6)


@pytest.mark.parametrize("factor", [P(1.0), P(1.0, sigma=0.5)])
def test_a_second_region_that_needs_another_parameter_to_move(factor):
    """At c = 6 the spectrum has its old shape, and is three times as large."""
    null, linear = bins(2000, 1500, 1000), bins(600, 200, 50)
    square = (2 * null - 6 * linear) / 36
    analysis = search(
        lambda c, n: n * (null + c * linear + c**2 * square),
        null,
        c=P(0.1, bounds=(0, 20)),
        n=factor,
    )
    by_name, by_hand = (
        quietly(quietly(cnp.cls_limits, analysis, grid).upper).observed.item()
        for grid in ("c", {"c": np.linspace(0, 20, 401)})
    )
    assert by_name == pytest.approx(by_hand, rel=1e-3)
    assert by_name > 6


def one_bin(predict, count, upper=None):
    return search(predict, bins(count), c=P(1.0, bounds=(0, upper)))


def test_a_large_excess_is_no_plateau():
    limits = quietly(cnp.cls_limits, one_bin(lambda c: 1 + c, 10_000), "c")

    def rise(c):
        return 2 * (1 + c - 1e4 - 1e4 * np.log((1 + c) / 1e4))

    # CLb is one, so the limit is the one-sided end of the interval.
    right = brentq(lambda c: ndtr(-np.sqrt(rise(c))) - 0.05, 1e4, 2e4)
    assert limits.upper().observed == pytest.approx(right, rel=1e-4)


def test_a_narrow_region_far_out_on_an_unbounded_range():
    analysis = one_bin(lambda c: 1e8 - 1e5 * c + 26 * c**2, 1e8)
    with pytest.warns(cnp.FitWarning, match="2 separate regions"):
        limits = cnp.cls_limits(analysis, "c")
    right = np.roots([26, -1e5, -1.96e4]).max()
    assert quietly(limits.upper).observed == pytest.approx(right, abs=0.005)


def test_a_signal_that_fades_far_out_has_no_limit():
    analysis = one_bin(lambda c: 50 + 300 * c**2 * np.exp(-c / 500), 50)
    limits = quietly(cnp.cls_limits, analysis, "c")
    assert "there is no limit" in " ".join(limits.notes)
    assert np.isnan(quietly(limits.upper).observed)


def test_the_last_of_more_regions_than_can_be_followed():
    analysis = one_bin(lambda c: 1000 + 400 * np.sin(c) ** 2, 1000, upper=150)
    limits = quietly(cnp.cls_limits, analysis, "c")
    assert "allowed regions may be missing" in " ".join(limits.notes)
    first = cnp.cls_limits(one_bin(lambda c: 1000 + 400 * c, 1000), "c").upper()
    right = 47 * np.pi + np.arcsin(np.sqrt(first.observed.item()))
    assert quietly(limits.upper).observed == pytest.approx(right, abs=0.002)


def test_a_narrow_dip_in_a_signal_that_is_else_a_factor():
    def dipping(c):
        return 100 + 30 * c * (1 - np.exp(-(((c - 61.3) / 0.3) ** 2)))

    limits = quietly(cnp.cls_limits, one_bin(dipping, 100, upper=100), "c")
    first = cnp.cls_limits(one_bin(lambda c: 100 + c, 100), "c").upper().observed.item()
    right = brentq(lambda c: dipping(c) - 100 - first, 61.3, 62)
    assert quietly(limits.upper).observed == pytest.approx(right, abs=0.001)


def test_regions_that_recur_without_end_give_no_limit():
    analysis = one_bin(lambda c: 1000 + 400 * np.sin(c) ** 2, 1000)
    limits = quietly(cnp.cls_limits, analysis, "c")
    assert "recur as far as the search looks" in " ".join(limits.notes)
    upper = quietly(limits.upper)
    assert upper.observed.isnull()
    assert upper.expected.isnull().all()


def test_an_opaque_function_need_not_be_defined_far_out():
    def guarded(c):
        if c > 100:
            raise RuntimeError("out of range")
        return 20 * c

    found, right = (
        cnp.cls_limits(one_bin(lambda c, f=f: 100 + f(c), 100), "c").upper().observed
        for f in (cnp.opaque(guarded), lambda c: 20 * c)
    )
    assert found == pytest.approx(right.item(), rel=1e-3)
