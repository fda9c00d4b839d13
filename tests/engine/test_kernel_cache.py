"""Where compiled kernels are kept."""

import shutil
from pathlib import Path

import pytest
from processes import python

import cnptools as cnp

FIT = """
import cnptools as cnp
model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(1.0))
print(cnp.__file__, round(cnp.fit(cnp.Analysis(model, [3, 5], "poisson")).values.mu.item()))
"""


@pytest.mark.slow
def test_a_read_only_install_compiles_once_and_says_so(tmp_path):
    package = tmp_path / "site" / "cnptools"
    shutil.copytree(
        Path(cnp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the place of the cache folder stops even the superuser from writing there.
    (package / "engine" / "__pycache__").touch()
    (tmp_path / "blocked").touch()

    def first_fit(home):
        folders = {
            "HOME": str(home),
            "XDG_CACHE_HOME": str(home),
            "NUMBA_CACHE_DIR": "",
            "NUMBA_OPT": "0",  # Twice as quick to compile
        }
        run = python("-c", FIT, folder=package.parent, **folders)
        assert run.stdout.split() == [str(package / "__init__.py"), "4"], run.stderr
        return run.stderr

    assert first_fit(tmp_path / "home").count("compiling") == 1
    assert first_fit(tmp_path / "home") == ""
    assert "NUMBA_CACHE_DIR" in first_fit(tmp_path / "blocked" / "home")
