"""Toys of example 2 on two cores against one, by the wall clock."""

import os
from functools import partial

from cases import example_2
from table import Row, speed_row

NAME = "example 2, cnp, two workers"
TARGET_RATIO = 1.7


def usable_cores():
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run(timer):
    if usable_cores() < 2:
        return [Row(NAME, remark="there is only one core")]
    study = example_2.study("cnp")
    # Longer turns than elsewhere, as short runs are not worth a second core.
    toys = timer.toys_lasting(6 * timer.turn_seconds, study.fit)
    turns = [partial(study.fit, toys, workers) for workers in (1, 2)]
    same = turns[0]().equals(turns[1]())
    one, two = timer.medians(turns)
    return [
        speed_row(
            NAME,
            "ours with one",
            theirs=one / toys,
            ours=two / toys,
            target=TARGET_RATIO,
            disagreement="" if same else "the results depend on the workers",
        )
    ]
