"""A descent on quadratic models of the objective and of each constraint, for few evaluations.

After one step along each axis, every evaluation is a step to the models' best point within a radius, and all
points go on shaping the models (quadratic_model.py). So a step costs one evaluation, where SQP's costs one
for each variable. The points lie far apart, so rounded values do the models little harm.

An exact penalty judges the steps, with each constraint measured as a distance. The outline is that of COBYQA
(Ragonneau, "Model-based derivative-free optimization methods and software", 2022).
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.projection import have_opposites
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.quadratic_model import QuadraticModel
from hcadapters.searches.local.subproblems import least_violation, solve_accurately
from hcadapters.searches.local.trust_region import GOOD_RATIO, GROWTH, POOR_RATIO, capacity, least_covered

# A poor step shrinks the radius by this factor.
SHRINKING = 0.6
# With more variables than this it shrinks less, since the models need more points.
FEW_VARIABLES = 3
# It shrinks twice if the step was below this share of the radius.
SHORT = 0.3
# The factor where the models promise no gain.
IDLE_SHRINKING = 0.2
# The models' own problem gets this many steps of SQP.
INNER_STEPS = 3
# No direction of those steps has less curvature than this share of what would stop it at the radius.
LEAST_CURVATURE = 0.01
# The models' slopes are taken to be this accurate.
ACCURACY = 1e-6
# The penalty is this many times the largest multiplier, and halves in a step at most.
PENALTY_MARGIN = 2.0
# Steps that ignore the constraints start this many times as long, to see the objective's broad trend.
LOOSE_RADIUS = 2.0
# A step aims inside an inequality by at most this share of the radius.
MARGIN = 0.01
# The run's last evaluations, this many, only make the centre feasible.
MENDING_STEPS = 6
# Positive values that span this ratio are modelled by their logarithm.
WIDE_RATIO = 1e3


class ConstrainedTrustRegion(Search):
    """Descends from `x` in a wholly continuous box, from `radius` down to `tol`, in the variables' units.

    Its first `loose` steps ignore the constraints.

    Attributes
    ----------
    points, outputs : ndarray
        What the models are fitted to: each point's value and constraint values. The centre comes first.
    weights : ndarray
        The merit's factor on each constraint's violation.
    expected, errors : ndarray
        The constraint values that the models expect of the step which is out, and by how much the last step's
        exceeded them. Steps aim that far inside, so that most of them are feasible.
    predicted : float
        The merit's gain that the step which is out should bring, or 0 if it only serves the models.
    """

    def __init__(self, context: Context, x: Array, radius: float, tol: float, loose: int = 0) -> None:
        super().__init__(context, x, math.inf)
        count = 1 + (context.constraint_count or 0)
        self.radius, self.first_radius = LOOSE_RADIUS * radius if loose else radius, radius
        self.tol, self.units = tol, context.box.unit
        self.points, self.outputs = np.empty((0, len(x))), np.empty((0, count))
        self.models = [QuadraticModel(len(x)) for _ in range(count)]
        self.axes, self.loose = context.rng.permutation(len(x)), loose
        self.weights, self.expected, self.errors = np.zeros((3, count - 1))
        self.penalty = 0.0
        self.predicted = self.length = 0.0
        self.was_poor = self.is_logarithmic = False

    def propose(self) -> Proposal:
        self.predicted = 0.0
        if not len(self.points):
            return Proposal(self.x[None])
        low, high = self._room()
        if len(self.axes):  # step to the side with more room
            steps = np.diag(np.where(high > -low, high, low))[self.axes]
            signs = self.context.rng.choice([-1.0, 1.0], (len(steps), 1))
            steps = np.where((high == -low), signs * steps, steps)
        else:
            step = self._unexplored(low, high) if self.was_poor and not self._is_mending() else None
            steps = (self._model_step(low, high) if step is None else step)[None]
        return Proposal(self.context.box.clip(self.points[0] + steps * self.units))

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        outputs = evaluations.outputs()
        is_sound = np.count_nonzero(~np.isfinite(outputs), axis=1) == 0
        if len(self.points):
            self.axes = self.axes[:0]
        self.was_poor = False
        if self.predicted:
            old, new = self._merits(np.vstack([self.outputs[0], outputs[0]]))
            ratio = (old - new) / self.predicted if is_sound[0] else -math.inf
            self.errors = np.fmax(outputs[0, 1:] - self.expected, 0.0) if is_sound[0] else self.errors
            self.was_poor = not ratio > POOR_RATIO
            if self.was_poor:
                factor = SHRINKING ** min(1.0, FEW_VARIABLES / len(self.x))
                self.radius *= factor if self.length > SHORT * self.radius else factor * factor
            else:
                self.radius = min(
                    max(self.radius / GROWTH, self.length * (GROWTH if ratio > GOOD_RATIO else 1)), 0.5
                )
            self.iterations += 1
            self.radius = self.first_radius if self.loose == 1 else self.radius
            self.loose = max(self.loose - 1, 0)
        self.points = np.concatenate([self.points, evaluations.points[is_sound]])
        self.outputs = np.concatenate([self.outputs, outputs[is_sound]])
        if self.predicted and is_sound[0] and new < old:
            self._centre_on(len(self.points) - 1)
        self.done = self.radius < self.tol or not len(self.points)

    def _centre_on(self, row: int) -> None:
        """Sort the points by their distance from one of them, and drop the farthest."""
        distances = np.linalg.norm((self.points - self.points[row]) / self.units, axis=1)
        distances[row] = -1.0
        kept = distances.argsort(kind="stable")[: capacity(len(self.x), 1)]
        self.points, self.outputs = self.points[kept], self.outputs[kept]

    def _room(self) -> tuple[Array, Array]:
        box, at = self.context.box, self.points[0]
        low, high = (box.lower - at) / self.units, (box.upper - at) / self.units
        return np.maximum(low, -self.radius), np.minimum(high, self.radius)

    def _is_mending(self) -> bool:
        context = self.context
        return context.remaining <= MENDING_STEPS and any(self.outputs[0, 1:] > context.constraint_tol)

    def _values(self, outputs: Array) -> Array:
        return np.log(np.maximum(outputs[:, 0], 1e-300)) if self.is_logarithmic else outputs[:, 0]

    def _merits(self, outputs: Array) -> Array:
        excess = np.maximum(outputs[:, 1:] - self.context.constraint_tol, 0.0)
        return self._values(outputs) + excess @ self.weights

    def _unexplored(self, low: Array, high: Array) -> Array | None:
        direction = least_covered((self.points - self.points[0]) / self.units / self.radius)
        if direction is None:
            return None
        ahead, back = np.clip(np.outer([1, -1], direction * self.radius), low, high)
        return ahead if ahead.dot(ahead) > back.dot(back) else back

    def _fit(self) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of each output."""
        self._centre_on(0)
        values = self.outputs[:, 0]
        is_wide = bool(0 < WIDE_RATIO * values.min() < values.max())
        if is_wide != self.is_logarithmic:
            self.is_logarithmic, self.models[0], self.penalty = is_wide, QuadraticModel(len(self.x)), 0.0
        outputs = np.column_stack([self._values(self.outputs), self.outputs[:, 1:]])
        offsets = (self.points - self.points[0]) / self.units
        whitener = np.eye(len(self.x)) / (self.radius * math.sqrt(len(self.x)))
        fitted: dict[bytes, tuple[Array, Array]] = {}
        found = []
        for model, rises in zip(self.models, (outputs - outputs[0]).T, strict=True):
            if other := fitted.get((0.0 - rises).tobytes()):  # the other side of an equality
                found.append((0.0 - other[0], 0.0 - other[1]))
                continue
            model.fit(offsets, rises, whitener)
            found.append(fitted.setdefault((rises + 0.0).tobytes(), (model.gradient, model.hessian)))
        return np.array([each for each, _ in found]), np.array([each for _, each in found])

    def _model_step(self, low: Array, high: Array) -> Array:
        gradients, hessians = self._fit()
        room = self.context.constraint_tol / 2 - self.outputs[0, 1:]
        if self.loose:
            gradients[1:], hessians[1:], room = 0.0, 0.0, np.ones(len(room))
        if self._is_mending():
            gradients[0], hessians[0] = 0.0, 0.0
        lengths = np.linalg.norm(gradients[1:], axis=1) + 1e-300
        is_equality = have_opposites(np.column_stack([gradients[1:], room - self.context.constraint_tol / 2]))
        margins = np.minimum(self.errors, MARGIN * self.radius * lengths) * ~is_equality
        step, multipliers = np.zeros(len(low)), np.zeros(len(room))
        for _ in range(INNER_STEPS):
            slopes, changes = gradients + hessians @ step, (gradients + hessians @ step / 2) @ step
            curvatures, turn = np.linalg.eigh(hessians[0] + np.tensordot(multipliers, hessians[1:], 1))
            least = LEAST_CURVATURE * (np.linalg.norm(slopes[0]) or 1.0) / self.radius
            problem = slopes[1:], room - margins - changes[1:], low - step, high - step
            solution = solve_accurately(
                turn * np.maximum(curvatures, least) @ turn.T, slopes[0], *problem, ACCURACY
            )
            move = solution[0] if solution else least_violation(*problem)
            multipliers = solution[1] if solution else multipliers
            step = step if move is None or not np.isfinite(move).all() else step + move
        changes = (gradients + hessians @ step / 2) @ step
        before, after = (
            np.maximum(each - room - self.context.constraint_tol / 2, 0.0) for each in (0.0, changes[1:])
        )
        mended = float(((before - after) / lengths).sum())
        needed = max((multipliers * lengths).max(), changes[0] / mended if mended > 0 else 0.0)
        least = 1e-3 * np.linalg.norm(gradients[0]) or 1.0
        self.penalty = max(PENALTY_MARGIN * needed, self.penalty / 2, least)
        self.weights = np.where(lengths > 1e-200, self.penalty / lengths, 0.0)
        self.expected = self.outputs[0, 1:] + changes[1:]
        self.predicted, self.length = self.penalty * mended - changes[0], float(abs(step).max())
        if self.predicted > 0 and (self.length > 1e-3 * self.radius or before.any()):
            return step
        if self.loose:
            self.loose, self.radius = 0, self.first_radius
            return self._model_step(*self._room())
        self.predicted, self.errors, self.radius = 0.0, 0 * self.errors, IDLE_SHRINKING * self.radius
        low, high = self._room()
        unexplored = self._unexplored(low, high)
        return self.context.rng.uniform(low, high) if unexplored is None else unexplored
