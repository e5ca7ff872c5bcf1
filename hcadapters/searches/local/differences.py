"""Gradients by finite differences, and an estimate of the noise that limits them."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.noise import Noise
from hcadapters.core.search import Context, Search

# About the square root of the machine's precision: the classical forward step.
FORWARD_STEP = 1e-8
# No difference reaches further across the box, even under heavy noise.
MAX_STEP = 0.1


def usable_steps(context: Context, x: Array, columns: Array, steps: Array | float) -> Array:
    """Return steps that fit in the box and are large enough to change each variable."""
    least = 4 * context.box.grain[columns] + 1024 * EPSILON * abs(x[columns])
    return np.minimum(np.maximum(steps, least), MAX_STEP)


class Differences(Search):
    """Differences along `columns`, proposed in pieces.

    A step that would leave the box goes the other way, and so does, once, a forward step that fails.
    With `outputs`, it differentiates the value and the constraint values in place of the score: `base` holds
    those at `x`, or they are evaluated first. With `normals`, orthonormal columns in units of the steps, each
    step loses its part along them, and so do the slopes.
    """

    def __init__(
        self,
        context: Context,
        x: Array,
        score: float,
        columns: Array,
        steps: Array,
        central: bool = False,
        outputs: bool = False,
        base: Array | None = None,
        normals: Array | None = None,
    ) -> None:
        super().__init__(context, x, score)
        self.columns, self.central, self.base = columns, central, base
        self.lacks_base, self.normals, self.steps = outputs and base is None, normals, steps
        at, box = x[columns], context.box
        targets = at + steps
        at_wall = targets > box.upper[columns]
        if at_wall.any():
            steps = np.where(at_wall, -steps, steps)
            targets = at + steps
        self.slots = np.arange(len(columns))  # which of `columns` each row moves
        if central:
            other = at - steps
            outside = (other < box.lower[columns]) | (other > box.upper[columns])
            targets = np.concatenate([targets, np.where(outside, at + 2 * steps, other)])
            self.slots = np.tile(self.slots, 2)
        self.targets = targets
        self.changes = np.empty(0)

    def propose(self) -> Proposal:
        if self.lacks_base:
            return Proposal(self.x[None])
        rows = slice(len(self.changes), len(self.changes) + self.context.piece)
        targets = self.targets[rows]
        points = np.empty((len(targets), len(self.x)))
        points[:] = self.x
        points[np.arange(len(targets)), self.columns[self.slots[rows]]] = targets
        if self.normals is not None:
            moves = (points - self.x)[:, self.columns] / self.steps
            points[:, self.columns] -= moves.dot(self.normals).dot(self.normals.T) * self.steps
        return Proposal(points)

    def update(self, evaluations: Evaluations) -> None:
        if self.lacks_base:
            self.base, self.lacks_base = evaluations.outputs()[0], False
            return
        if self.base is None:
            changes = evaluations.scores - self.score
        else:
            # An output that has no value at x has no slope.
            changes = np.where(np.isfinite(self.base), evaluations.outputs() - self.base, 0.0)
        self.changes = np.concatenate([self.changes, changes]) if len(self.changes) else changes
        if len(self.changes) == len(self.targets) == len(self.columns) and not math.isfinite(
            self.changes.sum()
        ):
            failed = np.flatnonzero(~np.isfinite(self.changes.reshape(len(self.columns), -1).sum(axis=1)))
            columns, box = self.columns[failed], self.context.box
            mirrored = np.clip(
                2 * self.x[columns] - self.targets[failed], box.lower[columns], box.upper[columns]
            )
            self.slots, self.targets = np.append(self.slots, failed), np.append(self.targets, mirrored)
        self.done = len(self.changes) == len(self.targets)

    def derivatives(self) -> tuple[Array, Array | None]:
        """Return the slopes along `columns`, last axis, and for central differences the curvatures."""
        n = len(self.columns)
        offsets = self.targets - self.x[self.columns[self.slots]]
        quotients = self.changes.T / offsets
        slopes, curvatures = quotients[..., :n], None
        if self.central:
            curvatures = 2 * (slopes - quotients[n:]) / (offsets[:n] - offsets[n:])
            slopes = slopes - curvatures * offsets[:n] / 2
        if len(offsets) > n and not math.isfinite(slopes.sum()):
            slopes = slopes.copy()
            for row in np.flatnonzero(np.isfinite(quotients.reshape(-1, len(offsets)).sum(axis=0))):
                if not np.isfinite(slopes[..., self.slots[row]]).all():
                    # The other side failed, so it is a wall: keep only a slope that leads away from it.
                    away = self.base is not None or self.changes[row] < 0
                    slopes[..., self.slots[row]] = quotients[..., row] * away
        return (
            slopes if math.isfinite(slopes.sum()) else np.where(np.isfinite(slopes), slopes, 0.0)
        ), curvatures


class NoiseProbe(Search):
    """Estimates the noise at `x` from high differences along a short line, after Moré and Wild.

    Where the values are rounded, the line is stretched until they differ. `spacing` is in `units`.
    """

    POINTS = 6
    STRETCH = 100.0

    def __init__(
        self, context: Context, x: Array, score: float, columns: Array, spacing: float, units: Array
    ) -> None:
        super().__init__(context, x, score)
        self.columns, self.spacing, self.units = columns, spacing, units
        self.noise = 0.0

    def propose(self) -> Proposal:
        box, columns = self.context.box, self.columns
        inward = np.where(self.x[columns] - box.lower[columns] < 0.5, 1.0, -1.0)
        direction = inward * self.context.rng.uniform(0.5, 1.0, len(columns)) / math.sqrt(len(columns))
        points = np.tile(self.x, (self.POINTS, 1))
        points[:, columns] += np.outer(np.arange(1, self.POINTS + 1) * self.spacing, direction * self.units)
        return Proposal(points)

    def update(self, evaluations: Evaluations) -> None:
        # The value at x is left out: as the best of many, it is no fair sample of the noise.
        changes = evaluations.scores - self.score
        repeats = np.count_nonzero(np.diff(changes) == 0)
        if (
            repeats >= self.POINTS // 2
            and self.spacing * self.STRETCH * self.POINTS * self.units.max() <= 0.5
        ):
            self.spacing *= self.STRETCH
            return
        third = abs(np.diff(changes, 3))
        third = third[np.isfinite(third)]
        # The mean size of a third difference of independent errors is sqrt(20 * 2 / pi) deviations.
        self.noise = max(float(third.mean()) / 3.57 if len(third) else 0.0, EPSILON * abs(self.score))
        self.done = True
        record = self.context.record
        if (noise := record.get(Noise)) and not self.context.one_attempt:
            points = self.context.box.to_user(evaluations.points)
            noise.note_stall(points, evaluations.values, self.noise, record.best.spread)
