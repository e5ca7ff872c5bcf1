"""A descent on a quadratic model in a trust region, for few evaluations and for rough ground.

After one step along each axis, every evaluation is a step to the model's lowest point within a radius of the
best point. The radius grows while the model predicts well, and shrinks when it does not. All points go on
shaping the model (quadratic_model.py), so a step costs one evaluation where a gradient by differences costs
d. And since it starts at a large radius, it passes over ripples and steps that stop a gradient.

The outline is that of Powell's NEWUOA and BOBYQA. Here the trust region is an ellipsoid that takes the
shape of the Hessian, so that samples stay on the floor of a narrow valley. With several workers, a batch
holds steps at several radii, and points around the predicted minimum for the next model.

Source: M. J. D. Powell, "The BOBYQA algorithm for bound constrained optimization without derivatives", 2009.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.quadratic_model import QuadraticModel
from hcadapters.searches.local.subproblems import ball_step

# Of a step's actual gain to the predicted one. The values are Powell's.
POOR_RATIO, GOOD_RATIO = 0.1, 0.7
# After a good step the radius is this many times its length. After any gain it keeps at least this share.
GROWTH, LEAST_KEPT = 2.0, 0.5
# A poor step shrinks the radius by this factor at 5 variables, and less with more: their model needs more.
SHRINKING = 0.85
# The model keeps this many times the points that fix a quadratic, so that it can smooth rough values.
SURPLUS = 1.5
# Its cost grows with the cube of its points, so with many variables it keeps only these.
AFFORDABLE_POINTS, POINTS_A_VARIABLE = 60, 2
# With workers it keeps at least so many batches, or each would replace all that is known.
BATCHES = 3
MAX_POINTS = 400
# After a poor step, a direction is sampled at this share of the radius if the points spread less in it.
SAMPLE_LENGTH, LEAST_SPREAD = 0.5, 0.03
# In d steps the trust region takes on about this power of the Hessian's shape.
SHAPE_RATE = 2.0
# One step stretches it for curvatures within this factor of the median, so that no one fit decides its shape.
MAX_CONTRAST = 50.0
# The greatest ratio of its axes.
MAX_ELONGATION = 1e5
# The most times that a step is solved again, with more variables held at their bounds.
MAX_ACTIVE_SETS = 5
# It gives up on a plateau after this many equal values, and one more a variable.
FLAT_STEPS = 3
# The rate of success is that of about so many last steps, and one more a variable.
SUCCESS_MEMORY = 3


def capacity(n: int, width: int) -> int:
    """Return how many points a model of `n` variables keeps, where `width` are evaluated side by side."""
    wanted = min(SURPLUS * (n + 1) * (n + 2) / 2, AFFORDABLE_POINTS + POINTS_A_VARIABLE * n)
    return int(max(min(max(wanted, BATCHES * width), MAX_POINTS), 2 * n + 3))


def least_covered(offsets: Array) -> Array | None:
    """Return the direction that the near points cover least, if they hardly do. Offsets are in radii."""
    near = offsets * (2 / (1 + (offsets * offsets).sum(axis=1, keepdims=True)))
    spreads, directions = np.linalg.eigh(near.T @ near)
    return None if spreads[0] > LEAST_SPREAD**2 else directions[:, 0]


class TrustRegion(Search):
    """Descends from an evaluated point in the continuous variables, from `radius` down to `tol`.

    Attributes
    ----------
    points, scores : ndarray
        What the model is fitted to: the continuous variables of points that have a value.
    basis, whitener : ndarray
        A matrix that maps a ball to the trust region's shape, and its inverse.
    axes : ndarray
        The axes that are still to be stepped along.
    success_rate : float
        The share of the last steps that were not poor.
    predicted, lengths : ndarray
        The gain and the length of each model step that is out. They are the first rows of the proposal.
    """

    def __init__(
        self, context: Context, x: Array, score: float, radius: float, tol: float, units: Array | None = None
    ) -> None:
        """The radius is in `units` of each variable; by default, in sides."""
        super().__init__(context, x, score)
        self.columns = context.box.continuous
        n = len(self.columns)
        self.radius, self.tol = radius, tol
        self.units = (context.box.unit if units is None else units)[self.columns]
        self.points, self.scores = x[None, self.columns], np.array([score])
        self.model = QuadraticModel(n)
        self.basis, self.whitener = np.diag(self.units), np.diag(1 / self.units)
        self.axes = context.rng.permutation(n)
        self.predicted = self.lengths = np.empty(0)
        self.capacity = capacity(n, context.width)
        self.was_poor, self.flat_steps = False, 0
        self.success_rate = 1.0
        self.done = not (n and math.isfinite(score))

    def observe(self, points: Array, scores: Array) -> None:
        """Give the model evaluated rows, whoever proposed them."""
        usable = np.isfinite(scores)
        if len(self.columns) < len(self.x):
            box = self.context.box
            usable &= (box.snap(points) == box.snap(self.x[None]))[:, box.discrete].all(axis=1)
        points, scores = points[usable], scores[usable]
        self.keep_best(points, scores)
        self.points = np.concatenate([self.points, points[:, self.columns]])
        self.scores = np.concatenate([self.scores, scores])
        if len(self.scores) > self.capacity:
            whitened = (self.points - self.x[self.columns]) @ self.whitener.T
            kept = np.sort((whitened * whitened).sum(axis=1).argsort(kind="stable")[: self.capacity])
            self.points, self.scores = self.points[kept], self.scores[kept]
        if len(self.scores) > len(self.columns) + 1:  # others' points serve in place of the steps along axes
            self.axes = self.axes[:0]

    def propose(self) -> Proposal:
        self.predicted = self.lengths = np.empty(0)
        steps = self._along_axes() if len(self.axes) else self._from_model()
        box, count = self.context.box, self.context.width - len(steps)
        points = np.tile(self.x, (len(steps) + max(count, 0), 1))
        if count > 0:
            ahead = steps[0] if len(self.predicted) else np.zeros(len(self.columns))
            steps = np.concatenate([steps, ahead + self._scatter(count)])
        points[:, self.columns] += steps
        proposal = Proposal(box.clip(points))
        proposal.quorum = 0.0  # each row counts whenever it comes back
        return proposal

    def _scatter(self, count: int) -> Array:
        """Return random steps of about the radius."""
        normals = self.context.rng.standard_normal((count, len(self.columns)))
        return normals @ self.basis.T * (self.radius / math.sqrt(len(self.columns)))

    def _room(self) -> tuple[Array, Array]:
        """Return the least and the greatest step that stays in the box."""
        box, at = self.context.box, self.x[self.columns]
        return box.lower[self.columns] - at, box.upper[self.columns] - at

    def _along_axes(self) -> Array:
        """Step along the next axes from the best point so far; with workers to spare, both ways."""
        count, (least, most) = self.context.width, self._room()
        axes, self.axes = self.axes[:count], self.axes[count:]
        lengths = np.minimum(self.radius * self.units[axes], 0.5) * self.context.rng.choice(
            [-1.0, 1.0], len(axes)
        )
        steps = np.zeros((len(axes), len(self.columns)))
        fits = (least[axes] <= lengths) & (lengths <= most[axes])
        steps[np.arange(len(axes)), axes] = np.where(fits, lengths, -lengths)
        return np.concatenate([steps, -steps[fits]])[:count]

    def _from_model(self) -> Array:
        offsets, model = self.points - self.x[self.columns], self.model
        if self.was_poor and self.context.width == 1 and (step := self._unexplored(offsets)) is not None:
            return step[None]
        if not model.fit(offsets, self.scores - self.score, self.whitener / self.radius):
            return self._scatter(1)
        curvatures, turn = np.linalg.eigh(self.basis.T @ model.hessian @ self.basis)
        # The radii of a batch's steps are 1, 2, 1/2, 4, 1/4, ... times the present one.
        turns = np.arange(1, 2 + int(math.log2(self.context.width)))
        radii = self.radius * 2.0 ** (turns // 2 * (-1) ** turns)
        steps = np.array([self._step(curvatures, self.basis @ turn, radius) for radius in radii])
        lengths, gains = np.linalg.norm(steps @ self.whitener.T, axis=1), -model.change(steps)
        self._reshape(curvatures, turn)
        useful = (gains > 0) & (lengths > 1e-6 * self.radius)
        useful[[i for i in range(len(steps)) if lengths[i] in lengths[:i]]] = False
        if not useful.any():  # the model is flat, or has its minimum at the best point
            self.radius *= LEAST_KEPT if model.gradient.any() else GROWTH
            return self._scatter(1)
        self.predicted, self.lengths = gains[useful], lengths[useful]
        return steps[useful]

    def _unexplored(self, offsets: Array) -> Array | None:
        """Return a step in the direction that the near points cover least, if they hardly do."""
        direction = least_covered(offsets @ self.whitener.T / self.radius)
        if direction is None:
            return None
        step = self.basis @ direction * (SAMPLE_LENGTH * self.radius)
        down, up = np.clip(
            np.outer([-1, 1] if step.dot(self.model.gradient) > 0 else [1, -1], step), *self._room()
        )
        return down if 2 * down.dot(down) > up.dot(up) else up

    def _step(self, curvatures: Array, axes: Array, radius: float) -> Array:
        """Return the model's best step. A variable that would leave the box is held at its bound."""
        model, (least, most) = self.model, self._room()
        step = axes @ ball_step(model.gradient @ axes, curvatures, radius)[0]
        free = np.ones(len(least), bool)
        for _ in range(MAX_ACTIVE_SETS):
            outside = (step < least) | (step > most)
            free &= ~outside
            if not (outside.any() and free.any()):
                break
            step = np.where(free, 0.0, np.clip(step, least, most))
            basis = np.linalg.inv(np.linalg.qr(self.whitener[:, free], mode="r"))
            curvatures, turn = np.linalg.eigh(basis.T @ model.hessian[np.ix_(free, free)] @ basis)
            slope = (model.gradient + model.hessian @ step)[free]
            step[free] = basis @ turn @ ball_step(slope @ basis @ turn, curvatures, radius)[0]
        return np.clip(step, least, most)

    def _reshape(self, curvatures: Array, turn: Array) -> None:
        """Narrow the trust region where the model curves most."""
        n, sizes = len(curvatures), abs(curvatures)
        if not sizes.any():
            return
        logs = np.log(np.maximum(sizes / sizes.max(), MAX_CONTRAST**-4))
        logs = np.clip(logs - np.sort(logs)[n // 2], -math.log(MAX_CONTRAST), math.log(MAX_CONTRAST))
        stretch = np.exp((logs.mean() - logs) * min(SHAPE_RATE * self.context.width / n, 0.5) / 2)
        basis, whitener = self.basis @ turn * stretch, (turn / stretch).T @ self.whitener
        if np.linalg.norm(basis) * np.linalg.norm(whitener) < MAX_ELONGATION * n:
            self.basis, self.whitener = basis, whitener

    def update(self, evaluations: Evaluations) -> None:
        n, scores = len(self.columns), evaluations.scores
        self.was_poor = False
        is_flat = bool(scores.min() == self.score) and not len(self.axes)
        self.flat_steps = self.flat_steps + 1 if is_flat else self.flat_steps * (scores.min() > self.score)
        missing = evaluations.missing
        if missing is not None and missing[: len(self.predicted) or None].all():
            self.observe(evaluations.points, scores)  # the steps are late, so the radius stays
            return
        if len(self.predicted):
            best = int(scores[: len(self.predicted)].argmin())
            ratio, length = (self.score - scores[best]) / self.predicted[best], float(self.lengths[best])
            self.success_rate += (bool(ratio > POOR_RATIO) - self.success_rate) / (n + SUCCESS_MEMORY)
            if ratio > POOR_RATIO:
                self.radius = max(LEAST_KEPT * self.radius, length * (GROWTH if ratio > GOOD_RATIO else 1.0))
            elif scores[best] == self.score:  # a plateau says nothing against the model
                self.x = evaluations.points[best]
            else:
                self.radius *= SHRINKING ** min(
                    math.sqrt(5 * len(scores) / n), 1 + len(scores) / (len(scores) + n)
                )
                self.was_poor = True
        elif scores.min() == math.inf and not len(self.axes):
            self.radius *= SHRINKING
        self.radius = min(self.radius, math.sqrt(n) / 2 / float(self.units.min()))
        self.observe(evaluations.points, scores)
        self.done = self.radius < self.tol or self.flat_steps > FLAT_STEPS + n
