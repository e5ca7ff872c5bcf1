"""A run of Auto: an opening, then the scheduler's turns, with a polish of each new best basin.

While points are evaluated one batch at a time, one strategy has the turn. When the caller asks for more while
some are out, several have: each row goes to the strategy with the earliest clock that is not waiting.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np

from hcadapters.core import checks
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.options import Option
from hcadapters.core.ranking import MAX_FEASIBLE
from hcadapters.core.search import Capability, Context, Method
from hcadapters.methods.auto.descent import Descent
from hcadapters.methods.auto.fitting import FitMethod
from hcadapters.methods.auto.fronts.method import FrontMethod
from hcadapters.methods.auto.job import Job
from hcadapters.methods.auto.lines import Lines
from hcadapters.methods.auto.model import Model
from hcadapters.methods.auto.mutation import MutationOpening
from hcadapters.methods.auto.quadratic import QuadraticOpening
from hcadapters.methods.auto.scheduler import SHARES, WIDE, Account, Scheduler
from hcadapters.methods.auto.strategy import Strategy
from hcadapters.methods.auto.survey import Survey
from hcadapters.searches.fitting.gauss_newton import suits_gauss_newton
from hcadapters.searches.local.choice import polish_reserve, uses_sqp
from hcadapters.searches.local.trust_region import TrustRegion

# The strategies that open a run, as far as they suit it.
OPENING: dict[str, type[Strategy]] = {
    "quadratic": QuadraticOpening,
    "model": Model,
    "mutation": MutationOpening,
    "survey": Survey,
}
STRATEGIES = ("model", "survey", *SHARES)
# A turn lasts this many gradients, and at least this share of the run.
TURN, LEAST_TURN = 6, 0.005
# In many variables under constraints, the descent's turn is this many times longer: no other search gains.
SQP_TURNS = 5
# The last polish is kept this share of the budget, and at most this many gradients.
POLISH_SHARE, POLISH_GRADIENTS = 0.1, 40
# Without a budget, a run ends after min(a + b d³, c d) fruitless evaluations, or after this share of the run
# if that is more. That is less than scipy's DE spends: basins multiply with d, until no wait would do.
WAIT, WAIT_SHARE = (250, 35, 1500), 0.5
# Once a feasible point is known, an infeasible one says little, and counts this much towards that wait.
# So does each call of a kept constraint that moves a point inside, in place of such a point.
INFEASIBLE_WEIGHT = 0.2


def _check_strategies(name: str, value: Any) -> list[Any]:
    return [checks.choice(*STRATEGIES)(name, strategy) for strategy in value]


class AutoMethod(Method):
    """It never starts anew. An attempt is a stretch of turns, or with `one_attempt`, one local descent."""

    OPTIONS: ClassVar = {
        "preset": Option(checks.choice("default"), "default", None),
        "tol": Option(checks.real(0, 1), 1e-11, None),
        "_without": Option(_check_strategies, (), None),  # for the ablation
    }
    CAPABILITIES: ClassVar = Capability.OPEN_PROPOSALS | Capability.SEVERAL_OBJECTIVES | Capability.NOISE
    VERSION: ClassVar = 3

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self.scheduler = Scheduler(context, options["tol"], options["_without"])
        self.opening: list[Strategy] = []  # strategies that run to their end, one after another
        self.opener: Account | None = None  # of the first of them
        self.turn: Account | None = None  # the last to be chosen, while its turn lasts
        self.polished = math.inf
        self.wants_polish, self.closed, self.has_modelled = True, False, False
        self.used, self.repair_calls = 0, context.repair_calls
        # The evaluations by their weight: now, and as the attempt began.
        self.counted = self.attempt_start = 0.0

    @classmethod
    def variant(cls, context: Context) -> type[Method]:
        # Two of these hold an AutoMethod, so they are imported late. This runs for every batch.
        if context.objectives > 1:
            return FrontMethod
        if context.is_noisy:
            from hcadapters.methods.auto.noisy import NoisyMethod

            return NoisyMethod
        if suits_gauss_newton(context):
            return FitMethod
        if context.costly and not context.one_attempt:
            from hcadapters.methods.auto.tuning import TuningMethod

            return TuningMethod
        return cls

    def begin(self, start: Array | None, score: float) -> None:
        if self.attempts:  # the one descent has ended, and the caller asks for more
            self.done, self.attempt_start = False, self.counted
            for account in self.scheduler.accounts.values():
                account.job = None
            return
        super().begin(start, score)
        context, without = self.context, self.options["_without"]
        kinds = [kind for name, kind in OPENING.items() if name not in without]
        if context.one_attempt:
            mixed = len(context.box.continuous) < context.box.dimension
            kinds = [Survey] if start is None else []
            kinds += [Descent, Lines, Descent] if mixed else [Descent]
        self.opening = [kind(context, self.options["tol"]) for kind in kinds]
        self._open()

    def _open(self) -> None:
        """Start the opening's next strategy that suits, if any is left."""
        while self.opening and not self.opening[0].suits(self.context):
            del self.opening[0]
        self.opener = Account("opening", self.opening[0], 0.0) if self.opening else None
        if self.opening:
            self.opening[0].start(self.x, self.score)

    def propose(self) -> Proposal:
        if self.context.workers > 1:
            return cast(Proposal, self.propose_another())
        account = self.opener or self.turn or cast(Account, self._choose())
        if isinstance(account.job, Job):
            return account.job.next_row()
        if isinstance(account.strategy, Model):
            return account.strategy.propose()
        proposal = account.strategy.propose()
        if proposal.groups is not None:  # the workers that it was made for have gone
            account.job = Job(proposal)
            return account.job.next_row()
        proposal.owner, account.job = account, True
        return proposal

    def propose_another(self) -> Proposal | None:
        account = self.opener
        if account and isinstance(account.strategy, Model):  # it need never wait
            return account.strategy.propose()
        if account is None or account.is_waiting:
            # The survey only sets the shares, and a first descent needs few workers, so the others go on.
            is_free = account is None or not self.context.one_attempt
            account = self._choose() if is_free and (account is None or self.score < math.inf) else None
        if account is None:
            return None
        if not isinstance(account.job, Job):
            proposal = account.strategy.propose()
            if len(proposal.points) < 2:
                proposal.owner, account.job = account, True
                return proposal
            account.job = Job(proposal)
        return account.job.next_row()

    def _choose(self) -> Account | None:
        is_last = self._is_closing()
        if (is_last or self.wants_polish or self.context.workers > 1) and self.score < self.polished:
            self.scheduler.polish(self.x, self.score, is_last)
        self.wants_polish, self.closed = False, self.closed or is_last
        self.turn = self.scheduler.choose(self.x, self.score)
        return self.turn

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        before, account = self.score, proposal.owner
        self.keep_best(evaluations.points, evaluations.scores)
        self._count(evaluations)
        if isinstance(account, Model):
            account.expect(proposal)
            if self.opener and self.opener.strategy is account:
                self._advance(self.opener, evaluations)
            self.wants_polish |= self.score < before
            return
        job, row = account if isinstance(account, tuple) else (None, 0)
        if job is not None:
            accounts = [self.opener, *self.scheduler.accounts.values()]
            account = next((each for each in accounts if each and each.job is job), None)
            if account is None:  # its strategy went on without it
                if isinstance(job.proposal.owner, TrustRegion):
                    job.proposal.owner.observe(evaluations.points, evaluations.scores)
                return
            job.settle(row, evaluations)
        account.used += len(evaluations.scores)
        if self.score < before:
            account.gain += before - self.score
        if job is None or job.is_complete:
            account.job = None
            self._advance(account, evaluations if job is None else job.results)

    def _count(self, evaluations: Evaluations) -> None:
        count = len(evaluations.scores)
        self.used += count
        self.counted += count + INFEASIBLE_WEIGHT * (self.context.repair_calls - self.repair_calls)
        self.repair_calls = self.context.repair_calls
        if evaluations.constraints is not None and self.score <= MAX_FEASIBLE:
            self.counted -= (1 - INFEASIBLE_WEIGHT) * int(np.count_nonzero(evaluations.scores > MAX_FEASIBLE))

    def _advance(self, account: Account, evaluations: Evaluations) -> None:
        strategy = account.strategy
        strategy.incumbent = self.score
        strategy.update(evaluations)
        length = max(TURN * (self.context.box.dimension + 2), LEAST_TURN * self.used)
        if self.context.box.dimension > WIDE and isinstance(strategy, Descent) and uses_sqp(self.context):
            length *= SQP_TURNS
        is_over = strategy.done or account.used >= length or self._is_closing()
        if is_over or isinstance(strategy, Model):
            self.context.iterations += 1
        if account is not self.opener:
            if is_over:
                self._end_turn(account)
        elif strategy.done:
            if isinstance(strategy, Survey):
                self.scheduler.heed(strategy)
                self._open_for_workers(strategy)
            del self.opening[0]
            self._open()
            if isinstance(strategy, QuadraticOpening):
                self.hear(strategy.recent())
                self.has_modelled = True
            self.done = self.context.one_attempt and not self.opening
        elif is_over:
            account.used = 0

    def _open_for_workers(self, survey: Survey) -> None:
        """The first ask did not show the workers, which make the quadratic model pay for longer."""
        context = self.context
        is_new = not (self.has_modelled or "quadratic" in self.options["_without"])
        if is_new and context.workers > 1 and not (context.one_attempt or survey.is_additive):
            self.opening.append(QuadraticOpening(context, self.options["tol"]))

    def _is_closing(self) -> bool:
        context = self.context
        reserve = polish_reserve(context, POLISH_SHARE, POLISH_GRADIENTS)
        return not (self.closed or self.opening) and context.is_closing(reserve)

    def _end_turn(self, account: Account) -> None:
        search = account.strategy
        paid = self.scheduler.end_turn(account, self.score)
        self.turn = None
        if search.done and search.score <= self.score:
            self.polished = self.score if search.POLISHES else self.polished
            self.wants_polish |= search.score < search.first_incumbent
        (a, b, c), d = WAIT, self.context.box.dimension
        patience = max(min(a + b * d**3, c * d), WAIT_SHARE * self.counted)
        is_due = self.counted - self.attempt_start >= patience / self.PATIENCE
        if is_due and not (paid or self.wants_polish):
            self.attempt_is_over, self.attempt_start = True, self.counted

    def hear(self, evaluations: Evaluations) -> None:
        self.wants_polish |= self.keep_best(evaluations.points, evaluations.scores)
        if self.opening and isinstance(self.opening[0], Model | QuadraticOpening):
            self.opening[0].observe(evaluations)

    def recent(self) -> Evaluations | None:
        opening = self.opening[0] if self.opening else None
        return opening.recent() if isinstance(opening, QuadraticOpening) else None

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        if self.opening and isinstance(self.opening[0], Model):
            return self.opening[0].spares(count, rng)
        return super().spares(count, rng)
