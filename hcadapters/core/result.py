"""The result of a run, in scipy's form."""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult

from hcadapters.core.engine import Engine

ENDS = {
    None: (-1, "The run has not ended."),
    "converged": (0, "The search has converged."),
    "exhausted": (0, "Every point of the space was tried."),
    "budget": (1, "The budget of evaluations is spent."),
    "maxiter": (2, "The ceiling on iterations is reached."),
    "target": (3, "The target is reached."),
    "time": (4, "The time is up."),
    "unbounded": (5, "The objective is unbounded: it returned -inf."),
    "callback": (99, "The callback stopped the run."),
}


def make_result(engine: Engine) -> OptimizeResult:
    """Describe the run so far. The result shares no array with the engine."""
    record = engine.current_record()
    end = engine.verdict or engine.end
    status, message = ENDS[end]
    if not record.nfev:
        message = f"Nothing was evaluated. {message}"
    elif record.nfail == record.nfev:
        message = f"No value was found: every evaluation failed, with NaN or +inf. {message}"
    elif not record.is_feasible:
        message = f"No feasible point was found; x violates the constraints least. {message}"
    result = OptimizeResult(
        x=record.x.copy(),
        fun=record.fun,
        nfev=record.nfev,
        nit=engine.context.iterations,
        success=record.is_feasible and end != "callback",
        status=status,
        message=message,
        nfail=record.nfail,
        history=np.array(record.history).reshape(-1, 2),
    )
    if engine.width:
        result.maxcv = record.maxcv
    if record.njev:
        result.njev = record.njev
    if record.gradient is not None:
        result.jac = record.gradient.copy()
    return result
