"""Filling spectra from events, against NumPy, hist and loops."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import awkward as ak
import hist
import loky
import numpy as np
import pytest
import uproot
import xarray as xr
from clusters import dask_client
from hypothesis import given, settings
from hypothesis import strategies as st

import cnptools as cnp

EDGES = np.array([0.0, 1, 2, 4, 8])


def simulated(size=600, seed=1):
    random = np.random.default_rng(seed)
    true = random.uniform(0, 9, size)
    lengths = random.integers(0, 4, size)
    return {
        "true": true,
        "energy": (true + random.normal(0, 0.5, size)).astype(np.float32),
        "det": random.choice([10, 2, 7], size).astype(np.int16),
        "good": random.random(size) < 0.7,
        "w": random.normal(1, 0.7, size),
        "hits": ak.unflatten(random.uniform(-1, 9, lengths.sum()), lengths),
        "flux": random.uniform(0.5, 1.5, (size, 3)),
        "site": ak.Array(random.choice(["s10", "s2"], size)),
    }


def write_tree(path, columns, kind="mktree", key="events", parts=3):
    size = len(next(iter(columns.values())))
    cuts = np.linspace(0, size, parts + 1).astype(int)
    first, *rest = ({k: v[a:b] for k, v in columns.items()} for a, b in pairwise(cuts))
    with path.open("w+b") as stream, uproot.recreate(stream) as file:
        tree = getattr(file, kind)(key, first)
        for part in rest:
            tree.extend(part)
    return path


@pytest.fixture(scope="module", params=["mktree", "mkrntuple"])
def path(request, tmp_path_factory):
    return write_tree(tmp_path_factory.mktemp("events") / "q[1].root", E, request.param)


E = simulated()


def counted(values, kept, weights=None):
    weights = None if weights is None else weights[kept]
    return np.histogram(values[kept], EDGES, weights=weights)[0]


def test_a_spectrum_by_detector(path):
    ds = cnp.read_events(
        path,
        bins={"energy": EDGES},
        by="detector",
        define={"detector": "det"},
        select=lambda events: events.good & (events["true"] > 1),
        weight="w",
        name="mc",
        flow=True,
    )
    kept = E["good"] & (E["true"] > 1)
    wanted = hist.Hist.new.IntCat([2, 7, 10], name="detector").Var(EDGES, name="energy")
    wanted = wanted.Weight().fill(
        E["det"][kept], E["energy"][kept], weight=E["w"][kept]
    )
    xr.testing.assert_allclose(ds, cnp.from_hist(wanted, "mc", flow=True), rtol=1e-13)


def test_counts_have_no_variance_and_record_what_was_left_out(path):
    ds = cnp.read_events(path, "events", bins={"energy": EDGES}, by={"det": [7, 5]})
    assert list(ds) == ["counts"]
    assert ds.det.values.tolist() == [7, 5]
    assert ds.counts.values.tolist() == [
        list(counted(E["energy"], E["det"] == 7)),
        [0] * 4,
    ]
    assert ds.counts.sum() + ds.counts.flow_left_out == 600
    scaled = cnp.read_events(path, weight=0.5)
    assert (scaled.counts, scaled.counts_variance) == (300, 150)


def test_labels_may_be_strings_or_be_given(path):
    ds = cnp.read_events(
        path, by={"site": None, "det": {2: "near", 7: "far", 10: "near"}}
    )
    assert (ds.site.values.tolist(), ds.det.values.tolist()) == (
        ["s2", "s10"],
        ["near", "far"],
    )
    wanted = ak.sum((E["site"] == "s10") & (E["det"] != 7))
    assert ds.counts.sel(site="s10", det="near") == wanted


def test_each_item_of_a_list_is_filled(path):
    ds = cnp.read_events(
        path,
        bins={"hits": EDGES},
        by="site",
        select=lambda e: e.hits < e.energy,
        weight="w",
        universes="flux",
    )
    wanted = np.zeros((3, 4))
    for event, hits in enumerate(E["hits"].tolist()):
        for hit in hits:
            if 0 <= hit < min(8, E["energy"][event]) and E["site"][event] == "s2":
                wanted[:, np.digitize(hit, EDGES) - 1] += (
                    E["w"][event] * E["flux"][event]
                )
    np.testing.assert_allclose(ds.counts_universe.sel(site="s2"), wanted, rtol=1e-13)


def test_functions_see_only_the_selected_events_and_none_is_not_filled(path):
    first = ak.drop_none(ak.firsts(E["hits"])).to_numpy()
    for options in (
        {
            "define": {"x": lambda e: e.hits[:, 0]},
            "select": lambda e: ak.num(e.hits) > 0,
        },
        {"define": {"x": lambda e: ak.firsts(e.hits)}, "weight": lambda e: e.w * 0 + 1},
    ):
        counts = cnp.read_events(path, bins={"x": EDGES}, **options).counts
        assert counts.values.tolist() == counted(first, ...).tolist()
        assert counts.sum() + counts.flow_left_out == len(first)
    assert cnp.read_events(path, select=lambda e: ak.firsts(e.hits) > -9).counts == len(
        first
    )


def test_narrow_types_do_not_overflow(path):
    ds = cnp.read_events(path, weight=lambda e: e.det**6)
    assert ds.counts == np.sum(E["det"].astype(float) ** 6)


def test_a_list_of_fixed_length_meets_its_own_event(tmp_path):
    columns = {"x": np.arange(9.0).reshape(3, 3), "w": np.array([1.0, 0, 0])}
    path = write_tree(tmp_path / "f.root", columns, parts=1)
    assert cnp.read_events(path, weight=lambda e: e.x * e.w).counts == 0 + 1 + 2


def test_universes_give_a_covariance(path):
    ds = cnp.read_events(
        path,
        bins={"energy": EDGES},
        select="good",
        universes={"universe": "flux", "two": lambda e: e.flux[:, :2] ** 2},
    )
    wanted = np.array([counted(E["energy"], E["good"], each) for each in E["flux"].T])
    assert ds.counts_two.sizes == {"two": 2, "energy": 4}
    covariance = cnp.Covariance.from_universes(ds.counts_universe)
    np.testing.assert_allclose(covariance.matrix(), np.cov(wanted.T), rtol=1e-10)


def test_a_response_folds_the_true_spectrum_into_the_measured_one(path):
    options = {"by": "det", "select": "good", "weight": lambda e: abs(e.w)}
    bins = {"energy": EDGES, "true": [0, 3, 6, 9]}
    ds = cnp.read_events(path, bins=bins, true=("true", "det"), **options)
    in_2 = E["det"] == 2
    generated = np.histogram(E["true"][in_2], bins["true"], weights=abs(E["w"][in_2]))[
        0
    ]
    folded = ds.counts_response.sel(det=2).values @ generated
    np.testing.assert_allclose(
        folded, counted(E["energy"], in_2 & E["good"], abs(E["w"]))
    )
    assert (ds.counts_response.sum("energy") < 0.9).all()
    with pytest.warns(
        cnp.CnpWarning, match=r"generated in counts_generated\[true=10\]"
    ):
        wide = cnp.read_events(path, bins={"true": [0, 9, 11]}, true="true")
    assert wide.counts_response.values.tolist() == [1, 0]


@settings(max_examples=25)
@given(st.floats(-1e9, 1e9), st.floats(1e-3, 1e3), st.integers(1, 50), st.booleans())
def test_a_bin_holds_its_lower_edge(tmp_path_factory, start, width, size, even):
    steps = np.arange(size + 1.0)
    edges = start + width * (steps if even else steps**1.02)
    values = np.concatenate([edges, np.nextafter(edges, -np.inf), [-np.inf, np.inf]])
    path = write_tree(
        tmp_path_factory.mktemp("edges") / "f.root", {"x": values}, parts=1
    )
    ds = cnp.read_events(path, bins={"x": edges}, flow=True, workers=1)
    assert ds.counts.values.tolist() == [2] * (size + 2)


def test_placeholders_in_paths_and_keys(tmp_path):
    for run, detector, size in ((1, "a", 2), (1, "b", 3), (2, "a", 0)):
        with (uproot.update if detector == "b" else uproot.recreate)(
            tmp_path / f"run{run}.root"
        ) as file:
            file.mktree(
                f"{detector}/events", {"kind": np.arange(size, dtype=np.float32)}
            )
    arguments = tmp_path / "run{run}.root", "{detector}/events"
    with pytest.raises(KeyError, match=r"'b/events' in .*run2"):
        cnp.read_events(*arguments)
    counts = cnp.read_events(*arguments, by="kind", missing="mask").counts
    assert (counts.dims, counts.kind.dtype) == (("run", "detector", "kind"), np.int64)
    wanted = [[[1, 1, 0], [1, 1, 1]], [[0, 0, 0], [np.nan] * 3]]
    np.testing.assert_array_equal(counts, wanted)


def test_the_sum_is_the_same_wherever_it_runs(tmp_path, capsys):
    samples = [simulated(90, seed) for seed in range(4)]
    samples[2]["det"] += 1
    paths = [
        write_tree(tmp_path / f"{n}.root", each, "mkrntuple")
        for n, each in enumerate(samples)
    ]
    options = {"bins": {"energy": EDGES}, "by": "det", "weight": lambda e: e.w / 3}
    alone = cnp.read_events(paths, workers=1, progress=True, **options)
    assert "360/360 events" in capsys.readouterr().err
    energy, det, w = (
        np.concatenate([s[k] for s in samples]) for k in ("energy", "det", "w")
    )
    wanted = [counted(energy, det == each, w / 3) for each in (2, 3, 7, 8, 10, 11)]
    np.testing.assert_allclose(alone.counts, wanted, rtol=1e-12)
    for pool in (ThreadPoolExecutor(3), loky.ProcessPoolExecutor(1)):
        with pool:
            xr.testing.assert_identical(
                cnp.read_events(paths, executor=pool, **options), alone
            )


@pytest.mark.parametrize("kind", ["mktree", "mkrntuple"])
def test_a_large_tree_is_read_in_chunks(tmp_path, kind):
    size, lengths = 2_500_000, []
    path = write_tree(
        tmp_path / "f.root", {"x": np.arange(size, dtype=np.uint8)}, kind, parts=25
    )
    ds = cnp.read_events(path, weight=lambda e: lengths.append(len(e)) or e.x)
    assert ds.counts == (np.arange(size) % 256).sum()
    assert max(lengths) < sum(lengths) == size
    assert not any(length % 100_000 for length in lengths)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tree": "event"}, "No tree matches 'event'.*'events'"),
        ({"tree": {"x": EDGES}}, "Edges go in `bins`"),
        ({"bins": EDGES}, "mapping by dimension"),
        ({"bins": {"energy": 10}}, "two or more increasing"),
        ({"bins": {"site": EDGES}}, "must hold numbers"),
        ({"bins": {"det": EDGES}, "by": "det"}, "repeats"),
        ({"bins": dict.fromkeys("abc", np.arange(999))}, "limit is 50,000,000"),
        ({"by": "energy"}, "is [0-9.]+ in entry 0 of .* Put this one in `bins`"),
        ({"by": {"det": ["2"]}}, "both strings and numbers"),
        ({"by": {"detector": "det"}}, "goes in `define`"),
        ({"by": {"det": [2, 2]}}, "Give each once"),
        ({"by": {"det": [[2, 7], 10]}}, "give them the same label"),
        ({"by": {"det": {"near": [2, 7]}}}, "give them the same label"),
        ({"define": {"x": "det"}}, "`define` names 'x'"),
        ({"true": "x"}, "`true` names 'x'"),
        ({"select": [True]}, "name of a branch, or a function"),
        ({"select": lambda e: ~(e.good * 1)}, "Make it true or false"),
        ({"select": lambda e: e[e.good]}, "give read_events a `select`"),
        ({"weight": lambda e: e.w[e.good]}, "item for each"),
        ({"weight": lambda e: ak.sum(e.w)}, "gave a float"),
        ({"weight": lambda e: e.weight}, "no branch 'weight'"),
        ({"weight": lambda e: ak.firsts(e.hits)}, "`weight` is nan in entry"),
        ({"weight": np.nan}, "finite number"),
        ({"weight": "flux", "bins": {"hits": EDGES}}, "differ in length"),
        ({"universes": {"response": "flux"}}, "cannot be called 'response'"),
        ({"universes": "hits"}, "Pad the lists"),
        ({"universes": "w"}, "a list of weights"),
        ({"universes": lambda e: e.flux * np.inf}, "not finite"),
    ],
)
def test_bad_requests_name_their_cause(path, options, message):
    with pytest.raises(cnp.CnpError, match=message):
        cnp.read_events(path, **options)


def test_nan_is_refused_only_where_it_would_be_filled(tmp_path):
    x = np.array([-1, 1, 1, 1, np.nan, 1.0])
    path = write_tree(tmp_path / "f.root", {"x": x, "n": np.arange(6)})
    with pytest.raises(ValueError, match=r"value of 'x' is nan in entry 4 of 'events'"):
        cnp.read_events(path, bins={"x": EDGES}, select=lambda e: e.n > 1)
    assert (
        cnp.read_events(path, bins={"x": EDGES}, select=lambda e: e.x > 0).counts.sum()
        == 4
    )
    assert cnp.read_events(path, by="n", select=lambda e: e.x > 9).sizes == {"n": 0}
    with pytest.raises(
        ZeroDivisionError, match="in `weight`, for entries 0 to 5 of 'events'"
    ):
        cnp.read_events(path, weight=lambda e: 1 / 0)


def test_files_must_agree(tmp_path):
    paths = [write_tree(tmp_path / f"{n}.root", {"u": np.ones((3, n))}) for n in (2, 3)]
    with pytest.raises(ValueError, match="2 weights in some events, and 3 in others"):
        cnp.read_events(paths, universes="u")
    paths.append(write_tree(tmp_path / "other.root", {"v": np.ones(3)}))
    with pytest.raises(KeyError, match=r"no branch 'u' in .*other\.root"):
        cnp.read_events(paths, weight="u")


def test_a_table(path):
    table = cnp.read_tree(path)
    assert (table.energy.dtype, table.det.dtype) == (np.float64, np.int64)
    assert table.flux.dims == ("entry", "flux_index")
    for name in E.keys() - {"hits"}:
        np.testing.assert_array_equal(table[name], np.asarray(E[name]))
    assert table.skipped.startswith("hits: ")
    assert list(cnp.read_tree(path, "events", "w")) == ["w"]
    with pytest.raises(TypeError, match="lists of several lengths"):
        cnp.read_tree(path, branches=["w", "hits"])


def test_split_objects_and_their_short_names(outside_data):
    path = outside_data / "root-files/public/uproot-nesteddirs.root"
    table = cnp.read_tree(path, "three/tree")
    assert table["P3.Py"].values.tolist() == list(range(100))
    assert cnp.read_events(path, "three/tree", weight="evt/P3/P3.Py").counts == 4950
    with pytest.raises(ValueError, match="Name one in `tree`"):
        cnp.read_tree(path)


def test_a_dask_cluster_fills_the_same(tmp_path):
    paths = [write_tree(tmp_path / f"{n}.root", simulated(90, n)) for n in range(3)]
    options = {"bins": {"hits": EDGES}, "by": "site", "weight": lambda e: e.w / 3}
    with dask_client(workers=1, threads=2) as client:
        filled = cnp.read_events(paths, executor=client, **options)
    xr.testing.assert_identical(filled, cnp.read_events(paths, workers=1, **options))


def test_a_response_is_not_added_up_but_predicts(path, tmp_path):
    mc = cnp.read_events(path, bins={"energy": EDGES, "true": [0, 3, 9]}, true="true")
    paths = [tmp_path / f"{number}.root" for number in range(2)]
    for each in paths:
        cnp.write_root(each, mc)
    with pytest.raises(ValueError, match="Cannot add up 'counts_response'"):
        cnp.read_root(paths, {"r": "counts_response"})
    with pytest.raises(ValueError, match="Cannot rebin 'counts_response'"):
        cnp.rebin(mc, true=[0, 9])
    data, flux = mc.counts.sum("true"), mc.counts_generated
    assert cnp.rebin(flux @ mc.counts_response, energy=[0, 8]).item() == pytest.approx(
        data.sum()
    )
    assert cnp.chi2(data, mc.counts_response @ flux) == pytest.approx(0, abs=1e-9)


def test_a_response_of_items_for_each_event_draws_a_warning(path):
    options = {"bins": {"hits": EDGES, "true": [0, 9]}, "true": "true"}
    with pytest.warns(cnp.CnpWarning, match="several items .* can exceed 1"):
        cnp.read_events(path, **options)
    cnp.read_events(path, select=lambda e: ak.local_index(e.hits) == 0, **options)
    cnp.read_events(path, bins={"hits": EDGES, "true": [0, 9]}, true=("hits", "true"))


def test_none_in_place_of_a_list_of_weights(path):
    options = {"bins": {"hits": EDGES}, "weight": lambda e: ak.mask(e.hits, e.good)}
    first = np.flatnonzero(~E["good"] & (ak.num(E["hits"]) > 0))[0]
    with pytest.raises(ValueError, match=f"`weight` is nan in entry {first} "):
        cnp.read_events(path, **options)
    xr.testing.assert_identical(
        cnp.read_events(path, select=lambda e: e.good & (e.hits > -9), **options),
        cnp.read_events(path, select="good", **options | {"weight": "hits"}),
    )
