"""Finding the magnitude of each variable, where bounds span many decades.

Bounds such as ±1e10 may mean that the variable is that large, or stand for "no bound". Along each such axis,
this search tries steps of ±1, ±100, ±10⁴, ±10⁸ and so on. While a step is short of the minimum, one of its
two directions goes downhill. Once it is well beyond, both go up. The last step that went down, narrowed to
one decade by bisection, is the variable's magnitude.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search

# Ripples can hide a trend from one step, so a variable stops after this many in a row that go only up.
RISES = 2
# Bounds within this many decades of a variable's magnitude are taken as they are.
NEAR_DECADES = 2
# Above this many variables, the first few stand for all.
MAX_VARIABLES = 200


class MagnitudeSearch(Search):
    """Searches the far variables of a box that spans the bounds, from x0 or else from near zero.

    Attributes
    ----------
    down, up : ndarray
        For each variable, the decade of the longest step that went down, and of the next one that did not.
    """

    def __init__(self, context: Context) -> None:
        box = context.box
        far = np.flatnonzero(box.far_variables())
        sizes = np.maximum(1.0, abs(box.origin)) / box.side / box.factor
        x = box.to_working(box.anchor) if box.anchor is not None else box.lower + 0.5
        if box.anchor is None:  # at zero itself, products vanish and hide their other factors
            origin = (box.origin - box.offset) / box.side / box.factor
            inward = np.where(origin + sizes < box.upper, 1.0, -1.0)
            x[far] = (origin + inward * sizes * context.rng.uniform(0.3, 0.9, len(x)))[far]
        super().__init__(context, x, math.inf)
        self.base, self.base_score = x, math.nan
        if np.array_equal(context.record.best.x, box.anchor if box.anchor is not None else ()):
            self.score = self.base_score = context.record.best.score
        self.columns = far[: min(MAX_VARIABLES, context.piece // 2)]
        self.sizes = sizes[self.columns]
        self.top = np.maximum(1.0, np.floor(-np.log10(self.sizes)) - NEAR_DECADES)
        self.decades, self.rises = np.zeros(len(self.columns)), np.zeros(len(self.columns), int)
        self.down, self.up = np.full(len(self.columns), -1.0), np.full(len(self.columns), np.inf)
        self.is_rising = np.ones(len(self.columns), bool)  # it has not yet begun to bisect
        self.active = np.arange(len(self.columns))

    def propose(self) -> Proposal:
        if math.isnan(self.base_score):
            return Proposal(self.base[None])
        active = self.active
        steps = np.outer(self.sizes[active] * 10 ** self.decades[active], [1, -1]).ravel()
        points = np.tile(self.base, (len(steps), 1))
        points[np.arange(len(steps)), np.repeat(self.columns[active], 2)] += steps
        return Proposal(self.context.box.clip(points))

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        if math.isnan(self.base_score):
            self.base_score = self.score
            return
        pairs = evaluations.scores.reshape(-1, 2)
        for i, pair in zip(self.active.tolist(), pairs.tolist(), strict=True):
            self._advance(i, min(pair) < self.base_score, max(pair) > self.base_score)
        self.active = self.active[~np.isnan(self.decades[self.active])]
        self.done = not len(self.active)

    def _advance(self, i: int, fell: bool, rose: bool) -> None:
        decade = self.decades[i]
        if fell:
            self.down[i], self.rises[i] = decade, 0
            self.up[i] = np.inf if self.is_rising[i] else self.up[i]
        else:
            self.rises[i] += rose
            self.up[i] = min(self.up[i], decade)
        self.is_rising[i] &= self.rises[i] < RISES and decade < self.top[i]
        if self.is_rising[i]:
            self.decades[i] = min(max(2.0, 2 * decade), self.top[i])
        else:
            can_bisect = self.down[i] >= 0 and 1 < self.up[i] - self.down[i] < np.inf
            self.decades[i] = (self.down[i] + self.up[i]) // 2 if can_bisect else np.nan

    def radius(self) -> Array | None:
        """Return the radius of a box that suits the magnitudes, or None if the bounds themselves do."""
        box = self.context.box
        found = np.where(self.down < self.top, 10 ** (np.maximum(self.down, 0.0) + 1), np.inf)
        radius = np.where(box.far_variables(), np.sort(found)[len(found) // 2], np.inf)
        radius[self.columns] = found
        return radius if self.score < math.inf and (radius < np.inf).any() else None
