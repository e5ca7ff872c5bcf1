"""A (1+1) evolutionary algorithm for bits, choices and integers, which learns what and how much to change.

It changes some discrete variables of one parent, and the child takes over unless it is worse. So it drifts
across plateaus. There are three kinds of mutation, and each is drawn by its recent rate of success, as in
the self-adjusting k-bit mutation of Doerr, Doerr and Yang (2016):

- A sweep changes the one variable that has waited longest, so no neighbour is tried twice before the others.
- A group changes as many variables as will, with even odds, do no harm. Each variable has a probability
  that it matters, which every outcome updates by Bayes' rule, as in adaptive group testing. Where most
  variables have no effect yet, one evaluation then tries hundreds of them.
- A jump changes 2, 3 to 4, 5 to 8, ... variables at random. Until one pays, their weights follow a power law
  (Doerr, Le, Makhmara and Nguyen, 2017).

A choice goes through its options in turn. An integer mostly takes a step, whose length grows on success and
shrinks on failure (Doerr, Doerr and Kötzing, 2018).

With `heat`, it is simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983): a worse child may take over
too, ever less often.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search

SWEEP, GROUP, FIRST_JUMP = range(3)
# The weight of each kind of mutation before any success. That of a jump is for the shortest.
SWEEP_WEIGHT, GROUP_WEIGHT, JUMP_WEIGHT = 1.0, 0.4, 0.4
# Each longer jump has this share of the weight of the one before: long jumps seldom pay near a good point.
JUMP_DECAY = 0.4
# A kind of mutation is judged by about this many of its last tries, and its first weight counts as this
# rate of success. So a kind that succeeds a few times in a hundred gets most of the evaluations.
MEMORY, PRIOR_RATE = 30, 0.01
# A group grows until the chance that it does no harm falls to a half, where an outcome tells most.
GROUP_HAZARD = math.log(2)
# The chance that an outcome misleads about a group, as when two changes cancel.
MISLEADING = 0.02
# No variable is ever certain to matter or not to, since that changes as the parent moves. Their probabilities
# stay this far from 0 and 1 in sum: little enough that one group can hold every variable without effect.
PROBABILITY_MARGIN = 0.1
# The probability that a new variable matters moves by this factor with each outcome of another new one.
NEW_FACTOR = 1.5
# An integer that matters still goes anywhere in its range this often, which gets it out of a dip.
FAR_CHANCE = 0.15
# An integer's first step as a share of its range, and its factors on success and on failure.
FIRST_STEP, LONGER, SHORTER = 0.15, 1.7, 0.7
# A search ends after this many fruitless sweeps.
FRUITLESS_SWEEPS = 3
# It has this many evaluations more, since in a small space sweeps are too short for jumps to be tried.
EXTRA_PATIENCE = 20
# A sweep tries up to this many values of each choice, and this many of an integer: a step each way.
MAX_OPTIONS, INTEGER_OPTIONS = 30, 4
# The temperature is measured in this quantile of the last losses, so many of them: the small ones are those
# that annealing must climb.
LOSS_QUANTILE, LOSSES = 0.2, 50
GOLDEN = (math.sqrt(5) - 1) / 2


def _stride(levels: float) -> float:
    """Return a step, as a share of the range, that visits every level once and spreads them evenly."""
    step = max(1, round(GOLDEN * levels))
    while math.gcd(step, int(levels)) > 1:
        step += 1
    return step / levels


class OnePlusOne(Search):
    """Searches the discrete variables from an evaluated point, with `min_batch` children at a time.

    It anneals for the first `length` evaluations, from a temperature of `heat` small losses down to none.

    Attributes
    ----------
    parent, value
        The point that children come from, and its score. `x` may be better.
    matters : ndarray
        For each variable, the probability that changing it changes the score.
    is_new : ndarray of bool
        The variables that no outcome has told of yet. They share one probability.
    waits : ndarray
        When each variable was last changed alone.
    places : ndarray
        Where each variable stands in its tour of all values, from 0 to 1.
    steps : ndarray
        Each integer's next step, with its sign.
    wins, tries : ndarray
        Fading counts for each kind of mutation.
    merged : ndarray or None
        The parent with the changes of all the last batch's better children, still to be evaluated.
    """

    def __init__(self, context: Context, x: Array, score: float, heat: float = 0.0, length: int = 0) -> None:
        super().__init__(context, x, score)
        box, rng = context.box, context.rng
        self.columns = columns = np.flatnonzero(box.discrete)
        self.parent, self.value = box.snap(x[None])[0], score
        self.heat, self.length = heat, length
        levels, count = np.minimum(box.levels[columns], 2.0**52), len(columns)
        self.is_ordered = ~box.categorical[columns] & (levels > 2)
        distinct, inverse = np.unique(levels, return_inverse=True)
        self.strides = np.array([_stride(each) for each in distinct.tolist()])[inverse]
        self.places = (np.floor(levels * rng.random(count)) + 0.5) / levels
        self.steps = FIRST_STEP * rng.choice([-1.0, 1.0], count)
        self.matters, self.is_new = np.full(count, 0.5), np.ones(count, bool)
        self.group_size = 1
        self.waits = -rng.random(count) - count
        jumps = JUMP_WEIGHT * JUMP_DECAY ** np.arange(math.ceil(math.log2(max(count, 1))))
        self.priors = PRIOR_RATE * np.append([SWEEP_WEIGHT, GROUP_WEIGHT], jumps)
        self.wins, self.tries = np.zeros(len(self.priors)), np.ones(len(self.priors))
        self.kinds: list[int] = []  # of the children that are out
        self.merged: Array | None = None
        self.losses: list[float] = []
        self.neighbours = int(
            np.minimum(levels - 1, np.where(self.is_ordered, INTEGER_OPTIONS, MAX_OPTIONS)).sum()
        )
        self.used = self.last_gain = 0
        self.done = not count

    def propose(self) -> Proposal:
        context = self.context
        children = np.tile(self.parent, (context.min_batch, 1))
        weights = self.priors + self.wins / self.tries
        weights[GROUP] += self.priors[GROUP] * (math.sqrt(self.group_size) - 1)  # it tries so many at once
        sums = weights.cumsum()
        self.kinds = np.searchsorted(sums, sums[-1] * context.rng.random(len(children))).tolist()
        taken = np.zeros(len(self.columns), bool)
        for row, kind in enumerate(self.kinds):
            if row == 0 and self.merged is not None:
                children[0], self.kinds[0], self.merged = self.merged, -1, None
                continue
            slots = self._choose(kind, taken)
            taken[slots] |= kind < FIRST_JUMP
            taken &= not taken.all()
            children[row, self.columns[slots]] = self._new_values(slots)
        return Proposal(context.box.snap(children))

    def _choose(self, kind: int, taken: Array) -> Array:
        """Return the positions in `columns` to change. Sweeps and groups avoid those that are `taken`."""
        rng, count = self.context.rng, len(self.columns)
        if kind == SWEEP:
            return np.array([np.where(taken, np.inf, self.waits).argmin()])
        if kind == GROUP:
            # The jitter breaks ties, so that a group that did harm is split at random.
            hazards = np.where(taken, np.inf, -np.log1p(-self.matters))
            order = (hazards * rng.uniform(1.0, 1.5, count)).argsort()
            self.group_size = max(1, int(hazards[order].cumsum().searchsorted(GROUP_HAZARD)))
            return order[: self.group_size]
        least = 2 ** (kind - FIRST_JUMP)
        return rng.choice(count, min(count, int(rng.integers(least, 2 * least)) + 1), replace=False)

    def _new_values(self, slots: Array) -> Array:
        box, columns = self.context.box, self.columns[slots]
        at, lower, level = self.parent[columns], box.lower[columns], 1 / box.levels[columns]
        places = (self.places[slots] + self.strides[slots]) % 1
        places = (places + self.strides[slots] * (abs(lower + places - at) < level / 2)) % 1
        if not self.is_ordered[slots].any():
            self.places[slots] = places
            return lower + places
        chance = (1 - FAR_CHANCE) * self.matters[slots] * self.is_ordered[slots]
        is_near = self.context.rng.random(len(slots)) < chance
        self.places[slots] = np.where(is_near, self.places[slots], places)
        steps = np.copysign(np.maximum(abs(self.steps[slots]), box.grain[columns]), self.steps[slots])
        at_wall = np.where(steps > 0, box.upper[columns] - at, at - lower) < box.grain[columns]
        self.steps[slots] = steps = np.where(at_wall, -steps, steps)
        return np.where(is_near, np.clip(at + steps, lower, box.upper[columns]), lower + places)

    def update(self, evaluations: Evaluations) -> None:
        points, scores = evaluations.points, evaluations.scores
        self.used += len(scores)
        if self.keep_best(points, scores):
            self.last_gain = self.used
        changed = points[:, self.columns] != self.parent[self.columns]
        for row, kind in enumerate(self.kinds):
            if kind >= 0 and (evaluations.missing is None or not evaluations.missing[row]):
                self._learn(kind, np.flatnonzero(changed[row]), points[row], float(scores[row]))
        order = scores.argsort(kind="stable")
        better = order[: np.count_nonzero(scores < self.value)]
        if len(better) > 1:
            self.merged = self.parent
            for child in points[better[::-1]]:
                self.merged = np.where(child != self.parent, child, self.merged)
        best = int(order[0])
        if self._accepts(float(scores[best])):
            if scores[best] < self.value and self.used > self.length:
                self.last_gain = self.used
            self.parent, self.value = points[best], float(scores[best])
        patience = FRUITLESS_SWEEPS * self.neighbours + EXTRA_PATIENCE + len(scores)
        self.done = self.used - max(self.last_gain, self.length) >= patience

    def _learn(self, kind: int, slots: Array, child: Array, score: float) -> None:
        is_better = score < self.value
        self.wins[kind] += is_better - self.wins[kind] / MEMORY
        self.tries[kind] += 1 - self.tries[kind] / MEMORY
        if not len(slots):  # a step on a log scale fell short of the next integer
            self.steps = np.clip(self.steps * LONGER, -1.0, 1.0)
            return
        matters, least = self.matters[slots], PROBABILITY_MARGIN / len(self.columns)
        if kind < FIRST_JUMP and self.is_new[slots].any():
            self.is_new[slots] = False
            factor = 1 / NEW_FACTOR if score == self.value else NEW_FACTOR
            self.matters[self.is_new] = np.clip(self.matters[self.is_new] * factor, least, 0.5)
        elif score == self.value:
            self.is_new[slots] = False
        if score == self.value:
            matters = matters * MISLEADING / (matters * MISLEADING + 1 - matters)
        else:
            matters = matters / (1 - (1 - MISLEADING / len(self.columns)) * np.prod(1 - matters))
        self.matters[slots] = np.clip(matters, least, 1 - least)
        if len(slots) == 1:
            slot, column = slots[0], self.columns[slots[0]]
            # A random part of a sweep's length keeps the order of the sweeps from repeating.
            self.waits[slot] = self.used + len(self.columns) * self.context.rng.random() / 2
            if is_better:
                self.steps[slot] = LONGER * (child[column] - self.parent[column])
            elif score > self.value:
                self.steps[slot] *= -SHORTER
        elif is_better and kind >= FIRST_JUMP:  # some of its changes did harm, which a sweep can undo
            self.waits[slots] = np.minimum(self.waits[slots], 0.0)
        if self.value < score < math.inf and self.used < self.length:
            self.losses = [*self.losses[1 - LOSSES :], score - self.value]

    def _accepts(self, score: float) -> bool:
        if score <= self.value:
            return score < math.inf or self.value == math.inf
        if self.used >= self.length or len(self.losses) < LOSSES // 2:
            return False
        small = sorted(self.losses)[int(LOSS_QUANTILE * len(self.losses))]
        temperature = self.heat * small * (1 - self.used / self.length)
        return score - self.value < temperature * self.context.rng.exponential()
