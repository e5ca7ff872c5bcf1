"""What a search of noisy values is to the contests, and how Auto restarts CMA-ES for such values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.arms.contest import Contest
from hcadapters.searches.population.noisy_cma_es import NoisyCmaEs
from hcadapters.searches.probes.design import latin_hypercube

# The spread of the values is taken from at least this many.
SAMPLE = 10
# CMA-ES's step size when it has the whole box before it, and when it refines a point under slight noise.
WIDE_STEP, NARROW_STEP = 0.2, 0.03
# Its first population is this many times the usual one, since more samples average more noise away.
FIRST_POPULATION = 2.3
# Slight noise hides nothing until the end, so there a smaller one gets further.
PRECISE_POPULATION = 1.6
# Each later one is this many times larger.
POPULATION_GROWTH = 1.5
# A run has stalled once its values have not fallen for this share of its life.
STALL = 0.7
# The best run gets this last share of the budget.
REFINING = 0.25


def attempt_length(setup: Setup) -> float:
    """Return the evaluations that give a search of noisy values a fair chance to find something better."""
    context, settings = setup.context, setup.settings
    least = settings.attempt_base + settings.attempt_per_variable * context.box.dimension
    return max(least, settings.attempt_share * context.spent)


class SpreadSample(Arm):
    """Points all over the box, whose values the noise is compared with."""

    def propose(self) -> Proposal:
        context = self.context
        count = context.whole_batches(int(min(SAMPLE, max(1, context.remaining // 2))))
        return Proposal(latin_hypercube(context.box, count, context.rng))

    def update(self, evaluations: Evaluations) -> None:
        """The record keeps the spread."""

    def end_turn(self) -> None:
        """A sample is no iteration of the search."""


class Contender(Arm):
    """A search whose best value is too low on average, so that it puts a point forward for contests.

    Attributes
    ----------
    has_successor : bool
        Whether another search takes over when this one is done.
    """

    # Whether it makes use of points that others have told. If not, those go to a contest.
    TAKES_NEWS: ClassVar[bool] = False

    has_successor = False

    def take_over(self, contest: Contest, previous: Contender | None) -> None:
        """Start from the incumbent."""
        self.start(contest.x, contest.score)

    @property
    def is_precise(self) -> bool:
        """Whether its point lies so near a minimum that a successor should start with small steps."""
        return False

    def candidate(self, incumbent: Array) -> tuple[Array, bool]:
        """Return the point that it believes best, and whether that only carries on from the incumbent."""
        raise NotImplementedError

    def judge(self, contest: Contest) -> bool:
        """Decide how to go on after a contest for its point. Return whether it has left its proposals."""
        raise NotImplementedError

    def move_to(self, x: Array) -> None:
        """Go on from another's point, which has won a contest."""
        raise NotImplementedError


class NoisyCma(Contender):
    """When a run has stalled, another starts elsewhere with a larger population. The best gets the end.

    With `one_attempt` it is done when its first run stalls. With asynchronous workers a generation waits for
    its slowest value, and the spare points of the idle workers do not steer the search.

    Attributes
    ----------
    champion : NoisyCmaEs
        The run that the incumbent comes from.
    """

    NAME: ClassVar[str] = "noisy_cma"

    search: NoisyCmaEs

    def take_over(self, contest: Contest, previous: Contender | None) -> None:
        if previous and previous.is_precise:
            self.champion = self._launch(contest.x, NARROW_STEP, PRECISE_POPULATION)
        else:
            self.champion = self._launch(contest.x, WIDE_STEP)

    def move_to(self, x: Array) -> None:
        self.champion = self._launch(x, NARROW_STEP)

    def _launch(self, x: Array, step_size: float, first: float = FIRST_POPULATION) -> NoisyCmaEs:
        factor = first * POPULATION_GROWTH ** min(self.runs, 20)
        self.start(x, math.inf)
        self.search = NoisyCmaEs(self.context, x, step_size, self.tol, factor)
        return self.search

    @property
    def turn_length(self) -> float:
        return 0

    def candidate(self, incumbent: Array) -> tuple[Array, bool]:
        # A run that has seen nothing but noise has only drifted, so its point must prove itself against x0.
        box, search = self.context.box, self.search
        is_at_start = box.anchor is not None and np.allclose(incumbent, box.to_working(box.anchor), 0, 1e-9)
        return search.x, search is self.champion and (search.has_signal or not is_at_start)

    def judge(self, contest: Contest) -> bool:
        context, search = self.context, self.search
        self.champion, idle = search if contest.has_won else self.champion, search.used - search.last_fall
        # If a run has seen nothing through the noise, no other would see more.
        has_stalled = search.has_signal and not search.is_falling and STALL * search.used < idle
        if context.one_attempt:
            self.done = search.done or idle > max(STALL * search.used, attempt_length(self.setup))
            search.done = False
        elif context.budget and context.remaining < REFINING * context.budget and not self.champion.done:
            self.search, self.done = self.champion, False
        elif search.done or (has_stalled and search.used < context.remaining):
            self._launch(context.box.sample(2, context.rng).mean(axis=0), WIDE_STEP)
        return self.search is not search

    def spares(self, count: int, pending: Sequence[Proposal], rng: np.random.Generator) -> Array:
        return self.search.sample(count, rng)
