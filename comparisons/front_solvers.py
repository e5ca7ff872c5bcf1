"""The solvers for several objectives, and the meter through which they evaluate."""

from __future__ import annotations

import time
from functools import cache
from typing import Any

import numpy as np

from .meter import Stop
from .peers import CMA_FIRST_STEP, quiet_study, suggest_point
from .problems.fronts import FrontProblem
from .problems.problem import CONSTRAINT_TOL, Array
from .solvers import Solver

# pymoo's default of 100 members would leave a small budget too few generations, so it gets this many.
GENERATIONS, MEMBERS_RANGE = 50, (20, 100)
# COMO-CMA-ES runs one CMA-ES for each point of the front, and each needs about this many evaluations per
# variable to converge.
KERNEL_EVALUATIONS, FEWEST_KERNELS = 100, 3


class FrontMeter:
    """Counts evaluations, refuses any beyond the budget, and keeps the feasible values if `keep` is true.

    Attributes
    ----------
    used : int
        The evaluations so far.
    inside : float
        The processor time spent in the problem and in the meter.
    """

    def __init__(self, problem: FrontProblem, budget: int, keep: bool = True) -> None:
        self.problem, self.budget, self.keep = problem, budget, keep
        self.used, self.inside = 0, 0.0
        self._values = [np.empty((0, problem.objectives))]

    @property
    def left(self) -> int:
        """The evaluations that remain."""
        return self.budget - self.used

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        """Evaluate rows of points, and give rows of their objectives and of their constraint values."""
        start, allowed = time.process_time(), rows[: self.left]
        if not len(allowed):
            raise Stop
        values, constraints = np.hsplit(self.problem.function(allowed), [self.problem.objectives])
        self.used += len(allowed)
        if self.keep:
            self._values.append(values[(constraints <= CONSTRAINT_TOL).all(axis=1)])
        self.inside += time.process_time() - start
        if len(allowed) < len(rows):
            raise Stop
        return values, constraints

    def values(self) -> Array:
        """The objectives of every feasible point that was evaluated."""
        values = np.concatenate(self._values)
        return values[np.isfinite(values).all(axis=1)]


def _auto(meter: FrontMeter, seed: int, **options: Any) -> None:
    import hcadapters as hc

    problem = meter.problem
    optimizer = hc.Auto(
        problem.bounds,
        objectives=problem.objectives,
        budget=meter.budget,
        seed=seed,
        constraint_tol=CONSTRAINT_TOL,
        **options,
    )
    while not optimizer.done:
        points = optimizer.ask()
        values, constraints = meter(points)
        optimizer.tell(points, values, constraints=constraints if problem.constraints else None)


@cache
def _directions(objectives: int, count: int) -> Array:
    from pymoo.util.ref_dirs import get_reference_directions

    return get_reference_directions("energy", objectives, count, seed=1)


def _pymoo(meter: FrontMeter, seed: int, algorithm: str) -> None:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.algorithms.moo.sms import SMSEMOA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Metered(Problem):
        def _evaluate(self, x: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            out["F"], out["G"] = meter(x)

    lower, upper = meter.problem.bounds.T
    problem = Metered(len(lower), meter.problem.objectives, meter.problem.constraints, xl=lower, xu=upper)
    members = int(np.clip(meter.budget // GENERATIONS, *MEMBERS_RANGE))
    if algorithm == "NSGA3":
        search = NSGA3(_directions(meter.problem.objectives, members))
    else:
        search = {"NSGA2": NSGA2, "SMSEMOA": SMSEMOA}[algorithm](pop_size=members)
    minimize(problem, search, ("n_eval", meter.budget), seed=seed)


def _como(meter: FrontMeter, seed: int) -> None:
    """COMO-CMA-ES in the unit cube. A first sample gives its starts, its scales and its reference point."""
    import comocma

    lower, upper = meter.problem.bounds.T
    dimension, rng = len(lower), np.random.default_rng(seed)
    count = max(FEWEST_KERNELS, meter.budget // (KERNEL_EVALUATIONS * dimension))
    sample = rng.random((count + 2 * dimension, dimension))
    values = meter(lower + (upper - lower) * sample)[0]
    least, scale = values.min(axis=0), np.ptp(values, axis=0)
    starts = sample[np.argsort(((values - least) / scale).sum(axis=1))[:count]]
    settings = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "verb_log": 0}
    search = comocma.Sofomore(comocma.get_cmas(starts, CMA_FIRST_STEP, settings), [1, 1], {"archive": False})
    while not search.stop():
        points = search.ask()
        values = meter(lower + (upper - lower) * np.array(points))[0]
        search.tell(points, ((values - least) / scale).tolist())


def _study(meter: FrontMeter, sampler: Any) -> None:
    def objective(trial: Any) -> list[float]:
        return meter(suggest_point(trial, meter.problem.bounds)[None])[0][0].tolist()

    study = quiet_study(sampler, directions=["minimize"] * meter.problem.objectives)
    study.optimize(objective, n_trials=meter.budget)


def _our_sampler(meter: FrontMeter, seed: int) -> None:
    from hcadapters.optuna import HCSampler

    _study(meter, HCSampler(seed=seed))


def _optuna_sampler(meter: FrontMeter, seed: int, sampler: str) -> None:
    import optuna

    _study(meter, getattr(optuna.samplers, sampler)(seed=seed))


AUTO = Solver("auto", _auto, method="auto", restarted=False)
SAMPLER = Solver("auto (sampler)", _our_sampler, {}, ("optuna",), "auto", "optuna", restarted=False)
NSGA2 = Solver("NSGA-II", _pymoo, {"algorithm": "NSGA2"}, ("pymoo",), restarted=False)
NSGA3 = Solver("NSGA-III", _pymoo, {"algorithm": "NSGA3"}, ("pymoo",), restarted=False)
COMO = Solver("COMO-CMA-ES", _como, {}, ("comocma", "cma"))
SMS_EMOA = Solver("SMS-EMOA", _pymoo, {"algorithm": "SMSEMOA"}, ("pymoo",), restarted=False)
TPE, OPTUNA_NSGA2 = (
    Solver(name, _optuna_sampler, {"sampler": name}, ("optuna",), restarted=False)
    for name in ("TPESampler", "NSGAIISampler")
)
