"""Gauss-Newton steps on a linear model that interpolates each residual.

The model passes through d + 1 points that lie about as far apart as the trust region is wide. Each trial
replaces one of them, so a step costs one evaluation, and no tiny difference is ever taken: that is what
carries the search through noise. The scheme is that of Cartis and Roberts, "A derivative-free Gauss-Newton
method" (2019), with Powell's two radii: `radius` bounds a step, and `resolution`, which only falls, keeps
the points apart until a failure cannot be blamed on their geometry.

The points that were last replaced still serve, to estimate the residuals' curvature.

Before the points come close, one evaluation is repeated to measure the noise. Where the noise would drown
the model, the points are spread out again instead.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.searches.fitting import steps
from hcadapters.searches.fitting.bends import Bends
from hcadapters.searches.fitting.jacobian import outputs_of, publish
from hcadapters.searches.fitting.steps import norm, row_norms
from hcadapters.searches.local.subproblems import RADIUS_SLACK

# The spacing of the first points, in scales: wide enough to see through 1% of noise.
FIRST_SPACING = 0.1
# Powell's two radii at the start, in scales.
FIRST_RADIUS, FIRST_RESOLUTION = 1.0, 0.03
MAX_RADIUS = 10.0
# The resolution falls by this factor at a time, as in Powell's methods.
REFINEMENT = 10.0
# A variable keeps this share of its first size, so that it can pass through zero.
SIZE_FLOOR = 0.3
# Of the actual gain to the predicted one. The radius grows after a good step, and shrinks after a poor one.
GOOD_RATIO, POOR_RATIO = 0.7, 0.1
# A point spoils the model once it is far by both measures.
FAR_RADII, FAR_RESOLUTIONS = 2.0, 10.0
# A step below the resolution is still tried if it promises this share of the value: the residuals vanish.
LARGE_GAIN = 0.3
# A trial this many times worse than every point is far from linear, and is left out of the model.
OUTLIER = 1e6
# A point that fails is tried again on the other side, at this share of the distance.
RETREAT = 0.3
# After so many tries it is within a thousandth of the first distance, and the search gives up.
MAX_RETREATS = 6
# The noise is measured once the resolution falls below this, so that short descents do not pay for it.
NOISE_RESOLUTION = 0.02
# In scales: far enough to draw a solver's noise anew, and too near for the true residuals to differ.
NOISE_STEP = 1e-10
# The points must differ by this many times the noise.
SIGNAL_TO_NOISE = 3.0
# Under noise, a fresh model is fruitless if it leaves this share of the value.
FRUITLESS_SHARE = 0.9
# So many of those in a row end the search.
MAX_FRUITLESS = 3

BUILD_STAGE, TRIAL_STAGE, GEOMETRY_STAGE, NOISE_STAGE = range(4)


class Interpolation(Search):
    """Descends from `x` in the continuous variables, to a resolution of `tol`.

    `residuals` are those at `x`, if they are at hand.

    Attributes
    ----------
    points, rows, values : ndarray
        The interpolation points, their residuals and their sums of squares. `centre` indexes the best.
    past : ndarray
        The points last replaced, of `replaced` in all. Their residuals follow in `rows`.
    inverse : ndarray
        Maps a step, in units of `scale`, to the Lagrange weights of the points other than the centre.
    noise : float or None
        The length of the residuals' noise, once it has been measured at a value of `noise_value`.
    """

    def __init__(self, context: Context, x: Array, score: float, residuals: Array | None, tol: float) -> None:
        super().__init__(context, x, score)
        self.columns, self.tol = context.box.continuous, tol
        self.points = np.tile(x, (len(self.columns) + 1, 1))
        self.past = np.zeros((min(len(self.points), context.piece), len(x)))
        self.rows = np.zeros((len(self.points) + len(self.past), context.residual_count))
        self.values = np.full(len(self.points), score)
        self.first_sizes = self.scale = steps.sizes(context.box, x)[self.columns]
        self.inverse = self.step = self.effects = np.empty(0)
        self.noise: float | None = None
        self.noise_value = self.rebuilt_value = math.inf
        self.centre = self.leaving = self.fruitless = 0
        self.gain = 0.0
        self._rebuild()
        if residuals is None:
            self.waiting = np.arange(len(self.points))
        else:
            self.rows[0] = residuals

    def _rebuild(self) -> None:
        """Spread the points out from the centre, one along each variable."""
        box, columns, x = self.context.box, self.columns, self.points[self.centre]
        self.radius, self.resolution = FIRST_RADIUS, FIRST_RESOLUTION
        self.points = np.tile(x, (len(self.points), 1))
        self.waiting = np.delete(np.arange(len(self.points)), self.centre)
        moves = FIRST_SPACING * self.scale * np.where(x[columns] < 0, -1, 1)
        outside = (x[columns] + moves > box.upper[columns]) | (x[columns] + moves < box.lower[columns])
        self.points[self.waiting, columns] += np.where(outside, -moves, moves)
        self.stage, self.retreats, self.replaced = BUILD_STAGE, np.zeros(len(self.points), int), 0

    def propose(self) -> Proposal:
        if self.stage == BUILD_STAGE:
            return Proposal(self.points[self.waiting[: self.context.piece]])
        point = self.points[self.centre].copy()
        point[self.columns] += self.step * self.scale
        return Proposal(self.context.box.clip(point)[None])

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        rows = outputs_of(evaluations)
        point, value = evaluations.points[0], float(evaluations.scores[0])
        if self.stage == BUILD_STAGE:
            self._build(rows, evaluations.scores)
        elif self.stage == TRIAL_STAGE:
            self._judge(point, value, rows[0])
        elif self.stage == NOISE_STAGE:
            self.noise = norm(rows[0] - self.rows[self.centre]) if value < math.inf else 0.0
            self.noise_value = float(self.values[self.centre])
            self._plan()
        elif value < math.inf:
            self._replace(self.leaving, point, value, rows[0])
            self._plan()
        else:
            self.retreats[self.leaving] += 1
            self.step, self.done = -RETREAT * self.step, bool(self.retreats[self.leaving] > MAX_RETREATS)

    def _build(self, rows: Array, scores: Array) -> None:
        box, x = self.context.box, self.points[self.centre]
        slots, rest = self.waiting[: len(scores)], self.waiting[len(scores) :]
        self.rows[slots], self.values[slots] = rows, scores
        failed = slots[scores == np.inf]
        moves = RETREAT * (self.points[failed] - x)
        self.points[failed] = np.where(
            (box.lower <= x - moves) & (x - moves <= box.upper), x - moves, x + moves
        )
        self.retreats[failed] += 1
        self.waiting, self.done = np.append(rest, failed), bool(self.retreats.max() > MAX_RETREATS)
        if not len(self.waiting):
            self.centre = int(self.values.argmin())
            self._plan()

    def _judge(self, point: Array, value: float, row: Array) -> None:
        """Set the radius by a trial, and let it replace the point that keeps the set best spread."""
        ratio, length = (self.values[self.centre] - value) / self.gain, norm(self.step)
        is_stuck = ratio <= 0 and min(self.radius, length) <= RADIUS_SLACK * self.resolution
        if ratio >= GOOD_RATIO:
            self.radius = min(max(self.radius, 2 * length), MAX_RADIUS)
        else:
            self.radius = (
                max(self.radius / 2, length) if ratio >= POOR_RATIO else min(self.radius, length) / 2
            )
        if self.radius < 1.5 * self.resolution:
            self.radius = self.resolution
        if value < OUTLIER * self.values.max():
            lagrange = self.step @ self.inverse
            weights = np.insert(abs(lagrange), self.centre, abs(1 - lagrange.sum()) * (ratio > 0))
            best = point if ratio > 0 else self.points[self.centre]
            distances = row_norms((self.points - best)[:, self.columns] / self.scale)
            slot = int((weights * np.maximum(distances / self.radius, 1.0) ** 2).argmax())
            if ratio > 0 or slot != self.centre:
                self._replace(slot, point, value, row)
        self._plan(ratio < POOR_RATIO, is_stuck)

    def _replace(self, slot: int, point: Array, value: float, row: Array) -> None:
        oldest, self.replaced = self.replaced % len(self.past), self.replaced + 1
        self.past[oldest], self.rows[len(self.points) + oldest] = self.points[slot], self.rows[slot]
        if value < self.values[self.centre]:
            self.centre = slot
        self.points[slot], self.values[slot], self.rows[slot] = point, value, row
        self.retreats[slot] = 0

    def _model(self, others: Array) -> tuple[Array, Bends] | None:
        """Return the model at the centre, as a `triangle` and its curvature, and set the scale."""
        x, value = self.points[self.centre], float(self.values[self.centre])
        size = np.maximum(steps.sizes(self.context.box, x)[self.columns], SIZE_FLOOR * self.first_sizes)
        past = self.past[: self.replaced]
        offsets = (np.vstack([self.points[others], past]) - x)[:, self.columns] / size
        try:
            inverse = np.linalg.inv(offsets[: len(others)])
        except np.linalg.LinAlgError:
            return None
        used = np.append(others, len(self.points) + np.arange(len(past)))
        changes = steps.triangle(self.rows, self.rows[self.centre], used)
        self.effects = row_norms(inverse @ changes[:, : len(others)].T)
        if not np.isfinite(self.effects).all():
            return None
        shares = steps.linear_shares(self.effects, math.sqrt(value))
        self.scale, self.inverse = size * shares, inverse * shares[:, None]
        bends = Bends(offsets / shares, self.inverse, changes[:, :-1])
        reduced = np.column_stack([bends.slopes, changes[:, -1]])
        publish(self.context, x, value, self.columns, self.scale, reduced, None)
        return (reduced, bends) if value > 0 and np.isfinite(reduced).all() else None

    def _plan(self, has_failed: bool = False, is_stuck: bool = False) -> None:
        """Choose the next point: to mend the geometry after a failure, and otherwise to descend."""
        x, others = self.points[self.centre], np.delete(np.arange(len(self.points)), self.centre)
        model = self._model(others)
        if model is None:
            self.done = True
            return
        reduced, bends = model
        distances = row_norms((self.points[others] - x)[:, self.columns] / self.scale)
        far, room = int(distances.argmax()), steps.room(self.context.box, x, self.columns, self.scale)
        while True:
            if has_failed and distances[far] > max(
                FAR_RADII * self.radius, FAR_RESOLUTIONS * self.resolution
            ):
                self._mend(reduced, far, float(distances[far]), room)
                self.leaving = int(others[far])
                return
            if is_stuck and not self._refine(reduced, room):
                return
            stiffened = bends.stiffened(reduced, steps.bounded_step(reduced, self.radius, *room)[0])
            self.step, self.stage = steps.bounded_step(stiffened, self.radius, *room)[0], TRIAL_STAGE
            self.gain, length = steps.predicted_gain(stiffened, self.step), norm(self.step)
            is_large = self.gain > LARGE_GAIN * self.values[self.centre] and length > self.tol**2
            if self.gain > 0 and (length >= self.resolution / 2 or is_large):
                return
            has_failed = is_stuck = True
            self.radius = max(self.radius / REFINEMENT, self.resolution)

    def _mend(self, reduced: Array, far: int, distance: float, room: tuple[Array, Array]) -> None:
        """Plan to replace a far point where its Lagrange weight is largest, downhill if that may be."""
        direction = self.inverse[:, far] / norm(self.inverse[:, far])
        reach = max(min(distance / REFINEMENT, self.radius), self.resolution)
        self.stage = GEOMETRY_STAGE
        self.step = max(
            (np.clip(sign * reach * direction, *room) for sign in (1, -1)),
            key=lambda step: abs(step @ direction) * (1 + (steps.predicted_gain(reduced, step) > 0) / 2),
        )

    def _refine(self, reduced: Array, room: tuple[Array, Array]) -> bool:
        """Lower the resolution and return True; or plan what the noise calls for, or end."""
        value = float(self.values[self.centre])
        if self.noise is None and self.resolution < NOISE_RESOLUTION:
            self.step, self.stage = np.clip(np.full(len(self.columns), NOISE_STEP), *room), NOISE_STAGE
            return False
        # Noise that is proportional to the residuals has fallen with them.
        noise = self.noise * min(1.0, math.sqrt(value / self.noise_value)) if self.noise else 0.0
        if SIGNAL_TO_NOISE * noise > np.median(row_norms(reduced.T[:-1])) * self.resolution / REFINEMENT:
            self.fruitless = 0 if value < FRUITLESS_SHARE * self.rebuilt_value else self.fruitless + 1
            self.rebuilt_value, self.done = value, self.fruitless >= MAX_FRUITLESS
            self._rebuild()
            return False
        self.done = self.resolution <= self.tol
        self.radius, self.resolution = self.resolution / 2, self.resolution / REFINEMENT
        return not self.done
