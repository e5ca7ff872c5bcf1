"""How Auto restarts CMA-ES, and when it gives a run up.

It is Auto's only population search. Beside it, L-SHADE and RDEx's rules gained nothing on bbob, CEC 2017 or
the trajectories, and neither did a small CMA-ES around the best point.
"""

from __future__ import annotations

import math
from typing import ClassVar

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.strategy import Landscape, Strategy
from hcadapters.searches.population.cma_es import CmaEs, usual_population

# A run's first standard deviation, in sides of the box.
FIRST_SIZE = 0.1
# The first run has this many times the usual population, and each later one this many times more.
FIRST_FACTOR, GROWTH = 2.0, 2.0
# In a single funnel, a known budget is better spent on one large run than on several small ones.
FUNNEL_FACTOR = 4.5
# A run takes about this many generations, times the root of the dimension, to settle.
GENERATIONS = 45


class WideCmaEs(Strategy):
    """Restarts over the whole box with a growing population, which sees through ever more ruggedness."""

    BOOST: ClassVar[float] = 2.5

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        box = self.context.box
        factor = (
            FUNNEL_FACTOR
            if self.landscape == Landscape.FUNNEL and self.allowance < math.inf
            else FIRST_FACTOR
        )
        wanted = usual_population(box.dimension) * factor * GROWTH ** min(self.runs - 1, 20)
        affordable = self.allowance / (GENERATIONS * math.sqrt(box.dimension))
        # Later runs start between two random points: afresh, but not in a corner.
        mean = self.x if self.runs == 1 else box.sample(2, self.context.rng).mean(axis=0)
        self.search = CmaEs(self.context, mean, FIRST_SIZE, self.tol, min(wanted, affordable))

    def propose(self) -> Proposal:
        return self.search.propose()

    def update(self, evaluations: Evaluations) -> None:
        search = self.search
        search.update(evaluations)
        self.x, self.score, self.done = (
            search.x,
            search.score,
            search.done or search.reachable > self.incumbent,
        )
        self.keep_pace(search.medians[-1], len(evaluations.scores))
