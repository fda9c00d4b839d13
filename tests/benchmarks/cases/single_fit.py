"""One fit of the paper's example 2 against iminuit, and the first fit of a process.

The cnptools time covers building the model, tracing, fitting and all 1,701 errors. The
iminuit time is MIGRAD alone, at its fastest strategy, with a hand-written gradient and
every parameter scaled to about its error.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from minuit_setup import quickest_minuit
from support import OnOffByHand, on_off_data, on_off_model
from table import Row, duration, speed_row

import cnptools as cnp

TARGET_RATIO = 50
MOST_COMPILE_SECONDS = 15

FIRST_FIT = """
import time, cnptools as cnp
analysis = cnp.Analysis(cnp.Model(lambda mu: mu, mu=cnp.Parameter(1.0)), [3, 5])
fit, start = cnp.fit, time.perf_counter()
fit(analysis)
print(time.perf_counter() - start)
"""


def with_iminuit(by_hand):
    # The backgrounds are far from zero here, and limits would only slow MIGRAD down.
    return quickest_minuit(by_hand.value, by_hand.gradient, by_hand.start, 1.0).migrad()


def with_cnptools(ds, statistic):
    result = cnp.fit(cnp.Analysis(on_off_model(ds), ds, statistic))
    return result, result.errors


def against_iminuit(statistic, timer):
    ds = on_off_data()
    by_hand = OnOffByHand(ds, statistic)
    ours, theirs = partial(with_cnptools, ds, statistic), partial(with_iminuit, by_hand)
    (result, errors), minuit = ours(), theirs()
    eps = by_hand.unpack(np.array(minuit.values))[0]
    agree = (
        result.valid
        and abs(eps - result.values.eps) < 0.05 * errors.eps
        and abs(minuit.fval - result.chi2) < 0.01
    )
    our_seconds, their_seconds = timer.medians([ours] * 4 + [theirs] + [ours] * 4)
    return speed_row(
        f"one fit of example 2, {statistic}",
        "iminuit, gradient by hand",
        theirs=their_seconds,
        ours=our_seconds,
        target=TARGET_RATIO,
        disagreement="" if agree else f"iminuit found {eps} and {minuit.fval}",
    )


def first_fit(cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-c", FIRST_FIT]
    run = subprocess.run(command, env=environment, capture_output=True, check=True)
    return float(run.stdout)


def run(timer):
    for statistic in ("poisson", "cnp"):
        yield against_iminuit(statistic, timer)
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = first_fit(cache), first_fit(cache)
    yield Row(
        "first fit of a process",
        ours=f"{duration(cold)} compiling, {duration(warm)} from the cache",
        target=f"≤ {MOST_COMPILE_SECONDS} s",
        met=cold <= MOST_COMPILE_SECONDS,
    )
