import os

# Before numpy loads: test processes run side by side, and children inherit this.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["MPLBACKEND"] = "Agg"

import hypothesis  # noqa: E402
import pytest  # noqa: E402

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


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
