"""Whole template fits, against Combine's stored result and against pyhf."""

import numpy as np
import pandas as pd
import pyhf
import pytest
import xarray as xr
from templates import in_order_of, simulate, with_cnptools, with_pyhf

import cnptools as cnp

PROCESSES = ["ZL", "TTT", "VVT", "ZTT", "jetFakes", "ggH200", "bbH200"]


def read_card(path):
    """The names of the shape sources, and the lnN entries as `up` and `down`."""
    rows = [line.split() for line in path.read_text().splitlines()]
    entries = pd.DataFrame(
        {row[0]: row[2:] for row in rows if row[1:2] == ["lnN"]}, PROCESSES
    ).rename_axis(index="process", columns="norm")
    sides = entries.stack().str.extract(r"(?:(?P<down>[\d.]+)/)?(?P<up>[\d.]+)")
    return [row[0] for row in rows if row[1:2] == ["shape"]], sides.astype(
        float
    ).to_xarray()


@pytest.fixture(scope="module")
def higgs_to_taus(outside_data):
    folder = outside_data / "cases/combine_reference"
    sources, kappa = read_card(folder / "template-analysis_shapeInterp.txt")
    ds = cnp.read_root(
        folder / "htt_input.root",
        {
            "data": "data_obs",
            "nominal": "{process}",
            "up": "{process}_{source}Up",
            "down": "{process}_{source}Down",
        },
        directory="htt_tt_9_13TeV",
        axes="mass",
        missing="mask",
        labels={"process": PROCESSES, "source": sources},
    )
    rate, up, down = (
        ds[name].sum("mass", min_count=1) for name in ("nominal", "up", "down")
    )

    def predict(r, top, z, alpha, theta, mc):
        shape = cnp.morph(theta, ds.nominal / rate, ds.up / up, ds.down / down).clip(
            1e-9
        )
        norm = cnp.lognormal(alpha, kappa.up, kappa.down)
        norm *= cnp.lognormal(theta, up / rate, down / rate)
        norm *= xr.Dataset(
            dict(zip(PROCESSES, [1, top, 1, z, 1, r, r], strict=True))
        ).to_dataarray("process")
        total = (norm * rate * shape / shape.sum("mass")).sum("process")
        return total + mc * np.sqrt((norm**2 * ds.nominal_variance).sum("process"))

    model = cnp.Model(
        predict,
        r=cnp.Parameter(1.0, bounds=(-5, 5)),
        top=cnp.Parameter(1.0, bounds=(0, 5)),
        z=cnp.Parameter(1.02, bounds=(0.8, 1.2)),
        alpha=cnp.Parameter(0.0, over=kappa.norm, sigma=1),
        theta=cnp.Parameter(0.0, over=ds.source, sigma=1),
        mc=cnp.Parameter(0.0, over=ds.mass, sigma=1),
    )
    return cnp.Analysis(model, ds.data, "poisson")


def test_combines_template_fit(higgs_to_taus):
    parameters = higgs_to_taus.model.parameters
    assert parameters["alpha"].value.size + parameters["theta"].value.size == 70
    result = cnp.fit(higgs_to_taus)
    best, found = result.values.r.item(), cnp.interval(higgs_to_taus, "r")
    assert (best, found.lower - best, found.upper - best) == pytest.approx(
        (0.619, -0.601, 0.608), abs=0.003
    )
    assert "Derivatives: exact, from the traced prediction." in result.describe()


@pytest.mark.slow
def test_its_limits_and_toys_cope_with_the_floor_and_the_empty_bins(higgs_to_taus):
    limits = cnp.cls_limits(higgs_to_taus, {"r": np.linspace(0, 2.7, 10)})
    # The profile is close to a parabola, whose error is Combine's.
    assert limits.upper().expected.sel(band=0) == pytest.approx(1.96 * 0.6, rel=0.02)
    assert not limits.failed
    assert not cnp.fit_toys(higgs_to_taus, 32, seed=1, workers=1).status.any()


@pytest.fixture(scope="module")
def small():
    return simulate(channels=2, bins=6, sources=4)


def test_predictions_equal_pyhfs_inside_and_beyond_one_sigma(small):
    model, _ = with_pyhf(small)
    ours, random = with_cnptools(small).model, np.random.default_rng(1)
    for width in (0.5, 2.0):
        values = xr.Dataset(
            {name: each.value for name, each in ours.parameters.items()}
        )
        for name, scale in (
            ("mu", 0.1),
            ("alpha", width),
            ("beta", width),
            ("gamma", 0.1),
        ):
            values[name] = values[name] + random.normal(0, scale, values[name].shape)
        np.testing.assert_allclose(
            ours.predict(**values).counts.transpose("channel", "bin").values.ravel(),
            model.expected_actualdata(in_order_of(model, values)),
            rtol=1e-12,
        )


def test_estimates_and_errors_equal_pyhfs(small):
    model, data = with_pyhf(small)
    theirs = pyhf.optimize.minuit_optimizer(tolerance=1e-4, strategy=1).minimize(
        pyhf.infer.mle.twice_nll,
        data,
        model,
        model.config.suggested_init(),
        model.config.suggested_bounds(),
        return_uncertainties=True,
    )
    result = cnp.fit(with_cnptools(small))
    values, errors = (
        in_order_of(model, result.values),
        in_order_of(model, result.errors),
    )
    np.testing.assert_allclose((values - theirs[:, 0]) / errors, 0, atol=2e-3)
    # Minuit's transformation of bounded parameters moves its errors by some 0.5%.
    np.testing.assert_allclose(errors, theirs[:, 1], rtol=0.01)


def test_poisson_factors_equal_pyhfs_shapesys():
    signal, background, errors = [5.0, 9.0, 2.0], [40.0, 11.0, 3.0], [6.0, 4.0, 2.0]
    counts = [38.0, 27.0, 2.0]
    model = pyhf.simplemodels.uncorrelated_background(
        signal, background, errors, validate=False
    )
    s, b, sigma, n = (
        xr.DataArray(each, dims="bin") for each in (signal, background, errors, counts)
    )
    ours = cnp.Model(
        lambda mu, gamma: mu * s + gamma * b,
        mu=cnp.Parameter(1.0),
        gamma=cnp.Parameter.from_variances(b, sigma**2, distribution="poisson"),
    )
    analysis = cnp.Analysis(ours, n, "poisson")
    points = [[1.0, 1.0, 1.0, 1.0], [0.3, 1.2, 0.6, 2.5], [2.0, 0.9, 1.4, 0.1]]
    data = counts + model.config.auxdata
    theirs = [pyhf.infer.mle.twice_nll(np.array(x), data, model)[0] for x in points]
    chi2 = [analysis.chi2(mu=x[0], gamma=np.array(x[1:])) for x in points]
    np.testing.assert_allclose(np.diff(chi2), np.diff(theirs), rtol=1e-10)
