"""The ways to make a covariance, and to get its numbers back."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag
from support import along, paired, random_matrix

import cnptools as cnp
from cnptools import Covariance

RANDOM = np.random.default_rng(2)
ENERGIES = [1.0, 2.0, 3.0]
SIGMA = along("energy", [1.0, 2.0, 3.0], ENERGIES)
RHO = np.array([[1, 0.5, -0.2], [0.5, 1, 0], [-0.2, 0, 1]])
GRID = xr.DataArray(
    [[10.0, 20, 30], [40, 50, 60]], {"detector": ["near", "far"], "energy": ENERGIES}
)


def flat(covariance, prediction=None, **options):
    matrix = covariance.matrix(prediction, **options)
    return matrix.values.reshape(round(matrix.size**0.5), -1)


def test_standard_deviations_with_each_kind_of_correlation():
    products = np.outer(SIGMA, SIGMA)
    shuffled = paired(RHO, labels=ENERGIES).isel(energy=[2, 0, 1])
    for correlation, wanted in (
        (None, np.eye(3)),
        (0.3, 0.3 + 0.7 * np.eye(3)),
        (RHO, RHO),
        (shuffled, RHO),
    ):
        found = flat(Covariance.from_sigmas(SIGMA, correlation), SIGMA)
        np.testing.assert_allclose(found, products * wanted)


@pytest.mark.parametrize(
    ("shared", "across"), [((), np.eye(2)), ("detector", np.ones((2, 2)))]
)
@pytest.mark.parametrize("rho", [None, RHO])
def test_deviations_that_differ_by_detector(shared, across, rho):
    correlation = None if rho is None else paired(rho)
    covariance = Covariance.from_sigmas(GRID / 10, correlation, shared=shared)
    wanted = (
        np.outer(GRID, GRID) / 100 * np.kron(across, np.eye(3) if rho is None else rho)
    )
    np.testing.assert_allclose(flat(covariance, GRID), wanted)


def test_shifts_move_all_bins_together_unless_told():
    for independent, across in (((), np.ones((2, 2))), ("detector", np.eye(2))):
        covariance = Covariance.from_shifts(SIGMA, independent=independent)
        np.testing.assert_allclose(
            flat(covariance, GRID), np.kron(across, np.outer(SIGMA, SIGMA))
        )


def test_shifts_of_several_variables_meet_by_effect():
    one = xr.DataArray([[1.0, 2], [3, 4]], {"effect": ["a", "b"]}, ("effect", "x"))
    other = along("effect", [10.0, 100], ["b", "a"])
    covariance = Covariance.from_shifts({"one": one, "other": other}, "effect")
    np.testing.assert_allclose(covariance.matrix(between=("one", "other")), [130, 240])
    assert covariance.matrix(between="other") == 10100


def test_universes():
    universes = xr.DataArray(RANDOM.normal(50, 5, (40, 3)), dims=("universe", "energy"))
    np.testing.assert_allclose(
        flat(Covariance.from_universes(universes)), np.cov(universes.T)
    )
    nominal = along("energy", [48.0, 50, 51])
    distances = (universes - nominal).values
    about = distances.T @ distances / 40
    np.testing.assert_allclose(
        flat(Covariance.from_universes(universes, nominal=nominal)), about
    )
    relative = Covariance.from_universes(universes, nominal=nominal, fractional=True)
    np.testing.assert_allclose(flat(relative, 2 * nominal), 4 * about)


def test_stored_variances():
    stored = xr.Dataset({"on": GRID, "on_variance": GRID / 4})
    wanted = np.diag(GRID.values.ravel() / 4)
    np.testing.assert_allclose(flat(Covariance.from_variances(stored)), wanted)
    np.testing.assert_allclose(
        flat(Covariance.from_variances(stored.on_variance)), wanted
    )
    relative = Covariance.from_variances(stored, fractional=True)
    np.testing.assert_allclose(flat(relative, 3 * stored[["on"]]), 9 * wanted)


@pytest.mark.parametrize("fractional", [False, True])
def test_a_negative_yield_brings_its_variance(fractional):
    samples = xr.Dataset(
        {"n": ("sample", [-50.0, 500]), "n_variance": ("sample", [100.0, 0])}
    )
    covariance = Covariance.from_variances(samples, fractional=fractional)
    assert covariance.collapse(samples, "sample").matrix() == pytest.approx(100)
    model = cnp.Model(lambda k: {"n": k * samples.n}, k=cnp.Parameter(1.0))
    analysis = cnp.Analysis(
        model, {"n": 450}, "neyman", covariance=covariance, components="sample"
    )
    assert cnp.fit(analysis).errors.k == pytest.approx(np.sqrt(450 + 100) / 450)


def test_components_collapse():
    parts = GRID.rename(detector="sample")
    matrix = random_matrix(RANDOM, 6)
    covariance = Covariance.from_matrix(matrix, over=parts, fractional=True)
    covariance += Covariance.from_shifts(0.1, independent="sample", fractional=True)
    add = np.tile(np.eye(3), 2)
    fractions = matrix + np.kron(np.eye(2), np.full((3, 3), 0.01))
    wanted = add @ (fractions * np.outer(parts, parts)) @ add.T
    collapsed = covariance.collapse(parts, "sample")
    np.testing.assert_allclose(collapsed.matrix(), wanted)
    shifts = collapsed.to_shifts().values
    np.testing.assert_allclose(shifts @ shifts.T, wanted)


def test_nothing_collapses_to_zeros():
    np.testing.assert_array_equal(
        Covariance.from_sigmas(0.0).collapse(SIGMA).matrix(), 0
    )


def test_sums_and_factors():
    one, other = (random_matrix(RANDOM, 3) for _ in range(2))
    first, second = Covariance(paired(one)), Covariance(paired(other))
    np.testing.assert_allclose(sum([first, second * 2]).matrix(), one + 2 * other)
    np.testing.assert_allclose(
        (np.float64(3) * first - second).matrix(), 3 * one - other
    )


def test_numbers_come_back_as_they_went_in_or_as_fractions():
    over = {"a": SIGMA, "b": GRID.where(GRID > 10)}
    matrix = random_matrix(RANDOM, 8)
    present = np.ix_(*[np.arange(9) != 3] * 2)
    covariance = Covariance.from_matrix(matrix, over=over)
    np.testing.assert_allclose(covariance.to_numpy()[present], matrix)
    assert np.isnan(covariance.to_numpy()[3]).all()
    scale = np.append(SIGMA, GRID.values.ravel()[1:])
    fractions = (covariance / 4).to_numpy(over, fractional=True)
    np.testing.assert_allclose(fractions[present], matrix / 4 / np.outer(scale, scale))
    shifts = Covariance.from_shifts(SIGMA).to_shifts(2 * SIGMA, fractional=True)
    np.testing.assert_allclose(shifts, 0.5)


def test_a_covariance_serves_as_a_pull():
    pull = cnp.Parameter(GRID, covariance=Covariance.from_sigmas(0.1, fractional=True))
    xr.testing.assert_allclose(pull.sigma, 0.1 * GRID)


def test_a_matrix_keeps_its_labels_and_edges():
    binned = {"energy": ENERGIES, "energy_low": SIGMA - 0.5, "energy_high": SIGMA + 0.5}
    over = SIGMA.assign_coords(binned)
    matrix = Covariance.from_matrix(RHO, over=over).matrix()
    assert matrix.dims == ("energy", "energy_2")
    np.testing.assert_array_equal(matrix.energy_2_high, [1.5, 2.5, 3.5])
    xr.testing.assert_identical(Covariance(matrix).matrix(), matrix)


def test_a_matrix_from_a_root_file(tmp_path):
    edges = {"energy": ENERGIES, "energy_low": SIGMA - 0.5, "energy_high": SIGMA + 0.5}
    counts = (10 * SIGMA).assign_coords(edges).rename("on")
    covariance = Covariance.from_matrix(RHO, over=counts)
    cnp.write_root(tmp_path / "f.root", {"matrix": cnp.to_hist(covariance.matrix())})
    read = cnp.read_root(
        tmp_path / "f.root", {"m": "matrix"}, axes=("energy", "energy_2")
    ).m
    values = [
        cnp.chi2(counts, 20, covariance=c).item()
        for c in (covariance, Covariance(read))
    ]
    assert values[0] == values[1]


def test_blocks_of_a_matrix_with_an_unpaired_dimension():
    blocks = [random_matrix(RANDOM, 3) for _ in range(2)]
    matrix = xr.concat(
        [paired(b) for b in blocks], xr.DataArray(["far", "near"], dims="detector")
    )
    np.testing.assert_allclose(
        flat(Covariance(matrix), GRID), block_diag(*blocks[::-1])
    )


def test_it_does_not_follow_changes_to_its_input():
    matrix = paired(np.eye(3))
    covariance = Covariance(matrix)
    matrix[0, 0] = 5
    np.testing.assert_array_equal(covariance.matrix(), np.eye(3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Covariance(np.eye(2)), "from_matrix"),
        (lambda: Covariance(paired(RHO)[:0, :0]), "has no bins"),
        (lambda: Covariance(GRID), "'energy' and 'energy_2'"),
        (lambda: Covariance(paired(RHO), shared="energy"), "which the matrix has"),
        (lambda: Covariance(paired(RHO), fractional=0.1), "True or False"),
        (lambda: Covariance.from_sigmas(-SIGMA), r"energy=1\].* is negative"),
        (lambda: Covariance.from_sigmas(SIGMA, 1.2), "between −1 and 1"),
        (lambda: Covariance.from_sigmas(SIGMA, 2 * RHO), "1 on the diagonal"),
        (lambda: Covariance.from_sigmas(0.1, 0.5), "use from_shifts"),
        (lambda: Covariance.from_shifts(GRID, "effect"), "lack the dimension effect"),
        (lambda: Covariance.from_shifts(GRID.where(GRID > 10), "detector"), "fillna"),
        (lambda: Covariance.from_universes(GRID[:1], "detector"), "more universes"),
        (
            lambda: Covariance.from_universes(
                GRID, "detector", nominal=SIGMA - 1, fractional=True
            ),
            r"energy=1\] is zero but uncertain",
        ),
        (lambda: Covariance.from_variances(GRID.to_dataset(name="on")), "on_variance"),
        (lambda: Covariance.from_variances(-GRID), "is negative"),
        (lambda: Covariance(paired(RHO), fractional=True).matrix(), "fractional=True"),
        (lambda: Covariance.from_shifts(1, independent="d").to_shifts(), "along d"),
        (
            lambda: (
                Covariance(paired(RHO), shared="d") + Covariance(paired(RHO))
            ).matrix(),
            "along d",
        ),
        (lambda: Covariance(paired(RHO)).matrix(0 * SIGMA, fractional=True), "is zero"),
        (
            lambda: cnp.write_root("never.root", {"c": Covariance(paired(RHO))}),
            "matrix",
        ),
        (lambda: Covariance.from_pulls(GRID), "takes a cnp.Model"),
        (lambda: Covariance(paired(RHO)) + RHO, "Only a Covariance"),
        (lambda: Covariance(paired(RHO)) * SIGMA, "one finite number"),
        (lambda: Covariance(paired([[1, 2], [2, 1]])).to_shifts(), "semi-definite"),
        (
            lambda: (
                Covariance(paired(RHO)) + Covariance(paired(RHO), fractional=True)
            ).matrix(),
            "needs a prediction",
        ),
        (
            lambda: Covariance.from_sigmas({"a": SIGMA, "b": SIGMA}).matrix(),
            "between.*a, b",
        ),
    ],
)
def test_what_is_refused(make, message):
    with pytest.raises(cnp.CnpError, match=message):
        make()
