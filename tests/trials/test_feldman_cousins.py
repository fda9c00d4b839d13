"""Feldman–Cousins against exact constructions."""

import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from counting import Peak, measured, one_count, oscillation, plane
from releases import excess_search, read_microboone
from scipy.stats import chi2, poisson
from support import along, literal_terms, warns_of_version

import cnptools as cnp

COUNTS = np.arange(120)


def exact_belt(mus, background, cl):
    """For each mean: the counts by their rank until they hold cl, and each count's p-value."""
    chances = poisson.pmf(COUNTS, mus[:, None] + background)
    ratios = chances / poisson.pmf(COUNTS, np.maximum(COUNTS, background))
    accepted, p_values = np.zeros(chances.shape, dtype=bool), np.zeros(chances.shape)
    for row, (chance, ratio) in enumerate(zip(chances, ratios, strict=True)):
        for count in COUNTS:
            better = ratio > ratio[count] * (1 + 1e-9)
            accepted[row, count] = chance[better].sum() < cl and chance[count] > 0
            p_values[row, count] = chance[~better].sum()
    return accepted, p_values


@pytest.mark.parametrize(
    ("count", "background"), [(0, 0), (0, 3), (1, 0), (2, 3), (5, 0), (6, 3), (10, 3)]
)
def test_a_count_over_a_background_is_the_exact_construction(count, background):
    mus, toys = np.linspace(0, 15, 61), 10_000
    accepted, p_values = (each[:, count] for each in exact_belt(mus, background, 0.9))
    found = cnp.feldman_cousins(one_count(count, background), {"mu": mus}, toys, seed=1)
    errors = np.sqrt(p_values.clip(max=1) * (1 - p_values).clip(min=0) / toys)
    assert (abs(found.points.p_value - p_values) <= 4 * errors + 2 / toys).all()
    assert found.points.failed.sum() == 0
    clear = abs(p_values - 0.1) > 4 * errors
    assert (found.region(0.9) == accepted)[clear].all()
    interval = found.interval(0.9)
    assert (interval.lower, interval.upper) == pytest.approx(
        mus[accepted][[0, -1]], abs=0.3
    )


@pytest.mark.parametrize(
    ("count", "background", "published"),
    [(0, 0, (0, 2.44)), (1, 0, (0.11, 4.36)), (6, 3, (0.15, 8.47))],
)
def test_the_papers_table(count, background, published):
    mus = np.unique(
        [np.linspace(max(end - 0.2, 0), end + 0.2, 21) for end in published]
    )
    found = cnp.feldman_cousins(
        one_count(count, background), {"mu": mus}, 40_000, seed=1
    )
    interval = found.interval(0.9)
    assert (interval.lower, interval.upper) == pytest.approx(published, abs=0.04)


@pytest.mark.parametrize(
    ("value", "published"), [(-1.0, (0, 0.81)), (0.5, (0, 2.14)), (1.5, (0.22, 3.14))]
)
def test_a_gaussian_near_its_bound_is_the_papers_table(value, published):
    analysis = measured(value, mu=cnp.Parameter(1.0, bounds=(0, None)))
    found = cnp.feldman_cousins(analysis, {"mu": np.linspace(0, 4, 41)}, 50_000, seed=2)
    interval = found.interval(0.9)
    assert (interval.lower, interval.upper) == pytest.approx(published, abs=0.025)
    assert 0.002 < interval.monte_carlo_errors[1] < 0.015


@pytest.mark.parametrize("truth", [0.0, 0.3])
def test_it_covers_near_a_bound_where_wilks_covers_too_much(truth):
    """Each experiment has its own construction, at its own profiled nuisances.

    An analysis for each would compile a solver for each. So they are all fitted as
    stacks, and `feldman_cousins` must give the same for every fifth.
    """
    peak, experiments, toys, cl = Peak(), 150, 400, 0.6827
    analysis, names = peak.analysis(), list(peak.model.parameters)

    def fitted(stack):
        held = cnp.fit_stack(analysis, stack, fix={"mu": truth}, keep=names, workers=1)
        free = cnp.fit_stack(analysis, stack, start={"mu": truth}, workers=1)
        return held[names], (held.chi2 - free.chi2).values

    stack = cnp.draw_toys(analysis, experiments, seed=5, truth={"mu": truth})
    profiles, rises = fitted(stack)
    drawn = [
        cnp.draw_toys(analysis, toys, seed=k, truth=profiles.isel(toy=k, drop=True))
        for k in range(experiments)
    ]
    _, of_toys = fitted(xr.concat(drawn, "toy").drop_vars("toy"))
    p_values = np.mean(of_toys.reshape(-1, toys) >= rises[:, None] - 1e-5, axis=1)
    for index in range(0, experiments, 5):
        toy = stack.isel(toy=index, drop=True)
        model = cnp.Model(
            peak.predict,
            mu=peak.model.parameters["mu"],
            norm=cnp.Parameter(toy.norm_centre, sigma=peak.norm_sigma),
            shape=cnp.Parameter(toy.shape_centre, sigma=peak.bin_sigma),
        )
        own = cnp.Analysis(model, toy.counts, "poisson")
        found = cnp.feldman_cousins(own, {"mu": truth}, toys, seed=index, workers=1)
        assert found.points.delta_chi2.item() == pytest.approx(rises[index], abs=1e-5)
        assert found.points.p_value.item() == pytest.approx(
            p_values[index], abs=1.5 / toys
        )
    error = np.sqrt(cl * (1 - cl) / experiments)
    assert np.mean(p_values >= 1 - cl) == pytest.approx(cl, abs=2.5 * error)
    assert truth or np.mean(rises <= 1) > cl + 2.5 * error


def test_two_gaussian_parameters_have_wilks_threshold():
    grid = {"a": np.linspace(-3, 3, 13), "b": np.linspace(-3, 3, 13)}
    found = cnp.feldman_cousins(plane(0, 0), grid, 4000, seed=1)
    critical = found.critical(0.9)
    assert (abs(critical.delta_chi2 - chi2.ppf(0.9, 2)) < 3 * critical.error).all()
    # The error of a quantile is the binomial one over the density.
    wanted = np.sqrt(0.09 / 4000) / chi2.pdf(chi2.ppf(0.9, 2), 2)
    np.testing.assert_allclose(critical.error, wanted, rtol=0.4)
    (line,) = found.contours(0.9)
    np.testing.assert_allclose(
        np.hypot(line.a, line.b), chi2.ppf(0.9, 2) ** 0.5, rtol=0.04
    )
    assert (found.region(0.9) == (found.points.delta_chi2 <= critical.delta_chi2)).all()
    with pytest.raises(cnp.CnpError, match="Use `region` or `contours`"):
        found.interval()


def test_the_toys_are_those_of_fit_toys_at_the_profiled_values():
    analysis = Peak().analysis("cnp")
    profile = cnp.fit(analysis, fix={"mu": 1.2}).values
    for truth, options in (
        (profile, {}),
        ({"mu": 1.2}, {"profiled": False, "nuisances": "prior"}),
    ):
        found = cnp.feldman_cousins(analysis, {"mu": [0.5, 1.2]}, 50, seed=4, **options)
        same = {
            "seed": 4,
            "truth": truth,
            "nuisances": options.get("nuisances", "frequentist"),
        }
        held, free = (
            cnp.fit_toys(analysis, 50, fix=f, **same).chi2 for f in ({"mu": 1.2}, {})
        )
        np.testing.assert_allclose(found.toys.delta_chi2[1], held - free, atol=1e-4)


@pytest.mark.slow
def test_a_region_in_two_pieces():
    analysis = measured(9.0, predict=lambda mu: mu**2, mu=cnp.Parameter(1.0))
    found = cnp.feldman_cousins(
        analysis, {"mu": np.linspace(-4, 4, 81)}, 3000, seed=1, workers=1
    )
    pieces = np.sqrt([[10, 8], [8, 10]]) * [[-1], [1]]
    np.testing.assert_allclose(found.interval().pieces, pieces, atol=0.015)
    assert "several minima" in found.notes[0]


def test_toys_seek_their_best_fit_between_the_points_of_a_coarse_scan():
    analysis = oscillation(amplitude=0.02)
    grid = {"amplitude": [0.01, 0.04], "dm2": np.linspace(0.3, 4, 6)}
    fine = {"amplitude": [0.01, 0.02, 0.04], "dm2": np.linspace(0.3, 4, 150)}
    with warnings.catch_warnings(action="ignore", category=cnp.FitWarning):
        sought, wanted = (
            cnp.feldman_cousins(analysis, grid, 100, seed=1, starts=starts)
            for starts in (None, fine)
        )
    assert any("starts within the grid" in note for note in sought.notes)
    assert sought.minimum == pytest.approx(wanted.minimum)
    assert (wanted.toys - sought.toys).delta_chi2.mean() < 0.03


def test_starts_that_are_far_too_coarse_are_warned_of():
    grid, starts = {"amplitude": [0.05]}, {"dm2": np.linspace(0.3, 4, 9)}
    with pytest.warns(cnp.FitWarning, match="`starts` is too coarse for dm2"):
        cnp.feldman_cousins(
            oscillation(0.0, seed=3), grid, 8, seed=1, starts=starts | grid
        )


@pytest.mark.parametrize(
    ("analysis", "grid", "toys"),
    [
        (one_count(6, 3), {"mu": np.linspace(0, 15, 76)}, 10_000),
        (
            plane(0.3, 0),
            {"a": np.linspace(-4, 4, 21), "b": np.linspace(-4, 4, 21)},
            2000,
        ),
    ],
)
@pytest.mark.slow
def test_the_adaptive_mode_finds_the_same_region_with_a_fifth_of_the_toys(
    analysis, grid, toys
):
    full, adapted = (
        cnp.feldman_cousins(analysis, grid, toys, seed=1, adaptive=each, workers=1)
        for each in (None, 0.9)
    )
    xr.testing.assert_identical(adapted.region(0.9), full.region(0.9))
    assert adapted.points.toys.sum() <= full.points.toys.sum() / 5
    if len(grid) == 1:
        assert adapted.interval(0.9).pieces == full.interval(0.9).pieces
    with pytest.warns(cnp.FitWarning, match="Add that level to `adaptive`"):
        adapted.region(0.6827)


def test_warnings_of_the_grids_end_and_of_too_few_toys():
    found = cnp.feldman_cousins(
        one_count(6, 0), {"mu": np.linspace(1, 7, 13)}, 200, seed=1
    )
    with pytest.warns(cnp.FitWarning, match="ends at 7: the end of the grid"):
        assert found.interval(0.9).upper_end == "grid"
    with pytest.warns(cnp.FitWarning) as caught:
        found.interval(0.99)
    assert "200 toys at the boundary are too few for 99%" in str(caught[0].message)
    assert "the end of the grid" in repr(found)
    assert found.critical(0.999).delta_chi2.isnull().all()
    missed = cnp.feldman_cousins(one_count(6, 0), {"mu": [20, 30]}, 200, seed=1)
    with pytest.warns(cnp.FitWarning, match="No point of the grid is accepted"):
        assert missed.interval().lower_end == "empty"


def test_a_coarse_grid_is_warned_of_and_keeps_the_best_fit_inside():
    found = cnp.feldman_cousins(
        measured(1.1), {"mu": np.linspace(-10, 10, 11)}, 5000, seed=1
    )
    with pytest.warns(cnp.FitWarning, match="too coarse.*mu = 0 to 1.1"):
        interval = found.interval()
    assert (interval.lower, interval.upper) == pytest.approx((0.1, 2.1), abs=0.05)


def test_an_end_next_to_an_impossible_point_is_marked():
    found = cnp.feldman_cousins(
        one_count(1, 0), {"mu": np.linspace(0, 6, 13)}, 2000, seed=1
    )
    assert (found.interval(0.9).lower, found.interval(0.9).lower_end) == (
        0,
        "impossible",
    )
    assert found.points.toys[0] == found.points.p_value[0] == 0


def test_failed_toys_are_counted_and_left_out():
    """A negative toy drives the mean to where its root is not defined."""
    analysis = measured(1.0, predict=lambda mu: np.sqrt(mu), mu=cnp.Parameter(1.0))
    with pytest.warns(cnp.FitWarning, match="of 40 toys have a fit that failed"):
        found = cnp.feldman_cousins(analysis, {"mu": [0.5]}, 40, seed=1)
    negative = (
        cnp.draw_toys(analysis, 40, seed=1, truth={"mu": 0.5}).counts.values.ravel() < 0
    )
    np.testing.assert_array_equal(found.toys.delta_chi2[0].isnull(), negative)
    assert found.points.failed.item() == negative.sum() > 0


def test_the_bias_is_measured_and_corrected_for():
    counts = along("bin", [12, 17, 9, 15, 21, 14, 13, 18, 11, 16])
    analysis = cnp.Analysis(
        cnp.Model(lambda mu: mu, mu=cnp.Parameter(15.0)), counts, "neyman"
    )
    grid = {"mu": np.linspace(11, 18, 15)}
    plain, corrected = (
        cnp.feldman_cousins(analysis, grid, 20_000, seed=1, bias=b)
        for b in (None, "toys")
    )
    at_15 = corrected.points.sel(mu=15)
    assert at_15.mu_bias.item() == pytest.approx(-0.958, abs=0.03)
    terms = literal_terms("neyman", counts, 15 + at_15.mu_bias.item())
    assert at_15.delta_chi2.item() == pytest.approx(terms.sum() - corrected.minimum)
    # The paper's critical value, and one that is near the spread's square again.
    assert plain.critical().delta_chi2.sel(mu=15).item() == pytest.approx(
        2.00, abs=0.07
    )
    assert corrected.critical().delta_chi2.sel(mu=15) < 1.35
    widths = [
        each.interval().upper - each.interval().lower for each in (plain, corrected)
    ]
    assert widths[1] < 0.85 * widths[0]


@pytest.mark.slow
def test_workers_executors_and_checkpoints_change_nothing(tmp_path):
    grid, path = {"amplitude": [0.01, 0.04, 0.07]}, tmp_path / "belt.checkpoint"
    starts = {"dm2": np.linspace(0.4, 4, 20)}

    def run(toys, **options):
        found = cnp.feldman_cousins(
            oscillation(), grid, toys, seed=1, starts=starts, **options
        )
        return found.toys

    wanted = run(150, workers=1)
    run(70, checkpoint=path, adaptive=0.6827)
    xr.testing.assert_identical(run(150, checkpoint=path), wanted)
    size = path.stat().st_size
    xr.testing.assert_identical(run(90, checkpoint=path), wanted.isel(toy=slice(90)))
    assert path.stat().st_size == size
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        xr.testing.assert_identical(run(150, executor=executor), wanted)
    grid["amplitude"][0] = 0.02
    with pytest.raises(cnp.CnpError, match="differs in: the grid of 'amplitude'"):
        run(150, checkpoint=path)


def stored(toys, path=None):
    grid = {"mu": [0.5, 1, 2]}
    return cnp.feldman_cousins(
        Peak().analysis(), grid, toys, seed=1, checkpoint=path
    ).toys


@pytest.mark.parametrize("version", [1, 2])
def test_the_sample_checkpoint_opens_and_extends(tmp_path, version):
    sample = Path(__file__).with_name("samples") / f"belt-v{version}.checkpoint"
    path = Path(shutil.copy(sample, tmp_path))
    with warns_of_version(version):
        kept = stored(16, path)
    assert path.read_bytes() == sample.read_bytes()
    with warns_of_version(version):
        extended = stored(24, path)
    xr.testing.assert_identical(extended.isel(toy=slice(16)), kept)
    xr.testing.assert_allclose(extended, stored(24), rtol=0, atol=1e-5)


@pytest.mark.slow
def test_microboones_published_limit(outside_data):
    analysis = excess_search(read_microboone(outside_data))
    grid = {"x": [0, 0.46, 0.5, 0.54]}
    belt = cnp.feldman_cousins(
        analysis, grid, 30_000, seed=1, adaptive=0.955, workers=1
    )
    found = belt.interval(0.955)
    assert found.upper == pytest.approx(0.502, abs=0.01)
    assert found.monte_carlo_errors[1] < 0.005


@pytest.mark.parametrize(
    ("toys", "options", "message"),
    [
        (0, {}, "at least one"),
        (1e3, {}, "Give an integer"),
        (10, {"seed": None}, "Give an integer, such as seed=1"),
        (10, {"adaptive": True}, "Give a confidence level"),
        (10, {"adaptive": []}, "has no level"),
        (10, {"nuisances": "bayes"}, "Choose one of"),
        (10, {"profiled": "no"}, "True or False"),
        (10, {"bias": "auto"}, "mapping from scanned parameter"),
        (10, {"workers": 0}, "less than 1"),
    ],
)
def test_bad_arguments(toys, options, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.feldman_cousins(
            one_count(3, 0), {"mu": [1, 2]}, toys, **{"seed": 1, **options}
        )
