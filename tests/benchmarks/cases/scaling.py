"""The time and memory of one fit of example 2 with its errors, as detectors are added."""

import resource
import sys
from functools import partial

from cases.single_fit import with_cnptools
from support import on_off_data
from table import Row, duration, three_digits, times

FEW, MANY = 1_000, 10_000
MOST_GROWTH = 13
MOST_GIB = 1.5


def peak_gib():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


def run(timer):
    fits = [partial(with_cnptools, on_off_data(size), "cnp") for size in (FEW, MANY)]
    valid = all(fit()[0].valid for fit in fits)
    few, many = timer.medians(fits)
    case = f"one fit of example 2, {MANY:,} detectors"
    yield Row(
        case,
        f"ours with {FEW:,}",
        theirs=duration(few),
        ours=duration(many),
        ratio=f"{times(many / few)} longer",
        target=f"≤ {times(MOST_GROWTH)}",
        met=valid and many / few <= MOST_GROWTH,
        remark="" if valid else "a fit failed",
    )
    peak = peak_gib()
    yield Row(
        f"{case}, peak memory",
        ours=f"{three_digits(peak)} GiB",
        target=f"≤ {MOST_GIB} GiB",
        met=peak <= MOST_GIB,
    )
