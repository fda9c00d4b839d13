"""Signs that the asymptotic distribution of a test does not hold."""

import numpy as np

from cnptools.engine.arrays import Floats, Mask, filled
from cnptools.inference.profiles.landscape import ONLY, Landscape
from cnptools.inference.reports import Notes
from cnptools.inference.slopes import likeness, switched_off
from cnptools.phrases import listing

# Under the signal in all, and in its typical bin for a statistic other than Poisson's.
_FEW_IN_ALL, _FEW_IN_A_BIN = 5, 2
# The cosine between the signal and what one sigma of its pulls makes of it.
_SAME_SHAPE = 0.9
# One whole sigma would switch off a factor that has a pull of 100%.
_NEARLY_ONE = 0.99


def without_effect(landscape: Landscape, null: Floats, held: Mask, among: Mask) -> str:
    """The names of those of some variables that do nothing under the null, if any do.

    Those with pulls do no harm, as long as they leave the signal's shape much as it is.
    """
    problem = landscape.problem
    idle = switched_off(problem, landscape.inputs, null, held) & among
    layout, free = problem.layout, problem.trace.free
    if (pulled := idle & layout.pulled[free, None]).any():
        bounds, steps = (
            problem.trace.variables,
            np.where(pulled, layout.sigma[free, None], 0),
        )
        points = (null + steps * [0, -_NEARLY_ONE, _NEARLY_ONE]).clip(
            bounds.lower[:, None], bounds.upper[:, None]
        )
        cosines = likeness(problem, landscape.inputs, points, held | pulled)
        if (cosines[held[:, 0]] > _SAME_SHAPE).all():
            idle &= ~pulled
    return problem.names_of(idle[:, 0], most=3) if idle.any() else ""


def doubt_counts(
    landscape: Landscape, null: Floats, other: Floats, notes: Notes
) -> bool:
    """Warn if few counts tell two hypotheses apart, and say whether they do."""
    problem = landscape.problem
    values = problem.evaluate(np.hstack([null, other]), ONLY)
    counting = [each for each in problem.comparisons if each.channel.statistic.counts]
    parts = [
        filled(values[c.record.expected], c.bins.size, 2)[c.used[0]] for c in counting
    ]
    expected = np.concatenate([np.zeros((0, 2)), *parts])
    signal = np.abs(expected[:, 1] - expected[:, 0])
    background = expected.min(axis=1)[signal > 0].clip(min=0)
    signal = signal[signal > 0]
    if not signal.size:
        return False
    # The test sums the counts with about these weights. It is as skewed as one bin of so many.
    weights = signal / (background + signal)
    weights /= weights.max()
    variance, third = weights**2 @ background, weights**3 @ background
    in_all = variance * (variance / third) ** 2 if third else 0.0
    in_a_bin = np.average(background, weights=weights * signal)
    names = {each.channel.statistic.name for each in counting} - {"poisson"}
    if names and in_a_bin < _FEW_IN_A_BIN:
        notes.warn(
            f"The bins that decide expect about {in_a_bin:.2g} counts each, at which "
            f"{listing(sorted(names), repr)} is far from its asymptotic distribution. Use the "
            "statistic 'poisson', and toys by giving `n`."
        )
    elif in_all < _FEW_IN_ALL:
        notes.warn(
            f"The test rests on about {in_all:.2g} expected counts, which are too few for the "
            "asymptotic distribution. Use toys, by giving `n`."
        )
    else:
        return False
    return True
