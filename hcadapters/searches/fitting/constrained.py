"""Gauss-Newton steps under constraints.

A step minimises the model subject to the linearised constraints, and an exact penalty weighs their violation
against the sum of squares, as in sequential quadratic programming (Nocedal and Wright, chapter 18).
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context
from hcadapters.searches.fitting.steps import predicted_gain
from hcadapters.searches.local.subproblems import relaxed_qp

# The least damping, as a share of the model's trace: the programme needs a definite matrix.
LEAST_DAMPING = 1e-13
# A penalty stays this many times its multiplier, so that a step toward feasibility always gains.
PENALTY_MARGIN = 2.0
# A violation costs at least this share of the sum of squares, or its removal would be lost in rounding.
LEAST_PENALTY = 1e-12


class Penalty(Saveable):
    """The constraints' linear model at the iterate, their multipliers, and the weights of their violations.

    Attributes
    ----------
    known, known_room : ndarray
        The linear model of the region's constraints. Every point meets those, so they need no penalty.
    bend : float
        The constraints' curvature along the last step, weighted by their multipliers. Gauss-Newton leaves
        it out, and would then overshoot along a curved boundary.
    """

    def __init__(self, context: Context, count: int) -> None:
        self.context = context
        self.weights, self.multipliers = np.zeros(count), np.zeros(count)
        self.at = self.scale = self.rows = self.values = self.aim = self.known = self.known_room = np.empty(0)
        self.bend = 0.0

    def linearise(self, x: Array, columns: Array, scale: Array, slopes: Array, values: Array) -> None:
        """Take the constraints' values at a new iterate, and their slopes, a row a variable, per `scale`."""
        box, region, at, rows = self.context.box, self.context.region, x[columns], slopes.T.copy()
        self.known, self.known_room = rows[:0], np.empty(0)
        if region is not None:
            known, room, is_equality = region.linearise(x, box)
            self.known, self.known_room = known[:, columns] * scale, np.where(is_equality, 0, room.clip(0))
        if len(self.at) and (step := (at - self.at) / scale).any():
            change = self.multipliers @ (rows - self.rows * (scale / self.scale))
            self.bend = max(float(change @ step / (step @ step)), 0.0)
        self.at, self.scale, self.rows, self.values = at, scale, rows, values
        # Aim inside the tolerance, so that rounding leaves the iterates feasible.
        tolerance = self.context.constraint_tol
        self.aim = np.where(tolerance, tolerance / 2, -1e-12 * np.linalg.norm(rows, axis=1))

    @property
    def is_violated(self) -> bool:
        """Whether the iterate is infeasible."""
        return bool((self.values > self.context.constraint_tol).any())

    def of(self, values: Array) -> float:
        """Return the penalty for these constraint values."""
        return float(self.weights @ np.maximum(values - self.aim, 0.0))

    def step(self, reduced: Array, radius: float, below: Array, above: Array) -> tuple[Array, float]:
        """Return a step of at most `radius` in each variable, and the gain of the penalised model."""
        matrix, identity = reduced[:, :-1], np.eye(len(below))
        hessian = 2 * matrix.T @ matrix
        hessian += (self.bend + LEAST_DAMPING * (hessian.trace() or 1.0)) * identity
        rows, room = np.vstack([self.rows, self.known]), np.append(self.aim - self.values, self.known_room)
        low, high = np.maximum(below, -radius), np.minimum(above, radius)
        solution = relaxed_qp(hessian, 2 * reduced[:, -1] @ matrix, rows, room, low, high)
        if solution is None:
            return np.zeros(len(below)), 0.0
        step, self.multipliers = solution[0], solution[1][: len(self.rows)]
        self.weights = np.maximum(PENALTY_MARGIN * self.multipliers, (self.weights + self.multipliers) / 2)
        if self.is_violated and (excess := self.of(self.values)):
            self.weights *= max(1.0, LEAST_PENALTY * float(reduced[:, -1] @ reduced[:, -1]) / excess)
        relief = self.of(self.values) - self.of(self.values + self.rows @ step)
        return step, predicted_gain(reduced, step) + relief

    def correction(self, bend: Array) -> Array:
        """Return the shortest move that undoes a `bend` of the binding constraints."""
        binding = self.multipliers > 0
        return -np.linalg.pinv(self.rows[binding]) @ bend[binding]
