"""Everyday problems, many rebuilt from public bug reports, on which optimisers report a wrong answer."""

import math
import sys

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen
from support import BEST, BOX, Spy, every_method, q, solve

import hcadapters as hc
from hcadapters.scipy import auto

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning:test_|support"),
]
seeds = pytest.mark.parametrize("seed", range(3))


def local(fun, x0, seed, **arguments):
    return scipy.optimize.minimize(fun, x0, method=auto, options={"seed": seed}, **arguments)


@seeds
@pytest.mark.parametrize("end", [1e4, 1e10, 1e20, sys.float_info.max])
@pytest.mark.slow
def test_a_bowl_in_wide_bounds(end, seed):
    result = hc.minimize(q, bounds=[(-end, end)] * 2, seed=seed)
    assert result.x == pytest.approx(BEST, abs=1e-7)
    assert "converged" in result.message


@every_method
def test_every_method_solves_a_bowl_in_wide_bounds(method):
    assert solve(method, bounds=[(-1e10, 1e10), (-1e20, 7)], target=1e-12).fun <= 1e-12


@seeds
@pytest.mark.parametrize("x0", [(1e-9, 1), (1, 1), (0, 0), (1e-20, 1e-9), (1e3, 1e3)], ids=str)
def test_a_small_variable_whatever_x0_suggests(x0, seed):
    result = local(lambda x: (x[0] / 1e-9 - 2) ** 2 + (x[1] - 3) ** 2, x0, seed)
    assert result.x == pytest.approx([2e-9, 3], rel=1e-5)


@seeds
@pytest.mark.parametrize("size", [1e8, 1e12, -1e15])
def test_a_huge_variable_from_an_ordinary_start(size, seed):
    result = local(lambda x: (x[0] / size - 2) ** 2 + (x[1] - 3) ** 2, [1, 1], seed)
    assert result.x == pytest.approx([2 * size, 3], rel=1e-5)


@seeds
@pytest.mark.slow
def test_a_tiny_equality_where_x0_shows_the_size_of_one_variable_only(seed):
    result = local(
        lambda x: x.sum() / 1e-9, [1e-9, 0], seed, constraints={"type": "eq", "fun": lambda x: x @ x - 1e-18}
    )
    assert result.fun == pytest.approx(-math.sqrt(2), abs=1e-5)


@seeds
def test_a_small_variable_in_an_ordinary_box(seed):
    result = hc.minimize(
        lambda x: rosen([x[0] / 1e-10, x[1]]), bounds=[(0, 1), (-5, 5)], budget=2000, seed=seed
    )
    assert result.x == pytest.approx([1e-10, 1], rel=1e-4)


@seeds
@pytest.mark.parametrize(("width", "x0"), [(1, 20), (100, 0), (1e-3, 1)])
def test_steps_without_bounds(width, x0, seed):
    assert local(lambda x: abs(round(x[0] / width) - 7) + (x[1] - 3) ** 2, [x0, 0], seed).fun < 1e-10


@seeds
def test_a_saturating_fit(seed):
    t = np.linspace(1, 190, 40)

    def curve(p):
        return p[0] * np.exp(-p[1] * t) + p[2]

    result = local(lambda p: np.sum((curve(p) - curve([-0.05, 0.03, 0.996])) ** 2), [1, 1, 1], seed)
    assert result.x == pytest.approx([-0.05, 0.03, 0.996], rel=1e-4)


@every_method
def test_an_objective_that_raises_on_a_bound(method):
    data = np.random.default_rng(0).normal(2, 0.7, 50)

    def deviance(p):
        return len(data) * math.log(p[1]) + np.sum((data - p[0]) ** 2) / (2 * float(p[1]) ** 2)

    result = solve(method, deviance, bounds=[(-10, 10), (0, 10)])
    assert result.x == pytest.approx([data.mean(), data.std()], abs=1e-5)


@every_method
@pytest.mark.slow
def test_an_optimum_on_a_bound_is_reached(method):
    assert solve(method, lambda x: x[0] - x[1], bounds=[(0, 3), (-7, 0.1)]).x == pytest.approx(
        [0, 0.1], abs=1e-9
    )


@seeds
@pytest.mark.parametrize("radius", [1e-2, 1e-5])
@pytest.mark.slow
def test_constraint_values_guide_the_search_where_the_objective_is_nan(radius, seed):
    def inside(x):
        return radius**2 - (x[0] - 3) ** 2 - (x[1] + 4) ** 2

    limit = {"type": "ineq", "fun": inside}
    result = hc.minimize(lambda x: -np.sqrt(inside(x)), bounds=[(-10, 10)] * 2, constraints=limit, seed=seed)
    assert result.fun == pytest.approx(-radius, rel=1e-6)


@pytest.mark.slow
def test_an_optimum_on_the_edge_of_where_the_objective_has_a_value():
    """About one run in thirty ends on the edge, but short of the optimum."""
    limit = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    problem = {"bounds": [(-9, 9)] * 4, "constraints": limit, "budget": 1500}
    ends = [
        hc.minimize(lambda x: x.sum() + 0 * np.sqrt(1 - x @ x), seed=seed, **problem).fun
        for seed in range(20)
    ]
    assert np.count_nonzero(np.isclose(ends, -2, 0, 1e-7)) >= 17
    assert max(ends) < -1.8


@seeds
@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("form", ["dict", "linear"])
@pytest.mark.slow
def test_a_constraint_in_odd_units(form, unit, seed):
    limit = LinearConstraint([1, 1], ub=4 * unit)
    if form == "dict":
        limit = {"type": "ineq", "fun": lambda x: 4 * unit - x.sum()}
    result = hc.minimize(
        lambda x: -x.prod() / unit**2, bounds=[(0, 5 * unit)] * 2, constraints=limit, seed=seed
    )
    assert result.x == pytest.approx([2 * unit] * 2, rel=1e-5)


@seeds
@pytest.mark.slow
def test_integers_step_while_the_rest_keeps_an_equality(seed):
    limit = NonlinearConstraint(lambda x: x[0] * x[1], 1000, 1000)
    bounds = [(1, 200), (1, 1000)]
    result = hc.minimize(
        lambda x: 5 * x[0] + 2 * x[1], bounds=bounds, integrality=[1, 0], constraints=limit, seed=seed
    )
    assert result.x == pytest.approx([20, 50])


@seeds
def test_a_kink_at_the_start(seed):
    result = local(sum, [0, 0], seed, constraints={"type": "ineq", "fun": lambda x: min(x) + 20})
    assert result.fun == pytest.approx(-40)


@seeds
@pytest.mark.parametrize("bounds", [[(0, 100)] * 2, [(0, None)] * 2], ids=["closed", "open"])
@pytest.mark.parametrize(
    "limit",
    [{"type": "eq", "fun": lambda x: x.sum() - 100}, LinearConstraint([1, 1], 100, 100)],
    ids=["dict", "linear"],
)
@pytest.mark.slow
def test_a_plateau_on_an_equality(limit, bounds, seed):
    assert local(
        lambda x: min(x[1], 20), [0, 100], seed, bounds=bounds, constraints=limit
    ).fun == pytest.approx(0, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("count", [200, 201, 2000])
@pytest.mark.parametrize("form", ["dict", "linear"])
def test_a_quadratic_on_a_simplex_of_many_variables(form, count):
    rng = np.random.default_rng(count)
    weights, centre = rng.uniform(1, 10, count), rng.uniform(-1, 3, count) / count
    level = scipy.optimize.brentq(lambda t: np.maximum(centre - t / weights, 0).sum() - 1, -9, 9, xtol=1e-17)
    least = weights @ (np.maximum(centre - level / weights, 0) - centre) ** 2
    limit = (
        {"type": "eq", "fun": lambda x: x.sum() - 1}
        if form == "dict"
        else LinearConstraint(np.ones(count), 1, 1)
    )
    result = hc.minimize(
        lambda x: weights @ (x - centre) ** 2,
        bounds=[(0, 1)] * count,
        constraints=limit,
        budget=60 * count,
        target=least * (1 + 1e-5),
        seed=0,
    )
    assert result.fun == pytest.approx(least, rel=1e-5)


@every_method
@pytest.mark.parametrize("integrality", [[1, 1, 0], False], ids=["mixed", "continuous"])
def test_an_optimum_in_a_corner_is_not_evaluated_again_and_again(method, integrality):
    spy = Spy(sum)
    solve(method, spy, bounds=[(1, 9), (1, 9), (1, 2)], integrality=integrality, budget=200)
    looks_for_noise = 2 * (method == "auto")
    assert (spy.points == 1).all(axis=1).sum() <= (1 + looks_for_noise if integrality else 3)
    if integrality:
        assert spy.calls - len(np.unique(spy.points, axis=0)) <= looks_for_noise


@every_method
def test_log_on_a_negative_range(method):
    result = solve(
        method, lambda x: q(np.log10(-x) + np.array([7, 0])), bounds=[(-1, -1e-9)] * 2, log=True, target=1e-10
    )
    assert np.log10(-result.x) == pytest.approx([-5.5, -2], abs=1e-4)


def rastrigin(x):
    return np.sum((x - 1.3) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - 1.3))))


# Each has its minimum, 0, inside ±5. The last two have it on their constraint.
SCALED = {
    "bowl": (q, None, 2),
    "valley": (rosen, None, 3),
    "ripples": (rastrigin, None, 2),
    "disc": (lambda x: q(x) - 2.25, ("ineq", lambda x: 1 - x @ x), 2),
    "hyperbola": (lambda x: x @ x - 4, ("eq", lambda x: x[0] * x[1] - 2), 2),
}
factors = st.integers(-12, 12).map(lambda power: 10.0**power)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCALED)
@settings(max_examples=12)
@given(
    units=st.lists(factors, min_size=3, max_size=3),
    size=factors,
    stretch=factors,
    widen=st.booleans(),
    seed=st.integers(0, 999),
)
def test_a_solved_problem_stays_solved_in_any_units_or_in_wide_bounds(
    name, units, size, stretch, widen, seed
):
    fun, limit, dimension = SCALED[name]
    units = np.ones(dimension) if widen else np.array(units[:dimension])
    bounds = np.outer(units, [-5, 5]) * (1e9 if widen else 1)
    limits = [] if limit is None else [{"type": limit[0], "fun": lambda x: stretch * limit[1](x / units)}]
    result = hc.minimize(
        lambda x: size * fun(x / units), bounds=bounds, constraints=limits, budget=3000, seed=seed
    )
    assert result.success
    assert fun(result.x / units) == pytest.approx(0, abs=1e-6)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@seeds
@pytest.mark.slow
def test_auto_lists_all_four_minima_of_himmelblaus_function(seed):
    result = solve("auto", himmelblau, budget=4000, seed=seed)
    known = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    np.testing.assert_allclose(sorted(each.x.tolist() for each in result.minima), known, atol=1e-4)
    assert [each.fun for each in result.minima] == sorted(himmelblau(each.x) for each in result.minima)
    np.testing.assert_array_equal(result.minima[0].x, result.x)


@every_method
@pytest.mark.parametrize(
    "fun",
    [q, lambda x: q(x) ** 2, lambda x: abs(x - BEST).sum(), rosen],
    ids=["bowl", "flat", "kink", "valley"],
)
@pytest.mark.slow
def test_one_basin_is_one_minimum(method, fun):
    result = solve(method, fun, budget=None)
    assert [each.fun for each in result.minima] == [result.fun]


@every_method
def test_a_run_that_has_not_converged_anywhere_lists_no_minimum(method):
    assert solve(method, rosen, budget=8).minima == []


@every_method
def test_the_message_tells_convergence_from_running_out_of_ideas(method):
    assert "has converged" in solve(method, budget=None).message
    level = solve(method, lambda x: 1.0, budget=None)
    assert "ran out of ideas" in level.message
    assert (level.status, level.minima) == (0, [])


def test_a_papers_stop_rule_is_not_called_convergence():
    assert (
        "ran out of ideas"
        in hc.minimize(q, bounds=BOX, method="filled_function", preset="paper", seed=0).message
    )
