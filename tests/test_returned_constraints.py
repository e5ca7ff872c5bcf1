"""`constraints=True`: one call of a simulator gives the objective and the constraints."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import BEST, BOX, Spy, assert_same_result, every_method, q, q_gradient, solve

import hcadapters as hc
import hcadapters.scipy
from hcadapters.compat import differential_evolution

# The point of the line x0 + x1 = 1 that is nearest to BEST, among those with x0 <= 2.
CORNER = [2, -1]


def simulator(x):
    return q(x), [x[0] - 2, -10 - x[1]], x[0] + x[1] - 1


@every_method
def test_each_point_costs_one_call(method):
    spy = Spy(simulator)
    result = solve(method, spy, constraints=True, budget=None, maxfev=1500, x0=[0, 0], restarts=False)
    assert result.x == pytest.approx(CORNER, abs=1e-5)
    assert (result.success, result.nfev, result.maxcv <= 1e-8) == (True, spy.calls, True)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: (q(x), x[0] - 1),
        lambda x: [q(x), np.array([[x[0] - 1], [-1]])],
        lambda x: (q(x), {"stress": x[0] - 1, "mass": -1}, None),
        lambda x: (q(x), [], [x[0] - 1]),
    ],
    ids=["number", "array", "dict", "equalities alone"],
)
def test_the_forms_of_the_constraints(form):
    assert solve("auto", form, constraints=True, budget=80).x == pytest.approx([1, -2], abs=1e-5)


def test_through_scipy_and_beside_other_constraints():
    others = [LinearConstraint([0, 1], -0.5, np.inf), True, NonlinearConstraint(np.sum, 0, 9)]
    result = scipy.optimize.minimize(
        simulator,
        [0, 0],
        method=hcadapters.scipy.auto,
        jac=q_gradient,
        bounds=BOX,
        constraints=others,
        options={"budget": 200, "seed": 0},
    )
    assert result.x == pytest.approx([1.5, -0.5], abs=1e-5)


def test_with_names_and_integers():
    result = hc.minimize(
        lambda v: ((v["x"] - 3) ** 2 + (v["n"] - 4) ** 2, v["x"] + v["n"] - 4.6),
        bounds={"x": (-5, 5), "n": hc.Integer(0, 9)},
        constraints=True,
        budget=250,
        seed=0,
    )
    assert result.x == pytest.approx({"x": 1.6, "n": 3})


def test_with_residuals():
    result = solve(
        "auto", lambda x: (x - BEST, *simulator(x)[1:]), constraints=True, residuals=True, budget=200
    )
    assert result.x == pytest.approx(CORNER, abs=1e-5)


def test_with_several_objectives():
    result = solve("auto", lambda x: ([x @ x, q(x)], 0.5 - x[0]), constraints=True, objectives=2, budget=200)
    assert len(result.x) > 10
    assert 0.5 - 1e-8 <= result.x[:, 0].min() < 0.6


def test_vectorised_calls_workers_and_a_resumed_checkpoint_change_nothing(tmp_path):
    def run(fun=simulator, **keywords):
        return solve("auto", fun, constraints=True, budget=120, **keywords)

    def interrupted(x):
        if spy.calls == 50:
            raise OSError("the licence server is down")
        return simulator(x)

    plain, spy = run(), Spy(interrupted)
    assert_same_result(plain, run(vectorized=True))
    with ThreadPoolExecutor(2) as threads:
        assert_same_result(plain, run(workers=threads))
    with pytest.raises(OSError, match="licence"):
        run(spy, checkpoint=tmp_path / "run.npz")
    assert_same_result(plain, run(checkpoint=tmp_path / "run.npz"))


@pytest.mark.parametrize("failure", [np.nan, (np.nan, None), (np.inf, np.nan, np.nan), "raise"], ids=str)
@pytest.mark.filterwarnings("ignore:an evaluation counts as failed")
def test_a_failure_need_not_give_constraints(failure):
    def flaky(x):
        if x[0] > -1:
            return simulator(x)
        return 1 / 0 if failure == "raise" else failure

    result = solve("auto", flaky, x0=[-4, 0], constraints=True, catch=ZeroDivisionError, budget=150)
    assert result.x == pytest.approx(CORNER, abs=1e-5)
    assert result.nfail > 0


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (1.0, r"must return \(value, inequalities\) or"),
        (np.ones(3), r"must return \(value, inequalities\) or"),
        ([1.0, 2.0, 3.0], "put the inequalities in a list of their own"),
        ((1.0, [0.0], 0.0), "gave 3 values at a point, but 4 at earlier"),
        ((1.0, [True, False], 0.0), "inequalities hold True or False"),
        ((1.0, "none", 0.0), "the inequalities that the objective returns must be real"),
    ],
)
def test_a_wrong_return_is_named_and_loses_nothing(wrong, message):
    optimizer = hc.Auto(BOX, budget=60, seed=0)
    spy = Spy(lambda x: wrong if spy.calls == 20 else simulator(x))
    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.minimize(spy, constraints=True, catch=Exception)
    assert optimizer.result.nfev == 19
    assert optimizer.minimize(spy, constraints=True).nfev == 60


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve("auto", simulator), "and with its constraints, constraints=True"),
        (lambda: solve("auto", simulator, constraints=True, jac=True), "jac=True cannot go with constraints"),
        (lambda: differential_evolution(simulator, BOX, constraints=True), "constraints=True is not scipy's"),
        (
            lambda: solve("auto", lambda x: (q(x), np.ones((2, 17))), constraints=True, vectorized=True),
            r"its inequalities must have shape \(m, ",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_a_profile_counts_a_returned_equality_as_it_does_any_other():
    data = np.array([1.1, 2.3, 2.9, 4.2, 4.8])

    def residuals(p):
        return p[0] + p[1] * np.arange(5) - data

    tie = NonlinearConstraint(lambda p: p[0] - p[1] ** 2, 0, 0)
    settings = {"bounds": [(0, 3)] * 2, "residuals": True, "seed": 0}
    x = hc.minimize(residuals, constraints=tie, budget=300, **settings).x
    returned = hc.profile(lambda p: (residuals(p), [], tie.fun(p)), x, constraints=True, **settings)
    assert returned.intervals == pytest.approx(
        hc.profile(residuals, x, constraints=tie, **settings).intervals
    )
