"""Measure the disappearance of muon neutrinos with a near and a far detector.

    python tutorials/near_far.py  # Prints the fits, and saves near_far_*.png
    cnptools fit tutorials/near_far.py  # Only the joint fit

The data are simulated. The flux and the cross section are each known to about 10%, but
are nearly the same in both detectors. One can use that in two ways, which agree: fit
both detectors at once, or let the near data constrain the far prediction and fit that.
"""

import numpy as np
import xarray as xr

import cnptools as cnp

TRUTH = {"sin2_2theta": 0.9, "dm2": 2.5e-3}
BASELINE = 295  # km

# The spectra without oscillation ------------------------------------------------------

edges = np.linspace(0.3, 1.5, 13)
bins = {
    "energy": (edges[:-1] + edges[1:]) / 2,
    "energy_low": ("energy", edges[:-1]),
    "energy_high": ("energy", edges[1:]),
}
energy = xr.Dataset(coords=bins).energy
energy.energy.attrs.update(long_name="Neutrino energy", units="GeV")

shape = np.exp(-0.5 * (np.log(energy / 0.7) / 0.35) ** 2)  # An off-axis beam
events = xr.DataArray([100_000, 4000], {"detector": ["near", "far"]})
unoscillated = events * shape / shape.sum()

# The uncertainties --------------------------------------------------------------------
# They are fractions, so in the far detector they shrink with the oscillated spectrum.

# A matrix's second side ends in _2. Neighbouring energies have similar flux errors.
distance = energy - xr.DataArray(energy.values, dims="energy_2")
flux = cnp.Covariance(
    0.08**2 * np.exp(-abs(distance) / 0.5), fractional=True, shared="detector"
)
# What one sigma of each effect does. A shift moves both detectors together...
shifts = xr.Dataset({"rate": 0.07, "slope": 0.1 * (energy - 0.7)}).to_dataarray(
    "effect"
)
cross_section = cnp.Covariance.from_shifts(shifts, "effect", fractional=True)
# ...unless each has its own. That part the near detector cannot measure.
efficiency = cnp.Covariance.from_shifts(0.02, fractional=True, independent="detector")
covariance = flux + cross_section + efficiency

# The model, and one simulated experiment ----------------------------------------------

# The oscillation is fast at low energies, so it is averaged over each bin.
steps = xr.DataArray(np.linspace(0.05, 0.95, 10), dims="step")
inside = energy.energy_low + steps * (energy.energy_high - energy.energy_low)


def survival(sin2_2theta, dm2):
    return 1 - sin2_2theta * (np.sin(1.267 * dm2 * BASELINE / inside) ** 2).mean("step")


def predict(sin2_2theta, dm2):
    is_far = unoscillated.detector == "far"
    return unoscillated * xr.where(is_far, survival(sin2_2theta, dm2), 1)


parameters = {
    "sin2_2theta": cnp.Parameter(0.8, bounds=(0, 1)),
    "dm2": cnp.Parameter(2.4e-3, bounds=(0, None)),  # eV²
}
model = cnp.Model(predict, **parameters)

# With a fractional covariance, "cnp" would favour a larger prediction. "poisson" does not.
planned = cnp.Analysis(model, unoscillated, "poisson", covariance=covariance)
# A toy has its own flux, cross section and efficiencies, and Poisson counts around them.
data = cnp.draw_toys(planned, 1, seed=4, truth=TRUTH).counts.isel(toy=0, drop=True)
analysis = planned.replace(data=data)

if __name__ == "__main__":
    joint = cnp.fit(analysis)
    print("Both detectors at once", joint, sep="\n")

    # `constrain` updates the bins that it is not given. Nothing oscillates before the
    # near detector, so this is done once, for any values of the parameters.
    near = data.sel(detector=["near"])
    constraint = cnp.constrain(near, unoscillated, "cnp", covariance=covariance)
    total, error = constraint.total()
    print(f"\nFar events without oscillation: {total:.0f} ± {error:.0f}")

    # What is left of the covariance is absolute. As fractions, it can oscillate too.
    expected = constraint.prediction.sel(detector=["far"])
    fractions = constraint.covariance.matrix(expected, fractional=True)
    far = cnp.Analysis(
        cnp.Model(lambda **values: expected * survival(**values), **parameters),
        data.sel(detector=["far"]),
        "poisson",
        covariance=cnp.Covariance(fractions, fractional=True),
    )
    constrained = cnp.fit(far)
    print("\nThe far detector, constrained by the near one", constrained, sep="\n")

    ax = cnp.plot.correlation(covariance, prediction=unoscillated)
    ax.figure.savefig("near_far_correlation.png", dpi=150)
    # A fit's prediction is not shifted by the covariance, which shows as a band...
    figure = cnp.plot.spectra(
        joint, panel=None, compare={"No oscillation": unoscillated}
    )
    figure.savefig("near_far_spectra.png", dpi=150)
    # ...but the constraint does shift it, and leaves a narrow band.
    before = {"Before the constraint": joint.prediction.sel(detector=["far"])}
    figure = cnp.plot.spectra(constrained, compare=before)
    figure.savefig("near_far_constrained.png", dpi=150)

    # What does the near detector buy? Bins that are NaN are left out of a fit.
    alone = analysis.replace(data=data.where(data.detector == "far"))
    grid = {
        "sin2_2theta": np.linspace(0.86, 0.95, 25),
        "dm2": np.linspace(2.39e-3, 2.67e-3, 25),
    }
    ax = cnp.plot.contours(cnp.scan(alone, grid), cl=0.9, label="Far alone")
    cnp.plot.contours(cnp.scan(analysis, grid), ax=ax, cl=0.9, label="Near and far")
    ax.plot(*TRUTH.values(), "k+", label="Truth")
    ax.set(xlabel="sin²2θ", ylabel="Δm² [eV²]")
    ax.legend()
    ax.figure.savefig("near_far_contours.png", dpi=150)
