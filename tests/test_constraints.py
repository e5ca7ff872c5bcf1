"""Constraints in each of scipy's forms, and as values that are told."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import BOX, CLASSES, Spy, assert_same_result, every_method, every_preset, q, solve

import hcadapters.scipy

pytestmark = pytest.mark.filterwarnings("error")
# q is least at (1.75, -1.75) where x0 + x1 >= 0.
ABOVE = {"type": "ineq", "fun": lambda x: x[0] + x[1]}


@every_method
@pytest.mark.slow
def test_an_inequality_through_scipy(method):
    hosted = getattr(hcadapters.scipy, method)
    options = {"maxfev": 3000, "seed": 0}
    result = scipy.optimize.minimize(
        q, [1.5, -2], method=hosted, bounds=BOX, constraints=ABOVE, options=options
    )
    assert result.success
    assert result.x == pytest.approx([1.75, -1.75], abs=1e-4)
    assert result.maxcv == max(0, -result.x.sum()) <= 1e-8
    assert result.history[:, 1].min() == result.fun  # the infeasible start, of value 0, is no improvement


@every_method
@pytest.mark.parametrize("budget", [3000, None])
@pytest.mark.slow
def test_an_equality_beside_an_inequality(method, budget):
    limits = [
        {"type": "eq", "fun": lambda x, r: x @ x - r * r, "args": (1,)},
        Bounds([-np.inf, -0.6], np.inf),
    ]
    # The arc has a minimum at each end. HOS+ spends a budget on whichever it meets first.
    for seed in range(12 if budget and method == "hypercube_plus" else 1):
        result = solve(method, constraints=limits, budget=budget, target=2.45 + 1e-6, seed=seed)
        assert (result.success, result.maxcv <= 1e-8) == (True, True)
        assert [abs(result.x[0]), result.x[1]] == pytest.approx([0.8, -0.6], abs=1e-4)
        if result.x[0] > 0:
            break
    assert result.x[0] > 0


@every_preset
@pytest.mark.slow
def test_every_form_gives_the_same_run(method, preset):
    def run(limits, **arguments):
        return solve(method, constraints=limits, budget=100, preset=preset, **arguments)

    optimizer = CLASSES[method](BOX, budget=100, seed=0, preset=preset)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(points, q(points.T), constraints=-points.sum(axis=1))
    for limits in [
        [ABOVE],
        {"type": "INEQ", "fun": lambda x, w: [w * x[0] + x[1]], "args": [1], "jac": None},
        NonlinearConstraint(lambda x: -x[0] - x[1], -np.inf, 0),
    ]:
        assert_same_result(run(limits), optimizer.result)
    assert_same_result(run(ABOVE, vectorized=True), optimizer.result)
    assert_same_result(run(ABOVE, workers=lambda _, points: map(q, points)), optimizer.result)
    # A matrix is known in advance, so its run is another.
    linear, sparse = LinearConstraint([1, 1], 0), LinearConstraint(scipy.sparse.csr_matrix([[1, 1]]), 0)
    assert_same_result(run((sparse, Bounds())), run(linear))
    assert_same_result(run(linear, vectorized=True), run(linear))


@every_preset
def test_feasible_beats_infeasible_beats_failed(method, preset):
    optimizer = CLASSES[method](BOX, seed=0, preset=preset, constraint_tol=0.01)
    for i, (value, limits, best, success) in enumerate(
        [
            (np.nan, None, 0, False),
            (-5.0, [np.nan, 0], 0, False),
            (1e300, [3.0, -1], 2, False),
            (-np.inf, [2.0, 2.0], 2, False),
            (9.0, [1.0, 1.0], 4, False),
            (1e200, [0.005, -1], 5, True),
            (-7.0, [0.02, -1], 5, True),
            (4.0, [-2, -1], 7, True),
        ]
    ):
        optimizer.tell([i / 10, 0], value, constraints=limits)
        assert (optimizer.result.x[0], optimizer.result.success) == (best / 10, success)
    assert (optimizer.result.nfail, optimizer.result.maxcv, optimizer.done) == (2, 0, False)


@every_method
@pytest.mark.slow
def test_no_feasible_point(method):
    result = solve(method, constraints=NonlinearConstraint(q, -np.inf, -1), budget=1500, target=100)
    assert not result.success
    assert "No feasible point" in result.message
    assert result.maxcv == pytest.approx(1, abs=1e-4)


def test_a_run_without_a_budget_gives_up_on_constraints_that_cannot_be_met():
    result = solve("filled_function", constraints=NonlinearConstraint(q, -np.inf, -1), budget=None)
    assert (result.status, result.success) == (0, False)


@every_method
def test_a_constraint_may_fail_or_change_its_argument(method):
    def limit(x):
        value = np.nan if x[0] < 0 else x[0] + x[1]
        x.fill(9)
        return value

    result = solve(method, constraints={"type": "ineq", "fun": limit}, x0=[-1, 0], target=0.125 + 1e-9)
    assert result.x == pytest.approx([1.75, -1.75], abs=1e-4)
    assert result.nfail > 0


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"type": "le", "fun": q}, "needs the type 'eq' or 'ineq'"),
        ({"type": "eq", "func": q}, "Did you mean 'fun'"),
        ([ABOVE, {"type": "eq"}], "constraint 1 needs a function"),
        (q, "must be a dict, LinearConstraint"),
        (LinearConstraint([[1, 1, 1]], 0), "3 columns for 2 variables"),
        (NonlinearConstraint(q, 1, 0), "lower <= upper"),
        (NonlinearConstraint(q, [0, 0], 1, keep_feasible=[True] * 3), "limits of one length"),
        ({"type": "ineq", "fun": lambda x: [x[0] > 0, x[1] > 0]}, "returned True or False"),
        ({"type": "ineq", "fun": lambda x: (x[0], bool(x[1] > 0))}, "returned True or False"),
        (NonlinearConstraint(q, [0, 0], 1), r"returned shape \(\)"),
        ({"type": "ineq", "fun": lambda x: x[0] > 0}, "returned True or False"),
        ({"type": "eq", "fun": lambda x: None}, "what constraint 0 returns.*None"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_constraint_is_named(limits, message):
    spy = Spy()
    with pytest.raises((TypeError, ValueError), match=message):
        solve("hypercube", spy, constraints=limits)
    assert spy.calls <= 1


def test_the_number_of_constraints_cannot_change():
    optimizer, spy = CLASSES["hypercube"](BOX, budget=50, seed=0), Spy()
    with pytest.raises(ValueError, match="gave 2 values at a point, but 1 at earlier") as caught:
        optimizer.minimize(spy, constraints={"type": "ineq", "fun": lambda x: x[: 1 + (spy.calls > 3)]})
    assert caught.value.partial_result.nfev == 3
    assert spy.calls == 4
    with pytest.raises(ValueError, match="pass them again"):
        optimizer.minimize(q)
    with pytest.raises(ValueError, match="got 0 constraint values a point, but earlier points had 1"):
        optimizer.tell([0, 0], 1.0)


def test_a_series_of_booleans_is_refused():
    pandas = pytest.importorskip("pandas")
    with pytest.raises(TypeError, match="returned True or False"):
        solve("auto", constraints={"type": "ineq", "fun": lambda x: pandas.Series(x) > 0})


@every_method
def test_huge_values_keep_their_order_under_a_constraint(method):
    spy = Spy(lambda x: 1e200 * (1 + q(x)))
    result = solve(method, spy, constraints=ABOVE, budget=300)
    feasible = spy.points[spy.points.sum(axis=1) >= -1e-8]
    assert result.success
    assert result.fun == min(map(spy.fun, feasible)) == result.history[-1, 1] < 1.5e200


def test_a_point_that_only_the_first_tight_tolerance_ruled_out_becomes_the_best():
    optimizer = CLASSES["auto"](BOX, seed=0)
    optimizer.tell([0, 0], 1.0, constraints=[1e-12])
    optimizer.tell([1, 0], 2.0, constraints=[-1e-12])
    assert optimizer.result.fun == 2
    optimizer.tell([[2, y] for y in range(-5, 5)], np.zeros(10), constraints=np.full(10, 3.0))
    assert (optimizer.result.fun, optimizer.result.success) == (1, True)
