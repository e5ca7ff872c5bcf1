"""A population with crossover, kept diverse by niches.

The leaders are too few and too alike where a front is hard to reach: they all descend into the first basin,
or gather at its easiest end. Here each direction in the space of objectives is a niche that keeps its own
best members, dominated or not, as in MOEA/D-M2M (Liu, Gu and Zhang, 2014). Children come from simulated
binary crossover (Deb and Agrawal, 1995) and from differential evolution.
"""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from hcadapters.core import pareto
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arm import Setup
from hcadapters.methods.auto.arms.fronts.arm import FrontArm
from hcadapters.searches.fronts.variation import mutate, novel
from hcadapters.searches.fronts.working_front import WorkingFront
from hcadapters.searches.probes.design import latin_hypercube

# This many members times the root of the run's length, which balances their number against the generations.
MEMBERS_PER_ROOT, MEMBERS_RANGE = 0.6, (10, 100)
MEMBERS_PER_NICHE = 3
# This share of the mates are leaders: enough to pass on their finds, too few to take over at once.
MIGRANTS = 0.1
# This share of the children step by a difference, scaled by a factor in this range.
DIFFERENCES, FACTORS = 0.5, (0.3, 0.9)
# A difference moves every variable or this share of them, and crossover exchanges this share.
FEW, EXCHANGED = 0.1, 0.6
# Crossover's distribution index, and the share of its children that mutate, over this many decades.
INDEX, MUTATED, DECADES = 10, 0.5, 2.0
# A dominated member ranks this many places lower in its niche.
DOMINATED = 1.5
# This share of the members are chosen as if there were no constraints, so that they can cross infeasible
# ground, as in IDEA (Ray and others, 2009).
RELAXED = 0.4


class NichedPopulation(FrontArm):
    """Members are sorted, best first."""

    NAME: ClassVar[str] = "population"

    def __init__(self, setup: Setup, front: WorkingFront) -> None:
        super().__init__(setup, front)
        context = setup.context
        self.points, self.values = np.empty((0, context.box.dimension)), np.empty((0, context.objectives))
        self.scores = np.empty(0)

    @property
    def size(self) -> int:
        context = self.context
        wanted = MEMBERS_PER_ROOT * math.sqrt(context.budget or 2 * context.spent)
        return min(int(max(MEMBERS_RANGE[0], min(wanted, MEMBERS_RANGE[1]))), context.piece)

    def propose(self) -> Proposal:
        box, rng, leaders, members = self.context.box, self.context.rng, self.leaders, self.points
        count = self.context.whole_batches(self.size)
        if len(members) < min(4, self.size):
            return Proposal(latin_hypercube(box, count, rng))
        picks, chances = rng.integers(len(members), size=(4, count)), rng.random((5, count, 1))
        parents, mates, others = members[np.minimum(picks[0], picks[1])], members[picks[2]], members[picks[3]]
        if len(leaders):
            migrants = leaders.points[rng.integers(len(leaders), size=count)]
            mates = np.where(chances[0] < MIGRANTS, migrants, mates)
        uniform = rng.random(parents.shape)
        spread = np.where(uniform < 0.5, 2 * uniform, 1 / (2 - 2 * uniform)) ** (1 / (INDEX + 1))
        crossed = (
            mates + parents + np.copysign(spread, rng.random(parents.shape) - 0.5) * (mates - parents)
        ) / 2
        stepped = parents + (FACTORS[0] + (FACTORS[1] - FACTORS[0]) * chances[1]) * (mates - others)
        is_step = chances[2] < DIFFERENCES
        moved = np.where(box.categorical, mates, np.where(is_step, stepped, crossed))
        rates = np.where(is_step, np.where(chances[3] < 0.5, FEW, 1.0), EXCHANGED)
        children = box.clip(np.where(rng.random(parents.shape) < rates, moved, parents))
        mutated = (~is_step & (chances[4] < MUTATED))[:, 0]
        children[mutated] = mutate(box, box.snap(children[mutated]), rng, DECADES)
        return Proposal(novel(box, children, np.concatenate([members, leaders.points]), rng))

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        self.hear(evaluations)

    def hear(self, evaluations: Evaluations) -> None:
        found = evaluations.scores < np.inf
        if not found.any():
            return
        points = np.concatenate([evaluations.points[found], self.points])
        values = np.concatenate([evaluations.values[found], self.values])
        scores = np.concatenate([evaluations.scores[found], self.scores])
        order = self._order(values, scores)
        if scores.any():
            relaxed = self._order(values, 0 * scores)[: int(RELAXED * self.size)]
            is_relaxed = np.isin(order, relaxed)
            order = order[is_relaxed | (np.cumsum(~is_relaxed) <= self.size - len(relaxed))]
        kept = order[: self.size]
        self.points, self.values, self.scores = points[kept], values[kept], scores[kept]

    def _order(self, values: Array, scores: Array) -> Array:
        """Sort rows by their place within their niche, where feasibility comes first."""
        count, objectives = values.shape
        shifted, front = values - values.min(axis=0), pareto.nondominated(values)
        # The front's range, less its outliers, or the members' where the front has shrunk to a corner.
        sides = np.maximum(
            np.sort(shifted[front], axis=0)[int(0.9 * len(front))], np.sort(shifted, axis=0)[count // 2]
        )
        sides = np.where(sides > 0, sides, np.maximum(shifted.max(axis=0), 1e-300))
        scaled = np.minimum(shifted / sides, 1e100)
        inner = pareto.directions(max(2, self.size // MEMBERS_PER_NICHE), objectives)
        directions = np.concatenate(
            [np.eye(objectives), inner / np.linalg.norm(inner, axis=1, keepdims=True)]
        )
        niches = scaled.dot(directions.T).argmax(axis=1)
        # An augmented Chebyshev distance. The offset keeps a niche on an axis from ignoring that objective.
        distances = (scaled / (directions[niches] + 0.1)).max(axis=1) + 0.05 * scaled.sum(axis=1)
        order = np.lexsort((distances, scores, niches))
        places = np.empty(count)
        places[order] = np.arange(count) - niches[order].searchsorted(niches[order]) + DOMINATED
        places[front] -= DOMINATED
        places[order[1:][distances[order[1:]] == distances[order[:-1]]]] += count  # copies come last
        return np.lexsort((distances, scores, places))
