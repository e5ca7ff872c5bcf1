"""The non-dominated points that the search works from, and the scale that they give the objectives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hcadapters.core import pareto
from hcadapters.core.checks import Array
from hcadapters.core.pareto import REFERENCE
from hcadapters.core.saveable import Saveable

# How many leaders a thinning keeps: fewer with many variables, since every batch copies them.
SIZE_RANGE, NUMBERS = (50, 1000), 2**18
# Enough rays to tell where a front has room, for a few microseconds a point.
RAYS = 1024
# A point extends the front if it gains on each leader, in some objective, this share of the most that it
# loses.
FAIR_TRADE = 0.03
# A corner is the leader whose one objective most exceeds this share of the sum of all.
CORNER = 0.25
# The rays are cast anew once the front's ideal point or range has moved by this share of the range.
REFRAME = 0.1
# A new leader's step size, in sides of the box.
FIRST_STEP = 0.1
# After this many misses a gap gets a quarter of its picks: it may be a break in the front.
MISSES = 2.0
# A batch's lead is sought among this many of its best points.
DEEPEST = 4
# Neighbours are sought among this many leaders, drawn at random, which keeps the cost flat.
CANDIDATES = 128
# The front's slope at a leader is taken over this distance, and gives no objective less than this weight.
REACH, LEAST_WEIGHT = 0.2, 0.01


class Gain(NamedTuple):
    """What a batch did for the front, in units in which the front spans the unit cube."""

    gains: Array  # the hypervolume that each point would add alone
    volume: float  # what they add together
    lead: float  # the widest margin by which one of them beats an earlier leader in every objective


class Leaders(Saveable):
    """The feasible points that no other dominates, in working units.

    Attributes
    ----------
    points, values : ndarray
        One row a leader.
    names : ndarray of int
        A number for each, which lasts while rows move.
    steps, misses : ndarray
        Each one's own step size, and how many moves from it have gained nothing.
    ideal, sides : ndarray
        The least value of each objective, and the front's range in it.
    trades, redraws : ndarray
        For each variable, how many of its redraws were not dominated by their parents, and of how many.
    ends : ndarray of int
        For each objective, the row that is best in it. With three or more, these are followed by the corners:
        for each objective, the row that most gives it up for the others.
    """

    def __init__(self, dimension: int, objectives: int) -> None:
        self.points, self.values = np.empty((0, dimension)), np.empty((0, objectives))
        self.names, self.steps, self.misses = np.empty(0, np.int64), np.empty(0), np.empty(0)
        self.ideal, self.sides = np.zeros(objectives), np.ones(objectives)
        self.ends = np.zeros(objectives, np.intp)
        self.size = int(np.clip(NUMBERS // dimension, *SIZE_RANGE))
        self.named = 0
        self.trades, self.redraws = np.zeros(dimension), np.zeros(dimension)

    def __len__(self) -> int:
        return len(self.names)

    def scaled(self, values: Array) -> Array:
        """Return values in units in which the front spans the unit cube."""
        return np.minimum(np.maximum((values - self.ideal) / self.sides, -1e100), 1e100)

    def calibrate(self, values: Array) -> None:
        """Take a first scale from a sample. It serves for as long as the front has no range of its own."""
        self.ideal = values.min(axis=0)
        sides = np.median(values, axis=0) - self.ideal
        sides = np.where(sides > 0, sides, values.max(axis=0) - self.ideal)
        self.sides = np.where(sides > 0, sides, np.where(self.ideal == 0, 1.0, abs(self.ideal)))

    def insert(self, points: Array, values: Array, steps: Array | None = None) -> Gain:
        """Take in one or more feasible points, each with its step size."""
        raise NotImplementedError

    def gains(self, values: Array) -> Array:
        """Return the volume that each row of values would add alone."""
        raise NotImplementedError

    def weights(self) -> Array:
        """Return how much room there is beside each leader."""
        raise NotImplementedError

    def neighbours(self, rows: Array, ranks: Array, rng: np.random.Generator) -> Array:
        """Return, for each row, the leaders that are its nearest, second nearest and so on, by `ranks`."""
        raise NotImplementedError

    def pick(self, count: int, rng: np.random.Generator) -> Array:
        """Draw rows, by the room beside them, and less often where moves keep failing."""
        total = (self.weights() / (1 + self.misses / MISSES) ** 2 + 1e-300).cumsum()
        return total[:-1].searchsorted((np.arange(count) + rng.random()) * (total[-1] / count))

    def find(self, names: Array) -> Array:
        """Return the row of each name, or -1 if it is no longer a leader."""
        order = self.names.argsort()
        rows = order[self.names[order][:-1].searchsorted(names)]
        return np.where(self.names[rows] == names, rows, -1)

    def _lead(self, values: Array, gains: Array, before: Array) -> float:
        rows = gains.argsort()[-DEEPEST:]
        rows = rows[gains[rows] > 0]
        if not (len(rows) and len(before)):
            return 0.0
        old, new = np.minimum(self.scaled(before), REFERENCE).T, self.scaled(values[rows]).T
        return max(0.0, float((old[:, None, :] - new[:, :, None]).min(axis=0).max()))

    def towards(self, end: int, least: float) -> Array:
        """Return the weights, 1 or `least`, whose sum is smallest at one of the `ends`."""
        objectives = len(self.ideal)
        return np.where((np.arange(objectives) == end % objectives) == (end < objectives), 1.0, least)

    def normal(self, values: Array) -> Array:
        """Return weights of the scaled objectives whose sum is level along the front near these values."""
        scaled = np.minimum(self.scaled(self.values), 2.0)
        distances = ((scaled - self.scaled(values)) ** 2).sum(axis=1)
        near = np.sqrt(self.weights() + 1e-12) / (1 + distances / REACH**2) ** 2
        centred = scaled - near.dot(scaled) / near.sum()
        spread = (centred.T * near).dot(centred)
        spread.ravel()[:: len(spread) + 1] += 1e-3 * spread.trace() + 1e-18
        weights = np.linalg.solve(spread, np.ones(len(spread)))
        weights = np.maximum(weights / weights.sum(), LEAST_WEIGHT)
        return weights / weights.sum()

    def _extend(self, points: Array, values: Array, steps: Array | None) -> None:
        """Put new rows first, so that on a plateau they replace their equals and the search drifts."""
        count = len(points)
        self.points = np.concatenate([points, self.points])
        self.values = np.concatenate([values, self.values])
        self.names = np.concatenate([np.arange(self.named, self.named + count), self.names])
        self.steps = np.concatenate([np.full(count, FIRST_STEP) if steps is None else steps, self.steps])
        self.misses = np.concatenate([np.zeros(count), self.misses])
        self.named += count

    def _keep(self, rows: Array) -> None:
        self.points, self.values, self.names = self.points[rows], self.values[rows], self.names[rows]
        self.steps, self.misses = self.steps[rows], self.misses[rows]

    def _measure(self, values: Array) -> tuple[Array, Array, Array]:
        """Return `pareto.extent`, in which an objective that does not vary keeps the range that it had."""
        ideal, sides, ends = pareto.extent(values)
        return ideal, np.where(sides > 1e-12 * abs(ideal) + 1e-300, sides, self.sides), ends


class StairLeaders(Leaders):
    """Leaders of two objectives, sorted by the first."""

    def insert(self, points: Array, values: Array, steps: Array | None = None) -> Gain:
        before = self.values
        if len(before):
            at = before[:, 0].searchsorted(values[:, 0], "right")
            if ((at > 0) & (before[at - 1, 1] < values[:, 1])).all():
                return Gain(np.zeros(len(values)), 0.0, 0.0)
        self._extend(points, values, steps)
        rows = pareto.nondominated(self.values)
        after = self.values[rows]
        self._keep(rows if len(rows) <= 2 * self.size else rows[pareto.thin(after, self.size)])
        self.ideal, self.sides, self.ends = self._measure(self.values)
        gains, area = self._gains(values, before)
        added = max(0.0, float(self._stairs(after)[2][-1]) - area)
        return Gain(gains, added, self._lead(values, gains, before))

    def gains(self, values: Array) -> Array:
        return self._gains(values, self.values)[0]

    def _stairs(self, front: Array) -> tuple[Array, Array, Array]:
        """Return the left edges and the heights of the stairs, and the dominated area up to each edge."""
        inside = np.minimum(self.scaled(front), REFERENCE)
        x = np.concatenate([[-1e3], inside[:, 0], [REFERENCE]])
        height = np.concatenate([[0.0], REFERENCE - inside[:, 1]])
        return x, height, np.concatenate([[0.0], ((x[1:] - x[:-1]) * height).cumsum()])

    def _gains(self, values: Array, front: Array) -> tuple[Array, float]:
        x, height, area = self._stairs(front)
        new = np.minimum(np.maximum(self.scaled(values), -1e3), REFERENCE)
        left, top = new[:, 0], REFERENCE - new[:, 1]
        right = np.maximum(x[height.searchsorted(top)], left)
        gains = (right - left) * top - (np.interp(right, x, area) - np.interp(left, x, area))
        return np.where(gains > 1e-14, gains, 0.0), float(area[-1])

    def weights(self) -> Array:
        """Return the area of the gap after each leader. The last one gets the mean."""
        inside = np.minimum(self.scaled(self.values), REFERENCE)
        sides = inside[1:] - inside[:-1]
        areas = -sides[:, 0] * sides[:, 1]
        return np.append(areas, areas.sum() / len(self) + 1e-12)

    def neighbours(self, rows: Array, ranks: Array, rng: np.random.Generator) -> Array:
        last = len(self) - 1
        offsets = np.where(ranks % 2, (ranks + 1) // 2, -(ranks // 2))
        found = rows[:, None] + offsets
        return np.clip(np.where((found < 0) | (found > last), rows[:, None] - offsets, found), 0, last)


class RayLeaders(Leaders):
    """Leaders of three or more objectives: the points at which the rays of `pareto` end.

    Attributes
    ----------
    lengths, owners : ndarray
        For each ray, its length and the row at which it ends.
    """

    def __init__(self, dimension: int, objectives: int) -> None:
        super().__init__(dimension, objectives)
        self.rays = min(RAYS, 2 * self.size)
        self.lengths, self.owners = np.zeros(self.rays, np.float32), np.zeros(self.rays, np.intp)

    def calibrate(self, values: Array) -> None:
        super().calibrate(values)
        self._recast()

    def _cast(self, values: Array) -> Array:
        return pareto.ray_lengths(REFERENCE - self.scaled(values), self.rays)

    def _gains(self, lengths: Array) -> Array:
        rows, rays = (lengths > self.lengths).nonzero()
        p = len(self.ideal)
        added = pareto.ray_volumes(lengths[rows, rays], p) - pareto.ray_volumes(self.lengths[rays], p)
        return np.bincount(rows, added, len(lengths)) / self.rays

    def gains(self, values: Array) -> Array:
        return self._gains(self._cast(values))

    def insert(self, points: Array, values: Array, steps: Array | None = None) -> Gain:
        before, p = self.values, len(self.ideal)
        if not len(before):
            self._reframe(values[pareto.nondominated(values)])
        elif len(outside := self._outside(values)):
            both = np.concatenate([before, outside])
            self._reframe(both[pareto.nondominated(both)])
        lengths = self._cast(values)
        gains, longest = self._gains(lengths), lengths.max(axis=0)
        won = np.flatnonzero(longest >= self.lengths)
        total = (pareto.ray_volumes(longest[won], p) - pareto.ray_volumes(self.lengths[won], p)).sum()
        lead = self._lead(values, gains, before)
        self._extend(points, values, steps)
        self.owners += len(values)
        self.lengths[won], self.owners[won] = longest[won], lengths[:, won].argmax(axis=0)
        self._prune(len(values))
        ideal, sides, _ = self._measure(self.values)
        if (abs(ideal - self.ideal) + abs(sides - self.sides) > REFRAME * self.sides).any():
            self._reframe(self.values)
            self._prune()
        return Gain(gains, float(total) / self.rays, lead)

    def _outside(self, values: Array) -> Array:
        """Return the values that the front must be scaled anew for, since they extend it.

        One beyond the reference point ends no ray. It counts only if it makes a fair trade with every leader.
        """
        scaled = self.scaled(values)
        is_outside = scaled.min(axis=1) < -REFRAME
        rows = np.flatnonzero(scaled.max(axis=1) > REFERENCE)
        if len(rows):
            rows = rows[np.minimum(scaled[rows], REFERENCE).sum(axis=1).argsort()[:DEEPEST]]
            is_outside[rows] |= _trades_fairly(scaled[rows], self.scaled(self.values)).all(axis=1)
        return values[is_outside]

    def _prune(self, new: int = 0) -> None:
        """Keep the rays' owners and the ends, given how many rows are new.

        The worst in each objective stay too, for as long as they trade fairly: they hold the front's range,
        which would otherwise shrink with each one that went.
        """
        scaled, kept = self.scaled(self.values), np.zeros(len(self), bool)
        ends = (scaled + pareto.LEAST_TRADE * scaled.sum(axis=1, keepdims=True)).argmin(axis=0)
        kept[self.owners] = kept[ends] = True
        worst = (scaled * (scaled.max(axis=1, keepdims=True) <= REFERENCE)).argmax(axis=0)
        worst = np.append(worst, new + scaled[new:].argmax(axis=0)) if new < len(self) else worst
        worst = np.unique(worst[~kept[worst]])
        kept[worst[_trades_fairly(scaled[worst], scaled[kept]).all(axis=1)]] = True
        places, scaled = kept.cumsum() - 1, scaled[kept]
        corners = (scaled - CORNER * scaled.sum(axis=1, keepdims=True)).argmax(axis=0)
        self.owners, self.ends = places[self.owners], np.concatenate([places[ends], corners])
        self._keep(np.flatnonzero(kept))

    def _reframe(self, front: Array) -> None:
        self.ideal, self.sides, _ = self._measure(front)
        self._recast()

    def _recast(self) -> None:
        if len(self):
            lengths = self._cast(self.values)
            self.lengths, self.owners = lengths.max(axis=0), lengths.argmax(axis=0)
        else:
            self.lengths.fill(-np.inf)

    def weights(self) -> Array:
        """Return the volume of the rays that end at each leader."""
        return np.bincount(self.owners, pareto.ray_volumes(self.lengths, len(self.ideal)), len(self)) + 1e-12

    def neighbours(self, rows: Array, ranks: Array, rng: np.random.Generator) -> Array:
        scaled = self.scaled(self.values)
        pool = np.arange(len(self)) if len(self) <= CANDIDATES else rng.permutation(len(self))[:CANDIDATES]
        others = scaled[pool]
        distances = np.einsum("ij,ij->i", others, others) - 2 * scaled[rows].dot(others.T)
        distances[rows[:, None] == pool] = np.inf
        order = distances.argsort(axis=1)
        return pool[np.take_along_axis(order, np.clip(ranks - 1, 0, max(len(pool) - 2, 0)), axis=1)]


def _trades_fairly(points: Array, others: Array) -> Array:
    """Return whether each point gains enough on each of the others, in some objective, for what it loses."""
    rises = points.T[:, :, None] - others.T[:, None]
    return -rises.min(axis=0) > FAIR_TRADE * np.maximum(rises.max(axis=0), 0.0)
