"""PROSPECT's Feldman–Cousins map on two cores, by the wall clock."""

import os
import time
from pathlib import Path

import numpy as np
from cases.cores import usable_cores
from releases import Prospect
from table import Row, duration

import cnptools as cnp

NAME = "PROSPECT, Feldman–Cousins"
MOST_SECONDS, LEVEL, MOST_SHARE = 600, 0.95, 0.2
# The minima are about 1.2 eV² apart.
STARTS = {
    "amplitude": [0.03, 0.1, 0.3, 1],
    "dm2": np.append(np.geomspace(0.1, 3, 24), np.linspace(3.25, 15, 48)),
}


def missed_minima(analysis, toys):
    """By how much the screened fits of toys end above the best of those from every start."""
    every = [
        {"amplitude": a, "dm2": d} for a in STARTS["amplitude"] for d in STARTS["dm2"]
    ]
    options = {"seed": 2, "truth": {"amplitude": 0.05, "dm2": 2.0}, "keep": []}
    screened, thorough = (
        cnp.fit_toys(analysis, toys, starts=each, **options).chi2
        for each in (STARTS, every)
    )
    return (screened - thorough).values


def run(timer):
    folder = os.environ.get("CNPTOOLS_TEST_DATA")
    if not folder or usable_cores() < 2:
        yield Row(NAME, remark="it needs CNPTOOLS_TEST_DATA and two cores")
        return
    analysis = Prospect(Path(folder)).search()
    side, toys = (10, 1000) if timer.quick else (30, 1000)
    grid = {
        "amplitude": np.geomspace(0.01, 1, side),
        "dm2": np.geomspace(0.1, 15, side),
    }

    def timed(**options):
        start = time.perf_counter()
        found = cnp.feldman_cousins(
            analysis, grid, toys, seed=1, starts=STARTS, workers=2, **options
        )
        return found, time.perf_counter() - start

    full, seconds = timed()
    failed = int(full.points.failed.sum())
    yield Row(
        f"{NAME}, {side} × {side} points of {toys:,} toys",
        ours=duration(seconds),
        target=f"≤ {MOST_SECONDS} s",
        met=seconds <= MOST_SECONDS and abs(full.minimum - 118.6) < 0.1,
        remark=f"{failed} toys failed" * bool(failed),
    )
    adapted, seconds = timed(adaptive=LEVEL)
    share = float(adapted.points.toys.sum() / full.points.toys.sum())
    differing = int((adapted.region(LEVEL) != full.region(LEVEL)).sum())
    yield Row(
        f"the same, adaptive at {LEVEL:.0%}",
        ours=f"{duration(seconds)}, {share:.1%} of the toys",
        target=f"≤ {MOST_SHARE:.0%}, the same region",
        met=share <= MOST_SHARE and not differing,
        remark=f"{differing} points differ" * bool(differing),
    )
    missed = missed_minima(analysis, 64 if timer.quick else 512)
    yield Row(
        "its screened starts",
        "fits from all of them",
        ours=f"{np.mean(missed > 0.1):.1%} end over 0.1 higher, {missed.mean():.3f} on average",
        target="≤ 0.02 on average",
        met=bool(missed.mean() <= 0.02),
    )
