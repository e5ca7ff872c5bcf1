"""Auto finds the groups of interacting variables, and searches each by itself."""

import math
import zlib

import numpy as np
import pytest
from scipy.optimize import minimize, rosen
from steps import finish, unit_context
from support import assert_same_result

import hcadapters as hc
from hcadapters.scipy import auto
from hcadapters.searches.probes.grouping import Grouping, usual_cost
from hcadapters.searches.probes.rounding import Rounding

SIZES = (12, 8, 8, 5, 2)


class Grouped:
    """A sum of rotated ellipsoids in shuffled groups, and a sphere in the other variables."""

    def __init__(self, dimension=48, sizes=SIZES, overlap=0, decades=0, condition=10, best=None):
        rng = np.random.default_rng(0)
        order, starts = rng.permutation(dimension), np.cumsum([0, *np.subtract(sizes, overlap)])
        self.groups = [order[start : start + size] for start, size in zip(starts, sizes, strict=False)]
        blocks = [np.eye(dimension)[order[starts[-1] + overlap :]]]
        for group, weight in zip(self.groups, np.logspace(0, decades / 2, len(sizes)), strict=True):
            turn = np.linalg.qr(rng.normal(size=(len(group),) * 2))[0]
            blocks.append(np.zeros((len(group), dimension)))
            blocks[-1][:, group] = weight * np.geomspace(1, condition, len(group))[:, None] * turn
        self.root, self.bounds = np.vstack(blocks), [(-5, 5)] * dimension
        self.best = rng.uniform(-4, 4, dimension) if best is None else best
        self.listed = sorted(sorted(group.tolist()) for group in self.groups)

    def residuals(self, x):
        return (x.T - self.best).dot(self.root.T).T

    def __call__(self, x):
        return np.sum(self.residuals(x) ** 2, axis=0)

    def rugged(self, x):
        z = self.residuals(x)
        return np.sum(z * z + 20 * np.sin(np.pi * z) ** 2, axis=0)


def probe(fun, dimension):
    """The groups of a function on the usual box, and the evaluations that they took."""
    start = np.random.default_rng(1).random(dimension)
    start = next(x for x in start * np.linspace(1, 0, 50)[:, None] if np.isfinite(fun(10 * x - 5)))
    search = Grouping(unit_context(dimension), start, fun(10 * start - 5))
    seen = finish(search, lambda x: np.nan_to_num(fun(10 * x - 5), nan=np.inf))
    return sorted(group.tolist() for group in search.groups), len(seen)


def failing(fun, share):
    return lambda x: math.nan if zlib.crc32(x.tobytes()) < share * 2**32 else fun(x)


FLAWS = {
    "none": lambda fun: fun,
    "six digits": lambda fun: lambda x: float(f"{fun(x):g}"),
    "three decimals": lambda fun: lambda x: round(float(fun(x)), 3),
    "single precision": lambda fun: lambda x: float(np.float32(fun(x))),
    "far from zero": lambda fun: lambda x: fun(x) - 1e9,
    "tiny": lambda fun: lambda x: 1e-30 * fun(x),
    "some points fail": lambda fun: failing(fun, 0.05),
    "a region fails": lambda fun: lambda x: math.nan if x[:12].max() > 4.5 else fun(x),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_groups_are_found_in_any_order_of_the_variables(flaw):
    fun = Grouped()
    assert probe(FLAWS[flaw](fun), 48)[0] == fun.listed


@pytest.mark.slow
def test_failures_seldom_hide_a_variable():
    funs = [Grouped(best=np.random.default_rng(seed).uniform(-4, 4, 48)) for seed in range(40)]
    assert sum(probe(failing(fun, 0.05), 48)[0] == fun.listed for fun in funs) >= 38


def test_a_light_group_is_found_beside_a_heavy_one():
    fun = Grouped(decades=10)
    assert probe(fun, 48)[0] == fun.listed


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 10, 100])
def test_the_cost_is_near_d_log_d(size):
    fun = Grouped(400, (size,) * (400 // size))
    groups, cost = probe(fun, 400)
    assert groups == fun.listed
    assert cost < 2 * usual_cost(400)


def test_a_chain_within_a_group_is_followed_to_its_ends():
    groups = np.random.default_rng(0).permutation(60).reshape(3, 20)
    assert probe(lambda x: sum(map(rosen, x[groups])), 60)[0] == sorted(np.sort(groups).tolist())


def test_groups_that_overlap_are_listed_with_their_shared_variables():
    fun = Grouped(100, (20,) * 5, overlap=2)
    found = [set(group) for group in probe(fun, 100)[0]]
    assert all(any(set(group) <= each for each in found) for group in fun.listed)
    assert max(map(len, found)) <= 38  # a shared variable that starts a group joins its two


@pytest.mark.parametrize("fun", [lambda x: np.sum(np.cumsum(x) ** 2), lambda x: np.sqrt(x @ x)])
def test_where_everything_interacts_it_gives_up_at_once(fun):
    assert probe(fun, 200) == ([], 36)


def test_a_sum_of_one_variable_terms_has_no_groups():
    assert probe(lambda x: np.sum(np.cos(x) + x), 100)[0] == []


@pytest.mark.parametrize("show", [float, lambda v: float(f"{v:.4g}"), lambda v: round(v, 2), np.float32])
def test_the_bound_on_rounding_holds_and_is_close(show):
    exact = np.random.default_rng(0).uniform(50, 5000, 200)
    shown = np.array([show(value) for value in exact.tolist()], float)
    bounds = Rounding(shown[:30], 1, 0.0).bound(shown)
    assert (abs(shown - exact) <= bounds).all()
    assert bounds.max() < max(20 * abs(shown - exact).max(), 1e-11)


# Whole runs


def solve(fun, bounds, budget=12_000, **keywords):
    return hc.minimize(fun, bounds=bounds, budget=budget, seed=0, **keywords)


def test_the_result_lists_the_groups():
    fun = Grouped()
    result = solve(fun, fun.bounds, vectorized=True)
    assert result.groups == fun.listed
    assert result.fun < 1e-8


@pytest.mark.parametrize(
    "keywords",
    [
        {"budget": 500},
        {"method": "hypercube"},
        {"noisy": True},
        {"constraints": {"type": "ineq", "fun": lambda x: 100 - x.sum()}},
    ],
    ids=["too few evaluations", "another method", "noise", "constraints"],
)
def test_where_it_cannot_help_there_are_none(keywords):
    fun = Grouped()
    assert solve(fun, fun.bounds, **{"budget": 2000, **keywords}).groups is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "factor"),
    [
        (Grouped(200, (20,) * 10, decades=8, condition=300), 100),
        (Grouped(120, (3,) * 40, condition=1).rugged, 3),
    ],
    ids=["smooth", "rugged"],
)
def test_searching_the_groups_ends_far_lower(fun, factor):
    bounds = getattr(fun, "__self__", fun).bounds
    whole, grouped = (solve(fun, bounds, 40_000, vectorized=True, _without=each) for each in (["groups"], []))
    assert grouped.fun < whole.fun / factor


@pytest.mark.slow
def test_where_groups_overlap_the_descent_in_all_variables_competes():
    fun = Grouped(200, (21,) * 11, overlap=4, decades=8, condition=30)
    alone = solve(fun, fun.bounds, 20_000, vectorized=True, _without=["groups"])
    assert solve(fun, fun.bounds, 40_000, vectorized=True).fun < alone.fun


@pytest.mark.slow
@pytest.mark.parametrize("fun", [rosen, Grouped(100, (100,), condition=1000)], ids=["chain", "rotated"])
def test_a_function_without_groups_loses_little(fun):
    without = solve(fun, [(-5, 5)] * 100, 10_000, vectorized=True, _without=["groups"])
    assert solve(fun, [(-5, 5)] * 100, 11_000, vectorized=True).fun <= without.fun


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["six digits", "single precision", "some points fail", "a region fails"])
def test_a_run_bears_rounding_and_failures(flaw):
    fun = Grouped()
    result = solve(FLAWS[flaw](fun), fun.bounds, 30_000)
    assert result.groups == fun.listed
    assert result.fun < 1e-4


@pytest.mark.slow
def test_names_integers_choices_and_fixed_variables():
    fun = Grouped(best=np.arange(48) % 7 - 3.0, condition=2)
    space = {"fixed": (1, 1)} | {f"v{i}": hc.Integer(-5, 5) if i % 4 else (-5, 5) for i in range(48)}
    space["v1"] = hc.Choice(list(range(-5, 6)))
    result = solve(lambda x: fun(np.array([x[f"v{i}"] for i in range(48)], float)), space, 20_000)
    assert result.groups == [[f"v{i}" for i in group] for group in fun.listed]
    assert result.fun < 1e-8


@pytest.mark.slow
def test_bits():
    """Each block of four deceives: only all ones is better than all zeros."""
    blocks = np.random.default_rng(0).permutation(60).reshape(-1, 4)

    def traps(x):
        return np.sum((x[blocks].sum(axis=1) + 1) % 5, dtype=float)

    result = solve(traps, [(0, 1)] * 60, 20_000, integrality=True)
    assert all(any(set(group) <= set(block) for block in blocks.tolist()) for group in result.groups)
    assert result.fun == 0


@pytest.mark.slow
def test_residuals():
    fun = Grouped(60, (3,) * 20, condition=1)

    def residuals(x):
        z = fun.residuals(x)
        return np.append(z, 4 * np.sin(np.pi * z))

    whole, grouped = (
        solve(residuals, fun.bounds, 40_000, residuals=True, _without=w) for w in (["groups"], [])
    )
    assert grouped.groups == fun.listed
    assert grouped.fun < whole.fun
    assert grouped.fun == pytest.approx(np.sum(residuals(grouped.x) ** 2))


@pytest.mark.slow
def test_a_gradient_no_bounds_and_scipys_minimize():
    fun = Grouped()
    gradient = {"jac": lambda x: 2 * fun.residuals(x) @ fun.root}
    for keywords in ({"bounds": fun.bounds, **gradient}, {}):
        options = {"budget": 15_000, "seed": 0}
        result = minimize(fun, np.zeros(48), method=auto, options=options, **keywords)
        assert result.groups == fun.listed
        assert result.fun < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("workers", [4, 12])
def test_workers_that_finish_in_any_order(workers):
    fun, rng = Grouped(decades=6), np.random.default_rng(0)
    optimizer, running = hc.Auto(fun.bounds, budget=20_000, seed=0), []
    while not optimizer.done:
        running += list(optimizer.ask(workers - len(running)))
        x = running.pop(rng.integers(len(running)))
        optimizer.tell(x, fun(x))
    assert optimizer.result.groups == fun.listed
    assert optimizer.result.fun < 1e-6


@pytest.mark.slow
def test_a_run_that_is_saved_and_loaded_at_any_stage_ends_the_same(tmp_path):
    fun, results = Grouped(60, (14,) * 5, overlap=3, decades=6), []
    for interval in (math.inf, 23):
        optimizer, batches = hc.Auto(fun.bounds, budget=6000, seed=0), 0
        while not optimizer.done:
            points, batches = optimizer.ask(), batches + 1
            optimizer.tell(points, [fun(x) for x in points])
            if not batches % interval:
                optimizer.save(tmp_path / "run.npz")
                optimizer = hc.load(tmp_path / "run.npz")
        results.append(optimizer.result)
    assert_same_result(*results)
    assert results[0].groups == results[1].groups is not None
