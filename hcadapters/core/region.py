"""The constraints that are known before an evaluation, and how points are moved inside them.

Linear constraints are known exactly, and those with ``keep_feasible`` are cheap to call. A point that breaks
them is projected on their linearisation, again and again where they are curved. Integers are rounded on the
way, and the other variables make up for it. Where that fails, as it must for a constraint that is only true
or false, the way to a feasible point is halved until it is inside.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hcadapters.core.box import EPSILON, Box
from hcadapters.core.checks import Array
from hcadapters.core.differences import FiniteDifferences, broyden_update
from hcadapters.core.projection import have_opposites, project
from hcadapters.core.saveable import generator

# A sum is uncertain by this share of the sizes of its terms.
ROUNDING = 16 * EPSILON
# A curved equality is met to this share of the sizes of its terms.
EQUALITY_ACCURACY = 1e-12
# A projection on a curved inequality aims this share of the violation inside, or it would never arrive.
OVERSHOOT = 0.02
# Newton's method halves the distance to a far quadratic constraint in each step.
MAX_PROJECTIONS = 60
MAX_FRESH_JACOBIANS = 12
# In the variables' sizes: a little above the classical forward step, as a constraint's terms often cancel.
DIFFERENCE_STEP = 1e-7
# The points of so many differences are held at once, which bounds the memory with many variables.
DIFFERENCES_AT_ONCE = 256
HALVINGS = 10
MAX_INTEGER_STEPS = 200
# The middle of the linear constraints is the mean of this many projections: half are of the box's middle,
# and half of random points.
CENTRE_POINTS = 12


class Sides(NamedTuple):
    """Values that are feasible at or below zero, so that an equality has two, and what each one is."""

    values: Array
    is_equality: Array
    is_hard: Array  # the objective is never called where it fails


class Region:
    """The set where ``rows @ x <= linear.values``, and each of the cheap `functions` holds.

    Points are in the user's variables unless they are called working ones. A region is not saved: whoever has
    the functions sets it again.
    """

    def __init__(self, rows: Array, linear: Sides, functions: Sequence[Callable[[Array], Sides]]) -> None:
        linear = linear._replace(is_equality=have_opposites(np.column_stack([rows, linear.values])))
        self.rows, self.sizes, self.linear, self.functions = rows, abs(rows), linear, functions
        self.is_exact = linear.is_hard & ~linear.is_equality  # these allow no rounding
        self.is_hard = bool(functions) or bool(linear.is_hard.any())
        self.calls = 0  # of all the constraints at one point
        self._centre: tuple[Box, Array | None] | None = None

    @classmethod
    def of_functions(cls, functions: Sequence[Callable[[Array], Sides]], dimension: int) -> Region:
        return cls(
            np.empty((0, dimension)), Sides(np.empty(0), np.empty(0, bool), np.empty(0, bool)), functions
        )

    def sides(self, x: Array) -> Sides:
        """Return all the constraints at a point, the linear ones first."""
        self.calls += 1
        linear = self.linear._replace(values=self.rows.dot(x) - self.linear.values)
        if not self.functions:
            return linear
        return Sides(*map(np.concatenate, zip(linear, *(each(x) for each in self.functions), strict=True)))

    def forbids(self, x: Array) -> bool:
        """Whether a point fails a hard constraint."""
        sides = self.sides(x)
        return bool(self._excess(x, sides)[sides.is_hard].any())

    def jacobian(self, x: Array, values: Array, box: Box) -> Array:
        """Return the derivatives of `sides`, whose `values` at `x` are given."""
        if not self.functions:
            return self.rows
        space, count = box.space, len(self.rows)
        steps = np.where(space.integer, 1.0, np.maximum(DIFFERENCE_STEP * box.user_scale(x), 1e-12 * abs(x)))
        columns = box.free[~box.categorical]
        differences = FiniteDifferences(x, values[count:], columns, steps[columns], box.floor, box.ceiling)
        while len(differences.waiting):
            points = differences.next_points(DIFFERENCES_AT_ONCE)
            self.calls += len(points)
            rows = [np.concatenate([each(point).values for each in self.functions]) for point in points]
            differences.take(np.array(rows))
        curved = np.zeros((len(values) - count, len(x)))
        if len(columns):
            curved[:, columns] = differences.slopes()
        return np.vstack([self.rows, curved])

    def linearise(self, point: Array, box: Box) -> tuple[Array, Array, Array]:
        """Return the constraints' slopes at a working point, their room to rise, and the equalities."""
        x = box.to_user(point[None])[0]
        sides = self.sides(x)
        jacobian = self.jacobian(x, sides.values, box)
        room = np.nan_to_num(-sides.values - self.margins(x, sides, jacobian))
        return box.gradient(x, jacobian), room, sides.is_equality

    def margins(self, x: Array, sides: Sides, jacobian: Array) -> Array:
        """Return how far inside each constraint to aim, so that rounding leaves a point feasible."""
        return np.where(sides.is_equality, 0.0, 4 * ROUNDING * abs(jacobian).dot(abs(x)))

    def repair(self, points: Array, box: Box, feasible: Array | None) -> tuple[Array, Array]:
        """Move rows inside, in place. Return which moved, and how far each fails the hard constraints.

        `feasible` is a point that is known to be inside, if there is one.
        """
        residuals = points.dot(self.rows.T) - self.linear.values
        rounding = ROUNDING * (abs(points).dot(self.sizes.T) + abs(self.linear.values))
        outside = (residuals > np.where(self.is_exact, -rounding, rounding)).any(axis=1)
        moved, violations = np.zeros(len(points), bool), np.zeros(len(points))
        repaired: dict[bytes, tuple[Array, float]] = {}  # integers repeat
        for row in range(len(points)) if self.functions else np.flatnonzero(outside).tolist():
            if (key := points[row].tobytes()) not in repaired:
                repaired[key] = self._repair_one(points[row], box, feasible, bool(outside[row]))
            x, violations[row] = repaired[key]
            moved[row] = x.tobytes() != key
            points[row] = x
        return moved, violations

    def _repair_one(
        self, x: Array, box: Box, feasible: Array | None, is_outside: bool
    ) -> tuple[Array, float]:
        if is_outside and (centre := self._middle(box)) is not None:
            x = self._mirror(x, centre, box)
        found, sides, excess = self._settle(x, box)
        if not excess[sides.is_hard].any():
            return found, 0.0
        if feasible is not None and (inside := self._halve(x, feasible, box)) is not None:
            return inside, 0.0
        return found, float(excess[sides.is_hard].sum())

    def _excess(self, x: Array, sides: Sides, jacobian: Array | None = None) -> Array:
        """Return by how much each constraint fails, beyond what rounding excuses."""
        allowed, count = np.zeros(len(sides.values)), len(self.rows)
        allowed[:count] = ROUNDING * (self.sizes.dot(abs(x)) + abs(self.linear.values)) * ~self.is_exact
        if jacobian is not None:
            allowed[count:] = (
                EQUALITY_ACCURACY * abs(jacobian[count:]).dot(abs(x)) * sides.is_equality[count:]
            )
        return np.where(sides.values <= allowed, 0.0, np.where(sides.values < np.inf, sides.values, np.inf))

    def _nearest(self, x: Array, rows: Array, room: Array, box: Box, movable: Array) -> Array | None:
        """Return the nearest point, in box sides, whose step from `x` keeps ``rows @ step <= room``."""
        units = box.user_side(x)[movable]
        low, high = (box.floor - x)[movable] / units, (box.ceiling - x)[movable] / units
        rows = rows[:, movable] * units
        held = rows.any(axis=1)
        solution = project(np.zeros(len(units)), rows[held], room[held], low, high)
        if solution is None:
            return None
        nearest = x.copy()
        nearest[movable] += solution[0] * units
        return np.minimum(np.maximum(nearest, box.floor), box.ceiling)

    def _nearest_linear(self, x: Array, box: Box) -> Array | None:
        return self._nearest(x, self.rows, self.linear.values - self.rows.dot(x), box, box.free)

    def _middle(self, box: Box) -> Array | None:
        """Return a point well inside the linear constraints, or None if they leave no room."""
        if self._centre is None or self._centre[0] is not box:
            starts = box.to_user(box.sample(CENTRE_POINTS, generator([0], 0)))
            starts[: CENTRE_POINTS // 2] = box.to_user(box.lower[None] + 0.5)
            found = [self._nearest_linear(x, box) for x in starts[CENTRE_POINTS // 2 - 1 :]]
            found += found[:1] * (CENTRE_POINTS // 2 - 1)
            inside = [x for x in found if x is not None]
            self._centre = box, np.mean(inside, axis=0) if inside else None
        return self._centre[1]

    def _mirror(self, x: Array, centre: Array, box: Box) -> Array:
        """Move inside the linear constraints by about as much as `x` lay outside.

        Projection alone would put all samples on the faces, and leave a plateau beyond each corner.
        """
        nearest = self._nearest_linear(x, box)
        if nearest is None:
            return x
        units = box.user_side(nearest)
        outside, inward = np.linalg.norm((x - nearest) / units), np.linalg.norm((centre - nearest) / units)
        share = abs((outside / inward / 2 + 0.5) % 1 - 0.5) if outside > 1e-6 * inward > 0 else 0.0
        return box.space.nearest(nearest + share * (centre - nearest))

    def _settle(self, x: Array, box: Box) -> tuple[Array, Sides, Array]:
        """Project until all constraints hold, or no nearer point turns up. Return the nearest found."""
        sides = self.sides(x)
        excess = self._excess(x, sides)
        if (
            not excess.any()
            or not np.isfinite(excess).all()
            or (len(self.rows) and self._middle(box) is None)
        ):
            return x, sides, excess
        jacobian, is_fresh, refreshed = self.jacobian(x, sides.values, box), True, 0
        for _ in range(MAX_PROJECTIONS):
            excess = self._excess(x, sides, jacobian)
            if not excess.any():
                break
            step = self._step(x, sides, excess, jacobian, box)
            if step is not None:
                trial, found = step
                jacobian = broyden_update(jacobian, trial - x, found.values - sides.values, box.user_side(x))
                jacobian[: len(self.rows)] = self.rows
                x, sides, is_fresh = trial, found, False
            elif is_fresh or not self.functions or refreshed == MAX_FRESH_JACOBIANS:
                break
            else:
                jacobian, is_fresh, refreshed = self.jacobian(x, sides.values, box), True, refreshed + 1
        return x, sides, self._excess(x, sides, jacobian)

    def _step(
        self, x: Array, sides: Sides, excess: Array, jacobian: Array, box: Box
    ) -> tuple[Array, Sides] | None:
        """Return a point that is clearly nearer to feasibility, with its constraints, if one turns up."""
        weights = 1 / (np.linalg.norm(jacobian * box.user_side(x), axis=1) + 1e-300)
        overshoot = OVERSHOOT * excess * ~sides.is_equality
        overshoot[: len(self.rows)] = 0.0
        for room in (-sides.values - self.margins(x, sides, jacobian) - overshoot, -sides.values):
            target = self._solve(x, jacobian, room, box)
            for share in (1.0, 0.3) if target is not None else ():
                trial = box.space.nearest(x + share * (target - x))
                found = self.sides(trial)
                if weights.dot(self._excess(trial, found, jacobian)) < 0.9 * weights.dot(excess):
                    return trial, found
        return None

    def _solve(self, x: Array, jacobian: Array, room: Array, box: Box) -> Array | None:
        """Return a valid point near `x` that meets the linearised constraints, or comes close."""
        continuous = box.free[box.continuous]
        target = self._nearest(x, jacobian, room, box, continuous) if len(continuous) else None
        integers = box.free[box.discrete & ~box.categorical]
        if not len(integers) or (
            target is not None and (room[~jacobian[:, continuous].any(axis=1)] >= 0).all()
        ):
            return target
        relaxed = self._nearest(x, jacobian, room, box, box.free[~box.categorical])
        if relaxed is None:
            return None
        target = box.space.nearest(relaxed)
        rigid = ~jacobian[:, continuous].any(axis=1)
        _step_integers(target, jacobian[rigid], (room + jacobian.dot(x))[rigid], integers, box)
        rest = self._nearest(target, jacobian, room - jacobian.dot(target - x), box, continuous)
        return target if rest is None else rest

    def _halve(self, x: Array, feasible: Array, box: Box) -> Array | None:
        """Return a point inside, near where the way from `x` to a feasible one enters."""
        inside, outside, near, far = None, x, 0.0, 1.0
        for _ in range(HALVINGS):
            share = (near + far) / 2
            trial = box.space.nearest(feasible + share * (x - feasible))
            if np.array_equal(trial, feasible if inside is None else inside):  # integers have no halves
                near = share
            elif np.array_equal(trial, outside) or self.forbids(trial):
                outside, far = trial, share
            else:
                inside, near = trial, share
        return inside


def _step_integers(x: Array, rows: Array, limits: Array, integers: Array, box: Box) -> None:
    """Step integers by one, in place, for as long as that lessens the violation of linear constraints."""
    rows_of = rows[:, integers] / (abs(rows).max(axis=1, initial=0.0, keepdims=True) + 1e-300)
    residuals = (rows.dot(x) - limits) / (abs(rows).max(axis=1, initial=0.0) + 1e-300)
    moves = np.hstack([rows_of, -rows_of])
    for _ in range(MAX_INTEGER_STEPS):
        violation = np.maximum(residuals, 0.0).sum()
        if not violation > 1e-9:
            return
        after = np.maximum(residuals[:, None] + moves, 0.0).sum(axis=0)
        after[np.append(x[integers] >= box.ceiling[integers], x[integers] <= box.floor[integers])] = np.inf
        best = int(after.argmin())
        if not after[best] < violation:
            return
        x[integers[best % len(integers)]] += 1 if best < len(integers) else -1
        residuals += moves[:, best]
