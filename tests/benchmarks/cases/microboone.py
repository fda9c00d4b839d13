"""MicroBooNE's search for an excess: 137 bins, whose covariance varies with its strength."""

import os
from pathlib import Path

import numpy as np
from comparison import Peer, Study, compare
from minuit_setup import seeded_minuit
from releases import excess_search, read_microboone
from scipy.linalg.lapack import dposv
from support import flattened
from table import Row

NAME = "MicroBooNE, cnp"
TRUTH, SPREAD = 1.0, 0.4


class MinuitCholesky(Peer):
    """One Minuit for all toys. The value and the exact slope share a factorisation.

    With a limit, MIGRAD sometimes stops where its transform is flat. So the cost goes on
    below zero as a parabola, and the result is clipped.
    """

    name = "iminuit loop, Cholesky solve"

    def __init__(self, release):
        data, null, excess, (at_0, at_half, at_1) = release
        self.channels = list(data)
        self.splits = np.cumsum([each.size for each in data.values()])[:-1]
        self.null, self.excess = flattened(null), flattened(excess - null)
        # The coefficients of 1, x and x².
        self.powers = np.array(
            [at_0, 4 * at_half - 3 * at_0 - at_1, 2 * (at_0 + at_1) - 4 * at_half]
        )
        variances, directions = np.linalg.eigh(self.systematic(TRUTH))
        self.root = (directions * np.sqrt(np.maximum(variances, 0))).T
        self.minuit = seeded_minuit(self.chi2, self.slope, TRUTH, SPREAD)
        self.minuit.tol = 0.01

    def systematic(self, x):
        size = len(self.null)
        return ([1, x, x * x] @ self.powers.reshape(3, -1)).reshape(size, size)

    def draw(self, random, toys):
        shifts = random.normal(size=(toys, len(self.root))) @ self.root
        counts = random.poisson(np.maximum(self.null + TRUTH * self.excess + shifts, 0))
        return dict(zip(self.channels, np.split(counts, self.splits, 1), strict=True))

    def solve(self, x):
        if x == self.solved_at:
            return
        mu, counts = self.null + x * self.excess, self.counts
        filled, denominator = counts > 0, mu + 2 * np.maximum(counts, 1)
        variance = np.where(filled, 3 * mu * counts / denominator, mu / 2)
        self.variance_slope = np.where(filled, 6 * (counts / denominator) ** 2, 0.5)
        total = self.systematic(x)
        total.ravel()[:: len(mu) + 1] += variance
        self.residual, self.solved_at = mu - counts, x
        # Transposed, the matrix is in LAPACK's order and needs no copy.
        _, self.solved, failed = dposv(total.T, self.residual, lower=1, overwrite_a=1)
        if failed:
            self.solved[:] = np.nan

    def chi2(self, x):
        if x < 0:
            return self.chi2(0) + self.slope(0)[0] * x + (x / SPREAD) ** 2
        self.solve(x)
        return self.residual @ self.solved

    def slope(self, x):
        if x < 0:
            return (self.slope(0)[0] + 2 * x / SPREAD**2,)
        self.solve(x)
        solved = self.solved
        linear, square = self.powers[1:] @ solved @ solved
        through_mu = self.excess @ (solved * (2 - self.variance_slope * solved))
        return (through_mu - linear - 2 * x * square,)

    def fit_one(self, **channels):
        self.counts = np.concatenate(
            [channels[name] for name in self.channels], dtype=float
        )
        self.solved_at = None
        minuit = self.minuit.reset().migrad()
        x = minuit.values[0]
        return {"x": max(x, 0), "chi2": minuit.fval if x >= 0 else self.chi2(0)}


def run(timer):
    folder = os.environ.get("CNPTOOLS_TEST_DATA")
    if not folder or not Path(folder, "cases/microboone_wirecell").is_dir():
        return [Row(NAME, remark="CNPTOOLS_TEST_DATA does not name the data's folder")]
    release = read_microboone(Path(folder))
    study = Study(NAME, excess_search(release), {"truth": {"x": TRUTH}})
    return compare(study, [(5, [MinuitCholesky(release)])], timer, checked_toys=200)
