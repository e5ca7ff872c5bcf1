"""Picks the most promising of several starts, for a small part of what a descent from each would cost."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.searches.fitting.projection import VariableProjection

# This many starts are evaluated in full beside their origin, to see which terms they change.
SAMPLE = 2
# An infeasible start counts as this many times worse, and no more: a descent soon makes it feasible.
INFEASIBLE = 2.0
# Residuals that are screened at once: 2 MB, so that a search needs little more memory than one descent.
PIECE_RESIDUALS = 2**18


class Screening(Search):
    """Ranks `points` by their sum of squares, with the linear parameters solved for. `x` is the winner.

    Points that differ from one `origin` in a few variables often share most of its terms, which are then
    evaluated only once.

    Attributes
    ----------
    squares : ndarray
        The figure of each point so far.
    shared, varies : ndarray
        The origin's rows, once they are known, and which of them the points change.
    """

    def __init__(
        self, context: Context, points: Array, projection: VariableProjection, origin: Array | None = None
    ) -> None:
        super().__init__(context, points[0], math.inf)
        self.points, self.projection = points, projection
        self.squares = np.empty(0)
        can_share = projection.cost == len(projection.columns) > 1 and len(points) > 2 * SAMPLE
        self.origin = origin if can_share and (SAMPLE + 1) * projection.cost <= context.piece else None
        self.shared: Array | None = None
        self.varies = np.empty(0, bool)

    def propose(self) -> Proposal:
        context = self.context
        # The first evaluation shows how many residuals there are, and so how many points fit in memory.
        count = context.min_batch
        if context.residual_count:
            rows = min(context.piece, max(PIECE_RESIDUALS // context.residual_count, context.width))
            count = max(1, rows // self.projection.cost)
        points = self.points[len(self.squares) :][:count]
        if self.origin is not None:
            points = np.vstack([self.origin, self.points[:SAMPLE]])
        expanded = self.projection.expand(points.copy())
        return Proposal(expanded if self.shared is None else expanded[np.tile(self.varies, len(points))])

    def update(self, evaluations: Evaluations) -> None:
        squares, projection = evaluations.scores, self.projection
        points = self.points[len(self.squares) :]
        if evaluations.residuals is not None and len(projection.columns):
            rows = self._stack(evaluations.residuals)
            squares, points[: len(rows), projection.columns] = projection.estimate(rows)
            projection.learn_base(rows)
        else:  # the core may have moved them inside the constraints
            points = evaluations.points
            values = evaluations.values
            squares = np.where((values < squares) & (squares < np.inf), INFEASIBLE * values, squares)
        self.keep_best(points, squares)
        self.squares = np.append(self.squares, squares)
        self.done = len(self.squares) == len(self.points)

    def _stack(self, residuals: Array) -> Array:
        """Return all the rows of each point, by point."""
        if self.shared is not None:
            changed = residuals.reshape(-1, int(self.varies.sum()), residuals.shape[1])
            rows = np.repeat(self.shared[None], len(changed), axis=0)
            rows[:, self.varies] = changed
            return rows
        rows = residuals.reshape(-1, self.projection.cost, residuals.shape[1])
        if self.origin is None:
            return rows
        are_equal, base = self.projection.are_equal, self.projection.base
        assert base is not None
        self.varies = ~are_equal(rows, rows[0]).all(axis=0) | are_equal(rows[0], base)
        self.origin, self.shared = None, rows[0].copy() if self.varies.any() else None
        return rows[1:]
