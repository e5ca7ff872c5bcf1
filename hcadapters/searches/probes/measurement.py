"""Evaluating one point several times, to estimate its value and to compare it with another's."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.search import Context, Search

# A solver's noise is drawn anew this far away, in sides of the box, where the true value is all but the same.
JITTER = 1e-9


class Measurement(Search):
    """Takes `count` values at `x`; or close around it, if the noise `repeats_exactly`.

    `score` is then their mean. It is infinite if most failed, and an infeasible score if `x` is infeasible.
    """

    def __init__(self, context: Context, x: Array, count: int, repeats_exactly: bool) -> None:
        super().__init__(context, x, math.inf)
        self.count, self.repeats_exactly = count, repeats_exactly
        self.values = np.empty(0)  # those that did not fail
        self.used = self.failures = 0
        self.violation: float | None = None  # the score, if the first value came with broken constraints
        self.maxcv = 0.0

    def propose(self) -> Proposal:
        context, box = self.context, self.context.box
        points = np.tile(self.x, (min(self.count - self.used, context.piece), 1))
        if self.repeats_exactly:
            steps = JITTER * box.unit * ~box.discrete * context.rng.standard_normal(points.shape)
            steps[0] *= self.used > 0  # the constraints are judged at x itself
            points = box.reflect(points + steps)
        return Proposal(points)

    def update(self, evaluations: Evaluations) -> None:
        told = evaluations.told()
        valid = np.flatnonzero((told.scores < math.inf) & np.isfinite(told.values))
        if not self.used:
            self.x = evaluations.points[0]  # the core may have moved it inside the known constraints
        if len(valid) and not len(self.values) and told.constraints is not None:
            first = float(told.scores[valid[0]])
            self.violation = first if is_infeasible(first) else None
            self.maxcv = float(told.constraints[valid[0]].max(initial=0.0))
        self.values = np.append(self.values, told.values[valid])
        self.used, self.failures = self.used + len(evaluations), self.failures + len(told) - len(valid)
        self.done = self.used >= self.count
        if len(self.values) and len(self.values) >= self.failures / 2:
            self.score = self.mean if self.violation is None else self.violation
        else:
            self.score = math.inf

    @property
    def mean(self) -> float:
        return float(self.values[0] + (self.values - self.values[0]).mean())  # equal values keep every digit

    @property
    def deviation(self) -> float:
        """The standard deviation of one value; infinite if there is only one."""
        offsets = self.values - self.values[0]
        scale = float(abs(offsets).max()) or 1.0  # squares may overflow
        return scale * float((offsets / scale).std(ddof=1)) if len(offsets) > 1 else math.inf

    @property
    def error(self) -> float:
        """The standard error of the mean. It is never 0, which would say that there is no noise."""
        return max(self.deviation / math.sqrt(len(self.values)), EPSILON * abs(self.mean), 1e-300)

    @property
    def is_feasible(self) -> bool:
        return self.score < math.inf and self.violation is None

    def advantage(self, other: Measurement) -> float:
        """Return by how many standard errors this point beats another, by the Mann-Whitney statistic.

        Ranks, unlike means, are not swayed by an outlier.
        """
        if not (self.is_feasible and other.is_feasible):
            return math.inf if self.score < other.score else -math.inf
        m, n = len(self.values), len(other.values)
        wins = float(np.sign(other.values[:, None] - self.values).sum()) / 2
        return wins / math.sqrt(m * n * (m + n + 1) / 12)
