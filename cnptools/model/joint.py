"""Several analyses as one, whose chi-square is their sum with each shared pull once."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from cnptools.errors import InvalidTypeError, InvalidValueError, warn
from cnptools.model.analysis import FLAGS, Analysis
from cnptools.model.members import (
    Member,
    covariance_of_all,
    predict_all,
    renamed,
)
from cnptools.model.model import Model
from cnptools.model.observed import KeywordFunction
from cnptools.model.sharing import shared
from cnptools.phrases import listing
from cnptools.spectra.axes import content_names, variance_name
from cnptools.spectra.labels import as_floats, blank, labels_of, reordered

_Variables = dict[str, tuple[str, xr.DataArray]]


def joint(analyses: Mapping[str, Analysis] | Sequence[Analysis]) -> Analysis:
    """Combine analyses of independent data into one.

    Parameters of the same name are shared, label by label, and their pulls count once.
    So does a penalty that they share. Each analysis keeps its statistics and covariances.

    Args:
        analyses: By name. Those of a list are named `analysis1`, `analysis2` and so on.
            If several have a variable of one name, or a dimension with other labels,
            it gets the analysis's name in front: `near_counts`, `near_energy`.
    """
    named = _named(analyses)
    for each in named.values():
        each._problem.require_unchanged()
    _refuse_shared_covariances(named)
    definitions: dict[str, dict[str, Any]] = {}
    for key, each in named.items():
        for name, parameter in each.model.parameters.items():
            definitions.setdefault(name, {})[key] = parameter
    merged = {name: shared(name, each) for name, each in definitions.items()}
    dims = _joint_dims(named)
    variables = _joint_variables(named, dims)
    members = {
        key: Member(
            key,
            each,
            variables[key],
            dims[key],
            {name: merged[name][1][key] for name in each.model.parameters},
        )
        for key, each in named.items()
    }
    every = list(members.values())
    takes = (name for each in every for name in each.predict_takes)
    model = Model(
        KeywordFunction(partial(predict_all, every), takes),
        **{name: parameter for name, (parameter, _) in merged.items()},
    )
    channels = [
        (variables[key][channel.name], channel.statistic)
        for key, each in named.items()
        for channel in each._problem.construction.channels
    ]
    kept = _common(named, "the dimensions of the separate fits", _kept)
    summed = {d: None for (_, data), _ in channels for d in data.dims if d not in kept}
    components = {
        dim: None
        for key, each in named.items()
        for dim in members[key].dims_of(each._problem.construction.components)
    }
    return Analysis._of(
        _are_asimov(named),
        model=model,
        data={new: array for own in variables.values() for new, array in own.values()},
        statistic={new: statistic for (new, _), statistic in channels},
        variance=None,
        dim=tuple(summed) if kept else None,
        covariance=_joint_covariance(every, named),
        components=tuple(components) or None,
        penalty=_joint_penalties(members, named) or None,
        **{o: _common(named, f"`{o}`", lambda a, o=o: getattr(a, o)) for o in FLAGS},
    )


def _named(analyses: Any) -> dict[str, Analysis]:
    if isinstance(analyses, list | tuple):
        analyses = {f"analysis{k}": each for k, each in enumerate(analyses, start=1)}
    if (
        not isinstance(analyses, Mapping)
        or not analyses
        or not all(
            isinstance(k, str) and isinstance(a, Analysis) for k, a in analyses.items()
        )
    ):
        raise InvalidTypeError(
            "joint takes a list of analyses, or a mapping from names to them: "
            "joint({'near': near, 'far': far})."
        )
    for (one, first), (other, second) in combinations(analyses.items(), 2):
        if first is second:
            raise InvalidValueError(
                f"{one!r} and {other!r} are the same analysis, whose data would count twice."
            )
    return dict(analyses)


def _are_asimov(named: Mapping[str, Analysis]) -> bool:
    if all(each._is_asimov for each in named.values()):
        return True
    for key, each in named.items():
        if each._is_asimov and each._problem.construction.has_slope_at_truth:
            warn(
                f"Beside real data, the Asimov data of {key!r} get the ordinary chi-square, "
                "which has a slope at their truth. Use a statistic without a "
                "log-determinant for them, and no penalty."
            )
    return False


def _kept(analysis: Analysis) -> list[Hashable]:
    return sorted(analysis._problem.construction.kept, key=str)


def _common(named: Mapping[str, Analysis], what: str, read: Any) -> Any:
    (first_key, first), *others = ((key, read(each)) for key, each in named.items())
    for key, value in others:
        if value != first:
            raise InvalidValueError(
                f"The analyses differ in {what}: {first_key!r} has {first}, and {key!r} has "
                f"{value}. Make them agree, with .replace."
            )
    return first


def _refuse_shared_covariances(named: Mapping[str, Analysis]) -> None:
    for key, each in named.items():
        sources = each._problem.covariance.sources
        for name in {n for source in sources for n in source.pulls}:
            if others := [
                k for k, a in named.items() if k != key and name in a.model.parameters
            ]:
                raise InvalidValueError(
                    f"The pulls of {name!r} are a covariance in {key!r}, so they cannot be "
                    f"shared with {listing(others, repr)}. Linearise the joint analysis."
                )


def _joint_dims(named: Mapping[str, Analysis]) -> dict[str, dict[Hashable, str]]:
    """For each analysis, the new names of the dimensions that others use differently."""
    uses: dict[Hashable, dict[str, tuple[xr.DataArray, bool]]] = {}
    for key, each in named.items():
        for comparison in each._problem.comparisons:
            observed = comparison.channel.observed
            for array in (comparison.record.parts, observed):
                for dim in array.dims:
                    uses.setdefault(dim, {})[key] = (
                        blank([array], [dim]),
                        dim in observed.dims,
                    )
    found: dict[str, dict[Hashable, str]] = {key: {} for key in named}
    for dim, own in uses.items():
        (first, is_data), *others = own.values()
        if all(
            role == is_data and _same_axis(first, axis, dim) for axis, role in others
        ):
            continue
        for key in own:
            if dim in _kept(named[key]):
                raise InvalidValueError(
                    f"The fits are separate along {dim!r}, but {listing(list(own), repr)} "
                    "have different labels there. Give them the same, with NaN data."
                )
            found[key][dim] = _unused(f"{key}_{dim}", uses)
    return found


def _same_axis(first: xr.DataArray, second: xr.DataArray, dim: Hashable) -> bool:
    try:
        second = reordered(second, first, ("one", "the other"))
    except InvalidValueError:
        return False
    one, other = labels_of(first, dim), labels_of(second, dim)
    return one is other if one is None or other is None else one.equals(other)


def _unused(name: str, taken: Any) -> str:
    if name in taken:
        raise InvalidValueError(
            f"The joint analysis needs the name {name!r}, which is taken. Give the "
            "analyses other names."
        )
    return name


def _needed_data(analysis: Analysis) -> tuple[dict[str, xr.DataArray], list[str]]:
    """The data that it fits or may ask for, and the names of those that it fits."""
    problem = analysis._problem
    data = problem.construction.data
    fitted = [c.name for c in problem.construction.channels]
    asks = problem.asks_for_data
    return {
        name: as_floats(array, f"The data {name!r}")
        for name, array in data.items()
        if np.asarray(array).dtype.kind in "biuf"
        and (asks or name in fitted or name in map(variance_name, fitted))
    }, fitted


def _joint_variables(
    named: Mapping[str, Analysis], dims: Mapping[str, Mapping[Hashable, str]]
) -> dict[str, _Variables]:
    """For each analysis and each of its variables, the joint name and array."""
    needed = {key: _needed_data(each) for key, each in named.items()}

    def owner(key: str, name: str) -> str:
        """Data that one analysis reads and another fits are the same, also in toys."""
        data, fitted = needed[key]
        same = (
            k
            for k, (d, f) in needed.items()
            if name in f and d[name].equals(data[name])
        )
        return key if name in fitted else next(same, key)

    owners = {
        (k, n): owner(k, n) for k, (d, _) in needed.items() for n in content_names(d)
    }
    uses = Counter(name for (key, name), own in owners.items() if own == key)
    found: dict[str, _Variables] = {key: {} for key in named}
    for (key, name), own in owners.items():
        new = _unused(f"{own}_{name}", uses) if uses[name] > 1 else name
        for old, joint_name in ((name, new), (variance_name(name), variance_name(new))):
            if old in needed[key][0] and old in needed[own][0]:
                array = renamed(needed[own][0][old], dims[own], own)
                found[key][old] = joint_name, array.rename(joint_name)
    return found


def _joint_covariance(members: Sequence[Member], named: Mapping[str, Analysis]) -> Any:
    records = [each._problem.covariance for each in named.values()]
    if any(record.trace is not None for record in records):
        takes = (name for each in members for name in each.covariance_takes)
        return KeywordFunction(partial(covariance_of_all, members), takes)
    return covariance_of_all(members, {}) if any(r.sources for r in records) else None


def _joint_penalties(
    members: Mapping[str, Member], named: Mapping[str, Analysis]
) -> dict[str, KeywordFunction]:
    """No values could show that two functions are the same, so they must be one object."""
    found: dict[str, KeywordFunction] = {}
    first: dict[str, tuple[str, Any]] = {}
    for key, each in named.items():
        penalties, member = each._problem.penalties, members[key]
        for name, function in penalties.functions.items():
            takes = penalties.takes[name]
            meaning = function, {own: member.elements_of(own) for own in takes}
            other, before = first.setdefault(name, (key, meaning))
            if meaning != before:
                raise InvalidValueError(
                    f"{other!r} and {key!r} both have a penalty named {name!r}. If it is to "
                    "count once, give both the very same function, of the same elements. "
                    "If both are to count, name them apart: penalty={'name': function}."
                )
            call = partial(member.call, function, takes)
            found.setdefault(name, KeywordFunction(call, takes))
    return found
