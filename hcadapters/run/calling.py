"""Calling the user's functions with named points, and knowing which exceptions are theirs."""

from __future__ import annotations

import copy
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from hcadapters.core.checks import Array, describe
from hcadapters.core.names import Names


class Call:
    """One of the user's functions, as a function of arrays."""

    def __init__(self, fun: Callable[..., Any], names: Names | None) -> None:
        self.fun, self.names = fun, names

    def __call__(self, x: Array, *args: Any) -> Any:
        return self.fun(self.names.to_dict(x) if self.names else x, *args)


def came_from_call(error: BaseException) -> bool:
    """Whether an exception came out of a `Call`, and so is not our complaint about what was returned."""
    return any(frame.f_code is Call.__call__.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))


def wrap_constraints(constraints: list[Any], names: Names | None) -> list[Any]:
    """Return the constraints with each function in a `Call`. Faulty ones are left for their reader."""
    return [_wrap(i, item, names) for i, item in enumerate(constraints)]


def _wrap(number: int, item: Any, names: Names | None) -> Any:
    if isinstance(item, Mapping) and callable(item.get("fun")):
        return {**item, "fun": Call(item["fun"], names)}
    if isinstance(item, NonlinearConstraint) and callable(item.fun):
        item = copy.copy(item)
        item.fun = Call(item.fun, names)
    elif names and isinstance(item, LinearConstraint | Bounds):
        if isinstance(item, Bounds):
            used = np.isfinite(item.lb) | np.isfinite(item.ub)
        else:
            used = np.asarray(abs(item.A).sum(axis=0)).ravel() != 0
        for i in names.choices if used.size in (1, len(names.names)) else ():
            if used[i % used.size]:
                raise ValueError(
                    f"constraint {number} is linear in {names.names[i]!r}, which is a Choice and no number: "
                    "write it as a function of the point"
                )
    return item


def read_catch(catch: Any) -> tuple[type[BaseException], ...]:
    """Check for one exception class or several."""
    kinds = () if catch is None else tuple(catch) if isinstance(catch, tuple | list | set) else (catch,)
    for kind in kinds:
        if not (isinstance(kind, type) and issubclass(kind, BaseException)):
            raise TypeError(f"catch must be an exception class or a tuple of them, got {describe(catch)}")
    return kinds
