"""Problems with the flaws of real objectives. Each keeps the clean function as its `truth`."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .problem import DATA_STREAM, Array, Function, Problem

NOISE = 0.01
DECIMALS = 2
# With printed values, this violation of a constraint still counts as feasible.
PRINTED_TOLERANCE = 1e-3
FAILURE_RATE = 0.1
# A variable that is made whole takes this many values.
INTEGER_STEPS = 40


def _showing(problem: Problem, function: Function) -> Problem:
    return replace(problem, function=function, truth=problem.function, vectorized=False)


def noisy(problem: Problem, seed: int) -> Problem:
    """Multiply each value by 1 + `NOISE`·z, with a fresh standard normal z."""
    rng = np.random.default_rng([seed, DATA_STREAM])
    return _showing(problem, lambda x: problem.function(x) * (1 + NOISE * rng.standard_normal()))


def rounded(problem: Problem, seed: int) -> Problem:
    """Round each value to `DECIMALS` decimals, as a program that prints its result does."""
    return _showing(problem, lambda x: round(float(problem.function(x)), DECIMALS))


def printed(problem: Problem, seed: int) -> Problem:
    """Keep the six digits that ``%g`` prints, of the value and of each constraint."""
    exact = problem.constraints
    return replace(
        _showing(problem, lambda x: float(f"{problem.function(x):g}")),
        constraints=exact and (lambda x: np.array([float(f"{each:g}") for each in exact(x).tolist()])),
        tolerance=PRINTED_TOLERANCE,
    )


def failing(problem: Problem, seed: int) -> Problem:
    """Give NaN at a scattered share `FAILURE_RATE` of the points, always the same ones."""

    def function(x: Array) -> float:
        return np.nan if zlib.crc32(x.tobytes(), seed) < FAILURE_RATE * 2**32 else problem.function(x)

    return _showing(problem, function)


def mixed_integer(problem: Problem, seed: int) -> Problem:
    """Let every second variable count steps along a grid that passes through the optimum."""
    if problem.minimizer is None:
        raise ValueError(f"{problem.name} names no minimizer to lay a grid through")
    whole = np.arange(problem.dimension) % 2 == 0
    step = np.where(whole, (problem.upper - problem.lower) / INTEGER_STEPS, 1.0)
    offset = np.where(whole, problem.lower + (problem.minimizer - problem.lower) % step, 0.0)
    return replace(
        problem,
        function=lambda x: problem.function(offset + step * x),
        bounds=np.where(whole[:, None], [0.0, INTEGER_STEPS - 1.0], problem.bounds),
        minimizer=np.where(whole, np.rint((problem.minimizer - offset) / step), problem.minimizer),
        vectorized=False,
        integrality=whole,
    )


FLAWS: dict[str, Callable[[Problem, int], Problem]] = {
    "noise": noisy,
    "rounding": rounded,
    "printed": printed,
    "integers": mixed_integer,
    "failures": failing,
}
