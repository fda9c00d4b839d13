"""Random problems with few counts, on which no minimum may be worse than iminuit's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from iminuit import Minuit
from support import COUNTING, along, flattened, literal_terms, may_be_biased

import cnptools as cnp


def templates(random, bins):
    """Yields of overlapping templates, of which some are often zero."""
    count = random.integers(1, 5)
    shapes = random.random((count, bins)) * (random.random((count, bins)) < 0.7)
    shapes[random.integers(count, size=bins), np.arange(bins)] += 0.1
    shapes[:, 0] += 0.05

    def formula(x):
        return sum(x[k] * shapes[k] for k in range(count))

    return formula, random.exponential(1.5, count), [(0, None)] * count, {}


def exponential(random, bins):
    energy = np.linspace(0, 1, bins)
    truth = [random.uniform(1, 8), random.uniform(0, 3)]
    return lambda x: x[0] * np.exp(-x[1] * energy), truth, [(0, None), (-10, 10)], {}


def line(random, bins):
    """No bounds, so the minimum often lies where an empty bin's prediction is zero."""
    energy = np.linspace(0, 1, bins)
    truth = [random.uniform(0.02, 0.5), random.uniform(0, 4)]
    return lambda x: x[0] + x[1] * energy, truth, [(None, None)] * 2, {}


def pulled_peak(random, bins):
    peak = np.exp(-0.5 * (np.linspace(-3, 3, bins)) ** 2)

    def formula(x):
        return x[0] * peak * (1 + 0.1 * x[2]) + x[1] * 1.3 ** x[3]

    truth = [random.exponential(2), random.uniform(0.1, 2), 0, 0]
    return formula, truth, [(0, None), (0, None), (-5, 5), (None, None)], {2: 1, 3: 1}


def solve_both(family, statistic, seed):
    random = np.random.default_rng(seed)
    formula, truth, bounds, sigmas = family(random, random.integers(5, 25))
    counts = random.poisson(formula(np.array(truth)))
    factors = np.exp(random.uniform(-2, 1, len(truth)))
    start = np.array(truth) * factors
    names = [f"p{k}" for k in range(len(truth))]
    model = cnp.Model(
        lambda **values: formula([values[name].data for name in names]),
        **{
            name: cnp.Parameter(start[k], bounds=bounds[k], sigma=sigmas.get(k))
            for k, name in enumerate(names)
        },
    )
    result = cnp.fit(cnp.Analysis(model, along("bin", counts), statistic))

    def by_hand(x):
        mu = formula(x)
        if statistic in ("modified_neyman", "mighell"):
            allowed = True
        else:
            allowed = np.where(counts > 0, (mu > 0) | (statistic == "neyman"), mu >= 0)
        if not np.all(allowed):
            return 1e6 * (1 + np.abs(mu[~allowed]).sum())
        return literal_terms(statistic, counts, mu).sum() + sum(
            x[k] ** 2 for k in sigmas
        )

    minuit = Minuit(by_hand, start)
    minuit.limits = bounds
    minuit.tol = 1e-4
    minuit.migrad()
    return result, by_hand(flattened(result.values)), minuit


# So few counts often leave a parameter undetermined, which is reported but is a minimum.
@pytest.mark.filterwarnings("ignore:.*data do not determine:cnptools.FitWarning")
@settings(max_examples=300)
@given(
    st.sampled_from([templates, exponential, line, pulled_peak]),
    st.sampled_from(COUNTING),
    st.integers(0, 10**6),
)
@pytest.mark.slow
@may_be_biased
def test_no_minimum_is_worse_than_iminuits(family, statistic, seed):
    result, at_our_minimum, minuit = solve_both(family, statistic, seed)
    assert result.chi2 == pytest.approx(at_our_minimum, rel=1e-9, abs=1e-9)
    assert result.chi2 <= minuit.fval + 1e-6
