"""The arms of a run whose objective gives its residuals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.fit import Fit
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.policies.lead import Lead
from hcadapters.searches.fitting.gauss_newton import GaussNewton
from hcadapters.searches.fitting.multistart import SAME, Multistart
from hcadapters.searches.fitting.starts import Starts
from hcadapters.searches.local.choice import gradient_cost, polish_reserve

# This share of the budget is kept for the last polish.
POLISH_SHARE = 0.2
# Gauss-Newton steps converge in at most about this many gradients.
POLISH_GRADIENTS = 10
# The general searches join after this many fruitless evaluations per variable.
ALONE = 200
# With integers, which the multistart only draws, they join much sooner.
ALONE_WITH_INTEGERS = 20
# After the first attempt, each further one lasts this share of the search's wait.
LATER_ATTEMPT = 0.05
# A turn lasts this many gradients, about one descent with the linear parameters solved for.
TURN_GRADIENTS = 3


class FitMultistart(Lead):
    """Descents from screened starts, with variable projection.

    Its first attempt lasts until it has settled and the best point is polished.

    Attributes
    ----------
    used, attempt_end : int
        The evaluations of all arms: so far, and when the attempt may end.
    """

    NAME: ClassVar[str] = "multistart"

    search: Multistart

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        context = setup.context
        self.search = Multistart(
            setup.basins, Starts(context, context.box.anchor), context.box.lower + 0.5, self.tol
        )
        self.used = self.attempt_end = 0
        self.has_closed = self.has_stalled = False

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        box, search, fit = self.context.box, self.search, self.context.record.get(Fit)
        if box.anchor is not None:
            search.x = box.clip(box.to_working(box.anchor))
        if score < math.inf:
            search.basins.waiting.append(x)
            if fit and fit.score == score:
                search.x, search.score, search.residuals = x, score, fit.residuals

    def leaves(self) -> float:
        box, search = self.context.box, self.search
        wait = (ALONE_WITH_INTEGERS if box.discrete.any() else ALONE) * box.dimension
        self.has_stalled |= search.used - search.found_at >= wait and not (box.is_open or search.is_exact)
        return float(self.has_stalled)

    @property
    def turn_length(self) -> float:
        return TURN_GRADIENTS * gradient_cost(self.context)

    @property
    def is_urgent(self) -> bool:
        return self.search.is_polishing or self._wants_polish()

    def _is_closing(self) -> bool:
        return self.context.is_closing(polish_reserve(self.context, POLISH_SHARE, POLISH_GRADIENTS))

    def _is_polished(self) -> bool:
        return not self.search.score < self.search.polished * (1 - 1e-9)

    def _wants_polish(self) -> bool:
        if self.search.is_polishing or self._is_polished():
            return False
        return self._is_due() or (not self.has_closed and self._is_closing())

    def _is_due(self) -> bool:
        """Whether an attempt may end, once the best is polished."""
        search = self.search
        if not self.setup.restarts:
            return bool(search.basins)
        return search.is_settled and (search.is_exact or self.used >= self.attempt_end)

    def propose(self) -> Proposal:
        if self._wants_polish():
            self.search.polish()
        self.has_closed = self.has_closed or self._is_closing()
        return self.search.propose()

    def update(self, evaluations: Evaluations) -> None:
        search = self.search
        # The engine needs a turn after a polish, to compare the new minimum with any others.
        may_end = not (search.is_polishing and len(search.basins) > 1)
        search.update(evaluations)
        self.count(len(evaluations))
        self.attempt_is_over &= may_end

    def hear(self, evaluations: Evaluations) -> None:
        search, before = self.search, self.search.score
        if search.adopt(evaluations) and search.score < before * (1 - SAME):
            search.basins.waiting = [search.x]
        self.count(len(evaluations))

    def count(self, evaluations: int) -> None:
        """Count evaluations, and see whether they end the attempt."""
        self.used += evaluations
        self.attempt_is_over = self._is_polished() and not self.search.is_polishing and self._is_due()

    @property
    def is_sure(self) -> bool:
        """Whether the best fit is exact, or was found twice."""
        return self.search.is_exact or (self.search.repeats > 0 and not self.context.box.discrete.any())

    @property
    def has_confirmed(self) -> bool:
        return self.search.has_converged and self._is_polished()

    def next_attempt(self) -> None:
        if self.context.budget:
            self.search.seek_twins()
        self.attempt_is_over = False
        self.attempt_end = self.used + math.ceil(LATER_ATTEMPT * self.search.wait)

    def spares(self, count: int, pending: Sequence[Proposal], rng: np.random.Generator) -> Array:
        search = self.search
        near = search.basins[0] if search.basins else None
        columns = np.arange(self.context.box.dimension)
        if near and len(search.starts.searched):
            columns = search.starts.choose(near.weak, rng)
        return search.starts.draw(search.x, near, columns, count, rng)[0]


class FitDescent(Arm):
    """Descends from the user's guess in few evaluations, to the multistart's first minimum."""

    NAME: ClassVar[str] = "descent"

    search: GaussNewton

    def __init__(self, setup: Setup, multistart: FitMultistart) -> None:
        super().__init__(setup)
        self.multistart = multistart

    def suits(self) -> bool:
        return self.context.box.anchor is not None and self.context.record.best.score < math.inf

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.search = GaussNewton(self.context, x, score, self.tol)

    @property
    def turn_length(self) -> float:
        return self.multistart.turn_length

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        if self.done:
            self.multistart.search.basins.waiting = []
            self.multistart.search.start_from(self.search)
            self.multistart.count(0)
