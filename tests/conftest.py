import os
import sys

# Before numpy loads: test processes run side by side, and children inherit this.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["MPLBACKEND"] = "Agg"
sys.path.append(os.path.join(os.path.dirname(__file__), "shifted"))

import hypothesis  # noqa: E402
import pytest  # noqa: E402
import seed_shift  # noqa: E402

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--shift-seeds",
        type=int,
        default=0,
        metavar="N",
        help="shift the seeds of our optimisers, and of the tests' own random data, by N",
    )


@pytest.hookimpl(tryfirst=True)  # before hypothesis reads its seed
def pytest_configure(config):
    config.addinivalue_line(
        "markers", "fixed_seeds: compares with what a seed once gave, so is never shifted"
    )
    if shift := config.getoption("shift_seeds"):
        seed_shift.start(shift)
        hypothesis.settings.register_profile("shifted", hypothesis.settings.default, derandomize=False)
        hypothesis.settings.load_profile("shifted")
        config.option.hypothesis_seed = str(shift)


def pytest_report_header(config):
    return f"seeds shifted by {shift}" if (shift := config.getoption("shift_seeds")) else []


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_protocol(item):
    with pytest.MonkeyPatch.context() as patch:
        # The released samples were all written under seeds that their tests name again.
        if item.get_closest_marker("fixed_seeds") or item.path.name == "test_released.py":
            patch.delenv(seed_shift.VARIABLE, raising=False)
        yield


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since the tests of processes and clusters spend much of their time waiting."""
    return (os.cpu_count() or 1) + 1


class Clock:
    """Stands in for the module `time`, and moves only when told to."""

    now = 0.0

    def monotonic(self):
        return self.now

    def ticking(self, fun, seconds):
        """`fun`, taking so many seconds a call."""

        def slow(x):
            self.now += seconds
            return fun(x)

        return slow


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in ("loop", "evaluator", "checkpoint"):
        monkeypatch.setattr(f"hcadapters.run.{module}.time", clock)
    return clock
