"""A search of one plane by attraction and repulsion between nearest neighbours."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search

# Progress is a gain above this share of the drop from the median of the plane's first values.
PROGRESS = 1e-9


def neighbours(positions: Array, order: list[int]) -> list[int]:
    """Give each point, in `order`, the nearest point outside its set, and merge the two sets.

    The sets keep closed colonies from forming. The last point has nobody left, and is its own neighbour.
    """
    places = positions[:, 0] + 1j * positions[:, -1] if positions.shape[1] == 2 else positions[:, 0]
    distances = abs(places[:, None] - places)
    distances.ravel()[:: len(places) + 1] = np.inf
    nearest = distances.argmin(axis=1).tolist()
    sets = [[i] for i in range(len(places))]
    ranked = None
    for i in order[:-1]:
        own, other = sets[i], sets[nearest[i]]
        if own is other:
            if ranked is None:
                ranked = distances.argsort(axis=1)
            for j in ranked[i].tolist():
                if sets[j] is not own:
                    nearest[i], other = j, sets[j]
                    break
        if len(own) < len(other):
            own, other = other, own
        own += other
        for j in other:
            sets[j] = own
    nearest[order[-1]] = order[-1]
    return nearest


class Plane(Search):
    """Moves a grid of points in two `columns` (or one), with the other variables held at `x`."""

    def __init__(
        self,
        context: Context,
        x: Array,
        score: float,
        columns: Array,
        ticks: Array,
        options: Mapping[str, Any],
        most_iterations: int,
    ) -> None:
        super().__init__(context, x, score)
        self.base, self.base_score, self.columns = x, score, columns
        self.options, self.most_iterations = dict(options), most_iterations
        self.lower, self.upper = context.box.lower[columns], context.box.upper[columns]
        self.categories = np.flatnonzero(context.box.categorical[columns])
        grid = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(columns))
        self.positions = np.minimum(self.lower + grid, self.upper)
        self.neighbours = np.empty(0, np.intp)
        self.level = self.lowest = math.inf  # the median of the first values; the plane's own best
        self.iteration = self.idle = 0

    def is_progress(self, old: float, new: float) -> bool:
        return new < old and not old - new <= PROGRESS * (self.level - new) < math.inf

    def propose(self) -> Proposal:
        points = np.empty((len(self.positions), len(self.base)))
        points[:] = self.base
        points[:, self.columns] = self.positions
        return Proposal(points)

    def update(self, evaluations: Evaluations) -> None:
        scores = evaluations.scores
        self.keep_best(evaluations.points, scores)
        if not self.iteration:
            self.level = float(np.sort(scores)[len(scores) // 2])
        lowest = min(scores.tolist())
        self.idle = 0 if self.is_progress(self.lowest, lowest) else self.idle + 1
        self.lowest = min(self.lowest, lowest)
        self.done = self.idle >= self.options["patience"] or self.iteration + 1 >= self.most_iterations
        if not self.done:
            self._move(scores)
            self.iteration += 1

    def _move(self, scores: Array) -> None:
        options, rng, positions = self.options, self.context.rng, self.positions
        if not self.iteration % options["neighbor_refresh"]:
            self.neighbours = np.array(neighbours(positions, rng.permutation(len(scores)).tolist()))
        theirs, targets = scores[self.neighbours], positions[self.neighbours]
        weights = (theirs > scores).astype(float) - (theirs < scores)  # equation 2
        if options["adaptive"]:  # equation 3; beside a failure or between zeros, only the sign is known
            shares = (theirs - scores) / (abs(theirs) + abs(scores))
            weights = np.where(np.isfinite(shares), shares, weights)
        if not options["repulsion"]:
            weights = np.minimum(weights, 0.0)
        strength = options["strength"] or 0.8 + 0.1 * 0.5 ** (self.iteration // 10)
        moved = positions + (strength * weights)[:, None] * (positions - targets)
        # A point takes a better neighbour's category, and keeps its own otherwise.
        for k in self.categories.tolist():
            moved[:, k] = np.where(weights < 0, targets[:, k], positions[:, k])
        self.positions = np.minimum(np.maximum(moved, self.lower), self.upper)
