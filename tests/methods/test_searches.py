"""The shared local searches, against scipy's."""

import numpy as np
import pytest
from scipy.optimize import minimize, rosen
from scipy.stats import ortho_group
from steps import finish, unit_context

import hcadapters as hc
from comparisons.problems.constrained import CONSTRAINED
from hcadapters.searches.local.curvature import MAX_DENSE
from hcadapters.searches.local.nelder_mead import NelderMead
from hcadapters.searches.local.quasi_newton import QuasiNewton
from hcadapters.searches.local.sqp import Sqp
from hcadapters.searches.population.cma_distribution import MAX_CORRELATED, CmaDistribution
from hcadapters.searches.population.plane import neighbours


def valley(x):
    return rosen(4 * x - 2)


def tilted(dimension, centre):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(dimension, dimension)))[0]
    root = np.geomspace(1, 100, dimension)[:, None] * turn
    return lambda x: np.sum((root @ (x - centre)) ** 2)


@pytest.mark.parametrize(
    ("fun", "dimension"),
    [
        (valley, 2),
        (valley, 3),
        (tilted(8, 0.4), 8),
        (tilted(8, np.linspace(-0.3, 1.3, 8)), 8),  # the minimum lies on several walls
        (lambda x: np.linspace(1, 5, len(x)) @ (x - np.linspace(0.9, 0.1, len(x))) ** 2, MAX_DENSE + 1),
    ],
)
@pytest.mark.slow
def test_quasi_newton_gets_as_low_as_l_bfgs_b_at_a_like_cost(fun, dimension):
    start = np.full(dimension, 0.2)
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxfun": 10**6}
    theirs = minimize(fun, start, method="L-BFGS-B", bounds=[(0, 1)] * dimension, options=options)
    search = QuasiNewton(unit_context(dimension), start, fun(start), 1e-10)
    seen = finish(search, fun)
    level = theirs.fun + 1e-9 * (1 + theirs.fun)
    assert search.score <= level
    assert search.x == pytest.approx(theirs.x, abs=1e-4)
    reached = next(i for i, x in enumerate(seen) if fun(x) <= level)
    assert reached < 1.5 * theirs.nfev


@pytest.mark.slow
def test_beyond_the_dense_limit_quasi_newton_keeps_the_pairs_of_a_quadratic():
    dimension = MAX_DENSE + 1
    root = np.geomspace(1, 1000, dimension)[:, None] * ortho_group.rvs(dimension, random_state=0)
    result = hc.minimize(
        lambda x: np.sum((root @ (x - 1)) ** 2, axis=0),
        bounds=[(-5, 5)] * dimension,
        budget=500 * dimension,
        seed=0,
        vectorized=True,
    )
    assert result.fun < 1e-3


@pytest.mark.slow
def test_beyond_the_dense_limit_cma_es_learns_a_long_axis():
    dimension, rng = MAX_CORRELATED + 1, np.random.default_rng(0)
    axis, distribution = (
        ortho_group.rvs(dimension, random_state=0)[0],
        CmaDistribution(np.ones(dimension), 1, 20),
    )
    for _ in range(4000):
        normals = rng.standard_normal((20, dimension))
        points = distribution.transform(normals)
        values = (
            1e6 * np.sum((points - np.outer(points @ axis, axis)) ** 2, axis=1) + (points @ axis - 9) ** 2
        )
        distribution.learn(normals[values.argsort()])
    assert values.min() < 1e-8


@pytest.mark.parametrize("seed", range(10))
def test_cma_keeps_a_covariance_when_its_path_lies_across_a_flat_distribution(seed):
    rng, distribution = np.random.default_rng(seed), CmaDistribution(np.zeros(3), 1, 8)
    for _ in range(40):
        distribution.full.path, distribution.diagonal.path = distribution.scales * rng.normal(0, 30, (2, 3))
        axis = rng.normal(size=3)
        distribution.reshape(np.outer(axis, axis))
        distribution.learn(rng.standard_normal((8, 3)))
        assert np.isfinite(distribution.transform(rng.standard_normal((8, 3)))).all()
        distribution.scales /= distribution.scales.max()


@pytest.mark.parametrize("dimension", [2, 3, 6])
def test_nelder_mead_evaluates_the_points_that_scipys_does(dimension):
    start, theirs = np.linspace(0.4, 0.6, dimension), []
    search = NelderMead(unit_context(dimension), start, valley(start), 0.0, np.arange(dimension), 150)

    def spy(x):
        theirs.append(x.copy())
        return valley(x)

    options = {"initial_simplex": search.simplex.copy(), "adaptive": True, "maxfev": 151}
    minimize(spy, start, method="Nelder-Mead", options={**options, "xatol": 0, "fatol": 0})
    np.testing.assert_allclose(finish(search, valley)[:150], theirs[1:151], atol=1e-9)


@pytest.mark.parametrize("name", ["g04", "g06", "g07", "g09"])
def test_sqp_finds_a_known_optimum_from_the_middle_of_the_box(name):
    problem = CONSTRAINED[name]

    def scaled(function):
        return lambda x: function(problem.lower + x * (problem.upper - problem.lower))

    context = unit_context(problem.dimension)
    search = Sqp(context, np.full(problem.dimension, 0.5), np.inf, 1e-10)
    finish(search, scaled(problem.function), scaled(problem.constraints), most=3000)
    assert search.score == pytest.approx(problem.minimum, rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_neighbours_are_the_nearest_points_outside_each_set(seed):
    rng = np.random.default_rng(seed)
    points, order = rng.random((30, 2)), rng.permutation(30).tolist()
    labels, expected = np.arange(30), list(range(30))
    for i in order[:-1]:
        distances = np.where(labels == labels[i], np.inf, np.linalg.norm(points - points[i], axis=1))
        expected[i] = int(distances.argmin())
        labels[labels == labels[expected[i]]] = labels[i]
    assert neighbours(points, order) == expected
