"""Descents from the points of a sample that promise basins of their own, each of them a run.

A sample point that is lower than all its nearest neighbours probably has such a basin (Törn and Viitanen's
topographical method). A descent from it is held to a box that reaches those neighbours, so that it cannot
leave for a deeper basin. If it ends at a wall of that box, the box moves there.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.spatial import KDTree

from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.space import Space
from hcadapters.methods.descent import Descent

# A box moves this often at most. A descent that needs more is on its way to another point's basin.
MOVES = 4
# A point this near a wall, as a share of the box's reach, has ended at it.
AT_WALL = 1e-3
# Two minima this near, as a share of the same reach, are one: the sample could not have told them apart.
SAME = 0.1
# A sample that shows this many basins has probably missed others, so a search looks around the best.
RUGGED = 10
# That search spans this many times the reach of a sample point's neighbours, each way.
CLOSER = 2.0


class Runner(Protocol):
    """Makes runs on one objective."""

    @property
    def space(self) -> Space: ...

    def within(self, lower: Array, upper: Array) -> Runner:
        """Return the runner for a part of the box."""

    def descend(self, x: Array, method: Any, callback: Any = None) -> OptimizeResult:
        """Run one descent from `x`."""

    def search(self, method: Any, max_time: float) -> OptimizeResult:
        """Run a short search of the whole box."""


class Start(NamedTuple):
    """An evaluated point, and how far a descent from it may go in each variable before its box moves."""

    x: Array
    score: float
    reach: Array


class FirstPoints(Archive, name="first points"):
    """The first `size` points of a run, with their scores."""

    def __init__(self, space: Space, size: int = 0) -> None:
        super().__init__(space)
        self.size = size
        self.points, self.scores = np.empty((0, space.dimension)), np.empty(0)

    def absorb(self, evaluations: Evaluations, before: int) -> None:
        if (room := self.size - len(self.scores)) > 0:
            self.points = np.concatenate([self.points, evaluations.points[:room]])
            self.scores = np.concatenate([self.scores, evaluations.scores[:room]])

    def export(self) -> dict[str, Any]:
        return {"size": self.size, "points": self.points, "scores": self.scores}

    def restore(self, stored: dict[str, Any]) -> None:
        self.size, self.points, self.scores = stored["size"], stored["points"], stored["scores"]

    def lowest_among_neighbours(self, sides: Array) -> list[Start]:
        """Return the points that are lower than their neighbours, best first, with the reach of those."""
        points, rows = np.unique(self.points, axis=0, return_index=True)
        scores, sides = self.scores[rows], np.where(sides > 0, sides, 1.0)
        # One on each side in every variable, and one more since a sample is uneven.
        count = min(2 * len(sides) + 1, len(points) - 1)
        if count < 1:
            return []
        distances, neighbours = KDTree(points / sides).query(points / sides, range(2, count + 2), p=math.inf)
        around = scores[neighbours]
        # Ties count, as on the two sides of a symmetric basin, but not a plateau.
        is_lowest = (scores <= around.min(axis=1)) & (scores < around.max(axis=1))
        rows = scores.argsort(kind="stable")
        return [Start(points[i], float(scores[i]), distances[i, -1] * sides) for i in rows[is_lowest[rows]]]


@dataclass
class Multistart:
    """Adds to a list of minima.

    Attributes
    ----------
    minima : list of OptimizeResult
        Those that are known, each with `x` and `fun`.
    deadline : float
        When, on the monotonic clock, to start no more runs.
    checks_minima : bool
        Whether Auto descends from each new end before it is listed, since a quick descent may stop at a kink.
    runs : list of OptimizeResult
        The results of all its runs, for their counts.
    """

    runner: Runner
    minima: list[OptimizeResult]
    deadline: float
    checks_minima: bool
    runs: list[OptimizeResult] = field(default_factory=list)

    def descend_from(self, starts: list[Start], allowance: float) -> None:
        """Descend from each point in turn, until the time is up or `allowance` evaluations are spent."""
        for start in starts:
            if time.monotonic() >= self.deadline or allowance <= 0:
                return
            before = len(self.runs)
            self._descend(start)
            allowance -= sum(run.nfev for run in self.runs[before:])

    def look_closer(self, starts: list[Start], method: Any) -> None:
        """On rugged ground, seek a lower minimum between the points around the best, while that gains."""
        for _ in range(MOVES if len(starts) >= RUGGED and self.minima else 0):
            best, reach = min(self.minima, key=lambda each: each.fun), starts[0].reach
            if (left := self.deadline - time.monotonic()) <= 0:
                return
            found = self.runner.within(best.x - CLOSER * reach, best.x + CLOSER * reach).search(method, left)
            self.runs.append(found)
            if not (found.success and found.fun < best.fun) or _is_near(found.x, SAME * reach, [best]):
                return
            self._descend(Start(found.x, found.fun, reach))

    def _descend(self, start: Start) -> None:
        x, reach = start.x, start.reach
        if _is_near(x, reach / 2, self.minima, start.score):
            return  # the point leads to a known minimum

        def stop_if_known(intermediate_result: OptimizeResult) -> None:
            if _is_near(intermediate_result.x, SAME * reach, self.minima, intermediate_result.fun):
                raise StopIteration

        for method in (Descent, "auto") if self.checks_minima else (Descent,):
            self.runs.extend(descend_nearby(self.runner, x, reach, method, callback=stop_if_known))
            x, end = self.runs[-1].x, self.runs[-1]
            if not end.success or _is_near(x, SAME * reach, self.minima):
                return
        if is_at_minimum(end):
            self.minima.append(OptimizeResult(x=x, fun=end.fun))


def _is_near(x: Array, radius: Array, minima: list[OptimizeResult], score: float = math.inf) -> bool:
    """Whether one of the minima, no higher than `score`, lies within `radius` of `x`."""
    return any(each.fun <= score and np.all(abs(each.x - x) <= radius) for each in minima)


def is_at_minimum(result: OptimizeResult) -> bool:
    """Whether a descent has converged at the result's point."""
    return bool(result.minima) and result.minima[0].fun <= result.fun


def descend_nearby(
    runner: Runner,
    x: Array,
    reach: Array,
    method: Any,
    moves: int = MOVES,
    growth: float = 1.0,
    callback: Any = None,
) -> Iterator[OptimizeResult]:
    """Yield the descents from `x`, each in its box, which grows by a factor as it moves.

    Only the last can have ``success``, which says that it ended clear of the box's own walls.
    """
    space = runner.space
    for _ in range(moves + 1):
        lower, upper = x - reach, x + reach
        descent = runner.within(lower, upper).descend(x, method, callback)
        x, margin = descent.x, AT_WALL * reach
        at_wall = ((x < lower + margin) & (lower > space.lower)) | (
            (x > upper - margin) & (upper < space.upper)
        )
        goes_on = descent.success and at_wall.any()
        descent.success = descent.success and not goes_on
        yield descent
        if not goes_on:
            return
        reach = reach * growth
