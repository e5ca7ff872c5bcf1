"""Listing minima: with `minima=n`, and those that any run meets on its way."""

import itertools

import numpy as np
import pytest
from steps import unit_context
from support import BOX, assert_same_result, drive, reloaded

import hcadapters as hc
from hcadapters.searches.basins import Basins

seeds = pytest.mark.parametrize("seed", range(3))


def double_wells(x):
    return np.sum((x * x - 1) ** 2, axis=0)


def tilted_waves(x):
    return x[0] / 10 - np.cos(x[0]) + (x[1] - 1) ** 2


def himmelblau_gradient(x):
    first, second = x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7
    return np.array([4 * x[0] * first + 2 * second, 2 * first + 4 * x[1] * second])


def listed(result, digits=4):
    return sorted(np.round(each.x, digits).tolist() for each in result.minima)


def corners(dimension):
    return [list(each) for each in itertools.product([-1, 1], repeat=dimension)]


@seeds
@pytest.mark.slow
def test_a_plain_run_lists_the_equal_minima_of_a_sum(seed):
    assert listed(hc.minimize(double_wells, bounds=BOX, budget=4000, seed=seed)) == corners(2)


@seeds
@pytest.mark.slow
def test_every_minimum_is_listed_once(seed):
    result = hc.minimize(
        double_wells, bounds=[(-3, 5)] * 4, budget=12_000, seed=seed, minima=50, vectorized=True
    )
    assert listed(result) == corners(4)


@seeds
@pytest.mark.slow
def test_only_the_best_are_listed_and_in_order(seed):
    result = hc.minimize(tilted_waves, bounds=[(-2, 60), (-5, 5)], budget=5000, seed=seed, minima=4)
    found = [each.x[0] for each in result.minima]
    assert found == pytest.approx(2 * np.pi * np.arange(4) - np.arcsin(0.1), abs=1e-5)
    assert result.minima[0].fun == result.fun


@seeds
@pytest.mark.slow
def test_all_roots_of_a_system_are_listed(seed):
    result = hc.minimize(himmelblau_gradient, bounds=BOX, residuals=True, budget=4000, seed=seed, minima=50)
    assert sum(each.fun < 1e-12 for each in result.minima) == 9


@seeds
@pytest.mark.slow
def test_minima_under_ripples_are_listed(seed):
    def cusps(x):
        z = abs(abs(x) - [[2], [0]])
        return np.sum(z**0.7 * (1.3 + np.sin(5 * np.log(z + 1e-300))), axis=0)

    result = hc.minimize(cusps, bounds=BOX, budget=40_000, seed=seed, minima=20, vectorized=True)
    assert sorted(round(each.x[0]) for each in result.minima[:2] if each.fun < 1e-5) == [-2, 2]


@pytest.mark.parametrize("space", [{"bounds": BOX}, {"x0": [0.5, 0.5]}], ids=["bounds", "no bounds"])
@pytest.mark.slow
def test_without_a_budget_it_ends_once_no_more_turn_up(space):
    result = hc.minimize(double_wells, seed=0, minima=10, **space)
    assert listed(result) == corners(2)
    assert (result.status, result.nfev < 15_000) == (0, True)


@pytest.mark.slow
def test_with_names_integers_and_constraints():
    result = hc.minimize(
        lambda v: (v["x"] ** 2 - 4) ** 2 + (v["y"] ** 2 - 4) ** 2 + (v["n"] - 1) ** 2,
        bounds={"x": (-5, 5), "y": (-5, 5), "n": hc.Integer(0, 2)},
        constraints={"type": "ineq", "fun": lambda v: v["x"] + v["y"] + 1},
        budget=4000,
        seed=0,
        minima=3,
    )
    found = sorted((round(each.x["x"], 3), round(each.x["y"], 3), each.x["n"]) for each in result.minima)
    assert found == [(-2, 2, 1), (2, -2, 1), (2, 2, 1)]


@pytest.mark.parametrize("at_once", [1, 4])
@pytest.mark.slow
def test_a_saved_run_goes_on_exactly_also_with_several_points_out(at_once):
    def run(is_saved):
        optimizer = hc.Auto(BOX, budget=3000, seed=0, minima=3)
        for turn in itertools.takewhile(lambda _: not optimizer.done, itertools.count()):
            points = optimizer.ask(at_once)
            optimizer = reloaded(optimizer) if is_saved and turn % 97 == 0 else optimizer
            optimizer.tell(points, double_wells(points.T))
        return optimizer.result

    plain = run(False)
    assert_same_result(plain, run(True))
    assert [each.fun < 1e-9 for each in plain.minima] == [True] * 3


def test_a_list_longer_than_the_usual_one_is_kept_by_a_later_version(monkeypatch):
    optimizer = hc.Auto(BOX, seed=0, minima=150)
    drive(optimizer, double_wells, 20)
    for i in range(160):
        optimizer._engine.driver.asides.minima.add(1e6 + i, np.full(2, i / 40), np.full(2, 1e-4))
    saved = optimizer.__reduce__()[1][0]
    monkeypatch.setattr(hc.Auto._method, "VERSION", hc.Auto._method.VERSION + 1)
    with pytest.warns(UserWarning, match="another version"):
        assert len(hc.load(saved).result.minima) == 150


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"minima": 0}, "minima must be a whole number of at least 1"),
        ({"minima": 10_001}, "past the limit of 10,000"),
        ({"objectives": 2}, "minima cannot go with several objectives"),
        ({"noisy": True}, "minima cannot go with noisy=True"),
        ({"restarts": False}, "minima cannot go with restarts=False"),
        ({"integrality": True}, "minima cannot go with a space without any continuous variable"),
        ({"method": "hypercube"}, "no option 'minima'"),
    ],
)
def test_what_cannot_be_listed_is_refused_by_name(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hc.minimize(double_wells, bounds=BOX, budget=10, **{"minima": 5, **arguments})


def test_basins_keep_the_lowest_end_of_each_and_capture_only_higher_points():
    basins, x = Basins(unit_context(2, minima=2)), np.array([0.5, 0.5])
    assert [basins.add(*end) for end in [(x, 3.0), (x + 1e-5, 2.0), (x, 2.5), (x / 2, 1.0)]] == [1, 0, 0, 1]
    assert (basins.scores.tolist(), basins.bar) == ([1, 2], 2)
    assert [basins.captures(*each) for each in [(x, 2.1), (x, 1.9), (x + 0.01, 9.0)]] == [True, False, False]


def test_fresh_starts_avoid_known_ground_and_recombined_ones_complete_a_lattice():
    basins = Basins(unit_context(2))
    for x in [[0.2, 0.2], [0.2, 0.4], [0.4, 0.2]]:
        basins.add(np.array(x), 0.0)
    assert np.mean((basins.fresh(1000) < 0.5).all(axis=1)) < 0.1
    found = set(map(tuple, basins.recombined(300).round(9).tolist()))
    assert (0.4, 0.4) in found
    assert not found & {(0.2, 0.2), (0.2, 0.4), (0.4, 0.2)}


def test_the_best_of_each_funnel_is_searched_before_the_ripples_beside_it():
    basins = Basins(unit_context(1))
    for x, score in [(0.1, 0.0), (0.12, 1.0), (0.14, 2.0), (0.8, 3.0), (0.82, 4.0)]:
        basins.add(np.array([x]), score)
    assert {basins.next_funnel()[1] for _ in range(10)} == {0.0, 3.0}
