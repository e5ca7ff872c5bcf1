"""Reading what a caller tells."""

from __future__ import annotations

from typing import Any

import numpy as np

from hcadapters.core.checks import Array, real_array
from hcadapters.core.evaluations import VECTOR_HINT, Evaluations, check_residual_count, sum_of_squares
from hcadapters.core.names import Names
from hcadapters.engine.engine import Engine


def read_evaluations(
    engine: Engine, points: Any, values: Any, constraints: Any, residuals: Any
) -> Evaluations:
    """Check the arguments of `tell`, and return copies of them."""
    rows, context = read_points(engine, points), engine.context
    if (values is None) == (residuals is None):
        raise TypeError(
            f"tell takes either values or residuals, but got {'neither' if values is None else 'both'}"
        )
    if residuals is not None:
        residuals = read_residuals(engine, residuals, len(rows))
        values = sum_of_squares(residuals)
    elif context.objectives > 1:
        values = read_objectives(values, len(rows), context.objectives)
    else:
        values = read_values(values, len(rows))
        if context.residual_count and (values < np.inf).any():
            raise ValueError("this run's earlier points had residuals: tell these with residuals= too")
    return Evaluations(rows, values, None, read_constraints(engine, constraints, values), residuals)


def read_points(engine: Engine, points: Any) -> Array:
    """Return one point, or rows of points, as finite rows."""
    dimension = engine.space.dimension
    if names := engine.record.get(Names):
        names.require_objects()
        return names.to_rows(points, "a told point")
    rows = real_array("points", points)
    if rows.ndim < 2 and (rows.size in (0, dimension) or dimension == 1):
        rows = rows.reshape(-1, dimension)
    if rows.ndim != 2 or rows.shape[1] != dimension:
        raise ValueError(f"points must have shape ({dimension},) or (k, {dimension}), got {rows.shape}")
    if not np.isfinite(rows).all():
        row, variable = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(f"point {row} is not finite in variable {variable}")
    return rows


def read_values(values: Any, count: int) -> Array:
    """Return one value for each of `count` points."""
    try:
        array = real_array("values", values)
    except (TypeError, RuntimeError):
        if not isinstance(values, list | tuple):
            raise
        # Numbers, size-1 arrays and tensors may be mixed.
        array = np.concatenate([real_array(f"value {i}", value).ravel() for i, value in enumerate(values)])
    if array.size != count or (count and max(array.shape, default=1) != count):
        hint = VECTOR_HINT if count and array.size > count and not array.size % count else ""
        raise ValueError(f"expected one value for each of {count} points, got shape {array.shape}{hint}")
    return array.reshape(count)


def read_constraints(engine: Engine, constraints: Any, values: Array) -> Array | None:
    """Return a row of constraint values a point, as many as earlier tells gave."""
    count = len(values)
    table = None if constraints is None or not count else real_array("constraints", constraints)
    if table is not None and table.ndim < 2 and (count == 1 or table.size in (0, count)):
        table = table.reshape(count, table.size // count)
    if table is not None and (table.ndim != 2 or len(table) != count):
        raise ValueError(f"constraints must have one row for each of {count} points, got shape {table.shape}")
    width = 0 if table is None else table.shape[1]
    if engine.constraint_count not in (None, width) and (width or (values < np.inf).any()):
        raise ValueError(
            f"got {width} constraint values a point, but earlier points had {engine.constraint_count}"
        )
    return table if width else None


def read_objectives(values: Any, count: int, objectives: int) -> Array:
    """Return a row of values for each of `count` points."""
    table = real_array("values", values)
    if table.shape != (count, objectives) and not (count <= 1 and table.shape == (count * objectives,)):
        raise ValueError(
            f"with objectives={objectives} the values need shape ({count}, {objectives}), got {table.shape}"
        )
    return table.reshape(count, objectives)


def read_residuals(engine: Engine, residuals: Any, count: int) -> Array:
    """Return a row of residuals for each of `count` points, as many as earlier tells gave."""
    if engine.context.objectives > 1:
        raise ValueError("residuals make one objective, so they cannot go with several objectives")
    table = real_array("residuals", residuals, complex_axis=-1)
    if table.ndim < 2 and count == 1:
        table = table.reshape(1, -1)
    if not count and not table.size:
        return np.empty((0, 1))
    if table.ndim != 2 or len(table) != count:
        raise ValueError(f"residuals must have one row for each of {count} points, got shape {table.shape}")
    check_residual_count(table.shape[1], engine.context.residual_count)
    return table
