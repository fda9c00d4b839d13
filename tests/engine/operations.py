"""Traceable operations, and models that are composed of them."""

from functools import cache

import numpy as np
import xarray as xr
from hypothesis import strategies as st
from scipy import special

import cnptools as cnp

RANDOM = np.random.default_rng(5)
COORDS = {"detector": ["c", "a", "b"], "energy": [0.5, 1.5, 2.5, 3.5]}
TABLE = xr.DataArray(RANDOM.uniform(0.5, 1.5, (3, 4)), COORDS, list(COORDS))
ONES = xr.ones_like(TABLE)
GAPPY = TABLE.where(TABLE > 0.7)
RESPONSE = xr.DataArray(
    np.triu(RANDOM.uniform(0, 0.5, (4, 4))),
    {"reco": COORDS["energy"], "energy": COORDS["energy"]},
)
HALL = xr.DataArray(
    ["far", "near", "far"], {"detector": COORDS["detector"]}, name="hall"
)
PICKS = xr.DataArray([2, 0, 0, 3], dims="pick")
COUNTS = TABLE.copy(data=RANDOM.poisson(2, (3, 4)))


def relabelled(array, dim="energy"):
    return array.assign_coords({dim: COORDS[dim]})


def in_place(a, _):
    total = xr.zeros_like(TABLE)
    total += a.transpose(*total.dims).reindex_like(total)
    total *= 0.5
    total[0, 1:3] = 0.25
    return total


def by_hall(a, _):
    sums = a.assign_coords(hall=HALL.reindex_like(a)).groupby("hall").sum()
    return sums.sel(hall=HALL).drop_vars("hall") / 2


# Each maps two arrays over detector and energy, of modest size, to another one.
OPERATIONS = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: 1 - a - b / 3,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / (2 + b * b),
    "scale": lambda a, b: -a * TABLE / 1.5,
    "zeros": lambda a, b: a * (TABLE > 1) + b,
    "power": lambda a, b: (1.2 + np.sin(a)) ** np.cos(b),
    "powers": lambda a, b: a**2 / 3 + 2 ** np.tanh(b) - np.tanh(b) ** 3,
    "exp log": lambda a, b: np.exp(np.sin(a)) - np.log(1 + b**2),
    "roots": lambda a, b: np.sqrt(1 + a**2) - np.hypot(b, 2) + np.arctan2(a, 3),
    "special": lambda a, b: special.erf(a) * special.ndtr(b) + special.expit(a),
    "gammaln": lambda a, b: (
        special.gammaln(2 + np.sin(a)) + special.xlogy(b, 2 + a * a) / 4
    ),
    "sinc": lambda a, b: xr.apply_ufunc(np.sinc, a / 3, dask="allowed"),
    "sum": lambda a, b: a.sum("energy") / 4 + b,
    "total": lambda a, b: a / (1 + (b**2).sum()),
    "mean": lambda a, b: a.mean("detector") * b,
    "var": lambda a, b: a.var("energy", ddof=1) / 3 + b,
    "prod": lambda a, b: np.cos(a).prod("detector") + b,
    "cumsum": lambda a, b: relabelled(a.sortby("energy").cumsum("energy")) / 3,
    "cumprod": lambda a, b: relabelled(np.cos(a).sortby("energy").cumprod("energy")),
    "response": lambda a, b: (RESPONSE @ a).rename(reco="energy"),
    "dot": lambda a, b: xr.dot(a, b, TABLE, dim="energy") / 5 + a,
    "sel": lambda a, b: a.sel(detector="a", drop=True) * b,
    "isel": lambda a, b: relabelled(
        a.drop_vars("energy").isel(energy=PICKS).rename(pick="energy")
    ),
    "reversed": lambda a, b: a.isel(detector=slice(None, None, -1)) + b.T / 2,
    "where": lambda a, b: a.where(TABLE[::-1] > 1, b),
    "moving where": lambda a, b: xr.where(
        (a > 0.37) & (a < 50), (a - 0.37) ** 4 / (1 + a**4), 0
    ),
    "untaken NaN": lambda a, b: xr.where(a < 1e3, a, np.sqrt(a - 1e3)),
    "clip": lambda a, b: np.tanh((a - 0.21).clip(min=0) ** 4) + np.maximum(b, -99),
    "skipped NaN": lambda a, b: (
        np.sin(a).where(GAPPY > 0).sum("detector") + b.where(GAPPY > 0).mean("energy")
    ),
    "filled": lambda a, b: (np.log(2 + np.sin(a)) * GAPPY).fillna(0).sum("energy") + b,
    "bessel": lambda a, b: (
        special.j0(a) + special.j1(b) + special.i1(np.sin(a)) - special.i0(np.sin(b))
    ),
    "masked": lambda a, b: a.where(TABLE > 0.8).fillna(0.3),
    "concat": lambda a, b: xr.concat(
        [a.sel(detector=["b"]), b.sel(detector=["c", "a"])], "detector", join="inner"
    ),
    "groupby": by_hall,
    "coarsen": lambda a, b: a.coarsen(energy=2).sum().isel(energy=1, drop=True) / 2 + b,
    "diff": lambda a, b: a.diff("energy").reindex_like(b, fill_value=0.1),
    "shift": lambda a, b: a.shift(energy=1).fillna(0) + b.roll(energy=1) / 2,
    "rolling": lambda a, b: a.rolling(energy=2, min_periods=1).mean(),
    "stack": lambda a, b: np.sin(a.stack(bin=["energy", "detector"])).unstack("bin"),
    "weighted": lambda a, b: a.weighted(TABLE).mean("energy") + b / 2,
    "in place": in_place,
}
STEP = st.tuples(
    st.sampled_from(list(OPERATIONS)), st.integers(0, 2), st.integers(0, 9)
)


def build(steps, statistic, pulls_in_variance=True):
    def predict(s, per_detector, per_energy, per_bin):
        pool = [s * TABLE, per_detector * ONES, per_energy * ONES, per_bin]
        for name, first, second in steps:
            made = OPERATIONS[name](
                pool[-1 - first % len(pool)], pool[second % len(pool)]
            )
            pool.append(made)
        return 2.5 + np.sin(pool[-1]) + 0.1 * np.cos(pool[-2])

    model = cnp.Model(
        predict,
        s=cnp.Parameter(0.3),
        per_detector=cnp.Parameter(0.0, over=TABLE.detector, sigma=0.5),
        per_energy=cnp.Parameter(1.0, over=TABLE.energy),
        per_bin=cnp.Parameter(TABLE - 1),
    )
    return cnp.Analysis(model, COUNTS, statistic, pulls_in_variance=pulls_in_variance)


@cache
def with_operation(name):
    return build([("multiply", 0, 1), (name, 0, 2)], "cnp")
