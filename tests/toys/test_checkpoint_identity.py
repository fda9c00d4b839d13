"""A checkpoint is refused if the model differs anywhere that the run uses it."""

import numpy as np
import pytest
import xarray as xr
from support import along

import cnptools as cnp

X = along("energy", np.linspace(-3, 3, 13))
LARGE = 3e6


def peak(width):
    """The width has no effect at the start, and next to none one error from there."""
    model = cnp.Model(
        lambda n: 1e7 + n * np.exp(-0.5 * (X / width) ** 2), n=cnp.Parameter(0.0)
    )
    return cnp.Analysis(model, 0 * X + 1e7, "poisson")


def bent(bend):
    """The models are the same below n = 1000."""
    model = cnp.Model(
        lambda n: 1e7 + (n + bend * np.maximum(n - 1000, 0)) * np.exp(-0.5 * X**2),
        n=cnp.Parameter(0.0),
    )
    return cnp.Analysis(model, 0 * X + 1e7, "poisson")


COMMON = {"seed": 1, "workers": 1}
RUNS = {
    "truth": lambda a, **o: cnp.fit_toys(a, 8, truth={"n": LARGE}, **o),
    "start": lambda a, **o: cnp.fit_toys(a, 8, start={"n": LARGE}, **o),
    "starts": lambda a, **o: cnp.fit_toys(a, 8, starts={"n": [0, LARGE]}, **o),
    "fix": lambda a, **o: cnp.fit_toys(a, 8, fix={"n": LARGE}, **o),
    "belt": lambda a, **o: cnp.feldman_cousins(a, {"n": [0, LARGE]}, 8, **o).toys,
    "limit": lambda a, **o: cnp.cls_limits(a, {"n": [0, LARGE]}, n=8, **o).points,
    "test": lambda a, **o: cnp.hypothesis_test(a, {"n": LARGE}, n=8, **o).toys,
    "goodness": lambda a, **o: cnp.goodness_of_fit(a, fix={"n": LARGE}, n=8, **o).toys,
}


@pytest.mark.filterwarnings("ignore::cnptools.FitWarning")
@pytest.mark.parametrize("family", [peak, bent])
@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_another_model_is_refused_and_the_same_one_resumes(run, family, tmp_path):
    options = {**COMMON, "checkpoint": tmp_path / "toys"}
    first = run(family(1.0), **options)
    content = options["checkpoint"].read_bytes()
    with pytest.raises(cnp.CnpError, match=r"from another run.*prediction"):
        run(family(1.2), **options)
    xr.testing.assert_identical(run(family(1.0), **options), first)
    assert options["checkpoint"].read_bytes() == content


def test_the_model_that_toys_are_drawn_from_counts_too(tmp_path):
    options = {**COMMON, "checkpoint": tmp_path / "toys", "truth": {"n": LARGE}}
    cnp.fit_toys(peak(1.0), 8, drawn_from=bent(1.0), **options)
    with pytest.raises(cnp.CnpError, match="from another run"):
        cnp.fit_toys(peak(1.0), 8, drawn_from=bent(1.2), **options)


def fitted_to_100(predict, statistic="poisson", penalty=None, **parameters):
    model = cnp.Model(predict, **{"n": cnp.Parameter(0.0)} | parameters)
    return cnp.Analysis(model, 0 * X + 100, statistic, penalty=penalty)


def correlated(changed):
    rho = -0.8 if changed else 0.8
    pulls = cnp.Parameter(along("k", [0.0, 0.0]), covariance=[[1, rho], [rho, 1]])
    return fitted_to_100(lambda n, a: 100 + n + a[0] * X + a[1] * X**2, a=pulls)


def as_asimov(changed):
    analysis = fitted_to_100(lambda n: 100 + n, penalty=lambda n: (n - 10) ** 2)
    return analysis.asimov() if changed else analysis


def one_template(changed):
    masses = np.arange(60.0)
    table = along("m", np.where(masses == 31, 1 + changed, 1.0), masses)
    return fitted_to_100(
        lambda n, m: 100 + n * cnp.interp(table, m=m) * np.exp(-(X**2)),
        m=cnp.Parameter(0.0, bounds=(0, 59)),
    )


def from_the_data(changed):
    share = 0.5 if changed else 0.1
    return fitted_to_100(lambda n, observed: 100 + n * X + share * (observed[0] - 100))


def scanned(grid, **more):
    return lambda a, **options: cnp.scan(a, grid, **more, **options).delta_chi2


def toys_of(a, **options):
    return cnp.fit_toys(a, 4, seed=1, **options)


MASSES = {"m": np.arange(60.0)}
FAR = cnp.draw_toys(bent(0.0), 4, seed=1, truth={"n": LARGE})
CHANGES = {
    "correlation": (correlated, toys_of),
    "asimov": (as_asimov, scanned({"n": [0, 5]})),
    "grid": (one_template, scanned({"n": [0, 30], **MASSES})),
    "starts": (one_template, lambda a, **o: toys_of(a, starts=MASSES, **o)),
    "observed": (from_the_data, toys_of),
    "stack": (bent, lambda a, **o: cnp.fit_stack(a, FAR, **o)),
    "drawn_from": (
        bent,
        lambda a, **o: toys_of(a, drawn_from=fitted_to_100(lambda n: n + 2e7), **o),
    ),
}


@pytest.mark.filterwarnings("ignore::cnptools.CnpWarning")
@pytest.mark.parametrize(("family", "run"), CHANGES.values(), ids=CHANGES)
def test_a_change_that_only_the_run_itself_would_meet(family, run, tmp_path):
    options = {"workers": 1, "checkpoint": tmp_path / "run"}
    first = run(family(False), **options)
    with pytest.raises(cnp.CnpError, match="from another run"):
        run(family(True), **options)
    xr.testing.assert_identical(run(family(False), **options), first)
