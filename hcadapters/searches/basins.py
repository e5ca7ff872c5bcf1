"""What a multistart remembers of its descents, and where it starts the next.

All descents of a run share this memory, whether they are quasi-Newton, SQP or Gauss-Newton steps. A descent
ends early once it is *captured* by a lower end, or is too slow to reach the `bar`.

The caller's own starts go first. Any other is drawn in one of two ways:

- *Afresh*, as far as chance allows from the earlier starts and their ends, so that it falls where no basin is
  known. That is the idea of multi-level single linkage (Rinnooy Kan and Timmer, 1987).
- *Recombined* from the best ends, as in scatter search (Egea, Martí and Banga, 2010): one takes some
  variables of another, or moves by the difference of two more. Minima often share their coordinates, or lie
  on a lattice.

An end that is far from any better one is the best of its funnel (Preuss's nearest-better clustering, 2010),
and so the place for a search that sees through ripples.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from hcadapters.core.checks import Array
from hcadapters.core.minima import Minima
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context

# The best this many ends are kept, or twice the minima that are wanted if that is more.
KEPT = 100
# Fresh starts keep clear of this many earlier ones, which bounds their cost.
STARTS = 200
# Each is the most remote of this many uniform points. More would crowd the walls.
CANDIDATES = 4
# A descent this near a lower end, as a share of each variable's size, will only find that again.
CAPTURE = 1e-3
# A variable near zero counts as having this share of its side for a size.
LEAST_SIZE = 1e-2
# Values that agree to this share of their distance below a typical one are equally good.
TIE = 1e-9
# This share of the recombinations move by a difference, and the others cross two ends.
DIFFERENCES = 0.3
# Starts are recombined once there are this many ends.
LEAST_ENDS = 3


class Minimum(NamedTuple):
    """Where a descent ended, with each variable's `scale`, and the `weak` ones: those of little effect."""

    x: Array
    score: float
    scale: Array
    weak: Array


class Basins(Saveable):
    """The ends of descents, best first.

    Attributes
    ----------
    points, scores, scales, weak : ndarray
        One row for each distinct end, as in `Minimum`.
    visits : ndarray
        How many searches have started from each, to improve on it.
    waiting : list of ndarray
        Points that the caller wants descents from, before any that are drawn. The last goes first.
    found_at : int
        The evaluations that were spent when one of the `wanted` best was last found.
    """

    def __init__(self, context: Context) -> None:
        box = context.box
        self.context, self.wanted = context, context.minima or 1
        self.points = self.scales = self.starts = np.empty((0, box.dimension))
        self.weak = np.empty((0, box.dimension), bool)
        self.scores, self.visits = np.empty(0), np.empty(0)
        self.waiting: list[Array] = []
        self.found_at = context.spent
        if (known := context.record.get(Minima)) and not (context.is_part or context.is_noisy):
            for x, value in zip(box.to_working(known.points), known.values.tolist(), strict=True):
                if ((box.lower <= x) & (x <= box.upper)).all():
                    self.add(x, value)

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, row: int) -> Minimum:
        return Minimum(
            self.points[row], float(self.scores[row]), self.scales[row], np.flatnonzero(self.weak[row])
        )

    @property
    def bar(self) -> float:
        """The score that a new minimum must beat to be among the wanted ones."""
        return float(self.scores[self.wanted - 1]) if len(self) >= self.wanted else math.inf

    def _near(self, x: Array) -> Array:
        offsets = abs(self.points - self.context.box.snap(x[None]))
        return np.flatnonzero((offsets <= CAPTURE * self.scales).all(axis=1))

    def captures(self, x: Array, score: float) -> bool:
        """Whether a point lies next to an end that is lower than `score`."""
        near = self._near(x)
        return len(near) > 0 and bool(self.scores[near[0]] < score)

    def ends_descent(self, x: Array, score: float) -> bool:
        """As `captures`. But where minima are listed, an end that is not among them needs another descent."""
        if not self.captures(x, score):
            return False
        context, end = self.context, self.points[self._near(x)[:1]]
        listed = context.record.get(Minima) if context.minima else None
        return listed is None or listed.nearest(context.box.to_user(end)[0])[1] <= 1

    def add(self, x: Array, score: float, scale: Array | None = None, weak: Array | None = None) -> bool:
        """Enter the end of a descent, and return whether it lies in a basin that was not known."""
        box, near = self.context.box, self._near(x)
        if score == math.inf or (len(near) and self.scores[near[0]] <= score):
            return False
        if score < self.bar and not len(near):
            self.found_at = self.context.spent
        if scale is None:
            scale = np.where(box.has_size, np.clip(abs(x), LEAST_SIZE * box.typical, 1.0), box.unit)
        is_weak = np.isin(np.arange(len(x)), () if weak is None else weak)
        rows = np.delete(np.arange(len(self)), near) + 1
        rows = np.insert(rows, self.scores[rows - 1].searchsorted(score), 0)
        rows = rows[: min(max(KEPT, 2 * self.wanted), self.context.piece)]
        self.points = np.concatenate([box.snap(x[None]), self.points])[rows]
        self.scales = np.concatenate([scale[None], self.scales])[rows]
        self.weak = np.concatenate([is_weak[None], self.weak])[rows]
        self.visits = np.append(self.visits[near].max(initial=0.0), self.visits)[rows]
        self.scores = np.append(score, self.scores)[rows]
        return not len(near)

    def levels(self, share: float) -> Array:
        """Return the row of the best end at each level of value. A level spans this share of its value."""
        rows = [0] * (len(self) > 0)
        for row, score in enumerate(self.scores.tolist()):
            if score - self.scores[rows[-1]] > share * abs(score):
                rows.append(row)
        return np.array(rows, np.intp)

    def note_start(self, x: Array) -> None:
        self.starts = np.concatenate([x[None], self.starts])[: min(STARTS, self.context.piece)]

    def fresh(self, count: int) -> Array:
        """Return points where no basin is known."""
        box, rng = self.context.box, self.context.rng
        known = np.concatenate([self.starts, self.points[:STARTS]])
        if not len(known):
            return box.sample(count, rng)
        points = box.sample(count * CANDIDATES, rng)
        # A wall is as near as its mirror image would be, or the corners would always be the most remote.
        walls = 2 * np.sqrt(box.dimension) * np.minimum(points - box.lower, box.upper - points).mean(axis=1)
        room = np.minimum(cdist(points, known).min(axis=1), walls).reshape(count, CANDIDATES)
        return points[room.argmax(axis=1) + CANDIDATES * np.arange(count)]

    def recombined(self, count: int) -> Array:
        """Return points made from good ends, none of them an end itself. There may be fewer than `count`."""
        box, rng = self.context.box, self.context.rng
        if len(self) < LEAST_ENDS:
            return self.points[:0]
        ties = np.count_nonzero(self.scores <= self.scores[0] + self.tie)
        ranks = rng.random((3, count)) * (ties * (len(self.scores) / ties) ** rng.random((3, count)) ** 2 + 1)
        first, second, third = self.points[np.minimum(ranks.astype(np.intp), len(self.scores) - 1)]
        is_taken = rng.random(first.shape) < 0.5 * rng.random((count, 1))
        is_taken[np.arange(count), rng.integers(box.dimension, size=count)] = True
        is_step = (rng.random((count, 1)) < DIFFERENCES) & ~box.categorical
        points = np.where(is_step, box.reflect(first + second - third), np.where(is_taken, second, first))
        return points[[not len(self._near(x)) for x in points]]

    @property
    def tie(self) -> float:
        """The difference below which two scores are equally good."""
        return TIE * max(self.context.record.best.spread, 0.0)

    def next_funnel(self) -> tuple[Array, float, float, float]:
        """Return an end to search around, its score, its distance from any better one, and its visits."""
        points, scores = self.points[:STARTS], self.scores[:STARTS]
        distances = np.where(np.tri(len(points), k=-1, dtype=bool), cdist(points, points), np.inf).min(axis=1)
        distances = np.minimum(distances, 0.5 * math.sqrt(points.shape[1]))
        row = int((distances / (1 + self.visits[:STARTS])).argmax())
        self.visits[row] += 1
        return points[row], float(scores[row]), float(distances[row]), float(self.visits[row])
