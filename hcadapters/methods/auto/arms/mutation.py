"""Runs of the discrete search: first a plain one, then ever longer anneals from the best point."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.searches.population.one_plus_one import OnePlusOne

# The range of an anneal's first temperature, in small losses: from hardly leaving the basin to melting it.
HEAT_RANGE = (0.25, 0.8)
# The first anneal lasts this many sweeps.
FIRST_SWEEPS = 10
# Each later one is this many times longer, since a slower cooling ends lower.
GROWTH = 1.5
# An anneal leaves this share of its evaluations for the descent that follows it.
COLD_SHARE = 0.15
# Its share counts an ordered integer this much beside a choice or a bit, since CMA-ES searches those well.
ORDERED_WEIGHT = 0.2
# Beside continuous variables it gets this much of that, since a change often needs them to follow.
MIXED_WEIGHT = 0.2
# Its share of new points is an average over about this many proposals, a few turns.
NOVELTY_MEMORY = 100
# The opening lasts at most this many evaluations a variable: on wide ranges it could creep on for long.
OPENING = 20


class Mutation(Arm):
    """Changes the discrete variables of the best point, and leaves the continuous ones as they are."""

    NAME: ClassVar[str] = "mutation"

    search: OnePlusOne

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        box = setup.context.box
        weights = np.where(box.categorical | (box.levels == 2), 1.0, ORDERED_WEIGHT) * box.discrete
        self.discreteness = float(weights.mean()) * (MIXED_WEIGHT if len(box.continuous) else 1.0)
        self.novelty = 1.0  # the share of its last proposals that held a new point

    @property
    def weight(self) -> float:
        """A repeat costs time but no evaluation, and shows that the neighbours have been tried."""
        return self.discreteness * self.novelty**2

    def suits(self) -> bool:
        return bool(self.context.box.discrete.any()) and not self.setup.is_noise_heavy

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.score = score
        self.search = search = OnePlusOne(self.context, x, score)
        if self.runs > 1:
            wanted = FIRST_SWEEPS * search.neighbours * GROWTH ** min(self.runs - 2, 20)
            search.heat = math.exp(self.context.rng.uniform(*np.log(HEAT_RANGE)))
            search.length = int(min(wanted, (1 - COLD_SHARE) * self.allowance))

    def propose(self) -> Proposal:
        self.spent = self.context.spent
        return self.search.propose()

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        self.novelty += ((self.context.spent > self.spent) - self.novelty) / NOVELTY_MEMORY

    def is_outdated(self) -> bool:
        return self.incumbent < self.score


class MutationOpening(Mutation):
    """The first descent in a wholly discrete space."""

    def suits(self) -> bool:
        return super().suits() and not len(self.context.box.continuous)

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        self.done |= self.search.used >= OPENING * self.context.box.dimension
