"""`residuals=True`, with each of the library's other features."""

import copy
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning
from swing import BEST, BOUNDS, TRUTH, T, Y, assert_best, jacobian, residuals, swing

import hcadapters as hc
import hcadapters.scipy
from comparisons.problems import nist
from comparisons.problems.more_wild import MORE_WILD

NEAR = [2, 0.15, 4.05, 0.5]
LARGEST = np.finfo(float).max


def fit(fun=residuals, **keywords):
    return hc.minimize(fun, **{"bounds": BOUNDS, "residuals": True, "budget": 2000, "seed": 0, **keywords})


def test_a_fit_has_the_residuals_and_the_covariance_of_curve_fit():
    result = fit()
    assert_best(result.x, result.covariance)
    np.testing.assert_array_equal(result.residuals, residuals(result.x))
    assert result.fun == pytest.approx(np.sum(result.residuals**2), rel=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"bounds": None, "x0": [1, 1, 3, 1]},
        {"bounds": [(0, None), (0, None), (0, 12), (None, None)], "x0": [1, 1, 1, 1]},
        {"bounds": [(-LARGEST, LARGEST), (-1e10, 1e10), (0, 12), (-1e20, 1e20)]},
        {"bounds": [(1e-3, 10), (1e-4, 1), (0.01, 12), (-5, 5)], "log": [1, 1, 1, 0]},
        {"jac": jacobian},
        {"min_batch": 4},
    ],
    ids=["box", "no bounds", "half open", "far bounds", "log", "jacobian", "batches"],
)
def test_the_global_fit_is_found(keywords, seed):
    result = fit(**keywords, budget=None, seed=seed)
    assert_best(abs(result.x), result.covariance)
    assert result.minima[0].fun == result.fun


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hypercube", "hypercube_plus", "filled_function", "plane_search"])
def test_every_method_ends_with_gauss_newton(method):
    result = fit(method=method, x0=NEAR, budget=800)
    assert_best(result.x, result.covariance)


def test_a_jacobian_gives_the_gradient_to_a_search_that_knows_only_the_sum(monkeypatch):
    monkeypatch.setattr("hcadapters.searches.local.choice.suits_gauss_newton", lambda context: False)
    result = fit(method="filled_function", x0=NEAR, jac=jacobian, restarts=False)
    assert result.njev > 0
    assert result.fun == pytest.approx(np.sum(residuals(BEST) ** 2), rel=1e-6)


def test_scipy_passes_residuals_as_an_option():
    options = {"residuals": True, "restarts": False}
    result = scipy.optimize.minimize(residuals, NEAR, method=hcadapters.scipy.auto, options=options)
    assert_best(result.x, result.covariance)
    assert result.nfev < 100
    assert "converged" in result.message


def test_a_given_jacobian_replaces_differences():
    result = fit(x0=NEAR, jac=jacobian, restarts=False)
    assert_best(result.x, result.covariance, digits=6)
    assert result.nfev < 20


def test_a_fixed_variable_has_no_variance():
    result = fit(bounds=[*BOUNDS[:3], (1, 1)], x0=[*NEAR[:3], 1], restarts=False)
    best, covariance = scipy.optimize.curve_fit(lambda t, *p: swing(t, *p, 1), T, Y, TRUTH[:3])
    np.testing.assert_allclose(result.x, [*best, 1], rtol=1e-5)
    np.testing.assert_allclose(result.covariance, np.pad(covariance, (0, 1)), rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_integers_are_searched_and_the_rest_is_fitted(seed):
    result = fit(integrality=[1, 0, 1, 0], budget=2500, seed=seed)
    (decay, rest), covariance = scipy.optimize.curve_fit(lambda t, k, c: swing(t, 3, k, 4, c), T, Y, [0.1, 1])
    np.testing.assert_allclose(result.x, [3, decay, 4, rest], rtol=1e-5)
    np.testing.assert_allclose(
        np.diag(result.covariance), [0, covariance[0, 0], 0, covariance[1, 1]], rtol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint([1, 0, 0, 1], -np.inf, 3.5),
        LinearConstraint([1, 0, 0, 1], 3.5, 3.5),
        NonlinearConstraint(lambda p: p[0] * p[1], 0.35, 0.35),
        NonlinearConstraint(lambda p: p[0] ** 2 + p[3] ** 2, 0, 4),
        NonlinearConstraint(lambda p: p[0] ** 2 + p[3] ** 2, 0, 4, keep_feasible=True),
    ],
    ids=["linear", "linear equality", "equality", "ball", "kept feasible"],
)
def test_constraints_hold_at_the_constrained_best(constraint):
    plain = copy.copy(constraint)
    plain.keep_feasible = np.array([False])  # SLSQP cannot
    reference = scipy.optimize.minimize(
        lambda p: np.sum(residuals(p) ** 2), BEST, constraints=plain, method="SLSQP", tol=1e-14
    )
    result = fit(constraints=constraint, budget=5000, target=reference.fun * (1 + 1e-7))
    assert result.success
    assert result.fun == pytest.approx(reference.fun, rel=1e-6)
    assert np.isfinite(result.covariance).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_failures_by_region_and_by_chance_are_passed(seed):
    rng = np.random.default_rng(seed)
    result = fit(
        lambda p: residuals(p) if p[2] > 2 and rng.random() > 0.05 else np.nan, budget=2500, seed=seed
    )
    assert result.nfail > 0
    assert_best(result.x, result.covariance, digits=3)


@pytest.mark.slow
@pytest.mark.parametrize("spoil", ["rounded", "single precision", "noisy"])
def test_noise_that_defeats_differences_leaves_a_fit_and_its_error_bars(spoil):
    rng = np.random.default_rng(1)
    fun = {
        "rounded": lambda p: swing(T, *p).round(4) - Y,
        "single precision": lambda p: residuals(p.astype("f4")).astype("f4"),
        "noisy": lambda p: residuals(p) + 1e-4 * rng.standard_normal(len(T)),
    }[spoil]
    result = fit(fun, x0=NEAR, restarts=False)
    assert_best(result.x, result.covariance, digits=2)


def test_ask_and_tell_take_residuals():
    optimizer = hc.Auto(BOUNDS, budget=2000, seed=0)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(points, residuals=[residuals(x) for x in points])
    assert_best(optimizer.result.x, optimizer.result.covariance)


@pytest.mark.slow
def test_workers_and_saving_at_any_moment_change_nothing():
    serial = fit(budget=350, x0=NEAR)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(fit(budget=350, x0=NEAR, workers=pool).history, serial.history)
    results = []
    for reloads in (False, True):
        optimizer = hc.Auto(BOUNDS, x0=NEAR, budget=350, seed=0)
        while not optimizer.done:
            points = optimizer.ask()
            optimizer.tell(points, residuals=[residuals(x) for x in points])
            optimizer = hc.load(optimizer.__reduce__()[1][0]) if reloads else optimizer
        results.append(optimizer.result)
    for field in ("history", "residuals", "covariance"):
        np.testing.assert_array_equal(results[0][field], results[1][field])


@pytest.mark.slow
def test_memory_and_checkpoints_grow_with_the_parameters_and_not_the_evaluations(tmp_path):
    t = np.linspace(4, 14, 50_000)
    y = swing(t, *TRUTH) + 0.05 * np.random.default_rng(0).standard_normal(len(t))
    tracemalloc.start()
    try:
        result = fit(lambda p: swing(t, *p) - y, x0=NEAR, budget=60, checkpoint=tmp_path / "fit.npz")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(result.x, TRUTH, rtol=0.01)
    assert peak < 55 * y.nbytes
    assert (tmp_path / "fit.npz").stat().st_size < 20 * y.nbytes


@pytest.mark.parametrize(
    ("fun", "named"),
    [
        (lambda p: p[0] * p[1] * T + p[2] - Y, r"cannot tell apart x\[0\], x\[1\]$"),
        (lambda p: p[0] * T + p[2] - Y, r"does not depend on x\[1\]$"),
        (lambda p: [p[0] + p[1] - 1, p[2]], r"fewer residuals \(2\) than parameters \(3\)"),
    ],
)
def test_parameters_that_the_data_do_not_determine_are_named_once(fun, named):
    optimizer = hc.Auto([(-5, 5)] * 3, x0=[1, 1, 1], restarts=False, seed=0)
    with pytest.warns(OptimizeWarning, match=named) as caught:
        result = optimizer.minimize(fun, residuals=True, callback=lambda x: None)
    assert len(caught) == 1
    assert np.isinf(result.covariance[1, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.isinf(optimizer.result.covariance[1, 1])


def test_named_variables_keep_their_order_and_their_names():
    space = {"gain": hc.Real(0.1, 10, log=True), "slope": (-5, 5), "rest": (-5, 5)}
    with pytest.warns(OptimizeWarning, match=r"cannot tell apart gain, slope$"):
        result = fit(lambda p: p["gain"] * p["slope"] * T + p["rest"] - Y, bounds=space, restarts=False)
    assert result.x["rest"] == pytest.approx(np.polyfit(T, Y, 1)[1], rel=1e-6)
    assert np.isfinite(np.diag(result.covariance)).tolist() == [False, False, True]
    assert "residuals" not in result.evaluations


def test_the_covariance_is_nan_until_a_jacobian_is_known():
    assert np.isnan(fit(budget=3).covariance).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_equally_good_fits_are_all_listed(seed):
    result = fit(bounds=[(0, 10), (0, 1), (-6, 6), (-5, 5)], budget=2500, seed=seed)
    frequencies = sorted(each.x[2] for each in result.minima if each.fun < 1.001 * result.fun)
    np.testing.assert_allclose(frequencies, [-BEST[2], BEST[2]], rtol=1e-4)


@pytest.mark.parametrize(
    ("fun", "error", "message"),
    [
        (lambda p: np.ones(3 if p[0] < 5 else 4) * p[0], ValueError, "changed length"),
        (lambda p: ["a"] * 3, TypeError, "real numbers"),
    ],
)
def test_bad_residuals_are_refused(fun, error, message):
    with pytest.raises(error, match=message):
        fit(fun)


@pytest.mark.slow
@pytest.mark.parametrize("name", nist.MODELS)
def test_nists_certified_deviations_are_matched_to_four_digits(name):
    problem = nist.regression(name)
    result = hc.minimize(problem.residuals, problem.starts[1], residuals=True, restarts=False, seed=0)
    np.testing.assert_allclose(result.x, problem.values, rtol=1e-5)
    # Lanczos1's residuals are the rounding of its data to 13 digits, and a float holds only three of theirs.
    tolerance = 5e-3 if name == "Lanczos1" else 1e-4
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), problem.deviations, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Bennett5", "MGH09", "MGH10", "Eckerle4", "Lanczos3", "Thurber"])
@pytest.mark.parametrize("seed", range(2))
def test_nists_hard_problems_need_only_a_box(name, seed):
    problem = nist.regression(name)
    budget = 400 * len(problem.values)
    result = fit(problem.residuals, bounds=problem.bounds, budget=budget, target=problem.target, seed=seed)
    assert result.fun <= problem.target


@pytest.mark.parametrize(("noise", "left"), [(0, 1e-5), (0.01, 1e-3)])
@pytest.mark.parametrize("name", ["Watson 6", "Mancino 5, far", "Powell singular"])
def test_a_descent_takes_few_calls_with_or_without_noise(name, noise, left):
    fun, x0, least = MORE_WILD[name]
    rng = np.random.default_rng(0)
    result = hc.minimize(
        lambda x: rng.normal(fun(x), noise * abs(fun(x))),
        x0,
        residuals=True,
        budget=7 * (len(x0) + 1),
        seed=0,
    )
    assert np.sum(fun(result.x) ** 2) - least <= left * np.sum(fun(x0) ** 2)
