"""fold, smear and move, against simulated events and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.interpolate import PchipInterpolator
from support import along, assert_exact_derivatives

import cnptools as cnp
from cnptools.spectra.axes import binned_coords

FINE = np.linspace(0, 14, 141)
MEASURED = np.array([1.0, 1.5, 2, 2.5, 3, 3.33, 4, 5, 6, 7, 9])
UNEVEN = np.array([0.5, 1, 2, 2.5, 4, 5, 7])
DETECTORS = along("detector", [1.0, 2.0], ["near", "far"])


def binned(contents, edges, dim="energy"):
    edges = np.asarray(edges, float)
    low, high = edges[:-1], edges[1:]
    coords = {
        dim: (low + high) / 2,
        f"{dim}_low": (dim, low),
        f"{dim}_high": (dim, high),
    }
    return xr.DataArray(np.asarray(contents, float), coords, dim)


SPECTRUM = binned([3, 20, 14, 30, 9, 2], UNEVEN)


@pytest.fixture(scope="module")
def events():
    energies = np.random.default_rng(1).gamma(6, 0.6, 2_000_000)
    return energies[energies < FINE[-1]]


def assert_describes(prediction, moved, edges, unmoved):
    """Only events that change their bin fluctuate, so this is stricter than √n."""
    counts = np.histogram(moved, edges)[0]
    changed = np.digitize(moved, edges) != np.digitize(unmoved, edges)
    variance = sum(np.histogram(each[changed], edges)[0] for each in (moved, unmoved))
    assert np.sum((prediction - counts) ** 2 / variance) < 2 * counts.size
    assert np.sum((np.histogram(unmoved, edges)[0] - counts) ** 2 / variance) > 1000


@pytest.mark.parametrize(
    "mapping",
    [
        lambda e: 1.02 * e,
        lambda e: 0.9 * e - 0.1,
        lambda e: e * (1.05 - 0.2 * np.exp(-e / 2)),
    ],
)
@pytest.mark.parametrize("edges", [FINE, FINE[::4]])
def test_moving_agrees_with_moving_events(events, mapping, edges):
    spectrum = binned(np.histogram(events, edges)[0], edges)
    moved = cnp.move(spectrum, "energy", mapping, to=MEASURED)
    if edges is FINE:
        assert_describes(moved, mapping(events), MEASURED, events)
    np.testing.assert_allclose(
        moved, np.histogram(mapping(events), MEASURED)[0], rtol=0.015
    )


def test_smearing_agrees_with_smearing_events(events):
    def sigma(energy):
        return np.sqrt(0.15**2 * energy + 0.1**2)

    smeared = events + sigma(events) * np.random.default_rng(2).normal(size=events.size)
    spectrum = binned(np.histogram(events, FINE)[0], FINE)
    found = cnp.smear(spectrum, "energy", sigma(spectrum.energy), to=MEASURED)
    assert_describes(found, smeared, MEASURED, events)


def test_a_bin_is_smeared_as_the_integral_says_far_into_the_tails():
    edges = np.array([-3, -1, 1.2, 1.4, 3, 4, 6])
    found = cnp.smear(binned([1], [1, 2]), "energy", 0.2, to=edges)

    def chance(x, low, high):
        side = stats.norm(x, 0.2)
        return (
            side.sf(low) - side.sf(high)
            if low > 1.5
            else side.cdf(high) - side.cdf(low)
        )

    expected = [
        integrate.quad(chance, 1, 2, (low, high), epsabs=0)[0]
        for low, high in pairwise(edges)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_moving_follows_scipys_monotone_spline_of_the_running_total():
    edges = np.linspace(1.3, 4.9, 9)
    found = cnp.move(SPECTRUM, "energy", lambda e: e**0.95 + 0.3, to=edges)
    total = PchipInterpolator(UNEVEN**0.95 + 0.3, np.append(0, SPECTRUM.cumsum()))
    np.testing.assert_allclose(found, np.diff(total(edges)), rtol=1e-12)


CONTENTS = st.lists(
    st.sampled_from([0, 0, 1e-85, 0.3, 7, 50, 1e9]), min_size=6, max_size=6
)


@settings(max_examples=40)
@given(
    CONTENTS, st.sampled_from([0.0, 1e-16, -1e-16, 0.03, -0.4, 1.5]), st.floats(0, 30)
)
def test_events_are_conserved_and_never_negative(contents, stretch, sigma):
    spectrum = binned(contents, UNEVEN)
    for found in (
        cnp.move(spectrum, "energy", lambda e: e * (1 + stretch)),
        cnp.move(
            spectrum, "energy", lambda e: e * (1 + stretch), to=np.linspace(0, 20, 17)
        ),
        cnp.smear(spectrum, "energy", sigma),
    ):
        assert found.sum().item() == pytest.approx(sum(contents), rel=1e-11, abs=0)
        assert (found >= 0).all()


@settings(max_examples=40)
@given(CONTENTS)
def test_no_effect_changes_nothing(contents):
    spectrum = binned(contents, UNEVEN) * DETECTORS
    for found in (
        cnp.move(spectrum[::-1], "energy", lambda e: e),
        cnp.smear(spectrum[::-1], "energy", 0),
    ):
        xr.testing.assert_allclose(found, spectrum, rtol=1e-13, atol=0)


def test_each_detector_has_its_own_effect_and_an_absent_one_stays_so():
    measured = binned(np.zeros(3), [1, 2, 4, 6], "visible").visible
    spectrum = SPECTRUM * DETECTORS.where(DETECTORS > 1)
    for effect in (
        lambda spectrum, x: cnp.move(spectrum, "energy", lambda e: e + x, to=measured),
        lambda spectrum, x: cnp.smear(spectrum, "energy", x, to=measured),
    ):
        found = effect(spectrum, 0.1 * DETECTORS[::-1])
        assert found.dims == ("visible", "detector")
        assert found.sel(detector="near").isnull().all()
        xr.testing.assert_allclose(
            found.sel(detector="far", drop=True), effect(2 * SPECTRUM, 0.2)
        )


@pytest.mark.parametrize("to", [None, MEASURED])
def test_a_reach_changes_no_number(to):
    spectrum = binned(1 + np.sin(FINE[1:]) ** 2, FINE)
    xr.testing.assert_allclose(
        *(
            cnp.move(spectrum, "energy", lambda e: e - 0.3, to=to, reach=r)
            for r in (None, 0.31)
        ),
        rtol=1e-13,
    )


# At no shift every border lies on an edge, and at a shift of 0.5 some do.
@pytest.mark.parametrize("shift", [0.0, 0.5, 0.17, -0.8])
@pytest.mark.parametrize("reach", [None, 1.0])
def test_derivatives_of_moving(shift, reach):
    def predict(t):
        spectrum = SPECTRUM * (1 + t[1] * SPECTRUM.energy)
        return cnp.move(
            spectrum, "energy", lambda e: e - t[0], to=UNEVEN[1:-2], reach=reach
        )

    assert_exact_derivatives(predict, along("k", [shift, 0.1]))


def test_derivatives_of_a_non_linearity():
    assert_exact_derivatives(
        lambda t: cnp.move(SPECTRUM, "energy", lambda e: e**t), 1.1
    )


def test_derivatives_of_smearing_and_folding():
    matrix = xr.DataArray(
        np.random.default_rng(1).uniform(size=(6, 6)),
        {"energy": SPECTRUM.energy.values, "energy_2": SPECTRUM.energy.values},
    )

    def predict(t):
        smeared = cnp.smear(SPECTRUM ** t[0], "energy", t[1] * np.sqrt(SPECTRUM.energy))
        return cnp.fold(smeared, "energy", matrix ** t[2], normalise="energy")

    assert_exact_derivatives(predict, along("k", [0.9, 0.3, 1.2]))


def test_a_fit_finds_the_scale_and_the_resolution_of_simulated_events(events):
    edges, sample = FINE[::2], events[:200_000]
    spectrum = binned(np.histogram(events, edges)[0], edges) / 10
    seen = 1.03 * sample + 0.6 * np.random.default_rng(3).normal(size=sample.size)
    data = binned(np.histogram(seen, MEASURED)[0], MEASURED)

    def predict(scale, sigma):
        moved = cnp.move(spectrum, "energy", lambda e: e * scale, reach=1)
        return cnp.smear(moved, "energy", sigma, to=data.energy)

    model = cnp.Model(predict, scale=cnp.Parameter(1.0), sigma=cnp.Parameter(0.3))
    result = cnp.fit(cnp.Analysis(model, data))
    assert abs(result.values.scale - 1.03) < 3 * result.errors.scale < 0.01
    assert abs(result.values.sigma - 0.6) < 3 * result.errors.sigma < 0.06


def test_a_value_out_of_range_is_only_a_bad_step_when_tracing_is_lost():
    def predict(sigma):
        return cnp.smear(100 * SPECTRUM, "energy", float(sigma))

    model = cnp.Model(predict, sigma=cnp.Parameter(3.0))
    with pytest.warns(cnp.TracingWarning):
        analysis = cnp.Analysis(model, predict(0.05))
    assert cnp.fit(analysis).values.sigma == pytest.approx(0.05, rel=1e-4)


def test_folding_is_a_matrix_product_by_label():
    counts = np.random.default_rng(1).poisson(20, (4, 6)).astype(float)
    measured = binned(np.ones(4), [0, 1, 2, 4, 8])
    response = (measured * binned(np.ones(6), UNEVEN, "energy_2")).copy(data=counts)
    found = cnp.fold(SPECTRUM[::-1] * DETECTORS, "energy", response, normalise="energy")
    expected = (
        measured.copy(data=counts / counts.sum(axis=0) @ SPECTRUM.values) * DETECTORS
    )
    xr.testing.assert_allclose(found.transpose(*expected.dims), expected)
    named = (binned(np.ones(4), [0, 1, 2, 4, 8], "visible") * SPECTRUM).copy(
        data=counts
    )
    np.testing.assert_allclose(
        cnp.fold(SPECTRUM, "energy", named), counts @ SPECTRUM.values
    )


def test_a_true_bin_that_is_empty_in_both_can_be_normalised():
    spectrum, response = SPECTRUM * (SPECTRUM > 2), DETECTORS * (SPECTRUM > 2)
    assert_exact_derivatives(
        lambda t: cnp.fold(t**2 * spectrum, "energy", response, normalise="detector"),
        1.2,
    )


def test_plain_arrays_follow_the_order_of_the_bins_and_of_the_edges():
    widths = [2, 0, 0, 0, 0, 0]
    expected = cnp.smear(SPECTRUM, "energy", SPECTRUM.copy(data=widths[::-1]))
    for sigma in (widths, along("energy", widths)):
        xr.testing.assert_equal(cnp.smear(SPECTRUM[::-1], "energy", sigma), expected)
    xr.testing.assert_allclose(
        cnp.move(SPECTRUM, "energy", lambda e: np.interp(e, [0, 10], [0, 11])),
        cnp.move(SPECTRUM, "energy", lambda e: 1.1 * e),
    )


VISIBLE = binned([1, 1], [1, 2, 3], "visible")


def same(energy):
    return energy


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cnp.move(SPECTRUM, "mass", same), "'mass' is not a dimension"),
        (lambda: cnp.move(SPECTRUM, "energy", 1.02), "is a function"),
        (lambda: cnp.move(SPECTRUM, "energy", lambda e: -e), "must be finite and rise"),
        (
            lambda: cnp.move(SPECTRUM, "energy", lambda e: e * SPECTRUM),
            "use cnp.interp",
        ),
        (lambda: cnp.move(SPECTRUM, "energy", lambda e: 2 * e, reach=1), "reach of 1"),
        (lambda: cnp.move(SPECTRUM[[0, 1, 3]], "energy", same), "have gaps"),
        (lambda: cnp.move(binned([1, 1], [0, 1, np.inf]), "energy", same), "overflow"),
        (lambda: cnp.move(SPECTRUM.where(SPECTRUM > 2), "energy", same), "NaN in some"),
        (
            lambda: cnp.smear(SPECTRUM.reset_coords(drop=True), "energy", 1),
            "has no edges",
        ),
        (
            lambda: cnp.smear(SPECTRUM, "energy", VISIBLE, to=VISIBLE),
            "along the measured",
        ),
        (lambda: cnp.smear(SPECTRUM, "energy", -1), "is negative"),
        (lambda: cnp.smear(SPECTRUM, "energy", 1, to=[2, 1]), "increasing"),
        (
            lambda: cnp.smear(SPECTRUM, "energy", SPECTRUM[1:]),
            "labels of 'energy' differ",
        ),
        (
            lambda: cnp.fold(SPECTRUM, "energy", DETECTORS),
            "not a dimension of the response",
        ),
        (
            lambda: cnp.fold(
                SPECTRUM, "energy", DETECTORS * (SPECTRUM > 2), normalise="detector"
            ),
            r"response\[energy=6\] has no events",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(cnp.CnpError, match=message):
        call()


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_moved_signal_has_the_right_slope_at_zero_strength(start):
    bins = binned_coords("energy", np.arange(7.0))
    line = xr.DataArray([9.0, 1, 0, 2, 30, 4], bins, "energy")

    def moved(spectrum):
        return cnp.move(spectrum, "energy", lambda e: 1.07 * e - 0.3, to=line.energy)

    signal = cnp.Parameter(start, bounds=(0, None))
    model = cnp.Model(lambda s: 100 + moved(s * line), s=signal)
    result = cnp.fit(cnp.Analysis(model, 100 + 0 * line, "neyman"), start={"s": 0})
    assert result.errors.s == pytest.approx(10 / np.linalg.norm(moved(line)), rel=1e-9)
