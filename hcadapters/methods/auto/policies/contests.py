"""Under noise, searches take the run one after another, and contests decide which point to believe.

1. A contest measures the noise at the best point, and a sample the spread of the values over the box.
2. Each search runs until it is done, and the next goes on from the incumbent.
3. Each time the run has grown by a third, the present search's point contests the incumbent, so a run that is
   stopped early has a fair answer too. So does a promising point that others have told.
4. The last evaluations of a budget estimate the winner.

Without a budget, the run ends once the estimates have stopped falling.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arm import Setup
from hcadapters.methods.auto.arms.contest import Contest
from hcadapters.methods.auto.arms.noisy import SAMPLE, Contender, SpreadSample, attempt_length
from hcadapters.methods.auto.portfolio import Account, Portfolio
from hcadapters.searches.local.restoration import restoration_cost


class Contests(Portfolio):
    """`x` and `score` are the incumbent and its estimate. With `one_attempt` it is done when its arms are.

    Attributes
    ----------
    contenders : list of (Contender, Account)
        The searches that are left. The first has the run, once the noise is measured.
    outsider : (ndarray, float) or None
        The best point that no search has proposed, since the last contest.
    is_last, is_for_outsider : bool
        Whether the latest contest was the budget's last, and whether it was for `outsider`.
    """

    def __init__(self, setup: Setup, *searches: Contender) -> None:
        self.contest = Contest(setup)
        self.judge, self.sample = Account(self.contest), Account(SpreadSample(setup))
        self.contenders = [(arm, Account(arm)) for arm in searches if arm.NAME not in setup.without]
        super().__init__(setup, [self.judge, self.sample, *(account for _, account in self.contenders)])
        for arm, _ in self.contenders[:-1]:
            arm.has_successor = True
        self.outsider: tuple[Array, float] | None = None
        self.is_last = self.is_for_outsider = False
        self.last_contest = self.attempt_start = setup.context.spent

    @property
    def present(self) -> tuple[Contender, Account] | None:
        """The search that has the run, if one has."""
        return self.contenders[0] if self.contenders and self.contenders[0][0].runs else None

    # When to hold a contest

    @property
    def reserve(self) -> int:
        """The evaluations that the last contest needs."""
        context = self.context
        total = context.spent + min(context.remaining, context.spent)
        count = context.whole_batches(max(2, round(self.setup.settings.last_contest * math.sqrt(total))))
        # Workers that would wait for a contest's first half get spare points, which cost budget.
        spares = 2 * (context.workers - 1) * (context.min_batch == 1)
        return count + spares + int(min(restoration_cost(context), total / 4))

    def _is_closing(self, rows: int) -> bool:
        """Whether `rows` more evaluations would leave too few for the last contest."""
        return self.context.is_closing(self.reserve + rows - 1)

    def _is_attempt_over(self) -> bool:
        return self.context.spent - self.attempt_start >= attempt_length(self.setup)

    def choose(self) -> Iterator[Account]:
        contest, present = self.contest, self.present
        self.is_last &= self.context.is_closing(3 * self.reserve)  # the budget may have been raised
        if present is None and contest.done:
            # A start is measured before the sample, whose luckiest point would otherwise take its place.
            if self.score == math.inf or contest.measured or self.sample.out:
                yield self.sample
                return
            self._hold_contest(0)
        if present and contest.done:
            yield present[1]
        if not contest.done:
            yield self.judge
            if present and present[0].CONCURRENT and not (present[0].done or self._is_closing(1)):
                yield present[1]

    def admits(self, account: Account, proposal: Proposal) -> bool:
        """A search makes way for the last contest."""
        proposal.may_repeat, rows = True, len(proposal.points)
        if account in (self.judge, self.sample) or self.is_last or not self.contest.done:
            return True
        if self._is_closing(rows):
            self._hold_contest(rows)
        return self.contest.done

    def _hold_contest(self, rows: int) -> None:
        """Put forward the present search's point. The contest is the last if `rows` more do not fit."""
        context, settings, present = self.context, self.setup.settings, self.present
        x, is_successor = present[0].candidate(self.x) if present else (self.x, True)
        count, last_count = settings.contest_values, 0
        if self._is_closing(rows):
            self.is_last, last_count = True, int(min(context.remaining, 3 * self.reserve))
            # Too few values to judge by are better spent on the estimate.
            is_few = last_count < 3 * max(count, context.min_batch)
            count = 0 if is_few and is_successor else max(1, last_count // 3)
        elif context.spent + context.remaining < settings.contest_gap * count:
            count = 2
        elif not context.budget and self._is_attempt_over():
            last_count = settings.estimate_values
        self.turn = None
        self.contest.hold(x, is_successor, count, last_count)

    # Results

    def note(self, account: Account | None, evaluations: Evaluations) -> None:
        """No single value displaces the incumbent. One that no search has seen may earn a contest."""
        points, scores, present = evaluations.points, evaluations.scores, self.present
        if account is not self.sample and (account or (present and present[0].TAKES_NEWS)):
            return
        if self.score == math.inf:
            self.keep_best(points, scores)
        elif len(scores) and scores.min() < (self.outsider[1] if self.outsider else math.inf):
            self.outsider = points[scores.argmin()].copy(), float(scores.min())

    def charge(self, account: Account) -> None:
        context, settings, values = self.context, self.setup.settings, self.setup.settings.contest_values
        if account is self.judge:
            self._after_contest()
        elif account is self.sample:
            if self.contest.measured:
                self._go_on()
        elif self.contest.done:
            size = context.whole_batches(max(values, context.workers // 2))
            gap = max((settings.contest_growth - 1) * self.last_contest, settings.contest_gap * size)
            is_due = context.spent - self.last_contest >= gap or (
                not context.budget and self._is_attempt_over()
            )
            if account.arm.done or (is_due and not self._is_closing(2 * values)):
                self._hold_contest(2 * values)

    def _after_contest(self) -> None:
        context, contest, settings, present = self.context, self.contest, self.setup.settings, self.present
        context.iterations += self.is_last
        self.last_contest = context.spent
        self.x, self.score = (contest.x, contest.score) if contest.measured else (self.x, math.inf)
        if self.score == math.inf:  # every value failed, so another start is needed
            return
        if present and self.is_for_outsider:
            if contest.has_won:
                present[0].move_to(self.x)
                self.forget_proposals(present[1])
        else:
            if present and present[0].judge(contest):
                self.forget_proposals(present[1])
            self._go_on()
        if self._is_attempt_over() and not context.one_attempt:
            self.attempt_is_over, self.attempt_start = True, context.spent
        outsider, self.outsider, self.is_for_outsider = self.outsider, None, False
        present = self.present
        is_free = present and not (
            present[0].TAKES_NEWS or self.done or self._is_closing(4 * settings.contest_values)
        )
        if outsider and is_free and outsider[1] < self.score - settings.noise_deviations * contest.level:
            self.is_for_outsider = True
            contest.hold(outsider[0], False, settings.contest_values)

    def _go_on(self) -> None:
        """Start the first search once the spread of the values is known, and the next when one is done."""
        if not self.present and self.context.record.nfev < SAMPLE and not self._is_closing(2 * SAMPLE):
            return
        previous = None
        while self.contenders and (arm := self.contenders[0][0]).done:
            if not arm.runs:
                arm.take_over(self.contest, previous)
            elif len(self.contenders) > 1:
                previous, account = self.contenders.pop(0)
                self.forget_proposals(account)
                self.accounts.remove(account)
            else:
                self.done, arm.done = self.context.one_attempt, False

    def spares(self, count: int, pending: Sequence[Proposal], rng: np.random.Generator) -> Array | None:
        return self.present[0].spares(count, (), rng) if self.present else None
