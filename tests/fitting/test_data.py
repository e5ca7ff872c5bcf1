"""Data as people have them give the fit of clean data."""

import numpy as np
import pandas as pd
import pint
import pytest
import scipy.optimize

import hcadapters as hc
from hcadapters.compat import curve_fit, least_squares

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

X = np.linspace(0, 5, 40)
UNIX, JULIAN = 1.7e9, 2459000.0


def decay(x, height, rate):
    return height * np.exp(-rate * x)


def wave(t, height, frequency, phase, rest):
    return height * np.sin(frequency * t + phase) + rest


def star(xy, height, x, y, width, sky):
    return (sky + height * np.exp(-0.5 * ((xy[0] - x) ** 2 + (xy[1] - y) ** 2) / width**2)).ravel()


def noisy(values, deviation, seed=0):
    return values + np.random.default_rng(seed).normal(0, deviation, np.shape(values))


def assert_same(fit, expected, rtol=1e-5):
    np.testing.assert_allclose(fit[0], expected[0], rtol=rtol)
    np.testing.assert_allclose(np.diag(fit[1]), np.diag(expected[1]), rtol=1e-2)


def assert_as_good(model, x, y, found, truth):
    assert np.sum(abs(model(x, *found) - y) ** 2) <= np.sum(abs(model(x, *truth) - y) ** 2)


Y = noisy(decay(X, 3, 1), 0.05)
SIGMA = np.linspace(0.03, 0.08, len(X))
BAD = np.isin(np.arange(len(X)), [0, 5, 17])


def hide(values):
    return np.ma.array(np.where(BAD, -9999, values), mask=BAD)


@pytest.mark.parametrize("guess", [[2, 2], pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("masked", ["x", "y", "sigma"])
def test_masked_points_are_left_out(masked, guess):
    given = {"x": X, "y": np.where(BAD, 50, Y), "sigma": SIGMA}
    given[masked] = hide(given[masked])
    fit = curve_fit(decay, given["x"], given["y"], guess, given["sigma"])
    assert_same(fit, scipy.optimize.curve_fit(decay, X[~BAD], Y[~BAD], [2, 2], SIGMA[~BAD]))


def test_a_mask_goes_with_a_jacobian_and_with_a_model_that_needs_every_point():
    def slopes(x, height, rate):
        return np.column_stack([decay(x, 1, rate), -x * decay(x, height, rate)])

    expected = scipy.optimize.curve_fit(decay, X[~BAD], Y[~BAD], [2, 2])
    assert_same(curve_fit(lambda _, *p: decay(X, *p), None, hide(Y), [2, 2]), expected)
    assert_same(curve_fit(decay, X, hide(Y), [2, 2], jac=slopes), expected)
    for jac in ("2-point", lambda p: slopes(X, *p)):
        result = least_squares(lambda p: decay(X, *p) - hide(Y), [2, 2], jac)
        np.testing.assert_allclose(result.x, expected[0], rtol=1e-5)
    with pytest.raises(ValueError, match="every point is masked"):
        curve_fit(decay, X, np.ma.masked_all(len(X)))


def test_a_series_may_hold_infinity_and_its_nan_is_named_only_if_it_does_harm():
    def response(dose, top, middle):
        return top / (1 + 10 ** (middle - dose))

    dose = pd.Series([-np.inf, *np.linspace(-9, -4, 20)])
    y = noisy(response(dose, 100, -6.5), 2)
    assert_same(curve_fit(response, dose, y, [90, -6]), scipy.optimize.curve_fit(response, dose, y, [90, -6]))
    with pytest.raises(ValueError, match=r"nan values: 1 in xdata, first at \[0\]"):
        curve_fit(response, dose.replace(-np.inf, np.nan), y, [90, -6])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("guess", [[2, 2], None])
def test_quantities_keep_their_units(guess):
    def with_units(t, height, rate):
        return (height * units.volt * np.exp(-rate / units.second * t)).to("millivolt")

    units, expected = pint.UnitRegistry(), scipy.optimize.curve_fit(decay, X, Y, [2, 2], SIGMA)
    assert_same(curve_fit(decay, X, Y * units.volt, guess, SIGMA * units.volt), expected)
    assert_same(curve_fit(with_units, 1e3 * X * units.millisecond, Y * units.volt, guess, SIGMA), expected)


def impedance(frequency, series, resistance, time):
    return series + resistance / (1 + 2j * np.pi * frequency * time)


FREQUENCIES = np.geomspace(1, 1e5, 30)
IMPEDANCES = noisy(impedance(FREQUENCIES, 10, 200, 1e-3), 1) + 1j * noisy(np.zeros(30), 1, 1)
NEAR = [8, 150, 2e-3]


def both_parts(values):
    return np.concatenate([values.real, values.imag])


def misfit(p):
    return impedance(FREQUENCIES, *p) - IMPEDANCES


def misfit_slopes(p):
    pole = 1 / (1 + 2j * np.pi * FREQUENCIES * p[2])
    return np.column_stack([np.ones(len(pole)), pole, -2j * np.pi * FREQUENCIES * p[1] * pole**2])


BOTH_PARTS = scipy.optimize.curve_fit(
    lambda f, *p: both_parts(impedance(f, *p)), FREQUENCIES, both_parts(IMPEDANCES), NEAR
)


@pytest.mark.parametrize(
    "options",
    [
        {"p0": NEAR},
        {"p0": NEAR, "sigma": np.full(30, 2.0), "bounds": (0, 1000)},
        {"p0": NEAR, "jac": lambda _, *p: misfit_slopes(p)},
        pytest.param({}, marks=pytest.mark.slow),
    ],
    ids=" ".join,
)
def test_both_parts_of_complex_data_are_fitted(options):
    assert_same(curve_fit(impedance, FREQUENCIES, IMPEDANCES, **options), BOTH_PARTS)


@pytest.mark.parametrize("jac", [None, misfit_slopes])
def test_complex_residuals_are_taken_by_least_squares_and_minimize(jac):
    np.testing.assert_allclose(least_squares(misfit, NEAR, jac or "2-point").x, BOTH_PARTS[0], rtol=1e-4)
    result = hc.minimize(misfit, NEAR, jac=jac, residuals=True, restarts=False, seed=0)
    assert_same((result.x, result.covariance), BOTH_PARTS)
    np.testing.assert_array_equal(result.residuals, both_parts(misfit(result.x)))


def test_complex_residuals_are_taken_in_columns_and_by_tell():
    def columns(points):
        return np.transpose([misfit(p) for p in points.T])

    result = hc.minimize(columns, NEAR, residuals=True, vectorized=True, restarts=False, seed=0)
    assert_same((result.x, result.covariance), BOTH_PARTS)
    optimizer = hc.Auto(x0=NEAR, restarts=False, budget=300, seed=0)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(points, residuals=[misfit(p) for p in points])
    assert_same((optimizer.result.x, optimizer.result.covariance), BOTH_PARTS)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("degree", "origin", "span"), [(1, UNIX, 10), (2, UNIX, 86400), (3, 1990, 30)])
def test_a_polynomial_far_from_zero_has_the_fit_and_the_error_of_one_near_it(degree, origin, span, seed):
    def polynomial(t, *p):
        return sum(c * t**k for k, c in enumerate(p))

    s = np.linspace(0, span, 50)
    t, y = origin + s, noisy((2 * s / span) ** degree, 0.05, seed)
    coefficients, covariance = np.polyfit(s, y, degree, cov=True)
    start = np.ones(degree + 1)
    result = hc.minimize(lambda p: polynomial(t, *p) - y, start, residuals=True, seed=seed)
    for found, errors in (curve_fit(polynomial, t, y, start), (result.x, result.covariance)):
        np.testing.assert_allclose(polynomial(t, *found), np.polyval(coefficients, s), atol=1e-3)
        assert errors[-1, -1] == pytest.approx(covariance[0, 0], rel=0.01)
    found = least_squares(lambda p: polynomial(t, *p) - y, start).x
    np.testing.assert_allclose(polynomial(t, *found), np.polyval(coefficients, s), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [-0.15, -0.03, 0.05, 0.15])
def test_an_exponential_in_calendar_years(rate):
    s = np.arange(30.0)
    y = noisy(decay(s, 5, rate), 0.05)
    expected, covariance = scipy.optimize.curve_fit(decay, s, y, [5, rate])
    found, errors = curve_fit(decay, 1990 + s, y)
    assert found[1] == pytest.approx(expected[1], rel=1e-4)
    assert errors[1, 1] == pytest.approx(covariance[1, 1], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sampling", ["nightly", "sparse", "hourly", "jittered"])
def test_a_frequency_and_its_error_on_clock_times(sampling, seed):
    rng = np.random.default_rng(seed)
    origin, s, period = {
        "nightly": (JULIAN, rng.choice(60, 40) + rng.uniform(0.35, 0.6, 40), 1.4),
        "sparse": (JULIAN, rng.choice(400, 80) + rng.uniform(0.3, 0.7, 80), 0.57),
        "hourly": (UNIX, 3600.0 * np.arange(240), 86400),
        "jittered": (0, np.arange(100) + rng.normal(0, 0.01, 100), 7),
    }[sampling]
    truth = [1, 2 * np.pi / period, 1, 5]
    y = noisy(wave(s, *truth), 0.15, seed)
    expected, covariance = scipy.optimize.curve_fit(wave, s, y, truth)
    found, errors = curve_fit(wave, origin + s, y)
    assert abs(found[1] - expected[1]) < 0.1 * np.sqrt(covariance[1, 1])
    assert errors[1, 1] == pytest.approx(covariance[1, 1], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("hertz", [440.7, 9000.2])
def test_a_tone_in_a_long_recording(hertz):
    t = np.arange(30_000) / 30_000
    found = curve_fit(wave, t, noisy(wave(t, 1, 2 * np.pi * hertz, 2, 0.1), 0.5))[0]
    assert found[1] / (2 * np.pi) == pytest.approx(hertz, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_small_spot_in_an_image_with_masked_pixels(seed):
    grids, rng = np.meshgrid(np.arange(150.0), np.arange(120.0)), np.random.default_rng(seed)
    truth = [200, *rng.uniform(10, 110, 2), 1.2, 50]
    clean = noisy(star(grids, *truth), 8, seed)
    hot = rng.random(clean.shape) < 0.01
    found = curve_fit(star, grids, np.ma.array(np.where(hot, 6e4, clean), mask=hot))[0]
    np.testing.assert_allclose(found, truth, rtol=0.1)


@pytest.mark.slow
def test_a_narrow_line_in_a_long_spectrum():
    def line(x, height, centre, width, rest):
        return rest + height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    x = np.linspace(4000, 7000, 100_000)
    truth = [-20, 5890.01, 0.04, 100]
    y = noisy(line(x, *truth), 1)
    assert_as_good(line, x, y, curve_fit(line, x, y)[0], truth)
