"""The HTML report, as text and in a browser."""

import base64
import hashlib
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import uproot
import xarray as xr
from conftest import unavailable
from counting import measured
from matplotlib.figure import Figure
from matplotlib.image import imread
from reactors import AWKWARD, reactor_analysis
from support import fit_constant, on_off_data

import cnptools as cnp
from cnptools.spectra.axes import binned_coords

SAMPLES = Path(__file__).parents[1] / "samples"
SPECTRA = Path(__file__).parents[2] / "data" / "spectra.root"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(source if isinstance(source, str) else source.read_text("utf-8"))
        self.text = "\n".join(self.pieces)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.pieces.append(data)

    def pictures(self):
        """The text in each."""
        sources = [
            attrs["src"].partition(",")[2] for tag, attrs in self.tags if tag == "img"
        ]
        trees = (ElementTree.fromstring(base64.b64decode(each)) for each in sources)
        return ["\n".join(tree.itertext()) for tree in trees]

    def verdict(self):
        return next(attrs["class"] for tag, attrs in self.tags if tag == "p")


def report(folder, content, **options):
    cnp.write_report(folder / "report.html", content, overwrite=True, **options)
    return Page(folder / "report.html")


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A fit whose labels are all markup of some kind, with its report."""
    folder = tmp_path_factory.mktemp("report")
    analysis = reactor_analysis(AWKWARD[:3], ("信号", AWKWARD[3]))
    source = folder / "<in>.txt"
    source.write_text("input")
    provenance = cnp.Provenance(source, notes="</p><b>note", warnings="<i>careful")
    result = cnp.fit(analysis)
    cnp.write_root(folder / "fit.root", result, provenance=provenance)
    cnp.write_report(folder / "fit.html", folder / "fit.root", title="</title><u>")
    return analysis, result, folder / "fit.html"


def test_a_report_has_all_its_parts(awkward):
    analysis, result, path = awkward
    page = Page(path)
    for part in (
        repr(result).splitlines()[0],
        result.describe(),
        f"{cnp.goodness_of_fit(analysis).p_value:.3g}",
        hashlib.sha256(b"input").hexdigest(),
        np.__version__,
    ):
        assert part in page.text
    assert len(page.pictures()) == 4


def test_labels_stay_text_and_nothing_is_fetched(awkward):
    page = Page(awkward[2])
    assert not {tag for tag, _ in page.tags} & {"script", "b", "i", "u", "in", "link"}
    links = [
        v for _, attrs in page.tags for k, v in attrs.items() if k in ("src", "href")
    ]
    assert all(each.startswith(("data:image/svg+xml;", "#")) for each in links)
    for text in (AWKWARD[1], "</p><b>note", "<i>careful", "<in>.txt", "</title><u>"):
        assert text in page.text
    assert "\x1b" not in page.text
    for text in (*AWKWARD[:2], "信号", "_hidden"):
        assert text in page.pictures()[0]


def test_chromium_shows_it(awkward, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        unavailable("Chromium is not installed")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"),
        *(
            "--window-size=1000,1600",
            f"--screenshot={tmp_path / 'shot.png'}",
            "--dump-dom",
        ),
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    shown = subprocess.run(
        [browser, *flags, awkward[2].as_uri()],
        capture_output=True,
        encoding="utf-8",
        check=True,
        timeout=120,
    )
    page = Page(shown.stdout)
    assert "script" not in {tag for tag, _ in page.tags}
    assert AWKWARD[1] in page.text
    pixels = (255 * imread(tmp_path / "shot.png")[..., :3]).round()
    # Only a picture that was decoded and drawn has the colour of the largest component.
    assert (pixels == (0x3F, 0x90, 0xDA)).all(axis=-1).sum() > 5000


def test_the_verdict_doubts_a_valid_fit_that_is_poor(tmp_path):
    assert report(tmp_path, fit_constant([50, 55], "cnp")).verdict() == "good"
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(10.0, sigma=1))
    page = report(tmp_path, cnp.fit(cnp.Analysis(model, [50, 55])))
    assert page.verdict() == "doubtful"
    assert "describes the data poorly" in page.text
    assert "Beyond 3σ, among 1 pull: mu." in page.text


def test_a_failed_fit_has_a_report_too(tmp_path):
    with pytest.warns(cnp.FitWarning):
        result = cnp.fit(measured([1, 2], predict=lambda mu: 0 * mu))
    page = report(tmp_path, result)
    assert page.verdict() == "bad"
    assert result.message in page.text


def test_the_files_of_the_data_are_named(tmp_path):
    ds = cnp.read_root(SPECTRA, {"off": "off/{detector}"}, axes="energy")
    data = cnp.rebin(ds.sel(detector="d1"), energy=[0, 4, 8]).off
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(100.0))
    cnp.write_root(tmp_path / "fit.root", cnp.fit(cnp.Analysis(model, data)))
    assert f"read from {SPECTRA}" in report(tmp_path, tmp_path / "fit.root").text


@pytest.mark.slow
def test_every_other_kind_of_result_has_a_chapter(tmp_path):
    page = report(tmp_path, SAMPLES / "reports-v1.root")
    assert "Not drawn" not in page.text
    assert len(page.pictures()) == 10
    for name in ("interval", "belt", "comparison", "goodness"):
        assert (
            repr(cnp.read_result(SAMPLES / "reports-v1.root", name)).split("\n")[0]
            in page.text
        )


def test_toys_keep_their_provenance_and_come_back_whole(tmp_path):
    toys = cnp.fit_toys(measured([1, 2]), 20, seed=1, workers=1)
    cnp.write_root(
        tmp_path / "toys.root", toys, provenance=cnp.Provenance(notes="seed 1")
    )
    assert cnp.read_root(tmp_path / "toys.root").identical(toys)
    page = report(tmp_path, tmp_path / "toys.root")
    assert "20 toys, of which 0 failed" in page.text
    assert "seed 1" in page.text


def test_too_many_spectra_are_shown_as_their_sum(tmp_path):
    data = on_off_data(25, bins=3).off.assign_coords(
        binned_coords("energy", np.arange(4.0))
    )
    model = cnp.Model(lambda b: b, b=cnp.Parameter(10.0))
    page = report(tmp_path, cnp.fit(cnp.Analysis(model, data)))
    assert "off: the data and the best fit, summed over detector." in page.text
    assert len(page.pictures()) == 2


def test_a_users_own_figure_is_a_chapter(tmp_path):
    ax = Figure().add_subplot(title="my own")
    assert "my own" in report(tmp_path, {"extra": ax}).pictures()[0]


def test_backticks_mark_code_in_messages_but_not_in_labels(tmp_path):
    labels = ["a`b, c`d", "`a, b`", "``a``", "'`a`'", "` a `", "`a\nb`"]
    toys = xr.Dataset(
        {
            "my `mu`": ("toy", [np.nan]),
            "status": ("toy", [1]),
            "reason": ("toy", ["In `a, give `start`."]),
        }
    )
    provenance = cnp.Provenance(notes=["`f(x, <b>)`", *labels], warnings="See `fix`.")
    page = report(tmp_path, toys, provenance=provenance, title="`title`")
    spans = re.findall(
        "<code>(.*?)</code>", (tmp_path / "report.html").read_text("utf-8")
    )
    assert set(spans) >= {"start", "fix", "reason", "f(x, &lt;b&gt;)"}
    assert {*labels, "my `mu`", "`title`"} <= set(page.pieces)
    assert "In `a, give " in page.text


def test_an_input_is_recorded_as_it_was(tmp_path):
    (path := tmp_path / "input.txt").write_text("old")
    first = cnp.Provenance(path)
    path.write_text("changed")
    assert hashlib.sha256(b"old").hexdigest() in repr(
        first.extended(path, notes="later")
    )


def test_nothing_is_written_for_bad_input(tmp_path):
    (tmp_path / "old.html").write_text("precious")
    with pytest.raises(FileExistsError):
        cnp.write_report(tmp_path / "old.html", fit_constant([1, 2], "cnp"))
    damaged = shutil.copy(
        SAMPLES / "result-v1-diagnosed.root", tmp_path / "damaged.root"
    )
    with uproot.update(damaged) as file:
        file["provenance.json"] = '{"format": "cnptools.provenance", "version": 1}'
    for content, message in (
        (SPECTRA, "no result in"),
        (measured([1]), "cannot show a Analysis"),
        (damaged, "provenance in .* is damaged"),
    ):
        with pytest.raises(cnp.CnpError, match=message):
            cnp.write_report(tmp_path / "old.html", content, overwrite=True)
    assert (tmp_path / "old.html").read_text() == "precious"
