"""Calls that were written for scipy's `differential_evolution` and `dual_annealing`, and every signature."""

import inspect
import math
import pickle

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import BEST, BOX, Spy, assert_same_result, every_method, q, q_gradient, rugged

from hcadapters.compat import basinhopping, differential_evolution, direct, dual_annealing, shgo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both = pytest.mark.parametrize("solver", [differential_evolution, dual_annealing])


def theirs(solver):
    return getattr(scipy.optimize, solver.__name__)


@pytest.mark.parametrize("solver", [basinhopping, differential_evolution, direct, dual_annealing, shgo])
def test_the_signature_is_scipys(solver):
    assert pickle.loads(pickle.dumps(solver)) is solver

    def shape(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    ours, scipys = shape(solver), shape(theirs(solver))
    assert ours.pop() == ("method", inspect.Parameter.KEYWORD_ONLY, "auto")
    if "rng" not in inspect.signature(theirs(solver)).parameters:  # before scipy 1.15
        ours = [("seed" if name == "rng" else name, *rest) for name, *rest in ours if name != "seed"]
    assert ours == scipys


@both
@every_method
@pytest.mark.slow
def test_a_huge_maxiter_converges_and_the_best_point_is_evaluated_last(solver, method):
    spy = Spy(lambda x: q(x) + 1)
    result = solver(spy, BOX, maxiter=10**9, seed=0, method=method)
    assert result.success
    assert result.x == pytest.approx(BEST, abs=1e-4)
    assert result.nfev == spy.calls < 30_000
    np.testing.assert_array_equal(spy.seen[-1], result.x)


@both
def test_the_result_has_scipys_fields(solver):
    result, reference = (each(q, BOX, maxiter=5, seed=0) for each in (solver, theirs(solver)))
    assert set(reference) - {"jac"} <= set(result)  # scipy has jac only where its polish gained
    assert type(result.message) is type(reference.message)


@both
@pytest.mark.parametrize("args", [(2, 3), [2, 3], np.array([2, 3])], ids=lambda args: type(args).__name__)
def test_args_are_unpacked(solver, args):
    assert solver(
        lambda x, a, b: a * q(x) + b, Bounds([-5, -5], [5, 5]), args, maxiter=5, seed=0
    ).fun == pytest.approx(3, abs=1e-3)


@both
def test_numpys_global_seed_counts_only_without_another(solver):
    def run(global_seed, **arguments):
        np.random.seed(global_seed)  # noqa: NPY002
        return solver(rugged, BOX, maxiter=1, method="hypercube", **arguments)

    assert_same_result(run(1), run(1))
    assert not np.array_equal(run(1).history, run(2).history)
    assert_same_result(run(1, seed=5), run(2, rng=5))


def test_ceilings():
    for maxfun in (1, 2, 50, 50.5):
        spy = Spy(rugged)
        assert dual_annealing(spy, BOX, maxfun=maxfun, seed=0).nfev == spy.calls == int(maxfun)
    spy = Spy(rugged)
    result = differential_evolution(spy, BOX, maxiter=2, popsize=4, polish=False, seed=0)
    assert result.nfev == spy.calls == 24
    np.testing.assert_array_equal(spy.seen[-1], result.x)


def test_tol_and_atol_say_what_counts_as_better():
    def cost(seed, **arguments):
        rng = np.random.default_rng(seed)
        return differential_evolution(
            lambda x: 1 + rugged(x) + rng.random() * 1e-3,
            [(-9, 9)] * 2,
            seed=seed,
            method="hypercube",
            **arguments,
        ).nfev

    # In a quarter of the runs no restart gains anything. If the tolerances were ignored, none would differ.
    for seed in range(8):
        strict, loose = cost(seed, tol=0), cost(seed, tol=100)
        if strict != loose:
            break
    assert strict > loose == cost(seed, tol=0, atol=100)


def test_an_init_array_is_evaluated_first_even_with_no_iterations():
    init, spy = np.random.default_rng(0).uniform(-6, 6, (7, 2)), Spy()
    result = differential_evolution(spy, BOX, init=init, x0=[1.5, -2], maxiter=0, polish=False)
    np.testing.assert_array_equal(spy.points[:7], [[1.5, -2], *init[1:].clip(-5, 5)])
    assert (result.fun, result.nfev, len(result.population)) == (0, 8, 7)


def test_one_warning_names_what_has_no_effect():
    quick = {"func": q, "bounds": BOX, "maxiter": 0, "seed": 0, "method": "hypercube"}
    differential_evolution(
        **quick,
        strategy="best1bin",
        mutation=[0.5, 1],
        recombination=0.7,
        polish=False,
        init="latinhypercube",
    )
    differential_evolution(**quick, updating="deferred", vectorized=True)
    dual_annealing(**quick, visit=2.62, minimizer_kwargs={"method": "L-BFGS-B", "bounds": BOX})
    with pytest.warns(UserWarning, match="no effect: init, mutation, strategy$") as caught:
        differential_evolution(**quick, strategy="rand1bin", mutation=0.8, init="sobol")
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match=r"no effect: minimizer_kwargs\['method'\], visit$"):
        dual_annealing(**quick, visit=2, minimizer_kwargs={"method": "Powell"})


def test_the_gradient_in_minimizer_kwargs_is_used():
    gradient = Spy(lambda x, scale: scale * q_gradient(x))
    result = dual_annealing(
        lambda x, scale: scale * q(x), BOX, args=(2,), minimizer_kwargs={"jac": gradient}, seed=0
    )
    assert result.njev == gradient.calls > 1


@every_method
def test_the_population_is_good_distinct_and_bounded(method):
    def check(intermediate_result):
        population, energies = intermediate_result.population, intermediate_result.population_energies
        assert 1 <= len(np.unique(population, axis=0)) == len(population) <= 30
        np.testing.assert_array_equal(energies, np.sort([fun(x) for x in population]))
        np.testing.assert_array_equal(population[0], intermediate_result.x)
        assert np.isfinite(energies).all()
        checked.append(len(population))

    def fun(x):
        return np.nan if x[0] < -1 else rugged(x)

    checked = []
    check(differential_evolution(fun, BOX, maxiter=20, x0=[0, 0], callback=check, seed=0, method=method))
    assert len(checked) > 1
    assert checked[-1] == 30


def test_the_callback_of_differential_evolution():
    calls, spy = [], Spy()
    assert differential_evolution(
        q, BOX, callback=lambda xk, convergence: calls.append((xk, convergence)), seed=0
    ).success
    assert calls[-1][0] == pytest.approx(BEST, abs=1e-4)
    assert 0 <= calls[0][1] < 1 <= calls[-1][1]
    for stop in (
        lambda xk, convergence: True,
        lambda intermediate_result: True,
        lambda intermediate_result: next(iter(())),
    ):
        result = differential_evolution(spy, BOX, callback=stop, seed=0)
        assert result.message == "callback function requested stop early"
        assert (result.success, result.nit) == (False, 1)
        np.testing.assert_array_equal(spy.seen[-1], result.x)


def test_a_callback_may_take_convergence_by_keyword_as_older_scipy_passed_it():
    assert not differential_evolution(q, BOX, callback=lambda xk, *, convergence: True, seed=0).success


def test_the_callback_of_dual_annealing():
    calls = []
    result = dual_annealing(rugged, BOX, maxiter=100, callback=lambda *call: calls.append(call), seed=0)
    assert all(rugged(x) == value and context in (0, 1, 2) for x, value, context in calls)
    assert (np.diff([value for _, value, _ in calls]) < 0).all()
    assert calls[-1][1] == result.fun
    assert not dual_annealing(rugged, BOX, callback=lambda x, f, context: True, seed=0).success


def test_vectorized_and_workers_give_the_serial_result():
    def run(fun, **arguments):
        return differential_evolution(fun, [(-5, 5)] * 3, maxiter=3, seed=0, **arguments)

    columns, in_process, serial = Spy(rugged), Spy(rugged), run(rugged)
    assert_same_result(run(columns, vectorized=True), serial)
    assert {(x.ndim, len(x)) for x in columns.seen} == {(2, 3)}
    # A map may ignore the function that it is handed.
    assert_same_result(run(in_process, workers=lambda _, points: [rugged(x) for x in points]), serial)
    assert not in_process.calls
    with pytest.warns(UserWarning, match="workers overrides vectorized"):
        assert_same_result(run(rugged, workers=map, vectorized=True), serial)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.slow
def test_constraints_and_integers(vectorized):
    limits = (
        LinearConstraint([[1, 0]], -np.inf, 0.5),
        NonlinearConstraint(lambda x: x[1] * x[1], 0, 2.5),
        Bounds(-4, 4),
    )
    result = differential_evolution(
        q, BOX, constraints=limits, integrality=[False, True], vectorized=vectorized, seed=0
    )
    assert result.x == pytest.approx([0.5, -1], abs=1e-4)
    assert [each.shape for each in result.constr] == [(1,), (1,), (2,)]
    assert result.maxcv == result.constr_violation == max(map(max, result.constr)) == 0


@pytest.mark.parametrize(
    "limit",
    [
        LinearConstraint([[1]], 3, np.inf),
        NonlinearConstraint(lambda x: x[0], 3, np.inf),
        NonlinearConstraint(lambda x: x[0] ** 3, 27, 1000, keep_feasible=True),
        Bounds(3, 20),
        {"type": "ineq", "fun": lambda x, least: x[0] - least, "args": (3,)},
    ],
    ids=["linear", "nonlinear", "keep_feasible", "Bounds", "dict"],
)
@pytest.mark.slow
def test_the_objective_is_not_called_where_an_inequality_fails(limit):
    before = np.copy(getattr(limit, "keep_feasible", False))
    spy = Spy(lambda x: x[0] - 2 * math.sqrt(x[0] - 3))
    result = differential_evolution(spy, [(0, 10)], constraints=limit, maxiter=10, seed=0)
    assert (result.success, result.maxcv, result.nfev) == (True, 0, spy.calls)
    assert result.fun == pytest.approx(2)
    assert getattr(limit, "keep_feasible", False) == before


def test_an_equality_may_share_a_constraint_with_an_inequality():
    spy, limit = Spy(), NonlinearConstraint(lambda x: [x[0] * x[1], x[0]], [1, 2], [1, np.inf])
    result = differential_evolution(spy, BOX, constraints=limit, maxiter=10, seed=0)
    assert result.success
    assert spy.points[:, 0].min() >= 2
    assert result.x[0] * result.x[1] == pytest.approx(1)


@pytest.mark.slow
def test_constraints_that_cannot_hold_mean_no_call_and_no_success():
    spy, limit = Spy(), NonlinearConstraint(lambda x: x @ x, -np.inf, -0.5)
    result = differential_evolution(spy, BOX, constraints=limit, maxiter=3, polish=False, seed=0)
    assert (result.success, spy.calls) == (False, 0)
    assert 0.5 <= result.maxcv < 0.6
    assert f"MAXCV = {result.maxcv}" in result.message


@both
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_an_objective_may_raise_on_a_bound_and_an_optimum_on_one_is_reached(solver, seed):
    data = np.random.default_rng(0).normal(3, 0.2, 30)

    def minus_log_likelihood(p):
        return 30 * math.log(p[1]) + ((data - p[0]) ** 2).sum() / 2 / p[1] ** 2

    result = solver(minus_log_likelihood, [(-10, 10), (0, 10)], seed=seed)
    assert result.x == pytest.approx([data.mean(), data.std()], rel=1e-5)
    assert solver(q, [(2, 5), (-1, 5)], seed=seed).x == pytest.approx([2, -1], abs=1e-14)


def test_a_map_sees_every_call_as_an_array_of_points_and_a_function_to_numbers():
    spy, shapes, returned = Spy(lambda x, lift: q(x) + lift), [], []

    def watching(function, points):
        shapes.append(points.shape)
        returned.extend(values := [function(x) for x in points])
        return values

    limit = NonlinearConstraint(lambda x: x @ x, 0, 4)
    result = differential_evolution(
        spy, BOX, (1,), constraints=limit, workers=watching, callback=lambda x, c: True, seed=0
    )
    assert sum(rows for rows, _ in shapes) == spy.calls == result.nfev
    assert {columns for _, columns in shapes} == {2}
    assert all(isinstance(value, float) for value in returned)
    assert result.fun == pytest.approx(1.25)


@pytest.mark.parametrize("name", ["tol", "atol"])
@pytest.mark.slow
def test_a_negative_tolerance_turns_the_early_stop_off(name):
    settings = {"func": q, "bounds": BOX, "maxiter": 100, "polish": False, "seed": 0}
    result = differential_evolution(**settings, **{name: -1})
    assert differential_evolution(**settings).nfev < result.nfev == 101 * 30
    assert result.nit == 100


@every_method
@pytest.mark.parametrize("maxiter", [0, 1, 10])
@pytest.mark.slow
def test_maxiter_bounds_the_callbacks_and_nit(method, maxiter):
    def note(intermediate_result):
        counts.append(intermediate_result.nit)

    counts, settings = [], {"maxiter": maxiter, "popsize": 4, "seed": 0, "method": method}
    result = differential_evolution(rugged, BOX, callback=note, **settings)
    assert counts == list(range(1, maxiter + 1))
    assert result.nit == maxiter
    assert_same_result(result, differential_evolution(rugged, BOX, **settings))


def test_the_ceiling_leaves_fixed_variables_out():
    assert differential_evolution(rugged, BOX + [(1, 1)] * 5, maxiter=2, polish=False, seed=0).nfev == 90


def test_the_polish_follows_a_stop_by_the_callback():
    def stop(intermediate_result):
        shown.append(intermediate_result)
        return True

    shown, spy, rosen = [], Spy(scipy.optimize.rosen), scipy.optimize.rosen
    settings = {
        "constraints": LinearConstraint([1, 1], -np.inf, 3),
        "callback": stop,
        "popsize": 3,
        "seed": 0,
    }
    rough = differential_evolution(rosen, [(0, 2)] * 2, polish=False, **settings)
    result = differential_evolution(spy, [(0, 2)] * 2, **settings)
    assert result.fun < 1e-9 < rough.fun == shown[1].fun
    assert (result.success, result.nit, result.nfev) == (False, 1, spy.calls)
    assert result.fun == rosen(result.x) == result.population_energies[0] == result.history[-1, 1]
    for each in (shown[1], result):
        assert (each.constr_violation, each.constr[0].tolist()) == (0, [0])


def test_a_callable_polish_runs_with_the_integers_held():
    def polish(func, x, bounds, constraints):
        assert bounds.lb[1] == bounds.ub[1] == x[1]
        return scipy.optimize.OptimizeResult(x=np.array([1.5, x[1]]), fun=-1.0, success=True, nfev=1000)

    result = differential_evolution(q, BOX, maxiter=0, polish=polish, integrality=[False, True], seed=0)
    assert (result.x[0], result.fun, result.nfev) == (1.5, -1, 1031)
    with pytest.raises(ValueError, match="must be an OptimizeResult"):
        differential_evolution(q, BOX, maxiter=0, polish=lambda func, x, **keywords: x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"init": np.zeros((5, 3))}, r"init must be finite and of shape \(S, 2\)"),
        ({"init": "grid"}, "init must be one of"),
        ({"popsize": 0}, "popsize must be"),
        ({"maxiter": -1}, "maxiter must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"callback": 1}, "callback must be callable"),
    ],
)
def test_a_faulty_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        differential_evolution(q, BOX, **arguments)


@pytest.mark.parametrize("name", ["differential_evolution", "dual_annealing"])
@pytest.mark.slow
def test_rebinding_it_in_lmfit(name, monkeypatch):
    lmfit = pytest.importorskip("lmfit")
    monkeypatch.setattr(lmfit.minimizer, "differential_evolution", differential_evolution)
    monkeypatch.setattr(lmfit.minimizer, "scipy_dual_annealing", dual_annealing)
    t = np.linspace(0, 10, 60)
    data = 2 * np.sin(3.1 * t + 0.5) * np.exp(-0.2 * t) + np.random.default_rng(0).normal(0, 0.05, 60)
    truth = {"a": (2, 0, 5), "w": (3.1, 0.5, 6), "phase": (0.5, -1.5, 1.5), "k": (0.2, 0, 2)}
    parameters = lmfit.create_params(
        **{n: {"value": high * 0.8, "min": low, "max": high} for n, (_, low, high) in truth.items()}
    )
    fit = lmfit.minimize(
        lambda p: p["a"] * np.sin(p["w"] * t + p["phase"]) * np.exp(-p["k"] * t) - data,
        parameters,
        method=name,
        seed=0,
    )
    assert not fit.aborted
    assert fit.params.valuesdict() == pytest.approx({n: value for n, (value, _, _) in truth.items()}, abs=0.1)
