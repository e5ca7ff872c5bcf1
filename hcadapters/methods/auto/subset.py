"""A portfolio that searches only some of the variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.portfolio import Portfolio
from hcadapters.searches.basins import Basins
from hcadapters.searches.view import Subspace

# Once the portfolio's scores are this many times the true ones, they lack digits, and it starts anew.
LOST_DIGITS = 1e3


class Lifted(Proposal):
    """The `inner` proposal of a subspace in all variables, with what held when it was made."""

    def __init__(self, inner: Proposal, view: Subspace, offset: float, run: int) -> None:
        super().__init__(view.lift(inner.points), inner.wants_gradient)
        self.inner, self.may_repeat = inner, inner.may_repeat
        self.offset, self.run, self.spent = offset, run, view.whole.spent


class OnSubset(Arm):
    """Runs the portfolio of a `recipe` in `columns`. The other variables keep the best point's values.

    When those change, every score changes by about the same amount. So the portfolio goes on where it was,
    and sees scores less that `offset`.

    Attributes
    ----------
    offset : float
        NaN until the portfolio's best point has been evaluated with the new values of the others.
    is_tied : bool
        Whether its variables interact with others, so that its minimum moves with them.
    """

    CONCURRENT: ClassVar[bool] = True

    def __init__(
        self, setup: Setup, columns: Array, recipe: Callable[[Setup], Portfolio], is_tied: bool = False
    ) -> None:
        super().__init__(setup)
        self.view, self.is_tied, self.offset = Subspace(setup.context, columns), is_tied, 0.0
        self.portfolio = recipe(setup.within(self.view))
        self.join: Proposal | None = None

    @property
    def turn_length(self) -> float:
        return self.setup.settings.part_gradients * (len(self.view.columns) + 2)

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        portfolio, self.view.base, self.score, self.join = self.portfolio, x, score, None
        if not (portfolio.runs and abs(portfolio.score) <= LOST_DIGITS * abs(score) < math.inf):
            self._start_anew()
        elif np.array_equal(x[self.view.columns], portfolio.x):
            self._go_on(score)
        else:
            self.offset = math.nan

    def _start_anew(self) -> None:
        self.offset, self.portfolio.setup.basins = 0.0, Basins(self.view)
        self.portfolio.start(self.x[self.view.columns], self.score)

    def _go_on(self, own_score: float) -> None:
        """Take the true score of the portfolio's best point."""
        self.offset = own_score - self.portfolio.score
        if self.is_tied:
            self.portfolio.doubt_best()
        if self.score < own_score:
            news = Evaluations(self.x[None], np.array([self.score]), np.array([self.score]))
            self.portfolio.hear(self.view.restrict(news, self.offset))

    def is_outdated(self) -> bool:
        return self.incumbent < self.score

    def offer(self, pending: Sequence[Proposal]) -> Proposal | None:
        if not math.isnan(self.offset):
            inner = self.portfolio.offer()
            return inner and Lifted(inner, self.view, self.offset, self.portfolio.runs)
        if self.join in pending:
            return None
        self.join, self.joined = Proposal(self.view.lift(self.portfolio.x[None])), self.portfolio.score
        return self.join

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        view, portfolio = self.view, self.portfolio
        self.keep_best(evaluations.points, evaluations.scores)
        if proposal is self.join:
            self.join, own_score = None, float(evaluations.scores[0]) + portfolio.score - self.joined
            if own_score < math.inf:
                self._go_on(own_score)
            else:
                self._start_anew()
        elif isinstance(proposal, Lifted) and proposal.run == portfolio.runs:
            view.spent += min(len(evaluations), view.whole.spent - proposal.spent)  # repeats are free
            portfolio.receive(proposal.inner, view.restrict(evaluations, proposal.offset))
