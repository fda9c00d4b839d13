import os
import shutil
import tracemalloc
import zlib
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
from running.jobs import Function, Squares, assert_complete, expected, failing_from
from running.scripts import output_of, script

from cnptools.errors import FileError, InvalidValueError, MissingFileError
from cnptools.running import records
from cnptools.running.checkpoint import Checkpoint
from cnptools.running.job import Piece
from cnptools.running.run import run

# Holds items 0-3, 10-11 and 6-7, in that order, of a run with this identity.
SAMPLE = Path(__file__).parent / "samples" / "run-v2.checkpoint"
IDENTITY = {"seed": "1", "prediction": [1.5, 0.0, np.nan, np.inf, 1e-300]}


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copyfile(SAMPLE, tmp_path / "run.checkpoint"))


def resume(path, count=12, identity=IDENTITY):
    """The items that had to be computed."""
    job = Squares(block=4)
    rows = run(job, count, workers=1, checkpoint=path, identity=lambda: identity)
    assert_complete(rows, count)
    return job.items()


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_resumes_extends_and_serves_fewer(path, version):
    sample = SAMPLE.with_name(f"run-v{version}.checkpoint")
    shutil.copyfile(sample, path)
    assert resume(path) == [4, 5, 8, 9]
    assert resume(str(path), 15) == [12, 13, 14]
    content = path.read_bytes()
    assert content.startswith(sample.read_bytes())
    for count in (0, 1, 11, 15):
        assert resume(path, count) == []
    assert path.read_bytes() == content


def test_version_2_is_what_is_written(tmp_path):
    with closing(Checkpoint(tmp_path / "new", IDENTITY)) as file:
        assert not list(file.pieces())
        for first, stop in [(0, 4), (10, 12), (6, 8)]:
            file.append(Piece(first, stop, expected(first, stop)))
    assert (tmp_path / "new").read_bytes() == SAMPLE.read_bytes()


def stored_items(path):
    with closing(Checkpoint(path, IDENTITY)) as file:
        pieces = list(file.pieces())
    for piece in pieces:
        assert records.encode_piece(piece) == records.encode_piece(
            Piece(piece.first, piece.stop, expected(piece.first, piece.stop))
        )
    return sum(piece.size for piece in pieces)


def test_a_file_cut_at_any_byte_resumes(path):
    content = SAMPLE.read_bytes()
    computed = []
    for size in range(len(content) + 1):
        path.write_bytes(content[:size])
        computed.append(len(resume(path)))
        assert stored_items(path) == 12
    assert computed == sorted(computed, reverse=True)
    assert set(computed) == {12, 8, 6, 4}


def test_damage_at_any_byte_is_refused_or_left_out(path):
    for position in range(SAMPLE.stat().st_size):
        damaged = bytearray(SAMPLE.read_bytes())
        damaged[position] ^= 1 << position % 8
        path.write_bytes(damaged)
        with suppress(InvalidValueError):
            assert stored_items(path) in (4, 6)
        assert path.read_bytes() == damaged


def test_a_damaged_range_is_computed_again(path):
    path.write_bytes(path.read_bytes().replace(b'"first":10', b'"first":11'))
    assert resume(path) == [4, 5, 8, 9, 10, 11]
    assert resume(path) == []


def test_zeros_left_by_a_power_cut_are_dropped(path):
    path.write_bytes(path.read_bytes()[:-10] + bytes(5000))
    assert resume(path) == [4, 5, 6, 7, 8, 9]
    assert resume(path) == []


def test_claimed_sizes_are_not_allocated(path):
    crc = zlib.crc32(records.encode_identity(IDENTITY))
    bodies = [
        b'{"first":0,"stop":2,"arrays":[["a","<f8",[1000000000]]],"notes":[]}\n',
        b'{"first":0,"stop":1,"arrays":[["a","|O8",[]]],"notes":[]}\n12345678',
    ]
    fields = (2**40).to_bytes(8, "little") + bytes(4)
    with path.open("ab") as stream:
        stream.writelines(records.framed(body, crc) for body in bodies)
        stream.write(fields + zlib.crc32(fields).to_bytes(4, "little") + b"short")
    tracemalloc.start()
    try:
        assert stored_items(path) == 8
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"root\0\0\xf2\x04 and so on", "not a cnptools checkpoint"),
        (b"1\n", "not a cnptools checkpoint"),
        (b"cnptools checkpoint 12\nwhatever", "version 12.*Upgrade"),
        (SAMPLE.read_bytes() + b"stray text, longer than a frame", "truncate it to"),
    ],
    ids=["other", "short", "newer", "damaged"],
)
def test_other_files_are_refused_untouched(path, content, words):
    path.write_bytes(content)
    with pytest.raises(InvalidValueError, match=words):
        resume(path)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": "2"}, r"seed \('1' in the file, '2' here\)"),
        ({"seed": "x" * 64, "prediction": [1.5]}, "seed, prediction"),
        ({"statistic": "cnp"}, r"statistic \(only here\)"),
        ({"prediction": [1.5 + 1e-8, 0.0, np.nan, np.inf, 1e-300]}, "prediction"),
        ({"prediction": [1.5, 0.0, np.nan, np.inf, 2e-300]}, "prediction"),
        ({"prediction": [1.5, 0.0, np.nan, -np.inf, 1e-300]}, "prediction"),
        ({"prediction": [1.5, np.nan, np.nan, np.inf, 1e-300]}, "prediction"),
    ],
)
def test_another_run_is_refused_with_what_differs(path, change, words):
    torn = SAMPLE.read_bytes()[:-1]
    path.write_bytes(torn)
    with pytest.raises(InvalidValueError, match=rf"differs in: {words}\. Give another"):
        resume(path, identity=IDENTITY | change)
    assert path.read_bytes() == torn


def test_a_fingerprint_may_round_differently(path):
    rounded = np.array(IDENTITY["prediction"]) * (1 + 1e-10)
    assert resume(path, 4, IDENTITY | {"prediction": rounded}) == []


def test_other_arrays_are_refused(path):
    with pytest.raises(InvalidValueError, match=r"pair: float64\[2\].*value: int64"):
        run(Function(abs), 12, checkpoint=path, identity=lambda: IDENTITY)
    assert path.read_bytes() == SAMPLE.read_bytes()


def test_a_run_that_stored_nothing_does_not_claim_the_file(tmp_path):
    with pytest.raises(ZeroDivisionError):
        run(Squares(failing_from(0)), 10, checkpoint=tmp_path / "new")
    assert len(resume(tmp_path / "new")) == 12


@pytest.mark.parametrize(
    ("name", "error", "words"),
    [
        ("absent/file", MissingFileError, "Create it first"),
        (".", FileError, "it is a folder"),
        ("x" * 300, FileError, "Check the name"),
    ],
    ids=["no folder", "folder", "long"],
)
def test_an_unwritable_path_fails_before_any_work(tmp_path, name, error, words):
    job = Squares()
    with pytest.raises(error, match=words):
        run(job, 10, checkpoint=tmp_path / name)
    assert not job.calls


@pytest.mark.skipif(os.name != "posix", reason="needs file locks")
def test_a_run_holds_its_file_until_it_is_killed_and_then_resumes(tmp_path):
    code = """
        def hang(first, stop):
            if stop > 4000:
                print(first, flush=True)
                time.sleep(600)
        run(Squares(hang), 5000, workers=1, checkpoint="file")
    """
    path = tmp_path / "file"
    with script(tmp_path, code) as child:
        reached = int(child.stdout.readline())
        content = path.read_bytes()
        with pytest.raises(FileError, match="in use by another run"):
            resume(path, 5000, {})
        assert path.read_bytes() == content
    assert reached > 0
    assert resume(path, 5000, {}) == list(range(reached, 5000))


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
def test_forked_workers_do_not_keep_the_lock(tmp_path):
    code = """
        import multiprocessing, warnings
        from concurrent.futures import ProcessPoolExecutor
        warnings.simplefilter("ignore", DeprecationWarning)
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            for count in (10, 20):
                assert_complete(run(Squares(), count, executor=pool, checkpoint="f"), count)
    """
    assert output_of(tmp_path, code) == ("", "")


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file sizes")
def test_a_full_disk_is_explained_and_loses_nothing_earlier(tmp_path):
    code = """
        import resource
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
        try:
            run(Squares(), 5000, workers=2, checkpoint="file")
        except OSError as error:
            print(error)
    """
    assert "free space" in output_of(tmp_path, code)[0]
    assert len(resume(tmp_path / "file", 5000, {})) < 5000
