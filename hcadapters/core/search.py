"""What a method is to the core: a small object that proposes a batch and is then told its outcomes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.options import Option
from hcadapters.core.part import Part

# Numbers in one piece of a batch that can be split: 8 MB, or 100 points in 10,000 dimensions.
PIECE_NUMBERS = 2**20


class Outcomes(NamedTuple):
    """The results of a whole proposal, in its order.

    Compare points by `scores` alone. A score is the value where the point is feasible, above every such
    value where it is not, and infinite where the evaluation failed or is missing.
    """

    points: Array
    scores: Array
    values: Array
    constraints: Array | None = None  # (k, m), feasible up to the context's constraint_tol
    gradients: Mapping[int, Array] | None = None  # by row, in working units
    missing: Array | None = None  # rows that were never told, and so are no failures


class Context(Part):
    """What the core, a method and all its children share."""

    def __init__(self, box: Box, rng: np.random.Generator, options: Mapping[str, Any]) -> None:
        self.box, self.rng = box, rng
        self.min_batch: int = options["min_batch"]
        self.constraint_tol: float = options["constraint_tol"]
        self.maxiter: int | None = options["maxiter"]
        self.budget: int | None = None  # the total to plan for, where one is known
        self.remaining = math.inf  # evaluations left before the budget or ceiling
        self.spent = 0
        self.iterations = 0  # methods count these up
        self.one_descent = False  # the run will end with the first descent
        self.constrained = False
        self.has_gradient = False
        self.wants_gradient = False  # a search sets this in `propose`, for that proposal

    @property
    def piece(self) -> int:
        """The most rows that a search should propose at once, where it has the choice."""
        return max(self.min_batch, PIECE_NUMBERS // self.box.space.dimension, 2)

    def whole_batches(self, count: int) -> int:
        """Round a number of rows up to a multiple of `min_batch`, so that no worker idles."""
        return -(-count // self.min_batch) * self.min_batch

    def is_closing(self, reserve: float) -> bool:
        """Whether the run has only `reserve` evaluations, or one iteration, left."""
        return self.remaining <= reserve or (
            self.maxiter is not None and 0 < self.iterations >= self.maxiter - 1
        )


class Search(Part):
    """A step-wise search in working units. Calls to `propose` and `update` alternate until it is `done`.

    `x` and `score` are the best that it has seen. Arrays that were handed out are never written to again.
    """

    def __init__(self, context: Context, x: Array, score: float) -> None:
        self.context = context
        self.x, self.score = x, score
        self.done = False

    def propose(self) -> Array:
        """Return the next rows to evaluate, inside the box. There may be none."""
        raise NotImplementedError

    def update(self, outcomes: Outcomes) -> None:
        """Learn from the outcomes of the last proposal."""
        raise NotImplementedError

    def keep_best(self, points: Array, scores: Array) -> bool:
        """Take the best of these rows if it beats `score`, and say whether it did."""
        if len(scores):
            i = scores.argmin()
            if scores[i] < self.score:
                self.x, self.score = points[i].copy(), float(scores[i])
                return True
        return False


class Method(Search):
    """A whole optimisation method. `done` ends one descent; the core then stops or calls `begin` again."""

    OPTIONS: ClassVar[Mapping[str, Option]] = {}
    # Raise it with any change to the attributes of the method or its children: saved runs are then rebuilt.
    VERSION: ClassVar[int] = 1
    # A run without a budget ends after this many descents in a row that find nothing better.
    FRUITLESS_DESCENTS: ClassVar[int] = 3

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, context.box.lower + 0.5, math.inf)
        self.options = dict(options)
        self.paper = options["preset"] == "paper"
        self.descents = 0

    @classmethod
    def check(cls, box: Box, options: Mapping[str, Any]) -> None:
        """Refuse options that do not suit the problem, before any evaluation."""

    def begin(self, start: Array | None, score: float) -> None:
        """Start a descent from an evaluated point, or afresh if `start` is None."""
        box = self.context.box
        self.x = box.sample(1, self.context.rng)[0] if start is None else start
        self.score = score
        self.descents += 1
        self.done = False

    def adopt(self, points: Array, scores: Array) -> None:
        """Learn, between batches, of points that the method did not propose."""
        self.keep_best(points, scores)

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        """Return extra points that are worth evaluating, changing no state."""
        box = self.context.box
        return box.sample(count, rng) if self.score == math.inf else scatter(box, self.x, count, rng)


def scatter(box: Box, x: Array, count: int, rng: np.random.Generator, decades: float = 5.0) -> Array:
    """Return neighbours of `x` that move one or a few variables, at scales that favour the larger."""
    moved = rng.random((count, box.dimension)) < rng.random((count, 1)) ** 2
    moved[np.arange(count), rng.integers(box.dimension, size=count)] = True
    scale = 0.3 * box.finest ** rng.random((count, 1)) * 10 ** (-decades * rng.random((count, 1)) ** 2)
    points = x + moved * np.maximum(scale, box.grain) * rng.standard_normal(moved.shape)
    if len(box.categories):
        points = np.where(moved & box.categorical, box.sample(count, rng), points)
    return box.clip(points)
