"""Moves that make new points from the leaders, with no memory of their own.

A front's points lie along curves or sheets in the box, so neighbours on the front show where more are to be
found. Crossover and mutation serve where variables act apart from each other, as in most genetic algorithms.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.searches.fronts.leaders import Leaders

# A leader's step size changes by these factors on a success and on a failure: it rests at a third succeeding.
GROWTH, SHRINKAGE, MAX_STEP = 1.4, 0.85, 0.5
# A neighbour is at most this many places away, and the two ends of a difference ten times as many.
NEAR, FAR = 30, 300
# An average takes this many neighbours, which evens out their errors across the front.
AVERAGED = 6
# A mutation's size is drawn from this many decades below half the box, most often from the first.
DECADES = 3.0
# It changes one variable and about this many more, and a segment at most this many.
EXTRA, SEGMENT = 0.7, 6
# A variable counts as having traded the objectives off this often before its first redraw, and as often not.
TRADE_PRIOR = 0.5
# A redraw lands on each bound about this often, since fronts tend to end there.
WALLS = 0.04
# Parents are the ends of the front this often, and otherwise as often any leader as one with room beside it.
END_SHARE, ANY_SHARE = 0.1, 0.5
# A point that is already known is mutated, up to this many times.
RETRIES = 3


def _ranks(leaders: Leaders, shape: tuple[int, int], most: int, rng: Generator) -> Array:
    """Draw ranks of neighbours from 1 up, evenly on a log scale."""
    return (min(most, len(leaders) + 1) ** rng.random(shape)).astype(np.intp)


def _some(shape: tuple[int, ...], chance: Array | float, rng: Generator) -> Array:
    """Choose one variable a row, and each other one by chance."""
    chosen = rng.random(shape) < chance
    chosen[np.arange(shape[0]), rng.integers(shape[1], size=shape[0])] = True
    return chosen


def between(box: Box, leaders: Leaders, rows: Array, rng: Generator) -> Array:
    """Return points on the way to a neighbour. `rows` are sorted."""
    count, objectives, x = len(rows), len(leaders.ideal), leaders.points[rows]
    if objectives == 2:  # several points in one gap divide it evenly, or less so after misses
        ranks = np.ones((count, 1), np.intp)
        jitter = 0.3 * (rng.random(count) - 0.5) * (1 + np.minimum(leaders.misses[rows], 2))
        shares = (np.arange(count) - rows.searchsorted(rows) + 1 + jitter) / (np.bincount(rows)[rows] + 1)
    else:
        ranks, shares = _ranks(leaders, (count, 1), 4 * objectives, rng), rng.uniform(0.25, 0.75, count)
    return x + shares[:, None] * (leaders.points[leaders.neighbours(rows, ranks, rng)[:, 0]] - x)


def beyond(box: Box, leaders: Leaders, rows: Array, rng: Generator) -> Array:
    """Return points further away from a neighbour, which extends a front and each of its pieces."""
    x, mates = leaders.points[rows], leaders.neighbours(rows, _ranks(leaders, (len(rows), 1), NEAR, rng), rng)
    return x + rng.uniform(0.1, 1.0, (len(rows), 1)) * (x - leaders.points[mates[:, 0]])


def average(box: Box, leaders: Leaders, rows: Array, rng: Generator) -> Array:
    """Return means of leaders and some of their neighbours."""
    reach = 2 * _ranks(leaders, (len(rows), 1), NEAR, rng)
    mates = leaders.neighbours(rows, 1 + (rng.random((len(rows), AVERAGED)) * reach).astype(np.intp), rng)
    return (leaders.points[mates].sum(axis=1) + leaders.points[rows]) / (AVERAGED + 1)


def difference(box: Box, leaders: Leaders, rows: Array, rng: Generator) -> Array:
    """Return steps along the difference of two neighbours, as in differential evolution."""
    first, second = leaders.points[leaders.neighbours(rows, _ranks(leaders, (len(rows), 2), FAR, rng), rng).T]
    return leaders.points[rows] + rng.uniform(0.1, 0.8, (len(rows), 1)) * (first - second)


def gaussian(box: Box, leaders: Leaders, rows: Array, rng: Generator) -> Array:
    """Return steps in any direction, of each leader's own size."""
    x = leaders.points[rows]
    return x + leaders.steps[rows, None] / math.sqrt(box.dimension) * rng.standard_normal(x.shape)


def crossover(box: Box, leaders: Leaders, rows: Array, rng: Generator) -> Array:
    """Return leaders with some variables of any other leader."""
    x, mates = leaders.points[rows], leaders.points[rng.integers(len(leaders), size=len(rows))]
    return np.where(_some(x.shape, rng.random((len(rows), 1)) ** 2, rng), mates, x)


def mutation(box: Box, leaders: Leaders, rows: Array, rng: Generator) -> Array:
    """Return leaders with one or a few variables changed."""
    return mutate(box, leaders.points[rows], rng)


def segment(box: Box, leaders: Leaders, rows: Array, rng: Generator) -> Array:
    """Return leaders with a few adjacent variables all changed, since related ones tend to be adjacent."""
    first = rng.integers(box.dimension, size=(len(rows), 1))
    places, lengths = np.arange(box.dimension) - first, rng.integers(2, SEGMENT + 1, size=(len(rows), 1))
    return _change(box, leaders.points[rows], (places >= 0) & (places < lengths), rng)


def redraw(box: Box, leaders: Leaders, rows: Array, rng: Generator) -> Array:
    """Return leaders with one variable drawn anew, most often one that trades the objectives off.

    Such a variable moves a point along the front, and so reaches its lost ends and pieces.
    """
    total = (((leaders.trades + TRADE_PRIOR) / (leaders.redraws + 2 * TRADE_PRIOR)) ** 2).cumsum()
    columns, points = total[:-1].searchsorted(total[-1] * rng.random(len(rows))), leaders.points[rows]
    points[np.arange(len(rows)), columns] = box.lower[columns] + rng.uniform(-WALLS, 1 + WALLS, len(rows))
    return points


MOVES: dict[str, Callable[[Box, Leaders, Array, Generator], Array]] = {
    move.__name__: move
    for move in (between, beyond, average, difference, gaussian, crossover, mutation, segment, redraw)
}


def mutate(box: Box, x: Array, rng: Generator, among: Array | None = None) -> Array:
    """Change one or a few variables of each row, or of those marked in `among`."""
    columns = np.arange(box.dimension) if among is None else np.flatnonzero(among)
    chosen = np.zeros(x.shape, bool)
    chosen[:, columns] = _some((len(x), len(columns)), EXTRA / len(columns), rng)
    return _change(box, x, chosen, rng)


def _change(box: Box, x: Array, chosen: Array, rng: Generator) -> Array:
    """Move the chosen variables of each row. A discrete one takes another of its values."""
    steps = 0.5 * 10 ** (-DECADES * rng.random((len(x), 1)) ** 2) * rng.standard_normal(x.shape)
    if len(box.continuous) < box.dimension:
        whole = np.copysign(np.maximum(abs(steps), box.grain), steps)
        is_blocked = np.where(whole > 0, box.upper - x, x - box.lower) < box.grain
        steps = np.where(box.discrete, np.where(is_blocked, -whole, whole), steps)
        turn = box.grain * (1 + np.floor(rng.random(x.shape) * np.where(box.categorical, box.levels - 1, 0)))
        steps = np.where(box.categorical, box.lower + (x - box.lower + turn) % 1 - x, steps)
    return box.snap(box.clip(np.where(chosen, x + steps, x)))


def novel(box: Box, points: Array, known: Array, rng: Generator) -> Array:
    """Return valid rows, with those mutated that repeat each other or one of `known`."""
    points, marks = box.snap(box.clip(points)), np.sqrt(np.arange(2.0, box.dimension + 2))
    known_keys = np.einsum("ij,j->i", known, marks)
    for _ in range(RETRIES):
        keys = np.concatenate([known_keys, np.einsum("ij,j->i", points, marks)])
        ordered = np.sort(keys)
        if (ordered[1:] != ordered[:-1]).all():
            break
        is_repeat = np.ones(len(keys), bool)
        is_repeat[np.unique(keys, return_index=True)[1]] = False
        rows = np.flatnonzero(is_repeat[len(known) :])
        if not len(rows):
            break
        points[rows] = mutate(box, points[rows], rng)
    return points


def vary(move: str, box: Box, leaders: Leaders, count: int, rng: Generator) -> tuple[Array, Array]:
    """Return new points by one of `MOVES`, and the row of each one's parent. It changes no state."""
    rows = leaders.pick(count, rng)
    if move != "between":
        chance = rng.random(count)
        rows = np.where(chance < ANY_SHARE, rng.integers(len(leaders), size=count), rows)
        rows = np.where(chance < END_SHARE, leaders.ends[rng.integers(len(leaders.ends), size=count)], rows)
    points = MOVES[move](box, leaders, rows, rng)
    if len(box.categories) and move not in ("crossover", "mutation", "segment", "redraw"):
        points = np.where(box.categorical, leaders.points[rows], points)
    return novel(box, points, leaders.points, rng), rows


class Children(Proposal):
    """A batch of moves, with what it must remember of its parents, since they may be leaders no more.

    Attributes
    ----------
    steps : ndarray
        The step size that each child starts with, should it become a leader.
    """

    def __init__(self, move: str, leaders: Leaders, children: Array, rows: Array) -> None:
        super().__init__(children)
        self.move, self.names, self.values = move, leaders.names[rows], leaders.values[rows]
        self.steps = np.minimum(leaders.steps[rows] * (GROWTH if move == "gaussian" else 1.0), MAX_STEP)
        self.columns = abs(children - leaders.points[rows]).argmax(axis=1) if move == "redraw" else rows[:0]

    def review(self, leaders: Leaders, evaluations: Evaluations, gains: Array) -> None:
        """Note how the children did, given the hypervolume that each added."""
        told = np.ones(len(gains), bool) if evaluations.missing is None else ~evaluations.missing
        if self.move == "redraw":
            np.add.at(leaders.redraws, self.columns[told], 1)
            np.add.at(leaders.trades, self.columns, (evaluations.values < self.values).any(axis=1))
        elif self.move == "between":  # under an equality every child is infeasible, which shows no break
            told &= (evaluations.scores == 0) | (evaluations.scores == np.inf)
            rows = leaders.find(self.names[told & (gains == 0)])
            np.add.at(leaders.misses, rows[rows >= 0], 1)
        elif self.move == "gaussian":
            rows = leaders.find(self.names[told & (gains == 0)])
            leaders.steps[rows[rows >= 0]] *= SHRINKAGE
