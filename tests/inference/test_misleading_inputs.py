"""Inputs that fit without a failure, and give a wrong number."""

import numpy as np
import pytest
import xarray as xr
from support import along, paired

import cnptools as cnp

P = cnp.Parameter
ON = along("bin", [400.0, 520, 380, 450])


def weighted(ratio, statistic="poisson"):
    data = xr.Dataset({"on": ON, "on_variance": ratio * ON})
    return cnp.Analysis(cnp.Model(lambda mu: {"on": mu}, mu=P(400.0)), data, statistic)


@pytest.mark.parametrize("statistic", ["poisson", "cnp", "neyman"])
@pytest.mark.parametrize("ratio", [10, 0.1, 1.5, along("bin", [1, 1, 0.2, 1.8])])
def test_n15_weighted_data_are_not_counts(ratio, statistic):
    with pytest.warns(cnp.CnpWarning, match="'on' are not counts.*given_variance"):
        result = cnp.fit(weighted(ratio, statistic))
    assert "are not counts" in result.message


def test_n15_the_remedy_gives_the_right_error():
    errors = [cnp.fit(weighted(k, "given_variance")).errors.mu for k in (10, 1)]
    assert (errors[0] / errors[1]).item() == pytest.approx(np.sqrt(10))
    assert "counts" not in cnp.fit(weighted(1)).message


@pytest.mark.parametrize(
    "call",
    [
        lambda a: cnp.interval(a, "mu"),
        lambda a: cnp.cls_limits(a, "mu", null={"mu": 400}),
        lambda a: cnp.hypothesis_test(a, {"mu": 400}),
        lambda a: cnp.goodness_of_fit(a),
        lambda a: cnp.feldman_cousins(a, {"mu": [400, 440, 480]}, 200, seed=1),
    ],
    ids=["interval", "limit", "test", "goodness", "belt"],
)
def test_what_goes_beyond_a_fit_tells_too(call):
    with pytest.warns(cnp.CnpWarning, match="are not counts"):
        report = call(weighted(10))
    assert any("are not counts" in note for note in report.notes)


def with_background(last, statistic="poisson", count=0.0, bounds=(0, None)):
    signal, background = along("bin", [1, 3, 0.2]), along("bin", [20, 8, last])
    model = cnp.Model(
        lambda mu, t: mu * signal + background * cnp.lognormal(t, 1.1),
        mu=P(2.0, bounds=bounds),
        t=P(0.0, sigma=1),
    )
    return cnp.Analysis(model, along("bin", [20, 8, count]), statistic)


@pytest.mark.parametrize(
    "options", [{}, {"statistic": "cnp"}, {"bounds": (None, None)}, {"last": -0.1}]
)
def test_n16_a_negative_background_forces_the_signal_up(options):
    with pytest.warns(cnp.CnpWarning, match=r"negative in the empty .*2.*forces mu up"):
        result = cnp.fit(with_background(**{"last": -0.3, **options}))
    assert "forces mu up" in result.message


def test_n16_without_the_negative_background_there_is_no_signal():
    assert cnp.fit(with_background(0.0)).values.mu == 0


def printed(values, digits):
    return np.vectorize(lambda x: float(f"{x:.{digits}g}"))(values)


def normalised(seed, size=10, digits=(4, 3)):
    """A spectrum that sums to one, its shape-only covariance, and the true shape."""
    random = np.random.default_rng(seed)
    shape = random.uniform(1, 3, size)
    shape /= shape.sum()
    counts = random.multinomial(100_000, shape) / 100_000
    matrix = (np.diag(shape) - np.outer(shape, shape)) / 100_000
    return printed(counts, digits[1]), printed(matrix, digits[0]), shape


def of_shape(data, matrix, shape):
    tilt = along(
        "energy", shape * (np.arange(shape.size) - shape @ np.arange(shape.size))
    )
    model = cnp.Model(lambda a: along("energy", shape) + a * tilt, a=P(0.0))
    covariance = cnp.Covariance(paired(matrix))
    return cnp.Analysis(model, along("energy", data), "none", covariance=covariance)


@pytest.mark.parametrize("size", [6, 10, 30])
def test_n19_a_direction_that_is_singular_up_to_rounding(size):
    dominated = 0
    for seed in range(12):
        data, matrix, shape = normalised(seed, size)
        residual = data - shape
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            with pytest.raises(cnp.CnpError, match=r"(?i)leave.* out"):
                cnp.fit(of_shape(data, matrix, shape))
            continue
        right = residual @ np.linalg.pinv(matrix, rcond=1e-2) @ residual
        if residual @ np.linalg.solve(matrix, residual) < 2 * right + 15:
            continue
        dominated += 1
        with pytest.warns(
            cnp.CnpWarning, match="singular up to rounding.*dominates"
        ) as told:
            result = cnp.fit(of_shape(data, matrix, shape))
        assert "singular up to rounding" in result.message
        named = int(str(told[0].message).split("energy=")[1].split("]")[0])
        data[named] = np.nan
        assert cnp.fit(of_shape(data, matrix, shape)).chi2 < 1.3 * right + 2
    assert dominated


def test_n19_the_chi_square_by_itself_tells_too():
    matrix = paired(np.eye(5) - (0.2 - 1e-6) * np.ones((5, 5)))
    data = along("energy", [10.5, 9.2, 10.1, 10.3, 10.0])
    with pytest.warns(cnp.CnpWarning, match="singular up to rounding"):
        cnp.chi2(data, 0 * data + 10, "none", covariance=cnp.Covariance(matrix))


@pytest.mark.parametrize("correlation", [0.9, 0.999, 0.99999])
def test_strong_correlations_are_no_such_direction(correlation):
    matrix = correlation + (1 - correlation) * np.eye(20)
    data = np.random.default_rng(1).multivariate_normal(np.full(20, 10), matrix)
    model = cnp.Model(lambda mu: mu, mu=P(10.0))
    covariance = cnp.Covariance(paired(matrix))
    analysis = cnp.Analysis(model, along("energy", data), "none", covariance=covariance)
    assert "singular" not in cnp.fit(analysis).message


def test_a_negative_background_with_a_signal_that_is_bounded_above_zero():
    signal, background = along("bin", [1, 3, 0.2]), along("bin", [20, 8, -0.3])
    model = cnp.Model(
        lambda mu: mu * signal + background, mu=cnp.Parameter(2.0, bounds=(0.01, 10))
    )
    with pytest.warns(cnp.CnpWarning, match="forces mu up"):
        cnp.fit(cnp.Analysis(model, along("bin", [20, 8, 0]), "poisson"))
