"""BFGS for workers: each iteration is one round of evaluations, with no line search to wait for.

The gradient at a step's end is asked together with the step itself, before it is known to be good
(R. B. Schnabel, "Concurrent Function Evaluations in Local and Global Optimization", 1987). Where the two
values and the two gradients fit a parabola, they give the line's minimum and the gradient there, so the next
step starts as it would after an exact line search. Where they keep failing to, an ordinary line search runs.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.differences import usable_steps
from hcadapters.searches.local.quasi_newton import QuasiNewton

# With fewer workers than this, or than this share of the variables, line searches cost little in waiting.
LEAST_WORKERS, LEAST_SHARE = 3, 0.2
# Two ends fit a parabola if it misses their difference by at most this share of what the slopes span.
MISFIT = 0.2
# The line's minimum is believed up to this many steps away.
MAX_EXTRAPOLATION = 3.0
# After this many rounds in a row without a better point, or below this step, the ordinary search takes over.
MAX_MISSES, LEAST_STEP = 6, 1e-7
# A step is at most this many times the last.
GROWTH = 4.0
# A row's stand-ins lie this many forward steps apart: so little that all gradients have the same bias.
STAND_IN_SPACING = 0.004
# The first matrix comes from second differences, as BFGS would take more rounds to learn it. Later ones gain
# nothing. Their step is about the cube root of the machine's precision.
SECOND_STEP = 1e-5
# They may take this many rounds of the workers, and this share of the evaluations.
HESSIAN_ROUNDS, HESSIAN_SHARE = 30, 0.05
# The first step that such a matrix allows, in the variables' units.
NEWTON_STRIDE = 0.1


class Stencil(Search):
    """A point with its forward differences. Each row has stand-ins, which go out while it is late.

    Those of a difference are other steps along its axis. Those of the point are short steps along the first.
    """

    def __init__(self, context: Context, x: Array, columns: Array, steps: Array) -> None:
        super().__init__(context, x, np.inf)
        steps = np.where(x[columns] + 2 * steps > context.box.upper[columns], -steps, steps)
        self.columns = columns
        self.gradient: Array | None = None
        copies = 2 + (context.workers > 2 * len(columns))
        shifts = STAND_IN_SPACING * np.arange(copies)
        self.offsets: Array = np.column_stack([steps[0] * shifts, np.outer(1 + shifts, steps)])

    def propose(self) -> Proposal:
        groups = np.tile(np.arange(len(self.columns) + 1), len(self.offsets))
        rows, moved = np.arange(len(groups)), self.columns[np.maximum(groups - 1, 0)]
        points = np.tile(self.x, (len(rows), 1))
        points[rows, moved] += self.offsets.ravel()
        self.offsets = (points[rows, moved] - self.x[moved]).reshape(self.offsets.shape)
        proposal = Proposal(points)
        proposal.groups = groups
        return proposal

    def update(self, evaluations: Evaluations) -> None:
        table, self.done = evaluations.scores.reshape(self.offsets.shape), True
        chosen = np.isfinite(table).argmax(axis=0), np.arange(len(self.columns) + 1)
        scores, offsets = table[chosen], self.offsets[chosen]
        self.score = float(scores[0] - offsets[0] * (scores[1] - scores[0]) / (offsets[1] - offsets[0]))
        gradient = (scores[1:] - self.score) / offsets[1:]
        self.gradient = gradient if np.isfinite(gradient).all() else None


class SecondDifferences(Search):
    """The Hessian at an evaluated point, from a step along each axis, and the sums of all pairs of them."""

    def __init__(self, context: Context, x: Array, score: float, columns: Array, steps: Array) -> None:
        super().__init__(context, x, score)
        self.columns = columns
        self.steps = np.where(x[columns] + 2 * steps > context.box.upper[columns], -steps, steps)
        self.hessian = np.empty(0)

    def propose(self) -> Proposal:
        moves, (first, second) = np.diag(self.steps), np.triu_indices(len(self.steps))
        points = np.tile(self.x, (len(moves) + len(first), 1))
        points[:, self.columns] += np.vstack([moves, moves[first] + moves[second]])
        return Proposal(points)

    def update(self, evaluations: Evaluations) -> None:
        count, rises = len(self.steps), evaluations.scores - self.score
        first, second = np.triu_indices(count)
        self.hessian, self.done = np.empty((count, count)), True
        self.hessian[first, second] = self.hessian[second, first] = (
            rises[count:] - rises[first] - rises[second]
        )
        self.hessian /= np.outer(self.steps, self.steps)


class SpeculativeQuasiNewton(QuasiNewton):
    """A `QuasiNewton` that does without line searches while enough points are out at once.

    Attributes
    ----------
    origin : tuple or None
        The point that the step under way starts from, with its value and gradient. Those are the iterate's,
        or are interpolated.
    """

    origin: tuple[Array, float, Array] | None = None
    misses = 0
    is_new = True

    def _search_line(self, gradient: Array) -> None:
        workers = self.context.workers
        pays = workers >= max(LEAST_WORKERS, LEAST_SHARE * len(self.columns))
        self.misses = 0
        rows = len(self.columns) * (len(self.columns) + 3) / 2
        is_cheap = rows <= min(
            HESSIAN_ROUNDS * workers, HESSIAN_SHARE * self.context.remaining, self.context.piece
        )
        if pays and is_cheap and self.thorough and self.is_new and gradient.any() and not self.exact:
            self.is_new, steps = False, SECOND_STEP * self._sizes()
            self.child = SecondDifferences(self.context, self.point, self.value, self.columns, steps)
            return
        self.is_new = False
        if not pays or self._is_trusted or not self._step_from(self.point, self.value, gradient):
            super()._search_line(gradient)

    def _step_from(self, x: Array, value: float, gradient: Array) -> bool:
        """Send out a step with its differences, unless it is too short to be worth it."""
        step = self._direction(x, gradient)[0]
        length = float(abs(step).max())
        if not (LEAST_STEP < length < np.inf and gradient.dot(step) < 0):
            return False
        end = x.copy()
        end[self.columns] += step * self.units * min(1.0, GROWTH * self.stride / length)
        end = self.context.box.clip(end)
        steps = usable_steps(self.context, end, self.columns, self._forward_steps())
        self.origin, self.child = (x, value, gradient), Stencil(self.context, end, self.columns, steps)
        return True

    def update(self, evaluations: Evaluations) -> None:
        child = self.child
        super().update(evaluations)
        if isinstance(child, Stencil):
            self._after_stencil(child)
        elif isinstance(child, SecondDifferences):
            self._after_hessian(child)

    def _after_hessian(self, found: SecondDifferences) -> None:
        assert self.gradient is not None
        hessian = found.hessian * np.outer(self.units, self.units) / self.scale
        if np.isfinite(hessian).all() and hessian.any():
            values, vectors = np.linalg.eigh(hessian)
            noise = 8 * EPSILON * abs(self.value) / self.scale / SECOND_STEP**2
            self.curvature.matrix = (
                vectors / np.maximum(abs(values), max(noise, 1e-9 * abs(values).max()))
            ).dot(vectors.T)
            self.stride = max(self.stride, NEWTON_STRIDE)
        self._search_line(self.gradient)

    def _after_stencil(self, end: Stencil) -> None:
        assert self.origin is not None
        assert self.gradient is not None
        x, value, gradient = self.origin
        step = (end.x - x)[self.columns] / self.units
        length = float(abs(step).max())
        self.misses += 1
        origin, stride = (self.point, self.value, self.gradient), length / GROWTH / 3
        if end.gradient is not None:
            found = end.gradient * self.units / self.scale
            self._learn(step, found - gradient)
            if end.score < self.value:
                self.point, self.value, self.gradient = end.x, end.score, found
                self.iterations, self.misses = self.iterations + 1, 0
                origin, stride = (end.x, end.score, found), length
            first, last = gradient.dot(step) * self.scale, found.dot(step) * self.scale
            if first < min(last, 0) and abs(end.score - value - (first + last) / 2) < MISFIT * (last - first):
                share = min(first / (first - last), MAX_EXTRAPOLATION)
                lowest = x + share * (end.x - x)
                predicted = value + share * (first + share * (last - first) / 2)
                if predicted < self.value and (self.context.box.clip(lowest.copy()) == lowest).all():
                    origin = lowest, predicted, gradient + share * (found - gradient)
                    stride = max(stride, share * length)
        self.stride = max(stride, 10 * self.tol)
        if self.misses >= MAX_MISSES or not self._step_from(*origin):
            super()._search_line(self.gradient)
