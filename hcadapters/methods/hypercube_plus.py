"""HOS+, the hypercube with a random perturbation module.

The paper's perturbations multiply a point, which draws it to the origin. The default keeps their
schedule but steps by differences between members, so that it is independent of shift and scale.

Source: M. Tunay and R. Abiyev, "Improved Hypercube Optimisation Search Algorithm for Optimisation of High
Dimensional Functions", Mathematical Problems in Engineering 2022, article 6872162, doi:10.1155/2022/6872162.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from hcadapters.core import checks
from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.options import Option
from hcadapters.core.search import Context
from hcadapters.methods.cube import CubeMethod, check_local_search
from hcadapters.optimizer import Optimizer

POPULATION_RANGE = (10, 50)
# This share of one-variable trials takes a step of this many sides, so that no variable stays frozen.
WIDE_SHARE, WIDE_STEP = 0.1, 0.1


class HypercubePlusMethod(CubeMethod):
    OPTIONS: ClassVar = {
        "population": Option(checks.whole(2), None, 50),
        "trials": Option(checks.whole(1, 1_000_000), 10, 10),
        "coordinate_step": Option(checks.real(0, 1e6), 1.0, 1.0),
        "vector_step": Option(checks.real(0, 1e6), 1.0, 1.0),
        "tol": Option(checks.real(0, 1), 1e-13, 0.0),
        "patience": Option(checks.whole(1), 10, 30),
        "local_search": Option(check_local_search, "final", False),
    }
    PAPER_ITERATIONS = 50
    # The range of u in equation 13. The printed one, from 0 to 1, can only enlarge a variable.
    VECTOR_RANGE: ClassVar = (-1.0, 1.0)

    @classmethod
    def check(cls, box: Box, options: Mapping[str, Any]) -> None:
        checks.check_size("population", options["population"] or POPULATION_RANGE[1], box.space.dimension)

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        fitted = int(np.clip(math.sqrt((context.budget or 0) / context.box.dimension), *POPULATION_RANGE))
        self.population: int = options["population"] or context.whole_batches(fitted)

    def begin(self, start: Array | None, score: float) -> None:
        super().begin(start, score)
        self.members = np.tile(self.x, (self.population, 1))
        self.scores = np.full(self.population, math.inf)
        self.parents = np.arange(self.population)  # of the rows last proposed
        self.phase, self.repeats = "members", 0

    def propose_step(self) -> Array:
        rng = self.context.rng
        if self.phase == "centre":
            return self.midpoint()[None]
        if self.phase == "members" and not self.paper:
            return self.context.box.sample(self.population, rng)
        if self.phase in ("members", "cube"):
            return self.sample_cube(self.population, rng)
        if self.paper:
            return self._multiplied(rng)
        if self.phase == "coordinate":
            return self._coordinate_trials(self.members, rng)
        return self._vector_trials(self.members, rng)

    def _multiplied(self, rng: np.random.Generator) -> Array:
        """The paper's module (its figure 4). A trial outside the box is skipped."""
        box, members, rows = self.context.box, self.members, np.arange(self.population)
        trials = members.copy()
        if self.phase == "coordinate":
            columns = rng.integers(box.dimension, size=len(rows))
            moved = members[rows, columns] * (
                1 + self.options["coordinate_step"] * rng.standard_normal(len(rows))
            )
            trials[rows, columns] = self._with_categories(moved, columns, members, rng)
        else:  # equation 13
            trials *= 1 + self.options["vector_step"] * rng.uniform(*self.VECTOR_RANGE, members.shape)
            trials[:, box.categories] = members[:, box.categories]
        self.parents = np.flatnonzero(((trials >= box.lower) & (trials <= box.upper)).all(axis=1))
        return trials[self.parents]

    def _pairs(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Turn uniform numbers into the indices of two different members."""
        a = (first * self.population).astype(np.intp)
        return a, (a + 1 + (second * (self.population - 1)).astype(np.intp)) % self.population

    def _coordinate_trials(self, parents: Array, rng: np.random.Generator) -> Array:
        box, count = self.context.box, len(parents)
        uniform = rng.random((4, count))
        a, b = self._pairs(uniform[0], uniform[1])
        rows, columns = np.arange(count), (uniform[2] * box.dimension).astype(np.intp)
        z = self.options["coordinate_step"] * rng.standard_normal(count)
        own, base = parents[rows, columns], self.members[a, columns]
        moved = np.where(
            uniform[3] < WIDE_SHARE, own + WIDE_STEP * z, base + z * (base - self.members[b, columns])
        )
        moved = box.bounce(moved, own, columns)
        trials = parents.copy()
        trials[rows, columns] = self._with_categories(moved, columns, self.members, rng)
        return trials

    def _vector_trials(self, parents: Array, rng: np.random.Generator) -> Array:
        box = self.context.box
        uniform = rng.random((3, len(parents)))
        a, b = self._pairs(uniform[0], uniform[1])
        trials = self.members.take(a, axis=0)
        trials -= self.members.take(b, axis=0)
        trials *= self.options["vector_step"] * uniform[2, :, None]
        trials += parents
        if len(box.categories):
            trials[:, box.categories] = parents[:, box.categories]
        return box.bounce(trials, parents)

    def _with_categories(
        self, moved: Array, columns: Array, members: Array, rng: np.random.Generator
    ) -> Array:
        """Where a moved variable is a category, take another member's or a fresh one, with equal chance."""
        box = self.context.box
        if not len(box.categories):
            return moved
        coin, fresh = rng.random((2, len(columns)))
        copied = members[rng.integers(len(members), size=len(columns)), columns]
        return np.where(
            box.categorical[columns], np.where(coin < 0.5, copied, box.lower[columns] + fresh), moved
        )

    def update_step(self, evaluations: Evaluations) -> None:
        points, scores, phase = evaluations.points, evaluations.scores, self.phase
        start, start_score = self.x, self.score
        self.keep_best(points, scores)
        if phase == "centre":
            self._move(points[0], scores[0])
        elif phase == "cube" and not self.paper:
            self._replace_worst(points[scores.argmin()], scores.min())
            self.phase = "coordinate"
        elif phase in ("members", "cube"):
            self._accept(np.arange(self.population), points, scores, ties=phase == "members")
            if phase == "members":
                self._replace_worst(start, start_score)
                if not self.paper:  # a cube that set out from the box's middle would favour it
                    self.centre = self.x
            self.phase = "coordinate"
        else:
            self._accept(self.parents, points, scores, ties=not self.paper)
            self.repeats = (self.repeats + 1) % self.options["trials"]
            if not self.repeats:
                self.phase = "vector" if phase == "coordinate" else "centre"

    def _accept(self, rows: Array, points: Array, scores: Array, ties: bool) -> None:
        old = self.scores[rows]
        better = (scores <= old if ties else scores < old).nonzero()[0]
        self.members[rows[better]], self.scores[rows[better]] = points[better], scores[better]

    def _replace_worst(self, point: Array, score: float) -> None:
        worst = self.scores.argmax()
        if score < self.scores[worst]:
            self.members[worst], self.scores[worst] = point, score

    def _move(self, centre: Array, score: float) -> None:
        best = self.scores.argmin()
        if score < self.scores[best] and not self.paper:
            self.members[best], self.scores[best] = centre, score
        self.move_cube(centre)
        self.phase = "cube"
        box = self.context.box
        spread = np.ptp(self.members[:, box.continuous], axis=0).max() if len(box.continuous) else math.inf
        self.end_iteration(bool(spread < self.options["tol"] * box.finest))

    def adopt(self, points: Array, scores: Array) -> None:
        # Only a new best joins: spares are near the best point, and would soon crowd out the other members.
        if self.keep_best(points, scores) and self.phase != "members":
            self._replace_worst(self.x, self.score)

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        if self.phase == "members":
            return super().spares(count, rng)
        parents = np.tile(self.x, (count, 1))
        by_coordinate = rng.random((count, 1)) < 0.5
        return np.where(
            by_coordinate, self._coordinate_trials(parents, rng), self._vector_trials(parents, rng)
        )


class HypercubePlus(Optimizer, name="hypercube_plus", method=HypercubePlusMethod):
    """HOS+: a population that is perturbed in one variable and in all of them, beside the hypercube.

    It takes the arguments of `Optimizer`, and these options. Of their values, only the population of 50 is
    the paper's.

    Parameters
    ----------
    population : int
        Members. By default sqrt(budget / dimension), from 10 to 50; 50 in the paper.
    trials : int, default 10
        Perturbations of each kind, a member and iteration (the paper's tolX, for which it gives no value).
    coordinate_step, vector_step : float, default 1
        The sizes of the two kinds of perturbation (the paper's p1 and p2, likewise).
    tol : float
        The population's extent, in sides of the box, that ends an attempt: 1e-13, or 0 in the paper preset.
    patience : int
        Iterations in a row without improvement that end an attempt. By default 10; 30 in the paper preset.
    local_search : False, True or "final"
        As in `Hypercube`.

    Examples
    --------
    >>> import hcadapters as hc
    >>> optimizer = hc.HypercubePlus([(-5, 5)] * 2, budget=2000, seed=0, trials=5)
    >>> optimizer.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2).x.round(4).tolist()
    [1.0, -2.0]
    """
