"""Workers change where points are evaluated, and nothing else."""

import multiprocessing
import os
import pickle
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
from support import (
    BOX,
    CLASSES,
    Spy,
    assert_same_result,
    every_method,
    every_preset,
    q,
    q_gradient,
    rugged,
    solve,
    wait_for,
)

import hcadapters as hc
from hcadapters.run import shipping

LIMIT = {"type": "ineq", "fun": lambda x: x[0]}


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(4) as executor:
        yield executor


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as executor:
        yield executor


def uneven(x):
    """Finishes out of order."""
    time.sleep(3e-4 * (x[0] * 1e9 % 1))
    return rugged(x)


@every_preset
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"min_batch": 8, "target": 0.05},
        {"min_batch": 4, "integrality": True},
        {"min_batch": 3, "jac": np.sign, "constraints": {"type": "ineq", "fun": sum}},
    ],
    ids=lambda arguments: "-".join(arguments),
)
@pytest.mark.slow
def test_threads_give_the_serial_result(method, preset, arguments, threads):
    arguments = {"budget": 200, "preset": preset, **arguments}
    assert_same_result(
        solve(method, uneven, workers=threads, **arguments), solve(method, rugged, **arguments)
    )


@every_method
@pytest.mark.slow
def test_a_number_of_workers_runs_a_closure_elsewhere(method):
    here, arguments = os.getpid(), {"budget": 64, "min_batch": 16}
    result = solve(method, lambda x: rugged(x) + (os.getpid() == here), workers=2, **arguments)
    assert_same_result(result, solve(method, rugged, **arguments))


@pytest.mark.slow
def test_joblibs_workers_outlast_a_run_that_ends_well_and_serve_the_next():
    solve("hypercube", workers=2, budget=10)
    kept = {child.pid for child in multiprocessing.active_children()}
    assert set(solve("hypercube", lambda x: os.getpid(), workers=2, budget=10).evaluations["fun"]) <= kept


@every_method
@pytest.mark.slow
def test_a_process_pool_and_its_map(method, processes):
    arguments = {"budget": 60, "min_batch": 4, "jac": q_gradient}
    serial = solve(method, **arguments)
    for workers in (processes, processes.map, map, 1):
        assert_same_result(solve(method, workers=workers, **arguments), serial)


def test_min_batch_keeps_all_workers_busy(threads):
    barrier = threading.Barrier(4, timeout=60)

    def together(x):
        barrier.wait()
        return q(x)

    assert solve("filled_function", together, workers=threads, min_batch=4, budget=12).nfev == 12


@pytest.mark.parametrize("kind", ["executor", "map", pytest.param("number", marks=pytest.mark.slow)])
def test_an_exception_loses_no_other_evaluation(kind, threads, tmp_path):
    def fails_once(x):
        if x[0] == 2:
            raise ZeroDivisionError("mine")
        (tmp_path / str(x[0])).touch(exist_ok=False)
        return q(x)

    arguments = {"x0": [[i, 0] for i in range(-4, 5)], "budget": 30, "seed": 0}
    optimizer = hc.Hypercube(BOX, **arguments)
    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        optimizer.minimize(fails_once, workers={"executor": threads, "map": threads.map, "number": 2}[kind])
    assert caught.value.partial_result.nfev == len(list(tmp_path.iterdir())) >= 6
    assert kind != "number" or "in fails_once" in str(caught.value.__cause__)
    assert_same_result(optimizer.minimize(q), solve("hypercube", **arguments))


class Awkward(Exception):
    """Pickle cannot rebuild it."""

    def __init__(self, code, step):
        super().__init__(f"solver failed with {code} at step {step}")
        self.code, self.lock = code, threading.Lock()


def raises_awkward(x):
    raise Awkward(7, 3)


@pytest.mark.slow
def test_an_exception_that_does_not_pickle_still_comes_out(processes):
    for workers in (2, processes):
        with pytest.raises(Awkward, match="failed with 7 at step 3") as caught:
            solve("hypercube", raises_awkward, workers=workers)
        assert caught.value.code == 7


@pytest.mark.slow
def test_a_worker_that_dies_leaves_a_run_that_goes_on():
    optimizer = hc.Hypercube(BOX, budget=30, seed=0)
    with pytest.raises(Exception, match="terminated") as caught:
        optimizer.minimize(lambda x: os._exit(1), workers=2)
    assert caught.value.partial_result.nfev == 0
    assert_same_result(optimizer.minimize(q), solve("hypercube", budget=30))


@pytest.mark.parametrize("faulty", [lambda f, points: [f(x) for x in points[1:]], lambda f, points: None])
def test_a_map_that_drops_values_is_refused_before_any_is_believed(faulty):
    with pytest.raises(ValueError, match="one value for each of the") as caught:
        solve("hypercube", workers=faulty)
    assert caught.value.partial_result.nfev == 0


def test_max_time_cancels_what_has_not_started_and_keeps_what_has(threads):
    spy = Spy(lambda x: time.sleep(0.02) or q(x))
    result = solve("hypercube", spy, workers=threads, population=5000, budget=5000, max_time=0)
    assert result.status == 4
    assert result.nfev == spy.calls < 2500


@pytest.mark.slow
def test_a_dask_cluster_in_which_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path, "silence_logs": 100}
    mark = tmp_path / "killed"

    def deadly(x):
        if x[0] > 2 and not mark.exists():
            mark.touch()
            psutil.Process().kill()
        return abs(x[0] - 1) + abs(x[1])

    def one_fails_first(x):
        time.sleep(0.3 * x[0])
        return 1 // int(x[0])

    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        results = {
            method: solve(method, deadly, workers=client, budget=16, min_batch=8) for method in CLASSES
        }
        with pytest.raises(ZeroDivisionError) as caught:
            solve("hypercube", one_fails_first, x0=[[0, 0], [1, 0]], workers=client, min_batch=2)
    assert mark.exists()
    assert caught.value.partial_result.nfev == 1
    for method, result in results.items():
        assert_same_result(result, solve(method, deadly, budget=16, min_batch=8))


def exits_at_zero(x, folder):
    """It waits for the two other points to begin, since one that has not is rightly taken back."""
    Path(folder, str(x[0])).touch()
    if x[0] == 0:
        wait_for(lambda: len(os.listdir(folder)) == 3)
        sys.exit(3)
    return q(x)


@pytest.mark.slow
def test_sys_exit_on_a_worker_is_as_any_exception(threads, processes, tmp_path_factory):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        for workers in (threads, threads.map, processes, pool.map, 2):
            folder = str(tmp_path_factory.mktemp("begun"))
            with pytest.raises(SystemExit) as caught:
                solve(
                    "hypercube", exits_at_zero, x0=[[1, 0], [2, 0], [0, 0]], args=(folder,), workers=workers
                )
            assert (caught.value.code, caught.value.partial_result.nfev) == (3, 2)


class Formatting(Exception):
    def __init__(self, code):
        super().__init__(f"code {code}")


def raises(x, kind):
    class Local(KeyError):
        pass

    error = {
        "lambda": RuntimeError("diverged"),
        "argument": ValueError("diverged", threading.Lock()),
        "local": Local("diverged"),
        "formatting": Formatting(7),
        "file": FileNotFoundError(2, "No such file", "mesh.dat"),
    }[kind]
    error.retry, error.step = lambda: 1, 12
    raise error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "expected", "text"),
    [
        ("lambda", RuntimeError, "^diverged$"),
        ("argument", ValueError, "diverged.*lock"),
        ("local", KeyError, "diverged"),
        ("formatting", Formatting, "^code 7$"),
        ("file", FileNotFoundError, "No such file: 'mesh.dat'"),
    ],
)
def test_a_process_pool_gives_back_the_objectives_own_exception(kind, expected, text, processes):
    with pytest.raises(expected, match=text) as caught:
        solve("hypercube", raises, args=(kind,), workers=processes)
    assert (caught.value.step, caught.value.retry()) == (12, 1)
    assert "in raises" in str(caught.value.__cause__)


def logs_its_start(x, folder):
    Path(folder, f"{time.time()}-{x[0]}").touch()
    time.sleep(0.5)
    return q(x)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threads", "processes", "map", "plain map", "number"])
def test_no_evaluation_starts_after_max_time(kind, threads, processes, tmp_path):
    workers = {
        "threads": threads,
        "processes": processes,
        "map": threads.map,
        "plain map": lambda task, points: np.array([*threads.map(task, points)], float),
        "number": 2,
    }[kind]
    result = solve(
        "hypercube", logs_its_start, args=(tmp_path,), workers=workers, population=40, max_time=0.4
    )
    assert (result.status, result.nfail) == (4, 0)
    assert 1 <= result.nfev == len(list(tmp_path.iterdir())) <= (2 if kind in ("processes", "number") else 4)


class Counted:
    """Large data, which notes each time that it is unpickled."""

    def __init__(self, log):
        self.log, self.data = log, np.ones(100_000)

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.log, "a") as file:
            file.write(".")


def with_data(x, counted):
    return q(x) * counted.data[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["number", "processes"])
def test_large_args_go_to_each_worker_once(kind, processes, tmp_path):
    workers, log = 2 if kind == "number" else processes, tmp_path / "log"
    result = solve("hypercube", with_data, args=(Counted(log),), workers=workers, budget=60)
    assert_same_result(result, solve("hypercube", budget=60))
    assert 1 <= len(log.read_text()) <= 2


def test_a_mapped_array_is_not_copied_to_the_workers(tmp_path):
    np.save(tmp_path / "data.npy", np.arange(100_000.0).reshape(1000, -1))
    view = np.load(tmp_path / "data.npy", mmap_mode="r")[900:5:-2, 3:]
    payload = shipping.serialize(view)
    assert len(payload) < 1000
    np.testing.assert_array_equal(pickle.loads(payload), view)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential", "loky"])
def test_a_number_of_workers_follows_joblibs_backend(backend):
    spy = Spy()
    with joblib.parallel_config(backend=backend):
        assert_same_result(solve("hypercube", spy, workers=2, budget=30), solve("hypercube", budget=30))
        assert spy.calls == (30 if backend in ("threading", "sequential") else 0)
        assert solve("hypercube", workers=2, budget=30, asynchronous=True, catch=OSError).nfev == 30


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the run is waiting")
def test_dask_with_scattered_and_large_args_timeouts_and_free_workers(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path, "silence_logs": 100}

    def fun(x, scale, nested, counted):
        return with_data(x, counted) * scale[0] * nested["scale"][0]

    def hangs_at_zero(x):
        while x[0] == 0 and not (tmp_path / "over").exists():
            time.sleep(0.01)
        return q(x)

    with (
        distributed.LocalCluster(
            1, threads_per_worker=2, processes=False, protocol="tcp://", **local
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        ones, log = client.scatter(np.ones(9)), tmp_path / "log"
        args = ones, {"scale": ones}, Counted(log)
        result = solve("hypercube", fun, args=args, jac=lambda x, s, *_: s[:2], workers=client, budget=20)
        assert (result.fun, list(result.jac)) == (solve("hypercube", budget=20).fun, [1, 1])
        assert len(log.read_text()) <= 2
        try:
            arguments = {"x0": [0, 0], "budget": 12, "timeout": 1.5, "asynchronous": True}
            table = solve("auto", hangs_at_zero, workers=client, **arguments).evaluations
        finally:
            (tmp_path / "over").touch()
        assert sorted(table["status"]) == ["ok"] * 11 + ["timeout"]
        with joblib.parallel_config(backend="dask"):
            assert solve("hypercube", workers=2, budget=5).nfev == 5


@every_method
def test_asynchronous_workers_do_not_wait_for_a_slow_one(method, threads):
    others_done = threading.Event()

    def first_is_slow(x):
        if x[0] == 0:
            assert others_done.wait(60)
        elif spy.calls == 60:
            others_done.set()
        return q(x)

    spy = Spy(first_is_slow)
    result = solve(method, spy, x0=[0, 0], budget=60, workers=threads, asynchronous=True)
    assert (result.nfev, spy.calls, result.status) == (60, 60, 1)
    assert result.fun == min(map(q, spy.points))


def test_an_asynchronous_run_stops_and_goes_on_with_nothing_lost(threads, tmp_path):
    def stops(intermediate_result):
        raise StopIteration

    def fails(intermediate_result):
        raise KeyError

    spy = Spy(lambda x: time.sleep(1e-3) or q(x))
    arguments = {"workers": threads, "asynchronous": True, "checkpoint": tmp_path / "run", "budget": 400}
    for stop, status in [({"max_time": 0}, 4), ({"target": 20}, 3), ({"callback": stops}, 99)]:
        result = solve("hypercube", spy, **arguments, **stop)
        assert (result.status, result.nfev) == (status, spy.calls)
    with pytest.raises(KeyError) as caught:
        solve("hypercube", spy, callback=fails, **arguments)
    assert caught.value.partial_result.nfev == spy.calls
    assert solve("hypercube", **arguments).nfev == 400


@pytest.mark.parametrize("arguments", [{"integrality": True}, {"jac": q_gradient}, {"constraints": LIMIT}])
@pytest.mark.slow
def test_an_asynchronous_run_without_a_budget_ends_at_the_answer(arguments, threads):
    result = solve("auto", workers=threads, asynchronous=True, budget=None, maxfev=400, **arguments)
    assert result.fun == pytest.approx(0.25 if "integrality" in arguments else 0, abs=1e-3)
    assert result.success
