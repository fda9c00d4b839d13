"""Reading only the labels that a user gives for some placeholders."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.io.patterns import Labels, Pattern
from cnptools.io.root.file import RootFile
from cnptools.phrases import listing

Choices = Mapping[str, list[str]]


def _listed(labels: Any) -> list[Any]:
    many = isinstance(labels, Iterable) and not isinstance(labels, str)
    return list(np.ravel(list(labels) if many else labels).tolist())


def checked_choices(labels: Any) -> Choices:
    if not isinstance(labels, Mapping):
        raise InvalidTypeError(
            f"labels must map placeholders to lists of strings, not {labels!r}."
        )
    choices = {name: _listed(each) for name, each in labels.items()}
    for name, own in choices.items():
        if not own or not isinstance(own[0], str) or len(set(own)) < len(own):
            raise InvalidValueError(
                f"The labels of {name!r} must be distinct strings, not {labels[name]!r}."
            )
    return choices


def require_placeholders(choices: Choices, variables: Mapping[str, str]) -> None:
    for name in choices:
        if not any(f"{{{name}}}" in key for key in variables.values()):
            raise UnknownNameError(
                f"labels names {name!r}, but no key in `variables` has that placeholder."
            )


def refuse_rivals(
    pattern: Pattern, keys: Iterable[str], file: RootFile, known: Labels
) -> None:
    """With only `tt` chosen, `tt_dilep_jesUp` must not pass for its source `dilep_jes`."""
    if not pattern.choices or set(pattern.names) <= {*pattern.choices, *known}:
        return
    every = {name: list(own) for name, own in pattern.choices.items()}
    for other in (Pattern.among(key, file.classes, known) for key in keys):
        if len(free := set(other.names) - set(known)) == 1 and free <= set(every):
            (name,) = free
            every[name] += [
                found[name] for _, found in other.matches(file.classes, known)
            ]
    own = dict(pattern.matches(file.classes, known))
    for key, labels in replace(pattern, choices=every).matches(own, known):
        for name in (name for name in every if labels.get(name) != own[key].get(name)):
            raise InvalidValueError(
                f"{file.describe(key)} may belong to the {name} {own[key][name]!r} or to "
                f"{labels[name]!r}. Give both in `labels`, or give those of the other "
                "placeholders too."
            )


def in_order(dataset: xr.Dataset, choices: Choices) -> xr.Dataset:
    for name, wanted in choices.items():
        found = dataset[name].values.tolist() if name in dataset.dims else []
        if absent := [each for each in wanted if each not in found]:
            raise UnknownNameError(
                f"No key has the label {listing(absent, repr)} for {name!r}. Correct it, "
                "or leave it out of `labels`."
            )
        dataset = dataset.sel({name: wanted})
    return dataset
