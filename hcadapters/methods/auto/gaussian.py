"""A normal distribution that learns its size and shape from ranked samples.

This is CMA-ES with active updates and diagonal decoding (Akimoto and Hansen, 2020): a sample is
mean + size * scales * (root @ z), where `scales` learns fast and the correlations learn slowly.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.part import Part

# Above this, correlations take longer to learn than runs last, and only the scales adapt.
MAX_CORRELATED = 200
# One update of the correlations shrinks no direction by more than this share.
MAX_SHRINK = 0.75
# The size changes this much more slowly than usual, which traps fewer runs on rugged ground.
DAMPING = 1.25
MAX_CONDITION = 1e14


class Rates(Part):
    """The learning rates, weights and evolution path for a shape with `freedom` parameters."""

    def __init__(self, dimension: int, freedom: float, raw: Array, mass: float) -> None:
        good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
        self.rank_one = 1 / (2 * (freedom / dimension + 1) * (dimension + 1) ** 0.75 + mass / 2)
        factor = mass + 1 / mass - 2 + len(raw) / (2 * (len(raw) + 5))
        self.rank_mu = min(factor * self.rank_one, 1 - self.rank_one)
        self.fading = math.sqrt(mass * self.rank_one) / 2
        self.gain = math.sqrt(self.fading * (2 - self.fading) * mass)
        bad_mass = bad.sum() ** 2 / bad.dot(bad)
        negative = min(1 + self.rank_one / self.rank_mu, 1 + 2 * bad_mass / (mass + 2))
        self.weights = self.rank_mu * (good / good.sum() - negative * bad / bad.sum())
        self.total = float(self.weights.sum())
        self.path = np.zeros(dimension)
        self.filled = 0.0  # the path's expected variance, which starts at 0

    def follow(self, step: Array, trusted: bool) -> None:
        self.path *= 1 - self.fading
        self.filled *= (1 - self.fading) ** 2
        if trusted:
            self.path += self.gain * step
            self.filled += self.fading * (2 - self.fading)


class Gaussian(Part):
    """The distribution, for generations of `population` samples."""

    def __init__(self, mean: Array, size: float, population: int) -> None:
        n = len(mean)
        self.mean, self.size, self.scales = mean.copy(), size, np.ones(n)
        raw = math.log((population + 1) / 2) - np.log(np.arange(1, population + 1))
        self.parents = population // 2
        self.weights = raw[: self.parents] / raw[: self.parents].sum()
        self.mass = mass = 1 / float(self.weights.dot(self.weights))
        self.fading = (mass + 2) / (n + mass + 5)
        self.damping = DAMPING * (1 + self.fading + 2 * max(0.0, math.sqrt((mass - 1) / (n + 1)) - 1))
        self.typical_norm = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        self.path, self.filled = np.zeros(n), 0.0
        self.diagonal, self.full = Rates(n, n, raw, mass), Rates(n, n * (n + 1) / 2, raw, mass)
        self.correlated = 1 < n <= MAX_CORRELATED
        self.root = self.inverse_root = np.eye(n if self.correlated else 0)
        self.change = np.zeros_like(self.root)  # gathered between decompositions
        self.interval = max(1, int(1 / (3 * n * (self.full.rank_one + self.full.rank_mu))))
        self.elongation = 1.0  # the root's condition number
        self.generation = 0

    @property
    def deviations(self) -> Array:
        return self.size * self.scales

    def transform(self, normals: Array) -> Array:
        points = normals.dot(self.root) if self.correlated else normals.copy()
        points *= self.deviations
        points += self.mean
        return points

    def _whiten(self, step: Array) -> Array:
        return self.inverse_root.dot(step / self.scales) if self.correlated else step / self.scales

    def learn(self, normals: Array) -> None:
        """Update from a generation's standard normal rows, sorted from best to worst. It overwrites them."""
        n = len(self.mean)
        shift = self.weights.dot(normals[: self.parents])
        step = self.scales * (self.root.dot(shift) if self.correlated else shift)
        self.mean = self.mean + self.size * step
        self.generation += 1

        renewal = self.fading * (2 - self.fading)
        self.path = (1 - self.fading) * self.path + math.sqrt(renewal * self.mass) * shift
        self.filled = (1 - renewal) * self.filled + renewal
        square = float(self.path.dot(self.path))
        growth = math.sqrt(square) / self.typical_norm - math.sqrt(self.filled)
        self.size *= math.exp(min(1.0, self.fading / self.damping * growth))
        trusted = square / self.filled < (2 + 4 / (n + 1)) * n

        bad = normals[self.parents :]
        bad *= np.sqrt(n / np.einsum("ij,ij->i", bad, bad))[:, None]
        if self.correlated:
            self.full.follow(step, trusted)
            path = self._whiten(self.full.path)
            self.change += (normals.T * self.full.weights).dot(normals)
            self.change += self.full.rank_one * path[:, None] * path
            self.change.ravel()[:: n + 1] -= self.full.total + self.full.rank_one * self.full.filled
        rates = self.diagonal
        rates.follow(step, trusted)
        stretch = rates.rank_one * (self._whiten(rates.path) ** 2 - rates.filled)
        stretch += rates.weights.dot(normals * normals) - rates.total
        self.scales = self.scales * np.exp(stretch / (2 * max(1.0, self.elongation - 1)))
        if self.correlated and not self.generation % self.interval:
            self._decompose()

    def _decompose(self) -> None:
        change, n = self.change, len(self.mean)
        if np.vdot(change, change) > MAX_SHRINK**2:
            change *= MAX_SHRINK / max(MAX_SHRINK, -np.linalg.eigvalsh(change)[0])
        change.ravel()[:: n + 1] += 1
        self.reshape(self.root.dot(change).dot(self.root))
        change.fill(0.0)

    def reshape(self, covariance: Array) -> None:
        """Take a new covariance, in units of the present deviations."""
        spread = np.sqrt(covariance.diagonal())
        self.scales = self.scales * spread
        values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
        lengths = np.sqrt(np.maximum(values, values[-1] / MAX_CONDITION))
        self.root, self.inverse_root = (vectors * lengths).dot(vectors.T), (vectors / lengths).dot(vectors.T)
        self.elongation = float(lengths[-1] / lengths[0])
