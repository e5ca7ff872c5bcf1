"""Profile-likelihood intervals, against exact ones, lmfit's and MINOS's.

Run as a script, it takes about ten minutes to measure the figures in the docstring of `hcadapters.profile`:
``PYTHONPATH=tests python tests/fitting/test_profile.py``.
"""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import iminuit
import lmfit
import numpy as np
import pytest
from joblib.externals.loky import ProcessPoolExecutor
from matplotlib import pyplot
from scipy import optimize, stats
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning
from support import Spy

import hcadapters as hc

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
slow = pytest.mark.slow
both_kinds = pytest.mark.parametrize("residuals", [True, False])
Z = stats.norm.ppf(0.975)
T = np.linspace(0, 5, 30)
WAVELENGTHS = np.linspace(6540, 6590, 40)
# Each is a model, its true parameters, and the deviation of its data.
CURVES = {
    "decay": (lambda p: p[0] * np.exp(-p[1] * T) + p[2], [2, 1, 0.5], 0.1),
    "two decays": (lambda p: p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T), [2, 3, 1, 0.4], 0.02),
    "saturation": (lambda p: p[0] * T / (p[1] + T), [1e-6, 3], 3e-8),
    "line": (lambda p: p[0] * np.exp(-(((WAVELENGTHS - p[1]) / p[2]) ** 2)), [9e-15, 6563, 4], 5e-16),
}


def bowl(x):
    """Every variable's interval is ±Z."""
    return x @ x / 2


def noise(deviation, count=30, seed=0):
    return np.random.default_rng(seed).normal(0, deviation, count)


def fitted(name, seed):
    """A curve's residuals in units of the data's deviation, and their minimum."""
    model, truth, deviation = CURVES[name]
    data = model(truth) + noise(deviation, len(model(truth)), seed)

    def errors(p):
        return (model(p) - data) / deviation

    return errors, least_squares(errors, truth)


def least_squares(errors, start):
    start = np.array(start, float)
    return start * optimize.least_squares(lambda u: errors(start * u), start / start, "3-point", ftol=1e-13).x


def profile_of(errors, x, residuals, **more):
    """Profile residuals, or the likelihood that they have if their deviation is 1."""
    fun = errors if residuals else lambda p: np.sum(errors(p) ** 2) / 2 + 1000
    return hc.profile(fun, x, residuals=residuals, seed=0, **more)


def miss(intervals, exact, x):
    """The largest error of an end, as a share of its distance from the fit."""
    return np.max(abs(np.subtract(intervals, exact)) / abs(np.subtract(exact, np.reshape(x, (-1, 1)))))


def of_lmfit(errors, x, level=0.95):
    """lmfit gets variables near 1, since its steps and tolerances assume them."""
    parameters = lmfit.create_params(**{f"p{i}": 1.0 for i in range(len(x))})
    spreads = 10 * np.sqrt(np.diag(np.linalg.inv((j := optimize.approx_fprime(x, errors, x * 1e-7)).T @ j)))
    minimizer = lmfit.Minimizer(lambda u: errors(x + spreads * (np.array([*u.values()]) - 1)), parameters)
    found = lmfit.conf_interval(minimizer, minimizer.leastsq(), sigmas=[level])
    ends = np.array([[each[0][1], each[-1][1]] for each in found.values()])
    return x[:, None] + spreads[:, None] * (ends - 1)


def of_minos(fun, x):
    minuit = iminuit.Minuit(lambda u: fun(x * u), np.ones(len(x)))
    minuit.errordef, minuit.errors, minuit.tol = iminuit.Minuit.LIKELIHOOD, 1e-4, 1e-3
    minuit.migrad().minos(cl=0.95)
    assert all(each.is_valid for each in minuit.merrors.values())
    ends = np.array([[each.lower, each.upper] for each in minuit.merrors.values()])
    return np.sort(x[:, None] * (np.array(minuit.values)[:, None] + ends))


def miss_of_exact(degree, level, residuals, seed=0):
    """At degree 5 the polynomial's coefficients are correlated to within 1e-8 of 1."""
    design, data = np.vander(T + 10, degree + 1), noise(1.0, seed=seed)
    inverse = np.linalg.pinv(design)
    x, freedom = inverse @ data, len(T) - degree - 1
    reach = np.linalg.norm(inverse, axis=1) * stats.norm.ppf(0.5 + level / 2)
    if residuals:
        deviation = np.linalg.norm(design @ x - data) / math.sqrt(freedom)
        reach = np.linalg.norm(inverse, axis=1) * deviation * stats.t.ppf(0.5 + level / 2, freedom)
    found = profile_of(lambda p: design @ p - data, x, residuals, level=level)
    assert (found.ends == "threshold").all()
    assert found.success
    assert not found.improved
    return miss(found.intervals, np.column_stack([x - reach, x + reach]), x)


def miss_of_lmfit(name, seed):
    errors, x = fitted(name, seed)
    return miss(profile_of(errors, x, True).intervals, of_lmfit(errors, x), x)


def miss_of_minos(name, seed):
    errors, x = fitted(name, seed)
    return miss(profile_of(errors, x, False).intervals, of_minos(lambda p: np.sum(errors(p) ** 2) / 2, x), x)


def decay_is_covered(rng, **more):
    """Whether the interval holds the rate of a decay, from six points of unknown deviation."""
    times = np.linspace(0, 3, 6)
    data = 2 * np.exp(-times) + rng.normal(0, 0.1, len(times))

    def errors(p):
        return p[0] * np.exp(-p[1] * times) - data

    low, high = profile_of(errors, least_squares(errors, [2, 1]), True, variables=1, **more).intervals[1]
    return low < 1 < high


def shape_is_covered(rng, **more):
    """Whether the interval holds the shape of a Weibull distribution, from 50 lifetimes."""
    lives = 3 * rng.weibull(1.5, 50)

    def fun(p):
        powers = (lives / p[1]) ** p[0]
        return np.sum(powers - np.log(p[0] * powers / lives))

    box = [(0.1, 10), (0.1, 100)]
    x = optimize.minimize(fun, [1.5, 3], bounds=box, method="Nelder-Mead").x
    low, high = hc.profile(fun, x, bounds=box, variables=0, seed=0, **more).intervals[0]
    return low < 1.5 < high


# Right intervals


@both_kinds
@pytest.mark.parametrize(
    ("degree", "level"), [(1, 0.95), pytest.param(2, 0.6827, marks=slow), pytest.param(5, 0.999, marks=slow)]
)
def test_a_linear_model_has_its_exact_intervals(degree, level, residuals):
    assert miss_of_exact(degree, level, residuals) < 0.003


@pytest.mark.parametrize(
    "settings", [{}, {"bounds": [(0, None)]}, {"bounds": [(1e-9, 1e9)], "log": True}], ids=str
)
def test_a_poisson_rate_has_its_skewed_interval(settings):
    def rise(x):
        return x[0] - 2 - 2 * math.log(x[0] / 2)  # it raises at 0 and below

    exact = [[optimize.brentq(lambda r: rise([r]) - Z**2 / 2, *ends) for ends in ((1e-9, 2), (2, 99))]]
    assert miss(hc.profile(rise, [2.0], **settings).intervals, exact, 2) < 0.003


def test_a_negative_variable_may_have_a_log_scale():
    found = hc.profile(lambda x: math.log(-x[0]) ** 2 / 2, [-1.0], bounds=[(-1e9, -1e-9)], log=True)
    assert found.intervals[0] == pytest.approx(-np.exp([Z, -Z]), rel=1e-3)


@pytest.mark.parametrize(("centre", "size"), [(0, 1e-15), (0, 1e3), (1.7e9, 0.01), (-1e20, 1e18)])
@slow
def test_a_curved_valley_is_followed_in_any_units(centre, size):
    def valley(x):
        a, b = (x - centre) / size
        return (100 * (b - a * a) ** 2 + a * a) / 2

    found = (hc.profile(valley, [centre, centre], seed=0).intervals - centre) / size
    top = Z**2 + 0.0025  # where 100 (b - a²)² + a², least at a² = b - 0.005, reaches Z²
    assert miss(found, [[-Z, Z], [-Z / 10, top]], [0, 0]) < 0.01


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", CURVES)
@slow
def test_intervals_agree_with_lmfit(name, seed):
    assert miss_of_lmfit(name, seed) < 0.003


@pytest.mark.parametrize("name", CURVES)
@slow
def test_intervals_agree_with_minos(name):
    """MINOS gets a new process: iminuit fails in one that has loaded minionpy, as the comparisons do."""
    with ProcessPoolExecutor(1) as fresh:
        assert fresh.submit(miss_of_minos, name, 0).result() < 0.01


@both_kinds
@pytest.mark.parametrize("roughness", ["solver", "random"])
@slow
def test_a_solvers_noise_moves_no_end(roughness, residuals):
    """Against the same model without the noise, whose intervals the other tests vouch for."""
    times = np.linspace(0.5, 8, 12)

    def model(p, tol):
        if roughness == "random":  # the same point always gives the same value
            digits = np.random.Generator(np.random.PCG64(np.array(p, float).view(np.uint64)))
            return CURVES["decay"][0](p) + tol * digits.normal(size=len(T))
        rates = lambda t, y: [(p[0] - p[1] * y[1]) * y[0], (0.4 * y[0] - p[2]) * y[1]]  # noqa: E731
        return solve_ivp(rates, (0, 8), [2, 1], "LSODA", times, rtol=tol, atol=tol / 1e3).y.ravel()

    truth = np.array([1, 0.5, 0.8]) if roughness == "solver" else np.array([4, 1, 0.5])
    data = model(truth, 1e-10) + noise(0.2, len(model(truth, 1e-10)))
    x, box = (
        least_squares(lambda p: model(p, 1e-10) - data, truth),
        [(-1, 9) if roughness == "random" else (0.1, 4)] * 3,
    )
    exact, rough = (
        profile_of(lambda p, tol=tol: (model(p, tol) - data) / 0.2, x, residuals, bounds=box).intervals
        for tol in (1e-10, 5e-5)
    )
    assert miss(rough, exact, x) < 0.01


@slow
def test_kinks_do_not_stop_the_refits():
    found = hc.profile(lambda x: abs(x[0] - x[1]) + abs(x[1]) + abs(x[2]), np.zeros(3), seed=0)
    assert miss(found.intervals, [[-(Z**2) / 2, Z**2 / 2]] * 3, np.zeros(3)) < 0.01


@slow
def test_intervals_cover_the_truth_as_often_as_they_say():
    """The limits are 3.3 standard errors of so few replicates. The budget shortens the wider searches."""
    rng = np.random.default_rng(0)
    assert 0.914 < np.mean([decay_is_covered(rng, budget=90) for _ in range(400)]) < 0.986


@both_kinds
def test_an_end_costs_few_evaluations(residuals):
    errors, x = fitted("decay", 0)
    spy = Spy(errors)
    found = profile_of(spy, x, residuals, budget=300)
    assert found.success
    assert found.nfev == len(spy.seen) <= 300


# Ends that do not close


@both_kinds
@slow
def test_factors_of_a_product_are_not_bounded(residuals):
    def errors(p):
        return (p[0] * p[1] * T + p[2] - 2 * T - noise(0.1)) / 0.1

    x = least_squares(errors, [1, 2, 1])
    found = profile_of(errors, x, residuals, bounds=[(0, None), (0, None), (None, None)])
    assert found.intervals[:2].tolist() == [[0, math.inf]] * 2
    assert found.ends.tolist() == [["bound", "infinity"]] * 2 + [["threshold"] * 2]
    assert found.success
    assert repr(found).count("open to the lower bound, not bounded above") == 2


@slow
def test_an_end_that_only_another_variables_bound_closes_says_so():
    space = {"volume": hc.Real(1e-3, 1e3, log=True), "share": hc.Real(0.1, 1, log=True)}
    ratio = lambda p: math.log(p["share"] / p["volume"] / 0.5) ** 2 * 50  # noqa: E731
    found = hc.profile(ratio, {"volume": 1.0, "share": 0.5}, bounds=space, seed=0)
    assert found.intervals["share"] == (0.1, 1)
    assert found.intervals["volume"] == pytest.approx((0.2 * math.exp(-Z / 10), 2 * math.exp(Z / 10)), 2e-3)
    assert "limited by a bound of share" in repr(found)


def test_a_plateau_has_one_end_however_far_out_the_fit_is():
    found = hc.profile(lambda x: 50 * math.exp(-x[0]), [1e4], bounds=[(0, None)])
    assert found.intervals[0] == pytest.approx([math.log(100 / Z**2), math.inf], rel=0.01)
    assert found.ends.tolist() == [["threshold", "infinity"]]


def test_a_fit_on_a_bound_has_one_open_end():
    found = hc.profile(lambda x: bowl(np.add(x, [1, 0])), [0, 0], bounds=[(0, 9), (-9, 1)], seed=0)
    assert found.intervals == pytest.approx(np.array([[0, math.hypot(1, Z) - 1], [-Z, 1]]), rel=3e-3)
    assert found.ends.tolist() == [["bound", "threshold"], ["threshold", "bound"]]


@pytest.mark.parametrize(("beyond", "reason"), [(math.nan, "infeasible"), (9, "threshold")])
def test_an_end_may_be_where_the_values_fail_or_jump(beyond, reason):
    found = hc.profile(lambda x: bowl(x) if x[0] < 1 else beyond, [0, 0], variables=0, seed=0)
    assert found.intervals[0] == pytest.approx([-Z, 1], rel=1e-3)
    assert found.ends[0].tolist() == ["threshold", reason]


def test_an_exact_fit_has_intervals_of_no_width():
    found = hc.profile(lambda p: p[0] * np.exp(-p[1] * T) - 2 * np.exp(-T), [2, 1], residuals=True, seed=0)
    assert found.intervals == pytest.approx(np.array([[2, 2], [1, 1]]), rel=1e-12)
    assert found.success


# Other minima


def two_basins(centre, floor=0.5):
    return lambda x: min(bowl(x), floor + bowl(x - centre))


@pytest.mark.parametrize("seed", range(3))
def test_a_wider_search_steps_past_a_local_minimum(seed):
    fun = two_basins(np.array([1.5, 6]))
    found = hc.profile(fun, [0, 0], bounds=[(-9, 9)] * 2, variables=[0], seed=seed, budget=600)
    assert found.intervals[0] == pytest.approx([-Z, 1.5 + math.sqrt(Z**2 - 1)], rel=3e-3)
    places, deviances = found.curves[0].T
    exact = np.minimum(places**2, 1 + (places - 1.5) ** 2)
    assert deviances[places > 0] == pytest.approx(exact[places > 0], abs=0.01)


@slow
def test_other_good_fits_lie_inside_the_intervals():
    """The second basin is far beyond the first variable's end, and overlaps the second's."""
    fun, box, reach = two_basins(np.array([60, 1])), [(-9, 99), (-9, 9)], math.sqrt(Z**2 - 1)
    results = [optimize.minimize(fun, start) for start in ([1, 1], [61, 0])]
    whole = optimize.OptimizeResult(results[0], minima=results)
    for x0 in ([[60, 1], [0, 0]], results, whole):
        found = hc.profile(fun, x0, bounds=box, seed=0)
        assert found.intervals == pytest.approx(np.array([[-Z, 60 + reach], [-Z, 1 + reach]]), abs=0.01)
        assert repr(found).count("has gaps") == 1


def test_a_fit_inside_an_interval_may_widen_it_where_no_search_would_find_it():
    def fun(x):
        return min(bowl(x), 0.5 + bowl((x - [1, 500]) / [2, 1e-3]))

    found = hc.profile(fun, [[0, 0], [1, 500]], variables=0, seed=0)
    assert found.intervals[0] == pytest.approx(1 + 2 * math.sqrt(Z**2 - 1) * np.array([-1, 1]), rel=3e-3)


def test_a_poor_fit_widens_nothing():
    found = hc.profile(two_basins(np.array([60]), floor=2), [[0], [60]])
    assert found.intervals[0] == pytest.approx([-Z, Z], rel=3e-3)


@slow
def test_the_minima_of_a_run_can_be_passed_on():
    space = {"a": (-3, 3), "b": (-3, 3)}
    fun = lambda p: 20 * (p["a"] ** 2 - 1) ** 2 + p["b"] ** 2 / 2  # noqa: E731
    fit = hc.minimize(fun, [{"a": -1.1, "b": 0}, {"a": 1.1, "b": 0}], bounds=space, seed=0, budget=2000)
    reach = math.sqrt(1 + Z / math.sqrt(40))
    ends = hc.profile(fun, [fit.minima[0], {"a": -fit.x["a"], "b": 0}], bounds=space, seed=0).intervals["a"]
    assert ends == pytest.approx((-reach, reach), rel=1e-3)
    low, high = hc.profile(fun, fit, bounds=space, seed=0).intervals["a"]
    assert all(low < each.x["a"] < high for each in fit.minima if each.fun < 1)


@pytest.mark.parametrize("start", [[0, 0], [40, -7]])
def test_a_better_point_is_reported_and_the_intervals_are_taken_from_it(start):
    with pytest.warns(OptimizeWarning, match="A better point than x0") as caught:
        found = hc.profile(two_basins(np.array([5, 0]), floor=-10), start, seed=0)
    assert [each.filename for each in caught] == [__file__]
    assert found.improved
    assert found.fun == pytest.approx(-10)
    assert found.x == pytest.approx([5, 0], abs=1e-3)
    assert found.intervals == pytest.approx(np.array([[5 - Z, 5 + Z], [-Z, Z]]), abs=0.01)


@slow
def test_an_objective_without_a_minimum_has_no_intervals():
    with pytest.warns(OptimizeWarning, match="may have no minimum"):
        found = hc.profile(lambda x: x[0] + x[1] ** 2, [0, 0], seed=0)
    assert (found.ends == "unfinished").all()
    assert not found.success


# With the rest of the library


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint([[1, 1, 1]], 0, 0),
        {"type": "eq", "fun": sum},
        NonlinearConstraint(sum, 0, 0, keep_feasible=True),
    ],
    ids=["linear", "function", "kept"],
)
@both_kinds
@slow
def test_an_equality_narrows_the_intervals_and_frees_a_degree_of_freedom(constraint, residuals):
    found = profile_of(
        lambda x: np.append(x, [1, 1]), np.zeros(3), residuals, constraints=constraint, variables=0
    )
    reach = math.sqrt(2 / 3) * (stats.t.ppf(0.975, 3) * math.sqrt(2 / 3) if residuals else Z)
    assert found.intervals[0] == pytest.approx([-reach, reach], rel=3e-3)


@slow
def test_a_constraint_that_must_be_kept_is_never_broken():
    spy = Spy(bowl)
    found = hc.profile(spy, [0, 0], constraints=LinearConstraint([[1, -1]], 0, keep_feasible=True), seed=0)
    assert found.intervals == pytest.approx(np.array([[-Z / 2**0.5, Z], [-Z, Z / 2**0.5]]), rel=3e-3)
    assert (spy.points[:, 0] >= spy.points[:, 1]).all()


@slow
def test_a_curved_constraint_is_followed_to_its_end():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    found = hc.profile(lambda x: 4 * bowl(x - [2, 0]), [1.01, 0], constraints=circle, seed=0)
    least = 1 - Z**2 / 16
    assert found.intervals == pytest.approx(
        np.array([[least, 1], np.sqrt(1 - least**2) * np.array([-1, 1])]), 1e-3
    )
    assert found.ends[0].tolist() == ["threshold", "infeasible"]


def test_named_variables_give_dicts_and_integers_and_choices_are_held():
    space = {"a": (-9, 9), "n": hc.Integer(1, 5), "form": hc.Choice([abs, None]), "c": (2, 2), "b": (-9, 9)}
    x = {"a": 0.0, "n": 3, "form": abs, "c": 2, "b": 0.0}

    def fun(p, width):
        assert (p["n"], p["form"], p["c"]) == (3, abs, 2)
        return bowl(np.array([p["a"], p["b"] / width]))

    found = hc.profile(fun, x, (2,), bounds=space, seed=0)
    assert found.intervals["b"] == pytest.approx((-2 * Z, 2 * Z), rel=3e-3)
    assert found.intervals["c"] == (2, 2)
    assert np.isnan(found.intervals["n"]).all()
    assert found.ends["n"] == found.ends["form"] == found.ends["c"] == ("held", "held")
    assert found.x == x
    assert "held as in x0: n, form" in repr(pickle.loads(pickle.dumps(found)))
    with pytest.warns(UserWarning, match="another value of n"):
        assert list(hc.profile(fun, [x, x | {"n": 4}], 2, bounds=space, variables="b").intervals) == ["b"]
    with pytest.raises(ValueError, match="variable 'form' is an integer or a choice"):
        hc.profile(fun, x, 2, bounds=space, variables=["form"])
    with pytest.raises(ValueError, match=r"no variable 'from'\. Did you mean 'form'"):
        hc.profile(fun, x, 2, bounds=space, variables=["from"])


def test_variables_that_are_not_asked_for_still_move():
    found = hc.profile(lambda x: bowl(np.array([x[0] - x[1], x[0]])), [0, 0], variables=[-1], seed=0)
    assert found.intervals[1] == pytest.approx([-Z * 2**0.5, Z * 2**0.5], rel=3e-3)
    assert np.isnan(found.intervals[0]).all()
    assert found.ends[0].tolist() == ["not asked"] * 2


@slow
def test_workers_share_the_ends_and_change_nothing():
    errors, x = fitted("decay", 0)
    alone, sizes = profile_of(errors, x, True), []

    def mapper(task, points):
        sizes.append(len(points))
        return map(task, points)

    with ThreadPoolExecutor(3) as executor:
        for workers in (mapper, executor, 2):
            found = profile_of(errors, x, True, workers=workers)
            assert (found.intervals.tolist(), found.nfev) == (alone.intervals.tolist(), alone.nfev)
    assert np.mean(sizes) > 4


@pytest.mark.parametrize("budget", [1, 5, 30, 50])
def test_a_short_budget_is_kept_and_gives_no_interval_that_is_too_narrow(budget):
    spy = Spy(bowl)
    with pytest.warns(OptimizeWarning, match="Some ends were not found"):
        found = hc.profile(spy, np.zeros(3), bounds=[(-9, 9)] * 3, budget=budget)
    assert found.nfev == len(spy.seen) <= budget
    assert (abs(found.intervals) > 0.99 * Z).all()
    assert not found.success
    assert "end not found" in repr(found)
    assert len(hc.plot(found)) == 3
    pyplot.close("all")


def test_a_bar_counts_the_evaluations_on_request(capsys):
    hc.profile(bowl, [0])
    assert capsys.readouterr().err == ""
    found = hc.profile(bowl, [0], disp=True)
    assert f"{found.nfev}eval" in capsys.readouterr().err


def test_the_objectives_own_error_is_raised():
    with pytest.raises(ZeroDivisionError):
        hc.profile(lambda x: bowl(x) if x[0] < 1 else 1 / 0, [0], bounds=[(-9, 9)])
    with pytest.raises(ZeroDivisionError):
        hc.profile(lambda x: 1 / 0, [0])


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"level": 95}, ValueError, "between 0 and 1"),
        ({"level": "high"}, TypeError, "level must be a number"),
        ({"budget": 0}, ValueError, "budget must be"),
        ({"x0": None}, ValueError, "x0 holds no point"),
        ({"x0": []}, ValueError, "x0 holds no point"),
        ({"x0": [0, math.nan]}, ValueError, "x0 is not finite in variable 1"),
        ({"x0": np.zeros(1001)}, ValueError, "limit of 1,000"),
        ({"x0": np.zeros((10_001, 2))}, ValueError, "limit of 10,000"),
        ({"bounds": [(-1, 1)]}, ValueError, "x0 has 2 variables but bounds has 1"),
        ({"bounds": [(0, 0)] * 2}, ValueError, "nothing to profile"),
        ({"bounds": {"a": (0, 1)}, "log": True}, TypeError, "cannot go with a dict"),
        ({"variables": [2]}, ValueError, "index 2, but there are 2"),
        ({"variables": ["a"]}, TypeError, "must hold indices"),
        ({"variables": [True, False]}, TypeError, "must hold indices"),
        ({"variables": []}, ValueError, "variables is empty"),
        ({"variables": [1], "integrality": [0, 1]}, ValueError, "variable 1 is an integer"),
        ({"workers": 0}, ValueError, "workers must be"),
        ({"fun": 3}, TypeError, "must be callable"),
        ({"fun": lambda x: x}, ValueError, "residuals="),
        ({"fun": lambda x: x, "residuals": True}, ValueError, r"more residuals \(2\) than fitted variables"),
        ({"fun": lambda x: math.nan}, ValueError, "is nan at x0"),
        ({"fun": lambda x: -math.inf}, ValueError, "returned -inf"),
        ({"fun": lambda x: np.random.default_rng().normal(0, 1e3)}, ValueError, "objective is random"),
        ({"constraints": {"type": "ineq", "fun": lambda x: -1}}, ValueError, "breaks the constraints"),
        ({"constraints": LinearConstraint([[1, 1]], 1, keep_feasible=True)}, ValueError, "must be kept"),
    ],
)
def test_bad_input_is_refused(given, error, words):
    with pytest.raises(error, match=words):
        hc.profile(**{"fun": bowl, "x0": [0, 0], **given})


# The printed form and the plot


def test_the_table_has_digits_enough_for_each_interval():
    found = hc.profile(lambda x: bowl(x - 6563e3), [6563e3])
    assert repr(found).splitlines()[:3] == [
        "95% profile-likelihood intervals",
        "         best       lower       upper",
        "x[0]  6563000  6562998.04  6563001.96",
    ]


@slow
def test_the_plot_shows_each_profile_and_what_is_not_bounded():
    space = {"$a": (-9, 9), "rate": hc.Real(1e-3, math.inf, log=True)}
    fun = lambda p: p["$a"] ** 2 / 2 + 50 * math.exp(-p["rate"])  # noqa: E731
    found = hc.profile(fun, {"$a": 0, "rate": 30}, bounds=space, seed=0)
    first, second = hc.plot(found)
    first.figure.canvas.draw()
    assert [(each.get_xlabel(), each.get_xscale()) for each in (first, second)] == [
        ("$a", "linear"),
        ("rate", "log"),
    ]
    places, heights = first.lines[0].get_data()
    assert heights[np.isfinite(heights)] == pytest.approx(places[np.isfinite(heights)] ** 2, abs=0.01)
    assert first.lines[2].get_ydata() == pytest.approx([Z**2] * 2)
    assert [[text.get_text() for text in each.texts] for each in (first, second)] == [
        [],
        ["not bounded above"],
    ]
    own = pyplot.subplots(1, 2)[1]
    assert list(hc.plot(found, found, labels=["one", "two"], ax=own)) == list(own)
    assert [text.get_text() for text in own[0].get_legend().get_texts()] == ["one", "two"]
    with pytest.raises(ValueError, match="need 2 axes"):
        hc.plot(found, ax=own[0])
    with pytest.raises(ValueError, match="leave out kind"):
        hc.plot(found, kind="slices")
    with pytest.raises(TypeError, match="argument 0 is a profile"):
        hc.plot(found, hc.minimize(bowl, [1.0], budget=5))
    pyplot.close("all")


def test_the_plot_draws_each_of_two_valleys_in_its_shape():
    (panel,) = hc.plot(hc.profile(two_basins(np.array([9])), [[0], [9]]))
    places, heights = panel.lines[0].get_data()
    exact = np.minimum(places**2, 1 + (places - 9) ** 2)
    assert heights[exact < 3] == pytest.approx(exact[exact < 3], abs=0.01)
    pyplot.close("all")


if __name__ == "__main__":
    cases = [
        (degree, 0.95, kind, seed) for degree in (1, 2, 5) for kind in (True, False) for seed in range(5)
    ]
    print(f"exact: {max(miss_of_exact(*each) for each in cases):.3%}")
    for compare in (miss_of_lmfit, miss_of_minos):
        print(f"{compare.__name__}: {max(compare(name, seed) for name in CURVES for seed in range(10)):.3%}")
    for is_covered in (decay_is_covered, shape_is_covered):
        rng = np.random.default_rng(0)
        print(f"{is_covered.__name__}: {np.mean([is_covered(rng) for _ in range(2000)]):.2%}")
