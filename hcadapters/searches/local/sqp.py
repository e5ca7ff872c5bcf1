"""A local search under constraints: sequential quadratic programming on finite differences.

Each iteration linearises the constraints, and steps to the minimum of a quadratic model of the Lagrangian
within them; subproblems.py has that model. An exact penalty judges the step. One that curved constraints
spoil is corrected for their curvature before it is shortened. Where the objective has no value, the steps
serve the constraints alone, and aim inside them. So do the steps where the linearised constraints conflict
within a trust region: those are Gauss-Newton steps on the violation.

Values may be imprecise. The first time in a run that differences show nothing or mislead, the precision is
measured, and all later differences suit it. A descent that ends just short of feasibility measures it again
there, and aims inside the inequalities by the noise. An equality gets that much tolerance.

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
from hcadapters.core.precision import FORWARD_STEP, Precision
from hcadapters.core.projection import have_opposites, project
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.differences import OutputDifferences, forward_step, usable_steps
from hcadapters.searches.local.subproblems import (
    MAX_DENSE,
    DenseModel,
    LimitedMemoryModel,
    least_violation,
    new_model,
    relaxed,
)
from hcadapters.searches.probes.precision import PrecisionProbe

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
# The trust region grows by this factor after a whole step, and is this many times a shortened one.
GROWTH = 3.0
# A step is idle if it gains no more than the noise, or less than this share of the squared violation.
LEAST_RESTORING = 0.05
# The steps end after this many idle ones in a row.
MAX_IDLE = 2
# Until their end, the steps use only this share of the tolerance. More would leave variables a hair off zero.
LEAST_SLACK = 1e-6
# A descent gives up if this many steps like its next would not catch the rival.
CATCH_UP_STEPS = 10.0
# A slope's relative error is taken to be this many times the relative step of its differences,
SLOPE_ERROR = 10.0
# but no more than this.
LEAST_ACCURACY = 1e-4
# A descent that has to turn to the violation more often than this is cycling, and seeks only feasibility.
MAX_RESTORATIONS = 4
# Noise reaches this many standard deviations.
DEVIATIONS = 3.0
# In a range of many decades, a variable's unit is this many times its magnitude, or the usual one's.
WIDE_UNIT = 3.0
# The units follow once they are off by this factor, since the Hessian is then learnt anew.
UNIT_SLACK = 20.0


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
    weights : ndarray or None
        While the steps serve the violation alone, what turns each constraint's value into a distance.
    noise : ndarray or None
        That of each constraint, once it was measured near the end.
    is_finishing, is_exploiting : bool
        Whether it only seeks a feasible point to end at; and whether it uses the user's tolerance.
    idle, behind : int
        The steps in a row that gained next to nothing, and that were too slow for the rival.
    """

    def __init__(
        self, context: Context, x: Array, score: float, tol: float, units: Array | None = None
    ) -> None:
        super().__init__(context, x, score)
        self.columns, self.tol, self.point = context.box.continuous, tol, x
        self.units = (context.box.scale(x) if units is None else units)[self.columns]
        self.wide = np.isin(self.columns, context.box.spanning_decades()) & (units is None)
        self.radius, self.pace, self.idle, self.behind = math.inf, 0.0, 0, 0
        self.weights: Array | None = None
        self.noise: Array | None = None
        self.probe: PrecisionProbe | None = None
        self.is_finishing = self.is_stationary = self.is_exploiting = self.has_measured = False
        self.outputs = self.region_room = self.aim = np.empty(0)
        self.jacobian = self.region_rows = np.empty((0, len(self.columns)))
        self.model: DenseModel | LimitedMemoryModel | None = None
        self.multipliers = self.penalties = self.direction = self.room = np.empty(0)
        self.step: Array | None = None
        self.length, self.slope = 1.0, 0.0
        self.backtracks = self.corrections = self.resets = self.restorations = self.iterations = 0
        self.stays_inside = self.has_sloped = False
        self.child: OutputDifferences | None = None

    @property
    def position(self) -> Array:
        return self.point

    def propose(self) -> Proposal:
        if child := self.probe or self.child:
            return child.propose()
        point = self.point.copy()
        if len(self.outputs):
            point[self.columns] += self.length * self.direction * self.units
        return Proposal(self.context.box.clip(point)[None])

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        if self.probe:
            self.probe.update(evaluations)
            if self.probe.done:
                self._after_probe(self.probe)
            return
        if self.child:
            self.child.update(evaluations)
            if self.child.done:
                self._learn(np.vstack([self.child.slopes() * self.units, self.region_rows]))
                self.child = None
                if not (self._is_blind() and self._measure_once()):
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
        self._follow_magnitudes()
        steps = usable_steps(context, point, columns, forward_step(context) * self._sizes())
        centre, normals = self._linearise_region(steps)
        base = outputs if centre is point else None
        self.child = OutputDifferences(context, centre, base, columns, steps, normals)

    def _sizes(self) -> Array:
        return np.maximum(self.units, self.context.box.magnitudes(self.point)[self.columns])

    def _follow_magnitudes(self) -> None:
        """Measure the variables whose ranges span many decades in units of their present size."""
        if not self.wide.any():
            return
        box, columns = self.context.box, self.columns[self.wide]
        sizes = abs(self.point[columns])
        least = max(float(np.median(sizes)), 0.1 * float(sizes.max()))
        units = np.maximum(WIDE_UNIT * np.maximum(sizes, least), 1 / box.side[columns] / box.factor[columns])
        units = np.minimum(units, box.scale(self.point)[columns])
        if abs(np.log(units / self.units[self.wide])).max() > math.log(UNIT_SLACK):
            self.units = self.units.copy()
            self.units[self.wide], self.model, self.radius = units, None, math.inf

    # Precision

    def _is_blind(self) -> bool:
        """Whether no difference has changed the value, or some violated constraint."""
        is_level = ~self.jacobian[: len(self.outputs)].any(axis=1) & np.isfinite(self.outputs)
        return bool(is_level[0] or (self.outputs[1:] > self.context.constraint_tol)[is_level[1:]].any())

    def _measure_once(self) -> bool:
        """Start to measure the precision unless the run has done so, and say whether it has started."""
        if not (self.has_measured or self.context.record.get(Precision)):
            self.has_measured = True
            self.probe = PrecisionProbe(self.context, self.point, self.columns, self._sizes(), FORWARD_STEP)
        return self.probe is not None

    def _after_probe(self, probe: PrecisionProbe) -> None:
        context, self.probe = self.context, None
        if self.is_finishing:
            self.noise, self.is_finishing = probe.levels[1:], False
            allowed = np.maximum(DEVIATIONS * self.noise, abs(self.outputs[1:])) * self._are_equalities()
            allowed *= self.noise > 0
            if (self.outputs[1:] <= 3 * DEVIATIONS * self.noise + context.constraint_tol).all():
                context.allow_noise(allowed)
                self.outputs, self.resets, self.idle = np.empty(0), MAX_RESETS, 0  # evaluate the point again
            else:
                self.done = True
            return
        context.report(context.record.add, Precision(context.box.space, probe.best_step))
        if probe.best_step > FORWARD_STEP:  # start anew, once the engine knows the step
            self.outputs, self.model, self.resets, self.radius = np.empty(0), None, 0, math.inf
        else:
            self._plan_step()

    # Steps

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
        self.jacobian, self.has_sloped = jacobian, self.has_sloped or bool(jacobian[0].any())

    def _plan_step(self) -> None:
        count = len(self.outputs) - 1
        gradient, rows, values = self.jacobian[0], self.jacobian[1 : 1 + count], self.outputs[1:]
        if self.model is None:
            curvature = (np.linalg.norm(gradient) or 1.0) / FIRST_STEP
            accuracy = min(SLOPE_ERROR * forward_step(self.context), LEAST_ACCURACY)
            self.model = new_model(len(gradient), curvature, accuracy)
            self.penalties = np.zeros(count)
        if count and self.score <= self.context.record.best.score:
            at = np.minimum(abs(self.point[self.columns]) / self.units, 1.0)
            sizes = abs(rows).dot(at * (at > FORWARD_STEP / NEAR))  # longer differences show no slope at it
            self.context.note_constraint_sizes(np.where(abs(values) < NEAR * sizes, sizes, 0.0))
        self._take_aim()
        self.room = np.append(self.aim - values, self.region_room)
        # A row of so little slope would only hold the steps to its own errors.
        rows[np.maximum(values, 0.0) + abs(rows).sum(axis=1) <= self.context.constraint_tol] *= (
            self.is_exploiting
        )
        self.room[~self.jacobian[1:].any(axis=1)] = 1.0
        self.length, self.backtracks, self.corrections, self.weights = 1.0, 0, 0, None
        if solution := self._find_step():
            self.direction, self.multipliers = solution
            own = self.multipliers[:count]
            self.penalties = np.maximum(1.5 * own, (self.penalties + own) / 2)
            if self.context.fixed_tolerance and not self.is_exploiting and abs(self.direction).max() < NEAR:
                self.is_exploiting = True
                self._plan_step()
                return
        elif not self._plan_restoration():
            self._reset()
            return
        predicted = self.outputs + self.jacobian[: 1 + count] @ self.direction
        self.slope = min(self._merit(predicted) - self._merit(self.outputs), 0.0)
        if self.weights is not None and -self.slope < LEAST_RESTORING**2 * self._merit(self.outputs):
            self._finish()

    def _find_step(self) -> tuple[Array, Array] | None:
        """Return a step that serves the objective too, with its multipliers, if there is one."""
        if len(self.columns) > MAX_DENSE:
            return relaxed(self._solve, self.jacobian[1:], self.room)
        if not self._is_infeasible():  # rows that conflict by a hair need not be mended
            return self._solve(self.room) or self._solve(np.maximum(self.room, 0.0))
        if self.is_finishing:
            return None
        if (solution := self._solve(self.room)) or self.radius >= 1:
            return solution
        radius, self.radius = self.radius, math.inf  # the violation may need a longer step
        solution = self._solve(self.room)
        self.radius = self.radius if solution else radius
        return solution

    def _take_aim(self) -> None:
        """Choose the level of each constraint, so that rounding and noise leave the iterates feasible."""
        values, rows = self.outputs[1:], self.jacobian[1 : len(self.outputs)]
        rounding, tolerance = self._rounding() + 1e-12 * abs(rows).sum(axis=1), self.context.constraint_tol
        is_equality, slack = self._are_equalities(), tolerance * (0.5 if self.is_exploiting else LEAST_SLACK)
        inside = np.minimum(slack, tolerance - rounding)
        if self.stays_inside:
            inside = -rounding - OVERSHOOT * np.maximum(values, 0.0) * (not math.isfinite(self.outputs[0]))
        if self.noise is not None:
            inside = inside - DEVIATIONS * self.noise
        self.aim = np.where(is_equality, slack, inside)

    def _plan_restoration(self) -> bool:
        """Plan a step on the violation alone, and say whether there is one."""
        rows, count = self.jacobian[1:], len(self.outputs) - 1
        step = least_violation(rows, self.room, *self._walls()) if self._is_infeasible() else None
        if step is None or not np.isfinite(step).all():
            return False
        lengths = np.linalg.norm(rows[:count], axis=1)
        self.direction, self.multipliers = step, np.zeros(len(rows))
        self.weights = np.divide(1.0, lengths, out=np.zeros(count), where=lengths > 0)
        return True

    def _is_infeasible(self) -> bool:
        return bool((self.outputs[1:] > self.context.constraint_tol).any())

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
        """Return the steps to the lower and the upper sides of the box, within the trust region."""
        box, columns, point, units = self.context.box, self.columns, self.point, self.units
        low, high = (box.lower - point)[columns] / units, (box.upper - point)[columns] / units
        return np.maximum(low, -self.radius), np.minimum(high, self.radius)

    def _solve(self, room: Array) -> tuple[Array, Array] | None:
        assert self.model is not None
        solution = self.model.solve(self.jacobian[0], self.jacobian[1:], room, *self._walls())
        return solution if solution and np.isfinite(solution[0]).all() else None

    def _merit(self, outputs: Array) -> float:
        if self.weights is not None:
            return float(np.square(self.weights * np.maximum(outputs[1:] - self.aim, 0.0)).sum())
        value = outputs[0] if math.isfinite(self.outputs[0]) else 0.0
        return float(value + self.penalties @ np.maximum(outputs[1:] - self.aim, 0.0))

    def _judge_trial(self, point: Array, outputs: Array) -> None:
        rise = self._merit(outputs) - self._merit(self.outputs)
        reach = abs(self.direction).max()
        is_sound = math.isfinite(rise) and np.isfinite(outputs[1:]).all()
        is_accepted = is_sound and rise < ARMIJO * self.length * self.slope
        is_restored = bool((outputs[1:] <= self.context.constraint_tol).all())
        if self.iterations > ITERATIONS_A_VARIABLE * (len(self.columns) + 3):
            self.done = True
        elif is_restored and (self.is_finishing or (reach < self.tol and self.weights is None)):
            self.outputs = outputs
            self._finish()
        elif reach < self.tol and self.weights is None:
            self._finish()
        elif is_accepted:
            self._accept(point, outputs, rise)
        elif not (self.stays_inside or math.isfinite(outputs[0])) and (outputs[1:] > 0).any():
            self.stays_inside = True
            self._plan_step()
        elif self.weights is None and (self._bend if self.backtracks else self._correct)(outputs[1:]):
            self.corrections += 1
        elif self.backtracks < MAX_BACKTRACKS and self.length * reach > self.tol:
            self.backtracks, self.corrections = self.backtracks + 1, 0
            bend = rise - self.length * self.slope
            share = -self.slope * self.length / bend / 2 if 0 < bend < math.inf else 0.25
            self.length *= min(max(share, 0.1), 0.5)
        else:
            self._reset()

    def _accept(self, point: Array, outputs: Array, rise: float) -> None:
        self.iterations += 1
        step = (point - self.point)[self.columns] / self.units
        self.radius = GROWTH * (float(abs(step).max()) if self.backtracks else self.radius)
        self.restorations += self.weights is not None and self.step is not None
        self.is_finishing |= self.restorations > MAX_RESTORATIONS
        self.step = step if self.weights is None else None
        if self.weights is None:
            share = forward_step(self.context)  # the root of the precision
            noise = share**2 * np.linalg.norm(self.jacobian[0]) / 2
            is_blurred = share > FORWARD_STEP and abs(step).max() < share
            is_idle = is_blurred or -self.slope < max(noise, self.least_pace * abs(outputs[0]))
            is_behind = (
                outputs[0] + CATCH_UP_STEPS * self.slope > self.rival and -self.slope < 1.5 * self.pace
            )
            self.behind, self.pace = self.behind + 1 if is_behind else 0, -self.slope
        else:
            is_idle = -rise < LEAST_RESTORING * self._merit(self.outputs)
        self.idle = self.idle + 1 if is_idle else 0
        if self.behind > MAX_IDLE:
            self.done = True
        elif self.idle >= MAX_IDLE:
            self.point, self.outputs = point, outputs
            self._finish()
        else:
            self._move_to(point, outputs)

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
        self.model, self.radius = None, math.inf
        if self._measure_once():
            return
        if self.resets > MAX_RESETS or self.weights is not None:
            self._finish()
        else:
            self._plan_step()

    def _finish(self) -> None:
        """The steps are over. A point that is nearly feasible is first made so."""
        context, values, step = self.context, self.outputs[1:], forward_step(self.context)
        if not self.is_finishing:
            reach = abs(self.direction).max() * self.length if len(self.direction) else math.inf
            self.is_stationary = self.weights is None and (reach < max(STATIONARY, step) or self.idle > 0)
        lengths = np.linalg.norm(self.jacobian[1 : len(self.outputs)], axis=1)
        is_near = (values - context.constraint_tol <= max(NEAR, step) * lengths).all()
        if not self._is_infeasible():
            self.done = True
            if self.is_stationary and self.has_sloped:
                context.report_minimum(self.x, self.score)
        elif is_near and self.weights is None and not self.is_finishing:
            self.is_finishing, self.radius, self.idle = True, math.inf, 0
            self._plan_step()
        elif (values <= np.maximum(self._rounding(), context.constraint_tol)).all():
            self.done = not context.allow_rounding(self._rounding())
            self.outputs = self.outputs if self.done else np.empty(0)  # evaluate it again, now that it counts
        elif is_near and step > FORWARD_STEP and self.noise is None:
            self.is_finishing = True
            self.probe = PrecisionProbe(context, self.point, self.columns, self._sizes(), step / 10)
        else:
            self.done = True
