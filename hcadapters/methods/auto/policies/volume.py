"""Shares that follow the hypervolume that each arm has lately added to a front.

Every arm has a least share, since one that searches widely pays only now and then. A share of 1 is divided
by their rates of gain. A short run belongs mostly to the quadratic models and to points between neighbours.
The longer a run is, the more goes to the searches that can leave a basin.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.arms.fronts.arm import FrontArm
from hcadapters.methods.auto.policies.shares import Share, ShareAccount, Shares
from hcadapters.methods.auto.portfolio import Account
from hcadapters.searches.fronts.stall import Stall
from hcadapters.searches.fronts.working_front import WorkingFront, bounded

# As the budget ends, the searches' least shares fall to this part of themselves.
LEAST_HORIZON = 0.1


class VolumeAccount(ShareAccount):
    """An account with its recent gain and cost, which fade together, and its infeasible points in a row."""

    arm: FrontArm

    def __init__(self, arm: Arm, nominal: Share) -> None:
        super().__init__(arm, nominal)
        self.volume = self.cost = 0.0
        self.infeasible = 0


class ByVolume(Shares):
    """All arms feed one `front`. An attempt is a stretch of evaluations in which that stands still."""

    ACCOUNT = VolumeAccount
    accounts: list[VolumeAccount]  # type: ignore[assignment]

    def __init__(
        self, setup: Setup, front: WorkingFront, arms: Mapping[Arm, Share], opening: Iterable[Arm]
    ) -> None:
        super().__init__(setup, arms, opening)
        self.front, self.stall = front, Stall(setup.context, front.leaders)
        for account in self.accounts:
            account.clock = account.arm.first_wait

    def start(self, x: Array, score: float) -> None:
        self.front.recall()
        super().start(x, self.front.score)

    def shares(self) -> list[float]:
        context, settings, front = self.context, self.setup.settings, self.front
        continuous = len(context.box.continuous)
        variables = continuous + settings.discrete_weight * (context.box.dimension - continuous)
        length = (context.budget or 2 * context.spent) / (settings.long_run * variables)
        # With more variables than the models can learn, the searches are all that there is.
        short, horizon = front.model_fit / (1 + length**4), max(front.horizon(), LEAST_HORIZON)
        total = sum(each.rate for each in self.accounts if each.arm.is_ready) or math.inf
        shares = []
        for each in self.accounts:
            arm = each.arm
            least = short * each.nominal.short + (1 - short) * each.nominal.usual
            least = arm.least_share(least, 1 - short) * (horizon if arm.PAYS_LATE else 1.0)
            shares.append(least / (1 + each.infeasible / settings.infeasible_patience) + each.rate / total)
        return shares

    def charge(self, account: VolumeAccount) -> None:  # type: ignore[override]
        count = max(account.used, 1)
        kept = math.exp(-count / max(self.setup.settings.rate_window * self.context.spent, 2 * count))
        account.volume, account.cost = kept * account.volume + account.arm.gain, kept * account.cost + count
        account.rate = account.volume / account.cost
        super().charge(account)
        self.attempt_is_over |= self.stall.check(count, self.score)

    def note(self, account: Account | None, evaluations: Evaluations) -> None:
        super().note(account, evaluations)
        if account is None:
            self.front.hear(evaluations)
        elif self.context.constrained and len(self.front.leaders):
            for each in self.accounts:
                if each is account:
                    each.infeasible = (
                        0 if (evaluations.scores == 0).any() else each.infeasible + len(evaluations)
                    )

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        super().receive(proposal, bounded(evaluations))

    def hear(self, evaluations: Evaluations) -> None:
        super().hear(bounded(evaluations))

    def outermost(self) -> Array:
        return self.front.outermost()

    def spares(self, count: int, pending: Sequence[Proposal], rng: np.random.Generator) -> Array | None:
        """Return points from the arms that have spares, by their shares."""
        box, sources = self.context.box, [each for each in self.accounts if not each.arm.PAYS_LATE]
        if self.opening:
            return box.sample(count, rng)
        if not (len(self.front.leaders) and sources):
            return None
        weights = np.array([each.share for each in sources]) + 1e-9
        counts = rng.multinomial(count, weights / weights.sum()).tolist()
        blocks = [each.arm.spares(n, (), rng) for each, n in zip(sources, counts, strict=True) if n]
        return np.vstack([block for block in blocks if block is not None])
