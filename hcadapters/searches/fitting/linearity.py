"""Finds the parameters that enter the residuals linearly.

A parameter is linear if the residuals at several of its values, near and far, lie on a line to within the
noise. A set is linear if, besides, their effects add. A term can vanish at one point, so a parameter without
an effect stays undecided, and is looked at again elsewhere.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context, Search
from hcadapters.searches.fitting.projection import (
    VariableProjection,
    limits,
    with_logs,
    without_logs,
    zeros_and_probes,
)
from hcadapters.searches.fitting.steps import norm, sizes

# Points are off a line beyond this many times the relative noise, which rounding inside a model can reach.
OFF_LINE = 300.0
# An effect must be this many times that tolerance to prove anything.
CLEAR = 10.0
# A bend of this share of the effect is no accident of rounding.
CERTAIN = 1e-6
# The two near values, as shares of the magnitude. They are irregular, so that no symmetry hides a bend.
NEAR = (0.37, 0.83)

# The stages of a test, in order.
CENTRE_STAGE = 0  # the point itself
DORMANT_STAGE = 1  # the far value of each dormant variable
NEAR_STAGE = 2  # two near values of each candidate
FAR_STAGE = 3  # two far ones
ALONE_STAGE = 4  # each alone, with the others at zero
SUM_STAGE = 5  # ever more of them together


class Evidence(Saveable):
    """What the tests so far have shown. A variable that is in none of these is not linear.

    Attributes
    ----------
    untested, dormant, linear : list of int
        The variables of which nothing is known, those that showed no effect, and the linear set.
    factors : dict
        A projection for each variable that is linear only by itself, as b is in a (1 - b x).
    """

    def __init__(self, candidates: list[int]) -> None:
        self.untested = candidates
        self.dormant: list[int] = []
        self.linear: list[int] = []
        self.factors: dict[int, VariableProjection] = {}


class LinearityTest(Search):
    """Tests at `x`, and brings the `evidence` up to date.

    `noise` is relative, and `signal` is a length that the model is known to reach, or 0.
    """

    def __init__(self, context: Context, x: Array, evidence: Evidence, noise: float, signal: float) -> None:
        super().__init__(context, x, math.inf)
        box, (lower, upper) = context.box, limits(context.box)
        self.point = point = without_logs(box, x)
        self.evidence, self.noise, self.signal = evidence, noise, signal
        size = np.where(box.log, abs(point), sizes(box, x))
        self.zeros, self.probes = zeros_and_probes(box, x)
        up, down = np.minimum(size, upper - point), np.minimum(size, point - lower)
        self.nears = point[:, None] + np.where(up >= down, up, -down)[:, None] * NEAR
        self.stage, self.waiting = CENTRE_STAGE, [0]
        self.passed: list[int] = []
        self.moves: dict[int, Array] = {}  # the residuals' change as a variable goes to its far value
        self.residuals = self.expected = np.empty(0)
        self.rounding = 0.0

    def projection(self, linear: list[int]) -> VariableProjection:
        """Return the projection that solves for these variables."""
        columns = np.array(sorted(linear), int)
        return VariableProjection(
            self.context.box, columns, self.zeros[columns], self.probes[columns], self.noise
        )

    def _values(self) -> Array:
        """Return a row for each variable, with the values that this stage gives it."""
        if self.stage == NEAR_STAGE:
            return self.nears
        return self.zeros[:, None] + np.outer(self.probes, [NEAR[0], 1] if self.stage == FAR_STAGE else [1])

    def propose(self) -> Proposal:
        box, table = self.context.box, self._values()
        points = self.point[None].copy()
        if self.stage == SUM_STAGE:
            columns = [*self.passed, self.waiting[0]]
            points[0, columns] = table[columns, 0]
        elif self.stage not in (CENTRE_STAGE, ALONE_STAGE):
            columns = self.waiting[: self.context.piece // 2]
            points = np.tile(self.point, (len(columns), table.shape[1], 1))
            points[np.arange(len(columns)), :, columns] = table[columns]
        points = with_logs(box, points.reshape(-1, len(self.point)))
        return Proposal(self.projection(self.waiting).expand(points) if self.stage == ALONE_STAGE else points)

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        rows = evaluations.residuals
        if rows is None or self.score == math.inf:
            self.done = True
        elif self.stage == ALONE_STAGE:
            self._order(rows)
        else:
            count, points = self._values().shape[1], without_logs(self.context.box, evaluations.points)
            for i in range(0, len(rows), count):
                column = self.waiting.pop(0)
                self._judge(column, points[i : i + count, column], rows[i : i + count])
        while not (self.waiting or self.done):
            self._advance()

    def _judge(self, column: int, values: Array, rows: Array) -> None:
        if self.stage == CENTRE_STAGE:
            self.residuals = self.expected = rows[0].copy()
            self.signal = self.rounding = max(self.signal, norm(self.residuals))
        elif self.stage == DORMANT_STAGE:
            self.passed += [] if self._is_faint(rows[0] - self.residuals) else [column]
        elif self.stage == SUM_STAGE:
            self._judge_sum(column, rows[0])
        else:
            self._judge_line(column, values, rows)

    def _is_faint(self, effect: Array) -> bool:
        return norm(effect) <= CLEAR * OFF_LINE * self.noise * self.signal

    def _judge_line(self, column: int, values: Array, rows: Array) -> None:
        """Compare the middle one of `x` and two other values with the line through the outer ones."""
        triple = zip([self.point[column], *values], [self.residuals, *rows], strict=True)
        (low, first), (at, middle), (high, last) = sorted(triple, key=lambda pair: pair[0])
        effect, share = last - first, (at - low) / (high - low)
        bend = norm(middle - first - share * effect)
        is_straight = bend <= OFF_LINE * self.noise * (self.signal + norm(first) + norm(last)) < math.inf
        is_bent = not (is_straight or bend <= CERTAIN * norm(effect) < math.inf)
        is_bent &= bend < math.inf  # a point may fail by chance, and a huge term overflows at the far value
        if is_straight and self.stage == NEAR_STAGE:
            self.passed.append(column)
        elif is_straight and not self._is_faint(effect):
            self.passed.append(column)
            self.moves[column] = rows[-1] - self.residuals
        elif column not in self.evidence.linear:
            self.evidence.dormant += [] if is_bent else [column]
        elif is_bent:
            self.evidence.linear.remove(column)

    def _order(self, rows: Array) -> None:
        """Put first the variables that have an effect alone: in a (1 - b x), a is the term's weight."""
        effects = zip(sorted(self.waiting), rows, strict=False)
        is_faint = {column: self._is_faint(row - rows[-1]) for column, row in effects}
        self.stage, self.waiting = SUM_STAGE, sorted(is_faint, key=is_faint.__getitem__)
        if not np.isfinite(rows).all():
            self.waiting = []

    def _judge_sum(self, column: int, row: Array) -> None:
        move, evidence = self.moves.pop(column), self.evidence
        expected, rounding = self.expected + move, self.rounding + norm(move)
        evidence.linear = [other for other in evidence.linear if other != column]
        if norm(row - expected) <= OFF_LINE * self.noise * rounding:
            self.passed.append(column)
            evidence.linear.append(column)
            self.expected, self.rounding = expected, rounding
        elif not np.isfinite(row).all():  # a failure decides nothing
            evidence.dormant.append(column)
        else:
            evidence.factors[column] = self.projection([column])
            evidence.factors[column].distrust_base()

    def _advance(self) -> None:
        evidence, self.stage = self.evidence, self.stage + 1
        self.waiting, self.passed = self.passed, []
        if self.stage == DORMANT_STAGE:
            self.waiting = list(evidence.dormant)
        elif self.stage == NEAR_STAGE:
            evidence.dormant = [column for column in evidence.dormant if column not in self.waiting]
            self.waiting, evidence.untested = self.waiting + evidence.untested, []
        elif self.stage == FAR_STAGE and self.waiting:  # newcomers must add to the set as it stands
            self.waiting += [column for column in evidence.linear if column not in self.waiting]
        self.done = self.stage > SUM_STAGE
