"""The residuals' Jacobian by differences, and a measure of the noise that limits them."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.fit import NEARLY_DEPENDENT, Fit
from hcadapters.core.search import Context
from hcadapters.searches.fitting.steps import norm, row_norms
from hcadapters.searches.local.differences import MAX_STEP, Differences, NoiseProbe, usable_steps

# A step may span this few roundings of its variable: a narrow peak far from zero leaves room for no more.
LEAST_ROUNDINGS = 4
# A central difference that is good to this share needs no better step.
ACCURATE = 1e-7
# But columns that are nearly dependent, as those of a line on clock times are, need all their digits.
MOST_ACCURATE = 1e-14
# Where one side has failed no bend shows, so a step whose noise is below this share is left as it is.
ONE_SIDED = 1e-4
# A step within this factor of the best is good enough.
STEP_SLACK = 2.5
# One revision shortens a step by at most this factor,
MAX_SHRINKING = 1e3
# and lengthens it by less, since that may leave the basin.
MAX_GROWTH = 100.0
# While the noise hides the bend, the best step may be far longer, so it grows by at least this factor.
LEAST_GROWTH = 5.0
# A direction is pinned if the steps that were taken cover less than this share of a step along it.
LEAST_MOVE = 1e-4
# A rough Jacobian is of use to the result only from a point within this factor of the best value.
CLOSE_TO_BEST = 2.0


def outputs_of(evaluations: Evaluations) -> Array:
    """Return each point's residuals, followed by any constraint values. A failure's row is not finite."""
    residuals = evaluations.residuals
    if residuals is None:  # no evaluation has yet shown how many there are
        return np.full((len(evaluations.scores), 1), np.nan)
    if evaluations.constraints is None:
        return residuals
    return np.concatenate([residuals, evaluations.constraints], axis=1)


def publish(
    context: Context,
    x: Array,
    value: float,
    columns: Array,
    scale: Array,
    reduced: Array,
    error: Array | None,
) -> None:
    """Offer the `triangle` of a Jacobian, in working units of `scale`, for the result's covariance."""
    box, fit = context.box, context.record.get(Fit)
    if fit and (error is not None or context.constrained or value <= CLOSE_TO_BEST * fit.fun):
        at = box.to_user(x[None])[0]
        slopes = box.user_side(at)[box.free[columns]]
        context.report(fit.measure, at, box.free[columns], scale * slopes, reduced[:, :-1].copy(), error)


def _blank_failures(rows: Array, failed: Array) -> Array:
    return np.where(failed[:, None], np.nan, rows) if failed.any() else rows


class Jacobian(Differences):
    """Differences of the residuals and any constraint values. `outputs` are those at `x`, if known.

    If `x` itself fails, it ends with no `changes`.

    Attributes
    ----------
    pinned : ndarray
        The normals of the directions in which the core's region let no step go.
    lengthening : float
        How many times less than `errors` the error is in the directions of least effect.
    """

    def __init__(
        self, context: Context, x: Array, outputs: Array | None, columns: Array, steps: Array, central: bool
    ) -> None:
        steps = usable_steps(context, x, columns, steps, LEAST_ROUNDINGS)
        super().__init__(context, x, math.inf, columns, steps, central)
        if outputs is not None and context.region is not None:
            outputs = np.append(outputs, x[columns])
        self.outputs, self.pinned, self.lengthening = outputs, np.empty((0, len(columns))), 1.0

    def read(self, evaluations: Evaluations) -> Array:
        rows = outputs_of(evaluations)
        if self.context.region is not None:  # the points as they were moved are differenced with the outputs
            rows = np.concatenate([rows, evaluations.points[:, self.columns]], axis=1)
        return _blank_failures(rows, ~(evaluations.values < np.inf) | (evaluations.scores == np.inf))

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        assert self.outputs is not None
        if math.isnan(self.outputs[0]):
            self.changes, self.done = self.changes[:0], True
        elif self.done and self.context.region is not None:
            self._undo_moves()

    def _undo_moves(self) -> None:
        """Turn the changes over the steps that were taken into those over the steps that were asked for."""
        count = len(self.columns)
        assert self.outputs is not None
        taken = self.changes[:, -count:] / self.steps
        self.outputs, self.changes = self.outputs[:-count], self.changes[:, :-count]
        if not np.allclose(taken, np.eye(count), 0, 1e-9):
            left, values, right = np.linalg.svd(taken)
            kept = values > LEAST_MOVE
            self.changes = right[kept].T @ (left[:, kept].T @ self.changes / values[kept, None])
            self.pinned = right[~kept] / self.steps
            self.bends[:] = 0.0  # uneven steps make them meaningless

    def errors(self, noise: float) -> Array:
        """Return the relative error of each central difference, from the noise and from the curvature."""
        change = row_norms(self.changes)
        return noise / change + (self.bends / change) ** 2 / 6

    def better_steps(self, noise: float) -> Array | None:
        """Return the central steps that would make `errors` least, or None if these are good enough."""
        change, bend = row_norms(self.changes), np.maximum(abs(self.bends), 3 * noise)
        factors = np.where(change + bend > 10 * noise, np.cbrt(3 * noise / bend * change / bend), np.inf)
        factors = np.where(abs(self.bends) < 3 * noise, np.maximum(factors, LEAST_GROWTH), factors)
        factors[(self.open_side != 0) & (noise < ONE_SIDED * change)] = 1.0
        unit = np.nan_to_num(self.changes @ self.changes.T / change / change[:, None], posinf=0.0, neginf=0.0)
        is_dependent = np.linalg.eigvalsh(unit + np.diag(change == 0))[0] < NEARLY_DEPENDENT**2
        factors = np.where(
            (self.errors(noise) < (MOST_ACCURATE if is_dependent else ACCURATE)) | np.isnan(factors),
            1.0,
            factors,
        )
        steps = np.minimum(abs(self.steps) * np.clip(factors, 1 / MAX_SHRINKING, MAX_GROWTH), MAX_STEP)
        return steps if (abs(np.log(steps / abs(self.steps))) > math.log(STEP_SLACK)).any() else None


class ResidualNoise(NoiseProbe):
    """Measures the length of the residuals' noise, and how far they `move` from one point to the next."""

    # One degree of freedom will do, since each residual is a sample of the noise.
    POINTS = 4
    move = 0.0

    def read(self, evaluations: Evaluations) -> Array:
        rows = outputs_of(evaluations) if evaluations.residuals is None else evaluations.residuals
        rows = _blank_failures(rows, ~np.isfinite(evaluations.values))
        self.move = norm(rows[-1] - rows[0]) / (self.POINTS - 1)
        return rows
