"""Whatever becomes of the kernel cache, the kernels run, and as their source says."""

import importlib
import os
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from processes import python

KERNELS = """
import callees
from callees import scaled
from cnptools.engine.compiling import NEW_VALUES, KernelSet

kernel = KernelSet().kernel

@kernel(NEW_VALUES)
def fill(out):
    out[0, 0] = scaled(2.0) + callees.OFFSET
"""
CALLEES = """
import numpy as np
from numba.extending import register_jitable

OFFSET, TABLE = 1.0, np.array([3.0])

@register_jitable
def inner(x):
    return x * TABLE[0]

@register_jitable
def scaled(x):
    return inner(x)
"""
RUN = "import numpy, small; small.fill(out := numpy.zeros((1, 1))); print(out.item())"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "small.py").write_text(KERNELS)
    (tmp_path / "callees.py").write_text(CALLEES)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path


@pytest.fixture
def run(folder, capsys):
    """Load the modules anew. Give the kernel's result, and whether it was compiled."""

    def run():
        try:
            importlib.import_module("small").fill(out := np.zeros((1, 1)))
        finally:
            del sys.modules["small"], sys.modules["callees"]
        return out.item(), "compiling" in capsys.readouterr().err

    return run


def cached(folder):
    return sorted(each for each in (folder / "cache").rglob("*") if each.is_file())


def flipped(whole):
    middle = len(whole) // 2
    return whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]


def test_a_damaged_file_is_compiled_again_and_mended(folder, run):
    assert [run(), run()] == [(7, True), (7, False)]
    (path,) = cached(folder)
    for spoil in (lambda _: b"", lambda b: b[:-99], lambda b: bytes(len(b)), flipped):
        path.write_bytes(spoil(path.read_bytes()))
        assert [run(), run()] == [(7, True), (7, False)]


def test_a_file_that_numba_cannot_load_is_discarded(folder, run):
    run()
    (path,) = cached(folder)
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    with zipfile.ZipFile(path, "w") as archive:
        for name in names:
            archive.writestr(name, b"")
    assert [run(), run(), run()] == [(7, True), (7, True), (7, False)]


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [("x * TABLE", "x + TABLE", 6), ("[3.0]", "[4.0]", 9), ("1.0, np", "2.0, np", 8)],
)
def test_a_change_to_what_a_kernel_uses_is_noticed(folder, run, old, new, result):
    assert run() == (7, True)
    source = folder / "callees.py"
    before = source.stat()
    source.write_text(CALLEES.replace(old, new))
    os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run() == (result, True)


@pytest.mark.slow
def test_two_kinds_of_processor_fill_one_cache_at_once(folder):
    kinds = [{"NUMBA_CPU_NAME": "generic"}, {}] * 2

    def run(kind):
        done = python("-c", RUN, folder=folder, **kind)
        assert done.stdout == "7.0\n", done.stderr
        return "compiling" in done.stderr

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(run, kinds)) >= 2
    one, other = cached(folder)
    assert not any(map(run, kinds[:2]))
    # Even under the other's name, one kind's code is not run by the other.
    contents = one.read_bytes(), other.read_bytes()
    for path, content in zip((other, one), contents, strict=True):
        path.write_bytes(content)
    assert all(map(run, kinds[:2]))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
@pytest.mark.parametrize("room", [0, 3000])
def test_a_full_disk(folder, room):
    full = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({room}, {room})); "
    for code in (full + RUN, RUN, full + RUN):
        done = python("-c", code, folder=folder)
        assert done.stdout == "7.0\n", done.stderr
    assert len(cached(folder)) == 1
