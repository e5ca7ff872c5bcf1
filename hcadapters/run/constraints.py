"""scipy's forms of constraint, as one function whose values are feasible at or below zero."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from hcadapters.core.checks import Array, describe, real_array, suggestion
from hcadapters.core.region import ROUNDING, Region, Sides

# A larger matrix than this, 128 MB when dense, is treated as any other function.
MAX_DENSE_NUMBERS = 2**24


class Constraint:
    """lower <= fun(x, *args) <= upper. Each finite side gives a value, so an equality gives two.

    A linear constraint has its `matrix`.
    """

    def __init__(
        self,
        name: str,
        fun: Any,
        args: tuple[Any, ...],
        lower: Any,
        upper: Any,
        keep_feasible: Any = False,
        matrix: Any = None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"{name} needs a function, got {describe(fun)}")
        self.name, self.fun, self.args = name, fun, args
        self.lower = real_array(f"the lower limit of {name}", lower).ravel()
        self.upper = real_array(f"the upper limit of {name}", upper).ravel()
        self.keep_feasible, self.matrix = np.asarray(keep_feasible, bool).ravel(), matrix
        sizes = {len(self.lower), len(self.upper), len(self.keep_feasible)} - {1}
        if len(sizes) > 1 or not (self.lower <= self.upper).all():
            raise ValueError(
                f"{name} needs limits of one length with lower <= upper, got {lower} and {upper}"
            )
        self.size = sizes.pop() if sizes else None
        self.binds = bool((self.lower > -np.inf).any() or (self.upper < np.inf).any())
        self.admits_both_truths = self.binds and bool((self.lower <= 0).all() and (self.upper >= 1).all())
        # By the number of components: the column, the sign and the signed limit of each finite side.
        self.sides: dict[int, tuple[Array, Array, Array]] = {}
        self.kinds: dict[int, tuple[Array, Array]] = {}

    def _values(self, x: Array) -> Array:
        count = 1 if x.ndim == 1 else x.shape[1]
        returned = self.fun(x.copy(), *self.args)
        raw = real_array(f"what {self.name} returns", returned)
        if self.admits_both_truths and is_truth(returned):
            raise TypeError(
                f"{self.name} returned True or False, and both lie within its limits; "
                "return a number instead, such as a - b for a >= b"
            )
        misshapen = raw.size % count or (x.ndim == 2 and raw.ndim == 2 and raw.shape[1] != count)
        if misshapen or self.size not in (None, raw.size // count):
            raise ValueError(
                f"{self.name} returned shape {raw.shape}, which fits neither its limits nor {count} points"
            )
        return raw.reshape(-1, count).T

    def violation(self, x: Array) -> Array:
        """Return by how much each component misses its limits at one point."""
        values = self._values(x)[0]
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)

    def _sides(self, size: int) -> tuple[Array, Array, Array]:
        if size not in self.sides:
            limits = np.concatenate([np.broadcast_to(self.lower, size), np.broadcast_to(self.upper, size)])
            signs = np.repeat([-1.0, 1.0], size)
            finite = np.flatnonzero(signs * limits < np.inf)
            self.sides[size] = np.tile(np.arange(size), 2)[finite], signs[finite], (signs * limits)[finite]
        return self.sides[size]

    def _kinds(self, size: int) -> tuple[Array, Array]:
        """Return which sides belong to an equality, and which must be kept."""
        if size not in self.kinds:
            flags, columns = (self.lower == self.upper, self.keep_feasible), self._sides(size)[0]
            self.kinds[size] = (
                np.broadcast_to(flags[0], size)[columns],
                np.broadcast_to(flags[1], size)[columns],
            )
        return self.kinds[size]

    def __call__(self, x: Array) -> Array:
        """Return one row of values for each point of `x`, which has shape (d,) or (d, S)."""
        values = self._values(x)
        columns, signs, limits = self._sides(values.shape[1])
        sides = signs * values.take(columns, axis=1) - limits
        # What is left of a side that points are moved onto is rounding: it has no slope, and breaks nothing.
        if self.is_known and self.matrix is not None:
            terms = np.asarray(abs(self.matrix) @ abs(x)).reshape(values.shape[1], -1).T
            sides[abs(sides) <= 2 * ROUNDING * (terms.take(columns, axis=1) + abs(limits))] = 0.0
        elif self.is_known:
            sides[:, np.logical_and(*self._kinds(values.shape[1]))] = 0.0
        return sides

    @property
    def is_known(self) -> bool:
        """Whether it can be evaluated without the objective."""
        return self.binds and (self.has_rows or bool(self.keep_feasible.any()))

    @property
    def has_rows(self) -> bool:
        return self.matrix is not None and math.prod(self.matrix.shape) <= MAX_DENSE_NUMBERS

    def rows(self) -> tuple[Array, Sides]:
        """Return a linear constraint as rows, and their upper limits."""
        matrix = self.matrix.toarray() if hasattr(self.matrix, "toarray") else np.asarray(self.matrix, float)
        columns, signs, limits = self._sides(len(matrix))
        return signs[:, None] * matrix[columns], Sides(limits, *self._kinds(len(matrix)))

    def at(self, x: Array, vectorized: bool, errors: Any) -> Sides:
        """Return a cheap constraint at one point, under the caller's handling of numpy's `errors`."""
        with np.errstate(**errors):
            values = self._values(x[:, None] if vectorized else x)[0]
        columns, signs, limits = self._sides(len(values))
        return Sides(signs * values[columns] - limits, *self._kinds(len(values)))


def known_region(constraints: list[Constraint], dimension: int, vectorized: bool) -> Region | None:
    """Return the linear constraints and those that must be kept, or None if there are none."""
    known = [each for each in constraints if each.is_known]
    linear = [each.rows() for each in known if each.has_rows]
    functions = [
        partial(each.at, vectorized=vectorized, errors=np.geterr()) for each in known if not each.has_rows
    ]
    if not linear:
        return Region.of_functions(functions, dimension) if functions else None
    limits = Sides(*map(np.concatenate, zip(*(sides for _, sides in linear), strict=True)))
    return Region(np.vstack([rows for rows, _ in linear]), limits, functions)


def is_truth(value: Any) -> bool:
    """Whether a value is or holds True or False, in whatever container."""
    if isinstance(value, list | tuple):
        return any(map(is_truth, value))
    array = np.asarray(value.detach() if hasattr(value, "detach") else value)
    return array.dtype == bool or (
        array.dtype == object and any(isinstance(v, bool | np.bool_) for v in array.flat)
    )


def starred(args: Any) -> tuple[Any, ...]:
    """Return the extra arguments of a function that scipy calls as ``fun(x, *args)``."""
    return () if args is None else tuple(args) if np.iterable(args) else (args,)


def as_list(constraints: Any) -> list[Any]:
    """Return one constraint or a sequence of them as a list. None, False, () and [] mean none."""
    if constraints is None or constraints is False:
        return []
    is_one = isinstance(constraints, Mapping | str) or not np.iterable(constraints)
    return [constraints] if is_one else list(constraints)


def is_returned(item: Any) -> bool:
    """Whether an item of `constraints` is the True that stands for those which the objective returns."""
    return isinstance(item, bool | np.bool_) and bool(item)


def read_constraints(constraints: Any, dimension: int) -> list[Constraint]:
    """Check one constraint or a sequence of them, and leave out any that `is_returned`."""
    items = enumerate(as_list(constraints))
    return [_read(f"constraint {i}", item, dimension) for i, item in items if not is_returned(item)]


def _read(name: str, item: Any, dimension: int) -> Constraint:
    if isinstance(item, Mapping):
        for key in item.keys() - (keys := {"type", "fun", "jac", "args"}):
            raise ValueError(f"{name} has the unknown key {key!r}. {suggestion(str(key), keys)}")
        kind = str(item.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{name} needs the type 'eq' or 'ineq', got {item.get('type')!r}")
        args = starred(item.get("args"))
        return Constraint(name, item.get("fun"), args, 0.0, 0.0 if kind == "eq" else np.inf)
    if not isinstance(item, NonlinearConstraint | LinearConstraint | Bounds):
        raise TypeError(
            f"{name} must be a dict, LinearConstraint, NonlinearConstraint or Bounds, got {describe(item)}"
        )
    limits = item.lb, item.ub, item.keep_feasible
    if isinstance(item, NonlinearConstraint):
        return Constraint(name, item.fun, (), *limits)
    if isinstance(item, Bounds):
        if np.size(item.lb) not in (1, dimension):
            raise ValueError(f"{name} has {np.size(item.lb)} limits for {dimension} variables")
        return Constraint(name, np.asarray, (), *limits, scipy.sparse.identity(dimension, format="csr"))
    if item.A.shape[1] != dimension:
        raise ValueError(f"{name} has a matrix of {item.A.shape[1]} columns for {dimension} variables")
    return Constraint(name, _multiply, (item.A,), *limits, item.A)


def _multiply(x: Array, matrix: Any) -> Any:
    return matrix @ x
