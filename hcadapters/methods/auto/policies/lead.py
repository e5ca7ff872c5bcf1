"""One arm leads, since it knows the kind of problem, and says how much it leaves to a general search."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import ClassVar

from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.policies.shares import Share, Shares
from hcadapters.methods.auto.portfolio import Account, Portfolio


class Lead(Arm):
    """An arm that runs throughout, and hears of all that the others find.

    Attributes
    ----------
    attempt_is_over : bool
        Whether it has had a fair chance to find something better, for as long as that holds.
    """

    ENDLESS: ClassVar[bool] = True
    LISTENS: ClassVar[bool] = True

    attempt_is_over = False

    def leaves(self) -> float:
        """Return the general search's evaluations for each of its own."""
        raise NotImplementedError

    @property
    def is_sure(self) -> bool:
        """Whether an attempt may end without waiting for the general search to end one."""
        return False

    @property
    def has_confirmed(self) -> bool:
        """Whether it has shown the best point to be a minimum."""
        return False

    def next_attempt(self) -> None:
        """Take note that an attempt has ended."""


class Led(Shares):
    """The `lead` has a share of 1, beside its `helpers` and the `general` portfolio."""

    def __init__(
        self,
        setup: Setup,
        lead: Lead,
        general: Portfolio,
        helpers: Mapping[Arm, Share] | None = None,
        opening: Iterable[Arm] = (),
    ) -> None:
        super().__init__(setup, {**(helpers or {}), general: Share(1.0), lead: Share(1.0)}, opening)
        self.lead, self.general = lead, general

    def shares(self) -> list[float]:
        left = self.lead.leaves() if self.lead.runs else 1.0  # the ablation may have taken the lead out
        shares = zip(self.accounts, super().shares(), strict=True)
        return [left if account.arm is self.general else share for account, share in shares]

    def review(self, account: Account) -> None:
        super().review(account)
        lead, general = self.lead, self.general
        has_general_ended = general.attempt_is_over or not general.runs
        if lead.attempt_is_over and (lead.is_sure or has_general_ended):
            lead.next_attempt()
        elif lead.runs or not general.attempt_is_over:
            return
        self.attempt_is_over, general.attempt_is_over = True, False

    @property
    def has_confirmed(self) -> bool:
        return self.lead.has_confirmed
