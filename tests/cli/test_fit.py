"""`cnptools fit`, run as users run it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from processes import python

import cnptools as cnp

ANALYSIS = """
import os
import cnptools as cnp

print("loading")
os.system("echo from a child")
model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(1.0))
analysis = cnp.Analysis(model, [0, 1, 2, 5], "poisson")
if __name__ == "__main__":
    raise SystemExit("not to be run")
"""
QUIET_ANALYSIS = """
import cnptools as cnp
analysis = cnp.Analysis(cnp.Model(lambda mu: mu, mu=cnp.Parameter(1.0)), [3, 5])
"""


@pytest.fixture
def run_fit(tmp_path):
    def run(*options, source=ANALYSIS, **environment):
        (tmp_path / "analysis.py").write_text(source)
        return python(
            "-m",
            "cnptools",
            "fit",
            "analysis.py",
            *options,
            folder=tmp_path,
            **environment,
        )

    return run


@pytest.fixture
def refusal(command):
    def run(*options, source=ANALYSIS):
        Path("analysis.py").write_text(source)
        status, out, err = command("fit", "analysis.py", *options)
        assert (status, out) == (2, "")
        return err

    return run


def test_help_loads_neither_numba_nor_xarray():
    run = python("-X", "importtime", "-m", "cnptools", "--help")
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "fit" in run.stdout
    assert "cnptools.cli.main" in imported
    assert not imported & {"numba", "xarray", "numpy", "matplotlib"}


def test_json_is_all_of_standard_output(run_fit):
    run = run_fit("--json", "--statistic", "pearson")
    printed = json.loads(run.stdout)
    assert printed["values"]["mu"] == pytest.approx(7.5**0.5)
    assert printed["errors"]["mu"] == pytest.approx((7.5**0.5 / 4) ** 0.5)
    assert (printed["ndf"], printed["valid"], run.returncode) == (3, True, 0)
    assert "loading" in run.stderr
    assert "from a child" in run.stderr


def test_writing_and_overwriting(run_fit, refusal, tmp_path):
    (tmp_path / "fit.root").write_text("precious")
    assert "--overwrite" in refusal("-o", "fit.root")
    assert (tmp_path / "fit.root").read_text() == "precious"

    run = run_fit("-o", "fit.root", "--overwrite", PYTHONIOENCODING="ascii")
    assert run.returncode == 0
    assert "Valid fit" in run.stdout
    assert "Statistic: poisson" in run.stdout
    assert cnp.read_result(tmp_path / "fit.root").values.mu == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-o", "absent/fit.root"], "absent"),
        (["--statistic", "baker"], "poisson, cnp"),
        (["-o", "analysis.py", "--overwrite"], "wrong name"),
    ],
)
def test_bad_options_are_found_before_the_file_is_run(refusal, options, message):
    assert message in refusal(*options)


def test_a_total_covariance_keeps_its_statistic(run_fit, refusal):
    source = QUIET_ANALYSIS + (
        "analysis = analysis.replace(statistic='none', "
        "covariance=cnp.Covariance.from_sigmas(2.0))"
    )
    assert json.loads(run_fit("--json", source=source).stdout)["chi2"] == pytest.approx(
        0.5
    )
    assert "variance twice" in refusal("--statistic", "cnp", source=source)


def test_a_failed_fit_exits_with_1_and_has_strict_json(run_fit):
    run = run_fit(
        "--json", source=ANALYSIS.replace("lambda mu: mu", "lambda mu: 0 * mu")
    )
    printed = json.loads(run.stdout, parse_constant=pytest.fail)
    assert (printed["valid"], printed["chi2"], printed["errors"]) == (
        False,
        None,
        {"mu": None},
    )
    assert run.returncode == 1
    assert "cnptools: warning: The fit is not valid" in run.stderr


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1\ny = x / 0\n", "analysis.py, line 2: y = x / 0"),
        ("x = (\n", "SyntaxError"),
        ("model = 1\n", "must define `analysis"),
    ],
)
def test_a_mistake_in_the_file_has_no_traceback(refusal, source, message):
    assert message in refusal(source=source)


def test_a_mistake_in_a_module_beside_the_file_shows_both_lines(run_fit, tmp_path):
    (tmp_path / "physics.py").write_text("def flux():\n    return {}['U235']\n")
    run = run_fit(source="import physics\nphysics.flux()\n")
    assert run.returncode == 2
    assert "analysis.py, line 2: physics.flux()" in run.stderr
    assert "physics.py, line 2: return {}['U235']" in run.stderr


def test_a_closed_pipe_loses_nothing(tmp_path):
    (tmp_path / "analysis.py").write_text(QUIET_ANALYSIS)
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "cnptools", "fit", "analysis.py", "-o", "fit.root"]
    run = subprocess.run(
        command, cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE, check=False
    )
    os.close(writer)
    assert (run.returncode, b"Broken" in run.stderr) == (0, False)
    assert cnp.read_result(tmp_path / "fit.root").valid
