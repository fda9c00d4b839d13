"""Timing on a machine whose speed drifts: the sides take turns, and medians count."""

import math
import time
from functools import partial
from statistics import median


class Timer:
    def __init__(self, quick, cpu_time):
        self.quick = quick
        self.rounds, self.turn_seconds = (3, 0.1) if quick else (7, 0.5)
        self.clock = time.process_time if cpu_time else time.perf_counter

    def seconds(self, call):
        start = self.clock()
        call()
        return self.clock() - start

    def medians(self, turns):
        """The median seconds of each distinct call, in the order of their first turns."""
        seconds = {call: [] for call in turns}
        for call in turns * self.rounds:
            seconds[call].append(self.seconds(call))
        return [median(each) for each in seconds.values()]

    def toys_lasting(self, seconds, run):
        """A number of toys that keeps `run(toys)` busy so long. This also warms it up."""
        toys = 1
        while True:
            # The first call at a size may compile.
            taken = min(self.seconds(partial(run, toys)) for _ in range(2))
            if taken >= seconds:
                return toys
            toys = math.ceil(toys * 1.2 * seconds / max(taken, seconds / 30))

    def per_toy(self, runs):
        """The median seconds per toy of each `run(toys)`."""
        sizes = [self.toys_lasting(self.turn_seconds, run) for run in runs]
        turns = [partial(run, toys) for run, toys in zip(runs, sizes, strict=True)]
        return [
            seconds / toys
            for seconds, toys in zip(self.medians(turns), sizes, strict=True)
        ]
