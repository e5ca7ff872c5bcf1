"""Solvers under one simulated clock: each worker asks for a point as it comes free.

Durations are log-normal, and the same for every solver. A point is counted as it is told.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import Any

import numpy as np

from .meter import Meter
from .peers import quiet_study, suggest_point
from .problems.problem import Array

# The standard deviation of a duration's logarithm: one evaluation in six takes twice the median.
SIGMA = 0.7
CLOCK_STREAM = 104


def _simulate(
    meter: Meter,
    seed: int,
    workers: int,
    ask: Callable[[], tuple[Any, Array]],
    tell: Callable[[Any, float], Any],
) -> None:
    rng, now = np.random.default_rng([seed, CLOCK_STREAM]), 0.0
    running: list[tuple[float, int, Any, Array]] = []
    for number in range(meter.budget + workers):
        if running and number >= workers:
            now, _, handle, x = heapq.heappop(running)
            tell(handle, meter(x))
        if number < meter.budget:
            heapq.heappush(running, (now + rng.lognormal(0, SIGMA), number, *ask()))


def auto(meter: Meter, seed: int, workers: int, knows_budget: bool = True, **options: Any) -> None:
    """Auto by ask and tell. It is not told the number of workers."""
    import hcadapters as hc

    optimizer = hc.Auto(
        meter.problem.bounds, budget=meter.budget if knows_budget else None, seed=seed, **options
    )
    _simulate(meter, seed, workers, lambda: (x := optimizer.ask(1)[0], x.copy()), optimizer.tell)


def optuna_sampler(meter: Meter, seed: int, workers: int, sampler: str, **options: Any) -> None:
    """One of optuna's own samplers, by the study's ask and tell."""
    import optuna

    study = quiet_study(getattr(optuna.samplers, sampler)(seed=seed, **options))
    bounds = meter.problem.bounds
    _simulate(meter, seed, workers, lambda: (trial := study.ask(), suggest_point(trial, bounds)), study.tell)


def nevergrad(meter: Meter, seed: int, workers: int, optimizer: str) -> None:
    """One of nevergrad's optimizers, told the budget and the number of workers."""
    import nevergrad as ng

    lower, upper = meter.problem.lower, meter.problem.upper
    space = ng.p.Array(init=np.random.default_rng(seed).uniform(lower, upper), lower=lower, upper=upper)
    space.random_state = np.random.RandomState(seed)
    np.random.seed(seed)  # noqa: NPY002 - some of NGOpt's parts draw from the global state
    search = ng.optimizers.registry[optimizer](space, budget=meter.budget, num_workers=workers)
    _simulate(meter, seed, workers, lambda: (candidate := search.ask(), candidate.value), search.tell)
