"""Read back what a plot of spectra has drawn."""

import numpy as np
from matplotlib.patches import StepPatch


def points(ax):
    """The x and y of the data, and the lower and upper ends of their bars."""
    markers, _, (bars,) = ax.containers[0]
    ends = [each[:, 1] if each.size else [np.nan] * 2 for each in bars.get_segments()]
    return (
        *(np.array(each, float) for each in markers.get_data()),
        *np.transpose(ends),
    )


def steps(ax, filled):
    patches = [
        p for p in ax.patches if isinstance(p, StepPatch) and p.get_fill() == filled
    ]
    return [each.get_data() for each in patches]
