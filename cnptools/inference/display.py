"""What a printed fit shows."""

from collections.abc import Iterator
from math import floor, isfinite, isnan, log10
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cnptools.phrases import span
from cnptools.spectra.axes import content_names
from cnptools.spectra.labels import element_name
from cnptools.tables import Row, Summary, Table

if TYPE_CHECKING:
    from cnptools.inference.result import ResultParts

_MOST_ROWS, _MOST_FITS = 6, 20


def fit_summary(parts: "ResultParts") -> Summary:
    """Choose what a printed result shows."""
    masked = sum(
        int(parts.data[name].isnull().sum()) for name in content_names(parts.data)
    )
    tables = []
    if isinstance(parts.chi2, xr.DataArray):
        count, valid = parts.chi2.size, int(parts.valid.sum())
        lines = [f"{count} separate fits, {valid} valid, {count - valid} not valid"]
        tables.append([("fit", "chi2", "ndf", "status"), *_fit_rows(parts)])
    else:
        verdict = "Valid fit" if parts.valid else "FIT NOT VALID"
        freedom = "degree" if parts.ndf == 1 else "degrees"
        lines = [
            f"{verdict}: chi2 = {parts.chi2:.6g} for {parts.ndf} {freedom} of freedom",
            parts.message,
        ]
    if masked:
        lines.append(f"Bins left out as NaN: {masked}")
    return Summary(lines, [*tables, parameter_table(parts, _MOST_ROWS)])


def parameter_table(parts: "ResultParts", most: int) -> Table:
    """A parameter with more than the `most` elements gets one row, with their range."""
    rows = [row for n in parts.values for row in _parameter_rows(parts, str(n), most)]
    return [("parameter", "value", "error", "note"), *rows]


def bias_table(parts: "ResultParts", most: int) -> Table:
    """A parameter with more than the `most` elements gets one row, with their range."""
    rows: list[Row] = [("parameter", "bias", "in errors")]
    for name, array in parts.bias.items():
        biases, errors = array.values.ravel(), parts.errors[name].values.ravel()
        known = np.flatnonzero(~np.isnan(biases) & (errors != 0))
        sizes = biases[known] / errors[known]
        if biases.size > most and known.size:
            label = f"{name}[{', '.join(map(str, array.dims))}]"
            rows.append(
                (
                    label,
                    span(biases[known], "+z.2g"),
                    span(sizes[~np.isnan(sizes)], "+z.2f"),
                )
            )
            continue
        for place, size in zip(known.tolist(), sizes, strict=True):
            label = element_name(name, array, place, brief=True)
            rows.append(
                (
                    label,
                    f"{biases[place]:+z.2g}",
                    "" if isnan(size) else f"{size:+z.2f}",
                )
            )
    return rows


def _fit_rows(parts: "ResultParts") -> Iterator[Row]:
    failed_first = np.argsort(parts.valid.values.ravel(), kind="stable")
    for lane in np.sort(failed_first[:_MOST_FITS]):
        chi2, ndf, valid, message = (
            each.values.flat[lane]
            for each in (parts.chi2, parts.ndf, parts.valid, parts.message)
        )
        status = str(message) if valid else f"NOT VALID. {message}"
        yield element_name("", parts.chi2, lane)[1:-1], f"{chi2:.6g}", str(ndf), status
    if parts.chi2.size > _MOST_FITS:
        yield f"and {parts.chi2.size - _MOST_FITS} more", "", "", ""


def _parameter_rows(parts: "ResultParts", name: str, most: int) -> Iterator[Row]:
    array = parts.values[name]
    values, errors, at_bound = (
        each[name].values.ravel()
        for each in (parts.values, parts.errors, parts.at_bound)
    )
    # Of separate fits, those that failed. If all did, the first line says so.
    failed = np.zeros(values.size, dtype=bool)
    if np.any(parts.valid) and not np.all(parts.valid):
        valid = parts.valid.broadcast_like(array).transpose(*array.dims)
        failed = ~valid.values.ravel() & ~np.isnan(values)
    if values.size <= most:
        for position, (value, error) in enumerate(zip(values, errors, strict=True)):
            note = "at bound" if at_bound[position] else "fixed" if error == 0 else ""
            note = (
                "left out"
                if isnan(value)
                else "not valid"
                if failed[position]
                else note
            )
            label = element_name(name, array, position, brief=True)
            yield label, *rounded(value, error), note
        return
    counts = {
        "at bound": at_bound.sum(),
        "fixed": (errors == 0).sum(),
        "left out": np.isnan(values).sum(),
        "not valid and not in the range": failed.sum(),
    }
    notes = [
        f"{values.size} values",
        *(f"{n} {word}" for word, n in counts.items() if n),
    ]
    label = f"{name}[{', '.join(map(str, array.dims))}]"
    yield (
        label,
        span(values[~np.isnan(values) & ~failed], ".4g"),
        span(errors[errors > 0], ".4g"),
        ", ".join(notes),
    )


def rounded(value: float, error: float, digits: int = 3) -> tuple[str, str]:
    """An error to some digits, and its value to the same decimal place."""
    if not (isfinite(value) and isfinite(error) and error > 0):
        return f"{value:.6g}" if isfinite(value) else "", ""
    last = floor(log10(float(f"{error:.{digits}g}"))) - digits + 1
    first = floor(log10(max(abs(value), error)))
    exponent = 0 if first >= -4 and last <= 0 else first
    suffix = f"e{exponent:+03d}" if exponent else ""
    decimals = min(max(exponent - last, 0), 16)
    one, other = (
        f"{number / 10.0**exponent:z.{decimals}f}{suffix}" for number in (value, error)
    )
    return one, other
