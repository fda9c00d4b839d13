"""Probabilities from toys, which lie along the last axis and are NaN if they failed."""

from math import ceil
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices
from cnptools.inference.minimiser import TIE
from cnptools.inference.reports import Notes

# With fewer toys than this beyond it, a level is not worth quoting.
FEW_TOYS = 10


def toys_needed(tail: float) -> int:
    """The fewest toys that put `FEW_TOYS` in a tail, however 1 − cl was rounded."""
    return ceil(FEW_TOYS / tail * (1 - 1e-12))


def tail_counts(toys: Floats, observed: Any) -> tuple[Indices, Indices]:
    """How many toys reach the observed value, ties included, and how many there are."""
    hits = (toys >= np.asarray(observed)[..., None] - TIE).sum(axis=-1)
    return hits, (~np.isnan(toys)).sum(axis=-1)


def share(hits: Any, total: Any) -> tuple[Floats, Floats]:
    """A probability, and half the width of Wilson's interval, which is never zero."""
    count = np.where(total > 0, total, np.nan)
    p = hits / count
    return p, np.sqrt(p * (1 - p) * count + 0.25) / (count + 1)


def upper_quantile(toys: Floats, tail: Any) -> Floats:
    """The largest value that at least the share `tail` of the toys reach."""
    total = (~np.isnan(toys)).sum(axis=-1)
    reaching = np.ceil(np.nan_to_num(tail) * total * (1 - 1e-12)).astype(np.int64)
    place = np.clip(total - reaching, 0, np.maximum(total - 1, 0))
    found: Floats = np.take_along_axis(np.sort(toys), place[..., None], -1)[..., 0]
    return found


def quantile_error(toys: Floats, tail: float) -> Floats:
    """Half the distance between the quantiles one binomial error to either side."""
    total = (~np.isnan(toys)).sum(axis=-1)
    error = share(tail * total, total)[1]
    with np.errstate(invalid="ignore"):
        return (
            upper_quantile(toys, tail - error) - upper_quantile(toys, tail + error)
        ) / 2


def toy_p_value(toys: Floats, observed: Any, notes: Notes) -> tuple[float, float]:
    """The p-value of one observation and its error, with a warning if toys are lacking."""
    hits, valid = tail_counts(toys, observed)
    if hits < FEW_TOYS:
        notes.warn(
            f"The observed value is reached by {hits} of {valid:,} toys, so the p-value is "
            "barely known. Use more toys."
        )
    p, error = share(hits, valid)
    return float(p), float(error)


def p_text(p: float, error: float) -> str:
    if error and not p:
        # No hit in n toys has the error 1 / (2n + 2), and bounds p by 3 / n.
        return f"below {6 * error:.2g} at 95% CL"
    return f"{p:.3g}" + f" ± {error:.2g}" * bool(error)
