"""A script that works with scipy's `curve_fit` or `least_squares` works as well with ours."""

import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import lmfit
import numpy as np
import pytest
import scipy.optimize
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import OptimizeWarning
from swing import BEST, TRUTH, T, Y, residuals, swing

import hcadapters as hc
import hcadapters.compat
from comparisons.problems import curves
from hcadapters.compat import curve_fit, least_squares
from hcadapters.core.diagnosis import SUSPICIOUS, has_structure
from hcadapters.run.watchdog import Overrun, Watchdog

FAR = [1, 0.1, 9, 1]  # scipy ends in another minimum from here
HAS_CALLBACK = np.lib.NumpyVersion(scipy.__version__) >= "1.16.0"


class Recorded:
    """A model that lists the parameters of its calls."""

    def __init__(self, model):
        self.model, self.calls = model, []

    def __call__(self, x, *parameters):
        self.calls.append(parameters)
        return self.model(x, *parameters)


def fit_with(host, name, model, x, y, guess, **options):
    if name == "curve_fit":
        return host.curve_fit(model, x, y, guess, **options)[0]
    return host.least_squares(lambda p: model(x, *p) - y, guess, **options).x


def in_a_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.fixture(params=["curve_fit", "least_squares"])
def name(request):
    return request.param


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("curve", ["damped swing", "population", "two Raman peaks", "oral dose"])
def test_a_good_guess_gets_scipys_fit_in_about_its_calls(curve, name):
    for seed in range(3):
        sample = curves.sample(curves.CURVES[curve], seed)
        ours, theirs = Recorded(sample.model), Recorded(sample.model)
        found = fit_with(hc.compat, name, ours, sample.x, sample.y, sample.good_guess(seed))
        expected = fit_with(scipy.optimize, name, theirs, sample.x, sample.y, sample.good_guess(seed))
        np.testing.assert_array_equal(found, expected)
        assert len(ours.calls) <= len(theirs.calls) + len(found) + 2
        np.testing.assert_array_equal(ours.calls[-1], found)


@pytest.mark.parametrize("spread", ["even", "uneven", "heavy tails"])
def test_noise_seldom_passes_for_structure_and_a_misfit_does(spread):
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 80)
    noise = rng.standard_t(3 if spread == "heavy tails" else 100, (1000, len(x)))
    noise *= 1 + 9 * np.exp(-((x / 0.3) ** 2)) * (spread == "uneven")
    assert sum(has_structure(row, 3, SUSPICIOUS) for row in noise) <= 3
    for frequency in (5, 40, 100):
        assert has_structure(noise[0] + 3 * noise[0].std() * np.sin(frequency * x), 3, SUSPICIOUS)


def test_search_false_is_scipy_and_says_that_the_fit_is_poor(name):
    ours, theirs = Recorded(swing), Recorded(swing)
    with pytest.warns(OptimizeWarning, match="residuals show structure.*leave out search=False") as caught:
        found = fit_with(hc.compat, name, ours, T, Y, FAR, search=False)
    assert len(caught) == 1
    np.testing.assert_array_equal(found, fit_with(scipy.optimize, name, theirs, T, Y, FAR))
    assert len(ours.calls) <= len(theirs.calls)


@pytest.mark.slow
def test_search_true_searches_after_a_good_guess(name):
    model = Recorded(swing)
    found = fit_with(hc.compat, name, model, T, Y, TRUTH, search=True)
    np.testing.assert_array_equal(found, fit_with(scipy.optimize, name, swing, T, Y, TRUTH))
    assert len(model.calls) > 400
    np.testing.assert_array_equal(model.calls[-1], found)


def test_search_is_checked(name):
    with pytest.raises(TypeError, match="search, unless None, must be True or False"):
        fit_with(hc.compat, name, swing, T, Y, TRUTH, search="yes")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_a_faint_line_is_not_left_for_a_spike_of_noise(name):
    spikes = False
    for seed in range(8):
        sample = curves.sample(curves.FAINT_LINES["faint Lorentzian"]._replace(noise=1.0), seed)
        arguments = name, sample.model, sample.x, sample.y, sample.truth
        try:
            expected = fit_with(scipy.optimize, *arguments)
        except RuntimeError:
            continue
        if sample.is_on_line(expected):
            assert sample.is_on_line(fit_with(hc.compat, *arguments))
            spikes = spikes or not sample.is_on_line(curve_fit(sample.model, sample.x, sample.y)[0])
    assert spikes  # the least sum of squares does lie elsewhere


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_frequency_is_doubted_where_uneven_times_make_its_residuals_look_like_noise(seed, name):
    def wave(t, height, frequency, phase):
        return height * np.sin(frequency * t + phase)

    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 10, 60)
    y = wave(t, 2, 6, 1) + rng.normal(0, 0.2, len(t))
    found = fit_with(hc.compat, name, wave, t, y, [2, 4, 1])
    assert np.std(wave(t, *found) - y) < 0.3


@pytest.mark.slow
def test_an_abort_in_the_search_leaves_lmfit_the_best_fit(monkeypatch):
    monkeypatch.setattr(lmfit.minimizer, "least_squares", least_squares)
    costs = []

    def stop(parameters, iteration, errors, **_):
        costs.append(errors @ errors)
        return iteration > 700

    fit = lmfit.Model(swing).fit(
        Y,
        t=T,
        method="least_squares",
        iter_cb=lambda *a, **_: stop(*a[:3]),
        height=1,
        decay=0.1,
        frequency=9,
        rest=1,
    )
    assert fit.aborted
    assert np.sum(residuals(list(fit.best_values.values())) ** 2) == pytest.approx(min(costs))


@pytest.mark.parametrize("calls", [12, 150])
def test_after_an_interrupt_the_last_point_is_the_best(calls, name):
    def model(t, *parameters):
        if len(recorded.calls) == calls:
            raise KeyboardInterrupt
        return swing(t, *parameters)

    recorded = Recorded(model)
    with pytest.raises(KeyboardInterrupt):
        fit_with(hc.compat, name, recorded, T, Y, FAR)
    with np.errstate(all="ignore"):
        costs = [np.sum(residuals(point) ** 2) for point in recorded.calls]
    assert costs[-1] <= 1.3 * np.nanmin(costs[: calls - 1])  # less would be within chance
    assert costs[-1] < costs[0]
    assert not [each for each in threading.enumerate() if "watchdog" in each.name]


@pytest.mark.skipif(not HAS_CALLBACK, reason="this scipy takes no callback")
@pytest.mark.parametrize("more", [50, 400])
def test_a_callback_sees_the_search_and_stops_it(more):
    descent = Recorded(swing)
    fit_with(scipy.optimize, "least_squares", descent, T, Y, FAR)
    calls = len(descent.calls) + more

    def callback(intermediate_result):
        costs.append(intermediate_result.cost)
        if len(model.calls) > calls:
            raise StopIteration

    model, costs = Recorded(swing), []
    result = least_squares(lambda p: model(T, *p) - Y, FAR, callback=callback)
    assert (result.status, result.success) == (-2, False)
    assert calls < len(model.calls) < calls + 300
    assert costs == sorted(costs, reverse=True)
    assert result.cost == pytest.approx(costs[-1])
    np.testing.assert_array_equal(model.calls[-1], result.x)

    model, costs = Recorded(swing), []
    best, _, _, message, _ = curve_fit(model, T, Y, FAR, method="trf", callback=callback, full_output=True)
    assert "StopIteration" in message
    assert calls < len(model.calls) < calls + 300
    assert np.sum(residuals(best) ** 2) / 2 == pytest.approx(costs[-1])


@pytest.mark.skipif(not HAS_CALLBACK, reason="this scipy takes no callback")
def test_a_callback_that_stops_the_descent_ends_curve_fit_as_in_scipy():
    def callback(x):
        raise StopIteration

    for host in scipy.optimize, hc.compat:
        with pytest.raises(RuntimeError, match="StopIteration"):
            host.curve_fit(swing, T, Y, FAR, method="trf", callback=callback)


@pytest.mark.slow
@pytest.mark.parametrize("where", [lambda function: function(), in_a_thread], ids=["main", "thread"])
def test_a_model_that_never_returns_is_cut_off(where):
    def model(t, height, rate):
        stuck.append(rate > 100 or (height < -1 and rate < -1))
        while stuck[-1]:
            pass
        return height * np.exp(-rate * t)

    stuck, y = [], 2 * np.exp(-0.5 * T) + np.random.default_rng(0).normal(0, 0.003, len(T))
    found = where(lambda: curve_fit(model, T, y, [2, 0.5], search=True)[0])
    np.testing.assert_allclose(found, [2, 0.5], rtol=0.05)
    assert 0 < sum(stuck) < 12


@pytest.mark.slow
def test_an_equation_that_turns_stiff_is_fitted_in_a_thread_without_a_guess():
    def model(t, first, second):
        def slopes(_, y):
            steps.append(None)
            return [-first * y[0], first * y[0] - second * y[1]]

        return solve_ivp(slopes, (0, 10), [1, 0], t_eval=t, rtol=1e-5).y[1]

    steps, t = [], np.linspace(0, 10, 25)
    y = model(t, 1.0, 0.3) + np.random.default_rng(0).normal(0, 0.01, len(t))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = in_a_thread(lambda: curve_fit(model, t, y, maxfev=500)[0])
    np.testing.assert_allclose(found, [1, 0.3], rtol=0.06)
    assert len(steps) < 3e6


@pytest.mark.slow
def test_a_size_is_not_taken_to_where_it_fills_the_memory():
    x = np.linspace(0, 10, 1000)
    model = Recorded(lambda x, height, blur: height * gaussian_filter1d(1.0 * (abs(x - 5) < 1), blur))
    y = model(x, 3, 12) + np.random.default_rng(0).normal(0, 0.05, len(x))
    tracemalloc.start()
    try:
        found = curve_fit(model, x, y, [2, 10], bounds=(0, np.inf), search=True)[0]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found, [3, 12], rtol=0.1)
    assert 100 <= max(blur for _, blur in model.calls) <= 1e6
    assert peak < 2e8


def test_the_watchdog_raises_only_inside_a_call():
    def spin(seconds):
        end = time.process_time() + seconds
        while time.process_time() < end:
            pass
        return seconds

    with Watchdog() as watchdog:
        with pytest.raises(Overrun):
            watchdog.call(0.01, spin, 60)
        spin(0.12)
        assert watchdog.call(60, spin, 0.12) == 0.12


def test_errors_beyond_sigma_are_named():
    with pytest.warns(OptimizeWarning, match="far exceed sigma.*give p0 or bounds") as caught:
        found = curve_fit(swing, T, Y, TRUTH, sigma=0.01, absolute_sigma=True, maxfev=200)[0]
    assert len(caught) == 1
    np.testing.assert_allclose(found, BEST, rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_close_approximation_is_no_poor_fit():
    x = np.linspace(0, 1, 100)
    found = curve_fit(lambda x, *p: np.polyval(p, x), x, np.exp(x), np.ones(4))[0]
    np.testing.assert_allclose(found, np.polyfit(x, np.exp(x), 3), rtol=1e-5)


def test_a_parameter_on_its_bound_is_named():
    upper = [10, 1, 12, BEST[3] - 0.005]
    with pytest.warns(OptimizeWarning, match=r"bound of rest, .* hc\.profile") as caught:
        curve_fit(swing, T, Y, [*TRUTH[:3], 0.9], bounds=(0, upper))
    assert len(caught) == 1
    with pytest.warns(OptimizeWarning, match=r"bound of x\[3\], .* hc\.profile") as caught:
        hc.minimize(
            residuals, [*TRUTH[:3], 0.9], bounds=[(0, each) for each in upper], residuals=True, restarts=False
        )
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_ratio_that_only_a_solvers_error_tells_apart_is_named(seed):
    def model(t, uptake, loss, volume, share):
        def slopes(_, y):
            return [-uptake * y[0], uptake * y[0] - loss * y[1]]

        return solve_ivp(slopes, (0, 24), [share, 0], t_eval=t).y[1] / volume

    t, truth = np.geomspace(0.3, 24, 12), [1.5, 0.08, 0.4, 0.7]
    y = model(t, *truth) + np.random.default_rng(seed).normal(0, 0.05, len(t))
    with pytest.warns(OptimizeWarning, match=r"cannot tell apart volume, share$"):
        curve_fit(model, t, y, truth, bounds=(0.01, 5), maxfev=300)
    with pytest.warns(OptimizeWarning, match=r"cannot tell apart x\[2\], x\[3\]$"):
        result = hc.minimize(
            lambda p: model(t, *p) - y,
            truth,
            bounds=[(0.01, 5)] * 4,
            residuals=True,
            restarts=False,
            seed=seed,
        )
    assert np.isinf(np.diag(result.covariance)).tolist() == [False, False, True, True]
