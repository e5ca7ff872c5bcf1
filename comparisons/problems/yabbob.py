"""The functions of nevergrad's plan ``yabbob``, made without ``nevergrad.benchmark`` and its libraries."""

from __future__ import annotations

from typing import Any

import numpy as np

# All of the plan's but `multipeak`, which takes as long to evaluate as twenty others.
NAMES = (
    *("hm", "rastrigin", "griewank", "rosenbrock", "ackley", "lunacek", "bucherastrigin", "sphere"),
    *("doublelinearslope", "stepdoublelinearslope", "cigar", "altcigar", "ellipsoid", "altellipsoid"),
    *("stepellipsoid", "discus", "bentcigar", "deceptiveillcond", "deceptivemultimodal", "deceptivepath"),
)


def function(name: str, dimension: int, is_rotated: bool, seed: int) -> Any:
    """An instance whose shift and rotation depend on these arguments alone."""
    from nevergrad.functions import ArtificialFunction

    made = ArtificialFunction(name, block_dimension=dimension, rotation=is_rotated)
    made.transform_var.random_state = np.random.RandomState([seed, NAMES.index(name), is_rotated])
    made(np.zeros(dimension))  # nevergrad draws them at the first call
    return made
