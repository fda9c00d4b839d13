"""What is refused, and that a file appears whole or not at all."""

import errno
import os
import stat

import hist
import numpy as np
import pytest
import uproot
import xarray as xr

import cnptools as cnp
from cnptools.disk.atomic import atomic_write, check_writable
from cnptools.io.root.stored import read_text
from cnptools.io.root.writing import write_objects

ARRAY = xr.DataArray([1.0, 2.0], coords={"d": ["a", "b"]})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.root"


def test_no_variance_is_invented(path):
    write_objects(path, {"h": xr.DataArray([1, -4, 3])})
    with uproot.open(path) as file:
        assert file["h"].values().tolist() == [1, -4, 3]
        assert len(file["h"].member("fSumw2")) == 0


def test_a_hist_keeps_its_flow_beside_a_category_axis(path):
    histogram = hist.Hist.new.IntCat([7, 3]).Var([0, 1e-9, 9e-9]).Weight()
    histogram.fill([7, 3, 3], [-1, 5e-9, 1], weight=[2, 3, 4])
    write_objects(path, {"h": histogram})
    ds = cnp.read_root(path, flow=True)
    assert ds.x.values.tolist() == ["7", "3"]
    assert ds.y_high.values.tolist() == [0, 1e-9, 9e-9, np.inf]
    assert ds.h.values.tolist() == [[2, 0, 0, 0], [0, 0, 3, 4]]
    assert ds.h_variance.values.tolist() == [[4, 0, 0, 0], [0, 0, 9, 16]]


def test_a_hist_of_four_dimensions_is_split(path):
    axes = [hist.axis.Regular(1, 0, 1, name=name) for name in "abcd"]
    histogram = hist.Hist(*axes, storage=hist.storage.Int64()).fill(2, 0.5, 0.5, -1)
    write_objects(path, {"h": histogram})
    xr.testing.assert_equal(
        cnp.read_root(path), cnp.from_hist(histogram, "h", flow=True)
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ([ARRAY], "list by itself"),
        ({"h": np.ones(2)}, "In 'h': .*ndarray"),
        ({1: ARRAY}, "must be strings"),
        ({"a;1": ARRAY}, "';'"),
        ({"a:b": {"h": ARRAY}}, "':'"),
        ({"": ARRAY}, "empty or reserved"),
        ({"cnptools.json": "{}"}, "empty or reserved"),
        ({"n" * 40_000: ARRAY}, "longer than"),
        ({"a": ARRAY, "a/b": ARRAY}, "used twice"),
        ({"d": ARRAY}, "its own coordinates"),
        (xr.Dataset({"a": ARRAY, "a_variance": -ARRAY}), "'a' has the negative"),
        (xr.Dataset({"a": 2**53 + 1}), "would round"),
        (xr.Dataset({"a": 1j}), "complex"),
        (xr.Dataset({1: ARRAY}), "Rename it to a string"),
        (ARRAY.expand_dims(e=[1]).stack(both=("d", "e")), "reset_index"),
    ],
)
def test_a_refused_write_leaves_the_old_file_and_nothing_else(path, content, message):
    path.write_bytes(b"old")
    with pytest.raises(cnp.CnpError, match=message):
        write_objects(path, content, overwrite=True)
    assert path.read_bytes() == b"old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("failure", "reported"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (OSError(errno.ENOSPC, "No space left on device"), cnp.CnpError),
    ],
)
def test_a_failure_midway_leaves_the_old_file(path, failure, reported):
    def fail_midway():
        with atomic_write(path, overwrite=True) as stream:
            stream.write(b"half")
            raise failure

    path.write_bytes(b"old")
    with pytest.raises(reported):
        fail_midway()
    assert path.read_bytes() == b"old"
    assert list(path.parent.iterdir()) == [path]


def test_a_file_is_replaced_only_on_request(path):
    write_objects(path, {"note": "old"})
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_objects(path, {"note": "new"})
    assert read_text(path, "note") == "old"
    write_objects(path, {"note": "new"}, overwrite=True)
    assert read_text(path, "note") == "new"
    assert list(path.parent.iterdir()) == [path]


def test_a_file_that_appears_during_the_write_is_kept(path):
    with pytest.raises(FileExistsError), atomic_write(path, overwrite=False):
        path.write_bytes(b"theirs")
    assert path.read_bytes() == b"theirs"
    assert list(path.parent.iterdir()) == [path]


def test_permissions_follow_the_umask(path):
    previous = os.umask(0o027)
    try:
        write_objects(path, ARRAY)
    finally:
        os.umask(previous)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_link_is_written_through(path):
    link = path.with_name("link.root")
    path.write_bytes(b"old")
    link.symlink_to(path)
    write_objects(link, {"note": "new"}, overwrite=True)
    assert link.is_symlink()
    assert read_text(path, "note") == "new"


@pytest.mark.parametrize("name", ["a::b.root", "x.root:y.root", "q[1].root", "n" * 250])
def test_awkward_file_names_are_written_as_given(tmp_path, name):
    write_objects(str(tmp_path / name), {"a:b": ARRAY})
    assert [file.name for file in tmp_path.iterdir()] == [name]
    assert cnp.read_root(tmp_path / name, {"h": "a:b"}).h.values.tolist() == [1, 2]


def test_check_writable_finds_each_obstacle_and_leaves_nothing(path, tmp_path):
    check_writable(path, overwrite=False)
    assert not list(tmp_path.iterdir())
    path.write_bytes(b"old")
    check_writable(path, overwrite=True)
    for target, message in [
        (path, "exists"),
        (tmp_path, "is a folder"),
        (tmp_path / "absent" / "file.root", "no folder"),
        (tmp_path / ("n" * 300), "too long"),
    ]:
        with pytest.raises(cnp.CnpError, match=message):
            check_writable(target, overwrite=False)
    assert list(tmp_path.iterdir()) == [path]


def test_check_writable_finds_a_read_only_folder(path, tmp_path):
    tmp_path.chmod(0o500)
    try:
        if os.access(tmp_path, os.W_OK):
            pytest.skip("This user may write to any folder")
        with pytest.raises(cnp.CnpError, match="Permission denied"):
            check_writable(path, overwrite=False)
    finally:
        tmp_path.chmod(0o700)


def test_a_histogram_of_means_is_stored_as_a_dataset(path):
    means = hist.Hist.new.Reg(1, 0, 1).Mean().fill([0.5, 0.5], sample=[2, 4])
    write_objects(path, {"h": means})
    back = cnp.read_root(path).h
    assert (back.kind, back.values[1]) == ("mean", 3)
