"""Calls that were written for scipy's `basinhopping`, `shgo` and `direct`."""

import math

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, NonlinearConstraint
from support import BEST, BOX, Spy, every_method, q, q_gradient, rugged

from hcadapters.compat import basinhopping, differential_evolution, direct, dual_annealing, shgo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# The local minimiser's arguments of a call that hops, and of one that searches a box.
modes = pytest.mark.parametrize("local", [{}, {"bounds": BOX}], ids=["hops", "box"])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def two_wells(x):
    """Minima near 1, and lower near -1."""
    return (x[0] ** 2 - 1) ** 2 + 0.2 * x[0]


@pytest.mark.parametrize(
    ("solver", "second", "keywords"),
    [
        (basinhopping, [0, 0], {"niter": 2}),
        (basinhopping, [0, 0], {"niter": 2, "minimizer_kwargs": {"bounds": BOX}}),
        (shgo, BOX, {"options": {"maxfev": 30}}),
        (direct, BOX, {"maxfun": 300}),
    ],
)
def test_the_result_has_scipys_fields_and_counts_every_call(solver, second, keywords):
    spy = Spy()
    result, reference = (
        solver(spy, second, **keywords),
        getattr(scipy.optimize, solver.__name__)(q, second, **keywords),
    )
    assert set(reference) <= set(result)
    assert type(result.message) is type(reference.message)
    assert (result.success, result.nfev) == (True, spy.calls)
    assert result.x == pytest.approx(BEST, abs=1e-5)


@every_method
@pytest.mark.slow
def test_every_method_runs_behind_each(method):
    for result in (
        basinhopping(q, [0, 0], 2, seed=0, method=method),
        basinhopping(q, [0, 0], 10, minimizer_kwargs={"bounds": BOX}, seed=0, method=method),
        shgo(q, BOX, method=method),
        direct(q, BOX, method=method),
    ):
        assert result.success
        assert result.x == pytest.approx(BEST, abs=1e-4)


@modes
@pytest.mark.parametrize("pair", [False, True])
def test_basinhopping_passes_args_jac_and_constraints(local, pair):
    gradient = Spy(lambda x, scale: scale * q_gradient(x))
    result = basinhopping(
        (lambda x, scale: (scale * q(x), gradient(x, scale))) if pair else (lambda x, scale: scale * q(x)),
        [0, 0],
        3,
        minimizer_kwargs={
            **local,
            "args": 2,
            "jac": True if pair else gradient,
            "constraints": {"type": "ineq", "fun": lambda x: 0.5 - x[0]},
        },
        seed=0,
    )
    assert (result.fun, result.nit) == (pytest.approx(2), 3)
    assert 0 < result.njev <= gradient.calls  # scipy's hops count only the gradients that they use


@modes
def test_basinhopping_calls_back_at_the_start_and_once_an_iteration(local):
    calls = []
    result = basinhopping(q, [0, 0], 4, minimizer_kwargs=local, callback=lambda *a: calls.append(a), seed=0)
    assert (len(calls), result.nit, calls[0][2]) == (5, 4, True)
    assert all(q(x) == value for x, value, _ in calls)
    assert result.lowest_optimization_result.jac == pytest.approx([0, 0], abs=1e-5)
    stopped = basinhopping(q, [0, 0], minimizer_kwargs=local, callback=lambda x, f, accept: True, seed=0)
    assert (stopped.success, stopped.nit) == (True, 1)
    assert "callback" in stopped.message[0]
    assert stopped.x == pytest.approx(BEST, abs=1e-5)


@modes
def test_niter_success_ends_basinhopping(local):
    result = basinhopping(lambda x: 1 + q(x), [0, 0], 10**6, minimizer_kwargs=local, niter_success=3, seed=0)
    assert result.message == ["success condition satisfied"]
    assert 4 <= result.nit < 30


@modes
def test_basinhopping_repeats_itself_under_each_kind_of_seed(local):
    def points(global_seed, **seed):
        np.random.seed(global_seed)  # noqa: NPY002
        basinhopping(spy := Spy(), [0, 0], 1, minimizer_kwargs=local, **seed)
        return spy.points.tolist()

    assert points(1) == points(1) != points(2)
    assert points(1, seed=3) == points(2, seed=3)
    assert points(1, rng=3) == points(2, rng=np.random.default_rng(3))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_accept_test_keeps_basinhopping_out_of_a_lower_basin(seed):
    def run(**keywords):
        return basinhopping(two_wells, [1.2], 15, stepsize=2, seed=seed, **keywords).x[0]

    assert run() < 0 < run(accept_test=lambda x_new, **others: bool(x_new[0] > 0))


def test_take_step_chooses_where_basinhopping_descends_from():
    spy, local = Spy(two_wells), {"bounds": [(-2, 2)]}
    result = basinhopping(spy, 1.0, 1, minimizer_kwargs=local, take_step=lambda x: x * 0 - 1.2345, seed=0)
    assert -1.2345 in spy.points
    assert result.x[0] < 0
    # A step may leave the bounds, as it may in scipy.
    assert basinhopping(two_wells, 1.0, 1, minimizer_kwargs=local, take_step=lambda x: x + 9).success


@pytest.mark.slow
def test_basinhopping_with_small_steps_stays_where_the_objective_is_defined():
    result = basinhopping(lambda x: x[0] - 0.3 * math.log(x[0]), [0.35], 10, stepsize=0.02, seed=0)
    assert result.x == pytest.approx([0.3])


@pytest.mark.slow
def test_the_descent_after_the_hops_mends_what_scipys_local_minimiser_leaves():
    def kinked(x):
        return abs(x[0] - 40) / 1e7 + abs(x[1] + 2)

    ours, theirs = (each(kinked, [0, 0], 2, seed=0) for each in (basinhopping, scipy.optimize.basinhopping))
    assert ours.fun == ours.lowest_optimization_result.fun < 1e-9 < theirs.fun
    assert ours.success
    assert set(theirs.lowest_optimization_result) <= set(ours.lowest_optimization_result)


def test_an_error_in_the_descent_after_the_hops_leaves_their_result():
    spy = Spy(
        lambda x: -math.sqrt(0.01 - (x[0] - 0.3) ** 2) / 10
    )  # a first step either way leaves the domain
    with pytest.warns(UserWarning, match="ValueError.*result is that of the hops"):
        result = basinhopping(spy, [0.31], 2, take_step=lambda x: x + 0.01, seed=0)
    assert result.x == pytest.approx([0.3], abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_basinhopping_keeps_the_lowest_hop_though_its_minimiser_was_cut_short(seed):
    def ripples(x):
        return math.sin(11 * x[0]) + q(x)

    def note(x, value, accept):
        values.append(value)

    values, local = [], {"method": "Nelder-Mead", "options": {"maxfev": 15}}
    result = basinhopping(ripples, [0, 0], 30, minimizer_kwargs=local, callback=note, seed=seed)
    assert ripples(result.x) == result.fun == result.lowest_optimization_result.fun <= min(values)


@pytest.mark.parametrize(
    ("local", "accept_test", "expected"),
    [
        ({}, None, -3),
        ({"bounds": [(-2.5, None)]}, None, -2),
        ({"constraints": {"type": "ineq", "fun": lambda x: x[0] + 1.5}}, None, -1),
        ({}, lambda x_new, **others: bool(x_new[0] > -2.5), -2),
    ],
)
def test_a_hop_that_did_not_converge_counts_only_where_it_is_allowed(local, accept_test, expected):
    def stay(fun, x, **keywords):
        return scipy.optimize.OptimizeResult(x=x, fun=fun(x), success=x[0] == 0)

    ends = iter([-1.0, -3.0, -2.0])
    result = basinhopping(
        lambda x: x[0],
        [0.0],
        3,
        minimizer_kwargs={"method": stay, **local},
        take_step=lambda x: np.array([next(ends)]),
        accept_test=accept_test,
    )
    assert result.x == result.fun == expected


@pytest.mark.parametrize(
    "bounds",
    [[(-1, 5)], [(-1, None)], Bounds(-1, 5), [(np.array([-1]), np.array([5]))] * 2, [(np.array([-1]), 5)]],
)
def test_basinhopping_takes_one_pair_for_all_variables_and_arrays_of_size_one(bounds):
    result = basinhopping(lambda x: np.array([q(x)]), [0, 0], 2, minimizer_kwargs={"bounds": bounds}, seed=0)
    assert result.x == pytest.approx([1.5, -1], abs=1e-5)


def test_a_local_method_of_the_callers_own_is_kept():
    def stay(fun, x, **keywords):
        return scipy.optimize.OptimizeResult(x=x, fun=fun(x), success=True, nfev=1)

    ours, theirs = (
        each(rugged, [0, 0], 20, minimizer_kwargs={"method": stay}, seed=0)
        for each in (basinhopping, scipy.optimize.basinhopping)
    )
    assert (ours.fun, ours.nfev) == (theirs.fun, 21)


@pytest.mark.slow
def test_basinhopping_in_a_box_finds_a_basin_that_hops_cannot_reach():
    def far(x):
        return -math.exp(-(x[0] ** 2)) - 2 * math.exp(-((x[0] - 80) ** 2) / 50)

    assert basinhopping(far, [0], minimizer_kwargs={"bounds": [(-100, 100)]}, seed=0).fun == pytest.approx(-2)


@pytest.mark.parametrize("sampling", ["simplicial", "sobol", "halton"])
@pytest.mark.slow
def test_shgo_lists_each_local_minimum_once(sampling):
    result = shgo(himmelblau, BOX, sampling_method=sampling)
    assert sorted(result.xl.round(2).tolist()) == [[-3.78, -3.28], [-2.81, 3.13], [3, 2], [3.58, -1.85]]
    result = shgo(lambda x: x[0] / 10 - math.cos(x[0]), [(-2, 28)], sampling_method=sampling)
    assert result.xl[:, 0] == pytest.approx(2 * np.pi * np.arange(5) - math.asin(0.1), abs=1e-5)
    assert (result.x, result.fun) == (result.xl[0], result.funl[0])


@pytest.mark.parametrize(
    "bounds", [[(None, None)] * 2, [(100, np.inf), (None, 0)], Bounds([0, -np.inf], np.inf)]
)
@pytest.mark.slow
def test_shgo_searches_beyond_an_open_side(bounds):
    assert shgo(lambda x: q(x / 1000), bounds).x == pytest.approx(1000 * BEST, rel=1e-5)


@pytest.mark.slow
def test_shgo_keeps_inequalities_and_meets_equalities():
    limits = [
        {"type": "ineq", "fun": lambda x, least: x[0] - least, "args": [3], "name": "unknown keys pass"},
        NonlinearConstraint(lambda x: x[0] + x[1], 5, 5),
    ]
    result = shgo(lambda x: 1 - x[1] - 2 * math.sqrt(x[0] - 3), [(0, 10)] * 2, constraints=limits)
    assert result.x == pytest.approx([4, 1], abs=1e-5)


@pytest.mark.slow
def test_shgo_takes_an_equality_written_as_two_inequalities():
    limits = [{"type": "ineq", "fun": lambda x, s=s: s * (x[0] * 0.3 + x[1] * 0.7 - 0.1)} for s in (1, -1)]
    result = shgo(q, BOX, constraints=limits)
    assert result.success
    assert result.fun == pytest.approx(1.05**2 / 0.58)


def test_shgo_fails_where_the_constraints_cannot_hold():
    result = shgo(q, BOX, constraints={"type": "ineq", "fun": lambda x: x[0] - 6}, options={"maxfev": 20})
    assert (result.success, result.xl.shape, result.funl.shape) == (False, (0, 2), (0,))


def test_shgos_options_end_the_search_and_the_best_point_is_still_polished():
    whole = shgo(q, BOX, n=1000)
    for options in ({"maxfev": 10}, {"maxev": 10}, {"f_min": 0, "f_tol": 1}, {"maxtime": 0}):
        result = shgo(q, BOX, n=1000, options=options)
        assert result.nfev < whole.nfev
        assert result.xl == pytest.approx(BEST[None], abs=1e-5)
    with pytest.warns(UserWarning, match="well below f_min=3"):
        shgo(q, BOX, n=16, options={"f_min": 3})


@pytest.mark.parametrize(
    ("solver", "keywords"),
    [
        (shgo, {"options": {"maxfev": 50}}),
        (shgo, {"options": {"maxev": 200}}),
        (shgo, {"options": {"maxiter": 4}}),
        (shgo, {"n": 32, "sampling_method": "sobol", "options": {"maxiter": 1}}),
        (direct, {"len_tol": 1e-2}),
        (direct, {"len_tol": 1e-3}),
        (direct, {"vol_tol": 1e-5}),
        (differential_evolution, {"maxiter": 2, "seed": 0}),
        (dual_annealing, {"maxiter": 10, "seed": 0}),
        (dual_annealing, {"maxiter": 10, "no_local_search": True, "seed": 0}),
    ],
)
@pytest.mark.parametrize("fun", [q, himmelblau, scipy.optimize.rosen])
@pytest.mark.slow
def test_an_option_that_stops_scipy_early_gives_about_its_cost(solver, keywords, fun):
    ours, theirs = Spy(fun), Spy(fun)
    result = solver(ours, BOX, **keywords)
    reference = getattr(scipy.optimize, solver.__name__)(theirs, BOX, **keywords)
    assert result.success
    assert result.nfev == ours.calls <= 3 * theirs.calls
    assert result.fun <= max(reference.fun, 1e-6)


def test_shgo_sends_every_call_through_a_map():
    in_process, calls = Spy(), []
    result = shgo(
        in_process,
        BOX,
        callback=calls.append,
        options={"maxfev": 20},
        workers=lambda _, points: q(points.T),
    )
    assert result.x == pytest.approx(BEST, abs=1e-5)
    assert (in_process.calls, calls[-1].shape) == (0, (2,))


@pytest.mark.parametrize("solver", [direct, shgo])
@pytest.mark.slow
def test_the_largest_float_stands_for_no_bound(solver):
    result = solver(lambda x: abs(x / 2 - [21, 3.5]).max(), [(0, np.finfo(float).max)] * 2)
    assert result.x == pytest.approx([42, 7])


def test_direct_starts_at_the_centre_and_stays_off_the_bounds():
    spy, calls = Spy(lambda x, power: math.log(x[0]) ** power + x[1]), []
    result = direct(spy, [(0, 3), (1, 2)], args=(2,), maxfun=300, callback=calls.append)
    assert spy.seen[0].tolist() == [1.5, 1.5]
    assert result.x == pytest.approx([1, 1], abs=1e-5)
    assert spy.points[:, 1].min() > 1
    assert len(calls) == result.nit


@pytest.mark.parametrize(
    ("fun", "keywords", "status"),
    [
        (q, {"maxfun": 20}, 1),
        (q, {"maxiter": 2}, 2),
        (q, {"f_min": 0}, 3),
        (lambda x: q(x) - 100, {"f_min": -100}, 3),
        (q, {"vol_tol": 1e-6, "maxfun": 300}, 4),
        (q, {"maxfun": 300}, 5),
        (lambda x: np.nan, {"maxfun": 50}, -5),
        (q, {"callback": lambda x: next(iter(()))}, -102),
    ],
)
def test_directs_status(fun, keywords, status):
    result = direct(fun, BOX, **keywords)
    assert (result.status, result.success) == (status, status > 2)


def test_one_warning_names_what_has_no_effect():
    with pytest.warns(UserWarning, match="no effect: eps, locally_biased$"):
        direct(q, BOX, eps=0.1, locally_biased=False, maxfun=5)
    with pytest.warns(UserWarning, match=r"no effect: T, minimizer_kwargs\['method'\]$"):
        basinhopping(q, [0, 0], 1, T=2, minimizer_kwargs={"bounds": BOX, "method": "TNC"})
    with pytest.warns(UserWarning, match=r"no effect: options\['max_iter'\], options\['symmetry'\]$"):
        shgo(q, BOX, options={"symmetry": True, "max_iter": 2, "minimize_every_iter": True, "maxfev": 5})


@pytest.mark.parametrize(
    ("solver", "second", "keywords", "message"),
    [
        (basinhopping, [[0, 0]], {"minimizer_kwargs": {"bounds": BOX}}, "x0 must be one point"),
        (basinhopping, [0, 0], {"niter": 1.5}, "niter must be"),
        (basinhopping, [0, 0], {"take_step": 1}, "take_step must be callable"),
        (basinhopping, [0, 0], {"method": "nothing"}, "there is no method"),
        (shgo, [0, 1], {}, "bounds must be one"),
        (shgo, [(1, 0)], {}, "lower bound is above"),
        (shgo, BOX, {"n": 0}, "n must be"),
        (shgo, BOX, {"n": 10**9}, "past the limit"),
        (shgo, BOX, {"sampling_method": lambda n, d: np.zeros(n)}, "sampling_method must return"),
        (direct, [(0, None)], {}, "must not be inf"),
        (direct, BOX, {"f_min": np.nan}, "f_min must be"),
    ],
)
def test_a_faulty_argument_is_named(solver, second, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solver(q, second, **keywords)
