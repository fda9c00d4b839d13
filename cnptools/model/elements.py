"""Naming single elements of parameters, as in `eps_d[detector=d1]`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cnptools.engine.arrays import Floats, Indices
from cnptools.errors import InvalidTypeError, InvalidValueError, UnknownNameError
from cnptools.limits import check_length
from cnptools.model.layout import Layout
from cnptools.phrases import listing
from cnptools.spectra.labels import element_name


def elements_of(layout: Layout, name: Any, what: str) -> Indices:
    """The places in the flat vector of a parameter, or of one element as results print it."""
    if not isinstance(name, str):
        raise InvalidTypeError(
            f"{what} takes names of parameters, such as 'eps' or 'eps_d[detector=AD1]', not "
            f"a {type(name).__name__}."
        )
    owner = name if name in layout.parameters else name.partition("[")[0].strip()
    layout.check_names({owner: None}, what)
    place, array = layout.places[owner], layout.parameters[owner].value
    existing = np.flatnonzero(layout.exists[place])
    if name == owner:
        return place.start + existing
    for spelt in (str, lambda text: text.replace(" ", "")):
        for position in existing.tolist():
            names = (
                element_name(owner, array, position, brief=b) for b in (False, True)
            )
            if spelt(name) in map(spelt, names):
                return np.array([place.start + position])
    known = listing((place.start + existing).tolist(), layout.name_of, most=4)
    raise UnknownNameError(f"{what} names {name!r}, but {owner!r} has {known}.")


def element_of(layout: Layout, name: Any, what: str) -> int:
    elements = elements_of(layout, name, what)
    if elements.size > 1:
        raise InvalidValueError(
            f"{what} needs one number, but {name!r} has {elements.size}. Name an element, "
            f"such as {layout.name_of(elements[0])!r}."
        )
    return int(elements[0])


def numbers_for(
    layout: Layout, name: str, elements: Indices, values: Any, what: str
) -> Floats:
    """Some values for elements, as a vector. They must be finite and within the bounds."""
    check_length(values, f"{what}, for {name!r},")
    try:
        given = np.atleast_1d(values)
        if given.dtype.kind not in "iuf" or given.ndim > 1:
            raise ValueError
    except ValueError:
        raise InvalidTypeError(
            f"{what} takes a list of numbers for {name!r}, such as np.linspace(0, 1, 21)."
        ) from None
    numbers: Floats = given.astype(np.float64)
    if not (numbers.size and np.isfinite(numbers).all()):
        raise InvalidValueError(
            f"{what} has no values for {name!r}, or one that is not finite. Give numbers."
        )
    lower, upper = layout.lower[elements].max(), layout.upper[elements].min()
    if outside := numbers[(numbers < lower) | (numbers > upper)].tolist():
        raise InvalidValueError(
            f"{what} sets {name!r} to {listing(outside, most=3)} outside its bounds, "
            f"{lower:g} to {upper:g}. Change the values or the bounds."
        )
    return numbers


def given_values(layout: Layout, values: Any, what: str) -> Floats:
    """The flat vector with values for parameters or elements, and NaN for all others."""
    if not isinstance(values, Mapping):
        layout.check_names(values, what)
    flat = np.full(layout.centre.size, np.nan)
    for name, value in values.items():
        if name in layout.parameters:
            like, place = layout.parameters[name].value, layout.places[name]
            flat[place] = layout.given(name, value, like, partial=True).ravel()
            continue
        element = np.array([element_of(layout, name, what)])
        numbers = numbers_for(layout, name, element, value, what)
        if numbers.size > 1:
            raise InvalidValueError(f"{what} takes one number for {name!r}.")
        flat[element] = numbers
    if outside := np.flatnonzero(
        (flat < layout.lower) | (flat > layout.upper)
    ).tolist():
        raise InvalidValueError(
            f"{what} gives {listing(outside, layout.name_of)} a value outside its bounds."
        )
    return np.where(layout.exists, flat, np.nan)
