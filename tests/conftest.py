import gc
import os
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

os.environ["MPLBACKEND"] = "agg"

if "PYTEST_XDIST_WORKER" in os.environ:
    # The other workers have the other cores, on which idle BLAS threads would spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Keep the garbage collector from walking through all that was imported, over and over."""
    gc.freeze()
    gc.set_threshold(20_000)


def unavailable(reason):
    """Skip a test, unless this is the run in which everything must be present."""
    if os.environ.get("CNPTOOLS_TEST_REQUIRE_ALL"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def outside_data():
    """The folder that holds `cases/` and `root-files/`."""
    folder = os.environ.get("CNPTOOLS_TEST_DATA")
    if not folder or not Path(folder, "root-files").is_dir():
        unavailable("CNPTOOLS_TEST_DATA does not name the folder of outside test data")
    return Path(folder)


@pytest.fixture(scope="session")
def cern_root():
    """CERN ROOT's Python module."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import ROOT

            ROOT.gROOT.SetBatch(True)
    except ImportError:
        unavailable("CERN ROOT is not installed: pip install --pre root")
    return ROOT
