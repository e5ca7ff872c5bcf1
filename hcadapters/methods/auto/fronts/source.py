"""What each of the searches for a front is to the method that takes turns among them."""

from __future__ import annotations

from typing import Any

from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context
from hcadapters.searches.fronts.leaders import Leaders


class Source(Saveable):
    """A source of points. It reads the leaders, and leaves it to the method to add to them.

    Several of its proposals may be open at once, so what it must remember of one is its `owner`. That comes
    back as the note.
    """

    def __init__(self, context: Context, leaders: Leaders) -> None:
        self.context, self.leaders = context, leaders

    @classmethod
    def suits(cls, context: Context) -> bool:
        """Whether it has anything to offer on the problem."""
        return True

    @property
    def is_ready(self) -> bool:
        """Whether it can propose now."""
        return True

    @property
    def is_under_way(self) -> bool:
        """Whether its next proposal would go on from its last, so that they had best be judged together."""
        return False

    def is_informative(self, evaluations: Evaluations) -> bool:
        """Whether the leaders and the models should learn of a proposal's results."""
        return True

    @property
    def claim(self) -> float:
        """A share that it asks for beyond its usual one, for work that will pay only once it is finished."""
        return 0.0

    def propose(self, best: Evaluations) -> Proposal:
        """Return the next points, given the least infeasible point, for want of any leader."""
        raise NotImplementedError

    def update(self, evaluations: Evaluations, note: Any) -> None:
        """Learn from the results of one of its proposals, before the leaders do."""
        raise NotImplementedError
