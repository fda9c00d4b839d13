"""Toys are the same however, and wherever, they are run."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from clusters import dask_client
from support import on_off_data, on_off_model, paired, warns_of_version

import cnptools as cnp

SAMPLES = Path(__file__).parent / "samples"


def low_counts():
    """About one toy in ten needs the general solver. The prediction is a closure."""
    ds = on_off_data(detectors=2, scale=0.1, bins=3)
    return cnp.Analysis(on_off_model(ds), ds)


def stored(count=40.0, matrix=1.0, power=2, width=0.1, **options):
    """The analysis of the sample checkpoint."""
    x = xr.DataArray([0.1, 0.5, 0.9], {"energy": ["low", "middle", "high"]})
    model = cnp.Model(
        lambda a, b: 40 * a * (1 + b * x**power),
        a=cnp.Parameter(1.0),
        b=cnp.Parameter(0.0, sigma=width),
    )
    covariance = cnp.Covariance(paired(matrix + 2 * np.eye(3), labels=x.energy.values))
    return cnp.Analysis(model, 0 * x + count, covariance=covariance, **options)


@pytest.fixture(scope="module")
def serial():
    return cnp.fit_toys(low_counts(), 300, seed=1, truth={"b": 1.5}, workers=1)


def assert_serial(serial, count=300, **options):
    toys = cnp.fit_toys(low_counts(), count, seed=1, truth={"b": 1.5}, **options)
    xr.testing.assert_identical(toys, serial.isel(toy=slice(count)))


@pytest.mark.parametrize("count", [1, 13, 171])
def test_a_toy_does_not_depend_on_how_many_there_are(serial, count):
    assert_serial(serial, count, workers=3)


@pytest.mark.slow
def test_executors(serial):
    with ThreadPoolExecutor(3) as threads:
        assert_serial(serial, executor=threads)
    with ProcessPoolExecutor(2, get_context("spawn")) as processes:
        assert_serial(serial, executor=processes)


@pytest.mark.slow
def test_a_dask_cluster_also_with_a_worker_killed_midway(serial, tmp_path):
    analysis, count, path = stored(), 3_000_000, tmp_path / "toys"
    with dask_client() as client, ThreadPoolExecutor(1) as aside:
        assert_serial(serial, executor=client)
        victim = min(client.run(os.getpid).values())
        running = aside.submit(
            cnp.fit_toys, analysis, count, seed=1, executor=client, checkpoint=path
        )
        wait_until_it_holds_toys(path)
        os.kill(victim, signal.SIGKILL)
        size_then = path.stat().st_size
        toys = running.result()
    assert size_then < path.stat().st_size / 2
    assert toys.drop_vars("reason").identical(
        cnp.fit_toys(analysis, count, seed=1).drop_vars("reason")
    )


def wait_until_it_holds_toys(path):
    deadline = time.monotonic() + 120
    while not (path.exists() and path.stat().st_size > 20_000):
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_run_that_is_killed_and_resumed_equals_an_unbroken_one(tmp_path):
    """The other process also has another hash seed."""
    path = tmp_path / "toys"
    code = (
        "from toys.test_running import cnp, stored;"
        f"cnp.fit_toys(stored(), 10**8, seed=1, checkpoint={str(path)!r})"
    )
    paths = os.pathsep.join(sys.path)
    environment = {**os.environ, "PYTHONHASHSEED": "123", "PYTHONPATH": paths}
    with subprocess.Popen([sys.executable, "-c", code], env=environment) as child:
        try:
            wait_until_it_holds_toys(path)
        finally:
            child.kill()
    count = path.stat().st_size // 25 + 5000
    resumed = cnp.fit_toys(stored(), count, seed=1, checkpoint=path)
    xr.testing.assert_identical(resumed, cnp.fit_toys(stored(), count, seed=1))


@pytest.mark.parametrize("version", [1, 2])
def test_the_sample_checkpoint_opens_and_extends(tmp_path, version):
    path = Path(shutil.copy(SAMPLES / f"toys-v{version}.checkpoint", tmp_path))
    before = path.read_bytes()
    with warns_of_version(version):
        kept = cnp.fit_toys(stored(), 24, seed=1, checkpoint=path)
    assert path.read_bytes() == before
    with warns_of_version(version):
        extended = cnp.fit_toys(stored(), 40, seed=1, checkpoint=path)
    xr.testing.assert_identical(extended.isel(toy=slice(24)), kept)
    fresh = cnp.fit_toys(stored(), 40, seed=1)
    xr.testing.assert_allclose(extended, fresh, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, {"seed": 2}, r"seed \('1' in the file, '2' here\)"),
        ({}, {"truth": {"a": 1.001}}, "the truth of 'a'"),
        ({}, {"nuisances": "fixed"}, "nuisances"),
        ({}, {"keep": ["a"]}, "keep"),
        ({}, {"fix": {"b": 0}}, "fix"),
        ({}, {"drawn_from": stored(matrix=0)}, "drawn_from"),
        (
            {"statistic": "poisson"},
            {},
            r"statistic \('cnp' in the file, 'poisson' here\)",
        ),
        ({"count": 41}, {}, "the data 'counts'"),
        ({"matrix": 1.001}, {}, "covariance"),
        ({"power": 3}, {}, "prediction"),
        ({"width": 0.2}, {}, "the parameter 'b'"),
        ({"pulls_in_variance": False}, {}, "pulls_in_variance"),
    ],
)
def test_a_checkpoint_says_what_differs(changes, options, words, tmp_path):
    path = Path(shutil.copy(SAMPLES / "toys-v1.checkpoint", tmp_path))
    with pytest.raises(cnp.CnpError, match=words):
        cnp.fit_toys(stored(**changes), 30, **{"seed": 1, **options}, checkpoint=path)
    assert path.read_bytes() == (SAMPLES / "toys-v1.checkpoint").read_bytes()


def test_workers_never_get_a_prediction_that_has_changed():
    shape = xr.DataArray([10.0, 20.0], dims="bin")
    analysis = cnp.Analysis(cnp.Model(lambda k: k * shape, k=cnp.Parameter(1.0)), shape)
    before = cnp.fit_toys(analysis, 9, seed=1)
    shape *= 2
    xr.testing.assert_identical(cnp.fit_toys(analysis, 9, seed=1), before)
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.raises(cnp.CnpError, match="make a new analysis"),
    ):
        cnp.fit_toys(analysis, 9, seed=1, executor=pool)
