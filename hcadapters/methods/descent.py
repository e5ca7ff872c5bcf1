"""One local search as a whole run: at about the cost of scipy's local minimisers, or held near its start.

Auto with ``restarts=False`` also descends once, but polls around the end and changes its search at a kink,
for several times the evaluations. The method here is not public, and has no name that ``method=`` takes.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from scipy.optimize import OptimizeResult

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Method
from hcadapters.core.space import Space
from hcadapters.optimizer import Optimizer
from hcadapters.searches.local.choice import local_search

# The step that ends the search: forward differences place a minimum no more exactly.
TOL = 1e-8
# A held descent's box doubles as it moves, this often at most: enough for a reach that is wrong by 1e9.
MOVES = 30
# A point this near a wall, as a share of the box's reach, has ended at it.
AT_WALL = 1e-3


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


def is_at_minimum(result: OptimizeResult) -> bool:
    """Whether a descent has converged at the result's point."""
    return bool(result.minima) and result.minima[0].fun <= result.fun


class Runner(Protocol):
    """Makes runs on one objective."""

    @property
    def space(self) -> Space: ...

    def within(self, lower: Array, upper: Array) -> Runner:
        """Return the runner for a part of the box."""

    def descend(self, x: Array, method: Any) -> OptimizeResult:
        """Run one descent from `x`."""


def descend_nearby(runner: Runner, x: Array, reach: Array, method: Any) -> Iterator[OptimizeResult]:
    """Yield descents from `x`, each in a box around its start, so that none leaves for another basin.

    Only the last can have ``success``, which says that it ended clear of the box's own walls.
    """
    space = runner.space
    for _ in range(MOVES + 1):
        lower, upper = x - reach, x + reach
        descent = runner.within(lower, upper).descend(x, method)
        x, margin = descent.x, AT_WALL * reach
        at_lower = (x < lower + margin) & (lower > space.lower)
        at_upper = (x > upper - margin) & (upper < space.upper)
        goes_on = descent.success and (at_lower | at_upper).any()
        descent.success = descent.success and not goes_on
        yield descent
        if not goes_on:
            return
        reach = 2 * reach
