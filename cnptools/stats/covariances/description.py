"""Which covariances a chi-square has and how they enter, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from cnptools.phrases import counted, listing, span
from cnptools.stats.covariances.latent import RIDGE
from cnptools.stats.covariances.parts import Part
from cnptools.stats.covariances.terms import CovarianceTerms


def describe_covariances(terms: CovarianceTerms, takes: Sequence[str]) -> Iterator[str]:
    """`takes` names the parameters of which the covariance is a function."""
    for number, part in enumerate(terms.placed, 1):
        yield f"Covariance {number}, {part.source.summary}."
        yield f"  Applies to: {'; '.join(_extent(terms, part))}."
        if scaling := list(_scaling(part, takes)):
            yield f"  Scale: {'; '.join(scaling)}."
        yield f"  Form: {_form(terms, part)}."
    places = terms.grid.bins.places
    joint = [
        name
        for name, place in places.items()
        if (terms.touched & ~terms.formula)[place].any()
    ]
    if not joint:
        return
    yield (
        f"Total covariance: for {listing(joint, most=len(joint))}, rᵀV⁻¹r takes the place "
        "of the sum over bins, with r the residuals, and V the covariances plus the "
        "statistic's variance on the diagonal."
    )
    channels = [each for each in terms.channels if each.record.channel.name in joint]
    logged: dict[str, list[str]] = {}
    for each in channels:
        text = "not included"
        if each.statistic._has_determinant:
            text = (
                "ln det V over the bins with counts, less the constant that gives back "
                "each bin's formula when C is zero"
            )
        elif each.log_determinant:
            text = "ln det V, with no constant"
        logged.setdefault(text, []).append(each.record.channel.name)
    for text, names in logged.items():
        which = f" for {listing(names, most=len(names))}" * (len(logged) > 1)
        yield f"  Log-determinant{which}: {text}."
    unchecked = not all(c.log_determinant or c.statistic.iterated for c in channels)
    if unchecked and any(part.source.fractional for part in terms.placed):
        yield "  V grows with the prediction, which biases a free normalisation upwards."


def _extent(terms: CovarianceTerms, part: Part) -> Iterator[str]:
    grid, source = terms.grid, part.source
    targets = grid.variables_of(source)
    names = [target.name for target in targets.values()]
    bins = sum(int(target.present.sum()) for target in targets.values())
    yield f"{counted(bins, 'bin')} of {listing(names, most=len(names))}"
    separate = grid.separate_dims(source, targets)
    own = {dim for each in source.bins.labels.values() for dim in each.dims}
    dims = {dim: None for target in targets.values() for dim in target.bins.dims}
    if separate:
        yield f"independently along {listing(separate)}"
    if shared := [dim for dim in dims if dim not in own and dim not in separate]:
        yield f"fully correlated along {listing(shared)}"
    parts = {dim: None for target in targets.values() for dim in target.parts.dims}
    if collapsed := [dim for dim in parts if dim in own and dim not in dims]:
        yield f"collapsed over {listing(collapsed)}"
    if unused := [key for key in source.bins.labels if key not in targets]:
        yield f"its rows for {listing(unused)} are not used"


def _scaling(part: Part, takes: Sequence[str]) -> Iterator[str]:
    source = part.source
    if source.fractional:
        yield "multiplied by the prediction at each point"
    if source.varies:
        yield f"a function of {listing(takes)}"


def _form(terms: CovarianceTerms, placed: Part) -> str:
    plan, source = terms.plan, placed.source
    for part in plan.pulled:
        if part.source is source:
            pulls = counted(part.rank, "independent pull")
            if not terms.formula[part.bins].any():
                return f"part of V, kept at low rank as {pulls} outside the variance"
            text = f"{pulls} that shift the prediction, and are profiled"
            if clipping := plan.clipping.get(source):
                text += (
                    ". Its negative eigenvalues are dropped, which adds a share of at "
                    f"most {clipping:.2g} to a variance"
                )
            return text
    if any(part.source is source for part in plan.inverted):
        text = "a pull term δᵀC⁻¹δ on shifts δ of the prediction, which are profiled"
        if terms.latent.ridge:
            text += f". A share of at most {RIDGE:g} is added to each variance of C"
        return text
    if not any(part.source is source for part in plan.added):
        return "it is zero in these bins"
    if not placed.couples:
        return "part of V, on its diagonal"
    sizes = np.bincount(np.unique(np.stack(placed.links), axis=1)[1])
    return f"part of V, in {counted(sizes.size, 'block')} of {span(sizes, 'd')} bins"
