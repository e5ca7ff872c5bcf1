"""The problems have the minima that they state."""

import pickle

import numpy as np
import pytest
from scipy.optimize import minimize, rosen

from comparisons.problems import FILLED_ROWS, FIXED, REAL, SCALABLE, lennard_jones, real, textbook
from comparisons.problems.printed import PLANE_ROWS, plane_problem

MOVABLE = [textbook(name, 6) for name in SCALABLE if name != "schwefel_2_26"]
FILLED = [row.problem for row in FILLED_ROWS if row.problem.dimension <= 5]
KNOWN = [*MOVABLE, *FIXED.values(), *FILLED, real("exponentials", 3)]
by_name = {"ids": lambda problem: problem.name}


def sample(problem, count):
    return np.random.default_rng(0).uniform(problem.lower, problem.upper, (count, problem.dimension))


@pytest.mark.parametrize("problem", KNOWN, **by_name)
def test_the_stated_minimum_is_reached_and_not_beaten(problem):
    assert problem(problem.minimizer) == pytest.approx(problem.minimum, abs=1e-10)
    points = sample(problem, 2000)
    for start in (problem.minimizer, points[problem(points.T).argmin()]):
        assert minimize(problem, start, bounds=problem.bounds).fun >= problem.minimum - 1e-10


@pytest.mark.parametrize("problem", [*KNOWN, textbook("schwefel_2_26", 6), lennard_jones(7)], **by_name)
def test_a_batch_gives_the_values_of_its_points(problem):
    points = sample(problem, problem.dimension)  # square, so that a wrong axis cannot raise
    np.testing.assert_allclose(problem(points.T), [problem(x) for x in points], rtol=1e-9)


def test_rewritten_formulas_equal_the_printed_ones():
    x = np.array([0.3, -1.7, 2.2])
    ripple = np.cos(2 * np.pi * x)
    assert textbook("rastrigin", 3)(x) == pytest.approx(30 + (x**2 - 10 * ripple).sum())
    ackley = 20 + np.e - 20 * np.exp(-0.2 * np.sqrt((x**2).mean())) - np.exp(ripple.mean())
    assert textbook("ackley", 3)(x) == pytest.approx(ackley)
    assert textbook("rosenbrock", 3)(x) == pytest.approx(rosen(x))
    assert textbook("summed_squares", 3)(x) == pytest.approx((x**2).cumsum().sum())


@pytest.mark.parametrize("problem", MOVABLE, **by_name)
def test_moving_keeps_the_minimum(problem):
    shifted = problem.shifted(1)
    turned = pickle.loads(pickle.dumps(shifted.rotated(1)))
    assert not np.allclose(shifted.minimizer, problem.shifted(2).minimizer)
    assert np.all((problem.lower < shifted.minimizer) & (shifted.minimizer < problem.upper))
    assert shifted(problem.minimizer) > 0.1
    assert shifted(shifted.minimizer) == pytest.approx(0, abs=1e-12)
    assert turned(shifted.minimizer) == pytest.approx(0, abs=1e-12)
    x = sample(problem, 6).T
    assert np.allclose(turned(x), shifted(x)) == (problem.name == "sphere")


def test_schwefel_2_26_has_its_minimum_and_refuses_to_move():
    problem = textbook("schwefel_2_26", 30)
    assert problem(np.full(30, 420.96874636)) == pytest.approx(0, abs=1e-10)
    with pytest.raises(ValueError, match="cannot be moved"):
        problem.shifted(0)


def ring(height, turn=0.0):
    angles = 2 * np.pi * (np.arange(5) + turn) / 5
    return [(np.cos(angle), np.sin(angle), height) for angle in angles]


BIPYRAMID = [*ring(0), (0, 0, 0.6), (0, 0, -0.6)]
ICOSAHEDRON = [*ring(0.5), *ring(-0.5, 0.5), (0, 0, 1.1), (0, 0, -1.1), (0, 0, 0)]


@pytest.mark.parametrize("atoms", [BIPYRAMID, ICOSAHEDRON], ids=len)
def test_the_known_shape_relaxes_to_the_recorded_energy(atoms):
    problem = lennard_jones(len(atoms))
    assert minimize(problem, np.ravel(atoms)).fun == pytest.approx(problem.minimum, abs=1e-7)


@pytest.mark.parametrize("name", REAL)
def test_real_problems_are_finite_and_above_their_minimum(name):
    if name == "network":
        pytest.importorskip("sklearn")
    problem = real(name, 1)
    values = np.array([problem(x) for x in (problem.lower, problem.upper, *sample(problem, 200))])
    assert np.all(np.isfinite(values) & (values > problem.minimum))
    assert (real(name, 2)(problem.upper / 2) == problem(problem.upper / 2)) == name.startswith("lennard")


def test_the_printed_tables_are_whole():
    assert len({row.label for row in FILLED_ROWS}) == 26
    assert all(plane_problem(name, d).dimension == d for name, rows in PLANE_ROWS.items() for d in rows)
