"""An analysis as flat arrays: the objective, and the inputs of each lane."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices, Mask, batches, filled
from cnptools.engine.derivatives import jacobian_at
from cnptools.engine.graph import Evaluation, Node, Opaque, ordered
from cnptools.engine.kinks import kinked_at_start
from cnptools.engine.native.nodes import NotCompilableError
from cnptools.engine.native.solver import CompiledSolver
from cnptools.engine.objective import Objective
from cnptools.engine.terms import ChiSquare, Data, Term
from cnptools.errors import InvalidValueError
from cnptools.model.asimov import AsimovTerm
from cnptools.model.checked_range import CheckedRange, far_apart
from cnptools.model.comparison import Comparison, labelled_prediction
from cnptools.model.covariances import CovarianceRecord
from cnptools.model.elements import given_values
from cnptools.model.observed import Observed
from cnptools.model.penalties import Penalties
from cnptools.model.pulls import Pull
from cnptools.model.slices import Slices
from cnptools.model.tracing import Trace
from cnptools.phrases import listing
from cnptools.spectra.labels import gathered, refuse
from cnptools.stats.channels import Channel, named_predictions, require_components
from cnptools.stats.covariances.checks import CheckedTerms, MatrixFlaw, record_terms

_RESERVED = (
    "parameter",
    "parameter_2",
    "covariance",
    "chi2",
    "ndf",
    "valid",
    "message",
)


@dataclass(frozen=True)
class Construction:
    """The choices that define a chi-square, apart from the model."""

    data: Mapping[str, Any]
    channels: Sequence[Channel]
    kept: Sequence[Hashable]
    components: Sequence[Hashable]
    pulls_in_variance: bool
    log_determinant: bool
    skip_empty: bool
    penalties: Penalties
    # Whether the chi-square is to have no slope at the truth of Asimov data.
    is_asimov: bool = False

    @property
    def has_determinant(self) -> bool:
        own = (each.statistic._has_determinant for each in self.channels)
        return self.log_determinant or any(own)

    @property
    def has_slope_at_truth(self) -> bool:
        """Whether Asimov data need another chi-square than real data do."""
        own = (c.statistic._for_asimov is not c.statistic for c in self.channels)
        return self.log_determinant or bool(self.penalties) or any(own)


class Problem:
    """Lanes are the separate fits of `slices`. Variables are the trace's free elements.

    Values of parameters come "by lane": for each name, (lanes, own elements).
    """

    def __init__(
        self,
        trace: Trace,
        covariance: CovarianceRecord,
        construction: Construction,
        *,
        cautious: bool = False,
    ) -> None:
        """For `cautious`, see `CovarianceTerms`."""
        self.trace, self.layout, self.construction = trace, trace.layout, construction
        self.covariance = covariance
        self._for_toys: dict[Hashable, Problem] = {}
        self._solvers: dict[Hashable, CompiledSolver | None] = {}
        self._checked = CheckedRange(self.layout.centre[trace.free])
        channels, log_determinant = construction.channels, construction.log_determinant
        if construction.is_asimov:
            channels = [replace(c, statistic=c.statistic._for_asimov) for c in channels]
            log_determinant = False
        self.slices = Slices([each.observed for each in channels], construction.kept)
        self.placements = {
            name: self.slices.place(parameter.value, f"the parameter {name!r}")
            for name, parameter in self.layout.parameters.items()
        }
        self.comparisons = self._comparisons(channels)
        self._check_names()
        self.pulls = {n: self._pull(n, each) for n, each in self.layout.pulls.items()}
        self.penalties = construction.penalties.on(trace)
        self.penalty_terms = {
            name: (self.slices.place(labels, f"the penalty {name!r}"), term)
            for name, (labels, term) in self.penalties.recorded().items()
        }
        records = [each.record for each in self.comparisons]
        self.covariance_terms: CheckedTerms | None = None
        if covariance.sources or log_determinant:
            self.covariance_terms = record_terms(
                records,
                covariance.sources,
                construction.kept,
                log_determinant,
                self._samples,
                cautious=cautious,
            )
            of_bins = self.covariance_terms.chi_square
        else:
            iterated = [node for record in records for node in record.iterated]
            of_bins = ChiSquare([r.plain_term() for r in records], iterated=iterated)
        added = list(self.pulls.values())
        self.asimov_term: AsimovTerm | None = None
        if construction.is_asimov and (term := AsimovTerm.if_needed(self)) is not None:
            self.asimov_term = term
            added.append(term.term)
        added += [term for _, term in self.penalty_terms.values()]
        self.chi_square = replace(of_bins, terms=[*of_bins.terms, *added])

    def for_toys(
        self,
        names: Collection[str] = (),
        *,
        centres: bool = False,
        asimov: bool = False,
    ) -> "Problem":
        """The same with nodes for what toys replace: some data, and the pulls' `centres`.

        It skips no empty bins, since each toy has its own. The toys may be `asimov` data.
        """
        if not self.construction.has_slope_at_truth:
            asimov = self.construction.is_asimov
        channels = self.construction.channels
        varying = tuple(
            name
            for name in self.construction.data
            if name in names and self.asks_for_data
        )
        present = [~np.isnan(each.observed.values) for each in channels]
        skips = any((c.used != p).any() for c, p in zip(channels, present, strict=True))
        if not (varying or centres or skips or asimov != self.construction.is_asimov):
            return self
        if (key := (varying, centres, asimov)) not in self._for_toys:
            trace, covariance = self.trace, self.covariance
            if varying:
                trace = trace.with_data(Observed(trace.observed.data, varying))
                covariance = covariance.on(trace)
            channels = [
                replace(c, used=p) for c, p in zip(channels, present, strict=True)
            ]
            self._for_toys[key] = Problem(
                trace.with_varying_centres() if centres else trace,
                covariance,
                replace(self.construction, channels=channels, is_asimov=asimov),
            )
        return self._for_toys[key]

    @property
    def asks_for_data(self) -> bool:
        return self.trace.data_key is not None or self.covariance.asks

    @property
    def traces(self) -> list[Trace]:
        """That of the prediction, and those of any covariance function and penalties."""
        traces = self.trace, self.covariance.trace, self.penalties.trace
        return [each for each in traces if each is not None]

    def require_unchanged(self) -> None:
        for trace in self.traces:
            trace.require_unchanged()

    def confirm(self, points: Floats) -> None:
        """Compare the records with their functions at a few points that lie far apart."""
        points = points[:, np.isfinite(points).all(axis=0)]
        start = self.layout.centre[self.trace.free, None]
        for point in far_apart(points, start, self.trace.variables.scale[:, None]).T:
            for trace in self.traces:
                trace.confirm(point[:, None])

    def confirm_if_new(
        self, values: Floats, variables: Indices, others: Floats
    ) -> None:
        """The same for finite values of some variables, if they go farther than any before.

        The remaining variables are as in `others`, which is one point.
        """
        if values.size and not self._checked.holds(variables, values):
            points = others.repeat(values.shape[1], axis=1)
            points[variables] = values
            self.confirm(points)
            self._checked.extend(points)

    def near_start(self) -> list[Floats]:
        """The variables at their start, and at a generic point near it."""
        flats = self.layout.centre, self.trace.generic_values()
        return [flat[self.trace.free, None] for flat in flats]

    def pooled_inputs(self) -> dict[Node, Floats]:
        """The data of all lanes' bins, as one lane."""
        return {n: v for c in self.comparisons for n, v in c.pooled_inputs().items()}

    def _samples(self, terms: CheckedTerms) -> list[Evaluation]:
        """Evaluate the bins of all lanes as one, at the start and near it."""
        data, node = self.pooled_inputs(), self.trace.variables.node
        return [
            terms.chi_square.unshifted({**data, node: x}) for x in self.near_start()
        ]

    def _comparisons(self, channels: Sequence[Channel]) -> list[Comparison]:
        data, components = self.construction.data, self.construction.components
        results = named_predictions(self.trace.recording.result, data)
        predictions = [
            labelled_prediction(results[c.name], c.name, c.observed) for c in channels
        ]
        require_components(components, predictions, [c.observed for c in channels])
        values = [each.value for each in self.layout.parameters.values()]
        values += [a for s in self.covariance.sources for a in s.bins.labels.values()]
        recorded_dims = [dim for each in (*predictions, *values) for dim in each.dims]
        frozen = not self.construction.pulls_in_variance and self.layout.pulled.any()
        comparisons = []
        for channel, prediction in zip(channels, predictions, strict=True):
            nominal = None
            if frozen and channel.statistic.variance is not None:
                at_centres = named_predictions(self.trace.at_centres.result, data)
                nominal = labelled_prediction(
                    at_centres[channel.name], channel.name, channel.observed
                )
            comparisons.append(
                Comparison(
                    channel,
                    prediction,
                    nominal,
                    components,
                    self.slices,
                    recorded_dims,
                    self.trace.probe,
                )
            )
        return comparisons

    def _pull(self, name: str, pull: Pull) -> Term:
        own, whitening = self.placements[name].own, pull.whitening
        owner = np.zeros(whitening.shape[0], dtype=int)
        owner[own] = own[:, :1]
        if (np.diff(owner[np.stack(whitening.nonzero())], axis=0) != 0).any():
            raise InvalidValueError(
                f"The pulls of {name!r} are correlated along {listing(self.slices.dims)}, "
                "so the fits along it are not separate. Add it to `dim`."
            )
        value = self.trace.parameter(name, self.trace.free).node
        centre = self.trace.parameter(name, np.zeros_like(self.trace.free)).node
        return pull.term(value, centre)

    def _check_names(self) -> None:
        """Refuse now what could not be put in a result after the fit."""
        labels = self.slices.labels
        taken = {*labels.dims, *labels.coords}
        if clashes := [
            name for name in (*self.placements, *_RESERVED) if name in taken
        ]:
            raise InvalidValueError(
                f"The separate fits are labelled by {listing(clashes)}, which is also the "
                "name of a parameter or of a part of the result. Rename it."
            )
        parts = {
            each.channel.name: each.component_placement.labels
            for each in self.comparisons
            if each.components is not None
        }
        if len(self.comparisons) > 1 and parts:
            gathered(parts)

    @cached_property
    def calls_user_code(self) -> bool:
        """Whether evaluating the record calls a function of the user's."""
        nodes = ordered(self.chi_square.contributions)
        return any(isinstance(node, Opaque) for node in nodes)

    @cached_property
    def objective(self) -> Objective:
        """The objective with its derivatives, which only a fit needs."""
        return Objective(self.trace.variables, self.chi_square)

    @cached_property
    def kinked(self) -> Mask:
        """The objective's variables whose own values lie on a kink."""
        return kinked_at_start(self.objective, self.inputs(np.array([0])))

    def compiled(self, lane: int, varying: Sequence[Node]) -> CompiledSolver | None:
        """The solver for toys of one lane that differ in some inputs, if it can have one."""
        key = (lane, *varying)
        if key not in self._solvers:
            own = self.inputs(np.array([lane]))
            try:
                self._solvers[key] = CompiledSolver(self.objective, own, varying)
            except NotCompilableError:
                self._solvers[key] = None
        return self._solvers[key]

    def batches(self, numbers_per_lane: int | None = None) -> Iterator[Indices]:
        """The lanes, in batches of a good size."""
        return batches(self.slices.count, numbers_per_lane or self.chi_square.lane_size)

    def inputs(self, lanes: Indices) -> dict[Node, Floats]:
        """The data of some lanes."""
        inputs: dict[Node, Floats] = {}
        for comparison in self.comparisons:
            inputs |= comparison.inputs(lanes)
        for name, term in self.pulls.items():
            placement = self.placements[name]
            pulled = self.layout.pulled[self.layout.places[name]][placement.own]
            inputs[term.used] = placement.scatter(pulled, lanes, False).astype(
                np.float64
            )
        for placement, term in self.penalty_terms.values():
            inputs[term.used] = placement.scatter(
                np.ones(placement.own.shape), lanes, 0
            )
        if self.asimov_term is not None:
            own = self.layout.centre[self.trace.free, None].repeat(lanes.size, axis=1)
            inputs |= self.asimov_term.inputs(own, inputs)
        return inputs

    def penalty_slopes(self, x: Floats, data: Data) -> Floats:
        """The gradient of the penalties at each x, for the lanes of some data."""
        slopes = np.zeros(x.shape)
        for _, term in self.penalty_terms.values():
            used = filled(data[term.used], term.used.size, x.shape[1])
            for lane, (own, weights) in enumerate(zip(x.T, used.T, strict=True)):
                jacobian = jacobian_at(
                    term.prediction, self.trace.variables, own[:, None]
                )
                slopes[:, lane] += jacobian[np.flatnonzero(weights)].sum(axis=0)
        return slopes

    def by_lane(self, flat: Any) -> dict[str, Any]:
        """Share out a vector over all elements."""
        return {
            name: flat[self.layout.places[name]][placement.own]
            for name, placement in self.placements.items()
        }

    def given(self, values: Mapping[str, Any], *, partial: bool) -> dict[str, Floats]:
        """Arrange a user's values by lane. An element that is not given is NaN.

        `partial` values steer a fit: they may lack labels, but must be within bounds.
        """
        found = self.by_lane(np.full(self.layout.centre.size, np.nan))
        lower, upper = self.by_lane(self.layout.lower), self.by_lane(self.layout.upper)
        for name, value in values.items():
            placement = self.placements[name]
            if np.ndim(value) and not hasattr(value, "dims"):
                like = self.layout.parameters[name].value
                value = like.copy(data=self.layout.given(name, value, like))
            given = self.layout.given(name, value, placement.labels, partial=partial)
            found[name] = given.reshape(placement.own.shape)
            outside = (found[name] < lower[name]) | (found[name] > upper[name])
            refuse(
                outside & partial,
                name,
                placement.labels,
                "is given a value outside its bounds.",
            )
        return found

    def steering(
        self, values: Mapping[str, Any] | None, what: str
    ) -> dict[str, Floats]:
        """An optional argument with `partial` values for parameters or elements, by lane."""
        whole, elements = {} if values is None else values, {}
        if isinstance(whole, Mapping):
            elements = {key: each for key, each in whole.items() if "[" in str(key)}
            whole = {key: each for key, each in whole.items() if key not in elements}
        self.layout.check_names(whole, what)
        found = self.given(whole, partial=True)
        if not elements:
            return found
        single = self.by_lane(given_values(self.layout, elements, what))
        return {n: np.where(np.isnan(own), found[n], own) for n, own in single.items()}

    def scatter(self, by_lane: Mapping[str, Any], lanes: Indices, fill: Any) -> Any:
        """Make (variables, lanes). `fill` stands in the places of other lanes."""
        parts = [
            placement.scatter(by_lane[name], lanes, fill)
            for name, placement in self.placements.items()
        ]
        return np.concatenate([np.full((0, lanes.size), fill), *parts])[self.trace.free]

    def point(self, given: Mapping[str, Floats], lanes: Indices) -> Floats:
        """The variables of some lanes, at their own values where none is given."""
        x = self.scatter(given, lanes, np.nan)
        return np.where(np.isnan(x), self.layout.centre[self.trace.free, None], x)

    def names_of(self, variables: Indices | Mask, most: int = 8) -> str:
        """Some variables, for a message."""
        elements = self.trace.elements[variables].tolist()
        return listing(elements, self.layout.name_of, most=most)

    def owned(self, lanes: Indices) -> Mask:
        """Which variables belong to each lane."""
        owned: Mask = self.scatter(self.by_lane(self.layout.exists), lanes, False)
        return owned

    def evaluate(self, x: Floats, lanes: Indices) -> Evaluation:
        """Evaluate at values of the parameters, with no shifts for covariances."""
        data = {**self.inputs(lanes), self.trace.variables.node: x}
        return self.chi_square.unshifted(data)

    def evaluated_like(self, other: "Problem", values: Evaluation) -> Evaluation:
        """Evaluate with the inputs of a problem that differs in its statistics alone."""
        pairs = zip(self._input_nodes(), other._input_nodes(), strict=True)
        data = {
            own: values.inputs[node] for own, node in pairs if node in values.inputs
        }
        return self.chi_square.unshifted(data)

    def _input_nodes(self) -> Iterator[Node]:
        yield self.trace.variables.node
        for record in (each.record for each in self.comparisons):
            yield from (record.observed, record.given, record.used)
        yield from (term.used for term in self.pulls.values())
        yield from (term.used for _, term in self.penalty_terms.values())

    def covariance_flaws(self, values: Evaluation) -> dict[int, MatrixFlaw]:
        """The gravest flaw in the matrices of each lane that has any."""
        found: dict[int, MatrixFlaw] = {}
        terms = self.covariance_terms
        for lane, flaw in () if terms is None else terms.flaws(values):
            if lane not in found or flaw.fatal > found[lane].fatal:
                found[int(lane)] = flaw
        return found

    def undefined_bin(
        self, values: Evaluation, lane: int, *, nan_only: bool
    ) -> str | None:
        """Explain the first bin or penalty of one lane that is not finite, if one is."""
        for comparison, term in zip(
            self.comparisons, self.chi_square.terms, strict=False
        ):
            terms, used, expected, nominal, observed = (
                filled(values[each], term.used.size, values.lanes)[:, lane]
                for each in (
                    term.contribution,
                    term.used,
                    term.prediction,
                    term.nominal,
                    term.target,
                )
            )
            undefined = (used != 0) & (np.isnan(expected) | np.isnan(nominal))
            wrong = undefined | (np.isnan(terms) if nan_only else ~np.isfinite(terms))
            if wrong.any():
                first = int(np.argmax(wrong))
                count = f" and {wrong.sum() - 1} more" if wrong.sum() > 1 else ""
                where = f"{comparison.record.name_of(first)}{count}"
                if undefined[first]:
                    return f"the prediction is NaN in {where}"
                predicted = f"{expected[first]:g} predicted"
                if not self.construction.pulls_in_variance:
                    predicted += (
                        f", or {nominal[first]:g} with the pulls at their centres"
                    )
                return (
                    f"the statistic {comparison.channel.statistic.name!r} is not finite in "
                    f"{where}, with {observed[first]:g} observed and {predicted}"
                )
        for name, (_, term) in self.penalty_terms.items():
            terms = filled(values[term.contribution], term.used.size, values.lanes)
            total = terms[:, lane].sum()
            if np.isnan(total) or not (nan_only or np.isfinite(total)):
                return f"the penalty {name!r} is {total} (to skip absent elements, use .sum())"
        return None
