"""A local search under constraints: sequential quadratic programming on finite differences.

Each iteration linearises the constraints, and steps to the minimum of a quadratic model of the Lagrangian
within them; subproblems.py has that model. An exact penalty judges the step. One that curved constraints
spoil is corrected for their curvature before it is shortened. Where the objective has no value, the steps
serve the constraints alone, and aim inside them.

The constraints of the context's region are never broken: their derivatives cost no evaluation, and the
differences are taken a hair inside the inequalities and along the equalities.

Source: M. J. D. Powell, "A Fast Algorithm for Nonlinearly Constrained Optimization Calculations", 1978.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import orth

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.projection import have_opposites, project
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.differences import FORWARD_STEP, OutputDifferences, usable_steps
from hcadapters.searches.local.subproblems import DenseModel, LimitedMemoryModel, new_model, relaxed

# The first step's length, in the variables' sizes.
FIRST_STEP = 0.2
MAX_BACKTRACKS, MAX_CORRECTIONS, MAX_RESETS = 8, 2, 3
ITERATIONS_A_VARIABLE = 30
ARMIJO = 1e-4
# Without a value, a step aims this share of the violation inside, since Newton's steps fall short of it.
OVERSHOOT = 0.3
# A search that ends with a shorter step than this has converged, though its last digits may be noise.
STATIONARY = 1e-5
# A constraint's terms show its size where it is within this share of them.
NEAR = 1e-3


def _orthonormal(rows: Array) -> Array | None:
    """Return orthonormal columns that span the rows, or None if there are none."""
    rows = rows[rows.any(axis=1)]
    return orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T, rcond=1e-6) if len(rows) else None


class Sqp(Search):
    """Descends from `x`, feasible or not, in the continuous variables, to a step of `tol` in `units`.

    Attributes
    ----------
    outputs : ndarray
        At the iterate: the value, then the constraint values that evaluations give.
    jacobian : ndarray
        Of the outputs, and then of the region's constraints, for steps in `units`.
    region_room : ndarray
        How far each of the region's constraints may rise.
    aim : ndarray
        The level that each constraint of the outputs is steered to.
    stays_inside : bool
        Whether the objective has failed outside the constraints.
    """

    def __init__(
        self, context: Context, x: Array, score: float, tol: float, units: Array | None = None
    ) -> None:
        super().__init__(context, x, score)
        self.columns, self.tol, self.point = context.box.continuous, tol, x
        self.units = (context.box.scale(x) if units is None else units)[self.columns]
        self.outputs = self.region_room = self.aim = np.empty(0)
        self.jacobian = self.region_rows = np.empty((0, len(self.columns)))
        self.model: DenseModel | LimitedMemoryModel | None = None
        self.multipliers = self.penalties = self.direction = self.room = np.empty(0)
        self.step: Array | None = None
        self.length, self.slope = 1.0, 0.0
        self.backtracks = self.corrections = self.resets = self.iterations = 0
        self.stays_inside = False
        self.child: OutputDifferences | None = None

    def propose(self) -> Proposal:
        if self.child:
            return self.child.propose()
        point = self.point.copy()
        if len(self.outputs):
            point[self.columns] += self.length * self.direction * self.units
        return Proposal(self.context.box.clip(point)[None])

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        if self.child:
            self.child.update(evaluations)
            if self.child.done:
                self._learn(np.vstack([self.child.slopes() * self.units, self.region_rows]))
                self.child = None
                self._plan_step()
            return
        outputs = evaluations.outputs()[0]
        if len(self.outputs):
            self._judge_trial(evaluations.points[0], outputs)
        elif (
            np.isfinite(outputs[1:]).all()
            and evaluations.scores[0] < math.inf
            and len(outputs) + math.isfinite(outputs[0]) > 1
        ):
            self._move_to(evaluations.points[0], outputs)
        else:
            self.done = True

    def _move_to(self, point: Array, outputs: Array) -> None:
        context, columns = self.context, self.columns
        if len(self.outputs) and not math.isfinite(self.outputs[0]):
            self.model = None  # it knew nothing of the objective
        self.stays_inside |= not math.isfinite(outputs[0])
        self.point, self.outputs = point, outputs
        sizes = np.maximum(self.units, context.box.magnitudes(point)[columns])
        steps = usable_steps(context, point, columns, FORWARD_STEP * sizes)
        centre, normals = self._linearise_region(steps)
        base = outputs if centre is point else None
        self.child = OutputDifferences(context, centre, base, columns, steps, normals)

    def _linearise_region(self, steps: Array) -> tuple[Array, Array | None]:
        """Return where differences of these `steps` stay inside the region, and its equalities' normals."""
        box, region, columns, point = self.context.box, self.context.region, self.columns, self.point
        if region is None:
            self.region_rows, self.region_room = self.region_rows[:0], self.region_room[:0]
            return point, None
        rows, self.region_room, is_equality = region.linearise(point, box)
        rows = rows[:, columns]
        self.region_rows = rows * self.units
        rows = rows * steps  # from here on, in lengths of a difference step
        normals = _orthonormal(rows[is_equality])
        clearance = np.where(is_equality, 0.0, 2 * np.linalg.norm(rows, axis=1))
        low, high = (box.lower - point)[columns] / steps, (box.upper - point)[columns] / steps
        if normals is not None:  # a step along equalities moves every variable
            low, high = low + 1.5, high - 1.5
        room = np.where(is_equality, 0.0, self.region_room - clearance)
        held = rows.any(axis=1)
        solution = project(np.zeros(len(steps)), rows[held], room[held], low, high)
        if solution is None or not solution[0].any():
            return point, normals
        centre = point.copy()
        centre[columns] += solution[0] * steps
        return centre, normals

    def _learn(self, jacobian: Array) -> None:
        if jacobian.shape != self.jacobian.shape:
            self.model = None
        elif self.model is not None and self.step is not None:
            self.model.learn(self.step, np.append(1.0, self.multipliers) @ (jacobian - self.jacobian))
        self.jacobian = jacobian

    def _plan_step(self) -> None:
        count = len(self.outputs) - 1
        gradient, rows, values = self.jacobian[0], self.jacobian[1 : 1 + count], self.outputs[1:]
        if self.model is None:
            self.model = new_model(len(gradient), (np.linalg.norm(gradient) or 1.0) / FIRST_STEP)
            self.penalties = np.zeros(count)
        if count and self.score <= self.context.record.best.score:
            at = np.minimum(abs(self.point[self.columns]) / self.units, 1.0)
            sizes = abs(rows).dot(at * (at > FORWARD_STEP / NEAR))  # longer differences show no slope at it
            self.context.note_constraint_sizes(np.where(abs(values) < NEAR * sizes, sizes, 0.0))
        # Aim within the tolerance, so that rounding leaves the iterates feasible.
        rounding, tolerance = self._rounding() + 1e-12 * abs(rows).sum(axis=1), self.context.constraint_tol
        self.aim = np.where(
            self._are_equalities(), tolerance / 2, np.minimum(tolerance / 2, tolerance - rounding)
        )
        if self.stays_inside:
            inside = -rounding - OVERSHOOT * np.maximum(values, 0.0) * (not math.isfinite(self.outputs[0]))
            self.aim = np.where(self._are_equalities(), self.aim, inside)
        self.room = np.append(self.aim - values, self.region_room)
        self.room[~self.jacobian[1:].any(axis=1)] = 1.0
        if not (solution := relaxed(self._solve, self.jacobian[1:], self.room)):
            self._reset()
            return
        self.direction, self.multipliers = solution
        own = self.multipliers[:count]
        self.penalties = np.maximum(1.5 * own, (self.penalties + own) / 2)
        predicted = self.outputs + self.jacobian[: 1 + count] @ self.direction
        self.slope = min(self._merit(predicted) - self._merit(self.outputs), 0.0)
        self.length, self.backtracks, self.corrections = 1.0, 0, 0

    def _rounding(self) -> Array:
        """Return by how much rounding may move each constraint of the outputs."""
        rows = self.jacobian[1 : len(self.outputs)]
        return 32 * EPSILON * abs(rows).dot(abs(self.point[self.columns]) / self.units)

    def _are_equalities(self) -> Array:
        """Return which constraints of the outputs are the negative of another."""
        return have_opposites(np.column_stack([self.outputs, self.jacobian[: len(self.outputs)]])[1:])

    def equality_normals(self, columns: Array) -> Array | None:
        """Return orthonormal columns across the equalities, in these working variables, if there are any."""
        count = len(self.outputs) - 1
        if len(self.jacobian) <= count or count < 0:
            return None
        rows = np.zeros((count, self.context.box.dimension))
        rows[:, self.columns] = self.jacobian[1 : 1 + count] / self.units
        return _orthonormal(rows[self._are_equalities()][:, columns])

    def _walls(self) -> tuple[Array, Array]:
        """Return the steps to the lower and the upper sides of the box."""
        box, columns, point, units = self.context.box, self.columns, self.point, self.units
        return (box.lower - point)[columns] / units, (box.upper - point)[columns] / units

    def _solve(self, room: Array) -> tuple[Array, Array] | None:
        assert self.model is not None
        solution = self.model.solve(self.jacobian[0], self.jacobian[1:], room, *self._walls())
        return solution if solution and np.isfinite(solution[0]).all() else None

    def _merit(self, outputs: Array) -> float:
        value = outputs[0] if math.isfinite(self.outputs[0]) else 0.0
        return float(value + self.penalties @ np.maximum(outputs[1:] - self.aim, 0.0))

    def _judge_trial(self, point: Array, outputs: Array) -> None:
        rise = self._merit(outputs) - self._merit(self.outputs)
        reach = abs(self.direction).max()
        is_sound = math.isfinite(rise) and np.isfinite(outputs[1:]).all()
        if reach < self.tol or self.iterations > ITERATIONS_A_VARIABLE * (len(self.columns) + 3):
            self._finish()
        elif is_sound and rise < ARMIJO * self.length * self.slope:
            self.iterations += 1
            self.step = (point - self.point)[self.columns] / self.units
            self._move_to(point, outputs)
        elif not (self.stays_inside or math.isfinite(outputs[0])) and (outputs[1:] > 0).any():
            self.stays_inside = True
            self._plan_step()
        elif self._bend(outputs[1:]) if self.backtracks else self._correct(outputs[1:]):
            self.corrections += 1
        elif self.backtracks < MAX_BACKTRACKS and self.length * reach > self.tol:
            self.backtracks, self.corrections = self.backtracks + 1, 0
            bend = rise - self.length * self.slope
            share = -self.slope * self.length / bend / 2 if 0 < bend < math.inf else 0.25
            self.length *= min(max(share, 0.1), 0.5)
        else:
            self._reset()

    def _correct(self, values: Array) -> bool:
        """Solve again, allowing for how the constraints have curved along the step. Say whether it helps."""
        count = len(values)
        curved = values - self.outputs[1:] - self.jacobian[1 : 1 + count] @ self.direction
        added_penalty = self.penalties @ (
            np.maximum(values - self.aim, 0.0) - np.maximum(values - curved - self.aim, 0.0)
        )
        matters = added_penalty > -self.slope / 2 or (self.stays_inside and (values > 0).any())
        if self.corrections >= (MAX_CORRECTIONS if self.stays_inside else 1) or not matters:
            return False
        room = self._room_after(curved)
        solution = self._solve(room) if np.isfinite(room).all() else None
        if solution is None or abs(solution[0] - self.direction).max() > abs(self.direction).max() / 2:
            return False
        self.direction = solution[0]
        return True

    def _bend(self, values: Array) -> bool:
        """Move a shortened step back inside, since no straight one stays within a curved edge."""
        if self.corrections or not (
            self.stays_inside and math.isfinite(self.outputs[0]) and values.max(initial=0) > 0
        ):
            return False
        step = self.length * self.direction
        room = self._room_after(values - self.outputs[1:] - self.jacobian[1 : len(self.outputs)] @ step)
        solution = project(step, self.jacobian[1:], room, *self._walls()) if np.isfinite(room).all() else None
        if solution is None or abs(solution[0] - step).max() > abs(step).max() / 2:
            return False
        self.direction, self.slope, self.length = solution[0], self.slope * self.length, 1.0
        return True

    def _room_after(self, curved: Array) -> Array:
        """Return the room that is left, where the constraints rise by `curved` more than their tangents."""
        room = self.room.copy()
        room[: len(curved)] -= (
            curved + self.stays_inside * OVERSHOOT * np.maximum(curved, 0.0) * ~self._are_equalities()
        )
        return room

    def _reset(self) -> None:
        self.resets += 1
        self.model = None
        if self.resets > MAX_RESETS:
            self._finish()
        else:
            self._plan_step()

    def _finish(self) -> None:
        self.done = True
        if not (len(self.direction) and abs(self.direction).max() * self.length < STATIONARY):
            return
        context, values = self.context, self.outputs[1:]
        if (values <= context.constraint_tol).all():
            if self.jacobian[0].any():
                context.report_minimum(self.x, self.score)
        elif (
            values <= np.maximum(self._rounding(), context.constraint_tol)
        ).all() and context.allow_rounding(self._rounding()):
            self.done, self.outputs = False, np.empty(0)  # evaluate the point again, now that it counts
