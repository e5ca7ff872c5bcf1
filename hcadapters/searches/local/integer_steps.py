"""A search over the integers of a mixed problem that solves for the other variables after each step.

Where a constraint or a valley ties integers to continuous variables, a step in the integers alone always
looks worse. So each step, by one in one integer or in two, is followed by a local descent in the continuous
variables, and is judged by where that ends. A step that pays is doubled. Where none pays, the search goes on
from the best neighbours, for a while, since a valley may run askew to the steps. This is the extended poll of
C. Audet and J. E. Dennis, "Pattern Search Algorithms for Mixed Variable Programming", 2001.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.choice import local_search

# A descent after a step only has to show whether the step pays.
STEP_TOL = 1e-7
# Pairs grow with the square of the integers, so only this many are tried for each.
PAIRS_AN_INTEGER = 2
MAX_VISITS = 2000


class IntegerSteps(Search):
    """Steps from a point, best first, until `patience` points in a row have had no neighbour that is better.

    Attributes
    ----------
    centre : ndarray
        The point whose neighbours are being tried.
    moves : list
        The steps still to try from it. Each lists the integers that it changes, and by how much.
    frontier : list
        The other points that descents have ended at, each with its score.
    visited : dict
        Has the integers of each point that was tried as a key.
    """

    def __init__(self, context: Context, x: Array, score: float, patience: int = 1) -> None:
        super().__init__(context, x, score)
        self.columns, self.patience, self.idle = np.flatnonzero(context.box.discrete), patience, 0
        self.move: list[tuple[int, int]] = []
        self.start = self.centre = x
        self.frontier: list[tuple[float, Array]] = []
        self.visited = {self._integers(context.box.to_user(x[None])[0]): True}
        self.child: Search | None = None
        self._list_moves()
        self._next_move()

    def _integers(self, point: Array) -> tuple[float, ...]:
        return tuple(point[self.context.box.free[self.columns]].tolist())

    @staticmethod
    def suits(context: Context) -> bool:
        return 0 < len(context.box.continuous) < context.box.dimension

    def _list_moves(self) -> None:
        count, rng = len(self.columns), self.context.rng
        singles = [(int(i), sign) for i in rng.permutation(count) for sign in (1, -1)]
        if count * (count - 1) // 2 <= PAIRS_AN_INTEGER * count:
            pairs = [(a, b) for a, b in itertools.combinations(singles, 2) if a[0] != b[0]]
        else:
            drawn = rng.integers(len(singles), size=(4 * PAIRS_AN_INTEGER * count, 2)).tolist()
            pairs = [(singles[a], singles[b]) for a, b in drawn if singles[a][0] != singles[b][0]]
        self.moves = [[each] for each in singles] + [list(pair) for pair in pairs]

    def _next_move(self) -> None:
        box = self.context.box
        while self.moves or self._next_centre():
            self.move, moved = self.moves.pop(0), box.to_user(self.centre[None])[0]
            for i, step in self.move:
                column = self.columns[i]
                variable, least, levels = box.free[column], box.least[column], box.levels[column]
                moved[variable] += step
                if box.categorical[column]:  # it has no ends
                    moved[variable] = least + (moved[variable] - least) % levels
            is_inside = (box.least <= moved[box.free]).all() and (moved[box.free] <= box.most).all()
            if is_inside and self._integers(moved) not in self.visited:
                self.visited[self._integers(moved)] = True
                self.start, self.child = box.to_working(moved), None
                return
        self.done = True

    def _next_centre(self) -> bool:
        self.idle += 1
        if self.idle >= self.patience or not self.frontier or len(self.visited) > MAX_VISITS:
            return False
        self.centre = self.frontier.pop(0)[1]
        self._list_moves()
        return True

    def propose(self) -> Proposal:
        return self.child.propose() if self.child else Proposal(self.start[None])

    def update(self, evaluations: Evaluations) -> None:
        if self.child is None:
            start, score = evaluations.points[0], float(evaluations.scores[0])
            self.child = local_search(self.context, start, score, STEP_TOL, thorough=False)
        else:
            self.child.update(evaluations)
        child = self.child
        if not (child.done or child.score == math.inf):
            return
        if child.score < self.score:
            self.x, self.score, self.centre, self.idle = child.x, child.score, child.x, 0
            self._list_moves()
            self.moves[:0] = [[(i, factor * step) for i, step in self.move] for factor in (2, 1)]
        else:
            self.frontier = sorted([*self.frontier, (child.score, child.x)], key=lambda each: each[0])
            del self.frontier[self.patience :]
        self._next_move()
