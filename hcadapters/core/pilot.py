"""The life of a method: its start, its restarts, and what it hears of between batches."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.part import Part
from hcadapters.core.record import Record
from hcadapters.core.search import Context, Method, Outcomes

# The best this many outside points wait for the method; a model has no use for more.
MAX_NEWS = 1000
# A descent found something better if it gained this share of the objective's spread: more than polish.
REAL_GAIN = 1e-10
# Without a feasible point, it must have removed this share of the violation.
VIOLATION_GAIN = 0.01


class Pilot(Part):
    """Holds the method, and decides when it starts anew.

    Attributes
    ----------
    descents, fruitless : int
        How many descents have ended with a value known, and how many of the last ones found nothing better.
    margin : (float, float)
        A relative and an absolute gain that a descent must also exceed to count as better.
    """

    def __init__(self, kind: str, options: Mapping[str, Any], context: Context, record: Record) -> None:
        self.kind, self.options, self.context, self.record = kind, dict(options), context, record
        self.method: Method | None = None
        self.news: list[tuple[Array, float]] = []
        self.descents = self.fruitless = 0
        self.benchmark = math.inf  # the best score when a descent last found something better
        self.margin = (0.0, 0.0)
        self.finished = False

    @property
    def method_type(self) -> type[Method]:
        return cast(type[Method], Part.kinds[self.kind])

    def hear(self, points: Array, scores: Array) -> None:
        """Note evaluated points, in the user's variables, that the method did not propose."""
        self.news += zip(map(np.copy, points), scores.tolist(), strict=True)
        most = min(MAX_NEWS, self.context.piece)
        if len(self.news) > 2 * most:
            self.news = sorted(self.news, key=lambda item: item[1])[:most]

    def propose(self) -> Array:
        context, record = self.context, self.record
        if context.box.is_open and record.score < math.inf:
            box = context.box.widened_for(record.x)
            if box is not context.box:
                context.box, self.method = box, None
        if self.method is None:
            self.method = self.method_type(context, self.options)
            known = record.score < math.inf
            self.method.begin(
                context.box.clip(context.box.to_working(record.x)) if known else None, record.score
            )
        if self.news:
            self._deliver(self.method, context.box)
        context.wants_gradient = False
        return self.method.propose()

    def _deliver(self, method: Method, box: Box) -> None:
        points, scores = map(np.array, zip(*self.news, strict=True))
        self.news = []
        free = points[:, box.free]
        inside = ((free >= box.least) & (free <= box.most)).all(axis=1)
        if inside.any():
            method.adopt(box.clip(box.to_working(points[inside])), scores[inside])

    def update(self, outcomes: Outcomes) -> None:
        method = cast(Method, self.method)
        method.update(outcomes)
        if not method.done:
            return
        box, record = self.context.box, self.record
        if record.score < math.inf and box.widened_for(record.x) is not box:
            self.method = None  # the descent ended at a wall that is about to move
            return
        if record.score < math.inf:  # a descent in which every evaluation failed proves nothing
            self._count_descent()
        if self.options["restarts"] is False:
            self.finished = True
        else:
            method.begin(None, math.inf)

    def _count_descent(self) -> None:
        record = self.record
        self.descents += 1
        least = self.margin[0] * abs(record.score) + self.margin[1] + REAL_GAIN * record.spread
        if record.score < self.benchmark - (least if record.is_feasible else VIOLATION_GAIN * record.score):
            self.benchmark, self.fruitless = record.score, 0
        else:
            self.fruitless += 1

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        """Return extra points in the user's variables, changing no state."""
        box = self.context.box
        with np.errstate(all="ignore"):
            return box.to_user(self.method.spares(count, rng) if self.method else box.sample(count, rng))
