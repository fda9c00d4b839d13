import numpy as np
import pytest
import xarray as xr

from cnptools.spectra.axes import binned_coords, is_binned, same_edges, tile

FINE = np.linspace(0, 12, 241)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (FINE, np.append(0, np.cumsum(np.full(240, 0.05)))),
        (FINE, FINE.astype(np.float32)),
        (FINE * 1e-9, (FINE * 1e-9).astype(np.float32)),
        (np.geomspace(1e-9, 1e9, 19), np.geomspace(1e-9, 1e9, 19).astype(np.float32)),
        (
            np.linspace(-1.9, 2.3, 421),
            np.linspace(float(np.float32(-1.9)), float(np.float32(2.3)), 421),
        ),
        (1.7e9 + FINE, np.nextafter(1.7e9 + FINE, np.inf)),
        ([-5, 0, 0.1, 9], [-5, np.arange(-5, 5, 0.1)[50], 0.1, 9]),
        ([0, 1], [0.1 + 0.2 - 0.3, 1]),
        ([-np.inf, 0.3, 1, np.inf], [-np.inf, 0.1 + 0.2, 1, np.inf]),
    ],
)
def test_edges_that_differ_by_rounding_are_the_same(first, second):
    assert same_edges(first, second)
    assert same_edges(second, first)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([0, 1e-9, 3e-9, 9e-9], [0, 3e-9, 6e-9, 9e-9]),
        (1.7e9 + np.arange(4), 1.7e9 + np.arange(4) + 0.01),
        ([1e-9, 1e-6, 1e9], [1.0001e-9, 1e-6, 1e9]),
        ([0.7, 1e6], [0.8, 1e6]),
        ([0, 1, 2], [0, 1.0001, 2]),
        ([0, 1, np.inf], [0, 1, 1e308]),
        ([0, 1, 2], [0, 1, 2, 3]),
    ],
)
def test_other_edges_differ_at_any_scale(first, second):
    assert not same_edges(first, second)
    assert not same_edges(second, first)


def test_flow_bins_have_infinite_centres():
    ds = xr.Dataset(coords=binned_coords("energy", [-np.inf, 0, 2, np.inf]))
    assert is_binned(ds, "energy")
    assert ds.energy.values.tolist() == [-np.inf, 1, np.inf]
    assert not is_binned(ds.isel(energy=0), "energy")


def test_tiling_orders_bins_and_fills_gaps():
    edges, positions = tile(np.array([5.0, 0, 1]), np.array([6.0, 1, 2]))
    assert edges.tolist() == [0, 1, 2, 5, 6]
    assert positions.tolist() == [3, 0, 1]
    assert tile(np.array([0.0, 1]), np.array([2.0, 3])) is None
