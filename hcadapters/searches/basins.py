"""What a multistart remembers of its descents, and where it starts the next.

A start is drawn in one of two ways:

- *Afresh*, as far as chance allows from the earlier starts and their ends, so that it falls where no basin is
  known. That is the idea of multi-level single linkage (Rinnooy Kan and Timmer, 1987).
- *Recombined* from the best ends, as in scatter search (Egea, Martí and Banga, 2010): one takes some
variables of
  another, or moves by the difference of two more. Minima often share their coordinates, or lie on a lattice.

An end that is far from any better one is the best of its funnel (Preuss's nearest-better clustering, 2010),
and so the place for a search that sees through ripples.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.distance import cdist

from hcadapters.core.checks import Array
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


class Basins(Saveable):
    """The ends of descents, best first.

    Attributes
    ----------
    points, scores : ndarray
        One row for each distinct end.
    visits : ndarray
        How many searches have started from each, to improve on it.
    found_at : int
        The evaluations that were spent when one of the `wanted` best was last found.
    """

    def __init__(self, context: Context) -> None:
        self.context, self.wanted = context, context.minima or 1
        self.points = self.starts = np.empty((0, context.box.dimension))
        self.scores, self.visits = np.empty(0), np.empty(0)
        self.found_at = context.spent

    @property
    def bar(self) -> float:
        """The score that a new minimum must beat to be among the wanted ones."""
        return float(self.scores[self.wanted - 1]) if len(self.scores) >= self.wanted else math.inf

    def _near(self, x: Array) -> Array:
        box = self.context.box
        radius = CAPTURE * np.where(box.has_size, np.clip(abs(x), LEAST_SIZE * box.typical, 1.0), box.unit)
        return np.flatnonzero((abs(self.points - box.snap(x[None])) <= radius).all(axis=1))

    def captures(self, x: Array, score: float) -> bool:
        """Whether a point lies next to an end that is lower than `score`."""
        near = self._near(x)
        return len(near) > 0 and bool(self.scores[near[0]] < score)

    def add(self, x: Array, score: float) -> bool:
        """Enter the end of a descent, and return whether it lies in a basin that was not known."""
        near = self._near(x)
        if score == math.inf or (len(near) and self.scores[near[0]] <= score):
            return False
        if score < self.bar and not len(near):
            self.found_at = self.context.spent
        rows = np.delete(np.arange(len(self.scores)), near) + 1
        rows = np.insert(rows, self.scores[rows - 1].searchsorted(score), 0)
        rows = rows[: min(max(KEPT, 2 * self.wanted), self.context.piece)]
        self.points = np.concatenate([self.context.box.snap(x[None]), self.points])[rows]
        self.visits = np.append(self.visits[near].max(initial=0.0), self.visits)[rows]
        self.scores = np.append(score, self.scores)[rows]
        return not len(near)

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
