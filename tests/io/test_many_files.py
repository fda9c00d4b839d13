"""Sums of files, URLs, and files that are damaged."""

import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest
import uproot
import xarray as xr
from root_objects import labelled, th1

import cnptools as cnp


def test_files_are_added(write):
    one = write(
        {"a": th1([1, -2], flow=(1, 0)), "w": labelled({"x": 1, "y": 2})}, "1.root"
    )
    two = write(
        {"a": th1([3, 4], sumw2=[5, 6], flow=(0, 2)), "w": labelled({"z": 7, "x": 9})},
        "2.root",
    )
    ds = cnp.read_root(path for path in (one, two))
    assert (ds.a.values.tolist(), ds.a_variance.values.tolist()) == ([4, 2], [6, 8])
    assert ds.a.flow_left_out == 3
    assert ds.w.to_series().to_dict() == {"x": 10, "y": 2, "z": 7}


def test_files_with_the_same_labels_are_added(write, tmp_path):
    for number, name in enumerate(["a_near", "a_far", "b_near"], 1):
        write({"h": th1([10**number])}, f"{name}.root")
    ds = cnp.read_root([tmp_path / f"{run}_{{site}}.root" for run in "ab"], {"h": "h"})
    assert ds.h.sum("x").to_series().to_dict() == {"far": 100, "near": 1010}


def test_a_term_that_is_missing_is_an_error_or_left_out(write):
    paths = (
        write({"a": th1([1]), "b": th1([2])}, "1.root"),
        write({"a": th1([4])}, "2.root"),
    )
    for variables in ({"h": "{key}"}, None):
        with pytest.raises(KeyError, match=r"2\.root lacks 'b'"):
            cnp.read_root(paths, variables)
    assert cnp.read_root(paths, {"h": "{key}"}, missing="mask").h.values.tolist() == [
        [5],
        [2],
    ]


def test_bad_sums_name_their_cause(write, tmp_path):
    good = write({"h": th1([1, 2])})
    (tmp_path / "link.root").symlink_to(good)
    for other, message in (
        (tmp_path / "link.root", "given twice"),
        (
            write({"h": th1([1, 2], [0, 1, 3])}, "edges.root"),
            "bins of 'x' differ.*edges",
        ),
        (write({"h": labelled({"a": 1, "b": 2})}, "labels.root"), "bins of 'x' differ"),
        (write({"h": np.histogram2d([0], [0])}, "rank.root"), "dimensions differ"),
        (write({"h": "text"}, "text.root"), "TObjString"),
        (tmp_path / "{name}.root", "placeholders"),
        (3, "string or a Path"),
    ):
        with pytest.raises(cnp.CnpError, match=message):
            cnp.read_root([good, other], {"h": "h"}, missing="mask")
    with pytest.raises(ValueError, match="list of files is empty"):
        cnp.read_root(tmp_path.glob("none*"))


def test_a_directory_is_read_like_a_file(tmp_path):
    ds = xr.Dataset(
        {"n": ("toy", [1, 2]), "why": ("toy", ["", "wall"])}, attrs={"seed": 1}
    )
    cnp.write_root(tmp_path / "f.root", {"study/toys": ds, "note": "text"})
    xr.testing.assert_identical(
        cnp.read_root(tmp_path / "f.root", directory="study/toys"), ds
    )
    assert list(cnp.read_root(tmp_path / "f.root", directory="study")) == ["toys/n"]
    with pytest.raises(KeyError, match=r"no directory 'toys'.*'study/toys'"):
        cnp.read_root(tmp_path / "f.root", directory="toys")


class Plain(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


class Ranges(Plain):
    """Serves one range of bytes at a time, as most servers do."""

    def do_GET(self):
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        path = Path(self.translate_path(self.path))
        if not (wanted and path.exists()):
            super().do_GET()
            return
        whole, first = path.read_bytes(), int(wanted[1])
        body = whole[first : int(wanted[2]) + 1]
        self.send_response(206)
        span = f"{first}-{first + len(body) - 1}"
        self.send_header("Content-Range", f"bytes {span}/{len(whole)}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class Picky(Ranges):
    """Refuses HEAD, and gives the file only after two relative redirects."""

    def do_HEAD(self):
        self.send_error(405)

    def do_GET(self):
        if self.path.startswith("/a/b/"):
            self.path = self.path.removeprefix("/a/b")
            super().do_GET()
            return
        name = self.path.rpartition("/")[2]
        self.send_response(307)
        self.send_header(
            "Location", f"b/{name}" if "/a/" in self.path else f"/a/{name}"
        )
        self.end_headers()


class Sizeless(Ranges):
    """Sends parts of a file, but does not say how large the whole is."""

    def send_header(self, keyword, value):
        if keyword == "Content-Range":
            value = value.partition("/")[0] + "/*"
        super().send_header(keyword, value)


@pytest.fixture(params=[Plain, Ranges, Picky, Sizeless])
def server(request, tmp_path):
    handler = partial(request.param, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_urls(write, server):
    path = write({"d/h": th1(np.arange(5000) ** 2), "events": {"x": np.arange(9.0)}})
    expected = cnp.read_root(path, {"h": "d/{name}"})
    url = f"{server}/file.root"
    xr.testing.assert_identical(cnp.read_root(url, {"h": "d/{name}"}), expected)
    assert cnp.read_root([url, path.as_uri()])["d/h"].sum() == 2 * expected.h.sum()
    assert cnp.read_events(url, weight="x").counts == 36
    path.write_bytes(path.read_bytes()[:-9])
    for address, message in {
        url: "cut short",
        f"{server}/none.root": "There is no file at",
        f"{server}/{{run}}.root": "cannot be listed",
        "unheard://file.root": "Cannot open unheard://",
    }.items():
        with pytest.raises(cnp.CnpError, match=message):
            cnp.read_root(address)
    with pytest.raises(ValueError, match="is a URL"):
        cnp.write_root(url, expected)


@pytest.mark.parametrize("name", ["a b.root", "θ#1.root", "100%20.root"])
def test_names_that_a_url_encodes(write, server, name):
    path = write({"h": th1([3])}, name)
    for address in (path.as_uri(), f"file://{path}", f"{server}/{quote(name)}"):
        assert cnp.read_root(address).h.item() == 3
    with pytest.raises(cnp.CnpError, match="given twice"):
        cnp.read_root([path, path.as_uri()])


def spoilt(whole, places):
    for place in places:
        yield whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]
        yield whole[:place]


@pytest.mark.parametrize("compression", [uproot.ZLIB(1), uproot.LZMA(1), uproot.LZ4(1)])
def test_damage_gives_an_error_or_the_right_numbers(tmp_path, compression):
    path = tmp_path / "file.root"
    with uproot.recreate(path, compression=compression) as file:
        file["h"] = th1(np.arange(100))
        file.mktree("events", {"x": np.arange(300.0) % 7})
    with uproot.open(path) as file:
        key, branch = file.key("h"), file["events/x"]
        basket = branch.member("fBasketSeek")[0] + branch.basket_key(0).fKeylen
        spans = (
            range(key.fSeekKey + key.fKeylen, key.fSeekKey + key.fNbytes, 7),
            range(basket, basket + branch.basket_key(0).data_compressed_bytes, 5),
        )
    whole = path.read_bytes()
    readers = cnp.read_root, partial(cnp.read_events, weight="x", workers=1)
    expected = [read(path) for read in readers]
    for read, right, places in zip(readers, expected, spans, strict=True):
        refused = 0
        for content in spoilt(whole, places):
            path.write_bytes(content)
            try:
                xr.testing.assert_identical(read(path), right)
            except cnp.CnpError:
                refused += 1
        assert refused > 1.8 * len(places)


def test_a_file_and_its_url_are_the_same_file(write):
    path = write({"h": th1([1])})
    with pytest.raises(ValueError, match="given twice"):
        cnp.read_root([path, f"file://{path}"])


@pytest.mark.parametrize("flow", [False, True])
def test_a_job_that_filled_no_label_adds_nothing(write, flow):
    full = write({"h": labelled({"a": 1, "b": 2})}, "full.root")
    empty = write({"h": th1([0], fBits2=2)}, "empty.root")
    for paths in ([empty, full], [full, empty]):
        assert cnp.read_root(paths, flow=flow).h.to_series().to_dict() == {
            "a": 1,
            "b": 2,
        }
    with pytest.raises(ValueError, match="bins of 'x' differ"):
        cnp.read_root([full, write({"h": th1([1])})], {"h": "h"}, flow=flow)
