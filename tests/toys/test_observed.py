"""Predictions and covariances that ask for the data."""

import pickle

import numpy as np
import pytest
import xarray as xr
from support import along

import cnptools as cnp
from cnptools import Analysis, Covariance, Model, Parameter

SLOPE = xr.DataArray([-1.0, 0.2, 1.0], dims="baseline")
DATA = xr.DataArray([[90, 55], [110, np.nan], [95, 45.0]], dims=("baseline", "energy"))


def rescaled(tilt, observed):
    """As PROSPECT's: each energy is normalised to the data."""
    shape = (1 + tilt * SLOPE).where(DATA.notnull())
    return shape * observed.sum("baseline") / shape.sum("baseline")


def of_data(observed):
    return Covariance.from_variances(0.5 * observed.fillna(0))


def analysis_of(predict=rescaled, **options):
    return Analysis(Model(predict, tilt=Parameter(0.0)), DATA, **options)


def assert_each_toy_gets_its_own(analysis):
    toys, drawn = cnp.fit_toys(analysis, 3, seed=1), cnp.draw_toys(analysis, 3, seed=1)
    for toy, own in enumerate(drawn.counts):
        own = own.drop_vars("toy")
        bound = Model(lambda tilt, own=own: rescaled(tilt, own), tilt=Parameter(0.0))
        covariance = analysis.covariance and of_data(own)
        wanted = cnp.fit(Analysis(bound, own, covariance=covariance))
        assert toys.chi2[toy] == pytest.approx(wanted.chi2, abs=1e-6)
        assert toys.tilt[toy] == pytest.approx(wanted.values.tilt.item(), abs=1e-5)
        assert cnp.fit(analysis.replace(data=own)).chi2 == pytest.approx(wanted.chi2)


@pytest.mark.parametrize("covariance", [None, of_data])
def test_each_toy_gets_its_own_data(covariance):
    assert_each_toy_gets_its_own(analysis_of(covariance=covariance))


def test_a_step_that_needs_plain_data_is_slower_in_toys_alone():
    def plainly(tilt, observed):
        return rescaled(tilt, observed.copy(data=np.array(observed.values)))

    analysis = analysis_of(plainly)
    with pytest.warns(cnp.TracingWarning, match=r"observed\.values") as caught:
        assert_each_toy_gets_its_own(analysis)
    assert [each.filename for each in caught] == [__file__]


def test_a_function_cannot_change_the_data():
    def greedy(tilt, observed):
        observed *= 2
        return rescaled(tilt, observed / 2)

    assert analysis_of(greedy).chi2(tilt=0.1) == analysis_of().chi2(tilt=0.1)


def test_predicting_and_linearising_need_the_data():
    model = Model(rescaled, tilt=Parameter(0.0, sigma=0.1))
    xr.testing.assert_equal(model.predict(observed=DATA).counts, rescaled(0, DATA))
    with pytest.raises(cnp.CnpError, match=r"predict\(observed=data\)"):
        model.predict()
    with pytest.raises(cnp.CnpError, match=r"at={'observed': data}"):
        Covariance.from_pulls(model)
    linearised = Analysis(model, DATA, covariance=of_data).linearised()
    matrix = of_data(DATA) + Covariance.from_pulls(model, at={"observed": DATA})
    wanted = cnp.chi2(DATA, rescaled(0, DATA), covariance=matrix)
    assert pickle.loads(pickle.dumps(linearised)).chi2() == pytest.approx(wanted)


def test_a_parameter_of_that_name_stays_a_parameter():
    model = Model(lambda observed: observed, observed=Parameter(5.0))
    toys = cnp.fit_toys(Analysis(model, along("bin", [5.0] * 4), "poisson"), 9, seed=1)
    np.testing.assert_allclose(4 * toys.observed, (4 * toys.observed).round())


def test_a_default_is_refused():
    with pytest.raises(cnp.CnpError, match="cannot have a default"):
        analysis_of(lambda tilt, observed=DATA: rescaled(tilt, observed))
