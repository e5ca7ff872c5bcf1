"""Each of Auto's parts does its job, and the whole finds the part that a problem needs."""

import numpy as np
import pytest
from scipy.optimize import minimize
from steps import finish, unit_context, unit_setup

import hcadapters as hc
from comparisons.problems import lennard_jones, textbook
from hcadapters.methods.auto.arm import Landscape
from hcadapters.methods.auto.arms.descent import Focus
from hcadapters.methods.auto.arms.lines import Lines
from hcadapters.methods.auto.arms.survey import Survey
from hcadapters.searches.population.cma_es import CmaEs


def on_unit_box(problem):
    return lambda x: problem.function(problem.lower + x * (problem.upper - problem.lower))


def error(problem, budget, seed=0, **options):
    result = hc.minimize(
        problem.function,
        bounds=problem.bounds,
        budget=budget,
        seed=seed,
        target=problem.minimum + 1e-8,
        vectorized=True,
        **options,
    )
    return result.fun - problem.minimum


def ridge(x):
    """Falls along the diagonal, and rises sharply away from it."""
    return (x.mean(axis=0) - 1) ** 2 + 100 * np.linalg.norm(x - x.mean(axis=0), axis=0)


@pytest.mark.parametrize(
    ("fun", "landscape", "is_additive"),
    [
        (on_unit_box(textbook("rastrigin", 21).shifted(0)), Landscape.FUNNEL, True),
        (on_unit_box(textbook("ellipsoid", 21).shifted(0).rotated(0)), Landscape.FUNNEL, False),
        (lambda x: np.sin(1000 * x.sum()), Landscape.RUGGED, False),
        (on_unit_box(lennard_jones(7)), Landscape.MULTI_FUNNEL, False),
    ],
)
def test_the_survey_mostly_tells_the_landscape(fun, landscape, is_additive):
    landscapes = []
    for seed in range(10):
        survey = Survey(unit_setup(21, seed))
        survey.start(np.zeros(21), np.inf)
        finish(survey, fun)
        assert survey.setup.is_additive == is_additive
        landscapes.append(survey.setup.landscape)
    assert landscapes.count(landscape) >= 7


def test_one_sweep_of_lines_finds_every_variables_best_basin():
    fun, start = on_unit_box(textbook("rastrigin", 30).shifted(0)), np.full(30, 0.5)
    lines = Lines(unit_setup(30))
    lines.start(start, fun(start))
    assert len(finish(lines, fun)) < 150 * 30
    assert lines.score < 1e-6


def test_cma_es_learns_a_rotated_shape():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    root = np.geomspace(1, 1000, 6)[:, None] * turn
    search = CmaEs(unit_context(6), np.full(6, 0.3), 0.1, 1e-9)
    finish(search, lambda x: np.sum((root @ (x - 0.6)) ** 2), most=5000)
    assert search.score < 1e-12
    distribution = search.distribution
    signs = (-1) ** np.floor(distribution.mean)  # it may have settled in a mirror image of the box
    assert np.linalg.cond(distribution.root * distribution.scales * signs @ root.T) < 5


@pytest.mark.parametrize(
    ("arms", "problem", "budget"),
    [
        (["lines"], textbook("rastrigin", 120).shifted(0), 15_000),
        (["descent", "restart"], textbook("ellipsoid", 20).shifted(0).rotated(0), 2000),
    ],
    ids=["lines", "descents"],
)
@pytest.mark.slow
def test_a_part_solves_what_the_others_do_not(arms, problem, budget):
    assert error(problem, budget) <= 1e-8
    assert error(problem, budget, _without=arms) > 1e-4


@pytest.mark.slow
def test_focus_moves_along_a_chain_for_a_fraction_of_the_gradients():
    """From Rosenbrock's origin, only a few neighbouring variables can move at a time."""
    fun, x, spent = on_unit_box(textbook("rosenbrock", 200, 2.0)), np.full(200, 0.5025), 0
    focus = Focus(unit_setup(200))
    while spent < 20_000:
        focus.start(x, fun(x))
        spent += len(finish(focus, fun))
        x = focus.x
    whole = minimize(fun, np.full(200, 0.5025), method="L-BFGS-B", options={"maxfun": spent, "ftol": 0})
    assert 200 - focus.score > 3 * (200 - whole.fun)


def test_a_rotated_rugged_bowl_is_solved():
    problem = textbook("ackley", 10).shifted(0).rotated(0)
    assert np.median([error(problem, 10_000, seed) for seed in range(3)]) <= 1e-8


def test_a_small_cluster_is_solved():
    assert np.median([error(lennard_jones(7), 20_000, seed) for seed in range(3)]) <= 1e-8


@pytest.mark.slow
def test_one_descent_follows_a_ridge_past_the_stall_of_bfgs():
    results = [hc.minimize(ridge, np.random.default_rng(seed).normal(size=5), seed=seed) for seed in range(3)]
    assert max(result.fun for result in results) < 1e-7


def test_the_model_converges_within_a_hundred_trials():
    optimizer = hc.Auto([(-5, 5)] * 3, seed=0)
    for _ in range(100):
        (x,) = optimizer.ask(1)
        optimizer.tell(x, np.sum((x - 1.3) ** 2))
    assert optimizer.result.fun < 1e-4
