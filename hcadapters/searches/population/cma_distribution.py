"""The normal distribution of CMA-ES, which learns its size and shape from ranked samples.

A sample is mean + step_size * scales * (root @ z), for standard normal z. After each generation the mean
moves to a weighted average of the better half. The step size grows if successive moves point the same way,
and shrinks if they cancel. The shape stretches along good steps and shrinks along bad ones: `scales` fast,
and the correlations in `root` slowly. In many variables, a few long axes stand in for the root.

Equation numbers are those of N. Hansen, "The CMA Evolution Strategy: A Tutorial", arXiv:1604.00772. The
split into scales and correlations, and its learning rates, are the diagonal decoding of Y. Akimoto and
N. Hansen, "Diagonal Acceleration for Covariance Matrix Adaptation Evolution Strategies", 2020.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable
from hcadapters.searches.population.long_axes import AXES, LongAxes

# Above this, correlations take longer to learn than runs last, and only a few long axes are learnt.
MAX_CORRELATED = 200
# Such axes get about this long by chance, which is no reason for the scales to wait for them.
CHANCE_LENGTH = 2.0
# One update of the correlations shrinks no direction by more than this share.
MAX_SHRINK = 0.75
# The step size changes this much more slowly than usual, which traps fewer runs on rugged ground.
DAMPING = 1.25
MAX_CONDITION = 1e14
# A path that lies across a nearly flat distribution can be 1e8 standard deviations long. The rounding error
# of its square would then make variances negative.
LONGEST_PATH = 1e4
# A decomposition costs n³, so one follows at least n² times this many samples, in which the correlations
# change by about a tenth. Its cost a sample is then that of drawing the sample.
SAMPLES_A_DECOMPOSITION = 0.1


class ShapeRates(Saveable):
    """The learning rates, weights and evolution path for a shape with `freedom` parameters."""

    def __init__(self, dimension: int, freedom: float, raw: Array, mu_eff: float) -> None:
        good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
        self.rank_one = 1 / (2 * (freedom / dimension + 1) * (dimension + 1) ** 0.75 + mu_eff / 2)
        factor = mu_eff + 1 / mu_eff - 2 + len(raw) / (2 * (len(raw) + 5))
        self.rank_mu = min(factor * self.rank_one, 1 - self.rank_one)
        self.cumulation = math.sqrt(mu_eff * self.rank_one) / 2
        self.gain = math.sqrt(self.cumulation * (2 - self.cumulation) * mu_eff)
        bad_mu_eff = bad.sum() ** 2 / bad.dot(bad)
        # Equations 50 and 51:
        negative = min(1 + self.rank_one / self.rank_mu, 1 + 2 * bad_mu_eff / (mu_eff + 2))
        self.weights = self.rank_mu * (good / good.sum() - negative * bad / bad.sum())  # equation 53
        self.factors = np.append(self.weights, self.rank_one)  # of the samples, then of the path
        self.total = float(self.weights.sum())
        self.path = np.zeros(dimension)
        self.path_variance = 0.0  # what is expected of the path, which starts at 0

    def follow(self, step: Array, trusted: bool) -> None:
        self.path *= 1 - self.cumulation
        self.path_variance *= (1 - self.cumulation) ** 2
        if trusted:
            self.path += self.gain * step  # equation 45
            self.path_variance += self.cumulation * (2 - self.cumulation)


class CmaDistribution(Saveable):
    """The distribution, for generations of `population` samples."""

    def __init__(self, mean: Array, step_size: float, population: int) -> None:
        n = len(mean)
        self.mean, self.step_size, self.scales = mean.copy(), step_size, np.ones(n)
        raw = math.log((population + 1) / 2) - np.log(np.arange(1, population + 1))  # equation 49
        self.parents = population // 2
        self.weights = raw[: self.parents] / raw[: self.parents].sum()
        self.mu_eff = mu_eff = 1 / float(self.weights.dot(self.weights))
        self.cumulation = (mu_eff + 2) / (n + mu_eff + 5)  # equation 55
        self.damping = DAMPING * (1 + self.cumulation + 2 * max(0.0, math.sqrt((mu_eff - 1) / (n + 1)) - 1))
        self.typical_norm = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        self.path, self.path_variance = np.zeros(n), 0.0
        freedom = n * (n + 1) / 2 if n <= MAX_CORRELATED else n * AXES
        self.diagonal, self.full = ShapeRates(n, n, raw, mu_eff), ShapeRates(n, freedom, raw, mu_eff)
        self.correlated = 1 < n <= MAX_CORRELATED
        self.axes = LongAxes(n) if n > MAX_CORRELATED else None
        self.root = self.inverse_root = np.eye(n if self.correlated else 0)
        self.change = np.zeros_like(self.root)  # gathered between decompositions
        self.interval = max(1, int(SAMPLES_A_DECOMPOSITION * n * n / population))
        self.elongation = 1.0  # the root's condition number
        self.generation = 0

    @property
    def deviations(self) -> Array:
        return self.step_size * self.scales

    def transform(self, normals: Array) -> Array:
        """Turn standard normal rows into samples (equations 38 to 40)."""
        points = self._stretch(normals)
        points *= self.deviations
        points += self.mean
        return points

    def _stretch(self, normals: Array) -> Array:
        if self.axes:
            return self.axes.stretch(normals)
        return normals.dot(self.root) if self.correlated else normals.copy()

    def _whiten(self, step: Array) -> Array:
        """Return a path in standard deviations, cut to `LONGEST_PATH`."""
        path = step / self.scales
        if self.axes:
            path = self.axes.stretch(path, -1)
        elif self.correlated:
            path = self.inverse_root.dot(path)
        square = path.dot(path)
        return path * (LONGEST_PATH / math.sqrt(square)) if square > LONGEST_PATH**2 else path

    def learn(self, normals: Array) -> None:
        """Update from a generation's standard normal rows, sorted from best to worst. It overwrites them."""
        n = len(self.mean)
        shift = self.weights.dot(normals[: self.parents])  # equation 41
        step = self.scales * (self.root.dot(shift) if self.correlated else self._stretch(shift))
        self.mean = self.mean + self.step_size * step  # equation 42
        self.generation += 1

        renewal = self.cumulation * (2 - self.cumulation)
        gain = math.sqrt(renewal * self.mu_eff)
        self.path = (1 - self.cumulation) * self.path + gain * shift  # equation 43
        self.path_variance = (1 - renewal) * self.path_variance + renewal
        square = float(self.path.dot(self.path))
        growth = math.sqrt(square) / self.typical_norm - math.sqrt(self.path_variance)
        self.step_size *= math.exp(min(1.0, self.cumulation / self.damping * growth))  # equation 44
        trusted = square / self.path_variance < (2 + 4 / (n + 1)) * n

        bad = normals[self.parents :]
        bad *= np.sqrt(n / np.einsum("ij,ij->i", bad, bad))[:, None]  # equation 46
        if self.correlated:
            self.full.follow(step, trusted)
            rows = np.concatenate([normals, self._whiten(self.full.path)[None]])
            self.change += (rows.T * self.full.factors).dot(rows)  # equation 47
            self.change.ravel()[:: n + 1] -= self.full.total + self.full.rank_one * self.full.path_variance
        elif self.axes:
            self.full.follow(step, trusted)
            self.axes.learn(self.full.path / self.scales, self.full.rank_one, self.full.path_variance)
            self.elongation = float(self.axes.lengths.max(initial=1.0)) / CHANCE_LENGTH
        rates = self.diagonal
        rates.follow(step, trusted)
        stretch = rates.rank_one * (self._whiten(rates.path) ** 2 - rates.path_variance)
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
