"""An arm's proposal that goes out a row at a time, so that other arms' rows can go in between."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.saveable import Saveable


class Split(Saveable):
    """The rows of one proposal, and the results so far.

    Attributes
    ----------
    wanted : list of int or None
        Where any one row of a group will do, the groups of which none is back.
    """

    def __init__(self, proposal: Proposal) -> None:
        self.proposal = proposal
        self.results = Evaluations.blank(proposal.points.copy())
        self.results.scores = np.full(len(self.results), math.inf)
        self.unsent, self.told = list(range(len(self.results))), 0
        self.wanted = None if proposal.groups is None else sorted(set(proposal.groups.tolist()))

    @property
    def is_complete(self) -> bool:
        """Whether as many rows are back as the arm needs."""
        if self.wanted is not None:
            return not self.wanted
        return not self.unsent and self.told >= max(1, self.proposal.quorum * len(self.results))

    def next_row(self) -> tuple[Proposal, int]:
        """Return a proposal of the next row, and the row's index."""
        index = self.unsent.pop(0)
        row = Proposal(self.proposal.points[index, None].copy(), self.proposal.wants_gradient)
        row.may_repeat = self.proposal.may_repeat
        return row, index

    def settle(self, row: int, evaluations: Evaluations) -> None:
        """Take the result of a row."""
        if not self.told and evaluations.values.ndim > 1:
            self.results.values = np.full((len(self.results), evaluations.values.shape[1]), np.nan)
        self.results.points[row] = evaluations.points[0]
        self.results.put([row], evaluations)
        self.told += 1
        groups = self.proposal.groups
        if groups is not None and self.wanted is not None:
            self.unsent = [other for other in self.unsent if groups[other] != groups[row]]
            self.wanted = [group for group in self.wanted if group != groups[row]]
