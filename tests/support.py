"""What the tests of the core share. A method that is registered gets all of them."""

import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import hcadapters as hc
from hcadapters.optimizer import _classes

CLASSES = {name: kind for name, kind in sorted(_classes.items()) if kind.__module__.startswith("hcadapters.")}
SETTINGS = [
    (name, preset)
    for name in CLASSES
    for preset in ("default", "paper")
    if (name, preset) != ("auto", "paper")
]
every_method = pytest.mark.parametrize("method", CLASSES)
every_preset = pytest.mark.parametrize(("method", "preset"), SETTINGS)
posix_only = pytest.mark.skipif(
    os.name != "posix", reason="Windows has no fork, SIGTERM or POSIX permissions"
)
windows_only = pytest.mark.skipif(os.name != "nt", reason="only Windows refuses this")

ROOT = Path(__file__).parent.parent
BOX = [(-5, 5), (-5, 5)]
BEST = np.array([1.5, -2.0])


def q(x):
    """The squared distance to BEST, for one point or for columns."""
    return (x[0] - 1.5) * (x[0] - 1.5) + (x[1] + 2) * (x[1] + 2)


def q_gradient(x):
    return 2 * (x - BEST)


def rugged(x):
    """Many local minima in any dimension. A point and a column give the same bits."""
    return sum((v - 0.7) * (v - 0.7) / 10 + abs((v + 0.3) % 2 - 1) for v in x)


class Spy:
    """An objective that keeps the points that it is called at."""

    def __init__(self, fun=q):
        self.fun, self.seen = fun, []

    def __call__(self, x, *args):
        self.seen.append(np.array(x))
        return self.fun(x, *args)

    @property
    def points(self):
        return np.array(self.seen)

    @property
    def calls(self):
        return len(self.seen)


def failing_at(call, error, fun=q):
    """A spy that raises `error` at its `call`-th call only."""

    def objective(x):
        if spy.calls == call:
            raise error
        return fun(x)

    spy = Spy(objective)
    return spy


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def solve(method, fun=q, **keywords):
    return hc.minimize(fun, method=method, **{"bounds": BOX, "budget": 2000, "seed": 0, **keywords})


def drive(optimizer, fun=q, evaluations=np.inf):
    """Ask and tell natural batches until done, or for `evaluations`. Return the points."""
    seen = []
    while not optimizer.done and len(seen) < evaluations:
        points = optimizer.ask()
        optimizer.tell(points, [fun(x) for x in points])
        seen.extend(points)
    return np.array(seen)


def assert_same_result(one, other):
    """All but the evaluations' seconds must be equal."""
    one, other = (
        {**each, "evaluations": {**each.get("evaluations", {}), "seconds": None}} for each in (one, other)
    )
    np.testing.assert_equal(one, other)


def snapshot(optimizer):
    """The whole state, in a form that can be compared."""
    return optimizer.__reduce__()[1][0]


def reloaded(optimizer):
    return pickle.loads(pickle.dumps(optimizer))


def python(code, *arguments, **options):
    """Start Python on `code`, with the package and this module importable."""
    path = os.pathsep.join(filter(None, [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": path},
        stdout=subprocess.PIPE,
        text=True,
        **options,
    )


def output_of(code, *arguments):
    with python(code, *arguments, stderr=subprocess.PIPE) as child:
        out, err = child.communicate()
    assert child.returncode == 0, err
    assert not err
    return out
