"""How often 68% intervals hold the truth in ordinary analyses, and whether they warn.

`python tests/coverage_study.py 600` runs that many analyses, and prints the two rates.
"""

import signal
import sys
import warnings
from typing import NamedTuple

import numpy as np
from support import along, paired

import cnptools as cnp

STATISTICS = (
    *("poisson", "cnp", "neyman", "pearson", "gauss"),
    *("modified_neyman", "mighell", "cubic_neyman", "cubic_pearson"),
)
MODELS = ("factor", "peak", "slope", "width", "pulls", "sideband")
COVARIANCES = ("none", "none", "normalisation", "fractions", "errors", "matrix")
MOST_SECONDS = 20


class TooSlow(BaseException):
    """It is no Exception, which a fit could take for a fault of the model."""


class Case(NamedTuple):
    label: str
    coverage: float
    error: float
    warned: float


def model_of(kind, level, x):
    """Its parameter of interest is `p`. A typical bin expects about `level` counts."""
    shape, one = level * 1.6 * np.exp(-x), cnp.Parameter(1.0)
    peak = level * 0.5 * np.exp(-0.5 * ((x - 0.5) / 0.15) ** 2)
    if kind == "factor":
        return cnp.Model(lambda p: p * shape, p=one)
    if kind == "peak":
        return cnp.Model(lambda p, b: p * peak + b * shape, p=one, b=one)
    if kind == "slope":
        return cnp.Model(lambda p, n: n * level * 1.6 * np.exp(-p * x), p=one, n=one)
    if kind == "width":
        return cnp.Model(
            lambda p, n: n * 3 * level * np.exp(-0.5 * ((x - 0.5) / (0.12 * p)) ** 2),
            p=one,
            n=one,
        )
    if kind == "pulls":
        return cnp.Model(
            lambda p, t, g: (p * peak + shape * cnp.lognormal(t, 1.05)) * g,
            p=one,
            t=cnp.Parameter(0.0, sigma=1),
            g=cnp.Parameter(1.0, over=x, sigma=0.05),
        )
    return cnp.Model(
        lambda p, b: {"on": p * shape / 2 + b, "off": b},
        p=one,
        b=cnp.Parameter(shape, bounds=(0, None)),
    )


def covariance_of(kind, size, expected, x):
    if kind == "normalisation":
        return cnp.Covariance.from_shifts(size, fractional=True)
    if kind == "fractions":
        return cnp.Covariance.from_sigmas(size, fractional=True)
    if kind == "errors":
        return cnp.Covariance.from_sigmas(size * expected)
    distances = abs(x.values[:, None] - x.values)
    matrix = paired(size**2 * np.exp(-distances / 0.1), labels=x.values)
    return cnp.Covariance(matrix, fractional=True)


def analysis_of(seed):
    random = np.random.default_rng(seed)
    statistic, model, covariance = (
        str(random.choice(each)) for each in (STATISTICS, MODELS, COVARIANCES)
    )
    level = float(np.exp(random.uniform(np.log(0.5), np.log(1000))))
    # Toys with a dense matrix are slow, so those have fewer bins.
    most = 100 if covariance == "matrix" else 2000
    bins = int(np.exp(random.uniform(np.log(10), np.log(most))))
    size, centres = random.choice([0.02, 0.05, 0.1]), (np.arange(bins) + 0.5) / bins
    x = along("energy", centres, centres)
    label = f"{seed}: {statistic}, {model}, {bins} bins of {level:.3g}"
    model = model_of(model, level, x)
    data, given = model.predict(), None
    if covariance != "none":
        first = next(iter(data))
        given = {first: covariance_of(covariance, size, data[first], x)}
        label += f", {covariance} of {size:.0%}"
    return label, cnp.Analysis(model, data, statistic, covariance=given)


def warns(analysis, toy):
    """Whether the interval for one toy comes with a warning or an error."""
    centres = {
        name.removesuffix("_centre"): each
        for name, each in toy.items()
        if name.endswith("_centre")
    }
    parameters = dict(analysis.model.parameters)
    for name, centre in centres.items():
        parameters[name] = cnp.Parameter(centre, sigma=parameters[name].sigma)
    own = analysis.replace(
        model=cnp.Model(analysis.model._function, **parameters),
        data=toy[list(analysis.data)],
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            cnp.interval(own, "p")
        except cnp.CnpError:
            return True
    return bool(caught)


def studied(seed, toys, data_sets):
    label, analysis = analysis_of(seed)
    options = {"seed": seed, "workers": 1}
    with warnings.catch_warnings(action="ignore"):
        free = cnp.fit_toys(analysis, toys, **options).chi2
        held = cnp.fit_toys(analysis, toys, fix={"p": 1}, **options).chi2
        stack = cnp.draw_toys(analysis, data_sets, seed=seed)
    rises = (held - free).dropna("toy")
    coverage = float((rises <= 1).mean()) if rises.size else np.nan
    warned = [warns(analysis, stack.isel(toy=k, drop=True)) for k in range(data_sets)]
    error = np.sqrt(0.24 / max(rises.size, 1))
    return Case(label, coverage, float(error), float(np.mean(warned)))


def rates(cases):
    """The share of data sets with a warning, where intervals cover badly and well."""
    bad = [each for each in cases if each.coverage < 0.6]
    good = [each for each in cases if each.coverage >= 0.66]
    return tuple(np.mean([each.warned for each in own]) for own in (bad, good))


def within_time(seed):
    """Some statistics run away in most toys, which would take hours."""

    def give_up(*_):
        raise TooSlow

    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, MOST_SECONDS)
    try:
        return studied(seed, 1000, 5)
    except TooSlow:
        return None
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


if __name__ == "__main__":
    first, stop = (0, *map(int, sys.argv[1:]))[-2:]
    cases = []
    for seed in range(first, stop):
        if (case := within_time(seed)) is None:
            print(f"Left out, as it takes too long; {analysis_of(seed)[0]}", flush=True)
            continue
        cases.append(case)
        print(
            f"{case.coverage:.3f} covered, {case.warned:.0%} warned; {case.label}",
            flush=True,
        )
    print(
        "Warned where coverage is under 60%: {:.1%}. From 66%: {:.1%}.".format(
            *rates(cases)
        )
    )
