"""How Auto restarts CMA-ES, and when it gives a run up.

It is Auto's only population search. Beside it, L-SHADE and RDEx's rules gained nothing on bbob, CEC 2017 or
the trajectories, and neither did a small CMA-ES around the best point.
"""

from __future__ import annotations

import math
from typing import ClassVar

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.methods.auto.arm import Arm, Landscape, Setup
from hcadapters.searches.population.cma_es import CmaEs, usual_population
from hcadapters.searches.start import Start

# A run's first standard deviation, in sides of the box.
FIRST_STEP = 0.1
# The first run has this many times the usual population.
FIRST_POPULATION = 2.0
# In a single funnel, a known budget is better spent on one large run than on several small ones.
FUNNEL_POPULATION = 4.5
# Each later run's population is this many times larger, as in IPOP-CMA-ES.
POPULATION_GROWTH = 2.0
# A run takes about this many generations, times the root of the dimension, to settle.
GENERATIONS = 45
# The share is halved once the lag is so many evaluations per variable, plus this share of the run.
LAG_PER_VARIABLE, LAG_SHARE = 100, 0.1


class Cma(Arm):
    """Restarts over the whole box with a growing population, which sees through ever more ruggedness.

    Attributes
    ----------
    lag : int
        The evaluations since it last led, or halved its `gap` from the lead. Its share falls with them.
    near_runs : int
        1 if a small run at the scale of the user's start came first, since no better point lay far from it.
    """

    NAME: ClassVar[str] = "cma"
    BOOST: ClassVar[float] = 2.5

    search: CmaEs

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.lag, self.gap = 0, math.inf
        self.near_runs = 0

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.search = self.launch()

    def launch(self) -> CmaEs:
        """Return the next run. Later ones start between two random points: afresh, but not in a corner."""
        start = Start.of(self.context) if self.runs == 1 else None
        if start and start.is_narrow and start.holds(self.x):
            search, self.near_runs = self.sized(self.x, FIRST_STEP, 1.0), 1
            search.distribution.scales = start.widths.copy()
            return search
        runs = self.runs - self.near_runs
        is_funnel = self.setup.landscape == Landscape.FUNNEL and self.allowance < math.inf
        factor = FUNNEL_POPULATION if is_funnel else FIRST_POPULATION
        mean = self.x if runs == 1 else self.context.box.sample(2, self.context.rng).mean(axis=0)
        return self.sized(mean, FIRST_STEP, factor * POPULATION_GROWTH ** min(runs - 1, 20))

    def sized(self, mean: Array, step_size: float, factor: float) -> CmaEs:
        """Return a run with `factor` times the usual population, or the most with which it can settle."""
        dimension = self.context.box.dimension
        affordable = self.allowance / (GENERATIONS * math.sqrt(dimension))
        return CmaEs(
            self.context, mean, step_size, self.tol, min(factor * usual_population(dimension), affordable)
        )

    def is_futile(self) -> bool:
        """Whether the run seems unable to get beyond the best point."""
        return self.search.reachable > self.incumbent - self.precision

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        self.done |= self.is_futile()
        gap = self.search.medians[-1] - self.incumbent
        self.lag += len(evaluations.scores)
        if self.incumbent >= self.score < self.first_incumbent or gap < self.gap / 2:
            self.gap, self.lag = gap, 0

    @property
    def weight(self) -> float:
        context = self.context
        return 1 / (1 + self.lag / (LAG_PER_VARIABLE * context.box.dimension + LAG_SHARE * context.spent))
