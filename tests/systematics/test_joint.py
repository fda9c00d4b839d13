"""Joint analyses, against the sum of their parts and against one written by hand."""

import runpy
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import xarray as xr
from support import along, may_be_biased, on_off_data, paired

import cnptools as cnp

DS = on_off_data(detectors=4, bins=4)
P = cnp.Parameter


def experiment(ds, efficiency=None, **options):
    def predict(eps, eps_d):
        return ds.signal * (1 + eps + eps_d) + 15

    efficiency = efficiency or P(0.0, over=ds.detector, sigma=0.05)
    return cnp.Analysis(
        cnp.Model(predict, eps=P(0.0), eps_d=efficiency), ds.on, **options
    )


EARLY, LATE = (
    DS.isel(detector=[2, 0], energy=[0, 1, 2]),
    DS.isel(detector=[0, 1, 2], energy=[3]),
)


def assert_same_fit(result, expected):
    assert np.all(result.valid)
    np.testing.assert_allclose(result.chi2, expected.chi2, rtol=1e-9)
    np.testing.assert_array_equal(result.ndf, expected.ndf)
    for name, values in expected.values.items():
        own = result.values[name].reindex_like(values).transpose(*values.dims)
        errors = result.errors[name].reindex_like(values).transpose(*values.dims)
        np.testing.assert_allclose((own - values) / errors, 0 * values, atol=1e-5)
        np.testing.assert_allclose(errors, expected.errors[name], rtol=1e-5)


@pytest.mark.slow
def test_daya_bays_periods_as_separate_analyses_equal_the_single_fit():
    tutorial = runpy.run_path(str(Path(__file__).parents[2] / "tutorials/dayabay.py"))
    single, parts = tutorial["analysis"], {}
    for period in single.data.period.values.tolist():
        data = single.data.sel(period=period, drop=True).dropna("detector")
        # The other periods' pulls stay out of this one's model.
        parameters = {
            name: P(each.value.where(each.value.period == period), sigma=1)
            if "period" in each.value.dims
            else each
            for name, each in single.model.parameters.items()
        }

        def predict(period=period, detectors=data.detector, **values):
            return tutorial["predict"](**values).sel(period=period, detector=detectors)

        parts[period] = cnp.Analysis(
            cnp.Model(predict, **parameters), data, components="process"
        )
    result = cnp.fit(cnp.joint(parts))
    assert_same_fit(result, cnp.fit(single))
    assert result.prediction["7AD_counts"].shape == (7, 26)
    assert "process" in result.components["6AD_counts"].dims


def by_hand(**options):
    used = xr.zeros_like(DS.on, bool)
    for part in (EARLY, LATE):
        used.loc[{"detector": part.detector, "energy": part.energy}] = True
    return experiment(
        DS.assign(on=DS.on.where(used)).isel(detector=[0, 1, 2]), **options
    )


@may_be_biased
def test_parameters_are_shared_label_by_label_and_their_pulls_count_once():
    both = cnp.joint({"early": experiment(EARLY), "late": experiment(LATE)})
    assert_same_fit(cnp.fit(both), cnp.fit(by_hand()))
    assert both.data["early_on"].dims == ("early_detector", "early_energy")
    assert_same_fit(
        cnp.fit(both.replace(statistic="neyman")), cnp.fit(by_hand(statistic="neyman"))
    )
    assert cloudpickle.loads(cloudpickle.dumps(both)).chi2(eps=0.1) == both.chi2(
        eps=0.1
    )


def test_names_that_do_not_clash_stay_and_each_keeps_its_statistic():
    off = cnp.Analysis(cnp.Model(lambda b: b, b=P(15.0)), DS.off, "poisson")
    both = cnp.joint([experiment(DS), off])
    assert {n: a.dims for n, a in both.data.items()} == dict.fromkeys(
        ("on", "off"), DS.on.dims
    )
    assert cnp.fit(both).chi2 == pytest.approx(
        cnp.fit(experiment(DS)).chi2 + cnp.fit(off).chi2
    )


def test_separate_fits_stay_separate():
    parts = [experiment(DS.isel(energy=own), dim="energy") for own in ([0, 1], [2, 3])]
    assert_same_fit(cnp.fit(cnp.joint(parts)), cnp.fit(experiment(DS, dim="energy")))


def test_correlated_pulls_count_once_in_any_order_of_their_labels():
    matrix = paired(
        0.002 * (np.eye(4) + np.outer(*[[1, 2, 0.5, 1]] * 2)),
        "detector",
        DS.detector.values,
    )
    parts = [DS.isel(energy=[0, 1]), DS.isel(energy=[2, 3], detector=[3, 1, 0, 2]), DS]
    *two, whole = (
        experiment(ds, P(0.0, over=ds.detector, covariance=matrix)) for ds in parts
    )
    assert_same_fit(cnp.fit(cnp.joint(two)), cnp.fit(whole))


def test_covariances_of_every_kind_stay_with_their_own_bins():
    def varying(eps):
        return cnp.Covariance.from_shifts(
            (2 + eps) * LATE.energy, independent="detector"
        )

    matrix = paired(np.eye(4) + 3, labels=DS.energy.values)
    coverings = (
        cnp.Covariance(matrix, shared="detector"),
        cnp.Covariance.from_variances({"on": DS.on, "off": DS.off}),
    )
    for covariance in coverings:
        for other in (None, varying):
            early, late = (
                experiment(EARLY, covariance=covariance),
                experiment(LATE, covariance=other),
            )
            both = cnp.joint([early, late])
            assert both.chi2(eps=0.2) == pytest.approx(
                early.chi2(eps=0.2) + late.chi2(eps=0.2)
            )
    assert cnp.fit(both).valid


def test_a_prediction_that_reads_anothers_data_gets_each_toys():
    def subtracted(eps, observed):
        return {"on": DS.signal * (1 + eps) + observed.off}

    def both(eps, b, observed):
        return subtracted(eps, observed) | {"off": b}

    parts = [
        cnp.Analysis(cnp.Model(subtracted, eps=P(0.0)), DS),
        cnp.Analysis(cnp.Model(lambda b: b, b=P(15.0)), DS.off),
    ]
    whole = cnp.Analysis(cnp.Model(both, eps=P(0.0), b=P(15.0)), DS)
    xr.testing.assert_allclose(
        *(cnp.fit_toys(a, 20, seed=1) for a in (cnp.joint(parts), whole))
    )


def test_toys_draw_a_shared_pull_once():
    both = cnp.joint([experiment(EARLY), experiment(LATE)])
    expected = cnp.fit(both.replace(data=cnp.asimov(both))).errors.eps.item()
    assert cnp.fit_toys(both, 4000, seed=1).eps.std() == pytest.approx(
        expected, rel=0.04
    )


def test_only_the_analysis_that_escapes_is_differentiated_numerically():
    model = cnp.Model(lambda eps: DS.off.values * (1 + float(eps)), eps=P(0.0))
    with pytest.warns(cnp.TracingWarning):
        escaping = cnp.Analysis(model, DS.off)
    traced = escaping.replace(
        model=cnp.Model(lambda eps: DS.off * (1 + eps), eps=P(0.0))
    )
    result, expected = (
        cnp.fit(cnp.joint([experiment(DS), a])) for a in (escaping, traced)
    )
    assert_same_fit(result, expected)
    assert "exact, but for finite differences" in result.describe()


def test_a_shared_penalty_counts_once():
    def world(eps):
        return (eps / 0.1) ** 2

    early, plain = experiment(EARLY, penalty={"world": world}), by_hand().chi2(eps=0.2)
    for name, added in (("world", 4), ("other", 8)):
        both = cnp.joint([early, experiment(LATE, penalty={name: world})])
        assert both.chi2(eps=0.2) == pytest.approx(plain + added)


def far_wall(eps_d):
    return (eps_d - 50).clip(0) ** 2


@pytest.mark.parametrize("other", [far_wall, lambda eps: (eps - 50).clip(0) ** 2])
def test_penalties_that_only_look_alike_are_not_merged(other):
    with pytest.raises(cnp.CnpError, match="both have a penalty named 'penalty'"):
        cnp.joint(
            [experiment(EARLY, penalty=far_wall), experiment(LATE, penalty=other)]
        )


def test_an_element_that_only_another_analysis_has_stays_absent():
    def summing(rates):
        rate = P(along("source", rates, ["u", "k"]), sigma_down=5, sigma_up=[5, 9])
        return cnp.Analysis(cnp.Model(lambda r: r.fillna(0).sum(), r=rate), [100.0])

    both = cnp.joint({"a": summing([100, np.nan]), "b": summing([100, 50])})
    predicted = both.model.predict(r=along("source", [100, 59], ["u", "k"]))
    assert (predicted.a_counts, predicted.b_counts) == (100, 159)
    assert both.chi2(r=along("source", [100, 59], ["u", "k"])) == pytest.approx(
        summing([100, 50]).chi2(r=[100, 59])
    )


def test_joint_analyses_can_be_joined_again():
    parts = [experiment(DS.isel(energy=[k])) for k in range(4)]
    nested = cnp.joint({"a": cnp.joint(parts[:2]), "b": cnp.joint(parts[2:])})
    assert_same_fit(cnp.fit(nested), cnp.fit(experiment(DS)))


def test_a_loop_variable_that_has_moved_on_is_noticed():
    parts = []
    for ds in (DS, 2 * DS):
        model = cnp.Model(lambda eps: ds.signal * (1 + eps), eps=P(0.0))  # noqa: B023
        parts.append(cnp.Analysis(model, ds.on))
    with pytest.raises(cnp.CnpError, match="has changed since the analysis was made"):
        cnp.joint(parts)


def binned(*edges):
    low, high = np.array(edges[:-1], float), np.array(edges[1:], float)
    coords = {"e": (low + high) / 2, "e_low": ("e", low), "e_high": ("e", high)}
    return xr.DataArray(np.ones(low.size), coords, "e")


def test_a_parameter_over_bins_is_shared_only_where_they_are_the_same():
    def over(bins):
        return cnp.Analysis(cnp.Model(lambda b: b, b=P(bins)), 4 * bins)

    result = cnp.fit(cnp.joint([over(binned(0, 1, 2)), over(binned(1, 2, 5))]))
    np.testing.assert_allclose(result.errors.b, [2, 2**0.5, 2])
    assert result.values.e_high.values.tolist() == [1, 2, 5]
    with pytest.raises(
        cnp.CnpError, match="bins or labels of 'b' in 'analysis2' do not fit"
    ):
        cnp.joint([over(binned(0, 1, 2)), over(binned(0, 2))])


CORRELATED = paired(0.05**2 * (np.eye(3) + 1) / 2, "detector", LATE.detector.values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"sigma": along("detector", [0.05, 0.05, 0.02])},
            r"eps_d\[detector=d2\].* 0.05 and 0.02",
        ),
        ({}, "sigma is 0.05 and inf"),
        ({"sigma_down": 0.05, "sigma_up": 0.06}, "upward sigma"),
        ({"sigma": 0.05, "bounds": (-1, None)}, "lower bound is -inf and -1"),
        ({"sigma": 0.05, "fixed": True}, "`fixed`"),
        ({"covariance": CORRELATED}, "other correlations"),
        ({"sigma": 0.05, "over": None}, "the dimensions detector in 'early', and none"),
    ],
)
def test_conflicting_definitions_are_named(options, message):
    other = P(0.0, **{"over": LATE.detector} | options)
    with pytest.raises(cnp.CnpError, match=message):
        cnp.joint({"early": experiment(EARLY), "late": experiment(LATE, other)})


@pytest.mark.parametrize(
    ("analyses", "message"),
    [
        (lambda: experiment(DS), "takes a list"),
        (lambda: [experiment(DS)] * 2, "would count twice"),
        (
            lambda: [experiment(EARLY), experiment(LATE, skip_empty=True)],
            "differ in `skip_empty`",
        ),
        (lambda: [experiment(DS), experiment(DS, dim="energy")], "the separate fits"),
        (
            lambda: [experiment(d, dim="energy") for d in (EARLY, LATE)],
            "different labels",
        ),
        (
            lambda: [experiment(d).linearised() for d in (EARLY, LATE)],
            "cannot be shared",
        ),
    ],
)
def test_analyses_that_cannot_be_joined(analyses, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.joint(analyses())
