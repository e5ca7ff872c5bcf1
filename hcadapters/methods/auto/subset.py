"""A portfolio that searches only some of the variables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.portfolio import Portfolio
from hcadapters.searches.basins import Basins
from hcadapters.searches.view import Subspace


class Lifted(Proposal):
    """The `inner` proposal of a subspace, in all variables, for the `run` in which it was made."""

    def __init__(self, inner: Proposal, view: Subspace, run: int) -> None:
        super().__init__(view.lift(inner.points), inner.wants_gradient)
        self.inner, self.run, self.may_repeat = inner, run, inner.may_repeat


class OnSubset(Arm):
    """Runs the portfolio of a `recipe` in `columns`. The other variables keep the best point's values.

    Once a better point differs in those, the run is outdated, and the next starts from there.
    """

    CONCURRENT: ClassVar[bool] = True

    def __init__(self, setup: Setup, columns: Array, recipe: Callable[[Setup], Portfolio]) -> None:
        super().__init__(setup)
        self.view = Subspace(setup.context, columns)
        self.portfolio = recipe(setup.within(self.view))

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.score = score
        self.portfolio.setup.basins = Basins(self.view)  # their scores held for other values of the rest
        self.portfolio.start(self.view.move(x), score)

    def is_outdated(self) -> bool:
        return self.incumbent < self.score

    def offer(self, pending: Sequence[Proposal]) -> Proposal | None:
        inner = self.portfolio.offer()
        return inner and Lifted(inner, self.view, self.runs)

    def receive(self, proposal: Lifted, evaluations: Evaluations) -> None:  # type: ignore[override]
        if proposal.run == self.runs:
            self.keep_best(evaluations.points, evaluations.scores)
            self.portfolio.receive(proposal.inner, self.view.restrict(evaluations))
            self.done = self.portfolio.done

    def hear(self, evaluations: Evaluations) -> None:
        if len(inside := evaluations.take(np.flatnonzero(self.view.holds(evaluations.points)))):
            self.keep_best(inside.points, inside.scores)
            self.portfolio.hear(self.view.restrict(inside))
