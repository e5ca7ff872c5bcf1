"""The objective as a profile sees it, and the runs that minimise it while one variable is held.

Values are compared by their *deviance*: twice the negative log-likelihood above the best fit's, or the sum of
squares above the best fit's, in units of a residual's variance. It is 1 at one standard error from the fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.region import Region
from hcadapters.core.saveable import generator
from hcadapters.core.space import Space
from hcadapters.engine.engine import Engine
from hcadapters.engine.termination import StopRules
from hcadapters.methods.auto.method import AutoMethod
from hcadapters.profiles.calls import Work, counted
from hcadapters.profiles.refit import REACH, RefitMethod, frame

# A point is better than the fit if it gains this share of the threshold. Less moves no end by over 0.25%.
BETTER = 0.005
# The ceiling of one refit, in evaluations per variable.
REFIT_EVALUATIONS = 100
# This share of random starts is uniform between the bounds, unless those are too far apart to mean much.
UNIFORM_SHARE = 0.6
# The others move each variable by at least this many standard errors, and at most this many times its size.
LEAST_DRAW, OPEN_DRAW = 3.0, 5.0


class Point(NamedTuple):
    """The profiled variables, as logarithms where they have a log scale, and the value: inf if infeasible."""

    at: Array
    value: float


class BetterPoint(Exception):
    """Ends all work on the profiles, whose threshold was set from a fit that is not the best."""

    def __init__(self, point: Point) -> None:
        self.point = point


class Likelihood:
    """The continuous variables that are not fixed, with the others as they are in `x`.

    Attributes
    ----------
    free : ndarray of int
        Their indices among all variables.
    lower, upper : ndarray
        Their bounds, as in a `Point`.
    best, unit, threshold : float
        The best fit's value, the rise of the value for a deviance of 1, and the deviance that ends an
        interval.
    """

    def __init__(
        self, space: Space, x: Array, residuals: bool, region: Region | None, entropy: list[int]
    ) -> None:
        self.space, self.x, self.residuals, self.region, self.entropy = space, x, residuals, region, entropy
        self.free = np.flatnonzero((space.lower < space.upper) & ~space.integer)
        self.log = space.log[self.free]
        self.sign = np.where(self.log & (space.upper[self.free] < 0), -1.0, 1.0)
        self.lower, self.upper = self.from_user(space.lower), self.from_user(space.upper)
        self.best, self.unit, self.threshold = math.nan, 0.5, math.nan
        self.is_constrained, self.searches = False, 0

    def from_user(self, points: Array) -> Array:
        values = points[..., self.free]
        return self.sign * np.log(abs(values), out=values, where=self.log)

    def to_user(self, rows: Array) -> Array:
        """Return valid points of all the variables, which lie exactly on the bounds that the rows reach."""
        least, most = self.space.lower[self.free], self.space.upper[self.free]
        values = self.sign * np.exp(self.sign * rows, out=rows.copy(), where=self.log)
        values = np.where(rows <= self.lower, least, np.where(rows >= self.upper, most, values))
        points = np.tile(self.x, (*rows.shape[:-1], 1))
        points[..., self.free] = np.clip(values, least, most)
        return points

    def set_level(self, level: float, freedom: int) -> None:
        """Set the threshold: by the F test with these degrees of freedom, or else by Wilks's theorem."""
        self.threshold = special.fdtri(1, freedom, level) if self.residuals else special.chdtri(1, 1 - level)

    def deviance(self, value: float) -> float:
        return (value - self.best) / self.unit

    def evaluate(self, rows: Array) -> Work[Evaluations]:
        """Evaluate rows. One outside the bounds, or the constraints that must be kept, fails uncalled."""
        points = self.to_user(rows)
        allowed = ((self.lower <= rows) & (rows <= self.upper) & np.isfinite(rows)).all(axis=1)
        if self.region and self.region.is_hard:
            allowed[allowed] = [not self.region.forbids(x) for x in points[allowed]]
        found = Evaluations(points, np.full(len(rows), np.nan))
        if allowed.any():
            found.put(np.flatnonzero(allowed).tolist(), (yield points[allowed]))
        return found

    def refit(self, starts: Array, held: int | None, root: Array, budget: float = math.inf) -> Work[Point]:
        """Descend from the best of some rows, in variables that make the deviance a round bowl.

        `root` is a matrix R such that a step s from a minimum has the deviance |Rs|².
        """
        starts, known = np.clip(starts, self.lower, self.upper), None
        origin = starts[0]
        if not self.is_constrained:
            tried = yield from self.evaluate(starts)
            row = int(np.where(tried.values < np.inf, tried.values, np.inf).argmin())
            origin, known = starts[row], tried.take([row])
            if not known.values[0] < math.inf:
                return Point(origin, math.inf)
        axes, space = frame(root, held, self.lower - origin, self.upper - origin)

        def place(units: Array) -> Array:
            return np.clip(origin + (units - 1) @ axes.T, self.lower, self.upper)

        start = np.ones((1, len(origin)))
        engine = Engine(RefitMethod, {"restarts": False}, space, start, None, self.entropy, remembers=False)
        self._plan(engine, min(budget, REFIT_EVALUATIONS * len(origin)))
        if region := self.region:
            sides = [lambda units: region.sides(self.to_user(place(units)))]
            engine.confine(Region.of_functions(sides, len(origin)))
        if known is not None:
            engine.give(engine.take(1)[0], known)
        yield from self._run(engine, lambda units: self.to_user(place(units)))
        best = engine.record.best
        return self._checked(Point(place(best.x), best.fun) if best.is_feasible else Point(origin, math.inf))

    def restart(self, start: Array, held: int, root: Array, budget: int, target: float) -> Work[Point]:
        """Refit from random starts until one gets below the deviance `target`, and return the best."""
        self.searches += 1
        rng, best = generator(self.entropy, self.searches), Point(start, math.inf)
        errors = np.linalg.norm(np.linalg.inv(root), axis=1)
        while budget > 0 and not self.deviance(best.value) < target:
            drawn = self._draw(start, errors, rng)
            drawn[held] = start[held]
            point, count = yield from counted(self.refit(drawn[None], held, root, budget))
            best, budget = min(best, point, key=lambda each: each.value), budget - max(count, 1)
        return best

    def _draw(self, at: Array, errors: Array, rng: np.random.Generator) -> Array:
        """Draw a start: anywhere between the bounds, or around `at`, at any scale above its errors."""
        widths, shares = self.upper - self.lower, rng.random(len(at))
        sizes = np.where(self.log, 1.0, abs(at))
        least = LEAST_DRAW * errors
        most = np.minimum(widths, OPEN_DRAW * np.maximum(sizes, least))
        around = at + rng.choice([-1, 1], len(at)) * least * (most / least) ** shares
        is_outside = (around <= self.lower) | (around >= self.upper)
        around[is_outside] = (at + shares * (np.clip(around, self.lower, self.upper) - at))[is_outside]
        is_uniform = (widths < REACH * errors) & (rng.random() < UNIFORM_SHARE)
        return np.where(is_uniform, self.lower + shares * widths, around)

    def descend(self, start: Array, held: int | None, budget: int) -> Work[Point]:
        """Make Auto's descent in the caller's own variables. It costs more, but passes kinks and noise."""
        space, x = self.space, self.to_user(start)
        moving = self.free[np.arange(len(start)) != held]
        lower, upper = x.copy(), x.copy()
        lower[moving], upper[moving] = space.lower[moving], space.upper[moving]
        part = Space(lower, upper, space.log, space.integer, space.categorical)
        engine = Engine(AutoMethod, {"restarts": False, "noisy": False}, part, x[None], None, self.entropy)
        self._plan(engine, budget)
        engine.confine(self.region)
        yield from self._run(engine, lambda points: points)
        best = engine.record.best
        if not best.is_feasible:
            return Point(start, math.inf)
        return Point(np.where(np.arange(len(start)) == held, start, self.from_user(best.x)), best.fun)

    def _plan(self, engine: Engine, ceiling: float) -> None:
        rules = StopRules(ceiling=ceiling, target=None, patience=0, max_failures=math.inf)
        engine.plan(rules, residuals=self.residuals)

    def _run(self, engine: Engine, to_user: Callable[[Array], Array]) -> Work[None]:
        while not engine.end:
            tickets, points = engine.take()
            if len(tickets):
                engine.give(tickets, (yield to_user(points)))

    def _checked(self, point: Point) -> Point:
        if self.deviance(point.value) < -BETTER * self.threshold:
            raise BetterPoint(point)
        return point
