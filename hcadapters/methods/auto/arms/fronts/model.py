"""Steps to where local quadratic models of the objectives and constraints say that the front lies.

A turn picks a leader, and fits models to the evaluated points around it, whoever proposed them. It minimises
a few weighted sums of the models within a trust region, with weights about the front's slope there. The
region is as wide as the data, and keeps a sum from sliding far along a concave front. The steps that promise
most hypervolume are tried as they are. The others are scattered by a share of their own length, which keeps
the data from collapsing onto the front, and narrows as the models and the leaders come to agree.

So one evaluation informs every weighting, where a descent by finite differences serves only its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arm import Setup
from hcadapters.methods.auto.arms.fronts.arm import FrontArm
from hcadapters.searches.fronts.leaders import LEAST_WEIGHT
from hcadapters.searches.fronts.local_models import LocalModels
from hcadapters.searches.fronts.quadratic_regression import QuadraticRegression
from hcadapters.searches.fronts.variation import mutate, novel
from hcadapters.searches.fronts.working_front import MAX_CATEGORIES, MAX_POINTS, WorkingFront
from hcadapters.searches.local.restoration import Repair

# A fit takes this many points for each coefficient.
POINTS_PER_TERM = 2
# This share of the fits reach up to so many times further, over points that are evenly spread in distance.
# Otherwise a crowd of points would shrink the trust region to its own size.
WIDE_SHARE, WIDENING = 0.2, 10.0
# This share of the turns work at an end of the front, which sets the scale for all the rest.
END_SHARE = 0.3
# This share of the others work in the middle of a gap, which steps from its edges would be slow to cross.
GAP_SHARE = 0.35
# Weighted sums in a turn, and the standard deviation of their log weights about the front's slope: enough of
# a choice that one step mostly lands where the front has room.
SUMS, WEIGHT_DEVIATION = 6, 0.7
# A turn tries this many points a variable, of which this share are unscattered. Fewer would need more fits.
BATCH, EXACT_SHARE = 0.5, 0.3
# The scatter, as a share of a step's length. Anything from a half to one did about as well.
SCATTER = 0.6
# With discrete variables the models also screen this many mutations, since rounding hides small steps.
MUTANTS = 24
# Turns are at least this share of the run apart, twice that after this many evaluations, and so on. A run
# that long has a cheap objective, beside which a fit is dear.
SPACING, SLOWING = 1 / 150, 15_000


class Steps(Proposal):
    """Points, each with what it would take to repair it. There is nothing without constraints."""

    def __init__(self, points: Array, repairs: list[Repair]) -> None:
        super().__init__(points)
        self.repairs = repairs


class FrontModel(FrontArm):
    """Fits models to the front's newest evaluations.

    Attributes
    ----------
    repairs : list of Repair
        Its promising points that proved infeasible, which go before any new fit.
    """

    NAME: ClassVar[str] = "model"

    def __init__(self, setup: Setup, front: WorkingFront) -> None:
        super().__init__(setup, front)
        self.ordered = np.flatnonzero(~setup.context.box.categorical)
        self.regression = QuadraticRegression()
        self.repairs: list[Repair] = []
        self.fitted_at = self.turns = 0

    @property
    def first_wait(self) -> float:
        return 0.0

    def suits(self) -> bool:
        return self.front.model_fit > 0

    @property
    def is_ready(self) -> bool:
        spent = self.context.spent
        is_due = spent - self.fitted_at >= int(SPACING * spent * (1 + spent / SLOWING))
        return bool(self.repairs) or (is_due and len(self.front.points) > 2)

    def offer(self, pending: Sequence[Proposal]) -> Proposal:
        if self.repairs:
            repairs, self.repairs = self.repairs, []
            return Steps(np.array([repair.point for repair in repairs]), repairs)
        context, box, rng, leaders = self.context, self.context.box, self.context.rng, self.leaders
        self.fitted_at = context.spent
        self.turns += 1
        end = self._end()
        centre, weights = self._aim(self.front.x, end)
        local = self._fit(centre)
        weights = weights * np.exp(WEIGHT_DEVIATION * rng.standard_normal((SUMS, len(weights))))
        candidates = np.tile(centre, (SUMS, 1))
        if len(self.ordered):
            candidates[:, self.ordered] += local.steps(weights if len(leaders) else weights[:1], rng)
        candidates = box.snap(box.clip(candidates))
        if len(box.continuous) < box.dimension:
            parents = np.where(rng.random((MUTANTS, 1)) < 0.5, centre, candidates[np.arange(MUTANTS) % SUMS])
            candidates = np.concatenate([candidates, mutate(box, parents, rng)])
            candidates = novel(box, candidates, local.points, rng)

        predicted = local.models.at(self._features(candidates, centre) / local.radius)
        scaled, excess = predicted[:, : len(leaders.ideal)], local.excess(predicted)
        gains = (
            leaders.gains(leaders.ideal + leaders.sides * scaled)
            if len(leaders) and end is None
            else 0 * excess
        )
        candidates = candidates[np.lexsort((scaled.dot(weights[0]), -gains, excess))]

        wanted = max(2, BATCH * box.dimension, min(SPACING * context.spent, 4 * box.dimension))
        count = context.whole_batches(int(wanted))
        points = candidates[np.arange(count) % SUMS]
        lengths = np.linalg.norm((points - centre)[:, self.ordered], axis=1, keepdims=True)
        lengths = np.where(lengths > 0, lengths, local.radius) * SCATTER / math.sqrt(box.dimension)
        lengths[: max(1, min(int(EXACT_SHARE * count), SUMS))] = 0.0
        points += lengths * ~box.categorical * rng.standard_normal(points.shape)
        if len(box.continuous) < box.dimension:  # the models know nothing of values that were never tried
            changed = rng.random(count) < 1 - len(box.continuous) / box.dimension
            changed[0] = False
            points[changed] = mutate(box, box.snap(box.clip(points[changed])), rng, among=box.discrete)
        points = novel(box, points, local.points, rng)
        return Steps(points, local.repairs(points, self._features(points, centre)))

    def receive(self, proposal: Steps, evaluations: Evaluations) -> None:  # type: ignore[override]
        super().receive(proposal, evaluations)
        scores, constraints, repairs = evaluations.scores, evaluations.constraints, proposal.repairs
        rows = np.flatnonzero((scores > 0) & (scores < np.inf))
        if not (repairs and len(rows)) or constraints is None:
            return
        promise = self.leaders.gains(evaluations.values[rows]) if len(self.leaders) else 1 / scores[rows]
        for i in (-promise).argsort(kind="stable")[: max(1, int(EXACT_SHARE * len(scores)), SUMS // 2)]:
            if promise[i] > 0 and repairs[rows[i]].advance(constraints[rows[i]]):
                self.repairs.append(repairs[rows[i]])

    def _end(self) -> int | None:
        """Return which end of the front this turn works at, if any. They come in order, at even intervals."""
        count = int(END_SHARE * self.turns)
        return count % len(self.leaders.ends) if count > int(END_SHARE * (self.turns - 1)) else None

    def _aim(self, x: Array, end: int | None) -> tuple[Array, Array]:
        """Return the point to work at, and the weights of the objectives there."""
        leaders, rng, objectives = self.leaders, self.context.rng, self.context.objectives
        if not len(leaders):
            return x, np.ones(objectives)
        if end is not None:
            return leaders.points[leaders.ends[end]], leaders.towards(end, LEAST_WEIGHT)
        rows = leaders.pick(1, rng) if (chance := rng.random()) < 0.5 else rng.integers(len(leaders), size=1)
        if chance < GAP_SHARE:
            rows = np.append(rows, leaders.neighbours(rows, np.ones((1, 1), np.intp), rng))
        centre = np.where(
            self.context.box.categorical, leaders.points[rows[0]], leaders.points[rows].mean(axis=0)
        )
        return centre, leaders.normal(leaders.values[rows].mean(axis=0))

    def _features(self, points: Array, centre: Array) -> Array:
        """Return offsets in the ordered variables, then in one-hot categories that are half a side apart."""
        box = self.context.box
        if not len(box.categories):
            return points - centre
        columns, rows = box.categories, np.concatenate([points, centre[None]])
        sizes = np.minimum(box.levels[columns], MAX_CATEGORIES).astype(np.intp)
        codes = ((rows[:, columns] - box.lower[columns]) * box.levels[columns]).astype(np.int64)
        flags = np.zeros((len(rows), sizes.sum()))
        flags[np.arange(len(rows))[:, None], sizes.cumsum() - sizes + codes % sizes] = math.sqrt(1 / 8)
        return np.concatenate([(points - centre)[:, self.ordered], flags[:-1] - flags[-1]], axis=1)

    def _fit(self, centre: Array) -> LocalModels:
        context, offsets = self.context, self._features(self.front.points, centre)
        squares, width = np.einsum("ij,ij->i", offsets, offsets), offsets.shape[1]
        count = min(MAX_POINTS, POINTS_PER_TERM * (width + 1) * (width + 2) // 2)
        rows = squares.argsort(kind="stable")
        if len(rows) > count and context.rng.random() < WIDE_SHARE:
            distances = np.sqrt(squares[rows])
            reach = distances[count] * WIDENING ** context.rng.random()
            rows = rows[_spread(distances[:-1].searchsorted(np.linspace(0, reach, count)), len(rows))]
        rows = rows[:count]
        data = self.front.points[rows], offsets[rows], self.front.outputs[rows]
        return LocalModels(context, self.leaders, self.regression, centre, *data)


def _spread(places: Array, count: int) -> Array:
    """Make rising places below `count` distinct, by moving those that repeat on to the next free one."""
    steps = np.arange(len(places))
    return np.minimum(np.maximum.accumulate(places - steps), count - len(places)) + steps
