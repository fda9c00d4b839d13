"""Drawing toys from an analysis. Each depends on the seed and its own number alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, filled
from cnptools.engine.graph import Evaluation
from cnptools.engine.sampling.poisson import PoissonTable, draw_poisson
from cnptools.engine.sampling.streams import Stream
from cnptools.engine.tracer import Traced
from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.inference.toys.expectation import (
    data_columns,
    drawn_elements,
    expected_sample,
    pull_columns,
)
from cnptools.inference.toys.fingerprints import Fingerprints, of_numbers, of_problem
from cnptools.inference.toys.pulls import PullDraws
from cnptools.inference.toys.samples import Sample, centre_name, true_name
from cnptools.model.analysis import Analysis
from cnptools.model.comparison import Comparison
from cnptools.model.truth import Truth
from cnptools.phrases import listing
from cnptools.spectra.labels import require_choice
from cnptools.stats.covariances.fluctuation import Fluctuation

_NUISANCES = ("frequentist", "prior", "fixed")


@dataclass(frozen=True)
class Recipe:
    """All that defines a sequence of toys. It is what workers are sent.

    `held` is NaN for each element, or the value of one whose pull is not to be drawn.
    """

    analysis: Analysis
    seed: int
    truth: Mapping[str, Any] | None
    nuisances: str
    held: Floats | None = None

    def __post_init__(self) -> None:
        check_randomness(self.seed, self.nuisances)


def check_randomness(seed: Any, nuisances: Any) -> None:
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise InvalidTypeError(
            f"The seed is a {type(seed).__name__}. Give an integer, such as seed=1."
        )
    if int(seed) < 0:
        raise InvalidValueError(f"The seed is {seed}. Give 0 or more.")
    require_choice("nuisances", nuisances, _NUISANCES)


def doubt_of_penalties(analysis: Analysis, nuisances: str) -> str | None:
    """The warning that is due if toys vary the pulls, but cannot vary a penalty."""
    names = list(analysis._problem.penalties.functions)
    if not names or nuisances == "fixed":
        return None
    return (
        f"The penalty {listing(names, repr)} is the same in every toy, so a measurement that "
        "it stands for does not fluctuate. To have that, write it as a pull."
    )


class Draws:
    """The source of toys that follows a recipe."""

    limit = np.inf

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.truth = Truth(recipe.analysis, recipe.truth)
        problem = self.truth.problem
        self.columns = data_columns(problem)
        self.named = true_name if recipe.nuisances == "prior" else centre_name
        self.pulled: list[str] = []
        if recipe.nuisances != "fixed":
            self.pulled = list(drawn_elements(problem))
            self.columns |= pull_columns(problem, self.named)
        self._lanes = [_LaneDraws(self, lane) for lane in range(problem.slices.count)]

    def draw(self, first: int, count: int) -> Sample:
        samples = [lane.draw(first, count) for lane in self._lanes]
        if len(samples) == 1:
            return samples[0]
        return Sample(
            count,
            {n: np.concatenate([s.arrays[n] for s in samples]) for n in self.columns},
            {toy: reason for each in samples for toy, reason in each.undrawn.items()},
        )

    def typical(self) -> Sample:
        problem, lanes = self.truth.problem, np.arange(len(self._lanes))[:, None]
        points = [problem.point(self.truth.given, lane) for lane in lanes]
        return expected_sample(problem, points)

    def fingerprints(self) -> Fingerprints:
        own = self.recipe.analysis._problem
        centres = own.by_lane(own.layout.centre)
        return {
            "seed": str(self.recipe.seed),
            "nuisances": self.recipe.nuisances,
            **{
                f"the truth of {name!r}": of_numbers(
                    np.where(np.isnan(given), centres[name], given)
                )
                for name, given in self.truth.given.items()
            },
        }

    def origin(self) -> Fingerprints:
        """The fingerprints of the analysis, for when the toys are fitted with another."""
        found = of_problem(self.recipe.analysis._problem)
        return {f"{key} of drawn_from": each for key, each in found.items()}


class _LaneDraws:
    """The toys of one of the separate fits, of which most analyses have one."""

    def __init__(self, draws: Draws, lane: int) -> None:
        self._draws, self._lane, self._seed = draws, lane, int(draws.recipe.seed)
        self._problem = problem = draws.truth.problem
        self._true = draws.truth.at(lane)
        self._expected = [
            draws.truth.expected(each, self._true, lane) for each in problem.comparisons
        ]
        layout, held = problem.layout, draws.recipe.held
        held = np.nan * layout.centre if held is None else held
        self._pulls = [
            PullDraws(
                layout, n, problem.placements[n].own[lane], self._seed, lane, held
            )
            for n in draws.pulled
        ]
        self._from_prior = bool(self._pulls) and draws.recipe.nuisances == "prior"
        terms = problem.covariance_terms
        self._fluctuation: Fluctuation | None = None
        self._shifted = np.zeros(
            sum(c.bins.size for c in problem.comparisons), dtype=bool
        )
        if terms is not None and terms.placed:
            self._fluctuation = Fluctuation(terms.grid, terms.placed, self._true)
            for part in terms.placed:
                self._shifted[part.bins] = True
        self._firsts = np.cumsum([0, *(each.bins.size for each in problem.comparisons)])
        self._tables: dict[int, PoissonTable] = {}
        for index, each in enumerate(problem.comparisons):
            statistic = each.channel.statistic
            if not statistic.counts and statistic.formula is not None:
                raise InvalidValueError(
                    f"The statistic {statistic.name!r} is not for counts and has no variance, "
                    "so it does not say how to draw toys. Use `drawn_from`, or fit_stack."
                )
            steady = not (self._from_prior or self._shifted[self._rows(index)].any())
            if statistic.counts and steady:
                self._tables[index] = PoissonTable(self._expected[index][:, 0])

    def _rows(self, index: int) -> Any:
        """Where a channel's own bins lie among those of all channels."""
        own = self._problem.comparisons[index].placement.own[self._lane]
        return self._firsts[index] + own

    def draw(self, first: int, count: int) -> Sample:
        problem, node = self._problem, self._problem.trace.variables.node
        arrays: dict[str, Floats] = {}
        x = (
            self._true[node].repeat(count, axis=1)
            if self._from_prior
            else self._true[node]
        )
        for pull in self._pulls:
            rows = np.searchsorted(problem.trace.elements, pull.elements)
            true = self._true[node][rows]
            if not rows.size:
                drawn = np.zeros((0, count))
            elif self._from_prior:
                x[rows] = drawn = pull.within_bounds(true, first, count)
            else:
                drawn = pull.centres(true, first, count)
            whole = np.full((problem.placements[pull.name].own.shape[1], count), np.nan)
            whole[pull.own] = drawn
            arrays[self._draws.named(pull.name)] = whole
        values = self._true.replace(node, x) if self._from_prior else self._true
        undrawn: dict[int, str] = {}
        shifts = self._shifts(values, first, count, undrawn)
        for index, each in enumerate(problem.comparisons):
            stream = Stream(self._seed, "data", each.channel.name, self._lane)
            if index in self._tables:
                arrays[each.channel.name] = self._tables[index].draw(
                    stream, first, count
                )
                continue
            means = self._expected[index]
            if self._from_prior:
                means = values[each.record.expected][each.placement.own[self._lane]]
            if shifts is not None:
                means = means + shifts[self._rows(index)]
            data = self._around(
                each, filled(means, len(means), count), values, stream, first
            )
            used = each.used[self._lane][:, None]
            for place, toy in np.argwhere(~np.isfinite(data) & used).tolist():
                name = each.record.name_of(each.placement.own[self._lane, place])
                undrawn.setdefault(
                    toy,
                    f"At the drawn values, {name} has no usable prediction or variance.",
                )
            arrays[each.channel.name] = (
                data if used.all() else np.where(used, data, np.nan)
            )
        return Sample(count, arrays, undrawn)

    def _around(
        self,
        comparison: Comparison,
        means: Floats,
        values: Evaluation,
        stream: Stream,
        first: int,
    ) -> Floats:
        """Counts with these means, or else Gaussian values with the statistic's variance."""
        statistic, record = comparison.channel.statistic, comparison.record
        if statistic.counts:
            return draw_poisson(stream, first, np.maximum(means, 0.0))
        own = comparison.placement.own[self._lane]
        expected, given = values[record.expected][own], values.inputs.get(record.given)
        with np.errstate(all="ignore"):
            variance = statistic._variance(
                expected, expected, None if given is None else given[own]
            )
            return np.asarray(
                means
                + np.sqrt(variance) * stream.normals(len(means), first, means.shape[1])
            )

    @cached_property
    def _keeps_its_root(self) -> bool:
        """Whether the covariance changes with the drawn values by its scales at most."""
        terms, node = self._problem.covariance_terms, self._problem.trace.variables.node
        assert terms is not None
        assert self._fluctuation is not None
        arrays = [each for part in terms.placed for each in (part.values, part.weight)]
        if not self._fluctuation.scalable:
            arrays += [part.scale for part in terms.placed]
        pulled = self._problem.layout.pulled[self._problem.trace.free, None]
        x = self._true[node]
        nudged = np.where(pulled, self._problem.trace.variables.generic_point(x), x)
        moved = self._true.replace(node, nudged)
        nodes = [each.recorded.node for each in arrays if isinstance(each, Traced)]
        return all(
            np.array_equal(self._true[n], moved[n], equal_nan=True) for n in nodes
        )

    def _shifts(
        self, values: Evaluation, first: int, count: int, undrawn: dict[int, str]
    ) -> Floats | None:
        def normals(begin: int, toys: int) -> Any:
            return lambda size, index: Stream(
                self._seed, "covariance", index, self._lane
            ).normals(size, begin, toys)

        terms, node = self._problem.covariance_terms, self._problem.trace.variables.node
        if terms is None or self._fluctuation is None:
            return None
        if not self._from_prior:
            return self._fluctuation.shifts(normals(first, count))
        if self._keeps_its_root:
            return self._fluctuation.shifts(normals(first, count), values)
        shifts = np.zeros((self._shifted.size, count))
        for toy in range(count):
            own = self._true.replace(node, values[node][:, [toy]])
            try:
                fluctuation = Fluctuation(terms.grid, terms.placed, own)
            except (InvalidValueError, np.linalg.LinAlgError) as error:
                undrawn[toy] = (
                    f"At the drawn values the covariance is unusable. {error}"
                )
            else:
                shifts[:, [toy]] = fluctuation.shifts(normals(first + toy, 1))
        return shifts
