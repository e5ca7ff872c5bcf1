"""The linear algebra of a Gauss-Newton step.

A Jacobian is held with one row a variable, since the residuals may number millions. A QR factorisation
reduces it to a small triangle, and the step within a trust region comes from that triangle's singular
values, as in Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.lapack import dgeqrf

from hcadapters.core.box import EPSILON, Box
from hcadapters.core.checks import Array
from hcadapters.searches.local.subproblems import ball_step

# Residuals that are factorised at once: few enough to stay in the processor's cache.
BLOCK = 8192
# A step goes at most this share of the way to a distant bound, since many models are singular on one.
TO_BOUND = 0.9
# A bound is distant beyond this share of the variable's scale.
NEAR_BOUND = 0.02
# An effect of up to this many times the typical one is ordinary, and leaves a variable its own magnitude.
MAX_ORDINARY_EFFECT = 6.0
# A variable that may change its sign gets a size of up to this share of its side, however near zero it is.
SIGNED_SIZE = 0.15


def norm(vector: Array) -> float:
    """Return the Euclidean length, several times faster than numpy does for a short vector."""
    return math.sqrt(vector.dot(vector))


def row_norms(rows: Array) -> Array:
    """Return the length of each row, without a temporary copy of them."""
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def sizes(box: Box, x: Array) -> Array:
    """Return each variable's magnitude in working units, and at most the side of the box.

    A variable at zero has no magnitude of its own, and takes 1 in the user's units.
    """
    one = 1 / box.side / box.factor
    size = abs(x + box.offset * one)
    return np.minimum(np.where(box.log | (size == 0), one, size), 1.0)


def signed_sizes(box: Box, columns: Array, size: Array, slopes: Array, misfit: float) -> Array:
    """Raise the `size` of those variables that may be near zero only by chance, as a logarithm may.

    Steps in proportion to its magnitude would hold such a variable there. If its bounds let it change its
    sign, it gets the length over which its `slopes` give the typical effect. One that is small by nature has
    that effect already.
    """
    typical = max(low_median(slopes * size), misfit)
    is_signed = ((box.lower < 0) & (box.upper > 0))[columns]
    return np.maximum(size, is_signed * np.fmin(typical / slopes, SIGNED_SIZE * box.typical[columns]))


def low_median(values: Array) -> float:
    """Return the middle value, or the lower of the two in the middle."""
    return float(np.sort(values)[(len(values) - 1) // 2])


def linear_shares(effects: Array, misfit: float, signal: float = math.inf) -> Array:
    """Return the share of its magnitude over which each variable may be taken as linear.

    `effects` are the changes of the residuals for a move of one magnitude, `misfit` is their length, and
    `signal` the model's, if that is known. A narrow peak's position, far from zero, has an effect far above
    the others', and so is measured in widths rather than in itself.
    """
    typical = max(min(low_median(effects), signal), misfit)
    return np.fmin(MAX_ORDINARY_EFFECT * typical / effects, 1.0) if typical else np.ones(len(effects))


def triangle(jacobian: Array, residuals: Array, rows: Array | None = None) -> Array:
    """Return R of the QR factorisation of [J r], so that |J p + r| = |R[:, :-1] p + R[:, -1]|.

    With `rows`, J is those rows of `jacobian` less `residuals`, which is never held whole.
    """
    reduced = np.empty((1 + len(jacobian if rows is None else rows), 0))
    for start in range(0, len(residuals), BLOCK):
        part = slice(start, start + BLOCK)
        block = jacobian[:, part] if rows is None else jacobian[rows, part] - residuals[part]
        block = np.concatenate([block, residuals[None, part]])
        if start:
            block = np.concatenate([reduced, block], axis=1)
        reduced = np.triu(dgeqrf(block.T, overwrite_a=True)[0][: len(block)]).T
    return reduced.T


def room(box: Box, x: Array, columns: Array, scale: Array) -> tuple[Array, Array]:
    """Return the least and the greatest step of each variable, in units of `scale`."""
    at = x[columns]
    below, above = (box.lower[columns] - at) / scale, (box.upper[columns] - at) / scale
    return (
        np.where(below < -NEAR_BOUND, TO_BOUND * below, below),
        np.where(above > NEAR_BOUND, TO_BOUND * above, above),
    )


def with_bound_terms(reduced: Array, below: Array, above: Array) -> Array:
    """Add to a `triangle` the curvature |slope| / distance, for each distant bound that lies downhill.

    It is the diagonal term of Coleman and Li (1996). A variable of little effect then goes only a part of the
    way to its bound, where it might have none at all, and could never come back.
    """
    slope = reduced[:, -1] @ reduced[:, :-1]
    distance = np.where(slope > 0, -below, above)
    terms = np.zeros((len(slope), len(slope) + 1))
    terms.flat[:: len(slope) + 2] = np.sqrt(abs(slope) / np.where(distance > NEAR_BOUND, distance, np.inf))
    return np.concatenate([reduced, terms])


def _damped_step(matrix: Array, offset: Array, radius: float) -> tuple[Array, float]:
    """Minimise |matrix p + offset| for |p| <= radius. Return p, and the damping that gives it."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    top = float(values[0])
    rank = int(np.count_nonzero(values > EPSILON * top))
    if not rank:
        return np.zeros(matrix.shape[1]), 0.0
    values = values[:rank] / top
    step, damping = ball_step(values * (offset @ left[:, :rank]) / top, values * values, radius)
    return step @ right[:rank], damping * top * top


def bounded_step(reduced: Array, radius: float, below: Array, above: Array) -> tuple[Array, Array, float]:
    """Minimise the model of a `triangle` within a radius and bounds.

    Return the step, which variables it leaves off their bounds, and the damping. Each variable that meets
    a bound stays there while the others go on, so the model never rises.
    """
    matrix, offset = reduced[:, :-1], reduced[:, -1]
    slope = offset @ matrix
    free = np.where(slope > 0, below < 0, above > 0)
    step, damping = np.zeros(len(slope)), 0.0
    while free.any():
        if free.all():
            goal, damping = _damped_step(matrix, offset, radius)
        else:
            goal = np.where(free, 0.0, step)
            rest = math.sqrt(max(radius * radius - goal.dot(goal), EPSILON * radius * radius))
            goal[free], damping = _damped_step(matrix[:, free], offset + matrix @ goal, rest)
        inside = np.minimum(np.maximum(goal, below), above)
        outside = (inside != goal) & free
        if not outside.any():
            return goal, free, damping
        shares = np.where(outside, (inside - step) / (goal - step), np.inf)
        first = int(shares.argmin())
        step = np.clip(step + shares[first] * (goal - step), below, above)
        step[first], free[first] = inside[first], False
    return step, free, damping


def predicted_gain(reduced: Array, step: Array) -> float:
    """Return how far the model's sum of squares falls over a step."""
    change = reduced[:, :-1] @ step
    return -float(change.dot(change + 2 * reduced[:, -1]))
