"""The Nelder-Mead simplex search, with the adaptive coefficients of Gao and Han."""

from __future__ import annotations

import bisect

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search

# The first simplex's edge, in the variables' sizes.
EDGE = 0.01


class NelderMead(Search):
    """Moves `columns` of an evaluated point until the simplex is within `tol`, or `allowance` is spent."""

    def __init__(
        self, context: Context, x: Array, score: float, tol: float, columns: Array, allowance: float
    ) -> None:
        super().__init__(context, x, score)
        box, n = context.box, len(columns)
        self.tol, self.allowance = tol * box.typical, allowance
        self.is_level = True  # so far
        self.is_whole = n == len(box.continuous)
        size = max(n, 2)  # in one variable the adaptive shrink would be zero
        self.expansion, self.contraction, self.shrinkage = 1 + 2 / size, 0.75 - 0.5 / size, 1 - 1 / size
        self.simplex = np.tile(x, (n + 1, 1))
        edges = EDGE * box.scale(x)[columns]
        self.simplex[np.arange(1, n + 1), columns] += np.where(
            x[columns] + edges > box.upper[columns], -edges, edges
        )
        self.order, self.values = [0], [score]  # rows of the simplex from best to worst, and their scores
        self.phase = "simplex"
        self.centroid = self.away = self.reflected = x
        self.reflected_score = score
        self.steps = 0

    def propose(self) -> Proposal:
        if self.phase == "simplex":
            return Proposal(self.simplex[1:].copy())
        if self.phase == "reflect":
            worst, best = self.simplex[self.order[-1]], self.simplex[self.order[0]]
            # Summing differences keeps the variables that are held exactly where they are.
            self.centroid = best + ((self.simplex - best).sum(axis=0) - (worst - best)) / (
                len(self.order) - 1
            )
            self.away = self.centroid - worst
            factor = 1.0
        elif self.phase == "expand":
            factor = self.expansion
        else:
            factor = self.contraction if self.phase == "outside" else -self.contraction
        return Proposal(self.context.box.clip(self.centroid + factor * self.away)[None])

    def update(self, evaluations: Evaluations) -> None:
        self.allowance -= len(evaluations.scores)
        self.is_level = self.is_level and bool((evaluations.scores == self.score).all())
        self.keep_best(evaluations.points, evaluations.scores)
        point, value = evaluations.points[0], float(evaluations.scores[0])
        if self.phase == "simplex":
            values = [self.values[0], *evaluations.scores.tolist()]
            self.order = sorted(range(len(values)), key=values.__getitem__)
            self.values = [values[row] for row in self.order]
            self._next_step()
        elif self.phase == "reflect":
            self.reflected, self.reflected_score = point, value
            if value < self.values[0]:
                self.phase = "expand"
            elif value < self.values[-2]:
                self._replace_worst(point, value)
            else:
                self.phase = "outside" if value < self.values[-1] else "inside"
        elif self.phase == "expand":
            better = value < self.reflected_score
            self._replace_worst(point if better else self.reflected, min(value, self.reflected_score))
        elif value <= self.reflected_score if self.phase == "outside" else value < self.values[-1]:
            self._replace_worst(point, value)
        else:
            best = self.simplex[self.order[0]]
            self.simplex = best + self.shrinkage * (self.simplex[self.order] - best)
            self.phase = "simplex"
        self.done |= self.allowance <= 0

    def _replace_worst(self, point: Array, value: float) -> None:
        row = self.order.pop()
        self.values.pop()
        self.simplex[row] = point
        at = bisect.bisect(self.values, value)
        self.order.insert(at, row)
        self.values.insert(at, value)
        self._next_step()

    def _next_step(self) -> None:
        self.steps += 1
        if self.phase == "simplex" or not self.steps % len(self.order):
            self.done = bool((abs(self.simplex - self.simplex[self.order[0]]) <= self.tol).all())
            if self.done and self.is_whole and not self.is_level:
                self.context.report_minimum(self.x, self.score)
        self.phase = "reflect"
