"""The one gate for calls of the user's model during `curve_fit` and `least_squares`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hcadapters.core.checks import Array, describe, split_complex
from hcadapters.core.evaluations import check_residual_count
from hcadapters.core.losses import Loss

# What arithmetic raises outside its domain. numpy's and scipy's errors of linear algebra are ValueErrors.
NUMERICAL = (ArithmeticError, ValueError)

Residuals = Callable[[Array], Any]


class BadResidualsError(ValueError):
    """The model has returned something that no fit can use."""


class Point(NamedTuple):
    """Parameters, with their plain residuals and the summed loss of those."""

    x: Array
    residuals: Array
    cost: float


class Model:
    """Calls `function`, checks what it returns, counts, and keeps the best point.

    Some callers, such as lmfit after an abort, read the fit from the model's last call. So if an exception
    leaves a ``with`` block of this object, the best point is evaluated once more.

    Attributes
    ----------
    count : int
        The number of residuals, or 0 until the first call has returned.
    kept : ndarray or None
        Which of the function's values count, if the first call masked some.
    best, to_beat : Point or None, float
        The best point, and the cost below which another takes its place.
    first : float
        The first finite cost.
    error : Exception or None
        The last exception that the function raised.
    has_failed : bool
        Whether any call gave a residual that is not finite.
    """

    def __init__(self, function: Residuals, loss: Loss) -> None:
        self.function, self.loss = function, loss
        self.calls = self.count = 0
        self.kept: Array | None = None
        self.best: Point | None = None
        self.first, self.to_beat, self.last = math.inf, math.inf, b""
        self.error: Exception | None = None
        self.is_complex = self.has_failed = False

    def __enter__(self) -> Model:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is not None and self.best is not None:
            self.end_at(self.best.x)

    def end_at(self, x: Array) -> None:
        """Make `x` the last point that the function was called at."""
        if x.tobytes() != self.last:
            with contextlib.suppress(Exception):  # a model that has asked to stop asks again
                self._call(self.function, x.copy())

    def __call__(self, x: Array) -> Array:
        """Evaluate for scipy's descent, which gets every error. A complex `x` is its complex step."""
        if x.dtype.kind == "c":
            if self.is_complex:
                raise BadResidualsError("jac='cs' needs real residuals: use '2-point' or '3-point'")
            return self._select(self._call(self.function, x))
        at = x.copy()
        residuals = self._read(self._call(self.function, x))
        if residuals.size != self.count or not self.count:
            self._learn_count(residuals.size)
        cost = self.loss.cost(residuals)
        if cost < self.to_beat:
            self.first = self.first if self.best else cost
            self.best, self.to_beat = Point(at, residuals.copy(), cost), cost
        elif not cost < math.inf:
            self.has_failed = True
        return residuals

    def _call(self, function: Residuals, x: Array) -> Any:
        self.calls += 1
        self.last = x.tobytes() if function is self.function else b""
        try:
            return function(x)
        except Exception as error:
            self.error = error
            raise

    def _select(self, returned: Any) -> Array:
        """Return a copy, since some models return one buffer every time, without what was first masked."""
        if isinstance(returned, np.ma.MaskedArray):
            if not self.count and 0 < np.ma.count_masked(returned) < returned.size:
                self.kept = ~np.ma.getmaskarray(returned)
            returned = np.ma.filled(returned * 1.0, np.nan)
        values = np.array(returned, ndmin=1)
        return values[self.kept] if self.kept is not None and self.kept.shape == values.shape else values

    def _read(self, returned: Any) -> Array:
        residuals = self._select(returned)
        if residuals.dtype.kind == "f" and not self.is_complex:
            return residuals
        if residuals.dtype.kind == "O" and not any(each is None for each in residuals.flat):
            with contextlib.suppress(TypeError, ValueError):
                residuals = residuals.astype(float)
        if residuals.dtype.kind not in "biufc":
            raise BadResidualsError(f"the residuals must be numbers, got {describe(returned)}")
        if not self.count:
            self.is_complex = residuals.dtype.kind == "c"
        if self.is_complex:
            return split_complex(residuals)
        if residuals.dtype.kind == "c":  # a real model has left its domain, as (-1) ** 0.5 does
            return np.where(residuals.imag == 0, residuals.real, np.nan)
        return residuals.astype(float)

    def _learn_count(self, count: int) -> None:
        try:
            check_residual_count(count, self.count)
        except ValueError as error:
            raise BadResidualsError(str(error)) from None
        self.count = count

    def jacobian(self, rows: Any) -> Any:
        """Return the user's Jacobian with a row for each residual that counts."""
        if self.kept is None and not self.is_complex:
            return rows
        rows = rows.toarray() if hasattr(rows, "toarray") else np.atleast_2d(rows)
        rows = rows if self.kept is None else rows[self.kept]
        return split_complex(rows, axis=0) if self.is_complex else rows

    def is_to_blame(self, error: Exception) -> bool:
        """Whether an error in scipy's descent came of where it went, and not of how it was called."""
        if isinstance(error, BadResidualsError):
            return False
        return (error is self.error or self.has_failed) and isinstance(error, NUMERICAL)

    def attempt(self, x: Array, part: Residuals | None = None) -> Array | None:
        """Evaluate at a point of our own choice, where an exception is only a failure and gives None.

        `part` stands in for the function, and gives some of its residuals.
        """
        try:
            residuals = self(x.copy()) if part is None else self._read(self._call(part, x.copy()))
        except Exception as error:
            if self.best is None and not isinstance(error, NUMERICAL):
                raise
            if self.best and (isinstance(error, BadResidualsError) or not isinstance(error, NUMERICAL)):
                self(self.best.x.copy())  # if it now fails where it once worked, it is asking to stop
            return None
        return residuals.ravel()
