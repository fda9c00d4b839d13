"""Fit sin²2θ₁₃ and Δm²₃₂ to the Daya Bay open data, from near and far detectors.

    pip install ".[dayabay]" && cnptools fit tutorials/dayabay.py -o fit.root
    python tutorials/dayabay.py  # Also saves the spectra and contours, as dayabay*.png

The data are the Daya Bay Collaboration's full release (DOI 10.5281/zenodo.17587229,
CC BY 4.0). If you use them, cite that record and Phys. Rev. Lett. 130, 161802 (2023).

This is a teaching analysis, not the collaboration's. It has no pulls for the
non-linearity, the resolution, the acrylic vessel or the solar parameters, so its errors
are smaller than the published ones. Energies are in MeV, distances in m, Δm² in eV².
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import uproot
import xarray as xr
import yaml
from dayabay_data_official import get_path_data
from scipy.special import ndtr

import cnptools as cnp

RELEASE = Path(get_path_data("root"))
DATASET = RELEASE / "dayabay_dataset"


def constants(file, name):
    """A table from one of the release's YAML files."""
    text = (RELEASE / "parameters" / file).read_text(encoding="utf-8")
    return yaml.safe_load(text)["parameters"][name]


def trees(path, dim, row):
    """The small trees of a file as one Dataset along `dim` and the branch `row`."""
    with uproot.open(path) as file:
        tables = {
            name: pd.DataFrame(file[name].arrays(library="np")).set_index(row)
            for name in file.keys(cycle=False)
        }
    return pd.concat(tables, names=[dim]).to_xarray()


# Spectra ------------------------------------------------------------------------------
# Each {placeholder} becomes a dimension. Detectors that were not running are NaN.

fine = cnp.read_root(
    DATASET / "dayabay_ibd_spectra_{period}.root",
    {"counts": "ibd_spectrum_{detector}"},
    axes="energy",
    missing="mask",
).counts
fine_shapes = cnp.read_root(
    DATASET / "dayabay_background_spectra_{period}.root",
    {"shapes": "spectrum_shape_{source}_{detector}"},
    axes="energy",
    missing="mask",
).shapes

edges = np.loadtxt(RELEASE / "parameters/final_erec_bin_edges.tsv", skiprows=1)
counts = cnp.rebin(fine, energy=edges)
counts.energy.attrs.update(long_name="Prompt energy", units="MeV")  # For the plots
shapes = cnp.rebin(fine_shapes, energy=edges)

running = counts.notnull().all("energy")
hall = counts.detector.str[2]  # AD21 stands in hall 2.
near = hall != "3"

# Exposure -----------------------------------------------------------------------------

daily = trees(DATASET / "dayabay_daily_detector_data.root", "detector", "day")
weekly = trees(RELEASE / "neutrino_rate.root", "reactor", "day")
neutrino_rate = weekly.neutrino_rate_per_s.reindex(day=daily.day, method="ffill")

in_period = daily.n_det == counts.period.str[0].astype(int)  # 6AD has six detectors.
live_seconds = daily.eff_livetime.where(in_period, 0)
live_days = live_seconds.sum("day") / 86400

baseline = xr.DataArray(
    pd.DataFrame(constants("baselines.yaml", "baseline")), dims=("reactor", "detector")
)
protons = xr.DataArray(
    pd.Series(constants("detector_n_protons_correction.yaml", "n_protons_correction")),
    dims="detector",
)
flux = protons / baseline**2 * xr.dot(live_seconds, neutrino_rate, dim="day")

# Backgrounds --------------------------------------------------------------------------

rates = trees(DATASET / "dayabay_background_rates.root", "period", "Label")
rates = rates.to_dataarray("detector")
rate = rates.sel(Label=shapes.source.str + "_rate").drop_vars("Label")
rate_error = rates.sel(Label=shapes.source.str + "_uncertainty").drop_vars("Label")
rate_error = rate_error.where(shapes.source != "accidentals", 0.01 * rate)

# Which neutrino energies feed each bin -------------------------------------------------
# The flux model only weights energies inside a bin. Each bin's content is free.


def curve(histogram, at):
    """These histograms are curves, whose abscissa is the left edge of each bin."""
    return at.copy(data=np.interp(at, histogram.x_low, histogram))


deposited = xr.DataArray(fine.energy.values, dims="deposited")
in_scintillator = deposited.rename(deposited="scintillator")
neutrino_energy = deposited + 0.78

spectra = cnp.read_root(
    RELEASE / "reactor_antineutrino_spectra_hm.root", {"per_fission": "{isotope}"}
).per_fission
fractions = constants("reactor_fission_fractions.yaml", "fission_fractions")
reactor_spectrum = sum(
    fraction * np.exp(curve(np.log(spectra.sel(isotope=isotope)), neutrino_energy))
    for isotope, fraction in fractions.items()
)
positron = (deposited - 0.511).where(deposited > 1)
cross_section = (positron * np.sqrt(positron**2 - 0.511**2)).fillna(0)

acrylic_vessel = cnp.read_root(
    RELEASE / "detector_iav_matrix.root",
    {"matrix": "iav_matrix"},
    axes=("scintillator", "deposited"),
).matrix
nonlinearity = cnp.read_root(RELEASE / "detector_lsnl_curves.root", {"f": "nominal"}).f
visible = in_scintillator * curve(nonlinearity, in_scintillator)
width = np.sqrt((0.016 * visible) ** 2 + 0.081**2 * visible + 0.026**2)
low, high = counts.energy_low, counts.energy_high
resolution = ndtr((high - visible) / width) - ndtr((low - visible) / width)

weights = (resolution @ acrylic_vessel) * reactor_spectrum * cross_section
weights = weights / weights.sum("deposited")

# The near spectrum: a start for each bin's content, and its response to the energy scale

fine_signal = fine - (rate * live_days * fine_shapes).sum("source")
fine_near = fine_signal.where(near).sum(["period", "detector"])
near_signal = cnp.rebin(fine_near, energy=edges)
events_per_flux = near_signal / flux.where(near).sum()

# Stretching the scale by η carries η × E × (density at E) events across the edge E.
crossing = edges * np.interp(edges, fine.energy, fine_near / 0.05)
crossing[[0, -1]] = 0
stretch = -np.diff(crossing) / near_signal

# The model ----------------------------------------------------------------------------

DM2_21 = 7.53e-5
SIN2_2THETA12 = 0.851
COS2_THETA12 = (1 + np.sqrt(1 - SIN2_2THETA12)) / 2


def survival(sin2_2theta13, dm2_32):
    """The chance that an electron antineutrino arrives as one, for normal ordering."""

    def wave(dm2):
        return np.sin(1.26693 * dm2 * baseline / neutrino_energy) ** 2

    cos2_theta13 = (1 + np.sqrt(1 - sin2_2theta13)) / 2
    fast = COS2_THETA12 * wave(dm2_32 + DM2_21) + (1 - COS2_THETA12) * wave(dm2_32)
    slow = cos2_theta13**2 * SIN2_2THETA12 * wave(DM2_21)
    return 1 - sin2_2theta13 * fast - slow


def predict(
    sin2_2theta13, dm2_32, spectrum, efficiency, energy_scale, reactor_rate, **sources
):
    arriving = xr.dot(weights, survival(sin2_2theta13, dm2_32), dim="deposited")
    signal = ((1 + 0.008 * reactor_rate) * flux * arriving).sum("reactor")

    # A detector's efficiency and its energy scale have a correlation of 0.545.
    scale = 0.002 * (0.545 * efficiency + np.sqrt(1 - 0.545**2) * energy_scale)
    response = (1 + 0.001063 * efficiency) * (1 + scale * stretch)

    parts = {"signal": spectrum * events_per_flux * response * signal}
    for source, pull in sources.items():
        if "hall" in pull.dims:
            pull = pull.sel(hall=hall).drop_vars("hall")
        own = {"source": source}
        per_day = rate.sel(own, drop=True) + rate_error.sel(own, drop=True) * pull
        parts[source] = per_day * live_days * shapes.sel(own, drop=True)
    return xr.Dataset(parts).to_dataarray("process")


halls = xr.DataArray(np.unique(hall), coords={"hall": np.unique(hall)})
per_spectrum = cnp.Parameter(xr.where(running, 0.0, np.nan), sigma=1)
per_hall = cnp.Parameter(0.0, over=[counts.period, halls], sigma=1)

model = cnp.Model(
    predict,
    sin2_2theta13=cnp.Parameter(0.08, bounds=(0, 1)),
    dm2_32=cnp.Parameter(2.5e-3, bounds=(0, None)),
    spectrum=cnp.Parameter(1.0, over=counts.energy),
    efficiency=cnp.Parameter(0.0, over=counts.detector, sigma=1),
    energy_scale=cnp.Parameter(0.0, over=counts.detector, sigma=1),
    reactor_rate=cnp.Parameter(0.0, over=flux.reactor, sigma=1),
    accidentals=per_spectrum,
    alpha_neutron=per_spectrum,
    lithium_helium=per_hall,
    fast_neutrons=per_hall,
    amc=cnp.Parameter(0.0, sigma=1),
)
analysis = cnp.Analysis(model, counts, statistic="cnp", components="process")

if __name__ == "__main__":
    result = cnp.fit(analysis)
    print(result)

    # All else stays as fitted, so this is what the reactors would have given. Only the
    # slow solar oscillation is left in it, which takes under 1% at these distances.
    without = {"No oscillation": model.predict(**{**result.values, "sin2_2theta13": 0})}

    # One detector of each hall. The backgrounds show only on a logarithmic axis.
    chosen = {"period": "8AD", "detector": ["AD11", "AD21", "AD31"]}
    figure = cnp.plot.spectra(result, select=chosen, logy=True, compare=without)
    figure.savefig("dayabay_spectra.png", dpi=150)

    # All other parameters are fitted again at each point.
    grid = {
        "sin2_2theta13": np.linspace(0.076, 0.095, 31),
        "dm2_32": np.linspace(2.26e-3, 2.68e-3, 31),
    }
    landscape = cnp.scan(analysis, grid)
    landscape.sin2_2theta13.attrs["long_name"] = "sin²2θ₁₃"
    landscape.dm2_32.attrs.update(long_name="Δm²₃₂", units="eV²")
    cnp.plot.contours(landscape).figure.savefig("dayabay_contours.png", dpi=150)

    # Given `ax`, a plot takes its place in a figure of your own.
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 4.6), width_ratios=(3, 2), layout="constrained"
    )
    far = {"period": "8AD", "detector": "AD31"}
    cnp.plot.spectra(result, ax=left, select=far, logy=True, compare=without)
    cnp.plot.contours(landscape, ax=right)
    left.set_title("Daya Bay, far detector AD31, eight-detector period", loc="left")
    left.set_ylim(1, 2e6)
    right.set_title("All detectors and periods", loc="left")
    figure.savefig("dayabay.png", dpi=120)
