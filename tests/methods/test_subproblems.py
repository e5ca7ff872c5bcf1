"""The steps that descents share: within a ball, within linear constraints, and back to feasibility."""

import numpy as np
import pytest
from steps import finish, unit_context

from hcadapters.core.minima import is_same_minimum, separation
from hcadapters.core.ranking import is_infeasible
from hcadapters.searches.local.restoration import Repair, Restoration, restoration_cost
from hcadapters.searches.local.subproblems import ball_step, relaxed_qp, solve_qp


@pytest.mark.parametrize("curvatures", [[1, 5, 30], [-2, 1, 4], [0, 0, 0]])
@pytest.mark.parametrize("radius", [0.1, 10])
def test_no_point_of_the_ball_is_lower_than_the_step(curvatures, radius):
    gradient, curvatures = np.array([1.0, -2, 0.5]), np.array(curvatures, float)
    (step, shift), rng = ball_step(gradient, curvatures, radius), np.random.default_rng(0)
    others = rng.normal(size=(5000, 3))
    others *= radius * rng.random((5000, 1)) ** 0.3 / np.linalg.norm(others, axis=1, keepdims=True)
    assert np.linalg.norm(step) <= 1.02 * radius
    assert (curvatures + shift) * step == pytest.approx(-gradient)
    assert (
        step @ gradient + step**2 @ curvatures / 2 <= (others @ gradient + others**2 @ curvatures / 2).min()
    )


def test_a_newton_step_that_fits_is_not_damped_however_ill_conditioned():
    step, shift = ball_step(np.array([1.0, 1e-24]), np.array([1.0, 1e-24]), 2.0)
    assert step == pytest.approx([-1, -1])
    assert shift == 0


def test_a_programme_keeps_its_rows_and_bounds():
    row, walls = np.array([[1.0, 1]]), (np.full(2, -1.0), np.array([0.25, 1]))
    step, multipliers = solve_qp(np.eye(2), np.full(2, -2.0), row, np.ones(1), *walls)
    assert step == pytest.approx([0.25, 0.75])
    assert multipliers == pytest.approx([1.25])


def test_conflicting_rows_are_relaxed_and_one_without_a_slope_is_left_out():
    problem = (
        np.eye(1),
        np.zeros(1),
        np.array([[-1.0], [0]]),
        np.array([-3.0, -1]),
        -np.ones(1),
        np.full(1, 2.0),
    )
    assert solve_qp(*problem) is None
    assert relaxed_qp(*problem)[0] == pytest.approx([1.5])


def ball(x):
    return np.sum((x - 0.5) ** 2) - 0.09


CONSTRAINTS = {
    "inequality": lambda x: [ball(x), -1.0],
    "equality": lambda x: [ball(x), -ball(x)],
    "two that meet": lambda x: [ball(x), 0.7 - x[0]],
    "against a wall": lambda x: [x[0] + 0.1 * x[1] - 0.02, -np.inf],
}


def constrained_context():
    context = unit_context(4, constraint_tol=1e-9)
    context.constraint_count = 2
    return context


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_a_restoration_gets_feasible_within_its_cost(kind):
    for start in np.random.default_rng(0).uniform(0.65, 0.75, (5, 4)):
        search = Restoration(constrained_context(), start)
        assert len(finish(search, lambda x: 0.0, CONSTRAINTS[kind])) <= restoration_cost(search.context)
        assert not is_infeasible(search.score)
        if kind in ("inequality", "equality"):
            nearest = 0.5 + 0.3 * (start - 0.5) / np.linalg.norm(start - 0.5)
            assert search.x == pytest.approx(nearest, abs=1e-3)


def test_a_restoration_gives_up_within_its_cost_where_nothing_is_feasible():
    search = Restoration(constrained_context(), np.full(4, 0.7))
    assert len(finish(search, lambda x: 0.0, lambda x: [ball(x) + 1, -1])) <= restoration_cost(search.context)
    assert is_infeasible(search.score)


def test_a_repair_corrects_a_wrong_jacobian():
    slopes = np.array([[0.6, 0.2, 0.5, 0.1]])  # all four are 0.4
    repair = Repair(
        constrained_context(), np.full(4, 0.7), np.vstack([slopes, -slopes]), np.arange(2), np.zeros(2)
    )
    while repair.advance(np.array(CONSTRAINTS["equality"](repair.point))):
        pass
    assert abs(ball(repair.point)) < 2e-9


def test_minima_are_the_same_within_each_variables_radius():
    x, radius = np.array([1.0, 5, 2]), np.array([0.1, 1, 0])  # the last variable is fixed
    assert separation(x, np.array([1.05, 3, 2]), radius) == 2
    assert is_same_minimum(x, np.array([1.05, 4, 2]), radius)
    assert not is_same_minimum(x, np.array([1.2, 5, 2]), radius)
