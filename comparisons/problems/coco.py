"""COCO's bbob and bbob-largescale functions (Hansen et al. 2021), from ``coco-experiment``."""

from __future__ import annotations

from functools import cache
from typing import Any

from .problem import Problem, box

FUNCTIONS = range(1, 25)
GROUPS = {
    "Separable": range(1, 6),
    "Mildly ill-conditioned": range(6, 10),
    "Ill-conditioned": range(10, 15),
    "Many minima, with a trend": range(15, 20),
    "Many minima, with little trend": range(20, 25),
}
# The bbob suite ends here, and bbob-largescale takes over.
LARGEST_BBOB = 40


def suite_name(dimension: int) -> str:
    """COCO's name for the suite that holds this dimension."""
    return "bbob" if dimension <= LARGEST_BBOB else "bbob-largescale"


@cache
def _suite(dimension: int, instance: int) -> Any:
    import cocoex

    return cocoex.Suite(suite_name(dimension), f"instances: {instance}", f"dimensions: {dimension}")


def bbob(function: int, dimension: int, instance: int) -> Problem:
    """Build one of the 24 functions; instances count from 1."""
    import cocoex

    # An instance has the same minimum in every dimension and in both suites.
    minimum = cocoex.BareProblem("bbob", function, 2, instance).best_value()
    coco = _suite(dimension, instance).get_problem_by_function_dimension_instance(
        function, dimension, instance
    )
    return Problem(f"f{function}", coco, box((-5, 5), dimension), minimum, vectorized=False)
