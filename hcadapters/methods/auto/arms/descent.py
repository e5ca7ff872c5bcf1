"""Local searches from the best point."""

from __future__ import annotations

import math
from typing import ClassVar, cast

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.precision import FORWARD_STEP
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.search import Search
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.searches.local.choice import local_search, uses_sqp
from hcadapters.searches.local.differences import Differences, usable_steps
from hcadapters.searches.local.integer_steps import IntegerSteps
from hcadapters.searches.local.outer_approximation import OuterApproximation
from hcadapters.searches.local.quasi_newton import QuasiNewton
from hcadapters.searches.local.verification import Verification, doubtful_variables
from hcadapters.searches.population.cma_distribution import MAX_CORRELATED
from hcadapters.searches.population.cma_es import CmaEs

# The iterations whose scores are remembered.
TRAIL = 10
# A descent's pace is its gain over this many iterations, since single ones vary widely.
PACE_ITERATIONS = 3
# It is not expected to fall by more than this many times its pace.
REMAINING_PACES = 5.0
# CMA-ES, when it takes over, first varies the value by this share of the last iterations' gain.
HANDOVER_SPREAD = 0.03
# A poll of a variable at zero takes some 55 evaluations at once. With fewer than this many left for each, it
# would leave the other arms nothing, as when a start of zeros lies on a plateau.
POLL_RESERVE = 110
# Above this dimension no other search gains under constraints, so SQP's turns are this many times longer.
MANY_VARIABLES, SQP_TURNS = 100, 5
# A focused descent moves this many steep variables, and as many neighbours.
FOCUS = 20
# After this many iterations other variables are the steepest.
FOCUS_ITERATIONS = 60
# The first search of the integers gives up after so many points without a better neighbour.
# Each later one waits twice as long.
FIRST_PATIENCE = 6
# A score within this share of the one that such a search has reached is the same minimum, polished.
SAME_SCORE = 1e-4


class Local(Arm):
    """An arm whose runs are local searches. `trail` holds the score after each of their last iterations."""

    POLISHES: ClassVar[bool] = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.trail: list[float] = []

    def suits(self) -> bool:
        return len(self.context.box.continuous) > 0

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.score = score

    def follow(self, search: Search) -> None:
        """Go on with a search."""
        self.search, self.done, self.trail, self.iterations = search, search.done, [], 0

    def descend(self, units: Array | None = None) -> None:
        """Go on with a descent from the run's best point, to the last digits unless less will do."""
        self.follow(local_search(self.context, self.x, self.score, self.tol, not self.precision, units))

    def propose(self) -> Proposal:
        if self.done:  # there was no value to descend from
            return Proposal(self.context.box.sample(1, self.context.rng))
        return self.search.propose()

    def update(self, evaluations: Evaluations) -> None:
        if self.done:
            return
        super().update(evaluations)
        is_seeking = self.done and is_infeasible(min(self.score, self.incumbent))
        if is_seeking and self.context.box.is_at_open_side(self.search.position):
            self.setup.blocked = self.search.position
        if self.search.iterations > self.iterations:
            self.iterations = self.search.iterations
            # Under constraints the iterates may be infeasible, and gain while the score stands still.
            is_hidden = is_infeasible(self.score) or self.trail[-1:] == [self.score]
            self.trail = [] if is_hidden and uses_sqp(self.context) else [*self.trail[-TRAIL:], self.score]

    def is_futile(self) -> bool:
        """Whether the descent has slowed too far to matter, or to reach the lead."""
        lag, trail = self.score - self.incumbent, self.trail
        pace = trail[-1 - PACE_ITERATIONS] - self.score if len(trail) > PACE_ITERATIONS else math.inf
        return pace < self.precision or REMAINING_PACES * pace < lag or (lag > 0 and self.search.stalls > 0)


class Descent(Local):
    """Polishes the best point by quasi-Newton steps.

    On a ridge, or where the conditioning outgrows finite differences, the steps stall after many
    iterations. CMA-ES then takes over, with the shape that they learnt. Variables that end far
    smaller than the box are polled, since the steps may have been too coarse for them.
    """

    NAME: ClassVar[str] = "descent"

    def start(self, x: Array, score: float) -> None:
        shape = self.search.bequeath() if self.runs else None
        super().start(x, score)
        self.has_polled = False
        self.descend()
        # Where groups are searched, it is often cut off by a small gain elsewhere, in the same basin.
        if shape and (self.context.is_part or len(x) >= self.setup.settings.least_grouped):
            self.search.inherit(shape)

    @property
    def turn_length(self) -> float:
        is_alone = self.context.box.dimension > MANY_VARIABLES and uses_sqp(self.context)
        return super().turn_length * (SQP_TURNS if is_alone else 1)

    def is_outdated(self) -> bool:
        if self.context.workers > 1:  # the others run meanwhile, and are often ahead for a while
            gain = self.trail[0] - self.score if len(self.trail) > TRAIL else math.inf
            return self.score - self.incumbent > gain
        return self.score - self.incumbent > (self.trail[-2:][0] - self.score if self.trail else 0.0)

    def update(self, evaluations: Evaluations) -> None:
        had_stalled = self.search.stalls > 0
        super().update(evaluations)
        if self.precision:
            self.done |= self.is_futile()
        elif self.search.stalls and not (had_stalled or self.done):
            self._hand_over(cast(QuasiNewton, self.search))
        elif self.done and not self.has_polled and self.score <= self.incumbent < math.inf:
            context, self.has_polled = self.context, True
            if 0 < len(columns := doubtful_variables(context, self.x)) <= context.remaining / POLL_RESERVE:
                self.follow(Verification(context, self.x, self.score, columns, context.box.unit / 2))

    def end_turn(self) -> None:
        super().end_turn()
        if self.done:
            self.setup.basins.add(self.x, self.score)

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
    """Steps the integers of the best point, and descends in the other variables after each step.

    Under constraints a `model` chooses the steps.
    """

    NAME: ClassVar[str] = "integers"

    model: OuterApproximation | None = None

    def suits(self) -> bool:
        return IntegerSteps.suits(self.context) or OuterApproximation.suits(self.context)

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        context, patience = self.context, FIRST_PATIENCE * 2 ** min(self.runs - 1, 5)
        if not OuterApproximation.suits(context):
            self.follow(IntegerSteps(context, x, score, patience))
            return
        if self.model and self.model.done and self.model.score - score <= SAME_SCORE * abs(score):
            self.model.go_on(self.model.patience + FIRST_PATIENCE)
        else:
            self.model = OuterApproximation(context, x, score, FIRST_PATIENCE, is_solved=self.runs > 1)
        self.follow(self.model)

    @property
    def weight(self) -> float:
        """The model's later choices are ever less promising."""
        return 1 / (1 + (self.model.idle / FIRST_PATIENCE / 3) ** 2) if self.model else 1.0

    def is_outdated(self) -> bool:
        is_beaten = self.incumbent < self.score - SAME_SCORE * abs(self.score)
        return is_beaten and not is_infeasible(self.incumbent)


class IntegersOpening(Integers):
    """Under constraints, a descent with the integers of a random point would be wasted. So these go first."""

    def suits(self) -> bool:
        return OuterApproximation.suits(self.context)


class Focus(Local):
    """Takes one whole gradient at the best point, then descends in its steepest variables alone.

    Where only a few variables move at a time, an iteration then costs a small part of a gradient. The
    steepest one's neighbours join in, since in a chain or a mesh they are the next to move.
    """

    NAME: ClassVar[str] = "focus"
    POLISHES: ClassVar[bool] = False

    def suits(self) -> bool:
        return len(self.context.box.continuous) > 4 * FOCUS

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        context, columns = self.context, self.context.box.continuous
        steps = usable_steps(context, x, columns, FORWARD_STEP / 10 * context.box.scale(x)[columns])
        self.gradient: Differences | None = Differences(context, x, score, columns, steps)
        self.follow(self.gradient)

    def is_outdated(self) -> bool:
        return self.incumbent < self.score

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        if self.gradient and self.done:
            gradient, self.gradient = self.gradient, None
            steepest = abs(gradient.derivatives()[0]).argsort()[-FOCUS:]
            beside = np.arange(-FOCUS // 2, FOCUS // 2 + 1) + steepest[-1]
            columns = gradient.columns[np.union1d(steepest, beside.clip(0, len(gradient.columns) - 1))]
            self.follow(QuasiNewton(self.context, self.x, self.score, self.tol, False, columns))
        self.done |= self.iterations >= FOCUS_ITERATIONS
