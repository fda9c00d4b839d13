"""Inside a prediction, labels that differ are an error. Nothing else is affected."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import along

import cnptools as cnp
from cnptools.spectra.axes import binned_coords

FLUX = xr.DataArray(
    np.full((2, 3), 10.0), {"period": [1, 2], "detector": ["x", "y", "z"]}
)
EFFICIENCY = xr.ones_like(FLUX).sel(detector=["x", "y"])
DATA = along("period", [30.0, 30.0], [1, 2])
WIDE, NARROW = (
    xr.DataArray([1.0, 2.0], binned_coords("energy", edges), ["energy"])
    for edges in ([0, 2, 4], [0.5, 1.5, 4.5])
)


def analysis_of(function):
    return cnp.Analysis(cnp.Model(function, mu=cnp.Parameter(1.0)), DATA, "poisson")


def total(array):
    array = array.to_dataarray() if isinstance(array, xr.Dataset) else array
    return array.sum() * xr.ones_like(DATA)


def stacked(array):
    return array.stack(bin=list(array.dims))


def added_in_place(first, second):
    first = first.copy()
    first += second
    return first


def dataset_added_in_place(first, second):
    return added_in_place(first.to_dataset(name="a"), second)


JOINS = {
    "arithmetic": lambda a, b: a * b,
    "ufunc": np.multiply,
    "dot": xr.dot,
    "where": lambda a, b: xr.where(b > 0, a, 0),
    "method where": lambda a, b: a.where(b > 0),
    "fillna": lambda a, b: a.fillna(b),
    "weighted": lambda a, b: a.weighted(b).sum(),
    "concat": lambda a, b: xr.concat([a, b], "new", join="outer"),
    "Dataset": lambda a, b: xr.Dataset({"a": a, "b": b}),
    "Dataset times array": lambda a, b: a.to_dataset(name="a") * b,
    "two Datasets": lambda a, b: a.to_dataset(name="a") * b.to_dataset(name="a"),
    "assign": lambda a, b: a.to_dataset(name="a").assign(b=b),
    "in place": added_in_place,
    "Dataset in place": dataset_added_in_place,
    **{
        how: lambda a, b, how=how: xr.align(a, b, join=how)[0]
        for how in ("inner", "outer", "left", "right", "exact", "override")
    },
}
INDEXES = {
    "words": lambda k: along("x", [1.0] * 3, list("abcd")[k : k + 3]),
    "stacked": lambda k: stacked(FLUX.assign_coords(period=[1, 2 + k])),
    "times": lambda k: along(
        "x", [1.0] * 3, pd.date_range(f"2020-01-0{k + 1}", None, 3)
    ),
    "intervals": lambda k: xr.DataArray(
        [1.0] * 3, {"x": pd.interval_range(k, k + 3)}, ["x"]
    ),
    "range": lambda k: xr.DataArray(
        [1.0] * 3,
        xr.Coordinates.from_xindex(xr.indexes.RangeIndex.arange(k, k + 3, dim="x")),
        ["x"],
    ),
    "other coordinate": lambda k: (
        along("x", [1.0] * 3).assign_coords(run=("x", [0, 1, 2 + k])).set_xindex("run")
    ),
    "no index": lambda k: along("x", [1.0] * 3, [0, 1, 2 + k]).drop_indexes("x"),
}


def test_stacked_labels_that_differ():
    def predict(mu):
        return mu * (stacked(FLUX) * stacked(EFFICIENCY)).unstack().sum("detector")

    with pytest.raises(cnp.CnpError, match=r"labels of 'bin' differ.*\(1, 'z'\)"):
        analysis_of(predict)


@pytest.mark.parametrize("join", JOINS)
@pytest.mark.parametrize("prepare", [lambda array: array, stacked])
def test_every_join_refuses_other_labels_and_other_edges(join, prepare):
    for pair in ((FLUX, EFFICIENCY), (EFFICIENCY, FLUX)):
        with pytest.raises(cnp.CnpError, match=r"labels of .* differ.*'z'"):
            analysis_of(lambda mu, p=pair: mu * total(JOINS[join](*map(prepare, p))))
    wide, narrow = (prepare(each * DATA) for each in (WIDE, NARROW))
    with pytest.raises(cnp.CnpError, match="different bins"):
        analysis_of(lambda mu: total(JOINS[join](mu * wide, narrow)))


@pytest.mark.parametrize("index", INDEXES)
def test_every_kind_of_index_is_checked(index):
    first, same, other = map(INDEXES[index], (0, 0, 1))
    assert cnp.fit(analysis_of(lambda mu: mu * total(first * same))).valid
    with pytest.raises(cnp.CnpError, match=r"labels of .* differ"):
        analysis_of(lambda mu: mu * total(first * other))


@pytest.mark.parametrize("join", ["arithmetic", "dot", "where", "exact", "left"])
@pytest.mark.parametrize("prepare", [lambda array: array, stacked])
def test_labels_may_come_in_any_order(join, prepare):
    rising = FLUX * along("detector", [0.0, 1, 2], ["x", "y", "z"])
    first, second = prepare(rising), prepare(rising.isel(detector=[2, 0, 1]))
    expected = total(JOINS[join](first, first))[0]
    result = cnp.fit(analysis_of(lambda mu: total(JOINS[join](mu * first, second))))
    assert result.values.mu == pytest.approx(30 / expected)


def test_a_join_by_position_allows_rounding_but_no_other_order():
    def overridden(labels):
        first, second = along("x", [1, 2], [0.3, 1.0]), along("x", [1, 2], labels)
        return lambda mu: mu * total(xr.align(first, second, join="override")[1])

    assert analysis_of(overridden([0.1 + 0.2, 1.0])).chi2(mu=10) == pytest.approx(0)
    with pytest.raises(cnp.CnpError, match="differ in their order"):
        analysis_of(overridden([1.0, 0.3]))


def test_labels_that_are_stacked_in_another_order_are_refused():
    square = xr.DataArray([[1.0, 9], [0, 0]], {"period": [1, 2], "run": [1, 2]})
    with pytest.raises(cnp.CnpError, match="Stack both in the same order"):
        analysis_of(lambda mu: mu * total(stacked(square) * stacked(square.T)))


@pytest.mark.parametrize("select", ["sel", "isel", "__getitem__"])
def test_a_mask_must_have_the_labels_in_the_same_order(select):
    rising = FLUX * along("detector", [1.0, 2, 3], ["x", "y", "z"])

    def masked(mask):
        return lambda mu: getattr(mu * rising, select)({"detector": mask}).sum(
            "detector"
        )

    mask = FLUX.detector == "z"
    assert analysis_of(masked(mask)).chi2() == pytest.approx(0)
    with pytest.raises(cnp.CnpError, match="differ in their order"):
        analysis_of(masked(mask[[2, 0, 1]]))


def test_elements_may_be_assigned_from_relabelled_bins():
    def shifted(mu):
        array = 10 * mu * WIDE
        array[1:] = 2 * array[:1].assign_coords(energy=WIDE.energy.values[1:])
        return total(array)

    assert analysis_of(shifted).chi2() == pytest.approx(0)


def test_a_variable_that_arithmetic_drops_is_named():
    signal = xr.Dataset({"near": DATA, "far": DATA})
    with pytest.warns(cnp.CnpWarning, match="drops 'far'"):
        analysis_of(lambda mu: (mu * signal + signal[["near"]]).near)
    assert analysis_of(lambda mu: (mu * signal + signal).near).chi2(mu=0) == 0
    assert list(meanwhile(lambda: signal + signal[["near"]])) == ["near"]


@pytest.mark.parametrize("join", ["inner", "outer", "left", "exact"])
def test_the_users_own_option_changes_nothing(join):
    with xr.set_options(arithmetic_join=join):
        assert analysis_of(lambda mu: (mu * FLUX * FLUX[:, ::-1]).sum("detector")).chi2(
            mu=0.1
        ) == pytest.approx(0)
        with pytest.raises(cnp.CnpError, match="differ"):
            analysis_of(lambda mu: (mu * FLUX * EFFICIENCY).sum("detector"))


@pytest.mark.parametrize("optimised", [True, False])
def test_dot_is_traced_with_and_without_opt_einsum(optimised):
    with xr.set_options(use_opt_einsum=optimised):
        analysis = analysis_of(lambda mu: xr.dot(mu * FLUX, FLUX, FLUX, dim="detector"))
    assert cnp.fit(analysis).values.mu == pytest.approx(0.01)


def meanwhile(action):
    """Run an action in this thread while another is inside a prediction."""
    inside, done = threading.Event(), threading.Event()

    def predict(mu):
        inside.set()
        assert done.wait(60)
        return mu * FLUX.sum("detector")

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(analysis_of, predict)
        assert inside.wait(60)
        try:
            found = action()
        finally:
            done.set()
        assert future.result().chi2() == pytest.approx(0)
    return found


def test_other_threads_keep_xarrays_rules_and_their_options():
    assert meanwhile(lambda: (FLUX * EFFICIENCY).shape) == (2, 2)
    with xr.set_options(arithmetic_join="exact"), pytest.raises(xr.AlignmentError):
        meanwhile(lambda: FLUX * EFFICIENCY)
    with xr.set_options(arithmetic_join="inner"):
        meanwhile(lambda: xr.set_options(arithmetic_join="outer"))
        assert xr.get_options()["arithmetic_join"] == "outer"


def test_other_threads_have_their_own_predictions_checked():
    with pytest.raises(cnp.CnpError, match="differ"):
        meanwhile(lambda: analysis_of(lambda mu: total(mu * FLUX * EFFICIENCY)))


def test_a_thread_that_begins_by_chance_is_no_helper():
    def in_new_thread():
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(lambda: FLUX * EFFICIENCY).result().shape

    assert meanwhile(in_new_thread) == (2, 2)


def test_helper_threads_are_checked():
    def in_new_thread(mu, other):
        with ThreadPoolExecutor(1) as pool:
            return mu * pool.submit(lambda: FLUX * other).result().sum("detector")

    with ThreadPoolExecutor(1) as old:
        old.submit(int).result()

        def in_old_thread(mu, other):
            return old.submit(lambda: mu * (FLUX * other)).result().sum("detector")

        def constants_in_old_thread(mu, other):
            return mu * old.submit(lambda: FLUX * other).result().sum("detector")

        def in_plain_thread(mu, other):
            found = []
            thread = threading.Thread(target=lambda: found.append(FLUX * other))
            thread.start()
            thread.join()
            return mu * found[0].sum("detector")

        ways = in_new_thread, in_old_thread, constants_in_old_thread, in_plain_thread
        for helped in ways:
            good = analysis_of(lambda mu, f=helped: f(mu, FLUX))
            assert cnp.fit(good).values.mu == pytest.approx(0.1)
            with pytest.raises(cnp.CnpError, match=r"labels of .* differ.*'z'"):
                analysis_of(lambda mu, f=helped: f(mu, EFFICIENCY))
        assert old.submit(lambda: FLUX * EFFICIENCY).result().shape == (2, 2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_is_untouched_and_checks_its_own_labels():
    def forked():
        if child := os.fork():
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        status = 1
        try:
            assert (FLUX * EFFICIENCY).shape == (2, 2)
            with pytest.raises(cnp.CnpError, match="differ"):
                analysis_of(lambda mu: total(mu * FLUX * EFFICIENCY))
            status = 0
        finally:
            os._exit(status)

    assert meanwhile(forked) == 0


def test_xarray_is_left_as_it_was():
    owners = xr.structure.alignment.Aligner, xr.Coordinates, xr.Dataset, xr.DataArray
    owners += (ThreadPoolExecutor,)
    before = [dict(vars(each)) for each in owners], dict(xr.get_options())
    with pytest.raises(cnp.CnpError):
        analysis_of(lambda mu: total(mu * FLUX * EFFICIENCY))
    assert ([dict(vars(each)) for each in owners], dict(xr.get_options())) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "del xr.Coordinates._merge_inplace",
        # As if xarray's joins had moved to another class.
        "import xarray.structure.alignment as a, types, sys; "
        "sys.modules[a.__name__] = types.SimpleNamespace(Aligner=type('A', (), {}))",
    ],
)
def test_an_xarray_that_cannot_be_checked_is_refused(change):
    script = (
        f"import xarray as xr, cnptools as cnp; {change}; "
        "cnp.Model(lambda mu: mu, mu=cnp.Parameter(1.0)).predict()"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "cannot check that the labels of arrays agree" in run.stderr
