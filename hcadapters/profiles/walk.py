"""One end of one interval: a variable is stepped away from a fit until its profile crosses the threshold.

The root of the deviance is linear in the variable for a linear model, and nearly so for most others (Bates
and Watts, "Nonlinear regression analysis and its applications", 1988). So steps are aimed, and the crossing
is interpolated, in that root, which is called the *height* here. Three refits find a usual end.

A refit that stops short, or in a poor basin, can only make the profile too high. So a point inside the
threshold is proof, while one outside is in doubt until `confirm` has searched more widely there.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.fit import ON_BOUND
from hcadapters.profiles.calls import Work
from hcadapters.profiles.curvature import FAR, Curvature, measure
from hcadapters.profiles.likelihood import Likelihood, Point

# The first step aims at this share of the threshold's height, and later ones at this, to bracket it.
FIRST_AIM, AIM = 0.6, 1.15
# A step multiplies the distance from the fit by a factor in this range. Longer ones would skip features.
LEAST_GROWTH, MOST_GROWTH = 1.05, 3.0
# The factor where the profile is flat, which is where a step changes it by less than this of the threshold.
FLAT_GROWTH, FLAT = 10.0, 2e-3
# A step on a log scale goes no further than this: a factor of 20.
LONGEST_LOG_STEP = 3.0
# A flat profile is followed to `FAR` times the variable's size towards an open side, and to this many times
# towards a bound. No profile is followed past the last, where squares would overflow.
FAR_TO_BOUND, FARTHEST = 1e12, 1e100
# An end is found once a refit lies within this share of its distance, and this of the threshold's height.
DISTANCE_TOL, HEIGHT_TOL = 3e-3, 5e-3
# A jump of the profile is located to this share of its distance, or of the variable if that is smaller,
JUMP_TOL = 1e-4
# but no more finely than this share of the distance, or of the first step.
FINEST = 1e-9
# A jump may be a singularity on the bound itself, so the way there is cut to this share at a time.
TO_BOUND = 0.1
# Interpolation gives way to bisection at every step of this number, so that the bracket always shrinks.
BISECTION_PERIOD = 3
# The curvature is measured again this many standard errors from where it last was.
STALE = 5.0
# A refit that has gone that far, or run into a bound, is made again, so often at most.
MAX_REFITS = 5
# A wider search must get below the threshold by this share of it. Less would move the end by 0.5% at most.
MARGIN = 0.005
# A smooth profile needs no more steps. After more, kinks or noise may have stopped the refits short.
USUAL_STEPS = 4
# An end that is not found in this many steps is left unfinished.
MAX_STEPS = 300


class Basin(NamedTuple):
    """A fit within the threshold."""

    point: Point
    curvature: Curvature


def settle(likelihood: Likelihood, starts: Array, held: int | None, curvature: Curvature) -> Work[Basin]:
    """Refit from the best of some rows, and again for as long as that goes far and gains."""
    before = math.inf
    for _ in range(MAX_REFITS):
        point = yield from likelihood.refit(starts, held, curvature.root)
        if not before - point.value > FLAT * likelihood.threshold * likelihood.unit:
            break
        is_on_bound = (point.at == likelihood.lower) | (point.at == likelihood.upper)
        if min(curvature.distance(point.at, start) for start in starts) > STALE:
            curvature = yield from measure(likelihood, point, curvature)
        elif not (is_on_bound & (point.at != starts).any(axis=0)).any():
            break
        starts, before = point.at[None], point.value
    return Basin(point, curvature)


class Walk:
    """Steps the variable `index` from a fit, towards the `side` -1 or 1.

    Attributes
    ----------
    inside, outside : list of Point
        The refits on each side of the threshold, in the order of their distance.
    track : list of Point
        Those of the present basin, which predict where the next will lie.
    end, reason : float, str
        Where the interval ends as far as is known, and why: a word of `Profile.ends`.
    """

    def __init__(self, likelihood: Likelihood, basin: Basin, index: int, side: int) -> None:
        self.likelihood, self.index, self.side = likelihood, index, side
        self.start, self.curvature = basin
        self.inside, self.track = [self.start], [self.start]
        self.outside: list[Point] = []
        self.origin = float(self.start.at[index])
        self.bound = float((likelihood.upper if side > 0 else likelihood.lower)[index])
        self.goal = math.sqrt(likelihood.threshold - likelihood.deviance(self.start.value))
        self.first_step = FIRST_AIM * self.goal * math.sqrt(self.curvature.covariance[index, index])
        self.end, self.reason = self.bound, "unfinished"
        self.steps, self.is_confirmed = 0, False

    def distance(self, point: Point) -> float:
        return self.side * (float(point.at[self.index]) - self.origin)

    def _height(self, point: Point) -> float:
        rise = (point.value - self.start.value) / self.likelihood.unit
        return math.copysign(math.sqrt(abs(rise)), rise)

    def _place(self, distance: float) -> float:
        place = self.origin + self.side * distance
        return min(place, self.bound) if self.side > 0 else max(place, self.bound)

    def held_in_by(self) -> Array:
        """Return which variables the walk has driven onto a bound, if it has closed."""
        likelihood, start = self.likelihood, self.start.at
        if self.reason != "threshold":
            return np.zeros(len(start), bool)
        at = min(self.inside[-1], self.outside[0], key=lambda p: abs(self._height(p) - self.goal)).at
        both = np.array([start, at])
        rooms = np.minimum(both - likelihood.lower, likelihood.upper - both)
        was_on, is_on = rooms * np.linalg.norm(self.curvature.root, axis=0) < ON_BOUND
        return is_on & ~was_on & (np.arange(len(start)) != self.index)

    # Finding the crossing

    def close(self, until: float = math.inf) -> Work[None]:
        """Step until the end is found, or the distance `until` is passed."""
        self.end, self.reason = self.bound, "unfinished"
        while self.steps < MAX_STEPS:
            last = self.inside[-1]
            if self.outside:
                if (yield from self._narrow()):
                    return
            elif last.at[self.index] == self.bound or self._is_endless():
                self.end, self.reason = self.bound, "bound" if math.isfinite(self.bound) else "infinity"
                return
            elif self.distance(last) >= until:
                return
            else:
                if self.curvature.distance(last.at, self.curvature.at) > STALE or self._is_flat():
                    self.curvature = yield from measure(self.likelihood, last, self.curvature)
                yield from self._step(self._place(min(self._further(), until)))

    def _is_flat(self) -> bool:
        least = FLAT * self.likelihood.threshold * self.likelihood.unit
        return len(self.inside) > 1 and abs(self.inside[-1].value - self.inside[-2].value) < least

    def _is_endless(self) -> bool:
        far = (FAR_TO_BOUND if math.isfinite(self.bound) else FAR) if self._is_flat() else FARTHEST
        if self.likelihood.log[self.index]:
            return self.distance(self.inside[-1]) > math.log(far)
        return self.distance(self.inside[-1]) > far * max(abs(self.origin), self.first_step)

    def _further(self) -> float:
        """Return the next distance, while no refit lies outside."""
        last = self.inside[-1]
        distance = self.distance(last)
        if not distance:
            wanted = max(self.first_step, math.ulp(self.origin))
        elif self._is_flat():
            wanted = FLAT_GROWTH * distance
        else:
            rise = self._height(last) - self._height(self.inside[-2])
            step = (AIM * self.goal - self._height(last)) * (distance - self.distance(self.inside[-2]))
            wanted = distance + (step / rise if rise > 0 else distance)
            wanted = min(max(wanted, LEAST_GROWTH * distance), MOST_GROWTH * distance)
        return min(wanted, distance + LONGEST_LOG_STEP) if self.likelihood.log[self.index] else wanted

    def _narrow(self) -> Work[bool]:
        """Make one more refit inside the bracket, or else set the end and return True."""
        inner, outer = self.inside[-1], self.outside[0]
        near, far, place = self.distance(inner), self.distance(outer), float(outer.at[self.index])
        self.end, estimate = place, self._crossing()
        for point in (inner, outer):
            is_level = abs(self._height(point) - self.goal) < HEIGHT_TOL * self.goal
            if is_level and abs(self.distance(point) - estimate) < DISTANCE_TOL * estimate:
                self.end, self.reason = self._place(estimate), "threshold"
                return True
        size = far if self.likelihood.log[self.index] else min(far, abs(place))
        if far - near > max(JUMP_TOL * size, FINEST * max(far, self.first_step), 2 * math.ulp(place)):
            is_stuck = len(self.inside) > BISECTION_PERIOD and len(self.outside) == 1
            is_due = self.steps > BISECTION_PERIOD and not self.steps % BISECTION_PERIOD
            if place == self.bound and is_stuck:
                estimate = far - TO_BOUND * (far - near)
            elif is_due or self._place(estimate) in (inner.at[self.index], place):
                estimate = (near + far) / 2
            yield from self._step(self._place(estimate))
            return False
        if place == self.bound:
            self.reason = "bound"
            return True
        self.track = [inner]  # the outer refit may only have had a poor start
        yield from self._step(place)
        if self.outside and self.outside[0].value < math.inf:
            self.reason = "threshold"
        elif self.outside:
            self.end, self.reason = float(inner.at[self.index]), "infeasible"
        return bool(self.outside)

    def _crossing(self) -> float:
        """Estimate the distance of the end, by inverse interpolation if that stays in the bracket."""
        inner, outer = self.inside[-1], self.outside[0]
        near, far = self.distance(inner), self.distance(outer)
        nearest = sorted(self.inside[-2:] + self.outside[:2], key=lambda p: abs(self._height(p) - self.goal))
        for points in (nearest[:3], [inner, outer]) if outer.value < math.inf else ():
            heights, distances = np.array([[self._height(p), self.distance(p)] for p in points]).T
            if near <= (estimate := float(_interpolate(heights, distances, self.goal))) <= far:
                return estimate
        return (near + far) / 2

    def _step(self, place: float) -> Work[None]:
        self.steps += 1
        point, self.curvature = yield from settle(
            self.likelihood, self._predictions(place), self.index, self.curvature
        )
        self._enter(point)

    def _enter(self, point: Point) -> None:
        distance = self.distance(point)
        if point.value < math.inf:
            self.track = [*(each for each in self.track if self.distance(each) != distance), point]
        if self._height(point) >= self.goal:
            self.outside = [point, *(each for each in self.outside if self.distance(each) > distance)]
            return
        if self.outside and distance >= self.distance(self.outside[0]):
            self.outside = []
        self.inside = [*(each for each in self.inside if self.distance(each) < distance), point]

    def _predictions(self, place: float) -> Array:
        """Return where the minimum may lie: by a parabola, the covariance, a power law, or no change."""
        i = self.index
        rows = np.array([p.at for p in sorted(self.track, key=lambda p: abs(p.at[i] - place))[:3]])
        starts = [_along_covariance(rows[0], self.curvature, i, place), rows[0].copy()]
        if len(rows) > 1:
            starts[0] = _interpolate(rows[:, i], rows, place)
            if not self.outside:
                logs = np.log(rows[:2] / rows[0])
                power = rows[0] * np.exp(_interpolate(logs[:, i], logs, np.log(place / rows[0, i])))
                line = _interpolate(rows[:2, i], rows[:2], place)
                starts += [line, np.where(np.isfinite(power), power, line)]
        found = np.array(starts)
        found[:, i] = place
        return found[np.sort(np.unique(found, axis=0, return_index=True)[1])]

    # Doubting it

    def confirm(self, others: Sequence[Basin], budget: int) -> Work[None]:
        """Look for a lower point at the end, from other fits and then anywhere, and go on from any."""
        likelihood, i, waiting = self.likelihood, self.index, list(others)
        target = (1 - MARGIN) * likelihood.threshold
        while self.reason in ("threshold", "infeasible") and len(self.start.at) > 1:
            place = self.end if self.reason == "threshold" else float(self.outside[0].at[i])
            if place == self.inside[-1].at[i]:  # rounding has put the end on the last point inside
                place = float(self.outside[0].at[i])
            if waiting:
                other, curvature = waiting.pop(0)
                starts = np.array([_along_covariance(other.at, curvature, i, place), other.at])
                starts[:, i] = place
                point = (yield from settle(likelihood, starts, i, curvature)).point
            else:
                start = np.clip(self._predictions(place)[0], likelihood.lower, likelihood.upper)
                point = yield from likelihood.restart(start, i, self.curvature.root, budget, target)
                if self.steps > USUAL_STEPS and not likelihood.deviance(point.value) < target:
                    point = yield from likelihood.descend(start, i, budget)
                if not likelihood.deviance(point.value) < target:
                    break
            if likelihood.deviance(point.value) < target:
                self.end, self.reason = self.bound, "unfinished"
                yield from self._change_basin(point)
                yield from self.close()
        self.is_confirmed = True

    def _change_basin(self, found: Point) -> Work[None]:
        """Go on from a point at the end, and lower the profile behind it for as far as its basin does."""
        likelihood, i = self.likelihood, self.index
        curvature = yield from measure(likelihood, found)
        point, self.curvature = yield from settle(likelihood, found.at[None], i, curvature)
        self.track, self.outside = [], []
        self._enter(min(point, found, key=lambda each: each.value))
        for row in range(len(self.inside) - 2, 0, -1):
            starts = self._predictions(float(self.inside[row].at[i]))
            point = (yield from settle(likelihood, starts, i, self.curvature)).point
            if not point.value < self.inside[row].value:
                break
            self.inside[row] = point
            self.track.append(point)


def _along_covariance(at: Array, curvature: Curvature, index: int, place: float) -> Array:
    """Return where a linear model's minimum goes, as one variable moves from `at` to `place`."""
    column = curvature.covariance[index]
    return at + column / column[index] * (place - at[index])


def _interpolate(nodes: Array, values: Array, at: float) -> Array:
    """Return the polynomial through `values` at a new node, by Neville's scheme, which keeps equal values."""
    if len(nodes) == 1:
        return values[0]
    first, second = _interpolate(nodes[:-1], values[:-1], at), _interpolate(nodes[1:], values[1:], at)
    return first + (second - first) * ((at - nodes[0]) / (nodes[-1] - nodes[0]))
