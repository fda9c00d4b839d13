"""Tests between hypotheses against closed forms."""

import numpy as np
import pytest
import xarray as xr
from counting import Peak, measured, one_count, oscillation, plane
from releases import excess_search, read_microboone
from scipy.stats import chi2, norm, poisson
from support import along

import cnptools as cnp

BOUNDED = cnp.Parameter(1.0, bounds=(0, None))


@pytest.mark.parametrize(
    ("analysis", "null", "alternative", "rise", "p"),
    [
        (measured(2.0), {"mu": 0}, None, 4, 2 * norm.sf(2)),
        (measured(2.0, mu=BOUNDED), {"mu": 0}, None, 4, norm.sf(2)),
        (plane(1, 2), {"a": 0, "b": 0}, None, 5, chi2.sf(5, 2)),
        (plane(1, 2), {"a": 0, "b": 0}, {"a": 0}, 4, 2 * norm.sf(2)),
        (measured(1.5), {"mu": 0}, {"mu": 2}, 2, norm.sf(1.5)),
        (measured(-0.5), {"mu": 0}, {"mu": 2}, -6, norm.sf(-0.5)),
        (
            measured(1.5, mu=cnp.Parameter(2.0, fixed=True)),
            {"mu": 0},
            None,
            2,
            norm.sf(1.5),
        ),
    ],
)
def test_gaussians_asymptotically_and_by_toys(analysis, null, alternative, rise, p):
    found = cnp.hypothesis_test(analysis, null, alternative)
    assert (found.delta_chi2, found.p_value) == pytest.approx((rise, p))
    assert found.significance == pytest.approx(norm.isf(p))
    assert found.two_sided_significance == pytest.approx(norm.isf(p / 2))
    drawn = cnp.hypothesis_test(analysis, null, alternative, n=20_000, seed=1)
    assert drawn.p_value == pytest.approx(p, abs=3.5 * drawn.p_value_error)
    assert drawn.p_value_error == pytest.approx(np.sqrt(p * (1 - p) / 20_000), rel=0.1)


def test_the_sensitivity_of_a_count_is_the_asimov_formula():
    s, b = 10, 7
    formula = np.sqrt(2 * ((s + b) * np.log(1 + s / b) - s))
    analysis = one_count(9, b)
    found = cnp.hypothesis_test(analysis, {"mu": 0}, {"mu": s})
    assert found.expected_delta_chi2 == pytest.approx(formula**2)
    planned = analysis.replace(data=cnp.asimov(analysis, truth={"mu": s}))
    assert cnp.hypothesis_test(planned, {"mu": 0}).significance == pytest.approx(
        formula
    )


def test_the_expected_significance_of_two_points_is_their_distance():
    for options in ({}, {"n": 40_000, "seed": 1}):
        found = cnp.hypothesis_test(measured(1), {"mu": 0}, {"mu": 2}, **options)
        assert found.expected_significance == pytest.approx(2, abs=0.05)
    assert found.toys.alternative.mean().item() == pytest.approx(4, abs=0.08)


def test_ties_count_in_the_p_value_of_a_count():
    found = cnp.hypothesis_test(one_count(5, 2), {"mu": 0}, n=50_000, seed=1)
    assert found.p_value == pytest.approx(poisson.sf(4, 2), abs=3 * found.p_value_error)


def test_toys_with_pulls_agree_with_the_asymptotic_value():
    analysis = Peak((88, 90, 80, 60, 45)).analysis()
    asymptotic, drawn = (
        cnp.hypothesis_test(analysis, {"mu": 0}, **options)
        for options in ({}, {"n": 20_000, "seed": 1})
    )
    assert drawn.significance == pytest.approx(asymptotic.significance, abs=0.08)


@pytest.mark.parametrize("distance", [50.0, 1000.0])
def test_a_significance_whose_p_value_underflows(distance):
    one = cnp.hypothesis_test(measured(distance), {"mu": 0})
    assert one.two_sided_significance == pytest.approx(distance)
    two = cnp.hypothesis_test(plane(distance, 0), {"a": 0, "b": 0})
    assert norm.logsf(two.significance) == pytest.approx(-(distance**2) / 2)


def test_toys_that_never_reach_the_data_give_a_bound():
    with pytest.warns(cnp.FitWarning, match="by 0 of 1,000 toys"):
        found = cnp.hypothesis_test(measured(9.0), {"mu": 0}, n=1000, seed=1)
    assert "below 0.003 at 95% CL" in repr(found)
    assert "inf" not in repr(found)


def test_wilks_is_doubted_where_the_null_leaves_a_parameter_open():
    analysis = oscillation(amplitude=0.02)
    starts = {"amplitude": [0.01, 0.03], "dm2": np.linspace(0.3, 4, 40)}
    with pytest.warns(cnp.FitWarning, match="Wilks's theorem does not hold"):
        local = cnp.hypothesis_test(analysis, {"amplitude": 0}, starts=starts)
    drawn = cnp.hypothesis_test(
        analysis, {"amplitude": 0}, starts=starts, n=400, seed=1
    )
    assert drawn.delta_chi2 == pytest.approx(local.delta_chi2)
    assert drawn.p_value > 3 * local.p_value
    with pytest.warns(cnp.FitWarning) as caught:
        cnp.hypothesis_test(analysis, {"amplitude": 0}, n=1, seed=1)
    assert "Give `starts` over its range" in str(caught[0].message)


def bump(values, **position):
    x = along("bin", np.arange(20.0))
    return measured(
        values,
        predict=lambda s, m: s * np.exp(-0.5 * (x - m) ** 2),
        s=cnp.Parameter(1.0, bounds=(0, None)),
        m=cnp.Parameter(10.0, bounds=(0, 19), **position),
    )


@pytest.mark.parametrize("form", ["position", "both", "list"])
def test_the_look_elsewhere_effect_is_that_of_brute_force(form):
    analysis, places = bump(2.5 * (np.arange(20) == 6)), np.linspace(0, 19, 39)
    starts = {
        "position": {"m": places},
        "both": {"m": places, "s": [0.5, 1, 2]},
        "list": [{"m": each} for each in places],
    }[form]
    found = cnp.hypothesis_test(
        analysis, {"s": 0}, n=np.int64(300), seed=1, starts=starts
    )
    drawn = cnp.draw_toys(analysis, 300, seed=1, truth={"s": 0}).counts.values
    shapes = np.exp(-0.5 * (np.arange(20)[:, None] - np.linspace(0, 19, 4000)) ** 2)
    wanted = ((drawn @ shapes).clip(min=0) ** 2 / (shapes**2).sum(axis=0)).max(axis=1)
    assert np.mean(abs(found.toys.null - wanted) < 1e-3) > 0.97
    assert (wanted - found.toys.null).mean() < 0.005


@pytest.mark.parametrize(("null", "position"), [({"m": 10}, {}), ({}, {"sigma": 5})])
def test_a_position_that_is_held_or_pulled_has_no_effect_either(null, position):
    analysis = bump(2.5 * (np.arange(20) == 10), **position)
    with pytest.warns(cnp.FitWarning, match="under the null, m has no effect"):
        cnp.hypothesis_test(analysis, {"s": 0, **null})


def test_degenerate_parameters_put_the_degrees_of_freedom_in_doubt():
    free = cnp.Parameter(0.0)
    analysis = measured([1, 2, 0, 1], predict=lambda a, b: a + b, a=free, b=free)
    with pytest.warns(cnp.FitWarning, match="leaves parameters open"):
        cnp.hypothesis_test(analysis, {"a": 0, "b": 0})
    with pytest.warns(cnp.FitWarning, match="may be too few"):
        cnp.goodness_of_fit(analysis)


def test_the_prior_cannot_draw_the_parameter_that_is_tested():
    analysis = measured(3, mu=cnp.Parameter(0.0, sigma=1))
    with pytest.raises(cnp.CnpError, match="its own truth for mu"):
        cnp.hypothesis_test(analysis, {"mu": 3.5}, n=10, seed=1, nuisances="prior")


@pytest.mark.slow
def test_microboones_two_hypotheses(outside_data):
    analysis = excess_search(read_microboone(outside_data))
    found = cnp.hypothesis_test(analysis, {"x": 1})
    assert found.delta_chi2 == pytest.approx(12.9766, abs=1e-4)
    drawn = cnp.hypothesis_test(analysis, {"x": 0}, {"x": 1}, n=5000, seed=1)
    assert 1 - drawn.p_value == pytest.approx(0.286, abs=0.02)


@pytest.mark.parametrize(
    ("null", "alternative", "message"),
    [
        ({}, None, "are the same"),
        ({"a": 0}, {"a": 0, "b": 0}, "Swap the two"),
        ({"c": 0}, None, "`null` names 'c'"),
        (0, None, "`null` is a mapping"),
    ],
)
def test_bad_hypotheses(null, alternative, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.hypothesis_test(plane(0, 0), null, alternative)


def test_a_pull_on_the_signal_spoils_wilks_only_if_it_changes_the_shape():
    x = xr.DataArray(np.arange(20.0), dims="bin")

    def test(sigma):
        model = cnp.Model(
            lambda mu, norm, m: (
                100 + 30 * mu * (1 + norm) * np.exp(-((x - m) ** 2) / 4)
            ),
            mu=cnp.Parameter(1.0, bounds=(0, None)),
            norm=cnp.Parameter(0.0, sigma=0.3),
            m=cnp.Parameter(10.0, sigma=sigma),
        )
        return cnp.hypothesis_test(
            cnp.Analysis(model, model.predict().counts), {"mu": 0}
        )

    assert test(0.2).notes == ()
    with pytest.warns(cnp.FitWarning, match="m has no effect"):
        test(5.0)


def over_100(count):
    model = cnp.Model(lambda mu: 20 * mu + 100, mu=cnp.Parameter(1.0, bounds=(-5, 10)))
    return cnp.Analysis(model, along("bin", [float(count)]), "poisson")


@pytest.mark.parametrize("null", [0, 0.5])
@pytest.mark.parametrize("count", [120, 80])
def test_a_one_sided_test_counts_only_an_excess(count, null):
    expected = 100 + 20 * null
    rise = 2 * (expected - count + count * np.log(count / expected))
    found = cnp.hypothesis_test(over_100(count), {"mu": null}, one_sided=True)
    assert found.significance == pytest.approx(
        np.sqrt(rise) * (count > expected), abs=1e-4
    )
    assert "one-sided" in repr(found)
    assert "deficit" not in repr(found)
    both = cnp.hypothesis_test(over_100(count), {"mu": null})
    assert both.significance == pytest.approx(norm.isf(chi2.sf(rise, 1)), abs=1e-4)
    assert "a deficit counts" in " ".join(repr(both).split())


def test_one_sided_toys_give_the_poisson_tail():
    found = cnp.hypothesis_test(
        over_100(120), {"mu": 0}, one_sided=True, n=20_000, seed=1
    )
    assert abs(found.p_value - poisson.sf(119, 100)) < 3 * found.p_value_error
    found = cnp.hypothesis_test(over_100(80), {"mu": 0}, one_sided=True, n=200, seed=1)
    assert (found.p_value, found.significance) == (1, 0)


@pytest.mark.parametrize(
    ("analysis", "null", "message"),
    [
        (plane(1, 2), {"a": 0, "b": 0}, "exactly one parameter.*a, b"),
        (over_100(120), {"mu": 10}, "no excess"),
    ],
)
def test_a_one_sided_test_needs_one_parameter_that_can_rise(analysis, null, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.hypothesis_test(analysis, null, one_sided=True)


@pytest.mark.parametrize("starts", [{"mu": [-3, 0, 3]}, [{"mu": -3}]])
def test_a_one_sided_test_or_limit_takes_starts_below_the_null(starts):
    analysis = over_100(120)
    found = cnp.hypothesis_test(analysis, {"mu": 0}, one_sided=True, starts=starts)
    assert found.delta_chi2 == pytest.approx(2 * (120 * np.log(1.2) - 20))
    limits = [cnp.cls_limits(analysis, "mu", starts=s).upper() for s in (starts, None)]
    assert limits[0].observed == pytest.approx(limits[1].observed.item(), rel=1e-4)
