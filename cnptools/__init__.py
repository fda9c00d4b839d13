"""Fit binned counts with labelled models and any chi-square.

The names listed here are the whole public interface. Each is imported on first use, so
that the command line starts without loading xarray or numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cnptools.errors import CnpError, CnpWarning, FitWarning, TracingWarning
    from cnptools.files import read_result, write_root
    from cnptools.inference.averaging import fit_average
    from cnptools.inference.fitting import fit
    from cnptools.inference.result import FitResult
    from cnptools.inference.toys.data import asimov, draw_toys
    from cnptools.inference.toys.fitting import fit_stack, fit_toys
    from cnptools.io.reading import read_root
    from cnptools.model.analysis import Analysis
    from cnptools.model.model import Model
    from cnptools.model.opaque import opaque
    from cnptools.model.parameter import Parameter
    from cnptools.spectra.hists import from_hist, to_hist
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
    "FitResult",
    "FitWarning",
    "Model",
    "Parameter",
    "Statistic",
    "TracingWarning",
    "asimov",
    "chi2",
    "constrain",
    "draw_toys",
    "fit",
    "fit_average",
    "fit_stack",
    "fit_toys",
    "from_hist",
    "opaque",
    "read_result",
    "read_root",
    "rebin",
    "to_hist",
    "write_root",
]

_MODULES = {
    "Analysis": "model.analysis",
    "CnpError": "errors",
    "CnpWarning": "errors",
    "Constraint": "stats.constraint",
    "Covariance": "stats.covariances.covariance",
    "FitResult": "inference.result",
    "FitWarning": "errors",
    "Model": "model.model",
    "Parameter": "model.parameter",
    "Statistic": "stats.statistic",
    "TracingWarning": "errors",
    "asimov": "inference.toys.data",
    "chi2": "stats.evaluation",
    "constrain": "stats.constraint",
    "draw_toys": "inference.toys.data",
    "fit": "inference.fitting",
    "fit_average": "inference.averaging",
    "fit_stack": "inference.toys.fitting",
    "fit_toys": "inference.toys.fitting",
    "from_hist": "spectra.hists",
    "opaque": "model.opaque",
    "read_result": "files",
    "read_root": "io.reading",
    "rebin": "spectra.rebinning",
    "to_hist": "spectra.hists",
    "write_root": "files",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

else:
    __version__: str


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
