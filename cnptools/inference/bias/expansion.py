"""A problem at values that are taken as true: its weights and its expected Hessian."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cnptools.engine.arrays import Floats, Mask, filled
from cnptools.engine.derivatives import adjoints, point_at
from cnptools.engine.graph import Evaluation, Node, ordered
from cnptools.engine.objective import Objective
from cnptools.engine.scatter import gradient, row_sums
from cnptools.engine.stages import Product, Stage
from cnptools.engine.terms import Term
from cnptools.engine.tracer import recorded
from cnptools.inference.bias.covariances import BlockWeights
from cnptools.model.problem import Problem
from cnptools.stats.moments import Moments, gaussian_moments, moments
from cnptools.stats.records import ChannelRecord
from cnptools.stats.statistic import Statistic

# In counts. A bin that expects nothing would be known exactly.
_LEAST_MEAN = 1e-6
# The bins that together expect fewer counts than this are usually all empty. The rare
# events that would give them a mean score are then no guide to the fit at hand.
_RARE = 0.15


class ChannelPlace(NamedTuple):
    record: ChannelRecord
    term: Term
    place: slice


class Expansion:
    """A problem at the `values` of its parameters, of which some are `fitted` in each lane.

    The arrays over bins run through all channels, and end in the lanes.
    """

    def __init__(
        self, problem: Problem, objective: Objective, values: Evaluation, fitted: Mask
    ) -> None:
        latent = objective.chi_square.latent
        if latent.size:
            values = values.replace(latent, np.zeros((latent.size, values.lanes)))
        self.problem, self.objective, self.values = problem, objective, values
        self.point, self.terms = point_at(values), problem.covariance_terms
        ends = np.cumsum([each.bins.size for each in problem.comparisons]).tolist()
        self.channels = [
            ChannelPlace(each.record, term, slice(end - each.bins.size, end))
            for each, term, end in zip(
                problem.comparisons, objective.terms, ends, strict=False
            )
        ]
        self.expected = self.of_bins(lambda each: values[each.record.expected])
        self.used = self.of_bins(lambda each: values[each.record.used]) != 0
        self.is_count = (
            self.of_bins(lambda each: each.record.channel.statistic.counts) != 0
        )
        self.is_count &= self.used & np.isfinite(self.expected)
        self.blocks = self.weights_of(self.terms.totals if self.terms else [])
        self.in_block = np.zeros((len(self.used), 1), dtype=bool)
        self.precision = np.zeros(self.used.shape)
        self._added = self._added_variances()
        self.moments = self.moments_for(None)
        self.precision = np.where(
            self.in_block, self.precision, self.moments.information
        )
        self.hessian = self._expected_hessian()
        self.held = objective.structure.diagonal(self.hessian) == 0
        self.held[: len(fitted)] |= ~fitted

    def of_bins(self, of_channel: Any) -> Floats:
        shapes = [(each.record.bins.size, self.values.lanes) for each in self.channels]
        parts = zip(map(of_channel, self.channels), shapes, strict=True)
        return np.concatenate([filled(part, *shape) for part, shape in parts])

    def weights_of(self, blocks: Any) -> list[BlockWeights]:
        return [BlockWeights(each, self.objective, self.point) for each in blocks]

    def _added_variances(self) -> Floats:
        """What covariances add to each bin's variance, given the other bins of its block."""
        if self.terms is None:
            return np.zeros(self.used.shape)
        added, own = (
            filled(self.values[recorded(each).node], *self.used.shape).copy()
            for each in (self.terms.added, self.terms.statistical)
        )
        self.in_block[:, 0] = self.terms.in_block
        is_plain = self.terms.by_bin(
            each.record.channel.statistic._allows_no_variance for each in self.channels
        )
        for block in self.blocks:
            members = block.members
            if is_plain[members].all() and not block.term.diagonal.active:
                # No mean score depends on P's diagonal, so it is not worth an inversion.
                added[members] = 1.0
                continue
            diagonal = block.by_bin(np.einsum("...ii->...i", block.precision))
            self.precision[members] = diagonal
            added[members] = 1 / diagonal - own[members]
        return np.where(self.used, added, 1.0)

    @cached_property
    def _counts(self) -> tuple[Floats, Mask]:
        """The means of counts, kept off zero, and the bins in which events are rare."""
        is_count = self.is_count
        largest = self.expected.max(axis=0, where=is_count, initial=0)
        least = _LEAST_MEAN * np.where(largest > 0, np.minimum(largest, 1), 1)
        means = np.where(is_count, np.maximum(self.expected, least), 1.0)
        is_rare = means < _RARE
        if is_rare.any():
            rising = np.sort(means, axis=0)
            common = np.where(rising.cumsum(axis=0) < _RARE, np.inf, rising).min(axis=0)
            is_rare = means < common
        return means, is_rare

    def moments_for(self, statistic: Statistic | None) -> Moments:
        """Those of each channel's own statistic, or of another for all counts."""
        found, (means, is_rare) = (
            np.zeros((len(Moments._fields), *self.used.shape)),
            self._counts,
        )
        for record, _, place in self.channels:
            own, added = record.channel.statistic, self._added[place]
            is_own = statistic is None or not own.counts
            if own.counts:
                added = np.nan_to_num(added, posinf=0).clip(min=0)
            parts = moments(
                statistic if statistic and not is_own else own,
                means[place] if own.counts else self.expected[place],
                self.values.inputs.get(record.given),
                added,
                log_determinant=self.problem.construction.log_determinant,
                skip_empty=self.problem.construction.skip_empty and own.counts,
            )
            for row, part in zip(found, parts, strict=True):
                row[place] = part
        if is_rare.any():
            plain = gaussian_moments((means + self._added.clip(min=0))[is_rare])
            found[:3, is_rare], found[3:, is_rare] = plain.weight, 0.0
        found[:, ~self.used | ~np.isfinite(found[0])] = 0.0
        return Moments(*found)

    def _expected_hessian(self) -> Floats:
        objective, values, lanes = self.objective, self.values, self.values.lanes
        hessian = np.zeros((objective.structure.entries, lanes))
        alone = np.where(self.in_block, 0.0, self.precision)
        weights: dict[Term, Any] = {
            each.term: alone[each.place] for each in self.channels
        }
        weights |= {
            term: 1.0 for term, _ in (self.terms.latent.pulls if self.terms else ())
        }
        weights |= {term: each for term, each, _ in self.pulls}
        for term, own in weights.items():
            if (stage := objective.stages.get(term.prediction)) is not None:
                jacobian, doubled = self.point.jacobian(stage), 2 * np.asarray(own)
                product = Product(
                    stage.pattern, jacobian, doubled, stage.pattern, jacobian
                )
                objective.assembler.add(hessian, product)
        for block in objective.blocks:
            fisher = block.product(self.point, np.zeros(lanes, dtype=bool))
            objective.assembler.add(hessian, fisher)
        seeds = {node: filled(1.0, node.size, values.lanes) for node in self._penalties}
        curved = adjoints(objective.stages, self.point, seeds) if seeds else {}
        for node, adjoint in curved.items():
            for product in objective.stages[node].curvature(self.point, adjoint):
                objective.assembler.add(hessian, product)
        return hessian

    @cached_property
    def pulls(self) -> list[tuple[Term, Floats, Any]]:
        """Each pull's term, with its information and the mean offset of its centre."""
        layout, found = self.problem.layout, []
        flat = layout.centre[:, None].repeat(self.values.lanes, axis=1)
        flat[self.problem.trace.free] = self.values[self.objective.variables.node]
        for name, term in self.problem.pulls.items():
            pull = layout.pulls[name]
            information = pull.information(flat[layout.places[name]])
            used = self.values[term.used] != 0
            found.append((term, np.where(used, information, 0.0), pull.mean_offset()))
        return found

    @property
    def _penalties(self) -> list[Node]:
        nodes = (term.contribution for _, term in self.problem.penalty_terms.values())
        return [node for node in nodes if node.active]

    def penalty_score(self) -> Floats:
        return self.gradient((node, np.full((1, 1), -0.5)) for node in self._penalties)

    def gradient(self, seeds: Any) -> Floats:
        return gradient(self.objective, self.point, seeds)

    def weighted(self, vectors: Floats) -> Floats:
        """P times a vector over the bins."""
        vectors = np.where(self.used, vectors, 0.0)
        found = self.precision * vectors
        for block in self.blocks:
            found[block.members] = block.weighted(vectors)
        return found

    @cached_property
    def with_varying_data(self) -> Problem | None:
        """The problem with nodes for the fitted data, if its covariance is built from them."""
        if not self.problem.covariance.asks:
            return None
        problem = self.problem.for_toys(
            [each.record.channel.name for each in self.channels]
        )
        sources = problem.covariance.sources
        arrays = [
            recorded(a).node for each in sources for a in (each.values, each.weight)
        ]
        return (
            problem
            if set(problem.trace.observed.nodes.values()) & set(ordered(arrays))
            else None
        )

    def stages(self) -> Iterator[tuple[ChannelPlace, Stage]]:
        for each in self.channels:
            if (stage := self.objective.stages.get(each.term.prediction)) is not None:
                yield each, stage

    def moves(self, direction: Floats, nodes: Iterable[Node]) -> Floats:
        """J times a direction, for one node of each channel."""
        moves = np.zeros(self.used.shape)
        for each, node in zip(self.channels, nodes, strict=True):
            if (stage := self.objective.stages.get(node)) is not None:
                jacobian, along = (
                    self.point.jacobian(stage),
                    direction[stage.pattern.columns],
                )
                moves[each.place] = row_sums(stage.pattern, jacobian, along)
        return moves

    def influence(self, direction: Floats) -> Floats:
        """P J times a direction. For a column of Σ, how that variable follows each bin."""
        predictions = (each.term.prediction for each in self.channels)
        return self.weighted(self.moves(direction, predictions))
