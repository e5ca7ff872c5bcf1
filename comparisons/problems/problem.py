"""A function with its box and its known minimum, and the ways to move it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Function = Callable[[Array], Any]

# A moved optimum stays this share of each side away from the walls, as COCO's optima do.
WALL_MARGIN = 0.1
# CEC 2006's tolerance for equalities.
CONSTRAINT_TOL = 1e-4
# Streams of their own, so that a method run with the same seed cannot draw the optimum as its first point.
SHIFT_STREAM, ROTATION_STREAM, DATA_STREAM, ORDER_STREAM = 101, 102, 103, 104


def column(vector: Array, x: Array) -> Array:
    """Shape one number a variable so that it broadcasts against `x`, which is (d,) or (d, S)."""
    return vector if x.ndim == 1 else vector[:, None]


def box(sides: ArrayLike, dimension: int | None = None) -> Array:
    """Make (d, 2) bounds from a pair for each variable, or from one pair and a dimension."""
    pairs = np.array(sides, dtype=float)
    return pairs if dimension is None else np.tile(pairs, (dimension, 1))


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise over a box.

    Attributes
    ----------
    name : str
        The name that tables show.
    function : callable
        Takes one point (d,), and where `vectorized` is true also scipy's batch (d, S).
    bounds : ndarray, shape (d, 2)
        The lower and the upper bound of each variable.
    minimum : float
        The lowest known value, from which errors are measured.
    minimizer : ndarray or None
        A point with that value, where one is known.
    vectorized : bool
        Whether `function` takes batches.
    integrality, categorical : ndarray of bool or None
        Which variables are whole numbers, and which of those have no order.
    constraints : callable or None
        Takes one point and gives values that must be at most 0; the last `equalities` must equal 0.
    equalities : int
        How many of the constraints are equalities.
    tolerance : float
        The violation of a constraint that still counts as feasible.
    truth : callable or None
        The value by which a point is judged, where `function` shows a spoilt one.
    """

    name: str
    function: Function
    bounds: Array
    minimum: float = 0.0
    minimizer: Array | None = None
    vectorized: bool = True
    integrality: NDArray[np.bool_] | None = None
    categorical: NDArray[np.bool_] | None = None
    constraints: Function | None = None
    equalities: int = 0
    tolerance: float = CONSTRAINT_TOL
    truth: Function | None = None

    def __call__(self, x: ArrayLike) -> Any:
        """Evaluate one point (d,) or a batch (d, S)."""
        return self.function(np.asarray(x, dtype=float))

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return len(self.bounds)

    @property
    def lower(self) -> Array:
        """The lower bounds."""
        return self.bounds[:, 0]

    @property
    def upper(self) -> Array:
        """The upper bounds."""
        return self.bounds[:, 1]

    def is_outside(self, x: Array) -> bool:
        """Whether a point lies beyond a bound."""
        return bool((x < self.lower).any() or (x > self.upper).any())

    def shifted(self, seed: int) -> Problem:
        """Move the optimum to a random place in the same box."""
        margin = WALL_MARGIN * (self.upper - self.lower)
        place = np.random.default_rng([seed, SHIFT_STREAM]).uniform(self.lower + margin, self.upper - margin)
        return self._moved(place, None)

    def rotated(self, seed: int) -> Problem:
        """Turn the function about its optimum by a random rotation, which takes d² numbers."""
        gaussian = np.random.default_rng([seed, ROTATION_STREAM]).normal(size=(self.dimension,) * 2)
        q, r = np.linalg.qr(gaussian)
        return self._moved(self.minimizer, q * np.sign(np.diag(r)))

    def shuffled(self, seed: int) -> Problem:
        """List the variables in a random order, so that neighbours no longer belong together."""
        order = np.random.default_rng([seed, ORDER_STREAM]).permutation(self.dimension)
        back = order.argsort()
        minimizer = None if self.minimizer is None else self.minimizer[order]
        return replace(
            self, function=lambda x: self.function(x[back]), bounds=self.bounds[order], minimizer=minimizer
        )

    def _moved(self, place: Array | None, rotation: Array | None) -> Problem:
        if self.minimizer is None or place is None:
            raise ValueError(f"{self.name} cannot be moved: it names no minimizer that holds outside its box")
        origin = self.minimizer if self.minimizer.any() else None
        return replace(
            self, function=partial(_at_moved, self.function, place, rotation, origin), minimizer=place
        )


def _at_moved(
    function: Function, place: Array, rotation: Array | None, origin: Array | None, x: Array
) -> Any:
    z = x - column(place, x)
    if rotation is not None:
        z = rotation @ z
    if origin is not None:
        z += column(origin, x)
    return function(z)
