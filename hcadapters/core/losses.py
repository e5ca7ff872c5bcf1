"""The robust losses of `least_squares`, as scipy's manual defines them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array


def _huber(z: Array) -> list[Array]:
    root = np.sqrt(np.maximum(z, 1.0))
    return [np.where(z > 1, 2 * root - 1, z), 1 / root, np.where(z > 1, -0.5 / root**3, 0.0)]


# Each gives the loss of a squared residual, and its first two derivatives.
LOSSES: dict[str, Callable[[Array], Any]] = {
    "soft_l1": lambda z: [2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5],
    "huber": _huber,
    "cauchy": lambda z: [np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2],
    "arctan": lambda z: [np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2],
}


class Loss:
    """A loss by name, or the user's own, with the size of a residual at which it sets in."""

    def __init__(self, loss: Any = "linear", scale: float = 1.0) -> None:
        self.function, self.scale = loss if callable(loss) else LOSSES.get(loss), scale

    @property
    def is_robust(self) -> bool:
        return self.function is not None

    def transform(self, residuals: Array) -> Array:
        """Return residuals whose plain sum of squares is the summed loss of these."""
        if self.function is None:
            return residuals
        return np.sign(residuals) * self.scale * np.sqrt(self.function((residuals / self.scale) ** 2)[0])

    def cost(self, residuals: Array) -> float:
        """Return the summed loss. One that overflows is infinite, without a warning."""
        if self.function is None:
            return float(np.vdot(residuals, residuals))
        with np.errstate(all="ignore"):
            return float(np.square(self.transform(residuals.ravel())).sum())

    def weights(self, residuals: Array) -> tuple[Array, Array]:
        """Return each residual's weight in the gradient, and its row's factor in the reported Jacobian."""
        if self.function is None:
            return np.ones(len(residuals)), np.ones(len(residuals))
        z = (residuals / self.scale) ** 2
        _, slope, bend = self.function(z)
        return slope, np.sqrt(np.maximum(slope + 2 * bend * z, EPSILON))
