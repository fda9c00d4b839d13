"""Adding to a file, and writing tables."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import uproot
import xarray as xr

import cnptools as cnp
from cnptools.disk.atomic import atomic_update

DATA = xr.Dataset({"on": ("bin", [1.0, 2.0]), "off": ("bin", [3.0, 4.0])})
SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.root"


def keys(path):
    with uproot.open(path) as file:
        return set(file.keys(filter_classname=["TH*", "TObjString"]))


def test_objects_are_added(path):
    cnp.write_root(path, {"a/data": DATA}, update=True)
    path.chmod(0o640)
    before = keys(path)
    cnp.write_root(path, {"a": {"more": 2 * DATA}, "a/data/note": "text"}, update=True)
    assert keys(path) - before == {
        f"a/{key};1"
        for key in ("more/on", "more/off", "more/cnptools.json", "data/note")
    }
    assert cnp.read_root(path, {"on": "a/{set}/on"}).on.values.tolist() == [
        [1, 2],
        [2, 4],
    ]
    assert path.stat().st_mode & 0o777 == 0o640


def test_a_name_is_replaced_whole_and_only_on_request(path):
    wide = xr.DataArray(np.ones((2, 1, 1, 1)))
    cnp.write_root(path, {"data": DATA, "on": DATA.on, "wide": wide, "kept": "text"})
    new = {"data": DATA[["off"]], "on": "text", "wide": wide[:1]}
    with pytest.raises(FileExistsError, match=r"'data' in .* exists"):
        cnp.write_root(path, new, update=True)
    cnp.write_root(path, new, update=True, overwrite=True)
    cnp.write_root(path.with_name("fresh.root"), new | {"kept": "text"})
    assert keys(path) == keys(path.with_name("fresh.root"))
    xr.testing.assert_identical(cnp.read_root(path, directory="data"), DATA[["off"]])


def test_a_part_of_a_dataset_or_result_is_not_replaced(path):
    result = cnp.read_result(SAMPLES / "result-v1.root")
    cnp.write_root(path, DATA)
    cnp.write_root(path, {"best": result}, update=True)
    whole = path.read_bytes()
    for content in (DATA.rename(on="a", off="b"), {"on": "text"}, {"best/data": DATA}):
        with pytest.raises(FileExistsError, match="would no longer be whole"):
            cnp.write_root(path, content, update=True, overwrite=True)
    assert path.read_bytes() == whole
    assert [each.name for each in path.parent.iterdir()] == [path.name]
    assert cnp.read_result(path).chi2 == result.chi2


def test_updates_at_the_same_time_all_arrive(path):
    cnp.write_root(path, {"0": "text"})
    with ThreadPoolExecutor(4) as pool:
        list(
            pool.map(
                lambda n: cnp.write_root(path, {n: "text"}, update=True), "1234567"
            )
        )
    assert keys(path) == {f"{n};1" for n in range(8)}


def test_a_change_by_another_program_is_kept(path):
    path.write_bytes(b"old")
    with pytest.raises(OSError, match="Another program changed"), atomic_update(path):
        path.write_bytes(b"theirs")
    assert path.read_bytes() == b"theirs"
    with pytest.raises(OSError, match="not a ROOT file"):
        cnp.write_root(path, DATA, update=True, overwrite=True)


def test_a_write_that_is_killed_leaves_the_old_file(path):
    """The system kills each writer when its file grows beyond a limit."""
    cnp.write_root(path, DATA)
    whole = path.read_bytes()
    script = f"""
import os, resource, signal, numpy, xarray
from cnptools.io.root.writing import write_objects
content = {{"new": xarray.DataArray(numpy.random.default_rng(1).random(10**4))}}
for option in ("overwrite", "update"):
    if not os.fork():
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, ({len(whole) + 30_000},) * 2)
        write_objects({str(path)!r}, content, **{{option: True}})
        os._exit(0)
    assert os.WTERMSIG(os.wait()[1]) == signal.SIGXFSZ
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert path.read_bytes() == whole
    assert len(list(path.parent.glob(".cnptools-*.tmp"))) == 2


@pytest.mark.parametrize(
    ("name", "key", "check"),
    [
        (
            "public/uproot-nesteddirs",
            "one/two/new",
            lambda f: f["one/two/tree"].GetEntries("Int32 > 9"),
        ),
        ("quirks/cycles", "h", lambda f: f["renamed"].Integral()),
        ("quirks/matrix_sym", "new", lambda f: f["cov"].Determinant()),
    ],
)
@pytest.mark.filterwarnings("ignore:no dictionary for class")
def test_root_reads_its_own_files_after_an_update(
    cern_root, outside_data, path, name, key, check
):
    shutil.copyfile(outside_data / f"root-files/{name}.root", path)
    with cern_root.TFile(str(path)) as file:
        before = check(file)
    cnp.write_root(path, {key: DATA.on}, update=True, overwrite=True)
    with cern_root.TFile(str(path)) as file:
        assert (file[key].Integral(), check(file)) == (3, before)
    assert [each for each in keys(path) if each.startswith(f"{key};")] == [f"{key};1"]


def test_a_file_that_uproot_cannot_add_to_is_unchanged(outside_data, path):
    original = outside_data / "root-files/public/uproot-issue70.root"
    shutil.copyfile(original, path)
    with pytest.raises(OSError, match="so it is unchanged"):
        cnp.write_root(path, DATA, update=True)
    assert path.read_bytes() == original.read_bytes()


TOYS = xr.Dataset(
    {
        "mu": ("toy", [0.5, np.nan, 1e-85]),
        "status": ("toy", np.array([0, 3, 0], np.int8)),
        "good": ("toy", [True, False, True]),
        "why": ("toy", ["", "θ at a wall", ""]),
    },
    {"toy": [0, 1, 2**60]},
)


def test_a_data_frame_is_a_tree(path):
    frame = TOYS.to_dataframe()
    cnp.write_root(path, {"study/toys": frame, "none": frame[["mu"]][:0]})
    table = cnp.read_tree(path, "study/toys").swap_dims(entry="toy")
    xr.testing.assert_equal(table, TOYS)
    assert cnp.read_tree(path, "none").sizes == {"entry": 0}


def test_root_reads_that_tree(cern_root, path):
    cnp.write_root(path, {"toys": TOYS.to_dataframe()})
    with cern_root.TFile(str(path)) as file:
        assert file["toys"].ClassName() == "TTree"
        assert (
            file["toys"].GetEntries("status == 0 && good && mu < 0.1 && toy > 2") == 1
        )


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"a[1]": [1]}), "cannot be called 'a"),
        (pd.DataFrame([[1]]), "cannot be called 0"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "repeats"),
        (pd.DataFrame({"a": [1j]}), "column 'a', of type complex"),
        (pd.DataFrame({"a": ["x", None]}), "column 'a'"),
        (pd.DataFrame(), "needs a branch"),
    ],
)
def test_bad_frames_are_refused(path, frame, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.write_root(path, {"tree": frame})
    assert not path.exists()


JOB = """
import os, sys, xarray as xr, cnptools as cnp
def refuse(*_):
    raise PermissionError
if sys.argv[3] == "without hard links":
    os.link = refuse
write, content = cnp.write_root, {sys.argv[2]: xr.DataArray([1.0])}
print(flush=True)
for line in sys.stdin:
    write(f"{sys.argv[1]}/{line.strip()}.root", content, update=True)
    print(flush=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize("system", ["with hard links", "without hard links"])
def test_jobs_that_all_find_no_file_lose_nothing(tmp_path, system):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as running:
        commands = (
            [sys.executable, "-c", JOB, tmp_path, name, system] for name in "abcd"
        )
        jobs = [running.enter_context(subprocess.Popen(c, **pipes)) for c in commands]
        for trial in range(10):
            assert [job.stdout.readline() for job in jobs] == ["\n"] * 4
            for job in jobs:
                print(trial, file=job.stdin, flush=True)
        assert [job.stdout.readline() for job in jobs] == ["\n"] * 4
    for trial in range(10):
        assert set(cnp.read_root(tmp_path / f"{trial}.root")) == set("abcd")
    assert len(list(tmp_path.iterdir())) == 10
