"""Cooperative search: each group of interacting variables has a portfolio of its own.

A group's search costs what its own size demands, and no other group's values drown its gains. The groups take
turns at the best point, and each gets evaluations in proportion to what it has lately gained by them. That is
contribution-based cooperative co-evolution (Omidvar, Li and Yao, 2011). It is also the search on planes, with
subspaces that follow the function.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.interactions import Interactions
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.arms.fitting import FitMultistart
from hcadapters.methods.auto.policies.shares import Share, ShareAccount, Shares
from hcadapters.methods.auto.portfolio import Account, Portfolio
from hcadapters.methods.auto.subset import OnSubset
from hcadapters.searches.probes.grouping import Grouping, usual_cost


class FindGroups(Arm):
    """One run of differential grouping around the best point."""

    search: Grouping

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.search = Grouping(self.context, x, score)


class Cooperation(Shares):
    """Opens with finding the groups. A subclass names the `RECIPE` that each of them runs.

    Attributes
    ----------
    current : ShareAccount or None
        The part whose turn it is. With workers too, there is one at a time.
    doubtful_below : float
        The size of score at which the variables that rounding hid should show, or 0 if it hid none.
    """

    NAME: ClassVar[str] = "groups"
    RECIPE: ClassVar[Callable[[Setup], Portfolio]]

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, {})
        self.current: ShareAccount | None = None
        self.finder = FindGroups(setup)
        self.doubtful_below, self.has_overlap = 0.0, False

    # As an arm

    def suits(self) -> bool:
        """Constraints tie the variables in ways that values do not show, and noise hides what they do."""
        context = self.context
        is_large = context.box.dimension >= self.setup.settings.least_grouped
        return is_large and not (context.has_any_constraint or context.is_noisy or context.costly)

    @property
    def is_ready(self) -> bool:
        if self.context.constrained:
            return False
        if self.runs:
            return bool(self.opening or self.accounts)
        is_known = self.context.record.get(Interactions) is not None
        return self.incumbent < math.inf and (is_known or (self._can_pay() and not self.setup.is_additive))

    def _can_pay(self) -> bool:
        cost = usual_cost(self.context.box.dimension)
        return self.context.remaining >= self.setup.settings.grouping_budget * cost

    @property
    def is_urgent(self) -> bool:
        """Nothing shows what it is worth until each group has had a turn.

        The pieces of a chain can wait: one descent does the work of all, and keeps them in step.
        """
        if self.finder.runs and self.finder.search.has_chain and (self.opening or self.has_overlap):
            return False
        return not self.runs or bool(self.opening) or not all(each.spent for each in self.accounts)

    @property
    def weight(self) -> float:
        return self.setup.settings.overlap_weight if self.has_overlap else 1.0

    @property
    def is_piecewise(self) -> bool:
        return bool(self.accounts)

    @property
    def turn_length(self) -> float:
        return self.setup.settings.turn_gradients * (self.context.box.dimension + 2)

    def start(self, x: Array, score: float) -> None:
        known = self.context.record.get(Interactions)
        if not (self.runs or known):
            self.opening = [Account(self.finder)]
        super().start(x, score)
        self.current = None
        if known:
            self._divide([np.searchsorted(self.context.box.free, group) for group in known.groups])

    def hear(self, evaluations: Evaluations) -> None:
        """A part learns of a better point when its turn comes."""
        self.note(None, evaluations)

    # The parts

    def after_opening_arm(self) -> None:
        context, found, settings = self.context, self.finder.search, self.setup.settings
        self.doubtful_below = found.has_faint * abs(found.base_score) / settings.regrouping_fall
        if found.groups:
            archive = context.record.get(Interactions) or Interactions(context.box.space)
            context.report(context.record.add, archive)
            context.report(archive.enter, [context.box.free[group] for group in found.groups])
            self._divide(found.groups)
        self.done = not self.accounts

    def _divide(self, groups: list[Array]) -> None:
        """Give each group a part, and the variables outside them one. Parts that are the same go on."""
        holders = np.bincount(np.concatenate(groups), minlength=self.context.box.dimension)
        parts = _packed(groups, int(self.setup.settings.most_parts))
        if len(ungrouped := np.flatnonzero(holders == 0)):
            parts.append(ungrouped)
        self.forget_proposals()
        earlier = {each.arm.view.columns.tobytes(): each for each in self.accounts}  # type: ignore[attr-defined]
        self.accounts, self.current, self.has_overlap = [], None, bool((holders > 1).any())
        for columns in parts:
            if not (account := earlier.get(columns.tobytes())):
                arm = OnSubset(self.setup, columns, type(self).RECIPE, bool((holders[columns] > 1).any()))
                account = ShareAccount(arm, Share(1.0))
                account.clock = self.time
            self.accounts.append(account)
        self.set_shares()

    def shares(self) -> list[float]:
        if not self.accounts:
            return []
        rates, settings = np.array([each.rate for each in self.accounts]), self.setup.settings
        return (rates / (rates.max() or 1.0) + settings.least_part_share / len(rates)).tolist()

    def boost(self, account: ShareAccount) -> float:
        rate = account.gain / max(account.used, 1) if account.gain < math.inf else 0.0
        account.rate = max(rate, self.setup.settings.rate_memory * account.rate)
        return 1.0

    def choose(self) -> Iterator[Account]:
        if self.opening:
            return
        if self.current is None:
            self.current = min(self.accounts, key=lambda each: each.clock)
            self.time = max(self.time, self.current.clock)
        arm, arm.incumbent = self.current.arm, self.score
        if arm.done or arm.is_outdated():
            arm.start(self.x, self.score)
        yield self.current

    def review(self, account: Account) -> None:
        if account is self.current or account.arm is self.finder:
            super().review(account)

    def charge(self, account: ShareAccount) -> None:  # type: ignore[override]
        super().charge(account)
        self.current, context = None, self.context
        cost = (self.finder.runs + 1) * usual_cost(context.box.dimension)
        is_cheap = cost <= self.setup.settings.regrouping_share * context.spent and self._can_pay()
        if abs(self.score) < self.doubtful_below and is_cheap:
            self.opening = [Account(self.finder)]
            self._open()


class AfterMultistart(Cooperation):
    """In a fit, one descent is often all that is needed. So this waits for a second minimum, or a budget."""

    def __init__(self, setup: Setup, multistart: FitMultistart) -> None:
        super().__init__(setup)
        self.multistart = multistart

    def suits(self) -> bool:
        return super().suits() and not self.context.box.is_open  # a fit puts its open sides out of reach

    @property
    def is_ready(self) -> bool:
        wanted = 1 if self.context.budget else 2
        return super().is_ready and (len(self.multistart.search.basins) >= wanted or not self.multistart.runs)


def _packed(groups: list[Array], most: int) -> list[Array]:
    """Put the smallest groups together in pairs, until there are at most so many."""
    parts = list(groups)
    while len(parts) > most:
        parts.sort(key=len)
        count = min(len(parts) - most, len(parts) // 2)
        parts[: 2 * count] = map(np.union1d, parts[: 2 * count : 2], parts[1 : 2 * count : 2])
    return parts
