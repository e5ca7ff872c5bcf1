"""Constraints as scipy's global optimisers treat them: the objective is called only where they hold."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from hcadapters.compat.arguments import WithArgs
from hcadapters.core.checks import Array
from hcadapters.core.space import Space
from hcadapters.run.constraints import Constraint, as_list, is_returned, read_constraints, starred

CONSTRAINT_KEYS = ("type", "fun", "jac", "args")
# Two inequalities are opposite if they agree to this many digits, but for the sign, at a few random points.
DIGITS = 10
PROBES = 4
# They lie within this many times a variable's least size, since far ones would hide a gap between limits.
PROBE_REACH = 10.0


def list_constraints(constraints: Any, dimension: int) -> list[Any]:
    """Check one constraint or several, and list them. As in scipy, a dict's unknown keys are passed over."""
    constraints = as_list(constraints)
    if any(map(is_returned, constraints)):
        raise TypeError("constraints=True is not scipy's: use hcadapters.minimize or hcadapters.scipy for it")
    listed = [
        {key: item[key] for key in CONSTRAINT_KEYS if key in item} if isinstance(item, Mapping) else item
        for item in constraints
    ]
    read_constraints(listed, dimension)
    return listed


def kept_feasible(constraints: Sequence[Any], space: Space, vectorized: bool) -> list[Any]:
    """Return checked constraints with `keep_feasible` on their inequalities.

    Scripts written for COBYLA state an equality as g >= 0 and -g >= 0. Rounding leaves no room between
    those, so such constraints stay as they are.
    """
    if not constraints:
        return []
    centre = space.nearest(np.zeros(space.dimension))
    reach = PROBE_REACH * np.maximum(abs(centre), 1.0)
    lower, upper = np.maximum(space.lower, centre - reach), np.minimum(space.upper, centre + reach)
    probes = space.nearest(np.random.default_rng(0).uniform(lower, upper, (PROBES, space.dimension)))
    profiles = [
        _profiles(each, probes, vectorized) for each in read_constraints(constraints, space.dimension)
    ]
    opposites = {tuple(-value for value in profile) for profile in itertools.chain(*profiles)}
    return [item if own & opposites else _kept(item) for item, own in zip(constraints, profiles, strict=True)]


def _profiles(constraint: Constraint, probes: Array, vectorized: bool) -> set[tuple[float, ...]]:
    """Return the rounded values of each inequality at the probes."""
    sides = [constraint.at(x, vectorized, {"all": "ignore"}) for x in probes]
    values = np.column_stack([each.values[~each.is_equality] for each in sides])
    rows = values[np.isfinite(values).all(axis=1) & values.any(axis=1)].tolist()
    return {tuple(float(f"{value:.{DIGITS}g}") for value in row) for row in rows}


def _kept(constraint: Any) -> Any:
    """Return a copy: the caller may use its constraint again."""
    if isinstance(constraint, NonlinearConstraint | LinearConstraint | Bounds):
        twin = copy.copy(constraint)
        twin.keep_feasible = np.less(constraint.lb, constraint.ub)
        return twin
    if constraint["type"].lower() == "eq":
        return constraint
    function = WithArgs(constraint["fun"], starred(constraint.get("args")))
    return NonlinearConstraint(function, 0, np.inf, keep_feasible=True)
