"""What each of Auto's parts is to the scheduler."""

from __future__ import annotations

import math
from typing import ClassVar

from hcadapters.core.checks import Array
from hcadapters.core.search import Context, Search

# Kinds of ground, by what a blend of good points gives. In a BOWL it gives a better one, so averaging many
# samples sees through the ripples. On ROUGH ground it gives an ordinary one. Where good points are CLASHING,
# as two numberings of the same atoms are, it gives a bad one, and local searches do best.
BOWL, ROUGH, CLASHING = range(3)


class Strategy(Search):
    """A search that runs again and again. `done` ends one run, and the scheduler later starts the next.

    Attributes
    ----------
    x, score
        The best of the current run.
    rival, first_rival : float
        The best score of all parts: now, and when this run began.
    allowance : float
        About how many more evaluations this part will get; infinite without a budget.
    ground : int
        What the survey found.
    lag : int
        Evaluations since the part last led, or halved its distance from the lead.
    """

    # How many times its share a part gets while it improves the best. A search that ends soon may hurry.
    HASTE: ClassVar[float] = 20.0
    # Whether a run that ends in the lead has already descended as far as a local search can.
    POLISHES: ClassVar[bool] = False

    def __init__(self, context: Context, tol: float) -> None:
        super().__init__(context, context.box.lower, math.inf)
        self.tol = tol
        self.rival = self.first_rival = self.allowance = self.gap = math.inf
        self.ground = ROUGH
        self.runs = self.lag = 0
        self.done = True

    @classmethod
    def suits(cls, context: Context) -> bool:
        """Whether this part has anything to offer on the problem."""
        return True

    def start(self, x: Array, score: float) -> None:
        """Begin a run, given the best point so far."""
        self.x, self.score, self.done = x, math.inf, False
        self.rival = self.first_rival = score
        self.runs += 1

    def is_outdated(self) -> bool:
        """Whether the run only refines a point that another part has left well behind."""
        return False

    def keep_pace(self, median: float, count: int) -> None:
        """Update `lag` after a generation. Only populations, whose runs are long, need to."""
        self.lag += count
        if self.rival >= self.score < self.first_rival or median - self.rival < self.gap / 2:
            self.gap, self.lag = median - self.rival, 0
