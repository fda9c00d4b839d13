"""The weighted average of Neyman's and Pearson's fits."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnptools.errors import InvalidValueError, warn
from cnptools.inference.bias.few_counts import LARGE_BIAS
from cnptools.inference.covariance import AveragedCovariance
from cnptools.inference.diagnosing import Deferred
from cnptools.inference.fitting import fitted_parts, require_analysis
from cnptools.inference.interest import of_interest
from cnptools.inference.result import FitResult
from cnptools.model.analysis import Analysis
from cnptools.model.fallback import untraced_on_mismatch
from cnptools.spectra.labels import element_name

# Their biases are as −2 to 1, so these shares cancel them.
_SHARES = {"neyman": 1 / 3, "pearson": 2 / 3}


@untraced_on_mismatch
def fit_average(
    analysis: Analysis,
    *,
    start: Mapping[str, Any] | None = None,
    fix: Mapping[str, Any] | None = None,
) -> FitResult:
    """Fit with Neyman's and with Pearson's chi-square, and average the two as 1 to 2.

    This is Redin's remedy for their biases. Values and covariances are averaged. The
    prediction is that of the averaged values, and `chi2` is the CNP chi-square there,
    which is the same average of the two. The analysis's own statistic, which must
    be one for counts, is not used. The arguments are those of `fit`.
    """
    require_analysis(analysis, "fit_average")
    for channel in analysis._problem.construction.channels:
        if not channel.statistic.counts:
            raise InvalidValueError(
                f"fit_average treats the data as counts, but {channel.name!r} has the "
                f"statistic {channel.statistic.name!r}, which does not. Use fit."
            )
    fits = {
        name: fitted_parts(
            analysis.replace(statistic=name), start, fix, warns_of_bias=False
        )
        for name in _SHARES
    }
    neyman, pearson = fits.values()
    # As a step from one to the other, it leaves equal values exactly as they are.
    values = pearson.values + _SHARES["neyman"] * (neyman.values - pearson.values)
    valid = neyman.valid & pearson.valid
    variances = sum(_SHARES[name] * each.errors**2 for name, each in fits.items())
    message = np.vectorize("Neyman: {} Pearson: {}".format, otypes=[object])(
        neyman.message, pearson.message
    ).astype(str)
    bias = pearson.bias + _SHARES["neyman"] * (neyman.bias - pearson.bias)
    for text in _warnings(analysis, bias, variances**0.5):
        warn(text)
        message = np.char.add(message, f" {text}")
    known = {str(name): each for name, each in values.items() if each.count()}
    there = fitted_parts(analysis.replace(statistic="cnp"), None, known)
    description = [
        "The values and covariances are 1/3 of those of a Neyman fit, and 2/3 of those "
        "of a Pearson fit. The chi-square is CNP's at the averaged values.",
        *(
            f"\nThe {name.title()} fit:\n{each.description}"
            for name, each in fits.items()
        ),
    ]
    covariance = AveragedCovariance(
        [(_SHARES[name], each.covariance) for name, each in fits.items()]
    )
    bests = [
        (_SHARES[name], each.diagnostics.fits[0][1]) for name, each in fits.items()
    ]
    return FitResult(
        replace(
            pearson,
            values=values,
            errors=variances**0.5,
            bias=bias,
            at_bound=neyman.at_bound & pearson.at_bound,
            prediction=there.prediction,
            components=there.components,
            chi2=there.chi2,
            valid=valid,
            message=valid.copy(data=message).rename("message")
            if isinstance(valid, xr.DataArray)
            else message.item(),
            description="\n".join(description),
            covariance=covariance,
            diagnostics=Deferred(bests, covariance),
        )
    )


def _warnings(
    analysis: Analysis, bias: xr.Dataset, errors: xr.Dataset
) -> Iterator[str]:
    """At few counts the two biases do not cancel."""
    problem = analysis._problem
    elements = problem.trace.elements[of_interest(problem)]
    for name, place in problem.layout.places.items():
        sizes = (bias[name] / errors[name].where(errors[name] > 0)).fillna(0)
        worst = int(abs(sizes.values).argmax())
        is_studied = ((elements >= place.start) & (elements < place.stop)).any()
        if is_studied and abs(size := sizes.values.flat[worst]) > LARGE_BIAS:
            yield (
                f"The average for {element_name(name, sizes, worst)} is still biased, by about "
                f"{size:+.2g} times its error. Use fit, with the statistic 'poisson'."
            )
