"""Constrained models as simulators give them: imprecise, badly scaled, and with integers."""

import zlib

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, linear_sum_assignment
from support import Spy

import hcadapters as hc
from hcadapters.core.projection import project

seeds = pytest.mark.parametrize("seed", range(3))
SPOILERS = {
    "six digits": lambda value, x: float(f"{value:g}"),
    "three decimals": lambda value, x: round(value, 3),
    "single precision": lambda value, x: float(np.float32(value)),
    "solver": lambda value, x: (
        value * (1 + 1e-6 * (zlib.crc32(x.tobytes() + repr(value).encode()) / 2**31 - 1))
    ),
}
WEIGHTS = np.arange(1.0, 7.0)


def tube(x):
    """The mass of a rectangular tube, and its stress under a load."""
    width, height, wall = x
    inner = (width - 2 * wall) * (height - 2 * wall)
    inertia = (width * height**3 - inner * (height - 2 * wall) ** 2) / 12
    return 0.011775 * (width * height - inner), 1.5e6 * height / inertia


@seeds
def test_a_short_run_on_printed_digits_finds_the_lightest_tube(seed):
    def printed(x):
        mass, stress = (float(f"{each:g}") for each in tube(x))
        return mass, stress - 250

    result = hc.minimize(
        printed, bounds=[(25, 80), (25, 150), (1, 10)], constraints=True, budget=100, seed=seed
    )
    assert result.fun == pytest.approx(4.228, rel=1e-3)


@seeds
@pytest.mark.parametrize("spoiler", SPOILERS)
@pytest.mark.parametrize("spoilt", ["all", "constraints"])
@pytest.mark.slow
def test_a_run_finds_the_precision_and_meets_an_equality_to_it(spoiler, spoilt, seed):
    """No rounded value equals the limits, so the default tolerance must follow."""

    def outputs(x):
        value, square, first = 10 + WEIGHTS @ x, x @ x + 5, 7 + x[0]
        value = SPOILERS[spoiler](value, x) if spoilt == "all" else value
        return value, 22 / 3 - SPOILERS[spoiler](first, x), SPOILERS[spoiler](square, x) - 28 / 3

    result = hc.minimize(outputs, bounds=[(-3, 3)] * 6, constraints=True, budget=1500, seed=seed)
    least = 10 + 1 / 3 - np.linalg.norm(WEIGHTS[1:]) * np.sqrt(13 / 3 - 1 / 9)
    limit = 1e-2 if spoiler == "three decimals" else 2e-4
    assert result.success
    assert result.maxcv < limit
    assert 10 + WEIGHTS @ result.x == pytest.approx(least, abs=10 * limit)


def test_a_tolerance_that_the_user_gives_does_not_follow():
    result = hc.minimize(
        lambda x: (x[0], [], round(x @ x, 3) - 1 / 3),
        bounds=[(-1, 1)] * 2,
        constraints=True,
        constraint_tol=1e-6,
        budget=500,
        seed=0,
    )
    assert not result.success


@seeds
@pytest.mark.parametrize("spoiler", SPOILERS)
@pytest.mark.slow
def test_without_constraints_a_descent_gets_down_to_the_precision(spoiler, seed):
    def valley(x):
        return 1 + np.sum(WEIGHTS**2 * np.cumsum(x - 1) ** 2)

    result = hc.minimize(
        lambda x: SPOILERS[spoiler](valley(x), x), bounds=[(-5, 5)] * 6, budget=2500, seed=seed
    )
    assert valley(result.x) - 1 < (2e-3 if spoiler == "three decimals" else 2e-5)


@seeds
@pytest.mark.slow
def test_flows_far_below_their_bounds_are_found(seed):
    def blending(x):
        """Two streams, and a share of them treated, must leave at a concentration of 10 at most."""
        treated, bypassed, inlet = x[:2], x[2:4], x[4]
        load = [400, 800] @ bypassed + 0.01 * inlet * treated.sum()
        balances = [*(treated + bypassed - [60, 20]), inlet * treated.sum() - [400, 800] @ treated]
        return treated.sum(), load - 10 * 80, balances

    result = hc.minimize(blending, bounds=[(0, 1e6)] * 5, constraints=True, budget=1500, seed=seed)
    assert result.success
    assert result.fun == pytest.approx(80 - 400 / 396, rel=1e-6)


@seeds
@pytest.mark.slow
def test_equalities_that_repeat_each_other_do_no_harm(seed):
    costs = np.array([[4.0, 6, 9], [5, 3, 8], [7, 6, 2]])

    def transport(x):
        flows = x.reshape(3, 3)
        totals = np.append(flows.sum(axis=1) - [10, 20, 30], flows.sum(axis=0) - [25, 15, 20])
        return np.sum(costs * flows), [], [float(f"{each:g}") for each in totals]

    result = hc.minimize(
        transport, bounds=[(0, 50)] * 9, constraints=True, budget=2000, seed=seed, target=220.001
    )
    assert (result.success, result.fun) == (True, pytest.approx(220, abs=1e-3))


@seeds
@pytest.mark.parametrize("choice", ["returned", "linear"])
@pytest.mark.slow
def test_several_integers_change_at_once_and_stay_whole(choice, seed):
    """Exactly three of twelve plants run, so no single one can be switched."""
    rng = np.random.default_rng(seed)
    fixed, rates = rng.uniform(1, 9, 12), rng.uniform(0.5, 2, 12)

    def plants(x):
        runs, loads = x[:12], x[12:]
        count = [runs.sum() - 3] * (choice == "returned")
        return fixed @ runs + rates @ loads, loads - 2.5 * runs, [loads.sum() - 6, *count]

    three = [LinearConstraint(np.arange(24) < 12, 3, 3)] * (choice == "linear")
    sets = [[i, j, k] for i in range(12) for j in range(i) for k in range(j)]
    least, spy = min(fixed[each].sum() + np.sort(rates[each]) @ [2.5, 2.5, 1] for each in sets), Spy(plants)
    bounds, whole = [(0, 1)] * 12 + [(0, 6)] * 12, np.arange(24) < 12
    result = hc.minimize(
        spy,
        bounds=bounds,
        integrality=whole,
        constraints=[True, *three],
        budget=1000,
        seed=seed,
        target=least * 1.0001,
    )
    assert result.fun == pytest.approx(least, rel=1e-4)
    assert set(spy.points[:, :12].ravel()) == {0, 1}


@seeds
@pytest.mark.slow
def test_an_assignment_is_solved_though_no_single_bit_can_change(seed):
    costs = np.random.default_rng(seed).random((6, 6))

    def assignment(x):
        table = x.reshape(6, 6)
        return np.sum(costs * table), [], np.append(table.sum(axis=0), table.sum(axis=1)) - 1

    least = costs[linear_sum_assignment(costs)].sum()
    settings = {"integrality": True, "budget": 2000, "seed": seed, "target": least + 1e-9}
    result = hc.minimize(assignment, bounds=[(0, 1)] * 36, constraints=True, **settings)
    assert (result.success, result.fun) == (True, pytest.approx(least))


@pytest.mark.slow
def test_a_controller_is_tuned_where_most_of_the_feasible_box_is_unstable():
    top, bottom = np.array([-1.0, 12, -60, 120]), np.polymul([1.0, 12, 60, 120], [5, 6, 1])
    times, s = np.linspace(0, 40, 200), 1j * np.geomspace(0.01, 30, 150)
    plant = np.polyval(top, s) / np.polyval(bottom, s)

    def loop(k):
        controller, lag = [0.1 * k[0] + k[2], k[0] + 0.1 * k[1], k[1]], np.polymul(bottom, [0.1, 1])
        closed = np.polyadd(np.append(lag, 0), np.polymul(top, controller))
        poles = np.roots(closed)
        errors = np.exp(np.outer(times, poles)) @ (
            np.polyval(lag, poles) / np.polyval(np.polyder(closed), poles)
        )
        sensitivity = 1 / abs(1 + plant * np.polyval(controller, s) / (0.1 * s * s + s))
        return 0.2 * times @ abs(errors.real), sensitivity.max() - 1.4

    bounds = [(0, 20), (0, 5), (0, 20)]
    runs = [
        hc.minimize(loop, bounds=bounds, constraints=True, budget=300, seed=s, target=100) for s in range(10)
    ]
    assert sum(run.fun < 100 for run in runs) >= 8


@seeds
def test_a_short_run_under_constraints_steps_after_each_evaluation(seed):
    """Ten variables leave differences five iterations."""
    centre = np.linspace(1, 2, 10)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 4)
    result = hc.minimize(
        lambda x: np.sum((x - centre) ** 2), bounds=[(-5, 5)] * 10, constraints=ball, budget=65, seed=seed
    )
    assert result.fun == pytest.approx((np.linalg.norm(centre) - 2) ** 2, rel=1e-3)


@seeds
def test_the_projection_on_a_long_ordering_is_the_isotonic_regression(seed):
    from sklearn.isotonic import isotonic_regression

    point, walls = np.random.default_rng(seed).random(300), np.ones(300)
    nearest, _ = project(point, -np.diff(np.eye(300), axis=0), np.zeros(299), 0 * walls, walls)
    assert nearest == pytest.approx(isotonic_regression(point), abs=1e-9)
