"""A quadratic model of the values around one point, from however many points there are.

Powell's models (2004) interpolate, and where the points are too few to fix a quadratic, they change the last
Hessian least in the Frobenius norm. That is the mean of a Gaussian process with the kernel (s·t)², and seen
so, it extends in three ways:

- The kernel favours Hessians that are diagonal or a multiple of the identity. A sphere then takes d + 2
  points, and a sum of squares along the axes 2d + 1.
- Small cubic and quartic terms, and an error that grows with the cube of the distance, let far points help
  without bending the model where it is used. So no point has to be dropped for the sake of geometry.
- The size of that error, the *roughness*, follows the likelihood of the values. On a smooth function the
  model all but interpolates. On ripples, steps and noise it is a regression that sees the trend.

Source: M. J. D. Powell, "Least Frobenius norm updating of quadratic models that satisfy interpolation
conditions", Mathematical Programming 100, 2004.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable

# The prior variances of a multiple of the identity and of a diagonal, beside 1 for a general Hessian.
ISOTROPIC, DIAGONAL = 0.3, 0.3
# The prior standard deviations of the cubic and the quartic terms, at one radius from the centre.
CUBIC, QUARTIC = 0.05, 0.01
# The roughness starts low, since most objectives are smooth.
FIRST_ROUGHNESS = 0.003
# Each fit tries it this many times larger or smaller.
ROUGHNESS_FACTOR = 3.0
# From a model that all but interpolates to one that sees only the trend.
ROUGHNESS_RANGE = (3e-4, 3.0)
# A point that lies unusually high for its distance gets this much more error variance: walls that rise
# faster than a parabola would otherwise rule the fit.
HIGH_POINTS = 3.0
# Keeps the slope finite along directions in which no point lies.
SLOPE_RIDGE = 1e-12


class QuadraticModel(Saveable):
    """The gradient and the Hessian at the centre of the last `fit`."""

    def __init__(self, dimension: int) -> None:
        self.gradient, self.hessian = np.zeros(dimension), np.zeros((dimension, dimension))
        self.roughness, self.fits = FIRST_ROUGHNESS, 0

    def change(self, steps: Array) -> Array:
        """Return the predicted change of the value, for one step or for rows of them."""
        return steps @ self.gradient + (steps @ self.hessian * steps).sum(axis=-1) / 2

    def fit(self, offsets: Array, rises: Array, whitener: Array) -> bool:
        """Fit to points and values less the centre's, and say whether that worked.

        `whitener` maps an offset to units in which the trust region is the unit ball.
        """
        count, n = offsets.shape
        s = offsets @ whitener.T
        products = s @ s.T
        squares = products.diagonal().copy()
        axes = (whitener * whitener).sum(axis=0)
        axes *= squares.sum() / ((offsets * offsets) @ axes).sum()
        axial = offsets * offsets * axes
        second = products * products
        kernel = second * (1 + CUBIC**2 * products + QUARTIC**2 * second)
        kernel += ISOTROPIC * squares[:, None] * squares + DIAGONAL * axial @ axial.T
        steepness = rises / (squares + np.sqrt(squares) + 1e-300)
        steepness = np.minimum(steepness / (np.sort(steepness)[count // 2] or steepness.max() or 1.0), 1e6)
        errors = squares**3 * (1 + HIGH_POINTS * steepness**2)

        # The last Hessian fills in what the points leave open, and is forgotten as they come to fix it.
        hessian = self.hessian * max(0.0, 1 - (2 * count / ((n + 1) * (n + 2))) ** 2)
        targets = rises - (offsets @ hessian * offsets).sum(axis=1) / 2
        linear = np.column_stack([s, np.ones(count)])
        solution, misfit = _solve(kernel, errors, linear, targets, self.roughness)
        self.fits += 1
        if count > 2 * n + 2:  # with fewer, a diagonal Hessian explains any values
            other = self.roughness * ROUGHNESS_FACTOR ** (1 if self.fits % 2 else -1)
            if ROUGHNESS_RANGE[0] <= other <= ROUGHNESS_RANGE[1]:
                rival = _solve(kernel, errors, linear, targets, other)
                if rival[1] < misfit:
                    self.roughness, solution = other, rival[0]
        weights = solution[:count]
        whitened = (s.T * weights) @ s + ISOTROPIC * weights.dot(squares) * np.eye(n)
        hessian += 2 * (whitener.T @ whitened @ whitener + np.diag(DIAGONAL * (weights @ axial) * axes))
        gradient = solution[count:-1] @ whitener
        is_finite = math.isfinite(hessian.sum() + gradient.sum())
        self.gradient, self.hessian = (gradient, hessian) if is_finite else (np.zeros(n), np.zeros((n, n)))
        return is_finite


def _solve(
    kernel: Array, errors: Array, linear: Array, targets: Array, roughness: float
) -> tuple[Array, float]:
    """Return the kernel's weights and the linear terms, and twice the negative restricted log likelihood."""
    count, terms = linear.shape
    diagonal = kernel.diagonal() + roughness**2 * (errors + roughness**2)
    scales = 1 / np.sqrt(diagonal + 1)  # far points would swamp the digits of near ones
    system = np.zeros((count + terms, count + terms))
    system[:count, :count] = kernel * scales * scales[:, None]
    system[:count, count:] = linear * scales[:, None]
    system[count:, :count] = system[:count, count:].T
    np.fill_diagonal(system, np.append(diagonal * scales**2, np.full(terms, -SLOPE_RIDGE)))
    factors, _, solution, _ = lapack.dgesv(system, np.append(targets * scales, np.zeros(terms)))
    solution[:count] *= scales
    determinant = np.log(abs(factors.diagonal())).sum() - 2 * np.log(scales).sum()
    return solution, float(determinant + (count - terms) * np.log(abs(solution[:count].dot(targets))))
