"""Brent-STEP: a global search along each axis, many side by side.

Each line keeps its samples in order. Where a parabola through three neighbours promises a new best, its
vertex is tried, as in Brent's method. Otherwise STEP halves the gap in which the gentlest parabola could
still hide a new best. The best places on all lines are then tried together, which solves a sum of
one-variable terms in one sweep.

Source: P. Baudiš and P. Pošík, "Global Line Search Algorithm Hybridized with Quadratic Interpolation and Its
Extension to Separable Functions", GECCO 2015.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search

# Lines searched through one base point. Between blocks the base moves, which helps coupled variables.
BLOCK = 200
# The first samples of a line, walls included.
GRID = 5
# The most samples on a line. Each sweep after the first has half as many again, up to the limit.
FIRST_SAMPLES, MAX_SAMPLES = 200, 400
# Every line gets this many samples a sweep before it counts as having one basin; this last share refines.
LEAST_SAMPLES, LAST_SHARE = 14, 0.3
# Once this share of a block's lines have shown a hill, the others probably hide some too.
RUGGED_SHARE = 0.2
# A line is finished when a lower basin would have to be this many times sharper than any bend on it.
SHARPER = 4.0
# No basin is sought in a narrower gap than this, in sides of the box.
FINEST_GAP = 1e-3
# A hidden basin counts if it is lower by this share of the line's typical height, its lower quartile.
WORTHWHILE = 1e-2
# The lines' best points are put together after this many rounds.
JOIN_EVERY = 8
# A dip whose one side is this many times wider than the other is lopsided.
LOPSIDED = 6.0
# A round has this many rows a worker, so that most of its time is not spent waiting for the last.
ROWS_A_WORKER = 3
# Later sweeps mostly confirm the first. Each of their rounds adds this share to a line's samples, since a
# round costs far more time than a sample.
LATER_GROWTH = 0.4


def _balanced(offsets: Array, left: Array, right: Array) -> Array:
    """Step into the wide side of a lopsided dip: parabolas would creep along the narrow one for ever."""
    near, far = np.where(offsets < 0, left, right), np.where(offsets < 0, right, left)
    return np.where(far > LOPSIDED * near, -np.sign(offsets) * np.sqrt(near * far), offsets)


class BrentStep(Search):
    """One sweep: every variable's line through an evaluated point, a block at a time.

    `sweep` counts from 1. Later sweeps sample each line more thoroughly.

    Attributes
    ----------
    places, rises : ndarray
        For each unfinished line of the block, its sorted samples and their scores less the base's.
    best_places, best_rises : ndarray
        The best sample of each line of the block.
    """

    def __init__(self, context: Context, x: Array, score: float, sweep: int = 1) -> None:
        super().__init__(context, x, score)
        self.sweep, dimension = sweep, context.box.dimension
        self.queue = context.rng.permutation(dimension)
        wanted = min(FIRST_SAMPLES * 1.5 ** min(self.sweep - 1, 8), MAX_SAMPLES)
        self.samples = max(GRID + 2, min(wanted, 0.85 * context.remaining / dimension))
        self._next_block()

    def _next_block(self) -> None:
        size = min(BLOCK, self.context.piece)
        self.columns, self.queue = self.queue[:size], self.queue[size:]
        self.base, self.base_score = self.x, self.score
        self.active = np.arange(len(self.columns))
        self.places, self.rises = self.base[self.columns, None], np.zeros((len(self.columns), 1))
        self.best_places, self.best_rises = self.base[self.columns], np.zeros(len(self.columns))
        self.joined = 0.0  # the sum of the best rises at the last join
        self.rounds = 0
        self.rugged = np.zeros(len(self.columns), bool)
        self.shift = self.context.rng.random(len(self.columns))
        self.trials: Array | None = self._grid()

    def _grid(self) -> Array:
        """Return the next of the first samples: both walls, and a shifted grid between them."""
        count = max(1, min(GRID - self.places.shape[1] + 1, self.context.piece // len(self.columns)))
        ticks = (np.arange(-1, GRID - 1) + 0.25 + self.shift[:, None] / 2) / (GRID - 2)
        done = self.places.shape[1] - 1
        return self.context.box.lower[self.columns, None] + np.clip(ticks[:, done : done + count], 0, 1)

    def propose(self) -> Proposal:
        if self.trials is None:
            return Proposal(self._joins())
        points = np.empty((self.trials.size, len(self.base)))
        points[:] = self.base
        columns = np.repeat(self.columns[self.active], self.trials.shape[1])
        points[np.arange(len(points)), columns] = self.trials.ravel()
        return Proposal(points)

    def _joins(self) -> Array:
        """Return the base with every line's gain taken, and, in case they clash, with only the largest."""
        order = self.best_rises.argsort(kind="stable")[: np.count_nonzero(self.best_rises < 0)]
        counts = [len(order)]
        while counts[-1] > 3 and not len(self.active):
            counts.append(counts[-1] // 2)
        points = np.tile(self.base, (len(counts), 1))
        for point, count in zip(points, counts, strict=True):
            point[self.columns[order[:count]]] = self.best_places[order[:count]]
        return points

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        if self.trials is None:
            self.joined = float(self.best_rises.sum())
        else:
            self._insert(self.trials, evaluations.scores.reshape(self.trials.shape) - self.base_score)
            self.rounds += 1
            is_due = not self.rounds % JOIN_EVERY or self.context.remaining < 2 * len(self.active) + 2
            if is_due and self.best_rises.sum() < self.joined:
                self.trials = None
                return
        if len(self.active):
            self.trials = self._grid() if self.places.shape[1] <= GRID else self._choose()
        if not len(self.active):
            self.trials = None
            if not self.best_rises.sum() < self.joined:
                self.done = not len(self.queue)
                if not self.done:
                    self._next_block()

    def _insert(self, places: Array, rises: Array) -> None:
        places, rises = np.concatenate([self.places, places], 1), np.concatenate([self.rises, rises], 1)
        rows, order = np.arange(len(places)), places.argsort(axis=1, kind="stable")
        self.places, self.rises = places[rows[:, None], order], rises[rows[:, None], order]
        best = self.rises.argmin(axis=1)
        better = self.rises[rows, best] < self.best_rises[self.active]
        self.best_places[self.active[better]] = self.places[rows, best][better]
        self.best_rises[self.active[better]] = self.rises[rows, best][better]

    def _choose(self) -> Array:
        """Return the next samples of each line, after dropping the lines that are finished."""
        box, places = self.context.box, self.places
        rows, columns = np.arange(len(places)), self.columns[self.active]
        heights = self.rises - self.best_rises[self.active, None]
        if not math.isfinite(heights.sum()):  # failures stand as high as the line's highest value
            highest = heights.max(axis=1, where=heights < math.inf, initial=0.0, keepdims=True)
            heights = np.minimum(heights, highest)
        quartile = heights.shape[1] // 4
        typical = np.partition(heights, quartile, axis=1)[:, quartile]
        grain = box.grain[columns, None]
        gaps = places[:, 1:] - places[:, :-1]

        # Brent: the parabola through each three neighbours whose middle one is lowest.
        slopes = (heights[:, 1:] - heights[:, :-1]) / gaps
        spans = gaps[:, 1:] + gaps[:, :-1]
        bends = (slopes[:, 1:] - slopes[:, :-1]) / spans
        offsets = -(slopes[:, :-1] + bends * gaps[:, :-1]) / (2 * bends)
        falls = slopes < 0
        dips = falls[:, :-1] & ~falls[:, 1:] & (abs(offsets) > np.maximum(grain, 1e-12 * box.finest) / 2)
        # Between two equal values a minimum may lie, but three are a plateau.
        dips[:, :-1] &= (slopes[:, 1:-1] != 0) | (slopes[:, 2:] != 0)
        promises = np.where(dips, bends * offsets**2 - heights[:, 1:-1], 0.0)
        dip = promises.argmax(axis=1)
        promise = promises[rows, dip]
        promising = promise > 8 * EPSILON * abs(self.score) + 1e-13 * typical

        # STEP: the curvature that a parabola would need to pass below the best within each gap.
        finest = FINEST_GAP * box.finest
        roots = np.sqrt(heights + WORTHWHILE * typical[:, None] + 1e-300)
        needs = (roots[:, 1:] + roots[:, :-1]) / gaps
        needs[~(gaps > np.where(box.discrete[columns, None], grain, finest))] = np.inf
        easiest = needs.min(axis=1)
        sharpness = np.fmax.reduce(abs(bends) * (spans > finest), axis=1)
        rugged = (~falls[:, :-1] & falls[:, 1:] & (spans > finest)).any(axis=1)
        self.rugged[self.active] |= rugged
        rugged |= self.rugged.mean() > RUGGED_SHARE
        hiding = rugged & (easiest**2 < SHARPER * self.sweep * sharpness)
        unexplored = box.categorical[columns] | (places.shape[1] < LEAST_SAMPLES * self.sweep)
        hiding |= unexplored & (easiest < np.inf)

        wanted = max(self.context.min_batch, ROWS_A_WORKER * (self.context.workers - 1))
        more = int(LATER_GROWTH * places.shape[1]) if self.sweep > 1 and hiding.any() else 1
        count = min(max(-(-wanted // len(rows)), more), needs.shape[1])
        gap = needs.argmin(axis=1)[:, None] if count == 1 else needs.argsort(axis=1, kind="stable")[:, :count]
        trials = places[rows[:, None], gap] + gaps[rows[:, None], gap] / 2
        brent = np.where(hiding, (promise > WORTHWHILE * typical) & bool(self.rounds % 4), promising)
        brent |= promising & (places.shape[1] > self.samples * (1 - LAST_SHARE))
        offset = _balanced(offsets[rows, dip], gaps[rows, dip], gaps[rows, dip + 1])
        trials[:, -1] = np.where(brent, places[rows, dip + 1] + offset, trials[:, -1])
        going = (promising | hiding) & (places.shape[1] < self.samples)
        if not going.all():
            self.active, self.places, self.rises = self.active[going], places[going], self.rises[going]
        return trials[going]
