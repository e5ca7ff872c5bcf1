"""`timeout` and `catch`: a run gets past hangs, crashes and exceptions, and leaves no process behind."""

import contextlib
import ctypes
import faulthandler
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import BOX, Spy, assert_same_result, every_method, python, q, solve

import hcadapters as hc
from hcadapters.run import guard, pool

pytestmark = pytest.mark.filterwarnings("ignore:an evaluation counts as failed")
STARTS = [[i, 0] for i in range(-4, 5)]
IS_WINDOWS = os.name == "nt"
SLEEPER = [sys.executable, "-S", "-c", "import time; time.sleep(999)"] if IS_WINDOWS else ["sleep", "999"]
# A program that starts a sleeper, prints its number and ends.
ORPHAN = f"from subprocess import *; print(Popen({SLEEPER!r}, stdout=DEVNULL).pid)"
OWN_GROUP = {"creationflags": subprocess.CREATE_NO_WINDOW} if IS_WINDOWS else {"start_new_session": True}
# Long enough to start those programs, which on Windows takes much longer.
TIMEOUT = 10 if IS_WINDOWS else 2.5


def troubled(x, folder):
    """At the first starts it fails, each time in another way. It leaves a file for each of its processes."""

    def note(pid):
        Path(folder, str(pid)).touch()

    note(os.getpid())
    kind = x[0] if x[1] == 0 else None
    if kind == -3:
        note(subprocess.Popen(SLEEPER).pid)
        note(subprocess.Popen(SLEEPER, **OWN_GROUP).pid)
        note(int(subprocess.check_output([sys.executable, "-S", "-c", ORPHAN])))
    if kind in (-4, -3):  # in compiled code, holding the interpreter's lock
        ctypes.PyDLL("kernel32").Sleep(999_000) if IS_WINDOWS else ctypes.PyDLL(None).sleep(999)
    if kind == -2:
        if not (child := subprocess.Popen(SLEEPER).pid if IS_WINDOWS else os.fork()):
            time.sleep(999)  # it holds the worker's pipes
        note(child)
        faulthandler.disable()
        signal.raise_signal(signal.SIGSEGV)
    if kind == -1:
        raise ArithmeticError("no convergence")
    return q(x)


def survivors(folder):
    """The noted processes that are still running after a while."""
    deadline = time.monotonic() + 20
    while True:
        alive = []
        for path in Path(folder).glob("[0-9]*"):
            with contextlib.suppress(psutil.NoSuchProcess):
                alive += [path.name] * (psutil.Process(int(path.name)).status() != psutil.STATUS_ZOMBIE)
        if not alive or time.monotonic() > deadline:
            return alive
        time.sleep(0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "arguments"), [("hypercube", {}), ("auto", {"workers": 2, "asynchronous": True})]
)
def test_hangs_crashes_and_exceptions_are_failures(method, arguments, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(scratch := tmp_path / "scratch"))
    scratch.mkdir()
    settings = {"args": (tmp_path,), "x0": STARTS, "budget": 30, "timeout": TIMEOUT, "catch": ArithmeticError}
    result = solve(method, troubled, **settings, **arguments)
    table = result.evaluations
    good = table["status"] == "ok"
    failures = dict(zip(table["x0"][~good], table["status"][~good], strict=True))
    assert failures == {-4: "timeout", -3: "timeout", -2: "crashed", -1: "raised"}
    assert (result.nfev, result.nfail) == (30, len(good) - good.sum())
    np.testing.assert_array_equal(table["fun"][good], q([table["x0"], table["x1"]])[good])
    assert (table["seconds"][table["status"] == "timeout"] >= TIMEOUT).all()
    assert len(list(tmp_path.glob("[0-9]*"))) >= 8
    assert (survivors(tmp_path), list(scratch.iterdir())) == ([], [])


@pytest.mark.slow
@pytest.mark.parametrize("end", ["Ctrl-C", "killed"])
def test_a_run_that_is_ended_from_outside_leaves_no_process(end, tmp_path):
    code = "import sys, test_failures; test_failures.hang_until_ctrl_c(sys.argv[1])"
    with python(code, tmp_path, stderr=subprocess.DEVNULL, **OWN_GROUP) as child:
        try:
            wait_for_processes(tmp_path, 4, child)
            (tmp_path / "press").touch() if end == "Ctrl-C" else child.kill()
            child.wait(60)
        finally:
            child.kill()
        assert survivors(tmp_path) == []
        assert child.stdout.read() == ("interrupted after 0 evaluations\n" if end == "Ctrl-C" else "")


def hang_until_ctrl_c(folder):
    """Runs in a process group or console of its own, all of which gets Ctrl-C, as from a terminal."""

    def press():
        while not Path(folder, "press").exists():
            time.sleep(0.05)
        os.kill(0, signal.CTRL_C_EVENT if IS_WINDOWS else signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    if IS_WINDOWS:
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
    threading.Thread(target=press, daemon=True).start()
    try:
        solve("auto", troubled, args=(folder,), x0=[-3, 0], timeout=999, catch=BaseException)
    except KeyboardInterrupt as error:
        print(f"interrupted after {error.partial_result.nfev} evaluations")


def wait_for_processes(folder, count, child):
    deadline = time.monotonic() + 180
    while len(list(folder.glob("[0-9]*"))) < count:
        assert child.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.05)


def runs_a_program(x, folder):
    with subprocess.Popen(SLEEPER) as program:
        for pid in (os.getpid(), program.pid):
            Path(folder, str(pid)).touch()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_a_number_of_workers_ends_with_a_run_that_is_killed(backend, tmp_path):
    code = (
        "import joblib, sys, test_failures as t\n"
        "with joblib.parallel_config(backend=sys.argv[2]):\n"
        "    t.solve('hypercube', t.runs_a_program, args=(sys.argv[1],), workers=2)"
    )
    with python(code, tmp_path, backend, stderr=subprocess.DEVNULL) as child:
        try:
            wait_for_processes(tmp_path, 4, child)
        finally:
            child.kill()
    assert survivors(tmp_path) == []


def in_a_daemon(arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve("hypercube", budget=10, **arguments)
    return result.nfev, " ".join(str(each.message) for each in caught)


@pytest.mark.slow
def test_a_daemonic_process_evaluates_in_turn_or_says_why_it_cannot():
    with multiprocessing.get_context("spawn").Pool(1) as daemon:
        for arguments in ({}, {"catch": ValueError}, {"asynchronous": True}):
            count, warned = daemon.apply(in_a_daemon, [{"workers": 2, **arguments}])
            assert count == 10
            assert "workers=2 has no effect" in warned
        for workers in (None, 2):
            with pytest.raises(ValueError, match=r"timeout needs .* daemonic.* ThreadPoolExecutor"):
                daemon.apply(in_a_daemon, [{"workers": workers, "timeout": 9}])


@pytest.mark.slow
def test_without_catch_a_death_ends_the_run_and_names_catch(tmp_path, caplog):
    arguments = {"x0": STARTS, "timeout": 99, "checkpoint": tmp_path / "run"}
    with pytest.raises(RuntimeError, match="terminated during an evaluation") as caught:
        solve("hypercube", lambda x: os._exit(3) if x[0] == 0 else 1.0, **arguments)
    assert caught.value.partial_result.nfev == 4
    assert "catch=" in "".join(traceback.format_exception(caught.value)) + caplog.text


class KillsWhoeverOpensIt:
    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_workers_that_cannot_start_are_no_failed_evaluations():
    with pytest.raises(RuntimeError, match="terminated") as caught:
        solve("hypercube", lambda x, _: 0, args=(KillsWhoeverOpensIt(),), timeout=9, catch=Exception)
    assert caught.value.partial_result.nfev == 0
    with pytest.raises(TypeError, match="cannot be pickled"):
        solve("hypercube", lambda x, _: 0, args=(threading.Lock(),), timeout=9)


def naps(x):
    time.sleep(3 if x[0] == 0 else 0.05)
    return q(x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the run is waiting")
@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executors_task_is_left_behind_and_waiting_for_a_worker_is_not_timed(kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(1) if kind == "threads" else ProcessPoolExecutor(1, spawn) as executor:
        executor.submit(time.sleep, 1.2)
        table = solve("hypercube", naps, x0=STARTS[3:], budget=4, workers=executor, timeout=1).evaluations
    assert list(table["status"]) == ["ok", "timeout", "ok", "ok"]


def test_a_run_whose_threads_all_hang_says_so_and_ends(monkeypatch):
    monkeypatch.setattr(pool, "STUCK_SECONDS", 0)
    over = threading.Event()
    with ThreadPoolExecutor(2) as threads:
        try:
            with pytest.warns(UserWarning, match="is waiting"), pytest.raises(RuntimeError) as caught:
                solve("hypercube", lambda x: over.wait(), workers=threads, timeout=0.01)
        finally:
            over.set()
    assert "every worker is held by an evaluation that timed out" in str(caught.value)
    assert caught.value.partial_result.nfail == 2


def raises_on_the_left(x):
    if np.any(x[0] < -1):
        raise ArithmeticError("no convergence")
    return q(x)


@every_method
@pytest.mark.parametrize("how", ["serial", "vectorized", "executor", "map"])
@pytest.mark.slow
def test_a_caught_exception_is_as_nan_and_is_shown_once(method, how):
    settings = {"x0": STARTS, "budget": 40, "constraints": {"type": "ineq", "fun": lambda x: x[0] + 2}}
    with ThreadPoolExecutor(2) as threads, pytest.warns(UserWarning, match="in raises_on_the_left") as caught:
        result = solve(
            method,
            raises_on_the_left,
            catch=(KeyError, ArithmeticError),
            vectorized=how == "vectorized",
            workers={"executor": threads, "map": threads.map}.get(how),
            **settings,
        )
    assert len(caught) == 1
    status = result.evaluations["status"]
    np.testing.assert_array_equal(status == "raised", result.evaluations["x0"] < -1)
    status[status == "raised"] = "failed"
    assert_same_result(result, solve(method, lambda x: np.nan if x[0] < -1 else q(x), **settings))


def test_catch_covers_constraints_gradients_residuals_and_sys_exit():
    settings = {"x0": STARTS, "budget": 9, "catch": (ArithmeticError, SystemExit)}
    for arguments in (
        {"constraints": {"type": "ineq", "fun": raises_on_the_left}},
        {"fun": lambda x: (raises_on_the_left(x), x), "jac": True},
        {"fun": lambda x: x * raises_on_the_left(x), "residuals": True},
        {"fun": lambda x: sys.exit(1) if x[0] < -1 else 0},
    ):
        status = solve("hypercube", **settings, **arguments).evaluations["status"]
        assert list(status) == ["raised"] * 3 + ["ok"] * 6


def interrupts(x):
    raise KeyboardInterrupt


def test_what_catch_never_hides():
    with pytest.raises(ArithmeticError):
        solve("hypercube", raises_on_the_left, catch=KeyError)
    with pytest.raises(KeyboardInterrupt):
        solve("hypercube", interrupts, catch=BaseException)
    with pytest.raises(TypeError, match="must return one real number"):
        solve("hypercube", lambda x: None, catch=Exception)
    with pytest.raises(ZeroDivisionError):
        solve("hypercube", callback=lambda x: 1 / 0, catch=Exception)


def test_a_pending_point_that_always_raises_names_catch_which_gets_past_it(tmp_path, caplog):
    arguments = {"x0": STARTS[::-1], "budget": 20, "checkpoint": tmp_path / "run"}
    for _ in range(2):
        with pytest.raises(ArithmeticError) as caught:
            solve("hypercube", raises_on_the_left, **arguments)
        assert caught.value.partial_result.nfev == 6
        assert "catch=ArithmeticError" in "".join(traceback.format_exception(caught.value)) + caplog.text
    assert solve("hypercube", raises_on_the_left, catch=ArithmeticError, **arguments).nfev == 20


@every_method
@pytest.mark.slow
def test_an_objective_without_any_value_gets_an_early_warning_and_an_end(method):
    with pytest.warns(UserWarning, match=r"the first \d\d\d evaluations have all failed") as caught:
        result = solve(method, lambda x: np.nan, budget=None)
    assert (len(caught), result.success) == (1, False)
    assert 3000 <= result.nfev < 4000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"timeout": 0}, "timeout must be a number of seconds above 0"),
        ({"timeout": "1h"}, "timeout must be a number"),
        ({"timeout": 1, "vectorized": True}, "timeout .* cannot go with vectorized"),
        ({"timeout": 1, "workers": lambda f, x: []}, "timeout cannot go with a map"),
        ({"asynchronous": True, "workers": lambda f, x: []}, "asynchronous cannot go with a map"),
        ({"asynchronous": "yes"}, "asynchronous must be True or False"),
        ({"catch": True}, "catch must be an exception class"),
        ({"catch": ValueError()}, "catch must be an exception class"),
    ],
)
def test_faulty_arguments_are_named(arguments, message):
    spy = Spy()
    with pytest.raises((TypeError, ValueError), match=message):
        hc.minimize(spy, bounds=BOX, **arguments)
    assert not spy.calls


@pytest.mark.parametrize("how", ["serial", "vectorized", "executor", "asynchronous", "map"])
def test_a_probe_towards_an_open_side_may_leave_the_objectives_domain(how, recwarn):
    def fun(x):
        values = [v - 0.3 * math.log(v) for v in np.ravel(x)]
        return values if how == "vectorized" else values[0]

    with ThreadPoolExecutor(1) as thread:
        workers = {"executor": thread, "asynchronous": thread, "map": thread.map}.get(how)
        modes = {"vectorized": how == "vectorized", "asynchronous": how == "asynchronous"}
        result = hc.minimize(fun, [0.35], seed=0, workers=workers, **modes)
    table = result.evaluations
    assert result.x[0] == pytest.approx(0.3)
    assert result.nfail == np.sum(table["x0"] <= 0) == np.sum(table["status"] == "failed") > 0
    assert not recwarn


def test_a_domain_error_anywhere_else_ends_the_run():
    with pytest.raises(ValueError, match=r"math domain error|expected a positive"):
        hc.minimize(lambda x: math.log(x[0]), [0.35], seed=0)


def test_a_process_that_has_inherited_a_workers_number_is_left_alone(tmp_path):
    with subprocess.Popen(SLEEPER) as stranger:
        (note := tmp_path / f"worker-{stranger.pid}").touch()
        os.utime(note, (0, time.time() - 3600))
        guard.kill(tmp_path, stranger.pid)
        try:
            with pytest.raises(subprocess.TimeoutExpired):
                stranger.wait(0.2)
        finally:
            stranger.kill()
