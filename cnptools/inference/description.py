"""How a chi-square was built, in words that a paper could use."""

from collections.abc import Iterator, Mapping

import numpy as np

from cnptools.engine.arrays import Floats, Mask
from cnptools.model.problem import Problem
from cnptools.model.pulls import Pull
from cnptools.phrases import counted, listing, printable, span
from cnptools.spectra.grids import FLOW_LEFT_OUT, REBIN_LEFT_OUT
from cnptools.stats.builtin import GIVEN_VARIANCE
from cnptools.stats.channels import Channel
from cnptools.stats.covariances.description import describe_covariances


def describe(
    problem: Problem,
    values: Mapping[str, Floats],
    fitted: Mapping[str, Mask],
    ndf: int,
    constant: int,
) -> str:
    """Describe a fit. `values` and `fitted` are by lane, and the counts are of all lanes.

    So many of its bins are `constant`: they cannot fluctuate.
    """
    construction = problem.construction
    bins = sum(int(each.used.sum()) for each in problem.comparisons)
    terms = problem.covariance_terms
    form = "a sum over bins" if terms is None else "built from bins and covariances"
    lines = [f"The chi-square is {form}, with M observed and μ predicted."]
    if problem.slices.dims:
        lines.append(
            f"There are {problem.slices.count} separate fits, along "
            f"{listing(problem.slices.dims)}. The counts below are their totals."
        )
    if construction.is_asimov:
        lines.append(
            "The data are Asimov data, and the pulls are centred on their truth. The "
            "chi-square has no slope there: any log-determinant is left out, and the slope "
            "of a statistic or a penalty is subtracted."
        )
    for channel in construction.channels:
        lines += _channel(channel, problem)
    if construction.components:
        lines.append(
            f"Components: μ is summed over {listing(construction.components)}."
        )
    if terms is not None:
        lines += describe_covariances(terms, problem.covariance.takes)
    lines += ["Parameters:", *_parameters(problem, values, fitted)]
    if problem.layout.pulled.any():
        formulas = [Pull.formula, *(p.formula for p in problem.layout.pulls.values())]
        lines.append(f"Pulls: {'; '.join(dict.fromkeys(formulas))}.")
    for name, takes in problem.penalties.takes.items():
        lines.append(
            f"Penalty {name!r}: the user's function of {listing(takes)} is added. It does not "
            "count in the degrees of freedom."
        )
    lines.append(
        f"Degrees of freedom: {ndf} = {counted(bins, 'bin')} − "
        + f"{constant} that always expect and hold nothing − " * bool(constant)
        + f"{counted(bins - constant - ndf, 'fitted value')} without a pull."
    )
    lines.append(
        "Errors: from the Hessian H of the chi-square at its minimum, as 2 H⁻¹. A value "
        "pressed against a bound has none, and the others assume that it stays there."
    )
    lines.append(f"Derivatives: {_derivatives(problem)}.")
    return "\n".join(map(printable, lines))


def _channel(channel: Channel, problem: Problem) -> Iterator[str]:
    statistic, observed = channel.statistic, channel.observed
    shape = " × ".join(f"{size} {dim}" for dim, size in observed.sizes.items())
    yield f"Data {channel.name}: {counted(int(channel.used.sum()), 'bin')} of {shape or 1}."
    generic = (
        "(M − μ)² / V, with the user's V"
        if statistic.variance
        else "the user's formula"
    )
    yield f"  Statistic: {statistic.name}, {statistic.description or generic}."
    if statistic.iterated:
        yield (
            "  Iterated: V and any covariance were held in each minimisation, and updated "
            "until they settled. They are held for the errors too."
        )
    empty = int((channel.used & (observed.values == 0)).sum())
    yield f"  Empty bins: {empty} used. Rule: {statistic.empty_bins or 'as the formula gives'}."
    yield f"  Left out: {'; '.join(_left_out(channel)) or 'nothing'}."
    if problem.layout.pulled.any() and statistic.variance is not None:
        follows = problem.construction.pulls_in_variance
        state = "at their fitted values" if follows else "at their centres"
        yield f"  Pulls in the variance: where it depends on μ, pulled parameters are {state}."
    elif not problem.construction.pulls_in_variance:
        yield "  Pulls in the variance: the option has no effect here."
    is_unused = channel.variance is not None and statistic is not GIVEN_VARIANCE
    if is_unused and not channel.has_poisson_variances:
        yield "  The stored variances differ from the counts, and are not used."


def _left_out(channel: Channel) -> Iterator[str]:
    masked = int(np.isnan(channel.observed.values).sum())
    skipped = int((~channel.used).sum()) - masked
    if masked:
        yield f"{counted(masked, 'bin')} masked with NaN"
    if skipped:
        yield f"{counted(skipped, 'empty bin')} skipped"
    for key, where in (
        (FLOW_LEFT_OUT, "in under- and overflow, as read"),
        (REBIN_LEFT_OUT, "outside the range, as rebinned"),
    ):
        if channel.observed.attrs.get(key):
            yield f"a content of {channel.observed.attrs[key]:.10g} {where}"


def _parameters(
    problem: Problem, values: Mapping[str, Floats], fitted: Mapping[str, Mask]
) -> Iterator[str]:
    layout = problem.layout
    pulled = problem.by_lane(layout.pulled)
    for name, parameter in layout.parameters.items():
        absent = np.isnan(values[name])
        fixed = ~fitted[name] & ~absent
        facts = []
        if fitted[name].any():
            facts.append(f"{fitted[name].sum()} fitted")
        if fixed.any():
            facts.append(f"{fixed.sum()} fixed at {span(values[name][fixed])}")
        if absent.any():
            facts.append(f"{absent.sum()} left out")
        if (has_pull := pulled[name]).any():
            pull, own = layout.pulls[name], layout.pulled[layout.places[name]]
            kind = counted(
                has_pull.sum(), "correlated " * pull.is_correlated + pull.title
            )
            centre = span(pull.centre[own])
            facts.append(f"{kind} with centre {centre} and {pull.widths_text(own)}")
        for word, bounds in (("lower", layout.lower), ("upper", layout.upper)):
            bound = bounds[layout.places[name]]
            if (finite := np.isfinite(bound)).any():
                facts.append(f"{word} bound {span(bound[finite])}")
        dims = f" ({listing(parameter.value.dims)})" if parameter.value.ndim else ""
        yield f"  {name}{dims}: {'; '.join(facts)}."


def _derivatives(problem: Problem) -> str:
    if problem.trace.recording.escape is not None:
        return f"finite differences, since {problem.trace.recording.escape}"
    for trace in problem.traces[1:]:
        if trace.recording.escape is not None:
            return f"finite differences for the {trace.what}, since {trace.recording.escape}"
    if problem.calls_user_code:
        return "exact, but for finite differences through the functions marked opaque"
    return "exact, from the traced prediction"
