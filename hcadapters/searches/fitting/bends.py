"""The curvature of the residuals, from points that the linear model has no room for.

Of the quadratics that interpolate a residual, take the one whose Hessian is least in Frobenius norm, as
Powell's NEWUOA does for one function and Wild's POUNDERS for each residual. Its slope is nearer the truth
than the linear model's, and its Hessian gives the term that Gauss-Newton lacks where residuals stay large.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array

# The variance of a third-order term against a second-order one's, a scale away: far points need not fit.
THIRD_ORDER = 0.1
# Nor need any point fit beyond this share, which keeps the equations solvable where points coincide.
RIDGE = 1e-12


class Bends:
    """Quadratic models of all residuals.

    Parameters
    ----------
    offsets : ndarray, shape (k, d)
        The points, from the centre. The first d are the linear model's, and `inverse` is their inverse.
    changes : ndarray, shape (n, k)
        The residuals' changes from the centre to each point.

    Attributes
    ----------
    slopes : ndarray, shape (n, d)
        The Jacobian at the centre.
    weights : ndarray, shape (k, n)
        A residual's Hessian is the sum of each offset's outer product times these.
    """

    def __init__(self, offsets: Array, inverse: Array, changes: Array) -> None:
        count, dimension = offsets.shape
        products = offsets @ offsets.T
        squares = products.diagonal()
        kernel = products**2 / 2 + np.diag(squares**2 * (THIRD_ORDER * squares + RIDGE))
        # The columns span the combinations of the points that cancel any linear function.
        null = np.vstack([-(offsets[dimension:] @ inverse).T, np.eye(count - dimension)])
        try:
            weights = null @ np.linalg.solve(null.T @ kernel @ null, null.T @ changes.T)
        except np.linalg.LinAlgError:
            weights = np.full(changes.T.shape, np.nan)
        self.offsets = offsets
        self.weights = weights if np.isfinite(weights).all() else np.zeros_like(weights)
        self.slopes = (changes[:, :dimension] - (kernel[:dimension] @ self.weights).T) @ inverse.T

    def stiffened(self, reduced: Array, step: Array) -> Array:
        """Return a linear model with rows added for the curvature of the residuals that `step` would leave.

        Only the part that curves upward is kept, so the model stays a sum of squares.
        """
        left = reduced[:, :-1] @ step + reduced[:, -1]
        hessian = (self.offsets.T * (self.weights @ left)) @ self.offsets
        if not (hessian.any() and np.isfinite(hessian).all()):
            return reduced
        values, vectors = np.linalg.eigh(hessian)
        rows = np.column_stack([(vectors * np.sqrt(np.maximum(values, 0.0))).T, np.zeros(len(values))])
        return np.vstack([reduced, rows])
