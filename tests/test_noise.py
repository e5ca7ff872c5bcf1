"""Noise: finding it, searching through it, and saying what is known of the result."""

import pickle
import zlib
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize, rosen

import hcadapters as hc
from hcadapters.scipy import auto

BOX = [(-5, 5)] * 3


def bowl(x):
    return float(np.sum((x - 1.3) ** 2))


KINDS = {
    "relative": lambda e, x, rng: e * np.exp(0.2 * rng.standard_normal()),
    "additive": lambda e, x, rng: e + rng.standard_normal(),
    "outliers": lambda e, x, rng: e + (rng.standard_cauchy() if rng.random() < 0.2 else 0.0),
    "solver": lambda e, x, rng: e + 1e-5 * (zlib.crc32(x.tobytes()) / 2**32 - 0.5),
}


def spoilt(kind, seed, fun=bowl):
    rng = np.random.default_rng([seed, 7])
    return lambda x: 10 + KINDS[kind](fun(x), x, rng)


def repeats(fun, **arguments):
    """Run, and return the result and the number of evaluations that repeated a point."""
    calls = Counter()

    def counted(x):
        calls[x.tobytes()] += 1
        return fun(x)

    return hc.minimize(counted, **arguments), calls.total() - len(calls)


def is_covered(result, fun=bowl):
    return 0 < result.fun_error < np.inf and abs(result.fun - 10 - fun(result.x)) <= 4 * result.fun_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "reached"), [("relative", 1e-8), ("additive", 0.1), ("outliers", 1e-6), ("solver", 1e-5)]
)
def test_each_kind_of_noise_is_found_and_searched_through(kind, reached):
    results = [hc.minimize(spoilt(kind, seed), bounds=BOX, budget=1200, seed=seed) for seed in range(5)]
    assert all(result.nfev == 1200 and is_covered(result) for result in results)
    assert np.median([bowl(result.x) for result in results]) < reached
    for result in results:
        assert result.history[-1, 1] == result.fun
        assert (np.diff(result.history[:, 1]) < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("budget", [20, 150])
def test_fun_is_unbiased_and_fun_error_is_its_standard_error(budget):
    misses = []
    for seed in range(30):
        result = hc.minimize(spoilt("additive", seed), bounds=BOX[:1], budget=budget, seed=seed)
        misses.append((result.fun - 10 - bowl(result.x), result.fun_error))
    errors, stated = np.array(misses).T
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(len(errors))
    assert 0.6 < errors.std() / np.sqrt(np.mean(stated**2)) < 1.6


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        bowl,
        rosen,
        lambda x: np.abs(x - 1.3).sum(),
        lambda x: np.sqrt(np.abs(x - 1.3)).sum(),
        lambda x: np.round(bowl(x), 2),
        lambda x: np.float32(bowl(x) + 1),
        lambda x: (bowl(x) + 1e4) - 1e4,
        lambda x: np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x)),
    ],
    ids=["bowl", "valley", "kinks", "cusps", "steps", "float32", "cancelling", "ripples"],
)
def test_an_exact_objective_is_not_taken_for_noisy(fun):
    for seed in range(2):
        result = hc.minimize(fun, bounds=BOX, budget=1500, seed=seed)
        assert (result.fun, result.fun_error) == (fun(result.x), 0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"min_batch": 4}, {"integrality": [True, False, False]}])
def test_finding_out_costs_at_most_two_repeats(options):
    def fun(x):
        return bowl(x) + np.sin(7 * x).sum()

    found, denied = (
        repeats(fun, bounds=BOX, budget=80, seed=0, noisy=n, **options)[1] for n in (None, False)
    )
    assert 1 <= found <= denied + 2


def test_finding_out_costs_the_workers_no_round():
    optimizer, fun = hc.Auto(BOX, budget=80, seed=0, min_batch=8), spoilt("additive", 0)
    while not optimizer.done:
        points = optimizer.ask()
        assert len(points) % 8 == 0
        optimizer.tell(points, [fun(x) for x in points])
    assert optimizer.result.fun_error > 0


def test_noisy_false_denies_it():
    values, fun = [], spoilt("additive", 0)
    result = hc.minimize(lambda x: values.append(fun(x)) or values[-1], bounds=BOX, budget=70, noisy=False)
    assert (result.fun, result.fun_error) == (min(values), 0)


@pytest.mark.slow
def test_a_discrete_space_is_repeated_only_if_said_to_be_noisy():
    arguments = {"bounds": [(0, 3)] * 2, "integrality": True, "budget": 200, "seed": 0}
    result, count = repeats(spoilt("additive", 0), **arguments)
    assert (result.nfev, count, result.fun_error) == (16, 0, 0)
    result, count = repeats(spoilt("additive", 0), noisy=True, **arguments)
    assert result.nfev == 200
    assert is_covered(result)


@pytest.mark.slow
@pytest.mark.parametrize("categorical", [False, True])
def test_noisy_bits_integers_and_choices_are_solved(categorical):
    best = np.array([1, 0, 1, 1, 0, 0, 3, 1, 4, 2])

    def wrong(x):
        return float(np.minimum(abs(x - best), 1 if categorical else 4).sum())

    space = {"bounds": [(0, 1)] * 6 + [(0, 4)] * 4, "integrality": True, "categorical": categorical}
    results = [
        hc.minimize(spoilt("additive", s, wrong), **space, noisy=True, budget=2000, seed=s) for s in range(3)
    ]
    assert np.median([wrong(result.x) for result in results]) == 0


@pytest.mark.slow
def test_a_noisy_integer_next_to_its_bound_is_not_drawn_onto_it():
    best = np.array([1, 3, 1, 3])
    space = {"bounds": [(0, 4)] * 4, "integrality": True, "noisy": True, "budget": 3000}
    for seed in range(6):
        result = hc.minimize(spoilt("additive", seed, lambda x: abs(x - best).sum()), **space, seed=seed)
        assert result.x.tolist() == best.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("start", [{"bounds": BOX}, {"x0": np.full(3, -4.0)}], ids=["box", "open"])
def test_a_run_without_a_budget_ends(kind, start):
    result = hc.minimize(spoilt(kind, 0), seed=0, **start)
    assert (result.status, result.success) == (0, True)
    assert result.nfev < 10_000
    assert bowl(result.x) < 0.3


def test_a_lucky_value_does_not_meet_the_target():
    result = hc.minimize(spoilt("additive", 0), bounds=BOX, budget=400, target=8, noisy=True, seed=0)
    assert result.nfev == 400


def test_a_run_that_is_stopped_early_has_an_estimate():
    def stop(intermediate_result):
        if intermediate_result.nfev > 250:
            raise StopIteration

    result = hc.minimize(spoilt("additive", 0), bounds=BOX, budget=5000, callback=stop, seed=0)
    assert is_covered(result)
    assert bowl(result.x) < 2


@pytest.mark.parametrize("budget", [1, 2, 3, 7, 15])
def test_a_tiny_budget_claims_no_certainty(budget):
    result = hc.minimize(spoilt("additive", 0), bounds=BOX, budget=budget, noisy=True, seed=0)
    assert result.nfev == budget
    assert np.isfinite(result.fun)
    assert result.fun_error > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "least"),
    [
        (NonlinearConstraint(lambda x: x @ x, 0, 3), 0.27),
        (NonlinearConstraint(lambda x: x @ x, 3, 3), 0.27),
        (LinearConstraint([1, 1, 1], ub=3, keep_feasible=True), 0.27),
    ],
    ids=["inequality", "equality", "kept"],
)
def test_the_point_meets_the_constraints(constraint, least):
    rng = np.random.default_rng(0)
    for seed in range(4):
        result = hc.minimize(
            lambda x: 10 + bowl(x) + 0.1 * rng.normal(),
            bounds=BOX,
            constraints=constraint,
            budget=1500,
            seed=seed,
        )
        assert result.success
        assert is_covered(result)
        assert -1e-6 < bowl(result.x) - least < 0.1


@pytest.mark.slow
def test_failures_at_random_are_borne():
    rng, fun = np.random.default_rng(0), spoilt("additive", 0)
    result = hc.minimize(lambda x: np.nan if rng.random() < 0.2 else fun(x), bounds=BOX, budget=1000, seed=0)
    assert is_covered(result)
    assert bowl(result.x) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["additive", "solver"])
def test_workers_of_uneven_speed(kind):
    optimizer, fun, rng = hc.Auto(BOX, budget=1500, seed=0), spoilt(kind, 0), np.random.default_rng(0)
    out = list(optimizer.ask(6))
    while out:
        x = out.pop(rng.integers(len(out)))
        optimizer.tell(x, fun(x))
        out.extend(optimizer.ask(1))
    assert is_covered(optimizer.result)
    assert bowl(optimizer.result.x) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["additive", "solver"])
def test_a_run_that_is_saved_and_loaded_goes_on_as_the_unbroken_one(kind):
    def run(every):
        optimizer, fun, batches = hc.Auto(BOX, budget=400, seed=0), spoilt(kind, 0), 0
        while not optimizer.done:
            points, batches = optimizer.ask(), batches + 1
            optimizer = optimizer if batches % every else pickle.loads(pickle.dumps(optimizer))
            optimizer.tell(points, [fun(x) for x in points])
        return optimizer.result

    unbroken, broken = run(10**6), run(5)
    assert unbroken.fun_error > 0
    assert (*broken.x, broken.fun, broken.fun_error) == (*unbroken.x, unbroken.fun, unbroken.fun_error)


@pytest.mark.slow
def test_a_larger_budget_carries_the_run_on():
    optimizer, fun = hc.Auto(BOX, seed=0), spoilt("relative", 0)
    first, second = (optimizer.minimize(fun, budget=budget) for budget in (250, 900))
    assert is_covered(second)
    assert bowl(second.x) < 1e-3 * bowl(first.x)


@pytest.mark.slow
def test_difference_steps_follow_the_noise():
    """In 30 variables at this budget, only a descent on gradients gets so far."""
    fun = spoilt("solver", 0, lambda x: np.geomspace(1, 100, 30) @ (x - 1.3) ** 2)
    result = hc.minimize(fun, bounds=[(-5, 5)] * 30, budget=3000, noisy=None, seed=0)
    assert bowl(result.x) < 1e-4


@pytest.mark.slow
def test_scipy_passes_the_option_on():
    result = minimize(spoilt("additive", 0), np.zeros(3), method=auto, options={"noisy": True, "seed": 0})
    assert is_covered(result)
    assert bowl(result.x) < 0.3


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"noisy": "yes"}, TypeError, "noisy must be True or False"),
        ({"noisy": True, "method": "hypercube"}, ValueError, "noisy=True, use Auto"),
        ({"noisy": True, "objectives": 2}, ValueError, "objective"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        hc.minimize(bowl, bounds=BOX, budget=10, **options)


@pytest.mark.slow
def test_nothing_but_noise_does_not_carry_the_point_away_from_the_start():
    rng = np.random.default_rng(0)
    results = [
        hc.minimize(lambda x: rng.normal(), np.zeros(3), noisy=True, budget=300, seed=s) for s in range(5)
    ]
    assert sum(not result.x.any() for result in results) >= 4
