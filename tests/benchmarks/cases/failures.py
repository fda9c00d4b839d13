"""How many toys of the paper's examples fail to converge, on all cores."""

import warnings
from collections import Counter

from cases import example_1, example_2, example_3
from support import PAPER
from table import Row

import cnptools as cnp


def trials():
    """Each study, its number of toys, and in how many toys one may fail."""
    for statistic in PAPER:
        yield example_1.study(statistic), 1_000_000, 100_000
    for statistic in ("poisson", "cnp"):
        yield example_2.study(statistic), 300_000, 100_000
    yield example_3.study(), 300_000, 100_000
    for statistic in ("poisson", "cnp"):
        yield example_2.study(statistic, scale=0.01), 3_000, 1_000


def run(timer):
    for study, full_size, one_in in trials():
        toys = full_size // 10 if timer.quick else full_size
        with warnings.catch_warnings(action="ignore", category=cnp.FitWarning):
            fits = study.fit(toys, workers=None)
        reasons = Counter(fits.reason.isel(toy=fits.status.values != 0).values.tolist())
        yield Row(
            f"failed toys: {study.name}",
            ours=f"{reasons.total():,} of {toys:,}",
            target=f"≤ 1 in {one_in:,}",
            met=reasons.total() * one_in <= toys,
            remark="; ".join(
                f"{count} × {why}" for why, count in reasons.most_common(3)
            ),
        )
