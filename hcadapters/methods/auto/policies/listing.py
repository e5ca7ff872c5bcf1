"""Fixed shares, for a run that lists many minima and ends once it finds no more."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.search import Method
from hcadapters.methods.auto.policies.shares import Shares
from hcadapters.methods.auto.portfolio import Account


class Listing(Shares):
    """The points that the run begins with are the first starts, and without restarts the only ones.

    An attempt is a stretch of evaluations in which no new minimum was among the wanted ones.
    """

    attempt_start = 0

    def hear(self, evaluations: Evaluations) -> None:
        super().hear(evaluations)
        if not any(account.arm.runs for account in self.accounts):
            scores = evaluations.scores
            rows = scores.argsort(kind="stable")[: np.count_nonzero(scores < math.inf)]
            self.setup.basins.waiting += list(evaluations.points[rows[::-1]])

    def outermost(self) -> Array | None:
        """Open sides move out once for any wanted minimum. After that only the best moves them."""
        basins = self.setup.basins
        return basins.points[: basins.wanted] if self.context.box.growth == 1 and len(basins) else None

    def review(self, account: Account) -> None:
        super().review(account)
        self.done = not (self.setup.restarts or self.setup.basins.waiting) and account.arm.done
        context, settings, found_at = self.context, self.setup.settings, self.setup.basins.found_at
        wait = max(settings.wait_linear * context.box.dimension, settings.listing_wait * found_at)
        has_stalled = context.spent - found_at >= wait
        if has_stalled and context.spent - self.attempt_start >= wait / Method.PATIENCE**2:
            self.attempt_is_over, self.attempt_start = True, context.spent
