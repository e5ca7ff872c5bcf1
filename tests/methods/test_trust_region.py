"""The descent on a quadratic model, alone and within Auto."""

import numpy as np
import pytest
from scipy.optimize import minimize, rosen
from steps import finish, unit_context

import hcadapters as hc
from hcadapters.core.evaluations import Evaluations
from hcadapters.methods.auto.method import AutoMethod
from hcadapters.searches.local.quadratic_model import QuadraticModel
from hcadapters.searches.local.trust_region import TrustRegion


def tilted(dimension, centre, condition=1e4, seed=1):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(dimension, dimension)))[0]
    root = np.geomspace(1, np.sqrt(condition), dimension)[:, None] * turn
    return lambda x: np.sum((root @ (x - centre)) ** 2)


def descend(fun, dimension, evaluations, seed=0, **options):
    start = np.full(dimension, 0.2)
    search = TrustRegion(unit_context(dimension, seed, **options), start, fun(start), 0.2, 1e-10)
    with np.errstate(all="ignore"):
        while evaluations > 0 and not search.done:
            points = search.propose().points
            assert len(points) == options.get("min_batch", 1)
            assert ((points >= 0) & (points <= 1)).all()
            values = np.array([fun(x) for x in points])
            search.update(Evaluations(points, values, scores=values))
            evaluations -= len(points)
    return search


def test_the_model_interpolates_a_quadratic_and_smooths_noise():
    rng = np.random.default_rng(0)
    offsets, gradient = np.vstack([np.zeros(3), rng.normal(size=(60, 3)) / 2]), np.array([1.0, -2, 3])
    rises = offsets @ gradient + (offsets**2).sum(axis=1)
    for noise, accuracy in ((0.0, 1e-4), (0.3, 0.4)):
        model, values = QuadraticModel(3), rises + noise * rng.normal(size=61)
        for _ in range(16):
            model.fit(offsets, values - values.min(), np.eye(3))
        assert model.gradient == pytest.approx(gradient, abs=accuracy)
        assert (model.roughness > 0.1) == (noise > 0)


@pytest.mark.slow
def test_a_quadratic_takes_a_few_times_the_points_that_fix_it():
    """Fifteen fix it. Half the runs need up to 55, and one in seven over 75."""
    scores = [descend(tilted(4, 0.6, seed=seed), 4, 5 * 15, seed).score for seed in range(15)]
    assert np.median(scores) < 1e-10


def test_a_curved_valley_is_followed_to_its_end():
    start = np.full(2, 0.2)
    search = TrustRegion(unit_context(2), start, rosen(4 * start - 2), 0.2, 1e-8)
    assert len(finish(search, lambda x: rosen(4 * x - 2))) < 300
    assert search.score < 1e-12


def test_a_minimum_on_several_walls():
    fun = tilted(5, np.linspace(-0.3, 1.3, 5), 100)
    theirs = minimize(fun, np.full(5, 0.2), method="L-BFGS-B", bounds=[(0, 1)] * 5, tol=1e-14)
    assert descend(fun, 5, 80).x == pytest.approx(theirs.x, abs=1e-4)


@pytest.mark.slow
def test_a_batch_of_workers_solves_a_quadratic_in_a_few_rounds():
    """Half the runs need up to eight rounds, and one in sixty over nine."""
    scores = [descend(tilted(6, 0.6, seed=seed), 6, 9 * 40, seed, min_batch=40).score for seed in range(9)]
    assert np.median(scores) < 1e-8


def test_failures_and_plateaus_end_it_or_are_left():
    assert descend(lambda x: 1.0, 3, 50).done
    assert descend(lambda x: np.inf if x[0] > 0.65 else np.sum((x - 0.6) ** 2), 3, 60).score < 1e-8


@pytest.mark.slow
def test_auto_passes_over_steps_that_stop_a_gradient():
    bowl, space = tilted(20, 1.0, 10), {"x0": np.zeros(20), "bounds": [(-3, 3)] * 20}

    def stairs(x):
        return np.floor(100 * bowl(x))

    def reached(*without):
        runs = (hc.minimize(stairs, budget=150, seed=seed, _without=without, **space) for seed in range(9))
        return np.median([run.fun for run in runs])

    start = stairs(space["x0"])
    assert minimize(stairs, method="L-BFGS-B", **space).fun == start
    assert reached("model") < min(start / 50, reached("model", "quadratic") / 2)


@pytest.mark.slow
def test_a_sum_of_one_variable_terms_is_searched_along_the_axes():
    def ripples(x):
        z = x - np.linspace(-2, 3, 4)
        return np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z))

    points = []
    hc.minimize(
        lambda x: points.append(x) or ripples(x), np.zeros(4), bounds=[(-5, 5)] * 4, budget=60, noisy=False
    )
    for count in range(6, 22):  # after x0, a step along each axis, and the test
        assert np.count_nonzero(abs(points[count] - min(points[:count], key=ripples)) > 1e-9) == 1


@pytest.mark.slow
def test_the_model_keeps_its_points_when_an_open_side_moves_out(monkeypatch):
    def run():
        return hc.minimize(lambda x: np.sum((x - 3) ** 2), np.zeros(20), budget=45, seed=0).fun

    kept = run()
    monkeypatch.setattr(AutoMethod, "recent", lambda self: None)
    assert kept < run() / 3


@pytest.mark.slow
def test_a_badly_scaled_sum_is_solved_in_twenty_evaluations_a_variable():
    def fun(x):
        z = x - [-4, 0.3, 2, 7]  # the last minimum lies beyond its wall
        return np.geomspace(1, 1e6, 4)[::-1] @ (np.cosh(z) - 1)

    for seed in range(3):
        result = hc.minimize(fun, bounds=[(-5, 5)] * 4, budget=80, seed=seed)
        assert result.x == pytest.approx([-4, 0.3, 2, 5], abs=1e-4)
