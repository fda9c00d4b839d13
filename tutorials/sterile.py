"""Search for a sterile neutrino a few metres from a reactor, with Feldman–Cousins.

    python tutorials/sterile.py  # Prints the results, and saves sterile_*.png
    cnptools fit tutorials/sterile.py  # Only a local fit

The data are simulated, and have no sterile neutrino. But some frequency always fits the
noise, so Δχ² is larger than Wilks's theorem says, and its contours claim too much. The
seed is chosen to show that.
"""

import numpy as np
import xarray as xr
from scipy import stats

import cnptools as cnp

# The experiment: a detector in six slices, from 7 to 10 m -----------------------------

edges = np.linspace(2, 7, 11)
bins = {
    "energy": (edges[:-1] + edges[1:]) / 2,
    "energy_low": ("energy", edges[:-1]),
    "energy_high": ("energy", edges[1:]),
}
energy = xr.Dataset(coords=bins).energy
energy.energy.attrs.update(long_name="Neutrino energy", units="MeV")
metres = np.linspace(7.25, 9.75, 6)
baseline = xr.DataArray(metres, {"baseline": metres})

shape = np.exp(-0.5 * ((energy - 4) / 1.3) ** 2) / baseline**2
signal = 50_000 * shape / shape.sum()
# In each slice. Time with the reactor off has measured it, so it is taken as known.
background = 300 * np.exp(-energy / 4)

# L/E is blurred by the size of the core, the slices, the bins and the resolution.
blur = np.hypot(0.2 / baseline, 0.17 / energy)

# The model, and one simulated experiment ----------------------------------------------


def predict(sin2_2theta, dm2, spectrum):
    phase = 2 * 1.267 * dm2 * baseline / energy  # Δm² is in eV².
    # sin²(phase / 2), averaged over a Gaussian. Fast oscillations wash out to a half.
    wave = (1 - np.cos(phase) * np.exp(-0.5 * (blur * phase) ** 2)) / 2
    return spectrum * signal * (1 - sin2_2theta * wave) + background


model = cnp.Model(
    predict,
    sin2_2theta=cnp.Parameter(0.05, bounds=(0, 1)),
    dm2=cnp.Parameter(1.5, bounds=(0.1, 10)),
    # The reactor's spectrum is poorly known, but it is the same in all slices. So the
    # search rests on how the counts change with the distance.
    spectrum=cnp.Parameter(1.0, over=energy, sigma=0.1),
)
expected = model.predict(sin2_2theta=0).counts
data = expected.copy(data=np.random.default_rng(2).poisson(expected))
analysis = cnp.Analysis(model, data, "cnp")

if __name__ == "__main__":
    # The chi-square has many valleys in Δm², about 1 eV² apart, and a fit finds only the
    # nearest. `starts` looks in all of them, for the data and for every toy.
    starts = {"sin2_2theta": [0.01, 0.04, 0.15], "dm2": np.linspace(0.2, 10, 50)}
    print(cnp.fit(analysis, starts=starts))

    # Without mixing, Δm² means nothing. So only toys can say how rare this Δχ² is.
    null = {"sin2_2theta": 0}
    test = cnp.hypothesis_test(analysis, null, n=1000, seed=1, starts=starts)
    print(f"\nΔχ² of no sterile neutrino: {test.delta_chi2:.2f}")
    print(f"p-value by Wilks's theorem: {stats.chi2.sf(test.delta_chi2, 2):.3f}")
    print(f"p-value from toys: {test.p_value:.3f}")

    def grid(across, up):
        return {
            "sin2_2theta": np.geomspace(0.005, 0.2, across),
            "dm2": np.geomspace(0.5, 5, up),
        }

    # Wilks's theorem takes a fit at each point, and Feldman–Cousins hundreds.
    wilks = cnp.scan(analysis, grid(22, 70), starts=starts)
    # `adaptive` spends the toys near the boundary at this level. For a real map, take a
    # finer grid and more toys, and add checkpoint="sterile.checkpoint": the same call
    # then resumes after a kill, and a larger number adds to the toys that are done.
    belt = cnp.feldman_cousins(
        analysis, grid(8, 28), 200, seed=2, starts=starts, adaptive=0.9
    )

    # Wilks's islands would be a hint of a signal. Feldman–Cousins sets only a limit.
    allowed = {
        "Wilks's theorem": wilks.delta_chi2 <= stats.chi2.ppf(0.9, 2),
        "Feldman–Cousins": belt.region(0.9),
    }
    print("\nThe least sin²2θ that is allowed at 90% CL, on grids that start at 0.005")
    for method, region in allowed.items():
        print(f"{method}: {region.sin2_2theta.where(region).min():.3f}")

    # The grids are logarithmic, so the axes are too.
    ax = cnp.plot.contours(wilks, cl=0.9, label="Wilks (allowed inside)")
    cnp.plot.contours(belt, ax=ax, cl=0.9, label="Feldman–Cousins (allowed left)")
    ax.set(xlabel="sin²2θ₁₄", ylabel="Δm²₄₁ [eV²]")
    ax.legend(loc="lower left", fontsize="small", frameon=False)
    ax.figure.savefig("sterile_contours.png", dpi=150)
    cnp.plot.toys(test).figure.savefig("sterile_toys.png", dpi=150)
