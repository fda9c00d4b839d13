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
def test_weighted_data_are_not_counts(ratio, statistic):
    with pytest.warns(cnp.CnpWarning, match="'on' are not counts.*given_variance"):
        result = cnp.fit(weighted(ratio, statistic))
    assert "are not counts" in result.message


def test_the_remedy_gives_the_right_error():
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


FALLING = along("bin", np.round(1e4 * np.exp(-np.arange(40) / 6)))
IN_TAIL = along("bin", np.arange(40) >= 37)


def with_tail(variance, statistic="poisson", data=FALLING):
    model = cnp.Model(lambda mu: {"on": FALLING + 5 * mu * IN_TAIL}, mu=P(0.0))
    data = xr.Dataset({"on": data, "on_variance": variance})
    return cnp.Analysis(model, data, statistic)


@pytest.mark.parametrize("weight", [10, 2, 0.1])
def test_a_few_weighted_bins_are_named(weight):
    variance = FALLING.where(~IN_TAIL, weight * FALLING)
    with pytest.warns(cnp.CnpWarning, match=r"not counts.* in on\[bin=37\]"):
        cnp.fit(with_tail(variance))
    error = cnp.fit(with_tail(variance, "given_variance")).errors.mu.item()
    assert error == pytest.approx((25 / variance[37:]).sum().item() ** -0.5)


def test_one_weighted_fit_among_many_is_named():
    on = xr.DataArray(np.full((20, 4), 400.0), dims=("run", "bin"))
    data = xr.Dataset({"on": on, "on_variance": on.where(on.run != 3, 3 * on)})
    model = cnp.Model(lambda mu: {"on": mu}, mu=P(400.0))
    with pytest.warns(cnp.CnpWarning, match=r"3 times their contents in on\[run=3, "):
        cnp.fit(cnp.Analysis(model, data, "poisson", dim="bin"))


def test_variances_that_show_no_weights():
    redrawn = FALLING.copy(data=np.random.default_rng(1).poisson(FALLING))
    for analysis in (
        with_tail(FALLING + IN_TAIL),
        with_tail(1.01 * FALLING),
        with_tail(FALLING, data=redrawn),
    ):
        assert "not counts" not in cnp.fit(analysis).message


def test_asimov_data_are_counts_if_the_real_data_are():
    analysis = weighted(1 + along("bin", [0, 0, 0, 1]) / ON)
    result = cnp.fit(analysis.asimov({"mu": 600}))
    assert result.errors.mu.item() == pytest.approx(np.sqrt(600 / 4), rel=1e-4)
    with pytest.warns(cnp.CnpWarning, match="are not counts"):
        cnp.fit(weighted(10).asimov({"mu": 600}))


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
def test_a_negative_background_forces_the_signal_up(options):
    with pytest.warns(cnp.CnpWarning, match=r"negative in the empty .*2.*forces mu up"):
        result = cnp.fit(with_background(**{"last": -0.3, **options}))
    assert "forces mu up" in result.message


def test_without_the_negative_background_there_is_no_signal():
    assert cnp.fit(with_background(0.0)).values.mu == 0


SIGNAL, SEEN = along("bin", [1, 3, 0.2]), along("bin", [20, 8, 0])


def siblings(background):
    """Analyses of a signal mu over some background, with an empty bin."""
    positive, pull = P(2.0, bounds=(0, None)), P(0.0, sigma=1)
    shifts = cnp.Covariance.from_shifts(0.1 * background)

    def pulled(mu, t):
        return mu * SIGNAL + background * cnp.lognormal(t, 1.1)

    def of(predict, statistic="cnp", covariance=None, **parameters):
        model = cnp.Model(predict, **{"mu": positive, **parameters})
        return cnp.Analysis(model, SEEN, statistic, covariance=covariance)

    return {
        "covariance": lambda: of(lambda mu: mu * SIGNAL + background, "cnp", shifts),
        "shifts": lambda: of(lambda mu: mu * SIGNAL + background, "poisson", shifts),
        "linearised": lambda: of(pulled, t=pull).linearised("t"),
        "wide pull": lambda: of(pulled, mu=P(2.0, sigma=5, bounds=(0, None)), t=pull),
        "logarithm": lambda: of(
            lambda mu, t: pulled(1e3 * 10**mu, t), mu=P(-1.0, bounds=(-8, 0)), t=pull
        ),
        "factor from zero": lambda: of(
            lambda mu, k: mu * SIGNAL + k * background, k=P(0.0, bounds=(0, None))
        ),
        "tiny unit": lambda: of(
            lambda mu: 1e85 * mu * SIGNAL + background,
            covariance=shifts,
            mu=P(2e-85, bounds=(0, None)),
        ),
    }


@pytest.mark.filterwarnings("ignore:The estimate of")
@pytest.mark.parametrize("form", siblings(SEEN))
def test_a_negative_background_in_any_form(form):
    with pytest.warns(cnp.CnpWarning, match=r"empty counts\[bin=2\].*forces mu up"):
        result = cnp.fit(siblings(along("bin", [20, 8, -0.3]))[form]())
    assert result.message.count("forces") == 1
    remedied = cnp.fit(siblings(SEEN)[form]())
    assert "forces" not in remedied.message
    assert remedied.chi2 < 0.2 < result.chi2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_morph_that_is_negative_only_at_the_fitted_pull(sign):
    nominal, shift = along("bin", [200, 80, 0.1]), along("bin", [10, 4, -0.4 * sign])
    model = cnp.Model(
        lambda mu, t: (
            mu * SIGNAL + cnp.morph(t, nominal, nominal + shift, nominal - shift)
        ),
        mu=P(2.0, bounds=(0, None)),
        t=P(0.0, sigma=1),
    )
    data = along("bin", [200 + 30 * sign, 80 + 10 * sign, 0])
    with pytest.warns(cnp.CnpWarning, match="forces mu up"):
        cnp.fit(cnp.Analysis(model, data, "poisson"))


def test_only_the_separate_fits_that_are_forced_are_told():
    data = xr.DataArray([[20, 40, 0], [20, 8, 0.0]], dims=("run", "bin"))
    analysis = with_background(-0.3).replace(data=data, dim="bin")
    with pytest.warns(cnp.CnpWarning, match=r"1 of 2 .*\[run=1\].*forces mu up"):
        cnp.fit(analysis)


def reaching_zero():
    """Models and data whose prediction just reaches zero in the last bin."""
    background, other = along("bin", [20, 8, 0.3]), along("bin", [8, 0.1, 0.2])
    x, falling = along("bin", np.arange(10)), [30, 24, 19, 12, 8, 3, 1, 0, 0, 0]

    def line(pivot):
        return cnp.Model(lambda a, b: a + b * (x - pivot), a=P(30.0), b=P(-1.0))

    for pivot in (0, 4.5, 8):
        yield line(pivot), falling
    yield cnp.Model(lambda a, b: a + b * (6 - x), a=P(30.0), b=P(1.0)), falling
    for mu in (P(0.0), P(-0.1, bounds=(-2, 0))):
        yield cnp.Model(lambda mu: mu * SIGNAL + background, mu=mu), [15, 2, 0]
    for mu, k in ((P(0.0), P(1.0)), (P(0.0, sigma=5), P(1.0, sigma=0.3))):
        model = cnp.Model(
            lambda mu, k: mu * SIGNAL + k * other + background, mu=mu, k=k
        )
        yield model, [25, 1, 0]


@pytest.mark.filterwarnings("ignore:The estimate of")
@pytest.mark.parametrize("covariance", [False, True])
@pytest.mark.parametrize(("model", "counts"), list(reaching_zero()))
def test_reaching_zero_is_no_negative_background(model, counts, covariance):
    data = along("bin", counts)
    shifts = cnp.Covariance.from_shifts(0.05 * data + 0.01) if covariance else None
    result = cnp.fit(cnp.Analysis(model, data, covariance=shifts))
    assert "forces" not in result.message
    assert result.prediction.counts[-1].item() == pytest.approx(0, abs=0.02)


@pytest.mark.filterwarnings("ignore:The estimate of")
@pytest.mark.parametrize("form", ["covariance", "shifts", "wide pull"])
def test_a_signal_that_the_data_ask_for_is_not_forced(form):
    analysis = siblings(along("bin", [20, 8, -0.3]))[form]()
    result = cnp.fit(analysis.replace(data=along("bin", [22, 16, 0])))
    assert 2 < result.values.mu < 2.5
    assert "forces" not in result.message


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
def test_a_direction_that_is_singular_up_to_rounding(size):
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
            cnp.CnpWarning, match="singular up to rounding.*inflates"
        ) as told:
            result = cnp.fit(of_shape(data, matrix, shape))
        assert "singular up to rounding" in result.message
        named = int(str(told[0].message).split("energy=")[1].split("]")[0])
        data[named] = np.nan
        assert cnp.fit(of_shape(data, matrix, shape)).chi2 < 1.3 * right + 2
    assert dominated


def nearly_singular(in_sum, size=40):
    """A matrix, and residuals with a chi-square of 39 and `in_sum` more in their sum."""
    matrix = np.eye(size) - (1 - 1e-4) / size
    residual = np.sqrt(39 / size) * (-1.0) ** np.arange(size)
    return matrix, along("energy", residual + np.sqrt(1e-4 * in_sum / size))


@pytest.mark.parametrize("unit", [1, 1e-85, 1e9])
@pytest.mark.parametrize("share", [None, 0, 0.5, 1])
def test_a_singular_direction_with_under_half_of_chi2_however_split(share, unit):
    def chi2(in_sum, left_out=False):
        matrix, data = nearly_singular(in_sum)
        data[0] = np.nan if left_out else data[0]
        given = (share or 0) * np.diag(matrix)
        return cnp.chi2(
            unit * data,
            xr.zeros_like(data),
            "none" if share is None else "given_variance",
            variance=along("energy", unit**2 * given),
            covariance=cnp.Covariance(paired(unit**2 * (matrix - np.diag(given)))),
        ).item()

    with pytest.warns(cnp.CnpWarning, match="inflates chi2, with 25 of 64"):
        chi2(25)
    assert chi2(25, left_out=True) == pytest.approx(39, rel=0.03)
    assert chi2(4) == pytest.approx(43)


def test_small_given_variances_are_no_rounding():
    matrix, data = nearly_singular(100)
    shape_only = cnp.Covariance(paired(matrix - 1e-4 / 40))
    variance = xr.full_like(data, 1e-4)
    chi2 = cnp.chi2(
        data, 0 * data, "given_variance", variance=variance, covariance=shape_only
    )
    assert chi2.item() == pytest.approx(139, rel=1e-3)


def test_the_chi_square_by_itself_tells_too():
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


def test_a_pull_that_empties_its_own_bin_is_no_negative_background():
    signal, background = (
        along("bin", [9, 9, 9, 9, 0.05]),
        along("bin", [9] * 4 + [0.05]),
    )
    model = cnp.Model(
        lambda mu, t: mu * signal + background + 0.5 * t,
        mu=cnp.Parameter(1.0),
        t=cnp.Parameter(0.0, over=signal, sigma=1),
    )
    result = cnp.fit(cnp.Analysis(model, along("bin", [18] * 4 + [0]), "poisson"))
    assert result.values.t[-1] == pytest.approx(-0.2, abs=0.005)


def test_nor_is_the_shift_of_a_covariance():
    signal, background = along("bin", [9, 9, 9, 9, 0.5]), along("bin", [9] * 4 + [0.3])
    model = cnp.Model(lambda mu: mu * signal + background, mu=cnp.Parameter(1.0))
    errors = cnp.Covariance.from_sigmas(1 + 0 * signal)
    data = along("bin", [18] * 4 + [0])
    result = cnp.fit(cnp.Analysis(model, data, "poisson", covariance=errors))
    assert result.values.mu < 1
