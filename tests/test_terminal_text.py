"""A name cannot steer the terminal that shows it."""

import pytest
import xarray as xr

import cnptools as cnp

ESCAPE = "\x1b[2J"


def test_descriptions_summaries_warnings_and_errors(tmp_path):
    name, dim = f"on{ESCAPE}", f"d{ESCAPE}"
    counts = xr.DataArray([10.0, 20.0], {dim: [f"a{ESCAPE}", "b"]})
    model = cnp.Model(
        lambda n, g: {name: n * g * counts},
        n=cnp.Parameter(1.0),
        g=cnp.Parameter(1.0, over=counts, sigma=0.1),
    )
    data, covariance = (
        xr.Dataset({name: counts}),
        cnp.Covariance.from_sigmas(counts / 9),
    )
    analysis = cnp.Analysis(model, data, "poisson", covariance={name: covariance})
    result = cnp.fit(analysis)
    cnp.write_root(tmp_path / "fit.root", result)
    with pytest.raises(cnp.CnpError) as error:
        cnp.read_table(tmp_path / f"{ESCAPE}.csv")
    (tmp_path / f"{ESCAPE}.csv").write_text("1,2\n3,4\nEnd\n")
    with pytest.warns(cnp.CnpWarning) as caught:
        cnp.read_table(tmp_path / f"{ESCAPE}.csv")
    shown = (result.describe(), cnp.read_result(tmp_path / "fit.root").describe())
    for text in map(str, (*shown, analysis, error.value, caught[0].message)):
        assert "\\x1b[2J" in text
        assert "\x1b" not in text
    assert "\x1b" not in f"{result}{model}{covariance}"
