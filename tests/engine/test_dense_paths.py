"""Problems large enough for BLAS and LAPACK, and batches, against dense algebra."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import exact_derivatives, flattened, numerical_jacobian

import cnptools as cnp
from cnptools.engine.graph import Contraction, ordered
from cnptools.engine.pattern import Pattern
from cnptools.engine.structure import Structure


def smeared_analysis():
    random = np.random.default_rng(4)
    response = random.random((60, 80)) * (random.random((60, 80)) < 0.8) / 30
    response = xr.DataArray(response, dims=("reco", "true"))
    effects = xr.DataArray(random.normal(0, 0.02, (70, 80)), dims=("source", "true"))
    slope = xr.DataArray(np.linspace(0, 1, 80), dims="true")
    size = xr.DataArray(np.linspace(50, 100, 6), dims="detector")

    def predict(tilt, pulls, flux, norm):
        spectrum = np.exp(pulls @ effects + tilt * slope) * flux * size * norm
        return xr.dot(response, spectrum, dim="true") * np.cos(tilt)

    model = cnp.Model(
        predict,
        tilt=cnp.Parameter(0.1),
        pulls=cnp.Parameter(0.0, over=effects.source, sigma=1),
        flux=cnp.Parameter(1.0, over=slope, sigma=0.1),
        norm=cnp.Parameter(1.0, over=size),
    )
    mean = model.predict().counts
    return cnp.Analysis(model, mean.copy(data=random.poisson(mean)))


def test_dense_derivatives_and_errors():
    analysis = smeared_analysis()
    nodes = ordered(analysis._problem.chi_square.contributions)
    assert any(isinstance(node, Contraction) for node in nodes)
    result = cnp.fit(analysis)
    best = flattened(result.values)
    _, gradient, hessian = exact_derivatives(analysis, best)
    covariance = 2 * np.linalg.inv(hessian)
    assert gradient @ covariance @ gradient < 1e-12
    np.testing.assert_allclose(
        flattened(result.errors) ** 2, covariance.diagonal(), rtol=1e-9
    )
    np.testing.assert_allclose(
        result.covariance(*result.values), covariance, atol=1e-10
    )

    random = np.random.default_rng(1)
    x = best + random.normal(0, 0.03, len(best))
    direction = random.normal(size=len(best))
    _, gradient, hessian = exact_derivatives(analysis, x)
    slope, bend = (
        numerical_jacobian(
            lambda t, k=k: exact_derivatives(analysis, x + t * direction)[k], [0]
        )
        for k in (0, 1)
    )
    assert slope[0] == pytest.approx(gradient @ direction, rel=1e-8)
    np.testing.assert_allclose(bend[:, 0], hessian @ direction, rtol=1e-6)


def test_a_batch_equals_its_single_fits():
    analysis = smeared_analysis()
    mean = analysis.model.predict().counts.expand_dims(toy=3)
    toys = mean.copy(data=np.random.default_rng(2).poisson(mean))
    batch = cnp.fit(analysis.replace(data=toys, dim=["reco", "detector"]))
    for toy in range(3):
        single = cnp.fit(analysis.replace(data=toys[toy]))
        xr.testing.assert_allclose(batch.values.isel(toy=toy), single.values, atol=1e-8)
        xr.testing.assert_allclose(batch.errors.isel(toy=toy), single.errors, rtol=1e-8)


@settings(max_examples=60)
@given(st.integers(1, 150), st.sampled_from([0.005, 0.02, 0.2]), st.integers(0, 999))
def test_factors_of_random_patterns(size, density, seed):
    random = np.random.default_rng(seed)
    jacobian = random.normal(size=(size, size)) * (
        random.random((size, size)) < density
    )
    structure = Structure([Pattern(*np.nonzero(jacobian), jacobian.shape)], size)
    dense = jacobian.T @ jacobian
    rows, columns = np.nonzero(dense)
    places = structure.locate(rows, columns)
    assert (places >= 0).all()
    matrix = np.zeros((structure.entries, 2))
    matrix[places] = dense[rows, columns, None]
    held = random.random((size, 2)) < 0.2
    vector = random.normal(size=(size, 2))

    factors = structure.factor(matrix, 0.5, held)
    solution = structure.solve(factors, vector)
    variances = structure.diagonal(structure.selected_inverse(factors))
    for lane, kept in enumerate(~held.T):
        inverse = np.linalg.inv((dense + 0.5 * np.eye(size))[np.ix_(kept, kept)])
        np.testing.assert_allclose(
            solution[kept, lane], inverse @ vector[kept, lane], atol=1e-10
        )
        np.testing.assert_allclose(
            variances[kept, lane], inverse.diagonal(), rtol=1e-10
        )
    assert structure.is_definite(factors).all()
    assert not structure.is_definite(structure.factor(matrix, -1e3, held & False)).any()
