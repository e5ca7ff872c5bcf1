"""Local quadratic models of several outputs, by Bayesian regression on whatever points are near.

Each output is a quadratic with a normal prior on its coefficients, plus errors of variance a + b r^6 at a
distance r from the centre. The first term is noise or ripples, and the second is the cubic remainder of a
smooth function, so it decides how local the model is. The prior favours a round bowl, then one along the
axes, so a few points more than the variables already give a useful model. In its dual form this is a Gaussian
process with a polynomial kernel, whose cost depends on the points and hardly on the variables.

Three numbers set the prior and the errors. A few settings are kept, and each fit tries some variations of
them. Every output takes the setting with the greatest marginal likelihood, so a smooth output is interpolated
while a rugged one is averaged, and all outputs share the same few factorisations.

An error or a run time often has a long tail, which no quadratic follows. Such an output may also be fitted on
a log scale, and the likelihood chooses.

Source: C. Rasmussen and C. Williams, "Gaussian Processes for Machine Learning", 2006, sections 2.1 and 5.4.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import exprel

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable

# Prior variances, beside 1 for a slope over the data's radius: of the constant, of a round bowl, and of the
# curvatures along the axes apart from what they share with the cross terms.
CONSTANT, BOWL, AXES = 10.0, 3.0, 0.01
# A setting is the logarithms of the cross terms' variance and of the two errors'. These are the first ones.
FIRST_CROSS, FIRST_ERROR = -1.0, -3.0
# An error may all but vanish, so that a quadratic objective is interpolated.
CROSS_RANGE, ERROR_RANGE = (-8.0, 4.0), (-18.0, 4.0)
# A log scale has its zero this share of the median's height below the least value.
LOG_SHIFT = 0.3
# Settings that are kept, variations that a fit tries, and their standard deviation.
KEPT, TRIED, VARIATION = 3, 2, 1.5


class Quadratics(NamedTuple):
    """Models of m outputs: quadratics, each with a value, gradient and Hessian at the origin, and a bend.

    An output is its quadratic q if its bend b is 0, and otherwise origin + (exp(b (q - origin)) - 1) / b.
    """

    values: Array
    gradients: Array
    hessians: Array
    origins: Array
    bends: Array

    def at(self, steps: Array) -> Array:
        """Return the outputs at each row, as (k, m)."""
        squares = np.einsum("mik,ki->km", self.hessians @ steps.T, steps)
        rises = self.values - self.origins + steps.dot(self.gradients.T) + squares / 2
        return self.origins + rises * exprel(np.minimum(self.bends * rises, 50.0))

    def jacobian(self, step: Array) -> Array:
        """Return the quadratics' gradients at one point, as (m, d)."""
        return self.gradients + self.hessians @ step


class QuadraticRegression(Saveable):
    """Remembers the settings that have fitted best."""

    def __init__(self) -> None:
        self.settings = np.array([[FIRST_CROSS, FIRST_ERROR, FIRST_ERROR]])

    def fit(self, offsets: Array, outputs: Array, rng: np.random.Generator, bendable: int = 0) -> Quadratics:
        """Fit (n, m) outputs at (n, d) offsets from the centre, of about unit length and nearest first.

        The first `bendable` outputs are fitted on a log scale where that is the more likely.
        """
        (count, dimension), width = offsets.shape, outputs.shape[1]
        targets, squares = outputs - outputs[0], offsets * offsets
        ordered = np.sort(targets[:, :bendable], axis=0)
        shifts = LOG_SHIFT * (ordered[count // 2] - ordered[0])
        bends = np.divide(1, shifts - ordered[0], out=np.zeros(bendable), where=shifts > 1e-100)
        logs = np.log1p(targets[:, :bendable] * bends)
        targets = np.concatenate([targets, logs / np.where(bends > 0, bends, 1.0)], axis=1)
        radii, products = squares.sum(axis=1), offsets.dot(offsets.T)
        axes = squares.dot(squares.T)
        fixed = dimension * (products + AXES * axes) + BOWL * np.outer(radii, radii) + CONSTANT
        varied = dimension * (products * products + axes)

        parents = self.settings[rng.permutation(len(self.settings))[np.arange(TRIED) % len(self.settings)]]
        least, most = zip(CROSS_RANGE, ERROR_RANGE, ERROR_RANGE, strict=True)
        tried = np.clip(parents + VARIATION * rng.standard_normal(parents.shape), least, most)
        settings = np.concatenate([self.settings, tried])
        duals = np.zeros((len(settings), *targets.shape))
        losses = np.full((len(settings), width + bendable), 1e100)
        for i, (cross, noise, remainder) in enumerate(np.exp(settings).tolist()):
            kernel = cross * varied + fixed
            kernel.ravel()[:: count + 1] += noise + remainder * radii**3
            root, failed = lapack.dpotrf(kernel.T, lower=True, overwrite_a=True, clean=False)
            if not failed:  # twice the negative log-likelihood, with each output's own scale fitted
                duals[i] = lapack.dpotrs(root, targets, lower=True)[0]
                misfit = np.maximum(np.einsum("ij,ij->j", duals[i], targets), 1e-300)
                losses[i] = count * np.log(misfit) + 2 * np.log(root.diagonal()).sum()

        losses[:, width:] += 2 * logs.sum(axis=0)  # the change of variables
        is_bent = np.zeros(width, bool)
        is_bent[:bendable] = (bends > 0) & (losses[:, width:].min(axis=0) < losses[:, :bendable].min(axis=0))
        columns = np.arange(width) + width * is_bent
        losses, bends = losses[:, columns], np.append(bends, np.zeros(width - bendable)) * is_bent
        best = losses.argmin(axis=0)
        self.settings = settings[_most_useful(losses, min(KEPT, width))]
        dual, cross = duals[best, :, columns], np.exp(settings[best, :1])
        hessians = (offsets.T * (2 * dimension * cross * dual)[:, None]) @ offsets
        diagonals = 2 * dimension * (cross + AXES) * dual.dot(squares) + 2 * BOWL * dual.dot(radii)[:, None]
        hessians[:, np.arange(dimension), np.arange(dimension)] += diagonals
        values, gradients = outputs[0] + CONSTANT * dual.sum(axis=1), dimension * dual.dot(offsets)
        return Quadratics(values, gradients, hessians, outputs[0], bends)


def _most_useful(losses: Array, count: int) -> list[int]:
    """Drop settings one by one, each time the one that the outputs miss least."""
    kept = list(range(len(losses)))
    while len(kept) > count:
        lowest = np.sort(losses[kept], axis=0)
        missed = np.bincount(losses[kept].argmin(axis=0), lowest[1] - lowest[0], len(kept))
        del kept[int(missed.argmin())]
    return kept
