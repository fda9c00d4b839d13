"""The bias of a fit to leading order, were the fitted values true.

It is Σ u. Σ is the covariance from the expected Hessian, and u is the mean score at the
estimate, which is minus half the gradient of the chi-square. With the terms of Cox and
Snell (J. R. Stat. Soc. B 30 (1968) 248), u has these parts:

- Each bin's mean score, which shrinks by the share of its residual that the fit absorbs.
- The mean shift of a nonlinear prediction, as the fitted values scatter.
- What `covariances` add, and the slope of any penalty.

Covariances shift the data, as they do in toys, and pulls have centres that scatter.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, chain
from cnptools.engine.scatter import Scatter, row_sums
from cnptools.engine.stages import Stage
from cnptools.engine.tracer import recorded
from cnptools.inference.bias.covariances import Seed, entries_at, varies
from cnptools.inference.bias.data_dependence import data_offsets
from cnptools.inference.bias.expansion import ChannelPlace, Expansion
from cnptools.stats.moments import Moments
from cnptools.stats.statistic import Statistic


class Scores:
    """The mean scores and the `scatter`, if some `further` variables are held too."""

    def __init__(self, expansion: Expansion, further: Mask) -> None:
        self._at = at = expansion
        held = at.held.copy()
        held[: len(further)] |= further
        self.scatter = Scatter(at.objective, at.point, at.hessian, held)

    @cached_property
    def _block_gains(self) -> list[Floats]:
        return [each.gains(self.scatter) for each in self._at.blocks]

    @cached_property
    def _gains(self) -> list[tuple[ChannelPlace, Stage, Floats]]:
        """P J Σ, on the pattern of each channel's Jacobian."""
        at, found = self._at, []
        for each, stage in at.stages():
            bins = each.place.start + stage.pattern.rows
            gains = chain(self.scatter.with_variables(stage), at.precision[bins])
            for block, own in zip(at.blocks, self._block_gains, strict=True):
                places = np.full(len(at.used), -1)
                places[block.members.ravel()] = np.arange(block.members.size)
                if (inside := np.flatnonzero(places[bins] >= 0)).size:
                    variables = stage.pattern.columns[inside]
                    gains[inside] = block.gains_at(own, places[bins[inside]], variables)
            found.append((each, stage, gains))
        return found

    @cached_property
    def leverages(self) -> tuple[Floats, Floats]:
        """The share of each bin's residual that the parameters absorb, and that shifts do."""
        at = self._at
        by_parameters, by_shifts = np.zeros((2, *at.used.shape))
        for each, stage, gains in self._gains:
            jacobian = at.point.jacobian(stage)
            by_parameters[each.place] = row_sums(stage.pattern, jacobian, gains)
            if at.objective.chi_square.latent.size:
                is_shift = (
                    stage.pattern.columns[:, None] >= at.objective.variables.node.size
                )
                by_shifts[each.place] = row_sums(
                    stage.pattern, jacobian, gains * is_shift
                )
        return by_parameters - by_shifts, by_shifts

    @cached_property
    def remaining(self) -> Floats:
        """The diagonal of R."""
        at = self._at
        found = at.precision * (1 - np.add(*self.leverages))
        for block, gains in zip(at.blocks, self._block_gains, strict=True):
            found[block.members] = at.precision[block.members] - block.absorbed(gains)
        return np.asarray(found)

    @cached_property
    def _mean_shifts(self) -> Floats:
        nodes = [each.record.expected for each in self._at.channels]
        shifts = self.scatter.mean_shifts(nodes)
        return self._at.of_bins(lambda each: shifts.get(each.record.expected, 0.0))

    @cached_property
    def _data_offsets(self) -> Floats:
        return data_offsets(self._at, self.scatter)

    def mean(self, statistic: Statistic | None = None) -> Floats:
        """The mean score of each variable, penalties aside.

        For another `statistic` of the counts it is approximate, with the same weights.
        """
        at = self._at
        own = at.moments if statistic is None else at.moments_for(statistic)
        reference = np.where(at.in_block, own.weight, own.information)
        # Over the information, each score is an offset in the units of the prediction.
        per_unit = np.divide(
            1, reference, out=np.zeros(at.used.shape), where=reference != 0
        )
        offsets, seeds = -self._mean_shifts, list(self._pull_seeds())
        is_covered = at.terms is not None
        if is_covered or any(each.any() for each in own[3:5] + own[6:8]):
            offsets = offsets + self._offsets(own, per_unit, statistic)
            seeds += self._variance_seeds(own, per_unit, statistic)
        if at.with_varying_data is not None:
            offsets = offsets + self._data_offsets
        if offsets.any():
            weighted = at.weighted(offsets)
            seeds += [
                (each.term.prediction, weighted[each.place]) for each in at.channels
            ]
        return at.gradient(seeds) if seeds else np.zeros(at.held.shape)

    def _offsets(
        self, own: Moments, per_unit: Floats, statistic: Statistic | None
    ) -> Floats:
        by_parameters, by_shifts = self.leverages
        offsets = (
            own.by_prediction * (1 - by_parameters) + own.steady_by_prediction
        ) * per_unit
        for each in self._at.channels:
            chosen = each.record.channel.statistic
            if chosen.counts and (statistic or chosen).formula is not None:
                # A formula takes its variance from the shifted prediction.
                core = (own.by_prediction * per_unit)[each.place]
                offsets[each.place] -= (1 + core) * by_shifts[each.place]
        return np.asarray(offsets)

    def _variance_seeds(
        self, own: Moments, per_unit: Floats, statistic: Statistic | None
    ) -> Iterator[Seed]:
        """The seeds of all that the total covariance depends on."""
        at, remaining = self._at, self.remaining * per_unit
        whole = at.precision * per_unit
        if statistic is not None:
            whole = whole * (1 - self.leverages[1])
        nominal = own.by_nominal * remaining + own.steady_by_nominal * whole
        for each in at.channels:
            yield each.term.nominal, nominal[each.place]
        # A determinant cancels the rest, and iterating holds it.
        is_cancelled = statistic is not None and (
            statistic._has_determinant or statistic.iterated
        )
        if (terms := at.terms) is None or is_cancelled:
            return
        added = own.by_covariance * remaining + own.steady_by_covariance * whole
        yield recorded(terms.added).node, added
        logged = statistic is None
        for block, gains in zip(at.blocks, self._block_gains, strict=True):
            yield from block.seeds(gains, logged)
        for block in at.weights_of(terms.latent.constraints):
            yield from block.seeds(block.gains(self.scatter), logged)
        for block in at.weights_of(terms.determinants):
            yield from block.seeds(None, logged)
        first = at.objective.variables.node.size + terms.latent.firsts
        for part, loadings, own_first in zip(
            terms.plan.pulled, terms.loadings, first, strict=False
        ):
            if varies(loadings):
                gains = self._gains_at(part.links[0], own_first + part.columns)
                yield loadings.recorded.node, gains

    def _gains_at(self, bins: Indices, variables: Indices) -> Floats:
        """For the variable of a shift U z, P J Σ is R U."""
        found = np.zeros((bins.size, self._at.values.lanes))
        for each, stage, gains in self._gains:
            own = np.flatnonzero((bins >= each.place.start) & (bins < each.place.stop))
            entries = entries_at(
                stage.pattern, bins[own] - each.place.start, variables[own]
            )
            found[own[entries >= 0]] = gains[entries[entries >= 0]]
        return found

    def _pull_seeds(self) -> Iterator[Seed]:
        """A value follows the lopsided centre of its pull as far as nothing else holds it."""
        at = self._at
        for term, information, offset in at.pulls:
            if np.any(offset) and (stage := at.objective.stages.get(term.prediction)):
                spread = self.scatter.with_variables(stage)
                variances = row_sums(stage.pattern, at.point.jacobian(stage), spread)
                yield term.prediction, information * (information * variances) * offset
