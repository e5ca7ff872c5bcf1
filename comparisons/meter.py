"""The one gate through which every solver evaluates: it counts, keeps the best, and ends the run."""

from __future__ import annotations

import math

import numpy as np

from .problems.problem import Array, Problem


class Stop(BaseException):
    """Ends a run from inside the objective. Not an `Exception`, which some libraries swallow."""


class Meter:
    """Counts evaluations, whatever a solver says of itself, and refuses any beyond the budget.

    Attributes
    ----------
    used : int
        The evaluations so far.
    progress : list of (int, float)
        For each point that looked better than all before it, its number and its true error.
    """

    def __init__(self, problem: Problem, budget: int, target: float = -math.inf) -> None:
        self.problem, self.budget, self.target = problem, budget, target
        self.used = 0
        self.progress: list[tuple[int, float]] = []
        self._best = math.inf
        self._visited: dict[bytes, tuple[float, Array]] = {}

    @property
    def left(self) -> int:
        """The evaluations that remain."""
        return self.budget - self.used

    def error(self, evaluations: float = math.inf) -> float:
        """The error of the best point among the first `evaluations`; infinite if none was valid."""
        return next((error for number, error in reversed(self.progress) if number <= evaluations), math.inf)

    def __call__(self, x: Array) -> float:
        """Evaluate one point."""
        if self.problem.constraints is not None:
            return self._visit(x)[0]
        self._charge()
        value = float(self.problem.function(x))
        if value < self._best:
            self._improve(self.used, x, value)
        return value

    def batch(self, points: Array) -> Array:
        """Evaluate scipy's (d, S), counting the points in order. One point (d,) gives one value."""
        if points.ndim == 1:
            return np.asarray(self(points))
        if not self.problem.vectorized:
            return np.array([self(x) for x in np.ascontiguousarray(points.T)])
        before, allowed = self.used, points[:, : self.left]
        values = self.problem.function(allowed)
        self.used += len(values)
        for index in np.flatnonzero(values < self._best).tolist():
            if values[index] < self._best:
                self._improve(before + index + 1, allowed[:, index], float(values[index]))
        if len(values) < points.shape[1]:
            raise Stop
        return values

    def constraints(self, x: Array) -> Array:
        """Evaluate the constraints. A point costs one evaluation, whichever of its functions are called."""
        return self._visit(x)[1].copy()

    def _visit(self, x: Array) -> tuple[float, Array]:
        assert self.problem.constraints is not None
        key = x.tobytes()
        if key not in self._visited:
            self._charge()
            value, limits = self._visited[key] = self.problem.function(x), self.problem.constraints(x)
            if value < self._best:
                equalities = limits[len(limits) - self.problem.equalities :]
                if max(limits.max(), (-equalities).max(initial=0.0)) <= self.problem.tolerance:
                    self._improve(self.used, x, value)
        return self._visited[key]

    def _charge(self) -> None:
        if self.used >= self.budget:
            raise Stop
        self.used += 1

    def _improve(self, number: int, x: Array, value: float) -> None:
        problem = self.problem
        if problem.is_outside(x):
            return
        if problem.integrality is not None and (x[problem.integrality] % 1).any():
            return
        self._best = value
        error = max((value if problem.truth is None else float(problem.truth(x))) - problem.minimum, 0.0)
        self.progress.append((number, error))
        if error <= self.target:
            self.used = self.budget = number
            raise Stop
