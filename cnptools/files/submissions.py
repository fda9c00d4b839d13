"""What a HEPData submission holds of each kind of result."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from cnptools.disk.paths import PathLike
from cnptools.errors import FitWarning, InvalidTypeError, warn
from cnptools.files.reports import scan_objects
from cnptools.inference.covariance import PARAMETER
from cnptools.inference.profiles.scans import is_scan
from cnptools.inference.reports import Report
from cnptools.inference.result import FitResult
from cnptools.io.hepdata.columns import QUALIFIERS
from cnptools.io.hepdata.dependent import UNLABELLED, error_names
from cnptools.io.hepdata.layout import ROW
from cnptools.io.hepdata.writing import Keywords, write_submission
from cnptools.limits import check_depth
from cnptools.spectra.axes import paired_name, variance_name

Tables = Iterator[tuple[str, xr.Dataset]]

# The dimensions of the members of a report that are tuples of numbers.
_TUPLE_DIMS = {"pieces": ("piece", "end"), "monte_carlo_errors": ("end",)}


def write_hepdata(
    path: PathLike,
    content: Any,
    *,
    description: str = "",
    keywords: Keywords | None = None,
    overwrite: bool = False,
) -> None:
    """Write a HEPData submission, which appears whole or not at all.

    Args:
        path: A folder, or a file whose name ends in ``.zip``.
        content: A result, a Dataset, a DataArray, or a mapping from names to these.
        description: The submission's comment. It also describes each table that has no
            ``attrs["description"]``.
        keywords: For every table, one or more ``cmenergies``, ``observables``,
            ``phrases`` or ``reactions``.
        overwrite: Replace an existing submission. A folder that holds any other file is
            never replaced.
    """
    check_depth(content, "The content")
    write_submission(
        path,
        _tables(content, ""),
        description=description,
        keywords=keywords,
        overwrite=overwrite,
    )


def _tables(content: Any, name: str) -> Tables:
    if isinstance(content, FitResult):
        yield from _within(name, _fit_tables(content))
    elif isinstance(content, Report):
        yield from _within(name, _report_tables(content))
    elif is_scan(content):
        yield from _within(name, _scan_tables(content))
    elif isinstance(content, xr.Dataset):
        yield name or "data", content
    elif isinstance(content, xr.DataArray):
        own = "counts" if content.name is None else str(content.name)
        variable = _free(own, content)
        about = content.attrs.get("description", "")
        yield name or own, _described(content.to_dataset(name=variable), about)
    elif isinstance(content, Mapping):
        for key, item in content.items():
            if not isinstance(key, str) or not key.strip():
                raise InvalidTypeError(f"A table's name must be a text, not {key!r}.")
            yield from _tables(item, f"{name} {key}" if name else key)
    else:
        raise InvalidTypeError(
            f"{repr(name) if name else 'The content'} is a {type(content).__name__}, "
            "which cannot be a HEPData table. Give a result, a Dataset or a DataArray, "
            "such as cnp.from_hist(histogram) or covariance.matrix(prediction)."
        )


def _free(name: str, array: xr.DataArray) -> str:
    """A name for a column that is not one of an array's dimensions or coordinates."""
    while {name, *error_names(name)} & {*array.coords, *array.dims}:
        name += "_values"
    return name


def _within(name: str, tables: Tables) -> Tables:
    for key, table in tables:
        yield f"{name} {key}" if name else key, table


def _described(dataset: xr.Dataset, *lines: str) -> xr.Dataset:
    return dataset.assign_attrs(description="\n".join(lines))


def _fit_tables(result: FitResult) -> Tables:
    failed = int(np.size(result.valid) - np.count_nonzero(result.valid))
    if not failed:
        yield from _fit_contents(result)
        return
    verdict = "NOT VALID"
    if np.ndim(result.valid):
        verdict += f" in {failed} of {np.size(result.valid)} cases"
    warn(
        f"The fit is {verdict}. Every table that is written of it says so.", FitWarning
    )
    for name, table in _fit_contents(result):
        marked = table.copy()
        for variable in marked.data_vars.values():
            own = variable.attrs.get(QUALIFIERS, "")
            variable.attrs[QUALIFIERS] = f"fit = {verdict}\n{own}"
        notice = f"The fit is {verdict}: see its verdict."
        yield name, _described(marked, notice, table.attrs["description"])


def _fit_contents(result: FitResult) -> Tables:
    parts = result.values, result.errors, result.at_bound
    covariance = result.covariance()
    scalars = covariance[PARAMETER].values.tolist()
    if scalars:
        stacked = (
            part[scalars].to_dataarray(PARAMETER).transpose(..., PARAMETER)
            for part in parts
        )
        about = "Best-fit values, with errors from the Hessian."
        yield "parameters", _described(_parameter_table(*stacked), about)
        about = "Covariance and correlation of the scalar parameters."
        yield "covariance", _described(_covariance_table(covariance), about)
    for name in (name for name in parts[0].data_vars if name not in scalars):
        table = _parameter_table(*(part[name] for part in parts))
        about = f"Best-fit values of {name}, with errors from the Hessian."
        yield f"parameter {name}", _described(table, about)
    data, components = result.data, result.components
    for name, prediction in result.prediction.data_vars.items():
        observed, predicted = (
            _free(each, prediction) for each in ("data", "prediction")
        )
        table = xr.Dataset({observed: data[name], predicted: prediction})
        if variance_name(name) in data:
            table[variance_name(observed)] = data[variance_name(name)]
        about = f"Data and best-fit prediction of {name}."
        yield f"spectrum {name}", _described(table, about)
        if name in components:
            table = components[name].to_dataset(
                name=_free("prediction", components[name])
            )
            about = f"Components of the best-fit prediction of {name}."
            yield f"components {name}", _described(table, about)
    verdict = {key: getattr(result, key) for key in ("chi2", "ndf", "valid", "message")}
    verdict = {_free(k, v) if np.ndim(v) else k: v for k, v in verdict.items()}
    yield "verdict", _described(xr.Dataset(verdict), result.describe())


def _parameter_table(
    values: xr.DataArray, errors: xr.DataArray, at_bound: xr.DataArray
) -> xr.Dataset:
    name = _free("value", values)
    plus, minus, source = error_names(name)
    shifts = errors.expand_dims({source: [UNLABELLED]})
    table = xr.Dataset({name: values, plus: shifts, minus: -shifts})
    # HEPData takes no error of zero, so only words tell "fixed" from "unknown".
    notes = np.select([errors == 0, at_bound.values], ["fixed", "at bound"], "")
    note = {_free("note", values): (values.dims, notes)}
    return table.assign(note) if (notes != "").any() else table


def _covariance_table(covariance: xr.DataArray) -> xr.Dataset:
    matrix = covariance.transpose(..., PARAMETER, paired_name(PARAMETER))
    sigmas = np.sqrt(np.diagonal(matrix.values, axis1=-2, axis2=-1))
    sigmas = np.where(sigmas > 0, sigmas, np.nan)
    correlation = matrix.values / (sigmas[..., :, None] * sigmas[..., None, :])
    # Rounding would leave the diagonal just beside 1.
    is_one = np.eye(sigmas.shape[-1], dtype=bool) & np.isfinite(correlation)
    correlation = np.where(is_one, 1.0, correlation.clip(-1, 1))
    columns = {"covariance": matrix, "correlation": (matrix.dims, correlation)}
    return xr.Dataset({_free(name, matrix): each for name, each in columns.items()})


def _scan_tables(scan: xr.Dataset) -> Tables:
    notes = scan.attrs.get("notes", "").splitlines()
    yield "scan", _described(scan, "The profiled chi-square on a grid.", *notes)
    coords = scan.coords.items()
    if best := {k: c.attrs["best_fit"] for k, c in coords if "best_fit" in c.attrs}:
        about = f"The best fit, with chi2 = {scan.attrs['minimum']}."
        yield "best_fit", _described(xr.Dataset(best), about, *notes)
    for key, graph in scan_objects(scan)[1].items():
        about = f"Of a scan, at Wilks's threshold: {key}."
        yield _table_name(key), _described(_line_table(graph.points), about, *notes)


def _report_tables(report: Report) -> Tables:
    members = {each.name: getattr(report, each.name) for each in fields(report)}
    notes = members.pop("notes")
    single = {k: v for k, v in members.items() if not isinstance(v, xr.Dataset | tuple)}
    yield "summary", _described(xr.Dataset(single), repr(report))
    tables = {
        name: _tuple_table(name, value) if isinstance(value, tuple) else value
        for name, value in members.items()
        # Each toy would be a row, and HEPData limits the size of a table.
        if name not in single and name != "toys" and len(value)
    }
    tables |= report._derived()
    for key, lines in report._lines().items():
        for number, line in enumerate(lines):
            tables[f"contours/{key}/line_{number}"] = _line_table(line)
    for key, table in tables.items():
        if all(table.sizes.values()):
            about = f"Of a {type(report).__name__} result: {key}."
            remarks = dict.fromkeys(
                [*notes, *table.attrs.get("notes", "").splitlines()]
            )
            yield _table_name(key), _described(table, about, *remarks)


def _table_name(key: str) -> str:
    return key.replace("/", " ")


def _tuple_table(name: str, numbers: tuple[Any, ...]) -> xr.Dataset:
    dims = _TUPLE_DIMS.get(name, ("entry",))
    coords = {"end": ["lower", "upper"]} if "end" in dims else {}
    return xr.Dataset({name: (dims, np.array(numbers))}, coords)


def _line_table(line: xr.Dataset) -> xr.Dataset:
    """A contour as HEPData draws it: the second parameter against the first."""
    first, second = line.data_vars
    return xr.Dataset(
        {second: (ROW, line[second].values)}, {first: (ROW, line[first].values)}
    )
