"""The nearest point of a polytope, for few general constraints and any number of bounds.

For given multipliers the nearest point is a clip, so only the multipliers are sought. Their dual function
is concave and piecewise quadratic. Each step maximises the present piece, by non-negative least squares, and
then searches that line exactly. It costs O(m²n) for m rows in play and n variables, and far less where many
rows have few entries each, as those of an ordering do.
"""

from __future__ import annotations

import bisect

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from scipy.sparse.linalg import spsolve

from hcadapters.core.checks import Array

MAX_STEPS = 80
# The polytope counts as empty after this many steps in a row that come no nearer to it.
MAX_IDLE_STEPS = 10
# Makes the dual's Hessian definite where rows depend on each other, as the two sides of an equality do.
RIDGE = 1e-10
# A residual below this share of the numbers in play is rounding.
ACCURACY = 1e-14
# From this many rows on, they are held sparse if no more than this share of their entries are in use.
MANY_ROWS, SPARSE_SHARE = 100, 0.05
MAX_PIVOTS = 100


def project(point: Array, rows: Array, limits: Array, low: Array, high: Array) -> tuple[Array, Array] | None:
    """Return the nearest x with rows @ x <= limits and low <= x <= high, and the rows' multipliers.

    Return None if there seems to be no such x.
    """
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    if not np.isfinite(norms).all() or (limits[norms == 0] < 0).any():
        return None
    norms[norms == 0] = np.inf
    rows, limits = rows / norms[:, None], limits / norms
    multipliers, unclipped = np.zeros(len(rows)), point
    if len(rows):  # often the most violated row is all that matters
        residuals = rows.dot(point) - limits
        worst = residuals.argmax()
        multipliers[worst] = max(residuals[worst], 0.0)
        unclipped = point - multipliers[worst] * rows[worst]
    if len(rows) >= MANY_ROWS and np.count_nonzero(rows) <= SPARSE_SHARE * rows.size:
        rows = sparse.csr_matrix(rows)
    least, idle = np.inf, 0
    for _ in range(MAX_STEPS):
        x = np.minimum(np.maximum(unclipped, low), high)
        residuals = rows @ x - limits
        error = np.where(multipliers > 0, abs(residuals), residuals).max(initial=0.0)
        size = abs(x).sum() + multipliers.sum()
        if error <= ACCURACY * size:
            return x, multipliers / norms
        least, idle = (error, 0) if error < 0.99 * least else (least, idle + 1)
        if idle > MAX_IDLE_STEPS or not size < 1e9 * (abs(x).sum() + abs(point).sum() + least):
            break
        # No more rows than there are variables can hold the point, so only the most violated join.
        joining = np.flatnonzero((residuals > 0) & (multipliers == 0))
        joining = joining[residuals[joining].argsort()[-len(x) :]]
        chosen = np.concatenate([np.flatnonzero(multipliers), joining])
        step = _newton_step(rows[chosen][:, x == unclipped], residuals[chosen], multipliers[chosen])
        if step is None:
            break
        shift = step @ rows[chosen]
        length = _line_maximum(unclipped, shift, float(step.dot(limits[chosen])), low, high)
        multipliers[chosen] = np.maximum(multipliers[chosen] + length * step, 0.0)
        unclipped = point - multipliers @ rows
    return (x, multipliers / norms) if error <= 1e4 * ACCURACY * (abs(x).sum() + abs(point).sum()) else None


def _newton_step(rows: Array, residuals: Array, multipliers: Array) -> Array | None:
    """Return the step to the maximum of the dual's present piece, among multipliers that are not negative."""
    if sparse.issparse(rows):
        step = _pivot(rows @ rows.T + RIDGE * sparse.identity(len(residuals)), residuals, multipliers)
        return (
            _newton_step(sparse.csr_matrix(rows).toarray(), residuals, multipliers) if step is None else step
        )
    hessian = rows.dot(rows.T)
    hessian.ravel()[:: len(rows) + 1] += RIDGE
    if len(rows) == 1:
        return np.maximum(residuals / hessian[0], -multipliers)
    try:
        step = np.linalg.solve(hessian, residuals)
        if (multipliers + step >= 0).all():
            return step
        root = np.linalg.cholesky(hessian)
        target = root.T.dot(multipliers) + solve_triangular(root, residuals, lower=True, check_finite=False)
        size = abs(target).max()
        return nnls(root.T, target / size, maxiter=30 * len(rows))[0] * size - multipliers
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return None


def _pivot(hessian: sparse.csr_matrix, residuals: Array, multipliers: Array) -> Array | None:
    """The same step by block pivoting (Júdice and Pires, 1994), or None if that cycles."""
    target, is_free = hessian @ multipliers + residuals, np.ones(len(residuals), bool)
    for _ in range(MAX_PIVOTS):
        found = np.zeros(len(target))
        if is_free.any():
            found[is_free] = spsolve(hessian[is_free][:, is_free].tocsc(), target[is_free])
        is_wrong = np.where(is_free, found < 0, target - hessian @ found > ACCURACY * abs(target).max())
        if not is_wrong.any():
            return found - multipliers
        is_free ^= is_wrong
    return None


def _line_maximum(start: Array, shift: Array, level: float, low: Array, high: Array) -> float:
    """Return the t in [0, 1] at which the dual's slope, which falls piecewise linearly, passes zero."""

    def slope(t: float) -> float:
        return float(shift.dot(np.minimum(np.maximum(start - t * shift, low), high))) - level

    if slope(1.0) >= 0:
        return 1.0
    kinks = np.concatenate([(start - low) / shift, (start - high) / shift])
    knots = [0.0, *np.sort(kinks[(kinks > 0) & (kinks < 1)]).tolist(), 1.0]
    if len(knots) == 2:
        return 1.0  # the piece holds all the way, and the rest is rounding
    i = max(1, bisect.bisect_left(knots, True, key=lambda t: slope(t) < 0))
    left, right = slope(knots[i - 1]), slope(knots[i])
    return knots[i - 1] + (knots[i] - knots[i - 1]) * left / (left - right) if left > 0 else knots[i]


def have_opposites(rows: Array) -> Array:
    """Return which rows are the negative of another, as the two sides of an equality are."""
    keys = {row.tobytes() for row in rows + 0.0}  # adding zero turns -0.0 into 0.0
    return np.array([row.tobytes() in keys for row in 0.0 - rows], bool)
