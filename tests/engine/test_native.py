"""The compiled code, against NumPy, LAPACK and the general solver."""

import numpy as np
import pytest
import xarray as xr
from covariances.forms import FORMS, shared_analysis
from engine.operations import OPERATIONS, STEP, build, with_operation
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    COUNTING,
    Example3,
    along,
    exact_derivatives,
    on_off_data,
    on_off_model,
    paired,
    random_matrix,
)

import cnptools as cnp
from cnptools.engine.arrays import chain
from cnptools.engine.batch import solve, with_latent
from cnptools.engine.graph import Elementwise, Input
from cnptools.engine.native import newton
from cnptools.engine.native.emitter import WIDTH
from cnptools.engine.native.expansion import Expansion
from cnptools.engine.native.functions import COSTLY, EMITTED
from cnptools.engine.native.nodes import Entries, Factored, Result, Substituted
from cnptools.engine.native.program import Program
from cnptools.engine.native.rewriting import Rewriter
from cnptools.engine.native.schedule import Phase, Schedule
from cnptools.engine.steps import Box

SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.5, -2.5, 1e-85, 1e9, 1e300, np.inf, -np.inf, np.nan]


def computed(results, inputs):
    """The values of some results, by machine code, for one tile of inputs."""
    schedule = Schedule(results, dict.fromkeys(inputs, Phase.PER_STEP))
    program = Program(schedule, newton.ROUTINES)
    program.compute(schedule.steps[Phase.ONCE])
    program.stop()
    start, counters = program.place, np.array([0, 1], dtype=np.int32)
    for node, values in inputs.items():
        values = np.broadcast_to(values, (node.size, WIDTH)).astype(float)
        program.call(newton.load, program.slots[node], node.size, values, counters)
    program.compute(schedule.steps[Phase.PER_STEP])
    slots = np.concatenate([program.slots[r] + np.arange(r.size) for r in results])
    out = np.empty((slots.size, WIDTH))
    program.call(newton.store, slots.size, slots, out, counters)
    program.stop()
    program.link()
    program.run(start, {})
    return np.split(out, np.cumsum([each.size for each in results])[:-1])


def whole(node):
    every = np.arange(node.size)
    return Result(node.size, [Entries.of(every, (node, every))])


def applied(function, *arguments):
    inputs = {Input(a.size // WIDTH): a.reshape(-1, WIDTH) for a in arguments}
    return computed([whole(Elementwise(function, list(inputs)))], inputs)[0].ravel()


@pytest.mark.parametrize("function", sorted(EMITTED, key=lambda f: f.__name__))
def test_functions_treat_special_values_as_numpy_does(function):
    count = {np.where: 3, chain: 2}.get(function) or function.nin
    grids = np.meshgrid(*[SPECIAL] * count)
    arguments = [np.tile(each.ravel(), 2) for each in grids]
    with np.errstate(all="ignore"):
        wanted = function(*arguments).astype(float)
    if function in (np.sin, np.cos):  # Such an angle is left to the general solver.
        wanted[abs(arguments[0]) > 1e14] = np.nan
    rounding = 1e-15 * (function in COSTLY)
    np.testing.assert_allclose(applied(function, *arguments), wanted, rtol=rounding)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (np.log, np.geomspace(1e-307, 1e308, 8000)),
        (np.log, 1 + np.geomspace(1e-15, 0.9, 4000) * [[1], [-1]]),
        (np.exp, np.linspace(-708, 709.7, 8000)),
        (np.exp, np.geomspace(1e-20, 3, 4000) * [[1], [-1]]),
        (np.sin, np.geomspace(1e-85, 1e14, 4000) * [[1], [-1]]),
        (np.cos, np.geomspace(1e6, 1e14, 8000)),
        (np.sin, np.pi * np.arange(1, 8001)),
        (np.cos, np.linspace(-1e6, 1e6, 8000)),
        (np.cos, np.pi * (np.arange(8000) + 0.5)),
    ],
)
def test_series_are_good_to_a_few_units_in_the_last_place(function, arguments):
    arguments = arguments.ravel()
    found = applied(function, arguments)
    np.testing.assert_array_max_ulp(found, function(arguments), maxulp=4)


@pytest.mark.parametrize("exponent", [-3, -1.5, -0.5, 0, 0.5, 1, 2.5, 3, 8, 0.3, 9])
def test_powers(exponent):
    base, values = Input(1, np.ones(1)), np.array([[0, 1e-9, 0.3, 1, 7, 1e9, -2, -0.1]])
    power = Rewriter({base: base}).apply(np.power, base, exponent)
    with np.errstate(all="ignore"):
        wanted = values**exponent
    np.testing.assert_allclose(
        computed([whole(power)], {base: values})[0], wanted, 1e-14
    )


@pytest.mark.parametrize("size", [1, 2, 4, 5, 6, 11, 37])
def test_dense_factors_solve_what_lapack_solves(size):
    random = np.random.default_rng(size)
    matrices = np.array([random_matrix(random, size) for _ in range(2 * WIDTH)])
    matrices = 1e-85 * matrices.reshape(2, WIDTH, size, size)
    matrices[1, 3] = np.outer(*[np.arange(size)] * 2)  # Singular, in one lane.
    sides = random.normal(size=(2, WIDTH, size))
    j, i = np.triu_indices(size)
    arrays = matrices[..., i, j], np.einsum("...ii->...i", matrices), sides
    inputs = {Input(a[:, 0].size): a.swapaxes(1, 2).reshape(-1, WIDTH) for a in arrays}
    triangles, diagonals, side = inputs
    factored = Factored(triangles, diagonals, shape=(2, size))
    scaled = Elementwise(np.multiply, [Substituted(factored, side), factored])
    solution = Substituted(factored, scaled, transposed=True)
    found = (
        computed([whole(solution)], inputs)[0].reshape(2, size, WIDTH).swapaxes(1, 2)
    )
    assert np.isnan(found[1, 3]).any()
    regular = np.arange(2 * WIDTH).reshape(2, WIDTH) != WIDTH + 3
    wanted = np.linalg.solve(matrices[regular], sides[regular][..., None])[..., 0]
    np.testing.assert_allclose(found[regular], wanted, rtol=1e-9)


def assert_expansion_is_the_general_one(analysis, x):
    problem = analysis._problem
    objective, data = problem.objective, problem.inputs(np.array([0]))
    structure, varying = objective.structure, problem.comparisons[0].record.observed
    graph = Expansion(objective, data, [varying])
    exact = np.arange(WIDTH) == 0
    totals, gradient, matrix = computed(
        [graph.totals, graph.gradient, graph.matrix],
        {
            graph.x: x[structure.order, None],
            graph.exact: exact,
            graph.inputs[0]: data[varying],
        },
    )
    value, slopes, _ = exact_derivatives(analysis, x)
    assert totals[0] == pytest.approx(value, rel=1e-11)
    scale = np.abs(slopes).max()
    np.testing.assert_allclose(gradient[structure.rank, 0], slopes, 0, 1e-10 * scale)
    values = objective.evaluate(x[:, None], data)
    for lane in (0, 1):
        wanted = objective.expand(values, exact[[lane]]).curvature[:, 0]
        np.testing.assert_allclose(matrix[:, lane], wanted, 0, 1e-9 * abs(wanted).max())


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_expansion_of_each_operation(name):
    analysis = with_operation(name)
    assert_expansion_is_the_general_one(
        analysis, np.random.default_rng(1).uniform(-1, 1, 20)
    )


@settings(max_examples=15)
@given(st.lists(STEP, min_size=2, max_size=5), st.sampled_from(COUNTING), st.booleans())
def test_the_expansion_of_random_models(steps, statistic, pulls_in_variance):
    analysis = build(steps, statistic, pulls_in_variance)
    assert_expansion_is_the_general_one(
        analysis, np.random.default_rng(2).uniform(-1, 1, 20)
    )


@pytest.mark.parametrize("statistic", ["cnp", "poisson"])
@pytest.mark.parametrize("form", FORMS)
def test_the_expansion_of_each_covariance(form, statistic):
    analysis = shared_analysis(form, statistic, False)
    shifts = 0.02 * np.cos(np.arange(analysis._problem.objective.size - 6))
    x = np.append([1.1, 0.4, 0.6, 0.9, 1.2, 1.05], shifts)
    assert_expansion_is_the_general_one(analysis, x)


def dense_model(bins, pulls, shape=lambda shift: 1 + shift, bounds=(None, None)):
    random = np.random.default_rng(0)
    shifts = xr.DataArray(random.normal(0, 0.01, (pulls, bins)), dims=("effect", "bin"))
    signal = along("bin", random.uniform(0, 30, bins))
    model = cnp.Model(
        lambda strength, z: strength * signal + 200 * shape(z @ shifts),
        strength=cnp.Parameter(0.0, bounds=bounds),
        z=cnp.Parameter(0.0, over=shifts.effect, sigma=1),
    )
    return cnp.Analysis(model, model.predict().counts, "poisson")


def on_off(statistic):
    ds = on_off_data(detectors=5)
    return cnp.Analysis(on_off_model(ds), ds, statistic)


def example_3(form):
    example = Example3()
    return cnp.Analysis(
        example.plain, example.ds, covariance=example.covariances()[form]
    )


def total_covariance():
    data = on_off_data(detectors=3).on
    matrix = 40 * random_matrix(np.random.default_rng(1), 16)
    model = cnp.Model(
        lambda a, b: a * np.exp(b * data.energy),
        a=cnp.Parameter(45.0),
        b=cnp.Parameter(0.0, over=data.detector),
    )
    total = cnp.Covariance(paired(matrix, labels=data.energy.values))
    return cnp.Analysis(model, data, "none", covariance=total)


ANALYSES = {
    **{name: lambda name=name: on_off(name) for name in COUNTING},
    "low rank": lambda: example_3("blocks"),
    "blocks": lambda: example_3("dense"),
    "total covariance": total_covariance,
    "dense tail on a bound": lambda: dense_model(90, 31, bounds=(0, None)),
    "contraction": lambda: dense_model(700, 30, np.exp),
    "steady curvature": lambda: dense_model(600, 90),
    "curvature by BLAS": lambda: dense_model(600, 90, np.exp),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_it_finds_the_general_solvers_minimum_by_itself(name):
    analysis, lanes = ANALYSES[name](), WIDTH + 3
    problem = analysis._problem
    objective, variables = problem.objective, problem.trace.variables
    drawn = cnp.draw_toys(analysis, lanes, seed=1)
    toys = {
        each.record.observed: drawn[each.channel.name]
        .values.reshape(lanes, -1)
        .T.copy()
        for each in problem.comparisons
    }
    bounds = Box(variables.lower[:, None], variables.upper[:, None])
    start, box = with_latent(objective, variables.node.start[:, None], bounds)
    solver = problem.compiled(0, list(toys))
    task = solver.prepare(start, box, np.arange(objective.size))
    x, value, arrived = solver.minimise(task, toys, lanes)
    assert arrived.all()

    same = np.zeros(lanes, dtype=int)
    data = problem.inputs(same) | toys
    wanted = solve(objective, start[:, same], data, box.take(same)).minimum
    np.testing.assert_allclose(value, wanted.value, rtol=0, atol=2e-6)
    assert ((x == box.lower) == (wanted.x == box.lower)).all()
    # The chi-square there is above the minimum by the square of the distance in errors.
    assert (objective.value(objective.evaluate(x, data)) - wanted.value).max() < 1e-7

    last = {node: values[:, -1:] for node, values in toys.items()}
    np.testing.assert_allclose(solver.minimise(task, last, 1)[0], x[:, -1:], rtol=1e-9)
