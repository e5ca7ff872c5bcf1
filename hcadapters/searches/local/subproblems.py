"""The quadratic subproblems of SQP: minimise g.p + p.H.p / 2 subject to rows.p <= room and low <= p <= high.

With few variables H is a full matrix under Powell's damped BFGS update, and the problem becomes one of least
distance for scipy's `nnls` (Lawson and Hanson, "Solving Least Squares Problems", chapter 23). With many, H is
known only through the last few steps: a projected gradient step then picks the constraints that hold, and an
L-BFGS step moves along them (Bertsekas's two-metric projection).
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import orth
from scipy.optimize import nnls

from hcadapters.core.checks import Array
from hcadapters.core.projection import project
from hcadapters.core.saveable import Saveable
from hcadapters.searches.local.curvature import two_loops

# A full matrix costs the cube of the variables in each step, which above this outweighs what it saves.
MAX_DENSE = 200
MEMORY = 30


def solve_qp(hessian: Array, gradient: Array, rows: Array, limits: Array) -> tuple[Array, Array] | None:
    """Minimise g.p + p.H.p / 2 subject to rows.p <= limits. Return p and the multipliers, or None."""
    try:
        root = np.linalg.inv(np.linalg.cholesky(hessian)).T
        free = -root @ (root.T @ gradient)
        system = -np.column_stack([rows @ root, limits - rows @ free])
        norms = np.linalg.norm(system[:, :-1], axis=1) + 1e-300
        system /= norms[:, None]
        reach = max(system[:, -1].max(), 1e-300)  # scaling the distance to about 1 keeps its digits
        system[:, -1] = np.maximum(system[:, -1] / reach, -1e9)
        target = np.zeros(system.shape[1])
        target[-1] = 1.0
        weights = nnls(system.T, target, maxiter=10 * len(system))[0]
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return None
    residual = system.T @ weights - target
    if not residual[-1] < -1e-12:
        return None
    return free - root @ residual[:-1] * (reach / residual[-1]), weights / norms * (reach / -residual[-1])


class DenseModel(Saveable):
    """A full Hessian, at first `curvature` times the identity."""

    def __init__(self, size: int, curvature: float) -> None:
        self.hessian, self.is_guess = np.eye(size) * curvature, True

    def learn(self, step: Array, change: Array) -> None:
        if self.is_guess and step @ change > 0:  # the first step shows the scale (Shanno and Phua)
            self.hessian = np.eye(len(step)) * (step @ change / (step @ step))
        self.is_guess = False
        mapped = self.hessian @ step
        bend, product = step @ mapped, step @ change
        if product < 0.2 * bend:  # Powell's damping keeps the matrix positive definite
            share = 0.8 * bend / (bend - product)
            change = share * change + (1 - share) * mapped
        self.hessian += np.outer(change, change / (step @ change)) - np.outer(mapped, mapped / bend)

    def solve(
        self, gradient: Array, rows: Array, room: Array, low: Array, high: Array
    ) -> tuple[Array, Array] | None:
        """Return the step and the rows' multipliers, or None if the constraints conflict."""
        eye = np.eye(len(gradient))
        solution = solve_qp(
            self.hessian, gradient, np.vstack([rows, eye, -eye]), np.concatenate([room, high, -low])
        )
        return None if solution is None else (solution[0], solution[1][: len(rows)])


class LimitedMemoryModel(Saveable):
    """The last steps with their changes in the gradient, and the curvature along the very last."""

    def __init__(self, curvature: float) -> None:
        self.curvature = curvature
        self.pairs: list[tuple[Array, Array]] = []

    def learn(self, step: Array, change: Array) -> None:
        product = float(step.dot(change))
        if product > 0:
            self.pairs, self.curvature = [*self.pairs[1 - MEMORY :], (step, change)], product / step.dot(step)
        else:
            self.curvature /= 5

    def solve(
        self, gradient: Array, rows: Array, room: Array, low: Array, high: Array
    ) -> tuple[Array, Array] | None:
        """Return the step and the rows' multipliers, or None if the constraints conflict."""
        solution = project(-gradient / self.curvature, rows, room, low, high)
        if solution is None:
            return None
        step, multipliers = solution[0], solution[1] * self.curvature
        is_free = (step > low) & (step < high)
        holding = rows[multipliers > 0] * is_free
        normals = (
            orth((holding / (np.linalg.norm(holding, axis=1, keepdims=True) + 1e-300)).T)
            if len(holding)
            else holding.T
        )

        def along(vector: Array) -> Array:
            return vector * is_free - normals.dot(vector.dot(normals))

        pairs = [(along(s), along(y)) for s, y in self.pairs]
        usable = [
            (s, y, product) for s, y in pairs if (product := s.dot(y)) > 1e-8 * np.sqrt(s.dot(s) * y.dot(y))
        ]
        if usable:
            across = step - along(step)
            better = project(
                across + two_loops(usable, -along(gradient), np.ones(len(step))), rows, room, low, high
            )
            if better is not None and gradient.dot(better[0] - across) < 0:
                step = better[0]
        return step, multipliers


def new_model(size: int, curvature: float) -> DenseModel | LimitedMemoryModel:
    return DenseModel(size, curvature) if size <= MAX_DENSE else LimitedMemoryModel(curvature)
