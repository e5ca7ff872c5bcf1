"""The quadratic subproblems of descents: minimise g.p + p.H.p / 2 in a ball, or under linear constraints.

The constraints are rows.p <= room and low <= p <= high. With few variables H is a full matrix, and the
problem becomes one of least distance for scipy's `nnls` (Lawson and Hanson, "Solving Least Squares Problems",
chapter 23). With many, H is known only through the last few steps: a projected gradient step then picks the
constraints that hold, and an L-BFGS step moves along them (Bertsekas's two-metric projection).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import orth
from scipy.optimize import nnls

from hcadapters.core.checks import Array
from hcadapters.core.projection import project
from hcadapters.core.saveable import Saveable
from hcadapters.searches.local.curvature import two_loops

# A full matrix costs the cube of the variables in each step, which above this outweighs what it saves.
MAX_DENSE = 200
MEMORY = 30
# Where linearised constraints conflict, ask for these shares of the way to feasibility in turn.
RELAXATIONS = (1.0, 0.5, 0.1, 0.01, 0.0)
# Where they conflict, a step's length weighs this much beside its distance from them.
SOFTNESS = 1e-5
# A step that misses its constraints by less than this share of its length is exact.
EXACT_STEP = 1e-6
# One that misses by this share is still of use.
SETTLED = 1e-2
# A band is thin below this share of the rows' accuracy.
THIN = 1e-3
# Rows that all but conflict give way by these multiples of their errors in turn,
GIVING_WAY = (0.0, THIN, 1.0, 100.0)
# until no multiplier exceeds this many times the slope.
MOST_MULTIPLIER = 1e5
# A step this close to the radius is as good as one on it.
RADIUS_SLACK = 1.02
# Newton's method finds the shift in about four steps. This only guards against rounding.
MAX_NEWTON_STEPS = 30
# A shifted Hessian that was not definite keeps this share of its size as its least curvature.
LEAST_CURVATURE = 1e-14

# A step and the multipliers of its rows, or None if the constraints conflict.
Solved = tuple[Array, Array] | None


def ball_step(gradient: Array, curvatures: Array, radius: float) -> tuple[Array, float]:
    """Return the lowest point of a diagonal quadratic in a ball, and the shift of the Hessian that gives it.

    It is Newton's method on the shift, from below (Moré and Sorensen, "Computing a trust region step", 1983).
    """
    pulls = abs(gradient) / radius
    size = max(float(abs(curvatures).max()), float(pulls.max()), 1e-300)
    gradient, curvatures = gradient / size, curvatures / size
    least = float(curvatures.min())
    shift = max(0.0 if least > 0 else LEAST_CURVATURE - least, float((pulls / size - curvatures).max()))
    for _ in range(MAX_NEWTON_STEPS):
        step = gradient / (curvatures + shift)
        length = math.sqrt(step.dot(step))
        if not RADIUS_SLACK * radius < length < math.inf:
            break
        shift += (length / radius - 1) * length**2 / step.dot(step / (curvatures + shift))
    return -step, shift * size


def relaxed(solve: Callable[[Array], Solved], rows: Array, room: Array) -> Solved:
    """Solve for the most of the way to feasibility that the rows allow. One without a slope is left out."""
    room = np.where(rows.any(axis=1), room, 1.0)
    for share in RELAXATIONS:
        solution = solve(np.maximum(room, share * room))
        if solution and np.isfinite(solution[0]).all():
            return solution
    return None


def relaxed_qp(hessian: Array, gradient: Array, rows: Array, room: Array, low: Array, high: Array) -> Solved:
    """As `solve_qp`, `relaxed` where the rows conflict."""
    return relaxed(lambda room: solve_qp(hessian, gradient, rows, room, low, high), rows, room)


def least_violation(rows: Array, room: Array, low: Array, high: Array) -> Array | None:
    """Return the shortest step that least violates the rows, in the sum of their squared distances."""
    lengths, size = np.linalg.norm(rows, axis=1), len(low)
    kept = lengths > 0
    rows, room = rows[kept] / lengths[kept, None], room[kept] / lengths[kept]
    solution = solve_qp(np.eye(size), np.zeros(size), rows, room, low, high, SOFTNESS)
    return None if solution is None else np.clip(solution[0], low, high)


def solve_qp(
    hessian: Array, gradient: Array, rows: Array, room: Array, low: Array, high: Array, softness: float = 0.0
) -> Solved:
    """Minimise g.p + p.H.p / 2 subject to rows.p <= room and low <= p <= high.

    With `softness`, a row may be violated by s, at a cost of (s / softness)² / 2.
    """
    count, (rows, limits) = len(room), _with_walls(rows, room, low, high)
    slacks = softness * np.eye(len(rows), count if softness else 0)
    solution = _least_distance(hessian, gradient, rows, limits, slacks)
    return solution and (solution[0], solution[1][:count])


def solve_accurately(
    hessian: Array, gradient: Array, rows: Array, room: Array, low: Array, high: Array, accuracy: float
) -> Solved:
    """As `solve_qp`, for rows that are known to a relative `accuracy`, and may depend on each other.

    Two opposite rows with no room between them are an equality. Those are eliminated first, and a row that
    they settle is left out: its errors alone would otherwise decide the step.
    """
    count, (rows, limits) = len(room), _with_walls(rows, room, low, high)
    lengths = np.linalg.norm(rows, axis=1) + 1e-300
    rows, limits = rows / lengths[:, None], limits / lengths
    first, second = _equalities(rows, limits, accuracy * THIN)
    left, values, right = np.linalg.svd(rows[first])
    rank = int(np.count_nonzero(values > accuracy))
    inverse, free = right[:rank].T / values[:rank] @ left[:, :rank].T, right[rank:].T
    step = inverse @ ((limits[first] - limits[second]) / 2)
    reduced, rest = rows @ free, limits - rows @ step
    is_open = np.linalg.norm(reduced, axis=1) > accuracy
    if (rest[~is_open] < -SETTLED * np.linalg.norm(step) - accuracy * THIN).any():
        return None
    multipliers = np.zeros(len(rows))
    if free.size:
        problem = free.T @ hessian @ free, (gradient + hessian @ step) @ free
        is_rough = (np.arange(len(rows)) < count)[is_open]
        solution = _solve_rough(*problem, reduced[is_open], rest[is_open], is_rough * accuracy)
        if solution is None:
            return None
        step, multipliers[is_open] = step + free @ solution[0], solution[1]
    pull = -(gradient + hessian @ step + multipliers @ rows) @ inverse
    multipliers[first], multipliers[second] = np.maximum(pull, 0.0), np.maximum(-pull, 0.0)
    return np.clip(step, low, high), (multipliers / lengths)[:count]


def _solve_rough(hessian: Array, gradient: Array, rows: Array, limits: Array, errors: Array) -> Solved:
    """Rows that all but conflict have huge multipliers. So each then gives way by ever more of its error."""
    for share in GIVING_WAY:
        room = limits + share * errors
        if (solution := _least_distance(hessian, gradient, rows, room)) is None:
            continue
        step, multipliers = solution
        if multipliers.max() > MOST_MULTIPLIER * (np.linalg.norm(gradient) + np.linalg.norm(hessian @ step)):
            continue
        miss, length = (rows @ step - room).max(), float(np.linalg.norm(step))
        if miss <= EXACT_STEP * length:
            return solution
        walls = np.full(len(step), np.inf)
        if nearest := project(step, rows, room, -walls, walls):  # a flat model leaves the step few digits
            return nearest[0], multipliers
        if miss <= SETTLED * min(length, 1.0) + errors.max() * THIN:
            return solution
    return None


def _with_walls(rows: Array, room: Array, low: Array, high: Array) -> tuple[Array, Array]:
    eye = np.eye(len(low))
    return np.concatenate([rows, eye, -eye]), np.concatenate([room, high, -low])


def _equalities(rows: Array, limits: Array, width: float) -> tuple[Array, Array]:
    """Return the two sides of each pair of opposite unit rows that leave less than `width` between them."""
    tightest = {row.tobytes(): i for i in np.argsort(-limits).tolist() if (row := rows[i] + 0.0).any()}
    pairs = [(i, tightest.get((0.0 - rows[i]).tobytes(), -1)) for i in tightest.values()]
    first, second = np.array([(i, j) for i, j in pairs if i < j], np.intp).reshape(-1, 2).T
    is_thin = limits[first] + limits[second] < width
    return first[is_thin], second[is_thin]


def _least_distance(
    hessian: Array, gradient: Array, rows: Array, limits: Array, slacks: Array | None = None
) -> Solved:
    try:
        root = np.linalg.inv(np.linalg.cholesky(hessian)).T
        free = -root @ (root.T @ gradient)
        more = [] if slacks is None else [-slacks]
        system = -np.column_stack([rows @ root, *more, limits - rows @ free])
        norms = np.linalg.norm(system[:, :-1], axis=1) + 1e-300
        system /= norms[:, None]
        reach = max(system[:, -1].max(), 1e-300)  # scaling the distance to about 1 keeps its digits
        system[:, -1] = np.maximum(system[:, -1] / reach, -1e9)
        target = np.zeros(system.shape[1])
        target[-1] = 1.0
        weights = nnls(system.T, target, maxiter=10 * len(system))[0]
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return None
    residual = system.T @ weights - target
    if not residual[-1] < -1e-12:
        return None
    step = free - root @ residual[: len(free)] * (reach / residual[-1])
    return (step, weights / norms * (reach / -residual[-1])) if np.isfinite(step).all() else None


class DenseModel(Saveable):
    """A full Hessian under Powell's damped BFGS update, at first `curvature` times the identity."""

    def __init__(self, size: int, curvature: float, accuracy: float) -> None:
        self.hessian, self.is_guess, self.accuracy = np.eye(size) * curvature, True, accuracy

    def learn(self, step: Array, change: Array) -> None:
        if self.is_guess and step @ change > 0:  # the first step shows the scale (Shanno and Phua)
            self.hessian = np.eye(len(step)) * (step @ change / (step @ step))
        self.is_guess = False
        mapped = self.hessian @ step
        bend, product = step @ mapped, step @ change
        if product < 0.2 * bend:  # Powell's damping keeps the matrix positive definite
            share = 0.8 * bend / (bend - product)
            change = share * change + (1 - share) * mapped
        self.hessian += np.outer(change, change / (step @ change)) - np.outer(mapped, mapped / bend)

    def solve(self, gradient: Array, rows: Array, room: Array, low: Array, high: Array) -> Solved:
        return solve_accurately(self.hessian, gradient, rows, room, low, high, self.accuracy)


class LimitedMemoryModel(Saveable):
    """The last steps with their changes in the gradient, and the curvature along the very last."""

    def __init__(self, curvature: float) -> None:
        self.curvature = curvature
        self.pairs: list[tuple[Array, Array]] = []

    def learn(self, step: Array, change: Array) -> None:
        product = float(step.dot(change))
        if product > 0:
            self.pairs, self.curvature = [*self.pairs[1 - MEMORY :], (step, change)], product / step.dot(step)
        else:
            self.curvature /= 5

    def solve(self, gradient: Array, rows: Array, room: Array, low: Array, high: Array) -> Solved:
        solution = project(-gradient / self.curvature, rows, room, low, high)
        if solution is None:
            return None
        step, multipliers = solution[0], solution[1] * self.curvature
        is_free = (step > low) & (step < high)
        holding = rows[multipliers > 0] * is_free
        normals = (
            orth((holding / (np.linalg.norm(holding, axis=1, keepdims=True) + 1e-300)).T)
            if len(holding)
            else holding.T
        )

        def along(vector: Array) -> Array:
            return vector * is_free - normals.dot(vector.dot(normals))

        pairs = [(along(s), along(y)) for s, y in self.pairs]
        usable = [
            (s, y, product) for s, y in pairs if (product := s.dot(y)) > 1e-8 * np.sqrt(s.dot(s) * y.dot(y))
        ]
        if usable:
            across = step - along(step)
            better = project(
                across + two_loops(usable, -along(gradient), np.ones(len(step))), rows, room, low, high
            )
            if better is not None and gradient.dot(better[0] - across) < 0:
                step = better[0]
        return step, multipliers


def new_model(size: int, curvature: float, accuracy: float) -> DenseModel | LimitedMemoryModel:
    return DenseModel(size, curvature, accuracy) if size <= MAX_DENSE else LimitedMemoryModel(curvature)
