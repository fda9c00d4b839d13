"""Public releases, for tests and benchmarks."""

from functools import cache

import numpy as np
import xarray as xr
import yaml

import cnptools as cnp

CHANNELS = (
    *("nueCC_FC", "nueCC_PC", "numuCC_FC", "numuCC_PC"),
    *("numuCCpi0_FC", "numuCCpi0_PC", "NCpi0"),
)


def hepdata_columns(path):
    table = yaml.load(path.read_text(encoding="utf-8"), yaml.CSafeLoader)
    columns = [[v["value"] for v in c["values"]] for c in table["dependent_variables"]]
    return np.array(columns, dtype=float)


@cache
def read_microboone(outside_data):
    """The data, the predictions without and with the excess, and three matrices."""
    folder = outside_data / "cases/microboone_wirecell"
    tables = {name: hepdata_columns(folder / f"{name}.yaml") for name in CHANNELS}
    data, null, excess = (
        xr.Dataset(
            {name: (f"{name}_bin", table[column]) for name, table in tables.items()}
        )
        for column in (0, 2, -1)
    )
    matrices = [
        hepdata_columns(folder / f"cov_lee_x_{x}.yaml").reshape(137, 137)
        for x in ("00", "05", "10")
    ]
    return data, null, excess, matrices


def excess_search(microboone, **options):
    data, null, excess, matrices = microboone
    at_0, at_half, at_1 = (cnp.Covariance.from_matrix(m, over=data) for m in matrices)

    def parabola(x):
        return (
            (1 - x) * (1 - 2 * x) * at_0
            + 4 * x * (1 - x) * at_half
            + x * (2 * x - 1) * at_1
        )

    model = cnp.Model(
        lambda x: null + x * (excess - null), x=cnp.Parameter(1.0, bounds=(0, None))
    )
    return cnp.Analysis(model, data, **{"covariance": parabola, **options})


def prospect_table(folder, name):
    return np.genfromtxt(folder / f"{name}.txt", delimiter=",")


class Prospect:
    """PROSPECT's spectra in ten groups of baselines, and the segments that they sum."""

    def __init__(self, outside_data):
        self._folder = folder = outside_data / "cases/prospect_2020"
        table = prospect_table(folder, "1.1_Osc_SegmentMap")
        active = [
            (folder / f"1.3_Osc_DetResponse{n:.0f}.txt").exists() for n in table[:, 2]
        ]
        groups, distances, self._segments = table[active, :3].T
        self.members = xr.DataArray(
            1.0 * (groups == np.arange(1, 11)[:, None]), dims=("baseline", "segment")
        )
        self.distance = xr.DataArray(distances, dims="segment")
        counts = self._by_segment("1.4_Osc_Prompt")[:, :, 1]
        self.measured = self.members @ xr.DataArray(counts, dims=("segment", "energy"))
        names = [f"1.6_Osc_NullOscPred{group}" for group in range(1, 11)]
        self.predicted = self.measured.copy(
            data=[prospect_table(folder, name)[:, 1] for name in names]
        )
        matrix = prospect_table(folder, "1.2_Osc_CovarianceMatrix")[:, :160]
        self.covariance = cnp.Covariance.from_matrix(matrix, over=self.measured)

    def _by_segment(self, stem):
        return np.array(
            [prospect_table(self._folder, f"{stem}{n:.0f}") for n in self._segments]
        )

    def search(self, amplitude=0.5, dm2=9.0):
        """The oscillation fit, with a rough flux and a Gaussian spread of baselines."""
        true = xr.DataArray(1.85 + 0.1 * np.arange(82), dims="true")
        positron = true - 1.293
        flux = np.exp(0.870 - 0.160 * true - 0.091 * true**2)
        flux = flux * positron * np.sqrt((positron**2 - 0.511**2).clip(min=0))
        efficiency = prospect_table(self._folder, "1.5_Osc_RelativeEfficiencies")
        efficiency = self.distance.copy(data=efficiency[self._segments.astype(int), 2])
        response = xr.DataArray(
            self._by_segment("1.3_Osc_DetResponse")[:, :, :82],
            dims=("segment", "energy", "true"),
        )
        rates = response * flux * efficiency / self.distance**2
        unoscillated = self.members @ rates.sum("true")

        def predict(amplitude, dm2, observed):
            k = 2 * 1.267 * dm2 / true
            wave = np.cos(k * self.distance) * np.exp(-0.5 * (0.125 * k) ** 2)
            lost = (
                1 - self.members @ xr.dot(rates, wave, dim="true") / unoscillated
            ) / 2
            expected = self.predicted * (1 - amplitude * lost)
            return expected / expected.sum("baseline") * observed.sum("baseline")

        model = cnp.Model(
            predict,
            amplitude=cnp.Parameter(amplitude, bounds=(0, 1)),
            dm2=cnp.Parameter(dm2, bounds=(0.1, 15)),
        )
        return cnp.Analysis(model, self.measured, "none", covariance=self.covariance)
