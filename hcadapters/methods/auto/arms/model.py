"""Bayesian optimisation as Auto's opening, for when evaluations are few."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from hcadapters.core import ranking
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context
from hcadapters.engine import supply
from hcadapters.methods.auto.arm import Arm
from hcadapters.searches.bayesian.observations import Observations
from hcadapters.searches.bayesian.picker import LEAST_VALUES, MAX_ROUNDS, Picker
from hcadapters.searches.probes.design import latin_hypercube

# The model begins to pick once it has this many points of a Latin hypercube.
FIRST_POINTS = 8
# A start or related runs take their place, for as long as they are trusted more than this.
LEAST_TRUST = 0.5
# A budget of this many evaluations per variable is few. A pick costs milliseconds, and the other arms do as
# well with more. Each further evaluation in the budget takes one from the model's quota.
FEW_PER_VARIABLE = 30
# Whatever the dimension, a budget of LEAST_FEW is few, and one above FEW is not.
LEAST_FEW, FEW = 100, 300
# With more than a few evaluations it opens only the search of discrete variables, for up to this many.
DISCRETE_EVALUATIONS = 100
# Its quota falls with the square of the dimension past this one, since a pick's cost grows with that.
FULL_DIMENSION = 300
# On smooth ground it leaves this share of its quota to a descent, and more the larger the budget is.
POLISH_SHARE = 0.55
# A descent with fewer gradients than this gets no further than the model.
USEFUL_GRADIENTS = 4
# Ground is too rough for finite differences if the local process leaves this much unexplained. With a larger
# budget a descent is worth trying on rougher ground.
ROUGH = 0.6


class Bayesian(Arm):
    """Picks points by a Gaussian process, which allows for those that are out."""

    NAME: ClassVar[str] = "model"
    CONCURRENT: ClassVar[bool] = True

    @staticmethod
    def quota(context: Context) -> float:
        """Return how many of the run's first evaluations the model may choose."""
        box, total = context.box, context.spent + context.remaining
        if context.has_gradient and len(box.continuous):  # then an iteration of a descent is one evaluation
            return min(total / 2, DISCRETE_EVALUATIONS * float(box.discrete.mean()))
        few = min(max(FEW_PER_VARIABLE * box.dimension, LEAST_FEW), FEW)
        quota = max(min(total, 2 * few - total), DISCRETE_EVALUATIONS * float(box.discrete.mean()))
        return (FEW if total == math.inf else quota) * min(1.0, FULL_DIMENSION / box.dimension) ** 2

    @classmethod
    def has_quota(cls, context: Context) -> bool:
        """Whether enough of its quota is left to be worth a model."""
        quota = cls.quota(context)
        return quota >= min(FIRST_POINTS, context.remaining) and context.spent < quota

    def suits(self) -> bool:
        return self.has_quota(self.context)

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        context = self.context
        supply.keep_pages(supply.MANY_VARIABLES)  # a pick's arrays are as large as their batches
        self.picker = Picker(context)
        self.design = latin_hypercube(context.box, context.whole_batches(FIRST_POINTS), context.rng)
        # It may yet hear of the starting point, with its constraints and its inactive variables.
        has_value = score < math.inf and not (context.constrained and ranking.is_infeasible(score))
        self.starting = (x, score) if has_value else None
        # What is left of the guides' first points. They are chosen at the first offer, after any news.
        self.guided: Array | None = None

    def hear(self, evaluations: Evaluations) -> None:
        if len(told := evaluations.told()):
            self.keep_best(told.points, told.scores)
            self.picker.observe(told)

    def offer(self, pending: Sequence[Proposal]) -> Proposal:
        """Return what is left of the first points, or else a batch of picks."""
        context = self.context
        if self.starting and self.starting[1] < self.score:
            x, scores = self.starting[0], np.array([self.starting[1]])
            self.hear(Evaluations(x[None], scores, scores=scores))
        self.starting, out = None, self._points(pending)
        count = max(context.min_batch, context.workers // MAX_ROUNDS)
        picker, lacking = self.picker, FIRST_POINTS - self.seen.count - len(out)
        if self.guided is None:
            self.guided = picker.guides.first_points(self.seen, picker.beliefs.conditions, context.rng)
        is_guided = picker.guides.trust > LEAST_TRUST
        if is_guided and len(self.guided):
            points, self.guided = self.guided[:count].copy(), self.guided[count:]
        elif lacking > 0 and len(self.design) and not (is_guided and picker.values_known >= LEAST_VALUES):
            count = count if context.costly or context.workers > 1 else max(count, lacking)
            points, self.design = self.design[:count].copy(), self.design[count:]
        else:
            points = self.pick(count, out)
        return Proposal(points)

    def pick(self, count: int, out: Array) -> Array:
        """Return the model's choice, given the rows that are out."""
        return self.picker.pick(count, out, self.context.rng, learns=True)

    def _points(self, pending: Sequence[Proposal]) -> Array:
        points = np.concatenate([self.design[:0], *(proposal.points for proposal in pending)])
        return self.context.box.snap(points) if len(points) else points

    def update(self, evaluations: Evaluations) -> None:
        self.hear(evaluations)
        self.done = self.is_finished()

    def spares(self, count: int, pending: Sequence[Proposal], rng: np.random.Generator) -> Array:
        return self.picker.pick(count, self._points(pending), rng, learns=False)

    @property
    def seen(self) -> Observations:
        return self.picker.beliefs.observations

    @property
    def is_exact(self) -> bool:
        """Whether the objective has shown that no steps or noise would spoil finite differences."""
        return self.seen.has_converged and self.picker.is_smooth

    def is_finished(self) -> bool:
        """Whether to hand over: at the quota; sooner for a descent on smooth ground; later on stepped."""
        context, box, beliefs = self.context, self.context.box, self.picker.beliefs
        seen, quota = beliefs.observations, self.quota(context)
        # Points that others told count half, so that a long warm start does not keep the model for ever.
        used, total = max(context.spent, seen.count / 2), context.spent + context.remaining
        may_descend = len(box.continuous) > 0 and (context.constrained or not box.discrete.any())
        if may_descend and self.is_exact:
            return True
        scarcity = min(1.0, FEW_PER_VARIABLE * box.dimension / total) ** 2
        if used < ((1 - POLISH_SHARE) * scarcity * quota if total < math.inf else quota):
            return False
        is_stepped = (seen.has_ties or seen.is_on_lattice) and not context.has_gradient
        if len(box.continuous) and not 2 * FEW < total < math.inf and is_stepped:
            return used >= 2 * FEW
        buys_gradients = USEFUL_GRADIENTS * (len(box.continuous) + 2) <= context.remaining < math.inf
        is_smooth = context.constrained or beliefs.unexplained * scarcity < ROUGH
        return used >= quota or (may_descend and buys_gradients and is_smooth)
