"""The exponential filled function method.

F(x) = exp(-rho |x - x*|^2) r(f(x) - f(x*)) does not depend on f where f is above f(x*), so minimising it
is a walk along a ray. A general minimiser would leap over the lower basins; we walk the ray itself.

Source: S. A. Ibrahem, "Exponential Filled Function Method for Solving Multi-dimension Global Optimization",
Journal of Current Research on Engineering, Science and Technology 9(1), 23-30, 2023,
doi:10.26579/jocrest.9.1.3.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from hcadapters.core import checks
from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.options import Option
from hcadapters.core.search import Context, Method, Search
from hcadapters.optimizer import Optimizer
from hcadapters.searches.lines.rays import RaySweep
from hcadapters.searches.local.choice import POLISH_TOL, local_search

# Step tolerances of the local search before a sweep, and of those from kept points.
ROUGH_TOL, SIDE_TOL = 1e-3, 1e-4
# A side search that comes this near a known minimiser, in sides of the box, is on its way there.
SAME_BASIN = 0.01
MAX_KNOWN = 16
# A side search ended lower if it beat x* by this share of the height it started at.
LOWER = 1e-6
# A restart mostly keeps the best categories, since its sweeps try the others anyway.
CATEGORY_REDRAW = 0.25


def _check_directions(name: str, value: Any) -> Array:
    directions = checks.real_array(name, value)
    if directions.ndim != 2 or not directions.size or not np.isfinite(directions).all():
        raise ValueError(f"{name} must be finite rows, one a direction, got {checks.describe(value)}")
    if not directions.any(axis=1).all():
        raise ValueError(f"row {directions.any(axis=1).argmin()} of {name} is zero")
    return directions


class FilledFunctionMethod(Method):
    OPTIONS: ClassVar = {
        "decay": Option(checks.real(1e-3, 1e3), 0.2, 0.2),
        "first_step": Option(checks.real(1e-12, 1), 0.01, 0.01),
        "directions": Option(_check_directions, None, None),
        "side_searches": Option(checks.whole(0, 1000), 4, 4),
        "tol": Option(checks.real(0, 1), POLISH_TOL, 1e-7),
    }

    @classmethod
    def check(cls, box: Box, options: Mapping[str, Any]) -> None:
        directions = options["directions"]
        if directions is not None and directions.shape[1] != box.space.dimension:
            raise ValueError(
                f"directions has {directions.shape[1]} columns for {box.space.dimension} variables"
            )

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self.incumbent = self.x, math.inf  # the best of earlier attempts

    def begin(self, start: Array | None, score: float) -> None:
        if self.score < self.incumbent[1]:
            self.incumbent = self.x, self.score
        super().begin(start, score)
        self.known: list[tuple[Array, float]] = []  # minimisers of this attempt
        self.kept: list[tuple[Array, float]] = []  # where side searches may start
        self.polished = math.inf
        self.origin, self.origin_score = self.x, score  # where the child began
        self.child: Search | None = None
        self.phase = "start"
        if start is not None:
            self._descend("rough", self.x, score)

    def propose(self) -> Proposal:
        if self.child:
            return self.child.propose()
        box, rng = self.context.box, self.context.rng
        points = box.sample(self.context.min_batch, rng)
        if self.incumbent[1] < math.inf:
            box.redraw(points, self.incumbent[0], CATEGORY_REDRAW, rng)
        return Proposal(points)

    def update(self, evaluations: Evaluations) -> None:
        child = self.child
        if child is None:
            self.keep_best(evaluations.points, evaluations.scores)
            if self.score < math.inf:
                self._descend("rough", self.x, self.score)
            return
        child.update(evaluations)
        if child.done or (self.phase == "side" and self._is_in_known_basin(child)):
            self.context.iterations += 1
            self._advance(child)

    def adopt(self, points: Array, scores: Array) -> None:
        """Start over from a better point in another basin; the search in hand would never reach it."""
        leader = self.child if self.child and self.child.score < self.score else self
        x, score = leader.x, leader.score
        if self.keep_best(points, scores) and self.score < score and math.dist(self.x, x) > SAME_BASIN:
            self._descend("rough", self.x, self.score)

    def _is_in_known_basin(self, search: Search) -> bool:
        return any(search.score >= score and math.dist(search.x, x) < SAME_BASIN for x, score in self.known)

    def _descend(self, phase: str, x: Array, score: float) -> None:
        tol = {"rough": ROUGH_TOL, "side": SIDE_TOL, "polish": 0.0}[phase]
        if phase == "rough" and self.context.has_gradient and not self.paper:
            tol = 0.0  # with the user's gradient, the last digits cost less than one ray a variable
        thorough = phase == "polish" and not self.paper
        self.phase, self.origin, self.origin_score = phase, x, score
        self.child = local_search(self.context, x, score, max(tol, self.options["tol"]), thorough)
        if self.child.done:
            self._advance(self.child)

    def _sweep(self) -> None:
        self.phase = "sweep"
        self.child = RaySweep(self.context, self.x, self.score, self.options)

    def _advance(self, child: Search) -> None:
        """The main loop, entered each time that a child ends."""
        before = self.score
        if child.score < self.score:
            self.x, self.score = child.x, child.score
        if isinstance(child, RaySweep):
            self.kept = child.kept_points()
            if child.hits:
                self._descend("rough", self.x, self.score)
            elif self.score < self.polished:
                self._descend("polish", self.x, self.score)
            else:
                self._search_aside()
            return
        if child.done:
            self.known = [*self.known[1 - MAX_KNOWN :], (child.x, child.score)]
        if self.phase == "rough":
            again = True
        elif self.phase == "polish":
            self.polished = self.score
            again = math.dist(self.x, self.origin) > self.options["first_step"]
        else:
            again = child.score < before - LOWER * min(
                abs(self.origin_score - before), abs(before) or math.inf
            )
        if again:
            self._sweep()
        else:
            self._search_aside()

    def _search_aside(self) -> None:
        """The paper's step 5, without its endless loop: try the most promising points of the last sweep."""
        if self.kept and len(self.context.box.continuous):
            self._descend("side", *self.kept.pop(0))
        else:
            self.done = True


class FilledFunction(Optimizer, name="filled_function", method=FilledFunctionMethod):
    """The exponential filled function: descend, then walk rays out of the minimum to find a lower basin.

    It takes the arguments of `Optimizer`, and these options. Lengths are in sides of the box. Of the values,
    only `first_step` is the paper's.

    Parameters
    ----------
    decay : float, default 0.2
        The paper's rho, for which it gives no value. Each sample on a ray is 1 + 2 * decay times as far out
        as the last.
    first_step : float, default 0.01
        Where a ray's first sample lies. The value is the paper's epsilon, though that is in the variables'
        own units.
    directions : array_like, shape (k, d), optional
        The rays to walk. By default both ways along every axis; the paper names none.
    side_searches : int, default 4
        How many of a fruitless sweep's dips and wall points to descend from.
    tol : float
        The step that ends the polish. By default 1e-10; 1e-7 in the paper preset.

    Examples
    --------
    >>> import hcadapters as hc
    >>> optimizer = hc.FilledFunction([(-5, 5)] * 2, budget=2000, seed=0, decay=0.1)
    >>> optimizer.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2).x.round(4).tolist()
    [1.0, -2.0]
    """
