"""The one gate for every call of the user's functions."""

from __future__ import annotations

import copy
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hcadapters.core.checks import Array, describe, flag, real_array
from hcadapters.core.evaluations import VECTOR_HINT, Evaluations, Status, check_residual_count, sum_of_squares
from hcadapters.core.names import Names
from hcadapters.core.search import Context
from hcadapters.run import outputs
from hcadapters.run.calling import Call, came_from_call, read_catch, wrap_constraints
from hcadapters.run.constraints import as_list, is_returned, read_constraints

NOT_A_NUMBER = "the objective must return one real number, but returned {}{}"
TUPLE_HINT = "; for a value with its gradient pass jac=True, and with its constraints, constraints=True"


def read_value(value: Any) -> float:
    """Return what the objective returned as a float, or say what is wrong with it."""
    if isinstance(value, float | np.floating | np.integer):
        return float(value)
    try:
        # `item` serves tensors that numpy cannot convert, such as those on a GPU.
        is_tensor = getattr(value, "shape", None) == () and not isinstance(value, np.ndarray)
        array = real_array("", value.item() if is_tensor else value)
    except TypeError:
        hint = TUPLE_HINT if isinstance(value, tuple) else ""
        raise TypeError(NOT_A_NUMBER.format(describe(value), hint)) from None
    if array.size != 1:
        raise ValueError(NOT_A_NUMBER.format(describe(value), VECTOR_HINT if array.size else ""))
    return float(array.item())


class Objective:
    """The objective with its arguments, gradient and constraints. It travels to the workers."""

    def __init__(
        self,
        fun: Any,
        args: Any,
        jac: Any,
        constraints: Any,
        vectorized: Any,
        residuals: Any,
        context: Context,
        catch: Any = None,
    ) -> None:
        if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
            fun, jac = vars(fun)["fun"], True  # scipy's wrapper for jac=True has no lock, and may call twice
        if not callable(fun):
            raise TypeError(f"the objective must be callable, got {describe(fun)}")
        if isinstance(jac, str) and jac in ("2-point", "3-point", "cs"):
            jac = None
        constraints = as_list(constraints)
        self.returns_constraints = any(map(is_returned, constraints))
        self.names, self.catch = context.record.get(Names), read_catch(catch)
        if self.names or self.catch:
            fun, jac = Call(fun, self.names), Call(jac, self.names) if callable(jac) else jac
            constraints = wrap_constraints(constraints, self.names)
        self.fun: Callable[..., Any] = fun
        self.args = args if isinstance(args, tuple) else (args,)
        self.jac: Callable[..., Any] | None = jac if callable(jac) else None
        self.returns_gradient = jac is not None and not callable(jac) and flag("jac, unless a function,", jac)
        self.has_gradient = self.returns_gradient or self.jac is not None
        self.constraints = read_constraints(constraints, context.box.space.dimension)
        self.vectorized = flag("vectorized", vectorized)
        if self.vectorized and self.returns_gradient:
            raise ValueError("jac=True cannot be vectorized: pass jac as a function of one point")
        if self.returns_constraints and self.returns_gradient:
            raise ValueError("jac=True cannot go with constraints=True: pass jac as a function")
        self.objectives, self.returns_residuals = context.objectives, flag("residuals", residuals)
        if self.objectives > 1 and (self.returns_residuals or self.has_gradient):
            name = "residuals" if self.returns_residuals else "jac"
            raise ValueError(f"{name} is for one objective, and cannot go with objectives={self.objectives}")
        self.returns_number = self.objectives == 1 and not self.returns_residuals

    def is_plain(self, wants_gradient: bool) -> bool:
        """Whether an evaluation is one value and no more."""
        has_more = self.constraints or self.returns_constraints or self.returns_gradient or wants_gradient
        return self.returns_number and not has_more

    def evaluate(self, x: Array, wants_gradient: bool) -> Evaluations:
        """Call everything that is wanted at one point."""
        return self.complete(x, self.fun(x.copy(), *self.args), wants_gradient)

    def attempt(self, x: Array, wants_gradient: bool) -> tuple[Evaluations, str | None]:
        """As `evaluate`, but an exception in `catch` gives a failure, and its traceback."""
        try:
            return self.evaluate(x, wants_gradient), None
        except BaseException as error:
            if not self.catches(error):
                raise
            evaluation, trace = self.failure(x), traceback.format_exc()
        try:  # the constraints may show the way to where the objective has values
            if self.constraints and not self.returns_constraints:
                evaluation.constraints = self.constraint_values(x)
        except BaseException as error:
            if not (self.catches(error) or (isinstance(error, Exception) and came_from_call(error))):
                raise
        return evaluation, trace

    def catches(self, error: BaseException) -> bool:
        """Whether an exception counts as a failed evaluation."""
        is_listed = isinstance(error, self.catch) and not isinstance(error, KeyboardInterrupt)
        return is_listed and came_from_call(error)

    def failure(self, x: Array, status: Status = Status.RAISED) -> Evaluations:
        """Return an evaluation that gave nothing."""
        values = np.full((1, self.objectives) if self.objectives > 1 else 1, np.nan)
        return Evaluations(x[None], values, status=np.array([status], np.int8))

    def with_args(self, replaced: Mapping[int, Any]) -> Objective:
        """Return the objective with other arguments in these places."""
        twin = copy.copy(self)
        twin.args = tuple(replaced.get(i, arg) for i, arg in enumerate(self.args))
        return twin

    def complete(self, x: Array, returned: Any, wants_gradient: bool = False) -> Evaluations:
        """Read what the objective returned at one point, and add the gradient and the constraints."""
        if self.returns_gradient and not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise TypeError(
                f"with jac=True the objective must return (value, gradient), not {describe(returned)}"
            )
        returned, own, _ = outputs.split(returned) if self.returns_constraints else (returned, None, 0)
        evaluation = self._read(x[None], returned[0] if self.returns_gradient else returned)
        if (self.returns_gradient or (wants_gradient and self.jac)) and evaluation.values[0] < np.inf:
            given = self._in_order(returned[1]) if self.returns_gradient else self.call_jac(x)
            evaluation.gradients = {0: read_gradient(given, len(x), evaluation.residuals)}
        # A simulator that has failed need not know how many values it would have given.
        is_blank = own is None or (np.isnan(own).all() and not (evaluation.values < np.inf).all())
        if self.returns_constraints and is_blank:
            return evaluation
        evaluation.constraints = _joined(own, self.constraint_values(x) if self.constraints else None)
        return evaluation

    def _read(self, points: Array, returned: Any) -> Evaluations:
        """Read what was returned for one point. Where a vector is due, one NaN or +inf is a failure too."""
        if self.returns_number:
            return Evaluations(points, np.array([read_value(returned)]))
        if self.returns_residuals:
            row = real_array("the residuals", returned, complex_axis=0)
        else:
            row = real_array("the objectives", returned)
        if not row.ndim and not row < np.inf:
            return Evaluations(points, np.full((1, self.objectives) if self.objectives > 1 else 1, row))
        row = row.reshape(1, -1)
        if self.returns_residuals:
            check_residual_count(row.size, 0)
            return Evaluations(points, sum_of_squares(row), residuals=row)
        if row.size != self.objectives:
            raise ValueError(
                f"with objectives={self.objectives} the objective must return as many numbers, "
                f"but returned {describe(returned)}"
            )
        return Evaluations(points, row)

    def evaluate_columns(self, points: Array, constraints: Array | None) -> Evaluations:
        """Call a vectorised objective on rows that it may keep or change, given their `constraint_values`."""
        returned, own = self.fun(points.T, *self.args), None
        if self.returns_constraints:
            returned, own, _ = outputs.split(returned, len(points))
        evaluations = self._read_columns(points, returned)
        evaluations.constraints = _joined(own, constraints)
        return evaluations

    def _read_columns(self, points: Array, returned: Any) -> Evaluations:
        count = len(points)
        values = real_array(
            "what the vectorized objective returns", returned, 0 if self.returns_residuals else None
        )
        if self.returns_number and values.size == count == max(values.shape, default=1):
            return Evaluations(points, values.reshape(-1))
        if values.ndim == 2 and values.shape[1] == count:
            rows = np.ascontiguousarray(values.T)
            if self.returns_residuals:
                return Evaluations(points, sum_of_squares(rows), residuals=rows)
            if len(values) == self.objectives:
                return Evaluations(points, rows)
        height = "n" if self.returns_residuals else self.objectives
        due = f"{count} values" if self.returns_number else f"shape ({height}, {count})"
        hint = VECTOR_HINT if self.returns_number and values.ndim == 2 and values.shape[1] == count else ""
        raise ValueError(
            f"the vectorized objective was given shape {points.T.shape}, one point a column, and must "
            f"return {due}, but returned {describe(returned)}{hint}"
        )

    def call_jac(self, x: Array) -> Any:
        assert self.jac is not None
        return self._in_order(self.jac(x.copy(), *self.args))

    def _in_order(self, gradient: Any) -> Any:
        return self.names.to_gradient(gradient) if self.names else gradient

    def constraint_values(self, x: Array) -> Array:
        """Return a row for each point of `x`, which has shape (d,) or (d, S)."""
        return np.concatenate([constraint(x) for constraint in self.constraints], axis=1)


def _joined(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else np.concatenate([first, second], axis=1)


def read_gradient(gradient: Any, dimension: int, residuals: Array | None = None) -> Array:
    """Return a gradient; or, given a row of residuals, their Jacobian."""
    dense = gradient.toarray() if hasattr(gradient, "toarray") else gradient
    if residuals is None:
        array = real_array("the gradient", dense)
        if array.size != dimension:
            raise ValueError(f"the gradient must have {dimension} components, got shape {array.shape}")
        return array.reshape(-1)
    array, shape = real_array("the Jacobian", dense, complex_axis=0), (residuals.shape[1], dimension)
    if array.shape != shape and not (array.ndim < 2 and 1 in shape and array.size == shape[0] * shape[1]):
        raise ValueError(f"the Jacobian must have shape {shape}, a row a residual, got shape {array.shape}")
    return array.reshape(shape)
