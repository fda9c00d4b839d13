"""Results through ROOT files, read back by us and by CERN ROOT."""

import json
from pathlib import Path

import numpy as np
import pytest
import uproot
import xarray as xr
from matplotlib.figure import Figure
from support import along, fit_constant

import cnptools as cnp

SAMPLE = Path(__file__).parent / "samples" / "result-v1.root"
DIAGNOSED = SAMPLE.with_name("result-v1-diagnosed.root")
WITH_BIAS = SAMPLE.with_name("result-v1-bias.root")
EDGES = np.array([0.0, 1.0, 3.0, np.inf])
COORDS = {
    "detector": ["far", "near"],
    "energy": [0.5, 2.0, np.inf],
    "energy_low": ("energy", EDGES[:-1]),
    "energy_high": ("energy", EDGES[1:]),
}
COUNTS = xr.DataArray(
    [[4.0, 9, 16], [25, np.nan, 36]], COORDS, ("detector", "energy"), name="on"
)


def sample_analysis():
    """The analysis whose fit the sample file holds."""

    def predict(signal, drift, fakes, offset):
        parts = {"signal": signal * (1 + drift), "fakes": fakes + offset}
        return xr.Dataset(parts).to_dataarray("process")

    model = cnp.Model(
        predict,
        signal=cnp.Parameter(10.0),
        drift=cnp.Parameter(0.0, over=COUNTS.detector, sigma=0.3),
        fakes=cnp.Parameter(1.0, over=COUNTS.energy, sigma=3, bounds=(0, None)),
        offset=cnp.Parameter(0.5, fixed=True),
    )
    return cnp.Analysis(model, COUNTS, "poisson", components="process")


def assert_same(found, expected, compare=xr.testing.assert_identical):
    for part in ("values", "errors", "at_bound", "data", "prediction", "components"):
        compare(getattr(found, part), getattr(expected, part))
    compare(found.covariance(), expected.covariance())
    for part in ("chi2", "ndf", "valid"):
        assert type(getattr(found, part)) is type(getattr(expected, part))
        compare(
            xr.DataArray(getattr(found, part)), xr.DataArray(getattr(expected, part))
        )


def failed_fit():
    with pytest.warns(cnp.FitWarning):
        return cnp.fit(
            cnp.Analysis(cnp.Model(lambda a: 0 * a, a=cnp.Parameter(1.0)), [1, 2])
        )


RESULTS = {
    "components": lambda: cnp.fit(sample_analysis()),
    "separate fits": lambda: cnp.fit(sample_analysis().replace(dim="energy")),
    "four dimensions": lambda: cnp.fit(
        sample_analysis().replace(data=COUNTS * along("period", [1, 2], [7, 3]))
    ),
    "variances": lambda: fit_constant(
        [1e-40, -2e-40], "given_variance", variance=[1e-81] * 2
    ),
    "no scalars": lambda: cnp.fit(
        cnp.Analysis(cnp.Model(lambda mu: mu, mu=cnp.Parameter(COUNTS)), COUNTS)
    ),
    "failed": failed_fit,
}


@pytest.mark.parametrize("kind", RESULTS)
def test_round_trip(kind, tmp_path):
    result = RESULTS[kind]()
    cnp.write_root(tmp_path / "fit.root", result)
    cnp.write_root(tmp_path / "again.root", cnp.read_result(tmp_path / "fit.root"))
    restored = cnp.read_result(tmp_path / "again.root")
    assert_same(restored, result)
    xr.testing.assert_identical(restored.bias, result.bias)
    assert (repr(restored), restored.describe()) == (repr(result), result.describe())
    assert np.all(restored.message == result.message)
    assert restored.to_hists().keys() == result.to_hists().keys()


def test_version_1_holds_what_plots_need(tmp_path):
    stored, fresh = cnp.read_result(DIAGNOSED), cnp.fit(sample_analysis())
    found, wanted = (vars(each._parts.diagnostics.value) for each in (stored, fresh))
    for name, each in wanted.items():
        if isinstance(each, xr.Dataset):
            xr.testing.assert_allclose(found[name], each, rtol=1e-4)
    assert found["counts"] == ("on",)
    cnp.write_report(tmp_path / "report.html", DIAGNOSED)
    assert "A sample" in (tmp_path / "report.html").read_text("utf-8")


def test_a_file_without_diagnostics_is_plotted_with_a_warning():
    with pytest.warns(cnp.CnpWarning, match="holds no error bars"):
        cnp.plot.spectra(cnp.read_result(SAMPLE), ax=Figure())


def test_the_bias_is_stored_and_is_unknown_in_a_file_without_it():
    fresh = cnp.fit(sample_analysis())
    xr.testing.assert_allclose(cnp.read_result(WITH_BIAS).bias, fresh.bias, rtol=1e-4)
    assert cnp.read_result(SAMPLE).bias.signal.isnull()


@pytest.mark.parametrize("path", [SAMPLE, DIAGNOSED, WITH_BIAS])
def test_version_1_still_opens_whole(path):
    stored = cnp.read_result(path)
    assert_same(stored, cnp.fit(sample_analysis()), xr.testing.assert_allclose)
    assert "Statistic: poisson" in stored.describe()
    assert stored.message.startswith("Converged.")


def test_several_results_in_one_file(tmp_path):
    path = tmp_path / "fits.root"
    results = {name: fit_constant([3, 8], name) for name in ("poisson", "pearson")}
    cnp.write_root(path, {"fits": results, "note": "both"})
    assert_same(cnp.read_result(path, "fits/pearson"), results["pearson"])
    with pytest.raises(KeyError, match="fits/poisson"):
        cnp.read_result(path)


def test_what_a_file_cannot_give_is_an_error(tmp_path):
    with pytest.raises(cnp.CnpError, match=r"scalar parameters only.*fit again"):
        cnp.read_result(SAMPLE).covariance("drift")
    cnp.write_root(tmp_path / "data.root", COUNTS)
    with pytest.raises(cnp.CnpError, match="holds no result"):
        cnp.read_result(tmp_path / "data.root")


@pytest.mark.parametrize(
    ("marker", "message"),
    [
        (json.dumps({"format": "cnptools.fit", "version": 2}), "upgrade"),
        ("{", "damaged"),
    ],
)
def test_other_formats_are_refused(marker, message, tmp_path):
    path = tmp_path / "fit.root"
    path.write_bytes(SAMPLE.read_bytes())
    with uproot.update(path) as file:
        file["result.json"] = marker
    with pytest.raises(cnp.CnpError, match=message):
        cnp.read_result(path)


def test_cern_root_can_use_a_result(cern_root, tmp_path):
    result = cnp.fit(sample_analysis())
    cnp.write_root(tmp_path / "fit.root", result)
    file = cern_root.TFile.Open(str(tmp_path / "fit.root"))

    data = file.Get("data/on")
    assert data.ClassName() == "TH2D"
    assert [data.GetXaxis().GetBinLabel(i) for i in (1, 2)] == ["far", "near"]
    assert [data.GetYaxis().GetBinLowEdge(j) for j in (1, 2, 3)] == [0, 1, 3]
    assert [data.GetBinContent(1, j) for j in (1, 2, 3)] == [4, 9, 16]
    assert [data.GetBinError(1, j) for j in (1, 2, 3)] == [2, 3, 4]
    assert data.IsBinOverflow(data.GetBin(1, 3))

    near = file.Get("prediction/on_by_detector/near")
    assert near.ClassName() == "TH1D"
    contents = [near.GetBinContent(j) for j in (1, 2, 3)]
    assert contents == result.prediction.on.sel(detector="near").values.tolist()
    assert file.Get("components/on").ClassName() == "TH3D"

    signal, drift = file.Get("parameters/signal"), file.Get("parameters/drift")
    assert signal.GetBinContent(1) == result.values.signal
    assert signal.GetBinError(1) == result.errors.signal
    assert (
        drift.GetBinError(drift.GetXaxis().FindFixBin("near")) == result.errors.drift[1]
    )
    covariance = file.Get("covariance")
    assert covariance.GetYaxis().GetBinLabel(1) == "signal"
    assert covariance.GetBinContent(1, 1) == pytest.approx(
        result.errors.signal.item() ** 2
    )
    assert file.Get("fit/chi2").GetBinContent(1) == result.chi2
    assert file.Get("description").GetString().Data() == result.describe()
    file.Close()
