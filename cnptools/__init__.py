"""Fit binned counts with labelled models and any chi-square.

The names listed here are the whole public interface. Each is imported on first use, so
that the command line starts without loading xarray or numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cnptools import plot
    from cnptools.errors import CnpError, CnpWarning, FitWarning, TracingWarning
    from cnptools.files.pages import write_report
    from cnptools.files.results import read_result, write_root
    from cnptools.files.submissions import write_hepdata
    from cnptools.inference.averaging import fit_average
    from cnptools.inference.effects.systematics import Systematics, systematics
    from cnptools.inference.fitting import fit
    from cnptools.inference.profiles.intervals import Interval, interval
    from cnptools.inference.profiles.scans import contours, scan
    from cnptools.inference.result import FitResult
    from cnptools.inference.summaries import summarise
    from cnptools.inference.toys.data import asimov, draw_toys
    from cnptools.inference.toys.fitting import fit_stack, fit_toys
    from cnptools.inference.trials.belts import FeldmanCousins
    from cnptools.inference.trials.comparison import (
        StatisticComparison,
        compare_statistics,
    )
    from cnptools.inference.trials.exclusion import Limits
    from cnptools.inference.trials.feldman_cousins import feldman_cousins
    from cnptools.inference.trials.goodness import GoodnessOfFit, goodness_of_fit
    from cnptools.inference.trials.hypotheses import HypothesisTest, hypothesis_test
    from cnptools.inference.trials.limits import cls_limits
    from cnptools.inference.trials.toy_intervals import toy_intervals
    from cnptools.io.events.reading import read_events
    from cnptools.io.events.tables import read_tree
    from cnptools.io.hepdata.reading import read_hepdata, read_submission
    from cnptools.io.histograms import from_hist
    from cnptools.io.root.contents import RootContents, list_root
    from cnptools.io.root.reading import read_root
    from cnptools.io.text.matrices import read_matrix
    from cnptools.io.text.tables import read_table
    from cnptools.model.analysis import Analysis
    from cnptools.model.joint import joint
    from cnptools.model.model import Model
    from cnptools.model.opaque import opaque
    from cnptools.model.parameter import Parameter
    from cnptools.model.systematics.response import fold, move, smear
    from cnptools.model.systematics.tables import interp
    from cnptools.model.systematics.variations import lognormal, morph, spline
    from cnptools.provenance import Provenance
    from cnptools.spectra.hists import to_hist
    from cnptools.spectra.rebinning import rebin
    from cnptools.stats.constraint import Constraint, constrain
    from cnptools.stats.covariances.covariance import Covariance
    from cnptools.stats.evaluation import chi2
    from cnptools.stats.statistic import Statistic

__all__ = [
    "Analysis",
    "CnpError",
    "CnpWarning",
    "Constraint",
    "Covariance",
    "FeldmanCousins",
    "FitResult",
    "FitWarning",
    "GoodnessOfFit",
    "HypothesisTest",
    "Interval",
    "Limits",
    "Model",
    "Parameter",
    "Provenance",
    "RootContents",
    "Statistic",
    "StatisticComparison",
    "Systematics",
    "TracingWarning",
    "asimov",
    "chi2",
    "cls_limits",
    "compare_statistics",
    "constrain",
    "contours",
    "draw_toys",
    "feldman_cousins",
    "fit",
    "fit_average",
    "fit_stack",
    "fit_toys",
    "fold",
    "from_hist",
    "goodness_of_fit",
    "hypothesis_test",
    "interp",
    "interval",
    "joint",
    "list_root",
    "lognormal",
    "morph",
    "move",
    "opaque",
    "plot",
    "read_events",
    "read_hepdata",
    "read_matrix",
    "read_result",
    "read_root",
    "read_submission",
    "read_table",
    "read_tree",
    "rebin",
    "scan",
    "smear",
    "spline",
    "summarise",
    "systematics",
    "to_hist",
    "toy_intervals",
    "write_hepdata",
    "write_report",
    "write_root",
]

_MODULES = {
    "Analysis": "model.analysis",
    "CnpError": "errors",
    "CnpWarning": "errors",
    "Constraint": "stats.constraint",
    "Covariance": "stats.covariances.covariance",
    "FeldmanCousins": "inference.trials.belts",
    "FitResult": "inference.result",
    "FitWarning": "errors",
    "GoodnessOfFit": "inference.trials.goodness",
    "HypothesisTest": "inference.trials.hypotheses",
    "Interval": "inference.profiles.intervals",
    "Limits": "inference.trials.exclusion",
    "Model": "model.model",
    "Parameter": "model.parameter",
    "Provenance": "provenance",
    "RootContents": "io.root.contents",
    "Statistic": "stats.statistic",
    "StatisticComparison": "inference.trials.comparison",
    "Systematics": "inference.effects.systematics",
    "TracingWarning": "errors",
    "asimov": "inference.toys.data",
    "chi2": "stats.evaluation",
    "cls_limits": "inference.trials.limits",
    "compare_statistics": "inference.trials.comparison",
    "constrain": "stats.constraint",
    "contours": "inference.profiles.scans",
    "draw_toys": "inference.toys.data",
    "feldman_cousins": "inference.trials.feldman_cousins",
    "fit": "inference.fitting",
    "fit_average": "inference.averaging",
    "fit_stack": "inference.toys.fitting",
    "fit_toys": "inference.toys.fitting",
    "fold": "model.systematics.response",
    "from_hist": "io.histograms",
    "goodness_of_fit": "inference.trials.goodness",
    "hypothesis_test": "inference.trials.hypotheses",
    "interp": "model.systematics.tables",
    "interval": "inference.profiles.intervals",
    "joint": "model.joint",
    "list_root": "io.root.contents",
    "lognormal": "model.systematics.variations",
    "morph": "model.systematics.variations",
    "move": "model.systematics.response",
    "opaque": "model.opaque",
    "read_events": "io.events.reading",
    "read_hepdata": "io.hepdata.reading",
    "read_matrix": "io.text.matrices",
    "read_result": "files.results",
    "read_root": "io.root.reading",
    "read_submission": "io.hepdata.reading",
    "read_table": "io.text.tables",
    "read_tree": "io.events.tables",
    "rebin": "spectra.rebinning",
    "scan": "inference.profiles.scans",
    "smear": "model.systematics.response",
    "spline": "model.systematics.variations",
    "summarise": "inference.summaries",
    "systematics": "inference.effects.systematics",
    "to_hist": "spectra.hists",
    "toy_intervals": "inference.trials.toy_intervals",
    "write_hepdata": "files.submissions",
    "write_report": "files.pages",
    "write_root": "files.results",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name == "plot":
            return import_module(f"{__name__}.plot")
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

else:
    __version__: str


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
