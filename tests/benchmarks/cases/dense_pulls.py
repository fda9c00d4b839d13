"""A signal strength in 1,000 bins, with 200 pulls that each shift them all."""

import numpy as np
import pyhf
import xarray as xr
from comparison import Peer, Study, compare
from scipy.optimize import least_squares
from scipy.sparse.linalg import LinearOperator
from scipy.special import gammaln, xlogy
from support import along

import cnptools as cnp

BINS, PULLS = 1000, 200
POSITION = np.linspace(0, 1, BINS)
SIGNAL = 20 * np.exp(-0.5 * ((POSITION - 0.5) / 0.1) ** 2)
BACKGROUND = 300 * np.exp(-1.5 * POSITION)
SHIFTS = BACKGROUND * np.random.default_rng(0).normal(0, 0.005, (PULLS, BINS))


def study():
    signal, background = along("bin", SIGNAL), along("bin", BACKGROUND)
    shifts = xr.DataArray(SHIFTS, dims=("effect", "bin"))
    model = cnp.Model(
        lambda strength, pull: strength * signal + background + pull @ shifts,
        strength=cnp.Parameter(1.0),
        pull=cnp.Parameter(0.0, over=shifts.effect, sigma=1),
    )
    analysis = cnp.Analysis(model, signal + background, "poisson")
    return Study("1,000 bins, 200 dense pulls, poisson", analysis)


def draw_toys(random, toys):
    return {
        "counts": random.poisson(SIGNAL + BACKGROUND, (toys, BINS)).astype(float),
        "pull_centre": random.normal(size=(toys, PULLS)),
    }


class LeastSquares(Peer):
    """Fits the signed roots of the Poisson terms, in parameters scaled to their errors.

    LSMR takes the Jacobian as an operator, so that it is never built or factored.
    """

    name = "SciPy `least_squares`, Jacobian by hand"
    draw = staticmethod(draw_toys)

    def __init__(self):
        slopes = np.vstack([SIGNAL, SHIFTS])
        curvature = slopes**2 @ (1 / (SIGNAL + BACKGROUND)) + (np.arange(1 + PULLS) > 0)
        self.scale = curvature**-0.5
        self.slopes = slopes * self.scale[:, None]
        # The first trust region is as wide as the start is long, so that is not zero.
        self.start = np.full(1 + PULLS, 3.0)
        self.offset = SIGNAL + BACKGROUND - self.start @ self.slopes

    def residuals(self, x, counts, centres):
        mu = self.offset + x @ self.slopes
        excess = mu / counts - 1
        roots = np.copysign(np.sqrt(2 * counts * (excess - np.log1p(excess))), excess)
        # The slope of each root, kept for the Jacobian, which comes at the same point.
        self.weights = np.divide(
            1 - counts / mu, roots, out=counts**-0.5, where=abs(excess) > 1e-6
        )
        pulls = (x - self.start)[1:] * self.scale[1:]
        return np.concatenate([roots, pulls - centres])

    def jacobian(self, *_):
        weights, pull_scale = self.weights, self.scale[1:]

        def forward(step):
            step = step.ravel()
            return np.concatenate(
                [weights * (step @ self.slopes), pull_scale * step[1:]]
            )

        def backward(residuals):
            gradient = self.slopes @ (weights * residuals[:BINS])
            gradient[1:] += pull_scale * residuals[BINS:]
            return gradient

        return LinearOperator((BINS + PULLS, 1 + PULLS), forward, backward, dtype=float)

    def fit_one(self, counts, pull_centre):
        result = least_squares(
            self.residuals,
            self.start,
            self.jacobian,
            args=(counts, pull_centre),
            ftol=1e-2,
            tr_solver="lsmr",
            tr_options={"atol": 1e-3, "btol": 1e-3, "regularize": False},
        )
        strength = 1 + (result.x - self.start)[0] * self.scale[0]
        return {"strength": strength, "chi2": 2 * result.cost}


class PyhfJax(Peer):
    name = "pyhf with JAX"
    draw = staticmethod(draw_toys)
    # pyhf has no scaling, so the signal is scaled until its error is that of a pull.
    strength_scale = 0.1

    def __init__(self):
        pyhf.set_backend("jax", precision="64b")
        # Numbered so that pyhf's alphabetical order is ours.
        shifts = [
            {
                "name": f"pull_{number:03}",
                "type": "histosys",
                "data": {
                    "hi_data": (BACKGROUND + shift).tolist(),
                    "lo_data": (BACKGROUND - shift).tolist(),
                },
            }
            for number, shift in enumerate(SHIFTS)
        ]
        strength = {"name": "mu", "type": "normfactor", "data": None}
        signal = (self.strength_scale * SIGNAL).tolist()
        samples = [
            {"name": "signal", "data": signal, "modifiers": [strength]},
            {"name": "background", "data": BACKGROUND.tolist(), "modifiers": shifts},
        ]
        self.model = pyhf.Model(
            {"channels": [{"name": "all", "samples": samples}]},
            poi_name="mu",
            modifier_settings={"histosys": {"interpcode": "code0"}},
            validate=False,
        )
        config = self.model.config
        self.start, self.bounds = config.suggested_init(), config.suggested_bounds()
        self.start[config.poi_index] = 1 / self.strength_scale
        self.bounds[config.poi_index] = (0, 10 / self.strength_scale)
        self.fixed = config.suggested_fixed()

    def fit_one(self, counts, pull_centre):
        data = np.concatenate([counts, pull_centre])
        best, twice_nll = pyhf.infer.mle.fit(
            data,
            self.model,
            self.start,
            self.bounds,
            self.fixed,
            return_fitted_val=True,
            method="L-BFGS-B",  # Three times as fast as the default, SLSQP.
            tolerance=1e-7,
        )
        saturated = np.sum(counts - xlogy(counts, counts) + gammaln(counts + 1))
        return {
            "strength": np.asarray(best)[self.model.config.poi_index]
            * self.strength_scale,
            "chi2": float(twice_nll) - 2 * saturated - PULLS * np.log(2 * np.pi),
        }


def run(timer):
    return compare(
        study(), [(1.5, [LeastSquares(), PyhfJax()])], timer, checked_toys=20
    )
