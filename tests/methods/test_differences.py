"""Finite differences and the measure of noise, which all descents share."""

import numpy as np
import pytest
from steps import finish, unit_context

from hcadapters.core.differences import FiniteDifferences, broyden_update, inward_direction, noise_level
from hcadapters.searches.local.differences import Differences, NoiseProbe


def differenced(fun, x, step, central=False, most=4, lower=0.0, upper=1.0):
    """Return the finished differences, and the points that they asked for."""
    x, ones, seen = np.array(x, float), np.ones(len(x)), []
    found = FiniteDifferences(x, None, np.arange(len(x)), step * ones, lower * ones, upper * ones, central)
    with np.errstate(all="ignore"):
        while len(found.waiting):
            points = found.next_points(most)
            assert len(points) <= most + (not seen)
            assert ((points >= lower) & (points <= upper)).all()
            seen.extend(points)
            found.take(np.array([fun(point) for point in points]))
    return found, np.array(seen)


def pair(x):
    return np.array([x @ x, np.exp(x).sum()])


@pytest.mark.parametrize(("central", "step", "accuracy"), [(False, 1e-8, 1e-6), (True, 1e-5, 1e-9)])
def test_slopes_are_right_inside_and_on_both_walls(central, step, accuracy):
    x = np.array([0.0, 0.3, 1.0, 1 - step / 2, 0.7])
    found, seen = differenced(pair, x, step, central)
    assert found.slopes() == pytest.approx(np.array([2 * x, np.exp(x)]), abs=accuracy)
    assert len(seen) == 1 + len(x) * (1 + central)


@pytest.mark.parametrize("central", [False, True])
def test_a_step_that_fails_goes_the_other_way(central):
    found, _ = differenced(lambda x: pair(x) * (np.nan if x[1] > 0.5 else 1), [0.2, 0.5], 1e-7, central)
    assert found.slopes() == pytest.approx(np.array([[0.4, 1.0], np.exp([0.2, 0.5])]), abs=1e-5)


@pytest.mark.parametrize("central", [False, True])
def test_a_variable_that_fails_both_ways_is_tried_twice_and_has_no_slope(central):
    found, seen = differenced(lambda x: pair(x) * (1 if x[1] == 0.5 else np.nan), [0.2, 0.5], 1e-7, central)
    assert found.slopes() == pytest.approx(np.array([[0.4, 0], [np.exp(0.2), 0]]), abs=1e-5)
    assert len(seen) == 1 + 3 * (1 + central)


def test_an_output_without_a_value_costs_the_others_nothing():
    found, seen = differenced(lambda x: [np.nan, 3 * x[0] - x[1]], [0.2, 0.5], 1e-7)
    assert found.slopes() == pytest.approx(np.array([[0, 0], [3, -1]]))
    assert len(seen) == 3


def test_whole_steps_stay_within_two_values():
    found, seen = differenced(lambda x: [x @ [2, 5]], [0, 1], 1.0)
    assert found.slopes().tolist() == [[2, 5]]
    assert set(seen.ravel()) == {0, 1}


@pytest.mark.parametrize("central", [False, True])
@pytest.mark.parametrize("side", [1, -1], ids=["towards", "away"])
def test_beside_failures_the_score_keeps_only_a_slope_that_leads_away(central, side):
    def fun(x):
        return np.nan if x[0] > 0.5 else -side * x[0] - 3 * x[1] ** 2

    x = np.full(2, 0.5)
    search = Differences(unit_context(2), x, fun(x), np.arange(2), np.full(2, 1e-5), central)
    finish(search, fun)
    slopes, curvatures = search.derivatives()
    assert slopes == pytest.approx([max(-side, 0), -3], abs=1e-4)
    if central:
        assert curvatures == pytest.approx([np.nan, -6], rel=1e-4, nan_ok=True)


def test_broydens_update_fits_the_step_and_changes_nothing_across_it():
    jacobian, units = np.array([[1.0, 2], [3, 4]]), np.array([1.0, 100])
    step, across = np.array([1, 1]) * units, np.array([1, -1]) * units
    updated = broyden_update(jacobian, step, np.array([5.0, 6]), units)
    assert updated @ step == pytest.approx([5, 6])
    assert updated @ across == pytest.approx(jacobian @ across)


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize(("count", "degree"), [(4, 2), (7, 2), (8, 5)])
def test_the_noise_level_is_the_length_of_the_errors_whatever_the_trend(size, count, degree):
    rng, places = np.random.default_rng(0), np.sqrt(np.arange(count))
    trend = np.vander(places, degree + 1) @ rng.normal(size=(degree + 1, 2500)) * 1e3
    assert noise_level(places, size * trend, degree) / size < 1e-6
    noisy = size * (trend + rng.normal(size=trend.shape))
    assert noise_level(places, noisy, degree) / size == pytest.approx(50, rel=0.05)


def test_the_noise_level_passes_over_failures_while_enough_rows_are_left():
    values = np.array([0, np.inf, 0, 0, 1.0, np.nan])
    assert noise_level(np.arange(6), values) == noise_level(np.array([0, 2, 3, 4]), values[[0, 2, 3, 4]]) > 0
    assert np.isnan(noise_level(np.arange(4), values[:4]))


def test_an_inward_direction_leaves_the_nearer_wall():
    context = unit_context(3)
    direction = inward_direction(context.box, np.array([0.1, 0.2, 0.9]), np.array([0, 2]), context.rng)
    assert np.sign(direction).tolist() == [1, 0, -1]


@pytest.mark.parametrize("digits", [4, 7, 12])
def test_a_probe_stretches_its_line_until_it_sees_the_rounding(digits):
    levels = []
    for seed in range(9):
        probe = NoiseProbe(unit_context(2, seed), np.array([0.3, 1.0]), np.arange(2), np.full(2, 1e-8))
        finish(probe, lambda x: round(7 * x[0] - 3 * x[1], digits))
        levels.append(probe.noise)
    assert np.median(levels) == pytest.approx(10.0**-digits / np.sqrt(12), rel=0.6)


@pytest.mark.parametrize(("value", "lines"), [(1.0, 4), (np.nan, 2)])
def test_a_probe_ends_without_a_measure_on_a_plateau_or_among_failures(value, lines):
    probe = NoiseProbe(unit_context(2), np.full(2, 0.3), np.arange(2), np.full(2, 1e-8))
    assert len(finish(probe, lambda x: value)) == lines * probe.POINTS
    assert np.isnan(probe.noise)
