"""scipy's forms of constraint, as one function whose values are feasible at or below zero."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from hcadapters.core.checks import Array, describe, real_array, suggestion


class Constraint:
    """lower <= fun(x, *args) <= upper. Each finite side gives a value, so an equality gives two."""

    def __init__(self, name: str, fun: Any, args: tuple[Any, ...], lower: Any, upper: Any) -> None:
        if not callable(fun):
            raise TypeError(f"{name} needs a function, got {describe(fun)}")
        self.name, self.fun, self.args = name, fun, args
        self.lower = real_array(f"the lower limit of {name}", lower).ravel()
        self.upper = real_array(f"the upper limit of {name}", upper).ravel()
        sizes = {len(self.lower), len(self.upper)} - {1}
        if len(sizes) > 1 or not (self.lower <= self.upper).all():
            raise ValueError(
                f"{name} needs limits of one length with lower <= upper, got {lower} and {upper}"
            )
        self.size = sizes.pop() if sizes else None
        self.binds = bool((self.lower > -np.inf).any() or (self.upper < np.inf).any())
        self.admits_both_truths = self.binds and bool((self.lower <= 0).all() and (self.upper >= 1).all())
        # By the number of components: the column, the sign and the signed limit of each finite side.
        self.sides: dict[int, tuple[Array, Array, Array]] = {}

    def _values(self, x: Array) -> Array:
        count = 1 if x.ndim == 1 else x.shape[1]
        returned = self.fun(x.copy(), *self.args)
        raw = real_array(f"what {self.name} returns", returned)
        if self.admits_both_truths and _is_truth(returned):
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

    def __call__(self, x: Array) -> Array:
        """Return one row of values for each point of `x`, which has shape (d,) or (d, S)."""
        values = self._values(x)
        size = values.shape[1]
        if size not in self.sides:
            limits = np.concatenate([np.broadcast_to(self.lower, size), np.broadcast_to(self.upper, size)])
            signs = np.repeat([-1.0, 1.0], size)
            finite = np.flatnonzero(signs * limits < np.inf)
            self.sides[size] = np.tile(np.arange(size), 2)[finite], signs[finite], (signs * limits)[finite]
        columns, signs, limits = self.sides[size]
        return signs * values.take(columns, axis=1) - limits


def _is_truth(value: Any) -> bool:
    return isinstance(value, bool | np.bool_) or (isinstance(value, np.ndarray) and value.dtype == bool)


def starred(args: Any) -> tuple[Any, ...]:
    """Return the extra arguments of a function that scipy calls as ``fun(x, *args)``."""
    return () if args is None else tuple(args) if np.iterable(args) else (args,)


def read_constraints(constraints: Any, dimension: int) -> list[Constraint]:
    """Check one constraint or a sequence of them. None, () and [] mean none."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not np.iterable(constraints):
        constraints = [constraints]
    return [_read(f"constraint {i}", item, dimension) for i, item in enumerate(constraints)]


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
    if np.any(item.keep_feasible):
        raise ValueError(
            f"{name} sets keep_feasible, but infeasible points are evaluated too; "
            "let the objective return NaN where it has no value"
        )
    if isinstance(item, NonlinearConstraint):
        return Constraint(name, item.fun, (), item.lb, item.ub)
    if isinstance(item, Bounds):
        return Constraint(name, np.asarray, (), item.lb, item.ub)
    if item.A.shape[1] != dimension:
        raise ValueError(f"{name} has a matrix of {item.A.shape[1]} columns for {dimension} variables")
    return Constraint(name, _multiply, (item.A,), item.lb, item.ub)


def _multiply(x: Array, matrix: Any) -> Any:
    return matrix @ x
