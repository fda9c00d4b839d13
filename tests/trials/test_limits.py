"""CLs against pyhf and exact sums."""

import warnings

import numpy as np
import pytest
from counting import Peak, measured, one_count, plane
from scipy.stats import norm, poisson
from support import along

import cnptools as cnp

with warnings.catch_warnings(action="ignore"):
    import pyhf


def in_pyhf(peak):
    """With a shift of the same size up and down, histosys is linear, like our pull."""
    signal, background = peak.signal.values, peak.background.values
    sides = {
        f"{side}_data": (background * (1 + sign * peak.norm_sigma)).tolist()
        for side, sign in (("hi", 1), ("lo", -1))
    }
    modifiers = [
        {"name": "norm", "type": "histosys", "data": sides},
        {
            "name": "shape",
            "type": "staterror",
            "data": (peak.bin_sigma * background).tolist(),
        },
    ]
    strength = [{"name": "mu", "type": "normfactor", "data": None}]
    samples = [
        {"name": "signal", "data": signal.tolist(), "modifiers": strength},
        {"name": "background", "data": background.tolist(), "modifiers": modifiers},
    ]
    spec = {"channels": [{"name": "one", "samples": samples}]}
    model = pyhf.Model(spec, poi_name="mu", validate=False)
    return model, [*peak.data.values, *model.config.auxdata]


@pytest.mark.parametrize(
    "counts", [(97, 80, 71, 50, 41), (95, 66, 45, 44, 49), (88, 97, 95, 66, 45)]
)
def test_asymptotic_limits_and_bands_are_pyhfs(counts):
    peak = Peak(counts)
    model, data = in_pyhf(peak)
    found = cnp.cls_limits(peak.analysis(), "mu").upper()

    def excess(mu, which):
        observed, expected = pyhf.infer.hypotest(
            mu, data, model, return_expected_set=True
        )
        return float([observed, *expected][which]) - 0.05

    ours = [found.observed.item(), *found.expected.values]
    for which, limit in enumerate(ours):
        assert excess(0.998 * limit, which) > 0 > excess(1.002 * limit, which)


@pytest.mark.parametrize("value", [-2.0, 0.5, 3.0])
@pytest.mark.parametrize("toys", [{}, {"n": 40_000, "seed": 1}])
@pytest.mark.parametrize("ordering", ["profile", "ratio"])
def test_a_gaussian_has_the_closed_form(value, toys, ordering):
    """The mean is not bounded, but q̃ still does not go below the null."""
    grid = {"mu": np.linspace(0, 6, 25)}
    found = cnp.cls_limits(measured(value), grid, ordering=ordering, **toys)

    def limit(x):
        return x - norm.ppf(0.05 * norm.cdf(x))

    interval = found.interval()
    allowed = 4 * interval.monte_carlo_errors[1] if toys else 2e-3
    assert interval.upper == pytest.approx(limit(value), abs=allowed)
    assert allowed < 0.3
    wanted = limit(np.arange(-2, 3))
    np.testing.assert_allclose(
        found.upper().expected, wanted, atol=0.1 if toys else 2e-3
    )


@pytest.mark.parametrize(("count", "background"), [(0, 0), (0, 2), (3, 2)])
def test_toys_of_a_count_give_the_ratio_of_poisson_sums(count, background):
    mus = np.linspace(0.5, 8, 16)
    found = cnp.cls_limits(one_count(count, background), {"mu": mus}, n=20_000, seed=1)
    points = found.points.sel(mu=mus[mus > count - background])
    wanted = poisson.cdf(count, points.mu + background) / poisson.cdf(count, background)
    assert (abs(points.cls - wanted) < 4 * points.cls_error + 2e-3).all()
    if not count:
        assert found.interval().upper == pytest.approx(-np.log(0.05), abs=0.15)
    assert (found.interval().lower, found.interval().lower_end) == (0, "bound")


@pytest.mark.parametrize("toys", [{}, {"n": 4000, "seed": 1}])
def test_a_map_by_the_ratio(toys):
    """For a point at the distance d, the data's projection x gives Φ(x − d) / Φ(x)."""
    grid = {"a": np.linspace(-4, 4, 16), "b": np.linspace(-4, 4, 16)}
    found = cnp.cls_limits(plane(0.5, -0.3), grid, null={"a": 0, "b": 0}, **toys)
    a, b = found.points.a, found.points.b
    distance = np.hypot(a, b)
    along_it = (0.5 * a - 0.3 * b) / distance
    wanted = norm.cdf(along_it - distance) / norm.cdf(along_it)
    np.testing.assert_allclose(found.points.cls, wanted, atol=0.04 if toys else 1e-6)
    (line,) = found.contours(band=0)
    np.testing.assert_allclose(np.hypot(line.a, line.b), 1.96, rtol=0.05)
    assert found.region().sel(a=0.5, b=0, method="nearest")


def test_a_limit_for_each_mass():
    mass = along("mass", np.arange(12.0))

    def analysis(**position):
        model = cnp.Model(
            lambda mu, m: 50 + 10 * mu * np.exp(-((mass - m) ** 2) / 2),
            mu=cnp.Parameter(1.0, bounds=(0, None)),
            m=cnp.Parameter(**position),
        )
        return cnp.Analysis(
            model, mass.copy(data=np.random.default_rng(1).poisson(50, 12))
        )

    with pytest.warns(cnp.FitWarning, match="m has no effect.*put it on the grid"):
        cnp.cls_limits(analysis(value=5.0, sigma=1), {"mu": [1.0]})
    mus = np.linspace(0, 4, 17)
    grid = {"m": [3.0, 6.5], "mu": mus}
    found = cnp.cls_limits(
        analysis(value=5.0), grid, null={"mu": 0}, ordering="profile"
    )
    for each in grid["m"]:
        wanted = cnp.cls_limits(analysis(value=each, fixed=True), {"mu": mus})
        np.testing.assert_allclose(
            found.upper().expected.sel(m=each), wanted.upper().expected, 1e-5
        )
        wanted = wanted.points
        for name in ("cls", "expected"):
            np.testing.assert_allclose(
                found.points[name].sel(m=each), wanted[name], atol=1e-5
            )


def test_pulls_and_their_covariance_give_the_same_limits():
    peak = Peak()
    model = cnp.Model(
        lambda mu, norm: peak.predict(mu, norm, 1),
        **{name: peak.model.parameters[name] for name in ("mu", "norm")},
    )
    pulled = cnp.Analysis(model, peak.background.round(), pulls_in_variance=False)
    one, other = (cnp.cls_limits(each, "mu") for each in (pulled, pulled.linearised()))
    np.testing.assert_allclose(one.upper().expected, other.upper().expected, rtol=1e-5)


def test_a_bound_is_not_a_limit():
    found = cnp.cls_limits(measured(0, 5.0, mu=cnp.Parameter(0.5, bounds=(0, 1))), "mu")
    with pytest.warns(cnp.FitWarning, match="Nothing on the grid is excluded"):
        assert found.upper().observed.isnull()
    assert "there is no limit" in repr(found)


def test_a_limit_below_the_null():
    analysis = measured(0, mu=cnp.Parameter(-0.5, bounds=(None, 0)))
    with pytest.raises(cnp.CnpError, match="ordering='ratio'"):
        cnp.cls_limits(analysis, "mu")
    found = cnp.cls_limits(analysis, {"mu": np.linspace(-5, 0, 21)}, ordering="ratio")
    assert "-1.96 to 0" in repr(found)


@pytest.mark.parametrize("toys", [{}, {"n": 2000, "seed": 1}])
def test_a_coarse_grid_is_warned_of_and_the_best_fit_is_not_on_it(toys):
    found = cnp.cls_limits(measured(1.3), {"mu": np.linspace(0, 100, 11)}, **toys)
    with pytest.warns(cnp.FitWarning, match="too coarse.*mu = 0 to 10"):
        assert found.interval().best == pytest.approx(1.3)


def test_few_counts_are_warned_of_without_toys():
    with pytest.warns(cnp.FitWarning, match="about 2 expected counts"):
        cnp.cls_limits(one_count(3, 2), "mu")
    model = cnp.Model(lambda mu: mu + 0.1, mu=cnp.Parameter(1.0, bounds=(0, None)))
    sparse = cnp.Analysis(model, along("bin", np.arange(200) % 8 == 0))
    with pytest.warns(cnp.FitWarning, match="0.1 counts each.*'poisson'"):
        cnp.hypothesis_test(sparse, {"mu": 0})
    assert not cnp.cls_limits(sparse.replace(statistic="poisson"), "mu").notes


def test_warnings_of_a_short_grid_and_few_toys():
    found = cnp.cls_limits(measured(0), {"mu": [0.5, 1]})
    with pytest.warns(cnp.FitWarning, match="the end of the grid|Nothing on the grid"):
        assert found.interval().upper_end == "grid"
    found = cnp.cls_limits(measured(0), {"mu": np.linspace(0, 4, 9)}, n=1000, seed=1)
    with pytest.warns(cnp.FitWarning, match="too few for the limit expected at -2 σ"):
        found.interval(band=-2)
    with pytest.raises(cnp.CnpError, match="Choose one of -2, -1, 0, 1, 2"):
        found.interval(band=3)


def test_as_many_toys_as_a_warning_asks_for_are_enough():
    few, enough = (
        cnp.cls_limits(measured(0), {"mu": np.linspace(0, 4, 9)}, n=n, seed=1)
        for n in (199, 200)
    )
    with pytest.warns(cnp.FitWarning, match="needs at least 200"):
        few.region(0.9, band=0)
    assert enough.region(0.9, band=0).any()


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"a": [1], "b": [1]}, {}, "Say which values mean that there is no signal"),
        ({"a": [1]}, {"null": {"b": 0}}, "must name some of a"),
        ({"a": [-1, 1]}, {}, "lies above the null"),
        ({"a": [1]}, {"ordering": "lhc"}, "Choose one of 'profile', 'ratio'"),
        (
            {"a": [1], "b": [1]},
            {"null": {"a": 0, "b": 0}, "ordering": "profile"},
            "just the",
        ),
        ("a", {"seed": 1}, "seed would have no effect"),
        ("a", {"n": 100}, "such as seed=1"),
    ],
)
def test_bad_arguments(grid, options, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.cls_limits(plane(0, 0), grid, **options)
