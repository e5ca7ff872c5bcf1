"""What is measured of one solver on one case. Each measure gives a record of plain JSON values."""

from __future__ import annotations

import math
import sys
import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from .cases import SOLVED, Case
from .meter import Meter, Stop
from .problems.problem import Array
from .solvers import DE, DE_100, TPE, Solver

Record = dict[str, Any]

# Progress is stored at COCO's targets, five a decade: level k stands for an error of 10^(k/5).
LEVELS_A_DECADE = 5
LAST_LEVEL, TOP_LEVEL = -40, 60
# Enough for imports and first-call caches, which are no part of the time an evaluation.
WARM_UP_EVALUATIONS = 20


def spend(solver: Solver, meter: Meter, seed: int) -> Record:
    """Run a solver, restarting a peer until the budget is gone. The record names any crash."""
    seeds = np.random.default_rng(seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            while True:
                before = meter.used
                solver.run(meter, seed, **solver.options)
                if meter.used == before:
                    raise RuntimeError("it ended without an evaluation")
                if not (solver.restarted and meter.left):
                    break
                seed = int(seeds.integers(2**31 - 1))
    except Stop:
        pass
    except ImportError:
        raise  # a fault of the installation, not a result
    except Exception as error:
        return {"crash": f"{type(error).__name__}: {error}"[:200]}
    return {}


def level(error: float) -> int:
    """The lowest level that an error reaches."""
    return LAST_LEVEL if error <= SOLVED else math.ceil(LEVELS_A_DECADE * math.log10(error))


def hits(progress: Iterable[tuple[int, float]]) -> list[tuple[int, int]]:
    """From (evaluation, error) pairs, each (evaluation, level) that was a new lowest."""
    found: list[tuple[int, int]] = []
    for number, error in progress:
        if level(error) < (found[-1][1] if found else TOP_LEVEL):
            found.append((number, level(error)))
    return found


def quality(case: Case, solver: Solver) -> Record:
    """The error at the end and halfway, and the `hits` on the way."""
    meter = Meter(case.problem(), case.budget, SOLVED if case.stop else -math.inf)
    start = time.process_time()
    record = spend(solver, meter, case.seed)
    return {
        "error": float(f"{meter.error():.6g}"),
        "halfway": float(f"{meter.error(case.budget // 2):.6g}"),
        "evaluations": meter.used,
        "seconds": round(time.process_time() - start, 3),
        "hits": hits(meter.progress),
        **record,
    }


class _TimedMeter(Meter):
    """Adds up the processor time spent in the objective and in the meter."""

    inside = 0.0

    def __call__(self, x: Array) -> float:
        start = time.process_time()
        try:
            return super().__call__(x)
        finally:
            self.inside += time.process_time() - start

    def batch(self, points: Array) -> Array:
        before, start = self.inside, time.process_time()
        try:
            return super().batch(points)
        finally:
            self.inside = before + time.process_time() - start


@cache
def _own_time(case: Case, solver: Solver, vectorized: bool) -> Record:
    problem = replace(case.problem(), vectorized=vectorized)
    spend(solver, Meter(problem, WARM_UP_EVALUATIONS), case.seed)
    meter = _TimedMeter(problem, case.budget)
    start = time.process_time()
    record = spend(solver, meter, case.seed)
    own = time.process_time() - start - meter.inside
    return {"microseconds": 1e6 * own / max(meter.used, 1), "evaluations": meter.used, **record}


def _against(reference: Solver, case: Case, solver: Solver, vectorized: bool) -> Record:
    """Own time, and its ratio to a reference timed in this same process: stored times would not compare."""
    record, other = (_own_time(case, each, vectorized) for each in (solver, reference))
    return {**other, **record, "ratio": record["microseconds"] / other["microseconds"]}


def scalar_time(case: Case, solver: Solver) -> Record:
    """Own time an evaluation with an objective that takes one point, against scipy's default DE."""
    return _against(DE, case, solver, vectorized=False)


def vectorized_time(case: Case, solver: Solver) -> Record:
    """Own time an evaluation with an objective that takes batches, against scipy's DE with 100 members."""
    return _against(DE_100, case, solver, vectorized=True)


def trial_time(case: Case, solver: Solver) -> Record:
    """Own time a trial, optuna's included, against TPE."""
    return _against(TPE, case, solver, vectorized=False)


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would report the parent's peak
        return float(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def _with_peak(case: Case, solver: Solver) -> Record:
    return {**quality(case, solver), "megabytes": round(_peak_megabytes(), 1)}


def memory(case: Case, solver: Solver) -> Record:
    """`quality` in a fresh process, with the peak of its resident memory, imports included."""
    with ProcessPoolExecutor(1) as fresh:  # the standard library's cannot start inside a worker of joblib's
        return fresh.submit(_with_peak, case, solver).result()
