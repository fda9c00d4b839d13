"""The paper's example 1: one mean for ten counts."""

import jax
import jax.numpy as jnp
import numba
import numpy as np
from comparison import Peer, Study, compare
from minuit_setup import seeded_minuit
from support import along

import cnptools as cnp

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)

BINS, MEAN = 10, 15.0


def study(statistic):
    model = cnp.Model(lambda mu: mu, mu=cnp.Parameter(MEAN))
    analysis = cnp.Analysis(model, along("bin", np.full(BINS, MEAN)), statistic)
    return Study(f"example 1, {statistic}", analysis)


def draw_counts(random, toys):
    return {"counts": random.poisson(MEAN, (toys, BINS)).astype(float)}


@numba.njit
def looped_chi2(mu, counts, poisson):
    total = 0.0
    for m in counts:
        if m == 0:
            total += 2 * mu
        elif poisson:
            total += 2 * (mu - m + m * np.log(m / mu))
        else:
            total += (mu - m) ** 2 * (1 / m + 2 / mu) / 3
    return total


@numba.njit
def looped_slope(mu, counts, poisson):
    total = 0.0
    for m in counts:
        if m == 0:
            total += 2
        elif poisson:
            total += 2 * (1 - m / mu)
        else:
            total += 2 * (mu / m - (m / mu) ** 2) / 3
    return total


class MinuitLoop(Peer):
    """One Minuit for all toys, with a compiled cost as iminuit's manual advises."""

    name = "iminuit loop"
    draw = staticmethod(draw_counts)

    def __init__(self, statistic):
        poisson = statistic == "poisson"
        self.counts = counts = np.empty(BINS)
        self.minuit = seeded_minuit(
            lambda mu: looped_chi2(mu, counts, poisson),
            lambda mu: (looped_slope(mu, counts, poisson),),
            start=MEAN,
            error=np.sqrt(MEAN / BINS),
        )

    def fit_one(self, counts):
        self.counts[:] = counts
        minuit = self.minuit.reset().migrad()
        return {"mu": minuit.values[0], "chi2": minuit.fval}


def poisson_chi2(mu, m):
    return 2 * jnp.sum(mu - m + m * jnp.log(jnp.maximum(m, 1) / mu))


def cnp_chi2(mu, m):
    filled = (mu - m) ** 2 * (1 / jnp.maximum(m, 1) + 2 / mu) / 3
    return jnp.sum(jnp.where(m > 0, filled, 2 * mu))


class JaxNewton(Peer):
    """A fixed number of unrolled steps, which is faster than a test of convergence."""

    name = "JAX Newton steps"
    batch = 4096
    steps = 3
    draw = staticmethod(draw_counts)

    def __init__(self, statistic):
        chi2 = {"poisson": poisson_chi2, "cnp": cnp_chi2}[statistic]
        slope_and_curvature = jax.value_and_grad(jax.grad(chi2))

        def newton(counts):
            mu = MEAN
            for _ in range(self.steps):
                slope, curvature = slope_and_curvature(mu, counts)
                mu -= slope / curvature
            return {"mu": mu, "chi2": chi2(mu, counts)}

        self.newton = jax.jit(jax.vmap(newton))

    def fit(self, counts):
        return {name: np.asarray(each) for name, each in self.newton(counts).items()}


class JaxNewtonAndDraws(JaxNewton):
    name = "JAX Newton steps and `jax.random`"

    def draw(self, random, toys):
        key = jax.random.key(random.integers(2**31))
        return {"counts": jax.random.poisson(key, MEAN, (toys, BINS)).astype(float)}


def run(timer):
    for statistic in ("poisson", "cnp"):
        contests = [
            (100, [MinuitLoop(statistic)]),
            (1, [JaxNewton(statistic), JaxNewtonAndDraws(statistic)]),
        ]
        yield from compare(study(statistic), contests, timer, checked_toys=4096)
