"""A small head-to-head, in under a minute: ``python -m comparisons.demo``."""

from __future__ import annotations

from dataclasses import replace
from importlib.util import find_spec

from joblib import cpu_count

from . import runner
from .cases import Case
from .report.runs import Runs
from .store import Unsaved
from .suites import head_to_head

FUNCTIONS = ("rastrigin", "rosenbrock", "ackley", "griewank")
REAL = ("lennard_jones_7", "exponentials")
SEEDS = range(2)


def main(scale: float = 1.0) -> None:
    """Print the table, with the budgets multiplied by `scale`."""
    budget = int(5000 * scale)
    printed = [Case("textbook", name, 10, seed, budget) for name in FUNCTIONS for seed in SEEDS]
    blocks = [
        head_to_head.block("printed", printed),
        head_to_head.block("shifted", head_to_head.shifted(printed)),
        head_to_head.block("real", [Case("real", name, 0, seed, budget) for name in REAL for seed in SEEDS]),
        head_to_head.block("wide", [replace(head_to_head.WIDE[0], budget=4 * budget)]),
    ]
    # The longest runs go first, so that no process is left to finish them alone.
    jobs = [job for block in reversed(blocks) for job in block.jobs()]
    runnable = [job for job in jobs if all(map(find_spec, job.solver.packages))]
    store = Unsaved(dict(runner.measured(runnable, cpu_count(only_physical_cores=True), "head-to-head")))
    print(head_to_head.table(Runs(block, store) for block in blocks).aligned())
    if runnable != jobs:
        print(f"\nGA and PSO need: {head_to_head.INSTALL}")


if __name__ == "__main__":
    main()
