"""The other commands, and the files that `fit` writes."""

import hashlib
import json
import os
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import uproot
import xarray as xr
from clusters import dask_client
from processes import python

import cnptools as cnp

MEAN = """
import xarray as xr
import cnptools as cnp

data = xr.DataArray([1.0], {"site": ["[b]$"]})
model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(0 * data))
analysis = cnp.Analysis(model, data, "given_variance", variance=4 * data)
"""
MU = "mu[site=[b]$]"


@pytest.fixture
def mean(command):
    """One measurement of 1 ± 2."""
    Path("mean.py").write_text(MEAN)

    def run(verb, *options, status=0):
        found, out, _ = command(verb, "mean.py", *options, "--json")
        assert found == status
        return json.loads(out)

    return run


def test_the_example_runs_from_any_folder_and_finds_its_truth(command):
    status, out, _ = command("example", "my demo/new")
    assert status == 0
    listing = shlex.split(out.splitlines()[-2])[1:]
    assert '"on": "on/{detector}"' in command(*listing)[1]
    listed = json.loads(command(*listing, "--json")[1])
    assert listed["patterns"]["mc/{detector}"]["detector"][-1] == "d8"
    assert listed["objects"][0]["shape"] == [11]

    printed = json.loads(command("fit", "my demo/new/analysis.py", "--json")[1])
    assert printed["values"]["eps"] == pytest.approx(0.05, abs=printed["errors"]["eps"])

    Path("my demo/new/spectra.root").unlink()
    Path("my demo/new/analysis.py").write_text("mine")
    assert command("example", "my demo/new")[0] == 2
    assert [p.read_text() for p in Path("my demo/new").glob("*.*")] == ["mine"]


@pytest.mark.slow
def test_a_report_names_what_was_read_and_what_was_warned_of(tmp_path):
    (folder := tmp_path / "study").mkdir()
    (folder / "counts.txt").write_text("3 5 4")
    (folder / "loader.py").write_text(
        "import pathlib, numpy\n"
        "counts = numpy.loadtxt(pathlib.Path(__file__).with_name('counts.txt'))"
    )
    (folder / "a.py").write_text(
        "import os, warnings, loader, cnptools as cnp\n"
        "warnings.warn('mind the <gap>'); os.chdir('study')\n"
        "model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(1.0))\n"
        "analysis = cnp.Analysis(model, loader.counts)"
    )
    options = ["-o", "fit.root", "--report", "fit.html"]
    run = python("-m", "cnptools", "fit", "study/a.py", *options, folder=tmp_path)
    assert run.returncode == 0, run.stderr
    cnp.write_report(tmp_path / "again.html", tmp_path / "fit.root")
    for name in ("fit.html", "again.html"):
        page = (tmp_path / name).read_text("utf-8")
        assert "mind the &lt;gap&gt;" in page
        assert "cnptools fit study/a.py -o fit.root" in page
        for each in ("counts.txt", "loader.py", "a.py"):
            assert hashlib.sha256((folder / each).read_bytes()).hexdigest() in page
        assert page.count(" UTC</td>") == 3


def test_the_inputs_of_a_module_elsewhere_and_of_a_thread_count_too(command):
    Path("lib").mkdir()
    for name in ("first", "second"):
        Path(name).write_text("1")
    Path("lib/far_loader.py").write_text("import numpy\nnumpy.loadtxt('first')")
    Path("mean.py").write_text(
        "import sys, numpy, concurrent.futures as futures\n"
        "sys.path.insert(0, 'lib'); import far_loader\n"
        "futures.ThreadPoolExecutor(1).submit(numpy.loadtxt, 'second').result()" + MEAN
    )
    assert command("fit", "mean.py", "-o", "first", "--overwrite")[0] == 2
    del sys.modules["far_loader"]
    assert command("fit", "mean.py", "-o", "fit.root")[0] == 0
    with uproot.open("fit.root") as file:
        inputs = [
            each["path"] for each in json.loads(file["provenance.json"])["inputs"]
        ]
    assert inputs == ["mean.py", "lib/far_loader.py", "first", "second"]


def test_a_prediction_that_exits_is_no_success(command):
    step = "cnp.opaque(lambda mu: sys.exit() if (mu > 0.5).any() else mu)"
    Path("mean.py").write_text("import sys" + MEAN.replace("lambda mu: mu", step))
    status, _, err = command("fit", "mean.py")
    assert (status, "SystemExit" in err, "mean.py, line" in err) == (2, True, True)


def test_an_input_is_never_replaced(command):
    command("example", ".")
    before = Path("spectra.root").read_bytes()
    status, _, err = command("fit", "analysis.py", "-o", "spectra.root", "--overwrite")
    assert (status, "which the analysis reads" in err) == (2, True)
    assert (
        command("report", "spectra.root", "-o", "spectra.root", "--overwrite")[0] == 2
    )
    assert Path("spectra.root").read_bytes() == before


def test_a_scan_is_printed_written_and_reported(mean, command):
    printed = mean(
        "scan", f"{MU}=-0.1:0.2:4", "-o", "scan.root", "--checkpoint", "kept"
    )
    assert printed["grid"] == {MU: [-0.1, 0, 0.1, 0.2]}
    wanted = (np.array(printed["grid"][MU]) - 1) ** 2 / 4
    np.testing.assert_allclose(printed["delta_chi2"], wanted)
    np.testing.assert_allclose(cnp.read_result("scan.root").delta_chi2, wanted)
    assert Path("kept").exists()
    assert command("report", "scan.root")[0] == 0
    assert "0.2500" in Path("scan.html").read_text("utf-8")
    assert mean("scan", f"{MU}=0.01:100:3:log")["grid"][MU] == pytest.approx(
        [0.01, 1, 100]
    )


def test_feldman_cousins_far_from_a_bound_is_wilks(mean):
    options = [
        "--feldman-cousins",
        "-n",
        "4e3",
        "--seed",
        "1",
        "--workers",
        "1",
        "--adaptive",
        "0.6827",
    ]
    (interval,) = mean("scan", f"{MU}=-3:5:9", *options)["intervals"]
    assert (interval["lower"], interval["upper"]) == pytest.approx((-1, 3), abs=0.1)


def test_toys_are_those_of_the_library_and_resume(mean):
    options = [
        "--seed",
        2**63 + 1,
        "--truth",
        "mu=7",
        "--keep",
        "mu",
        "--checkpoint",
        "kept",
    ]
    mean("toys", "-n", 10, *options)
    printed = mean("toys", "-n", 50, *options, "-o", "toys.root", "--workers", 1)
    analysis = runpy.run_path("mean.py")["analysis"]
    wanted = cnp.fit_toys(analysis, 50, seed=2**63 + 1, truth={"mu": 7}, keep="mu")
    xr.testing.assert_identical(cnp.read_root("toys.root"), wanted)
    assert printed["mean"]["mu"] == pytest.approx([wanted.mu.mean().item()])
    assert (printed["n"], printed["failed"]) == (50, 0)


@pytest.mark.filterwarnings("default::cnptools.FitWarning")
def test_failed_points_exit_with_1_and_are_written(mean):
    Path("mean.py").write_text(MEAN.replace("mu: mu", "mu: (mu + 1) ** 0.5 - 0.5"))
    printed = mean("scan", f"{MU}=-2,3", "-o", "scan.root", status=1)
    assert printed["delta_chi2"] == [None, pytest.approx(1 / 16)]
    assert "1 of 2 points failed" in printed["warnings"][0]
    assert Path("scan.root").exists()


@pytest.mark.slow
def test_a_cluster_gets_the_modules_beside_the_file(tmp_path):
    (tmp_path / "physics.py").write_text("def predict(mu):\n    return mu\n")
    source = "import physics" + MEAN.replace("lambda mu: mu", "physics.predict")
    (tmp_path / "mean.py").write_text(source)

    def printed(*options):
        run = python("-m", "cnptools", *options, "--json", folder=tmp_path)
        assert run.returncode == 0, run.stderr
        return json.loads(run.stdout)

    commands = (
        ["toys", "mean.py", "-n", 99, "--seed", 1],
        ["scan", "mean.py", f"{MU}=0:1:20"],
    )
    with dask_client(workers=1) as client:
        for each in commands:
            before = client.run(lambda dask_worker: dask_worker.state.executed_count)
            remote = printed(*each, "--scheduler", client.scheduler.address)
            assert (
                client.run(lambda dask_worker: dask_worker.state.executed_count)
                != before
            )
            assert remote == printed(*each, "--workers", 1)


def test_a_terminal_gets_rich_tables_in_which_labels_stay_text(command, monkeypatch):
    Path("mean.py").write_text(MEAN)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    status, out, _ = command("fit", "mean.py")
    assert (status, "─" in out, "mu[[b]$]" in out) == (0, True, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ls absent.root", "There is no file"),
        ("ls mean.py", "not a ROOT file"),
        ("report mean.py", "not a ROOT file"),
        ("example mean.py", "Cannot write mean.py"),
        ("fit mean.py --report fit.root", "wrong name"),
        ("fit mean.py -o same --report same", "one file"),
        ("scan mean.py mu", "NAME=LOW:HIGH:POINTS"),
        ("scan mean.py mu=0:1", "NAME=LOW:HIGH:POINTS"),
        ("scan mean.py mu=0:1:5:log", "must be positive"),
        ("scan mean.py mu=0:x:5", "'x' is not a finite number"),
        ("scan mean.py nu=0:1:5", "'nu'"),
        ("scan mean.py mu=0,1 mu=2,3", "twice"),
        ("scan mean.py mu=0,1 --feldman-cousins", "-n 1000 --seed 1"),
        ("scan mean.py mu=0,1 -n 5", "Add --feldman-cousins"),
        ("limit mean.py nu", "'nu'"),
        ("limit mean.py mu=0:1", "NAME=LOW:HIGH:POINTS"),
        ("limit mean.py mu nu=0,1", "stands alone"),
        ("limit mean.py mu=0,1 nu=0,1", "--null NAME=VALUE"),
        ("limit mean.py mu --cl 95", "no level"),
        ("limit mean.py mu=0,1 nu=0,1 --null mu=0 --null nu=0 --cl 0.9", "--cl is"),
        ("limit mean.py mu -n 5", "--seed 1"),
        ("limit mean.py mu --seed 0", "--seed is for toys"),
        ("limit mean.py mu --workers 2", "--workers is for toys"),
        ("impacts mean.py nu", "'nu'"),
        ("toys mean.py -n 5", "--seed"),
        ("toys mean.py -n 2.5 --seed 1", "not a whole number"),
        ("toys mean.py -n 0 --seed 1", "at least one"),
        ("toys mean.py -n 5 --seed 1 --workers 0", "at least one"),
        ("toys mean.py -n 1e30 --seed 1", "at most"),
        ("toys mean.py -n 5 --seed 1 --scheduler nonsense://x", "Cannot reach"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2(command, arguments, message):
    Path("mean.py").write_text(MEAN)
    status, out, err = command(*arguments.split())
    assert (status, out, message in err) == (2, "", True), err
    assert os.listdir() == ["mean.py"]  # noqa: PTH208


def test_the_version(command):
    assert command("--version")[:2] == (0, f"{cnp.__version__}\n")
