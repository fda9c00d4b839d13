"""The paper's example 3 in covariance form: ten detectors with a smeared background."""

import numpy as np
from comparison import Peer, Study, compare
from scipy.optimize import fmin_l_bfgs_b
from support import Example3

import cnptools as cnp

SIGNAL, BACKGROUND = 30.0, 15.0
SHIFT = 0.02 * SIGNAL  # Common to the bins of a detector.


def study():
    example = Example3()
    blocks = example.covariances()["blocks"]
    analysis = cnp.Analysis(example.plain, example.ds, "cnp", covariance=blocks)
    return Study("example 3, cnp", analysis, {"truth": {"b": BACKGROUND}})


class Lbfgsb(Peer):
    """Fits eps and the square roots of b, in units of their errors.

    The roots need no bounds, and have the same curvature wherever b is. Each block of the
    covariance is inverted by the Sherman-Morrison formula.
    """

    name = "SciPy L-BFGS-B, gradient by hand"

    def __init__(self):
        example = Example3()
        self.smearing, self.shape = example.smearing.values, example.ds.on.shape
        self.mean = SIGNAL + np.full(self.shape, BACKGROUND) @ self.smearing
        on_curvature = np.square(self.smearing).sum(axis=0).mean() / self.mean.mean()
        self.root_scale = (8 * BACKGROUND * (1 / BACKGROUND + on_curvature)) ** -0.5
        variance = self.mean.mean() / self.shape[1] + SHIFT**2
        self.eps_scale = np.sqrt(variance / (2 * self.shape[0])) / SIGNAL
        self.start = np.full(1 + self.mean.size, BACKGROUND**0.5 / self.root_scale)
        self.start[0] = 0

    def draw(self, random, toys):
        shifts = random.normal(0, SHIFT, (toys, self.shape[0], 1))
        return {
            "on": random.poisson(np.maximum(self.mean + shifts, 0)).astype(float),
            "off": random.poisson(BACKGROUND, (toys, *self.shape)).astype(float),
        }

    def chi2_and_gradient(self, x, on, on_neyman, off, off_neyman, off_pearson):
        root = x[1:].reshape(self.shape) * self.root_scale
        b = root * root
        mu = b @ self.smearing + SIGNAL * (1 + x[0] * self.eps_scale)
        residual, inverse = mu - on, 1 / mu
        weight = on_neyman + (2 / 3) * inverse
        shift = np.vecdot(weight, residual) / (SHIFT**-2 + weight.sum(axis=1))
        left = residual - shift[:, None]
        solved = weight * left
        on_slope = 2 * solved - (2 / 3) * np.square(left * inverse)

        off_residual = b - off
        relative = off_residual / b
        off_solved = off_neyman * off_residual + off_pearson * relative
        off_slope = 2 * off_solved - off_pearson * relative * relative

        gradient = np.empty_like(x)
        gradient[0] = on_slope.sum() * SIGNAL * self.eps_scale
        b_slope = on_slope @ self.smearing + off_slope
        gradient[1:] = (b_slope * root).ravel() * (2 * self.root_scale)
        return np.vdot(solved, residual) + np.vdot(off_solved, off_residual), gradient

    def fit_one(self, on, off):
        # An empty bin has the variance b/2. Only `off` is low enough to have any.
        filled = off > 0
        off_weights = filled / (3 * np.maximum(off, 1)), np.where(filled, 2 / 3, 2)
        x, chi2, _ = fmin_l_bfgs_b(
            self.chi2_and_gradient,
            self.start,
            args=(on, 1 / (3 * on), off, *off_weights),
            m=5,
            pgtol=0.007,
        )
        return {"eps": x[0] * self.eps_scale, "chi2": chi2}


def run(timer):
    return compare(study(), [(15, [Lbfgsb()])], timer, checked_toys=200)
