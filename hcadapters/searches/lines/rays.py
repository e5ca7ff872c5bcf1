"""A sweep of rays out of a minimum, each of which descends the exponential filled function."""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.line_search import vertex

# A value is below f* if it is so by this share of the ray's first change in value.
HIT = 1e-6
SHORTEST_RAY = 1e-6
MAX_EXPONENT = 50.0
MAX_CATEGORIES = 64


def filled(distance: float, rise: float, decay: float) -> float:
    """Equation 2 of the paper, where `rise` is f - f*."""
    return math.exp(-decay * distance * distance) * (
        1.0 if rise >= 0 else 2 - math.exp(min(-rise, MAX_EXPONENT))
    )


class RaySweep(Search):
    """Walks every direction once. On a hit x* moves there, and the sweep goes on with the next direction.

    Unit steps of steepest descent on ln F multiply the distance by 1 + 2 * decay. They do not depend on
    the values, so a whole line (both rays of an axis) is one batch, and its dips' vertices a second.
    """

    def __init__(self, context: Context, x: Array, score: float, options: Mapping[str, Any]) -> None:
        super().__init__(context, x, score)
        box = context.box
        self.star, self.star_score = x, score
        self.decay: float = options["decay"]
        self.first_step: float = options["first_step"] * box.finest
        self.most_kept: int = options["side_searches"]
        self.directions: Array | None = None
        if options["directions"] is not None:
            rows = options["directions"][:, box.free] * ~box.categorical
            rows = rows[rows.any(axis=1)]
            rows = rows / abs(rows).max(axis=1, keepdims=True)
            self.directions = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        self.radii = self._ladder(self.first_step, math.sqrt(box.dimension))
        # Categories come first: they cost few samples, and the other rays are wasted in a wrong one.
        self.axes = np.argsort(~box.categorical, kind="stable")
        self.line = self.hits = 0
        self.rays: list[list[float]] = []  # the signed distances of the line's samples, ray by ray
        self.dips: list[tuple[float, float]] = []  # the score and distance of each dip's lowest sample
        self.vertices: list[float] = []
        self.least_gain = math.inf  # that makes a vertex a hit
        self.kept: list[tuple[bool, float, Array]] = []  # is it a wall point, its score, the point

    def _ladder(self, first: float, last: float) -> list[float]:
        growth = 1 + 2 * self.decay
        return (first * growth ** np.arange(max(1, math.ceil(math.log(last / first, growth))))).tolist()

    def _ray(self, length: float, sign: float, radii: list[float]) -> list[float]:
        if length < SHORTEST_RAY * self.context.box.finest:
            return []
        return [sign * radius for radius in (*radii[: bisect.bisect_left(radii, length)], length)]

    def _plan_rays(self) -> list[list[float]]:
        box = self.context.box
        if self.directions is not None:
            if not len(self.directions):
                return []
            direction = self.directions[self.line]
            room = np.where(direction > 0, box.upper, box.lower) - self.star
            length = float(np.min(room / direction, where=direction != 0, initial=np.inf))
            return [self._ray(length, 1.0, self.radii)]
        i = self.axes[self.line]
        at, lower, upper = float(self.star[i]), float(box.lower[i]), float(box.upper[i])
        if box.categorical[i]:  # no order, so each other category is a ray of its own
            count = int(box.levels[i])
            others = self.context.rng.choice(count - 1, min(count - 1, MAX_CATEGORIES), replace=False)
            own = min(int((at - lower) * count), count - 1)
            return [[lower + ((own + 1 + k) % count + 0.5) / count - at] for k in others.tolist()]
        if not box.discrete[i]:
            return [self._ray(upper - at, 1.0, self.radii), self._ray(at - lower, -1.0, self.radii)]
        radii = self._ladder(float(box.grain[i]), 1.0)
        rays = [self._ray(upper - at, 1.0, radii), self._ray(at - lower, -1.0, radii)]
        distinct = []
        for ray in rays:  # keep the first sample at each new integer
            first = np.unique(box.snap(self._points([0.0, *ray]))[:, i], return_index=True)[1]
            distinct.append([ray[k - 1] for k in sorted(first.tolist())[1:]])
        return distinct

    def _points(self, distances: list[float]) -> Array:
        if self.directions is not None and distances:
            return self.context.box.clip(self.star + np.outer(distances, self.directions[self.line]))
        points = np.empty((len(distances), len(self.star)))
        points[:] = self.star
        if distances:
            points[:, self.axes[self.line]] += distances
        return points

    def propose(self) -> Proposal:
        if self.vertices:
            return Proposal(self._points(self.vertices))
        self.rays = [ray for ray in self._plan_rays() if ray]
        return Proposal(self._points([distance for ray in self.rays for distance in ray]))

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        scores = evaluations.scores.tolist()
        hits = self._judge_vertices(scores) if self.vertices else self._judge_rays(scores)
        if hits:
            score, distance = min(hits)
            self.star, self.star_score = self._points([distance])[0], score
            self.hits += 1
            self.vertices = []
        if not self.vertices:
            self.line += 1
            self.done = self.line >= (len(self.star) if self.directions is None else len(self.directions))

    def _judge_rays(self, scores: list[float]) -> list[tuple[float, float]]:
        hits, start = [], 0
        self.dips = []
        self.least_gain = math.inf
        for ray in self.rays:
            values = scores[start : start + len(ray)]
            start += len(ray)
            rises = (abs(value - self.star_score) for value in values)
            scale = next((rise for rise in rises if 0 < rise < math.inf), 1.0)
            self.least_gain = min(self.least_gain, HIT * scale)
            if self.star_score - min(values) > HIT * scale:
                hits.append(self._follow(ray, values, scale))
                continue
            self._keep(True, values[-1], ray[-1])
            for k in range(1, len(ray) - 1):
                if values[k - 1] > values[k] < values[k + 1]:
                    sign = math.copysign(1.0, ray[k])
                    lowest = vertex(*map(abs, ray[k - 1 : k + 2]), *values[k - 1 : k + 2])
                    self.vertices.append(ray[k] if lowest == math.inf else sign * lowest)
                    self.dips.append((values[k], ray[k]))
        return hits

    def _follow(self, ray: list[float], values: list[float], scale: float) -> tuple[float, float]:
        """From the first sample below f*, go on while the filled function falls."""
        rises = [(value - self.star_score) / scale for value in values]
        k = next(k for k, value in enumerate(values) if self.star_score - value > HIT * scale)
        while k + 1 < len(ray) and rises[k + 1] < -HIT:
            if filled(ray[k + 1], rises[k + 1], self.decay) >= filled(ray[k], rises[k], self.decay):
                break
            k += 1
        return values[k], ray[k]

    def _judge_vertices(self, scores: list[float]) -> list[tuple[float, float]]:
        found = list(zip(scores, self.vertices, strict=True))
        self.vertices = []
        for dip, lowest in zip(self.dips, found, strict=True):
            self._keep(False, *min(dip, lowest))
        return [(score, distance) for score, distance in found if self.star_score - score > self.least_gain]

    def _keep(self, is_wall: bool, score: float, distance: float) -> None:
        if score == math.inf or not self.most_kept:
            return
        if len(self.kept) < self.most_kept or (is_wall, score) < self.kept[-1][:2]:
            self.kept.append((is_wall, score, self._points([distance])[0]))
            self.kept.sort(key=lambda item: item[:2])
            del self.kept[self.most_kept :]

    def kept_points(self) -> list[tuple[Array, float]]:
        """Return where to search next if there was no hit: dips first, then wall points, each by value."""
        return [(point, score) for _, score, point in self.kept]
