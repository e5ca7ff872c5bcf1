"""Noticing that a run goes on under other constraints than it began with.

All that a run has ranked would then be wrong, and its best point might be reported as feasible.
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array
from hcadapters.core.front import FrontArchive
from hcadapters.core.saveable import generator
from hcadapters.core.space import Space
from hcadapters.engine.engine import Engine
from hcadapters.run.constraints import Constraint
from hcadapters.run.objective import Objective

# A violation is clear past this share of the constraint's change between two points: well above what six
# digits of text, or another machine's rounding, can do.
CLEAR_VIOLATION = 1e-4
# Limits that differ by less were computed in two ways, and are the same.
ROUNDING = 1e-12
# A constraint may be costly, so only this many points along a front are checked, and as many outermost ones.
FRONT_POINTS = 25
ADVICE = "give the old constraints, or start a new run, with the old best as x0 if you like"


class Limits(Archive, name="limits"):
    """The limits of each constraint, and a digest of its matrix if it is linear."""

    def __init__(self, space: Space, constraints: Sequence[Constraint] = ()) -> None:
        super().__init__(space)
        self.constraints = [_outline(constraint) for constraint in constraints]

    def export(self) -> dict[str, Any]:
        return {"constraints": self.constraints}

    def restore(self, stored: dict[str, Any]) -> None:
        self.constraints = stored["constraints"]


def remember(engine: Engine, objective: Objective) -> None:
    """Keep the limits of the constraints with the run."""
    if any(constraint.binds for constraint in objective.constraints):
        engine.replace(Limits(engine.space, objective.constraints))


def refuse_change(engine: Engine, objective: Objective, may_call: bool) -> None:
    """Raise ValueError if the constraints are not those under which the run's points were ranked.

    Unless `may_call`, only the linear ones are evaluated.
    """
    constrained = any(constraint.binds for constraint in objective.constraints)
    if engine.constraint_count and not (constrained or objective.returns_constraints):
        raise ValueError("this run has constraints: pass them again as constraints=")
    if engine.constraint_count == 0 and constrained:
        raise ValueError("this run's earlier points had no constraints: start a new run to add some")
    if not engine.constraint_count:
        return
    limits = engine.record.get(Limits)
    if limits and len(limits.constraints) == len(objective.constraints):
        for old, constraint in zip(limits.constraints, objective.constraints, strict=True):
            if change := _change(old, _outline(constraint)):
                raise ValueError(f"{constraint.name} has changed since this run began: {change}; {ADVICE}")
    for constraint, x in itertools.product(objective.constraints, _feasible_points(engine)):
        may_ask = may_call or constraint.matrix is not None
        if may_ask and (violation := _clear_violation(engine, constraint, x, objective.vectorized)):
            which = "a point of the front" if engine.context.objectives > 1 else "the best point so far"
            raise ValueError(
                f"{constraint.name} has changed since this run began: {which} was feasible, "
                f"and now violates it by {violation:g}; {ADVICE}"
            )


def _feasible_points(engine: Engine) -> Array:
    """Return the best point, or points all along the front; or none if they were infeasible."""
    record = engine.current_record()
    front = record.get(FrontArchive)
    points = front.front()[0] if front else record.best.x[None][: int(record.best.is_feasible)]
    if len(points) <= FRONT_POINTS:
        return points
    along = np.linspace(0, len(points) - 1, FRONT_POINTS).astype(int)
    outermost = np.append(points.argmin(axis=0), points.argmax(axis=0))[:FRONT_POINTS]
    return points[np.union1d(along, outermost)]


def _outline(constraint: Constraint) -> dict[str, Any]:
    digest, matrix = None, constraint.matrix
    if matrix is not None:
        rows, columns, entries = sparse.find(matrix)
        with np.errstate(over="ignore"):  # single precision, so that another machine's rounding is no change
            table = np.column_stack([rows, columns, entries]).astype("<f4")[np.lexsort((columns, rows))]
        digest = hashlib.sha256(table.tobytes()).hexdigest()
    return {"lower": constraint.lower, "upper": constraint.upper, "matrix": digest}


def _change(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    for side in ("lower", "upper"):
        if len({len(old[side]), len(new[side])} - {1}) > 1:
            return f"it had {len(old[side])} {side} limits, and now has {len(new[side])}"
        was, now = np.broadcast_arrays(old[side], new[side])
        differs = ~np.isclose(was, now, rtol=ROUNDING, atol=0)
        if differs.any():
            i = differs.argmax()
            where = f" in component {i}" if len(was) > 1 else ""
            return f"its {side} limit{where} was {was[i]}, and is now {now[i]}"
    if old["matrix"] and new["matrix"] and old["matrix"] != new["matrix"]:
        return "it has another matrix"
    return None


def _clear_violation(engine: Engine, constraint: Constraint, x: Array, vectorized: bool) -> float:
    """Return by how much `x` violates a constraint; or 0 if it does not, or if that is in doubt.

    It is in doubt where the function raises here, is noisy, or ignores its argument, as one does that reads
    what the objective's last call left behind.
    """

    def at(point: Array) -> Array:
        return constraint(point[:, None] if vectorized else point)[0]

    tolerance = np.max(engine.context.constraint_tol)
    try:
        values = at(x)
        if not (values > tolerance).any() or not np.array_equal(values, at(x), equal_nan=True):
            return 0.0
        box = engine.context.box
        others = box.to_user(box.sample(3, generator([0], 0)))
        with np.errstate(invalid="ignore"):
            change = np.fmax.reduce([abs(at(point) - values) for point in others])
            clear = (change > 0) & (values > tolerance + CLEAR_VIOLATION * change)
    except Exception:
        return 0.0
    return float(values[clear].max(initial=0.0))
