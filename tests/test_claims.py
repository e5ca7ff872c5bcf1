""" "Converged", `fun_error` and "the target is reached" are claims, and must be true."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import hcadapters as hc

seeds = pytest.mark.parametrize("seed", range(3))
TURN = np.array([[1.0, 0.6, 0.0], [-0.4, 1.0, 0.5], [0.2, -0.7, 2.0]])


@seeds
@pytest.mark.parametrize("method", ["auto", "hypercube"])
@pytest.mark.parametrize("has_bounds", [False, True])
@pytest.mark.parametrize(
    ("origin", "width", "shape"),
    [(1.7e9, 1.0, np.tanh), (-1e8, 0.1, np.sqrt), (6e11, 100.0, lambda e: 5 + e), (1.5e-6, 1e-15, np.log1p)],
)
@pytest.mark.slow
def test_a_narrow_minimum_far_from_zero_is_reached(origin, width, shape, has_bounds, method, seed):
    def error(x):
        return np.sum((TURN @ ((x - origin) / width - [0.5, -0.3, 0.2])) ** 2)

    bounds = [sorted([0, 2 * origin])] * 3 if has_bounds else None
    result = hc.minimize(lambda x: shape(error(x)), [origin] * 3, bounds=bounds, method=method, seed=seed)
    assert error(result.x) < 1e-6


@seeds
@pytest.mark.parametrize("method", ["auto", "filled_function"])
@pytest.mark.parametrize("spoil", [lambda g: g * [1, -1, 1, 1], lambda g: np.roll(g, 1), lambda g: g + 3])
@pytest.mark.slow
def test_a_wrong_gradient_does_not_keep_a_descent_from_its_minimum(spoil, method, seed):
    result = hc.minimize(
        rosen, np.zeros(4), jac=lambda x: spoil(rosen_der(x)), method=method, seed=seed, maxfev=5000
    )
    assert result.fun < 1e-8


def chance(x):
    return 0.1 + 0.8 * (1 - np.exp(-np.sum((x - 1) ** 2) / 20))


@pytest.mark.parametrize("noisy", [None, True])
@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda p, rng: float(rng.random() < p), lambda p: p),
        (lambda p, rng: 7 + 0.5 * rng.binomial(3, p), lambda p: 7 + 1.5 * p),
        (lambda p, rng: rng.poisson(40 * p**2), lambda p: 40 * p**2),
    ],
    ids=["lost", "three games", "counts"],
)
@pytest.mark.slow
def test_noise_of_a_few_levels_is_found_and_its_error_is_honest(draw, mean, noisy):
    covered = 0
    for seed in range(20):
        rng = np.random.default_rng([seed, 1])
        arguments = {"bounds": [(-5, 5)] * 3, "budget": 300, "seed": seed, "noisy": noisy}
        result = hc.minimize(lambda x, rng=rng: draw(chance(x), rng), **arguments)
        covered += abs(result.fun - mean(chance(result.x))) <= 4 * result.fun_error < 10
    assert covered >= 18


def test_equal_values_everywhere_say_nothing_of_a_known_noise():
    assert hc.minimize(lambda x: 0.0, bounds=[(0, 1)], budget=100, seed=0, noisy=True).fun_error == np.inf


@pytest.mark.slow
def test_a_failed_repeat_decides_nothing():
    for seed in range(30):
        rng = np.random.default_rng([seed, 1])

        def flaky(x, rng=rng):
            return np.nan if rng.random() < 0.4 else x @ x + rng.normal()

        assert hc.minimize(flaky, bounds=[(-5, 5)] * 3, budget=100, seed=seed).fun_error > 0


@pytest.mark.parametrize(("target", "reached"), [(-0.5, range(2)), (5.0, range(19, 21))])
@pytest.mark.slow
@pytest.mark.parametrize("slope", [1, 0.01])
def test_under_noise_only_an_estimate_clear_of_the_target_reaches_it(target, reached, slope):
    count = 0
    for seed in range(20):
        rng = np.random.default_rng([seed, 1])
        arguments = {"bounds": [(-5, 5)] * 3, "budget": 600, "seed": seed, "target": target}
        count += hc.minimize(lambda x, rng=rng: slope * x @ x + rng.normal(), **arguments).status == 3
    assert count in reached
