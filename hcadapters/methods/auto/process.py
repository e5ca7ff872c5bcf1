"""A small Gaussian process on ranks, with one length scale a variable."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri

from hcadapters.core.checks import Array
from hcadapters.core.part import Part

# Log-normal priors, as a median and a deviation: of a length in sides of the box, and of the noise's variance.
LENGTH_PRIOR, NOISE_PRIOR = (0.7, 1.0), (0.01, 1.5)
LEAST_NOISE = 1e-6
# Each fit takes this many steps of Rprop from the last one's parameters, the first of this size.
FIT_STEPS, FIT_STEP = 4, 0.3


def normal_scores(scores: Array) -> Array:
    """Replace scores by the normal quantiles of their ranks. Ties share one."""
    ordered = np.sort(scores)
    return ndtri((ordered.searchsorted(scores) + ordered.searchsorted(scores, "right")) / (2 * len(scores)))


def _invert_root(matrix: Array) -> Array:
    """Return the inverse of a positive definite matrix's Cholesky factor."""
    return lapack.dtrtri(lapack.dpotrf(matrix, lower=True)[0], lower=True)[0]


class Process(Part):
    """A Matérn 5/2 process of unit variance. Two categories are one side apart, or none."""

    def __init__(self, categorical: Array) -> None:
        self.categories = np.flatnonzero(categorical)
        self.ordered = np.flatnonzero(~categorical)
        count = len(categorical)
        self.prior = np.log([*[LENGTH_PRIOR[0] * max(1.0, count / 6) ** 0.5] * count, NOISE_PRIOR[0]])
        self.widths = np.array([*[LENGTH_PRIOR[1]] * count, NOISE_PRIOR[1]])
        self.logs = self.prior.copy()  # of the lengths, then of the noise

    def _distances(self, a: Array, b: Array) -> Array:
        weights = np.sqrt(5) * np.exp(-self.logs[:-1])
        u, v = (
            (a - b[0])[:, self.ordered] * weights[self.ordered],
            (b - b[0])[:, self.ordered] * weights[self.ordered],
        )
        squares = u.dot(-2 * v.T)
        squares += np.einsum("ij,ij->i", u, u)[:, None]
        squares += np.einsum("ij,ij->i", v, v)
        for k in self.categories.tolist():
            squares += (a[:, k, None] != b[:, k]) * weights[k] ** 2
        return np.sqrt(np.maximum(squares, 0.0, out=squares), out=squares)

    def kernel(self, a: Array, b: Array) -> Array:
        r = self._distances(a, b)
        return (1 + r * (1 + r / 3)) * np.exp(-r)

    @property
    def noise(self) -> float:
        return float(np.exp(self.logs[-1])) + LEAST_NOISE

    def whitener(self, points: Array) -> Array:
        """Return the matrix that turns values at `points` into independent ones."""
        return _invert_root(self.kernel(points, points) + self.noise * np.eye(len(points)))

    def fit(self, points: Array, targets: Array) -> None:
        """Move the lengths and the noise towards their most probable values."""
        steps, last = np.full(len(self.logs), FIT_STEP), np.zeros(len(self.logs))
        for _ in range(FIT_STEPS):
            signs = np.sign(np.nan_to_num(self._gradient(points, targets)))
            steps *= np.where(signs * last < 0, 0.5, 1.0)
            self.logs, last = self.logs + signs * steps, signs

    def _gradient(self, points: Array, targets: Array) -> Array:
        r = self._distances(points, points)
        decay = np.exp(-r)
        root = _invert_root((1 + r * (1 + r / 3)) * decay + self.noise * np.eye(len(points)))
        inverse = root.T.dot(root)
        solved = inverse.dot(targets)
        pull = solved[:, None] * solved - inverse
        weights = pull * (1 + r) * decay * (5 / 6)
        centred = points - points[0]
        sums = 2 * (
            weights.sum(axis=1).dot(centred**2) - np.einsum("ij,ij->j", centred, weights.dot(centred))
        )
        for k in self.categories.tolist():
            sums[k] = np.vdot(weights, points[:, k, None] != points[:, k])
        gradient = np.append(sums * np.exp(-2 * self.logs[:-1]), np.trace(pull) * np.exp(self.logs[-1]) / 2)
        return gradient - (self.logs - self.prior) / self.widths**2
