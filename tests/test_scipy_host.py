"""`hc.minimize`, and the methods inside the real scipy, lmfit and statsmodels."""

import inspect

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, basinhopping, minimize, rosen, rosen_der
from support import BEST, BOX, CLASSES, Spy, assert_same_result, every_method, q, q_gradient, solve

import hcadapters as hc
import hcadapters.scipy


@pytest.fixture(params=CLASSES)
def name(request):
    return request.param


@pytest.fixture
def hosted(name):
    return getattr(hcadapters.scipy, name)


def test_scipy_gives_what_hc_minimize_gives(name, hosted):
    options = {"maxfev": 1500, "seed": 0}
    result = minimize(
        lambda x, a: a * q(x), [0, 0], args=(2,), method=hosted, bounds=BOX, tol=1e-9, options=options
    )
    assert_same_result(
        result, hc.minimize(lambda x, a: a * q(x), [0, 0], 2, name, bounds=BOX, tol=1e-9, **options)
    )
    assert set(result) == {
        "x",
        "fun",
        "nfev",
        "nit",
        "success",
        "status",
        "message",
        "nfail",
        "history",
        "fun_error",
        "evaluations",
        "minima",
        "groups",
    }
    assert result.x == pytest.approx(BEST, abs=1e-4)
    assert options == {"maxfev": 1500, "seed": 0}


def test_what_scipy_passes_unchecked(hosted):
    def run(x0, **arguments):
        return minimize(q, x0, method=hosted, options={"maxfev": 30, "seed": 0}, **arguments)

    x0 = np.array([1, 1], np.float32)
    first = run([1, 1], bounds=BOX)
    assert_same_result(run(x0, bounds=Bounds(-5, 5), constraints=None), first)
    assert_same_result(run(x0, bounds=np.array(BOX), constraints=[], hess=np.eye, jac="2-point"), first)
    assert x0.tolist() == [1, 1]
    assert run(None, bounds=BOX).nfev == 30


def test_jac_true_costs_one_call_a_point(hosted):
    spy = Spy(lambda x: (rosen(x), rosen_der(x)))
    result = minimize(spy, [-1.2, 1, 0], method=hosted, jac=True, options={"seed": 0, "target": 1e-9})
    assert result.nfev == result.njev == spy.calls
    assert result.fun < 1e-8
    np.testing.assert_array_equal(result.jac, rosen_der(result.x))


@pytest.mark.parametrize(
    "method", [name for name in CLASSES if name != "plane_search"]
)  # its finish is a simplex
def test_a_gradient_replaces_finite_differences(method):
    weights = np.linspace(1, 10, 40)

    def run(**arguments):
        return hc.minimize(
            lambda x: weights @ (x - 0.3) ** 2, np.zeros(40), method=method, seed=0, target=1e-10, **arguments
        )

    exact, differences = run(jac=lambda x: 2 * weights * (x - 0.3)), run()
    assert exact.status == differences.status == 3
    assert exact.nfev < differences.nfev / 4


@every_method
def test_a_faulty_gradient_is_named(method):
    with pytest.raises(ValueError, match="gradient must have 2 components"):
        solve(method, jac=lambda x: np.ones(3), budget=300)
    with pytest.raises(TypeError, match=r"must return \(value, gradient\)"):
        solve(method, jac=True)
    assert solve(method, jac=lambda x: q_gradient(x) * np.nan).fun < 1e-8


def test_both_kinds_of_callback(hosted):
    def run(callback):
        return minimize(
            q, [0, 0], method=hosted, bounds=BOX, callback=callback, options={"maxfev": 900, "seed": 0}
        )

    points, results = [], []

    def spoil(xk):
        points.append(xk.copy())
        xk.fill(np.nan)

    result = run(lambda intermediate_result: results.append(intermediate_result))
    assert_same_result(run(spoil), result)
    np.testing.assert_array_equal(points, [each.x for each in results])
    assert set(range(1, result.nit + 1)) <= {each.nit for each in results}
    assert (results[-1].fun, results[-1].nfev) == (result.fun, result.nfev)

    def stop(intermediate_result):
        raise StopIteration

    stopped = run(stop)
    assert (stopped.status, stopped.success, stopped.nfev) == (99, False, results[0].nfev)


@pytest.mark.slow
def test_basinhopping(hosted):
    def wells(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0] + x[1] ** 2

    local = {"method": hosted, "options": {"seed": 0, "maxfev": 400}}
    result = basinhopping(wells, [1.0, 1.0], niter=8, stepsize=1, minimizer_kwargs=local, seed=1)
    assert result.x == pytest.approx([-0.19507, 0], abs=1e-3)
    local["options"]["box"] = [(0.1, 0.3), (-1, 1)]
    with pytest.warns(UserWarning, match="clipped"):
        result = basinhopping(wells, [1.0, 1.0], niter=2, minimizer_kwargs=local, seed=1)
    assert result.x == pytest.approx([0.23417, 0], abs=1e-3)


def test_as_the_local_method_of_dual_annealing(hosted):
    local = {"method": hosted, "options": {"seed": 0, "maxfev": 300}}
    assert scipy.optimize.dual_annealing(q, BOX, maxiter=2, minimizer_kwargs=local, seed=0).fun < 1e-8


@pytest.mark.slow
def test_an_lmfit_fit(hosted):
    lmfit = pytest.importorskip("lmfit")
    t = np.linspace(0, 5, 40)
    data = 3 * np.exp(-0.8 * t) + np.random.default_rng(0).normal(0, 0.02, 40)
    parameters = lmfit.create_params(a={"value": 1, "min": 0, "max": 10}, k={"value": 2, "min": 0})
    fitter = lmfit.Minimizer(lambda p: p["a"] * np.exp(-p["k"] * t) - data, parameters)
    fit, reference = fitter.scalar_minimize(method=hosted, options={"seed": 0}), fitter.leastsq()
    assert fit.success
    assert not fit.aborted
    assert fit.params.valuesdict() == pytest.approx(reference.params.valuesdict(), rel=1e-4)


@pytest.mark.slow
def test_a_statsmodels_logit_matches_newton(hosted):
    logit = pytest.importorskip("statsmodels.discrete.discrete_model").Logit
    rng = np.random.default_rng(0)
    inputs = np.column_stack([np.ones(300), rng.normal(size=(300, 3)) * [1, 5, 0.3]])
    model = logit(rng.random(300) < 1 / (1 + np.exp(-inputs @ [0.5, -1, 0.2, 3])), inputs)
    fit = model.fit(method="minimize", min_method=hosted, seed=0, disp=False)
    assert fit.mle_retvals["converged"]
    assert fit.params == pytest.approx(model.fit(method="newton", disp=False).params, abs=1e-4)


def test_the_positional_order_is_scipys():
    theirs = list(inspect.signature(minimize).parameters)
    assert list(inspect.signature(hc.minimize).parameters) == [*theirs, "keywords"]
    assert sorted(hcadapters.scipy.__all__) == sorted({"auto", *CLASSES})


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("HO", "hypercube"),
        ("hos+", "hypercube_plus"),
        ("Plane-Search", "plane_search"),
        (hc.Hypercube, "hypercube"),
        (hcadapters.scipy.filled_function, "filled_function"),
        (None, "auto"),
    ],
)
def test_spellings_of_a_method(spelling, name):
    assert_same_result(solve(spelling, budget=20), solve(name, budget=20))


@pytest.mark.parametrize(
    "bounds", [BOX, [(0, None), (0, 1)], Bounds([0, 0], [1, 1]), zip([0], [1], strict=True)]
)
def test_bounds_in_the_place_of_x0(bounds):
    with pytest.raises(TypeError, match="pass it as bounds="):
        hc.minimize(q, bounds)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "hypercub"}, "Did you mean 'hypercube'"),
        ({"method": minimize}, "method must be a name"),
        ({"method": "ho", "populaton": 5}, "Did you mean 'population'"),
        ({"options": {"max_fev": 5}}, "Did you mean 'maxfev'"),
        ({"n_jobs": 2}, "Did you mean 'workers'"),
        ({"budgt": None}, "Did you mean 'budget'"),
        ({"options": {"budget": 5}, "budget": 6}, "budget is given twice"),
        ({"options": [("budget", 5)]}, "options must be a dict"),
        ({"seed": 0, "rng": 0}, "give only one"),
        ({"seed": -1}, "seed must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"box": BOX}, "give only one"),
        ({"budget": "100"}, "budget must be a whole number"),
        ({"preset": "best"}, "preset must be one of"),
        ({"restarts": 3}, "restarts must be True or False"),
        ({"tol": -1}, "tol must be a number"),
        ({"vectorized": True, "fun": lambda x: x}, "one point a column"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hc.minimize(**{"fun": q, "bounds": BOX, **arguments})


def test_bounds_from_a_table_and_numbers_from_arrays():
    table = pytest.importorskip("pandas").DataFrame(BOX, columns=["lower", "upper"])
    result = solve("hypercube", bounds=table, budget=np.array(200), target=np.array(0.1))
    assert_same_result(result, solve("hypercube", budget=200, target=0.1))


def test_a_class_says_what_it_does_not_take():
    with pytest.raises(TypeError, match=r"workers is an argument of minimize\(\)"):
        hc.Hypercube(BOX, workers=2)
    with pytest.raises(TypeError, match="base class"):
        hc.Optimizer(BOX)
