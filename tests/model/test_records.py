"""The record of a prediction must equal the prediction everywhere."""

import copy
import warnings

import cloudpickle
import numpy as np
import pytest
import xarray as xr
from engine.operations import OPERATIONS, TABLE
from hypothesis import given, settings
from hypothesis import strategies as st
from loky import ProcessPoolExecutor
from support import along

import cnptools as cnp

E = along("e", np.linspace(1, 10, 19), np.linspace(1, 10, 19))
TAIL = {"e": slice(6, None)}


def spectrum(n, cut):
    return n * 1000 * np.exp(-E / cut)


def boost(cut):
    """It is 1 near the start, where a lost update would not show."""
    return 1 + np.maximum(cut - 4, 0)


def through_a_view(n, cut):
    y = spectrum(n, cut)
    tail = y.sel(TAIL)
    tail *= boost(cut)
    return y


def under_a_view(n, cut):
    y = spectrum(n, cut)
    view = y.rename(e="other").expand_dims("new").T
    y.loc[TAIL] *= boost(cut)
    return view.squeeze().rename(other="e")


def through_a_dataset(n, cut):
    both = xr.Dataset({"y": spectrum(n, cut)})
    tail = both.sel(TAIL)
    tail *= boost(cut)
    return both.y


def beside_copies(n, cut):
    y = spectrum(n, cut)
    for each in (
        y.copy(),
        y[[1, 2]],
        y.astype(float),
        copy.copy(y.data),
        y.data.flatten(),
    ):
        each *= boost(cut).data
    return y


def partly_constant(n, cut):
    return xr.concat([0 * E[:10] + 7, spectrum(n, cut)[10:]], "e")


def into_a_constant_part(n, cut):
    y = partly_constant(n, cut)
    y[:10] *= boost(cut)
    return y


def through_a_reshape(n, cut):
    y = spectrum(n, cut)
    flat = y.expand_dims(k=[0]).stack(bin=["k", "e"])
    flat *= boost(cut)
    return y


def through_a_plain_view(n, cut):
    factor = xr.ones_like(E)
    tail = factor.sel(TAIL)
    tail *= boost(cut)
    return factor * spectrum(n, cut)


def under_a_plain_view(n, cut):
    factor = xr.ones_like(E)
    view = factor[:]
    factor *= boost(cut)
    return view * spectrum(n, cut)


def through_a_constant_part(n, cut):
    y = partly_constant(n, cut)
    head = y[:10]
    head *= boost(cut)
    return y


def under_a_constant_part(n, cut):
    y = partly_constant(n, cut)
    head = y[:10]
    y *= boost(cut)
    return head.mean() * spectrum(n, cut)


def through_an_empty_sum(n, cut):
    y = spectrum(n, cut)
    same = np.einsum("i->i", y.data)
    same *= boost(cut).data
    return y


def with_truth_values(n, cut):
    """NumPy adds these by "or"."""
    mask = (cut > 4) & (E > 0)
    both = xr.concat([mask, mask], "k")
    return spectrum(n, cut) * (1 + mask @ mask + (both[0] + both.max("k")))


def beside_a_scalar(n, cut):
    base = tail = 1 * n.data
    tail *= boost(cut).data
    return spectrum(xr.where(E >= 6, tail, base), cut)


def by_a_caught_escape(n, cut):
    try:
        factor = boost(float(cut))
    except Exception:
        factor = 1
    return spectrum(n, cut) * xr.where(E >= 6, factor, 1)


def by_the_type(n, cut):
    """Nothing but a comparison of values could find this one."""
    factor = boost(cut) if isinstance(cut.data, np.ndarray) else 1
    return spectrum(n, cut) * xr.where(E >= 6, factor, 1)


def analysis_of(predict, **options):
    model = cnp.Model(predict, n=cnp.Parameter(1.0), cut=cnp.Parameter(3.0))
    return cnp.Analysis(model, model.predict(cut=5).counts, "poisson", **options)


def assert_finds_the_truth(result):
    assert result.valid
    assert result.values.cut == pytest.approx(5, rel=1e-6)
    assert result.chi2 == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    "predict",
    [
        through_a_view,
        under_a_view,
        through_a_dataset,
        beside_copies,
        into_a_constant_part,
        through_an_empty_sum,
    ],
)
def test_updates_in_place_are_traced(predict):
    analysis = analysis_of(predict)
    assert analysis.chi2(cut=5) == pytest.approx(0, abs=1e-9)
    assert_finds_the_truth(cnp.fit(analysis))


@pytest.mark.parametrize(
    "predict",
    [
        *(through_a_reshape, through_a_plain_view, under_a_plain_view),
        *(through_a_constant_part, under_a_constant_part, by_a_caught_escape),
        beside_a_scalar,
    ],
)
def test_what_cannot_be_followed_is_not_traced(predict):
    with pytest.warns(cnp.TracingWarning):
        analysis = analysis_of(predict)
    assert analysis.chi2(cut=5) == pytest.approx(0, abs=1e-9)
    assert_finds_the_truth(cnp.fit(analysis))


def test_truth_values_stay_truth_values():
    assert analysis_of(with_truth_values).chi2(cut=5) == pytest.approx(0, abs=1e-9)


def test_tracing_leaves_the_users_arrays_as_they_were():
    factor = np.ones(E.size)

    def predict(n, cut):
        return spectrum(n, cut) * np.multiply(factor, boost(cut).data, out=factor)

    cnp.Analysis(cnp.Model(predict, n=cnp.Parameter(1), cut=cnp.Parameter(3)), E)
    assert (factor == 1).all()


def test_a_fit_checks_the_record_where_it_ends():
    analysis = analysis_of(by_the_type)
    with pytest.warns(cnp.TracingWarning, match="at cut = .*other values"):
        result = cnp.fit(analysis)
    assert_finds_the_truth(result)
    assert "finite differences" in result.describe()


@pytest.mark.parametrize(
    "question",
    [
        lambda a: cnp.interval(a, "cut").upper,
        lambda a: cnp.scan(a, {"cut": [3, 5, 5.1]}).delta_chi2.values,
        lambda a: cnp.hypothesis_test(a, {"cut": 4.9}).delta_chi2,
        lambda a: cnp.goodness_of_fit(a).p_value,
        lambda a: cnp.asimov(a, truth={"cut": 6}).values,
        lambda a: cnp.fit_toys(a, 2, seed=1, truth={"cut": 6}, workers=1).cut.values,
    ],
    ids=["interval", "scan", "test", "goodness", "asimov", "toys"],
)
@pytest.mark.slow
def test_so_does_every_other_question(question):
    with pytest.warns(cnp.TracingWarning, match="other values"):
        found = question(analysis_of(by_the_type))
    np.testing.assert_allclose(
        found, question(analysis_of(through_a_view)), rtol=1e-4, atol=1e-6
    )


def test_so_do_toys_without_a_truth_and_the_chi_square():
    analysis = analysis_of(by_the_type)
    with pytest.warns(cnp.TracingWarning, match="other values"):
        toys = cnp.fit_stack(analysis, analysis.data.expand_dims(toy=2), workers=1)
    np.testing.assert_allclose(toys.cut, 5, rtol=1e-6)
    with pytest.warns(cnp.TracingWarning, match="other values"):
        assert analysis.chi2(cut=5) == pytest.approx(0, abs=1e-9)


@pytest.mark.filterwarnings("ignore::cnptools.CnpWarning")
@pytest.mark.parametrize("where", ["penalty", "covariance"])
def test_a_label_may_be_looked_up_outside_the_prediction(where):
    table = along("mass", [4.0, 9.0], [400.0, 600.0])
    functions = {
        "penalty": lambda mass: table.sel(mass=float(mass)),
        "covariance": lambda mass: cnp.Covariance.from_sigmas(
            0 * E + table.sel(mass=float(mass), drop=True)
        ),
    }
    model = cnp.Model(
        lambda n, mass: n + E, n=cnp.Parameter(1), mass=cnp.Parameter(400, fixed=True)
    )
    analysis = cnp.Analysis(model, 2 * E, **{where: functions[where]})
    scan = cnp.scan(analysis, {"mass": [400, 600]}, workers=1)
    fits = [cnp.fit(analysis, fix={"mass": mass}).chi2 for mass in (400, 600)]
    assert fits[0] != pytest.approx(fits[1])
    np.testing.assert_allclose(scan.chi2, fits, rtol=1e-6)


def test_rounding_in_a_huge_angle_is_no_mismatch():
    model = cnp.Model(lambda k: 50 + np.sin(1.27 * k * 0.7 / E), k=cnp.Parameter(1.0))
    assert cnp.Analysis(model, 50 + 0 * E).chi2(k=1.7e13) < E.size / 49


def test_a_penalty_is_checked_too():
    def penalty(cut):
        return (
            1e4 * (boost(cut) - 1) ** 2 if isinstance(cut.data, np.ndarray) else 0 * cut
        )

    with pytest.warns(cnp.TracingWarning, match="The penalty cannot"):
        result = cnp.fit(analysis_of(spectrum, penalty=penalty))
    right = analysis_of(spectrum, penalty=lambda cut: 1e4 * (boost(cut) - 1) ** 2)
    assert result.values.cut == pytest.approx(cnp.fit(right).values.cut.item())


def test_an_analysis_outlives_changes_to_what_its_prediction_uses():
    factors = [1.0]
    analysis = analysis_of(lambda n, cut: factors[0] * spectrum(n, cut))
    factors[0] = 2.0
    assert cnp.fit(analysis).values.n == pytest.approx(1)
    factors.clear()
    assert cnp.fit(analysis).values.n == pytest.approx(1)


VIEWS = [
    lambda a: a,
    lambda a: a.isel(energy=slice(1, 3)),
    lambda a: a.isel(detector=1).isel(energy=slice(None, None, -2)),
    lambda a: a.T[::-1],
    lambda a: a.isel(detector=[0, 2]),
    lambda a: a.expand_dims("new").squeeze("new"),
    lambda a: a.stack(bin=["detector", "energy"]),
    lambda a: a.copy(deep=False),
    lambda a: a.copy(),
    lambda a: a.astype(float, copy=False),
    lambda a: a.to_dataset(name="a").a[0, 0],
]
INDEX = st.integers(0, 9)
STEPS = st.lists(
    st.tuples(st.sampled_from(list(OPERATIONS)), INDEX, INDEX)
    | st.tuples(st.sampled_from(["*=", "+=", "="]), INDEX, st.sampled_from(VIEWS)),
    min_size=2,
    max_size=7,
)


@settings(max_examples=80)
@given(STEPS, st.integers(0, 99))
def test_random_operations_are_recorded_rightly_far_from_the_start(steps, seed):
    def predict(s, per_bin):
        # Each update does nothing near the start.
        far = np.maximum(abs(s) - 1, 0)
        pool = [s * TABLE, per_bin, TABLE.copy(), per_bin.where(TABLE > 1, 0.5)]
        for name, first, second in steps:
            target = pool[-1 - first % len(pool)]
            if name in OPERATIONS:
                pool.append(OPERATIONS[name](target, pool[second % len(pool)]))
                continue
            if set(target.dims) != set(TABLE.dims):
                continue
            view = second(target)
            if name == "*=":
                view *= 1 + far
            elif name == "+=":
                view += far
            else:
                view[...] = view - far
        return 9 + sum(np.sin((k + 1) * each) for k, each in enumerate(pool[-7:]))

    model = cnp.Model(predict, s=cnp.Parameter(0.3), per_bin=cnp.Parameter(TABLE - 1))
    random = np.random.default_rng(seed)
    there = {
        "s": random.choice([-1, 1]) * random.uniform(2, 6),
        "per_bin": TABLE.copy(data=random.uniform(-6, 6, TABLE.shape)),
    }
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore", cnp.TracingWarning)
        plain = model.predict(**there).counts
        analysis = cnp.Analysis(
            model, plain, "given_variance", variance=xr.ones_like(plain)
        )
        assert analysis.chi2(**there) < 1e-14


MASSES = along("mass", [1.0, 2.0, 4.0], [400.0, 600.0, 800.0])
SIGNAL = MASSES * along("bin", [10.0, 20.0])


def at_mass(mass, mu=1.0):
    model = cnp.Model(
        lambda mu, mass: mu * SIGNAL.sel(mass=float(mass), drop=True) + 100,
        mu=cnp.Parameter(mu, bounds=(0, None)),
        mass=cnp.Parameter(mass, fixed=True),
    )
    return cnp.Analysis(model, along("bin", [130, 160]), "poisson")


def test_a_fixed_parameter_is_a_constant_wherever_it_is_held():
    result = cnp.fit(at_mass(400), fix={"mass": 600})
    assert (result.values.mu, result.values.mass) == (pytest.approx(1.5), 600)
    assert result.errors.mu == pytest.approx(cnp.fit(at_mass(600)).errors.mu.item())
    assert "exact, from the traced prediction" in result.describe()
    assert at_mass(400).chi2(mu=0.75, mass=800) == pytest.approx(0)
    assert cnp.asimov(at_mass(400), truth={"mass": 800}).values.tolist() == [140, 180]
    toys = [
        cnp.fit_toys(at_mass(m), 9, seed=1, truth={"mass": 600}, fix={"mass": 600}).mu
        for m in (400, 600)
    ]
    np.testing.assert_allclose(*toys, atol=1e-4)


def test_a_held_pull_keeps_its_centre():
    model = cnp.Model(
        lambda mass: SIGNAL.sel(mass=float(mass), drop=True),
        mass=cnp.Parameter(400, sigma=100, fixed=True),
    )
    assert cnp.fit(
        cnp.Analysis(model, SIGNAL[1]), fix={"mass": 600}
    ).chi2 == pytest.approx(4)


@pytest.mark.filterwarnings("ignore::cnptools.TracingWarning")
@pytest.mark.slow
def test_a_parameter_that_is_a_label_can_be_scanned_and_tested():
    analysis, masses = at_mass(400), MASSES.mass.values
    found = cnp.scan(analysis, {"mass": masses})
    np.testing.assert_allclose(found.mu, 3 / MASSES, rtol=1e-6)
    test = cnp.hypothesis_test(analysis, {"mu": 0, "mass": 600}, {"mass": 600})
    assert test.delta_chi2 == pytest.approx(at_mass(600).chi2(mu=0))
    grid = {"mu": np.linspace(0, 5, 51), "mass": masses[:2]}
    limits = cnp.cls_limits(analysis, grid, null={"mu": 0}, ordering="profile").upper()
    alone = cnp.cls_limits(at_mass(600), {"mu": grid["mu"]}).upper()
    assert limits.observed.sel(mass=600) == pytest.approx(
        alone.observed.item(), rel=1e-5
    )
    with pytest.raises(cnp.CnpError, match=r"interval must fit mass.*cnp\.interp"):
        cnp.interval(analysis, "mass")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cnptools.TracingWarning")
def test_the_fallback_reaches_workers(request):
    # A worker cannot import this module.
    cloudpickle.register_pickle_by_value(request.module)
    request.addfinalizer(lambda: cloudpickle.unregister_pickle_by_value(request.module))
    options = {"seed": 1, "truth": {"cut": 6}}
    with ProcessPoolExecutor(1) as pool:
        toys = cnp.fit_toys(analysis_of(by_the_type), 2, executor=pool, **options)
    right = cnp.fit_toys(analysis_of(through_a_view), 2, workers=1, **options)
    np.testing.assert_allclose(toys.cut, right.cut, rtol=1e-4)
