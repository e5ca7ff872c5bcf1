"""`curve_fit` and `least_squares` from hcadapters.compat."""

import contextlib
import math
import warnings

import lmfit
import numpy as np
import pytest
import scipy.optimize
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeWarning
from swing import BEST, TRUTH, T, Y, assert_best, jacobian, residuals, swing, swing_jacobian

from comparisons.problems import curves, nist
from hcadapters.compat import curve_fit, least_squares

FAR = [1, 0.1, 9, 1]  # scipy ends in another minimum from here
SIGMA = np.linspace(0.03, 0.1, len(T))
CORRELATED = np.outer(SIGMA, SIGMA) * 0.5 ** abs(np.subtract.outer(*[np.arange(len(T))] * 2))
OPTIONS = [
    {},
    {"sigma": SIGMA, "absolute_sigma": True},
    {"sigma": CORRELATED},
    {"jac": swing_jacobian, "sigma": SIGMA},
    {"bounds": (0, 15)},
    {"method": "trf", "loss": "soft_l1", "f_scale": 0.1},
]
X = np.linspace(6500, 6600, 120)


def line(x, height, centre, width):
    return height * np.exp(-(((x - centre) / width) ** 2))


def noisy(values, share=0.01):
    return values + share * np.ptp(values) * np.random.default_rng(0).standard_normal(np.shape(values))


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: " ".join(options))
def test_scipys_fit_stands_where_it_is_best_and_is_found_where_it_is_not(options):
    expected = scipy.optimize.curve_fit(swing, T, Y, TRUTH, **options)
    for ours, theirs in zip(curve_fit(swing, T, Y, TRUTH, **options), expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    with warnings.catch_warnings(), contextlib.suppress(RuntimeError):  # scipy may also give up
        warnings.simplefilter("ignore")
        assert abs(scipy.optimize.curve_fit(swing, T, Y, FAR, maxfev=5000, **options)[0][2] - 4) > 0.5
    best, covariance = curve_fit(swing, T, Y, FAR, **options)
    np.testing.assert_allclose(best, expected[0], rtol=1e-4)
    np.testing.assert_allclose(np.diag(covariance), np.diag(expected[1]), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in curves.TUNING if name != "peak on a falling background"])
def test_everyday_curves_need_no_guess(name):
    sample = curves.sample(curves.CURVES[name], 0)
    assert sample.is_right(curve_fit(sample.model, sample.x, sample.y)[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MGH10", "Eckerle4", "Hahn1", "Rat43"])
def test_nists_deviations_are_matched_from_no_guess(name):
    problem = nist.regression(name)
    best, covariance = curve_fit(problem.model, problem.x, problem.y, np.ones(len(problem.values)))
    np.testing.assert_allclose(best, problem.values, rtol=1e-4)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), problem.deviations, rtol=1e-4)


def test_full_output_describes_our_fit_as_minpack_would():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    calls = []
    best, covariance, info, message, status = curve_fit(
        lambda t, *p: calls.append(p) or swing(t, *p), T, Y, FAR, full_output=True, maxfev=1500
    )
    assert_best(best, covariance)
    theirs = scipy.optimize.curve_fit(swing, T, Y, BEST, full_output=True)[2]
    assert info.pop("minima")[0].x == pytest.approx(best)
    assert {key: np.shape(value) for key, value in info.items()} == {
        k: np.shape(v) for k, v in theirs.items()
    }
    np.testing.assert_array_equal(info["ipvt"], theirs["ipvt"])
    np.testing.assert_allclose(abs(np.diag(info["fjac"])), abs(np.diag(theirs["fjac"])), rtol=1e-4)
    np.testing.assert_array_equal(info["fvec"], residuals(best))
    assert status == 1
    assert "global" in message
    assert abs(info["nfev"] - len(calls)) <= 2
    assert len(calls) <= 1500
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.slow
def test_the_plainest_twin_is_returned():
    def two(x, a, m, s, b, n, w):
        return line(x, a, m, s) + line(x, b, n, w)

    def wave(t, height, frequency, phase):
        return height * np.sin(frequency * t + phase)

    y = noisy(two(X, 2, 6530, 3, 5, 6570, 4))
    np.testing.assert_allclose(curve_fit(two, X, y)[0], [2, 6530, 3, 5, 6570, 4], rtol=0.05)
    guess = [1, 9000, -1, 1, 5000, -1]
    np.testing.assert_allclose(curve_fit(two, X, y, guess)[0], [5, 6570, -4, 2, 6530, -3], rtol=0.05)
    t = 3.3 + 40 * np.arange(100)
    for frequency in (0.003, 0.02, 0.07):
        found = curve_fit(wave, t, noisy(wave(t, 2, frequency, -1)))[0]
        np.testing.assert_allclose(found, [2, frequency, -1], rtol=0.02)


@pytest.mark.slow
def test_tiny_units_under_bounds_keep_their_covariance():
    y = noisy(line(X, 1, 6563, 3))
    expected = scipy.optimize.curve_fit(line, X, y, [1, 6563, 3])
    best, covariance = curve_fit(line, X, 1e-19 * y, bounds=(0, np.inf))
    np.testing.assert_allclose(best, expected[0] * [1e-19, 1, 1], rtol=1e-5)
    np.testing.assert_allclose(np.diag(covariance), np.diag(expected[1]) * [1e-38, 1, 1], rtol=1e-3)


@pytest.mark.slow
def test_outliers_do_not_draw_a_robust_fit():
    y = noisy(line(X, 1, 6563, 5))
    y[[10, 40, 100]] += 30
    best = curve_fit(line, X, y, method="trf", loss="cauchy", f_scale=0.03)[0]
    np.testing.assert_allclose(best, [1, 6563, 5], rtol=0.03)


@pytest.mark.slow
def test_lists_pandas_and_gaps():
    pandas = pytest.importorskip("pandas")
    y = noisy(line(X, 2, 6563, 3))
    expected = scipy.optimize.curve_fit(line, X, y, [2, 6563, 3])[0]
    table = pandas.DataFrame({"x": [*X, 1.0, np.nan], "y": [*y, np.nan, 1.0]}).sample(frac=1, random_state=0)
    for best, _ in (
        curve_fit(line, list(X), list(y)),
        curve_fit(line, table.x, table.y, nan_policy="omit"),
        curve_fit(lambda rows, a, m, s: line(rows["x"], a, m, s), table, table.y, nan_policy="omit"),
    ):
        np.testing.assert_allclose(best, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_long_curve_is_searched_by_a_sample_and_fitted_whole():
    x, sizes = np.linspace(6500, 6600, 40_000), []
    y = noisy(line(x, 2, 6563, 3), 0.2)
    best, covariance = curve_fit(lambda x, a, m, s: sizes.append(len(x)) or line(x, a, m, s), x, y)
    expected = scipy.optimize.curve_fit(line, x, y, [2, 6563, 3])
    np.testing.assert_allclose(best, expected[0], rtol=1e-5)
    np.testing.assert_allclose(np.diag(covariance), np.diag(expected[1]), rtol=1e-3)
    assert np.median(sizes) < len(x) / 4


@pytest.mark.slow
def test_a_model_that_raises_at_the_default_start_and_elsewhere():
    class OutOfRangeError(Exception):
        pass

    def model(x, a, b):
        if abs(b) > 1e6:
            raise OutOfRangeError
        return a * np.exp(-x * math.sqrt(b - 50))

    x = np.linspace(0, 1, 30)
    np.testing.assert_allclose(curve_fit(model, x, model(x, 3, 59))[0], [3, 59], rtol=1e-6)


@pytest.mark.slow
def test_rates_through_a_loose_solver():
    def model(t, first, second):
        def slopes(_, y):
            return [-first * y[0], first * y[0] - second * y[1]]

        return solve_ivp(slopes, (4, 14), [1, 0], "LSODA", t, rtol=1e-4).y[1]

    best, covariance = curve_fit(model, T, noisy(model(T, 1.5, 0.3)), bounds=(0, 50), maxfev=400)
    assert (abs(best - [1.5, 0.3]) < 3 * np.sqrt(np.diag(covariance))).all()
    np.testing.assert_allclose(best, [1.5, 0.3], rtol=0.03)


def test_parameters_that_cannot_be_told_apart_are_named():
    with pytest.warns(OptimizeWarning, match=r"cannot tell apart gain, slope$") as caught:
        curve_fit(lambda t, gain, slope, rest: gain * slope * t + rest, T, Y, maxfev=300)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((swing, T, np.where(T > 13.9, np.nan, Y)), {}, ValueError, r"1 in ydata, first at \[59\].*omit"),
        ((swing, np.where(T > 13.9, np.inf, T), Y), {}, ValueError, "infinite values: 1 in xdata"),
        ((swing, T[:3], Y[:3]), {}, TypeError, "at least as many points as parameters"),
        ((swing, T[:3], Y[:3]), {"bounds": (0, 9)}, TypeError, "at least as many points as parameters"),
        ((swing, T, Y[:-1]), {}, ValueError, r"shape \(60,\), but ydata has shape \(59,\)"),
        ((swing, T, ["a"] * 60), {}, ValueError, "ydata must be real numbers"),
        ((swing, T, Y), {"sigma": T - 4}, ValueError, r"zero values: 1 in sigma"),
        ((swing, T, Y), {"sigma": [1, 2]}, ValueError, "sigma must be one number"),
        ((swing, T, Y), {"bounds": ([0, 0], 9)}, ValueError, "each of the 4 parameters"),
        ((swing, T, Y), {"p0": [1, 1, np.nan, 1]}, ValueError, "p0 must hold one finite number"),
        ((lambda t, *p: t, T, Y), {}, ValueError, "give p0"),
        ((lambda t, a: None, T, Y), {}, TypeError, "returned None"),
        ((lambda t, a: t * np.nan, T, Y), {}, RuntimeError, "NaN or infinity wherever it was tried"),
        ((swing, T, Y), {"maxfev": 5}, RuntimeError, "Optimal parameters not found"),
    ],
)
def test_bad_input_is_refused_by_its_cause(arguments, options, error, message):
    with pytest.raises(error, match=message):
        curve_fit(*arguments, **options)


@pytest.mark.parametrize(
    ("fun", "message"),
    [(lambda p: np.ones(3 if p[0] == 1 else 4) * p[0], "changed length"), (lambda p: "a", "must be numbers")],
)
def test_least_squares_refuses_bad_residuals(fun, message):
    with pytest.raises(ValueError, match=message):
        least_squares(fun, [1.0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lm"},
        {"jac": jacobian, "x_scale": "jac", "bounds": (0, [2.5, 5, 15, 5])},
        *({"loss": loss, "f_scale": 0.08} for loss in ("huber", "soft_l1", "cauchy", "arctan")),
    ],
    ids=lambda options: " ".join(map(str, options.values()))[:12],
)
def test_least_squares_gives_every_field_as_scipy_would_from_a_good_start(options):
    expected = scipy.optimize.least_squares(residuals, [2.4, *TRUTH[1:]], ftol=1e-14, xtol=1e-14, **options)
    result = least_squares(residuals, FAR, **options)
    assert result.keys() == {*expected, "minima"}
    assert result.success
    for field in ("x", "cost", "fun", "jac", "grad", "active_mask"):
        np.testing.assert_allclose(result[field], expected[field], rtol=1e-3, atol=1e-4, err_msg=field)
    assert result.optimality < 1e-4


@pytest.mark.parametrize("ceiling", [1, 30, 300, 1000])
def test_max_nfev_is_a_ceiling(ceiling):
    calls = []
    result = least_squares(lambda p: calls.append(p) or residuals(p), FAR, jacobian, max_nfev=ceiling)
    assert result.nfev == len(calls) <= ceiling


@pytest.mark.slow
def test_lmfit_finds_the_global_fit_with_one_line_rebound(monkeypatch):
    model = lmfit.Model(swing)
    start = model.make_params(**dict(zip(model.param_names, FAR, strict=True)))
    start["frequency"].set(min=0, max=15)
    assert model.fit(Y, start, t=T, method="least_squares").chisqr > 10
    monkeypatch.setattr(lmfit.minimizer, "least_squares", least_squares)
    fit = model.fit(Y, start, t=T, method="least_squares")
    assert fit.success
    assert_best([each.value for each in fit.params.values()], fit.covar)

    def stop(parameters, iteration, *_, **__):
        return iteration > 400

    assert model.fit(Y, start, t=T, method="least_squares", iter_cb=stop).nfev < 410
