"""Spectra with uneven bins, components and pulls, for the tests of plots and reports."""

from functools import cache

import numpy as np
import xarray as xr

import cnptools as cnp

EDGES = np.array([1.0, 2, 3, 5, 9])
# Each would break mathematics in matplotlib, HTML, rich's markup or a legend.
AWKWARD = ("$\\frac{$", "<script>x</script>", "[/bold] & \x1b[2J", "_hidden")


def binned(values, edges=EDGES, detectors=None, title="Energy [MeV]"):
    low, high = np.array(edges[:-1], float), np.array(edges[1:], float)
    coords = {
        "energy": ("energy", low / 2 + high / 2, {"long_name": title}),
        "energy_low": ("energy", low),
        "energy_high": ("energy", high),
    }
    if detectors is None:
        return xr.DataArray(np.array(values, float), coords, "energy", name="on")
    coords["detector"] = list(detectors)
    return xr.DataArray(
        np.array(values, float), coords, ("detector", "energy"), name="on"
    )


def reactor_analysis(detectors, processes=("signal", "background"), **options):
    """`detectors` is their number, or their names."""
    if isinstance(detectors, int):
        detectors = [f"d{k + 1}" for k in range(detectors)]
    ones = np.ones((len(detectors), 1))
    signal = binned(ones * [40, 90, 120, 30], detectors=detectors)
    background = binned(ones * [30, 20, 20, 16], detectors=detectors)
    data = signal.copy(data=np.random.default_rng(1).poisson(signal + background) * 1.0)

    def predict(mu, efficiency, rate):
        parts = mu * (1 + efficiency) * signal, (1 + rate) * background
        return xr.Dataset(dict(zip(processes, parts, strict=True))).to_dataarray(
            "process"
        )

    model = cnp.Model(
        predict,
        mu=cnp.Parameter(1.0),
        efficiency=cnp.Parameter(0.0, over=data.detector, sigma=0.05),
        rate=cnp.Parameter(0.0, sigma=0.2),
    )
    return cnp.Analysis(model, data, components="process", **options)


@cache
def reactor_fit(detectors, processes=("signal", "background")):
    return cnp.fit(reactor_analysis(detectors, processes))
