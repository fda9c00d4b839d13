"""Choosing the form in which each part of a covariance enters the chi-square."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cnptools.engine.arrays import Floats, Mask
from cnptools.engine.graph import value_at_start
from cnptools.engine.tracer import Traced, recorded
from cnptools.errors import InvalidValueError
from cnptools.stats.covariances.parts import Dense, LowRank, Part, blocks_of, numbered
from cnptools.stats.covariances.placing import Grid
from cnptools.stats.covariances.sources import Source
from cnptools.stats.matrices import Rooting, clipped_root, exact_root

# Pulls pay if they are fewer than this share of the bins that they stand for.
_LOW_RANK = 0.25
# Dropping negative eigenvalues may add at most this share to a variance.
_MOST_CLIPPING = 0.01
# As a share of its value at the start.
_LEAST_WEIGHT = 1e-12


@dataclass
class Plan:
    """The parts by their form.

    - `added` ones are added to the statistic's variance, in blocks.
    - `pulled` ones shift the prediction by U z, and add zᵀz.
    - `inverted` ones shift it by δ, and add δᵀC⁻¹δ. That is for a statistic without a
      variance, when the matrix has no root that could be computed once.

    `clipping` is the largest share of a variance that a source's root has added.
    """

    added: list[Part] = field(default_factory=list)
    pulled: list[LowRank] = field(default_factory=list)
    inverted: list[Part] = field(default_factory=list)
    clipping: dict[Source, float] = field(default_factory=dict)

    @property
    def parts(self) -> list[Part]:
        return [*self.added, *self.pulled, *self.inverted]


def make_plan(
    grid: Grid, parts: Sequence[Part], formula: Mask, determinant: Mask, cautious: bool
) -> Plan:
    """Plan for bins whose statistic has only a `formula`, or has a `determinant`.

    If `cautious`, nothing becomes pulls that has another form.
    """
    plan = Plan()
    for part in parts:
        if 0 < determinant[part.bins].sum() < part.bins.size:
            raise InvalidValueError(
                f"Only some of the variables under {part.source.title} have a statistic "
                "with a log-determinant. Use 'gauss' for all of them or for none."
            )
    shifting = [part for part in parts if formula[part.bins].any()]
    _plan_shifts(grid, shifting, plan, cautious)
    for part in (part for part in parts if part not in shifting):
        if not cautious and (low := _as_low_rank(part)) is not None:
            plan.pulled.append(low)
        else:
            plan.added.append(part)
    logged = [part for part in plan.pulled if determinant[part.bins].any()]
    if logged and not _determinant_splits(grid, logged, plan.added, determinant):
        plan.pulled = [part for part in plan.pulled if part not in logged]
        plan.added += logged
    return plan


def _plan_shifts(grid: Grid, parts: Sequence[Part], plan: Plan, cautious: bool) -> None:
    """Make pulls of the parts if each has a root. Else their sum may still be positive."""
    varying = [part for part in parts if _varies(part)]
    negative = any(not isinstance(p.weight, Traced) and p.weight < 0 for p in parts)
    if negative or (cautious and varying):
        plan.inverted += parts
    elif not all(map(_has_varying_root, varying)):
        for part in parts:
            if isinstance(part, LowRank) and part not in varying:
                plan.pulled.append(part)
            else:
                plan.inverted.append(part)
    else:
        roots = {part: roots_of(part) for part in parts if isinstance(part, Dense)}
        if len(parts) > 1 and any(a.max() > _MOST_CLIPPING for _, a in roots.values()):
            plan.inverted += parts
            return
        for part in parts:
            if isinstance(part, Dense):
                own, added = roots[part]
                by_bin = np.zeros(part.size)
                np.maximum.at(by_bin, part.bins, added)
                require_nearly_positive(grid, by_bin, part.source.title)
                plan.clipping[part.source] = float(added.max())
                part = part.from_roots(own)
            assert isinstance(part, LowRank)
            plan.pulled.append(_off_zero(part))


def _varies(part: Part) -> bool:
    """Whether it has no root that is linear in what is traced."""
    unknown = isinstance(part, Dense) and isinstance(part.values, Traced)
    return unknown or isinstance(part.weight, Traced)


def _starting_weight(part: Part) -> float:
    return float(value_at_start(recorded(part.weight).node)[0])


def _has_varying_root(part: Part) -> bool:
    """Whether it is a singular matrix times a factor, whose root then does better.

    The factor of a regular matrix may well turn negative, as in an interpolation.
    """
    if isinstance(part, Dense):
        if isinstance(part.values, Traced):
            return False
        roots = [
            exact_root(part.values[block][np.ix_(rows, rows)], rows.size)
            for block, rows in part.occupied()
        ]
        if any(root is None for root in roots):
            return False
        part = part.from_roots([root for root in roots if root is not None])
    assert isinstance(part, LowRank)
    return part.rank < np.unique(part.bins).size and _starting_weight(part) >= 0


def _off_zero(part: LowRank) -> LowRank:
    """Keep a varying factor off zero, where its root has no derivative."""
    if not isinstance(part.weight, Traced):
        return part
    return replace(
        part, weight=part.weight + _LEAST_WEIGHT * (_starting_weight(part) or 1)
    )


def _as_low_rank(part: Part) -> LowRank | None:
    """The part as pulls, if that is much smaller than its blocks would be."""
    if _varies(part) or part.weight < 0 or not part.couples:
        return None
    if isinstance(part, LowRank):
        sizes = np.bincount(blocks_of([part], part.size))
        sparse = part.elements.size < _LOW_RANK**2 * np.square(sizes[sizes > 1]).sum()
        few = part.rank <= _LOW_RANK * np.unique(part.bins).size
        return part if few or sparse else None
    assert isinstance(part, Dense)
    # Each block stands for so many bins, in so many independent copies.
    bins, copies = (
        np.bincount(
            part.blocks[np.unique(numbered(part.blocks, key), return_index=True)[1]]
        )
        for key in (part.bins, part.copies)
    )
    roots = []
    for block, rows in part.occupied():
        most = int(_LOW_RANK * bins[block] / copies[block])
        root = (
            exact_root(part.values[block][np.ix_(rows, rows)], most) if most else None
        )
        if root is None:
            return None
        roots.append(root)
    return part.from_roots(roots)


def roots_of(
    part: Dense, rooting: Rooting = clipped_root
) -> tuple[list[Floats], Floats]:
    """A root of each occupied block, and the share that this adds to each element."""
    roots, added = [], np.zeros(part.values.shape[:2])
    for block, rows in part.occupied():
        root, added[block, rows] = rooting(part.values[block][np.ix_(rows, rows)])
        roots.append(root)
    return roots, added[part.blocks, part.places]


def require_nearly_positive(
    grid: Grid, added: Floats, title: str, purpose: str = "As pulls"
) -> None:
    """Refuse a root that has `added` too large a share to the variance of some bin."""
    grid.bins.refuse(
        added > _MOST_CLIPPING,
        f"{purpose}, {title} must be positive semi-definite by itself, but dropping its "
        f"negative eigenvalues would add over {_MOST_CLIPPING:.0%} to the variance of "
        "{bins}. Check the matrix. A statistic with a variance, such as 'cnp', needs "
        "only the total to be positive for a fit.",
    )


def _determinant_splits(
    grid: Grid, pulled: Sequence[LowRank], added: Sequence[Part], determinant: Mask
) -> bool:
    """Whether det(D + UUᵀ) is best had as det D × det(1 + UᵀD⁻¹U), with D diagonal."""
    if any(part.couples and determinant[part.bins].any() for part in added):
        return False
    loaded = np.bincount(np.concatenate([part.links[0] for part in pulled]))
    sizes = np.bincount(blocks_of(pulled, grid.bins.size))
    return bool(np.square(loaded).sum() <= np.square(sizes[sizes > 1]).sum())
