"""The Daya Bay tutorial: 546 bins and 111 parameters, with frequentist toys."""

import runpy
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import xarray as xr
from comparison import Peer, Study, compare
from scipy.optimize import least_squares

TUTORIAL = Path(__file__).parents[3] / "tutorials" / "dayabay.py"
OSCILLATION = ("sin2_2theta13", "dm2_32")
SIGNAL = (*OSCILLATION, "spectrum", "efficiency", "energy_scale", "reactor_rate")


class NumpyPrediction:
    """The tutorial's `predict` on a flat vector, with all that is constant done once.

    It gives a row for each period and detector that has data.
    """

    def __init__(self, tutorial):
        self.tutorial = t = tutorial
        self.running = t.running.transpose("period", "detector").values
        self.detector = np.nonzero(self.running)[1]
        values = {name: each.value for name, each in t.model.parameters.items()}
        self.exists = {name: each.notnull().values for name, each in values.items()}
        self.truth = self.flattened(
            {name: each.values for name, each in values.items()}
        )
        # Where the four arrays of the signal are, and then all pulls of the backgrounds.
        ends = np.cumsum([values[name].size for name in SIGNAL])
        self.places = [slice(*pair) for pair in pairwise([*ends[1:], None])]

        baseline = t.baseline.sel(detector=t.counts.detector, reactor=t.flux.reactor)
        phase = 1.26693 * baseline / t.neutrino_energy
        # Energies that feed no bin are left out.
        feeds = (t.weights > 1e-12).any("energy").values
        phase = phase.transpose("detector", "reactor", "deposited").values[..., feeds]
        self.phase = phase.reshape(-1, feeds.sum())
        weights = t.weights * t.events_per_flux
        self.weights = weights.transpose("deposited", "energy").values[feeds]
        self.unoscillated = self.weights.sum(axis=0)
        self.slow = t.SIN2_2THETA12 * np.sin(t.DM2_21 * self.phase) ** 2 @ self.weights
        # The two fast waves differ by a constant phase, so they add up to one cosine.
        beat = 1 - t.COS2_THETA12 + t.COS2_THETA12 * np.exp(2j * t.DM2_21 * self.phase)
        self.amplitude, self.offset = np.abs(beat), np.angle(beat)
        self.flux, self.stretch = self.rows(t.flux), t.stretch.values

        sources = list(values)[len(SIGNAL) :]
        self.background = self.rows((t.rate * t.live_days * t.shapes).sum("source"))
        self.shapes = np.stack([self.rows(t.shapes.sel(source=s)) for s in sources], 1)
        per_pull = t.rate_error * t.live_days
        self.errors = np.stack([self.rows(per_pull.sel(source=s)) for s in sources], 1)
        self.pull_of = self.pull_numbers([values[source] for source in sources])

    def flattened(self, values):
        return np.concatenate(
            [each[self.exists[name]] for name, each in values.items()], axis=-1
        )

    def rows(self, array):
        running = self.tutorial.running
        array, _ = xr.broadcast(array, running)
        array = array.sel(period=running.period, detector=running.detector)
        return array.transpose("period", "detector", ...).values[self.running]

    def pull_numbers(self, pulls):
        """For each row and source of background, which of the pulls moves it."""
        columns, first = [], 0
        for pull in pulls:
            count = np.cumsum(pull.notnull().values).reshape(pull.shape)
            numbers = pull.copy(data=first + count - 1)
            if "hall" in pull.dims:
                numbers = numbers.sel(hall=self.tutorial.hall)
            columns.append(self.rows(numbers))
            first += count.max()
        return np.stack(columns, axis=1).astype(int)

    def arriving(self, angle, splitting):
        """The spectrum per unit of flux, for each detector and reactor."""
        waves = self.amplitude * np.cos(2 * splitting * self.phase + self.offset)
        fast = (self.unoscillated - waves @ self.weights) / 2
        cos2_theta13 = (1 + np.sqrt(1 - angle)) / 2
        spectra = self.unoscillated - angle * fast - cos2_theta13**2 * self.slow
        return spectra.reshape(self.running.shape[1], -1, spectra.shape[1])

    def __call__(self, x):
        spectrum, efficiency, energy_scale, reactor_rate, pulls = (
            x[place] for place in self.places
        )
        flux = self.flux * (1 + 0.008 * reactor_rate)
        signal = (flux[:, None] @ self.arriving(x[0], x[1])[self.detector])[:, 0]
        scale = 0.002 * (0.545 * efficiency + (1 - 0.545**2) ** 0.5 * energy_scale)
        response = (1 + 0.001063 * efficiency)[:, None] * (
            1 + scale[:, None] * self.stretch
        )
        moved = ((self.errors * pulls[self.pull_of])[:, None] @ self.shapes)[:, 0]
        return spectrum * response[self.detector] * signal + self.background + moved


class LeastSquares(Peer):
    name = "SciPy `least_squares`"

    def __init__(self, tutorial):
        self.predict = NumpyPrediction(tutorial)
        self.pulled = {
            name: each.value.shape
            for name, each in tutorial.model.parameters.items()
            if each.sigma is not None
        }
        self.mean = self.predict(self.predict.truth)
        # Roughly the errors.
        self.scale = np.ones_like(self.predict.truth)
        self.scale[:2], self.scale[self.predict.places[0]] = (2e-3, 5e-5), 5e-3

    def draw(self, random, toys):
        running = self.predict.running
        counts = np.full((toys, *running.shape, self.mean.shape[1]), np.nan)
        counts[:, running] = random.poisson(self.mean, (toys, *self.mean.shape))
        return {"counts": counts} | {
            f"{name}_centre": random.normal(size=(toys, *shape))
            for name, shape in self.pulled.items()
        }

    def residuals(self, steps, counts, neyman, centres):
        x = self.predict.truth + self.scale * steps
        mu = self.predict(x)
        bins = (mu - counts) * np.sqrt(neyman + (2 / 3) / mu)
        return np.concatenate([bins.ravel(), x[-len(centres) :] - centres])

    def fit_one(self, counts, **centres):
        counts = counts[self.predict.running]
        centres = self.predict.flattened(
            {name: np.asarray(centres[f"{name}_centre"]) for name in self.pulled}
        )
        result = least_squares(
            self.residuals,
            np.zeros_like(self.scale),
            args=(counts, 1 / (3 * counts), centres),
            method="lm",
            ftol=0.03,  # Two steps.
        )
        x = self.predict.truth + self.scale * result.x
        return dict(zip(OSCILLATION, x[:2], strict=True), chi2=2 * result.cost)


def run(timer):
    tutorial = SimpleNamespace(**runpy.run_path(str(TUTORIAL)))
    study = Study("Daya Bay, cnp", tutorial.analysis)
    return compare(study, [(10, [LeastSquares(tutorial)])], timer, checked_toys=30)
