"""Local searches from the best point."""

from __future__ import annotations

import math
from typing import ClassVar, cast

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.methods.auto.strategy import Strategy
from hcadapters.searches.local.choice import local_search
from hcadapters.searches.local.differences import FORWARD_STEP, Differences, usable_steps
from hcadapters.searches.local.integer_steps import IntegerSteps
from hcadapters.searches.local.quasi_newton import QuasiNewton
from hcadapters.searches.local.verification import Verification, doubtful_variables
from hcadapters.searches.population.cma_distribution import MAX_CORRELATED
from hcadapters.searches.population.cma_es import CmaEs

# The iterations whose scores are remembered.
TRAIL = 10
# CMA-ES, when it takes over, first varies the value by this share of the last iterations' gain.
HANDOVER_SPREAD = 0.03
# A focused descent moves this many steep variables and as many neighbours, for this many iterations.
FOCUS, FOCUS_ITERATIONS = 20, 60
# The first search of the integers gives up after so many points without a better neighbour.
# Each later one waits twice as long.
FIRST_PATIENCE = 6


class Local(Strategy):
    """A strategy whose runs are local searches."""

    POLISHES: ClassVar[bool] = True

    def __init__(self, context: Context, tol: float) -> None:
        super().__init__(context, tol)
        self.local: Search | None = None
        self.trail: list[float] = []  # the score after each of the last quasi-Newton iterations
        self.iterations = 0

    @classmethod
    def suits(cls, context: Context) -> bool:
        return len(context.box.continuous) > 0

    def follow(self, local: Search) -> None:
        self.local, self.done = local, local.done
        self.trail, self.iterations = [], 0

    def propose(self) -> Proposal:
        if self.done:  # there was no value to descend from
            return Proposal(self.context.box.sample(1, self.context.rng))
        return cast(Search, self.local).propose()

    def update(self, evaluations: Evaluations) -> None:
        if self.done:
            return
        local = cast(Search, self.local)
        local.update(evaluations)
        self.done = local.done
        if local.score < self.score:
            self.x, self.score = local.x, local.score
        if isinstance(local, QuasiNewton) and local.iterations > self.iterations:
            self.trail, self.iterations = [*self.trail[-TRAIL:], self.score], local.iterations


class Descent(Local):
    """Polishes the best point by quasi-Newton steps.

    On a ridge, or where the conditioning outgrows finite differences, the steps stall after many
    iterations. CMA-ES then takes over, with the shape that they learnt. Variables that end far
    smaller than the box are polled, since the steps may have been too coarse for them.
    """

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.score = score
        self.follow(local_search(self.context, x, score, self.tol))

    def is_outdated(self) -> bool:
        if self.context.workers > 1:  # the others run meanwhile, and are often ahead for a while
            gain = self.trail[0] - self.score if len(self.trail) > TRAIL else math.inf
            return self.score - self.incumbent > gain
        return self.score - self.incumbent > (self.trail[-2:][0] - self.score if self.trail else 0.0)

    def update(self, evaluations: Evaluations) -> None:
        local = self.local
        stalls = local.stalls if isinstance(local, QuasiNewton) else None
        super().update(evaluations)
        if isinstance(local, QuasiNewton) and stalls == 0 and local.stalls and not self.done:
            self._hand_over(local)
        elif self.done and not isinstance(local, Verification) and self.score <= self.incumbent < math.inf:
            columns = doubtful_variables(self.context, self.x)
            if len(columns):
                self.follow(
                    Verification(self.context, self.x, self.score, columns, self.context.box.unit / 2)
                )

    def _hand_over(self, local: QuasiNewton) -> None:
        dimension, matrix = self.context.box.dimension, local.curvature.matrix
        if matrix is None or not 1 < len(matrix) == dimension <= min(MAX_CORRELATED, self.iterations - 1):
            return
        gain = max(self.trail[0] - self.score, 1e4 * EPSILON * abs(self.score))
        covariance = (
            matrix * np.outer(local.units, local.units) * (HANDOVER_SPREAD * gain / local.scale / dimension)
        )
        if np.isfinite(covariance).all() and covariance.diagonal().min() > 1e-100:
            search = CmaEs(self.context, self.x, 1.0, self.tol / 100)
            search.distribution.reshape(covariance)
            self.follow(search)


class Integers(Local):
    """Steps the integers of the best point, and descends in the other variables after each step."""

    @classmethod
    def suits(cls, context: Context) -> bool:
        return IntegerSteps.suits(context)

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.score = score
        self.follow(IntegerSteps(self.context, x, score, FIRST_PATIENCE * 2 ** min(self.runs - 1, 5)))

    def is_outdated(self) -> bool:
        return self.incumbent < self.score - 1e-6 * abs(self.score)


class Focus(Local):
    """Takes one whole gradient at the best point, then descends in its steepest variables alone.

    Where only a few variables move at a time, an iteration then costs a small part of a gradient. The
    steepest one's neighbours join in, since in a chain or a mesh they are the next to move.
    """

    POLISHES: ClassVar[bool] = False

    @classmethod
    def suits(cls, context: Context) -> bool:
        return len(context.box.continuous) > 4 * FOCUS

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        context, columns = self.context, self.context.box.continuous
        self.score = score
        steps = usable_steps(context, x, columns, FORWARD_STEP / 10 * context.box.scale(x)[columns])
        self.follow(Differences(context, x, score, columns, steps))

    def is_outdated(self) -> bool:
        return self.incumbent < self.score

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        if isinstance(self.local, Differences) and self.done:
            steepest = abs(self.local.derivatives()[0]).argsort()[-FOCUS:]
            beside = np.arange(-FOCUS // 2, FOCUS // 2 + 1) + steepest[-1]
            chosen = np.union1d(steepest, beside.clip(0, len(self.local.columns) - 1))
            columns = self.local.columns[chosen]
            self.follow(QuasiNewton(self.context, self.x, self.score, self.tol, False, columns))
        self.done |= self.iterations >= FOCUS_ITERATIONS
