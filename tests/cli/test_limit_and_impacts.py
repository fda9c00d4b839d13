"""`limit` and `impacts`, against closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm, poisson

import cnptools as cnp

HEAD = "import numpy as np, xarray as xr, cnptools as cnp\n"
# One measurement of 1 ± 2.
GAUSSIAN = """
data = xr.DataArray([1.0], {"site": ["[b]$"]})
model = cnp.Model(
    lambda mu, gain: mu * gain,
    mu=cnp.Parameter(0 * data),
    gain=cnp.Parameter(1.0, fixed=True),
)
analysis = cnp.Analysis(model, data, "given_variance", variance=4 * data)
"""
MU = "mu[site=[b]$]"
# The prediction ends at mu = 9, and cannot follow a toy above 3.
CAPPED = GAUSSIAN.replace("mu * gain", "3 - (9 - mu) ** 0.5")
# Two counts over a known background of three.
COUNT = """
model = cnp.Model(lambda mu: mu + 3, mu=cnp.Parameter(1.0, bounds=(0, None)))
analysis = cnp.Analysis(model, xr.DataArray([2.0], dims="bin"))
"""
# One measurement of 1 ± 12, which two sources shift by 3 and by 4.
SHIFTED = """
data = xr.DataArray([1.0], dims="bin")
size = xr.DataArray([3.0, -4.0], {"source": ["[b]$", "jes"]})
model = cnp.Model(
    lambda mu, shift: mu + (size * shift).sum("source"),
    mu=cnp.Parameter(0.0),
    shift=cnp.Parameter(0 * size, sigma=1),
)
analysis = cnp.Analysis(model, data, "given_variance", variance=144 * data)
"""

pytestmark = pytest.mark.filterwarnings("default::cnptools.FitWarning")


@pytest.fixture
def printed(command):
    def run(source, arguments, status=0):
        Path("a.py").write_text(HEAD + source)
        verb, *options = arguments.split()
        found, out, err = command(verb, "a.py", *options)
        assert found == status, err
        return json.loads(out) if "--json" in options else out

    return run


def gaussian_limit(excess, cl=0.95):
    """In standard deviations, for data that lie some of them above the null."""
    return excess + norm.isf((1 - cl) * norm.cdf(excess))


def test_the_limits_of_a_gaussian_measurement(printed):
    found = printed(GAUSSIAN, f"limit {MU} --cl 0.9 --null {MU}=-1 -o l.root --json")
    assert (found["name"], found["cl"], found["warnings"]) == (MU, 0.9, [])
    wanted = -1 + 2 * gaussian_limit(np.array([1, -2, -1, 0, 1, 2]), 0.9)
    assert [found["observed"], *found["expected"]] == pytest.approx(wanted, abs=2e-3)
    assert cnp.read_result("l.root").upper(0.9).observed == found["observed"]


def test_a_further_axis_gets_a_limit_at_each_value(printed, monkeypatch):
    arguments = f"limit gain=0:6:61 {MU}=1,2 --null gain=0 --ordering profile"
    found = printed(GAUSSIAN, f"{arguments} --json")
    assert list(found["grid"]) == ["gain", MU]
    assert np.shape(found["cls"]) == (61, 2)
    wanted = np.outer([2, 1], gaussian_limit(np.array([0.5, -2, -1, 0, 1, 2])))
    # The weakest limit lies beyond the grid.
    assert found["expected"][0][-1] is None
    assert any("extend the grid" in each for each in found["warnings"])
    wanted[0, -1] = np.nan
    limits = np.column_stack([found["observed"], found["expected"]]).astype(float)
    np.testing.assert_allclose(limits, wanted, atol=2e-3)

    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    header, _, rows = printed(GAUSSIAN, arguments).rpartition("─")
    assert (MU in header, "on gain at 95% CL" in header) == (True, True)
    table = np.genfromtxt(rows.splitlines())
    np.testing.assert_allclose(table, np.column_stack([[1, 2], wanted]), atol=2e-3)


def test_a_null_of_several_parameters_gives_a_map(printed):
    found = printed(GAUSSIAN, "limit mu=0,2 gain=1,2 --null mu=0 --null gain=1 --json")
    assert "observed" not in found
    signal = np.array([2, 4])
    wanted = norm.cdf(1, signal, 2) / norm.cdf(1, 0, 2)
    assert found["cls"][1] == pytest.approx(wanted)


def test_toys_give_the_exact_limit_of_a_count(printed):
    toys = "--statistic poisson -n 4e3 --seed 1 --workers 1 --checkpoint kept"
    out = printed(COUNT, f"limit mu=4,5 {toys}")
    *_, limits, errors = map(str.split, out.splitlines())
    exact = brentq(lambda mu: poisson.cdf(2, mu + 3) / poisson.cdf(2, 3) - 0.05, 0, 9)
    assert 0 < float(errors[1]) < 0.2
    assert float(limits[0]) == pytest.approx(exact, abs=3 * float(errors[1]))
    assert Path("kept").exists()


def test_the_impacts_of_linear_shifts(printed):
    found = printed(SHIFTED, "impacts mu -o impacts.root --json")
    assert found["labels"] == {
        "nuisance": ["shift[source=[b]$]", "shift[source=jes]"],
        "group": ["shift", "statistical", "total"],
    }
    assert found["impacts"]["up"] == pytest.approx([-3, 4])
    assert found["impacts"]["prefit_down"] == pytest.approx([3, -4])
    assert found["pulls"]["constraint"] == pytest.approx([1, 1])
    assert found["breakdown"]["error"] == pytest.approx([5, 12, 13])
    assert cnp.read_result("impacts.root").name == "mu"


@pytest.mark.parametrize(
    ("source", "arguments", "warning"),
    [
        (
            CAPPED,
            "limit mu=0,4,10",
            "1 of 3 points failed",
        ),
        (
            CAPPED,
            "limit mu=0,8 -n 4 --seed 1 --workers 1",
            "toys have a fit that failed",
        ),
        (
            SHIFTED.replace("size * shift", "size * (0.5 - shift) ** 0.5"),
            "impacts mu",
            "fits for impacts failed",
        ),
    ],
    ids=["points", "toys", "impacts"],
)
def test_failed_fits_exit_with_1_and_are_written(printed, source, arguments, warning):
    found = printed(source, f"{arguments} -o out.root --json", status=1)
    assert any(warning in each for each in found["warnings"])
    assert ("cls_error" in found) == (" -n " in arguments)
    assert Path("out.root").exists()
