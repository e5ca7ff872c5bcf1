"""Listing minima: with `minima=n`, and those that any run meets on its way."""

import itertools

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning
from steps import unit_context
from support import BOX, assert_same_result, drive, reloaded

import hcadapters as hc
from hcadapters.compat import curve_fit, least_squares, shgo
from hcadapters.searches.basins import Basins

seeds = pytest.mark.parametrize("seed", range(3))


def double_wells(x):
    return np.sum((x * x - 1) ** 2, axis=0)


def tilted_waves(x):
    return x[0] / 10 - np.cos(x[0]) + (x[1] - 1) ** 2


def himmelblau_gradient(x):
    first, second = x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7
    return np.array([4 * x[0] * first + 2 * second, 2 * first + 4 * x[1] * second])


HOURS = np.array([0.25, 0.5, 1, 2, 4, 5, 7, 9, 12, 24])
RATES = [(0.01, 10), (0.01, 10), (1e-3, 10)]


def concentration(t, uptake, loss, volume):
    """Swapping the two rates, with another volume, gives the same curve."""
    return uptake / volume * (np.exp(-loss * t) - np.exp(-uptake * t)) / (uptake - loss + 1e-12)


def measured(seed):
    return concentration(HOURS, 1.6, 0.06, 0.1) + 0.4 * np.random.default_rng(seed).standard_normal(10)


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
def test_a_fit_lists_each_best_fit_that_it_has_evaluated(seed):
    data = measured(seed)
    result = hc.minimize(
        lambda p: concentration(HOURS, *p) - data,
        bounds=RATES,
        log=True,
        residuals=True,
        budget=400,
        seed=seed,
    )
    table = result.evaluations
    evaluated = (table["x0"] > table["x1"])[table["fun"] < result.fun * (1 + 1e-5)]
    found = [each.x[0] > each.x[1] for each in result.minima if each.fun < result.fun * (1 + 1e-5)]
    assert sorted(found) == sorted(set(evaluated))


@seeds
@pytest.mark.slow
def test_the_fitting_drop_ins_list_the_other_fits_that_their_search_reached(seed):
    def line(x, height, centre, width):
        return height * np.exp(-(((x - centre) / width) ** 2))

    x, guess, bounds = np.linspace(0, 20, 200), [1, 4.5, 1], (0, [10, 20, 3])
    y = line(x, 2, 4, 0.7) + line(x, 3, 15, 0.8) + 0.05 * np.random.default_rng(seed).standard_normal(200)
    with pytest.warns(OptimizeWarning, match="structure"):
        fit = least_squares(lambda p: line(x, *p) - y, guess, bounds=bounds)
    with pytest.warns(OptimizeWarning, match="structure"):
        info = curve_fit(line, x, y, guess, bounds=bounds, full_output=True)[2]
    for minima in (fit.minima, info["minima"]):
        assert [each.x[1] for each in minima[:2]] == pytest.approx([15, 4], abs=0.05)
        assert minima[0].cost == pytest.approx(fit.cost)
        assert minima[1].fun == pytest.approx(np.sum((line(x, *minima[1].x) - y) ** 2))


def test_a_fit_without_a_search_lists_itself():
    fit = least_squares(lambda p: p - [1, 2], [0.0, 0.0], search=False)
    assert [(each.x.tolist(), each.cost) for each in fit.minima] == [(fit.x.tolist(), fit.cost)]


def test_without_restarts_each_row_of_x0_gets_one_descent_in_its_own_basin():
    starts = [[x, 0] for x in (0.9, 7.5, 18, 19.5)]
    result = hc.minimize(tilted_waves, starts, bounds=[(-2, 60), (-5, 5)], minima=10, restarts=False, seed=0)
    found = [each.x[0] for each in result.minima]
    assert found == pytest.approx(2 * np.pi * np.array([0, 1, 3]) - np.arcsin(0.1), abs=1e-5)
    assert (result.status, result.nfev < 500) == (0, True)


@pytest.mark.slow
def test_shgo_lists_the_minima_between_the_points_of_its_sample_too():
    def rastrigin(x):
        return np.sum(x * x - 10 * np.cos(2 * np.pi * x))

    found = shgo(rastrigin, [(-3.3, 3.3)] * 2, n=512, sampling_method="sobol").xl
    assert len(found) == len(np.unique(found.round(), axis=0)) == 49


@pytest.mark.slow
def test_minima_under_ripples_are_listed():
    def cusps(x):
        z = abs(abs(x) - [[2], [0]])
        return np.sum(z**0.7 * (1.3 + np.sin(5 * np.log(z + 1e-300))), axis=0)

    def lists_both(seed):
        result = hc.minimize(cusps, bounds=BOX, budget=40_000, seed=seed, minima=20, vectorized=True)
        return sorted(round(each.x[0]) for each in result.minima[:2] if each.fun < 1e-5) == [-2, 2]

    # Three of five must. In about one run in ten, the second cusp gets too few digits.
    successes = filter(lists_both, range(5))
    assert all(next(successes, None) is not None for _ in range(3))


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
        for turn in itertools.count():
            if optimizer.done:
                return optimizer.result
            points = optimizer.ask(at_once)
            optimizer = reloaded(optimizer) if is_saved and turn % 97 == 0 else optimizer
            optimizer.tell(points, double_wells(points.T))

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
        ({"restarts": False}, "minima cannot go with restarts=False, unless x0"),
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
