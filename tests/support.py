"""Problems and independent calculations that several test files share."""

from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
from scipy.special import xlogy

import cnptools as cnp

COUNTING = (
    "poisson",
    "cnp",
    "neyman",
    "pearson",
    "gauss",
    "modified_neyman",
    "mighell",
)
PAPER = COUNTING[:5]

# For tests of arithmetic, which use statistics and counts that an analysis should not.
may_be_biased = pytest.mark.filterwarnings(
    "ignore:.*(The estimate of|The fit is biased|bins with a free value)"
    ":cnptools.CnpWarning"
)


def along(dim, values, labels=None):
    coords = None if labels is None else {dim: labels}
    return xr.DataArray(np.asarray(values), dims=dim, coords=coords)


def fit_constant(counts, statistic, start=1.0, **options):
    """The paper's example 1: one mean for all bins."""
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(start))
    return cnp.fit(cnp.Analysis(model, along("bin", counts), statistic, **options))


def literal_terms(statistic, m, mu):
    """Each formula as the paper prints it, for a positive prediction."""
    m, mu = np.broadcast_arrays(np.asarray(m, float), np.asarray(mu, float))
    with np.errstate(all="ignore"):
        best = np.sqrt(0.25 + m**2) - 0.5
        filled, empty = {
            "poisson": lambda: (2 * (mu - m + xlogy(m, m / mu)), 2 * mu),
            "cnp": lambda: ((mu - m) ** 2 / (3 / (1 / m + 2 / mu)), 2 * mu),
            "neyman": lambda: ((mu - m) ** 2 / m, 2 * mu),
            "pearson": lambda: ((mu - m) ** 2 / mu, mu),
            "gauss": lambda: (
                (mu - m) ** 2 / mu + np.log(mu / best) - (best - m) ** 2 / best,
                2 * mu,
            ),
            "modified_neyman": lambda: ((mu - m) ** 2 / m, mu**2),
            "mighell": lambda: ((m + np.minimum(m, 1) - mu) ** 2 / (m + 1), mu**2),
        }[statistic]()
    return np.where(m > 0, filled, empty)


def literal_slopes(statistic, m, mu):
    """The derivatives in the prediction of the paper's five, worked out by hand."""
    with np.errstate(all="ignore"):
        neyman, pearson = 2 * (mu - m) / m, 1 - (m / mu) ** 2
        filled = {
            "poisson": lambda: 2 * (1 - m / mu),
            "cnp": lambda: (neyman + 2 * pearson) / 3,
            "neyman": lambda: neyman,
            "pearson": lambda: pearson,
            "gauss": lambda: pearson + 1 / mu,
        }[statistic]()
    return np.where(m > 0, filled, 1.0 if statistic == "pearson" else 2.0)


def literal_variance(statistic, m, mu):
    """What each statistic adds to the diagonal of a covariance, as the paper prints it."""
    with np.errstate(all="ignore"):
        filled, empty = {
            "cnp": lambda: (3 / (1 / m + 2 / mu), mu / 2),
            "neyman": lambda: (m, mu / 2),
            "pearson": lambda: (mu, mu),
            "gauss": lambda: (mu, mu / 2),
            "modified_neyman": lambda: (m, 1),
            "mighell": lambda: (m + 1, 1),
            "none": lambda: (0, 0),
        }[statistic]()
    return np.where(m > 0, filled, empty)


def literal_chi2(statistic, m, mu, systematic, log_determinant=False):
    """The covariance form on flat arrays, with a dense solve."""
    variance = literal_variance(statistic, m, mu)
    total = systematic + np.diag(variance)
    residual = m - mu + (statistic == "mighell") * np.minimum(m, 1)
    value = residual @ np.linalg.solve(total, residual)
    if statistic == "gauss":
        value += np.sum(literal_terms("gauss", m, mu) - residual**2 / variance)
        filled = np.ix_(m > 0, m > 0)
        return (
            value + np.linalg.slogdet(total[filled])[1] - np.log(variance[m > 0]).sum()
        )
    return value + log_determinant * np.linalg.slogdet(total)[1]


def random_matrix(random, size, rank=None):
    """A covariance whose variances are about one."""
    root = random.normal(size=(size, rank or 2 * size))
    return root @ root.T / root.shape[1]


def paired(matrix, dim="energy", labels=None):
    sides = (dim, f"{dim}_2")
    coords = None if labels is None else dict.fromkeys(sides, labels)
    return xr.DataArray(np.asarray(matrix, float), coords, sides)


def on_off_data(detectors=100, scale=1.0, seed=1, bins=16):
    """A toy of the paper's example 2."""
    random = np.random.default_rng(seed)
    shape, dims = (detectors, bins), ("detector", "energy")
    return xr.Dataset(
        {
            "on": (dims, random.poisson(45 * scale, shape).astype(float)),
            "off": (dims, random.poisson(15 * scale, shape).astype(float)),
            "signal": (dims, np.full(shape, 30.0 * scale)),
        },
        {
            "detector": [f"d{i}" for i in range(detectors)],
            "energy": np.arange(bins) + 0.5,
        },
    )


def on_off_model(ds, bounds=(0, None), wrap=lambda function: function):
    def predict(eps, eps_d, b):
        return {"on": ds.signal * (1 + eps + eps_d) + b, "off": b}

    return cnp.Model(
        wrap(predict),
        eps=cnp.Parameter(0.0),
        eps_d=cnp.Parameter(0.0, over=ds.detector, sigma=0.02),
        b=cnp.Parameter(ds.off, bounds=bounds),
    )


class Example3:
    """The paper's third example: ten detectors whose background is smeared."""

    def __init__(self):
        self.ds = ds = on_off_data(detectors=10)
        band = 0.5 * np.eye(16) + 0.25 * (np.eye(16, k=1) + np.eye(16, k=-1))
        self.smearing = paired(band, labels=ds.energy.values)
        self.free = {
            "eps": cnp.Parameter(0.0),
            "b": cnp.Parameter(ds.off, bounds=(0, None)),
        }
        pulls = cnp.Parameter(0.0, over=ds.detector, sigma=0.02)
        self.pulled = cnp.Model(self.predict, eps_d=pulls, **self.free)
        self.plain = cnp.Model(self.predict, **self.free)

    def predict(self, eps, b, eps_d=0):
        smeared = self.smearing @ b.rename(energy="energy_2")
        return {"on": self.ds.signal * (1 + eps + eps_d) + smeared, "off": b}

    def covariances(self):
        ds, block = self.ds, np.full((16, 16), (0.02 * 30) ** 2)
        return {
            "shifts": {
                "on": cnp.Covariance.from_shifts(
                    0.02 * ds.signal, independent="detector"
                )
            },
            "blocks": {"on": cnp.Covariance(paired(block))},
            "flat": cnp.Covariance.from_matrix(np.kron(np.eye(10), block), over=ds.on),
            "linearised": cnp.Covariance.from_pulls(self.pulled),
            # A factor that is negative keeps it from becoming pulls again.
            "dense": {"on": -1 * cnp.Covariance(paired(-block))},
        }


class OnOffByHand:
    """Example 2 in NumPy with its gradient, in variables scaled to about one error."""

    def __init__(self, ds, statistic):
        self.on, self.off, self.signal = ds.on.values, ds.off.values, ds.signal.values
        self.statistic = statistic
        detectors = len(self.on)
        spread = np.sqrt(np.maximum(self.off, 0.25)).ravel()
        self.scale = np.concatenate([[0.007], np.full(detectors, 0.02), spread])
        start = np.concatenate([np.zeros(1 + detectors), self.off.ravel() + 1e-3])
        self.start = start / self.scale

    def unpack(self, scaled):
        x, detectors = scaled * self.scale, len(self.on)
        return x[0], x[1 : 1 + detectors], x[1 + detectors :].reshape(self.on.shape)

    def value(self, scaled):
        eps, eps_d, b = self.unpack(scaled)
        mu = self.signal * (1 + eps + eps_d[:, None]) + b
        terms = literal_terms(self.statistic, self.on, mu)
        terms += literal_terms(self.statistic, self.off, b)
        return terms.sum() + np.sum((eps_d / 0.02) ** 2)

    def gradient(self, scaled):
        eps, eps_d, b = self.unpack(scaled)
        mu = self.signal * (1 + eps + eps_d[:, None]) + b
        on = literal_slopes(self.statistic, self.on, mu)
        off = literal_slopes(self.statistic, self.off, b)
        per_detector = (on * self.signal).sum(axis=1)
        parts = [
            [per_detector.sum()],
            per_detector + 2 * eps_d / 0.02**2,
            (on + off).ravel(),
        ]
        return np.concatenate(parts) * self.scale


def flattened(dataset):
    return np.concatenate([array.values.ravel() for array in dataset.values()])


def numerical_jacobian(function, x, step=1e-4):
    """Central differences of fourth order."""
    columns = []
    for move in np.eye(len(x)) * step:
        near, far = (function(x + k * move) - function(x - k * move) for k in (1, 2))
        columns.append((8 * near - far) / (12 * move.sum()))
    return np.array(columns).T


def exact_derivatives(analysis, x):
    """The engine's chi-square, gradient and dense Hessian at a point.

    After the parameters, x has any shifts that stand for a covariance.
    """
    problem = analysis._problem
    objective, size = problem.objective, len(x)
    values = objective.evaluate(x[:, None].copy(), problem.inputs(np.array([0])))
    local = objective.expand(values, np.array([True]))
    hessian = objective.structure.multiply(
        local.curvature.repeat(size, 1), np.eye(size)
    )
    return objective.value(values)[0], local.gradient[:, 0], hessian


def assert_exact_derivatives(predict, at, *, smooth=True, step=1e-4):
    """Check the gradient and the Hessian of a chi-square of a function of `t`, at a point.

    Differences are taken upward, so they also hold on a knot. The prediction must be
    traced, and its slope must be the same below the point if it is `smooth`.
    """
    model = cnp.Model(lambda t: predict(t), t=cnp.Parameter(at))
    start = model.predict().counts
    data = start + np.cos(np.arange(start.size)).reshape(start.shape)
    analysis = cnp.Analysis(
        model, data, "given_variance", variance=xr.ones_like(data) * 0.7
    )
    x = np.array(model.parameters["t"].value).ravel()

    def plain(point):
        t = model.parameters["t"].value
        values = predict(t.copy(data=point.reshape(t.shape)))
        return float(((values - data) ** 2).sum() / 0.7)

    def slopes(function, step):
        shares = np.array([-25, 48, -36, 16, -3]) / (12 * step)
        return np.array(
            [
                shares @ [function(x + k * m) for k in range(5)]
                for m in np.eye(x.size) * step
            ]
        )

    value, gradient, hessian = exact_derivatives(analysis, x)
    assert value == pytest.approx(plain(x), rel=1e-9)
    for sign in (1, -1) if smooth else (1,):
        numerical = slopes(plain, sign * step)
        np.testing.assert_allclose(
            gradient, numerical, atol=1e-6 * abs(numerical).max()
        )
    numerical = slopes(lambda point: exact_derivatives(analysis, point)[1], step)
    np.testing.assert_allclose(hessian, numerical, atol=1e-6 * abs(numerical).max())


def warns_of_version(version):
    """What opening a checkpoint of some version of the format must do."""
    if version > 1:
        return nullcontext()
    return pytest.warns(cnp.CnpWarning, match="has format version 1.*is resumed")
