"""The data of `curve_fit`: their checks, their gaps and their weights."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from hcadapters.core.checks import Array, describe
from hcadapters.core.diagnosis import DataSummary
from hcadapters.methods.global_fit import Curve

# Residuals are tested for structure along at most this many coordinates.
MAX_ORDERS = 3


def _unit(value: Any) -> Any:
    """Return the unit of a quantity of pint's or astropy's, or None."""
    return getattr(value, "unit", getattr(value, "units", None)) if hasattr(value, "to") else None


def _bare(value: Any) -> Any:
    """Return a quantity of pint's without its unit, which numpy would warn of."""
    return getattr(value, "magnitude", value) if _unit(value) is not None else value


def _read(name: str, value: Any, allows_complex: bool = True) -> Array:
    try:
        array = np.asarray(_bare(value))
        if array.dtype.kind != "c":
            return array.astype(float, copy=False)
        if allows_complex:
            return array.astype(complex, copy=False)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be real numbers in a regular shape, got {describe(value)}")


def _numbers(value: Any) -> Array | None:
    """Return `xdata` as real numbers, if it is any: the model may take whatever it likes."""
    try:
        array = np.asarray(_bare(value)) if hasattr(value, "__array__") or isinstance(value, range) else None
        return None if array is None or array.dtype.kind not in "biufO" else array.astype(float, copy=False)
    except (TypeError, ValueError):
        return None


def _mask(value: Any) -> Array | None:
    """Return what is masked in an array, or in a sequence of them; or None if nothing is."""
    if isinstance(value, list | tuple) and len(value) and isinstance(value[0], np.ndarray):
        has_mask = any(isinstance(each, np.ma.MaskedArray) for each in value)
        value = np.ma.stack(value) if has_mask else None
    value = _bare(value)
    return np.ma.getmaskarray(value) if isinstance(value, np.ma.MaskedArray) and value.mask.any() else None


def _refuse(name: str, faulty: Array, what: str) -> None:
    if faulty.any():
        first = ", ".join(map(str, np.unravel_index(faulty.argmax(), faulty.shape)))
        hint = "; nan_policy='omit' leaves such points out" if what == "nan" else ""
        raise ValueError(
            f"The input contains {what} values: {faulty.sum()} in {name}, first at [{first}]{hint}"
        )


def _refuse_gaps(name: str, values: Array, allows_infinity: bool = False) -> None:
    if not np.isfinite(values).all():
        _refuse(name, np.isnan(values), "nan")
        _refuse(name, np.isinf(values) & (not allows_infinity), "infinite")


class Data:
    """Checked data.

    A point with a masked value or `sigma` is computed, since the model may need its neighbours, and then
    left out. One with a masked coordinate is taken out of `xdata`, where that has one for each point.

    Attributes
    ----------
    x : object
        What the model is given.
    numbers : ndarray or None
        The same as numbers, if it can be read so, with the points along the last axis.
    kept : ndarray or slice
        The points that count, among those of `y` in a row. `observed` has their values.
    weights : ndarray or None
        One over their `sigma`; or, for a matrix, its lower Cholesky factor.
    """

    def __init__(self, x: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None) -> None:
        if nan_policy == "propagate":
            raise ValueError("`nan_policy='propagate'` is not supported by this function.")
        if nan_policy not in (None, "raise", "omit"):
            raise ValueError(
                f"nan_policy must be one of {{None, 'raise', 'omit'}}, got {describe(nan_policy)}"
            )
        is_array = isinstance(x, list | tuple | np.ndarray)
        self.y, self.unit = _read("ydata", y), _unit(y)
        self.x = _read("xdata", x) if is_array else x
        self.is_table = hasattr(x, "columns")
        numbers = _numbers(x.select_dtypes("number") if hasattr(x, "select_dtypes") else self.x)
        self.numbers = numbers.T if numbers is not None and self.is_table else numbers
        if not self.y.size:
            raise ValueError("ydata is empty")
        self.sigma = None if sigma is None else self._read_sigma(sigma)
        self.masked = np.zeros(self.y.size, bool)
        self._read_masks(_mask(x), _mask(y), _mask(sigma))
        checks_all = nan_policy is None if check_finite is None else check_finite
        if nan_policy == "omit" and not checks_all:
            self._omit()
        # As in scipy, what is no plain array is the model's affair: a table may have unused gaps.
        if (is_array and checks_all) or (nan_policy == "raise" and not self.is_table):
            self.check_coordinates(allows_infinity=not (is_array and checks_all))
        self.kept: Array | slice = slice(None)
        if self.masked.any():
            self.kept = np.flatnonzero(~self.masked)
            self.y = np.where(self.masked.reshape(self.y.shape), 0, self.y)
        _refuse_gaps("ydata", self.y)
        self.observed = self.y.ravel()[self.kept]
        if not self.observed.size:
            raise ValueError("every point is masked, which leaves nothing to fit")
        self.weights = None if self.sigma is None else self._weights(self._sigma_of(self.kept))

    def check_coordinates(self, allows_infinity: bool = False) -> None:
        """Refuse NaN or infinity in `xdata`."""
        if self.numbers is not None and not self.is_table:
            _refuse_gaps("xdata", self.numbers, allows_infinity)

    def _read_sigma(self, given: Any) -> Array:
        sigma, count = _read("sigma", given, allows_complex=False), self.y.size
        if sigma.size == 1 or sigma.shape in ((count,), self.y.shape):
            return sigma.ravel()
        if sigma.shape != (count, count):
            raise ValueError(
                f"sigma must be one number, or of shape ({count},) or ({count}, {count}), got {sigma.shape}"
            )
        return sigma

    def _sigma_of(self, points: Array | slice) -> Array:
        sigma = self.sigma
        assert sigma is not None
        return sigma if sigma.size == 1 else sigma[points] if sigma.ndim == 1 else sigma[points][:, points]

    def _read_masks(self, x: Array | None, y: Array | None, sigma: Array | None) -> None:
        count = self.y.size
        for mask in (y, sigma):
            if mask is not None:
                self.masked |= mask.ravel() if mask.size in (1, count) else mask.diagonal()
        if x is None or self.numbers is None:
            return
        if x.size % count:
            raise ValueError("masked xdata needs one entry, or column, for each of ydata")
        lacking = self._by_coordinate(x).sum(axis=0) > 0
        if self._is_aligned and not lacking.all():
            self._take_out(lacking)
        else:
            self.masked |= lacking
            self.x = self.numbers = np.where(x, np.ma.median(np.ma.array(self.numbers, mask=x)), self.numbers)

    @property
    def _is_aligned(self) -> bool:
        return self.numbers is not None and self.numbers.shape[-1:] == self.y.shape

    def _omit(self) -> None:
        lacking = np.isnan(self.y)
        if self.numbers is not None and self._is_aligned:
            lacking |= np.isnan(self.numbers).reshape(-1, len(lacking)).any(axis=0)
        if lacking.all():
            raise ValueError("every point holds a NaN, so nan_policy='omit' leaves nothing to fit")
        if lacking.any() and (self._is_aligned or hasattr(self.x, "iloc")):
            self._take_out(lacking)
        else:  # as in an image, whose coordinates are a grid
            self.masked |= lacking.ravel()

    def _take_out(self, lacking: Array) -> None:
        kept = ~lacking
        self.numbers = self.numbers[..., kept] if self.numbers is not None and self._is_aligned else None
        if hasattr(self.x, "iloc"):
            self.x = self.x[kept]
        else:
            self.x = self.numbers if _unit(self.x) is None else self.x[..., kept]
        self.y, self.masked = self.y[kept], self.masked[kept]
        self.sigma = None if self.sigma is None else self._sigma_of(kept)

    def _weights(self, sigma: Array) -> Array:
        _refuse("sigma", np.isnan(sigma), "NaN")
        if sigma.ndim == 1:
            _refuse("sigma", sigma == 0, "zero")
            return 1 / sigma
        try:
            return cholesky(sigma, lower=True)
        except LinAlgError:
            raise ValueError("sigma, as a covariance matrix, must be positive definite") from None

    def weigh(self, rows: Array) -> Array:
        """Apply `sigma` to the residuals that count, or to the rows of their Jacobian."""
        if self.weights is None:
            return rows
        if self.weights.ndim == 2:
            return solve_triangular(self.weights, rows, lower=True, check_finite=False)
        return self.weights * rows if rows.ndim < 2 else self.weights[:, None] * rows

    def residuals(self, f: Callable[..., Any], parameters: Array) -> Array:
        """Return the weighted residuals of a model."""
        values = f(self.x, *parameters)
        if type(values) is not np.ndarray:
            values = self._plain(values)
        if values.shape != self.y.shape and self.y.size > 1 and values.size > 1:
            raise ValueError(f"the model returned shape {values.shape}, but ydata has shape {self.y.shape}")
        return self.weigh((values - self.y).ravel()[self.kept])

    def _plain(self, values: Any) -> Array:
        """Return a model's values as an array. A quantity takes the unit of `ydata`, if it can."""
        if values is None:
            raise TypeError("the model returned None: it must return its value at each point")
        if _unit(values) is not None:
            with contextlib.suppress(TypeError, ValueError):
                values = values.to("" if self.unit is None else self.unit)
        return np.asarray(_bare(values))

    def _by_coordinate(self, values: Array) -> Array:
        """Reshape something of the shape of `xdata` to a row a coordinate."""
        count = self.y.size
        return (
            values.T
            if values.ndim == 2 and values.shape[0] == count != values.shape[1]
            else values.reshape(-1, count)
        )

    def coordinates(self) -> list[Array]:
        """Return each coordinate of the points that count, as far as `xdata` shows any."""
        numbers, count = self.numbers, self.y.size
        if numbers is None or numbers.size < 2:
            return []
        is_loose = numbers.size % count or count == 1
        rows = numbers.reshape(1, -1) if is_loose else self._by_coordinate(numbers)[:, self.kept]
        return [row for row in rows if np.isfinite(row).all()]

    def summary(self, is_complex: bool, is_absolute: bool) -> DataSummary:
        """Return what a `Diagnosis` needs to know of the data."""
        count, orders = len(self.observed), []
        for row in self.coordinates()[:MAX_ORDERS]:
            steps = row[1:] - row[:-1]
            if len(row) == count and steps.min() < 0 < steps.max():
                order = np.argsort(row, kind="stable")
                orders.append(np.concatenate([order, order + count]) if is_complex else order)
        if self.weights is not None and self.weights.shape == (count,):
            squares = np.square(self.weights / abs(self.weights).max())
            mean = squares.dot(self.observed) / squares.sum()
        else:
            mean = self.observed.sum() / count
        swing = self.weigh(self.observed - mean)
        return DataSummary(math.sqrt(np.vdot(swing, swing).real), orders, is_absolute)

    def curve(self, f: Callable[..., Any]) -> Curve:
        """Return what a search needs to know of the data, given the model."""

        def part(rows: Array) -> Callable[[Array], Array] | None:
            data = self.take(rows)
            return None if data is None else partial(data.residuals, f)

        return Curve(self.coordinates(), self.observed, self.weigh, part, isinstance(self.x, np.ndarray))

    def take(self, rows: Array) -> Data | None:
        """Return some of the points that count, with `xdata` as a plain array; or None if it cannot be."""
        numbers, shape = self.numbers, self.y.shape
        if numbers is None or self.is_table or numbers.size % self.y.size:
            return None
        if self.weights is not None and self.weights.ndim == 2:
            return None
        points = np.arange(self.y.size)[self.kept][rows]
        if self._is_aligned:
            x = numbers[..., points]
        else:  # a row a point, or the grids of an image
            x = self._by_coordinate(numbers)[:, points]
            x = x.T if len(shape) == 1 and numbers.shape[:1] == shape else x
        part = Data(x, self.observed[rows], None, False, None)
        part.weights = self.weights if self.weights is None or self.weights.size == 1 else self.weights[rows]
        return part
