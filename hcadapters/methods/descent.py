"""One local search as a whole run, at about the cost of scipy's local minimisers.

Auto with ``restarts=False`` also descends once, but polls around the end and changes its search at a kink,
for several times the evaluations. This method is not public, and has no name that ``method=`` takes.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Method
from hcadapters.optimizer import Optimizer
from hcadapters.searches.local.choice import local_search

# The step that ends the search: forward differences place a minimum no more exactly.
TOL = 1e-8


class DescentMethod(Method):
    """Ends when the local search first reports a minimum."""

    @property
    def wants_check(self) -> bool:
        return False

    def begin(self, start: Array | None, score: float) -> None:
        super().begin(start, score)
        self.search = local_search(self.context, self.x, score, TOL)

    def propose(self) -> Proposal:
        return Proposal(np.empty((0, len(self.x)))) if self.search.done else self.search.propose()

    def update(self, evaluations: Evaluations) -> None:
        if not self.search.done:
            self.search.update(evaluations)
        self.keep_best(evaluations.points, evaluations.scores)
        self.context.iterations += 1
        self.done = self.search.done or bool(self.context.converged)


class Descent(Optimizer):
    """A local search from `x0`. Give it ``restarts=False``."""

    _name, _method = "descent", DescentMethod
