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
def test_n5_another_model_is_refused_and_the_same_one_resumes(run, family, tmp_path):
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
