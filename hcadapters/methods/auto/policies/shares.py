"""The one way in which arms share evaluations: stride scheduling (Waldspurger and Weihl, 1995).

Each arm has a clock, which a turn moves on by its evaluations divided by the arm's share, and the earliest
clock goes next. So each arm gets evaluations in proportion to its share, and none with a share is ever shut
out. An arm saves up no time while it rests. When its share changes, the wait that it still has changes too.

The policies that build on this differ only in how they set the shares.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import ClassVar

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable
from hcadapters.methods.auto.arm import Arm, Landscape, Setup
from hcadapters.methods.auto.portfolio import Account, Portfolio
from hcadapters.searches.local.choice import uses_sqp


class Share(Saveable):
    """The share that a recipe gives an arm. Only the ratios within one recipe matter.

    Parameters
    ----------
    usual : float
        The share where none of the others applies.
    funnel, multi_funnel : float
        The share on these kinds of `Landscape`.
    short : float
        The share in a short search for a front.
    constrained, additive : float
        Factors on the share: where descents use the constraints' values, and in a sum of one-variable terms.
    """

    def __init__(
        self,
        usual: float,
        *,
        funnel: float | None = None,
        multi_funnel: float | None = None,
        short: float | None = None,
        constrained: float = 1.0,
        additive: float = 1.0,
    ) -> None:
        self.usual, self.constrained, self.additive = usual, constrained, additive
        self.funnel, self.multi_funnel, self.short = (
            usual if share is None else share for share in (funnel, multi_funnel, short)
        )

    def given(self, setup: Setup) -> float:
        """Return the share, by what is known of the problem."""
        share = self.usual
        if setup.landscape != Landscape.RUGGED:
            share = self.funnel if setup.landscape == Landscape.FUNNEL else self.multi_funnel
        if self.constrained != 1 and uses_sqp(setup.context):
            share *= self.constrained
        return share * self.additive if setup.is_additive and not setup.context.constrained else share


class ShareAccount(Account):
    """An account with a share and a clock.

    Attributes
    ----------
    rate : float
        What the arm has lately gained for each evaluation, where the policy measures that.
    is_free : bool
        Whether the arm was urgent as its turn began, so that the turn costs it nothing.
    """

    def __init__(self, arm: Arm, nominal: Share) -> None:
        super().__init__(arm)
        self.nominal = nominal
        self.share, self.clock, self.rate = 1.0, 0.0, 0.0
        self.is_free = False

    def place(self) -> tuple[bool, float]:
        """Return what orders the accounts. An arm that need not wait counts its open rows as spent."""
        return (
            not self.arm.is_urgent,
            self.clock + self.out / self.share if self.arm.CONCURRENT else self.clock,
        )


class Shares(Portfolio):
    """Gives each arm its share of the evaluations. `time` is the clock of the latest turn."""

    ACCOUNT: ClassVar[type[ShareAccount]] = ShareAccount
    accounts: list[ShareAccount]  # type: ignore[assignment]

    def __init__(self, setup: Setup, arms: Mapping[Arm, Share], opening: Iterable[Arm] = ()) -> None:
        super().__init__(setup, [self.ACCOUNT(arm, share) for arm, share in arms.items()], opening)
        self.time = 0.0

    def shares(self) -> list[float]:
        """Return each account's share now."""
        return [each.nominal.given(self.setup) * each.arm.weight for each in self.accounts]

    def boost(self, account: ShareAccount) -> float:
        """Judge a turn, and return the factor by which it is charged less."""
        return 1.0

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.set_shares()

    def after_opening_arm(self) -> None:
        self.set_shares()

    def set_shares(self) -> None:
        for account, share in zip(self.accounts, self.shares(), strict=True):
            if share != account.share:
                wait = account.clock - self.time
                if wait > 0:
                    account.clock = self.time + (wait * account.share / share if share else 0.0)
                account.share = share

    def queue(self) -> list[ShareAccount]:
        """Return the accounts that want evaluations, in the order in which they get them."""
        ready = []
        for account in self.accounts:
            account.arm.incumbent = self.score
            if account.share and (account.split or account.arm.is_ready):
                ready.append(account)
            elif account.clock < self.time:
                account.clock = self.time
        return sorted(ready, key=ShareAccount.place)

    def choose(self) -> Iterator[Account]:
        queue = self.queue()
        for account in queue:
            if not (account.in_turn or account.is_waiting):
                arm = account.arm
                account.is_free = arm.is_urgent
                if not account.is_free:
                    self.time = max(self.time, account.clock)
                if self.context.budget:
                    arm.allowance = self.context.remaining * account.share / sum(each.share for each in queue)
                if arm.done or arm.is_outdated():
                    arm.start(self.x, self.score)
            yield account

    def charge(self, account: ShareAccount) -> None:  # type: ignore[override]
        boost = self.boost(account)
        if account.share and not account.is_free:
            account.clock += max(account.used, 1) / (account.share * boost)
        if account.arm.done:
            account.clock = max(account.clock, self.time)
        self.set_shares()
