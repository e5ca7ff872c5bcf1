"""A run with several objectives, together with everything else that a run can have."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import moocore
import numpy as np
import pytest
from front_problems import BOX, bowls, covered, same, solve, sphere_front
from scipy.optimize import NonlinearConstraint

import hcadapters as hc
from hcadapters.engine.engine import Engine
from hcadapters.methods.auto.method import AutoMethod

ON_A_SPHERE = NonlinearConstraint(lambda x: x @ x, 1, 1)


def drive(optimizer, fun=bowls, batches=np.inf):
    while not optimizer.done and batches:
        points, batches = optimizer.ask(), batches - 1
        optimizer.tell(points, [fun(x) for x in points])
    return optimizer.result


def test_the_result_is_the_front_of_all_that_was_evaluated():
    seen = []
    result = solve(lambda x: seen.append(bowls(x)) or seen[-1])
    assert (result.nfev, len(seen), result.success) == (120, 120, True)
    assert result.fun.tolist() == sorted(moocore.filter_dominated(np.array(seen)).tolist())
    assert result.fun.tolist() == [list(bowls(x)) for x in result.x]
    assert covered(result.fun) > 0.97


def test_every_way_of_evaluating_gives_the_same_run():
    plain = solve(budget=60)
    with ThreadPoolExecutor(2) as threads:
        assert same(plain, solve(budget=60, workers=threads, min_batch=1))
    assert same(plain, solve(budget=60, vectorized=True))
    assert same(plain, drive(hc.Auto(BOX, objectives=2, budget=60, seed=0)))
    assert not same(plain, solve(budget=60, seed=1))


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [2, 3])
def test_units_do_not_matter(objectives):
    units = 2.0 ** np.array([-100, 120, 7])[:objectives]
    plain, scaled = (
        solve(lambda x, u=u: sphere_front(x, objectives) * u, [(0, 1)] * 3, 900, objectives=objectives)
        for u in (1.0, units)
    )
    assert np.array_equal(plain.x, scaled.x)


def test_offsets_do_not_matter():
    assert covered(solve(lambda x: np.add(bowls(x), [1e6, -1e6])).fun - [1e6, -1e6]) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize(("objectives", "constraints"), [(2, None), (3, ON_A_SPHERE)])
def test_a_pickled_run_goes_on_exactly_with_several_proposals_open(objectives, constraints):
    def run(pickled):
        optimizer, out = hc.Auto([(0, 1)] * 3, objectives=objectives, budget=700, seed=0), []
        for turn in range(10**6):
            out += list(optimizer.ask(5))
            if not out:
                return optimizer
            if pickled and turn % 5 == 0:
                optimizer = pickle.loads(pickle.dumps(optimizer))
            points, out = (
                (out[:-6], out[-6:]) if len(out) > 10 else ([], out) if not optimizer.done else (out, [])
            )
            for x in points[::-1]:
                limits = constraints and [x @ x - 1, 1 - x @ x]
                optimizer.tell(x, sphere_front(x, objectives), constraints=limits)

    plain, resumed = run(False), run(True)
    assert same(plain.result, resumed.result)
    assert len(plain.result.x) > 10
    assert all(account.spent for account in plain._engine.driver.method.portfolio.accounts)


def test_a_checkpoint_resumes_and_keeps_its_number_of_objectives(tmp_path):
    def failing(x):
        calls.append(x)
        return bowls(x) if len(calls) != 50 else 1 / 0

    calls, path = [], tmp_path / "run.npz"
    with pytest.raises(ZeroDivisionError) as caught:
        solve(failing, budget=80, checkpoint=path)
    assert caught.value.partial_result.fun.shape[1] == 2
    assert same(solve(failing, budget=80, checkpoint=path), solve(budget=80))
    with pytest.raises(ValueError, match="objectives"):
        solve(lambda x: [*bowls(x), 0], objectives=3, checkpoint=path)


def test_a_run_that_a_new_release_rebuilds_keeps_its_front_and_works_from_it():
    optimizer = hc.Auto(BOX, objectives=2, seed=0)
    before = drive(optimizer, batches=40)
    rebuilt = hc.Auto._around(Engine.rebuild(AutoMethod, optimizer._engine.export()))
    assert same(before, rebuilt.result)
    assert covered(drive(rebuilt, batches=10).fun) > covered(before.fun) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_workers_of_uneven_speed_lose_little(seed):
    optimizer, rng, running = (
        hc.Auto(BOX, objectives=2, budget=400, seed=seed),
        np.random.default_rng(seed),
        [],
    )
    now = 0.0
    while running or not optimizer.done:
        running += [(now + rng.lognormal(0, 0.7), *x) for x in optimizer.ask(16 - len(running))]
        running.sort()
        now, *x = running.pop(0)
        optimizer.tell(x, bowls(x))
    assert (optimizer.result.nfev, len(optimizer.pending)) == (400, 0)
    assert covered(optimizer.result.fun) > 0.99


def test_batches_are_whole_and_points_may_be_abandoned():
    optimizer = hc.Auto(BOX, objectives=2, seed=0, min_batch=8)
    for _ in range(30):
        points = optimizer.ask()
        assert len(points) >= 8
        optimizer.abandon(points[:2])
        optimizer.tell(points[2:], [bowls(x) for x in points[2:]])
    assert covered(optimizer.result.fun) > 0.97


def test_a_long_warm_start_is_heard():
    optimizer, rng = hc.Auto(BOX, objectives=2, seed=0), np.random.default_rng(0)
    points = np.concatenate([rng.uniform(-3, -1, (2500, 3)), [[0.0] * 3, [0.5] * 3, [1.0] * 3]])
    optimizer.tell(points, np.transpose(bowls(points.T)))
    optimizer.ask()
    assert len(optimizer._engine.driver.method.portfolio.front.leaders) == 3


@pytest.mark.parametrize("failure", [np.nan, (np.nan, 0.0), (0.0, np.inf)])
def test_failures_are_counted_and_left_out(failure):
    result = solve(lambda x: failure if x[0] > 0.7 or x[1] < -1 else bowls(x))
    assert result.nfail > 0
    assert np.isfinite(result.fun).all()
    assert (result.x[:, 0] <= 0.7).all()
    assert covered(result.fun) > 0.8


def test_without_any_value_the_front_is_empty():
    result = solve(lambda x: np.nan, budget=30)
    assert (result.x.shape, result.fun.shape, result.success) == ((0, 3), (0, 2), False)
    assert hc.Auto(BOX, objectives=4).result.fun.shape == (0, 4)


def test_without_a_feasible_point_the_least_infeasible_stands_in():
    result = solve(constraints=NonlinearConstraint(lambda x: x[0], 4, np.inf), budget=60)
    assert (result.x.shape, result.success) == ((1, 3), False)
    assert result.maxcv == pytest.approx(1, abs=1e-6)
    assert result.fun.tolist() == [list(bowls(result.x[0]))]


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [2, 3])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda f, x: 0 * f,
        lambda f, x: f * (np.arange(len(f)) > 0),
        lambda f, x: np.sign(f - 0.5) * np.finfo(float).max,
        lambda f, x: f * 1e-310,
        lambda f, x: f if x[0] < 0.6 else f * 0 + 1e300,
        lambda f, x: f.round(1),
    ],
    ids=["constant", "one constant", "largest", "subnormal", "penalty", "steps"],
)
def test_odd_values_give_a_valid_front(objectives, spoil):
    def fun(x):
        return spoil(sphere_front(x, objectives), x)

    result = solve(fun, [(0, 1)] * 3, 600, objectives=objectives)
    assert (result.nfev, result.nfail) == (600, 0)
    assert result.fun.tolist() == [fun(x).tolist() for x in result.x]
    assert ((result.fun[:, None] <= result.fun).all(axis=2) == np.eye(len(result.x))).all()


@pytest.mark.parametrize("options", [{"integrality": True}, {"categorical": True}])
def test_a_small_discrete_space_is_tried_once_through(options):
    seen = []
    result = solve(lambda x: seen.append(tuple(x)) or bowls(x / 3), [(0, 3)] * 3, None, **options)
    grid = np.indices((4, 4, 4)).reshape(3, -1)
    assert len(seen) == len(set(seen)) == 64
    assert result.fun.round(9).tolist() == sorted(
        moocore.filter_dominated(np.transpose(bowls(grid / 3)).round(9)).tolist()
    )


@pytest.mark.parametrize("bounds", [[(-3, 3)], [(0.5, 0.5), (-3, 3)], [(0.5, 0.5)]])
def test_one_free_variable_or_none(bounds):
    result = solve(bounds=bounds, budget=60)
    assert result.success
    assert ((result.x > -0.1) & (result.x < 1.1)).all()
    assert len(result.x) > 10 or result.nfev == 1


def test_named_variables_and_the_table():
    space = {"x": (-3, 3), "n": hc.Integer(0, 4), "kind": hc.Choice(["good", None])}
    result = solve(lambda p: np.add(bowls([p["x"], p["n"] / 4]), p["kind"] is None), space, 80)
    assert {point["kind"] for point in result.x} == {"good"}
    assert result.fun.tolist() == [list(bowls([p["x"], p["n"] / 4])) for p in result.x]
    told = np.column_stack([column for name, column in result.evaluations.items() if name.startswith("fun")])
    assert result.fun.tolist() == sorted(moocore.filter_dominated(told).tolist())


@pytest.mark.slow
def test_asynchronous_workers_with_caught_exceptions():
    options = {"budget": 300, "asynchronous": True, "catch": ZeroDivisionError}
    with ThreadPoolExecutor(4) as threads, pytest.warns(Warning, match="ZeroDivisionError"):
        result = solve(lambda x: bowls(x) if x[0] > -1 else 1 / 0, workers=threads, **options)
    assert (result.nfev, result.nfail > 0) == (300, True)
    assert covered(result.fun) > 0.98


def test_the_callback_sees_the_front_and_may_stop_the_run():
    def stop(intermediate_result):
        if len(intermediate_result.fun) >= 10:
            raise StopIteration

    result = solve(callback=stop, budget=500)
    assert result.status == 99
    assert 10 <= len(result.x) < result.nfev < 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": None}, "objectives=.*residuals="),
        ({"objectives": 3}, "objectives=3"),
        ({"objectives": 3, "vectorized": True}, r"shape \(3, "),
        ({"objectives": 11}, "objectives"),
        ({"objectives": 0}, "objectives"),
        ({"target": 0.0}, "target"),
        ({"jac": lambda x: x}, "jac"),
        ({"residuals": True}, "residuals"),
        ({"noisy": True}, "noisy"),
        ({"restarts": False}, "restarts"),
        ({"method": "hypercube"}, "objectives.*Auto"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        solve(**options)


def test_a_tell_of_the_wrong_length_loses_nothing():
    optimizer = hc.Auto(BOX, objectives=2, seed=0)
    x = optimizer.ask(1)[0]
    for values in (1.0, [1.0, 2.0, 3.0]):
        with pytest.raises(ValueError, match="objectives=2"):
            optimizer.tell(x, values)
    optimizer.tell(x, [1.0, 2.0])
    assert (optimizer.result.fun.tolist(), len(optimizer.pending)) == ([[1.0, 2.0]], 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_front_is_not_resumed_under_a_constraint_that_cuts_off_one_end(seed):
    def run(limit, budget):
        below = NonlinearConstraint(lambda x: x[0] - limit, -np.inf, 0)
        return optimizer.minimize(lambda x: [x @ x, (x - 1) @ (x - 1)], constraints=below, budget=budget)

    optimizer = hc.Auto([(-2, 2)] * 2, objectives=2, seed=seed)
    run(2.0, 150)
    with pytest.raises(ValueError, match="a point of the front was feasible, and now violates"):
        run(0.8, 200)
    assert run(2.0, 200).nfev == 200
