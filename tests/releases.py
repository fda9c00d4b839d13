"""MicroBooNE's public release, for tests and benchmarks."""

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
