"""What an objective returns with ``constraints=True``: its value, its inequalities, and any equalities."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hcadapters.core.checks import Array, describe, real_array
from hcadapters.run.constraints import is_truth

FORM = "(value, inequalities) or (value, inequalities, equalities)"


class Outputs(NamedTuple):
    """`rows` holds each point's constraint values, feasible at or below zero: two for each equality."""

    value: Any
    rows: Array | None = None
    equalities: int = 0


def split(returned: Any, count: int | None = None) -> Outputs:
    """Read what a call returned, for `count` points if it was vectorised. A lone NaN or +inf has failed."""
    if isinstance(returned, numbers.Real) and not returned < np.inf and count is None:
        return Outputs(returned)
    if not (isinstance(returned, tuple | list) and len(returned) in (2, 3)):
        raise TypeError(f"with constraints=True the objective must return {FORM}, not {describe(returned)}")
    value, *parts = returned
    if isinstance(returned, list) and len(parts) == 2 and all(isinstance(v, numbers.Real) for v in parts):
        raise TypeError(
            f"with constraints=True the objective must return {FORM}, not a list of three numbers: "
            "put the inequalities in a list of their own"
        )
    rows = [
        _rows(name, part, count) for name, part in zip(("inequalities", "equalities"), parts, strict=False)
    ]
    opposites = [0.0 - each for each in rows[1:]]
    return Outputs(value, np.concatenate(rows + opposites, axis=1), sum(len(each.T) for each in opposites))


def _rows(name: str, part: Any, count: int | None) -> Array:
    if isinstance(part, Mapping):  # by name, so that the order in which a simulator prints is no matter
        part = [part[key] for key in sorted(part, key=str)]
    if part is None or (isinstance(part, list | tuple) and not part):
        return np.empty((count or 1, 0))
    values = real_array(f"the {name} that the objective returns", part)
    if is_truth(part):
        raise TypeError(f"the {name} hold True or False: return numbers instead, such as a - b for a <= b")
    if count is None:
        return values.reshape(1, -1)
    if values.size and (values.ndim not in (1, 2) or values.shape[-1] != count):
        raise ValueError(
            f"the vectorized objective was given {count} points, one a column, so its {name} must have "
            f"shape (m, {count}), but have {values.shape}"
        )
    return values.reshape(-1, count).T if values.size else np.empty((count, 0))
