"""What the commands that run an analysis share: check, compute, write and print."""

import shlex
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import xarray as xr

import cnptools as cnp
from cnptools.cli.inputs import noticing_inputs
from cnptools.cli.output import show, show_json, stdout_to_stderr, tell
from cnptools.cli.script import load_analysis, modules_beside
from cnptools.cli.values import HTML, ROOT, require_kind
from cnptools.disk.atomic import check_writable
from cnptools.disk.paths import as_path
from cnptools.errors import FileError, InvalidValueError

_CONNECT_SECONDS = 15


class Findings(NamedTuple):
    """A result, and the two ways to print it."""

    result: Any
    shown: tuple[Any, ...]
    as_json: Callable[[], Mapping[str, Any]]
    is_valid: bool


def grid_of(array: xr.DataArray) -> dict[str, xr.DataArray]:
    """The values along each axis, in the order in which JSON nests the array."""
    return {str(dim): array[dim] for dim in array.dims}


def run_analysis(
    options: Namespace, compute: Callable[["cnp.Analysis", dict[str, Any]], Findings]
) -> int:
    """`compute` also gets the options that say where to run."""
    here, script = Path.cwd(), options.analysis.resolve()
    outputs = _checked_outputs(options)
    if options.statistic not in (None, "none", "given_variance"):
        # This is the quickest way to have the name checked.
        cnp.chi2([1.0], [1.0], options.statistic)
    with (
        stdout_to_stderr() if options.json else nullcontext(),
        _placed(options) as where,
    ):
        with noticing_inputs(script) as read:
            analysis = _with_statistic(
                load_analysis(options.analysis), options.statistic
            )
        _refuse_replacing(read.every, outputs)
        provenance = _provenance(read.inputs if outputs else [], here, options)
        for module in modules_beside(script) if where.get("executor") else ():
            # A cluster's workers do not have the user's modules.
            cloudpickle.register_pickle_by_value(module)
        found = compute(analysis, where)
    try:
        # The files must not depend on a pipe, nor the printed numbers on the disk.
        with stdout_to_stderr():
            provenance = provenance.extended(warnings=dict.fromkeys(options.warnings))
            _write(found.result, outputs, provenance, options)
    finally:
        if options.json:
            show_json({**found.as_json(), "warnings": options.warnings})
        else:
            show(*found.shown)
    for name in filter(None, (options.output, options.report)):
        tell(f"wrote {name}")
    return 0 if found.is_valid else 1


def _checked_outputs(options: Namespace) -> dict[str, Path]:
    """By option, as absolute paths, since the user's file may change the folder."""
    outputs = {}
    for option, path, kind in (
        ("-o", options.output, ROOT),
        ("--report", options.report, HTML),
    ):
        if path is not None:
            require_kind(path, kind)
            check_writable(path, overwrite=options.overwrite)
            outputs[option] = as_path(path).absolute()
    paths = [*outputs.values(), *filter(None, [getattr(options, "checkpoint", None)])]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InvalidValueError(
            "Two of the result, the report and the checkpoint are one file. Name each its own."
        )
    return outputs


def _refuse_replacing(inputs: list[Path], outputs: Mapping[str, Path]) -> None:
    for option, path in outputs.items():
        if path.exists() and any(map(path.samefile, inputs)):
            raise InvalidValueError(
                f"{option} would replace {path}, which the analysis reads. Choose another name."
            )


def _provenance(inputs: list[Path], here: Path, options: Namespace) -> "cnp.Provenance":
    is_here = Path.cwd() == here
    names = [
        p.relative_to(here) if is_here and p.is_relative_to(here) else p for p in inputs
    ]
    return cnp.Provenance(
        names, notes=f"Command: cnptools {shlex.join(options.arguments)}"
    )


def _write(
    result: Any,
    outputs: Mapping[str, Path],
    provenance: "cnp.Provenance",
    options: Namespace,
) -> None:
    common = {"provenance": provenance, "overwrite": options.overwrite}
    if "-o" in outputs:
        cnp.write_root(outputs["-o"], result, **common)
    if "--report" in outputs:
        title = f"{options.command.title()} of {options.analysis.name}"
        cnp.write_report(outputs["--report"], result, title=title, **common)


def _with_statistic(analysis: "cnp.Analysis", statistic: str | None) -> "cnp.Analysis":
    if statistic is None:
        return analysis
    own = analysis.statistic
    by_variable = own.values() if isinstance(own, Mapping) else [own]
    if statistic != "none" and "none" in by_variable:
        raise InvalidValueError(
            "The analysis has the statistic 'none', so its covariance is already the "
            f"total, and --statistic {statistic} would count the data's variance twice. "
            "Change both in the file."
        )
    return analysis.replace(statistic=statistic)


@contextmanager
def _placed(options: Namespace) -> Iterator[dict[str, Any]]:
    if "workers" not in options:
        yield {}
        return
    checkpoint = options.checkpoint and as_path(options.checkpoint).absolute()
    if options.workers and options.scheduler:
        raise InvalidValueError(
            "--workers is the number of this machine's cores to use. With "
            "--scheduler leave it out, as the cluster has its own."
        )
    with _client(options.scheduler) if options.scheduler else nullcontext() as client:
        yield {"executor": client, "workers": options.workers, "checkpoint": checkpoint}


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InvalidValueError(
            '--scheduler needs Dask. In a clone of cnptools: pip install ".[dask]"'
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise FileError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Give the address that it "
            "printed when it started, which looks like tcp://HOST:PORT."
        ) from None
