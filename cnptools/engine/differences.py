"""Finite differences for a node that cannot be traced.

They are taken in the variables themselves, whose bounds are known. Probing finds which
elements each variable moves. Variables that move no element in common share a colour
and are varied together, so the cost follows the colours and not the variables.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from cnptools.engine.arrays import Floats, Indices, Mask, chain
from cnptools.engine.graph import Evaluation, Input, Linear, Node, Opaque, ordered
from cnptools.engine.pattern import Pattern, merge
from cnptools.engine.stages import Point, Product, Stage
from cnptools.limits import DENSE_ROWS, check_coupling

_SAMPLED_COLUMNS = 64
_PROBE = 1e-2
_STEP_SEARCHES = 30
_STEP_SLACK = 10.0
_LARGEST_STEP_CHANGE = 1e6


@dataclass(frozen=True)
class Variables:
    """The input that is varied. `scale` guesses at each element's size, for probing.

    An element that is `held_only` is set to given values, but never fitted or nudged.
    """

    node: Input
    lower: Floats
    upper: Floats
    scale: Floats
    held_only: Mask | bool = False

    def nudged(self, x: Floats, share: Floats | float = 1.0) -> Floats:
        """Move every variable a little, without leaving its bounds."""
        lower, upper = self.lower[:, None], self.upper[:, None]
        step = _PROBE * share * np.maximum(np.abs(x), self.scale[:, None])
        step = np.minimum(step, share * (upper - lower) / 4)
        step = np.where(np.reshape(self.held_only, (-1, 1)), 0.0, step)
        return np.where(x + step <= upper, x + step, x - step)

    def generic_point(self, x: Floats) -> Floats:
        """A point near x at which no variable has a special value, such as zero.

        Any latent variables at the end of x stay as they are.
        """
        golden, size = (np.sqrt(5) - 1) / 2, self.node.size
        shares = 0.5 + 0.5 * (golden * np.arange(1, size + 1) % 1)
        return np.concatenate([self.nudged(x[:size], shares[:, None]), x[size:]])


def probe(node: Node, variables: Variables, at: Evaluation) -> Pattern:
    """Find which elements of a node each variable moves, in any lane."""
    base, x = at[node], at[variables.node]
    nudged = variables.nudged(x)

    def entries(column: int) -> tuple[Indices, Indices]:
        moved = x.copy()
        moved[column] = nudged[column]
        values = at.replace(variables.node, moved)[node]
        same = (values == base) | (np.isnan(values) & np.isnan(base))
        rows = np.flatnonzero(~same.all(axis=1))
        return rows, np.full(rows.size, column)

    columns = _upstream_columns(node, variables.node)
    if node.size * columns.size > DENSE_ROWS.value**2:
        # A sample tells in a moment what all the columns would tell in hours.
        sample = columns[:: max(columns.size // _SAMPLED_COLUMNS, 1)]
        found = sum(entries(column)[0].size for column in sample)
        check_coupling(found * columns.size // sample.size)
    return merge(list(map(entries, columns)), (node.size, variables.node.size))[0]


def probe_near_start(node: Node, variables: Variables) -> Pattern:
    """Probe at a generic point, since at the start itself many effects vanish."""
    assert variables.node.start is not None
    x = variables.generic_point(variables.node.start[:, None])
    return probe(node, variables, Evaluation({variables.node: x}))


def _upstream_columns(node: Node, variables: Node) -> Indices:
    used = np.zeros(variables.size, dtype=bool)
    for user in ordered([node]):
        if isinstance(user, Linear) and variables in user.matrices:
            used[user.matrices[variables].indices] = True
        elif variables in user.sources:
            used[:] = True
    return np.flatnonzero(used)


def _colour(pattern: Pattern) -> Indices:
    """Give each variable the lowest colour that none of its elements has yet."""
    by_column = pattern.matrix().tocsc()
    taken = np.zeros((1, pattern.shape[0]), dtype=bool)
    colours = np.full(pattern.shape[1], -1)
    for column in np.flatnonzero(np.diff(by_column.indptr)):
        rows = by_column.indices[
            by_column.indptr[column] : by_column.indptr[column + 1]
        ]
        colours[column] = np.argmin(taken[:, rows].any(axis=1))
        taken[colours[column], rows] = True
        if taken[-1].any():
            taken = np.vstack([taken, np.zeros_like(taken[:1])])
    return colours


@dataclass(frozen=True)
class _Samples:
    """Two offsets of each variable, and the change that each makes in every entry."""

    offsets: tuple[Floats, Floats]
    changes: tuple[Floats, Floats]
    first: Floats
    second: Floats


class DifferenceStage(Stage):
    """An opaque node. `stretch` multiplies its steps, to check what depends on them."""

    node: Opaque

    def __init__(
        self,
        node: Opaque,
        leaf: Stage,
        variables: Variables,
        probed: Sequence[Pattern],
        stretch: float,
    ) -> None:
        self.node, self.leaves = node, {leaf.node: leaf}
        parts = [(each.rows, each.columns) for each in probed]
        self.pattern = merge(parts, (node.size, leaf.pattern.shape[1]))[0]
        self._variables = variables
        self._stretch = stretch
        self._colours = _colour(self.pattern)[: leaf.node.size]
        self._entries = [
            np.flatnonzero(self._colours[self.pattern.columns] == colour)
            for colour in range(self._colours.max(initial=-1) + 1)
        ]
        every = np.arange(self.pattern.size)
        self._column_sums = csr_array(
            (np.ones(every.size), (self.pattern.columns, every)),
            (leaf.node.size, every.size),
        )
        self._latest: tuple[Evaluation, _Samples] | None = None

    def forward(self, point: Point) -> Floats:
        return self._samples(point.values).first

    def backward(self, point: Point, adjoint: Floats) -> Iterator[tuple[Node, Floats]]:
        shares = chain(adjoint[self.pattern.rows], point.jacobian(self))
        yield self._variables.node, self._column_sums @ shares

    def curvature(self, point: Point, adjoint: Floats) -> Iterator[Product]:
        samples = self._samples(point.values)
        for colour, single in enumerate(self._single_patterns):
            # The derivative along this colour of each entry of this or a lower colour.
            values = np.zeros_like(samples.first)
            entries = self._entries[colour]
            values[entries] = samples.second[entries]
            for lower in range(colour):
                at, mixed = self._mixed(point.values, samples, colour, lower)
                values[at] = 2 * mixed
            ones = np.ones((single.size, 1))
            yield Product(single, ones, adjoint, self.pattern, values)

    @cached_property
    def _single_patterns(self) -> list[Pattern]:
        whole = self.pattern
        return [
            Pattern(whole.rows[at], whole.columns[at], whole.shape)
            for at in self._entries
        ]

    def _change(self, at: Evaluation, offsets: Floats, *colours: int) -> Floats:
        x = at[self._variables.node]
        moved = np.where(np.isin(self._colours, colours)[:, None], x + offsets, x)
        return at.replace(self._variables.node, moved)[self.node] - at[self.node]

    def _mixed(
        self, at: Evaluation, samples: _Samples, one: int, other: int
    ) -> tuple[Indices, Floats]:
        """The mixed second derivatives, placed on the entries of the other colour."""
        rows, columns = self.pattern.rows, self.pattern.columns
        ones, others = self._entries[one], self._entries[other]
        common, i, j = np.intersect1d(rows[ones], rows[others], return_indices=True)
        ones, others = ones[i], others[j]
        mixed = np.zeros((common.size, at.lanes))
        if common.size:
            for offsets, changes in zip(samples.offsets, samples.changes, strict=True):
                joint = self._change(at, offsets, one, other)[common]
                extra = joint - changes[ones] - changes[others]
                mixed += extra / offsets[columns[ones]] / offsets[columns[others]] / 2
        return others, mixed

    def _samples(self, at: Evaluation) -> _Samples:
        latest = self._latest  # Read once, since threads share a stage.
        if latest is None or latest[0] is not at:
            latest = self._latest = at, self._sample_at_best_steps(at)
        return latest[1]

    def _sample_at_best_steps(self, at: Evaluation) -> _Samples:
        """Adjust each step until its effect is well above rounding, but still small."""
        x = at[self._variables.node]
        scale = np.maximum(np.abs(x), self._variables.scale[:, None])
        target = self.node.precision**0.25
        steps = target * np.where(x == 0, scale, np.abs(x))
        widest = (self._variables.upper - self._variables.lower)[:, None] / 4
        size = self._column_norms(at[self.node][self.pattern.rows])
        for _ in range(_STEP_SEARCHES):
            steps = np.minimum(steps, widest)
            samples = self._sample(at, steps)
            slope = self._column_norms(samples.first) * steps / size
            bend = self._column_norms(samples.second) * steps * steps / size
            factors = target / np.maximum(slope, np.sqrt(bend))
            # Without any effect there is nothing to go by, so stay within the scale.
            factors = np.where(
                np.isinf(factors), np.maximum(_PROBE * scale / steps, 1), factors
            )
            factors = np.where(size > 0, np.minimum(factors, widest / steps), 1.0)
            wrong = (factors > _STEP_SLACK) | (factors < 1 / _STEP_SLACK)
            if not wrong.any():
                break
            limited = factors.clip(1 / _LARGEST_STEP_CHANGE, _LARGEST_STEP_CHANGE)
            steps = np.where(wrong, steps * limited, steps)
        if self._stretch == 1:
            return samples
        return self._sample(at, np.minimum(steps * self._stretch, widest))

    def _column_norms(self, values: Floats) -> Floats:
        norms: Floats = self._column_sums @ np.where(
            np.isfinite(values), abs(values), 0
        )
        return norms

    def _sample(self, at: Evaluation, steps: Floats) -> _Samples:
        """Fit a parabola through three points, all on one side next to a bound."""
        x = at[self._variables.node]
        steps = np.maximum(steps, 4 * np.spacing(np.abs(x)))
        room_below = x - steps >= self._variables.lower[:, None]
        room_above = x + steps <= self._variables.upper[:, None]
        near = np.where(room_above, steps, -steps)
        far = np.where(room_above & room_below, -near, 2 * near)
        offsets = ((x + near) - x, (x + far) - x)
        changes = (
            np.empty((self.pattern.size, at.lanes)),
            np.empty((self.pattern.size, at.lanes)),
        )
        for colour, entries in enumerate(self._entries):
            rows = self.pattern.rows[entries]
            for offset, change in zip(offsets, changes, strict=True):
                change[entries] = self._change(at, offset, colour)[rows]
        a, b = (offset[self.pattern.columns] for offset in offsets)
        second = 2 * (changes[0] / a - changes[1] / b) / (a - b)
        return _Samples(offsets, changes, changes[0] / a - second * a / 2, second)
