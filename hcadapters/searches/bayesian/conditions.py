"""Which variables a point will use, learnt from which ones earlier evaluations did.

Variables that are always used together form a group. A group's rule is a few tests, each on one other
variable, its *parent*: that this is in use, and has one of some categories or lies on one side of a
threshold. Tests are chosen greedily. Each passes every row that used the group, and as few others as it can.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable

# More tests than this would describe the rows, and not the objective's branches.
MAX_TESTS = 3
# A rule must account for this share of the rows that left its group out. Otherwise no variable is the cause,
# as when the objective was edited.
EXPLAINED = 0.8
# A group without a rule counts as used if one of so many last rows used it, unless all did until some
# point and none since. Then a threshold on a continuous variable is more likely chance than a rule, too.
RECENT_ROWS = 10


class Condition(Saveable):
    """One test: the parent is in use, and is one of `categories` if those are given, or else in a range."""

    def __init__(
        self, parent: int, categories: Array | None, low: float = -np.inf, high: float = np.inf
    ) -> None:
        self.parent, self.categories, self.low, self.high = parent, categories, low, high

    def holds(self, points: Array, inactive: Array) -> Array:
        x = points[:, self.parent]
        if self.categories is None:
            return (self.low <= x) & (x <= self.high) & ~inactive[:, self.parent]
        return (x[:, None] == self.categories).any(axis=1) & ~inactive[:, self.parent]


def _best_test(box: Box, points: Array, inactive: Array, used: Array, eligible: Array) -> Condition | None:
    inside, outside, unset = points[used], points[~used], inactive[~used]
    low, high = inside.min(axis=0), inside.max(axis=0)
    below, above = (outside < low) & ~unset, (outside > high) & ~unset
    excluded = np.maximum(below.sum(axis=0), above.sum(axis=0))
    for j in box.categories[eligible[box.categories]]:
        excluded[j] = ((outside[:, j, None] != np.unique(inside[:, j])).all(axis=1) & ~unset[:, j]).sum()
    excluded = (excluded + unset.sum(axis=0)) * eligible
    if not excluded.any():
        return None
    # Among equals, objectives mostly branch on a category, and then on an integer with few values.
    j = int(np.lexsort((box.levels, ~box.categorical, -excluded))[0])
    if box.categorical[j]:
        return Condition(j, np.unique(inside[:, j]))
    if below[:, j].sum() >= above[:, j].sum():
        return Condition(j, None, low=float(low[j] + outside[below[:, j], j].max(initial=-np.inf)) / 2)
    return Condition(j, None, high=float(high[j] + outside[above[:, j], j].min()) / 2)


def _drop_idle_thresholds(tests: list[Condition], points: Array, inactive: Array, passed: Array) -> None:
    """A test may only need its parent in use. Its threshold is chance if the same rows pass without it."""
    for index, test in enumerate(tests):
        trial = [*tests[:index], Condition(test.parent, test.categories), *tests[index + 1 :]]
        if (np.all([each.holds(points, inactive) for each in trial], axis=0) == passed).all():
            tests[index] = trial[index]


class Conditions(Saveable):
    """The rules, parents before their children.

    Attributes
    ----------
    conditional, unused : ndarray of bool
        The variables that some evaluation left out, and those that no point is expected to use.
    """

    def __init__(self, box: Box) -> None:
        self.box = box
        self.conditional, self.unused = np.zeros((2, box.dimension), bool)
        self.rules: list[tuple[Array, list[Condition]]] = []
        self.parents: list[int] = []

    def learn(self, points: Array, inactive: Array) -> None:
        """Find the rules anew from rows, oldest first, whose discrete variables are snapped."""
        counts = inactive.sum(axis=0)
        self.conditional, self.unused, self.rules = counts > 0, counts == len(points), []
        groups: dict[bytes, list[int]] = {}
        for j in sorted(np.flatnonzero(self.conditional & ~self.unused).tolist(), key=counts.__getitem__):
            groups.setdefault(inactive[:, j].tobytes(), []).append(j)
        for columns in groups.values():
            used = ~inactive[:, columns[0]]
            eligible = ~inactive[used].any(axis=0) & (counts < counts[columns[0]])
            left, tests = np.ones(len(points), bool), list[Condition]()
            while len(tests) < MAX_TESTS and (left & ~used).any():
                if not (test := _best_test(self.box, points[left], inactive[left], used[left], eligible)):
                    break
                tests.append(test)
                left &= test.holds(points, inactive)
            if len(tests) > 1:
                _drop_idle_thresholds(tests, points, inactive, left)
            is_cut = used[: used.sum()].all() and used.sum() >= RECENT_ROWS  # as if it had been removed
            is_chance = is_cut and not all(self.box.discrete[test.parent] for test in tests)
            if (~left).sum() >= EXPLAINED * counts[columns[0]] and not is_chance:
                self.rules.append((np.array(columns), tests))
            else:
                self.unused[columns] = is_cut or not used[-RECENT_ROWS:].any()
        self.parents = sorted({test.parent for _, tests in self.rules for test in tests})

    def inactive(self, points: Array) -> Array:
        """Return which variables of each row are expected to go unused."""
        inactive = np.empty(points.shape, bool)
        inactive[:] = self.unused
        for columns, (first, *others) in self.rules:
            holds = first.holds(points, inactive)
            for test in others:
                holds &= test.holds(points, inactive)
            inactive[:, columns] = ~holds[:, None]
        return inactive

    def branches(self, parent: int, values: Array) -> Array:
        """Label values of a parent by their branch: a category, or a span between thresholds."""
        if self.box.categorical[parent]:
            return values
        ends = [
            end for _, tests in self.rules for t in tests if t.parent == parent for end in (t.low, t.high)
        ]
        return np.searchsorted(sorted(ends), values)
