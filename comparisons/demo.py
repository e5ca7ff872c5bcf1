"""Each method beside scipy's differential evolution, on two problems: ``python -m comparisons.demo``."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult, differential_evolution, minimize

from hcadapters.scipy import auto, filled_function, hypercube, hypercube_plus, plane_search

from .problems import Problem, lennard_jones, textbook

SEED = 0
# scipy's default of 15 members a variable would spend the budget on two generations at 1,000-D.
DE_MEMBERS = 100
ROW = "{:<24}{:>14}{:>13}{:>9}"


def ours(method: Callable[..., OptimizeResult], problem: Problem, budget: int) -> OptimizeResult:
    start = np.random.default_rng(SEED).uniform(problem.lower, problem.upper)
    options = {"budget": budget, "seed": SEED, "vectorized": True}
    return minimize(problem, start, method=method, bounds=problem.bounds, options=options)


def evolution(problem: Problem, budget: int) -> OptimizeResult:
    """scipy's DE, held to the budget: so without its polish, which has no limit."""
    members = np.random.default_rng(SEED).uniform(
        problem.lower, problem.upper, (DE_MEMBERS, problem.dimension)
    )
    result = differential_evolution(
        problem,
        problem.bounds,
        init=members,
        maxiter=budget // DE_MEMBERS - 1,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        seed=SEED,
    )
    result.nfev = DE_MEMBERS * (result.nit + 1)  # vectorised, scipy counts calls and not points
    return result


def table(title: str, problem: Problem, budget: int) -> None:
    """Print each solver's error, the distance of its best value from the lowest that is known."""
    print(f"\n{title}: {problem.dimension:,} variables, lowest value {problem.minimum:g}")
    print(ROW.format("", "error", "evaluations", "seconds"))
    for method in (auto, hypercube, hypercube_plus, filled_function, plane_search, None):
        start = time.perf_counter()
        result = ours(method, problem, budget) if method else evolution(problem, budget)
        seconds, error = time.perf_counter() - start, max(0.0, result.fun - problem.minimum)
        name = method.__name__ if method else "differential_evolution"
        print(ROW.format(name, f"{error:.1e}", f"{result.nfev:,}", f"{seconds:.1f}"), flush=True)


def main(scale: float = 1.0) -> None:
    """Print both tables, with the budgets multiplied by `scale`."""
    table("Lennard-Jones cluster of 7 atoms", lennard_jones(7), int(10_000 * scale))
    table("Shifted Rastrigin", textbook("rastrigin", 1000).shifted(SEED), int(30_000 * scale))
    print(f"\nOne run each. scipy's differential_evolution has {DE_MEMBERS} members and no polish.")


if __name__ == "__main__":
    main()
