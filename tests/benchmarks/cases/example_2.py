"""The paper's example 2: 100 detectors, each with a pull and 16 free backgrounds."""

import numpy as np
from comparison import Peer, Study, compare
from support import on_off_data, on_off_model

import cnptools as cnp

DETECTORS, BINS = 100, 16
SIGNAL, BACKGROUND, PULL_WIDTH = 30.0, 15.0, 0.02


def study(statistic, scale=1.0):
    ds = on_off_data(DETECTORS, scale, bins=BINS)
    return Study(
        f"example 2, {statistic}" + (f", counts × {scale}" if scale != 1 else ""),
        cnp.Analysis(on_off_model(ds), ds, statistic),
        {"truth": {"b": BACKGROUND * scale}, "nuisances": "fixed"},
    )


class PoissonTerms:
    def __init__(self, counts):
        self.counts = counts

    def derivatives(self, mu):
        """Half the slope and half the curvature of each bin's term."""
        inverse = 1 / mu
        ratio = self.counts * inverse
        inverse *= ratio
        return np.subtract(1, ratio, out=ratio), inverse

    def chi2(self, mu):
        m = self.counts
        return 2 * (mu - m + m * np.log(np.maximum(m, 1) / mu)).sum(axis=(1, 2))


class CnpTerms:
    def __init__(self, counts):
        self.counts, self.empty = counts, np.nonzero(counts.ravel() == 0)
        self.neyman = (1 / 3) / np.maximum(counts, 1)
        self.pearson = counts * counts * (1 / 3)

    def derivatives(self, mu):
        """Half the slope and half the curvature of each bin's term."""
        inverse = 1 / mu
        pearson = self.pearson * inverse
        pearson *= inverse
        slope = mu * self.neyman
        slope -= pearson
        curvature = np.multiply(pearson, inverse, out=pearson)
        curvature *= 2
        curvature += self.neyman
        slope.ravel()[self.empty], curvature.ravel()[self.empty] = 1, 0
        return slope, curvature

    def chi2(self, mu):
        terms = np.square(mu - self.counts) * (self.neyman + (2 / 3) / mu)
        terms.ravel()[self.empty] = 2 * mu.ravel()[self.empty]
        return terms.sum(axis=(1, 2))


def eliminated_step(on, off, eps_d):
    """The Newton step, to subtract from eps, eps_d and b.

    `on` and `off` are slopes and curvatures over toys, bins and detectors. Each b is
    eliminated from its detector, and then each eps_d from eps.
    """
    (on_slope, on_curvature), (off_slope, off_curvature) = on, off
    inverse = 1 / (on_curvature + off_curvature)
    b_step = on_slope + off_slope
    b_step *= inverse
    share = on_curvature * inverse
    signal = np.full(BINS, SIGNAL)
    slope = signal @ (on_slope - on_curvature * b_step)
    curvature = signal**2 @ (share * off_curvature)

    pulled_slope = slope + eps_d / PULL_WIDTH**2
    pulled_curvature = curvature + 1 / PULL_WIDTH**2
    kept = curvature / pulled_curvature
    eps_slope = (slope - kept * pulled_slope).sum(axis=-1, keepdims=True)
    eps_step = eps_slope * PULL_WIDTH**2 / kept.sum(axis=-1, keepdims=True)

    eps_d_step = (pulled_slope - curvature * eps_step) / pulled_curvature
    b_step -= share * (SIGNAL * (eps_step + eps_d_step))[:, None]
    return eps_step, eps_d_step, b_step


def expected_derivatives(counts, mu):
    """Those of Fisher scoring, which unlike Newton's do not overshoot from the truth."""
    return 1 - counts * (1 / mu), np.full((BINS, DETECTORS), 1 / mu)


def hold_at_zero(empty, b, on, off):
    """Aim at zero the backgrounds that would pass it, as only those of empty bins can."""
    (on_slope, on_curvature), (off_slope, off_curvature) = on, off
    held = empty & (on_slope + off_slope > on_curvature * b)
    off_curvature[held], off_slope[held] = 1e4, 1e4 * b[held]


class NumpyNewton(Peer):
    name = "NumPy Newton steps, eliminated by hand"
    batch = 8  # The arrays stay in cache.
    last_gain = 0.1  # In any one bin's chi-square. Convergence is quadratic from there.

    def __init__(self, statistic):
        self.terms = {"poisson": PoissonTerms, "cnp": CnpTerms}[statistic]

    def draw(self, random, toys):
        shape = (toys, BINS, DETECTORS)
        means = {"on": SIGNAL + BACKGROUND, "off": BACKGROUND}
        return {name: random.poisson(mean, shape).mT for name, mean in means.items()}

    def fit(self, on, off):
        # Sums and broadcasts are faster with the longer axis last.
        on, off = (np.ascontiguousarray(each.mT, float) for each in (on, off))
        on_terms, off_terms = self.terms(on), self.terms(off)
        eps, eps_d, b = 0.0, 0.0, BACKGROUND
        at_on = expected_derivatives(on, SIGNAL + b)
        at_off = expected_derivatives(off, b)
        empty = None if off.all() else off == 0
        for _ in range(30):
            eps_step, eps_d_step, b_step = eliminated_step(at_on, at_off, eps_d)
            np.minimum(b_step, 0.9 * b, out=b_step)
            eps, eps_d, b = eps - eps_step, eps_d - eps_d_step, b - b_step
            mu = b + (SIGNAL * (1 + eps + eps_d))[:, None]
            if (b_step * b_step * at_off[1]).max() < self.last_gain:
                break
            at_on, at_off = on_terms.derivatives(mu), off_terms.derivatives(b)
            if empty is not None:
                hold_at_zero(empty, b, at_on, at_off)
        pulls = np.square(eps_d / PULL_WIDTH).sum(axis=1)
        return {"eps": eps[:, 0], "chi2": on_terms.chi2(mu) + off_terms.chi2(b) + pulls}


def run(timer):
    for statistic in ("poisson", "cnp"):
        contests = [(3, [NumpyNewton(statistic)])]
        yield from compare(study(statistic), contests, timer, checked_toys=400)
