"""From trees of events to a fit: the rate of quasi-elastic neutrino scattering.

    python tutorials/events_to_fit.py  # Prints the fit, and saves events_to_fit_*.png
    cnptools fit tutorials/events_to_fit.py  # Only the fit

All events are simulated, those called data too, and their files are in a temporary
folder. The background is resonant scattering whose pion was missed. Events with a pion
measure it.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import uproot
import xarray as xr

import cnptools as cnp

TRUTH = {"quasi_elastic": 1.2, "resonant": 0.85}  # Relative to the simulation
EVENTS = {"quasi_elastic": 6000, "resonant": 4000}  # As simulated, before the selection
OVERSAMPLING = 5

# Stand-ins for your experiment's files ------------------------------------------------

random = np.random.default_rng(1)


def generate(quasi_elastic, resonant):
    """The branches of a tree with about so many events of each kind."""
    mode = np.repeat([0, 1], random.poisson([quasi_elastic, resonant]))
    true = random.gamma(8, 125, mode.size) + 200 * mode
    pions = mode * (random.random(mode.size) < 0.6)
    missed = 300 * (mode - pions)  # A pion that is not seen takes its energy with it.
    return {
        "mode": mode,
        "true_energy": true,
        "reco_energy": random.normal(true - missed, 0.1 * true),  # MeV
        "pions": pions,
        "radius": 200 * np.sqrt(random.random(mode.size)),  # cm
    }


def write_trees(folder):
    data = generate(**{name: TRUTH[name] * n for name, n in EVENTS.items()})
    del data["mode"], data["true_energy"]  # Nature does not tell.

    mc = generate(**{name: OVERSAMPLING * n for name, n in EVENTS.items()})
    mc["weight"] = random.normal(1, 0.1, mc["mode"].size) / OVERSAMPLING
    # Each of 100 universes has another flux, which it gives as a factor for each event.
    rate, tilt = random.normal(0, [[0.05], [0.08]], (2, 100))
    mc["flux_weights"] = np.exp(rate + np.outer(mc["true_energy"] / 1000 - 1, tilt))

    for name, branches in {"data.root": data, "mc.root": mc}.items():
        with uproot.recreate(folder / name, compression=None) as file:
            file.mktree("events", branches)


# Filling the spectra ------------------------------------------------------------------

# Data and simulation share one definition, so they cannot be treated differently.
samples = {"sample": {0: "no pion", 1: "one pion"}}
common = {
    "bins": {"energy": np.linspace(0.4, 2.0, 17)},
    "select": lambda events: events.radius < 170,  # The fiducial volume
}
define = {"energy": lambda events: events.reco_energy / 1000, "sample": "pions"}

with TemporaryDirectory() as name:
    folder = Path(name)
    write_trees(folder)
    data = cnp.read_events(
        folder / "data.root", "events", by=samples, define=define, **common
    )
    mc = cnp.read_events(
        folder / "mc.root",
        "events",
        by={"process": {0: "quasi_elastic", 1: "resonant"}, **samples},
        define={"process": "mode", **define},
        weight="weight",  # Adds counts_variance, the sum of the squared weights
        universes="flux_weights",  # Adds counts_universe, a spectrum for each universe
        **common,
    )
data.energy.attrs.update(long_name="Reconstructed energy", units="GeV")

# The fit ------------------------------------------------------------------------------


def predict(**rates):
    return mc.counts * xr.Dataset(rates).to_dataarray("process")


# Both covariances have the dimension `process`. As fractions, they follow each one's rate.
flux = cnp.Covariance.from_universes(
    mc.counts_universe, nominal=mc.counts, fractional=True, name="flux"
)
finite = cnp.Covariance.from_variances(
    mc[["counts", "counts_variance"]], fractional=True, name="simulation"
)
model = cnp.Model(
    predict, quasi_elastic=cnp.Parameter(1.0), resonant=cnp.Parameter(1.0)
)
# With a fractional covariance, "cnp" would favour higher rates. "poisson" does not.
analysis = cnp.Analysis(
    model, data, "poisson", covariance=flux + finite, components="process"
)

if __name__ == "__main__":
    result = cnp.fit(analysis)
    print(result)

    # Which uncertainty would be worth reducing?
    groups = {"flux": "flux", "simulation": "simulation"}
    study = cnp.systematics(analysis, "quasi_elastic", groups=groups)
    print(
        "\nThe error of quasi_elastic", study.breakdown.to_pandas().round(3), sep="\n"
    )

    figure = cnp.plot.spectra(result, compare={"As simulated": model.predict()})
    figure.savefig("events_to_fit_spectra.png", dpi=150)
