"""What each of Auto's parts is to the scheduler."""

from __future__ import annotations

import math

from hcadapters.core.checks import Array
from hcadapters.core.search import Context, Search


class Strategy(Search):
    """A search that runs again and again. `done` ends one run, and the scheduler later starts the next.

    `x` and `score` are the best of the current run, and `rival` is the best score of all parts.
    """

    # Whether a run that ends in the lead has already descended as far as a local search can.
    POLISHES = False

    def __init__(self, context: Context) -> None:
        super().__init__(context, context.box.lower, math.inf)
        self.rival = math.inf
        self.runs = 0
        self.done = True

    def start(self, x: Array, score: float, allowance: float) -> None:
        """Begin a run, given the best point so far and about how many evaluations this part has left."""
        self.x, self.score, self.done = x, math.inf, False
        self.runs += 1

    def is_outdated(self) -> bool:
        """Whether the run only refines a point that another part has since beaten."""
        return False
