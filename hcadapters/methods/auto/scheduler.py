"""Auto's scheduler: it gives evaluations to whichever strategy is improving the best point.

It is stride scheduling (Waldspurger and Weihl, 1995). The strategies take turns. Each has a clock, which a
turn moves on by its evaluations divided by the strategy's share, and the earliest clock goes next. So each
gets evaluations in proportion to its share, and none is ever shut out. Four things set a share:

- the kind of landscape that the survey found;
- a boost while the strategy improves the best point about as fast as any other;
- a factor for the strategy that found the best basin;
- a cut for a population that has long trailed the best point.
"""

from __future__ import annotations

from collections.abc import Collection
from math import inf

from hcadapters.core.checks import Array
from hcadapters.core.ranking import MAX_FEASIBLE
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context
from hcadapters.methods.auto.descent import Descent, Focus, Integers
from hcadapters.methods.auto.job import Job
from hcadapters.methods.auto.lines import Lines
from hcadapters.methods.auto.mutation import Mutation
from hcadapters.methods.auto.quadratic import Quadratic
from hcadapters.methods.auto.region import WideCmaEs
from hcadapters.methods.auto.restarts import Magnitudes, Planes, Restart
from hcadapters.methods.auto.strategy import Landscape, Strategy
from hcadapters.methods.auto.survey import Survey
from hcadapters.searches.local.choice import uses_sqp
from hcadapters.searches.local.curvature import MAX_DENSE

# Each strategy with its shares on the three kinds of `Landscape`.
SHARES: dict[str, tuple[type[Strategy], tuple[float, float, float]]] = {
    "descent": (Descent, (1.0, 1.0, 1.0)),
    "lines": (Lines, (0.3, 0.3, 0.3)),
    "region": (WideCmaEs, (9.0, 8.0, 1.0)),
    "planes": (Planes, (0.7, 1.0, 3.0)),
    "restart": (Restart, (0.5, 1.0, 1.5)),
    "focus": (Focus, (1.0, 1.0, 1.0)),
    "quadratic": (Quadratic, (1.0, 1.0, 1.0)),
    "mutation": (Mutation, (30.0, 30.0, 30.0)),
    "integers": (Integers, (0.7, 0.7, 0.7)),
    "magnitudes": (Magnitudes, (0.5, 0.5, 0.5)),
}
# Under constraints these shares are multiplied: SQP uses their values, where the populations only rank.
CONSTRAINED_FACTORS = {"descent": 10.0, "restart": 8.0, "integers": 15.0, "lines": 0.1}
# Above this dimension a population learns too slowly to be relied on, and lines get this share.
WIDE, WIDE_LINES_SHARE = 100, 9.0
# In a sum of one-variable terms, a descent from elsewhere finds nothing that lines would not.
ADDITIVE_FACTOR = 0.1
# The strategy that found the best basin gets this many times its share. Finding one is a gain above this
# share of all that the turns have gained.
BEST_BASIN_FACTOR, NEW_BASIN = 3.0, 1e-6
# A turn pays if it gains more than rounding, at this share of the best rate among the running strategies.
ROUNDING, COMPETITIVE = 1e-14, 0.1
# Under noise, a gain of fewer standard deviations than this may be luck, and counts for nothing.
LUCK = 3.0
# A lag halves a share once it reaches this many evaluations a variable, plus this share of the run.
GRACE = (100, 0.1)
# A strategy that creeps on would take everything, so it loses half its boost once it has had this many
# gradients, by the kind of landscape, plus two a variable, which BFGS needs to learn its matrix.
BOOST_GRADIENTS = (160, 40, 160)
# The clock's head start for the first and the last polish, as a share of that many gradients.
HEAD_START = 0.035


class Account(Saveable):
    """A strategy with its share, its clock and its evaluations.

    Attributes
    ----------
    rate : float
        Its gain an evaluation in its last turn.
    used, gain
        The evaluations of its present turn, and by how much they have lowered the best score.
    job : Job, True or None
        What it is waiting for: a proposal that goes out by rows, one that went out whole, or nothing.
    """

    def __init__(self, name: str, strategy: Strategy, share: float) -> None:
        self.name, self.strategy, self.share = name, strategy, share
        self.clock = self.rate = self.gain = 0.0
        self.spent = self.used = 0
        self.in_turn = False
        self.job: Job | bool | None = None

    @property
    def is_waiting(self) -> bool:
        """Whether it has nothing to hand out until results come back."""
        return self.job is not None and not (isinstance(self.job, Job) and self.job.has_rows)


class Scheduler(Saveable):
    """Several turns may be under way, each until `end_turn`. The descent takes turns only after `polish`."""

    def __init__(self, context: Context, tol: float, without: Collection[str]) -> None:
        self.context = context
        self.accounts = {
            name: Account(name, kind(context, tol), shares[Landscape.RUGGED])
            for name, (kind, shares) in SHARES.items()
            if kind.suits(context) and name not in without
        }
        self.holder: Account | None = None
        self.time = self.gained = 0.0
        self.spent = 0

    def heed(self, survey: Survey) -> None:
        """Set the shares by what the survey found."""
        for name, account in self.accounts.items():
            account.strategy.landscape, account.share = survey.landscape, SHARES[name][1][survey.landscape]
        if lines := self.accounts.get("lines"):
            if self.context.box.dimension > WIDE:
                lines.share = WIDE_LINES_SHARE
            if survey.is_additive:  # one whole sweep comes before all but the descent's first turn
                lines.clock, lines.share = -inf, max(lines.share, 1.0)
        if survey.is_additive and lines and not self.context.constrained:
            for name in {"planes", "restart"} & self.accounts.keys():
                self.accounts[name].share *= ADDITIVE_FACTOR

    def polish(self, x: Array, score: float, is_last: bool) -> None:
        """Have the descent run from the best point."""
        if descent := self._descent(score):
            if is_last or not descent.strategy.runs:
                descent.clock = self.time - self._boost_length(descent.strategy) * HEAD_START
            elif descent.strategy.done:  # it saves up no time while it rests
                descent.clock = max(descent.clock, self.time)
            if descent.strategy.done and not descent.in_turn:
                descent.strategy.start(x, score)

    def choose(self, x: Array, score: float) -> Account | None:
        """Return whose rows go out next, given the best point. If need be, start its turn and a run."""
        descent = self._descent(score)
        ready = [each for each in self.accounts.values() if each is not descent or not each.strategy.done]
        account = min(
            (each for each in ready if not each.is_waiting), key=lambda each: each.clock, default=None
        )
        if (
            descent
            and not (descent.strategy.done or descent.is_waiting)
            and self._is_urgent(descent, account)
        ):
            account = descent
        if account is None or account.in_turn:
            return account
        self.time, account.in_turn = max(self.time, account.clock), True
        strategy = account.strategy
        strategy.incumbent = score
        if self.context.budget:
            strategy.allowance = self.context.remaining * self._share(account) / sum(map(self._share, ready))
        if strategy.done or strategy.is_outdated():
            strategy.start(x, score)
        return account

    def end_turn(self, account: Account, score: float) -> bool:
        """Charge a turn, after which the best score is `score`, and return whether it paid."""
        strategy, used, gain = account.strategy, max(account.used, 1), account.gain
        account.used, account.gain, account.in_turn = 0, 0.0, False
        gain = gain if gain > LUCK * self.context.noise else 0.0
        account.rate = gain / used
        rates = [each.rate for each in self.accounts.values() if not each.strategy.done]
        pays = gain > ROUNDING * abs(score) and account.rate >= COMPETITIVE * max(rates, default=0.0)
        account.spent += used
        self.spent += used
        boost = (
            1 + (strategy.BOOST - 1) / (1 + (account.spent / self._boost_length(strategy)) ** 2)
            if pays
            else 1.0
        )
        account.clock += used / (self._share(account) * boost)
        if strategy.done:
            account.clock = max(account.clock, self.time)
        # The step from no value, or from an infeasible point, says nothing of the objective's scale.
        self.gained = self.gained + gain if gain <= MAX_FEASIBLE else 0.0
        if gain > NEW_BASIN * self.gained and not isinstance(strategy, Descent):
            self.holder = account
        return pays

    def _is_urgent(self, descent: Account, other: Account | None) -> bool:
        """Whether the descent goes first. It cannot use all workers, and may trail the others for a while."""
        if descent.spent and other and other.clock == -inf:
            return False
        is_young = descent.spent < self._boost_length(descent.strategy)
        return not descent.spent or (self.context.workers > 1 and (is_young or descent.rate > 0))

    def _descent(self, score: float) -> Account | None:
        """Return the descent, stopped if it is left behind: it would chase a strategy that still falls."""
        descent = self.accounts.get("descent")
        if descent and not descent.in_turn:
            descent.strategy.incumbent = score
            descent.strategy.done = descent.strategy.done or descent.strategy.is_outdated()
        return descent

    def _share(self, account: Account) -> float:
        grace = GRACE[0] * self.context.box.dimension + GRACE[1] * self.spent
        share = (
            account.share * account.strategy.weight * (BEST_BASIN_FACTOR if account is self.holder else 1.0)
        )
        if uses_sqp(self.context):
            share *= CONSTRAINED_FACTORS.get(account.name, 1.0)
        return share / (1 + account.strategy.lag / grace)

    def _boost_length(self, strategy: Strategy) -> float:
        dimension = self.context.box.dimension
        return (BOOST_GRADIENTS[strategy.landscape] + 2 * min(dimension, MAX_DENSE)) * (dimension + 2)
