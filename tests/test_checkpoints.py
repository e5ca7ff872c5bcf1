"""`checkpoint=`: a run that is broken off in any way ends as the unbroken one does."""

import contextlib
import errno
import itertools
import os
import random
import signal
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from support import (
    BOX,
    CLASSES,
    Spy,
    assert_same_result,
    every_method,
    every_preset,
    failing_at,
    output_of,
    posix_only,
    python,
    q,
    rugged,
    solve,
    wait_for,
    windows_only,
)

import hcadapters as hc
import hcadapters.scipy
from hcadapters.core.record import Record
from hcadapters.engine import state
from hcadapters.run import checkpoint
from hcadapters.run.loop import Loop

pytestmark = pytest.mark.filterwarnings("error")
# Nine starts make a first batch of a known size for every method.
STARTS = [[i, 0] for i in range(-4, 5)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def saved_count(path):
    return hc.load(path).result.nfev


@every_preset
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.slow
def test_a_run_that_raised_resumes_without_repeating_anything(method, preset, error, path):
    arguments = {"budget": 80, "preset": preset, "constraints": {"type": "ineq", "fun": sum}}
    spy = failing_at(17, error())
    with pytest.raises(error):
        solve(method, spy, checkpoint=path, **arguments)
    assert saved_count(path) == 16
    result = solve(method, spy, checkpoint=path, **arguments)
    assert_same_result(result, solve(method, **arguments))
    assert_same_result(solve(method, spy, checkpoint=path, **arguments), result)
    assert spy.calls == result.nfev + 1


@every_method
def test_through_scipy_without_a_seed_and_with_a_larger_budget(method, path):
    def run(budget):
        options = {"budget": budget, "checkpoint": str(path)}
        hosted = getattr(hcadapters.scipy, method)
        return scipy.optimize.minimize(spy, [0, 0], method=hosted, bounds=BOX, options=options)

    spy = Spy()
    assert [run(budget).nfev for budget in (20, 50, 30)] == [20, 50, 50]
    assert spy.calls == 50


def test_a_run_without_a_budget_that_has_converged_stays_so(path):
    result, spy = solve("hypercube", budget=None, checkpoint=path), Spy()
    assert_same_result(solve("hypercube", spy, budget=None, checkpoint=path), result)
    assert (result.status, spy.calls) == (0, 0)


def test_an_optimiser_that_is_ahead_of_its_file_keeps_its_evaluations(path):
    optimizer = hc.Hypercube(BOX, seed=0)
    optimizer.minimize(q, budget=20, checkpoint=path)
    optimizer.tell([1.5, -2], 0.0)
    assert optimizer.minimize(q, budget=30, checkpoint=path).fun == 0
    assert saved_count(path) == 31


def test_an_objective_may_change_the_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "inner").mkdir()
    solve("hypercube", lambda x: os.chdir(tmp_path / "inner") or q(x), budget=5, checkpoint="run.npz")
    assert saved_count(tmp_path / "run.npz") == 5


@every_method
@pytest.mark.parametrize("workers", [None, lambda task, points: map(task, points)], ids=["serial", "map"])
@pytest.mark.slow
def test_it_saves_at_the_start_then_each_second_even_mid_batch_and_at_the_end(method, workers, path, clock):
    seen = []

    def slow(x):
        seen.append(saved_count(path))
        clock.now += 0.4
        return q(x)

    solve(method, slow, x0=STARTS, budget=11, checkpoint=path, workers=workers)
    assert [*seen, saved_count(path)] == [0, 0, 0, 3, 3, 3, 6, 6, 6, 9, 9, 11]


def test_slow_saves_are_thirty_times_their_duration_apart(path, clock, monkeypatch):
    save, saves = state.save, []

    def slow_save(*arguments):
        saves.append(spy.calls)
        clock.now += 2
        save(*arguments)

    monkeypatch.setattr(state, "save", slow_save)
    spy = Spy(clock.ticking(q, 1))
    solve("hypercube", spy, budget=150, checkpoint=path)
    assert saves == [0, 60, 120, 150]


@every_method
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": [(-5, 5), (-5, 6)]}, "other bounds, first in variable 1"),
        ({"bounds": BOX * 2}, "other bounds, for 2 variables"),
        ({"integrality": [0, 1]}, "other integer flags, first in variable 1"),
        ({"seed": 1}, "another seed"),
        ({"min_batch": 4}, "min_batch=1"),
        ({"constraints": {"type": "eq", "fun": q}}, "had no constraints"),
        ("method", "the method"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.slow
def test_the_file_of_another_run_is_refused_and_left_untouched(method, change, message, path):
    solve(method, budget=2, checkpoint=path)
    before, spy = path.read_bytes(), Spy()
    change = (
        {"method": min(CLASSES.keys() - {method})} if change == "method" else {"method": method, **change}
    )
    with pytest.raises(ValueError, match=message):
        solve(fun=spy, checkpoint=path, **change)
    assert (path.read_bytes(), spy.calls) == (before, 0)


@every_method
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.slow
def test_a_full_disk_is_reported_at_once_and_leaves_the_last_good_file(method, path, clock, monkeypatch):
    def open_on_full_disk(name, mode):
        return open("/dev/full" if spy.calls >= 5 and "w" in mode else name, mode)

    monkeypatch.setattr(state, "open", open_on_full_disk, raising=False)
    spy, optimizer = Spy(clock.ticking(q, 1)), CLASSES[method](BOX, budget=30, seed=0)
    with pytest.raises(OSError, match=r"cannot save the run.*run\.npz") as caught:
        optimizer.minimize(spy, checkpoint=path)
    assert caught.value.errno == errno.ENOSPC
    assert (spy.calls, caught.value.partial_result.nfev, saved_count(path)) == (5, 5, 4)
    monkeypatch.delattr(state, "open")
    assert_same_result(optimizer.minimize(spy, checkpoint=path), solve(method, budget=30))
    assert spy.calls == 30


@contextlib.contextmanager
def without_privileges():
    """No permission binds root."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)


@posix_only
@every_method
def test_a_folder_that_cannot_be_written_is_reported_before_any_evaluation(method):
    with tempfile.TemporaryDirectory() as folder:  # other users cannot reach pytest's own
        path, spy = Path(folder, "run.npz"), Spy()
        solve(method, budget=5, checkpoint=path)
        path.chmod(0o444)
        path.parent.chmod(0o555)
        with pytest.raises(PermissionError, match="cannot save the run"), without_privileges():
            solve(method, spy, checkpoint=path)
        assert (spy.calls, saved_count(path)) == (0, 5)


@windows_only
def test_a_file_that_stays_open_elsewhere_is_reported_before_any_evaluation(path, monkeypatch):
    solve("hypercube", budget=5, checkpoint=path)
    spy = Spy()
    monkeypatch.setattr(state, "BUSY_SECONDS", 0.05)
    with path.open("rb"), pytest.raises(PermissionError, match="cannot save the run"):
        solve("hypercube", spy, checkpoint=path)
    assert (spy.calls, saved_count(path), list(path.parent.iterdir())) == (0, 5, [path])


def test_a_save_outlasts_a_reader_that_has_the_file_open(path):
    solve("hypercube", budget=5, checkpoint=path)
    with path.open("rb") as reader:
        threading.Timer(0.2, reader.close).start()
        assert solve("hypercube", budget=9, checkpoint=path).nfev == saved_count(path) == 9


def save_at_every_point(path):
    """Runs in a process of its own."""
    checkpoint.LEAST_INTERVAL, checkpoint.DURATIONS_APART = 1e-3, 0
    solve("hypercube", lambda x: time.sleep(5e-3) or rugged(x), budget=300, checkpoint=path)


@pytest.mark.slow
def test_a_run_that_is_read_all_the_time_and_killed_ends_as_the_unbroken_one(path):
    code = "import sys, test_checkpoints; test_checkpoints.save_at_every_point(sys.argv[1])"
    for count in (30, 60):
        with python(code, path) as child:
            try:
                while not (path.exists() and saved_count(path) >= count):
                    assert not child.poll()
            finally:
                child.kill()
    result = solve("hypercube", rugged, budget=300, checkpoint=path)
    assert_same_result(result, solve("hypercube", rugged, budget=300))
    assert list(path.parent.iterdir()) == [path]


def one_life(method, path, evaluations, delay):
    """Run in a child, kill it `delay` seconds after so many evaluations, and return all its points."""
    reader, writer = os.pipe()

    def objective(x):
        os.write(writer, x.tobytes())
        time.sleep(1e-3)
        return rugged(x)

    child = os.fork()
    if not child:
        solve(method, objective, budget=200, checkpoint=path)
        os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        seen = pipe.read(evaluations * 16)
        time.sleep(delay)
        os.kill(child, signal.SIGKILL)
        seen += pipe.read()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) in (0, -signal.SIGKILL)
    return np.frombuffer(seen).reshape(-1, 2)


def kill_again_and_again(folder):
    """Runs in a process of its own, which has no threads and so can fork."""
    checkpoint.LEAST_INTERVAL, checkpoint.DURATIONS_APART = 0.002, 1  # so that half the kills hit a save
    chance = random.Random(0)
    for method in CLASSES:
        path, unbroken, counts = Path(folder, method), Spy(rugged), [0]
        expected = solve(method, unbroken, budget=200)
        for _ in range(8):
            points = one_life(method, path, chance.randrange(1, 30), chance.uniform(0, 0.01))
            np.testing.assert_array_equal(points, unbroken.points[counts[-1] :][: len(points)])
            counts.append(saved_count(path))
            assert counts[-2] <= counts[-1] <= counts[-2] + len(points)
        assert len(set(counts) - {0, 200}) >= 2, counts
        assert_same_result(solve(method, rugged, budget=200, checkpoint=path), expected)
        print(method)


@posix_only
@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again_ends_as_the_unbroken_one(tmp_path):
    code = "import sys, test_checkpoints; test_checkpoints.kill_again_and_again(sys.argv[1])"
    assert output_of(code, tmp_path).split() == list(CLASSES)
    assert sorted(path.name for path in tmp_path.iterdir()) == list(CLASSES)


@pytest.mark.parametrize("kind", ["serial", "constrained", "executor", "lazy map"])
def test_finished_evaluations_are_saved_beside_one_that_hangs(kind, path, monkeypatch):
    def hangs_until_saved(x):
        if x[0] == 4:
            wait_for(lambda: saved_count(path) == 8)
        return q(x)

    monkeypatch.setattr(checkpoint, "LEAST_INTERVAL", 0.05)
    monkeypatch.setattr(checkpoint, "DURATIONS_APART", 0)
    arguments = {"x0": STARTS, "budget": 20}
    if kind == "constrained":
        arguments["constraints"] = {"type": "ineq", "fun": sum}
    with ThreadPoolExecutor(3) as threads:
        workers = {"executor": threads, "lazy map": threads.map}.get(kind)
        result = solve("hypercube", hangs_until_saved, checkpoint=path, workers=workers, **arguments)
    assert_same_result(result, solve("hypercube", **arguments))


def terminated(folder):
    """Runs in a process of its own. Prints how each child ended, and what its file holds."""
    checkpoint.LEAST_INTERVAL = 1e3

    def life(name, objective):
        if not (child := os.fork()):
            solve("hypercube", objective, x0=STARTS, budget=9, checkpoint=Path(folder, name))
            os._exit(0)
        print(name, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), saved_count(Path(folder, name)))

    def signals(x):
        if x[0] == 1:
            signal.raise_signal(signal.SIGTERM)
        return q(x)

    def ends_a_child(x):
        if not (child := os.fork()):
            os._exit(signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL)
        assert os.waitpid(child, 0)[1] == 0
        return q(x)

    def in_compiled_code(x):
        subprocess.Popen(["sh", "-c", f"sleep 0.1; kill {os.getpid()}"])
        return sum(itertools.repeat(1, 10**10))

    life("default", signals)
    life("fork", ends_a_child)
    life("compiled", in_compiled_code)
    handlers = {"ignored": signal.SIG_IGN, "exits": lambda *_: os._exit(7), "returns": lambda *_: None}
    for name, handler in handlers.items():
        signal.signal(signal.SIGTERM, handler)
        life(name, signals)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    absorb = Record.absorb
    Record.absorb = lambda *arguments: signal.raise_signal(signal.SIGTERM) or absorb(*arguments)
    life("telling", q)


@posix_only
@pytest.mark.slow
def test_sigterm_saves_and_then_does_what_it_would_have_done(tmp_path):
    code = "import sys, test_checkpoints; test_checkpoints.terminated(sys.argv[1])"
    assert output_of(code, tmp_path).splitlines() == [
        *("default -15 5", "fork 0 9", "compiled -15 0"),
        *("ignored 0 9", "exits 7 5", "returns 0 9", "telling -15 9"),
    ]


def test_a_run_leaves_no_handler_thread_or_lock_behind(path):
    before = signal.getsignal(signal.SIGTERM), threading.active_count()
    with pytest.raises(RuntimeError):
        solve("hypercube", failing_at(5, RuntimeError()), checkpoint=path)
    assert (signal.getsignal(signal.SIGTERM), threading.active_count()) == before
    assert list(path.parent.iterdir()) == [path]


def test_a_second_run_in_this_process_is_told_that_the_path_is_in_use(path):
    def nested(x):
        with pytest.raises(ValueError, match=r"run\.npz is in use by another run"):
            solve("hypercube", checkpoint=path)
        return q(x)

    assert solve("hypercube", nested, budget=3, checkpoint=path).nfev == 3


@pytest.mark.slow
def test_a_run_in_another_process_holds_the_path_until_it_is_killed(path):
    code = (
        "import sys, time, support\n"
        "support.solve('hypercube', lambda x: print(flush=True) or time.sleep(99), checkpoint=sys.argv[1])"
    )
    with python(code, path) as child:
        child.stdout.readline()
        try:
            with pytest.raises(ValueError, match="in use by another run"):
                solve("hypercube", checkpoint=path)
        finally:
            child.kill()
    assert solve("hypercube", budget=5, checkpoint=path).nfev == 5
    assert list(path.parent.iterdir()) == [path]


@posix_only
def test_a_file_system_without_locks_still_saves(path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.lockf", unsupported)
    solve("hypercube", budget=5, checkpoint=path)
    assert (saved_count(path), list(path.parent.iterdir())) == (5, [path])


def test_two_saves_at_once_each_publish_a_whole_file(path, monkeypatch):
    write, small, large = state.write, hc.Hypercube(BOX), hc.Hypercube(BOX * 50)

    def overtaken(*arguments):
        monkeypatch.setattr(state, "write", write)
        large.save(path)
        write(*arguments)

    monkeypatch.setattr(state, "write", overtaken)
    small.save(path)
    assert len(hc.load(path).result.x) == 2


def below(limit, row=(1, 1)):
    return scipy.optimize.LinearConstraint(row, -np.inf, limit)


def below_by_function(limit):
    return {"type": "ineq", "fun": lambda x: limit - x.sum()}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (below(5), below(-1), "its upper limit was 5.0, and is now -1.0"),
        (below(-1), below(5), "its upper limit was -1.0, and is now 5.0"),
        (below(5), below(5, (1, 2)), "it has another matrix"),
        (below([5, 5], np.eye(2)), below([5, 6], np.eye(2)), "limit in component 1 was 5.0"),
        (below_by_function(5), below_by_function(-9), "was feasible, and now violates it by"),
    ],
)
def test_changed_constraints_are_named(old, new, message, path):
    solve("hypercube", budget=60, constraints=old, checkpoint=path)
    before, spy = path.read_bytes(), Spy()
    with pytest.raises(ValueError, match=f"constraint 0 has changed.*{message}"):
        solve("hypercube", spy, constraints=new, checkpoint=path)
    assert (path.read_bytes(), spy.calls) == (before, 0)
    assert solve("hypercube", budget=70, constraints=old, checkpoint=path).nfev == 70


def test_changed_limits_are_noticed_in_a_run_that_never_stored_them():
    optimizer = hc.Hypercube(BOX, budget=9, seed=0)
    optimizer.tell([1, 1], 0.0, constraints=[-3])
    with pytest.raises(ValueError, match="now violates it by 3"):
        optimizer.minimize(q, constraints=below(-1))
    assert optimizer.minimize(q, constraints=below(5, scipy.sparse.csr_array([[1, 1]]))).nfev == 10


@pytest.mark.parametrize("kind", ["noisy", "raising", "left by the objective"])
def test_a_constraint_that_cannot_be_checked_again_is_believed(kind):
    rng, spy = np.random.default_rng(0), Spy()
    fun = {
        "noisy": lambda x: -rng.random(),
        "raising": lambda x: spy.seen[-1][0],
        "left by the objective": lambda x: spy.seen[-1][0] if spy.seen else -1,
    }[kind]
    optimizer = hc.Hypercube(BOX, budget=9, seed=0)
    optimizer.tell([1, 1], 0.0, constraints=[-1])
    assert optimizer.minimize(spy, constraints={"type": "ineq", "fun": fun}).nfev == 10


def test_a_callback_that_tells_waits_for_a_save_that_is_under_way(path, monkeypatch):
    def slow_write(*arguments):
        if counts and threading.current_thread() is not threading.main_thread():
            saving.set()
            time.sleep(0.05)
            counts.append(optimizer._engine.record.nfev)
        write(*arguments)

    def tells(x):
        if not counts:
            counts.append(optimizer.result.nfev)
            loops[0].evaluator.unsaved = True
            assert saving.wait(60)
            optimizer.tell([1.5, -2], 0.0)

    write, saving, counts, optimizer = state.write, threading.Event(), [], hc.Hypercube(BOX, seed=0)
    loops = []
    monkeypatch.setattr(state, "write", slow_write)
    monkeypatch.setattr(checkpoint, "LEAST_INTERVAL", 0.1)
    monkeypatch.setattr(checkpoint, "DURATIONS_APART", 0)
    monkeypatch.setattr(Loop, "_attend", lambda self: loops.append(self))  # only the thread saves
    assert optimizer.minimize(q, budget=100, callback=tells, checkpoint=path).fun == 0
    assert counts[0] == counts[1]
