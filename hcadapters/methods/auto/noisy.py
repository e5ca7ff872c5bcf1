"""A run of Auto on a noisy objective.

1. It measures the noise at the best point, and compares it with the spread of the values over the box.
2. Where the noise is slight, or the evaluations are few, the ordinary Auto searches first (ordinary.py).
3. CMA-ES for noisy values goes on from there. When a run of it has stalled, another starts elsewhere with a
   larger population, and the best run gets the end of the budget.

Each time the run has grown by a third, the present search's point contests the incumbent
(recommendation.py), so a run that is stopped early has a fair answer too. The last evaluations of a budget
estimate the winner. Without a budget, the run ends once the estimates have stopped falling.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Capability, Context, Method
from hcadapters.methods.auto.method import AutoMethod
from hcadapters.methods.auto.ordinary import CLEAR_GAIN, OrdinaryAuto
from hcadapters.methods.auto.recommendation import Recommendation
from hcadapters.searches.local.restoration import restoration_cost
from hcadapters.searches.population.noisy_cma_es import NoisyCmaEs
from hcadapters.searches.probes.design import latin_hypercube

# The spread of the values is taken from at least this many.
SAMPLE = 10
# A contest takes this many values, the fewest whose ranks can prove anything. Where the run may end on it,
# the winner's estimate takes this many.
CONTEST, ESTIMATE = 5, 12
# Contests come each time the run has grown by this factor, and by this many times their size.
GROWTH, LEAST_GAP = 1.33, 12
# The last contest takes this many times the root of the budget: its error matters less than the point's.
RESERVE = 1.0
# CMA-ES's step size when it has the whole box before it, and when it refines a point under slight noise.
WIDE_STEP, NARROW_STEP = 0.2, 0.03
# Its first population is this many times the usual one, and each later one this many times larger.
FIRST_FACTOR, POPULATION_GROWTH = 2.3, 1.5
# A run has stalled once its values have not fallen for this share of its life.
STALL = 0.7
# The best run gets this last share of the budget.
REFINING = 0.25
# An attempt lasts so many evaluations and so many a variable, or this share of the run.
ATTEMPT, ATTEMPT_SHARE = (100, 60), 0.2


class NoisyMethod(Method):
    """It never starts anew. With `one_attempt` it is done when its first run of CMA-ES stalls.

    Attributes
    ----------
    search : OrdinaryAuto, NoisyCmaEs or None
        What searches now; None until the noise is measured.
    champion : OrdinaryAuto, NoisyCmaEs or None
        The search that the incumbent comes from.
    out : Proposal or None
        The open proposal that is not the ordinary Auto's.
    waiting : Proposal or None
        A proposal of `search` that had to make way for the last contest.
    outsider : (ndarray, float) or None
        The best point that others have told since the last contest.
    is_last, is_outsiders : bool
        Whether the latest contest was the budget's last, and whether it was for `outsider`.
    """

    OPTIONS: ClassVar = AutoMethod.OPTIONS
    CAPABILITIES: ClassVar = Capability.NOISE | Capability.OPEN_PROPOSALS

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self.best = Recommendation(context, self.x)
        self.search: OrdinaryAuto | NoisyCmaEs | None = None
        self.champion: OrdinaryAuto | NoisyCmaEs | None = None
        self.out: Proposal | None = None
        self.waiting: Proposal | None = None
        self.outsider: tuple[Array, float] | None = None
        self.first_level = context.noise  # a few repeats may miss the outliers that gave the noise away
        self.is_last = self.is_outsiders = False
        self.runs = 0
        self.last_contest = self.attempt_start = context.spent

    def begin(self, start: Array | None, score: float) -> None:
        if not self.attempts:
            super().begin(start, score)
        self.done = False

    @property
    def reserve(self) -> int:
        """The evaluations that the last contest needs."""
        context = self.context
        total = context.spent + min(context.remaining, context.spent)
        count = context.whole_batches(max(2, round(RESERVE * math.sqrt(total))))
        # Workers that would wait for a contest's first half get spare points, which cost budget.
        spares = 2 * (context.workers - 1) * (context.min_batch == 1)
        return count + spares + int(min(restoration_cost(context), total / 4))

    @property
    def attempt_length(self) -> float:
        return max(ATTEMPT[0] + ATTEMPT[1] * self.context.box.dimension, ATTEMPT_SHARE * self.context.spent)

    def _is_closing(self, rows: int) -> bool:
        """Whether `rows` more evaluations would leave too few for the last contest."""
        return self.context.is_closing(self.reserve + rows - 1)

    @property
    def wants_check(self) -> bool:
        return False  # a poll would follow the luckiest value

    def propose(self) -> Proposal:
        return cast(Proposal, self.propose_another())

    def propose_another(self) -> Proposal | None:
        """Only the ordinary Auto has more to offer while a generation or a contest is out."""
        self.is_last &= self.context.is_closing(3 * self.reserve)  # the budget may have been raised
        proposal = None if self.out else self._next()
        if proposal is None and isinstance(self.search, OrdinaryAuto) and not self._is_closing(1):
            proposal = None if self.search.done else self.search.offer()
        if proposal is not None:
            proposal.may_repeat = True
        return proposal

    def _next(self) -> Proposal | None:
        context, search = self.context, self.search
        if self.best.done and search:
            proposal = self.waiting or (
                search.offer() if isinstance(search, OrdinaryAuto) else search.propose()
            )
            if proposal is None:
                return None
            if self.is_last or not self._is_closing(len(proposal.points)):
                self.waiting, self.out = None, proposal if isinstance(search, NoisyCmaEs) else None
                return proposal
            self.waiting = proposal
            self._contest(len(proposal.points))
        elif self.best.done:
            # A start is measured before the sample, whose luckiest point would otherwise take its place.
            if self.score == math.inf or self.best.incumbent:
                count = context.whole_batches(int(min(SAMPLE, max(1, context.remaining // 2))))
                self.out = Proposal(latin_hypercube(context.box, count, context.rng))
                return self.out
            self._contest(0)
        self.out = self.best.propose()
        return self.out

    def _contest(self, rows: int) -> None:
        """Put forward the present search's point. The contest is the last if `rows` more do not fit."""
        context, search = self.context, self.search
        x = search.candidate() if isinstance(search, OrdinaryAuto) else search.x if search else self.x
        # A run that has seen nothing but noise has only drifted, so its point must prove itself against x0.
        box, is_blind = context.box, isinstance(search, NoisyCmaEs) and not search.has_signal
        is_drift = (
            is_blind and box.anchor is not None and np.allclose(self.x, box.to_working(box.anchor), 0, 1e-9)
        )
        is_successor = search is self.champion and not is_drift
        count, last_count = CONTEST, 0
        if self._is_closing(rows):
            self.is_last, last_count = True, int(min(context.remaining, 3 * self.reserve))
            # Too few values to judge by are better spent on the estimate.
            is_few = last_count < 3 * max(CONTEST, context.min_batch)
            count = 0 if is_few and is_successor else max(1, last_count // 3)
        elif context.spent + context.remaining < LEAST_GAP * CONTEST:
            count = 2
        elif not context.budget and context.spent - self.attempt_start >= self.attempt_length:
            last_count = ESTIMATE
        self.best.contest(x, is_successor, count, last_count)

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        context, search = self.context, self.search
        is_own, self.out = proposal is self.out, None if proposal is self.out else self.out
        if is_own and not self.best.done:
            self.best.update(evaluations)
            if self.best.done:
                self._after_contest()
            return
        if isinstance(search, OrdinaryAuto):
            search.receive(proposal, evaluations)
        elif search and is_own:
            search.update(evaluations)
            context.iterations += 1
        else:  # the first sample, or a late proposal of the ordinary Auto
            self.adopt(evaluations.points, evaluations.scores)
            if search is None and self.best.incumbent:
                self._choose()
            return
        gap = max(
            (GROWTH - 1) * self.last_contest,
            LEAST_GAP * context.whole_batches(max(CONTEST, context.workers // 2)),
        )
        ends_attempt = not context.budget and context.spent - self.attempt_start >= self.attempt_length
        is_due = (ends_attempt or context.spent - self.last_contest >= gap) and not self._is_closing(
            2 * CONTEST
        )
        if self.best.done and (search.done or is_due):
            self._contest(2 * CONTEST)

    def _after_contest(self) -> None:
        context, best = self.context, self.best
        context.iterations += self.is_last
        self.last_contest = context.spent
        self.x, self.score = (best.x, best.score) if best.incumbent else (self.x, math.inf)
        if self.score == math.inf:  # every value failed, so another start is needed
            return
        if not self.is_outsiders:
            self.champion = self.search if best.has_won else self.champion
            self._choose()
        elif best.has_won:
            self._launch(NARROW_STEP)
        if context.spent - self.attempt_start >= self.attempt_length and not context.one_attempt:
            self.attempt_is_over, self.attempt_start = True, context.spent
        outsider, self.outsider = self.outsider, None
        is_free = isinstance(self.search, NoisyCmaEs) and not (self.done or self._is_closing(4 * CONTEST))
        self.is_outsiders = False
        if outsider and is_free and outsider[1] < self.score - CLEAR_GAIN * context.noise:
            self.is_outsiders = True
            best.contest(outsider[0], False, CONTEST)

    def _choose(self) -> None:
        """Decide, after a contest, which search goes on."""
        context, search, champion = self.context, self.search, self.champion
        if search is None and context.record.nfev < SAMPLE and not self._is_closing(2 * SAMPLE):
            return  # the spread of the values is not yet known
        if search is None:
            level = max(self.first_level, context.noise)
            search = self.search = self.champion = OrdinaryAuto(
                context, self.options, self.x, self.score, level
            )
        elif isinstance(search, OrdinaryAuto):
            search.review(self.score)
        if isinstance(search, OrdinaryAuto):
            if search.done:
                self._launch(NARROW_STEP if search.is_slight and len(search.scores) else WIDE_STEP)
            return
        idle = search.used - search.last_fall
        is_ending = context.budget and context.remaining < REFINING * context.budget
        if context.one_attempt:
            self.done = search.done or idle > max(STALL * search.used, self.attempt_length)
            search.done = False
        elif is_ending and isinstance(champion, NoisyCmaEs) and not champion.done:
            self.search, self.waiting = champion, self.waiting if champion is search else None
        # If a run has seen nothing through the noise, no other would see more.
        elif search.done or (
            search.has_signal
            and not search.is_falling
            and STALL * search.used < idle
            and search.used < context.remaining
        ):
            self._launch(WIDE_STEP, context.box.sample(2, context.rng).mean(axis=0))

    def _launch(self, step_size: float, elsewhere: Array | None = None) -> None:
        """Start a run of CMA-ES, by default from the incumbent."""
        factor = FIRST_FACTOR * POPULATION_GROWTH ** min(self.runs, 20)
        start = self.x if elsewhere is None else elsewhere
        self.search = NoisyCmaEs(self.context, start, step_size, self.options["tol"], factor)
        self.champion = self.search if elsewhere is None else self.champion
        self.waiting, self.runs = None, self.runs + 1

    def adopt(self, points: Array, scores: Array) -> None:
        if self.score == math.inf:
            self.keep_best(points, scores)
        elif len(scores) and scores.min() < (self.outsider[1] if self.outsider else math.inf):
            self.outsider = points[scores.argmin()].copy(), float(scores.min())

    def hear(self, evaluations: Evaluations) -> None:
        if isinstance(self.search, OrdinaryAuto):
            self.search.hear(evaluations)
        else:
            self.adopt(evaluations.points, evaluations.scores)

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        if isinstance(self.search, NoisyCmaEs):
            return self.search.sample(count, rng)
        return self.search.method.spares(count, rng) if self.search else super().spares(count, rng)
