"""The sampler of toys, against exact distributions and published vectors."""

import dataclasses
import math
import os
import pickle
import subprocess
import sys
import tracemalloc
from decimal import Decimal, localcontext
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from cnptools.engine.sampling import kernels, rejection, ziggurat
from cnptools.engine.sampling.philox import GRID, philox
from cnptools.engine.sampling.poisson import PoissonTable, TablePage, draw_poisson
from cnptools.engine.sampling.search import search
from cnptools.engine.sampling.streams import Stream

# The chance that one comparison fails for a correct sampler and a new seed.
ALPHA = 1e-5
# Rejection begins at 10 for a toy's own means, and above 2,000 for shared ones.
MEANS = [
    1e-6,
    1e-3,
    0.1,
    1,
    4.5,
    9.999,
    10,
    14.05,
    30,
    81,
    700.5,
    2000,
    2000.5,
    1e5,
    1e9,
]
MIXED_MEANS = np.array([0.3, 25, 7, 1e6, 25, 0, 11, np.nan, 1500, 3000])


def from_table(stream, means, first, count):
    return PoissonTable(np.asarray(means, float)).draw(stream, first, count)


def from_own_means(stream, means, first, count):
    return draw_poisson(stream, first, np.outer(means, np.ones(count)))


def normals(stream, means, first, count):
    return stream.normals(len(means), first, count)


both_routes = pytest.mark.parametrize("draw", [from_table, from_own_means])
all_samplers = pytest.mark.parametrize("draw", [from_table, from_own_means, normals])


def assert_frequency(hits, probability):
    assert stats.binomtest(int(hits.sum()), hits.size, probability).pvalue > ALPHA


def assert_follows(values, distribution):
    """A chi-square test in about 200 cells, and counts in both tails."""
    tails = np.array([1e-5, 1e-4, 1e-3])
    levels = np.concatenate([tails, np.linspace(0.005, 0.995, 199), 1 - tails[::-1]])
    edges = np.unique(distribution.ppf(levels))
    edges = edges[distribution.sf(edges) * values.size > 5]
    if edges.size:
        below = np.searchsorted(np.sort(values), edges, side="right")
        observed = np.diff([0, *below, values.size])
        expected = np.diff([0, *distribution.cdf(edges), 1]) * values.size
        assert stats.chisquare(observed, expected).pvalue > ALPHA
    for low, high in zip(distribution.ppf(tails), distribution.isf(tails), strict=True):
        assert_frequency(values <= low, distribution.cdf(low))
        assert_frequency(values > high, distribution.sf(high))


def exact_probability(count, mean):
    """SciPy's loses digits at large means."""
    with localcontext(prec=50):
        k, m = Decimal(count), Decimal(mean)
        if count < 2000:
            return float((-m).exp() * m**count / math.factorial(count))
        stirling = k * k.ln() - k + 1 / (12 * k) - 1 / (360 * k**3)
        return float((k * m.ln() - m - stirling).exp()) / math.sqrt(math.tau * count)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ("0 0", "0 0 0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ("ffffffff " * 2, "ffffffff " * 4, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            "a4093822 299f31d0",
            "243f6a88 85a308d3 13198a2e 03707344",
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_philox_gives_the_known_answers_of_random123(key, counter, expected):
    def halves(words):
        return np.array([int(word, 16) for word in words.split()], "<u4").view("<u8")

    assert philox(*halves(key), *halves(counter)) == tuple(halves(expected))


def test_compiled_uniforms_are_the_top_53_bits_of_philox():
    key, first, out = np.int64(-12345), 2**62, np.empty((3, 70))
    kernels.fill_uniforms(out, key, first)
    for (row, lane), u in np.ndenumerate(out):
        place = np.uint64(row - row % 2 + (kernels.TABLE_TURN << 32))
        bits = philox(key.view(np.uint64), np.uint64(first + lane), place)[row % 2]
        assert u * 2**53 == int(bits) >> 11


def test_drawn_values_never_change():
    stream, means = Stream(1, "counts", "on", 0), [0.7, 6, 30, 1e4, 1e9]
    assert stream.key == -7720139085727170469
    shared = from_table(stream, means, 2**40, 1)
    assert shared.ravel().tolist() == [0, 6, 29, 9975, 999995438]
    own = from_own_means(stream, means, 2**40, 1)
    assert own.ravel().tolist() == [0, 7, 41, 9975, 999995438]
    pulls = stream.normals(2, 2**40, 1).ravel()
    assert pulls == pytest.approx([0.2672286591825, -0.0581108943657], abs=1e-12)
    # Sums over many toys also pin the rare branches.
    assert from_table(stream, means, 0, 100_000).sum() == 100001011182306
    assert from_own_means(stream, means, 0, 100_000).sum() == 100001011175914
    assert stream.normals(5, 0, 100_000).sum() == pytest.approx(880.917196, abs=1e-6)


def test_a_process_with_another_hash_seed_draws_the_same():
    code = (
        "from cnptools.engine.sampling.streams import Stream;"
        "print(Stream(7, 'counts', 3).normals(2, 5, 2).tolist())"
    )
    expected = Stream(7, "counts", 3).normals(2, 5, 2).tolist()
    hash_seed = "2" if os.environ.get("PYTHONHASHSEED") == "1" else "1"
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        env={**os.environ, "PYTHONHASHSEED": hash_seed},
        cwd=Path(__file__).parents[2],
        text=True,
    )
    assert printed.strip() == str(expected)


def test_streams_differ_unless_seed_and_path_are_the_same():
    paths = [(), (0,), (0, 0), ("",), ("0",), (1,), (-1,), (1, 1), (17,), ("a", "b")]
    paths += [
        ("b", "a"),
        ("ab",),
        ("ab", ""),
        ("as1:b",),
        ("i1;",),
        ("ν̄",),
        ("\ud800",),
    ]
    seeds = [0, 1, 17, 2**64, 2**64 + 1, 10**5000]
    streams = [Stream(seed, *path) for seed in seeds for path in paths]
    assert len({stream.normals(1, 0, 1).item() for stream in streams}) == len(streams)
    assert Stream(np.int64(3), np.str_("on"), np.int32(2)) == Stream(3, "on", 2)


def test_a_stream_is_immutable_and_survives_pickling():
    stream = Stream(3, "on")
    with pytest.raises(dataclasses.FrozenInstanceError):
        stream.key = 0
    copy = pickle.loads(pickle.dumps(stream))
    np.testing.assert_array_equal(copy.normals(2, 0, 3), stream.normals(2, 0, 3))


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="negative"):
        Stream(-1)
    with pytest.raises(TypeError):
        Stream(1, 0.5)
    for first in (-1, 2**63 - 1):
        with pytest.raises(ValueError, match="numbered"):
            Stream(1).normals(1, first, 2)
    with pytest.raises(ValueError, match="elements"):
        Stream(1).normals(2**32 + 1, 0, 0)
    with pytest.raises(ValueError, match="one axis"):
        PoissonTable(np.ones((2, 2)))


@all_samplers
@pytest.mark.parametrize(("size", "count"), [(0, 3), (10, 0), (0, 0)])
def test_empty_draws_keep_their_shape(draw, size, count):
    assert draw(Stream(1), MIXED_MEANS[:size], 0, count).shape == (size, count)


@both_routes
@pytest.mark.parametrize("mean", MEANS)
def test_counts_follow_the_poisson_distribution(draw, mean):
    counts = draw(Stream(1, str(mean)), [mean] * 4, 0, 250_000).ravel()
    assert np.array_equal(counts, np.floor(counts))
    assert_follows(counts, stats.poisson(mean))


@both_routes
def test_the_largest_mean_has_the_right_width_and_last_digits(draw):
    counts = draw(Stream(2), [1e15], 0, 500_000).ravel()
    assert_follows((counts - 1e15) / math.sqrt(1e15), stats.norm())
    assert stats.chisquare(np.bincount(counts.astype(np.int64) % 64)).pvalue > ALPHA


@both_routes
def test_vanishing_means_give_zero_and_impossible_ones_nan(draw):
    means = [0, -0.0, 5e-324, 1e-85, np.nan, -1e-300, -3, np.inf, -np.inf, 1.1e15]
    counts = draw(Stream(3), means, 0, 100_000)
    assert (counts[:4] == 0).all()
    assert np.isnan(counts[4:]).all()


def test_each_toy_follows_its_own_mean():
    random = np.random.default_rng(4)
    means = 10 ** random.uniform(-2, 4, (500, 200)).T
    counts = draw_poisson(Stream(4), 0, means)
    levels = random.uniform(*stats.poisson.cdf([counts - 1, counts], means))
    assert_follows(levels.ravel(), stats.uniform())


def invert_table(mean, uniforms):
    values = np.array([uniforms])
    TablePage(np.array([0]), np.array([mean], float)).invert(values)
    return values[0]


def invert_by_search(mean, uniforms):
    size = len(uniforms)
    counts = np.empty(size)
    search(size, np.full(size, float(mean)), uniforms.copy(), np.empty(size), counts)
    return counts


@pytest.mark.parametrize(
    ("invert", "mean"),
    [(invert_table, mean) for mean in [0, 1e-85, 1e-12, *MEANS] if mean <= 2000]
    + [(invert_by_search, mean) for mean in [0, 1e-85, 1e-12, *MEANS] if mean < 10],
)
def test_inversion_is_exact_out_to_the_last_uniform(invert, mean):
    distribution = stats.poisson(mean)
    tails = np.unique(np.floor(np.geomspace(1, 2**52, 300))) * GRID
    slack = 1 + 1e-9
    low = invert(mean, tails)
    assert (distribution.cdf(low - 1) <= tails * slack).all()
    assert (distribution.cdf(low) >= tails / slack).all()
    high = invert(mean, 1 - tails)
    assert (distribution.sf(high) <= tails * slack + GRID / 2).all()
    assert (distribution.sf(high - 1) >= tails / slack - GRID / 2).all()
    lowest = invert(mean, np.zeros(1))
    assert distribution.cdf(lowest - 1) < GRID / 8


@pytest.mark.parametrize("mean", [10, 14.05, 127.3, 5000.5, 1e9, 1e9 + 0.3, 1e15])
def test_rejection_compares_with_the_exact_probability(mean):
    far = np.floor(mean + np.linspace(-9, 12, 43) * math.sqrt(mean))
    for count in {*far[far > 0].tolist(), *(range(1, 30) if mean < 20 else [])}:
        exact = exact_probability(int(count), mean)
        assert rejection.is_below_probability(exact * (1 - 1e-12), count, mean)
        assert not rejection.is_below_probability(exact * (1 + 1e-12), count, mean)


@pytest.mark.parametrize("mean", [10, 11.61, 14.05, 15.7, 20.72, 50.52, 1053.3, 1e6])
def test_the_hat_covers_the_distribution_and_matches_the_proposals(mean):
    def edge(count):
        def side(u):
            return rejection.propose(mean, u)[0] - count + 0.5

        return optimize.bisect(side, 0, 1 - GRID, xtol=1e-14)

    counts = np.unique(np.floor(mean + np.linspace(-6, 9, 60) * math.sqrt(mean)))
    areas = []
    for count in counts[counts >= 0]:
        uniforms = np.linspace(edge(count) + 1e-13, edge(count + 1) - 1e-13, 21)
        hats = np.array([rejection.propose(mean, u)[1] for u in uniforms])
        assert hats.min() >= stats.poisson.pmf(count, mean)
        areas.append(np.trapezoid(1 / hats, uniforms))
    # A count is accepted with its probability times this area, which must not vary.
    assert areas == pytest.approx([areas[0]] * len(areas), rel=1e-3)


def test_tables_beyond_the_memory_bound_give_the_same_counts():
    means, stream = np.linspace(2000, 1000, 12_000), Stream(5)
    expected = from_table(stream, means[:50], 0, 8)
    tracemalloc.start()
    try:
        counts = from_table(stream, means, 0, 8)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 64 * 2**20
    np.testing.assert_array_equal(counts[:50], expected)
    assert (abs(counts - means[:, None]) < 6 * np.sqrt(means[:, None])).all()


def test_normals_follow_the_normal_distribution():
    stream = Stream(6)
    assert_follows(stream.normals(40, 0, 100_000).ravel(), stats.norm())
    batches = (stream.normals(100, first, 5000) for first in range(0, 400_000, 5000))
    far = np.concatenate([batch[abs(batch) > 3.5] for batch in batches])
    assert stats.binomtest(far.size, 40_000_000, 2 * stats.norm.sf(3.5)).pvalue > ALPHA
    for side in (far[far > 0], -far[far < 0]):
        assert_frequency(side > 4.5, stats.norm.sf(4.5) / stats.norm.sf(3.5))
        assert stats.kstest(side, stats.truncnorm(3.5, np.inf).cdf).pvalue > ALPHA


def test_the_layers_of_the_ziggurat_have_equal_areas_up_to_the_peak():
    widths = ziggurat.WIDTHS
    heights = stats.norm.pdf(widths)
    base = widths[1] * heights[1] + stats.norm.sf(widths[1])
    assert widths[0] * heights[1] == pytest.approx(base, rel=1e-13)
    np.testing.assert_allclose(widths[1:-1] * np.diff(heights[1:]), base, rtol=1e-10)


@pytest.mark.parametrize("x", [3.7, 5, 6, 7, 8, 9])
def test_the_far_tail_of_normals_has_the_exact_density(x):
    start = ziggurat.TAIL_START
    proposed = math.exp(-start * (x - start))
    acceptance = stats.norm.pdf(x) / stats.norm.pdf(start) / proposed
    assert ziggurat.tail_trial(1 - proposed, acceptance * 0.999999) == pytest.approx(x)
    assert math.isnan(ziggurat.tail_trial(1 - proposed, acceptance * 1.000001))


def assert_independent(first, second):
    def cells(values):
        edges = np.unique(np.quantile(values[:2000], np.linspace(0.1, 0.9, 9)))
        return np.searchsorted(edges, values)

    table = stats.contingency.crosstab(cells(first), cells(second)).count
    assert stats.chi2_contingency(table).pvalue > ALPHA
    assert stats.pearsonr(first, second).pvalue > ALPHA


@all_samplers
@pytest.mark.parametrize("mean", [3, 12, 1e5])
def test_neighbouring_toys_elements_and_streams_are_independent(draw, mean):
    def values(stream, first=0):
        return draw(stream, [mean] * 2, first, 40_000)

    own, next_element = values(Stream(7, "on", 0))
    assert_independent(own[:-1], own[1:])
    assert_independent(own, next_element)
    assert_independent(own[1:], next_element[:-1])
    assert_independent(own, values(Stream(7, "on", 0), first=2**32)[0])
    assert_independent(own, values(Stream(7, "on", 1))[0])
    assert_independent(own, values(Stream(8, "on", 0))[0])


@both_routes
def test_normals_and_counts_of_one_stream_are_independent(draw):
    stream, means = Stream(9), [3, 1e5]
    rows = [*draw(stream, means, 0, 40_000), *stream.normals(2, 0, 40_000)]
    for first, second in combinations(rows, 2):
        assert_independent(first, second)


@all_samplers
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    first=st.integers(0, 2**62) | st.sampled_from([2**32 - 100, 2**62]),
    skipped=st.integers(0, 200),
    count=st.integers(1, 400),
    size=st.integers(1, len(MIXED_MEANS)),
)
def test_a_value_does_not_depend_on_what_is_drawn_with_it(
    draw, first, skipped, count, size
):
    whole = draw(Stream(10), MIXED_MEANS, first, 600)
    part = draw(Stream(10), MIXED_MEANS[:size], first + skipped, count)
    np.testing.assert_array_equal(part, whole[:size, skipped : skipped + count])
