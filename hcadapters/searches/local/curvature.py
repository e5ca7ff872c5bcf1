"""BFGS estimates of the inverse Hessian: a full matrix, or the pairs that still hold."""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable

# Up to here a full matrix costs less than the gradient's own bookkeeping, and it converges much faster.
MAX_DENSE = 400
# Beyond it, the last few pairs are always kept.
LEAST_MEMORY = 10
# Older ones are kept while their steps hold at most this many numbers: 100 steps of 10,000 variables.
MEMORY_NUMBERS = 2**20
# They go once the Hessian has changed, which shows as two pairs' cross products differing by this share.
ASYMMETRY = 0.3
# The first matrix is this much larger than the first step suggests. BFGS shrinks a direction in one
# step but enlarges it over many, and the first step mostly measures the stiffest direction.
FIRST_SCALING = 200.0

Pair = tuple[Array, Array, float]  # a step, the change in the gradient, and their product


class Curvature(Saveable):
    """Learns from pairs of a step and the change in the gradient.

    `diagonal`, if given, is a first estimate of the Hessian's diagonal. Where a gradient is one cheap call,
    many pairs would cost more time than they save.
    """

    def __init__(self, size: int, diagonal: Array | None = None, is_gradient_cheap: bool = False) -> None:
        self.size = size
        self.memory = max(0 if is_gradient_cheap else MEMORY_NUMBERS // max(size, 1), LEAST_MEMORY)
        self.base = None if diagonal is None else 1 / diagonal
        self.matrix = np.diag(self.base) if self.base is not None and size <= MAX_DENSE else None
        self.pairs: list[Pair] = []

    @property
    def is_blank(self) -> bool:
        return self.matrix is None and self.base is None and not self.pairs

    def learn(self, step: Array, change: Array) -> None:
        product, square = float(step.dot(change)), float(change.dot(change))
        if not (product > 0 and square > 0 and product * product > 1e-20 * square * step.dot(step)):
            return
        if self.size > MAX_DENSE:
            self._remember(step, change, product)
            return
        if self.matrix is None:
            self.matrix = np.eye(self.size) * (FIRST_SCALING * step.dot(step) / product)
        mapped = self.matrix.dot(change)
        stretch = float(change.dot(mapped)) / product
        if 0 < stretch < 1:  # BFGS is slow to enlarge a matrix that is too small (Al-Baali's scaling)
            self.matrix /= stretch
            mapped /= stretch
            stretch = 1.0
        half = np.outer(step, ((1 + stretch) / 2 * step - mapped) / product)
        self.matrix += half
        self.matrix += half.T

    def _remember(self, step: Array, change: Array, product: float) -> None:
        """Add a pair. On a quadratic all pairs stay, and the steps are as good as a full matrix's."""
        pairs = self.pairs[1 - self.memory :]
        first = 0
        for i, (s, y, own) in enumerate(pairs[: 1 - LEAST_MEMORY]):
            if (s.dot(change) - y.dot(step)) ** 2 > ASYMMETRY**2 * own * product:
                first = i + 1
        self.pairs = [*pairs[first:], (step, change, product)]

    def direction(self, gradient: Array, blocked: Array | None) -> Array:
        """Return the quasi-Newton step that leaves the blocked variables where they are."""
        if self.matrix is not None:
            step = -self.matrix.dot(gradient)
            if blocked is not None:
                columns = self.matrix[:, blocked]
                try:
                    step -= columns.dot(np.linalg.solve(columns[blocked], step[blocked]))
                except np.linalg.LinAlgError:
                    step = -self.matrix.diagonal() * gradient
        else:
            pairs = self.pairs if blocked is None else _without(self.pairs, blocked)
            step = two_loops(pairs, -gradient, np.ones(self.size) if self.base is None else self.base)
        if blocked is not None:
            step[blocked] = 0.0
        return step


def _without(pairs: list[Pair], blocked: Array) -> list[Pair]:
    """Return what the pairs tell of the other variables, from those that lie mostly in them."""
    is_free = ~blocked
    parts = [(s * is_free, y * is_free, product) for s, y, product in pairs]
    return [(s, y, rest) for s, y, product in parts if (rest := float(s.dot(y))) > product / 2] or pairs


def two_loops(pairs: list[Pair], step: Array, base: Array) -> Array:
    """Multiply `step`, in place, by the inverse Hessian that the pairs make of the diagonal `base`."""
    weights = []
    for s, y, product in reversed(pairs):
        weights.append(s.dot(step) / product)
        step -= weights[-1] * y
    if pairs:
        _, y, product = pairs[-1]
        base = base * (product / y.dot(base * y))
    step *= base
    for (s, y, product), weight in zip(pairs, reversed(weights), strict=True):
        step += (weight - y.dot(step) / product) * s
    return step
