"""The arithmetic of differences, apart from who evaluates the points: slopes, their update, and noise.

Gradients, the Jacobians of constraints and of residuals, and the derivatives of a `Region` all come from
`FiniteDifferences`. Every test for noise along a line reads its values with `noise_level`.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import norm

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable

# Along a short line, noise is what a polynomial of this degree leaves, as third differences would show it.
DEGREE = 2


class FiniteDifferences(Saveable):
    """Differences of some outputs along `columns`. Calls to `next_points` and `take` alternate.

    A step that would leave the bounds goes the other way, and so does, once, a step that fails. Where only
    one way fits, a central difference takes two steps that way. Without `outputs`, which are those at
    `point`, the point itself is the last row of the first piece.

    Attributes
    ----------
    steps : ndarray
        The steps as they are taken, with their signs, and exact in floating point.
    changes : ndarray
        For each column, the outputs' change over its step. It is zero where an output has no value.
    bends : ndarray
        The size of each column's second difference, if the differences are central.
    open_side : ndarray
        Where a step has failed, the multiple of `steps` that was left to go by; elsewhere zero.
    waiting : ndarray
        The positions in `columns` that are still to be stepped along.
    """

    def __init__(
        self,
        point: Array,
        outputs: Array | None,
        columns: Array,
        steps: Array,
        lower: Array,
        upper: Array,
        central: bool = False,
    ) -> None:
        self.point, self.outputs, self.columns, self.central = point, outputs, columns, central
        self.lower, self.upper, at = lower, upper, point[columns]
        targets = at + steps
        if np.count_nonzero(at_wall := targets > upper[columns]):
            lower, upper = lower[columns], upper[columns]
            targets = np.where(at_wall & (at - lower > upper - at), at - steps, targets).clip(lower, upper)
        self.steps = targets - at
        self.waiting, self.count = np.arange(len(columns)), 0
        self.changes = np.empty((0, 0))
        self.bends, self.open_side = np.zeros(len(columns)), np.zeros(len(columns))

    def next_points(self, most: int) -> Array:
        """Return the next points to evaluate: up to `most`, and the point itself if it has no outputs yet."""
        slots = self.waiting[: most // (1 + self.central)]
        self.count, steps = len(slots), self.steps[slots]
        if self.central:
            steps = np.concatenate([steps, steps * self._second_steps(slots)])
            slots = np.concatenate([slots, slots])
        points = np.empty((len(slots) + (self.outputs is None), len(self.point)))
        points[:] = self.point
        points[np.arange(len(slots)), self.columns[slots]] += steps
        return points

    def take(self, rows: Array) -> None:
        """Take the outputs at the last points, a row each. A row that is not finite is a failure."""
        if self.outputs is None:
            self.outputs = rows[-1].copy()
        if not self.changes.size:
            self.changes = np.empty((len(self.columns), len(self.outputs)))
        count = self.count
        slots, self.waiting = self.waiting[:count], self.waiting[count:]
        earlier_side = self.open_side[slots]
        changes, failed = self._changes(rows[:count])
        if self.central:
            failed = self._add_second(slots, changes, failed, *self._changes(rows[count : 2 * count]))
        if np.count_nonzero(failed):
            changes[~np.isfinite(changes)] = 0.0
            again = slots[failed & (earlier_side == 0)]
            self.steps[again] *= np.sign(self._second_steps(again))
            self.open_side[again], self.waiting = 1.0, np.append(self.waiting, again)
        self.changes[slots] = changes

    def slopes(self) -> Array:
        """Return the Jacobian: a row an output, and a column for each of `columns`."""
        return self.changes.T / self.steps

    def _second_steps(self, slots: Array) -> Array:
        """Return the multiples of the steps that make a difference central: -1, or 2 if that does not fit."""
        columns = self.columns[slots]
        behind = self.point[columns] - self.steps[slots]
        return np.where((self.lower[columns] <= behind) & (behind <= self.upper[columns]), -1.0, 2.0)

    def _changes(self, rows: Array) -> tuple[Array, Array]:
        """Return the rows less the outputs at the point, and which have failed."""
        assert self.outputs is not None
        changes = rows - self.outputs
        if np.count_nonzero(np.isfinite(changes)) == changes.size:
            return changes, np.zeros(len(rows), bool)
        changes[:, ~np.isfinite(self.outputs)] = 0.0
        return changes, ~np.isfinite(changes).all(axis=1)

    def _add_second(
        self, slots: Array, first: Array, first_failed: Array, second: Array, second_failed: Array
    ) -> Array:
        """Raise the `first` changes to second order in place, and return where both steps failed."""
        multiples = self._second_steps(slots)
        self.open_side[slots] = np.where(first_failed, multiples, second_failed)
        second /= multiples[:, None]
        np.copyto(first, second, where=first_failed[:, None])
        np.copyto(second, first, where=second_failed[:, None])
        second -= first
        second /= multiples[:, None] - 1
        first -= second
        # One output keeps its sign. Several may number millions, so only their length is kept.
        sizes = second[:, 0] if second.shape[1] == 1 else np.sqrt(np.einsum("ij,ij->i", second, second))
        self.bends[slots] = 2 * sizes
        return first_failed & second_failed


def broyden_update(jacobian: Array, step: Array, change: Array, units: Array | float = 1.0) -> Array:
    """Return the nearest Jacobian, for variables in `units`, that maps `step` to `change` (Broyden, 1965)."""
    scaled = step / units
    return jacobian + np.outer(change - jacobian.dot(step), scaled / units / scaled.dot(scaled))


def inward_direction(box: Box, x: Array, columns: Array, rng: np.random.Generator) -> Array:
    """Return a random direction that moves each of `columns` by a half to 1, away from its nearer wall."""
    direction = np.zeros(box.dimension)
    direction[columns] = rng.uniform(0.5, 1.0, len(columns))
    return np.where(x - box.lower < 0.5, direction, -direction)


def noise_level(places: Array, rows: Array, degree: int = DEGREE) -> float:
    """Return the noise that outputs show at these places on a line, or NaN if too few rows are finite.

    Over a short line a smooth function is a polynomial to many digits, so what a fit leaves is noise (Moré
    and Wild, "Estimating computational noise", 2011). The level is the standard deviation of one output,
    or the length of the errors of several.
    """
    rows = rows.reshape(len(places), -1)
    is_finite = np.isfinite(rows).all(axis=1)
    places, rises = places[is_finite], rows[is_finite]
    if len(places) <= degree + 1:
        return math.nan
    rises -= rises[0].copy()
    powers = np.vander((places - places.mean()) / np.ptp(places), degree + 1)
    unexplained = np.linalg.qr(powers, mode="complete")[0][:, degree + 1 :].T @ rises
    # Unlike numpy's, this norm does not overflow on the scores of infeasible points.
    return float(norm(unexplained.ravel(), check_finite=False)) / math.sqrt(len(unexplained))
