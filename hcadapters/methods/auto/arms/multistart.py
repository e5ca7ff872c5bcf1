"""Searches of other basins that remember where earlier ones ended."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.ranking import is_infeasible
from hcadapters.methods.auto.arm import Setup
from hcadapters.methods.auto.arms.cma import Cma
from hcadapters.methods.auto.arms.restarts import Restart
from hcadapters.searches.local.outer_approximation import OuterApproximation
from hcadapters.searches.population.cma_es import CmaEs

# This share of the starts are recombined.
RECOMBINED = 0.4
# A recombined start is the best of this many times the usual tries, since few of them fit together.
RECOMBINED_TRIES = 4
# Where every descent ends in a new basin nearly as deep as the best, the arm's weight grows by this much.
DEEP_WEIGHT = 12.0
# A basin is that deep if it lacks no more than this share of the best one's depth below a typical value.
DEEP = 0.05
# That is judged by about this many of the last descents.
MEMORY = 4
# Before the first descent, this share of them are expected to end in such a basin.
FIRST_PROMISE = 0.25
# Where they do, a descent is not given up for its slow pace in its first iterations: this many per variable.
LEARNING = 0.6
# Under constraints a descent steps the integers too, until this many trials in a row gain nothing.
INTEGER_PATIENCE = 2
# A search of a funnel starts with a step size in this range, as a share of the way to the nearest better end.
FUNNEL_STEP_RANGE = (0.02, 0.3)
# Its population is the usual one times a factor in this range: a larger one sees through more ripples.
FUNNEL_POPULATION_RANGE = (1.0, 6.0)


class BasinRestart(Restart):
    """Descends from given, fresh and recombined points, until it is captured or cannot be among the best.

    Attributes
    ----------
    promise : float
        About how many of its last descents, from 0 to 1, ended in a new basin that is nearly the deepest.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.promise = FIRST_PROMISE

    @property
    def weight(self) -> float:
        return 1 + DEEP_WEIGHT * self.promise * (not self.context.minima)

    @property
    def is_urgent(self) -> bool:
        return bool(self.context.minima and self.setup.basins.waiting)

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.given = self.setup.basins.waiting.pop() if self.is_urgent else None

    def tries(self) -> Array:
        basins, count = self.setup.basins, self.count_tries()
        if self.given is not None:
            return self.given[None]
        recombines = self.context.rng.random() < RECOMBINED
        if recombines and len(points := basins.recombined(RECOMBINED_TRIES * count)):
            return points
        return basins.fresh(count)

    def descend(self, units: Array | None = None) -> None:
        basins = self.setup.basins
        if self.given is not None:  # the first steps stay nearer to it than the other starts and the ends are
            distances = abs(np.vstack([basins.points, *basins.waiting]) - self.x).max(axis=1)
            units = np.minimum(self.context.box.scale(self.x), distances[distances > 0].min(initial=1.0))
        basins.note_start(self.x)
        if OuterApproximation.suits(self.context) and self.score < math.inf and not self.context.minima:
            self.follow(
                OuterApproximation(self.context, self.x, self.score, INTEGER_PATIENCE, is_solved=False)
            )
        else:
            super().descend(units)

    def is_futile(self) -> bool:
        """A deep basin is often a narrow one, in which a descent is slow until it has learnt the shape."""
        is_learning = self.iterations < LEARNING * min(self.promise / FIRST_PROMISE, 1.0) * len(self.x)
        return not is_learning and super().is_futile()

    def update(self, evaluations: Evaluations) -> None:
        basins, best, steps = self.setup.basins, self.incumbent, self.iterations
        self.incumbent = basins.bar if self.context.minima else best + basins.tie
        super().update(evaluations)
        self.done |= self.iterations > steps and basins.ends_descent(self.x, self.score)
        if self.done:
            is_new, depth = basins.add(self.x, self.score), DEEP * self.context.record.best.spread
            lack = (self.score - best) / depth if depth > 0 and self.score < math.inf else math.inf
            self.promise += (is_new / (1 + min(lack, 1e9) ** 2) - self.promise) / min(self.runs + 1, MEMORY)


class Funnels(Cma):
    """CMA-ES around the best end of each funnel, for minima that ripples or kinks hide from a descent."""

    NAME: ClassVar[str] = "funnels"

    @property
    def is_ready(self) -> bool:
        return not self.done or len(self.setup.basins) > 0

    @property
    def weight(self) -> float:
        return 1.0  # lagging behind the best is no fault here

    def suits(self) -> bool:
        return len(self.context.box.continuous) > 0

    def launch(self) -> CmaEs:
        rng = self.context.rng
        x, self.parent_score, distance, visits = self.setup.basins.next_funnel()
        self.may_refine = rng.random() * visits < 1  # whether it goes on when it is back beside its start
        step, factor = np.exp(
            [rng.uniform(*np.log(FUNNEL_STEP_RANGE)), rng.uniform(*np.log(FUNNEL_POPULATION_RANGE))]
        )
        self.tol = self.setup.tol / 100  # a cusp needs every digit
        return self.sized(x, step * distance / math.sqrt(len(x)), factor)

    def is_futile(self) -> bool:
        is_known = self.setup.basins.captures(
            self.x, min(self.score, self.parent_score) if self.may_refine else self.score
        )
        return is_known or self.search.reachable > self.parent_score

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        if self.search.done and self.score < self.parent_score and not is_infeasible(self.score):
            self.setup.basins.add(self.x, self.score)
            if self.search.has_converged:
                self.context.report_minimum(self.x, self.score)
