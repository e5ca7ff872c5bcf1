"""The shape of the objective around a point, from differences about one standard error long.

Tiny differences would drown in a solver's noise, and depend on the variables' units. So each direction's
length is first adjusted until it changes the deviance by a set amount. Where the variables are strongly
correlated, the measurement is made again along the axes that it found. A flat or curved valley then gets the
length over which it stays low, so the result is always positive definite.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.profiles.calls import Work
from hcadapters.profiles.likelihood import Likelihood, Point

# The change of deviance that a difference aims for, which is that of half a standard error,
CHANGE = 0.25
# and the range that will do.
LEAST_CHANGE, MOST_CHANGE = 0.03, 1.0
# On a slope, this share of the first difference counts as a change.
SLOPE_SHARE = 0.1
# The first guess at a length, as a share of the variable's size.
FIRST_SHARE = 1e-3
# One adjustment changes a length by at most this factor, and so many are made at most.
MAX_FACTOR, MAX_ADJUSTMENTS = 100.0, 30
# A variable has no effect if it shows none within this many times its size.
FAR = 1e4
# A valley is followed for at most this many of the lengths across it, or half the variables' sizes.
MAX_ELONGATION = 1e3
# The measurement is made again if a correlation matrix has an eigenvalue below this, and so often at most.
CORRELATED, MAX_PASSES = 0.1, 3
# The differences do not resolve an eigenvalue below this.
LEAST_EIGENVALUE = 1e-4


class Curvature(NamedTuple):
    """A step s from `at` adds the deviance |root·s|², and the covariance is the inverse of rootᵀ·root."""

    at: Array
    root: Array
    covariance: Array

    def distance(self, one: Array, other: Array) -> float:
        """Return how many standard errors lie between two points."""
        return float(np.linalg.norm(self.root @ (one - other)))


class Differences(NamedTuple):
    """A row a direction: its step, to a side that has values, and what that does."""

    steps: Array
    changes: Array  # of the deviance by the curvature alone
    rises: Array  # of the deviance
    slopes: Array  # of the residuals


def measure(likelihood: Likelihood, point: Point, earlier: Curvature | None = None) -> Work[Curvature]:
    """Measure the curvature at a point. An `earlier` measurement gives the first lengths."""
    at, log, half_width = point.at, likelihood.log, likelihood.upper / 2 - likelihood.lower / 2
    sizes = np.minimum(np.where(log | (at == 0), 1.0, abs(at)), half_width)
    lengths = FIRST_SHARE * sizes
    if earlier:
        lengths = math.sqrt(CHANGE) / np.linalg.norm(earlier.root, axis=0)
    reach = np.where(half_width < np.inf, half_width, FAR * np.maximum(sizes, 1.0))
    reach = np.where(log, sizes, reach)
    centre = (yield from likelihood.evaluate(at[None])).residuals if likelihood.residuals else None
    found = yield from _differences(likelihood, point, centre, np.diag(lengths), reach)
    is_idle = found.changes < LEAST_CHANGE
    found.steps[is_idle], found.slopes[is_idle] = np.diag(sizes / 4)[is_idle], 0.0
    reach = np.minimum(reach, np.maximum(sizes / 2, MAX_ELONGATION * abs(found.steps).max(axis=0)))
    for passes in range(1, MAX_PASSES + 1):
        matrix = yield from _matrix(likelihood, point, found)
        scales = np.sqrt(np.diag(matrix))
        values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
        axes = (vectors / np.sqrt(np.maximum(abs(values), LEAST_EIGENVALUE))).T / scales @ found.steps
        if values[0] > CORRELATED or passes == MAX_PASSES:
            break
        found = yield from _differences(likelihood, point, centre, math.sqrt(CHANGE) * axes, reach)
    units = abs(axes).max(axis=0)
    return Curvature(at, np.linalg.inv(axes / units).T / units, axes.T @ axes)


def _differences(
    likelihood: Likelihood, point: Point, centre: Array | None, directions: Array, reach: Array
) -> Work[Differences]:
    """Step both ways along each row, by a length that changes the deviance enough, within `reach`."""
    count = len(directions)
    longest = 1 / (abs(directions) / reach).max(axis=1)
    lengths, short, long = np.minimum(longest, 1.0), np.zeros(count), np.full(count, np.inf)
    slopes = np.zeros((count, 0 if centre is None else centre.size))
    found = Differences(directions.copy(), np.zeros(count), np.zeros(count), slopes)
    rows = np.arange(count)
    for _ in range(MAX_ADJUSTMENTS):
        length = lengths[rows]
        steps = directions[rows] * length[:, None]
        both = yield from likelihood.evaluate(point.at + np.concatenate([steps, -steps]))
        rises = ((both.values - point.value) / likelihood.unit).reshape(2, -1)
        has_value = np.isfinite(rises)
        is_central, signs = has_value.all(axis=0), np.where(has_value[0], 1.0, -1.0)
        rise = np.where(has_value[0], rises[0], rises[1])
        central = np.maximum(abs(rises.mean(axis=0)), SLOPE_SHARE * abs(rises[0] - rises[1]) / 2)
        change = np.where(is_central, central, np.where(has_value.any(axis=0), abs(rise), np.inf))
        kept = change < np.inf
        found.steps[rows[kept]] = (steps * signs[:, None])[kept]
        found.changes[rows[kept]], found.rises[rows[kept]] = change[kept], rise[kept]
        if centre is not None and both.residuals is not None:
            ahead, back = np.split(both.residuals, 2)
            one_sided = np.where(has_value[0, :, None], ahead, back) - centre
            slopes[rows[kept]] = np.where(np.c_[is_central], (ahead - back) / 2, one_sided)[kept]
        is_short, is_long = change < LEAST_CHANGE, change > MOST_CHANGE
        short[rows[is_short]], long[rows[is_long]] = length[is_short], length[is_long]
        wanted = length * np.clip(np.sqrt(CHANGE / change), 1 / MAX_FACTOR, MAX_FACTOR)
        is_between = (short[rows] < wanted) & (wanted < long[rows])
        lengths[rows] = np.minimum(np.where(is_between, wanted, np.sqrt(short * long)[rows]), longest[rows])
        rows = rows[(is_short | is_long) & (np.minimum(long / 2, longest) > short)[rows]]
        if not len(rows):
            break
    return found


def _matrix(likelihood: Likelihood, point: Point, found: Differences) -> Work[Array]:
    """Return half the deviance's second derivatives along the steps: by Gauss-Newton, given residuals."""
    shows = found.changes >= LEAST_CHANGE
    diagonal = np.where(shows, found.changes, CHANGE)
    if likelihood.residuals:
        matrix = found.slopes @ found.slopes.T / likelihood.unit
        np.fill_diagonal(matrix, np.maximum(np.diag(matrix), diagonal / 2))
        return matrix
    matrix, rows = np.diag(diagonal), np.flatnonzero(shows)
    for place, i in enumerate(rows[1:], 1):
        others = rows[:place]
        corners = yield from likelihood.evaluate(point.at + found.steps[i] + found.steps[others])
        mixed = ((corners.values - point.value) / likelihood.unit - found.rises[i] - found.rises[others]) / 2
        most = np.sqrt(diagonal[i] * diagonal[others])
        matrix[i, others] = matrix[others, i] = np.where(np.isfinite(mixed), np.clip(mixed, -most, most), 0.0)
    return matrix
