"""The quadratic models around one point, and the steps that they suggest within a trust region."""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.search import Context
from hcadapters.searches.fronts.leaders import Leaders
from hcadapters.searches.fronts.quadratic_regression import QuadraticRegression
from hcadapters.searches.local.restoration import Repair
from hcadapters.searches.local.subproblems import ball_step, relaxed_qp

# A point is left out of a fit if it rises this many times more than three quarters of them, as at a pole.
OUTLIER = 100.0
# At most this many constraints are modelled, which bounds the cost: those most often violated near by.
MAX_CONSTRAINTS = 32
# A predicted violation below this share of a constraint's scale is left for a repair to remove.
REPAIRABLE = 0.05
# A step aims inside a constraint by up to this share of its length, which mostly spares it a repair.
MARGIN = 0.02
# In units of the gradient. Without it, a step would run off along a direction that the model finds flat.
LEAST_CURVATURE = 1e-4


def margins(limits: Array) -> Array:
    """Return how far inside each constraint it is safe to aim, given rows of their values less the tolerance.

    Two constraints with a constant sum are the sides of a band, and allow a third of its width.
    """
    spans = np.ptp(limits, axis=0)
    sums = limits[:8, :, None] + limits[:8, None, :]
    opposite = np.ptp(sums, axis=0) <= 1e-10 * np.minimum(spans[:, None], spans)
    return np.where(opposite, np.maximum(-sums[0], 0.0) / 3, np.inf).min(axis=1, initial=np.inf)


class LocalModels:
    """The models of one turn, in units of `radius` about `centre`.

    Their outputs are the scaled objectives, then the constraints in `columns`, less their tolerance and
    divided by `units`. `points` are those that they were fitted to, and `bands` are from `margins`.
    """

    def __init__(
        self,
        context: Context,
        leaders: Leaders,
        regression: QuadraticRegression,
        centre: Array,
        points: Array,
        offsets: Array,
        outputs: Array,
    ) -> None:
        """Fit points, nearest first, given their features' offsets, and their objectives and constraints."""
        box, objectives, count = context.box, context.objectives, len(points)
        self.context, self.points, self.ordered = context, points, np.flatnonzero(~box.categorical)
        limits = outputs[:, objectives:] - context.constraint_tol
        violations = (limits > 0).sum(axis=0)
        modelled = min(MAX_CONSTRAINTS, np.count_nonzero(violations))
        self.columns = (-violations).argsort(kind="stable")[:modelled]
        limits = limits[:, self.columns]
        # Most points may lie on a constraint, so its scale comes from the few that are furthest off it.
        self.units, self.bands = np.sort(abs(limits), axis=0)[-1 - count // 20] + 1e-300, margins(limits)
        outputs = np.concatenate([leaders.scaled(outputs[:, :objectives]), limits / self.units], axis=1)

        rises = abs(outputs - outputs[0])
        typical = np.sort(rises, axis=0)[3 * count // 4]
        typical[objectives:] = 1.0
        usual = ((rises <= OUTLIER * typical) | (typical == 0)).all(axis=1)
        offsets, outputs = offsets[usual], np.clip(outputs[usual], -1e50, 1e50)
        self.radius = float(np.linalg.norm(offsets[len(offsets) // 2])) or 1e-9
        self.models = regression.fit(offsets / self.radius, outputs, context.rng, objectives)
        self.lower = (box.lower - centre)[self.ordered] / self.radius
        self.upper = (box.upper - centre)[self.ordered] / self.radius

    def excess(self, predicted: Array) -> Array:
        """Return each row's predicted violation, apart from a share that repairs can be left to remove."""
        return np.maximum(predicted[:, self.context.objectives :] - REPAIRABLE, 0.0).sum(axis=1)

    def steps(self, weights: Array, rng: np.random.Generator) -> Array:
        """Return, in working units, a step in the ordered variables for each row of weights."""
        objectives, count = self.context.objectives, len(self.ordered)
        slopes, bends = self.models.gradients[:objectives, :count], self.models.bends[:objectives, None, None]
        curvatures = (
            self.models.hessians[:objectives, :count, :count] + bends * slopes[:, None] * slopes[:, :, None]
        )
        gradients, hessians = weights.dot(slopes), np.einsum("kp,pij->kij", weights, curvatures)
        sizes = np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300
        gradients, hessians = gradients / sizes, np.clip(hessians / sizes[:, :, None], -1e12, 1e12)
        radii = 10 ** -(rng.random(len(weights)) ** 2)  # most near 1, and down to a tenth
        near = self.context.box.grain[self.ordered] / self.radius
        free = ~(((self.lower >= -near) & (gradients > 0)) | ((self.upper <= near) & (gradients < 0)))
        steps, shifts = _trust_region(gradients * free, hessians * free[:, None] * free[:, :, None], radii)
        steps = np.clip(steps, self.lower, self.upper)
        if len(self.columns):
            padded = np.zeros((len(steps), self.models.gradients.shape[1]))
            padded[:, :count] = steps
            for i in np.flatnonzero((self.models.at(padded)[:, objectives:] > 0).any(axis=1)):
                hessian = hessians[i] + shifts[i] * np.eye(count)
                hessian += max(0.0, LEAST_CURVATURE - np.linalg.eigvalsh(hessian)[0]) * np.eye(count)
                steps[i] = self._feasible_step(hessian, gradients[i], rng.random())
        return steps * self.radius

    def _feasible_step(self, hessian: Array, gradient: Array, margin_share: float) -> Array:
        """Minimise within the linearised constraints, then correct the step for their curvature."""
        objectives, count = self.context.objectives, len(self.ordered)
        step = np.zeros(self.models.gradients.shape[1])
        for matrix, slope in (hessian, gradient), (np.eye(count), np.zeros(count)):
            jacobian = self.models.jacobian(step)[objectives:, :count]
            margin = MARGIN * margin_share * np.linalg.norm(jacobian, axis=1) * np.linalg.norm(step)
            room = -self.models.at(step[None])[0, objectives:] - np.minimum(margin, self.bands / self.units)
            walls = self.lower - step[:count], self.upper - step[:count]
            if solution := relaxed_qp(matrix, slope, jacobian, room, *walls):
                step[:count] += solution[0]
        return step[:count] / max(1.0, float(np.linalg.norm(step)) / 2)

    def repairs(self, points: Array, features: Array) -> list[Repair]:
        """Return, for each point, what it would take to repair it. There is nothing without constraints."""
        box, objectives = self.context.box, self.context.objectives
        if not (len(self.columns) and len(box.continuous)):
            return []
        movable, scale = np.flatnonzero(~box.discrete[self.ordered]), self.units[:, None] / self.radius
        jacobians = [
            self.models.jacobian(row)[objectives:, movable] * scale for row in features / self.radius
        ]
        return [
            Repair(self.context, point, jacobian, self.columns, self.bands)
            for point, jacobian in zip(points.copy(), jacobians, strict=True)
        ]


def _trust_region(gradients: Array, hessians: Array, radii: Array) -> tuple[Array, Array]:
    """Minimise quadratics with unit gradients, each within its radius. Return the steps and shifts."""
    values, vectors = np.linalg.eigh(hessians)
    slopes = np.einsum("kij,ki->kj", vectors, gradients)
    least = np.maximum(-values[:, 0], 0.0) + LEAST_CURVATURE
    steps, shifts = zip(*map(ball_step, slopes, values + least[:, None], radii), strict=True)
    return np.einsum("kij,kj->ki", vectors, np.array(steps)), least + shifts
