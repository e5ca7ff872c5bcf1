"""Whatever happens to a run, in whatever order, no finished evaluation is lost or counted twice."""

import contextlib
import shutil
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from support import CLASSES, reloaded, rugged

import hcadapters as hc
from hcadapters.run import checkpoint


class History(RuleBasedStateMachine):
    """`finished` is the model: the value of every evaluation that has ended."""

    @initialize(method=st.sampled_from(list(CLASSES)), whole=st.booleans(), seed=st.integers(0, 99))
    def start(self, method, whole, seed):
        self.optimizer = CLASSES[method]([(-40, 60)] * 3, integrality=whole, seed=seed, budget=10_000)
        self.finished, self.folder = [], Path(tempfile.mkdtemp())
        self.path = self.folder / "run.npz"

    def teardown(self):
        if hasattr(self, "folder"):
            shutil.rmtree(self.folder)

    def evaluate(self, x):
        value = np.nan if x[0] > 50 else rugged(x)
        self.finished.append(value)
        return value

    @rule(count=st.none() | st.integers(1, 12))
    def ask(self, count):
        self.optimizer.ask(count)

    @precondition(lambda self: len(self.optimizer.pending))
    @rule(chance=st.randoms(use_true_random=False), rounded=st.booleans())
    def tell_some_in_any_order(self, chance, rounded):
        out = list(self.optimizer.pending)
        points = np.array(chance.sample(out, chance.randint(1, min(len(out), 20))))
        points = np.char.mod("%g", points).astype(float) if rounded else points
        self.optimizer.tell(points, [self.evaluate(x) for x in points])
        assert len(self.optimizer.pending) == len(out) - len(points)

    @precondition(lambda self: len(self.optimizer.pending))
    @rule()
    def abandon_the_oldest(self):
        self.optimizer.abandon(self.optimizer.pending[0])

    @rule(how=st.sampled_from(["file", "pickle", "new version"]))
    def save_and_load(self, how):
        pending, method = self.optimizer.pending, self.optimizer._method
        self.optimizer.save(self.path)
        version = method.VERSION + (how == "new version")
        with mock.patch.object(method, "VERSION", version), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "this run was saved by another version")
            self.optimizer = reloaded(self.optimizer) if how == "pickle" else hc.load(self.path)
        np.testing.assert_array_equal(self.optimizer.pending, pending)

    @rule(calls=st.integers(0, 15), error=st.sampled_from([OSError, SystemExit, KeyboardInterrupt]))
    def run_until_an_exception(self, calls, error):
        self.run(calls, error, None)

    @rule(calls=st.integers(0, 15), error=st.sampled_from([OSError, SystemExit]))
    def run_on_threads_until_an_exception(self, calls, error):
        with ThreadPoolExecutor(3) as threads:
            self.run(calls, error, threads)

    @rule(calls=st.integers(0, 6))
    def run_until_killed(self, calls):
        """A kill leaves the file as it is at that moment, and lets no handler run."""
        left = self.folder / "left.npz"

        def kill():
            shutil.copy(self.path, left)
            return RuntimeError()

        with (
            mock.patch.multiple(checkpoint, LEAST_INTERVAL=0, DURATIONS_APART=0),
            mock.patch.object(checkpoint.Checkpoint, "watched", return_value=contextlib.nullcontext()),
        ):
            self.run(calls, kill, None)
        self.optimizer = hc.load(left if left.exists() else self.path)
        left.unlink(missing_ok=True)

    def run(self, calls, error, workers):
        turns = iter(range(calls))

        def objective(x):
            if next(turns, None) is None:
                raise error()
            return self.evaluate(x)

        self.path.unlink(missing_ok=True)
        with pytest.raises((OSError, RuntimeError, SystemExit, KeyboardInterrupt)):
            self.optimizer.minimize(objective, workers=workers, checkpoint=self.path)
        self.optimizer = hc.load(self.path)

    @invariant()
    def nothing_is_lost(self):
        result, values = self.optimizer.result, np.array(self.finished)
        assert (result.nfev, result.nfail) == (len(values), np.isnan(values).sum())
        if result.nfail < result.nfev:
            assert result.fun == np.nanmin(values) == rugged(result.x)


History.TestCase.settings = settings(max_examples=40, stateful_step_count=20)
TestHistory = pytest.mark.slow(History.TestCase)
