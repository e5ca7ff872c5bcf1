"""Local searches: from the best point, from a hop away from it, and from anywhere."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.search import Context, Outcomes, Search
from hcadapters.methods.auto.strategy import Strategy
from hcadapters.searches.differences import FORWARD_STEP, Differences, usable_steps
from hcadapters.searches.local import local_search
from hcadapters.searches.quasi_newton import QuasiNewton

# A descent gives up when this many times its gain over the last few iterations would not reach the best.
OPTIMISM, RECENT_ITERATIONS = 5.0, 3
# The range of a hop's length in each variable, in sides of the box.
HOP_RANGE = (0.02, 0.2)
# How many of the steepest variables a focused descent moves, and for how many iterations.
FOCUS, FOCUS_ITERATIONS = 24, 60


class Descent(Strategy):
    """Polishes the best point."""

    POLISHES = True

    def __init__(self, context: Context, tol: float) -> None:
        super().__init__(context)
        self.tol = tol
        self.local: Search | None = None

    def start(self, x: Array, score: float, allowance: float) -> None:
        super().start(x, score, allowance)
        self.descend(x, score)

    def descend(self, x: Array, score: float) -> None:
        self.x, self.score = x, score
        self.local = local_search(self.context, x, score, self.tol)
        self.done = self.local.done

    def is_outdated(self) -> bool:
        return self.rival < self.score

    def propose(self) -> Array:
        assert self.local is not None
        return self.local.propose()

    def update(self, outcomes: Outcomes) -> None:
        assert self.local is not None
        self.local.update(outcomes)
        self.x, self.score, self.done = self.local.x, self.local.score, self.local.done


class Restart(Descent):
    """Descends from a random point, for as long as it may yet beat the best."""

    def start(self, x: Array, score: float, allowance: float) -> None:
        Strategy.start(self, x, score, allowance)
        self.local = None
        self.trail: list[float] = []  # the score after each iteration

    def is_outdated(self) -> bool:
        return False

    def launch_points(self, count: int) -> Array:
        return self.context.box.sample(count, self.context.rng)

    def propose(self) -> Array:
        if self.local:
            return self.local.propose()
        # A few tries cost little beside one gradient, and keep the start off poles.
        return self.launch_points(self.context.whole_batches(min(1 + self.context.box.dimension // 4, 8)))

    def update(self, outcomes: Outcomes) -> None:
        if self.local is None:
            self.keep_best(outcomes.points, outcomes.scores)
            self.descend(self.x, self.score)
            return
        super().update(outcomes)
        if isinstance(self.local, QuasiNewton) and self.score > self.rival:
            if self.local.iterations > len(self.trail):
                self.trail.append(self.score)
            gain = (
                self.trail[-1 - RECENT_ITERATIONS] - self.score
                if len(self.trail) > RECENT_ITERATIONS
                else math.inf
            )
            self.done |= OPTIMISM * gain < self.score - self.rival or self.local.stalls > 0
        elif isinstance(self.local, QuasiNewton):
            self.trail = [self.score] * self.local.iterations


class Hop(Restart):
    """Descends from a jolt of the best point: a small one of every variable, or a redraw of a few."""

    def launch_points(self, count: int) -> Array:
        box, rng = self.context.box, self.context.rng
        if self.runs % 2:
            length = math.exp(rng.uniform(*np.log(HOP_RANGE)))
            points = self.x + length * rng.standard_normal((count, box.dimension))
            box.redraw(points, self.x, length, rng)
            return box.reflect(points)
        # Neighbouring variables often belong together, like an atom's coordinates.
        width = int(rng.integers(1, 4))
        moved = (
            np.arange(box.dimension) - rng.integers(box.dimension, size=(count, 1))
        ) % box.dimension < width
        return np.where(moved, box.sample(count, rng), self.x)


class Focus(Descent):
    """Takes one whole gradient at the best point, then descends in its steepest variables alone.

    Where only a few variables move at a time, an iteration then costs a small part of a gradient.
    """

    POLISHES = False

    def descend(self, x: Array, score: float) -> None:
        context, columns = self.context, self.context.box.continuous
        self.x, self.score = x, score
        steps = usable_steps(context, x, columns, FORWARD_STEP / 10 * context.box.unit[columns])
        self.local = Differences(context, x, score, columns, steps)

    def update(self, outcomes: Outcomes) -> None:
        super().update(outcomes)
        if isinstance(self.local, Differences) and self.done:
            steepest = np.sort(abs(self.local.derivatives()[0]).argsort()[-FOCUS:])
            self.local = QuasiNewton(
                self.context, self.x, self.score, self.tol, False, self.local.columns[steepest]
            )
            self.done = self.local.done
        elif isinstance(self.local, QuasiNewton):
            self.done |= self.local.iterations >= FOCUS_ITERATIONS
