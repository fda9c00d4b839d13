"""Toys of example 2 on two cores against one, by the wall clock."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context

from cases import example_2
from table import Row, duration, speed_row, times

NAME = "example 2, cnp, two workers"
TARGET_RATIO = 1.7


def usable_cores():
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def study_of_cores():
    return example_2.study("cnp")


def fit_alone(toys):
    study_of_cores().fit(toys)


def run(timer):
    if usable_cores() < 2:
        return [Row(NAME, remark="there is only one core")]
    study = study_of_cores()
    # Longer turns than elsewhere, as short runs are not worth a second core.
    toys = timer.toys_lasting(6 * timer.turn_seconds, study.fit)
    turns = [partial(study.fit, toys, workers) for workers in (1, 2)]
    same = turns[0]().equals(turns[1]())
    # Two processes that share nothing show what the machine allows.
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:

        def apart():
            list(pool.map(fit_alone, [toys // 2] * 2))

        apart()
        one, two, unshared = timer.medians([*turns, apart])
    return [
        speed_row(
            NAME,
            "ours with one",
            theirs=one / toys,
            ours=two / toys,
            target=TARGET_RATIO,
            disagreement="" if same else "the results depend on the workers",
        ),
        Row(
            "the same in two separate programs",
            ours=duration(unshared / toys),
            ratio=times(one / unshared),
            met=True,
        ),
    ]
