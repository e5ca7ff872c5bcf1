"""Gaussian-process regression with one length scale a variable, and the expected improvement.

The kernel is a sum of three parts: a constant; a Matérn 5/2 kernel on the rows' `places`; and a linear kernel
on their `terms`. Terms are functions of one variable each, so the third part is an additive model, which
learns from every row what one variable does, however far apart the rows lie in the others. A variable's
length scale divides both its places and its terms.

The length scales, the additive part's weight and the noise climb the marginal likelihood under log-normal
priors, a few steps at a time as rows arrive. The amplitude is profiled out. Equation numbers are those of
Rasmussen and Williams, "Gaussian Processes for Machine Learning", 2006. The steps are Rprop's (Riedmiller
and Braun, 1993).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtr

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable

# The variance of the constant, against the Matérn part's 1. Targets are standardised, so that is ample.
LEVEL_VARIANCE = 1.0
# Keeps the kernel matrix positive definite in double precision.
LEAST_NOISE = 1e-8
# Rprop's steps in the logarithms. They never die out, since the optimum moves with each new row.
STEP_RANGE = (0.04, 0.5)
# A step grows while its gradient keeps its sign, and is cut when that turns.
STEP_GROWTH, STEP_CUT = 1.25, 0.5
# Below this standardised gain the expected improvement loses its digits, and a line continues it.
LEAST_GAIN = -20.0


class LogNormal(NamedTuple):
    """A prior. Its `width` is the standard deviation of the logarithm."""

    median: float
    width: float


class Inputs(NamedTuple):
    """Rows of features: `split` columns of places, then the terms. `owners` gives each column's variable."""

    columns: Array
    owners: Array
    split: int

    def take(self, rows: Array | slice) -> Inputs:
        return Inputs(self.columns[rows], self.owners, self.split)


def squared_distances(a: Array, b: Array) -> Array:
    """Return the squared distance of each row of `a` from each row of `b`."""
    squares = a.dot(-2 * b.T)
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    return np.maximum(squares, 0.0, out=squares)


def kernel_between(a: Array, b: Array, split: int) -> Array:
    """The kernel between rows that are already scaled. Its Matérn part is (4.17)."""
    kernel = squared_distances(a[:, :split], b[:, :split])
    r = np.sqrt(kernel)
    kernel *= 1 / 3
    kernel += r
    kernel += 1
    kernel *= np.exp(np.negative(r, out=r), out=r)
    kernel += a[:, split:].dot(b[:, split:].T)
    kernel += LEVEL_VARIANCE
    return kernel


def _whitener(kernel: Array, noise: float) -> Array:
    """Return the inverse of the Cholesky factor of kernel + noise·I, with more noise if rounding demands."""
    while noise < math.inf:
        kernel.flat[:: len(kernel) + 1] += noise
        root, failed = lapack.dpotrf(kernel, lower=True)
        if not failed:
            return lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        noise *= 100
    return np.eye(len(kernel))


class GaussianProcess(Saveable):
    """The parameters of the kernel for `count` variables, each given by its prior."""

    def __init__(self, count: int, length: LogNormal, additive: LogNormal, noise: LogNormal) -> None:
        medians, self.widths = np.array([*[length] * count, additive, noise]).T.copy()
        self.prior = np.log(medians)
        self.logs = self.prior.copy()  # of the length scales, the additive part's variance and the noise's
        self.steps, self.signs = np.full(count + 2, STEP_RANGE[1] / 2), np.zeros(count + 2)

    @property
    def relevance(self) -> Array:
        """The reciprocal of each variable's length scale."""
        return np.exp(-self.logs[:-2])

    @property
    def noise(self) -> float:
        """The variance of the noise, against the Matérn part's."""
        return math.exp(self.logs[-1]) + LEAST_NOISE

    def expect(self, length: float, additive: float) -> None:
        """Move the medians of the priors, and the parameters with them."""
        prior = np.append(np.log([*[length] * (len(self.logs) - 2), additive]), self.prior[-1])
        self.logs, self.prior = self.logs + prior - self.prior, prior

    def weights(self, inputs: Inputs) -> Array:
        """Return what each column is multiplied by."""
        weights = self.relevance[inputs.owners]
        weights[: inputs.split] *= math.sqrt(5)
        weights[inputs.split :] *= math.exp(self.logs[-2] / 2)
        return weights

    def fit(self, inputs: Inputs, targets: Array, steps: int) -> None:
        """Move the parameters towards their most probable values. Each column of `targets` is one output."""
        targets = targets[:, targets.any(axis=0)]
        for _ in range(steps if targets.size else 0):
            gradient = self._gradient(inputs, targets) - (self.logs - self.prior) / self.widths**2
            signs = (gradient > 0) * 1.0 - (gradient < 0)
            self.steps *= np.where(signs * self.signs < 0, STEP_CUT, STEP_GROWTH)
            self.steps = np.minimum(np.maximum(self.steps, STEP_RANGE[0]), STEP_RANGE[1])
            self.logs, self.signs = self.logs + signs * self.steps, signs

    def _gradient(self, inputs: Inputs, targets: Array) -> Array:
        """Return the gradient (5.9) of the log marginal likelihood by `logs`."""
        scaled = inputs.columns * self.weights(inputs)
        places, terms = scaled[:, : inputs.split], scaled[:, inputs.split :]
        squares = squared_distances(places, places)
        r = np.sqrt(squares)
        decay = np.exp(-r)
        slopes = (1 + r) * decay
        whitener = _whitener(slopes + squares * decay / 3 + terms.dot(terms.T) + LEVEL_VARIANCE, self.noise)
        inverse = whitener.T.dot(whitener)
        solved = inverse.dot(targets)
        solved /= np.sqrt(np.einsum("ij,ij->j", solved, targets) / len(targets))  # by the amplitudes
        pull = solved.dot(solved.T) - targets.shape[1] * inverse
        slopes *= pull
        by_places = np.einsum("ij,ij->j", places, slopes.sum(axis=1)[:, None] * places - slopes.dot(places))
        by_terms = np.einsum("ij,ij->j", terms, pull.dot(terms))
        gradient = np.bincount(inputs.owners, np.concatenate([by_places / 3, -by_terms]), len(self.logs))
        gradient[-2:] = by_terms.sum() / 2, pull.trace() * math.exp(self.logs[-1]) / 2
        return gradient


class Posterior:
    """What a process believes, given targets for the first `known` rows of `inputs`.

    Any further rows are believed to turn out as predicted. They leave the means as they are and lower the
    variances, so that the next point goes elsewhere (Ginsbourger, Le Riche and Carraro, 2010).
    """

    def __init__(self, process: GaussianProcess, inputs: Inputs, known: int) -> None:
        self.weights, self.split, self.noise = process.weights(inputs), inputs.split, process.noise
        self.scaled = inputs.columns * self.weights
        self.kernel = kernel_between(self.scaled, self.scaled, self.split)
        self.whitener = _whitener(self.kernel.copy(), self.noise)
        self.of_known = np.ascontiguousarray(self.whitener[:known, :known])

    def misfit(self, targets: Array) -> Array:
        """Return the most likely variance of the Matérn part for each column of `targets`."""
        white = self.of_known.dot(targets)
        return np.einsum("ij,ij->j", white, white) / len(targets) + 1e-18

    def learn(self, targets: Array) -> Array:
        """Take the targets, a column an output, and return the means at all rows."""
        self.white, self.amplitudes = self.of_known.dot(targets), np.sqrt(self.misfit(targets))
        self.solved = self.of_known.T.dot(self.white)
        return self.kernel[:, : len(targets)].dot(self.solved)

    def errors_left_out(self) -> Array:
        """Return by how much each target would be missed if its row were left out (5.12)."""
        return self.solved / np.einsum("ij,ij->j", self.of_known, self.of_known)[:, None]

    def predict(self, columns: Array) -> tuple[Array, Array]:
        """Return the means (2.25), a column an output, and the variances (2.26) at an amplitude of 1."""
        scaled = columns * self.weights
        whitened = kernel_between(scaled, self.scaled, self.split).dot(self.whitener.T)
        terms = scaled[:, self.split :]
        variances = np.einsum("ij,ij->i", terms, terms) - np.einsum("ij,ij->i", whitened, whitened)
        means = whitened[:, : len(self.white)].dot(self.white)
        return means, np.maximum(variances + (1 + LEVEL_VARIANCE), 1e-14)


def log_expected_improvement(gains: Array, deviations: Array) -> Array:
    """Return the logarithm of E max(0, g) for normal g, which still ranks points where that underflows."""
    z = gains / deviations
    kept = np.maximum(z, LEAST_GAIN)
    density = np.exp(-0.5 * kept * kept) / math.sqrt(2 * math.pi)
    return np.log(deviations * (kept * ndtr(kept) + density)) - LEAST_GAIN * (z - kept)
