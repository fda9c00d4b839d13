"""Small analyses whose intervals and limits are known, for several test files."""

import numpy as np
import xarray as xr
from support import along

import cnptools as cnp


def one_count(count, background, statistic="poisson"):
    """A Poisson count over a known background."""
    model = cnp.Model(
        lambda mu: mu + background, mu=cnp.Parameter(1.0, bounds=(0, None))
    )
    return cnp.Analysis(model, along("bin", [float(count)]), statistic)


def measured(values, sigma=1.0, predict=None, **parameters):
    """Gaussian measurements, by default of one mean."""
    data = along("bin", np.atleast_1d(np.asarray(values, float)))
    parameters = parameters or {"mu": cnp.Parameter(0.0)}
    model = cnp.Model(predict or (lambda mu: mu), **parameters)
    return cnp.Analysis(model, data, "given_variance", variance=0 * data + sigma**2)


def plane(a, b, correlation=0.0):
    """Two means with unit errors, so that Δχ² is a known quadratic form."""
    data, first = along("bin", [a, b]), along("bin", [1.0, 0.0])
    matrix = np.array([[1, correlation], [correlation, 1]])
    model = cnp.Model(
        lambda a, b: a * first + b * (1 - first),
        a=cnp.Parameter(0.0),
        b=cnp.Parameter(0.0),
    )
    total = cnp.Covariance.from_matrix(matrix, over=data)
    return cnp.Analysis(model, data, "none", covariance=total)


def oscillation(amplitude=0.07, seed=1, start=1.8, **options):
    """A disappearance with many minima in dm2, and a pulled normalisation."""
    energy = along("energy", np.linspace(1.5, 8, 40))

    def predict(amplitude, dm2, norm):
        return 2000 * (1 + norm) * (1 - amplitude * np.sin(10 * dm2 / energy) ** 2)

    model = cnp.Model(
        options.pop("wrap", lambda function: function)(predict),
        amplitude=cnp.Parameter(0.1, bounds=(0, 1)),
        dm2=cnp.Parameter(start, bounds=(0.3, 4)),
        norm=cnp.Parameter(0.0, sigma=0.03),
    )
    expected = model.predict(amplitude=amplitude, dm2=1.8).counts
    data = expected.copy(data=np.random.default_rng(seed).poisson(expected))
    return cnp.Analysis(model, data, **options)


class Peak:
    """A signal over a background, with a pull on its norm and one on each bin."""

    signal = along("bin", [3.0, 12.0, 20.0, 9.0, 2.0])
    background = along("bin", [90.0, 75.0, 60.0, 52.0, 44.0])
    norm_sigma, bin_sigma = 0.1, 0.05

    def __init__(self, counts=(97, 80, 71, 50, 41), bounds=(0, 10)):
        self.data = along("bin", np.asarray(counts, float))
        self.model = cnp.Model(
            self.predict,
            mu=cnp.Parameter(1.0, bounds=bounds),
            norm=cnp.Parameter(0.0, sigma=self.norm_sigma),
            shape=cnp.Parameter(xr.ones_like(self.data), sigma=self.bin_sigma),
        )

    def predict(self, mu, norm, shape):
        return mu * self.signal + self.background * shape * (1 + norm)

    def analysis(self, statistic="poisson", **options):
        return cnp.Analysis(self.model, self.data, statistic, **options)
