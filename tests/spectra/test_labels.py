import numpy as np
import pytest
import xarray as xr
from support import along

import cnptools as cnp
from cnptools.spectra.axes import binned_coords
from cnptools.spectra.joins import strict_joins


def binned(values, edges):
    return xr.DataArray(values, binned_coords("energy", edges), ["energy"])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_bins_that_differ_by_rounding_meet(unit):
    edges = np.array([0.0, 0.1, 0.2, 0.3]) * unit
    observed, expected = (
        binned([1, 4, 9], edges),
        binned([2, 4, 6], edges * (1 + 3e-16))[::-1],
    )
    assert cnp.chi2(observed, expected, "neyman") == pytest.approx(2)
    without_edges = expected.drop_vars(["energy_low", "energy_high"])
    assert cnp.chi2(observed, without_edges, "neyman") == pytest.approx(2)


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_other_bins_do_not_meet_even_with_the_same_centres(unit):
    first, second = (
        binned([1, 2], np.array(e) * unit) for e in ([0, 2, 4], [0.5, 1.5, 4.5])
    )
    with pytest.raises(cnp.CnpError, match="different bins"):
        cnp.chi2(first, second)
    with pytest.raises(cnp.CnpError, match="different bins"), strict_joins():
        first + second
    with pytest.raises(cnp.CnpError, match="different bins"):
        cnp.chi2({"a": first, "b": second}, {"a": 1, "b": 1})
    with pytest.raises(cnp.CnpError, match="labels of 'x' differ"):
        cnp.chi2(
            along("x", [1, 2], [unit, 2 * unit]),
            along("x", [1, 2], [unit, 2.001 * unit]),
        )


def test_rounding_inside_a_prediction_is_an_error_with_its_remedy():
    with pytest.raises(cnp.CnpError, match="differ by rounding"), strict_joins():
        along("x", [1, 2], [0.3, 1.0]) + along("x", [1, 2], [0.1 + 0.2, 1.0])


def test_a_renamed_dimension_keeps_its_edges():
    renamed = binned([1.0, 4, 9], [0, 1, 3, 7]).rename(energy="visible")
    assert cnp.to_hist(renamed).axes[0].edges.tolist() == [0, 1, 3, 7]
    merged = cnp.rebin(renamed, visible=[0, 3, 7])
    assert (merged.values.tolist(), merged.visible_high.values.tolist()) == (
        [5, 9],
        [3, 7],
    )


def test_histograms_are_not_taken_for_plain_arrays():
    with pytest.raises(TypeError, match="from_hist"):
        cnp.chi2(cnp.to_hist(binned([1, 2], [0, 1, 2])), 1.0)


def test_nor_are_roots_with_their_flow_bins(cern_root):
    with pytest.raises(cnp.CnpError, match="read_root"):
        cnp.chi2(cern_root.TH1D("with_flow", "", 3, 0, 1), 1.0)
