"""The code in the README and the manual runs, and the README shows what it prints."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import xarray as xr
from matplotlib import pyplot

import cnptools as cnp
from cnptools.cli.main import main

PROJECT = Path(__file__).parents[1]
# The tutorials have tests of their own.
PAGES = sorted(
    f"docs/{each.name}"
    for each in PROJECT.glob("docs/*.md")
    if each.stem != "tutorials"
)


def blocks(page, language):
    text = (PROJECT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(PROJECT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("in_a_clone")
def test_the_readme_shows_what_its_example_prints(capsys):
    exec(*blocks("README.md", "python"), {})
    assert [capsys.readouterr().out] == blocks("README.md", "text")
    assert cnp.read_result("on_off.root").valid


def test_the_manual_shows_what_a_biased_fit_says(capsys):
    with pytest.warns(cnp.CnpWarning) as told:
        exec(*blocks("docs/choosing.md", "py"), {})
    shown = f"CnpWarning: {told[0].message}\n{capsys.readouterr().out}"
    assert [shown] == blocks("docs/choosing.md", "text")


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(each)[1:] for each in lines if each.startswith("cnptools ")]


@pytest.mark.usefixtures("in_a_clone")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") or commands(page)]
)
@pytest.mark.slow
def test_the_manual_runs_without_a_warning(page, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "argv", sys.argv.copy())
    if page == "docs/files.md":
        shutil.copy("data/spectra.root", "spectra_2024.root")
    for arguments in commands(page):
        assert main(arguments) == 0
    try:
        exec("\n".join(blocks(page, "python")), {})
    finally:
        pyplot.close("all")


def test_the_sample_is_what_its_script_makes(tmp_path):
    runpy.run_path(str(PROJECT / "data/make_spectra.py"))["main"](tmp_path / "new.root")
    shipped, made = (
        cnp.read_root(path, {"counts": "{kind}/{detector}"})
        for path in (PROJECT / "data/spectra.root", tmp_path / "new.root")
    )
    xr.testing.assert_identical(shipped, made)
