"""What the two stand-ins read and report alike."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from hcadapters.core import checks
from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.diagnosis import DataSummary, Diagnosis
from hcadapters.methods.global_fit import LocalFit
from hcadapters.run.model import Model, Point
from hcadapters.run.watch import takes_result

FOUND = "A global search found a better fit than the descent from the start, and it has converged."
STOPPED = "Stopped because `callback` function raised `StopIteration`."
# scipy's status for that.
STOPPED_STATUS = -2
# The step of scipy's forward differences, as a share of each parameter's size.
FORWARD_STEP = math.sqrt(EPSILON)
# They are good to about this share, in the parameter with the largest effect.
FORWARD_ERROR = 5e-9


def read_search(search: Any) -> bool | None:
    """Check the argument `search`."""
    return None if search is None else checks.flag("search, unless None,", search)


def read_bounds(bounds: Any, count: int) -> tuple[Array, Array]:
    """Return the lower and upper bounds of `count` parameters, given in either of scipy's forms."""
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else tuple(bounds)
    if len(sides) != 2:
        raise ValueError(f"bounds must be (lower, upper), but has {len(sides)} elements")
    lower, upper = np.array(sides[0], float), np.array(sides[1], float)
    if not {lower.shape, upper.shape} <= {(), (1,), (count,)}:
        raise ValueError(
            f"each side of bounds must be one number, or one for each of the {count} parameters; "
            f"got shapes {lower.shape} and {upper.shape}"
        )
    return lower + np.zeros(count), upper + np.zeros(count)


def read_callback(callback: Any, model: Model) -> Callable[[Point], Any] | None:
    """Return a callback of scipy's as a function of the search's best point."""
    if callback is None:
        return None
    if not takes_result(callback):
        return lambda best: callback(best.x.copy())
    return lambda best: callback(
        intermediate_result=OptimizeResult(
            x=best.x.copy(), fun=best.residuals.copy(), cost=best.cost / 2, nit=model.calls, nfev=model.calls
        )
    )


def descent_ceiling(given: Any, default: int, search: bool | None) -> Any:
    """Return the ceiling for scipy's descent: a generous one must leave something for the search."""
    if given is None or search is False or not default < given < math.inf:
        return given
    return max(default, int(given) // 2)


def read_descent(
    model: Model,
    summary: DataSummary,
    x: Array,
    residuals: Array,
    factor: Array,
    gradient: Array | None,
    converged: bool,
    settings: dict[str, Any],
) -> LocalFit | None:
    """Describe where scipy has ended, or return None if that is no fit.

    `factor` has its Jacobian's J'J, and `settings` its ``method``, ``jac``, ``ftol`` and ``diff_step``.
    """
    residuals = np.asarray(residuals, float)
    cost = model.loss.cost(residuals)
    if not (cost < math.inf and np.isfinite(x).all()):
        return None
    is_relative = settings["method"] == "lm" or settings.get("diff_step") is not None
    sizes = np.where(x == 0, 1.0, abs(x)) if is_relative else np.maximum(abs(x), 1.0)
    diagnosis = Diagnosis(x, model.loss.transform(residuals), factor, 0.0, summary)
    rounding = FORWARD_ERROR * max(diagnosis.effects.max(), math.sqrt(cost))
    diagnosis.error = rounding / np.maximum(diagnosis.lengths * sizes, rounding or 1.0)
    steps = 0.0 if callable(settings["jac"]) else FORWARD_STEP * sizes
    return LocalFit(
        Point(x, residuals, cost), diagnosis, steps, gradient, settings.get("ftol") or 0.0, converged
    )


def poor_fit(diagnosis: Diagnosis, search: bool | None, guess: str) -> str:
    """Return the words for a fit that is plainly poor, or none. `guess` names the argument that gives one."""
    if not (flaw := diagnosis.flaw()):
        return ""
    way = (
        "leave out search=False"
        if search is False
        else f"give {guess} or bounds near the values that you expect"
    )
    return f"The fit is poor: {flaw}. If the model and the errors are right, {way}."
