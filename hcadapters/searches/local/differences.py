"""Finite differences as searches, and an estimate of the noise that limits them."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.differences import DEGREE, FiniteDifferences, inward_direction, noise_level
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.precision import FORWARD_STEP, Precision
from hcadapters.core.search import Context, Search

# No difference reaches further across the box, even under heavy noise.
MAX_STEP = 0.1
# A step spans this many roundings of its variable, which leaves a slope three digits.
LEAST_ROUNDINGS = 1024


def usable_steps(
    context: Context, x: Array, columns: Array, steps: Array | float, roundings: int = LEAST_ROUNDINGS
) -> Array:
    """Return steps that fit in the box and are large enough to change each variable."""
    least = 4 * context.box.grain[columns] + roundings * EPSILON * abs(x[columns])
    return np.minimum(np.maximum(steps, least), MAX_STEP)


def forward_step(context: Context) -> float:
    """Return the share of a variable's size that suits the precision of the run's values."""
    precision = context.record.get(Precision)
    return precision.step if precision else FORWARD_STEP


def forward_steps(context: Context, x: Array, columns: Array) -> Array:
    """Return usable steps for forward differences at `x`, of that share of each variable's size."""
    return usable_steps(context, x, columns, forward_step(context) * context.box.scale(x)[columns])


class Differences(Search, FiniteDifferences):
    """Differences of the score, proposed in pieces. A subclass may `read` other outputs."""

    def __init__(
        self, context: Context, x: Array, score: float, columns: Array, steps: Array, central: bool = False
    ) -> None:
        Search.__init__(self, context, x, score)
        box = context.box
        FiniteDifferences.__init__(self, x, np.array([score]), columns, steps, box.lower, box.upper, central)

    def read(self, evaluations: Evaluations) -> Array:
        """Return the outputs to difference, a row a point."""
        return evaluations.scores[:, None]

    def propose(self) -> Proposal:
        return Proposal(self.next_points(self.context.piece))

    def update(self, evaluations: Evaluations) -> None:
        self.take(self.read(evaluations))
        self.done = not len(self.waiting)

    def derivatives(self) -> tuple[Array, Array | None]:
        """Return the score's slopes, and for central differences its curvatures, NaN where a step failed."""
        slopes = self.slopes()[0]
        if np.count_nonzero(self.open_side) or not math.isfinite(slopes.sum()):
            # A side that failed is a wall: keep only a slope that leads away from it.
            slopes[(self.open_side * self.changes[:, 0] > 0) | ~np.isfinite(slopes)] = 0.0
        if not self.central:
            return slopes, None
        return slopes, np.where(self.open_side, np.nan, self.bends / self.steps / self.steps)


class OutputDifferences(Differences):
    """Forward differences of the value and the constraint values. `outputs` are those at `x`, if known.

    With `normals`, orthonormal columns in units of the steps, each step loses its part along them, and so do
    the slopes.
    """

    def __init__(
        self,
        context: Context,
        x: Array,
        outputs: Array | None,
        columns: Array,
        steps: Array,
        normals: Array | None = None,
    ) -> None:
        super().__init__(context, x, math.inf, columns, steps)
        self.outputs, self.normals, self.units = outputs, normals, steps

    def read(self, evaluations: Evaluations) -> Array:
        return evaluations.outputs()

    def propose(self) -> Proposal:
        points = self.next_points(self.context.piece)
        if self.normals is not None:
            moves = (points - self.x)[:, self.columns] / self.units
            points[:, self.columns] -= moves.dot(self.normals).dot(self.normals.T) * self.units
        return Proposal(points)


class NoiseProbe(Search):
    """Measures the score's noise on a short line from `x`. A subclass may `read` other outputs.

    Where the values are rounded, the line is stretched until they differ. `x` is not on it: as the best of
    many points, it is no fair sample of the noise.

    Attributes
    ----------
    spacing : ndarray
        The step from one point to the next, in `columns`. It has grown by the factor `stretch`.
    noise : float
        The `noise_level`, or NaN if nothing could be measured.
    length : float
        The norm of the outputs themselves.
    """

    # These leave the fit three degrees of freedom.
    POINTS = 6
    PLACES = np.arange(1.0, POINTS + 1)
    STRETCH = 100.0
    # From 1e-11 of a magnitude, this reaches the steps that show values printed to three digits.
    MAX_STRETCH = 1e8

    def __init__(self, context: Context, x: Array, columns: Array, spacing: Array) -> None:
        super().__init__(context, x, math.inf)
        self.point, self.columns = x, columns
        self.spacing = spacing * inward_direction(context.box, x, columns, context.rng)[columns]
        self.noise, self.length, self.stretch = math.nan, 0.0, 1.0
        self.has_failed = False

    def read(self, evaluations: Evaluations) -> Array:
        """Return the outputs to measure, a row a point."""
        return evaluations.scores[:, None]

    def propose(self) -> Proposal:
        points = np.tile(self.point, (self.POINTS, 1))
        points[:, self.columns] += np.outer(self.PLACES[: self.POINTS], self.spacing)
        return Proposal(self.context.box.clip(points))

    def update(self, evaluations: Evaluations) -> None:
        rows = self.read(evaluations)
        noise = noise_level(np.arange(self.POINTS), rows)
        if math.isnan(noise):  # too many points failed: try a shorter line, once
            self.done, self.has_failed, self.spacing = self.has_failed, True, self.spacing / 2
            return
        rows = rows[np.isfinite(rows).all(axis=1)]
        changes = np.count_nonzero(rows[1:] != rows[:-1], axis=0)
        if moved := np.count_nonzero(changes):
            self.noise, self.length = noise, float(np.linalg.norm(rows[0]))
        # An output that takes no more values than the polynomial has terms shows only its rounding.
        is_resolved = 2 * np.count_nonzero(changes > DEGREE) > moved
        has_room = abs(self.spacing).max() * self.STRETCH * self.POINTS <= 0.5
        self.done = bool(is_resolved or not has_room or self.stretch >= self.MAX_STRETCH)
        if not self.done:
            self.spacing, self.stretch = self.spacing * self.STRETCH, self.stretch * self.STRETCH


class GradientCheck(Search):
    """Compares a given gradient with differences along one random direction, in `columns` of these `sizes`.

    It `is_wrong` only if the two sides agree with each other, so no kink, noise or wall is held against it.
    """

    # A step of this share of each size is clear of rounding, and still too short for curvature.
    STEP = 1e-6
    # The gradient must miss by this share of a typical slope, and by this many times the sides' difference.
    MISMATCH, CLEARANCE = 0.1, 10.0

    def __init__(
        self, context: Context, x: Array, score: float, columns: Array, sizes: Array, gradient: Array
    ) -> None:
        super().__init__(context, x, score)
        box, steps = context.box, usable_steps(context, x, columns, self.STEP * sizes)
        steps *= np.minimum(x - box.lower, box.upper - x)[columns] >= steps
        self.move = np.zeros(len(x))
        self.move[columns] = (
            steps * context.rng.uniform(0.5, 1, len(steps)) * context.rng.choice([-1, 1], len(steps))
        )
        self.expected, self.typical = gradient.dot(self.move[columns]), np.linalg.norm(gradient * steps)
        self.is_wrong = False

    def propose(self) -> Proposal:
        return Proposal(np.array([self.x + self.move, self.x - self.move]))

    def update(self, evaluations: Evaluations) -> None:
        ahead, behind = evaluations.scores - self.score
        doubt = self.CLEARANCE * (abs(ahead + behind) + EPSILON * abs(self.score))
        miss = abs((ahead - behind) / 2 - self.expected)
        self.is_wrong = bool(ahead * behind < 0 and miss > self.MISMATCH * self.typical + doubt)
        self.done = True
