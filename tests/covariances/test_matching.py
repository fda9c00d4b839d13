"""How a covariance meets the data: labels, selections, variables and separate sums."""

import numpy as np
import pytest
import xarray as xr
from support import (
    along,
    literal_chi2,
    may_be_biased,
    on_off_data,
    paired,
    random_matrix,
)

import cnptools as cnp
from cnptools import Covariance, Parameter

RANDOM = np.random.default_rng(4)
DS = on_off_data(detectors=3, bins=4)
ON, MEAN = DS.on, 1.5 * DS.signal
MATRIX, BLOCK = 20 * random_matrix(RANDOM, 12), 20 * random_matrix(RANDOM, 4)
WHOLE = Covariance.from_matrix(MATRIX, over=ON)
PLACES = ON.copy(data=np.arange(12).reshape(3, 4))


def wanted(places, statistic="cnp", matrix=MATRIX):
    rows = np.ravel(places)
    arrays = ON.values.ravel()[rows], MEAN.values.ravel()[rows]
    return pytest.approx(literal_chi2(statistic, *arrays, matrix[np.ix_(rows, rows)]))


@pytest.mark.parametrize(
    "choose",
    [
        lambda a: a.transpose(),
        lambda a: a.isel(detector=[2, 0, 1], energy=slice(None, None, -1)),
        lambda a: a.sel(detector=["d2", "d0"], energy=slice(1, 3)),
        lambda a: a.sel(detector="d1"),
        lambda a: a.sel(detector="d1", energy=2.5),
    ],
)
def test_selected_and_reordered_data(choose):
    assert cnp.chi2(choose(ON), choose(MEAN), covariance=WHOLE) == wanted(
        choose(PLACES)
    )


def test_masked_bins_drop_their_rows_whatever_these_hold():
    masked = ON.where(PLACES != 5)
    rest = np.delete(np.arange(12), 5)
    with_nan = MATRIX.copy()
    with_nan[5] = with_nan[:, 5] = np.nan
    for matrix in (MATRIX, with_nan, MATRIX[np.ix_(rest, rest)]):
        covariance = Covariance.from_matrix(matrix, over=masked)
        assert cnp.chi2(
            masked, MEAN.where(PLACES != 5), covariance=covariance
        ) == wanted(rest)
    with pytest.raises(
        cnp.CnpError, match=r"NaN or missing for on\[detector=d1, energy=1.5\]"
    ):
        cnp.chi2(ON, MEAN, covariance=covariance)


def test_each_side_has_its_own_order():
    matrix = paired(BLOCK, labels=DS.energy.values)
    shuffled = matrix.isel(energy=[3, 1, 0, 2], energy_2=[1, 2, 3, 0]).transpose()
    value = cnp.chi2(ON, MEAN, covariance=Covariance(shuffled))
    assert value == wanted(PLACES, matrix=np.kron(np.eye(3), BLOCK))


def test_variables_of_unequal_binning_and_their_own_statistics():
    data = xr.Dataset({"a": along("x", [5.0, 9, 14]), "b": along("y", [30.0, 41])})
    data["a_variance"] = data.a
    prediction = xr.Dataset({"b": along("y", [35.0, 35]), "a": along("x", [8.0, 8, 8])})
    matrix = 5 * random_matrix(RANDOM, 5)
    covariance = Covariance.from_matrix(matrix, over=data)
    residual = np.array([-3, 1, 6, -5, 6])
    total = matrix + np.diag([5, 9, 14, 35, 35])
    value = cnp.chi2(
        data, prediction, {"a": "given_variance", "b": "pearson"}, covariance=covariance
    )
    assert value == pytest.approx(residual @ np.linalg.solve(total, residual))
    alone = cnp.chi2(data, prediction[["b"]], "pearson", covariance=covariance)
    assert alone == pytest.approx(
        residual[3:] @ np.linalg.solve(total[3:, 3:], residual[3:])
    )


def test_poisson_and_a_variance_under_one_matrix():
    data, prediction = {"a": 12.0, "b": 30.0}, {"a": 10.0, "b": 25.0}
    covariance = Covariance.from_shifts({"a": 1.0, "b": 4.0})
    value = cnp.chi2(
        data, prediction, {"a": "poisson", "b": "pearson"}, covariance=covariance
    )
    z = np.linspace(0, 2, 200_001)
    terms = (
        2 * (10 + z - 12 + 12 * np.log(12 / (10 + z))) + (5 - 4 * z) ** 2 / 25 + z**2
    )
    assert value == pytest.approx(terms.min())


def test_which_variable_a_covariance_is_for():
    prediction = {"on": MEAN, "off": MEAN / 3}
    parts = cnp.chi2(ON, MEAN, covariance=WHOLE) + cnp.chi2(DS.off, MEAN / 3)
    unnamed = Covariance(WHOLE.matrix())
    for covariance in (WHOLE, {"on": unnamed}):
        assert cnp.chi2(DS, prediction, covariance=covariance) == pytest.approx(
            parts.item()
        )
    for covariance, message in (
        (unnamed, r"which of 'on', 'off'.*covariance=\{'on': ...\}"),
        ({"onn": unnamed}, "'onn', but the predicted variables are on, off"),
        (Covariance.from_sigmas({"on": 1, "of": 1}), "'of' is not among.*lacks 'off'"),
        (MATRIX, "from_matrix"),
    ):
        with pytest.raises(cnp.CnpError, match=message):
            cnp.chi2(DS, prediction, covariance=covariance)


@pytest.mark.parametrize("statistic", ["cnp", "gauss", "poisson"])
@pytest.mark.parametrize(
    "covariance",
    [
        Covariance(paired(BLOCK)),
        Covariance(paired(BLOCK) * along("detector", [1, 2, 3], DS.detector.values)),
        Covariance.from_shifts(0.1, fractional=True),
        Covariance.from_shifts(ON / 9, independent="detector"),
    ],
)
def test_separate_sums_and_fits(statistic, covariance):
    options = {"statistic": statistic, "covariance": covariance}
    data = ON.where(PLACES != 5)
    stack = xr.concat([data, data + 3], "toy")
    together = cnp.chi2(stack, MEAN, dim="energy", **options)
    model = cnp.Model(lambda n: n, n=Parameter(40.0))
    fits = cnp.fit(cnp.Analysis(model, stack, dim="energy", **options))
    for toy, detector in np.ndindex(2, 3):
        one = stack[toy, detector]
        assert together[toy, detector] == pytest.approx(
            cnp.chi2(one, 45, **options).item()
        )
        alone = cnp.fit(cnp.Analysis(model, one, **options))
        assert fits.values.n[toy, detector] == pytest.approx(alone.values.n.item())
        assert fits.errors.n[toy, detector] == pytest.approx(alone.errors.n.item())


def test_a_scan_of_predictions_and_matrices():
    factor = along("k", [0.5, 1.0], [0.5, 1.0])
    covariance = Covariance(factor * paired(BLOCK))
    scan = cnp.chi2(ON, factor * MEAN, dim=ON.dims, covariance=covariance)
    assert scan.sel(k=1) == wanted(PLACES, matrix=np.kron(np.eye(3), BLOCK))


def test_an_infinite_sum_does_not_stop_the_others():
    covariance = Covariance.from_shifts(
        0.1 + 0 * ON, independent="detector", fractional=True
    )
    values = cnp.chi2(
        ON, MEAN.where(PLACES != 0, 0), "poisson", dim="energy", covariance=covariance
    )
    assert values[0] == np.inf
    assert values[1] == pytest.approx(
        cnp.chi2(ON[1], MEAN[1], "poisson", covariance=covariance).item()
    )


@pytest.mark.parametrize(
    "covariance",
    [WHOLE, Covariance(paired(BLOCK), shared="detector"), Covariance.from_shifts(ON)],
)
def test_correlated_bins_cannot_be_summed_apart(covariance):
    message = "correlates bins along 'detector'"
    with pytest.raises(cnp.CnpError, match=message):
        cnp.chi2(ON, MEAN, dim="energy", covariance=covariance)
    with pytest.raises(cnp.CnpError, match=message):
        cnp.Analysis(
            cnp.Model(lambda n: n, n=Parameter(40.0)),
            ON,
            dim="energy",
            covariance=covariance,
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: Covariance(paired(np.eye(3))),
            "3 entries along 'energy', and the data 'on' have 4",
        ),
        (
            lambda: Covariance(paired(np.eye(5))),
            "5 entries.*set their data to NaN",
        ),
        (lambda: Covariance(paired(np.eye(4), labels=[0.5, 1.5, 2.5, 9])), r"9.0.*3.5"),
        (lambda: Covariance(paired(np.eye(5), labels=[0.5, 1.5, 2.5, 3, 4])), "differ"),
        (lambda: Covariance(paired(np.eye(4), "e")), "dimension e, which the data"),
        (
            lambda: Covariance(paired(BLOCK), shared="detectors"),
            "`shared` names 'detectors'",
        ),
        (lambda: Covariance.from_shifts(1, independent="d"), "`independent` names 'd'"),
        (lambda: Covariance.from_shifts(along("k", [1, 2])), "pass dim='k'"),
        (lambda: Covariance(paired(BLOCK)[:3]), "not square"),
        (
            lambda: Covariance(
                paired(BLOCK, labels=[1, 2, 3, 4]).assign_coords(energy_2=[1, 2, 3, 5])
            ),
            "side 'energy_2': 5",
        ),
        (
            lambda: Covariance.from_matrix(BLOCK, over=ON),
            r"\(4, 4\), but `over` has 12",
        ),
        (
            lambda: Covariance.from_matrix(
                paired(BLOCK, labels=DS.energy.values[::-1]), over=DS.energy
            ),
            "another order",
        ),
    ],
)
def test_what_does_not_match(make, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.chi2(ON, MEAN, covariance=make())


def test_rebinned_data_do_not_pass_for_a_selection():
    edges = np.arange(7.0)
    fine = along("energy", np.full(6, 10.0), edges[1:] - 0.5).rename("on")
    fine = fine.assign_coords(
        energy_low=("energy", edges[:-1]), energy_high=("energy", edges[1:])
    )
    coarse = cnp.rebin(fine, energy=[0, 3, 6])
    with pytest.raises(cnp.CnpError, match="different bins"):
        cnp.chi2(coarse, 25, covariance=Covariance.from_matrix(np.eye(6), over=fine))


def test_a_function_follows_fixed_values_and_is_checked():
    model = cnp.Model(
        lambda n, k: n + 0 * k, n=Parameter(45.0), k=Parameter(1.0, fixed=True)
    )
    analysis = cnp.Analysis(model, ON, covariance={"on": lambda k: k * WHOLE})
    assert analysis.chi2(k=3) == wanted(PLACES, matrix=3 * MATRIX)
    for function, message in (
        (lambda m: WHOLE, r"takes \(m\).*n, k"),
        (lambda n: MATRIX, "function returns must be a cnp.Covariance"),
        (lambda n: None, "must return a Covariance"),
    ):
        with pytest.raises(cnp.CnpError, match=message):
            analysis.replace(covariance=function)


@may_be_biased
def test_the_stored_result_says_how_covariances_were_used(tmp_path):
    covariance = Covariance(paired(BLOCK / 1e4), fractional=True, name="flux")
    covariance += 4 * Covariance.from_shifts(2.0, name="rate")
    model = cnp.Model(lambda n: n, n=Parameter(45.0))
    cnp.write_root(
        tmp_path / "fit.root", cnp.fit(cnp.Analysis(model, ON, covariance=covariance))
    )
    text = cnp.read_result(tmp_path / "fit.root").describe()
    for words in (
        "Covariance 1, flux: fractional, from a matrix, over 4 energy",
        "12 bins of on; independently along detector",
        "in 3 blocks of 4 bins",
        "Covariance 2, rate: absolute, multiplied by 4, from one-sigma shifts",
        "fully correlated along detector, energy",
        "biases a free normalisation upwards",
        "low rank as 1 independent pull",
        "Log-determinant: not included",
    ):
        assert words in text


def test_a_covariance_of_a_variable_that_is_not_fitted_goes_to_no_other():
    both = WHOLE + Covariance.from_matrix(MATRIX, over=DS.off)
    for call in (lambda: cnp.chi2(DS, {"on": MEAN}, covariance=both), both.matrix):
        with pytest.raises(cnp.CnpError, match="different arrays, 'on', 'off'"):
            call()
    of_off = Covariance.from_shifts({"off": 1.0})
    with pytest.raises(cnp.CnpError, match="'off' is not among"):
        cnp.constrain(ON[:2], MEAN, "pearson", covariance=of_off)


def test_a_diagonal_spans_variables_of_any_binning():
    data = {"a": along("x", [1.0, 2]), "b": ON}
    covariance = Covariance.from_sigmas({"a": 0.5, "b": 2.0})
    value = cnp.chi2(data, {"a": 0, "b": 0}, "none", covariance=covariance)
    assert value == pytest.approx(20 + np.sum(ON.values**2) / 4)
