"""The tutorial that redoes the paper, with fewer toys."""

import re
import runpy
import sys
from pathlib import Path

import example_1
import example_3
import numpy as np
import pytest
import tables
import xarray as xr
from figures import FIGURES
from references import QUANTITIES
from studies import BY_FIGURE, STUDIES
from styles import STYLES

import cnptools as cnp

TUTORIAL = Path(__file__).parents[2] / "tutorials/cnp_paper"


def computed(name, fewer):
    study = STUDIES[name].reduced(fewer)
    results = [study.function(**each, n=study.toys, seed=1) for each in study.steps()]
    return study.gathered(results)


@pytest.mark.parametrize(
    ("name", "fewer"),
    [
        ("estimates", 25),
        ("rises", 50),
        ("intervals", 100),
        ("on_off", 50),
        ("fitted", 15),
        ("absorbed", 15),
        ("line", 25),
    ],
)
@pytest.mark.slow
def test_the_reference_values_are_met_and_told_from_others(name, fewer):
    found = computed(name, fewer)
    rows = [r for r in tables.compared({name: found}) if r.reference is not None]
    assert len(rows) == sum(len(q.references()) for q in QUANTITIES if q.study == name)
    # The paper's own Poisson interval is shorter: see the test of the exact belt.
    rows = [r for r in rows if r.statistic != "poisson" or "the paper" not in r.title]
    assert [row for row in rows if row.failed or not row.agrees] == []
    mixed_up = tables.compared({name: found.roll(statistic=1)})
    assert sum(r.reference is not None and not r.agrees for r in mixed_up) >= 3


def test_the_other_remedies_have_their_closed_forms():
    toys = {"n": 500, "seed": 1}
    m = cnp.draw_toys(example_1.counting("cnp"), **toys).counts
    inverse, square = (1 / m).mean("bin"), (m**2).mean("bin")
    for statistic, wanted in {
        "iterated": m.mean("bin"),
        "mighell": 1 / (1 / (m + 1)).mean("bin"),
        "average": (1 / inverse + 2 * np.sqrt(square)) / 3,
    }.items():
        found = example_1.bias(statistic, **toys)
        assert found["mean"] == pytest.approx(wanted.mean().item() - 15, abs=1e-5)
        assert found.spread == pytest.approx(wanted.std().item(), abs=1e-5)


def test_the_spread_in_example_3_is_that_of_subtracting_the_background():
    # Of each detector's 16 bins of background, the outer two count with 0.75.
    on, off = 160 * 30 + 150 * 15.5, 150 * (14 + 2 * 0.75**2)
    found = example_3.bias("cnp", absorbed=False, n=40_000, seed=1)
    assert abs(found.spread - np.sqrt(on + off) / (160 * 30)) < 3.5 * found.spread_error


def test_poisson_with_the_covariance_of_example_3_is_the_fit_with_its_pulls():
    def predict(eps, eps_d, b):
        return {"on": example_3.with_signal(eps + eps_d, b), "off": b}

    analysis = example_3.fitted_background("poisson")
    pulls = cnp.Parameter(0.0, over=example_3.ds.detector, sigma=0.02)
    model = cnp.Model(predict, eps_d=pulls, **analysis.model.parameters)
    toys = {"n": 200, "seed": 1}
    pulled = analysis.replace(model=model, covariance=None)
    wanted = cnp.fit_toys(pulled, nuisances="fixed", **toys).eps.mean().item()
    found = example_3.bias("poisson", absorbed=False, **toys)
    assert found["mean"] == pytest.approx(wanted, abs=1e-6)


def test_no_two_statistics_differ_in_colour_alone():
    for key in ("linestyle", "marker"):
        assert len({style[key] for style in STYLES.values()}) == len(STYLES)


def test_it_uses_only_the_public_interface():
    code = "".join(path.read_text(encoding="utf-8") for path in TUTORIAL.glob("*.py"))
    assert set(re.findall(r"\bcnp\.(\w+)", code)) <= {*cnp.__all__, "__version__"}
    assert not re.search(r"(from|import) cnptools\.|(?<!self)\._[a-z]", code)


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    def run(*arguments):
        monkeypatch.setattr(
            sys, "argv", ["", "-o", str(tmp_path), "--quick", *arguments]
        )
        runpy.run_path(str(TUTORIAL), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.slow
def test_the_quick_run_writes_everything_and_resumes(command, tmp_path):
    printed = command("--workers", "1")
    for number in FIGURES:
        assert (tmp_path / f"figure_{number}.png").read_bytes().startswith(b"\x89PNG")
    assert FIGURES.keys() == BY_FIGURE.keys()
    assert "| CNP | 13." in (tmp_path / "table_1.md").read_text(encoding="utf-8")
    count = sum(len(each.references()) for each in QUANTITIES)
    assert int(re.search(rf"(\d+) of {count} agree", printed)[1]) >= count - 2
    assert re.search(r"Cubic Neyman .* \d+% failed", printed)

    first, kept = command("--figure", "6"), sorted((tmp_path / "steps").iterdir())
    assert "Example 1" not in first
    assert first[: first.index("10 of 10 agree")] in printed
    stored = {path: cnp.read_root(path) for path in kept if "example_2" in path.name}
    times = {path: path.stat().st_mtime_ns for path in kept}
    (lost := min(stored)).write_bytes(b"root")
    assert command("--figure", "6") == first
    assert [path for path in kept if path.stat().st_mtime_ns != times[path]] == [lost]
    xr.testing.assert_identical(cnp.read_root(lost), stored[lost])
    assert command("--figure", "6", "--seed", "2") != first


def test_a_mistake_has_no_traceback(command):
    with pytest.raises(SystemExit, match=r"error: .*workers"):
        command("--figure", "6", "--workers", "0")
