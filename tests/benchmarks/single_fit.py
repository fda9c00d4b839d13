"""One fit of the paper's example 2 against iminuit: python tests/benchmarks/single_fit.py

Both run on one core in this process. The cnptools time covers building the model,
tracing, fitting and all 1,701 errors. The iminuit time is MIGRAD alone, at its fastest
strategy, with a hand-written gradient and every parameter scaled to about its error.
It also times the first fit of a process, with an empty and a full kernel cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from iminuit import Minuit
from support import OnOffByHand, on_off_data, on_off_model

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


def side_by_side(ours, theirs):
    """The median seconds and last result of each, taking turns so that both meet any load."""
    seconds, results = ([], []), [None, None]
    for side in [0, 0, 0, 0, 1, 0, 0, 0, 0] * 7:
        start = time.perf_counter()
        results[side] = (ours, theirs)[side]()
        seconds[side].append(time.perf_counter() - start)
    return [np.median(each) for each in seconds], results


def with_iminuit(by_hand):
    minuit = Minuit(by_hand.value, by_hand.start, grad=by_hand.gradient)
    minuit.errors = 1.0
    minuit.strategy = 0
    # The backgrounds are far from zero here, and limits would only slow MIGRAD down.
    return minuit.migrad()


def with_cnptools(ds, statistic):
    result = cnp.fit(cnp.Analysis(on_off_model(ds), ds, statistic))
    return result, result.errors


def compare(statistic):
    ds = on_off_data()
    by_hand = OnOffByHand(ds, statistic)
    (ours, theirs), ((result, errors), minuit) = side_by_side(
        lambda: with_cnptools(ds, statistic),
        lambda: with_iminuit(by_hand),
    )
    eps = by_hand.unpack(np.array(minuit.values))[0]
    agree = abs(eps - result.values.eps) < 0.05 * errors.eps
    if not (result.valid and agree and abs(minuit.fval - result.chi2) < 0.01):
        sys.exit(f"{statistic}: iminuit found another minimum, {eps} and {minuit.fval}")
    ratio = theirs / ours
    print(
        f"{statistic:8} cnptools {ours * 1e3:.1f} ms, iminuit {theirs:.2f} s: {ratio:.0f} ×"
    )
    return ratio >= TARGET_RATIO


def first_fit(cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-c", FIRST_FIT]
    run = subprocess.run(command, env=environment, capture_output=True, check=True)
    return float(run.stdout)


def main():
    met = [compare(statistic) for statistic in ("poisson", "cnp")]
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = first_fit(cache), first_fit(cache)
    print(
        f"first fit of a process: {cold:.1f} s compiling, {warm:.2f} s from the cache"
    )
    if not all(met) or cold > MOST_COMPILE_SECONDS:
        sys.exit(f"Missed {TARGET_RATIO} ×, or {MOST_COMPILE_SECONDS} s for compiling.")


if __name__ == "__main__":
    main()
