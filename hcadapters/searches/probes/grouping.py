"""Differential grouping: which variables interact, in about d·log d evaluations.

Two sets of variables interact if the effect of moving one depends on whether the other has moved. Each
variable has one step, which it has either taken or not, so every point here is a corner of one box.

1. Random pairs are tested. If nearly all interact there are no groups, and that has cost a few dozen points.
2. Each variable moves alone. Steps with a large effect are shortened, or their rounding would hide the rest.
3. Each variable moves after all the others. If its effect is the same, it interacts with none.
4. A group grows from one variable. The others move one after another, and the group's effect changes at just
   those that interact with it. Bisection finds these changes. That repeats until none is left.

A chain or a mesh would grow into one group of everything. So growth stops at some dozens of variables, and
the next group shares the variables at its border. Groups that share variables are joined if that leaves them
small.

The tests allow for printed digits, single precision and failed evaluations, though they miss some variables
if one evaluation in five fails.

Sources: Y. Sun, M. Kirley and S. Halgamuge, "A Recursive Decomposition Method for Large Scale Continuous
Optimization", 2018, and for the limit on growth, Y. Sun, X. Li, A. Ernst and M. N. Omidvar, "Decomposition
for Large-scale Optimization Problems with Overlapping Components", 2019.
"""

from __future__ import annotations

import math
from enum import IntEnum

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from hcadapters.core.checks import Array
from hcadapters.core.differences import inward_direction
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.searches.probes.bisection import Bisection
from hcadapters.searches.probes.rounding import Rounding

# The longest step, in sides. Long steps show interactions that rounding or a plateau would hide.
STEP = 0.3
# No step is shortened to less than this share, where a variable's own rounding would begin to tell.
LEAST_SHORTENING = 1e-5
# A step that fails is shortened by this factor.
RETREAT = 0.2
# A point that fails is replaced this many times.
RETRIES = 3
# The pairs of the first test, and the share of them, or of all variables in one group, that means "all".
PAIRS, NEARLY_ALL = 12, 0.9
# Steps are shortened until together they change the value by about this many times its size.
TOTAL_EFFECT = 10.0
# An effect below this many times the rounding is too faint to show what it depends on.
FAINT = 1e3
# A group that is still growing stops at this size, beyond which a descent in it gets slow.
GROWTH_LIMIT = 50
# In a chain or a mesh, a variable interacts with no more others than this.
FEW_PARTNERS = 8
# Groups that share variables are one if together they have no more than this many.
JOINED_LIMIT = 200
# It gives up at this many times its usual cost. That is more where points go side by side, to save rounds.
OVERRUN = 4


def usual_cost(dimension: int) -> float:
    return dimension * math.log2(dimension)


class Stage(IntEnum):
    PAIRS = 0
    ALONE = 1
    TOGETHER = 2
    LAST = 3
    GROWTH = 4


class Grouping(Search):
    """Finds the `groups` around an evaluated point: sorted arrays of two or more columns. There may be none.

    Attributes
    ----------
    corner : ndarray
        Where each variable is after its step.
    alone : ndarray
        The value after each variable's step alone.
    together : ndarray of bool
        The variables that can all move at once without a failure.
    has_chain : bool
        Whether a group has been cut out of a chain or a mesh, where each variable has few partners.
    has_faint : bool
        Whether rounding has hidden some variables, which a later search at a lower value may place.
    is_open, is_new : ndarray of bool
        The variables that a further group may hold, and those of them that none holds yet.
    waiting, asked : ndarray
        What is still to be tested in this stage, and what is being tested.
    """

    def __init__(self, context: Context, x: Array, score: float) -> None:
        super().__init__(context, x, score)
        box = context.box
        self.base, self.base_score = x, score
        self.steps = STEP * box.unit * inward_direction(box, x, np.arange(len(x)), context.rng)
        self.groups: list[Array] = []
        self.alone = np.full(len(x), np.nan)
        self.is_open, self.is_new = np.ones(len(x), bool), np.ones(len(x), bool)
        self.together = np.zeros(len(x), bool)
        self.used = self.failures = self.rounds = 0
        self.has_faint = self.has_chain = False
        self._enter(Stage.PAIRS, context.rng.permutation(len(x))[: 2 * min(PAIRS, len(x) // 2)])

    def _enter(self, stage: Stage, waiting: Array) -> None:
        box, self.stage, self.waiting = self.context.box, stage, waiting
        least = np.where(box.discrete, box.grain, 0.0)
        if stage <= Stage.ALONE:
            self.corner = box.clip(
                box.snap(self.base[None])[0] + np.copysign(np.fmax(abs(self.steps), least), self.steps)
            )

    def propose(self) -> Proposal:
        dimension, piece = len(self.base), self.context.piece
        if self.stage == Stage.GROWTH:
            moved = self.bisection.propose(max(piece // 2, 1), self.context.width // 2)
        elif self.stage == Stage.TOGETHER:
            moved = self.together[None]
        elif self.stage == Stage.PAIRS:
            first, second = self.waiting.reshape(2, -1, 1) == np.arange(dimension)
            moved = np.vstack([first, second, first | second])
        else:
            self.asked, self.waiting = self.waiting[:piece], self.waiting[piece:]
            moved = self.asked[:, None] == np.arange(dimension)
            moved = moved if self.stage == Stage.ALONE else moved ^ self.together
        return Proposal(np.where(moved, self.corner, self.base))

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        values = np.where(evaluations.scores < math.inf, evaluations.scores, np.nan)
        self.used += len(values)
        steps = (
            self._after_pairs,
            self._after_alone,
            self._after_together,
            self._after_last,
            self._after_split,
        )
        steps[self.stage](values)
        if self.used > OVERRUN * usual_cost(len(self.base)) * math.sqrt(self.context.width) and not self.done:
            self._give_up()

    def _give_up(self) -> None:
        self.groups, self.done = [], True

    # The variables that interact at all

    def _after_pairs(self, values: Array) -> None:
        self.rounding = Rounding(values, len(self.base), abs(self.base_score))
        first, second, both = values.reshape(3, -1)
        tested = np.count_nonzero(np.isfinite(first + second + both))
        interacting = np.count_nonzero(self.rounding.tells_apart(self.base_score, first, second, both))
        if interacting >= max(NEARLY_ALL * tested, PAIRS / 3):
            self._give_up()
        else:
            self._enter(Stage.ALONE, np.arange(len(self.base)))

    def _after_alone(self, values: Array) -> None:
        self.alone[self.asked] = values
        if len(self.waiting):
            return
        effects, self.rounds = abs(self.alone - self.base_score), self.rounds + 1
        factors = np.where(np.isnan(effects), RETREAT, 1.0)
        if self.rounds == 1 and (effects > 0).any():
            wanted = max(
                TOTAL_EFFECT * abs(self.base_score) / len(effects), np.quantile(effects[effects > 0], 0.1)
            )
            is_large = (effects > TOTAL_EFFECT * wanted) & ~self.context.box.discrete
            factors[is_large] = np.maximum(np.sqrt(wanted / effects[is_large]), LEAST_SHORTENING)
        if self.rounds <= RETRIES and (factors < 1).any():
            self.steps *= factors
            self._enter(Stage.ALONE, np.flatnonzero(factors < 1))
        else:
            self.together = np.isfinite(effects)
            self._enter(Stage.TOGETHER, self.waiting)

    def _after_together(self, values: Array) -> None:
        self.all_moved = float(values[0])
        if math.isfinite(self.all_moved):
            self.rounding.size = max(self.rounding.size, abs(self.all_moved))
            self._enter(Stage.LAST, np.flatnonzero(self.together))
            return
        self.failures += 1
        if self.failures >= RETRIES * (RETRIES + 1) or not self.together.any():
            self._give_up()
        elif self.failures % (RETRIES + 1):  # it may be this point alone that fails
            self.together[self.context.rng.choice(np.flatnonzero(self.together))] = False
        else:
            self.steps *= RETREAT
            self._enter(Stage.ALONE, np.arange(len(self.base)))

    def _after_last(self, values: Array) -> None:
        base, alone = self.base_score, self.alone[self.asked]
        differs = self.rounding.tells_apart(base, alone, values, self.all_moved)
        self.is_open[self.asked] = differs | np.isnan(values)
        is_faint = abs(alone - base) < FAINT * self.rounding.bound(alone)
        self.has_faint |= bool((is_faint & ~self.is_open[self.asked]).any())
        if not len(self.waiting):
            self.is_open &= np.isfinite(self.alone)
            self.is_new = self.is_open.copy()
            self.stage = Stage.GROWTH
            self._next_group()

    # The groups

    def _next_group(self) -> None:
        if self.is_new.any():
            self.members = np.arange(len(self.base)) == self.is_new.argmax()
            self.failures = self.partners = 0
            self._grow()
        else:
            self.groups, self.done = _joined(self.groups, len(self.base)), True

    def _grow(self) -> None:
        """Seek what interacts with the group's new members. Those of earlier groups are only its border."""
        others, count = np.flatnonzero(self.is_open & ~self.members), int(self.members.sum())
        if not len(others):
            self._close(is_whole=True)
            return
        room = math.inf if count == 1 else min(GROWTH_LIMIT, len(self.base) // 4) - count
        order = np.roll(others, -np.searchsorted(others, np.flatnonzero(self.members)[-1]))
        if self.failures:  # another order, with a few bystanders, leads through other points
            rng, idle = self.context.rng, np.flatnonzero(self.together & ~self.is_open)
            order = rng.permutation(np.append(others, rng.permutation(idle)[: 2 * RETRIES]))
        self.bisection = Bisection(self.members & self.is_new, order, room, self.rounding)

    def _after_split(self, values: Array) -> None:
        bisection = self.bisection
        bisection.update(values)
        if bisection.is_over_limit:
            self._close(is_whole=False)
        elif not bisection.spans:
            found = [i for i in bisection.found if self.is_open[i]]
            self.members[found] = True
            self.partners = self.partners or len(found)
            self.failures = bisection.has_lost * (1 if found else self.failures + 1)
            if np.count_nonzero(self.members) > NEARLY_ALL * len(self.base):
                self._give_up()
            elif found or 0 < self.failures <= 2 * RETRIES:
                self._grow()
            else:
                self._close(is_whole=True)

    def _close(self, is_whole: bool) -> None:
        members = self.members
        if np.count_nonzero(members) > 1:
            self.groups.append(np.flatnonzero(members))
        self.has_chain |= not is_whole and self.partners <= FEW_PARTNERS
        if is_whole:
            self.is_open &= ~(members & self.is_new)
        self.is_new &= ~members
        self._next_group()


def _joined(groups: list[Array], dimension: int) -> list[Array]:
    """Join the groups that hang together by shared variables, unless that makes them large."""
    if not groups:
        return []
    rows, columns = np.repeat(np.arange(len(groups)), [len(each) for each in groups]), np.concatenate(groups)
    holds = csr_array((np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))))
    count, labels = connected_components(holds @ holds.T)
    joined: list[Array] = []
    for label in range(count):
        pieces = [groups[i] for i in np.flatnonzero(labels == label)]
        whole = np.unique(np.concatenate(pieces))
        joined += [whole] if len(whole) <= min(JOINED_LIMIT, dimension / 2) else pieces
    return joined
