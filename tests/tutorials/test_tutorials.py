"""The tutorials, run as a newcomer would run them, find what was put into their data."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import unavailable
from matplotlib.image import imread

import cnptools as cnp

pytestmark = pytest.mark.slow

PROJECT = Path(__file__).parents[2]
TUTORIALS = PROJECT / "tutorials"
NOTEBOOK = TUTORIALS / "first_fit.ipynb"
SCRIPTS = sorted(path.stem for path in TUTORIALS.glob("*.py"))
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def python(folder, *arguments):
    """What Python prints in an empty folder. It must leave no temporary files."""
    temporary = folder / "temporary"
    temporary.mkdir()
    done = subprocess.run(
        [sys.executable, "-W", "error", *map(str, arguments)],
        cwd=folder,
        env=os.environ
        | {"MPLBACKEND": "agg", "PYTHONUTF8": "1", "TMPDIR": str(temporary)},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    temporary.rmdir()
    return done.stdout


def run(folder, script, *figures):
    """What a script prints. It must save these figures, and nothing else."""
    text = python(folder, TUTORIALS / f"{script}.py")
    assert {path.name for path in folder.iterdir()} == {
        f"{script}{suffix}.png" for suffix in figures
    }
    for path in folder.iterdir():
        assert (imread(path)[..., :3] < 0.9).any(axis=-1).mean() > 0.01
    return text


def numbers(text, start):
    """The numbers that follow `start`, as a row for each line that begins with it."""
    lines = re.findall(rf"^{re.escape(start)}[ :](.*)", text, re.MULTILINE)
    assert lines, f"No line begins with {start!r}:\n{text}"
    return np.array([re.findall(NUMBER, line) for line in lines], dtype=float)


def assert_recovered(text, name, truth, largest_error):
    for value, error in numbers(text, name):
        assert 0 < error < largest_error
        assert abs(value - truth) < 2 * error


@pytest.mark.parametrize("script", SCRIPTS)
def test_the_command_line_fits_a_script_and_writes_nothing(script, tmp_path):
    text = python(
        tmp_path, "-m", "cnptools", "fit", TUTORIALS / f"{script}.py", "--json"
    )
    result = json.loads(text)
    assert result["valid"]
    assert abs(result["chi2"] - result["ndf"]) < 3 * np.sqrt(2 * result["ndf"])
    assert not list(tmp_path.iterdir())


def test_daya_bay_agrees_with_the_collaboration(tmp_path):
    text = run(tmp_path, "dayabay", "", "_spectra", "_contours")
    assert_recovered(text, "sin2_2theta13", 0.0851, 0.0024)
    assert_recovered(text, "dm2_32", 2.466e-3, 0.060e-3)


def test_the_joint_and_the_constrained_fit_agree_on_the_truth(tmp_path):
    figures = "_correlation", "_spectra", "_constrained", "_contours"
    text = run(tmp_path, "near_far", *figures)
    for name, truth, largest_error in (
        ("sin2_2theta", 0.9, 0.012),
        ("dm2", 2.5e-3, 4e-5),
    ):
        assert_recovered(text, name, truth, largest_error)
        joint, constrained = numbers(text, name)
        np.testing.assert_allclose(constrained, joint, rtol=0, atol=0.02 * joint[1])
    # Of about 10%, little more is left than the two detectors' own 2%.
    [(total, error)] = numbers(text, "Far events without oscillation")
    assert error / total == pytest.approx(np.hypot(0.02, 0.02), rel=0.1)


def test_only_wilks_sees_a_sterile_neutrino_that_is_not_there(tmp_path):
    text = run(tmp_path, "sterile", "_contours", "_toys")
    assert numbers(text, "p-value by Wilks's theorem").item() < 0.05
    assert 0.1 < numbers(text, "p-value from toys").item() < 0.3
    wilks, toys = numbers(text, "Wilks's theorem"), numbers(text, "Feldman–Cousins")
    edge_of_the_grid = 0.005
    assert toys.item() == edge_of_the_grid < wilks.item()


def test_the_events_give_back_their_rates(tmp_path):
    text = run(tmp_path, "events_to_fit", "_spectra")
    assert_recovered(text, "quasi_elastic", 1.2, 0.08)
    assert_recovered(text, "resonant", 0.85, 0.06)
    # The universes vary the rate by 5%, which no fit of rates can constrain.
    [(error, _)] = numbers(text, "flux")
    assert error == pytest.approx(0.05 * 1.2, rel=0.25)


def test_the_notebook_is_stored_without_outputs():
    cells = json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]
    assert len({cell["id"] for cell in cells}) == len(cells)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


def test_the_notebook_finds_the_strength_of_its_source(tmp_path, monkeypatch):
    try:
        import ipykernel  # noqa: F401
        import nbclient
        import nbformat
    except ImportError:
        unavailable("Jupyter is not installed: pip install nbclient ipykernel")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook, before = nbformat.read(NOTEBOOK, 4), set(TUTORIALS.iterdir())
    nbformat.validate(notebook)
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=str(TUTORIALS))
    assert set(TUTORIALS.iterdir()) == before

    outputs = [(c.id, each) for c in notebook.cells for each in c.get("outputs", [])]
    assert not [each for _, each in outputs if "Warning" in each.get("text", "")]
    drawn = [name for name, each in outputs if "image/png" in each.get("data", {})]
    assert drawn == ["spectra", "pulls", "scan", "goodness", "toys"]

    [folder] = tmp_path.glob("first_fit_*")
    fit, interval, goodness = (
        cnp.read_result(folder / "first_fit.root", name)
        for name in ("fit", "interval", "goodness")
    )
    value, error = fit.values.strength.item(), fit.errors.strength.item()
    assert abs(value - 1) < 2 * error < 0.06
    ends = interval.lower, interval.upper
    assert ends == pytest.approx((value - error, value + error), abs=0.05 * error)
    assert goodness.p_value > 0.05
    assert "A first fit" in (folder / "first_fit.html").read_text(encoding="utf-8")


def test_the_manual_names_every_tutorial():
    page = (PROJECT / "docs/tutorials.md").read_text(encoding="utf-8")
    for name in (NOTEBOOK.name, "cnp_paper", *(f"{script}.py" for script in SCRIPTS)):
        assert f"tutorials/{name}" in page
