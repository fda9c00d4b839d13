"""The command `cnptools example`."""

import shlex
from argparse import Namespace
from importlib.resources import files
from typing import Any

import hist
import numpy as np

import cnptools as cnp
from cnptools.cli.output import show, show_json
from cnptools.disk.atomic import atomic_write, check_writable, reporting_failure
from cnptools.disk.paths import as_path

_EDGES = np.array([1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 9.0])
_DISTANCES = (10, 11, 12, 13, 15, 17, 19, 22)
_TRUE_EXCESS, _EFFICIENCY_ERROR = 0.05, 0.02


def run(options: Namespace) -> int:
    folder = as_path(options.folder)
    spectra, script = folder / "spectra.root", folder / "analysis.py"
    with reporting_failure(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for path in (spectra, script):
        check_writable(path, overwrite=options.overwrite)
    with atomic_write(script, overwrite=options.overwrite) as stream:
        stream.write(files(__package__).joinpath("example_analysis.txt").read_bytes())
        cnp.write_root(spectra, _simulated(), overwrite=options.overwrite)
    if options.json:
        show_json({"files": [str(spectra), str(script)]})
    else:
        spectra_name, script_name = (
            shlex.quote(str(each)) for each in (spectra, script)
        )
        show(
            f"Wrote {spectra} and {script}. Next:",
            f"  cnptools ls {spectra_name}\n  cnptools fit {script_name} --report fit.html",
        )
    return 0


def _simulated() -> dict[str, Any]:
    """Eight detectors ever further from a source, with it on and with it off."""
    random, widths = np.random.default_rng(1903), np.diff(_EDGES)
    energy = _EDGES[:-1] + widths / 2
    shape = widths * energy**4 * np.exp(-energy / 0.8)
    background = widths * (15 + 250 * np.exp(-energy / 1.2))
    content = {}
    for number, distance in enumerate(_DISTANCES, start=1):
        signal = 3e5 / distance**2 * shape / shape.sum()
        seen = signal * (1 + _TRUE_EXCESS + random.normal(0, _EFFICIENCY_ERROR))
        for folder, values in (
            ("on", random.poisson(seen + background)),
            ("off", random.poisson(background)),
            ("mc", signal),
        ):
            histogram: Any = hist.Hist(hist.axis.Variable(_EDGES, label="Energy [MeV]"))
            histogram[...] = values
            content[f"{folder}/d{number}"] = histogram
    return content
